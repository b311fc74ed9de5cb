//! The master lets a node that has lost its data take its predecessor's place.
//!
//! Such a node answers at a member's address, under its name, with a new id. It is added with no vote.
//! Once it has caught up, one change of membership makes it a voter and removes the old id. Each step
//! is decided afresh from the membership and from who answers, so any master can finish a rejoin.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use matchpoint_vlsn::{GroupId, NodeId};
use openraft::ChangeMembers;
use openraft::async_runtime::WatchReceiver;
use tokio::time::timeout;

use crate::connections::within;
use crate::formation::{Answer, survey};
use crate::member::Formed;
use crate::types::{Membership, Runtime, decode_membership, is_voter};
use crate::{Event, Halt, Member, Peer, reads};

const POLL: Duration = Duration::from_millis(250);
const CHANGE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, PartialEq, Eq)]
enum Step {
    Admit(NodeId, Peer),
    /// A node without a vote whose name another node answers to.
    Drop(NodeId),
    Promote {
        node: NodeId,
        old: NodeId,
    },
    /// A node that takes itself for a voter, but has been replaced. It may have forgotten votes.
    Dismiss(NodeId, Peer),
}

fn step(
    (group, names): (GroupId, &[String]),
    membership: &Membership,
    answers: &[Answer],
    has_caught_up: impl Fn(NodeId) -> bool,
) -> Option<Step> {
    answers.iter().find_map(|(peer, reply)| {
        let reply = reply.as_ref().ok().filter(|reply| reply.name == peer.name && reply.names == names)?;
        let node = NodeId(reply.node);
        let namesakes = membership.nodes().filter(|&(&id, other)| other.name == peer.name && id != node.0);
        let others: Vec<_> = namesakes.map(|(&id, _)| NodeId(id)).collect();
        if let Some(&learner) = others.iter().find(|id| !is_voter(membership, id.0)) {
            return Some(Step::Drop(learner));
        } else if membership.get_node(&node.0).is_some() {
            let old = *others.first().filter(|_| !is_voter(membership, node.0) && has_caught_up(node))?;
            return Some(Step::Promote { node, old });
        }
        match &reply.charter {
            None if reply.seed.is_none() => Some(Step::Admit(node, peer.clone())),
            Some(charter) if charter.group == group.0 => {
                let was_voter = is_voter(&decode_membership(reply.membership.as_ref()?).ok()?, node.0);
                Some(if was_voter {
                    Step::Dismiss(node, peer.clone())
                } else {
                    Step::Admit(node, peer.clone())
                })
            }
            _ => None,
        }
    })
}

pub(crate) async fn keep(member: Arc<Member>, formed: Arc<Formed>) -> Result<(), Halt> {
    loop {
        tokio::time::sleep(POLL).await;
        let (standing, membership) = (*member.standing.borrow(), formed.membership());
        let (members, names) = (membership.nodes().count(), member.config.names());
        let is_whole = members == names.len() && member.replica_rooms().len() + 1 == members;
        if standing.master != Some(member.id()) || is_whole {
            continue;
        }
        if membership.get_joint_config().len() > 1 {
            change(&member, &formed, ChangeMembers::AddVoterIds(BTreeSet::new())).await;
            continue;
        }
        let committed = member.engine().log_state().committed.map(|id| id.vlsn.0);
        let answers = survey(&member.config, &formed.routes.lanes).await;
        // Only a master that a quorum still follows knows the membership.
        if !matches!(timeout(CHANGE_TIMEOUT, reads::confirm(&formed)).await, Ok(Ok(index)) if index.term == standing.term)
        {
            continue;
        }
        let (membership, matched) =
            (formed.membership(), formed.raft.metrics().borrow_watched().replication.clone());
        let has_caught_up = |node: NodeId| {
            matched.as_ref().and_then(|all| *all.get(&node.0)?).is_some_and(|id| Some(id.index) >= committed)
        };
        if let Some(step) = step((formed.routes.group, &names), &membership, &answers, has_caught_up) {
            take(&member, &formed, &membership, step).await;
        }
    }
}

async fn take(member: &Member, formed: &Formed, membership: &Membership, step: Step) {
    let (changes, text) = match step {
        Step::Admit(node, peer) => {
            let text =
                format!("{} is admitted as node {node}, with no vote until it has caught up", peer.name);
            (ChangeMembers::AddNodes([(node.0, peer)].into()), text)
        }
        Step::Drop(node) => (
            ChangeMembers::RemoveNodes([node.0].into()),
            format!("node {node} is dropped before it had caught up"),
        ),
        Step::Promote { node, old } => {
            let voters = membership.voter_ids().filter(|&id| id != old.0).chain([node.0]).collect();
            let text = format!("{} votes as node {node}, in place of node {old}", formed.routes.name_of(old));
            (ChangeMembers::ReplaceAllVoters(voters), text)
        }
        Step::Dismiss(node, peer) => {
            if let Some(mut route) = formed.routes.to_named(node, &peer.name) {
                _ = within(CHANGE_TIMEOUT, route.lanes.control.dismiss(route.envelope)).await;
            }
            return;
        }
    };
    if change(member, formed, changes).await {
        member.store.events.emit(Event::Rejoin(text));
    }
}

/// Returns whether the change is known to have been committed. If not, the next round sees how far it came.
async fn change(member: &Member, formed: &Formed, changes: ChangeMembers<u64, Peer>) -> bool {
    let changed = Runtime::scope(member.host().random(), formed.raft.change_membership(changes, false));
    matches!(timeout(CHANGE_TIMEOUT, changed).await, Ok(Ok(_)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proto::HelloReply;
    use crate::proto::hello_reply::{Charter, Seed};
    use crate::types::encode_membership;

    fn peer(id: u64) -> Peer {
        Peer { name: format!("n{}", id % 10), address: String::new() }
    }

    fn membership(voters: [u64; 3], learners: &[u64]) -> Membership {
        let nodes = voters.iter().chain(learners).map(|&id| (id, peer(id)));
        Membership::new(vec![voters.into()], nodes.collect::<std::collections::BTreeMap<_, _>>()).unwrap()
    }

    fn next(membership: &Membership, reply: HelloReply, has_caught_up: bool) -> Option<Step> {
        let answers = [(peer(3), Ok(HelloReply { name: "n3".into(), ..reply }))];
        step((GroupId(7), &[]), membership, &answers, |_| has_caught_up)
    }

    fn formed(node: u64, group: u64, own: &Membership) -> HelloReply {
        let charter = Some(Charter { group, ..Default::default() });
        HelloReply { node, charter, membership: Some(encode_membership(own)), ..Default::default() }
    }

    #[test]
    fn a_new_id_is_admitted_and_votes_only_once_it_has_caught_up() {
        let (old, joining) = (membership([1, 2, 3], &[]), membership([1, 2, 3], &[13]));
        let fresh = HelloReply { node: 13, ..Default::default() };
        assert_eq!(next(&old, fresh, true), Some(Step::Admit(NodeId(13), peer(3))));
        assert_eq!(next(&joining, formed(13, 7, &old), false), None);
        assert_eq!(
            next(&joining, formed(13, 7, &joining), true),
            Some(Step::Promote { node: NodeId(13), old: NodeId(3) })
        );
        assert_eq!(next(&joining, formed(3, 7, &old), true), Some(Step::Drop(NodeId(13))));
    }

    #[test]
    fn a_replaced_voter_is_dismissed_and_other_data_is_left_alone() {
        let (old, new) = (membership([1, 2, 3], &[]), membership([1, 2, 13], &[]));
        assert_eq!(next(&new, formed(3, 7, &old), true), Some(Step::Dismiss(NodeId(3), peer(3))));
        assert_eq!(next(&new, formed(3, 8, &old), true), None);
        assert_eq!(
            next(&new, HelloReply { node: 23, seed: Some(Seed::default()), ..Default::default() }, true),
            None
        );
    }
}
