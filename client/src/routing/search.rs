//! Probes all nodes at once, to find one that is fit for a call.
//!
//! A frozen node accepts a write and never answers, which leaves the write's outcome unknown. So a node gets calls
//! only after it has answered a probe.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::select_all;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;

use super::node::{Node, PROBE_TIMEOUT};
use super::rules::{Fitness, Need, failed_node_delay, fitness, reprobe_delay};
use crate::error::{Error, describe, is_unauthenticated};

/// A node that does not confirm within this time that it has a master may be frozen or cut off.
const SILENCE: Duration = Duration::from_millis(900);
const ELECTION_POLL: Duration = Duration::from_millis(25);

/// Succeeds if the node is fit, and does so a little later if it is only the second choice.
async fn qualify(node: &Node, need: Need, deadline: Instant) -> Result<(), Status> {
    let answer = node.probe(deadline.min(Instant::now() + PROBE_TIMEOUT)).await?;
    match fitness(need, answer) {
        Fitness::Fit => {}
        Fitness::FitAfter(delay) => sleep(delay).await,
        Fitness::Unfit => {
            return Err(Status::unavailable("it has no master; a majority of the group must be running"));
        }
    }
    Ok(())
}

/// Returns the index of the first node to qualify. `failed` is the index of the node that has just failed a call.
pub async fn search(
    nodes: &[Node],
    need: Need,
    failed: Option<usize>,
    deadline: Instant,
) -> Result<usize, Error> {
    let left = || deadline.saturating_duration_since(Instant::now());
    let probe = |index: usize, delay| async move {
        sleep(delay).await;
        (index, qualify(&nodes[index], need, deadline).await)
    };
    let first_probe = |index| {
        let delay =
            if failed == Some(index) { failed_node_delay(nodes.len(), left()) } else { Duration::ZERO };
        probe(index, delay)
    };
    let mut probes: FuturesUnordered<_> = (0..nodes.len()).map(first_probe).collect();
    let mut failures = vec![None; nodes.len()];
    let started = Instant::now();
    while let Some((index, result)) = probes.next().await {
        let Err(status) = result else { return Ok(index) };
        if is_unauthenticated(&status) {
            return Err(Error::from_status(&nodes[index].address, &status, false));
        }
        failures[index] = Some(status);
        if let Some(delay) = reprobe_delay(&failures, started.elapsed(), left()) {
            probes.push(probe(index, delay));
        }
    }
    let failures = nodes.iter().zip(failures.iter().flatten());
    let causes: Vec<_> =
        failures.map(|(node, status)| format!("{}: {}", node.address, describe(status))).collect();
    Err(Error::Unavailable(causes.join("; ")))
}

/// Checks on a node that is slow to answer calls. Returns what is wrong with it, if it is frozen or cut off while
/// another node is in touch with a master. With no better node, waiting is the best that a call can do.
pub async fn reason_to_leave(slow: &Node, nodes: &[Node]) -> Option<Status> {
    let status = qualify(slow, Need::NodeWithMaster, Instant::now() + SILENCE).await.err()?;
    // The others may still be electing, so each is asked until it has a master.
    let until_fit = async |node: &Node| {
        while qualify(node, Need::NodeWithMaster, Instant::now() + PROBE_TIMEOUT).await.is_err() {
            sleep(ELECTION_POLL).await;
        }
    };
    let first = select_all(nodes.iter().map(|node| Box::pin(until_fit(node))));
    let ((), index, _) = timeout(PROBE_TIMEOUT, first).await.ok()?;
    (nodes[index].address != slow.address).then_some(status)
}
