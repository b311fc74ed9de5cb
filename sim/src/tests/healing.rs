//! Nodes that fall behind, fill up or lose their data, and mend with no help.

use std::time::Duration;

use matchpoint_engine::disk::Disk;
use matchpoint_engine::{Config, Mark};
use matchpoint_replication::Role;

use super::{assert_passes, count_events, expect, scenario_settings};
use crate::checks::Checked;
use crate::run::run;
use crate::settings::{Settings, Workload, millis};
use crate::trace::{Event, Source};
use crate::world::{Crash, Part, Piece, PieceKind, World};

/// Plays on three nodes whose logs are purged soon after they are written.
fn play(max_disk_bytes: Option<u64>, scenario: impl Fn(&mut World) -> Checked + Sync) {
    play_on(3, max_disk_bytes, scenario);
}

fn play_on(nodes: usize, max_disk_bytes: Option<u64>, scenario: impl Fn(&mut World) -> Checked + Sync) {
    for seed in 0..3 {
        let plain = scenario_settings(nodes, seed);
        let engine = Config {
            file_bytes: 4 << 10,
            checkpoint_step_bytes: 4 << 10,
            max_reserved_bytes: 0,
            max_disk_bytes,
            ..plain.engine
        };
        let workload = Workload { keys: 64, max_value_bytes: 1000, ..plain.workload };
        let (history_retention, check_interval) = (millis(500), Duration::from_secs(3));
        assert_passes(run(
            Settings { engine, workload, history_retention, check_interval, ..plain },
            &scenario,
        ));
    }
}

impl World {
    /// Kills a replica, and waits until the master has purged what it would need.
    fn leave_a_replica_behind(&mut self) -> Checked<(usize, usize)> {
        let (master, _) = self.working_master()?;
        let replica = self.others(master)[0];
        self.wait_for_writes(replica, 100)?;
        let last = self.member(replica).unwrap().engine().log_state().last;
        self.crash(replica, Crash::Kill);
        self.wait_until("the master purges past it", |world| {
            world.member(master).is_some_and(|member| member.engine().log_state().purged > last)
        })?;
        Ok((master, replica))
    }

    /// The master's log will fit once the replica's own is gone, with the room that the cleaner needs.
    fn start_with_room_for_one_log(&mut self, replica: usize, master: usize) -> Checked {
        // Its garbage goes first, or that might make room for both.
        self.cut(&[replica], &self.others(replica));
        self.set_free_bytes(replica, Some(8 << 10));
        self.start(replica);
        self.wait(Duration::from_secs(2))?;
        self.crash(replica, Crash::Kill);
        self.heal();

        let [own_bytes, master_bytes] = [replica, master].map(|node| self.disk(node).size("log").unwrap());
        let free_bytes = (master_bytes * 5 / 4 + (24 << 10)).saturating_sub(own_bytes);
        // However small its own log is, both must not fit.
        let free_bytes = free_bytes.min(master_bytes * 7 / 8).max(8 << 10);
        self.set_free_bytes(replica, Some(free_bytes as usize));
        self.start(replica);
        Ok(())
    }

    fn wait_for_a_new_id(&mut self, node: usize) -> Checked {
        self.wait_until("it votes under a new id", |world| world.is_whole())?;
        expect("it set its files aside", self.count(node, Mark::FilesSetAside) == 1)
    }

    fn lose_a_live_file(&mut self, node: usize) {
        let files = self.member(node).unwrap().engine().space().unwrap().files;
        let file = files[..files.len() - 2].iter().max_by_key(|file| file.live_bytes).unwrap();
        self.lose_file(node, &format!("log/{}", matchpoint_engine::file_name(file.file)));
    }
}

#[test]
fn a_replica_counts_as_full_only_until_a_restore_fits_it() {
    play(None, |world| {
        let (master, replica) = world.leave_a_replica_behind()?;
        let is_full = |world: &World| world.member(replica).is_some_and(|member| member.is_out_of_space());
        // Otherwise the master's log might fit in the place of its own.
        world.keep_volume_full(replica);
        world.start(replica);
        world.wait_until("it is full", is_full)?;
        world.cut(&[replica], &world.others(replica));
        let last = world.member(master).unwrap().engine().log_state().last;
        // If the cut has broken a transfer off, the master keeps its entries for a minute.
        world.wait(Duration::from_secs(65))?;
        world.wait_until("the master purges past it", |world| {
            world.member(master).is_some_and(|member| member.engine().log_state().purged > last)
        })?;
        expect("it is still full", is_full(world))?;
        world.heal();
        world.slow_down(replica, millis(40));
        world.free_volume(replica);
        let sent = world.count_about(master, Mark::RestoreFileSent, replica);
        world.wait_until("a file arrives", |world| {
            world.count_about(master, Mark::RestoreFileSent, replica) > sent
        })?;
        expect("it has room, although the restore goes on", !is_full(world))?;
        world.wait_for_catch_up(replica, master)
    });
}

#[test]
fn one_transfer_restores_a_replica_on_a_slow_link_and_resumes_after_it_is_killed() {
    play(None, |world| {
        let (master, replica) = world.leave_a_replica_behind()?;
        let id = world.count(replica, Mark::Formed);
        world.slow_down(replica, millis(40));
        world.start(replica);

        world.wait_until("two files arrive", |world| {
            world.count_about(master, Mark::RestoreFileSent, replica) >= 2
        })?;
        world.crash(replica, Crash::PowerLoss);
        world.start(replica);
        world.wait_for_catch_up(replica, master)?;
        expect("one transfer was enough", world.count_about(master, Mark::RestoreBegun, replica) == 1)?;
        expect("it kept its identity", world.count(replica, Mark::Formed) == id)
    });
}

#[test]
fn a_replica_with_no_room_for_two_logs_is_restored_even_when_the_group_needs_its_vote() {
    play(None, |world| {
        let (master, replica) = world.leave_a_replica_behind()?;
        world.clients.stop();
        world.wait(Duration::from_secs(2))?;
        world.start_with_room_for_one_log(replica, master)?;
        world.crash(3 - master - replica, Crash::Kill);
        world.clients.write_through(master);
        let scrubs = world.count(master, Mark::ScrubComplete);
        world
            .wait_until("it gives up its log", |world| world.count(replica, Mark::OutdatedLogDeleted) == 1)?;
        expect("the master had verified its files", world.count(master, Mark::ScrubComplete) > scrubs)?;
        world.wait_until("writes go on", |world| world.clients.all_got_through())?;
        expect("once was enough", world.count(replica, Mark::OutdatedLogDeleted) == 1)
    });
}

#[test]
fn a_replica_with_no_room_for_two_logs_is_restored_by_a_master_that_joined_while_it_was_away() {
    play_on(5, None, |world| {
        let (master, replica) = world.leave_a_replica_behind()?;
        let joiner = world.others(master)[1];
        world.wipe(joiner);
        world.start(joiner);
        let role = |world: &World| world.member(joiner).map(|member| member.watch_status().borrow().role);
        world.wait_until("it joins", |world| role(world) == Some(Role::Joining))?;
        world.wait_until("it votes", |world| role(world) == Some(Role::Replica))?;
        world.clients.stop();
        world.wait(Duration::from_secs(2))?;
        world.transfer(master, joiner);
        world.wait_until("it is master", |world| role(world) == Some(Role::Master))?;

        world.start_with_room_for_one_log(replica, joiner)?;
        world.wait_until("it gives up its log", |world| world.count(replica, Mark::OutdatedLogDeleted) == 1)
    });
}

#[test]
fn a_stuck_restore_does_not_keep_its_replica_from_replacing_a_master_without_a_quorum() {
    play_on(5, None, |world| {
        let (master, replica) = world.leave_a_replica_behind()?;
        world.clients.stop();
        world.wait(Duration::from_secs(2))?;
        let (_, term) = world.master().unwrap();
        world.start_with_room_for_one_log(replica, master)?;
        world.wait_until("the restore begins", |world| world.count(master, Mark::RestoreBegun) == 1)?;

        // The replica waits for the master's scrub, which never ends. The next master needs its vote.
        world.set_disk_hangs(master, true);
        let others: Vec<_> = world.others(master).into_iter().filter(|&node| node != replica).collect();
        world.crash(others[0], Crash::Kill);
        world.cut(&[master], &others);
        world
            .wait_until("another is elected", |world| world.master().is_some_and(|(_, newest)| newest > term))
    });
}

#[test]
fn entries_that_a_replica_refuses_do_not_keep_it_from_replacing_a_master_without_a_quorum() {
    play_on(5, None, |world| {
        let (master, term) = world.working_master()?;
        let [full, dead, ref others @ ..] = world.others(master)[..] else { unreachable!() };
        world.crash(full, Crash::Kill);
        world.set_free_bytes(full, Some(3000));
        world.start(full);
        world.wait_until("it refuses entries", |world| world.count(full, Mark::DiskFull) > 0)?;

        // The next master needs its vote.
        world.crash(dead, Crash::Kill);
        world.cut(&[master], others);
        world
            .wait_until("another is elected", |world| world.master().is_some_and(|(_, newest)| newest > term))
    });
}

#[test]
fn a_wiped_node_has_no_vote_until_it_has_caught_up() {
    play(None, |world| {
        let (master, _) = world.working_master()?;
        let wiped = world.others(master)[0];
        world.wait_for_writes(master, 200)?;
        let revision = world.revision(master);
        world.wipe(wiped);
        world.start(wiped);
        let role = |world: &World| world.member(wiped).map(|member| member.watch_status().borrow().role);
        world.wait_until("it joins", |world| role(world) == Some(Role::Joining))?;
        world.wait_until("it votes", |world| role(world) == Some(Role::Replica))?;
        expect("it had caught up", world.revision(wiped) >= revision)?;

        world.wait_until("the change is complete", World::is_whole)?;
        let (_, term) = world.master().unwrap();
        world.crash(master, Crash::Kill);
        world.next_master(term).map(drop)
    });
}

#[test]
fn a_master_that_has_lost_a_file_hands_over_and_rejoins() {
    play(None, |world| {
        let (master, term) = world.working_master()?;
        world.wait_for_writes(master, 100)?;
        world.clients.stop();
        world.wait(Duration::from_secs(2))?;
        world.lose_a_live_file(master);
        world.wait_for_a_new_id(master)?;
        expect("it handed over", world.count(master, Mark::HandedOver) == 1)?;
        expect("one election was enough", world.master().is_some_and(|(_, new)| new == term + 1))
    });
}

#[test]
fn a_running_node_of_two_that_has_lost_a_file_gives_up_its_log_and_keeps_its_id() {
    for is_master in [false, true] {
        play_on(2, None, |world| {
            let (master, _) = world.working_master()?;
            let node = if is_master { master } else { 1 - master };
            let id = world.member(node).unwrap().id();
            world.wait_for_writes(master, 100)?;
            world.clients.stop();
            world.wait(Duration::from_secs(2))?;
            world.lose_a_live_file(node);
            world.wait_until("it gives up its log", |world| world.count(node, Mark::LogSetAside) == 1)?;
            world.wait_for_catch_up(node, 1 - node)?;
            expect("it has its id", world.member(node).is_some_and(|member| member.id() == id))
        });
    }
}

#[test]
fn a_member_with_priority_0_takes_over_from_the_only_other_once_that_has_given_up_its_log() {
    let plain = scenario_settings(2, 0);
    let engine = Config { file_bytes: 4 << 10, max_reserved_bytes: 0, ..plain.engine };
    let workload = Workload { keys: 64, max_value_bytes: 1000, ..plain.workload };
    let (history_retention, check_interval) = (millis(500), Duration::from_secs(3));
    let settings =
        Settings { engine, workload, history_retention, check_interval, priorities: vec![1, 0], ..plain };
    assert_passes(run(settings, |world| {
        world.working_master()?;
        world.wait_for_writes(0, 100)?;
        world.clients.stop();
        world.wait(Duration::from_secs(2))?;
        world.lose_a_live_file(0);
        world.wait_until("it gives up its log", |world| world.count(0, Mark::LogSetAside) == 1)?;
        world.wait_for_catch_up(0, 1)?;
        world.wait_until("it leads again", |world| world.master().is_some_and(|(master, _)| master == 0))
    }));
}

#[test]
fn with_no_healthy_majority_a_node_that_has_lost_its_vote_keeps_its_files_and_heals_later() {
    play(None, |world| {
        let (master, _) = world.working_master()?;
        let [damaged, absent] = world.others(master)[..] else { unreachable!() };
        world.crash(absent, Crash::Kill);
        world.crash(damaged, Crash::Kill);
        world.flip(damaged, "identity", 14);
        let log_bytes = world.disk(damaged).size("log").unwrap();
        world.start(damaged);
        world.wait(Duration::from_secs(8))?;
        expect("it says that it cannot rejoin yet", world.count(damaged, Mark::DamageUnrepaired) > 0)?;
        // The wording is the subject here: the operator has to learn which file is damaged.
        let names_the_file = |event: &Event| {
            event.source == Source::Node(damaged)
                && event.is(Mark::AwaitingRejoin)
                && event.to_string().contains("memory:/identity is damaged at offset 0")
        };
        expect("it says where", count_events(names_the_file) > 0)?;
        expect("it changed nothing", world.disk(damaged).size("log").unwrap() == log_bytes)?;
        world.start(absent);
        world.wait_for_a_new_id(damaged)
    });
}

#[test]
fn a_node_whose_damaged_entry_is_purged_elsewhere_gives_up_its_log_when_the_group_needs_its_vote() {
    play(None, |world| {
        let (master, replica) = world.leave_a_replica_behind()?;
        let formed = world.count(replica, Mark::Formed);
        world.crash(3 - master - replica, Crash::Kill);
        let is_entry = |piece: &Piece| matches!(piece.kind, PieceKind::Entry(_));
        let pieces = world.pieces(replica);
        // The checkpoint's tree may hold the last entry, so the newest checkpoint goes too.
        let newest = pieces.iter().rfind(|piece| piece.kind == PieceKind::Checkpoint).unwrap();
        for piece in pieces.iter().rev().filter(|piece| is_entry(piece)).take(20).chain([newest]) {
            world.damage(replica, piece, Part::Body);
        }
        world.start(replica);
        world.wait_until("it gives up its log", |world| world.count(replica, Mark::LogSetAside) == 1)?;
        world.wait_for_writes(master, 20)?;
        expect("it kept its identity", world.count(replica, Mark::Formed) == formed)
    });
}

#[test]
fn an_old_copy_of_a_directory_rejoins_whether_or_not_its_node_has_been_replaced() {
    play(None, |world| {
        let (master, _) = world.working_master()?;
        let node = world.others(master)[0];
        let (copy, id) = (world.disk(node).after_kill(), world.member(node).unwrap().id());
        for _ in 0..2 {
            world.wait_for_writes(node, 20)?;
            let before = world.count(node, Mark::FilesSetAside);
            world.put_back(node, &copy, id);
            world.start(node);
            world.wait_until("it starts anew", |world| world.count(node, Mark::FilesSetAside) > before)?;
            world.wait_until("it votes under a new id", World::is_whole)?;
        }
        Ok(())
    });
}

#[test]
fn one_full_replica_does_not_stop_the_group_and_catches_up_once_it_has_room() {
    play(None, |world| {
        let (master, term) = world.working_master()?;
        let full = world.others(master)[0];
        world.crash(full, Crash::Kill);
        world.set_free_bytes(full, Some(3000));
        world.start(full);
        (0..4).try_for_each(|_| world.wait_for_writes(master, 60))?;
        expect("it has fallen behind", world.revision(full) + 100 < world.revision(master))?;
        expect("it is still running", world.is_running(full))?;
        world.set_free_bytes(full, None);
        world.wait_for_catch_up(full, master)?;
        expect("the master stayed", world.master() == Some((master, term)))
    });
}

#[test]
fn a_small_disk_keeps_taking_overwrites_and_stays_within_its_cap() {
    let cap_bytes = 600_000;
    play(Some(cap_bytes), |world| {
        let (master, _) = world.working_master()?;
        for _ in 0..40 {
            world.wait_for_writes(master, 40)?;
            expect(
                "no directory passes the cap",
                world.nodes().all(|node| world.disk(node).size("").unwrap() <= cap_bytes),
            )?;
        }
        expect("the cleaner made the room", world.count(master, Mark::FileDeleted) > 150)
    });
}
