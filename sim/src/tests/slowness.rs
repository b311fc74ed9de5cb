//! Slow disks and slow links, at the default settings: a group founds, elects, keeps its master and takes writes.

use super::*;
use crate::world::Crash;

/// An election on the slowest disks takes about 20 s.
const SLOW_PATIENCE: Duration = Duration::from_secs(60);

/// A group whose log stays in one file, as it does for a long time at the default sizes.
fn slow_settings(nodes: usize, seed: u64) -> Settings {
    let plain = scenario_settings(nodes, seed);
    let engine =
        Config { file_bytes: 16 << 20, checkpoint_bytes: 16 << 20, cache_bytes: 1 << 20, ..plain.engine };
    let workload = Workload { clients: 3, watchers: 0, max_think_time: millis(400), ..plain.workload };
    let history_retention = Duration::from_secs(3600);
    Settings { engine, workload, history_retention, tick: millis(5), max_latency: millis(5), ..plain }
}

impl World {
    fn wait_patiently(&mut self, what: &str, holds: impl Fn(&Self) -> bool) -> Checked {
        self.wait_at_most(SLOW_PATIENCE, what, holds)
    }

    fn set_fsync_delays(&mut self, nodes: impl IntoIterator<Item = usize>, delay: Duration) {
        nodes.into_iter().for_each(|node| self.set_fsync_delay(node, delay));
    }

    fn all_know_a_master(&self) -> bool {
        self.nodes().all(|node| !self.is_running(node) || self.knows_a_master(node))
    }

    /// Waits until a master of a term after `term` has committed a write, which may take at most `max_terms`.
    fn elects(&mut self, term: u64, max_terms: u64) -> Checked<(usize, u64)> {
        let revision = self.nodes().map(|node| self.revision(node)).max().unwrap_or(0);
        self.wait_patiently("a new master commits a write", |world| {
            world.master().is_some_and(|(master, new)| {
                let applied = world.member(master).and_then(|member| member.applied());
                new > term
                    && applied.is_some_and(|id| id.term.0 == new)
                    && world.revision(master) > revision.max(1)
            })
        })?;
        let (master, new) = self.master().unwrap();
        expect(&format!("term {new} is at most {max_terms} after {term}"), new <= term + max_terms)?;
        self.wait_patiently("every node knows it", Self::all_know_a_master)?;
        Ok((master, new))
    }

    /// For `duration` the master stays and commits writes, and no node is without it for a moment.
    fn keeps(&mut self, master: (usize, u64), duration: Duration) -> Checked {
        let (end, revision) = (clock::elapsed() + duration, self.revision(master.0));
        while clock::elapsed() < end {
            expect("the master stays", self.master() == Some(master) && self.all_know_a_master())?;
            self.step()?;
        }
        expect("it commits writes", self.revision(master.0) > revision)
    }

    /// Every node that reported slowness says that it is over, and a silent master is replaced as quickly as ever.
    fn is_quick_again(&mut self) -> Checked {
        let is_lowered = |world: &Self, node| {
            world.count(node, Mark::TimeoutsLowered) == world.count(node, Mark::TimeoutsRaised)
        };
        expect("the time-outs were raised", self.count(0, Mark::TimeoutsRaised) > 0)?;
        self.wait_until("the time-outs come down", |world| {
            world.nodes().all(|node| is_lowered(world, node))
        })?;
        let (master, term) = self.working_master()?;
        self.pause(master);
        let paused_at = clock::elapsed();
        self.wait_until("it is replaced", |world| world.master().is_some_and(|(_, new)| new > term))?;
        let took = clock::elapsed() - paused_at;
        expect(&format!("{took:?} is less than 1.3 s"), took < millis(1300))
    }
}

#[test]
fn a_killed_master_is_replaced_in_one_term_however_slow_the_disks_are() {
    for (seed, (nodes, delay_ms)) in (0..).zip([(3, 50), (3, 200), (5, 200), (3, 1000), (3, 2000), (5, 2000)])
    {
        assert_passes(run(slow_settings(nodes, seed), |world| {
            let (master, term) = world.elects(0, 2)?;
            let delay = millis(delay_ms);
            world.set_fsync_delays(world.nodes(), delay);
            world.keeps((master, term), 4 * delay + millis(1000))?;
            world.crash(master, Crash::Kill);
            let killed_at = clock::elapsed();
            let next = world.elects(term, 1)?;
            let took = clock::elapsed() - killed_at;
            expect(&format!("{took:?} is the time of 14 syncs at most"), took < 14 * delay + millis(1000))?;
            let early: usize =
                world.nodes().map(|node| world.count(node, Mark::HeartbeatAnsweredEarly)).sum();
            expect("a replica answers heartbeats while it saves its vote", early > 0)?;
            world.keeps(next, 3 * delay + millis(1000))
        }));
    }
}

#[test]
fn a_group_founds_on_slow_disks() {
    for (seed, (nodes, slow, delay_ms)) in
        (0..).zip([(2, 2, 2000), (2, 1, 1000), (3, 3, 200), (3, 2, 1000), (5, 5, 1000)])
    {
        assert_passes(run(slow_settings(nodes, seed), |world| {
            world.set_fsync_delays(0..slow, millis(delay_ms));
            let master = world.elects(0, 3)?;
            world.keeps(master, millis(3 * delay_ms + 1000))
        }));
    }
}

/// Nobody has measured the slow disks when the election begins.
#[test]
fn an_election_ends_on_disks_that_turn_slow_as_the_master_fails() {
    let cases =
        [(3, 2, Crash::Kill), (3, 1, Crash::PowerLoss), (5, 4, Crash::PowerLoss), (5, 2, Crash::Kill)];
    for (seed, (nodes, slow, crash)) in (0..).zip(cases) {
        assert_passes(run(slow_settings(nodes, seed), |world| {
            let (master, term) = world.elects(0, 2)?;
            world.crash(master, crash);
            world.set_fsync_delays(world.others(master).into_iter().take(slow), millis(2000));
            let next = world.elects(term, 2)?;
            world.keeps(next, millis(5000))
        }));
    }
}

#[test]
fn a_master_stays_when_its_own_disk_or_its_replicas_disks_turn_slow() {
    for (seed, (nodes, is_master_slow)) in (0..).zip([(2, true), (2, false), (3, true), (3, false)]) {
        assert_passes(run(slow_settings(nodes, seed), |world| {
            let master = world.elects(0, 2)?;
            let slow = if is_master_slow { vec![master.0] } else { world.others(master.0) };
            world.set_fsync_delays(slow.clone(), millis(2000));
            world.keeps(master, millis(8000))?;
            world.set_fsync_delays(slow, Duration::ZERO);
            if nodes > 2 { world.is_quick_again() } else { Ok(()) }
        }));
    }
}

#[test]
fn a_master_hands_over_on_request_on_slow_disks() {
    assert_passes(run(slow_settings(3, 0), |world| {
        let (master, term) = world.elects(0, 2)?;
        world.set_fsync_delays(world.nodes(), millis(1000));
        world.keeps((master, term), millis(3000))?;
        let successor = world.others(master)[0];
        world.transfer(master, successor);
        world.wait_patiently("it says so", |world| world.count(master, SimMark::MasterTransferred) > 0)?;
        expect("the successor is master", world.elects(term, 1)?.0 == successor)
    }));
}

#[test]
fn a_group_founds_and_elects_over_slow_links() {
    for (seed, (nodes, round_trip_ms, delay_ms)) in
        (0..).zip([(2, 1000, 0), (3, 300, 0), (3, 1200, 200), (5, 1000, 0)])
    {
        assert_passes(run(slow_settings(nodes, seed), |world| {
            world.set_round_trips(millis(round_trip_ms));
            world.set_fsync_delays(world.nodes(), millis(delay_ms));
            let (master, term) = world.elects(0, 3)?;
            world.keeps((master, term), millis(5000))?;
            if nodes > 2 {
                world.crash(master, if nodes == 3 { Crash::Kill } else { Crash::PowerLoss });
                world.elects(term, 2)?;
            }
            Ok(())
        }));
    }
}

#[test]
fn a_master_stays_when_the_links_turn_slow() {
    for (seed, (nodes, round_trip_ms)) in (0..).zip([(3, 400), (3, 1000), (5, 1200)]) {
        assert_passes(run(slow_settings(nodes, seed), |world| {
            let master = world.elects(0, 2)?;
            world.set_round_trips(millis(round_trip_ms));
            // Until the first slow reply comes, the master cannot know that there will be one.
            world.wait(millis(3 * round_trip_ms))?;
            world.keeps(master, millis(5000))?;
            world.heal();
            world.is_quick_again()
        }));
    }
}

/// The old master still reaches one replica, and that has voted for a new master since.
fn a_deposed_master_reaches_a_replica_that_waits_for_its_disk(world: &mut World) -> Checked {
    let (old, term) = world.elects(0, 2)?;
    world.clients.stop();
    world.wait(millis(500))?;
    world.pause(old);
    world.stall(&[old], &world.others(old));
    world
        .wait_until("the others elect a master", |world| world.master().is_some_and(|(_, new)| new > term))?;
    let (new, _) = world.master().unwrap();
    let replica = 3 - old - new;
    (0..3).for_each(|_| world.clients.write_through(new));
    world.wait_until("it takes writes", |world| world.clients.all_got_through())?;
    world.wait(millis(300))?;
    // The replica now saves a vote for itself, and openraft answers nothing until that ends.
    world.set_disk_hangs(replica, true);
    world.transfer(new, replica);
    world.wait_until("the replica waits", |world| world.count(replica, Mark::HeartbeatAnsweredEarly) > 0)?;

    world.heal();
    world.stall(&[old], &[new]);
    world.resume(old, false);
    (0..8).for_each(|_| world.clients.visit(old));
    world.wait(millis(500))
}

#[test]
fn a_replica_that_answers_before_its_sync_does_not_confirm_a_deposed_master() {
    let scenario = a_deposed_master_reaches_a_replica_that_waits_for_its_disk;
    let play = |seed, bug| run_planted(bug, slow_settings(3, seed), scenario);
    let is_stale = |&seed: &u64| {
        play(seed, Some(Bug::ConfirmEarlierTerm))
            .violation
            .is_some_and(|v| v.invariant == Invariant::Linearizable)
    };
    let seed = (0..8).find(is_stale).expect("the scenario no longer reaches the case");
    assert_passes(play(seed, None));
}

/// The master has a quorum only with a replica that can take no entry. The other three can commit.
#[test]
fn a_replica_whose_disk_hangs_does_not_keep_a_master_in_place_for_ever() {
    assert_passes(run(slow_settings(5, 0), |world| {
        let (master, term) = world.elects(0, 2)?;
        let [hung, _, cut_off @ ..] = &world.others(master)[..] else { unreachable!() };
        world.set_disk_hangs(*hung, true);
        world.cut(&[master], cut_off);
        world.wait_patiently("the others elect a master", |world| {
            world.master().is_some_and(|(_, new)| new > term)
        })?;
        world.wait_for_writes(world.master().unwrap().0, 1)
    }));
}

#[test]
fn a_replica_whose_disk_hung_while_it_was_idle_does_not_keep_a_master_in_place() {
    assert_passes(run(slow_settings(5, 0), |world| {
        let (master, term) = world.elects(0, 2)?;
        let [hung, _, cut_off @ ..] = &world.others(master)[..] else { unreachable!() };
        world.clients.stop();
        world.wait(millis(2000))?;
        world.clients.write_through(master);
        world.wait_until("a write is taken", |world| world.clients.all_got_through())?;
        let is_due = |world: &World| world.member(*hung).unwrap().engine().is_commit_marker_due();
        world.wait_until("only a commit marker is left to write", is_due)?;
        world.set_disk_hangs(*hung, true);
        world.wait(millis(1000))?;
        world.cut(&[master], cut_off);
        world.clients.write_through(master);
        world.wait_patiently("the others elect a master", |world| {
            world.master().is_some_and(|(_, new)| new > term)
        })
    }));
}
