//! The master brings the membership in line with who answers at the members' addresses.
//!
//! A node that has lost its data, or that `member add` has announced, answers at a seat's address with a new
//! id. It is added with no vote. Once it has caught up, one change makes it a voter and removes the old id.
//! Each step is decided afresh from the membership and the answers, so any master can finish what another began.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::Mark;
use matchpoint_vlsn::{GroupId, NodeId};
use tokio::time::Instant;

use crate::config::peer::Peer;
use crate::member::{Formed, Member};
use crate::membership::discovery::Greeting;
use crate::membership::precheck::{CHANGE_TIMEOUT, Precheck};
use crate::proto::HelloReply;
use crate::raft::members::{CHANGING_MEMBERS, MemberRecord, MembersExt};
use crate::raft::types::{ChangeMembers, Members};
use crate::runtime::events::Event;
use crate::runtime::tasks::Halt;
use crate::transport::connections::within;

const POLL: Duration = Duration::from_millis(250);
/// While every member answers heartbeats, only an upgrade or a new address can be found.
const QUIET_POLL: Duration = Duration::from_secs(5);

#[derive(Debug, PartialEq, Eq)]
enum Step {
    /// `replaced` had the seat, but no vote.
    Admit {
        node: NodeId,
        record: MemberRecord,
        replaced: Option<NodeId>,
    },
    /// A node without a vote, whose predecessor answers again.
    Drop(NodeId),
    Promote {
        node: NodeId,
        old: Option<NodeId>,
    },
    /// A node that takes itself for a voter, but has been replaced. It may have forgotten votes.
    Dismiss(NodeId, Peer),
    /// The member has been reached at this address, and gives it as its own.
    Record(Peer),
    /// Every member speaks this protocol.
    Agree(u32),
}

/// `reply` comes from a member at `peer`'s address.
fn step_for_member(precheck: &Precheck, peer: &Peer, reply: &HelloReply) -> Option<Step> {
    let (members, node) = (&precheck.members, NodeId(reply.node));
    let record = members.get_node(&node.0).filter(|record| record.name == peer.name)?;
    let namesake = members.named(&peer.name).map(|(id, _)| id).find(|&id| id != node);
    if let Some(learner) = namesake.filter(|&id| !members.votes(id)) {
        return Some(Step::Drop(learner));
    } else if !members.votes(node) && !record.is_read_replica && precheck.caught_up.contains(&node) {
        return Some(Step::Promote { node, old: namesake });
    }
    let has_moved = reply.peer_address == peer.address
        && record.address != peer.address
        && !record.former_addresses.contains(&peer.address);
    (has_moved && members.protocol() >= CHANGING_MEMBERS).then(|| Step::Record(peer.clone()))
}

/// `reply` comes from `peer`'s address, and from no member.
fn step_for_newcomer(group: GroupId, members: &Members, peer: &Peer, reply: &HelloReply) -> Option<Step> {
    let ((_, record), node) = (members.named(&peer.name).next()?, NodeId(reply.node));
    let has_name = reply.name == record.name
        || (record.is_nameless()
            && Peer::parse_name(&reply.name).is_ok()
            && members.named(&reply.name).next().is_none());
    let is_willing = match reply.group() {
        Some(own) => own == group,
        None if reply.protocol.is_none() => reply.seed.is_none() && reply.names == members.names(),
        None => reply.joining_group == Some(group.0),
    };
    if !has_name || !is_willing || reply.speaks() < members.protocol() {
        return None;
    } else if reply.group().is_some() && reply.members()?.votes(node) {
        return Some(Step::Dismiss(node, peer.clone()));
    }
    let replaced = members.named(&peer.name).map(|(id, _)| id).find(|&id| !members.votes(id));
    Some(Step::Admit { node, record: MemberRecord { name: reply.name.clone(), ..record.clone() }, replaced })
}

fn step(group: GroupId, precheck: &Precheck) -> Option<Step> {
    let members = &precheck.members;
    let for_one = |(peer, reply): &Greeting| match reply.as_ref().ok()? {
        reply if members.get_node(&reply.node).is_some() => step_for_member(precheck, peer, reply),
        reply => step_for_newcomer(group, members, peer, reply),
    };
    precheck.answers.iter().find_map(for_one).or_else(|| {
        let spoken = members.nodes().map(|(&id, _)| precheck.reply_of(NodeId(id)).map(HelloReply::speaks));
        spoken.min().flatten().filter(|&spoken| spoken > members.protocol()).map(Step::Agree)
    })
}

/// Whether every seat has a node that answers heartbeats, and that votes if it is meant to.
fn is_whole(member: &Member, members: &Members) -> bool {
    let reports = member.replica_reports();
    let is_settled = |(&id, record): (&u64, &MemberRecord)| {
        let node = NodeId(id);
        (node == member.id() || reports.contains_key(&node))
            && (record.is_read_replica || members.votes(node))
    };
    !members.is_joint() && members.nodes().all(is_settled)
}

pub(crate) async fn keep(member: Arc<Member>, formed: Arc<Formed>) -> Result<(), Halt> {
    let mut quiet_until = None;
    loop {
        tokio::time::sleep(POLL).await;
        let members = formed.membership();
        if !member.leads() || !is_whole(&member, &members) {
            quiet_until = None;
        }
        if !member.leads() || quiet_until.is_some_and(|until| Instant::now() < until) {
            continue;
        }
        let _turn = formed.changing.lock().await;
        let Some(precheck) = Precheck::call(&member, &formed).await else { continue };
        match step(formed.address_book.group, &precheck) {
            Some(step) => take(&member, &formed, &precheck, step).await,
            None => quiet_until = is_whole(&member, &members).then(|| Instant::now() + QUIET_POLL),
        }
    }
}

async fn take(member: &Member, formed: &Formed, precheck: &Precheck, step: Step) {
    let (members, name_of) = (&precheck.members, |node| formed.address_book.name_of(node));
    let (changes, event) = match step {
        Step::Admit { node, record, replaced } => {
            let terms = if record.is_read_replica {
                "as a read replica"
            } else {
                "with no vote until it has caught up"
            };
            let text = format!("{} is admitted as node {node}, {terms}", record.name);
            let is_new = replaced.is_some() && replaced == record.alias;
            let gone = ChangeMembers::RemoveNodes(replaced.iter().map(|id| id.0).collect());
            let changes =
                ChangeMembers::Batch(vec![gone, ChangeMembers::AddNodes([(node.0, record)].into())]);
            let event = if is_new {
                Event::Members(text).marked(Mark::JoinAdvanced)
            } else {
                Event::Rejoin(text).marked(Mark::RejoinAdvanced)
            };
            (changes, event)
        }
        Step::Drop(node) => (
            ChangeMembers::RemoveNodes([node.0].into()),
            Event::Rejoin(format!("node {node} is dropped before it had caught up"))
                .marked(Mark::RejoinAdvanced),
        ),
        Step::Promote { node, old } => {
            let voters: BTreeSet<_> =
                members.voter_ids().filter(|&id| Some(NodeId(id)) != old).chain([node.0]).collect();
            let event = match old {
                Some(old) => {
                    Event::Rejoin(format!("{} votes as node {node}, in place of node {old}", name_of(old)))
                        .marked(Mark::Rejoined)
                }
                None => Event::Members(format!("{} has caught up, and votes", name_of(node)))
                    .marked(Mark::JoinAdvanced),
            };
            (ChangeMembers::ReplaceAllVoters(voters), event)
        }
        Step::Record(Peer { name, address }) => {
            let moved = members
                .named(&name)
                .map(|(id, record)| (id.0, MemberRecord { address: address.clone(), ..record.clone() }));
            (
                ChangeMembers::SetNodes(moved.collect()),
                Event::Members(format!("{name} is found at {address}")).marked(Mark::AddressRecorded),
            )
        }
        Step::Agree(protocol) => {
            let records =
                members.nodes().map(|(&id, record)| (id, MemberRecord { protocol, ..record.clone() }));
            let text = format!("every member speaks protocol {protocol}, so the group uses it from now on");
            (ChangeMembers::SetNodes(records.collect()), Event::Members(text).marked(Mark::ProtocolAgreed))
        }
        Step::Dismiss(node, peer) => {
            let route = formed.address_book.to_peer(node, peer);
            return drop(within(CHANGE_TIMEOUT, route.connections().control.dismiss(route.envelope)).await);
        }
    };
    // If it fails, the next round sees how far it came.
    if precheck.propose(member, formed, changes).await.is_some() {
        member.store.events.emit(event);
    }
}

#[cfg(test)]
mod tests;
