//! Finds the keys of a record that deletes many.

use std::ops::ControlFlow;

use super::revision_records::RevisionRecords;
use super::{Change, History, HistoryPosition, Span};
use crate::common::fault::Result;
use crate::entries::entry::Entry;
use crate::read::revision_scan::RevisionScan;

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
        self.view.visit_revoked(revision, resumed.as_deref().unwrap_or(&keys.start), |key| {
            if keys.ends_after(key) && visit(Change { key, revision, value: None })?.is_break() {
                at.key = Some(key.into());
            }
            Ok(keys.ends_after(key) && at.key.is_none())
        })?;
        Ok(if at.key.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    }
}
