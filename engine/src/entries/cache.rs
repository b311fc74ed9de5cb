//! The newest entries, which feeders and the applier read without going to the disk.

use std::collections::VecDeque;

use matchpoint_vlsn::{Lsn, Vlsn};

use crate::entries::entry::Entry;

/// The newest live entries, in memory. It holds every entry that is not yet written, so a scan of
/// the files is only ever asked for entries that they contain.
pub(crate) struct EntryCache {
    entries: VecDeque<Entry>,
    bytes: usize,
    budget_bytes: usize,
}

impl EntryCache {
    pub fn new(budget_bytes: usize) -> Self {
        Self { entries: VecDeque::new(), bytes: 0, budget_bytes }
    }

    pub fn first(&self) -> Option<Vlsn> {
        self.entries.front().map(|entry| entry.id.vlsn)
    }

    /// The entries from `vlsn` on, if the cache reaches back to it.
    pub fn since(&self, vlsn: Vlsn) -> Option<impl Iterator<Item = &Entry>> {
        let skipped = vlsn.0.checked_sub(self.first()?.0)? as usize;
        Some(self.entries.range(skipped.min(self.entries.len())..))
    }

    /// The first entry that starts at or after `lsn`.
    pub fn first_at_or_after(&self, lsn: Lsn) -> Option<Vlsn> {
        let earlier = self.entries.partition_point(|entry| entry.lsn < Some(lsn));
        self.entries.get(earlier).map(|entry| entry.id.vlsn)
    }

    pub fn push(&mut self, entry: Entry) {
        if let Some(last) = self.entries.back() {
            assert_eq!(last.id.vlsn.next(), entry.id.vlsn, "the cached entries are consecutive");
        }
        self.bytes += entry.weight_bytes();
        self.entries.push_back(entry);
    }

    /// Drops the oldest entries that lie before `written`, down to the budget.
    pub fn trim(&mut self, written: Lsn) {
        while self.bytes > self.budget_bytes && self.entries[0].lsn < Some(written) {
            self.bytes -= self.entries.pop_front().map_or(0, |entry| entry.weight_bytes());
        }
    }

    pub fn retain(&mut self, alive: impl Fn(Vlsn) -> bool) {
        self.entries.retain(|entry| alive(entry.id.vlsn));
        self.bytes = self.entries.iter().map(Entry::weight_bytes).sum();
    }
}
