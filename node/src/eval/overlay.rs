//! The master's writes that are not applied yet, laid over the applied state.
//!
//! The sequencer evaluates a write without waiting for the one before it to commit. The tree does not show
//! that earlier write yet, so the overlay keeps each write, as *pending*, until it is applied.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, ControlFlow};

use bytes::Bytes;
use matchpoint_engine::{Applied, DatabaseId, Fault, Lease, Meta, Span, Version, View};

use super::budget::Budget;
use super::{Abort, Keys};

/// One version of a key, from either layer.
#[derive(Clone)]
pub(crate) enum Found {
    Applied(Version),
    Pending(Meta, Bytes),
}

impl Found {
    pub fn meta(&self) -> Meta {
        match self {
            Self::Applied(version) => version.meta,
            Self::Pending(meta, _) => *meta,
        }
    }

    pub fn value_bytes(&self, key: &[u8]) -> usize {
        match self {
            Self::Applied(version) => version.value_bytes(DatabaseId::DEFAULT, key),
            Self::Pending(_, value) => value.len(),
        }
    }

    pub fn value(&self, view: &View) -> Result<Bytes, Fault> {
        match self {
            Self::Applied(version) => view.value(version),
            Self::Pending(_, value) => Ok(value.clone()),
        }
    }
}

struct RangeDelete {
    database: DatabaseId,
    keys: Span,
    revision: u64,
}

/// A key's versions by revision, in the order written. `None` is a deletion.
type Versions = Vec<(u64, Option<Found>)>;

const DEFAULT: DatabaseId = DatabaseId::DEFAULT;

/// A read of a key follows two rules:
///
/// 1. If the key has a pending version, that decides.
/// 2. Otherwise the applied state does, unless a pending range delete, lease revocation or expiry removes the
///    key.
///
/// Rule 1 does not look at those three kinds of bulk deletion. So each of them also adds a deletion to every
/// key that it removes and that has a pending version.
pub(crate) struct Overlay {
    /// The revision and the horizon, once all of this is applied.
    pub revision: u64,
    pub horizon: u64,
    /// How many of the earliest leases the next tick passes over, since earlier ticks found them blocked.
    pub blocked_leases: usize,
    versions: BTreeMap<DatabaseId, BTreeMap<Bytes, Versions>>,
    range_deletes: Vec<RangeDelete>,
    /// In order: the revision of each expiry, and the time up to which it deletes.
    expiries: Vec<(u64, u64)>,
    /// Each lease as the batch with this number leaves it.
    leases: BTreeMap<i64, (u64, Option<Lease>)>,
    /// The revocations that delete keys, by lease and revision.
    revocations: BTreeSet<(i64, u64)>,
    /// Every key that a pending version may have given to a lease, with the last revision that did.
    attached: BTreeMap<(i64, Bytes), u64>,
}

fn bounds<'a>(start: &'a [u8], end: Option<&'a [u8]>) -> (Bound<&'a [u8]>, Bound<&'a [u8]>) {
    (Bound::Included(start), end.map_or(Bound::Unbounded, Bound::Excluded))
}

/// `None` if no pending version is visible at `revision`.
fn visible(versions: &[(u64, Option<Found>)], revision: u64) -> Option<&Option<Found>> {
    versions[..versions.partition_point(|(written, _)| *written <= revision)].last().map(|(_, found)| found)
}

fn is_expired(found: &Option<Found>, time_ms: u64) -> bool {
    found.as_ref().is_some_and(|found| found.meta().is_expired_at(time_ms))
}

impl Overlay {
    pub fn new(applied: &Applied) -> Self {
        Self {
            revision: applied.revision,
            horizon: applied.horizon,
            blocked_leases: 0,
            versions: BTreeMap::new(),
            range_deletes: vec![],
            expiries: vec![],
            leases: BTreeMap::new(),
            revocations: BTreeSet::new(),
            attached: BTreeMap::new(),
        }
    }

    /// Drops what `view` already shows.
    pub fn rebase(&mut self, view: &View) {
        self.retain(|revision| revision > view.applied().revision);
        self.attached.retain(|_, revision| *revision > view.applied().revision);
        self.leases.retain(|_, (batch, _)| *batch > view.applied().batch);
    }

    /// Drops what an abandoned transaction wrote after the current revision.
    pub(super) fn abandon(&mut self) {
        let kept = self.revision;
        self.retain(|revision| revision <= kept);
    }

    fn retain(&mut self, keep: impl Fn(u64) -> bool) {
        self.range_deletes.retain(|delete| keep(delete.revision));
        self.revocations.retain(|&(_, revision)| keep(revision));
        self.expiries.retain(|&(revision, _)| keep(revision));
        self.versions.retain(|_, keys| {
            keys.retain(|_, versions| {
                versions.retain(|(revision, _)| keep(*revision));
                !versions.is_empty()
            });
            !keys.is_empty()
        });
    }

    pub(super) fn set(&mut self, database: DatabaseId, key: Bytes, revision: u64, version: Option<Found>) {
        if let Some(lease) = version.as_ref().map(|found| found.meta().lease).filter(|&lease| lease != 0) {
            self.attached.insert((lease, key.clone()), revision);
        }
        let versions = self.versions.entry(database).or_default().entry(key).or_default();
        assert!(versions.last().is_none_or(|(last, _)| *last <= revision), "pending versions are in order");
        versions.push((revision, version));
    }

    pub(super) fn delete_range(&mut self, database: DatabaseId, keys: Span, revision: u64) {
        let pending = self.versions.get_mut(&database).map(|all| all.range_mut::<[u8], _>(keys.bounds()));
        pending.into_iter().flatten().for_each(|(_, versions)| versions.push((revision, None)));
        self.range_deletes.push(RangeDelete { database, keys, revision });
    }

    /// The time up to which pending expiries delete, or 0.
    pub(super) fn expired_ms(&self) -> u64 {
        self.expiries.last().map_or(0, |&(_, time_ms)| time_ms)
    }

    /// Deletes what expires by `time_ms` at the next revision, which is returned.
    pub(super) fn expire(&mut self, time_ms: u64) -> u64 {
        self.revision += 1;
        self.expiries.push((self.revision, time_ms));
        for versions in self.versions.range_mut(DEFAULT..).flat_map(|(_, keys)| keys.values_mut()) {
            if visible(versions, u64::MAX).is_some_and(|found| is_expired(found, time_ms)) {
                versions.push((self.revision, None));
            }
        }
        self.revision
    }

    /// Whether any lease or time to live is pending.
    pub fn has_deadlines(&self) -> bool {
        let mut versions = self.versions.range(DEFAULT..).flat_map(|(_, keys)| keys.values().flatten());
        !self.leases.is_empty() || versions.any(|(_, found)| is_expired(found, u64::MAX))
    }

    pub(super) fn lease(&self, view: &View, id: i64) -> Result<Option<Lease>, Fault> {
        self.leases.get(&id).map_or_else(|| view.lease(id), |(_, lease)| Ok(*lease))
    }

    pub(super) fn set_lease(&mut self, batch: u64, lease: Lease) {
        self.leases.insert(lease.id, (batch, Some(lease)));
    }

    /// Visits the keys that a lease owns until `visit` breaks, and says whether it did. Some may come twice.
    pub(super) fn walk_lease(
        &self,
        view: &View,
        id: i64,
        mut visit: impl FnMut(&[u8]) -> ControlFlow<()>,
    ) -> Result<bool, Fault> {
        let mut stops_at = |key: &[u8]| Ok(self.owns(view, id, key)? && visit(key).is_break());
        let mut applied = view.keys_of_lease(id)?;
        while let Some(key) = applied.next_key()? {
            if stops_at(key)? {
                return Ok(true);
            }
        }
        self.attached_to(id).map(|key| stops_at(key)).find(|stops| stops != &Ok(false)).unwrap_or(Ok(false))
    }

    fn attached_to(&self, id: i64) -> impl Iterator<Item = &Bytes> {
        self.attached
            .range((id, Bytes::new())..)
            .map_while(move |((lease, key), _)| (*lease == id).then_some(key))
    }

    fn owns(&self, view: &View, id: i64, key: &[u8]) -> Result<bool, Fault> {
        Ok(self.get(view, DEFAULT, key, self.revision)?.is_some_and(|found| found.meta().lease == id))
    }

    /// Ends a lease. If it has keys, they go at the next revision, which is returned.
    pub(super) fn revoke(&mut self, view: &View, batch: u64, id: i64) -> Result<Option<u64>, Fault> {
        let mut pending = Vec::new();
        for key in self.attached_to(id) {
            pending.extend(self.owns(view, id, key)?.then(|| key.clone()));
        }
        let has_keys = !pending.is_empty() || self.walk_lease(view, id, |_| ControlFlow::Break(()))?;
        self.leases.insert(id, (batch, None));
        if has_keys {
            self.revision += 1;
            self.revocations.insert((id, self.revision));
            pending.into_iter().for_each(|key| self.set(DEFAULT, key, self.revision, None));
        }
        Ok(has_keys.then_some(self.revision))
    }

    /// Whether an applied version is still there at `revision`, if no pending one replaces it.
    fn keeps(&self, database: DatabaseId, key: &[u8], version: &Version, revision: u64) -> bool {
        let deletes = |delete: &RangeDelete| {
            delete.revision <= revision && delete.database == database && delete.keys.contains(key)
        };
        let expires = |&(at, time_ms): &(u64, u64)| {
            at <= revision && database >= DEFAULT && version.meta.is_expired_at(time_ms)
        };
        let lease = version.meta.lease;
        !self.range_deletes.iter().any(deletes)
            && !self.expiries.iter().any(expires)
            && self.revocations.range((lease, 0)..=(lease, revision)).next().is_none()
    }

    fn pending<'a>(
        &'a self,
        database: DatabaseId,
        bounds: (Bound<&[u8]>, Bound<&[u8]>),
    ) -> impl Iterator<Item = (&'a Bytes, &'a Versions)> + use<'a> {
        self.versions.get(&database).map(|keys| keys.range::<[u8], _>(bounds)).into_iter().flatten()
    }

    pub(super) fn get(
        &self,
        view: &View,
        database: DatabaseId,
        key: &[u8],
        revision: u64,
    ) -> Result<Option<Found>, Fault> {
        match self.versions.get(&database).and_then(|keys| visible(keys.get(key)?, revision)) {
            Some(pending) => Ok(pending.clone()),
            None => {
                let applied = view.get(database, key, revision)?;
                Ok(applied.filter(|version| self.keeps(database, key, version, revision)).map(Found::Applied))
            }
        }
    }

    /// Some key of `keys` that a pending write changes after `revision`. Counts the keys that it looks at.
    pub(super) fn first_change(
        &self,
        view: &View,
        database: DatabaseId,
        keys: &Span,
        revision: u64,
        steps: &mut u64,
    ) -> Result<Option<Bytes>, Fault> {
        let is_later = |versions: &Versions| versions.last().is_some_and(|(last, _)| *last > revision);
        let mut pending = self.pending(database, keys.bounds()).inspect(|_| *steps += 1);
        let found = pending.find(|(_, versions)| is_later(versions)).map(|(key, _)| key.clone());
        if found.is_some()
            || (self.range_deletes.is_empty() && self.revocations.is_empty() && self.expiries.is_empty())
        {
            return Ok(found);
        }
        let mut scan = view.scan(database, &keys.start, keys.end.as_deref(), u64::MAX)?;
        while let Some((key, version)) = scan.next_key()? {
            if self.keeps(database, key, &version, revision) && !self.keeps(database, key, &version, u64::MAX)
            {
                return Ok(Some(Bytes::copy_from_slice(key)));
            }
        }
        *steps += scan.steps();
        Ok(None)
    }

    /// Visits the selected keys that `revision` sees, in order, until `visit` breaks.
    pub(super) fn walk(
        &self,
        view: &View,
        database: DatabaseId,
        keys: Keys,
        revision: u64,
        budget: &Budget,
        mut visit: impl FnMut(&[u8], Found) -> Result<ControlFlow<()>, Abort>,
    ) -> Result<(), Abort> {
        let (start, end) = match keys {
            Keys::One(key) => {
                return self
                    .get(view, database, key, revision)?
                    .map_or(Ok(()), |found| visit(key, found).map(drop));
            }
            Keys::Range { start, end } => (start, end),
        };
        let pending = self.pending(database, bounds(start, end));
        let mut pending =
            pending.filter_map(|(key, all)| Some((&key[..], visible(all, revision)?))).peekable();
        let mut scan = view.scan(database, start, end, revision)?;
        // Each key is checked against every range delete, but a request pays only for its own.
        let others = self.range_deletes.partition_point(|delete| delete.revision <= self.revision);
        let own_deletes = (self.range_deletes.len() - others) as u64;
        let mut counted_steps = 0;
        'keys: loop {
            budget.read_keys(scan.steps() - counted_steps)?;
            counted_steps = scan.steps();
            let applied = scan.next_key()?;
            let mut replaced = false;
            while let Some((key, found)) =
                pending.next_if(|(key, _)| applied.is_none_or(|(next, _)| *key <= next))
            {
                budget.read_keys(1)?;
                replaced = applied.is_some_and(|(next, _)| key == next);
                if let Some(found) = found
                    && visit(key, found.clone())?.is_break()
                {
                    break 'keys;
                }
            }
            let Some((key, version)) = applied else { break };
            budget.read_keys(own_deletes / 8)?;
            let is_there = !replaced && self.keeps(database, key, &version, revision);
            if is_there && visit(key, Found::Applied(version))?.is_break() {
                break;
            }
        }
        Ok(budget.read_keys(scan.steps() - counted_steps)?)
    }
}
