//! The sorted slots of one node, with their keys packed in one buffer so that a copy is cheap.

use std::cmp::Reverse;

use bytes::BufMut;

use crate::DatabaseId;
use crate::codec::{Decoded, Decoder, Encode, Malformed};

/// A node also splits when its keys take more than this.
const MAX_KEY_BYTES: usize = 32 << 10;

/// A place in the tree's order. A key's newest version comes first, so the first slot at or after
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

#[derive(Clone, Debug)]
pub(crate) struct OwnedPosition {
    database: DatabaseId,
    key: Vec<u8>,
    revision: u64,
}

impl OwnedPosition {
    pub fn borrow(&self) -> Position<'_> {
        Position::new(self.database, &self.key, self.revision)
    }
}

impl From<Position<'_>> for OwnedPosition {
    fn from(position: Position) -> Self {
        Self { database: position.database, key: position.key.to_vec(), revision: position.revision.0 }
    }
}

#[derive(Clone)]
struct Slot<T> {
    database: DatabaseId,
    key_start: u32,
    key_length: u32,
    revision: u64,
    item: T,
}

#[derive(Clone)]
pub(crate) struct Page<T> {
    keys: Vec<u8>,
    slots: Vec<Slot<T>>,
}

impl<T> Default for Page<T> {
    fn default() -> Self {
        Self { keys: Vec::new(), slots: Vec::new() }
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
        let key = &self.keys[slot.key_start as usize..][..slot.key_length as usize];
        Position::new(slot.database, key, slot.revision)
    }

    pub fn item(&self, index: usize) -> &T {
        &self.slots[index].item
    }

    pub fn item_mut(&mut self, index: usize) -> &mut T {
        &mut self.slots[index].item
    }

    pub fn items(&self) -> impl Iterator<Item = &T> {
        self.slots.iter().map(|slot| &slot.item)
    }

    pub fn items_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.slots.iter_mut().map(|slot| &mut slot.item)
    }

    /// The slot at `position`, or where it would go.
    pub fn search(&self, position: Position) -> Result<usize, usize> {
        self.slots.binary_search_by(|slot| self.position_of(slot).cmp(&position))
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
        let key_start = shared.unwrap_or_else(|| {
            grow(&mut self.keys, key.len());
            self.keys.extend_from_slice(key);
            (self.keys.len() - key.len()) as u32
        });
        grow(&mut self.slots, 1);
        self.slots.insert(index, Slot { database, key_start, key_length: key.len() as u32, revision, item });
    }

    pub fn push(&mut self, position: Position, item: T) {
        self.insert(self.len(), position, item);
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
            let key = &self.keys[slot.key_start as usize..][..slot.key_length as usize];
            take(index, Position::new(slot.database, key, slot.revision), slot.item);
        }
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
        let mut upper = Self::default();
        std::mem::take(self).drain(|index, position, item| {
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
            let shared = key.iter().zip(previous).take_while(|(a, b)| a == b).count();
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
        let (mut page, mut key) = (Self::default(), Vec::new());
        let count: usize = input.varint()?;
        page.slots.reserve_exact(count.min(input.remaining()));
        for _ in 0..count {
            let (database, revision, shared) =
                (DatabaseId(input.varint()?), input.varint()?, input.varint()?);
            if shared > key.len() {
                return Err(Malformed("a key shares more than the key before it has"));
            }
            key.truncate(shared);
            key.extend_from_slice(input.counted()?);
            page.push(Position::new(database, &key, revision), decode_item(input, revision)?);
        }
        Ok(page)
    }
}

/// Grows by a quarter, where `Vec` would double: spare capacity counts against the cache.
fn grow<T>(items: &mut Vec<T>, extra: usize) {
    if items.capacity() - items.len() < extra {
        items.reserve_exact(extra * 4 + items.len() / 4);
    }
}
