//! The classic cases, told step by step. Clients write and read on every node all the while.

use std::time::Duration;

use matchpoint_engine::Mark;

use super::{expect, play};
use crate::settings::millis;
use crate::world::{Crash, World};

#[test]
fn a_divergent_tail_is_rolled_back() {
    play(3, |world| {
        let (old, term) = world.working_master()?;
        world.cut(&[old], &world.others(old));
        world.clients.write_through(old);

        let (new, _) = world.next_master(term)?;
        expect("the old master still holds what it could not commit", world.has_uncommitted_entries(old))?;

        world.heal();
        world.wait_for_catch_up(old, new)?;
        expect("it rolled back once", world.count(old, Mark::RolledBack) == 1)?;
        expect("it did not restart", world.count(old, Mark::Recovered) == 1)
    });
}

#[test]
fn a_lagging_replica_catches_up_from_files() {
    play(3, |world| {
        let (master, term) = world.working_master()?;
        let replica = world.others(master)[0];
        world.crash(replica, Crash::Kill);
        world.wait_for_writes(master, 150)?;

        let from_files = |world: &World| world.count_about(master, Mark::FeedingFromFiles, replica);
        let before = from_files(world);
        world.start(replica);
        world.wait_for_catch_up(replica, master)?;
        expect("the master read its files", from_files(world) > before)?;
        expect("the master stayed", world.master() == Some((master, term)))
    });
}

#[test]
fn a_master_that_reaches_only_one_of_four_peers_is_replaced() {
    play(5, |world| {
        let (old, term) = world.working_master()?;
        let [loyal, rest @ ..] = &world.others(old)[..] else { unreachable!() };
        world.cut(&[old], rest);

        // The loyal replica still hears the old master and refuses its vote, but three are enough.
        let (new, term) = world.next_master(term)?;
        world.wait_for_catch_up(*loyal, new)?;
        world.wait_until("the old master learns from it that it is deposed", |world| {
            !world.knows_a_master(old)
        })?;

        // From then on it asks for pre-votes that only the loyal one hears, and disturbs nobody.
        world.wait(Duration::from_secs(6))?;
        expect("the new master stayed", world.master() == Some((new, term)))
    });
}

#[test]
fn a_flapping_replica_does_not_unseat_the_master() {
    play(3, |world| {
        let (master, term) = world.working_master()?;
        let flapper = world.others(master)[0];
        for round in 0..9 {
            match round % 3 {
                0 => world.stall(&[flapper], &world.others(flapper)),
                1 => world.crash(flapper, Crash::Kill),
                _ => world.pause(flapper),
            }
            // The absences grow from far below an election time-out to well above it.
            world.wait(millis(100 + 300 * round))?;
            world.heal();
            world.start(flapper);
            world.resume(flapper, true);
            world.wait(millis(150))?;
        }
        world.wait_for_catch_up(flapper, master)?;
        expect("the master stayed", world.master() == Some((master, term)))
    });
}

#[test]
fn a_master_that_can_send_but_not_receive_is_replaced() {
    play(3, |world| {
        let (old, term) = world.working_master()?;
        world.cut_one_way(&world.others(old), &[old]);
        let (new, _) = world.next_master(term)?;
        expect("another node took over", new != old)
    });
}

#[test]
fn a_master_that_is_frozen_with_its_clock_wakes_up_deposed() {
    play(3, |world| {
        let (old, term) = world.working_master()?;
        world.pause(old);
        let (new, _) = world.next_master(term)?;

        // By its own clock no time has passed, and the clients' calls are waiting in its sockets.
        world.stall(&[old], &world.others(old));
        world.resume(old, false);
        expect("it takes itself for master", world.knows_a_master(old))?;
        world.wait_until("it notices that nobody answers", |world| !world.knows_a_master(old))?;
        world.heal();
        world.wait_for_catch_up(old, new)
    });
}

#[test]
fn a_power_loss_everywhere_loses_nothing() {
    play(3, |world| {
        for _ in 0..3 {
            let (master, _) = world.working_master()?;
            let revision = world.revision(master);
            world.nodes().for_each(|node| world.crash(node, Crash::PowerLoss));

            // The two replicas must have every committed write between them.
            world.others(master).into_iter().for_each(|node| world.start(node));
            let (new, _) = world.working_master()?;
            expect("the revision went on from where it was", world.revision(new) > revision)?;
            world.start(master);
        }
        Ok(())
    });
}
