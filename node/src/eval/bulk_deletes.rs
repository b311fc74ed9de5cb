//! The pending range deletes, revocations and expiries, and which applied keys they remove.
//!
//! Each is one record for any number of keys, and the sequencer evaluates other requests while they are pending. So
//! no question here reads a whole range, or looks at every pending range delete.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use bytes::Bytes;
use matchpoint_engine::{DatabaseId, Fault, Span, Version, View};

use super::SpanMap;

/// The keys that revocations and expiries remove can be found by a scan of the range, or from their tables. The two
/// take turns, starting with this many keys each, until one of them is through.
const FIRST_TURN_KEYS: usize = 64;

/// From a key up to another (excluded), or to the last.
pub(super) type Range<'a> = (&'a [u8], Option<&'a [u8]>);

struct RangeDelete {
    database: DatabaseId,
    keys: Span,
    revision: u64,
}

#[derive(Default)]
pub(super) struct BulkDeletes {
    /// In order.
    range_deletes: Vec<RangeDelete>,
    /// For each key, the revision of the first of those that covers it.
    deleted_at: BTreeMap<DatabaseId, SpanMap<u64>>,
    /// In order: the revision of each expiry, and the time up to which it deletes.
    expiries: Vec<(u64, u64)>,
    /// The revocations that delete keys, by lease and revision.
    revocations: BTreeSet<(i64, u64)>,
}

fn is_before(key: &[u8], end: Option<&[u8]>) -> bool {
    end.is_none_or(|end| key < end)
}

impl BulkDeletes {
    pub fn is_empty(&self) -> bool {
        self.range_deletes.is_empty() && self.expiries.is_empty() && self.revocations.is_empty()
    }

    pub fn delete_range(&mut self, database: DatabaseId, keys: Span, revision: u64) {
        self.deleted_at.entry(database).or_default().fill(&keys, revision);
        self.range_deletes.push(RangeDelete { database, keys, revision });
    }

    pub fn expire(&mut self, time_ms: u64, revision: u64) {
        self.expiries.push((revision, time_ms));
    }

    pub fn revoke(&mut self, lease: i64, revision: u64) {
        self.revocations.insert((lease, revision));
    }

    pub fn retain(&mut self, keep: impl Fn(u64) -> bool) {
        self.revocations.retain(|&(_, revision)| keep(revision));
        self.expiries.retain(|&(revision, _)| keep(revision));
        if self.range_deletes.iter().all(|delete| keep(delete.revision)) {
            return;
        }
        self.deleted_at.clear();
        for RangeDelete { database, keys, revision } in std::mem::take(&mut self.range_deletes) {
            if keep(revision) {
                self.delete_range(database, keys, revision);
            }
        }
    }

    /// The time up to which the expiries by `revision` delete, or 0.
    pub fn expired_ms(&self, revision: u64) -> u64 {
        let earlier = self.expiries.iter().take_while(|&&(at, _)| at <= revision);
        earlier.map(|&(_, time_ms)| time_ms).max().unwrap_or(0)
    }

    pub fn is_range_deleted(&self, database: DatabaseId, key: &[u8], revision: u64) -> bool {
        self.deleted_at.get(&database).and_then(|spans| spans.get(key)).is_some_and(|at| at <= revision)
    }

    pub fn is_revoked_or_expired(&self, database: DatabaseId, version: &Version, revision: u64) -> bool {
        let lease = version.meta.lease;
        self.revocations.range((lease, 0)..=(lease, revision)).next().is_some()
            || (database >= DatabaseId::DEFAULT && version.meta.is_expired_at(self.expired_ms(revision)))
    }

    /// Whether an applied version is still there at `revision`, if no pending one replaces it.
    pub fn keeps(&self, database: DatabaseId, key: &[u8], version: &Version, revision: u64) -> bool {
        !self.is_range_deleted(database, key, revision)
            && !self.is_revoked_or_expired(database, version, revision)
    }

    /// The parts of a range that range deletes cover, in order, each with the revision of the first that does.
    fn deleted_parts<'a>(
        &'a self,
        database: DatabaseId,
        (start, end): Range<'a>,
    ) -> impl Iterator<Item = (Range<'a>, u64)> {
        let spans = self.deleted_at.get(&database).into_iter().flat_map(|spans| spans.ending_after(start));
        spans.take_while(move |(span, _)| is_before(&span.start, end)).map(move |(span, revision)| {
            ((start.max(&span.start), span.end.as_deref().into_iter().chain(end).min()), *revision)
        })
    }

    /// The parts of a range that no range delete up to `revision` covers, in order. Some may be empty.
    pub fn kept_parts<'a>(
        &'a self,
        database: DatabaseId,
        (start, end): Range<'a>,
        revision: u64,
    ) -> impl Iterator<Item = Range<'a>> {
        let mut deleted = self.deleted_parts(database, (start, end)).filter(move |&(_, at)| at <= revision);
        let mut next = Some(start);
        std::iter::from_fn(move || {
            let start = next.take()?;
            let Some(((deleted_start, deleted_end), _)) = deleted.next() else { return Some((start, end)) };
            next = deleted_end.filter(|&key| is_before(key, end));
            Some((start, Some(deleted_start)))
        })
    }

    /// Visits the applied keys of a range that a revocation or an expiry up to `revision` removes, each once and in
    /// no order, until `visit` breaks. Counts the keys that it looks at.
    pub fn walk_revoked_and_expired(
        &self,
        view: &View,
        database: DatabaseId,
        (start, end): Range,
        revision: u64,
        steps: &mut u64,
        mut visit: impl FnMut(&[u8], &Version) -> ControlFlow<()>,
    ) -> Result<(), Fault> {
        if self.expired_ms(revision) == 0 && self.revocations.iter().all(|&(_, at)| at > revision) {
            return Ok(());
        }
        let mut stops_at = |key: &[u8], version: &Version| {
            *steps += 1;
            self.is_revoked_or_expired(database, version, revision) && visit(key, version).is_break()
        };
        let mut scan = view.scan(database, start, end, revision)?;
        let mut turn_keys = FIRST_TURN_KEYS;
        let listed = 'scan: loop {
            for count in 1..=turn_keys {
                let Some((key, version)) = scan.next_key()? else { return Ok(()) };
                if stops_at(key, &version) {
                    return Ok(());
                } else if count == turn_keys
                    && let Some(listed) =
                        self.listed_keys(view, database, (&[key, &[0]].concat(), end), revision, turn_keys)?
                {
                    break 'scan listed;
                }
            }
            turn_keys *= 2;
        };
        for key in listed {
            if view.get(database, &key, revision)?.is_some_and(|version| stops_at(&key, &version)) {
                break;
            }
        }
        Ok(())
    }

    /// The keys of a range that a revoked lease owns, or that expire. `None` if that takes more than `max_rows`.
    fn listed_keys(
        &self,
        view: &View,
        database: DatabaseId,
        (start, end): Range,
        revision: u64,
        max_rows: usize,
    ) -> Result<Option<BTreeSet<Bytes>>, Fault> {
        let mut listed = BTreeSet::new();
        let mut rows = 0..max_rows;
        for &(lease, _) in self.revocations.iter().take_while(|_| database == DatabaseId::DEFAULT) {
            let mut keys = view.keys_of_lease_from(lease, start)?;
            loop {
                let Some(_) = rows.next() else { return Ok(None) };
                let Some(key) = keys.next_key()?.filter(|key| is_before(key, end)) else { break };
                listed.insert(Bytes::copy_from_slice(key));
            }
        }
        for record in view.expiring_by(self.expired_ms(revision))? {
            let Some(_) = rows.next() else { return Ok(None) };
            let (own_database, key) = record?;
            if own_database == database && *start <= key[..] && is_before(&key, end) {
                listed.insert(key);
            }
        }
        Ok(Some(listed))
    }

    /// Some applied key of a range that is there at `revision`, and removed later. Counts the keys that it looks at.
    pub fn first_removed(
        &self,
        view: &View,
        database: DatabaseId,
        range: Range,
        revision: u64,
        steps: &mut u64,
    ) -> Result<Option<Bytes>, Fault> {
        for ((start, end), _) in self.deleted_parts(database, range).filter(|&(_, at)| at > revision) {
            let mut scan = view.scan(database, start, end, u64::MAX)?;
            while let Some((key, version)) = scan.next_key()? {
                if self.keeps(database, key, &version, revision) {
                    return Ok(Some(Bytes::copy_from_slice(key)));
                }
            }
            *steps += 1 + scan.steps();
        }
        let mut found = None;
        self.walk_revoked_and_expired(view, database, range, u64::MAX, steps, |key, version| {
            found = self.keeps(database, key, version, revision).then(|| Bytes::copy_from_slice(key));
            if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        Ok(found)
    }
}
