//! Scenarios, which play one case step by step, and planted bugs, which show that the checks can fail.
//!
//! This file has the helpers that scenarios are written with. Each submodule covers one subject.

mod damaged_entries;
mod faults;
mod healing;
mod leases;
mod marks;
mod members;
mod only_copy;
mod planted;
mod regressions;
mod scenarios;
mod shortage;
mod slowness;
mod succession;
mod transactions;
mod tree_repair;
mod volume;

use std::time::Duration;

use matchpoint_engine::planted::{Bug, PLANTED};
use matchpoint_engine::{Config, Mark};
use matchpoint_node::Timers;

use crate::checks::{Checked, Invariant};
use crate::clock;
use crate::run::{Report, run};
use crate::settings::{Settings, Workload, millis};
use crate::trace::{self, AnyMark, Event, SimMark, Source, name};
use crate::world::World;

/// Long enough for a few failovers with the default timers.
const PATIENCE: Duration = Duration::from_secs(20);

/// What a busy node logs all the time. A failure's report leaves these out of its first part.
const ROUTINE: [Mark; 12] = [
    Mark::WriteDeferred,
    Mark::RangeStreamed,
    Mark::CheckpointComplete,
    Mark::VersionsDropped,
    Mark::FilesCleaned,
    Mark::FileDeleted,
    Mark::ThoroughCleaningComplete,
    Mark::LogPurged,
    Mark::CompactedByAge,
    Mark::CompactedForSpace,
    Mark::ScrubComplete,
    Mark::RestoreFileSent,
];
const SHOWN_EVENTS: usize = 40;

/// Plays a scenario on a group with the default timers and busy clients, with each of several seeds for
/// the rest. The group then recovers, and every invariant is checked throughout.
fn play(nodes: usize, scenario: impl Fn(&mut World) -> Checked + Sync) {
    (0..4).for_each(|seed| assert_passes(run(scenario_settings(nodes, seed), &scenario)));
}

fn run_planted(
    bug: Option<Bug>,
    settings: Settings,
    scenario: impl FnOnce(&mut World) -> Checked + Send,
) -> Report {
    run(settings, |world| {
        PLANTED.set(bug);
        scenario(world)
    })
}

fn scenario_settings(nodes: usize, seed: u64) -> Settings {
    let random = Settings::from_seed(seed).with_ample_memory();
    let workload = Workload {
        clients: 6,
        watchers: 1,
        lease_workers: 0,
        transaction_workers: 0,
        has_auth_worker: false,
        max_think_time: millis(80),
        read_share: 0.3,
        ..random.workload
    };
    let (tick, max_latency, max_disk_delay) = (millis(3), millis(6), millis(3));
    // Unless a scenario says otherwise, the disks are large and nothing is purged that a replica needs.
    let engine = Config { max_disk_bytes: None, max_reserved_bytes: u64::MAX, ..random.engine.clone() };
    Settings {
        nodes,
        joiners: 0,
        has_outdated_node: false,
        workload,
        tick,
        max_latency,
        max_disk_delay,
        timers: Timers::default(),
        priorities: Vec::new(),
        engine,
        ..random
    }
}

#[track_caller]
fn assert_passes(Report { violation, events, .. }: Report) {
    if let Some(violation) = violation {
        let last = |events: &[Event]| trace::format_last(events, SHOWN_EVENTS);
        let is_routine = |event: &Event| matches!(event.source, Source::Client(_)) || event.is_any(&ROUTINE);
        let notable: Vec<_> = events.iter().filter(|event| !is_routine(event)).cloned().collect();
        panic!(
            "{}\n\nthe last events:\n{}\nbroke the invariant that {violation}",
            last(&notable),
            last(&events)
        );
    }
}

fn expect(what: &str, holds: bool) -> Checked {
    Invariant::Scenario.require(holds, || format!("expected that {what}"))
}

/// The verbs that scenarios are written in.
impl World {
    fn wait(&mut self, duration: Duration) -> Checked {
        let end = clock::elapsed() + duration;
        while clock::elapsed() < end {
            self.step()?;
        }
        Ok(())
    }

    fn wait_until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) -> Checked {
        self.wait_at_most(PATIENCE, what, holds)
    }

    fn wait_at_most(&mut self, limit: Duration, what: &str, holds: impl Fn(&Self) -> bool) -> Checked {
        let deadline = clock::elapsed() + limit;
        while !holds(self) {
            expect(what, clock::elapsed() < deadline)?;
            self.step()?;
        }
        Ok(())
    }

    /// Waits for a master that commits writes, and returns it with its term.
    fn working_master(&mut self) -> Checked<(usize, u64)> {
        self.wait_until("there is a master", |world| world.master().is_some())?;
        let master = self.master().unwrap();
        self.wait_for_writes(master.0, 10)?;
        Ok(master)
    }

    /// Waits for a working master in a term after `term`.
    fn next_master(&mut self, term: u64) -> Checked<(usize, u64)> {
        self.wait_until("another master is elected", |world| {
            world.master().is_some_and(|(_, newest)| newest > term)
        })?;
        self.working_master()
    }

    fn wait_for_writes(&mut self, node: usize, count: u64) -> Checked {
        let goal = self.revision(node) + count;
        self.wait_until("writes go on", |world| world.revision(node) >= goal)
    }

    fn wait_for_catch_up(&mut self, node: usize, master: usize) -> Checked {
        let goal = self.revision(master);
        self.wait_until("it catches up", |world| world.revision(node) >= goal)
    }

    fn revision(&self, node: usize) -> u64 {
        self.member(node).map_or(0, |member| member.engine().view().applied().revision)
    }

    fn has_uncommitted_entries(&self, node: usize) -> bool {
        self.member(node)
            .map(|member| member.engine().log_state())
            .is_some_and(|log| log.last > log.committed)
    }

    fn knows_a_master(&self, node: usize) -> bool {
        self.member(node).is_some_and(|member| member.watch_status().borrow().master.is_some())
    }

    /// How many of the node's events have `mark`.
    fn count(&self, node: usize, mark: impl Into<AnyMark>) -> usize {
        let mark = mark.into();
        count_events(|event| event.source == Source::Node(node) && event.is(mark))
    }

    /// As `count`, but only those that are about `member`.
    fn count_about(&self, node: usize, mark: Mark, member: usize) -> usize {
        count_events(|event| event.source == Source::Node(node) && event.is(mark) && event.is_about(member))
    }
}

fn count_events(matches: impl Fn(&Event) -> bool) -> usize {
    let mut count = 0;
    trace::visit_new(0, |event| count += usize::from(matches(event)));
    count
}
