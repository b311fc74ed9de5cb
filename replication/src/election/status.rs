//! A node's place in its group, as far as it can tell.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use matchpoint_vlsn::{NodeId, Term};
use openraft::async_runtime::WatchReceiver;
use openraft::{Instant as _, ServerState};
use tokio::time::Instant;

use crate::member::{Formed, Member};
use crate::raft::members::MembersExt;
use crate::runtime::events::Event;
use crate::runtime::tasks::Halt;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    /// The group's first members have not all met.
    #[default]
    Forming,
    /// It has no vote until it has caught up.
    Joining,
    /// It has no vote until it is promoted.
    ReadReplica,
    Replica,
    Candidate,
    Master,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MemberStatus {
    pub role: Role,
    pub term: Term,
    /// The master, while this node is in touch with it, or is it and in touch with a quorum.
    /// openraft alone would go on naming a master that has long been unreachable.
    pub master: Option<NodeId>,
}

/// Keeps the member's standing current, reports elections, and halts the node if openraft stops.
pub(crate) async fn follow(member: Arc<Member>, formed: Arc<Formed>) -> Result<(), Halt> {
    let timers = member.config.timers;
    let (metrics, mut changes) = (formed.raft.metrics(), formed.raft.server_metrics());
    let mut elected_at = Instant::now();
    let (mut announced, mut learnt_at) = (None, None);
    loop {
        let (quorum_age, logged) = {
            let metrics = metrics.borrow_watched();
            if let Err(fatal) = &metrics.running_state {
                return Err(Halt::Internal(format!("consensus stopped: {fatal}")));
            }
            (metrics.last_quorum_acked.map(|at| at.into_inner().elapsed()), metrics.membership_config.clone())
        };
        if learnt_at.replace(*logged.log_id()) != Some(*logged.log_id()) {
            member.refresh_addresses(&formed);
        }
        formed.raft.runtime_config().elect(member.may_stand(&formed));
        let (state, term, leader) = {
            let server = changes.borrow_watched();
            (server.state, Term(server.vote.leader_id.term), server.current_leader)
        };
        let before = *member.standing.borrow();
        let members = logged.membership();
        let is_read_replica = members.get_node(&member.id().0).is_some_and(|record| record.is_read_replica);
        let role = match state {
            ServerState::Leader => Role::Master,
            ServerState::Candidate => Role::Candidate,
            _ if members.votes(member.id()) => Role::Replica,
            _ if is_read_replica && member.has_applied_admission() => Role::ReadReplica,
            _ => Role::Joining,
        };
        let changed = (role, term) != (before.role, before.term);
        if changed {
            elected_at = Instant::now();
        }
        let in_touch = if role == Role::Master {
            members.is_sole_voter(member.id()) || quorum_age.unwrap_or(elected_at.elapsed()) < timers.lease
        } else {
            formed
                .heard
                .lock()
                .is_some_and(|(heard_term, at)| heard_term == term && at.elapsed() < timers.lease)
        };
        let is_retiring =
            member.is_retiring.load(Ordering::Relaxed) || (role == Role::Master && member.is_paused());
        let now =
            MemberStatus { role, term, master: leader.filter(|_| in_touch && !is_retiring).map(NodeId) };

        let events = &member.store.events;
        match now.master {
            Some(master) => {
                events.emit_if_new(
                    &mut announced,
                    Event::Elected { term, master: formed.address_book.name_of(master) },
                );
            }
            None if role == Role::Candidate && changed => events.emit(Event::Candidate { term }),
            None if before.master.is_some() && !changed && !is_retiring => {
                events.emit(Event::OutOfTouch { term, as_master: role == Role::Master });
            }
            None => {}
        }
        member.standing.send_if_modified(|standing| std::mem::replace(standing, now) != now);

        if let Ok(Err(_)) = tokio::time::timeout(timers.heartbeat / 2, changes.changed()).await {
            return Err(Halt::Internal("consensus stopped".into()));
        }
    }
}
