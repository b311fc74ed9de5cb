//! Read-index rounds, shared between readers.
//!
//! A round asks the master for its commit point, which it gives only after a quorum has confirmed
//! that it is still master. A reader joins the next round to start, never one under way: that one
//! may predate a write that the reader knows of. No read relies on a lease or a clock.
//!
//! A replica's request names its term, and so is a confirmation itself. If that is the master's term and the two are a
//! quorum, nobody was elected after the master before the read began, since that took the vote of one of them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::planted;
use matchpoint_vlsn::{EntryId, NodeId, Term};
use openraft::ReadPolicy;
use openraft::async_runtime::WatchReceiver;
use tokio::sync::{mpsc, oneshot};
use tonic::Status;

use crate::election::status::MemberStatus;
use crate::member::{Formed, Member};
use crate::proto;
use crate::raft::types::entry_id;
use crate::runtime::tasks::Halt;
use crate::transport::connections::within;

/// Readers beyond this many wait to be queued.
pub(crate) const MAX_WAITING: usize = 16_384;

/// Or the time limit of a vote, if that is longer.
const ROUND_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY_DELAY: Duration = Duration::from_millis(20);

pub(crate) type Reader = oneshot::Sender<EntryId>;

/// Runs a round as the master. The `witness` is a replica that asks, with its term.
pub(crate) async fn confirm(formed: &Formed, witness: Option<(NodeId, Term)>) -> Result<EntryId, Status> {
    // openraft gives its commit point without a round only under its lease. That serves no purpose here.
    if let Some((replica, term)) = witness
        && let Ok(index) = commit_point(formed, ReadPolicy::LeaseRead).await
        && index.term == term
    {
        let metrics = formed.raft.metrics();
        let now = metrics.borrow_watched();
        let voter_sets = now.membership_config.membership().get_joint_config();
        let is_enough =
            is_quorum(voter_sets, [formed.address_book.own, replica]) || planted!(TrustAnyWitness);
        if Term(now.current_term) == term && is_enough {
            return Ok(index);
        }
    }
    commit_point(formed, ReadPolicy::ReadIndex).await
}

fn is_quorum(voter_sets: &[BTreeSet<u64>], nodes: [NodeId; 2]) -> bool {
    let is_majority = |voters: &BTreeSet<u64>| {
        2 * voters.iter().filter(|&&voter| nodes.contains(&NodeId(voter))).count() > voters.len()
    };
    voter_sets.iter().all(is_majority)
}

/// Its term is the master's own, even before anything of that term has committed.
async fn commit_point(formed: &Formed, policy: ReadPolicy) -> Result<EntryId, Status> {
    let linearizer = formed.raft.get_read_linearizer(policy).await;
    Ok(entry_id(*linearizer.map_err(|error| Status::unavailable(error.to_string()))?.read_log_id().log_id()))
}

async fn round(member: &Member, standing: MemberStatus) -> Option<EntryId> {
    let (formed, master) = (member.formed.get()?, standing.master?);
    if master == formed.address_book.own {
        return confirm(formed, None).await.ok();
    }
    let route = formed.address_book.to(master)?;
    let limit = ROUND_TIMEOUT.max(member.config.timers.election_min);
    let proto::Envelope { group, from, to } = route.envelope;
    let request = proto::ReadIndexRequest { group, from, to, term: Some(member.store.term().0) };
    within(limit, route.connections().control.read_index(request)).await.ok().map(EntryId::from)
}

pub(crate) async fn serve(member: Arc<Member>, mut arrivals: mpsc::Receiver<Reader>) -> Result<(), Halt> {
    let mut standing = member.standing();
    let mut waiting = Vec::new();
    loop {
        if waiting.is_empty() && arrivals.recv_many(&mut waiting, MAX_WAITING).await == 0 {
            return Ok(());
        }
        let current = *standing.borrow_and_update();
        let index = tokio::select! {
            biased;
            index = round(&member, current) => index,
            _ = standing.changed() => None,
        };
        if let Some(index) = index {
            waiting.drain(..).for_each(|reader| _ = reader.send(index));
            continue;
        }
        _ = tokio::time::timeout(RETRY_DELAY, standing.changed()).await;
        waiting.retain(|reader| !reader.is_closed());
        let room = MAX_WAITING - waiting.len();
        waiting.extend(std::iter::from_fn(|| arrivals.try_recv().ok()).take(room));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_nodes_are_a_quorum_only_as_a_majority_of_every_set_of_voters() {
        let holds = |sets: &[&[u64]]| {
            is_quorum(
                &sets.iter().map(|set| set.iter().copied().collect()).collect::<Vec<_>>(),
                [1, 2].map(NodeId),
            )
        };
        assert!(holds(&[&[1, 2]]) && holds(&[&[1, 2, 3]]) && holds(&[&[1, 2, 3], &[1, 2, 4]]));
        assert!(!holds(&[&[1, 3, 4]]) && !holds(&[&[1, 2, 3, 4]]) && !holds(&[&[1, 2, 3], &[1, 3, 4]]));
    }
}
