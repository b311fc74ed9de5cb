//! Sorts a range in bounded memory.
//!
//! A *round* scans the range, and keeps as many of the pairs that follow the last round's as its room
//! allows. So a sort that is too large for its room takes longer, and no more memory.
//!
//! All rounds use the same two buffers. They run on different threads, and the allocator would keep
//! each thread's freed pairs apart for that thread.

use std::sync::Arc;

use matchpoint_client::etcd::RangeRequest;
use matchpoint_client::etcd::range_request::SortTarget;
use matchpoint_engine::{DatabaseId, Fault, ValuePieces, Version, View};

use super::range::{Sortable, order, passes_filters};
use super::scan_bounds;

const DATABASE: DatabaseId = DatabaseId::DEFAULT;
/// A larger value is read in pieces of this size.
const PIECE_BYTES: usize = 128 << 10;
/// An allocator may keep a freed block below this size, but returns a larger one to the system. Pages
/// that are never touched cost nothing, so a room of more than `SMALL_ROOM_BYTES` reserves this much.
const RETURNED_BLOCK_BYTES: usize = 32 << 20;
const SMALL_ROOM_BYTES: usize = 1 << 20;

/// A pair whose key, and then its value if that is sorted by, lie at `start` in the buffer.
#[derive(Clone, Copy)]
struct Slot {
    version: Version,
    start: usize,
    key_bytes: u32,
    value_bytes: u32,
}

impl Slot {
    fn bytes(&self) -> usize {
        (self.key_bytes + self.value_bytes) as usize
    }

    fn sortable<'a>(&self, buffer: &'a [u8]) -> Sortable<'a> {
        let (key, value) = buffer[self.start..][..self.bytes()].split_at(self.key_bytes as usize);
        Sortable { key, meta: self.version.meta, value }
    }

    /// Moves its bytes down to `start`, and returns where they end.
    fn move_to(&mut self, start: usize, buffer: &mut [u8]) -> usize {
        buffer.copy_within(self.start..self.start + self.bytes(), start);
        self.start = start;
        start + self.bytes()
    }
}

/// The memory that a pair takes in a round.
pub(crate) fn held_bytes(request: &RangeRequest, key: &[u8], version: Version) -> usize {
    let by_value = request.sort_target() == SortTarget::Value;
    size_of::<Slot>() + key.len() + if by_value { version.value_bytes(DATABASE, key) } else { 0 }
}

/// Beyond its room, it holds the pair that it is looking at and the last of the round before.
#[derive(Clone, Default)]
pub(crate) struct Rounds {
    room_bytes: usize,
    buffer: Vec<u8>,
    /// In order between rounds. The first `taken` have been given out.
    slots: Vec<Slot>,
    taken: usize,
}

impl Rounds {
    pub fn new(room_bytes: usize) -> Self {
        Self { room_bytes, ..Self::default() }
    }

    /// The next pair in the request's order. The caller wants at most `wanted` more, this one included.
    pub fn next_key(
        &mut self,
        view: &Arc<View>,
        (request, revision): (&RangeRequest, u64),
        wanted: usize,
    ) -> Result<Option<(&[u8], Version)>, Fault> {
        if self.taken == self.slots.len() {
            self.run(view, request, revision, wanted)?;
        }
        let Some(slot) = self.slots.get(self.taken) else { return Ok(None) };
        self.taken += 1;
        Ok(Some((slot.sortable(&self.buffer).key, slot.version)))
    }

    fn run(
        &mut self,
        view: &Arc<View>,
        request: &RangeRequest,
        revision: u64,
        wanted: usize,
    ) -> Result<(), Fault> {
        let mut floor = self.slots.pop();
        let floor_bytes = floor.as_mut().map_or(0, |floor| floor.move_to(0, &mut self.buffer));
        self.buffer.truncate(floor_bytes);
        self.slots.clear();
        self.taken = 0;
        if self.room_bytes > SMALL_ROOM_BYTES {
            self.buffer.reserve_exact(RETURNED_BLOCK_BYTES);
            self.slots.reserve_exact(RETURNED_BLOCK_BYTES.div_ceil(size_of::<Slot>()));
        }
        // Once pairs have been dropped, one that sorts after all the kept ones could leave a gap.
        let mut ceiling = None;

        let (start, end) = scan_bounds(&request.key, &request.range_end);
        let mut scan = view.scan(DATABASE, &start, end.as_deref(), revision)?;
        while let Some((key, version)) = scan.next_key()? {
            if !passes_filters(request, version.meta) {
                continue;
            }
            let slot = self.read(view, request, key, version)?;
            let against =
                |other: Slot| order(request, slot.sortable(&self.buffer), other.sortable(&self.buffer));
            if floor.is_some_and(|floor| against(floor).is_le())
                || ceiling.is_some_and(|top| against(top).is_gt())
            {
                self.buffer.truncate(slot.start);
                continue;
            }
            self.slots.push(slot);
            let used_bytes = self.buffer.len() - floor_bytes + size_of_val(&self.slots[..]);
            if used_bytes > self.room_bytes || self.slots.len() > 2 * wanted {
                ceiling = Some(self.keep_first(request, wanted, floor_bytes));
            }
        }
        self.sort(request);
        Ok(())
    }

    /// Adds a pair to the end of the buffer.
    fn read(
        &mut self,
        view: &Arc<View>,
        request: &RangeRequest,
        key: &[u8],
        version: Version,
    ) -> Result<Slot, Fault> {
        let start = self.buffer.len();
        self.buffer.extend_from_slice(key);
        if request.sort_target() == SortTarget::Value {
            if version.value_bytes(DATABASE, key) > PIECE_BYTES {
                let mut value = ValuePieces::new(view.clone(), DATABASE, key, version, PIECE_BYTES)?;
                while let Some(piece) = value.next_piece()? {
                    self.buffer.extend_from_slice(&piece);
                }
            } else {
                self.buffer.extend_from_slice(&view.value(&version)?);
            }
        }
        let value_bytes = (self.buffer.len() - start - key.len()) as u32;
        Ok(Slot { version, start, key_bytes: key.len() as u32, value_bytes })
    }

    fn sort(&mut self, request: &RangeRequest) {
        self.slots
            .sort_unstable_by(|a, b| order(request, a.sortable(&self.buffer), b.sortable(&self.buffer)));
    }

    /// Drops the pairs that sort last, and closes the gaps after `floor_bytes`. Returns the last one kept.
    fn keep_first(&mut self, request: &RangeRequest, wanted: usize, floor_bytes: usize) -> Slot {
        self.sort(request);
        let mut kept_bytes = 0;
        // Freeing a quarter of the room keeps the sorts few, and keeping one pair ensures progress.
        let fitting = self.slots.iter().take_while(|slot| {
            kept_bytes += size_of::<Slot>() + slot.bytes();
            kept_bytes <= self.room_bytes / 4 * 3
        });
        let count = fitting.count().clamp(1, wanted);
        self.slots.truncate(count);
        let last_start = self.slots[count - 1].start;
        self.slots.sort_unstable_by_key(|slot| slot.start);
        let last = self.slots.partition_point(|slot| slot.start < last_start);
        let end =
            self.slots.iter_mut().fold(floor_bytes, |start, slot| slot.move_to(start, &mut self.buffer));
        self.buffer.truncate(end);
        self.slots[last]
    }
}
