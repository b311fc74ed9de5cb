//! Scenarios in which the membership changes.

use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use matchpoint_node::{Connection, Host, Listener, Survivor};
use matchpoint_replication::{Change, Role, Who};

use super::*;
use crate::world::Crash;

#[test]
fn a_group_of_one_grows_to_two_voters_and_a_read_replica_that_never_stands() {
    for seed in 0..2 {
        let settings = Settings { joiners: 2, has_read_replica: true, ..scenario_settings(3, seed) };
        assert_passes(run(settings, |world| {
            world.wait_until("all have joined", World::is_whole)?;
            let (master, _) = world.working_master()?;
            world.wait_for_writes(2, 20)?;
            world.crash(master, Crash::Kill);
            world.wait(millis(4000))?;
            expect("one voter and a read replica elect nobody", world.master().is_none())?;
            let role = world.member(2).unwrap().watch_status().borrow().role;
            expect(
                "it has stayed a read replica",
                role == Role::ReadReplica && world.count(2, Mark::Candidate) == 0,
            )
        }));
    }
}

/// Its heartbeats still count for a lease, but a change that relied on it would never commit.
#[test]
fn a_member_that_has_just_died_does_not_count_towards_the_quorum_of_a_change() {
    let play = |bug| {
        run_planted(bug, scenario_settings(3, 0), |world| {
            let (master, _) = world.working_master()?;
            let [dead, healthy] = world.others(master)[..] else { unreachable!() };
            world.crash(dead, Crash::Kill);
            let attempt = world.ask_for(master, Change::Remove(Who::Name(name(healthy))));
            world.wait_until("it answers", |_| attempt.strong_count() == 0)?;
            expect("it refuses", world.count(master, SimMark::ChangeRefusedForQuorum) == 1)?;
            world.wait_for_writes(master, 10)
        })
    };
    assert_passes(play(None));
    assert!(play(Some(Bug::CountOnHeartbeats)).violation.is_some());
}

#[test]
fn the_master_is_removed_and_a_replica_moves_while_writes_go_on() {
    play(3, |world| {
        let (master, _) = world.working_master()?;
        for (node, moves) in [(master, false), (2, true)] {
            world.change_member(node, moves);
            world.wait_until("it stops", |world| !world.is_running(node))?;
            world.start(node);
            world.wait_until("it is back", World::is_whole)?;
            world.wait_for_writes(node, 20)?;
        }
        expect("the master handed over", world.count(master, Mark::HandedOver) > 0)
    });
}

/// A machine on no network.
struct Offline;

impl Host for Offline {
    fn listen<'a>(&'a self, _: &'a str) -> BoxFuture<'a, io::Result<Listener>> {
        async { Err(io::ErrorKind::NetworkDown.into()) }.boxed()
    }

    fn connect<'a>(&'a self, _: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Connection>>> {
        async { Err(io::ErrorKind::NetworkDown.into()) }.boxed()
    }

    fn offload(&self, job: Box<dyn FnOnce() + Send>) {
        job();
    }

    fn random(&self) -> u64 {
        77
    }

    fn wall_time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH
    }
}

#[test]
fn a_recovered_survivor_keeps_every_write_that_it_has_and_fences_the_others_out() {
    for seed in 0..4 {
        assert_passes(run(
            Settings { history_retention: millis(5000), ..scenario_settings(3, seed) },
            |world| {
                // It has every acknowledged write, so the checks hold across the recovery.
                world.working_master()?;
                world.wait(millis(500))?;
                world.transfer(0, 0);
                world.wait_until("the first is master", |world| {
                    world.master().is_some_and(|(node, _)| node == 0)
                })?;
                world.wait_for_writes(0, 20)?;
                [1, 2].into_iter().for_each(|node| world.crash(node, Crash::PowerLoss));
                world.wait(millis(300))?;
                world.crash(0, Crash::Kill);

                let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
                let survivor =
                    runtime.block_on(Survivor::examine(Arc::new(Offline), Arc::new(world.disk(0).clone())));
                survivor.unwrap().recover(&Offline, 1).unwrap();
                world.monitor.committed.members = Default::default();
                world.start(0);
                world.working_master()?;
                for node in [1, 2] {
                    world.start(node);
                    world.wait_until("it stops", |world| {
                        world.count(node, SimMark::ExitedAsSuperseded) == 1
                    })?;
                }
                Ok(())
            },
        ));
    }
}

/// The check before each change waits for the silent member. The new master must not hand back meanwhile.
#[test]
fn the_master_with_the_highest_priority_is_removed_while_a_member_is_silent() {
    assert_passes(run(Settings { priorities: vec![9], ..scenario_settings(5, 0) }, |world| {
        world.wait_until("the first is master", |world| {
            world.is_whole() && world.master().is_some_and(|(node, _)| node == 0)
        })?;
        world.change_member(0, false);
        world.pause(4);
        world.wait_until("it stops", |world| !world.is_running(0))?;
        expect("one hand-over was enough", world.count(0, Mark::HandedOver) == 1)
    }));
}

#[test]
fn a_founder_that_is_removed_before_it_hears_of_its_group_stops_and_can_join() {
    assert_passes(run(scenario_settings(3, 0), |world| {
        world.wait_until("the first founds the group", |world| world.count(0, Mark::Formed) > 0)?;
        world.cut(&[2], &[0, 1]);
        let (master, _) = world.working_master()?;
        world.change_member(2, false);
        world.wait_until("it is removed", |world| world.count(master, Mark::MemberRemoved) > 0)?;
        world.heal();
        let exits = [SimMark::ExitedAsRemoved, SimMark::ExitedAsStranger];
        world.wait_until("it stops", |world| exits.into_iter().any(|exit| world.count(2, exit) > 0))?;
        world.start(2);
        world.wait_until("it has joined", World::is_whole)
    }));
}
