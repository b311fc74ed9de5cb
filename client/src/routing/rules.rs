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
}
