//! The latest changes to the tables' rows.
//!
//! A member whose apply is blocked by a damaged node needs that node's slots as of its own last entry, while the
//! others move on. A version says by its revision whether it is that old, but a row does not. So each node
//! remembers how its rows have lately changed, and can take those changes back in its answer.

use std::collections::VecDeque;

use matchpoint_vlsn::Vlsn;

use super::rows::ROW_REVISION;
use crate::tree::{Journal, OwnedPosition, Position, SlotEdit};

/// Enough for about 10,000 renewals of leases.
const MAX_BYTES: usize = 4 << 20;

pub(crate) struct RowHistory {
    /// It has every change by this entry and later ones.
    first: Vlsn,
    edits: VecDeque<(Vlsn, OwnedPosition, SlotEdit)>,
    bytes: usize,
}

fn weight_bytes(row: Position) -> usize {
    size_of::<(Vlsn, OwnedPosition, SlotEdit)>() + row.key.len()
}

impl RowHistory {
    /// `next` is the first entry that is not applied yet.
    pub fn new(next: Vlsn) -> Self {
        Self { first: next, edits: VecDeque::new(), bytes: 0 }
    }

    /// Adds what an apply has done, which has left `next` as the first entry that is not applied.
    pub fn extend(&mut self, journal: &Journal, next: Vlsn) {
        let Some(edits) = journal.edits() else { return *self = Self::new(next) };
        for (vlsn, row, edit) in edits.filter(|(_, position, _)| position.revision.0 == ROW_REVISION) {
            self.bytes += weight_bytes(row);
            self.edits.push_back((vlsn, row.into(), edit));
            while self.bytes > MAX_BYTES
                && let Some((vlsn, row, _)) = self.edits.pop_front()
            {
                self.bytes -= weight_bytes(row.borrow());
                self.first = vlsn.next();
            }
        }
    }

    /// The changes by the entry at `from` and later ones, newest first. `None` if some are forgotten.
    pub fn since(&self, from: Vlsn) -> Option<impl Iterator<Item = (&OwnedPosition, SlotEdit)>> {
        let edits = self.edits.iter().rev().take_while(move |(vlsn, ..)| *vlsn >= from);
        (from >= self.first).then(|| edits.map(|(_, row, edit)| (row, *edit)))
    }
}
