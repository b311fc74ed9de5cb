//! Finds the keys that a [tombstone](crate::tree::Tombstones) has deleted.

use bytes::Bytes;

use crate::common::fault::Result;
use crate::common::span::Span;
use crate::format::database_id::DatabaseId;
use crate::read::lease_keys::Keys;
use crate::read::revision_scan::RevisionScan;
use crate::read::view::{Scan, View};
use crate::tables::leases;
use crate::tree::{Fragment, SpanFrom, Tombstone};

enum Source<'a> {
    Range(Scan<'a>),
    Rows(Keys<'a>),
    /// A revocation has a revision to itself.
    Revision(RevisionScan<'a>),
}

/// The keys of a range that one tombstone has deleted, in order. It may leave out those that have their deletions.
pub(crate) struct BuriedKeys<'a> {
    source: Source<'a>,
    keys: &'a Span,
}

impl<'a> BuriedKeys<'a> {
    pub fn new(view: &'a View, database: DatabaseId, keys: &'a Span, tombstone: Tombstone) -> Result<Self> {
        let Tombstone { revision, lease, has_rows } = tombstone;
        let source = match lease {
            0 => Source::Range(view.scan(database, &keys.start, keys.end.as_deref(), revision - 1)?),
            _ if has_rows => Source::Rows(Keys::new(view, lease, &keys.start, revision - 1)?),
            _ => Source::Revision(RevisionScan::new(view, &keys.start, revision)?),
        };
        Ok(Self { source, keys })
    }

    pub fn next_key(&mut self) -> Result<Option<Bytes>> {
        let key = match &mut self.source {
            Source::Range(scan) => scan.next_key()?.map(|(key, _)| key),
            Source::Rows(keys) => keys.next_key()?.filter(|key| self.keys.ends_after(key)),
            Source::Revision(slots) => slots.next_before(self.keys.end.as_deref())?.map(|(key, _)| key),
        };
        Ok(key.map(Bytes::copy_from_slice))
    }
}

impl View {
    /// The first key, in a set of disjoint ranges, that a tombstone after `revision` has deleted.
    pub(super) fn first_buried(
        &self,
        database: DatabaseId,
        span_from: SpanFrom,
        revision: u64,
        steps: &mut u64,
    ) -> Result<Option<Bytes>> {
        let mut next = (!self.tombstones.is_empty()).then(Bytes::new);
        while let Some(from) = next
            && let Some(span) = span_from(&from)
        {
            *steps += 1;
            let start = from.max(span.start);
            let Some(Fragment { keys, tombstones }) = self.tombstones.ending_after(database, &start).next()
            else {
                break;
            };
            let end = span.end.into_iter().chain(keys.end.clone()).min();
            let common = Span { start: start.max(keys.start.clone()), end };
            let mut found = Vec::new();
            for &tombstone in tombstones.iter().filter(|one| one.revision > revision && !common.is_empty()) {
                found.extend(BuriedKeys::new(self, database, &common, tombstone)?.next_key()?);
            }
            if !found.is_empty() {
                return Ok(found.into_iter().min());
            }
            next = common.end.map(|end| end.max(common.start));
        }
        Ok(None)
    }

    /// Shows `visit` the keys from `start` on that a revocation or an expiry deleted at `revision`, in order, for as
    /// long as it returns true.
    pub(crate) fn visit_revoked(
        &self,
        revision: u64,
        start: &[u8],
        mut visit: impl FnMut(&[u8]) -> Result<bool>,
    ) -> Result<()> {
        let pending = self.tombstones.revocation_at(revision).map(|(keys, tombstone)| {
            (Span { start: keys.start.max(Bytes::copy_from_slice(start)), ..keys }, tombstone)
        });
        let buried = pending
            .as_ref()
            .map(|(keys, tombstone)| BuriedKeys::new(self, DatabaseId::DEFAULT, keys, *tombstone));
        let mut buried = buried.transpose()?;
        let mut next_buried = || buried.as_mut().map_or(Ok(None), BuriedKeys::next_key);
        let mut rows = leases::revoked_keys(self.tree()?, revision, start)?;
        let mut waiting = next_buried()?;
        loop {
            let listed = rows.next_key()?;
            while let Some(key) = waiting.take_if(|key| listed.is_none_or(|listed| key[..] <= *listed)) {
                if Some(&key[..]) != listed && !visit(&key)? {
                    return Ok(());
                }
                waiting = next_buried()?;
            }
            if !listed.map_or(Ok(false), &mut visit)? {
                return Ok(());
            }
        }
    }
}
