//! A damaged entry costs its own bytes, and is never given up on a guess.

use matchpoint_engine::disk::Disk;
use matchpoint_vlsn::Vlsn;

use super::*;
use crate::world::{Crash, Part, PieceKind};

/// Long enough for a node to do whatever it would do without the missing member.
const A_WHILE: Duration = Duration::from_secs(5);
/// The first master's blank entry, which only a feeder or the scrub reads once it is applied.
const OLD: Vlsn = Vlsn(1);

/// Only a clean stop takes a checkpoint, and no scrub comes by itself within a scenario.
fn settings(nodes: usize, seed: u64) -> Settings {
    let plain = scenario_settings(nodes, seed);
    let engine = Config { checkpoint_bytes: 1 << 40, file_bytes: 1 << 20, ..plain.engine };
    let hour = Duration::from_secs(3600);
    Settings { engine, check_interval: hour, history_retention: hour, ..plain }
}

fn play(nodes: usize, scenario: impl Fn(&mut World) -> Checked + Sync) {
    (0..2).for_each(|seed| assert_passes(run(settings(nodes, seed), &scenario)));
}

impl World {
    fn committed_vlsn(&self, node: usize) -> Vlsn {
        self.member(node).unwrap().engine().log_state().committed.unwrap().vlsn
    }

    fn last_stored_vlsn(&self, node: usize) -> Vlsn {
        let vlsn = |kind| if let PieceKind::Entry(id) = kind { Some(id.vlsn) } else { None };
        self.pieces(node).iter().rev().find_map(|piece| vlsn(piece.kind)).unwrap()
    }

    /// Leaves every node with a checkpoint and an empty cache.
    fn restart_cleanly(&mut self) -> Checked {
        self.nodes().for_each(|node| self.ask_to_stop(node));
        self.wait_until("all stop", |world| world.nodes().all(|node| !world.is_running(node)))?;
        self.nodes().for_each(|node| self.start(node));
        Ok(())
    }

    fn expect_nothing_set_aside(&self) -> Checked {
        let is_set_aside = |event: &Event| event.is_any(&[Mark::FilesSetAside, Mark::LogSetAside]);
        expect("nothing was set aside", count_events(is_set_aside) == 0)
    }

    /// Waits, and checks that the node stays closed and leaves its log as it is.
    fn expect_it_to_wait(&mut self, node: usize) -> Checked {
        let log = |world: &World| world.disk(node).contents("log/0000000001.log");
        let before = log(self);
        self.wait(A_WHILE)?;
        expect("it does not take part", self.is_running(node) && self.member(node).is_none())?;
        expect("its log is as it was", log(self) == before)
    }
}

#[test]
fn a_feeder_that_meets_damage_gets_the_entry_from_the_third_node() {
    play(3, |world| {
        world.working_master()?;
        world.restart_cleanly()?;
        let (master, term) = world.working_master()?;
        let wiped = world.others(master)[0];
        world.damage_entry(master, OLD);
        world.wipe(wiped);
        world.start(wiped);
        world.wait_until("both heal", World::is_whole)?;
        expect("the master repaired itself", world.count(master, Mark::DamageRepaired) == 1)?;
        expect("it stayed master", world.master() == Some((master, term)))?;
        world.expect_nothing_set_aside()
    });
}

#[test]
fn a_group_that_crashes_with_another_entry_damaged_on_each_node_repairs_itself() {
    for (seed, (nodes, part)) in
        (0..).zip([(3, Part::Body), (3, Part::Whole), (2, Part::Header), (2, Part::Whole)])
    {
        assert_passes(run(settings(nodes, seed), |world| {
            let (master, term) = world.working_master()?;
            world.wait_for_writes(master, 20)?;
            let shared = world.nodes().map(|node| world.committed_vlsn(node)).min().unwrap();
            for node in world.nodes() {
                world.crash(node, Crash::Kill);
                let piece = world.entry_piece(node, Vlsn(shared.0 - 1 - node as u64)).unwrap();
                world.damage(node, &piece, part);
            }
            world.nodes().for_each(|node| world.start(node));
            world.next_master(term - 1)?;
            world.wait_until("all are sound", World::is_whole)?;
            expect(
                "each repaired itself",
                world.nodes().all(|node| world.count(node, Mark::DamageRepaired) > 0),
            )?;
            world.expect_nothing_set_aside()
        }));
    }
}

#[test]
fn blocks_that_no_disk_can_read_are_repaired_in_place_whether_the_nodes_run_or_not() {
    for (seed, is_running) in [(0, true), (1, false)] {
        assert_passes(run(settings(3, seed), |world| {
            let (master, _) = world.working_master()?;
            let path = "log/0000000001.log";
            world.wait_until("the logs have grown", |world| {
                world.nodes().all(|node| world.disk(node).contents(path).len() > 16 * 4096)
            })?;
            let mut damaged = Vec::new();
            for node in world.nodes() {
                if !is_running {
                    world.crash(node, Crash::Kill);
                }
                // The first has the file's header. A large entry must not be hit on every node.
                let pieces = world.pieces(node);
                let entries_in = |block: usize| {
                    let hit = pieces.iter().filter(move |piece| piece.overlaps(path, &(block..block + 4096)));
                    hit.filter_map(|piece| piece.entry())
                };
                let mut blocks = (node * 4 * 4096..).step_by(4096);
                let block = blocks
                    .find(|&block| node < 2 || entries_in(block).all(|id| !damaged.contains(&id)))
                    .unwrap();
                damaged.extend(entries_in(block));
                world.damage_range(node, path, block..block + 4096);
                world.disk(node).make_unreadable(path, block as u64);
            }
            for node in world.nodes() {
                world.start(node);
                if let Some(member) = world.member(node) {
                    let mut scrub = member.engine().start_scrub();
                    while member.engine().scrub_step(&mut scrub) != Ok(true) {}
                }
            }
            world.wait_until("all are sound", World::is_whole)?;
            world.wait_for_writes(master, 10)?;
            world.expect_nothing_set_aside()
        }));
    }
}

#[test]
fn a_damaged_last_entry_is_dropped_only_once_both_other_nodes_say_that_they_never_had_it() {
    play(3, |world| {
        let (master, _) = world.working_master()?;
        let [first, second] = world.others(master)[..] else { unreachable!() };
        world.crash(first, Crash::Kill);
        world.crash(second, Crash::Kill);
        world.clients.write_through(master);
        let had = world.last_stored_vlsn(first).max(world.last_stored_vlsn(second));
        world.wait_until("it has an entry of its own", |world| world.last_stored_vlsn(master) > had)?;
        world.wait(millis(400))?;
        world.crash(master, Crash::Kill);
        world.damage_entry(master, world.last_stored_vlsn(master));

        world.start(master);
        world.start(first);
        world.expect_it_to_wait(master)?;
        world.start(second);
        world.wait_until("it drops the entry", |world| world.count(master, Mark::DamagedTailDropped) == 1)?;
        world.wait_until("all are sound", World::is_whole)?;
        world.expect_nothing_set_aside()
    });
}

/// Two nodes commit entries that the third lacks. One of the two is then absent, and the other damaged.
fn a_committed_tail_is_damaged(world: &mut World, part: Part) -> Checked {
    let (absent, _) = world.working_master()?;
    let [damaged, behind] = world.others(absent)[..] else { unreachable!() };
    world.crash(behind, Crash::Kill);
    world.wait_for_writes(absent, 20)?;
    world.clients.stop();
    world.wait(millis(1000))?;
    world.crash(absent, Crash::Kill);
    world.crash(damaged, Crash::Kill);
    // With them go the commit markers, which would tell the node that it must not drop the entries.
    let first = world.entry_piece(damaged, world.last_stored_vlsn(behind).next()).unwrap();
    for piece in world.pieces(damaged).iter().skip_while(|&piece| *piece != first) {
        world.damage(damaged, piece, part);
    }
    world.start(damaged);
    world.start(behind);
    world.expect_it_to_wait(damaged)?;
    world.start(absent);
    world.wait_until("all are sound", World::is_whole)?;
    world.expect_nothing_set_aside()
}

#[test]
fn a_damaged_tail_that_was_committed_waits_for_the_absent_node() {
    play(3, |world| a_committed_tail_is_damaged(world, Part::Body));
}

#[test]
fn a_committed_tail_that_has_lost_every_header_does_not_pass_for_a_torn_write() {
    play(3, |world| a_committed_tail_is_damaged(world, Part::Whole));
}

#[test]
fn dropping_a_damaged_tail_on_one_answer_is_caught() {
    let scenario = |world: &mut World| a_committed_tail_is_damaged(world, Part::Body);
    let report = run_planted(Some(Bug::DropTailOnOneAnswer), settings(3, 0), scenario);
    assert!(report.events.iter().any(|event| event.is(Mark::DamagedTailDropped)));
    assert!(report.violation.is_some());
}

#[test]
fn an_entry_that_is_damaged_on_every_node_is_never_skipped() {
    play(3, |world| {
        world.working_master()?;
        let shared = world.nodes().map(|node| world.committed_vlsn(node)).min().unwrap();
        let lost = Vlsn(shared.0 - 1);
        world.nodes().for_each(|node| world.crash(node, Crash::Kill));
        let (piece, sound) = (world.entry_piece(0, lost).unwrap(), world.disk(0).after_kill());
        world.nodes().for_each(|node| world.damage_entry(node, lost));
        world.nodes().for_each(|node| world.start(node));
        world.expect_it_to_wait(0)?;
        expect("no node takes part", world.nodes().all(|node| world.member(node).is_none()))?;

        // One sound copy is enough for all.
        world.crash(0, Crash::Kill);
        world.disk(0).tamper(&piece.path, |bytes| *bytes = sound.contents(&piece.path));
        world.start(0);
        world.wait_until("all are sound", World::is_whole)?;
        world.expect_nothing_set_aside()
    });
}

/// One node loses its vote, while another has damage that it has not found.
fn a_rejoin_counts_on_a_damaged_node(world: &mut World) -> Checked {
    world.working_master()?;
    world.restart_cleanly()?;
    let (master, _) = world.working_master()?;
    let [lost, unaware] = world.others(master)[..] else { unreachable!() };
    world.wait_for_catch_up(unaware, master)?;
    world.damage_entry(unaware, OLD);
    world.crash(lost, Crash::Kill);
    world.flip(lost, "identity", 14);
    world.start(lost);
    world.wait_until("it sets its files aside", |world| world.count(lost, Mark::FilesSetAside) == 1)?;
    expect("the other had been repaired by then", world.count(unaware, Mark::DamageRepaired) == 1)
}

#[test]
fn files_are_set_aside_only_once_the_other_nodes_have_verified_theirs() {
    play(3, a_rejoin_counts_on_a_damaged_node);
}

#[test]
fn vouching_without_a_scrub_is_caught() {
    let report = run_planted(Some(Bug::VouchWithoutScrub), settings(3, 0), a_rejoin_counts_on_a_damaged_node);
    let violation = report.violation.unwrap().to_string();
    assert!(violation.contains("the other had been repaired"), "{violation}");
}

#[test]
fn in_a_group_of_two_a_node_that_has_lost_a_file_catches_up_under_its_own_id() {
    for seed in 0..2 {
        assert_passes(run(settings(2, seed), |world| {
            let (master, _) = world.working_master()?;
            let node = if seed == 0 { master } else { 1 - master };
            let id = world.member(node).unwrap().id();
            world.crash(node, Crash::Kill);
            world.lose_file(node, "log/0000000001.log");
            world.start(node);
            world.wait_until("it gives up its log", |world| world.count(node, Mark::LogSetAside) == 1)?;
            world.wait_for_writes(1 - node, 20)?;
            expect("it has its id", world.member(node).is_some_and(|member| member.id() == id))?;
            expect("the log is kept", world.disk(node).size("damaged/log").is_ok())
        }));
    }
}

#[test]
fn a_founder_that_loses_its_log_just_after_the_second_voter_has_joined_catches_up() {
    for seed in 0..4 {
        assert_passes(run(Settings { joiners: 1, ..settings(2, seed) }, |world| {
            world.wait_until("both vote", |world| world.monitor.committed.members.voters().count() == 2)?;
            world.wait_for_writes(0, 1)?;
            world.crash(0, Crash::Kill);
            world.lose_file(0, "log/0000000001.log");
            world.start(0);
            world.wait_until("it gives up its log", |world| world.count(0, Mark::LogSetAside) == 1)?;
            world.wait_for_writes(1, 20)
        }));
    }
}
