//! The master's own changes of the members: it brings them in line with who answers at their addresses.
//!
//! A node that has lost its data, or that `member add` has announced, answers at a member's address with a
//! new id. The master adds that id with no vote. Once the node has caught up, one change makes it a voter and
//! removes the old id. The master also records a member's new address, and raises the protocol when all speak
//! a later one.
//!
//! Each [`ReconcileStep`] is decided afresh from the membership and the answers, so any master can finish
//! what another began.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::Mark;
use matchpoint_vlsn::{GroupId, NodeId};
use tokio::time::Instant;

use crate::config::peer::Peer;
use crate::config::protocol::CHANGING_MEMBERS;
use crate::membership::precheck::{CHANGE_TIMEOUT, Precheck};
use crate::membership::{ChangeGuard, Membership};
use crate::proto::HelloReply;
use crate::raft::members::{MemberRecord, MembersExt};
use crate::raft::types::{ChangeMembers, Members};
use crate::runtime::errors::Halt;
use crate::runtime::events::Event;
use crate::transport::connections::within;
use crate::transport::hello::Greeting;

const POLL: Duration = Duration::from_millis(250);
/// The interval while every member answers heartbeats. There can then only be an upgrade or a new address to
/// find.
const QUIET_POLL: Duration = Duration::from_secs(5);

#[derive(Debug, PartialEq, Eq)]
enum ReconcileStep {
    /// Add `node` with no vote. `replaced` had the same name and no vote either, and is removed.
    Admit { node: NodeId, record: MemberRecord, replaced: Option<NodeId> },
    /// Remove a node without a vote, because another id of its name answers.
    Drop(NodeId),
    /// Give `node` a vote, and remove the `old` id of its name.
    Promote { node: NodeId, old: Option<NodeId> },
    /// Tell a node to rejoin. It takes itself for a voter but has been replaced, so it may have forgotten
    /// votes.
    Dismiss(NodeId, Peer),
    /// Record a new address, at which the member has been reached and which it gives as its own.
    Record(Peer),
    /// Raise the protocol to this one, which every member speaks.
    Agree(u32),
}

/// `reply` comes from a member at `peer`'s address.
fn step_for_member(precheck: &Precheck, peer: &Peer, reply: &HelloReply) -> Option<ReconcileStep> {
    let members = &precheck.members;
    let node = NodeId(reply.node);
    let record = members.get_node(&node.0).filter(|record| record.name == peer.name)?;
    let namesake = members.named(&peer.name).map(|(id, _)| id).find(|&id| id != node);
    if let Some(learner) = namesake.filter(|&id| !members.votes(id)) {
        return Some(ReconcileStep::Drop(learner));
    } else if !members.votes(node) && !record.is_read_replica && precheck.caught_up.contains(&node) {
        return Some(ReconcileStep::Promote { node, old: namesake });
    }
    let has_moved = reply.peer_address == peer.address
        && record.address != peer.address
        && !record.former_addresses.contains(&peer.address);
    (has_moved && members.protocol() >= CHANGING_MEMBERS).then(|| ReconcileStep::Record(peer.clone()))
}

/// `reply` comes from `peer`'s address, and from no member.
fn step_for_newcomer(
    group: GroupId,
    members: &Members,
    peer: &Peer,
    reply: &HelloReply,
) -> Option<ReconcileStep> {
    let (_, record) = members.named(&peer.name).next()?;
    let node = NodeId(reply.node);
    let has_name = reply.name == record.name
        || (record.is_nameless()
            && Peer::parse_name(&reply.name).is_ok()
            && members.named(&reply.name).next().is_none());
    let is_willing = match reply.group() {
        Some(own) => own == group,
        // A release of the first protocol does not say which group it wants to join.
        None if reply.protocol.is_none() => reply.seed.is_none() && reply.names == members.names(),
        None => reply.joining_group == Some(group.0),
    };
    if !has_name || !is_willing || reply.speaks() < members.protocol() {
        return None;
    } else if reply.group().is_some() && reply.members()?.votes(node) {
        return Some(ReconcileStep::Dismiss(node, peer.clone()));
    }
    let replaced = members.named(&peer.name).map(|(id, _)| id).find(|&id| !members.votes(id));
    Some(ReconcileStep::Admit {
        node,
        record: MemberRecord { name: reply.name.clone(), ..record.clone() },
        replaced,
    })
}

fn step(group: GroupId, precheck: &Precheck) -> Option<ReconcileStep> {
    let members = &precheck.members;
    let for_one = |(peer, reply): &Greeting| match reply.as_ref().ok()? {
        reply if members.get_node(&reply.node).is_some() => step_for_member(precheck, peer, reply),
        reply => step_for_newcomer(group, members, peer, reply),
    };
    precheck.answers.iter().find_map(for_one).or_else(|| {
        let spoken = members.nodes().map(|(&id, _)| precheck.reply_of(NodeId(id)).map(HelloReply::speaks));
        spoken.min().flatten().filter(|&spoken| spoken > members.protocol()).map(ReconcileStep::Agree)
    })
}

impl Membership {
    /// Runs for the life of the node, and acts while it is master.
    pub async fn reconcile(self: Arc<Self>) -> Result<(), Halt> {
        let mut quiet_until = None;
        loop {
            tokio::time::sleep(POLL).await;
            let members = self.consensus.members();
            if !self.local.leads() || !self.is_whole(&members) {
                quiet_until = None;
            }
            if !self.local.leads() || quiet_until.is_some_and(|until| Instant::now() < until) {
                continue;
            }
            let guard = self.lock_changes().await;
            let Some(precheck) = self.precheck(&guard).await else { continue };
            match step(self.consensus.group(), &precheck) {
                Some(step) => self.take_step(&guard, &precheck, step).await,
                None => quiet_until = self.is_whole(&members).then(|| Instant::now() + QUIET_POLL),
            }
        }
    }

    /// Whether every member answers heartbeats, and has a vote if it is meant to.
    fn is_whole(&self, members: &Members) -> bool {
        let reports = self.feeders.reports();
        let is_settled = |(&id, record): (&u64, &MemberRecord)| {
            let node = NodeId(id);
            let answers = node == self.local.id || reports.contains_key(&node);
            answers && (record.is_read_replica || members.votes(node))
        };
        !members.is_joint() && members.nodes().all(is_settled)
    }

    async fn take_step(&self, guard: &ChangeGuard<'_>, precheck: &Precheck, step: ReconcileStep) {
        let members = &precheck.members;
        let name_of = |node| self.consensus.address_book.name_of(node);
        let (changes, event) = match step {
            ReconcileStep::Admit { node, record, replaced } => {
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
            ReconcileStep::Drop(node) => (
                ChangeMembers::RemoveNodes([node.0].into()),
                Event::Rejoin(format!("node {node} is dropped before it had caught up"))
                    .marked(Mark::RejoinAdvanced),
            ),
            ReconcileStep::Promote { node, old } => {
                let voters: BTreeSet<_> =
                    members.voter_ids().filter(|&id| Some(NodeId(id)) != old).chain([node.0]).collect();
                let event = match old {
                    Some(old) => Event::Rejoin(format!(
                        "{} votes as node {node}, in place of node {old}",
                        name_of(old)
                    ))
                    .marked(Mark::Rejoined),
                    None => Event::Members(format!("{} has caught up, and votes", name_of(node)))
                        .marked(Mark::JoinAdvanced),
                };
                (ChangeMembers::ReplaceAllVoters(voters), event)
            }
            ReconcileStep::Record(Peer { name, address }) => {
                let moved = members
                    .named(&name)
                    .map(|(id, record)| (id.0, MemberRecord { address: address.clone(), ..record.clone() }));
                (
                    ChangeMembers::SetNodes(moved.collect()),
                    Event::Members(format!("{name} is found at {address}")).marked(Mark::AddressRecorded),
                )
            }
            ReconcileStep::Agree(protocol) => {
                let records =
                    members.nodes().map(|(&id, record)| (id, MemberRecord { protocol, ..record.clone() }));
                let text =
                    format!("every member speaks protocol {protocol}, so the group uses it from now on");
                (
                    ChangeMembers::SetNodes(records.collect()),
                    Event::Members(text).marked(Mark::ProtocolAgreed),
                )
            }
            ReconcileStep::Dismiss(node, peer) => {
                let route = self.consensus.address_book.to_peer(node, peer);
                return drop(
                    within(CHANGE_TIMEOUT, route.connections().control.dismiss(route.envelope)).await,
                );
            }
        };
        // If it fails, the next round sees how far it came.
        if self.propose(guard, precheck, changes).await.is_some() {
            self.local.events().emit(event);
        }
    }
}

#[cfg(test)]
mod tests;
