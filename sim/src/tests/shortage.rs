//! Disks that are too full for puts: the alarm on every member, and the hand-over by a full master.

use matchpoint_replication::AlarmKind;

use super::*;
use crate::world::Crash;

impl World {
    fn says_no_space(&self, node: usize) -> bool {
        let alarms = self.member(node).map(|member| member.raised_alarms()).unwrap_or_default();
        alarms.iter().any(|alarm| alarm.kind == AlarmKind::NoSpace)
    }

    fn is_master(&self, node: usize) -> bool {
        self.master().is_some_and(|(master, _)| master == node)
    }
}

/// The clients keep about half a megabyte live.
fn filling_settings(seed: u64) -> Settings {
    let plain = scenario_settings(3, seed);
    let engine = Config { file_bytes: 8 << 10, checkpoint_step_bytes: 4 << 10, ..plain.engine };
    let workload = Workload { keys: 256, max_value_bytes: 8000, ..plain.workload };
    Settings { engine, workload, history_retention: Duration::ZERO, ..plain }
}

#[test]
fn a_full_master_hands_over_and_its_priority_brings_it_back_only_once_it_has_room() {
    for seed in 0..3 {
        assert_passes(run(Settings { priorities: vec![9, 1, 1], ..filling_settings(seed) }, |world| {
            world.wait_until("the highest priority is master", |world| world.is_master(0))?;
            let (_, term) = world.working_master()?;
            world.set_free_bytes(0, Some(200_000));
            let (successor, next_term) = world.next_master(term)?;
            expect("it handed over for room", world.count(0, Mark::FullMasterHandsOver) == 1)?;
            world.wait_until("it says that it is full", |world| world.says_no_space(0))?;
            world.wait_for_writes(successor, 100)?;
            expect("the successor stayed", world.master() == Some((successor, next_term)))?;
            expect("no put was refused", world.count(successor, Mark::AlarmRaised) == 0)?;

            world.set_free_bytes(0, None);
            world.wait_until("it is master again", |world| world.is_master(0))?;
            world.wait_until("its alarm has ended", |world| !world.says_no_space(0))
        }));
    }
}

#[test]
fn a_full_master_that_reaches_only_one_replica_hands_over_if_that_reaches_the_other() {
    for is_other_dead in [false, true] {
        assert_passes(run(filling_settings(0), |world| {
            let (master, term) = world.working_master()?;
            let far = world.others(master)[0];
            if is_other_dead {
                world.crash(far, Crash::Kill)
            } else {
                world.cut(&[master], &[far])
            }
            world.wait(millis(6000))?;
            world.keep_volume_full(master);
            if is_other_dead {
                world.wait(millis(8000))?;
                return expect(
                    "it stayed, since nobody could do better",
                    world.master() == Some((master, term)),
                );
            }
            world.next_master(term).map(drop)
        }));
    }
}

#[test]
fn a_full_master_that_is_cut_off_from_its_only_successor_hands_over_through_a_member_with_priority_0() {
    assert_passes(run(Settings { priorities: vec![0, 2, 1], ..filling_settings(0) }, |world| {
        world.wait_until("the highest priority is master", |world| world.is_master(1))?;
        world.cut(&[1], &[2]);
        world.wait(millis(6000))?;
        world.keep_volume_full(1);
        world.wait_until("the other member with a priority is master", |world| world.is_master(2))?;
        world.wait_for_writes(2, 20)?;
        expect("the role has passed once", world.count(0, Mark::HandedOver) == 1 && world.is_master(2))
    }));
}

#[test]
fn a_full_group_keeps_its_master_and_its_alarm_outlasts_a_failover_and_ends_with_its_cause() {
    for seed in 0..3 {
        assert_passes(run(filling_settings(seed), |world| {
            let (master, term) = world.working_master()?;
            world.wait_until("the log has grown", |world| world.log_bytes(master) > 400_000)?;
            world.clients.stop();
            // What the cleaners free under pressure is taken away again.
            for _ in 0..3 {
                world.wait(millis(2000))?;
                (0..3).for_each(|node| world.set_free_bytes(node, Some(40_000)));
            }
            world.wait_until("all say so", |world| world.nodes().all(|node| world.says_no_space(node)))?;
            world.wait(millis(3000))?;
            expect("the master stayed", world.master() == Some((master, term)))?;

            let survivors = world.others(master);
            let ends = |world: &World| {
                survivors.iter().map(|&node| world.count(node, Mark::AlarmCleared)).sum::<usize>()
            };
            expect("the alarm stands", survivors.iter().all(|&node| world.says_no_space(node)))?;
            let ends_before = ends(world);
            world.crash(master, Crash::Kill);
            world.wait_until("another is master", |world| world.master().is_some())?;
            world.wait(millis(2000))?;
            expect("the alarm stood throughout", ends(world) == ends_before)?;
            let successor = world.member(world.master().unwrap().0).unwrap();
            expect("it is the group's alarm", successor.refused_bytes().is_some())?;
            drop(successor);

            world.start(master);
            (0..3).for_each(|node| world.set_free_bytes(node, None));
            world.wait_until("none says so", |world| !world.nodes().any(|node| world.says_no_space(node)))
        }));
    }
}
