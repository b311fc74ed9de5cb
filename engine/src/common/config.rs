//! The engine's settings, and how the cache is divided.

use matchpoint_vlsn::Stride;

#[derive(Clone, Debug)]
pub struct Config {
    /// Memory for tree nodes and the newest entries.
    pub cache_bytes: u64,
    /// Caps the data directory. The volume's free space always does.
    pub max_disk_bytes: Option<u64>,
    /// Caps the cleaned files that are kept only in case an absent replica returns.
    pub max_reserved_bytes: u64,
    /// A file of up to this size is kept for a [`BallastedDisk`](crate::disk::BallastedDisk) to draw on,
    /// so that on a full volume the node can still start, vote and delete.
    pub ballast_bytes: u64,
    /// The cleaner works while the files that it may clean are used less than this.
    pub min_utilization_percent: u64,
    /// A log file is closed before it would pass this size, unless it holds nothing yet. A small disk
    /// gets smaller files and checkpoint intervals.
    pub file_bytes: u32,
    /// A checkpoint is due once this much has been logged or applied since the last one.
    pub checkpoint_bytes: u64,
    /// One step of a checkpoint, or of any other background job, handles about this much.
    pub checkpoint_step_bytes: usize,
    /// A tree node splits when it has more slots than this; at least 4.
    pub node_slots: usize,
    pub stride: Stride,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            cache_bytes: 256 << 20,
            max_disk_bytes: None,
            max_reserved_bytes: 1 << 30,
            ballast_bytes: 16 << 20,
            min_utilization_percent: 50,
            file_bytes: 32 << 20,
            checkpoint_bytes: 64 << 20,
            checkpoint_step_bytes: 1 << 20,
            node_slots: 64,
            stride: Stride { entries: 4096, bytes: 512 << 10 },
        }
    }
}

// These shares add up to seven eighths. The rest is for old nodes that only a checkpoint or a reader still
// holds.
impl Config {
    pub(crate) fn clean_node_bytes(&self) -> u64 {
        self.cache_bytes / 2
    }

    pub(crate) fn dirty_node_bytes(&self) -> usize {
        (self.cache_bytes / 4) as usize
    }

    /// How many keys one apply, or one step of the cleaner, deletes one by one. That takes about a millisecond.
    pub(crate) fn step_keys(&self) -> usize {
        self.checkpoint_step_bytes >> 10
    }

    pub(crate) fn entry_cache_bytes(&self) -> usize {
        (self.cache_bytes / 8) as usize
    }
}
