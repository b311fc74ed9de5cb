//! Ties revisions to group time and to entries, from the horizon on.
//!
//! It is sparse and local: a mark for each log file and each second of writing. Every answer errs on
//! the side of keeping history.

use std::collections::VecDeque;

use matchpoint_vlsn::Vlsn;

use crate::format::codec::{Decoded, Decoder, Encode, Malformed};

pub(crate) const MARK_INTERVAL_MS: u64 = 1000;

/// Beyond this, every second mark is dropped.
const MAX_MARKS: usize = 4096;

/// The entries before `vlsn` brought the store to `revision`, by `time_ms`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Mark {
    pub vlsn: Vlsn,
    pub revision: u64,
    pub time_ms: u64,
}

/// Never empty. No revision after the horizon was written before the first mark.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Timeline(VecDeque<Mark>);

impl Default for Timeline {
    fn default() -> Self {
        Self::starting_at(Mark::default())
    }
}

impl Timeline {
    pub fn starting_at(mark: Mark) -> Self {
        Self([mark].into())
    }

    pub fn last(&self) -> Mark {
        self.0[self.0.len() - 1]
    }

    pub fn push(&mut self, mark: Mark) {
        if self.0.len() >= MAX_MARKS {
            self.0 = self.0.iter().copied().step_by(2).collect();
        }
        self.0.push_back(mark);
    }

    pub fn move_horizon(&mut self, horizon: u64) {
        self.0.drain(..self.before(horizon));
    }

    /// The first entry that history needs.
    pub fn first_vlsn(&self) -> Vlsn {
        self.0[0].vlsn
    }

    /// An entry no later than that of `revision`, unless that revision was written before the first mark.
    pub fn entry_before(&self, revision: u64) -> Option<Vlsn> {
        Some(self.0[self.before(revision)]).filter(|mark| mark.revision < revision).map(|mark| mark.vlsn)
    }

    /// A time no later than that at which `revision` was written.
    pub fn time_of(&self, revision: u64) -> u64 {
        self.0[self.before(revision)].time_ms
    }

    /// A revision that had been written by `time_ms`, or 0.
    pub fn revision_at(&self, time_ms: u64) -> u64 {
        self.0.iter().rfind(|mark| mark.time_ms <= time_ms).map_or(0, |mark| mark.revision)
    }

    /// A horizon whose history starts after `vlsn`, if there is a mark after it.
    pub fn horizon_after(&self, vlsn: Vlsn) -> Option<u64> {
        self.0.iter().find(|mark| mark.vlsn > vlsn).map(|mark| mark.revision + 1)
    }

    /// The last mark before `revision` was written, or else the first.
    fn before(&self, revision: u64) -> usize {
        self.0.partition_point(|mark| mark.revision < revision).saturating_sub(1)
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        let mut previous = [0u64; 3];
        out.put_list(self.0.iter(), |out, mark| {
            for (field, previous) in [mark.vlsn.0, mark.revision, mark.time_ms].into_iter().zip(&mut previous)
            {
                out.put_varint(field.wrapping_sub(std::mem::replace(previous, field)));
            }
        });
    }

    pub fn decode(input: &mut Decoder) -> Decoded<Self> {
        let mut fields = [0u64; 3];
        let marks = input.list(|input| {
            for field in &mut fields {
                *field = field.wrapping_add(input.varint()?);
            }
            Ok(Mark { vlsn: Vlsn(fields[0]), revision: fields[1], time_ms: fields[2] })
        })?;
        if marks.is_empty() { Err(Malformed("the timeline is empty")) } else { Ok(Self(marks.into())) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thinning_bounds_the_marks_and_only_ever_keeps_more_history() {
        let mut timeline = Timeline::default();
        (1..20_000).for_each(|n| timeline.push(Mark { vlsn: Vlsn(n), revision: n * 10, time_ms: n * 1000 }));
        assert!(timeline.0.len() <= MAX_MARKS);
        assert!((149_000..=150_000).contains(&timeline.revision_at(15_000_000)));
        assert!(timeline.time_of(150_000) < 15_000_000);
        timeline.move_horizon(199_980);
        assert_eq!(timeline.first_vlsn(), Vlsn(19_997));
        assert_eq!(timeline.horizon_after(Vlsn(19_997)), Some(199_981));
    }
}
