//! The master's writes that are not applied yet, laid over the applied state.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use matchpoint_engine::{Applied, DatabaseId, Fault, Meta, Version, View};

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
/// a pending range delete covers it. For that to hold, a range delete also leaves a deletion on each
/// key in its range that already has a pending version.
pub(crate) struct Overlay {
    /// The revision and the horizon, once all of this is applied.
    pub revision: u64,
    pub horizon: u64,
    /// Each key's versions by revision, in the order written. `None` is a deletion.
    versions: BTreeMap<Bytes, Vec<(u64, Option<Found>)>>,
    range_deletes: Vec<RangeDelete>,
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
        }
    }

    /// Drops what `view` already shows.
    pub fn rebase(&mut self, view: &View) {
        self.retain(|revision| revision > view.applied().revision);
    }

    /// Drops what an abandoned transaction wrote after the current revision.
    pub(super) fn abandon(&mut self) {
        let kept = self.revision;
        self.retain(|revision| revision <= kept);
    }

    fn retain(&mut self, keep: impl Fn(u64) -> bool) {
        self.range_deletes.retain(|delete| keep(delete.revision));
        self.versions.retain(|_, versions| {
            versions.retain(|(revision, _)| keep(*revision));
            !versions.is_empty()
        });
    }

    pub(super) fn set(&mut self, key: Bytes, revision: u64, version: Option<Found>) {
        self.versions.entry(key).or_default().push((revision, version));
    }

    pub(super) fn delete_range(&mut self, start: &[u8], end: Option<&[u8]>, revision: u64) {
        for (_, versions) in self.versions.range_mut::<[u8], _>(bounds(start, end)) {
            versions.push((revision, None));
        }
        let (start, end) = (Bytes::copy_from_slice(start), end.map(Bytes::copy_from_slice));
        self.range_deletes.push(RangeDelete { start, end, revision });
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
            None if self.range_deleted(key, revision) => Ok(None),
            None => Ok(view.get(DatabaseId::DEFAULT, key, revision)?.map(Found::Applied)),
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
            if !replaced && !self.range_deleted(key, revision) {
                visit(key, Found::Applied(version))?;
            }
        }
    }
}
