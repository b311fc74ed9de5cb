//! Volumes that another program fills, and a replica whose disk is too small for its group's data.

use super::*;
use crate::checks::Call;
use crate::world::Crash;

const KEYS: u32 = 400;

/// The tree is larger than the cache and the ballast's base.
fn settings(seed: u64) -> Settings {
    let plain = scenario_settings(3, seed);
    let engine = Config {
        cache_bytes: 32 << 10,
        file_bytes: 8 << 10,
        checkpoint_bytes: 64 << 10,
        checkpoint_step_bytes: 2 << 10,
        node_slots: 32,
        ballast_bytes: 8 << 10,
        ..plain.engine
    };
    let workload = Workload { keys: KEYS, watchers: 0, max_value_bytes: 100, ..plain.workload };
    Settings { engine, workload, history_retention: Duration::from_secs(60), ..plain }
}

impl World {
    /// Sends `node` each call again and again, until it is answered.
    fn get_answers(&mut self, what: &str, node: usize, calls: impl IntoIterator<Item = Call>) -> Checked {
        calls.into_iter().for_each(|call| self.clients.insist(node, call));
        self.wait_until(what, |world| world.clients.all_got_through())
    }

    fn put_keys(&mut self, node: usize, keys: u32, bytes: usize) -> Checked {
        for first in (0..keys).step_by(20) {
            let put = |key| Call::Put { key, value: format!("{key:bytes$}").into() };
            self.get_answers("puts are taken", node, (first..keys.min(first + 20)).map(put))?;
        }
        Ok(())
    }

    fn read_from(&mut self, node: usize) -> Checked {
        let read = Call::Get { keys: 0..2, revision: 0, serializable: false };
        self.get_answers("a linearizable read is answered", node, [read])
    }

    fn read_from_all(&mut self) -> Checked {
        self.nodes().try_for_each(|node| self.read_from(node))
    }

    fn restart_all(&mut self) {
        self.nodes().for_each(|node| self.crash(node, Crash::Kill));
        self.nodes().for_each(|node| self.start(node));
    }

    fn takes_no_puts(&self, node: usize) -> bool {
        self.member(node).is_some_and(|member| member.engine().headroom().fitting_bytes == 0)
    }
}

fn delete_gets_the_group_out(seed: u64, fill: fn(&mut World, usize)) {
    assert_passes(run(settings(seed), |world| {
        let (master, _) = world.working_master()?;
        world.clients.stop();
        world.put_keys(master, KEYS, 500)?;
        world.wait(millis(300))?;
        world.nodes().for_each(|node| fill(world, node));
        world.wait_until("puts stop", |world| world.nodes().all(|node| world.takes_no_puts(node)))?;
        world.read_from_all()?;
        world.restart_all();
        world.read_from_all()?;

        world.get_answers("the delete is taken", master, [Call::Delete { keys: 0..KEYS }])?;
        world.restart_all();
        world.read_from_all()?;
        world.get_answers("puts resume", master, [Call::Put { key: 0, value: "again".into() }])?;
        world.nodes().for_each(|node| world.free_volume(node));
        Ok(())
    }));
}

#[test]
fn a_group_on_full_volumes_restarts_reads_and_deletes_its_way_out() {
    delete_gets_the_group_out(0, World::fill_volume);
}

#[test]
fn a_delete_gets_a_group_out_even_if_another_program_takes_all_that_it_frees() {
    delete_gets_the_group_out(1, World::keep_volume_full);
}

#[test]
fn nodes_that_can_write_nothing_stay_up_through_a_restart_and_resume_when_room_returns() {
    let plain = settings(2);
    let engine = Config { ballast_bytes: 0, ..plain.engine };
    let workload = Workload { keys: 16, max_think_time: millis(10), ..plain.workload };
    assert_passes(run(Settings { engine, workload, ..plain }, |world| {
        world.working_master()?;
        world.nodes().for_each(|node| world.keep_volume_full(node));
        let waits =
            |world: &World| world.nodes().map(|node| world.count(node, Mark::AwaitingRoom)).sum::<usize>();
        world.wait_until("a write waits for room", |world| waits(world) > 0)?;
        world.wait(millis(2000))?;
        world.read_from_all()?;

        let waits_before = waits(world);
        world.restart_all();
        world.wait_until("a vote waits for room", |world| waits(world) > waits_before)?;
        let stale_read = Call::Get { keys: 0..2, revision: 0, serializable: true };
        world.get_answers("a serializable read is answered", 0, [stale_read])?;
        world.nodes().for_each(|node| world.free_volume(node));
        world.working_master().map(drop)
    }));
}

#[test]
fn a_delete_that_a_majority_has_no_room_for_is_refused_and_a_smaller_one_is_taken() {
    let plain = settings(3);
    let engine = Config { ballast_bytes: 0, checkpoint_bytes: 1 << 20, ..plain.engine };
    assert_passes(run(Settings { engine, history_retention: Duration::ZERO, ..plain }, |world| {
        let (master, _) = world.working_master()?;
        world.clients.stop();
        world.put_keys(master, KEYS, 10)?;
        for _ in 0..10 {
            world.others(master).into_iter().for_each(|node| world.set_free_bytes(node, Some(6000)));
            world.wait(millis(100))?;
        }
        world.get_answers("a small delete is taken", master, [Call::Delete { keys: 0..5 }])?;
        let revision = world.revision(master);
        for key in 5..9 {
            world.clients.insist(master, Call::Delete { keys: 10..KEYS });
            world.clients.insist(master, Call::Delete { keys: key..key + 1 });
        }
        world.wait_until("large ones are refused", |world| world.count(master, Mark::BatchTooLarge) > 20)?;
        world.wait_until("the small ones beside them are taken", |world| {
            world.revision(master) == revision + 4
        })?;
        let full = |world: &World| world.member(master).map(|member| member.full_members());
        world
            .wait_until("the replicas are named", |world| full(world).is_some_and(|full| full.len() == 2))?;
        world.nodes().for_each(|node| world.free_volume(node));
        world.get_answers("it is taken once there is room", master, [])
    }));
}

#[test]
fn a_full_replica_heals_once_everything_is_deleted_and_compacted() {
    let plain = settings(4);
    let engine = Config {
        file_bytes: 8 << 20,
        checkpoint_bytes: 8 << 20,
        checkpoint_step_bytes: 64 << 10,
        ..plain.engine
    };
    assert_passes(run(Settings { engine, history_retention: Duration::ZERO, ..plain }, |world| {
        let (master, _) = world.working_master()?;
        world.clients.stop();
        let small = world.others(master)[0];
        // The master cannot see how small it is until the data lies in one large file.
        world.crash(small, Crash::Kill);
        world.put_keys(master, 60, 20_000)?;
        world.cap_later_starts(600_000);
        world.start(small);
        world.wait_until("it is full", |world| world.count(small, Mark::DiskFull) > 0)?;

        world.get_answers("the delete is taken", master, [Call::Delete { keys: 0..KEYS }])?;
        let revision = world.revision(master) as i64;
        world.put_keys(master, 1, 10)?;
        world.get_answers("the compaction is taken", master, [Call::Compact { revision }])?;
        world.read_from(small)
    }));
}

#[test]
fn retrying_a_sync_that_failed_for_want_of_room_is_caught() {
    let play = |bug| {
        run_planted(bug, scenario_settings(1, 0), |world| {
            world.working_master()?;
            world.disk(0).fail_next_sync_for_room();
            world.wait_until("it exits", |world| !world.is_running(0))
        })
    };
    assert_passes(play(None));
    assert!(play(Some(Bug::RetrySyncOnFullVolume)).violation.is_some());
}
