//! A node's marks reach the trace, and the check that no node reports stray damage can fail.

use std::hash::Hasher;

use super::*;
use crate::world::Crash;

/// Logs a line as `node` would.
fn log_as(node: usize, mark: Mark) {
    trace::set_running_node(Some(node));
    tracing::error!(mark = mark.name(), "any wording");
    trace::set_running_node(None);
}

fn broken_invariant(report: Report) -> Option<Invariant> {
    report.violation.map(|violation| violation.invariant)
}

#[test]
fn every_mark_has_a_name_of_its_own() {
    for &mark in Mark::ALL {
        assert_eq!(Mark::from_name(mark.name()), Some(mark));
        assert!(!mark.name().contains(' '), "{mark:?}");
    }
}

#[test]
fn marks_are_counted_whatever_the_text_and_change_neither_the_text_nor_the_hash() {
    let trace_of = |log: fn()| {
        trace::begin();
        log();
        trace::end()
    };
    let plain = trace_of(|| tracing::info!("rollback: back to nowhere"));
    let marked = trace_of(|| {
        let details = format!("{} {}", Mark::TornTailCut.name(), Mark::RestoreSwappedIn.name());
        tracing::info!(
            mark = Mark::Candidate.name(),
            mark.details = details.as_str(),
            mark.member = "n2",
            "rollback: back to nowhere"
        );
    });
    let counted =
        |trace: &trace::Trace| trace.counters.iter().filter(|(_, count)| *count > 0).collect::<Vec<_>>();
    assert_eq!(counted(&plain), []);
    assert_eq!(counted(&marked), [("elections", 1), ("torn_tails", 1), ("restores", 1)]);
    assert!(marked.events[0].is_about(1));
    assert_eq!(marked.events[0].to_string(), "   0.000 -- rollback: back to nowhere");
    assert_eq!(marked.hasher.finish(), plain.hasher.finish());
}

#[test]
fn damage_that_no_fault_explains_is_caught() {
    let report = run(scenario_settings(3, 0), |world| {
        let (master, _) = world.working_master()?;
        let replica = world.others(master)[0];
        world.crash(replica, Crash::Kill);
        // Unlike `World::flip`, this does not tell the world that the node has cause to find damage.
        world.disk(replica).tamper("log/manifest", |bytes| bytes[14] ^= 1);
        world.start(replica);
        world.wait(millis(1000))
    });
    assert_eq!(broken_invariant(report), Some(Invariant::NoStrayDamage));
}

/// Other tests show that real nodes log these: `healing` here, and `healing` among the tests of processes.
#[test]
fn each_report_of_damage_or_of_differing_contents_fails_a_run_that_has_no_faults() {
    for mark in [
        Mark::DamageFound,
        Mark::DamageRepaired,
        Mark::AwaitingRejoin,
        Mark::DamageUnrepaired,
        Mark::ContentsDiffer,
    ] {
        let report = run(scenario_settings(1, 0), |world| {
            log_as(0, mark);
            world.step()
        });
        assert_eq!(broken_invariant(report), Some(Invariant::NoStrayDamage), "{mark:?}");
    }
}
