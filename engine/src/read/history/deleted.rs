//! Finds the keys of a record that deletes many.

use std::ops::ControlFlow;

use super::{Change, DATABASE, History, HistoryPosition, Span};
use crate::common::fault::Result;
use crate::entries::entry::Entry;
use crate::format::batch::Record;
use crate::read::view::View;
use crate::tree::{Cursor, Position, Version};

/// The slots that one revision wrote, in key order.
pub(super) struct RevisionScan<'a> {
    cursor: Cursor<'a>,
    revision: u64,
    key: Vec<u8>,
    /// Whether the cursor is still on the slot that was last returned.
    returned: bool,
}

impl<'a> RevisionScan<'a> {
    pub fn new(view: &'a View, start: &[u8], revision: u64) -> Result<Self> {
        let cursor = view.tree()?.seek(Position::new(DATABASE, start, revision))?;
        Ok(Self { cursor, revision, key: Vec::new(), returned: false })
    }

    pub fn next_before(&mut self, end: Option<&[u8]>) -> Result<Option<(&[u8], Option<Version>)>> {
        if std::mem::take(&mut self.returned) {
            self.cursor.skip_to(Position::new(DATABASE, &self.key, 0))?;
        }
        while let Some((position, version)) = self.cursor.current() {
            if position.database != DATABASE || end.is_some_and(|end| position.key >= end) {
                break;
            }
            let found = position.revision.0;
            position.key.clone_into(&mut self.key);
            if found == self.revision {
                self.returned = true;
                return Ok(Some((&self.key, version)));
            }
            let next = if found > self.revision { self.revision } else { 0 };
            self.cursor.skip_to(Position::new(DATABASE, &self.key, next))?;
        }
        Ok(None)
    }
}

/// Whether `key` exists after the last of the `earlier` records that touches it. `None` if none does.
fn left_by(earlier: &[Record], key: &[u8]) -> Option<bool> {
    earlier.iter().rev().find_map(|record| match *record {
        Record::Put { database: DATABASE, key: own, .. } if own == key => Some(true),
        Record::Delete { database: DATABASE, key: own, .. } if own == key => Some(false),
        Record::DeleteRange { database: DATABASE, start, end, .. } => {
            (start <= key && end.is_none_or(|end| key < end)).then_some(false)
        }
        _ => None,
    })
}

impl History<'_> {
    /// Shows `visit` the keys that one range delete removed.
    ///
    /// Each of them has a slot at this revision. But so has every other key that the transaction wrote, and a
    /// slot shows only the transaction's last write. So a key is shown only if it existed just before this
    /// record.
    pub(super) fn visit_range_delete(
        &self,
        entry: &Entry,
        (start, end): (&[u8], Option<&[u8]>),
        keys: &Span,
        at: &mut HistoryPosition,
        visit: &mut impl FnMut(Change) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        let revision = at.revision;
        let resumed = at.key.take();
        let start = resumed.as_deref().unwrap_or(start.max(&keys.start));
        let end = [end, keys.end.as_deref()].into_iter().flatten().min();
        if end.is_some_and(|end| end <= start) {
            return Ok(ControlFlow::Continue(()));
        }
        let mut earlier = Vec::new();
        let mut is_last = true;
        let mut cursor = HistoryPosition::at_offset(at.revision_offset);
        while let Some((record, next)) =
            self.record(entry, &mut cursor)?.filter(|(record, _)| record.revision() == Some(revision))
        {
            if cursor.offset > at.offset {
                is_last = false;
                break;
            }
            earlier.extend((cursor.offset < at.offset).then_some(record));
            cursor.offset = next;
        }

        let mut slots = RevisionScan::new(&self.view, start, revision)?;
        while let Some((key, version)) = slots.next_before(end)? {
            let existed = match left_by(&earlier, key) {
                Some(exists) => exists,
                None if is_last || revision <= self.view.floor => version.is_none(),
                None => self.previous(key, revision)?.is_some(),
            };
            if existed && visit(Change { key, revision, value: None })?.is_break() {
                at.key = Some(key.into());
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    pub(super) fn visit_revocation(
        &self,
        keys: &Span,
        at: &mut HistoryPosition,
        visit: &mut impl FnMut(Change) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        let revision = at.revision;
        let resumed = at.key.take();
        let mut revoked = self.view.revoked_keys(revision, resumed.as_deref().unwrap_or(&keys.start))?;
        while let Some(key) = revoked.next_key()?.filter(|key| keys.ends_after(key)) {
            if visit(Change { key, revision, value: None })?.is_break() {
                at.key = Some(key.into());
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}
