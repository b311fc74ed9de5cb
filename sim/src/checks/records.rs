//! The records that the committed entries leave in every database.
//!
//! They are computed without the node's apply code, so that a bug there cannot hide itself.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use matchpoint_engine::{DatabaseId, Entry, Fault, Meta, Record, View};
use matchpoint_vlsn::EntryId;

use super::{Checked, Invariant};

#[derive(Clone)]
pub struct Stored {
    pub entry: EntryId,
    pub meta: Meta,
    pub value: Bytes,
}

/// Each change of a key in order, with its revision.
type Changes = Vec<(u64, Option<Stored>)>;

/// Of the default database, this holds only the keys that the transaction workload writes, which start with
/// `t`. It leaves out the stored results of requests, whose effect the exactly-once checks cover.
#[derive(Default)]
pub struct Records {
    databases: BTreeMap<DatabaseId, BTreeMap<Bytes, Changes>>,
    /// Each database that was dropped or truncated, with the revision at which that happened.
    retired: BTreeMap<DatabaseId, u64>,
}

fn at(changes: &Changes, revision: u64) -> Option<&Stored> {
    changes.iter().rfind(|(changed, _)| *changed <= revision)?.1.as_ref()
}

impl Records {
    /// Returns the keys of the default database that the record makes expire. `time_ms` is its batch's.
    pub fn apply(&mut self, entry: &Entry, time_ms: u64, record: Record) -> Checked<BTreeSet<Bytes>> {
        let revision = record.revision().unwrap_or(0);
        match record {
            Record::Put { database: DatabaseId::OUTCOMES, .. } => {}
            Record::Put { database, key, value, meta }
                if database != DatabaseId::DEFAULT || key[0] == b't' =>
            {
                Invariant::SameContent.require(!self.retired.contains_key(&database), || {
                    format!("{} writes to retired database {}", entry.id, database.0)
                })?;
                let stored = Stored { entry: entry.id, meta, value: entry.payload.slice_ref(value) };
                let keys = self.databases.entry(database).or_default();
                keys.entry(entry.payload.slice_ref(key)).or_default().push((revision, Some(stored)));
            }
            Record::Delete { database, key, .. } => {
                _ = self.delete(revision, |own, other, _| (own, other) == (database, key))
            }
            Record::DeleteRange { database, start, end, .. } => {
                self.delete(revision, |own, key, _| {
                    own == database && start <= key && end.is_none_or(|end| key < end)
                });
            }
            Record::Retire { database, .. } => _ = self.retired.insert(database, revision),
            Record::Expire { time_ms: due_ms, .. } => {
                Invariant::Expiry.require(due_ms <= time_ms, || {
                    format!("{} expires records ahead of its time", entry.id)
                })?;
                return Ok(self.delete(revision, |_, _, meta| (1..=due_ms).contains(&meta.expires_at_ms)));
            }
            _ => {}
        }
        Ok(BTreeSet::new())
    }

    /// Deletes the records that `goes` picks. Returns the keys of those in the default database.
    fn delete(&mut self, revision: u64, goes: impl Fn(DatabaseId, &[u8], Meta) -> bool) -> BTreeSet<Bytes> {
        let mut of_default = BTreeSet::new();
        for (&database, keys) in &mut self.databases {
            for (key, changes) in keys {
                if at(changes, u64::MAX).is_some_and(|stored| goes(database, key, stored.meta)) {
                    changes.push((revision, None));
                    of_default.extend((database == DatabaseId::DEFAULT).then(|| key.clone()));
                }
            }
        }
        of_default
    }

    /// The databases that `revision` can read, each with its records.
    fn readable(
        &self,
        revision: u64,
    ) -> impl Iterator<Item = (DatabaseId, impl Iterator<Item = (&Bytes, &Stored)>)> {
        let is_live = move |(database, _): &(&DatabaseId, _)| {
            self.retired.get(database).is_none_or(|&at| at > revision)
        };
        self.databases.iter().filter(is_live).map(move |(&database, keys)| {
            (database, keys.iter().filter_map(move |(key, changes)| Some((key, at(changes, revision)?))))
        })
    }

    /// Whether `view` has just these at `revision`, outside the default database.
    pub fn are_in(&self, view: &View, revision: u64) -> Result<bool, Fault> {
        for (database, records) in
            self.readable(revision).filter(|(database, _)| *database != DatabaseId::DEFAULT)
        {
            let mut scan = view.scan(database, &[], None, revision)?;
            for (key, stored) in records {
                match scan.next_key()? {
                    Some((found, version))
                        if (found, version.meta) == (key, stored.meta)
                            && view.value(&version)? == stored.value => {}
                    _ => return Ok(false),
                }
            }
            if scan.next_key()?.is_some() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Fails while a transaction is prepared, or a record has yet to expire.
    pub fn lingering(&self) -> Checked {
        for (database, mut records) in self.readable(u64::MAX) {
            let is_prepared = database == DatabaseId::PREPARED;
            if let Some((key, _)) = records.find(|(_, stored)| is_prepared || stored.meta.expires_at_ms != 0)
            {
                let invariant = if is_prepared { Invariant::Prepared } else { Invariant::Expiry };
                return Err(invariant.broken(format!("{key:?} is still there")));
            }
        }
        Ok(())
    }

    /// Every version that the keys with this prefix have had, in any of the users' databases, by key and in
    /// order.
    pub fn versions(&self, prefix: &str) -> impl Iterator<Item = (&Bytes, &Stored)> {
        let keys = self.databases.range(DatabaseId::DEFAULT..).flat_map(|(_, keys)| keys);
        let keys = keys.filter(move |(key, _)| key.starts_with(prefix.as_bytes()));
        keys.flat_map(|(key, changes)| {
            changes.iter().filter_map(move |(_, stored)| Some((key, stored.as_ref()?)))
        })
    }

    /// The newest value of each of those keys.
    pub fn newest(&self, prefix: &str) -> BTreeMap<Bytes, Bytes> {
        self.versions(prefix).map(|(key, stored)| (key.clone(), stored.value.clone())).collect()
    }
}
