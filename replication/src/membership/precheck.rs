//! What a master knows before it changes the members, and the change itself.
//!
//! Heartbeats are not enough to go by: a member that died half a lease ago still looks present, and a
//! change that counted on it could never commit. So every member is asked anew.

use std::collections::BTreeSet;
use std::time::Duration;

use matchpoint_engine::planted;
use matchpoint_vlsn::NodeId;
use openraft::Precondition;
use openraft::async_runtime::WatchReceiver;
use tokio::time::timeout;

use crate::config::peer::Peer;
use crate::member::{Formed, Member};
use crate::membership::discovery::{Greeting, greet_all, replies};
use crate::proto::HelloReply;
use crate::raft::members::MembersExt;
use crate::raft::read_index;
use crate::raft::types::{ChangeMembers, Members, RaftId, Runtime};

pub(crate) const CHANGE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Precheck {
    /// Committed, and with one set of voters.
    pub members: Members,
    pub logged_at: Option<RaftId>,
    /// The master's own among them.
    pub answers: Vec<Greeting>,
    /// Those that have just answered, are sound and take entries.
    pub present: BTreeSet<NodeId>,
    /// Those of them that hold all that was committed when they were asked.
    pub caught_up: BTreeSet<NodeId>,
    /// Those of them that may become master.
    pub willing: BTreeSet<NodeId>,
}

impl Precheck {
    /// `None` unless this node is a master that a quorum follows, and no change is under way. It first
    /// finishes one that an earlier master has left half done.
    pub async fn call(member: &Member, formed: &Formed) -> Option<Self> {
        let (term, newest) =
            (member.standing.borrow().term, formed.raft.metrics().borrow_watched().membership_config.clone());
        let mut precheck =
            Self { members: newest.membership().clone(), logged_at: *newest.log_id(), ..Self::default() };
        if precheck.members.is_joint() {
            precheck.propose(member, formed, ChangeMembers::AddVoterIds(BTreeSet::new())).await;
            return None;
        }
        member.refresh_addresses(formed);
        precheck.answers = greet_all(&member.config, &formed.address_book.connections()).await;
        let own = member.introduce();
        precheck.answers.push((Peer { name: own.name.clone(), address: own.peer_address.clone() }, Ok(own)));
        let committed = timeout(CHANGE_TIMEOUT, read_index::confirm(formed, None)).await.ok()?.ok()?;
        if committed.term != term || Some(committed.vlsn.0) < precheck.logged_at.map(|id| id.index) {
            return None;
        }

        let is_sound = |node: &NodeId| {
            planted!(CountOnHeartbeats)
                || precheck.reply_of(*node).is_some_and(|reply| {
                    !reply.needs_repair && reply.group() == Some(formed.address_book.group)
                })
        };
        let sound: BTreeSet<_> =
            precheck.members.nodes().map(|(&id, _)| NodeId(id)).filter(is_sound).collect();
        let lags = |members: &Members, node| sound.contains(&node) && !members.votes(node);
        _ = timeout(member.config.timers.election_min, member.held_by(committed, lags)).await;
        // A new master knows its replicas only from their first replies.
        if member.replica_reports().len() + 1 < sound.len() {
            tokio::time::sleep(2 * member.config.timers.heartbeat).await;
        }
        let (reports, matched) =
            (member.replica_reports(), formed.raft.metrics().borrow_watched().replication.clone()?);
        for node in sound {
            let (is_out_of_space, priority) = match reports.get(&node) {
                _ if node == member.id() => (false, member.priority()),
                Some(room) => (room.is_out_of_space, room.priority_or_default()),
                None => continue,
            };
            if !is_out_of_space {
                let holds =
                    matched.get(&node.0).copied().flatten().is_some_and(|id| id.index >= committed.vlsn.0);
                precheck.present.insert(node);
                precheck.caught_up.extend(holds.then_some(node));
                precheck.willing.extend((priority > 0).then_some(node));
            }
        }
        Some(precheck)
    }

    pub fn reply_of(&self, node: NodeId) -> Option<&HelloReply> {
        replies(&self.answers).find(|reply| reply.node == node.0)
    }

    /// Changes the members, unless they have changed since the muster. Returns them if that is known to be committed.
    pub async fn propose(&self, member: &Member, formed: &Formed, changes: ChangeMembers) -> Option<Members> {
        let unchanged = Precondition::LastMembershipLogId { last_membership_log_id: self.logged_at };
        let changed = formed.raft.change_membership_if(changes, false, [unchanged]);
        timeout(CHANGE_TIMEOUT, Runtime::scope(member.host().random(), changed)).await.ok()?.ok()?.membership
    }
}
