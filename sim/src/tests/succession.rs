//! Failovers that do not wait for the election timers: hand-overs, priorities, and masters that are seen to
//! be gone.

use super::*;
use crate::world::Crash;

impl World {
    /// The simulated time from now until another master has committed writes.
    fn time_failover(&mut self, term: u64) -> Checked<Duration> {
        let started = clock::elapsed();
        self.wait_until("another master is elected", |world| {
            world.master().is_some_and(|(_, new)| new > term)
        })?;
        self.wait_for_writes(self.master().unwrap().0, 1)?;
        Ok(clock::elapsed() - started)
    }
}

#[test]
fn a_killed_or_stopped_master_is_replaced_before_its_lease_has_run_out() {
    play(3, |world| {
        for is_killed in [true, false] {
            let (master, term) = world.working_master()?;
            match is_killed {
                true => world.crash(master, Crash::Kill),
                false => {
                    world.ask_to_stop(master);
                    world.wait_until("it hands over", |world| world.count(master, Mark::HandedOver) > 0)?;
                }
            }
            let took = world.time_failover(term)?;
            expect(&format!("{took:?} is less than the lease"), took < Timers::default().lease)?;
            world.wait_until("it has exited", |world| !world.is_running(master))?;
            world.start(master);
            world.wait(millis(2000))?;
        }
        Ok(())
    });
}

#[test]
fn a_master_whose_successor_is_cut_off_midway_goes_on_in_its_term() {
    play(3, |world| {
        let (master, term) = world.working_master()?;
        let successor = world.others(master)[0];
        world.wait(millis(500))?;
        world.transfer(master, successor);
        world.wait_until("writes pause", |world| {
            world.member(master).unwrap().watch_status().borrow().master.is_none()
        })?;
        world.cut(&[successor], &world.others(successor));
        world.wait_until("it gives up", |world| world.count(master, SimMark::MasterTransferRefused) > 0)?;
        world.wait_for_writes(master, 10)?;
        expect("it is still master", world.master() == Some((master, term)))
    });
}

/// Otherwise the group would have no master until the old one is back.
#[test]
fn a_member_of_priority_0_that_alone_has_the_last_entries_passes_them_on() {
    for seed in 0..4 {
        assert_passes(run(Settings { priorities: vec![0, 1, 2], ..scenario_settings(3, seed) }, |world| {
            let is_master =
                |node| move |world: &World| world.master().is_some_and(|(master, _)| master == node);
            world.wait_until("the highest priority is master", is_master(2))?;
            world.crash(1, Crash::Kill);
            world.wait_for_writes(2, 20)?;
            expect("priority 0 has not stood", world.count(0, Mark::Candidate) == 0)?;
            world.crash(2, Crash::PowerLoss);
            world.start(1);
            world.wait_until("the other is master", is_master(1))?;
            // This also shows that the mark which was absent above does get logged.
            expect("priority 0 has stood", world.count(0, Mark::Candidate) > 0)?;
            expect("priority 0 handed over", world.count(0, Mark::HandedOver) == 1)
        }));
    }
}

#[test]
fn a_master_that_is_frozen_cut_off_deaf_or_has_a_hung_disk_is_replaced_within_13_heartbeats() {
    let faults: [fn(&mut World, usize); 4] = [
        World::pause,
        |world, master| world.cut(&[master], &world.others(master)),
        |world, master| world.cut_one_way(&world.others(master), &[master]),
        |world, master| world.set_disk_hangs(master, true),
    ];
    for (seed, fault) in (0..8).zip(faults.into_iter().cycle()) {
        assert_passes(run(scenario_settings(3, seed), |world| {
            let (master, term) = world.working_master()?;
            fault(world, master);
            let started = clock::elapsed();
            world.wait_until("another master is elected", |world| {
                world.master().is_some_and(|(_, new)| new > term)
            })?;
            let took = clock::elapsed() - started;
            expect(&format!("{took:?} is less than 1.3 s"), took < millis(1300))?;
            world.working_master().map(drop)
        }));
    }
}

#[test]
fn a_master_whose_disk_hangs_hands_over_even_if_it_reaches_only_one_replica() {
    play(3, |world| {
        let (master, term) = world.working_master()?;
        world.cut(&[master], &world.others(master)[..1]);
        world.wait_for_writes(master, 10)?;
        world.set_disk_hangs(master, true);
        world.next_master(term).map(drop)
    });
}

#[test]
fn a_master_whose_disk_hangs_stays_if_nobody_could_be_elected_without_it() {
    play(3, |world| {
        let (master, term) = world.working_master()?;
        world.crash(world.others(master)[0], Crash::Kill);
        world.set_disk_hangs(master, true);
        world.wait(millis(12_000))?;
        expect("it is still master", world.master() == Some((master, term)))
    });
}

#[test]
fn a_stall_of_every_disk_moves_no_master_by_itself() {
    play(3, |world| {
        let (master, _) = world.working_master()?;
        world.others(master).into_iter().for_each(|node| world.set_disk_hangs(node, true));
        world.clients.write_through(master);
        world.wait(millis(50))?;
        world.set_disk_hangs(master, true);
        world.wait(millis(600))?;
        world.others(master).into_iter().for_each(|node| world.set_disk_hangs(node, false));
        world.wait(millis(300))?;
        world.set_disk_hangs(master, false);
        world.wait(millis(1000))?;
        expect("it did not hand over", world.count(master, Mark::DiskHangs) == 0)?;

        // The control: when only the master's disk hangs, the mark that was absent above does get logged.
        let (master, _) = world.working_master()?;
        world.set_disk_hangs(master, true);
        world.wait_until("it hands over", |world| world.count(master, Mark::DiskHangs) > 0)
    });
}

#[test]
fn broken_connections_to_a_living_master_cause_no_election() {
    play(3, |world| {
        let (master, term) = world.working_master()?;
        for _ in 0..10 {
            world.break_connections(master);
            world.wait(millis(250))?;
        }
        expect("it is still master", world.master() == Some((master, term)))
    });
}
