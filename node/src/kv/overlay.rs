//! The master's writes that are not applied yet, laid over the applied state.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use bytes::Bytes;
use matchpoint_engine::{Applied, DatabaseId, Fault, Lease, Meta, Version, View};

use super::budget::Budget;
use super::{Abort, Keys};

/// One version of a key, from either layer.
#[derive(Clone)]
pub(super) enum Found {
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
    start: Bytes,
    end: Option<Bytes>,
    revision: u64,
}

/// A key's pending versions decide what it is; a key with none is what the applied state says, unless
/// a pending range delete covers it or a pending revocation ends its lease. For that to hold, each of
/// those also leaves a deletion on the keys that it deletes and that already have a pending version.
pub(crate) struct Overlay {
    /// The revision and the horizon, once all of this is applied.
    pub revision: u64,
    pub horizon: u64,
    /// Each key's versions by revision, in the order written. `None` is a deletion.
    versions: BTreeMap<Bytes, Vec<(u64, Option<Found>)>>,
    range_deletes: Vec<RangeDelete>,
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

impl Overlay {
    pub fn new(applied: &Applied) -> Self {
        Self {
            revision: applied.revision,
            horizon: applied.horizon,
            versions: BTreeMap::new(),
            range_deletes: vec![],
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
        self.versions.retain(|_, versions| {
            versions.retain(|(revision, _)| keep(*revision));
            !versions.is_empty()
        });
    }

    pub(super) fn set(&mut self, key: Bytes, revision: u64, version: Option<Found>) {
        if let Some(lease) = version.as_ref().map(|found| found.meta().lease).filter(|&lease| lease != 0) {
            self.attached.insert((lease, key.clone()), revision);
        }
        self.versions.entry(key).or_default().push((revision, version));
    }

    pub(super) fn delete_range(&mut self, start: &[u8], end: Option<&[u8]>, revision: u64) {
        for (_, versions) in self.versions.range_mut::<[u8], _>(bounds(start, end)) {
            versions.push((revision, None));
        }
        let (start, end) = (Bytes::copy_from_slice(start), end.map(Bytes::copy_from_slice));
        self.range_deletes.push(RangeDelete { start, end, revision });
    }

    pub fn has_leases(&self) -> bool {
        !self.leases.is_empty()
    }

    pub(super) fn lease(&self, view: &View, id: i64) -> Result<Option<Lease>, Fault> {
        self.leases.get(&id).map_or_else(|| view.lease(id), |(_, lease)| Ok(*lease))
    }

    pub(super) fn set_lease(&mut self, batch: u64, lease: Lease) {
        self.leases.insert(lease.id, (batch, Some(lease)));
    }

    /// Ends a lease. If it has keys, they go at the next revision, which is returned.
    pub(super) fn revoke(&mut self, view: &View, batch: u64, id: i64) -> Result<Option<u64>, Fault> {
        let owns = |key: &[u8]| {
            self.get(view, key, self.revision)
                .map(|found| found.is_some_and(|found| found.meta().lease == id))
        };
        let mut pending = Vec::new();
        for ((_, key), _) in
            self.attached.range((id, Bytes::new())..).take_while(|((lease, _), _)| *lease == id)
        {
            pending.extend(owns(key)?.then(|| key.clone()));
        }
        let (mut applied, mut has_keys) = (view.keys_of_lease(id)?, !pending.is_empty());
        while !has_keys && let Some(key) = applied.next_key()? {
            has_keys = owns(key)?;
        }
        self.leases.insert(id, (batch, None));
        if has_keys {
            self.revision += 1;
            self.revocations.insert((id, self.revision));
            pending.into_iter().for_each(|key| self.set(key, self.revision, None));
        }
        Ok(has_keys.then_some(self.revision))
    }

    /// Whether an applied version is still there at `revision`, if no pending one replaces it.
    fn keeps(&self, key: &[u8], version: &Version, revision: u64) -> bool {
        let lease = version.meta.lease;
        !self.range_deleted(key, revision)
            && self.revocations.range((lease, 0)..=(lease, revision)).next().is_none()
    }

    fn range_deleted(&self, key: &[u8], revision: u64) -> bool {
        self.range_deletes.iter().any(|delete| {
            delete.revision <= revision
                && delete.start <= key
                && delete.end.as_ref().is_none_or(|end| key < end)
        })
    }

    pub(super) fn get(&self, view: &View, key: &[u8], revision: u64) -> Result<Option<Found>, Fault> {
        match self.versions.get(key).and_then(|versions| visible(versions, revision)) {
            Some(pending) => Ok(pending.clone()),
            None => {
                let applied = view.get(DatabaseId::DEFAULT, key, revision)?;
                Ok(applied.filter(|version| self.keeps(key, version, revision)).map(Found::Applied))
            }
        }
    }

    /// Visits the selected keys that `revision` sees, in order.
    pub(super) fn for_each(
        &self,
        view: &View,
        keys: Keys,
        revision: u64,
        budget: &Budget,
        mut visit: impl FnMut(&[u8], Found) -> Result<(), Abort>,
    ) -> Result<(), Abort> {
        let (start, end) = match keys {
            Keys::One(key) => {
                return self.get(view, key, revision)?.map_or(Ok(()), |found| visit(key, found));
            }
            Keys::Range { start, end } => (start, end),
        };
        let pending = self.versions.range::<[u8], _>(bounds(start, end));
        let mut pending =
            pending.filter_map(|(key, all)| Some((&key[..], visible(all, revision)?))).peekable();
        let mut scan = view.scan(DatabaseId::DEFAULT, start, end, revision)?;
        // Each key is checked against every range delete, but a request pays only for its own.
        let others = self.range_deletes.partition_point(|delete| delete.revision <= self.revision);
        let (own_deletes, mut counted_steps) = ((self.range_deletes.len() - others) as u64, 0);
        loop {
            budget.read_keys(scan.steps() - std::mem::replace(&mut counted_steps, scan.steps()))?;
            let applied = scan.next_key()?;
            let mut replaced = false;
            while let Some((key, found)) =
                pending.next_if(|(key, _)| applied.is_none_or(|(next, _)| *key <= next))
            {
                budget.read_keys(1)?;
                replaced = applied.is_some_and(|(next, _)| key == next);
                found.clone().map_or(Ok(()), |found| visit(key, found))?;
            }
            let Some((key, version)) = applied else {
                return Ok(budget.read_keys(scan.steps() - counted_steps)?);
            };
            budget.read_keys(own_deletes / 8)?;
            if !replaced && self.keeps(key, &version, revision) {
                visit(key, Found::Applied(version))?;
            }
        }
    }
}
