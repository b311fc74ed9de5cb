//! Leases through elections and freezes.

use std::time::Duration;

use matchpoint_engine::planted::Bug;

use super::{assert_passes, expect, play, run_planted, scenario_settings};
use crate::checks::{Checked, Invariant};
use crate::clock;
use crate::run::run;
use crate::settings::millis;
use crate::world::{Crash, World};

impl World {
    fn has_leases(&self) -> bool {
        self.monitor.committed.has_leases()
    }

    /// Returns the master, with its term.
    fn abandon_lease(&mut self, ttl_s: i64) -> Checked<(usize, u64)> {
        let master = self.working_master()?;
        self.clients.abandon_lease(ttl_s);
        self.wait_until("the lease is granted", World::has_leases).map(|()| master)
    }
}

/// Each master is killed two seconds after the one before, or once it has served for a moment.
fn an_election_every_two_seconds(world: &mut World, crash: Crash) -> Checked {
    let (mut master, mut term) = world.abandon_lease(6)?;
    let (granted_at, first_term) = (clock::elapsed(), term);
    while world.has_leases() {
        let killed_at = clock::elapsed();
        world.crash(master, crash);
        let old = master;
        world.wait_until("another is elected", |world| world.master().is_some_and(|(_, new)| new > term))?;
        world.start(old);
        (master, term) = world.master().unwrap();
        world.wait(Duration::from_secs(2).saturating_sub(clock::elapsed() - killed_at).max(millis(200)))?;
    }
    let (_, ended_at) =
        world.monitor.committed.leases.values().find_map(|committed_lease| committed_lease.end).unwrap();
    Invariant::LeasesEnd.require(ended_at - granted_at < Duration::from_secs(15), || {
        format!("it took {:?}", ended_at - granted_at)
    })?;
    expect("there were elections", term >= first_term + 3)
}

#[test]
fn an_abandoned_lease_ends_although_the_master_keeps_changing() {
    for crash in [Crash::Kill, Crash::PowerLoss] {
        play(3, |world| an_election_every_two_seconds(world, crash));
    }
    // Only a master that falls silent leaves a gap that is long enough to matter.
    let report = run_planted(Some(Bug::RestartLeasesAtElection), scenario_settings(3, 0), |world| {
        an_election_every_two_seconds(world, Crash::PowerLoss)
    });
    assert_eq!(report.violation.map(|violation| violation.invariant), Some(Invariant::LeasesEnd));
}

#[test]
fn a_frozen_master_that_wakes_up_ends_no_lease_that_was_renewed_meanwhile() {
    for seed in 0..4 {
        let mut settings = scenario_settings(3, seed);
        settings.workload.lease_workers = 4;
        assert_passes(run(settings, |world| {
            let (old, term) = world.working_master()?;
            world.wait(Duration::from_secs(1))?;
            world.pause(old);
            world.next_master(term)?;
            world.wait(Duration::from_secs(6))?;

            // By its clock every lease that it knows is overdue, and it hears of no other master.
            world.stall(&[old], &world.others(old));
            world.resume(old, true);
            world.wait(Duration::from_secs(1))?;
            world.heal();
            world.wait(Duration::from_secs(1))
        }));
    }
}

#[test]
fn a_lease_outlasts_a_long_outage_by_a_grace() {
    play(3, |world| {
        let (master, term) = world.abandon_lease(2)?;
        world.nodes().for_each(|node| world.pause(node));
        world.wait(Duration::from_secs(10))?;
        world.nodes().for_each(|node| world.resume(node, true));
        world.wait_for_writes(master, 1).and_then(|()| world.wait(millis(1500)))?;
        expect(
            "its holder can still renew it",
            world.has_leases() && world.master().is_some_and(|(_, new)| new >= term),
        )?;
        world.wait(millis(3000))?;
        expect("it has ended", !world.has_leases())
    });
}
