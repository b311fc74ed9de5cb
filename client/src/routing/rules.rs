//! The decisions of the node selector, apart from its I/O.

use std::time::Duration;

use tonic::{Code, Status};

use crate::error::could_not_connect;
use crate::retry::schedule::{NOBODY_LISTENS_TIMEOUT, steady_pause};

/// A node that has just failed a call may still answer probes, for example if it is far behind. So a search asks
/// it this much later than the others.
const FAILED_NODE_DELAY: Duration = Duration::from_millis(200);
/// A search for the master takes a replica if the master has not answered this long after it.
const REPLICA_DELAY: Duration = Duration::from_millis(20);
/// The tracker's checks at a replica start this far apart, since the master is usually about to answer.
const FIRST_CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// They slow down to this, since the master may not be among the endpoints at all.
pub const MAX_CHECK_INTERVAL: Duration = Duration::from_secs(5);
const CHECK_INTERVAL_AT_MASTER: Duration = Duration::from_secs(1);

/// What a call needs of its node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// Any node that answers, even during an election.
    AnyNode,
    /// A node that is in touch with a master.
    NodeWithMaster,
    /// The same, but preferably the master itself, since a replica has to forward the call.
    PreferMaster,
}

/// What a node says about itself, in member ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ProbeAnswer {
    pub id: Option<u64>,
    pub master: Option<u64>,
}

impl ProbeAnswer {
    pub fn is_master(self) -> bool {
        self.master.is_some() && self.id == self.master
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fitness {
    Fit,
    /// It will do, unless a better node answers within this time.
    FitAfter(Duration),
    Unfit,
}

pub fn fitness(need: Need, answer: ProbeAnswer) -> Fitness {
    match (need, answer.id, answer.master) {
        (Need::AnyNode, _, _) => Fitness::Fit,
        (_, _, None) => Fitness::Unfit,
        (Need::PreferMaster, Some(id), Some(master)) if id != master => Fitness::FitAfter(REPLICA_DELAY),
        _ => Fitness::Fit,
    }
}

/// How long a search over `nodes` nodes, with `left` to its deadline, waits to ask the one that has just failed.
pub fn failed_node_delay(nodes: usize, left: Duration) -> Duration {
    if nodes > 1 { FAILED_NODE_DELAY.min(left / 2) } else { Duration::ZERO }
}

/// How long a search waits to probe an unfit node again, or `None` to give the node up. `failures` has the latest
/// failure of each node.
pub fn reprobe_delay(failures: &[Option<Status>], elapsed: Duration, left: Duration) -> Option<Duration> {
    // A port that does not know the probe is not a node's client port.
    let is_absent = |status: &Status| could_not_connect(status) || status.code() == Code::Unimplemented;
    let nobody_listens = failures.iter().all(|failure| failure.as_ref().is_some_and(is_absent));
    if nobody_listens && elapsed >= NOBODY_LISTENS_TIMEOUT { None } else { steady_pause(left) }
}

/// What the tracker knows of the node that the pipeline goes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It has said since the last check that it is the master.
    Master,
    /// It was the master, but the pipeline has had no message since the last check. Transactions and cursors use
    /// streams of their own, which do not say who the master is.
    SilentMaster,
    Replica,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ask {
    Nobody,
    OwnNode,
    Everyone,
}

/// One check of the tracker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Check {
    pub ask: Ask,
    /// The least time until the next check.
    pub interval: Duration,
    /// How many checks in a row have found a replica, this one included.
    pub misses: u32,
}

pub fn plan_check(role: Role, misses: u32) -> Check {
    match role {
        Role::Master => Check { ask: Ask::Nobody, interval: CHECK_INTERVAL_AT_MASTER, misses: 0 },
        Role::SilentMaster => Check { ask: Ask::OwnNode, interval: CHECK_INTERVAL_AT_MASTER, misses: 0 },
        Role::Replica => Check {
            ask: Ask::Everyone,
            interval: FIRST_CHECK_INTERVAL
                .saturating_mul(2u32.saturating_pow(misses))
                .min(MAX_CHECK_INTERVAL),
            misses: misses.saturating_add(1),
        },
    }
}

/// A master that is cut off claims the role for a while after it has been replaced, and calls would stall there.
/// So the client leaves its `own` node for a `claimant` only if both agree that the claimant is the master.
pub fn confirms_master(own: ProbeAnswer, claimant: ProbeAnswer) -> bool {
    claimant.is_master() && own.master == claimant.id
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: fn(u64) -> Duration = Duration::from_millis;
    const MASTER: ProbeAnswer = ProbeAnswer { id: Some(1), master: Some(1) };
    const REPLICA: ProbeAnswer = ProbeAnswer { id: Some(2), master: Some(1) };
    const ELECTING: ProbeAnswer = ProbeAnswer { id: Some(2), master: None };

    #[test]
    fn a_node_is_fit_according_to_what_the_call_needs() {
        use Fitness::*;
        let table = [
            (Need::AnyNode, [Fit, Fit, Fit]),
            (Need::NodeWithMaster, [Fit, Fit, Unfit]),
            (Need::PreferMaster, [Fit, FitAfter(MS(20)), Unfit]),
        ];
        for (need, expected) in table {
            assert_eq!([MASTER, REPLICA, ELECTING].map(|answer| fitness(need, answer)), expected, "{need:?}");
        }
    }

    #[test]
    fn a_failed_node_is_asked_late_but_in_time() {
        for (nodes, left, delay) in [(3, 15_000, 200), (3, 100, 50), (3, 0, 0), (1, 15_000, 0)] {
            assert_eq!(failed_node_delay(nodes, MS(left)), MS(delay), "{nodes} nodes, {left} ms left");
        }
    }

    #[test]
    fn a_search_goes_on_while_there_is_time_and_some_node_may_be_there() {
        let absent = || Some(Status::unimplemented(""));
        let electing = || Some(Status::unavailable(""));
        let cases = [
            ([absent(), absent()], 1999, 9000, true),
            ([absent(), absent()], 2000, 9000, false),
            ([absent(), electing()], 2000, 9000, true),
            ([absent(), None], 2000, 9000, true),
            ([electing(), electing()], 0, 100, false),
        ];
        for (failures, elapsed, left, goes_on) in cases {
            let delay = reprobe_delay(&failures, MS(elapsed), MS(left));
            assert_eq!(delay.is_some(), goes_on, "{failures:?} after {elapsed} ms, with {left} ms left");
        }
    }

    #[test]
    fn checks_slow_down_at_a_replica_and_start_afresh_at_the_master() {
        let cases = [
            (Role::Master, 9, Ask::Nobody, 1000, 0),
            (Role::SilentMaster, 9, Ask::OwnNode, 1000, 0),
            (Role::Replica, 0, Ask::Everyone, 100, 1),
            (Role::Replica, 5, Ask::Everyone, 3200, 6),
            (Role::Replica, 6, Ask::Everyone, 5000, 7),
            (Role::Replica, u32::MAX, Ask::Everyone, 5000, u32::MAX),
        ];
        for (role, misses_before, ask, interval, misses) in cases {
            let expected = Check { ask, interval: MS(interval), misses };
            assert_eq!(plan_check(role, misses_before), expected, "{role:?} after {misses_before} misses");
        }
    }

    #[test]
    fn the_client_moves_only_to_the_master_that_its_own_node_names() {
        let deposed = ProbeAnswer { id: Some(3), master: Some(3) };
        let anonymous = ProbeAnswer { id: None, master: None };
        let cases = [
            (REPLICA, MASTER, true),
            (REPLICA, deposed, false),
            (ELECTING, MASTER, false),
            (MASTER, REPLICA, false),
            (ELECTING, anonymous, false),
        ];
        for (own, claimant, moves) in cases {
            assert_eq!(confirms_master(own, claimant), moves, "from {own:?} to {claimant:?}");
        }
    }
}
