//! How much more the log can take.
//!
//! A log that fills its disk cannot free any of it, because deleting, checkpointing and cleaning all write
//! first. So there are three limits, each below the one before:
//!
//! 1. The *capacity* is what the log may grow to: the configured cap, or the volume less a *floor* left to
//!    others.
//! 2. Puts stop a *reserve* short of the capacity. The reserve is for deletes, checkpoints and the cleaner.
//! 3. Live data may fill four fifths of what puts may. A log with no garbage at all could not be cleaned.

use std::sync::Arc;

use matchpoint_vlsn::FileNumber;
use parking_lot::Mutex;

use crate::apply::state_machine::{StateMachine, TreeSize};
use crate::common::config::Config;
use crate::common::fault::Result;
use crate::datadir::directory::SET_ASIDE;
use crate::disk::ballast::{self, BALLAST};
use crate::disk::{Disk, DiskPath};
use crate::log::{LOG, Log};

/// A twentieth of the volume is left to others, up to this much.
const MAX_FLOOR_BYTES: u64 = 128 << 20;
/// The reserve is a fifth of the capacity up to this much, plus the size of the tree, which one range
/// delete can rewrite.
const MAX_RESERVE_BYTES: u64 = 4 << 30;
/// The ballast takes no more than this part of the cap or of the volume.
const BALLASTS_PER_DISK: u64 = 32;
const FILES_PER_CAPACITY: u64 = 48;
const MIN_FILE_BYTES: u64 = 256 << 10;

/// What a node can still take, as it tells the master.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Headroom {
    /// How much the log can grow before puts stop. Writers are paced by it.
    pub free_bytes: u64,
    /// How much can be put now, which is less if live data is what fills the disk.
    pub fitting_bytes: u64,
    /// Present if only moving the horizon could make more fit. It is the horizon at which that was found.
    pub settled_at: Option<u64>,
    /// History is too large unless the horizon is at least here.
    pub horizon: u64,
    /// What the log may grow to.
    pub capacity_bytes: u64,
}

/// Whether entries fit a replica's disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fit {
    Yes,
    /// Only by using the space that the cleaner needs.
    Barely,
    No,
}

/// What the cap and the volume allowed when they were last looked at.
#[derive(Clone, Copy)]
pub(crate) struct Measurement {
    capacity_bytes: u64,
    /// The size at which the log would meet the cap or fill the volume.
    ceiling_bytes: u64,
    /// The size at which the log would fill the volume and use up the ballast too.
    volume_ceiling_bytes: u64,
    /// What the data directory holds beside the log.
    other_bytes: u64,
    /// The size that the ballast should be given, if it has another.
    new_ballast_bytes: Option<u64>,
}

impl Measurement {
    /// Waits for the disk.
    pub fn take(disk: &dyn Disk, config: &Config, log_bytes: u64) -> Result<Self> {
        let root = DiskPath { disk, path: "" };
        let volume = disk.volume().map_err(root.failed("measure"))?;
        let mut names = root.list()?;
        let ballast_bytes = DiskPath { disk, path: BALLAST }.size()?.unwrap_or(0);
        let allowed_bytes =
            config.ballast_bytes.min(config.max_disk_bytes.unwrap_or(u64::MAX) / BALLASTS_PER_DISK);
        let wanted_bytes = allowed_bytes.min(volume.total_bytes / BALLASTS_PER_DISK);
        // What cannot be read, such as another user's `lost+found`, is not this node's.
        names.retain(|name| name != LOG);
        let other_bytes = names.iter().filter_map(|name| disk.size(name).ok()).sum();
        let floor_bytes = (volume.total_bytes / 20).min(MAX_FLOOR_BYTES);
        let cap_bytes = config.max_disk_bytes.unwrap_or(u64::MAX).saturating_sub(other_bytes);
        let volume_ceiling_bytes = log_bytes + volume.free_bytes;
        Ok(Self {
            capacity_bytes: cap_bytes.min(volume_ceiling_bytes.saturating_sub(floor_bytes)),
            ceiling_bytes: cap_bytes.min(volume_ceiling_bytes),
            volume_ceiling_bytes: volume_ceiling_bytes + ballast_bytes,
            other_bytes,
            new_ballast_bytes: Some(wanted_bytes).filter(|&wanted| {
                ballast_bytes > allowed_bytes
                    || (ballast_bytes < wanted && volume.free_bytes > floor_bytes + 2 * wanted)
            }),
        })
    }

    /// Gives the ballast the size that this measurement wants. Waits for the disk.
    pub(super) fn resize_ballast(&self, disk: &dyn Disk) -> Result<()> {
        let resized = self.new_ballast_bytes.map_or(Ok(()), |bytes| ballast::resize(disk, bytes));
        resized.map_err(DiskPath { disk, path: BALLAST }.failed("write"))
    }

    /// The size at which a log file is full. A small disk gets small files, since space is freed a file at a
    /// time.
    pub fn file_bytes(&self, config: &Config) -> u32 {
        (self.capacity_bytes / FILES_PER_CAPACITY).max(MIN_FILE_BYTES).min(config.file_bytes.into()) as u32
    }
}

/// What the last call of maintenance concluded.
#[derive(Clone, Copy, Default)]
pub(super) struct Outlook {
    /// History is too large unless the horizon is at least here.
    pub wanted_horizon: u64,
    /// Present if there was nothing left to free.
    pub settled: Option<Settled>,
}

/// Nothing more can be freed until one of these changes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Settled {
    pub horizon: u64,
    pub newest_file: FileNumber,
}

/// The thresholds that follow from the measurements and the log's present size.
pub(crate) struct Limits {
    disk: Measurement,
    log_bytes: u64,
    live_bytes: u64,
    pub node_bytes: u64,
    dirty_bytes: u64,
    pub file_bytes: u64,
}

impl Limits {
    pub fn capacity_bytes(&self) -> u64 {
        self.disk.capacity_bytes
    }

    pub fn other_bytes(&self) -> u64 {
        self.disk.other_bytes
    }

    fn reserve_bytes(&self) -> u64 {
        (self.capacity_bytes() / 5).min(MAX_RESERVE_BYTES) + self.node_bytes.min(self.capacity_bytes() / 5)
    }

    fn free_bytes(&self) -> u64 {
        (self.capacity_bytes() - self.reserve_bytes()).saturating_sub(self.log_bytes)
    }

    /// How much more live data fits.
    fn live_headroom_bytes(&self) -> u64 {
        ((self.capacity_bytes() - self.reserve_bytes()) / 5 * 4).saturating_sub(self.live_bytes)
    }

    pub fn spare_bytes(&self) -> u64 {
        self.disk.ceiling_bytes.saturating_sub(self.log_bytes)
    }

    pub fn is_under_pressure(&self) -> bool {
        self.free_bytes() <= self.reserve_bytes() / 2
    }

    pub fn is_critical(&self) -> bool {
        self.free_bytes() <= self.reserve_bytes() / 4
    }

    /// How much the files that history needs may take.
    pub fn history_bytes(&self) -> u64 {
        if self.is_critical() { 0 } else { (self.capacity_bytes() / 4).min(self.live_headroom_bytes()) }
    }

    /// How much the files that are kept only for absent replicas may take.
    pub fn reserved_bytes(&self) -> u64 {
        if self.is_under_pressure() { 0 } else { self.capacity_bytes() / 8 }
    }

    pub fn checkpoint_interval_bytes(&self) -> u64 {
        (self.capacity_bytes() / 8).max(self.file_bytes)
    }

    /// What a checkpoint would log now. A node takes less than half as much in the log as in memory.
    pub fn checkpoint_cost_bytes(&self) -> u64 {
        self.dirty_bytes / 2
    }

    /// Whether a checkpoint and `step_bytes` more fit the volume. They may pass the cap, or a directory that
    /// is over its cap could never shrink.
    pub fn allows_maintenance(&self, step_bytes: u64) -> bool {
        self.volume_spare_bytes() > self.checkpoint_cost_bytes() + step_bytes
    }

    /// How much live data one cleaner run may copy.
    pub fn movable_bytes(&self) -> u64 {
        (self.spare_bytes() / 2).max(self.file_bytes).min(self.volume_spare_bytes() / 2)
    }

    pub fn volume_spare_bytes(&self) -> u64 {
        self.disk.volume_ceiling_bytes.saturating_sub(self.log_bytes)
    }
}

/// Keeps the last measurement of the disk. Only the methods that say so wait for the disk.
pub(crate) struct Capacity {
    log: Arc<Log>,
    state_machine: Arc<StateMachine>,
    config: Config,
    measurement: Mutex<Measurement>,
    outlook: Mutex<Outlook>,
}

impl Capacity {
    pub(super) fn new(
        log: Arc<Log>,
        state_machine: Arc<StateMachine>,
        config: Config,
        measurement: Measurement,
    ) -> Self {
        Self { log, state_machine, config, measurement: Mutex::new(measurement), outlook: Mutex::default() }
    }

    /// Returns the new measurement. Waits for the disk.
    pub fn remeasure(&self) -> Result<Measurement> {
        let measured =
            Measurement::take(&**self.log.files().disk(), &self.config, self.log.protector.total_bytes())?;
        self.log.set_file_bytes(measured.file_bytes(&self.config));
        *self.measurement.lock() = measured;
        Ok(measured)
    }

    /// Deletes the damaged files that the node set aside when it rejoined. Returns whether there were any.
    /// Waits for the disk.
    pub fn drop_set_aside(&self) -> Result<bool> {
        let set_aside = DiskPath { disk: &**self.log.files().disk(), path: SET_ASIDE };
        let exists = set_aside.exists()?;
        set_aside.remove()?;
        Ok(exists)
    }

    pub(super) fn set_outlook(&self, outlook: Outlook) {
        *self.outlook.lock() = outlook;
    }

    pub fn limits(&self) -> Limits {
        let log_bytes = self.log.protector.total_bytes();
        let TreeSize { live_bytes, node_bytes, dirty_bytes } = self.state_machine.tree_size();
        let disk = *self.measurement.lock();
        let file_bytes = disk.file_bytes(&self.config).into();
        Limits { disk, log_bytes, live_bytes, node_bytes, dirty_bytes, file_bytes }
    }

    pub fn headroom(&self) -> Headroom {
        let limits = self.limits();
        let view = self.state_machine.view();
        let horizon = view.applied.horizon;
        let now = Settled { horizon, newest_file: self.log.end().file() };
        let outlook = *self.outlook.lock();

        let free_bytes = limits.free_bytes();
        let live_headroom_bytes = limits.live_headroom_bytes();
        // Cleaning frees only garbage. So it cannot help if live data is the tighter limit, and is fully
        // compressed.
        let is_full_of_live_data = view.compressed >= horizon && live_headroom_bytes <= free_bytes;
        let is_settled = outlook.settled == Some(now) || is_full_of_live_data;
        Headroom {
            free_bytes,
            fitting_bytes: free_bytes.min(live_headroom_bytes),
            settled_at: is_settled.then_some(horizon),
            horizon: outlook.wanted_horizon,
            capacity_bytes: limits.capacity_bytes(),
        }
    }

    pub fn fit(&self, bytes: u64) -> Fit {
        let limits = self.limits();
        if limits.spare_bytes() >= bytes + (limits.reserve_bytes() / 2).min(4 * limits.file_bytes) {
            Fit::Yes
        } else if limits.volume_spare_bytes() >= bytes + (limits.file_bytes / 4).min(MIN_FILE_BYTES) {
            Fit::Barely
        } else {
            Fit::No
        }
    }
}
