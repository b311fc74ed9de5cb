//! The sorted slots of one node. Their keys are packed in one buffer, so that a node is cheap to copy.
//!
//! A plain binary search would miss the processor's cache twice at each slot: once for the slot, and once for
//! its key. So each slot also holds its key's *head*: the first four bytes after the prefix that the whole
//! page shares. Most comparisons need only the head.

use std::cmp::Reverse;

use bytes::BufMut;

use crate::format::codec::{Decoded, Decoder, Encode, Malformed};
use crate::format::database_id::DatabaseId;

/// A node also splits when its keys take more than this.
pub(crate) const MAX_KEY_BYTES: usize = 32 << 10;

const SPARE_SLOTS: usize = 4;

/// A position in the tree's order. A key's newest version comes first, so the first slot at or after
/// `(key, revision)` is the version that a reader of that revision sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position<'a> {
    pub database: DatabaseId,
    pub key: &'a [u8],
    pub revision: Reverse<u64>,
}

impl<'a> Position<'a> {
    pub const FIRST: Self = Self::new(DatabaseId(0), &[], u64::MAX);

    pub const fn new(database: DatabaseId, key: &'a [u8], revision: u64) -> Self {
        Self { database, key, revision: Reverse(revision) }
    }

    pub fn has_key_of(self, other: Position) -> bool {
        (self.database, self.key) == (other.database, other.key)
    }
}

/// Ordered as a [`Position`] is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct OwnedPosition {
    database: DatabaseId,
    key: Vec<u8>,
    revision: Reverse<u64>,
}

impl OwnedPosition {
    pub fn borrow(&self) -> Position<'_> {
        Position::new(self.database, &self.key, self.revision.0)
    }
}

impl From<Position<'_>> for OwnedPosition {
    fn from(position: Position) -> Self {
        Self { database: position.database, key: position.key.to_vec(), revision: position.revision }
    }
}

#[derive(Clone)]
struct Slot<T> {
    database: DatabaseId,
    key_start: u32,
    key_length: u32,
    head: u32,
    revision: u64,
    item: T,
}

impl<T> Slot<T> {
    /// `keys` are those of its page.
    fn position<'a>(&self, keys: &'a [u8]) -> Position<'a> {
        Position::new(
            self.database,
            &keys[self.key_start as usize..][..self.key_length as usize],
            self.revision,
        )
    }
}

#[derive(Clone)]
pub(crate) struct Page<T> {
    keys: Vec<u8>,
    slots: Vec<Slot<T>>,
    /// Every key starts with the same so many bytes.
    shared_bytes: usize,
}

impl<T> Default for Page<T> {
    fn default() -> Self {
        Self { keys: Vec::new(), slots: Vec::new(), shared_bytes: 0 }
    }
}

impl<T> Page<T> {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn weight_bytes(&self) -> usize {
        self.keys.capacity() + self.slots.capacity() * size_of::<Slot<T>>()
    }

    pub fn position(&self, index: usize) -> Position<'_> {
        self.position_of(&self.slots[index])
    }

    fn position_of(&self, slot: &Slot<T>) -> Position<'_> {
        slot.position(&self.keys)
    }

    pub fn item(&self, index: usize) -> &T {
        &self.slots[index].item
    }

    pub fn item_mut(&mut self, index: usize) -> &mut T {
        &mut self.slots[index].item
    }

    /// Also gives the slot's position, and that of the next slot.
    pub fn item_mut_with_positions(&mut self, index: usize) -> (&mut T, Position<'_>, Option<Position<'_>>) {
        let position = self.slots[index].position(&self.keys);
        let next = self.slots.get(index + 1).map(|slot| slot.position(&self.keys));
        (&mut self.slots[index].item, position, next)
    }

    pub fn items(&self) -> impl Iterator<Item = &T> {
        self.slots.iter().map(|slot| &slot.item)
    }

    pub fn items_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.slots.iter_mut().map(|slot| &mut slot.item)
    }

    /// The slot at `position`, or where it would go.
    pub fn search(&self, position: Position) -> Result<usize, usize> {
        if self.slots.first().is_none_or(|first| self.shared_with(first, position.key) != self.shared_bytes) {
            return self.slots.binary_search_by(|slot| self.position_of(slot).cmp(&position));
        }
        let start = (position.database, head(position.key, self.shared_bytes));
        self.slots.binary_search_by(|slot| {
            (slot.database, slot.head).cmp(&start).then_with(|| self.position_of(slot).cmp(&position))
        })
    }

    /// How many of the shared bytes `key` has too. `slot` is any of the page's.
    fn shared_with(&self, slot: &Slot<T>, key: &[u8]) -> usize {
        common_bytes(&self.position_of(slot).key[..self.shared_bytes], key)
    }

    /// How many slots come first for which `holds`.
    pub fn count_while(&self, holds: impl Fn(Position) -> bool) -> usize {
        self.slots.partition_point(|slot| holds(self.position_of(slot)))
    }

    /// In a branch, the child that covers `position`. A child starts at its slot's position.
    pub fn child_for(&self, position: Position) -> usize {
        self.search(position).unwrap_or_else(|after| after.saturating_sub(1))
    }

    pub fn insert(&mut self, index: usize, position: Position, item: T) {
        let Position { database, key, revision: Reverse(revision) } = position;
        let neighbours = &self.slots[index.saturating_sub(1)..self.len().min(index + 1)];
        let shared =
            neighbours.iter().find(|slot| self.position_of(slot).key == key).map(|slot| slot.key_start);
        let shared_bytes = neighbours.first().map_or(key.len(), |slot| self.shared_with(slot, key));
        let key_start = shared.unwrap_or_else(|| {
            grow(&mut self.keys, key.len());
            self.keys.extend_from_slice(key);
            (self.keys.len() - key.len()) as u32
        });
        if shared_bytes != self.shared_bytes {
            self.set_heads(shared_bytes);
        }
        grow(&mut self.slots, 1);
        let key_length = key.len() as u32;
        let head = head(key, shared_bytes);
        self.slots.insert(index, Slot { database, key_start, key_length, head, revision, item });
    }

    pub fn push(&mut self, position: Position, item: T) {
        self.insert(self.len(), position, item);
    }

    /// Reserves capacity for the slots of `other`.
    pub fn reserve_for<U>(&mut self, other: &Page<U>) {
        self.keys.reserve_exact(other.keys.len());
        self.slots.reserve_exact(other.len());
    }

    /// Drops the items.
    pub fn into_positions(self) -> Page<()> {
        let bare = |&Slot { database, key_start, key_length, head, revision, .. }| Slot {
            database,
            key_start,
            key_length,
            head,
            revision,
            item: (),
        };
        Page {
            slots: self.slots.iter().map(bare).collect(),
            keys: self.keys,
            shared_bytes: self.shared_bytes,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (Position<'_>, &T)> {
        self.slots.iter().map(|slot| (self.position_of(slot), &slot.item))
    }

    pub fn remove(&mut self, index: usize) -> T {
        let item = self.slots.remove(index).item;
        if self.keys.len() > 2 * self.slots.iter().map(|slot| slot.key_length as usize).sum::<usize>() {
            let sparse = std::mem::take(self);
            self.append(sparse);
        }
        item
    }

    /// Adds the slots of a page that follows this one.
    pub fn append(&mut self, upper: Self) {
        upper.drain(|_, position, item| self.push(position, item));
    }

    fn drain(self, mut take: impl FnMut(usize, Position, T)) {
        for (index, slot) in self.slots.into_iter().enumerate() {
            take(index, slot.position(&self.keys), slot.item);
        }
    }

    /// An empty page, for so many slots like this one's.
    fn with_capacity_for(&self, count: usize) -> Self {
        let keys = Vec::with_capacity(self.keys.len() * count / self.len());
        Self { keys, slots: Vec::with_capacity(count + SPARE_SLOTS), shared_bytes: 0 }
    }

    /// Whether the page should be merged with a neighbour.
    pub fn is_sparse(&self, max_slots: usize) -> bool {
        self.len() < 2 || (self.len() < max_slots / 4 && self.keys.len() < MAX_KEY_BYTES / 4)
    }

    /// Splits a page that the insertion at `inserted` made too large, and returns the upper part.
    pub fn split_if_full(&mut self, max_slots: usize, inserted: usize) -> Option<Self> {
        let count = self.len();
        if count <= max_slots && (self.keys.len() <= MAX_KEY_BYTES || count < 4) {
            return None;
        }
        // Keys that arrive in order never return to the lower part, so it is left nearly full.
        let lower_count = if inserted + 1 == count { count - (count / 8).max(1) } else { count / 2 };
        let mut upper = self.with_capacity_for(count - lower_count);
        let lower = self.with_capacity_for(lower_count);
        std::mem::replace(self, lower).drain(|index, position, item| {
            (if index < lower_count { &mut *self } else { &mut upper }).push(position, item);
        });
        Some(upper)
    }

    /// Writes each key as what it adds to the one before.
    pub fn encode(&self, out: &mut Vec<u8>, mut encode_item: impl FnMut(&mut Vec<u8>, Position, &T)) {
        let mut previous: &[u8] = &[];
        out.put_varint(self.len() as u64);
        for slot in &self.slots {
            let key = self.position_of(slot).key;
            let shared = common_bytes(key, previous);
            for field in [slot.database.0.into(), slot.revision, shared as u64, (key.len() - shared) as u64] {
                out.put_varint(field);
            }
            out.put_slice(&key[shared..]);
            encode_item(out, self.position_of(slot), &slot.item);
            previous = key;
        }
    }

    pub fn decode(
        input: &mut Decoder,
        mut decode_item: impl FnMut(&mut Decoder, u64) -> Decoded<T>,
    ) -> Decoded<Self> {
        let count: usize = input.varint()?;
        let mut slots = Vec::<Slot<T>>::with_capacity(count.min(input.remaining()) + SPARE_SLOTS);
        let mut keys = Vec::new();
        let mut last = 0..0;
        let mut shared_bytes = usize::MAX;
        for index in 0..count {
            let (database, revision, shared): (_, _, usize) =
                (DatabaseId(input.varint()?), input.varint()?, input.varint()?);
            if shared > last.len() {
                return Err(Malformed("a key shares more than the key before it has"));
            }
            let rest = input.counted()?;
            shared_bytes = if index == 0 { rest.len() } else { shared_bytes.min(shared) };
            if shared < last.len() || !rest.is_empty() {
                // The keys of a page are mostly as long as its first.
                let expected_bytes =
                    if index == 0 { (slots.capacity() * rest.len()).min(MAX_KEY_BYTES) } else { 0 };
                keys.reserve_exact(expected_bytes);
                grow(&mut keys, shared + rest.len());
                keys.extend_from_within(last.start..last.start + shared);
                keys.extend_from_slice(rest);
                last = keys.len() - shared - rest.len()..keys.len();
            }
            let key_start = last.start as u32;
            let key_length = last.len() as u32;
            let item = decode_item(input, revision)?;
            slots.push(Slot { database, key_start, key_length, head: 0, revision, item });
        }
        // Versions of one key share its bytes.
        if keys.capacity() > 2 * keys.len() {
            keys.shrink_to_fit();
        }
        let mut page = Self { keys, slots, shared_bytes: 0 };
        page.set_heads(shared_bytes);
        Ok(page)
    }

    fn set_heads(&mut self, shared_bytes: usize) {
        self.shared_bytes = shared_bytes;
        for slot in &mut self.slots {
            slot.head = head(slot.position(&self.keys).key, shared_bytes);
        }
    }
}

fn common_bytes(a: &[u8], b: &[u8]) -> usize {
    let words = a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0).take_while(|(a, b)| a == b).count();
    8 * words + a[8 * words..].iter().zip(&b[8 * words..]).take_while(|(a, b)| a == b).count()
}

/// A key that ends early is padded with zeros, so a lower head always means a lower key.
fn head(key: &[u8], shared_bytes: usize) -> u32 {
    let rest = &key[shared_bytes..];
    u32::from_be_bytes(
        rest.first_chunk().copied().unwrap_or_else(|| std::array::from_fn(|at| *rest.get(at).unwrap_or(&0))),
    )
}

/// Grows by a quarter, where `Vec` would double: spare capacity counts against the cache.
fn grow<T>(items: &mut Vec<T>, extra: usize) {
    if items.capacity() - items.len() < extra {
        items.reserve_exact(extra * SPARE_SLOTS + items.len() / 4);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn heads_order_keys_as_their_bytes_do() {
        for seed in 0..300 {
            let rng = &mut StdRng::seed_from_u64(seed);
            let (mut page, mut model, stem) =
                (Page::default(), BTreeSet::new(), vec![1; rng.random_range(0..20)]);
            for _ in 0..60 {
                let mut key = stem[..stem.len().min(rng.random_range(0..300))].to_vec();
                key.extend((0..rng.random_range(0..7)).map(|_| [0, 0, 1, 255][rng.random_range(0..4)]));
                let slot = (rng.random_range(0..2), key, Reverse(rng.random_range(0..2)));
                let position = Position::new(DatabaseId(slot.0), &slot.1, slot.2.0);
                if rng.random_ratio(1, 10) {
                    let mut bytes = Vec::new();
                    page.encode(&mut bytes, |_, _, ()| {});
                    page = Decoder::whole(&bytes, |input| Page::decode(input, |_, _| Ok(()))).unwrap();
                }
                let (found, index) = (page.search(position), model.range(..&slot).count());
                assert_eq!(found, if model.contains(&slot) { Ok(index) } else { Err(index) }, "seed {seed}");
                if found.is_ok() {
                    page.remove(index);
                    model.remove(&slot);
                } else {
                    page.insert(index, position, ());
                    model.insert(slot);
                }
            }
        }
    }
}
