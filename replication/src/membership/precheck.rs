//! What a master finds out before it changes the members, and the proposal of the change.
//!
//! A new membership takes effect as soon as it is logged. If it counts on a member that is down, it can
//! never commit, and the group is stuck. Heartbeats are not enough to go by, since a member that died half a
//! lease ago still looks present. So the master greets every member again before each change.

use std::collections::BTreeSet;
use std::time::Duration;

use matchpoint_engine::planted;
use matchpoint_vlsn::NodeId;
use openraft::Precondition;
use openraft::async_runtime::WatchReceiver;
use tokio::time::{sleep, timeout};

use crate::config::peer::Peer;
use crate::membership::{ChangeGuard, Membership};
use crate::proto::HelloReply;
use crate::raft::members::MembersExt;
use crate::raft::read_index;
use crate::raft::types::{ChangeMembers, Members, RaftId, Runtime};
use crate::transport::hello::{Greeting, replies};

pub(super) const CHANGE_TIMEOUT: Duration = Duration::from_secs(5);

/// The state of the group just before a change.
#[derive(Default)]
pub(crate) struct Precheck {
    /// Committed, and with one set of voters.
    pub members: Members,
    /// The entry that holds `members`.
    pub logged_at: Option<RaftId>,
    /// One for each member, the master included.
    pub answers: Vec<Greeting>,
    /// The members that have just answered, need no repair, and take entries.
    pub present: BTreeSet<NodeId>,
    /// Those of `present` that hold all that was committed when they were asked.
    pub caught_up: BTreeSet<NodeId>,
}

impl Precheck {
    pub fn reply_of(&self, node: NodeId) -> Option<&HelloReply> {
        replies(&self.answers).find(|reply| reply.node == node.0)
    }
}

impl Membership {
    /// `None` unless this node is a master that a quorum follows, and no change is under way.
    ///
    /// If an earlier master has left a change half done, it finishes that and returns `None`.
    pub(super) async fn precheck(&self, guard: &ChangeGuard<'_>) -> Option<Precheck> {
        let timers = self.local.timers();
        let term = self.local.status().term;
        let newest = self.consensus.raft.metrics().borrow_watched().membership_config.clone();
        let mut precheck = Precheck {
            members: newest.membership().clone(),
            logged_at: *newest.log_id(),
            ..Precheck::default()
        };
        if precheck.members.is_joint() {
            // Any change, even an empty one, makes openraft leave the joint membership.
            self.propose(guard, &precheck, ChangeMembers::AddVoterIds(BTreeSet::new())).await;
            return None;
        }
        self.refresh_addresses();
        precheck.answers = self.greet_members().await;
        let own = self.own_reply();
        precheck.answers.push((Peer { name: own.name.clone(), address: own.peer_address.clone() }, Ok(own)));
        let latency = self.local.latency();
        let confirmed = read_index::confirm(&self.consensus, None);
        let committed = timeout(latency.stretch(CHANGE_TIMEOUT), confirmed).await.ok()?.ok()?;
        if committed.term != term || Some(committed.vlsn.0) < precheck.logged_at.map(|id| id.index) {
            return None;
        }
        // A new master's read point is its first entry, even before that commits. Until then a change that it has
        // inherited can still be rolled back, and must not be reported as done.
        if !timeout(latency.stretch(CHANGE_TIMEOUT), self.local.store.commits(committed)).await.ok()? {
            return None;
        }

        let is_sound =
            |reply: &HelloReply| !reply.needs_repair && reply.group() == Some(self.consensus.group());
        let counts =
            |node: &NodeId| planted!(CountOnHeartbeats) || precheck.reply_of(*node).is_some_and(is_sound);
        let sound: BTreeSet<_> = precheck.members.nodes().map(|(&id, _)| NodeId(id)).filter(counts).collect();
        // The commit did not wait for the members without a vote, so they get a moment to catch up.
        let is_learner = |members: &Members, node| sound.contains(&node) && !members.votes(node);
        _ = timeout(
            timers.election_min + 2 * latency.sync,
            self.consensus.wait_until_held(committed, is_learner),
        )
        .await;
        // A new master knows its replicas only from their first replies to heartbeats.
        if self.feeders.reports().len() + 1 < sound.len() {
            sleep(2 * timers.heartbeat + latency.round_trip).await;
        }

        let reports = self.feeders.reports();
        let matched = self.consensus.matched()?;
        for node in sound {
            let takes_entries = reports.get(&node).is_some_and(|report| !report.is_out_of_space);
            if node == self.local.id || takes_entries {
                precheck.present.insert(node);
                if matched.get(&node).copied().flatten() >= Some(committed.vlsn) {
                    precheck.caught_up.insert(node);
                }
            }
        }
        Some(precheck)
    }

    /// Changes the members, unless they have changed since `precheck`. Returns the new members if the change
    /// is known to be committed.
    pub(super) async fn propose(
        &self,
        _guard: &ChangeGuard<'_>,
        precheck: &Precheck,
        changes: ChangeMembers,
    ) -> Option<Members> {
        let unchanged = Precondition::LastMembershipLogId { last_membership_log_id: precheck.logged_at };
        let changed = self.consensus.raft.change_membership_if(changes, false, [unchanged]);
        timeout(
            self.local.latency().stretch(CHANGE_TIMEOUT),
            Runtime::scope(self.local.host().random(), changed),
        )
        .await
        .ok()?
        .ok()?
        .membership
    }
}
