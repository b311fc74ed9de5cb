//! Sorts a range in bounded memory.
//!
//! A client may sort a range that is larger than the memory its stream is given. So the sort makes several
//! *passes*. Each pass scans the whole range, and keeps as many of the pairs that follow the last pass's as
//! fit. A larger range takes longer, and no more memory.
//!
//! All passes use the same two buffers. Passes run on different threads, and the allocator would keep the
//! memory that each thread frees apart for that thread.

use std::sync::Arc;

use matchpoint_client::etcd::RangeRequest;
use matchpoint_client::etcd::range_request::SortTarget;
use matchpoint_engine::{DatabaseId, Fault, ValueReader, Version, View};

use super::range::{Sortable, order, passes_filters};
use super::scan_bounds;

const DATABASE: DatabaseId = DatabaseId::DEFAULT;
/// A larger value is read in pieces of this size.
const PIECE_BYTES: usize = 128 << 10;
/// An allocator may keep a freed block below this size, but returns a larger one to the system. Pages
/// that are never touched cost nothing, so a sort with more than `SMALL_MEMORY_BYTES` reserves this much.
const RETURNED_BLOCK_BYTES: usize = 32 << 20;
const SMALL_MEMORY_BYTES: usize = 1 << 20;

/// A pair whose key, and then its value if that is sorted by, lie at `start` in the buffer.
#[derive(Clone, Copy)]
struct BufferedPair {
    version: Version,
    start: usize,
    key_bytes: u32,
    value_bytes: u32,
}

impl BufferedPair {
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

/// The memory that a pair takes in a pass.
pub(crate) fn held_bytes(request: &RangeRequest, key: &[u8], version: Version) -> usize {
    let by_value = request.sort_target() == SortTarget::Value;
    size_of::<BufferedPair>() + key.len() + if by_value { version.value_bytes(DATABASE, key) } else { 0 }
}

/// Beyond its memory, it holds the pair that it is looking at and the last of the pass before.
#[derive(Clone, Default)]
pub(crate) struct BoundedSort {
    memory_bytes: usize,
    buffer: Vec<u8>,
    /// In order between passes. The first `taken` have been given out.
    held: Vec<BufferedPair>,
    taken: usize,
}

impl BoundedSort {
    pub fn new(memory_bytes: usize) -> Self {
        Self { memory_bytes, ..Self::default() }
    }

    /// The next pair in the request's order. The caller wants at most `wanted` more, this one included.
    pub fn next_key(
        &mut self,
        view: &Arc<View>,
        request: &RangeRequest,
        revision: u64,
        wanted: usize,
    ) -> Result<Option<(&[u8], Version)>, Fault> {
        if self.taken == self.held.len() {
            self.run_pass(view, request, revision, wanted)?;
        }
        let Some(pair) = self.held.get(self.taken) else { return Ok(None) };
        self.taken += 1;
        Ok(Some((pair.sortable(&self.buffer).key, pair.version)))
    }

    fn run_pass(
        &mut self,
        view: &Arc<View>,
        request: &RangeRequest,
        revision: u64,
        wanted: usize,
    ) -> Result<(), Fault> {
        let mut floor = self.held.pop();
        let floor_bytes = floor.as_mut().map_or(0, |floor| floor.move_to(0, &mut self.buffer));
        self.buffer.truncate(floor_bytes);
        self.held.clear();
        self.taken = 0;
        if self.memory_bytes > SMALL_MEMORY_BYTES {
            self.buffer.reserve_exact(RETURNED_BLOCK_BYTES);
            self.held.reserve_exact(RETURNED_BLOCK_BYTES.div_ceil(size_of::<BufferedPair>()));
        }
        // Once pairs have been dropped, one that sorts after all the kept ones could leave a gap.
        let mut ceiling = None;

        let (start, end) = scan_bounds(&request.key, &request.range_end);
        let mut scan = view.scan(DATABASE, &start, end.as_deref(), revision)?;
        while let Some((key, version)) = scan.next_key()? {
            if !passes_filters(request, version.meta) {
                continue;
            }
            let pair = self.read(view, request, key, version)?;
            let against = |other: BufferedPair| {
                order(request, pair.sortable(&self.buffer), other.sortable(&self.buffer))
            };
            if floor.is_some_and(|floor| against(floor).is_le())
                || ceiling.is_some_and(|top| against(top).is_gt())
            {
                self.buffer.truncate(pair.start);
                continue;
            }
            self.held.push(pair);
            let used_bytes = self.buffer.len() - floor_bytes + size_of_val(&self.held[..]);
            if used_bytes > self.memory_bytes || self.held.len() > 2 * wanted {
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
    ) -> Result<BufferedPair, Fault> {
        let start = self.buffer.len();
        self.buffer.extend_from_slice(key);
        if request.sort_target() == SortTarget::Value {
            if version.value_bytes(DATABASE, key) > PIECE_BYTES {
                let mut value = ValueReader::new(view.clone(), DATABASE, key, version, PIECE_BYTES)?;
                while let Some(piece) = value.next_piece()? {
                    self.buffer.extend_from_slice(&piece);
                }
            } else {
                self.buffer.extend_from_slice(&view.value(&version)?);
            }
        }
        let value_bytes = (self.buffer.len() - start - key.len()) as u32;
        Ok(BufferedPair { version, start, key_bytes: key.len() as u32, value_bytes })
    }

    fn sort(&mut self, request: &RangeRequest) {
        self.held.sort_unstable_by(|a, b| order(request, a.sortable(&self.buffer), b.sortable(&self.buffer)));
    }

    /// Drops the pairs that sort last, and closes the gaps after `floor_bytes`. Returns the last one kept.
    fn keep_first(&mut self, request: &RangeRequest, wanted: usize, floor_bytes: usize) -> BufferedPair {
        self.sort(request);
        let mut kept_bytes = 0;
        // Freeing a quarter of the memory keeps the sorts few, and keeping one pair ensures progress.
        let fitting = self.held.iter().take_while(|pair| {
            kept_bytes += size_of::<BufferedPair>() + pair.bytes();
            kept_bytes <= self.memory_bytes / 4 * 3
        });
        let count = fitting.count().clamp(1, wanted);
        self.held.truncate(count);
        let last_start = self.held[count - 1].start;
        self.held.sort_unstable_by_key(|pair| pair.start);
        let last = self.held.partition_point(|pair| pair.start < last_start);
        let end = self.held.iter_mut().fold(floor_bytes, |start, pair| pair.move_to(start, &mut self.buffer));
        self.buffer.truncate(end);
        self.held[last]
    }
}
