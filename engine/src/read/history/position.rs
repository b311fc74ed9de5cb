//! Where a reader of history has got to, and how it finds its first position.

use matchpoint_vlsn::Vlsn;

use crate::entries::reader::Bookmark;
use crate::read::view::View;

/// Where a reader goes on.
#[derive(Clone, Debug, Default)]
pub struct HistoryPosition {
    /// No change before this revision is still to come.
    pub(super) revision: u64,
    pub(super) vlsn: Vlsn,
    /// Where the next record starts in the entry's payload, or 0 for the first.
    pub(super) offset: usize,
    /// The revision of the last record that was looked at in this entry.
    entered_revision: u64,
    /// Where the first record of that revision starts.
    pub(super) revision_offset: usize,
    /// The next key, within a record of many or in the tree.
    pub(super) key: Option<Vec<u8>>,
    /// Whether `revision` is read from the tree, and the log only after it.
    pub(super) is_in_tree: bool,
    pub(super) bookmark: Bookmark,
}

impl HistoryPosition {
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn vlsn(&self) -> Vlsn {
        self.vlsn
    }

    /// Moves a reader that has caught up to `other`, unless it is there already.
    pub fn skip_to(&mut self, other: &Self) {
        if other.vlsn >= self.vlsn {
            *self = Self { revision: self.revision.max(other.revision), ..other.clone() };
        }
    }

    /// Notes that the record at `offset` is part of `revision`.
    pub(super) fn enter(&mut self, revision: u64) {
        self.revision = self.revision.max(revision);
        if self.entered_revision != revision {
            self.entered_revision = revision;
            self.revision_offset = self.offset;
        }
    }

    /// The position before the revision that the reader is in.
    pub(super) fn start_of_revision(&self) -> Self {
        Self { offset: self.revision_offset, ..self.clone() }
    }

    /// A position that only says where the next record of an entry starts.
    pub(super) fn at_offset(offset: usize) -> Self {
        Self { offset, ..Self::default() }
    }

    pub(super) fn leave_entry(&mut self) {
        let revision = self.revision.max(self.entered_revision + 1);
        *self = Self { revision, vlsn: self.vlsn.next(), bookmark: self.bookmark, ..Self::default() };
    }
}

impl View {
    /// The position after everything that this view shows.
    #[doc(hidden)]
    pub fn end_position(&self) -> HistoryPosition {
        let vlsn = self.applied.next_vlsn();
        HistoryPosition { revision: self.applied.revision + 1, vlsn, ..HistoryPosition::default() }
    }

    /// The oldest revision that a reader of history can start at. That is the horizon, unless an entry after
    /// it has been lost to damage.
    #[doc(hidden)]
    pub fn start_of_history(&self) -> u64 {
        match self.revisions.first_revision() {
            // The first revision has no changes.
            ..=1 => self.applied.horizon,
            first => self.applied.horizon.max(first),
        }
    }

    /// The position before `revision`, which may be in the future. `None` if it is before the
    /// [start of history](Self::start_of_history).
    #[doc(hidden)]
    pub fn position_of(&self, revision: u64) -> Option<HistoryPosition> {
        if revision < self.start_of_history() {
            return None;
        } else if revision > self.applied.revision {
            return Some(HistoryPosition { revision, ..self.end_position() });
        }
        // The first revision has no changes.
        let revision = revision.max(2);
        let found = self.revisions.entry_before(revision);
        let vlsn = found.unwrap_or(self.revisions.first_vlsn());
        Some(HistoryPosition { revision, vlsn, is_in_tree: found.is_none(), ..HistoryPosition::default() })
    }
}
