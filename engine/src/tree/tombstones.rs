//! Deletes of many keys that have taken effect, but whose deletions the tree does not hold yet.
//!
//! To put a deletion beside each of a million keys takes seconds, and all other writes would wait. So the applier
//! leaves a *tombstone* over those keys. Readers take every older version under it for deleted, and the cleaner adds
//! the deletions later. The tree is then just as if the delete had been applied key by key.
//!
//! Each node works its tombstones off in its own time, so no result may depend on them. A tombstone only states
//! what one revision did. It does no harm over keys that already have their deletions.
//!
//! Tombstones may overlap, so they are kept as disjoint *fragments*:
//!
//! ```text
//! revision 7       b ------------- m
//! revision 9              f ------------- s
//! fragments        b [7]  f [7, 9] m [9]  s
//! ```

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::{BufMut, Bytes};

use crate::common::span::Span;
use crate::format::batch::Meta;
use crate::format::codec::{Decoded, Decoder, Encode, Malformed};
use crate::format::database_id::DatabaseId;

/// Beyond either of these, a delete is applied key by key. The first allows about 15,000 ranges of short keys.
const MAX_BYTES: usize = 2 << 20;
const MAX_OVERLAPS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tombstone {
    pub revision: u64,
    /// The lease whose revocation it stands for, or 0 for a range delete.
    pub lease: i64,
    /// Whether the lease's rows are certain to list all its keys. If not, a scan has to find them.
    pub has_rows: bool,
}

impl Tombstone {
    pub fn of_range(revision: u64) -> Self {
        Self { revision, lease: 0, has_rows: false }
    }

    fn hides(&self, meta: &Meta) -> bool {
        meta.revision < self.revision && (self.lease == 0 || self.lease == meta.lease)
    }
}

/// Keys that all lie under the same tombstones.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Fragment {
    pub keys: Span,
    /// At least one, the oldest first, and one for each revision.
    pub tombstones: Vec<Tombstone>,
}

impl Fragment {
    fn weight_bytes(&self) -> usize {
        let key_bytes = self.keys.start.len() + self.keys.end.as_ref().map_or(0, Bytes::len);
        size_of::<Self>() + key_bytes + size_of_val(&self.tombstones[..])
    }
}

/// How the tombstones that one revision sees bear on some slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cover {
    Nothing,
    Everything,
    /// Only a look at each slot can tell.
    Unknown,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tombstones {
    /// By their starts. No database has an empty map.
    fragments: BTreeMap<DatabaseId, BTreeMap<Bytes, Fragment>>,
    bytes: usize,
}

impl Tombstones {
    pub fn is_empty(&self) -> bool {
        self.fragments.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (DatabaseId, &Fragment)> {
        self.fragments.iter().flat_map(|(&database, all)| all.values().map(move |one| (database, one)))
    }

    fn last_starting_by(&self, database: DatabaseId, key: &[u8]) -> Option<&Fragment> {
        let mut earlier =
            self.fragments.get(&database)?.range::<[u8], _>((Bound::Unbounded, Bound::Included(key)));
        earlier.next_back().map(|(_, fragment)| fragment)
    }

    pub fn over(&self, database: DatabaseId, key: &[u8]) -> Option<&Fragment> {
        self.last_starting_by(database, key).filter(|fragment| fragment.keys.ends_after(key))
    }

    fn starting_after<'a>(
        &'a self,
        database: DatabaseId,
        key: &[u8],
    ) -> impl Iterator<Item = &'a Fragment> + use<'a> {
        let later = (Bound::Excluded(key), Bound::Unbounded);
        let fragments = self.fragments.get(&database).map(|all| all.range::<[u8], _>(later));
        fragments.into_iter().flatten().map(|(_, fragment)| fragment)
    }

    /// The fragments that end after `key`, in order.
    pub fn ending_after<'a>(
        &'a self,
        database: DatabaseId,
        key: &[u8],
    ) -> impl Iterator<Item = &'a Fragment> + use<'a> {
        self.over(database, key).into_iter().chain(self.starting_after(database, key))
    }

    /// The revision of the first tombstone that hides a version of `key`.
    pub fn deleted_at(&self, database: DatabaseId, key: &[u8], meta: &Meta) -> Option<u64> {
        let hiding = self.over(database, key)?.tombstones.iter().find(|tombstone| tombstone.hides(meta));
        hiding.map(|tombstone| tombstone.revision)
    }

    /// Whether a reader of `revision` must take a version of `key` for deleted.
    pub fn hide(&self, database: DatabaseId, key: &[u8], meta: &Meta, revision: u64) -> bool {
        self.deleted_at(database, key, meta).is_some_and(|deleted_at| deleted_at <= revision)
    }

    /// What is hidden from `revision` of the keys from `first` through `last`, if no slot of theirs is after
    /// `newest`.
    pub fn cover(
        &self,
        database: DatabaseId,
        (first, last): (&[u8], &[u8]),
        newest: u64,
        revision: u64,
    ) -> Cover {
        let Some(Fragment { keys, tombstones }) =
            self.ending_after(database, first).next().filter(|fragment| fragment.keys.start <= last)
        else {
            return Cover::Nothing;
        };
        let hides_all = |one: &Tombstone| one.lease == 0 && newest < one.revision && one.revision <= revision;
        if !keys.ends_after(last) {
            Cover::Unknown
        } else if tombstones[0].revision > revision {
            Cover::Nothing
        } else if keys.start <= first && tombstones.iter().any(hides_all) {
            Cover::Everything
        } else {
            Cover::Unknown
        }
    }

    /// The first fragment of the oldest tombstone, which is first in that fragment.
    pub fn oldest(&self) -> Option<(DatabaseId, &Fragment)> {
        self.iter().min_by_key(|(_, fragment)| fragment.tombstones[0].revision)
    }

    /// The tombstone of a revocation at `revision`, with keys that include all its fragments.
    pub fn revocation_at(&self, revision: u64) -> Option<(Span, Tombstone)> {
        let mut fragments = self.iter().filter_map(|(_, Fragment { keys, tombstones })| {
            let found = tombstones.iter().find(|one| one.revision == revision && one.lease != 0)?;
            Some((keys, *found))
        });
        let (first, tombstone) = fragments.next()?;
        let end = fragments.last().map_or(first, |(last, _)| last).end.clone();
        Some((Span { start: first.start.clone(), end }, tombstone))
    }

    pub fn has_room_for(&self, database: DatabaseId, keys: &Span) -> bool {
        let mut under = self
            .ending_after(database, &keys.start)
            .take_while(|fragment| keys.ends_after(&fragment.keys.start));
        self.bytes < MAX_BYTES && under.all(|fragment| fragment.tombstones.len() < MAX_OVERLAPS)
    }

    pub fn add(&mut self, database: DatabaseId, keys: &Span, tombstone: Tombstone) {
        self.change(database, keys, |all| {
            if let Err(index) = all.binary_search_by_key(&tombstone.revision, |other| other.revision) {
                all.insert(index, tombstone);
            }
        });
    }

    /// Takes the tombstone of `revision` off `keys`, which have their deletions now.
    pub fn remove(&mut self, database: DatabaseId, keys: &Span, revision: u64) {
        self.change(database, keys, |all| all.retain(|tombstone| tombstone.revision != revision));
    }

    /// Adds another member's tombstones, for slots that this node has taken from it. The rows of one node say
    /// nothing of the other's slots, so no revocation relies on rows any more.
    pub fn adopt(&mut self, others: &Self) {
        for (database, Fragment { keys, tombstones }) in others.iter() {
            tombstones.iter().for_each(|&tombstone| self.add(database, keys, tombstone));
        }
        self.distrust_rows(|_| true);
    }

    /// Those that `revision` sees.
    pub fn through(&self, revision: u64) -> Self {
        let mut seen = self.clone();
        for &database in self.fragments.keys() {
            seen.change(database, &Span::ALL, |all| all.retain(|tombstone| tombstone.revision <= revision));
        }
        seen
    }

    pub fn rely_on_rows_of(&self, lease: i64) -> bool {
        let mut all = self.iter().flat_map(|(_, fragment)| &fragment.tombstones);
        all.any(|tombstone| tombstone.has_rows && tombstone.lease == lease)
    }

    pub fn distrust_rows(&mut self, is_affected: impl Fn(i64) -> bool) {
        let fragments = self.fragments.values_mut().flat_map(BTreeMap::values_mut);
        for tombstone in fragments.flat_map(|fragment| &mut fragment.tombstones) {
            tombstone.has_rows &= !is_affected(tombstone.lease);
        }
    }

    /// Runs `change` on the tombstones of each part of `keys`, also of those parts that have none.
    fn change(&mut self, database: DatabaseId, keys: &Span, change: impl Fn(&mut Vec<Tombstone>)) {
        if keys.is_empty() {
            return;
        }
        // The neighbours are taken out too, since they may have to be joined.
        let reaches = |first: &Span, second: &Span| first.end.as_ref().is_none_or(|end| *end >= second.start);
        let earlier =
            self.fragments.get(&database).and_then(|all| all.range(..keys.start.clone()).next_back());
        let earlier = earlier.map(|(_, fragment)| fragment).filter(|fragment| reaches(&fragment.keys, keys));
        let from = earlier.map_or(&keys.start, |fragment| &fragment.keys.start);
        let touched = self.ending_after(database, from).take_while(|fragment| reaches(keys, &fragment.keys));
        let touched: Vec<_> = touched.cloned().collect();

        let spans = || touched.iter().map(|fragment| &fragment.keys).chain([keys]);
        let mut cuts: Vec<_> = spans().flat_map(|span| span.end.iter().chain([&span.start])).collect();
        cuts.sort();
        cuts.dedup();
        let mut changed = Vec::<Fragment>::new();
        for (index, &start) in cuts.iter().enumerate() {
            let end = cuts.get(index + 1).map(|&end| end.clone());
            let mut tombstones =
                self.over(database, start).map_or_else(Vec::new, |old| old.tombstones.clone());
            if end.is_none() && !spans().any(|span| span.contains(start)) {
                break;
            } else if keys.contains(start) {
                change(&mut tombstones);
            }
            match changed.last_mut() {
                Some(last) if last.tombstones == tombstones => last.keys.end = end,
                _ => changed.push(Fragment { keys: Span { start: start.clone(), end }, tombstones }),
            }
        }

        let all = self.fragments.entry(database).or_default();
        for old in &touched {
            all.remove(&old.keys.start);
            self.bytes -= old.weight_bytes();
        }
        for new in changed.into_iter().filter(|fragment| !fragment.tombstones.is_empty()) {
            self.bytes += new.weight_bytes();
            all.insert(new.keys.start.clone(), new);
        }
        if all.is_empty() {
            self.fragments.remove(&database);
        }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        let fragments: Vec<_> = self.iter().collect();
        out.put_list(fragments.into_iter(), |out, (database, Fragment { keys, tombstones })| {
            out.put_varint(database.0.into());
            out.put_counted(&keys.start);
            out.put_option(keys.end.as_deref(), Encode::put_counted);
            out.put_list(tombstones.iter(), |out, tombstone| {
                out.put_varint(tombstone.revision);
                out.put_varint(tombstone.lease as u64);
                out.put_u8(tombstone.has_rows.into());
            });
        });
    }

    pub fn decode(input: &mut Decoder) -> Decoded<Self> {
        let key = |input: &mut Decoder| input.counted().map(Bytes::copy_from_slice);
        let tombstone = |input: &mut Decoder| {
            Ok(Tombstone {
                revision: input.varint()?,
                lease: input.varint::<u64>()? as i64,
                has_rows: input.flag()?,
            })
        };
        let fragment = |input: &mut Decoder| {
            let database = DatabaseId(input.varint()?);
            Ok((database, Span { start: key(input)?, end: input.option(key)? }, input.list(tombstone)?))
        };
        let mut decoded = Self::default();
        for (database, keys, tombstones) in input.list(fragment)? {
            if database.is_table() || tombstones.iter().any(|tombstone| tombstone.revision == 0) {
                return Err(Malformed("a tombstone is for a table, or has no revision"));
            }
            tombstones.into_iter().for_each(|tombstone| decoded.add(database, &keys, tombstone));
        }
        Ok(decoded)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    const DATABASE: DatabaseId = DatabaseId::DEFAULT;

    fn span(start: u8, end: Option<u8>) -> Span {
        Span { start: vec![start].into(), end: end.map(|end| vec![end].into()) }
    }

    #[test]
    fn the_fragments_are_the_fewest_that_give_each_key_its_tombstones() {
        let rng = &mut StdRng::seed_from_u64(1);
        let mut tombstones = Tombstones::default();
        let mut model = vec![BTreeSet::new(); 12];
        for _ in 0..5000 {
            let keys = span(rng.random_range(0..12), rng.random_bool(0.8).then(|| rng.random_range(0..12)));
            let (revision, adds) = (rng.random_range(1..4), rng.random_bool(0.3));
            match adds {
                true => tombstones.add(DATABASE, &keys, Tombstone::of_range(revision)),
                false => tombstones.remove(DATABASE, &keys, revision),
            }
            for (key, expected) in (0..).zip(&mut model) {
                if keys.contains(&[key]) {
                    _ = if adds { expected.insert(revision) } else { expected.remove(&revision) };
                }
                let found = tombstones.over(DATABASE, &[key]).into_iter().flat_map(|one| &one.tombstones);
                assert!(found.map(|one| &one.revision).eq(expected.iter()), "{key} in {tombstones:?}");
            }
            let runs = model.chunk_by(PartialEq::eq).filter(|run| !run[0].is_empty()).count();
            assert_eq!((tombstones.iter().count(), tombstones.is_empty()), (runs, runs == 0));
            let mut bytes = Vec::new();
            tombstones.encode(&mut bytes);
            assert_eq!(Decoder::whole(&bytes, Tombstones::decode).as_ref(), Ok(&tombstones));
        }
    }

    #[test]
    fn their_number_and_their_overlap_are_limited() {
        let mut tombstones = Tombstones::default();
        for revision in 1..=MAX_OVERLAPS as u64 {
            assert!(tombstones.has_room_for(DATABASE, &Span::ALL));
            tombstones.add(DATABASE, &span(1, Some(2)), Tombstone::of_range(revision));
        }
        assert!(!tombstones.has_room_for(DATABASE, &Span::ALL));
        let keys = (0..20_000u32).map(|number| Span::of_key(format!("key/{number:08}").as_bytes()));
        let add = |keys: &Span| {
            tombstones.add(DATABASE, keys, Tombstone::of_range(1));
            tombstones.has_room_for(DATABASE, keys)
        };
        assert!((13_000..16_000).contains(&keys.take_while(add).count()));
    }
}
