//! Damage in what the tree points at, and in what nothing needs: values, tree nodes and obsolete frames.

use bytes::Bytes;
use matchpoint_client::etcd::kv_client::KvClient;
use matchpoint_client::etcd::{DeleteRangeRequest, PutRequest, RangeRequest};
use matchpoint_replication::AlarmKind;
use tonic::{Code, Status};

use super::*;
use crate::world::{Crash, Part, Piece, PieceKind};

/// The clients never touch these keys, so the cleaner has to move their values.
const COLD_KEYS: usize = 24;

fn cold_key(number: usize) -> Bytes {
    format!("cold/{number:02}").into()
}

fn cold_value(number: usize) -> Bytes {
    format!("the value of cold key {number:02}").into()
}

/// Files are small and history is short. The cache holds only a few nodes, and no scrub comes unasked.
fn settings(seed: u64) -> Settings {
    settings_for(3, seed)
}

fn settings_for(nodes: usize, seed: u64) -> Settings {
    let plain = scenario_settings(nodes, seed);
    let engine = Config {
        cache_bytes: 2 << 10,
        file_bytes: 4 << 10,
        checkpoint_bytes: 8 << 10,
        checkpoint_step_bytes: 4 << 10,
        node_slots: 6,
        max_reserved_bytes: 0,
        min_utilization_percent: 80,
        ..plain.engine
    };
    let workload = Workload { clients: 3, keys: 16, max_value_bytes: 400, ..plain.workload };
    let check_interval = Duration::from_secs(3600);
    Settings { engine, workload, history_retention: millis(500), check_interval, ..plain }
}

fn play(scenario: impl Fn(&mut World) -> Checked + Sync) {
    (0..2).for_each(|seed| assert_passes(run(settings(seed), &scenario)));
}

impl World {
    fn put(&mut self, node: usize, key: Bytes, value: Bytes) -> Checked {
        let request = PutRequest { key, value, ..Default::default() };
        let put = self.ask(node, async |channel| KvClient::new(channel).put(request).await)?;
        expect(&format!("a put succeeds, but got {put:?}"), put.is_ok())
    }

    /// Reads the node's own copy.
    fn get(&mut self, node: usize, key: Bytes) -> Checked<Result<Option<Bytes>, Status>> {
        let request = RangeRequest { key, serializable: true, ..Default::default() };
        let response = self.ask(node, async |channel| KvClient::new(channel).range(request).await)?;
        Ok(response.map(|response| response.into_inner().kvs.pop().map(|pair| pair.value)))
    }

    fn expect_value(&mut self, node: usize, number: usize) -> Checked {
        let found = self.get(node, cold_key(number))?;
        let what = format!("{} has cold key {number}, but it says {found:?}", name(node));
        expect(&what, found.is_ok_and(|value| value == Some(cold_value(number))))
    }

    fn expect_refusal(&mut self, node: usize, number: usize, code: Code) -> Checked {
        let found = self.get(node, cold_key(number))?;
        // The wording is the subject here: the caller has to learn which key it is.
        let key = format!("\"cold/{number:02}\"");
        let what = format!("{} fails with {code:?} and names {key}, but it says {found:?}", name(node));
        expect(&what, found.is_err_and(|status| status.code() == code && status.message().contains(&key)))
    }

    /// Returns the master.
    fn write_cold_keys(&mut self) -> Checked<usize> {
        let (master, _) = self.working_master()?;
        (0..COLD_KEYS).try_for_each(|number| self.put(master, cold_key(number), cold_value(number)))?;
        self.nodes().try_for_each(|node| self.wait_for_catch_up(node, master))?;
        Ok(master)
    }

    /// Leaves an idle group in which no entry holds a cold value any more. Returns the master.
    fn move_cold_values(&mut self) -> Checked<usize> {
        let master = self.write_cold_keys()?;
        let last = self.member(master).unwrap().engine().log_state().last;
        self.wait_until("every node has purged their entries", |world| {
            world.nodes().all(|node| world.member(node).unwrap().engine().log_state().purged >= last)
        })?;
        while !self.nodes().all(|node| self.has_moved_cold_values(node)) {
            expect("the cleaners move them", clock::elapsed() < 3 * PATIENCE)?;
            self.wait(millis(500))?;
        }
        self.rest()?;
        Ok(master)
    }

    fn has_moved_cold_values(&self, node: usize) -> bool {
        let is_entry = |piece: &&Piece| matches!(piece.kind, PieceKind::Entry(_));
        let pieces = self.pieces(node);
        let mut entries = pieces.iter().filter(is_entry).filter_map(|piece| piece.read(self.disk(node)));
        !entries.any(|bytes| bytes.windows(5).any(|window| window == b"cold/"))
    }

    /// Stops the clients, and lets history end and the cleaners finish.
    fn rest(&mut self) -> Checked {
        self.clients.stop();
        self.wait(millis(2000))
    }

    fn checkpoint(&mut self, node: usize) {
        self.member(node).unwrap().engine().checkpoint().unwrap();
    }

    /// Reads all the node's files, as its scrub would.
    fn scrub(&mut self, node: usize) {
        let engine = self.member(node).unwrap().engine().clone();
        let mut scrub = engine.start_scrub();
        while engine.scrub_step(&mut scrub) != Ok(true) {}
    }

    fn wait_for_repairs(&mut self, node: usize) -> Checked {
        self.scrub(node);
        self.wait_until("it is repaired", |world| {
            world.member(node).is_some_and(|member| member.engine().damage().is_empty())
        })?;
        self.scrub(node);
        expect("no damage is left", self.member(node).unwrap().engine().damage().is_empty())?;
        expect("it has kept its files", self.count(node, Mark::FilesSetAside) == 0)
    }

    fn has_alarm(&self, node: usize, kind: AlarmKind) -> bool {
        self.member(node).is_some_and(|member| member.raised_alarms().iter().any(|alarm| alarm.kind == kind))
    }

    /// Returns the master, a replica that no member can give its wiped tree nodes, and a node that is down.
    fn leave_a_node_unable_to_apply(&mut self) -> Checked<(usize, usize, usize)> {
        let sound = self.write_cold_keys()?;
        let [stuck, absent] = self.others(sound)[..] else { unreachable!() };
        self.checkpoint(stuck);
        self.crash(stuck, Crash::Kill);
        self.wipe_nodes_with(stuck, b"cold/");
        // The others compact away the versions that those nodes held.
        (0..COLD_KEYS).try_for_each(|number| self.put(sound, cold_key(number), cold_value(number)))?;
        self.wait(millis(2000))?;
        self.crash(absent, Crash::Kill);
        self.start(stuck);
        self.wait_until("it is held up", |world| {
            world.member(stuck).is_some_and(|member| member.is_held_up_by_damage())
        })?;
        self.wait_for_writes(sound, 10)?;
        Ok((sound, stuck, absent))
    }

    /// Wipes every image of a tree node that shows `key`, the live ones among them.
    fn wipe_nodes_with(&mut self, node: usize, key: &[u8]) {
        for piece in self.pieces(node).into_iter().filter(|piece| piece.kind == PieceKind::TreeNode) {
            if piece.read(self.disk(node)).unwrap().windows(key.len()).any(|window| window == key) {
                self.damage(node, &piece, Part::Whole);
            }
        }
    }
}

#[test]
fn a_read_waits_for_a_moved_record_and_gets_it_from_the_one_member_that_has_it() {
    play(|world| {
        world.move_cold_values()?;
        for node in world.nodes() {
            for number in world.others(node) {
                expect("the value is on the disk", world.damage_value(node, &cold_value(number)) > 0)?;
            }
        }
        for node in world.nodes() {
            (0..3).try_for_each(|number| world.expect_value(node, number))?;
            expect("it has fetched two records", world.count(node, Mark::RecordRestored) == 2)?;
        }
        expect("a read has waited", world.count(0, Mark::RepairAwaited) > 0)?;
        world.nodes().try_for_each(|node| world.wait_for_repairs(node))
    });
}

#[test]
fn a_read_gives_up_in_time_while_the_only_sound_copy_is_away_and_nothing_is_declared_lost() {
    play(|world| {
        let master = world.move_cold_values()?;
        let [replica, absent] = world.others(master)[..] else { unreachable!() };
        world.crash(absent, Crash::Kill);
        world.damage_value(master, &cold_value(0));
        world.damage_value(replica, &cold_value(0));

        let asked_at = clock::elapsed();
        world.expect_refusal(master, 0, Code::Unavailable)?;
        expect("it waited 3 s", (millis(3000)..millis(4500)).contains(&(clock::elapsed() - asked_at)))?;
        expect("it raises an alarm", world.has_alarm(master, AlarmKind::Damage))?;
        world.expect_value(master, 1)?;
        world.put(master, "other".into(), "".into())?;

        world.start(absent);
        world.wait_until("it is back", |world| world.knows_a_master(absent))?;
        for node in [master, replica] {
            world.wait_for_repairs(node)?;
            world.expect_value(node, 0)?;
            expect("nothing was lost", world.count(node, Mark::ValueLost) == 0)?;
        }
        Ok(())
    });
}

#[test]
fn a_node_of_two_that_cannot_start_gives_the_other_its_record_before_it_gives_up_its_log() {
    assert_passes(run(settings_for(2, 0), |world| {
        let master = world.move_cold_values()?;
        let stopped = 1 - master;
        for number in 0..4 {
            world.put(master, format!("other/{number}").into(), "filler ".repeat(700).into())?;
        }
        world.wait_for_catch_up(stopped, master)?;
        world.checkpoint(stopped);
        world.crash(stopped, Crash::Kill);
        world.damage_value(master, &cold_value(0));
        // Its log can never be opened again, but its checkpoint still leads to the value.
        let holds = |piece: &Piece, text: &[u8]| {
            world.disk(stopped).contents(&piece.path).windows(text.len()).any(|window| window == text)
        };
        let is_spare = |piece: &Piece| holds(piece, b"filler ") && !holds(piece, b"cold");
        let lost = world.pieces(stopped).into_iter().find(is_spare).expect("a file has other values");
        world.lose_file(stopped, &lost.path);
        world.start(stopped);
        world.wait_until("it gives up its log", |world| world.count(stopped, Mark::LogSetAside) == 1)?;
        expect("the other had got its record", world.count(master, Mark::RecordRestored) == 1)?;
        world.wait_for_catch_up(stopped, master)?;
        world.expect_value(stopped, 0)
    }));
}

#[test]
fn damage_in_obsolete_frames_needs_no_other_member() {
    play(|world| {
        let master = world.write_cold_keys()?;
        world.rest()?;
        world.others(master).into_iter().for_each(|node| world.crash(node, Crash::Kill));
        world.checkpoint(master);
        world.checkpoint(master);
        let pieces = world.pieces(master);
        let last_of = |kind, skipped| pieces.iter().rev().filter(|piece| piece.kind == kind).nth(skipped);
        world.damage(master, last_of(PieceKind::Checkpoint, 1).unwrap(), Part::Whole);
        world.damage(master, last_of(PieceKind::Marker, 0).unwrap(), Part::Whole);
        world.wait_for_repairs(master)?;
        expect("it has sealed them", world.count(master, Mark::GapFilled) > 0)?;
        expect("it has raised no alarm", world.count(master, Mark::AlarmRaised) == 0)
    });
}

/// A replica's apply runs into wiped nodes, while the others go on writing and compacting.
fn wipe_nodes_under_load(world: &mut World) -> Checked {
    let master = world.write_cold_keys()?;
    let replica = world.others(master)[0];
    for round in 0..3 {
        world.wait_for_writes(replica, 20)?;
        world.checkpoint(replica);
        world.wipe_nodes_with(replica, b"cold/");
        let keys = DeleteRangeRequest {
            key: cold_key(round * 8),
            range_end: cold_key(round * 8 + 7),
            prev_kv: false,
        };
        let deleted = world.ask(master, async |channel| KvClient::new(channel).delete_range(keys).await)?;
        expect("seven keys go", deleted.is_ok_and(|response| response.get_ref().deleted == 7))?;
        world.wait_for_catch_up(replica, master)?;
        world.wait_for_repairs(replica)?;
        world.expect_value(replica, round * 8 + 7)?;
    }
    expect("it has fetched slots", world.count(replica, Mark::NodeRebuilt) > 0)
}

#[test]
fn wiped_tree_nodes_are_rebuilt_from_a_member_that_has_moved_on() {
    play(wipe_nodes_under_load);
}

#[test]
fn a_master_rebuilds_its_wiped_tree_nodes_and_stays_master() {
    play(|world| {
        let master = world.write_cold_keys()?;
        let before = world.master();
        world.wait_for_writes(master, 20)?;
        world.checkpoint(master);
        world.wipe_nodes_with(master, b"cold/");
        world.put(master, cold_key(12), cold_value(12))?;
        (0..COLD_KEYS).try_for_each(|number| world.expect_value(master, number))?;
        world.wait_for_repairs(master)?;
        expect("it has fetched slots", world.count(master, Mark::NodeRebuilt) > 0)?;
        expect("there was no election", world.master() == before)
    });
}

#[test]
fn a_node_votes_and_acknowledges_although_damage_has_stopped_its_replay() {
    let plain = settings(0);
    let engine = Config {
        checkpoint_bytes: 1 << 40,
        max_reserved_bytes: u64::MAX,
        file_bytes: 1 << 20,
        ..plain.engine.clone()
    };
    assert_passes(run(Settings { engine, ..plain }, |world| {
        let sound = world.write_cold_keys()?;
        let [stuck, absent] = world.others(sound)[..] else { unreachable!() };
        world.checkpoint(stuck);
        (0..COLD_KEYS).try_for_each(|number| world.put(sound, cold_key(number), cold_value(number)))?;
        world.wait_for_catch_up(stuck, sound)?;
        world.crash(stuck, Crash::Kill);
        world.wipe_nodes_with(stuck, b"cold/");
        // The others compact away the versions that those nodes held.
        world.wait(millis(2000))?;
        world.crash(absent, Crash::Kill);
        world.start(stuck);
        world.wait_until("it finds the damage", |world| world.has_alarm(stuck, AlarmKind::Damage))?;
        // The workload is no measure of that: its clients spend most of their time waiting for the stuck node.
        (0..20).try_for_each(|_| world.put(sound, "other".into(), "".into()))?;
        expect("it has kept its log", world.count(stuck, Mark::LogSetAside) == 0)?;
        expect("it still cannot apply", world.has_alarm(stuck, AlarmKind::Damage))
    }));
}

#[test]
fn a_node_that_is_elected_while_damage_keeps_it_from_applying_hands_over() {
    let plain = settings(0);
    let engine = Config { max_reserved_bytes: u64::MAX, ..plain.engine.clone() };
    assert_passes(run(Settings { engine, ..plain }, |world| {
        let (sound, stuck, _) = world.leave_a_node_unable_to_apply()?;
        while world.master().is_none_or(|(master, _)| master != stuck) {
            expect("it wins an election", clock::elapsed() < 3 * PATIENCE)?;
            // A master that dies before its term's first entry has spread has the longer log, and wins every time.
            world.put(sound, "other".into(), "".into())?;
            world.crash(sound, Crash::Kill);
            world.start(sound);
            world.wait_until("there is a master", |world| world.knows_a_master(sound))?;
        }
        world
            .wait_until("it hands over", |world| world.master().is_some_and(|(master, _)| master == sound))?;
        world.put(sound, "other".into(), "".into())?;
        expect("it still cannot apply", world.has_alarm(stuck, AlarmKind::Damage))
    }));
}

/// Damages cold values 0 and 1 on every node, and then replaces a node.
fn lose_two_values(world: &mut World, master: usize) -> Checked {
    world.monitor.has_lost_value = true;
    for node in world.nodes() {
        (0..2).for_each(|number| _ = world.damage_value(node, &cold_value(number)));
    }
    let wiped = world.others(master)[0];
    world.wipe(wiped);
    world.start(wiped);
    world.wait_for_catch_up(wiped, master)?;
    for node in world.nodes() {
        (0..2).try_for_each(|number| world.expect_refusal(node, number, Code::DataLoss))?;
        (2..5).try_for_each(|number| world.expect_value(node, number))?;
        expect("it raises an alarm", world.has_alarm(node, AlarmKind::LostData))?;
    }

    world.put(wiped, cold_key(0), cold_value(0))?;
    let keys = DeleteRangeRequest { key: cold_key(1), ..Default::default() };
    expect(
        "a delete succeeds",
        world.ask(wiped, async |channel| KvClient::new(channel).delete_range(keys).await)?.is_ok(),
    )?;
    world.wait_until("the alarms end", |world| {
        !world.nodes().any(|node| world.has_alarm(node, AlarmKind::LostData))
    })?;
    for node in world.nodes() {
        world.expect_value(node, 0)?;
        expect("the other key is gone", matches!(world.get(node, cold_key(1))?, Ok(None)))?;
    }

    // The checks read every version, so they resume once the lost ones are compacted away.
    let request = matchpoint_client::etcd::CompactionRequest {
        revision: world.revision(master) as i64,
        physical: false,
    };
    _ = world.ask(master, async move |channel| KvClient::new(channel).compact(request).await)?;
    world.wait(millis(2000))?;
    world.monitor.has_lost_value = false;
    Ok(())
}

#[test]
fn a_moved_value_that_every_member_has_lost_fails_alone_until_its_key_is_written_or_deleted() {
    play(|world| {
        let master = world.move_cold_values()?;
        lose_two_values(world, master)
    });
}

#[test]
fn an_entry_that_every_member_has_lost_after_applying_it_costs_only_the_damaged_values() {
    for seed in 0..2 {
        let plain = settings(seed);
        let workload = Workload { clients: 0, watchers: 0, ..plain.workload };
        let history_retention = Duration::from_secs(3600);
        assert_passes(run(Settings { workload, history_retention, ..plain }, |world| {
            world.wait_until("there is a master", |world| world.master().is_some())?;
            let (master, _) = world.master().unwrap();
            (0..COLD_KEYS).try_for_each(|number| world.put(master, cold_key(number), cold_value(number)))?;
            world.wait(millis(500))?;
            lose_two_values(world, master)?;
            expect("the master has given up those entries", world.count(master, Mark::DamagedEntryPurged) > 0)
        }));
    }
}

#[test]
fn sealing_a_stretch_that_the_tree_still_needs_is_caught() {
    let wipe_moved_records = |world: &mut World| {
        let master = world.move_cold_values()?;
        for piece in world.pieces(master).iter().filter(|piece| piece.kind == PieceKind::MovedRecord) {
            world.damage(master, piece, Part::Whole);
        }
        world.wait_for_repairs(master)
    };
    assert_passes(run(settings(0), wipe_moved_records));
    let violation = run_planted(Some(Bug::FillWithoutSearch), settings(0), wipe_moved_records).violation;
    assert_eq!(violation.map(|violation| violation.invariant), Some(Invariant::NeededFiles));
}

#[test]
fn a_node_that_cannot_apply_gives_up_its_log_if_another_needs_it_to_rejoin() {
    let plain = settings(0);
    let engine = Config { max_reserved_bytes: u64::MAX, ..plain.engine.clone() };
    assert_passes(run(Settings { engine, ..plain }, |world| {
        let (sound, stuck, absent) = world.leave_a_node_unable_to_apply()?;
        let refusal = world.ask(stuck, async |channel| {
            KvClient::new(channel).range(RangeRequest { key: "other".into(), ..Default::default() }).await
        })?;
        expect(
            "it refuses linearizable reads",
            refusal.is_err_and(|status| status.code() == Code::Unavailable),
        )?;
        world.wait(millis(8000))?;
        expect("it carries on while the other is only away", world.count(stuck, Mark::LogSetAside) == 0)?;

        world.flip(absent, "identity", 14);
        world.start(absent);
        world.wait_until("all are sound", World::is_whole)?;
        expect("it kept its id", world.count(stuck, Mark::LogSetAside) == 1)?;
        expect("the other rejoined", world.count(absent, Mark::FilesSetAside) == 1)?;
        world.wait_for_writes(sound, 10)
    }));
}

#[test]
fn a_node_that_cannot_apply_gives_up_its_log_once_its_full_disk_stops_the_puts() {
    let plain = settings(0);
    let engine =
        Config { max_reserved_bytes: u64::MAX, max_disk_bytes: Some(400 << 10), ..plain.engine.clone() };
    assert_passes(run(Settings { engine, ..plain }, |world| {
        let (sound, stuck, _) = world.leave_a_node_unable_to_apply()?;
        let mut taken = 0;
        while world.put(sound, "other".into(), vec![0; 2 << 10].into()).is_ok() && taken < 400 {
            taken += 1;
        }
        expect(&format!("it carries on while it has room, but took {taken} puts"), taken > 20)?;
        world.wait_until("it gives up its log", |world| world.count(stuck, Mark::LogSetAside) == 1)?;
        world.wait_for_writes(sound, 10)?;
        world.expect_value(stuck, 0)
    }));
}
