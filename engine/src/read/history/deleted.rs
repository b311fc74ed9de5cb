//! Finds the keys of a record that deletes many.

use std::ops::ControlFlow;

use super::revision_records::RevisionRecords;
use super::{Change, DATABASE, History, HistoryPosition, Span};
use crate::common::fault::Result;
use crate::entries::entry::Entry;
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

impl History<'_> {
    /// Shows `visit` the keys that one range delete removed.
    ///
    /// Each of them has a slot at this revision. But so has every other key that the transaction wrote, and a
    /// slot shows only the transaction's last write. So a key is shown only if it existed just before this
    /// record. `records` keeps what it has read of the revision for the next range delete.
    pub(super) fn visit_range_delete(
        &self,
        entry: &Entry,
        (start, end): (&[u8], Option<&[u8]>),
        keys: &Span,
        at: &mut HistoryPosition,
        records: &mut Option<RevisionRecords>,
        visit: &mut impl FnMut(Change) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        let revision = at.revision;
        let resumed = at.key.take();
        let start = resumed.as_deref().unwrap_or(start.max(&keys.start));
        let end = [end, keys.end.as_deref()].into_iter().flatten().min();
        if end.is_some_and(|end| end <= start) {
            return Ok(ControlFlow::Continue(()));
        }
        let records = match records {
            Some(records) if records.revision == revision => records,
            _ => records.insert(RevisionRecords::read(self, entry, at)?),
        };
        let is_last = at.offset >= records.last_offset;

        let mut slots = RevisionScan::new(&self.view, start, revision)?;
        while let Some((key, version)) = slots.next_before(end)? {
            let existed = match records.left_before(at.offset, key) {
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
