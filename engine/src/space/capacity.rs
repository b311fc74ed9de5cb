//! How much more the log can take.
//!
//! A log that fills its disk cannot free any of it, because deleting, checkpointing and cleaning all write
//! first. So there are three limits, each below the one before:
//!
//! 1. The *capacity* is what the log may grow to: the configured cap, or the volume less a *floor* left to
//!    others.
//! 2. Puts stop a *reserve* short of the capacity. The reserve is for deletes, checkpoints and the cleaner.
//! 3. Live data may fill four fifths of what puts may. A log with no garbage at all could not be cleaned.
//!
//! The `volume` module finds the capacity, and holds part of the reserve against other programs.

use std::sync::Arc;

use matchpoint_vlsn::FileNumber;
use parking_lot::Mutex;

use super::estimate::{self, Density};
use super::volume::{Data, Division, MIN_FILE_BYTES, Measurement};
use crate::apply::state_machine::{StateMachine, TreeSize};
use crate::common::config::Config;
use crate::common::fault::{Fault, Result};
use crate::datadir::directory::SET_ASIDE;
use crate::disk::ballast::BALLAST;
use crate::disk::{DiskPath, lacks_room};
use crate::format::batch::Batch;
use crate::log::Log;

/// The reserve is a fifth of the capacity up to this much, plus the size of the tree, which one range
/// delete can rewrite.
const MAX_RESERVE_BYTES: u64 = 4 << 30;
/// A volume counts as short for this many calls of maintenance after it last was, which is about ten seconds.
/// A program that fills it may take a while to notice room that the node has given back.
const SHORT_ROUNDS: u32 = 100;
/// The volume is measured again before the log grows by an eighth of the ballast's base, or else by this much.
const MIN_UNMEASURED_BYTES: u64 = 16 << 10;
/// A smaller member makes this log's files no smaller than this part of the log.
const MAX_FILES_FOR_OTHERS: u64 = 256;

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
    disk: Division,
    log_bytes: u64,
    live_bytes: u64,
    pub node_bytes: u64,
    dirty_bytes: u64,
    /// What a checkpoint would log now.
    checkpoint_bytes: u64,
    /// About the most that deleting every key would log.
    rewrite_bytes: u64,
    /// Whether the volume refused the last write, even with the ballast.
    is_stalled: bool,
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
        // Puts stop short of the ballast by enough for the replicas to take what the master has accepted.
        let put_ceiling_bytes = self.disk.put_ceiling_bytes.saturating_sub(self.reserve_bytes() / 4);
        self.room_below(put_ceiling_bytes.min(self.capacity_bytes() - self.reserve_bytes()))
    }

    fn room_below(&self, ceiling_bytes: u64) -> u64 {
        if self.is_stalled { 0 } else { ceiling_bytes.saturating_sub(self.log_bytes) }
    }

    /// How much more live data fits.
    fn live_headroom_bytes(&self) -> u64 {
        ((self.capacity_bytes() - self.reserve_bytes()) / 5 * 4).saturating_sub(self.live_bytes)
    }

    pub fn spare_bytes(&self) -> u64 {
        self.room_below(self.disk.ceiling_bytes)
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

    /// What a checkpoint would log now.
    pub fn checkpoint_cost_bytes(&self) -> u64 {
        self.checkpoint_bytes
    }

    /// What a checkpoint must free to be worth taking early. The dirty nodes may change again and be logged
    /// twice, so it is more than the checkpoint's cost, unless the room is needed now.
    pub fn least_gain_bytes(&self) -> u64 {
        match self.lives_on_ballast() {
            false => self.checkpoint_bytes.max(self.dirty_bytes / 2),
            // Soon it would not fit, and then nothing could be freed at all.
            true if 3 * self.checkpoint_bytes >= self.room_bytes() => 0,
            true => self.checkpoint_bytes,
        }
    }

    /// Whether a checkpoint fits the volume. It may pass the cap, or a directory that is over its cap could never
    /// shrink.
    pub fn allows_checkpoint(&self) -> bool {
        self.allows_checkpoint_after(0)
    }

    /// Whether it still would once `bytes` more are logged.
    pub fn allows_checkpoint_after(&self, bytes: u64) -> bool {
        self.room_bytes() > self.checkpoint_bytes + bytes
    }

    /// Whether the ballast is most of the room that is left.
    pub fn lives_on_ballast(&self) -> bool {
        self.disk.lives_on_ballast
    }

    /// Whether every key could be deleted, and a checkpoint taken, with no ballast.
    pub fn is_roomy(&self) -> bool {
        !self.lives_on_ballast() && self.room_bytes() / 2 > self.checkpoint_bytes + self.rewrite_bytes
    }

    /// Whether a freed log file should become ballast.
    pub fn keeps_freed_files(&self) -> bool {
        self.disk.keeps_freed_files
    }

    /// How much the tree may log because a cleaner run has moved `moved_bytes`. Each moved record changes a
    /// slot, and a leaf is logged whole once a fifth of its slots have changed.
    pub fn moving_cost_bytes(&self, moved_bytes: u64) -> u64 {
        let share =
            u128::from(moved_bytes) * u128::from(self.node_bytes) / u128::from(self.live_bytes.max(1));
        (5 * share).min(self.node_bytes.into()) as u64
    }

    /// How much live data one cleaner run may copy.
    pub fn movable_bytes(&self) -> u64 {
        if !self.lives_on_ballast() {
            return (self.spare_bytes() / 2).max(self.file_bytes).min(self.volume_spare_bytes() / 2);
        }
        // A run that does not fit with its tree changes and its checkpoint frees nothing, and spends the ballast.
        let bytes = self.room_bytes().saturating_sub(self.checkpoint_bytes) / 4 * 3;
        let cost_bytes = self.moving_cost_bytes(bytes);
        let in_proportion = u128::from(bytes) * u128::from(self.live_bytes)
            / u128::from(self.live_bytes + 5 * self.node_bytes).max(1);
        bytes.saturating_sub(cost_bytes).max(in_proportion as u64)
    }

    /// How much more the log can write, with all of the ballast.
    pub fn volume_spare_bytes(&self) -> u64 {
        self.room_below(self.disk.volume_ceiling_bytes)
    }

    /// How much of that batches and maintenance may use. The rest is for elections, which write a vote and an
    /// empty entry. Without those, a group could not serve linearizable reads after a restart.
    pub fn room_bytes(&self) -> u64 {
        self.volume_spare_bytes().saturating_sub((self.file_bytes / 4).min(MIN_FILE_BYTES))
    }
}

/// Keeps the last measurement of the disk. Only the methods that say so wait for the disk.
pub(crate) struct Capacity {
    log: Arc<Log>,
    state_machine: Arc<StateMachine>,
    config: Config,
    /// Held while the disk is measured or the ballast is resized, and taken before `known`.
    trend: Mutex<Trend>,
    known: Mutex<Known>,
    outlook: Mutex<Outlook>,
}

#[derive(Clone, Copy)]
struct Known {
    measurement: Measurement,
    /// How much had been appended at that measurement.
    appended_bytes: u64,
    density: Density,
    /// The capacity of the smallest member that this node feeds.
    smallest_member_bytes: Option<u64>,
}

/// What one measurement leaves for the next.
struct Trend {
    /// If the ballast is found smaller than this, the volume has refused a write.
    ballast_bytes: u64,
    is_refusing: bool,
    /// For how many more calls of maintenance the volume counts as short.
    short_rounds: u32,
    /// The dirty bytes and the appended bytes at which the density was found.
    density_at: (u64, u64),
}

impl Capacity {
    pub(super) fn new(
        log: Arc<Log>,
        state_machine: Arc<StateMachine>,
        config: Config,
        measurement: Measurement,
    ) -> Self {
        let trend = Trend {
            ballast_bytes: measurement.ballast_bytes,
            is_refusing: false,
            // A restart must not give away the freed files that the last run has kept.
            short_rounds: if measurement.is_short || measurement.has_freed_files() {
                SHORT_ROUNDS
            } else {
                0
            },
            density_at: (0, 0),
        };
        let known = Known {
            measurement,
            appended_bytes: 0,
            density: Density::default(),
            smallest_member_bytes: None,
        };
        Self {
            log,
            state_machine,
            config,
            trend: trend.into(),
            known: known.into(),
            outlook: Mutex::default(),
        }
    }

    /// Waits for the disk.
    pub fn remeasure(&self) -> Result<()> {
        self.measure(&mut self.trend.lock())
    }

    /// Whether another program or a quota could have taken the room for `bytes` more, unnoticed, by so much
    /// that the ballast would not make up for it.
    pub fn is_outdated_for(&self, bytes: u64) -> bool {
        let appended_bytes = self.known.lock().appended_bytes;
        let base_bytes = self.limits().disk.base_bytes;
        let unmeasured_bytes = self.log.appended_bytes().saturating_sub(appended_bytes) + bytes;
        base_bytes > 0 && unmeasured_bytes > (base_bytes / 8).max(MIN_UNMEASURED_BYTES)
    }

    /// The limits, from a new measurement if the last is outdated. Waits for the disk.
    pub fn fresh_limits(&self) -> Result<Limits> {
        if self.is_outdated_for(0) {
            self.remeasure_unless_busy()?;
        }
        Ok(self.limits())
    }

    /// Measures the disk, unless maintenance is doing so. Waits for the disk.
    pub fn remeasure_unless_busy(&self) -> Result<()> {
        self.trend.try_lock().map_or(Ok(()), |mut trend| self.measure(&mut trend))
    }

    fn measure(&self, trend: &mut Trend) -> Result<()> {
        let appended_bytes = self.log.appended_bytes();
        let written_bytes = self.log.protector.total_bytes().saturating_sub(self.log.unwritten_bytes());
        let mut measurement = Measurement::take(&**self.log.files().disk(), written_bytes)?;
        trend.is_refusing |= measurement.ballast_bytes < trend.ballast_bytes;
        // A volume that reports how full it is needs no other evidence.
        trend.is_refusing &= !measurement.is_below_floor();
        trend.ballast_bytes = measurement.ballast_bytes;
        if measurement.is_short || trend.is_refusing {
            trend.short_rounds = SHORT_ROUNDS;
        }
        measurement.is_refusing = trend.is_refusing;
        measurement.is_short = trend.short_rounds > 0;
        let smallest_member_bytes = {
            let mut known = self.known.lock();
            known.measurement = measurement;
            known.appended_bytes = appended_bytes;
            known.smallest_member_bytes
        };
        // A restore copies whole files, so the history in one large file would not fit a small member.
        let for_others = smallest_member_bytes.map_or(u64::MAX, |capacity_bytes| {
            (capacity_bytes / 16).max(written_bytes / MAX_FILES_FOR_OTHERS).max(MIN_FILE_BYTES)
        });
        self.log.set_file_bytes(self.limits().file_bytes.min(for_others) as u32);
        Ok(())
    }

    /// Measures the disk and the dirty nodes, and gives the ballast its due size. Returns a failure to do the
    /// latter, which stops nothing. Waits for the disk.
    pub(super) fn tend(&self) -> Result<Option<Fault>> {
        let trend = &mut *self.trend.lock();
        let now = (self.state_machine.tree_size().dirty_bytes, self.log.appended_bytes());
        if trend.density_at != now {
            trend.density_at = now;
            let density = Density::of(&self.state_machine.view(), now.0);
            self.known.lock().density = density;
        }
        trend.short_rounds = trend.short_rounds.saturating_sub(1);
        self.measure(trend)?;
        if self.log.is_stalled() {
            return Ok(None);
        }

        let disk = &**self.log.files().disk();
        let resize = self.limits().disk.resize;
        if resize == Default::default() && !trend.is_refusing {
            return Ok(None);
        }
        let resized = resize.carry_out(disk);
        trend.is_refusing = match &resized {
            Ok(()) => trend.is_refusing && resize.grows(),
            Err(error) => trend.is_refusing || lacks_room(error),
        };
        trend.ballast_bytes = 0;
        self.measure(trend)?;
        let failure = resized.err().filter(|error| !lacks_room(error));
        Ok(failure.map(DiskPath { disk, path: BALLAST }.failed("write")))
    }

    pub fn set_smallest_member(&self, capacity_bytes: Option<u64>) {
        self.known.lock().smallest_member_bytes = capacity_bytes;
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
        let Known { measurement, density, .. } = *self.known.lock();
        let checkpoint_bytes = density.logged_bytes(dirty_bytes);
        let data = Data {
            tree_bytes: node_bytes + checkpoint_bytes,
            record_bytes: live_bytes.saturating_sub(node_bytes),
            checkpoint_bytes,
        };
        let disk = measurement.divide(&self.config, data);
        let is_stalled = self.log.is_stalled();
        let file_bytes = disk.file_bytes(&self.config).into();
        Limits {
            disk,
            log_bytes,
            live_bytes,
            node_bytes,
            dirty_bytes,
            checkpoint_bytes,
            rewrite_bytes: data.rewrite_bytes(),
            is_stalled,
            file_bytes,
        }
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
        let is_settled = outlook.settled == Some(now) || is_full_of_live_data || limits.room_bytes() == 0;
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
        if limits.spare_bytes() >= bytes.max(1) + (limits.reserve_bytes() / 2).min(4 * limits.file_bytes) {
            Fit::Yes
        } else if limits.room_bytes() >= bytes.max(1) {
            Fit::Barely
        } else {
            Fit::No
        }
    }

    /// The most that batches of `bytes` can need, whatever they hold. A put's key is logged again in the tree.
    pub fn most_needed_by(&self, bytes: u64) -> u64 {
        3 * bytes + self.limits().rewrite_bytes
    }

    /// About how much the batch in `payload` needs, with its changes to the tree. Waits for the disk.
    pub fn needed_by(&self, payload: &[u8]) -> u64 {
        let max_bytes = self.limits().rewrite_bytes;
        let view = self.state_machine.view();
        let estimate = |batch| estimate::change_bytes(&view, &batch, self.config.node_slots, max_bytes).ok();
        // Whoever applies the batch meets the same fault, and deals with it.
        payload.len() as u64 + Batch::decode(payload).ok().and_then(estimate).unwrap_or(max_bytes)
    }
}
