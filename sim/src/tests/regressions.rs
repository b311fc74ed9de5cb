//! Cases that sweeps found, retold so that they do not depend on a seed.

use std::time::Duration;

use matchpoint_engine::planted::Bug;
use matchpoint_engine::{Config, Mark};

use super::{PATIENCE, assert_passes, expect, play, run_planted, scenario_settings};
use crate::checks::{Checked, Invariant};
use crate::clock;
use crate::settings::{Settings, Workload, millis};
use crate::world::{Crash, World};

fn acknowledgements_arrive_after_a_new_master(world: &mut World) -> Checked {
    let (old, term) = world.working_master()?;
    let [loyal, rest @ ..] = &world.others(old)[..] else { unreachable!() };
    world.clients.stop();
    world.wait(millis(200))?;

    // Three replicas take an entry, but their acknowledgements are held up on the way.
    rest.iter().for_each(|&node| world.set_disk_hangs(node, true));
    world.clients.write_through(old);
    world.wait_until("they have the entry", |world| {
        rest.iter().all(|&node| world.has_uncommitted_entries(node))
    })?;
    world.stall(&[old, *loyal], rest);
    rest.iter().for_each(|&node| world.set_disk_hangs(node, false));

    // They elect a master of their own, and it takes writes.
    world.wait_until("they elect a master", |world| world.master().is_some_and(|(_, new)| new > term))?;
    let (new, _) = world.master().unwrap();
    (0..3).for_each(|_| world.clients.write_through(new));
    world.wait_for_writes(new, 3)?;
    world.wait(millis(100))?;

    // The loyal replica asks the old master to confirm reads, just as the acknowledgements arrive. They have
    // to be waiting already, or they would queue behind the round that the replica starts for itself.
    world.wait_until("the old master falls silent", |world| !world.knows_a_master(*loyal))?;
    let deadline = clock::elapsed() + PATIENCE;
    while !world.knows_a_master(*loyal) {
        expect("the loyal replica hears the old master", clock::elapsed() < deadline)?;
        world.clients.visit(*loyal);
        world.wait(millis(12))?;
    }
    world.wait(millis(40))?;

    // The first commits the entry, so the old master sends word of that. Then the others arrive.
    for still_held in [&rest[1..], &[]] {
        world.heal();
        world.stall(&[*loyal], rest);
        world.stall(&[old], still_held);
        world.wait(millis(3))?;
    }
    world.wait(millis(200))
}

/// The scenario passes, and with the bug it gives a stale read.
fn serves_no_stale_read(scenario: fn(&mut World) -> Checked, bug: Bug) {
    let play = |seed, bug| run_planted(bug, scenario_settings(5, seed), scenario);
    (0..12).for_each(|seed| assert_passes(play(seed, None)));
    let stale =
        |seed| play(seed, Some(bug)).violation.is_some_and(|v| v.invariant == Invariant::Linearizable);
    assert!((0..12).any(stale), "the scenario no longer reaches the case");
}

#[test]
fn late_acknowledgements_do_not_let_a_deposed_master_confirm_a_read() {
    serves_no_stale_read(acknowledgements_arrive_after_a_new_master, Bug::ReadWithoutIndex);
}

fn a_master_and_a_replica_sleep_through_an_election(world: &mut World) -> Checked {
    let (old, term) = world.working_master()?;
    let [loyal, rest @ ..] = &world.others(old)[..] else { unreachable!() };
    world.clients.stop();
    world.wait(millis(200))?;
    world.stall(&[old, *loyal], rest);
    [old, *loyal].into_iter().for_each(|node| world.pause(node));
    world
        .wait_until("the others elect a master", |world| world.master().is_some_and(|(_, new)| new > term))?;
    let (new, _) = world.master().unwrap();
    (0..3).for_each(|_| world.clients.write_through(new));
    world.wait_for_writes(new, 3)?;
    world.wait(millis(100))?;

    // By their clocks no time has passed, so the old master's lease still holds.
    [old, *loyal].into_iter().for_each(|node| world.resume(node, false));
    (0..4).for_each(|_| world.clients.visit(*loyal));
    world.wait(millis(500))
}

#[test]
fn a_replica_that_makes_no_quorum_with_its_master_does_not_confirm_its_own_read() {
    serves_no_stale_read(a_master_and_a_replica_sleep_through_an_election, Bug::TrustAnyWitness);
}

/// A connection that a partition has silently killed is given up only after 11 s, so a master must not
/// feed over one that is left from an earlier term.
#[test]
fn a_master_that_is_elected_again_does_not_wait_for_its_dead_connections() {
    play(3, |world| {
        let (first, term) = world.working_master()?;
        world.cut(&[first], &world.others(first));
        let cut_at = clock::elapsed();
        let (second, term) = world.next_master(term)?;
        world.heal();
        world.wait_for_catch_up(first, second)?;

        // The third node falls behind, so only the first can win the next election.
        let third = 3 - first - second;
        world.stall(&[second], &[third]);
        // The regular clients may all be waiting on dead connections of their own.
        (0..10).for_each(|_| world.clients.write_through(second));
        world.wait_until("it takes them", |world| world.clients.all_got_through())?;
        world.crash(second, Crash::PowerLoss);
        world.wait_until("the first is master again", |world| {
            world.master().is_some_and(|(_, new)| new > term)
        })?;
        world.clients.write_through(first);
        world.wait_until("it takes a write", |world| world.clients.all_got_through())?;
        expect("no ping had to time out", clock::elapsed() - cut_at < Duration::from_secs(10))
    });
}

/// The scenario passes, and with the bug it gets stuck.
fn gets_on(settings: Settings, bug: Bug, scenario: impl Fn(&mut World) -> Checked + Sync) {
    let play = |bug| run_planted(bug, settings.clone(), &scenario);
    assert_passes(play(None));
    let is_stuck = play(Some(bug)).violation.is_some_and(|v| v.invariant == Invariant::Scenario);
    assert!(is_stuck, "the scenario no longer reaches the case");
}

/// The entries that would let it free space are among those that it lacks, so it must not wait for room for
/// them all.
#[test]
fn a_replica_with_little_room_takes_as_much_of_its_backlog_as_fits() {
    let plain = scenario_settings(3, 0);
    let engine = Config { file_bytes: 16 << 10, checkpoint_bytes: 1 << 20, ..plain.engine };
    let workload = Workload { keys: 64, max_value_bytes: 4000, ..plain.workload };
    gets_on(Settings { engine, workload, ..plain }, Bug::FeedWholeBacklog, |world| {
        let (master, _) = world.working_master()?;
        let short = world.others(master)[0];
        world.crash(short, Crash::Kill);
        let missed_from = world.revision(master);
        world.wait_for_writes(master, 300)?;
        world.set_free_bytes(short, Some(150_000));
        world.start(short);
        world.wait_until("it is full", |world| world.count(short, Mark::DiskFull) > 0)?;
        expect("it has taken a part", world.revision(short) > missed_from + 20)?;
        world.set_free_bytes(short, None);
        world.wait_for_catch_up(short, master)
    });
}

/// The first entry that it lacks is committed, so only the later ones show that it is needed.
#[test]
fn a_full_replica_that_is_behind_catches_up_once_the_group_cannot_commit_without_it() {
    let plain = scenario_settings(3, 0);
    // With a ballast, the replica would keep the room that its cleaner frees, and so would not be full.
    let engine = Config { file_bytes: 16 << 10, checkpoint_bytes: 1 << 20, ballast_bytes: 0, ..plain.engine };
    let workload = Workload { keys: 64, max_value_bytes: 16_000, ..plain.workload };
    let settings = Settings { engine, workload, history_retention: Duration::ZERO, ..plain };
    gets_on(settings, Bug::HeedOnlyNextEntry, |world| {
        let (master, _) = world.working_master()?;
        let [full, other] = world.others(master)[..] else { unreachable!() };
        world.wait_until("the log has grown", |world| world.log_bytes(full) > 400_000)?;
        world.clients.stop();
        world.wait(millis(2000))?;
        world.set_free_bytes(full, Some(25_000));
        // What the cleaner frees under pressure is taken away again.
        world.wait(millis(2000))?;
        world.set_free_bytes(full, Some(25_000));
        world.wait(millis(200))?;
        world.clients.write_through(master);
        world.wait_until("it falls behind", |world| world.count(full, Mark::DiskFull) > 0)?;
        expect("the others have gone on", world.revision(full) < world.revision(master))?;

        world.crash(other, Crash::Kill);
        world.clients.write_through(master);
        world.wait_for_writes(master, 1)?;
        world.set_free_bytes(full, None);
        Ok(())
    });
}
