//! Maps revisions to entries and to group time, from the horizon on.
//!
//! A watch must find the entry that wrote a revision, and compaction by age must find the revision of a time.
//! An exact map would grow with every write. So each node keeps only *samples*: one for each log file, and
//! one for each second of writing. An answer that falls between two samples errs on the side of keeping more
//! history.

use std::collections::VecDeque;

use matchpoint_vlsn::Vlsn;

use crate::format::codec::{Decoded, Decoder, Encode, Malformed};

pub(crate) const SAMPLE_INTERVAL_MS: u64 = 1000;

/// Beyond this, every second sample is dropped.
const MAX_SAMPLES: usize = 4096;

/// The entries before `vlsn` brought the store to `revision`, by `time_ms`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sample {
    pub vlsn: Vlsn,
    pub revision: u64,
    pub time_ms: u64,
}

/// Never empty. No revision after the horizon was written before the first sample, unless a lost entry has
/// [cut history short](Self::start_after).
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct RevisionIndex(VecDeque<Sample>);

impl Default for RevisionIndex {
    fn default() -> Self {
        Self::starting_at(Sample::default())
    }
}

impl RevisionIndex {
    pub fn starting_at(sample: Sample) -> Self {
        Self([sample].into())
    }

    pub fn last(&self) -> Sample {
        self.0[self.0.len() - 1]
    }

    pub fn push(&mut self, sample: Sample) {
        assert!(sample.revision > self.last().revision, "samples ascend by revision");
        if self.0.len() >= MAX_SAMPLES {
            self.0 = self.0.iter().copied().step_by(2).collect();
        }
        self.0.push_back(sample);
    }

    pub fn move_horizon(&mut self, horizon: u64) {
        self.0.drain(..self.before(horizon));
    }

    /// Gives up the history through the entry at `last`. `newest` is of the last applied entry.
    pub fn start_after(&mut self, last: Vlsn, newest: Sample) {
        assert!(last < newest.vlsn, "only applied entries are history");
        self.0.retain(|sample| sample.vlsn > last);
        if self.0.is_empty() {
            self.0.push_back(newest);
        }
    }

    /// The log has every revision after this one.
    pub fn first_revision(&self) -> u64 {
        self.0[0].revision
    }

    /// The first entry that history needs.
    pub fn first_vlsn(&self) -> Vlsn {
        self.0[0].vlsn
    }

    /// An entry no later than that of `revision`, unless that revision was written before the first sample.
    pub fn entry_before(&self, revision: u64) -> Option<Vlsn> {
        Some(self.0[self.before(revision)])
            .filter(|sample| sample.revision < revision)
            .map(|sample| sample.vlsn)
    }

    /// A time no later than that at which `revision` was written.
    pub fn time_of(&self, revision: u64) -> u64 {
        self.0[self.before(revision)].time_ms
    }

    /// A revision that had been written by `time_ms`, or 0.
    pub fn revision_at(&self, time_ms: u64) -> u64 {
        self.0.iter().rfind(|sample| sample.time_ms <= time_ms).map_or(0, |sample| sample.revision)
    }

    /// A horizon whose history starts after `vlsn`, if there is a sample after it.
    pub fn horizon_after(&self, vlsn: Vlsn) -> Option<u64> {
        self.0.iter().find(|sample| sample.vlsn > vlsn).map(|sample| sample.revision + 1)
    }

    /// The last sample before `revision` was written, or else the first.
    fn before(&self, revision: u64) -> usize {
        self.0.partition_point(|sample| sample.revision < revision).saturating_sub(1)
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        let mut previous = [0u64; 3];
        out.put_list(self.0.iter(), |out, sample| {
            for (field, previous) in
                [sample.vlsn.0, sample.revision, sample.time_ms].into_iter().zip(&mut previous)
            {
                out.put_varint(field.wrapping_sub(std::mem::replace(previous, field)));
            }
        });
    }

    pub fn decode(input: &mut Decoder) -> Decoded<Self> {
        let mut fields = [0u64; 3];
        let samples = input.list(|input| {
            for field in &mut fields {
                *field = field.wrapping_add(input.varint()?);
            }
            Ok(Sample { vlsn: Vlsn(fields[0]), revision: fields[1], time_ms: fields[2] })
        })?;
        if samples.is_empty() { Err(Malformed("the timeline is empty")) } else { Ok(Self(samples.into())) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thinning_bounds_the_marks_and_only_ever_keeps_more_history() {
        let mut revisions = RevisionIndex::default();
        (1..20_000)
            .for_each(|n| revisions.push(Sample { vlsn: Vlsn(n), revision: n * 10, time_ms: n * 1000 }));
        assert!(revisions.0.len() <= MAX_SAMPLES);
        assert!((149_000..=150_000).contains(&revisions.revision_at(15_000_000)));
        assert!(revisions.time_of(150_000) < 15_000_000);
        revisions.move_horizon(199_980);
        assert_eq!(revisions.first_vlsn(), Vlsn(19_997));
        assert_eq!(revisions.horizon_after(Vlsn(19_997)), Some(199_981));
    }
}
