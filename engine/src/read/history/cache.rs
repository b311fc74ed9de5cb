//! The entries and large values that watches have lately read from the disk.
//!
//! A watch holds nothing between its turns, and many watches read the same entries. Without this cache, each
//! turn of each watch would read them again.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use matchpoint_vlsn::{Lsn, Vlsn};
use parking_lot::Mutex;

use crate::common::config::Config;
use crate::entries::entry::Entry;

/// Each kind of item gets this share of the cache.
const CACHE_SHARE: u64 = 32;
/// So many items stay whatever their size, since a large one is needed again for each chunk of it.
const MIN_ITEMS: usize = 4;

/// Consecutive entries.
pub(super) type Chunk = Arc<[Entry]>;

pub(super) fn find(chunk: &[Entry], vlsn: Vlsn) -> Option<&Entry> {
    chunk.get(vlsn.0.checked_sub(chunk.first()?.id.vlsn.0)? as usize)
}

/// The oldest item goes first.
struct BoundedQueue<T> {
    items: VecDeque<(T, usize)>,
    bytes: usize,
    budget_bytes: usize,
}

impl<T> BoundedQueue<T> {
    fn new(config: &Config) -> Mutex<Self> {
        Mutex::new(Self {
            items: VecDeque::new(),
            bytes: 0,
            budget_bytes: (config.cache_bytes / CACHE_SHARE) as usize,
        })
    }

    fn push(&mut self, item: T, bytes: usize) {
        self.bytes += bytes;
        while self.bytes > self.budget_bytes
            && self.items.len() >= MIN_ITEMS
            && let Some((_, bytes)) = self.items.pop_front()
        {
            self.bytes -= bytes;
        }
        self.items.push_back((item, bytes));
    }
}

pub struct HistoryCache {
    chunks: Mutex<BoundedQueue<Chunk>>,
    values: Mutex<BoundedQueue<(Lsn, Bytes)>>,
}

impl HistoryCache {
    pub fn new(config: &Config) -> Self {
        Self { chunks: BoundedQueue::new(config), values: BoundedQueue::new(config) }
    }

    pub(super) fn chunk_with(&self, vlsn: Vlsn) -> Option<Chunk> {
        self.chunks
            .lock()
            .items
            .iter()
            .rfind(|(chunk, _)| find(chunk, vlsn).is_some())
            .map(|(chunk, _)| chunk.clone())
    }

    /// A chunk keeps the buffers that it was read into, so it counts for at least `least_bytes`.
    pub(super) fn put_chunk(&self, chunk: Chunk, least_bytes: usize) {
        let bytes = chunk.iter().map(Entry::weight_bytes).sum::<usize>().max(least_bytes);
        self.chunks.lock().push(chunk, bytes);
    }

    pub(super) fn value_at(&self, lsn: Lsn) -> Option<Bytes> {
        self.values.lock().items.iter().rfind(|((at, _), _)| *at == lsn).map(|((_, value), _)| value.clone())
    }

    pub(super) fn put_value(&self, lsn: Lsn, value: Bytes) {
        let bytes = value.len();
        self.values.lock().push((lsn, value), bytes);
    }
}
