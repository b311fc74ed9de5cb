//! The slots that one apply has added and removed, so that it can be undone.
//!
//! An apply may meet a damaged node halfway through an entry. Another member can supply that node's slots only
//! as they were between two entries, so the tree has to go back there first.
//!
//! An apply adds slots at new revisions, and adds and removes rows, which have no content but their position.
//! So a position is all that the journal needs of a change.

use matchpoint_vlsn::Vlsn;

use super::{Position, Tree};
use crate::common::fault::Result;
use crate::format::database_id::DatabaseId;

/// An apply that changes more than this cannot be undone. That is about half a million short keys.
const MAX_BYTES: usize = 32 << 20;
/// The memory that is kept from one apply to the next.
const KEPT_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SlotEdit {
    Added,
    Removed,
}

struct Line {
    vlsn: Vlsn,
    edit: SlotEdit,
    database: DatabaseId,
    revision: u64,
    key: std::ops::Range<u32>,
}

#[derive(Default)]
pub(crate) struct Journal {
    /// The entry that is being applied. Changes at other times are not noted.
    vlsn: Option<Vlsn>,
    lines: Vec<Line>,
    keys: Vec<u8>,
    has_overflowed: bool,
}

impl Journal {
    pub(super) fn note(&mut self, position: Position, edit: SlotEdit) {
        let Some(vlsn) = self.vlsn.filter(|_| !self.has_overflowed) else { return };
        let start = self.keys.len() as u32;
        self.keys.extend_from_slice(position.key);
        let key = start..self.keys.len() as u32;
        self.lines.push(Line { vlsn, edit, database: position.database, revision: position.revision.0, key });
        self.has_overflowed = self.keys.len() + size_of_val(&self.lines[..]) > MAX_BYTES;
    }

    /// The changes in order, each with its entry. `None` if there were too many to keep.
    pub fn edits(&self) -> Option<impl DoubleEndedIterator<Item = (Vlsn, Position<'_>, SlotEdit)>> {
        let edits = self.lines.iter().map(|line| {
            let key = &self.keys[line.key.start as usize..line.key.end as usize];
            (line.vlsn, Position::new(line.database, key, line.revision), line.edit)
        });
        (!self.has_overflowed).then_some(edits)
    }
}

impl Tree {
    /// Notes the changes from now on as those of the entry at `vlsn`.
    pub fn journal_as(&mut self, vlsn: Vlsn) {
        self.writer.journal.vlsn = Some(vlsn);
    }

    pub fn journal(&self) -> &Journal {
        &self.writer.journal
    }

    /// Keeps the changes, and notes no more.
    pub fn clear_journal(&mut self) {
        let Journal { vlsn, lines, keys, has_overflowed } = &mut self.writer.journal;
        *vlsn = None;
        *has_overflowed = false;
        lines.clear();
        lines.shrink_to(KEPT_BYTES / size_of::<Line>());
        keys.clear();
        keys.shrink_to(KEPT_BYTES);
    }

    /// Takes back the changes, and notes no more. Returns false if there were too many.
    pub fn undo(&mut self) -> Result<bool> {
        let journal = std::mem::take(&mut self.writer.journal);
        let Some(edits) = journal.edits() else { return Ok(false) };
        for (_, position, edit) in edits.rev() {
            match edit {
                SlotEdit::Added => self.remove(position)?,
                SlotEdit::Removed => self.insert(position, None)?,
            }
        }
        Ok(true)
    }
}
