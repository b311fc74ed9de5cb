//! The sparse index from VLSN to LSN.
//!
//! A mapping for every entry would grow with the log, so only some entries are mapped.
//! Each log file with replicated entries has a bucket of mappings. A look-up returns the nearest
//! mapping at or before the VLSN, and the reader scans on from there.
//!
//! Invariants:
//!
//! - Mappings ascend in both VLSN and LSN, and the range has no holes.
//! - The first live entry of every file is mapped, so a scan never leaves its file.
//! - The first entry after a tail truncation is mapped, so a scan never crosses a dead entry.
//! - A scan covers less than one [`Stride`].
//!
//! With a stride of three entries, where 6 and 7 were rolled back and 6 was written again:
//!
//! ```text
//! log       file 1: 0 1 2 3 4    file 2: 5 (6) (7) 6 7 8 9
//! mappings          0     3              5         6     9
//! ```
//!
//! A look-up of 8 starts at the second 6.

use std::collections::VecDeque;

use crate::{FileNumber, Lsn, OutOfOrder, Vlsn, VlsnRange};

/// Where one replicated entry starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub vlsn: Vlsn,
    pub lsn: Lsn,
}

/// An entry is mapped once it is this far from the previous mapping, by either measure.
#[derive(Clone, Copy, Debug)]
pub struct Stride {
    pub entries: u64,
    pub bytes: u32,
}

/// One file's mappings; never empty.
#[derive(Clone, Debug)]
struct Bucket {
    file: FileNumber,
    offsets: Vec<(Vlsn, u32)>,
}

impl Bucket {
    fn mapping(&self, position: usize) -> Mapping {
        let (vlsn, offset) = self.offsets[position];
        Mapping { vlsn, lsn: Lsn::new(self.file, offset) }
    }

    fn count_through(&self, vlsn: Vlsn) -> usize {
        self.offsets.partition_point(|&(mapped, _)| mapped <= vlsn)
    }
}

#[derive(Clone, Debug)]
pub struct VlsnIndex {
    stride: Stride,
    range: Option<VlsnRange>,
    buckets: VecDeque<Bucket>,
    /// Whether dead entries may lie between the last entry and the next.
    interrupted: bool,
}

impl VlsnIndex {
    pub fn new(stride: Stride) -> Self {
        Self { stride, range: None, buckets: VecDeque::new(), interrupted: false }
    }

    /// Rebuilds an index from what [`range`](Self::range) and [`mappings`](Self::mappings) gave.
    pub fn restore(stride: Stride, range: VlsnRange, mappings: &[Mapping]) -> Result<Self, OutOfOrder> {
        let mut index = Self { range: Some(range), interrupted: true, ..Self::new(stride) };
        for &mapping in mappings {
            index.check_order(mapping)?;
            index.insert(mapping);
        }
        let covered = range.first <= range.last
            && index.nearest(range.first).is_some()
            && index.last_mapping().is_some_and(|last| last.vlsn <= range.last);
        if !covered {
            let range = format!("the range {} to {}", range.first, range.last);
            return Err(OutOfOrder::new(range, "mappings that do not fit it"));
        }
        Ok(index)
    }

    pub fn range(&self) -> Option<VlsnRange> {
        self.range
    }

    pub fn mappings(&self) -> impl Iterator<Item = Mapping> + '_ {
        self.buckets.iter().flat_map(|bucket| (0..bucket.offsets.len()).map(|i| bucket.mapping(i)))
    }

    /// Each file that has entries of the range, with the last of them, from the file of `from` on.
    pub fn files(&self, from: Vlsn) -> impl Iterator<Item = (FileNumber, Vlsn)> + '_ {
        let last = self.range.map_or(Vlsn(0), |range| range.last);
        let first =
            if from > last { self.buckets.len() } else { self.buckets_through(from).saturating_sub(1) };
        (first..self.buckets.len()).map(move |i| {
            let before_next = self.buckets.get(i + 1).map(|next| Vlsn(next.offsets[0].0.0 - 1));
            (self.buckets[i].file, before_next.unwrap_or(last))
        })
    }

    /// Adds the next entry. An empty index starts at any VLSN.
    pub fn push(&mut self, entry: Mapping) -> Result<(), OutOfOrder> {
        if let Some(range) = self.range.filter(|range| range.last.next() != entry.vlsn) {
            return Err(OutOfOrder::new(format!("VLSN {}", range.last), describe(entry)));
        }
        self.check_order(entry)?;
        let near_last = self.last_mapping().is_some_and(|last| {
            last.lsn.file() == entry.lsn.file()
                && entry.vlsn.0 - last.vlsn.0 < self.stride.entries
                && entry.lsn.offset() - last.lsn.offset() < self.stride.bytes
        });
        if self.interrupted || !near_last {
            self.insert(entry);
        }
        self.interrupted = false;
        let first = self.range.map_or(entry.vlsn, |range| range.first);
        self.range = Some(VlsnRange { first, last: entry.vlsn });
        Ok(())
    }

    /// Where to start scanning for `vlsn`, if it is in the range.
    pub fn nearest(&self, vlsn: Vlsn) -> Option<Mapping> {
        self.range.filter(|range| range.contains(vlsn))?;
        let bucket = &self.buckets[self.buckets_through(vlsn).checked_sub(1)?];
        Some(bucket.mapping(bucket.count_through(vlsn) - 1))
    }

    /// Forgets every entry before `first`.
    pub fn truncate_head(&mut self, first: Vlsn) {
        match self.range {
            Some(range) if first <= range.first => {}
            Some(range) if first <= range.last => {
                self.buckets.drain(..self.buckets_through(first) - 1);
                let bucket = &mut self.buckets[0];
                bucket.offsets.drain(..bucket.count_through(first) - 1);
                self.range = Some(VlsnRange { first, ..range });
            }
            _ => *self = Self::new(self.stride),
        }
    }

    /// Forgets every entry after `last`.
    pub fn truncate_tail(&mut self, last: Option<Vlsn>) {
        match self.range.zip(last) {
            Some((range, last)) if last >= range.last => {}
            Some((range, last)) if last >= range.first => {
                self.buckets.truncate(self.buckets_through(last));
                let bucket = self.buckets.back_mut().expect("the range's first entry has a bucket");
                bucket.offsets.truncate(bucket.count_through(last));
                self.range = Some(VlsnRange { last, ..range });
                self.interrupted = true;
            }
            _ => *self = Self::new(self.stride),
        }
    }

    fn buckets_through(&self, vlsn: Vlsn) -> usize {
        self.buckets.partition_point(|bucket| bucket.offsets[0].0 <= vlsn)
    }

    fn last_mapping(&self) -> Option<Mapping> {
        self.buckets.back().map(|bucket| bucket.mapping(bucket.offsets.len() - 1))
    }

    fn check_order(&self, next: Mapping) -> Result<(), OutOfOrder> {
        match self.last_mapping() {
            Some(last) if next.vlsn <= last.vlsn || next.lsn <= last.lsn => {
                Err(OutOfOrder::new(describe(last), describe(next)))
            }
            _ => Ok(()),
        }
    }

    fn insert(&mut self, Mapping { vlsn, lsn }: Mapping) {
        match self.buckets.back_mut() {
            Some(bucket) if bucket.file == lsn.file() => bucket.offsets.push((vlsn, lsn.offset())),
            _ => self.buckets.push_back(Bucket { file: lsn.file(), offsets: vec![(vlsn, lsn.offset())] }),
        }
    }
}

fn describe(mapping: Mapping) -> String {
    format!("VLSN {} at LSN {}", mapping.vlsn, mapping.lsn)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const STRIDE: Stride = Stride { entries: 4, bytes: 300 };

    fn at(vlsn: u64, file: u32, offset: u32) -> Mapping {
        Mapping { vlsn: Vlsn(vlsn), lsn: Lsn::new(FileNumber(file), offset) }
    }

    #[test]
    fn only_one_entry_in_a_stride_is_mapped() {
        let mut index = VlsnIndex::new(STRIDE);
        for vlsn in 0..10 {
            index.push(at(vlsn, 1, vlsn as u32 * 10)).unwrap();
        }
        assert_eq!(index.mappings().collect::<Vec<_>>(), [at(0, 1, 0), at(4, 1, 40), at(8, 1, 80)]);
    }

    #[test]
    fn a_hole_or_a_step_back_is_refused() {
        let mut index = VlsnIndex::new(STRIDE);
        index.push(at(5, 2, 100)).unwrap();
        let error = index.push(at(7, 2, 200)).unwrap_err();
        assert_eq!(error.to_string(), "VLSN 7 at LSN 2/200 cannot follow VLSN 5");
        assert!(index.push(at(6, 1, 200)).is_err());
    }

    #[test]
    fn mappings_that_miss_their_range_are_refused() {
        let range = VlsnRange { first: Vlsn(3), last: Vlsn(6) };
        assert!(VlsnIndex::restore(STRIDE, range, &[]).is_err());
        assert!(VlsnIndex::restore(STRIDE, range, &[at(4, 1, 0)]).is_err());
        assert!(VlsnIndex::restore(STRIDE, range, &[at(3, 1, 0), at(7, 1, 9)]).is_err());
    }

    #[derive(Clone, Debug)]
    enum Step {
        Push { gap_bytes: usize },
        NextFile,
        DropHead(usize),
        DropTail(usize),
        Reload,
    }

    fn step() -> impl Strategy<Value = Step> {
        prop_oneof![
            20 => (1..200usize).prop_map(|gap_bytes| Step::Push { gap_bytes }),
            2 => Just(Step::NextFile),
            1 => (0..8usize).prop_map(Step::DropHead),
            2 => (0..8usize).prop_map(Step::DropTail),
            1 => Just(Step::Reload),
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_short_scan_from_the_nearest_mapping_finds_every_entry(
            steps in prop::collection::vec(step(), 1..200),
        ) {
            let mut index = VlsnIndex::new(STRIDE);
            let (mut written, mut live) = (Vec::<Mapping>::new(), Vec::<Mapping>::new());
            let (mut next, mut lsn) = (Vlsn(0), Lsn::new(FileNumber(1), 0));
            for step in steps {
                match step {
                    Step::Push { gap_bytes } => {
                        lsn = lsn.plus(gap_bytes);
                        let entry = Mapping { vlsn: next, lsn };
                        index.push(entry).unwrap();
                        written.push(entry);
                        live.push(entry);
                        next = next.next();
                    }
                    Step::NextFile => lsn = Lsn::new(lsn.file().next(), 0),
                    Step::DropHead(count) => {
                        live.drain(..count.min(live.len()));
                        index.truncate_head(live.first().map_or(next, |entry| entry.vlsn));
                    }
                    Step::DropTail(count) => {
                        let count = count.min(live.len());
                        live.truncate(live.len() - count);
                        next = Vlsn(next.0 - count as u64);
                        index.truncate_tail(next.0.checked_sub(1).map(Vlsn));
                    }
                    Step::Reload => {
                        if let Some(range) = index.range() {
                            let mappings: Vec<_> = index.mappings().collect();
                            index = VlsnIndex::restore(STRIDE, range, &mappings).unwrap();
                        }
                    }
                }

                let range = live.first().zip(live.last()).map(|(a, b)| VlsnRange { first: a.vlsn, last: b.vlsn });
                prop_assert_eq!(index.range(), range);
                prop_assert_eq!(index.nearest(next), None);
                for entry in &live {
                    let start = index.nearest(entry.vlsn).unwrap();
                    let skipped = entry.vlsn.0 - start.vlsn.0;
                    let position = written.iter().position(|other| *other == start).unwrap();
                    prop_assert_eq!(written[position + skipped as usize], *entry);
                    prop_assert_eq!(start.lsn.file(), entry.lsn.file());
                    prop_assert!(skipped < STRIDE.entries);
                    prop_assert!(entry.lsn.offset() - start.lsn.offset() < STRIDE.bytes);
                }
            }
        }
    }
}
