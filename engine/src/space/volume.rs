//! Divides the volume between the log, the ballast and other programs.
//!
//! Another program can fill the volume at any moment. The way out is to delete keys, but a delete writes before
//! it frees: it puts a deletion beside each key, so it logs every leaf that it touches again. The node therefore
//! holds that room in advance, as [ballast](crate::disk::ballast):
//!
//! 1. The *base* is for votes, small deletes and the entries that were under way.
//! 2. The *tree's share* is for a checkpoint, a delete of every key, and one replay of that delete. Puts never use
//!    it, and they stop if it cannot keep up.
//! 3. The *surplus* exists only while the volume is short. A program that has filled the volume would take the
//!    room of a deleted log file too. So the node keeps some of those files, and puts may use their room.
//!
//! A quota does not show in a volume's free space. It shows only as a refused write, which draws on the
//! ballast. The volume then counts as *refusing*, and as having no free space, until the ballast has grown to
//! its largest size.

use std::io;

use crate::common::config::Config;
use crate::common::fault::Result;
use crate::datadir::directory::is_incidental;
use crate::disk::ballast::{self, BALLAST, TREE_BALLAST, is_ballast};
use crate::disk::{Disk, DiskPath, if_present};
use crate::log::LOG;

/// A twentieth of the volume is left to others, up to this much.
const MAX_FLOOR_BYTES: u64 = 128 << 20;
/// The ballast's base takes no more than this part of the cap or of the volume.
const BALLASTS_PER_DISK: u64 = 32;
/// One call of maintenance grows the ballast by no more than this.
const MAX_GROWTH_BYTES: u64 = 32 << 20;
const FILES_PER_CAPACITY: u64 = 48;
pub(super) const MIN_FILE_BYTES: u64 = 256 << 10;

/// What the volume and the data directory held when they were last looked at.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Measurement {
    total_bytes: u64,
    free_bytes: u64,
    log_bytes: u64,
    /// The whole ballast, and of that the two files of noise.
    pub(super) ballast_bytes: u64,
    base_file_bytes: u64,
    tree_file_bytes: u64,
    /// What the directory holds beside the log and the ballast.
    other_bytes: u64,
    /// Whether writes are refused although the volume reports free space.
    pub(super) is_refusing: bool,
    /// Whether the volume has lately been refusing, or below its floor.
    pub(super) is_short: bool,
}

/// The sizes that follow from a [`Measurement`] and the size of the tree.
#[derive(Clone, Copy, Debug)]
pub(super) struct Division {
    /// What the log may grow to.
    pub capacity_bytes: u64,
    /// The size at which the log would meet the cap, or would need more of the ballast than its surplus.
    pub ceiling_bytes: u64,
    /// The size at which the log would leave the floor or the ballast less than their due.
    pub put_ceiling_bytes: u64,
    /// The size at which the log would fill the volume and use up the ballast too.
    pub volume_ceiling_bytes: u64,
    /// What the directory holds beside the log, less the ballast that counts as capacity.
    pub other_bytes: u64,
    pub base_bytes: u64,
    /// Whether the ballast is most of the room that is left.
    pub lives_on_ballast: bool,
    /// Whether a freed log file should become ballast.
    pub keeps_freed_files: bool,
    pub resize: Resize,
}

/// How the ballast should change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Resize {
    base_growth_bytes: u64,
    tree_growth_bytes: u64,
    release_bytes: u64,
}

/// What the live data takes in the log.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Data {
    /// The size that the tree would have after a checkpoint.
    pub tree_bytes: u64,
    pub record_bytes: u64,
    /// What that checkpoint would log.
    pub checkpoint_bytes: u64,
}

impl Data {
    /// About the most that deleting every key logs.
    pub fn rewrite_bytes(self) -> u64 {
        let Self { tree_bytes, record_bytes, .. } = self;
        // A deletion shares its key with the slot before it, and takes less than two fifths of what that slot does.
        let grown_bytes = tree_bytes / 5 * 7;
        // The leaves split, and each new one stores its first key whole. That can double a tree whose keys have
        // long common prefixes, and such a tree is much smaller than its records.
        let split_bytes = (record_bytes.saturating_sub(tree_bytes) / 2).min(tree_bytes / 5 * 3);
        // A tree that is mostly deletions has little left to delete. A leaf is logged whole only once a fifth of
        // its slots have changed.
        (grown_bytes + split_bytes).min(record_bytes.saturating_mul(8))
    }
}

impl Measurement {
    /// `log_bytes` is how much of the log has been written. Waits for the disk.
    pub fn take(disk: &dyn Disk, log_bytes: u64) -> Result<Self> {
        let root = DiskPath { disk, path: "" };
        let volume = disk.volume().map_err(root.failed("measure"))?;
        let mut found = Self {
            total_bytes: volume.total_bytes,
            free_bytes: volume.free_bytes,
            log_bytes,
            ..Self::default()
        };
        for name in root.list()?.iter().filter(|name| *name != LOG && !is_incidental(name)) {
            if !is_ballast(name) {
                // What cannot be read is not this node's.
                found.other_bytes += disk.size(name).unwrap_or(0);
                continue;
            }
            let bytes = DiskPath { disk, path: name }.size()?.unwrap_or(0);
            found.ballast_bytes += bytes;
            match name.as_str() {
                BALLAST => found.base_file_bytes = bytes,
                TREE_BALLAST => found.tree_file_bytes = bytes,
                _ => {}
            }
        }
        found.is_short = found.is_below_floor();
        Ok(found)
    }

    fn floor_bytes(&self) -> u64 {
        (self.total_bytes / 20).min(MAX_FLOOR_BYTES)
    }

    pub(super) fn is_below_floor(&self) -> bool {
        self.free_bytes < self.floor_bytes()
    }

    pub(super) fn has_freed_files(&self) -> bool {
        self.ballast_bytes > self.base_file_bytes + self.tree_file_bytes
    }

    /// The size at which a log file is full, before the tree is known.
    pub fn file_bytes(&self, config: &Config) -> u32 {
        self.divide(config, Data::default()).file_bytes(config)
    }

    pub(super) fn divide(&self, config: &Config, data: Data) -> Division {
        let Self { log_bytes, ballast_bytes, .. } = *self;
        let floor_bytes = self.floor_bytes();
        let free_bytes = if self.is_refusing { 0 } else { self.free_bytes };
        let above_floor_bytes = free_bytes.saturating_sub(floor_bytes);

        let max_disk_bytes = config.max_disk_bytes.unwrap_or(u64::MAX);
        let max_base_bytes = config.ballast_bytes.min(max_disk_bytes / BALLASTS_PER_DISK);
        let base_bytes = (self.total_bytes / BALLASTS_PER_DISK).max(self.base_file_bytes).min(max_base_bytes);
        let other_bytes = self.other_bytes + ballast_bytes.min(base_bytes);
        let cap_bytes = max_disk_bytes.saturating_sub(other_bytes);

        // The ballast lies in the directory, so it leaves the log half of what the cap still allows.
        let max_extra_bytes = if base_bytes == 0 { 0 } else { cap_bytes.saturating_sub(log_bytes) / 2 };
        let rewrite_bytes = data.rewrite_bytes();
        // A checkpoint may come before the delete, and must not use up its room.
        let delete_bytes = data.checkpoint_bytes + rewrite_bytes + rewrite_bytes / 14;
        // A restart logs the delete's leaves again. It frees the first attempt, except for the file that holds the
        // delete itself and the newest file.
        let needed_bytes = delete_bytes + rewrite_bytes.min(2 * u64::from(config.file_bytes));
        // Half of the base is there for the tree too. Rounding keeps the ballast from changing with every write.
        let share_bytes = needed_bytes.saturating_sub(base_bytes / 2);
        let share_bytes = share_bytes.next_multiple_of((base_bytes / 16).max(1)).min(max_extra_bytes);
        let due_bytes = base_bytes + share_bytes;
        // The deletions of the newest revision outlast a compaction, until a put has made a later one. So the
        // surplus must cover the reserve of a tree that is still as large as before the delete.
        let max_surplus_bytes = floor_bytes + base_bytes + data.tree_bytes / 4 * 5;
        // The share falls with each checkpoint and then rises again. The ballast does not follow that.
        let swing_bytes = share_bytes / 4 + rewrite_bytes.min(config.dirty_node_bytes() as u64);
        let slack_bytes = if self.is_short { max_surplus_bytes } else { swing_bytes };
        let max_bytes = base_bytes + (share_bytes + slack_bytes).min(max_extra_bytes);

        let extra_bytes = ballast_bytes.saturating_sub(base_bytes);
        let surplus_bytes = ballast_bytes.saturating_sub(due_bytes);
        let shared_bytes = (log_bytes + free_bytes + extra_bytes).saturating_sub(floor_bytes);
        let own_bytes = if surplus_bytes > 0 { log_bytes + surplus_bytes } else { 0 };
        Division {
            capacity_bytes: cap_bytes.min(shared_bytes.max(own_bytes)),
            ceiling_bytes: cap_bytes.min(log_bytes + free_bytes + surplus_bytes),
            put_ceiling_bytes: (log_bytes + above_floor_bytes + ballast_bytes).saturating_sub(due_bytes),
            volume_ceiling_bytes: log_bytes + free_bytes + ballast_bytes,
            other_bytes,
            base_bytes,
            lives_on_ballast: ballast_bytes > free_bytes,
            keeps_freed_files: self.is_short && ballast_bytes < max_bytes,
            resize: self.resize(base_bytes, due_bytes, max_bytes),
        }
    }

    fn resize(&self, base_bytes: u64, due_bytes: u64, max_bytes: u64) -> Resize {
        let noise_bytes = self.base_file_bytes + self.tree_file_bytes;
        let above_floor_bytes = self.free_bytes.saturating_sub(self.floor_bytes());
        // Freed log files hold old values. Once the volume has room again, noise takes their place.
        let wanted_bytes = match (self.is_refusing, self.is_short) {
            (true, _) => max_bytes.saturating_sub(self.ballast_bytes),
            (false, true) => due_bytes.saturating_sub(self.ballast_bytes),
            (false, false) => due_bytes.saturating_sub(noise_bytes),
        };
        let base_lack_bytes = base_bytes.saturating_sub(self.base_file_bytes);
        let base_lack_bytes =
            if self.is_refusing { base_lack_bytes.min(wanted_bytes) } else { base_lack_bytes };
        let growth_bytes = wanted_bytes.max(base_lack_bytes).min(above_floor_bytes).min(MAX_GROWTH_BYTES);
        let base_growth_bytes = growth_bytes.min(base_lack_bytes);
        let grown_bytes = self.ballast_bytes + growth_bytes;
        let kept_bytes = match self.is_short {
            true => max_bytes,
            false if self.has_freed_files() || grown_bytes > max_bytes => due_bytes,
            false => grown_bytes,
        };
        Resize {
            base_growth_bytes,
            tree_growth_bytes: growth_bytes - base_growth_bytes,
            release_bytes: grown_bytes.saturating_sub(kept_bytes),
        }
    }
}

impl Division {
    /// The size at which a log file is full. A small disk gets small files, since space is freed a file at a
    /// time.
    pub fn file_bytes(&self, config: &Config) -> u32 {
        (self.capacity_bytes / FILES_PER_CAPACITY).max(MIN_FILE_BYTES).min(config.file_bytes.into()) as u32
    }
}

impl Resize {
    pub fn grows(&self) -> bool {
        self.base_growth_bytes + self.tree_growth_bytes > 0
    }

    /// Waits for the disk.
    pub fn carry_out(&self, disk: &dyn Disk) -> io::Result<()> {
        ballast::grow(disk, BALLAST, self.base_growth_bytes)?;
        ballast::grow(disk, TREE_BALLAST, self.tree_growth_bytes)?;
        if self.release_bytes > 0 {
            if_present(ballast::release(disk, self.release_bytes))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// A volume of 640 MiB, so with a floor of 32 MiB and a base of 16 MiB, under a log of 200 MiB.
    fn volume(free_mib: u64, tree_file_mib: u64, freed_mib: u64) -> Measurement {
        Measurement {
            total_bytes: 640 * MIB,
            free_bytes: free_mib * MIB,
            log_bytes: 200 * MIB,
            ballast_bytes: (16 + tree_file_mib + freed_mib) * MIB,
            base_file_bytes: 16 * MIB,
            tree_file_bytes: tree_file_mib * MIB,
            is_short: free_mib < 32,
            ..Measurement::default()
        }
    }

    fn data(tree_mib: u64) -> Data {
        Data { tree_bytes: tree_mib * MIB, record_bytes: tree_mib * MIB, checkpoint_bytes: 0 }
    }

    fn divided(volume: Measurement, tree_mib: u64) -> Division {
        volume.divide(&Config::default(), data(tree_mib))
    }

    fn resize(tree_growth_mib: u64, release_mib: u64) -> Resize {
        Resize {
            base_growth_bytes: 0,
            tree_growth_bytes: tree_growth_mib * MIB,
            release_bytes: release_mib * MIB,
        }
    }

    #[test]
    fn the_ballast_follows_the_tree_and_leaves_the_floor_alone() {
        assert_eq!(divided(volume(400, 0, 0), 2).resize, resize(0, 0));
        assert_eq!(divided(volume(400, 28, 0), 20).resize, resize(22, 0));
        assert_eq!(divided(volume(40, 0, 0), 20).resize, resize(8, 0));
        assert_eq!(divided(volume(400, 52, 0), 20).resize, resize(0, 0));
        assert_eq!(divided(volume(400, 24, 0), 2).resize, resize(0, 24));
    }

    #[test]
    fn the_ballast_holds_the_next_checkpoint_too_and_is_not_cut_back_after_it() {
        let dirty = Data { checkpoint_bytes: 20 * MIB, ..data(20) };
        assert_eq!(volume(400, 50, 0).divide(&Config::default(), dirty).resize, resize(20, 0));
        assert_eq!(divided(volume(380, 70, 0), 20).resize, resize(0, 0));
    }

    #[test]
    fn the_trees_share_counts_as_capacity_but_puts_cannot_use_it() {
        let (before, after) = (divided(volume(400, 0, 0), 20), divided(volume(350, 50, 0), 20));
        assert_eq!((before.capacity_bytes, after.capacity_bytes), (568 * MIB, 568 * MIB));
        assert_eq!((before.put_ceiling_bytes, after.put_ceiling_bytes), (518 * MIB, 518 * MIB));
        let full = divided(volume(0, 50, 0), 20);
        assert_eq!((full.put_ceiling_bytes, full.volume_ceiling_bytes), (200 * MIB, 266 * MIB));
    }

    #[test]
    fn freed_files_are_kept_for_puts_only_while_the_volume_is_short() {
        let short = divided(volume(0, 0, 20), 0);
        assert!(short.keeps_freed_files);
        assert_eq!((short.capacity_bytes, short.put_ceiling_bytes), (220 * MIB, 220 * MIB));
        let ample = divided(volume(0, 0, 50), 0);
        assert_eq!((ample.keeps_freed_files, ample.resize), (false, resize(0, 2)));
        let roomy = divided(volume(400, 0, 48), 10);
        assert_eq!((roomy.keeps_freed_files, roomy.resize), (false, resize(21, 48)));
    }

    #[test]
    fn the_free_space_of_a_refusing_volume_counts_only_once_the_ballast_holds_it() {
        let refusing = divided(Measurement { is_refusing: true, is_short: true, ..volume(400, 0, 0) }, 0);
        assert_eq!((refusing.put_ceiling_bytes, refusing.resize), (200 * MIB, resize(32, 0)));
    }

    #[test]
    fn the_ballast_gives_way_to_the_log_under_a_cap() {
        let config = Config { max_disk_bytes: Some(512 * MIB), ..Config::default() };
        let near_cap = Measurement { log_bytes: 476 * MIB, ..volume(100, 22, 0) };
        assert_eq!(near_cap.divide(&config, data(20)).resize, resize(0, 12));
    }
}
