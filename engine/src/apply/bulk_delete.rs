//! Applies the records that delete any number of keys: range deletes and revocations.
//!
//! One apply deletes only so many keys one by one, and leaves a [tombstone](crate::tree::Tombstones) over the rest.
//! Nodes need not agree on where that starts.

use std::cell::OnceCell;
use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;

use super::applier::Applier;
use super::decoded::DecodedEntry;
use crate::common::fault::Result;
use crate::common::span::Span;
use crate::format::batch::{Meta, Record};
use crate::format::database_id::DatabaseId;
use crate::tables::leases;
use crate::tree::{Position, Tombstone};

/// Every record may delete this part of the allowance even when that is spent. A tombstone over fewer keys would
/// cost more than it saves.
const OWN_SHARE: usize = 128;
/// The tombstone of a revocation also lies over other keys, and slows their counts. So this many revocations of one
/// apply each have a whole allowance, which is more than the leases of one tick need.
const WHOLE_ALLOWANCES: usize = 16;

/// What the deletes of one apply share.
pub(super) struct Deletes<'a> {
    entries: &'a [DecodedEntry<'a>],
    /// How many keys it may delete one by one, and how many it has.
    max_keys: usize,
    spent_keys: usize,
    /// The revision, the database and the key of each put.
    puts: OnceCell<BTreeSet<(u64, DatabaseId, &'a [u8])>>,
}

impl<'a> Deletes<'a> {
    pub fn new(entries: &'a [DecodedEntry<'a>], max_keys: usize) -> Self {
        Self { entries, max_keys, spent_keys: 0, puts: OnceCell::new() }
    }

    /// How many keys the next record may delete one by one.
    fn allowance(&self) -> usize {
        self.max_keys.saturating_sub(self.spent_keys).max(self.max_keys / OWN_SHARE)
    }

    fn allowance_of_revocation(&self) -> usize {
        if self.spent_keys < WHOLE_ALLOWANCES * self.max_keys { self.max_keys } else { self.allowance() }
    }

    fn spend(&mut self) {
        self.spent_keys += 1;
    }

    /// Those of `keys` that `revision` puts.
    fn put_by(&self, revision: u64, database: DatabaseId, keys: &Span) -> Vec<Vec<u8>> {
        let put = |(record, _)| match record {
            Record::Put { database, key, meta, .. } => Some((meta.revision, database, key)),
            _ => None,
        };
        let puts = self
            .puts
            .get_or_init(|| self.entries.iter().flat_map(DecodedEntry::records).filter_map(put).collect());
        let is_inside = |put: &&(u64, DatabaseId, &[u8])| {
            (put.0, put.1) == (revision, database) && keys.ends_after(put.2)
        };
        puts.range((revision, database, &keys.start[..])..)
            .take_while(is_inside)
            .map(|put| put.2.to_vec())
            .collect()
    }
}

impl Applier {
    /// Returns false if the keys have to be deleted one by one after all.
    fn leave_tombstone(&mut self, database: DatabaseId, keys: &Span, tombstone: Tombstone) -> bool {
        let may_leave =
            self.may_leave_tombstones && !database.is_table() && self.tombstones.has_room_for(database, keys);
        if may_leave {
            Arc::make_mut(&mut self.tombstones).add(database, keys, tombstone);
        }
        may_leave
    }

    /// Deletes the first `max_keys` of `keys`. Returns the rest, if there are more.
    fn delete_first(
        &mut self,
        database: DatabaseId,
        keys: &Span,
        revision: u64,
        max_keys: usize,
        deletes: &mut Deletes,
    ) -> Result<Option<Span>> {
        let before = self.view();
        let mut scan = before.scan(database, &keys.start, keys.end.as_deref(), revision)?;
        let mut count = 0;
        while let Some((key, version)) = scan.next_key()? {
            if count == max_keys {
                return Ok(Some(Span { start: Bytes::copy_from_slice(key), end: keys.end.clone() }));
            }
            self.tables.change_deadlines(&mut self.tree, database, key, version.meta, Meta::default())?;
            self.tree.insert(Position::new(database, key, revision), None)?;
            deletes.spend();
            count += 1;
        }
        Ok(None)
    }

    pub(super) fn delete_range(
        &mut self,
        database: DatabaseId,
        keys: &Span,
        revision: u64,
        deletes: &mut Deletes,
    ) -> Result<()> {
        let Some(rest) = self.delete_first(database, keys, revision, deletes.allowance(), deletes)? else {
            return Ok(());
        };
        if !self.leave_tombstone(database, &rest, Tombstone::of_range(revision)) {
            return self.delete_first(database, &rest, revision, usize::MAX, deletes).map(drop);
        }
        // A tombstone spares its own revision, which may put a key again. So what that has put so far goes now.
        for key in deletes.put_by(revision, database, &rest) {
            self.delete_first(database, &Span::of_key(&key), revision, 1, deletes)?;
        }
        Ok(())
    }

    /// Ends a lease, and deletes its keys at the present revision. Returns whether it had any.
    pub(super) fn revoke(&mut self, lease: i64, deletes: &mut Deletes) -> Result<bool> {
        let revision = self.applied.revision;
        let allowance = deletes.allowance_of_revocation();
        let before = self.view();
        let mut keys = before.keys_of_lease(lease)?;
        let mut count = 0;
        while let Some(key) = keys.next_key()? {
            count += 1;
            if count - 1 == allowance {
                let end = leases::end_of_keys(before.tree()?, lease)?;
                let rest = Span { start: Bytes::copy_from_slice(key), end: Some(end) };
                if self.leave_tombstone(
                    DatabaseId::DEFAULT,
                    &rest,
                    Tombstone { revision, lease, has_rows: true },
                ) {
                    break;
                }
            }
            self.tables.revoke_key(&mut self.tree, lease, key, revision)?;
            deletes.spend();
        }
        self.tables.end_lease(&mut self.tree, lease)?;
        Ok(count > 0)
    }

    /// Adds what `tombstone` stands for to the slots of a key that it has deleted. It must be the oldest over that key.
    /// The tree is consistent between any two of these changes, and they may be made again.
    pub fn work_off(&mut self, database: DatabaseId, key: &[u8], tombstone: Tombstone) -> Result<()> {
        let Tombstone { revision, lease, .. } = tombstone;
        let newest = Position::new(database, key, u64::MAX);
        let mut cursor = self.tree.reader().seek(newest)?;
        let mut has_slot = false;
        let mut later = Vec::new();
        let mut deleted = Meta::default();
        while let Some((position, version)) = cursor.current().filter(|(at, _)| at.has_key_of(newest)) {
            let meta = version.map(|version| version.meta).unwrap_or_default();
            if position.revision.0 < revision {
                deleted = meta;
                break;
            }
            has_slot |= position.revision.0 == revision;
            later.push(meta);
            cursor.advance()?;
        }
        drop(cursor);
        if lease != 0 {
            leases::delete_unnamed(&mut self.tree, database, key, revision)?;
        } else if !has_slot {
            self.tree.insert(Position::new(database, key, revision), None)?;
        }
        // The key may have been created again, with a row that is the same as the old one.
        let mut kept = Meta::default();
        if later.iter().any(|meta| meta.lease == deleted.lease) {
            kept.lease = deleted.lease;
        }
        if later.iter().any(|meta| meta.expires_at_ms == deleted.expires_at_ms) {
            kept.expires_at_ms = deleted.expires_at_ms;
        }
        self.tables.change_deadlines(&mut self.tree, database, key, deleted, kept)
    }
}
