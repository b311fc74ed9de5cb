//! The master's writes that are not applied yet, laid over the applied state.
//!
//! The sequencer evaluates a write without waiting for the one before it to commit. The tree does not show
//! that earlier write yet, so the overlay keeps each write, as *pending*, until it is applied.

use std::collections::BTreeMap;
use std::ops::{Bound, ControlFlow};

use bytes::Bytes;
use matchpoint_engine::{Applied, DatabaseId, Fault, Lease, Meta, Span, Version, View};

use super::budget::{Budget, LOOK_UP_KEYS};
use super::bulk_deletes::{BulkDeletes, Range};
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
    /// A group and its [floor](super::compaction), which have yet to be stored.
    pub(super) unsaved_floor: Option<(u64, u64)>,
    /// How many of the earliest leases the next tick passes over, since earlier ticks found them blocked.
    pub blocked_leases: usize,
    versions: BTreeMap<DatabaseId, BTreeMap<Bytes, Versions>>,
    bulk: BulkDeletes,
    /// Each lease as the batch with this number leaves it.
    leases: BTreeMap<i64, (u64, Option<Lease>)>,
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
            unsaved_floor: None,
            blocked_leases: 0,
            versions: BTreeMap::new(),
            bulk: BulkDeletes::default(),
            leases: BTreeMap::new(),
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
        self.bulk.retain(&keep);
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
        self.bulk.delete_range(database, keys, revision);
    }

    /// The time up to which pending expiries delete, or 0.
    pub(super) fn expired_ms(&self) -> u64 {
        self.bulk.expired_ms(u64::MAX)
    }

    /// Deletes what expires by `time_ms` at the next revision, which is returned.
    pub(super) fn expire(&mut self, time_ms: u64) -> u64 {
        self.revision += 1;
        self.bulk.expire(time_ms, self.revision);
        for versions in self.versions.range_mut(DEFAULT..).flat_map(|(_, keys)| keys.values_mut()) {
            if visible(versions, u64::MAX).is_some_and(|found| is_expired(found, time_ms)) {
                versions.push((self.revision, None));
            }
        }
        self.revision
    }

    /// Whether the applied state alone shows the keys of `database`.
    pub(super) fn leaves_alone(&self, database: DatabaseId) -> bool {
        !self.versions.contains_key(&database) && self.bulk.is_empty()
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
        let mut applied = view.keys_of_lease(id)?;
        while let Some(key) = applied.next_key()? {
            if self.owns(view, id, key)? && visit(key).is_break() {
                return Ok(true);
            } else if self.bulk.is_range_deleted(DEFAULT, key, self.revision) {
                // A pending range delete may have taken a million more.
                let Some((next, _)) = self.bulk.kept_parts(DEFAULT, (key, None), self.revision).nth(1) else {
                    break;
                };
                applied = view.keys_of_lease_from(id, &Bytes::copy_from_slice(next))?;
            }
        }
        self.walk_attached(view, id, visit)
    }

    /// As [`walk_lease`](Self::walk_lease), for a `visit` that would not break at any key of a range which `is_clear`.
    /// If the lease's applied keys lie in such a range, it is shown only the pending ones.
    pub(super) fn search_lease(
        &self,
        view: &View,
        id: i64,
        is_clear: impl Fn(&Span) -> bool,
        visit: impl FnMut(&[u8]) -> ControlFlow<()>,
    ) -> Result<bool, Fault> {
        match view.span_of_lease(id)? {
            Some(keys) if !is_clear(&keys) => self.walk_lease(view, id, visit),
            _ => self.walk_attached(view, id, visit),
        }
    }

    fn walk_attached(
        &self,
        view: &View,
        id: i64,
        mut visit: impl FnMut(&[u8]) -> ControlFlow<()>,
    ) -> Result<bool, Fault> {
        for key in self.attached_to(id) {
            if self.owns(view, id, key)? && visit(key).is_break() {
                return Ok(true);
            }
        }
        Ok(false)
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
            self.bulk.revoke(id, self.revision);
            pending.into_iter().for_each(|key| self.set(DEFAULT, key, self.revision, None));
        }
        Ok(has_keys.then_some(self.revision))
    }

    /// `None` if `key` has no pending version that `revision` sees.
    fn pending_version(&self, database: DatabaseId, key: &[u8], revision: u64) -> Option<&Option<Found>> {
        visible(self.versions.get(&database)?.get(key)?, revision)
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
        match self.pending_version(database, key, revision) {
            Some(pending) => Ok(pending.clone()),
            None => {
                let applied = view.get(database, key, revision)?;
                Ok(applied
                    .filter(|version| self.bulk.keeps(database, key, version, revision))
                    .map(Found::Applied))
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
        if found.is_some() {
            return Ok(found);
        }
        self.bulk.first_removed(view, database, (&keys.start, keys.end.as_deref()), revision, steps)
    }

    /// The pending versions of a range that `revision` sees, in order.
    fn pending_versions<'a>(
        &'a self,
        database: DatabaseId,
        (start, end): Range,
        revision: u64,
    ) -> impl Iterator<Item = (&'a [u8], &'a Option<Found>)> + use<'a> {
        let pending = self.pending(database, bounds(start, end));
        pending.filter_map(move |(key, all)| Some((&key[..], visible(all, revision)?)))
    }

    /// How many keys [`walk`](Self::walk) would visit. The tree counts the applied ones, and only the pending
    /// changes are looked at one by one, unless a walk is less work.
    pub(super) fn count(
        &self,
        view: &View,
        database: DatabaseId,
        keys: Keys,
        revision: u64,
        budget: &Budget,
    ) -> Result<u64, Abort> {
        let range = match keys {
            Keys::One(key) => return Ok(self.get(view, database, key, revision)?.is_some().into()),
            Keys::Range { start, end } => (start, end),
        };
        let mut count = 0;
        for (start, end) in self.bulk.kept_parts(database, range, revision) {
            let mut steps = 1;
            count += view.count(database, start, end, revision, &mut steps)?;
            budget.read_keys(steps)?;
        }
        let pending = self.pending_versions(database, range, revision).count() as u64;
        if pending * LOOK_UP_KEYS > count {
            let mut count = 0;
            self.walk(view, database, keys, revision, budget, |_, _| {
                count += 1;
                Ok(ControlFlow::Continue(()))
            })?;
            return Ok(count);
        }
        budget.read_keys(pending * LOOK_UP_KEYS)?;
        let is_counted = |key: &[u8]| !self.bulk.is_range_deleted(database, key, revision);
        for (key, found) in self.pending_versions(database, range, revision) {
            count += u64::from(found.is_some());
            count -= u64::from(is_counted(key) && view.get(database, key, revision)?.is_some());
        }
        let mut steps = 0;
        self.bulk.walk_revoked_and_expired(view, database, range, revision, &mut steps, |key, _| {
            count -= u64::from(is_counted(key) && self.pending_version(database, key, revision).is_none());
            ControlFlow::Continue(())
        })?;
        budget.read_keys(steps)?;
        Ok(count)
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
        let mut pending = self.pending_versions(database, (start, end), revision).peekable();
        for (index, (start, end)) in self.bulk.kept_parts(database, (start, end), revision).enumerate() {
            budget.read_keys((index > 0).into())?;
            let mut scan = view.scan(database, start, end, revision)?;
            let mut counted_steps = 0;
            loop {
                budget.read_keys(scan.steps() - counted_steps)?;
                counted_steps = scan.steps();
                let Some((key, version)) = scan.next_key()? else { break };
                let mut is_replaced = false;
                while let Some((own_key, found)) = pending.next_if(|(own_key, _)| *own_key <= key) {
                    is_replaced = own_key == key;
                    if visit_pending(budget, own_key, found, &mut visit)?.is_break() {
                        return Ok(());
                    }
                }
                let is_there = !is_replaced && !self.bulk.is_revoked_or_expired(database, &version, revision);
                if is_there && visit(key, Found::Applied(version))?.is_break() {
                    return Ok(budget.read_keys(scan.steps() - counted_steps)?);
                }
            }
            budget.read_keys(scan.steps() - counted_steps)?;
        }
        for (key, found) in pending {
            if visit_pending(budget, key, found, &mut visit)?.is_break() {
                break;
            }
        }
        Ok(())
    }
}

fn visit_pending(
    budget: &Budget,
    key: &[u8],
    found: &Option<Found>,
    visit: impl FnOnce(&[u8], Found) -> Result<ControlFlow<()>, Abort>,
) -> Result<ControlFlow<()>, Abort> {
    budget.read_keys(1)?;
    found.clone().map_or(Ok(ControlFlow::Continue(())), |found| visit(key, found))
}
