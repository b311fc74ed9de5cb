//! Moves nodes between the log and memory.

use std::hash::{BuildHasherDefault, DefaultHasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use bytes::Bytes;
use matchpoint_vlsn::Lsn;
use parking_lot::Mutex;
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{OptionsBuilder, Weighter};

use super::leaf::Delta;
use super::node::{Body, Child, Image, Node};
use super::tally::Bounds;
use crate::common::fault::{Fault, Result};
use crate::common::format_version::{TALLIES_VERSION, TOMBSTONES_VERSION};
use crate::format::codec::Decoder;
use crate::log::nonblocking::{self, ReadError, ReadResult};
use crate::log::{Extent, Frame, FrameKind, Log};

/// Any more are left for a walk of the whole tree to find.
const MAX_UNREADABLE: usize = 64;

#[derive(Clone)]
struct ByWeight;

impl Weighter<Lsn, Arc<Node>> for ByWeight {
    fn weight(&self, _: &Lsn, node: &Arc<Node>) -> u64 {
        node.weight_bytes() as u64
    }
}

pub(crate) struct NodeStore {
    pub log: Arc<Log>,
    /// The hasher and the shard count are fixed, so that the same accesses evict the same nodes.
    cache: Cache<Lsn, Arc<Node>, ByWeight, BuildHasherDefault<DefaultHasher>>,
    /// The images that have failed to load since repair last asked.
    unreadable: Mutex<Vec<Extent>>,
    /// The log's format version.
    version: AtomicU32,
}

impl NodeStore {
    pub fn new(log: Arc<Log>, cache_bytes: u64) -> Self {
        let options = OptionsBuilder::new()
            .shards((cache_bytes >> 20).clamp(1, 8) as usize)
            .weight_capacity(cache_bytes)
            .estimated_items_capacity((cache_bytes / 4096).clamp(1, 1 << 20) as usize)
            .build()
            .expect("the capacities are set");
        let cache = Cache::with_options(options, ByWeight, Default::default(), DefaultLifecycle::default());
        let version = log.files().manifest().version.into();
        Self { log, cache, unreadable: Mutex::default(), version }
    }

    /// Whether the log's format has tallies. Older nodes may lack theirs all the same.
    pub fn has_tallies(&self) -> bool {
        self.version() >= TALLIES_VERSION
    }

    /// Whether the log's format lets a checkpoint have tombstones.
    pub fn has_tombstones(&self) -> bool {
        self.version() >= TOMBSTONES_VERSION
    }

    pub fn version(&self) -> u32 {
        self.version.load(Ordering::Acquire)
    }

    /// Raises the log's format version, durably, and only then uses it. No node may be logged meanwhile.
    pub fn raise_version(&self, version: u32) -> Result<()> {
        self.log.files().update_manifest(|manifest| manifest.version = manifest.version.max(version))?;
        self.version.fetch_max(version, Ordering::Release);
        Ok(())
    }

    pub fn load(&self, child: &Child) -> ReadResult<Arc<Node>> {
        nonblocking::step(0)?;
        let extent = match child {
            Child::Dirty(node) => return Ok(node.clone()),
            Child::Logged(image) => image.extent,
        };
        if let Some(node) = self.cache.get(&extent.lsn) {
            return Ok(node);
        }
        let node = self.read(extent)?;
        self.keep(extent, node.clone());
        Ok(node)
    }

    /// Loads a node that is about to change, so that its image is no longer worth caching.
    pub fn take(&self, extent: Extent) -> ReadResult<Arc<Node>> {
        self.cache.remove(&extent.lsn).map_or_else(|| self.read(extent), |(_, node)| Ok(node))
    }

    /// Drops an image that has been replaced. A reader of an older view may have cached it again since it was
    /// taken, and such images would in time fill the cache.
    pub fn forget(&self, image: Lsn) {
        self.cache.remove(&image);
    }

    /// Caches a node with no dirty children.
    pub fn keep(&self, extent: Extent, node: Arc<Node>) {
        self.cache.insert(extent.lsn, node);
    }

    /// Logs `node` and the dirty nodes below it, children first, skipping those that have an image.
    /// Returns `None` if `budget_bytes` runs out; another call carries on from there.
    pub fn write(&self, node: &Node, bounds: Bounds, budget_bytes: &mut usize) -> Result<Option<Image>> {
        if let Some(image) = node.image.get() {
            return Ok(Some(*image));
        }
        if let Body::Branch(page) = &node.body {
            for (index, child) in page.items().enumerate() {
                if let Child::Dirty(child) = child
                    && self.write(child, bounds.of_child(page, index), budget_bytes)?.is_none()
                {
                    return Ok(None);
                }
            }
        }
        if *budget_bytes == 0 {
            return Ok(None);
        }
        let tally = node.dirty_tally(self, bounds)?;
        let (draft, superseding) = node.draft(self.has_tallies());
        let extent = self.log.append(draft)?.extent();
        *budget_bytes = budget_bytes.saturating_sub(extent.bytes as usize);
        // Eviction and a checkpoint may race to log a node that they share; the first image stands.
        Ok(Some(*node.image.get_or_init(|| Image { extent, superseding, tally })))
    }

    pub fn cached_bytes(&self) -> u64 {
        self.cache.weight()
    }

    pub fn hits_and_misses(&self) -> (u64, u64) {
        (self.cache.hits(), self.cache.misses())
    }

    pub fn take_unreadable(&self) -> Vec<Extent> {
        std::mem::take(&mut self.unreadable.lock())
    }

    /// Reads an extent that may be made up, so that a failure says nothing about the log.
    pub(crate) fn peek_bytes(&self, extent: Extent) -> Option<Bytes> {
        let Extent { lsn, bytes } = extent;
        let end = u64::from(lsn.offset()) + u64::from(bytes);
        self.log.protector.size_of(lsn.file()).filter(|&size| end <= size)?;
        let read =
            self.log.files().reader(lsn.file()).and_then(|file| file.read(lsn.offset(), bytes as usize));
        read.ok()
    }

    /// The sound frame that lies exactly at an extent which may be made up.
    pub(crate) fn peek(&self, extent: Extent) -> Option<Frame> {
        let frame = Frame::decode(self.log.salt, extent.lsn, &self.peek_bytes(extent)?).ok()?;
        (frame.extent() == extent).then_some(frame)
    }

    fn read(&self, extent: Extent) -> ReadResult<Arc<Node>> {
        let node = self.read_frames(extent);
        if let Err(ReadError::Fault(Fault::Damage { .. })) = node {
            let mut unreadable = self.unreadable.lock();
            if unreadable.len() < MAX_UNREADABLE && !unreadable.contains(&extent) {
                unreadable.push(extent);
            }
        }
        node
    }

    fn read_frames(&self, extent: Extent) -> ReadResult<Arc<Node>> {
        let frame = self.log.read_frame(extent)?;
        let decode = |frame: &Frame| Node::decode(frame).map_err(|what| self.log.damaged(frame.lsn, what));
        if frame.kind != FrameKind::LeafDelta {
            return Ok(Arc::new(decode(&frame)?));
        }
        let delta =
            Decoder::whole(&frame.body, Delta::decode).map_err(|what| self.log.damaged(extent.lsn, what))?;
        match decode(&self.log.read_frame(delta.base)?)?.body {
            Body::Leaf(base) => Ok(Arc::new(Node::new(Body::Leaf(delta.apply(base))))),
            Body::Branch(_) => Err(self.log.damaged(extent.lsn, "a delta's base is not a leaf").into()),
        }
    }
}
