//! Estimates how much the tree will log.
//!
//! An entry's own size says little of the room that it needs: one range delete of a few bytes can change every
//! leaf. Nor does a node's size in memory say much of its size in the log, where neighbouring keys share their
//! prefixes.

use crate::common::fault::Result;
use crate::format::batch::{Batch, Record};
use crate::format::database_id::DatabaseId;
use crate::read::view::View;
use crate::tables::rows::{Rows, number};
use crate::tree::{Child, MAX_KEY_BYTES, Node};

/// About this many dirty nodes are encoded to find how densely they all are.
const SAMPLES: u64 = 32;
/// What a slot and its deletion take in a leaf, beside their key.
const SLOT_BYTES: u64 = 32;

/// How many bytes a checkpoint logs for each thousand that the dirty nodes take in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Density(u64);

impl Default for Density {
    fn default() -> Self {
        Self(500)
    }
}

impl Density {
    /// Encodes an evenly spaced sample of the dirty nodes, which take `dirty_bytes` in all.
    pub fn of(view: &View, dirty_bytes: u64) -> Self {
        let Ok(Child::Dirty(root)) = view.root() else { return Self::default() };
        let stride_bytes = (dirty_bytes / SAMPLES).max(1);
        let mut unvisited: Vec<&Node> = vec![root];
        let mut passed_bytes = 0;
        let mut samples = 0;
        let mut sum = 0;
        while let Some(node) = unvisited.pop() {
            unvisited.extend(node.dirty_children().map(|child| &**child));
            let weight_bytes = node.weight_bytes() as u64;
            let hits = (passed_bytes + weight_bytes) / stride_bytes - passed_bytes / stride_bytes;
            passed_bytes += weight_bytes;
            if hits == 0 || node.dirty_children().next().is_some() {
                continue;
            }
            let logged_bytes = if node.image.get().is_some() {
                0
            } else {
                node.draft(view.store.has_tallies()).0.frame_bytes() as u64
            };
            samples += hits;
            sum += hits * (logged_bytes * 1000).div_ceil(weight_bytes);
        }
        sum.checked_div(samples).map_or_else(Self::default, Self)
    }

    pub fn logged_bytes(self, dirty_bytes: u64) -> u64 {
        dirty_bytes * self.0 / 1000
    }
}

/// Adds up what the leaves that hold some keys, given in order, take in the log.
struct LeafBytes {
    previous: Vec<u8>,
    node_slots: u64,
    total: u64,
}

impl LeafBytes {
    fn add(&mut self, key: &[u8]) {
        let shared = key.iter().zip(&self.previous).take_while(|(a, b)| a == b).count();
        // A leaf's first key is stored whole, and again in its parent. With a deletion beside each key, a leaf
        // that has split holds a quarter of its slots in keys, or fewer if they are long.
        let keys_per_leaf = (self.node_slots / 4).min((MAX_KEY_BYTES / 2 / key.len().max(1)) as u64).max(1);
        let leaf_bytes = 2 * (key.len() as u64 + SLOT_BYTES);
        self.total += (key.len() - shared) as u64 + SLOT_BYTES + leaf_bytes / keys_per_leaf;
        key.clone_into(&mut self.previous);
    }
}

/// About how much the tree logs for the changes of `batch`, but no more than `max_bytes` for those of its
/// records that delete keys without naming them. Waits for the disk.
pub(super) fn change_bytes(view: &View, batch: &Batch, node_slots: usize, max_bytes: u64) -> Result<u64> {
    let mut named_bytes = 0;
    let mut unnamed = LeafBytes { previous: Vec::new(), node_slots: node_slots as u64, total: 0 };
    for (record, _) in &batch.records {
        match *record {
            Record::Put { key, .. } | Record::Delete { key, .. } => {
                named_bytes += key.len() as u64 + SLOT_BYTES
            }
            Record::DeleteRange { database, start, end, revision } => {
                let mut scan = view.scan(database, start, end, revision)?;
                while let Some((key, version)) = scan.next_key()?.filter(|_| unnamed.total < max_bytes) {
                    unnamed.add(key);
                    // A key with a lease or an expiry time also has a row in a table.
                    let rows =
                        u64::from(version.meta.lease != 0) + u64::from(version.meta.expires_at_ms != 0);
                    unnamed.total += rows * (key.len() as u64 + SLOT_BYTES);
                }
            }
            // These two also list each key for watches, so it counts twice.
            Record::Revoke { lease, .. } => {
                let mut keys = view.keys_of_lease(lease)?;
                while let Some(key) = keys.next_key()?.filter(|_| unnamed.total < max_bytes) {
                    unnamed.total += 2 * (key.len() as u64 + SLOT_BYTES);
                }
            }
            Record::Expire { time_ms, .. } => {
                let mut rows = Rows::new(view.tree()?, DatabaseId::EXPIRIES, &[], &[])?;
                let is_due = |row: &&[u8]| number(row, 0) <= time_ms;
                while let Some(row) = rows.next_key()?.filter(is_due).filter(|_| unnamed.total < max_bytes) {
                    unnamed.total += 2 * (row.len() as u64 + SLOT_BYTES);
                }
            }
            Record::Lease(_) => named_bytes += 2 * SLOT_BYTES,
            Record::Retire { .. } => named_bytes += SLOT_BYTES,
            Record::Horizon { .. } | Record::Receipt { .. } | Record::Revision { .. } => {}
        }
    }
    Ok(named_bytes + unnamed.total.min(max_bytes))
}
