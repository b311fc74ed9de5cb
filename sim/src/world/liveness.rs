//! Demands progress while faults last.
//!
//! A group that recovers once every fault has ended may still be stuck for as long as one of them lasts. So
//! this picks a *core*, a majority that holds a sound copy of everything, and ends only the faults within it.
//! The faults outside it stay, and more are added. The core then has to take writes within a bound.

use std::time::Duration;

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::finish::{MAX_RESTORE_TIME, RECOVERY_TIME};
use super::{Crash, World, name};
use crate::checks::{Checked, Invariant};
use crate::clock;
use crate::mode::{BALLAST_FOR_ELECTIONS, Mode};
use crate::trace::{self, SimMark, Source};
use crate::workloads::{Demand, Request};

/// The bound is `RECOVERY_TIME`, plus this many times the slowest fsync and the slowest link. A start, an
/// election and the writes take about 20 fsyncs in a row, and an election may have to be tried again.
const DELAYS_IN_BOUND: u32 = 60;
/// One write could be luck, between two elections.
const WRITES: u32 = 3;
/// How long clients go on writing to full volumes before reads are demanded.
const FULL_TIME: Duration = Duration::from_secs(2);

/// What can befall a machine outside the core for good.
#[derive(Clone, Copy)]
enum Fate {
    /// It keeps the faults that it has, if any.
    Unchanged,
    Dead(Crash),
    Paused,
    HungDisk,
    FullVolume,
    Deaf,
    Mute,
    /// It reaches, and is reached by, only one member of the core.
    Bridged,
}

impl World {
    /// Checks that a connected majority takes writes, whatever becomes of the other machines.
    pub fn require_liveness(&mut self) -> Checked {
        let core = self.choose_core();
        let outside: Vec<_> = self.nodes().filter(|node| !core.contains(node)).collect();
        let names = core.iter().copied().map(name).collect::<Vec<_>>().join(",");
        trace::record(Source::World, format_args!("liveness: faults end within {names}, and last elsewhere"));
        self.connect(&core);
        core.iter().for_each(|&node| self.end_faults_of(node));
        outside.iter().for_each(|&node| self.seal_fate(node, &core));

        self.require_writes(&core)?;
        let marks = (!outside.is_empty()).then_some(SimMark::WroteDespiteLastingFaults);
        trace::record_marked(Source::World, marks, "liveness: the core takes writes");
        Ok(())
    }

    /// Checks that reads go on while other programs keep the volumes full, and that writes resume afterwards.
    pub fn require_reads_on_full_volumes(&mut self) -> Checked {
        let everyone: Vec<_> = self.nodes().collect();
        self.connect(&everyone);
        self.nodes().for_each(|node| self.end_faults_of(node));
        self.require_writes(&everyone)?;
        self.run_until(&everyone, "a change of the members does not end", |world| world.operator.is_idle())?;
        self.require_of_each(Request::Read, "a node answers no read")?;

        trace::record(Source::World, "liveness: every volume fills");
        let master = self.master();
        for node in self.nodes() {
            if self.rng.random() { self.fill_volume(node) } else { self.keep_volume_full(node) }
        }
        let _deletes = self.clients.demand(self.rng.random_range(self.nodes()), Request::DeleteEverything);
        let end = clock::elapsed() + FULL_TIME;
        self.run_until(&everyone, "time stands still", |_| clock::elapsed() >= end)?;
        let reads: Vec<_> = self.nodes().map(|node| self.clients.demand(node, Request::Read)).collect();
        self.run_until(&everyone, "no node with a full volume answers a linearizable read", |world| {
            // The ballast is at most a 32nd of the cap. The caps here are far below any that a node accepts.
            let lacks_room_to_elect =
                world.settings.engine.max_disk_bytes.is_some_and(|bytes| bytes / 32 < BALLAST_FOR_ELECTIONS);
            reads.iter().any(|reads| reads.answers() > 0) || (lacks_room_to_elect && world.master() != master)
        })?;

        let restarted = self.rng.random_range(self.nodes());
        self.crash(restarted, Crash::Kill);
        self.require_of_each(Request::StaleRead, "a node with a full volume answers no read")?;
        trace::record_marked(Source::World, [SimMark::ReadOnFullVolumes], "liveness: reads go on");
        self.nodes().for_each(|node| self.free_volume(node));
        Ok(())
    }

    /// As few machines as can do without the rest, or all of them while the members are being changed.
    fn choose_core(&mut self) -> Vec<usize> {
        let mut core: Vec<_> = self.nodes().collect();
        if !self.operator.is_idle() {
            return core;
        }
        let pieces: Vec<_> = self.nodes().map(|node| self.pieces(node)).collect();
        let mut copies = self.copies(&pieces);
        let mut candidates = core.clone();
        candidates.shuffle(&mut self.rng);
        // The loss of the master matters most.
        if let Some((master, _)) = self.master().filter(|_| self.rng.random()) {
            candidates.sort_by_key(|&node| node != master);
        }
        for node in candidates {
            let mut without = copies.clone();
            without.holdings[node].is_lost = true;
            if without.are_enough() {
                copies = without;
                core.retain(|&member| member != node);
            }
        }
        core
    }

    /// Ends the faults of the links between the machines of `core`.
    fn connect(&mut self, core: &[usize]) {
        let keeps_slow_links = self.settings.mode == Mode::SlowDisks;
        let leaves_core = |(from, to): &(usize, usize)| !core.contains(from) || !core.contains(to);
        self.change_network(|network| {
            network.cut.retain(leaves_core);
            network.stalled.retain(leaves_core);
            network.slow.take_if(|(node, _)| core.contains(node) && !keeps_slow_links);
        });
    }

    fn seal_fate(&mut self, node: usize, core: &[usize]) {
        use Fate::*;
        let fates =
            [Unchanged, Dead(Crash::Kill), Dead(Crash::PowerLoss), Paused, HungDisk, Deaf, Mute, Bridged];
        let can_fill = self.settings.mode == Mode::FullVolumes;
        let fate =
            if can_fill && self.rng.random() { Some(&FullVolume) } else { fates.choose(&mut self.rng) };
        match *fate.expect("there are choices") {
            Unchanged => {}
            Dead(crash) => self.crash(node, crash),
            Paused => self.pause(node),
            HungDisk => self.set_disk_hangs(node, true),
            FullVolume => self.keep_volume_full(node),
            Deaf => self.cut_one_way(core, &[node]),
            Mute => self.cut_one_way(&[node], core),
            Bridged => {
                let bridge = *core.choose(&mut self.rng).expect("the core has members");
                let rest: Vec<_> = core.iter().copied().filter(|&member| member != bridge).collect();
                self.cut(&[node], &rest);
            }
        }
    }

    /// Any one member of the core may take the writes, because the master may be outside it and reach only
    /// some.
    fn require_writes(&mut self, core: &[usize]) -> Checked {
        // On capped disks, the usual clients would fill whatever room the demands make.
        if self.settings.engine.max_disk_bytes.is_some() {
            self.clients.stop();
        }
        let writes: Vec<_> = core.iter().map(|&node| self.clients.demand(node, Request::Write)).collect();
        self.run_until(core, "a connected majority takes no writes", |_| {
            writes.iter().map(Demand::answers).any(|answers| answers >= WRITES)
        })
    }

    fn require_of_each(&mut self, request: Request, failure: &str) -> Checked {
        let everyone: Vec<_> = self.nodes().collect();
        let demands: Vec<_> = self.nodes().map(|node| self.clients.demand(node, request)).collect();
        self.run_until(&everyone, failure, |world| {
            // A node that has given up its log for a restore has nothing to read until there is room for that.
            let has_no_data = |node| {
                let member = world.member(node).filter(|_| world.machines[node].filled.is_some());
                member.is_some_and(|member| member.is_replaying())
            };
            demands.iter().enumerate().all(|(node, demand)| demand.answers() > 0 || has_no_data(node))
        })
    }

    /// Keeps the machines of `core` running until `is_done`, and fails if that takes longer than the bound.
    fn run_until(&mut self, core: &[usize], failure: &str, is_done: impl Fn(&Self) -> bool) -> Checked {
        let slowest_fsync = self.machines.iter().map(|machine| *machine.hardware.fsync_delay.lock()).max();
        let slowest_link = self.network.slow.map(|(_, latency)| latency);
        let bound = RECOVERY_TIME
            + (slowest_fsync.unwrap_or_default() + slowest_link.unwrap_or_default()) * DELAYS_IN_BOUND;
        let began = clock::elapsed();
        while !is_done(self) {
            if clock::elapsed() >= self.last_progress.clamp(began, began + MAX_RESTORE_TIME) + bound {
                // A wrong answer is the better explanation, if there was one.
                self.monitor.check_history(&self.clients.history())?;
                return Err(Invariant::Liveness.broken(format!("{failure} within {bound:?}")));
            }
            core.iter().for_each(|&node| self.start(node));
            self.step()?;
        }
        Ok(())
    }
}
