//! Keeps the node's [`MemberStatus`] current, reports elections, and halts the node if openraft stops.
//!
//! openraft goes on naming a master that has long been unreachable, and a master without a quorum goes on
//! calling itself leader. Requests would wait for such a master in vain. So the status names a master only
//! while there has been contact within the last lease.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::Mark;
use matchpoint_vlsn::{NodeId, Term};
use openraft::async_runtime::WatchReceiver;
use openraft::{Instant as _, ServerState};
use tokio::time::Instant;

use crate::election::Election;
use crate::raft::members::MembersExt;
use crate::raft::status::{MemberStatus, Role};
use crate::raft::types::Members;
use crate::runtime::errors::Halt;
use crate::runtime::events::Event;
use crate::runtime::latency::Latency;

/// A sync or a round trip that takes this long is worth a line in the log.
const SLOW: Duration = Duration::from_millis(150);

impl Election {
    pub async fn track_status(self: Arc<Self>) -> Result<(), Halt> {
        let local = &self.local;
        let raft = &self.consensus.raft;
        let metrics = raft.metrics();
        let mut changes = raft.server_metrics();
        let mut role_since = Instant::now();
        let mut last_elected = None;
        let mut last_membership_id = None;
        let mut was_slow = false;
        loop {
            let timers = local.timers();
            let (quorum_age, logged) = {
                let metrics = metrics.borrow_watched();
                if let Err(fatal) = &metrics.running_state {
                    return Err(Halt::Internal(format!("consensus stopped: {fatal}")));
                }
                (
                    metrics.last_quorum_acked.map(|at| at.into_inner().elapsed()),
                    metrics.membership_config.clone(),
                )
            };
            if last_membership_id != Some(*logged.log_id()) {
                last_membership_id = Some(*logged.log_id());
                self.membership.refresh_addresses();
            }
            was_slow = self.report_slowness(was_slow);

            let (state, term, leader) = {
                let server = changes.borrow_watched();
                (server.state, Term(server.vote.leader_id.term), server.current_leader)
            };
            let before = local.status();
            let members = logged.membership();
            let role = self.role(state, members);
            let changed = (role, term) != (before.role, before.term);
            if changed {
                role_since = Instant::now();
            }
            let in_touch = if role == Role::Master {
                members.is_sole_voter(local.id) || quorum_age.unwrap_or(role_since.elapsed()) < timers.lease
            } else {
                self.detector.has_heard(term, timers.lease)
            };
            self.note_quorum(role != Role::Master || in_touch);
            let is_leaving = self.pause.is_retiring() || (role == Role::Master && self.pause.is_paused());
            let now =
                MemberStatus { role, term, master: leader.filter(|_| in_touch && !is_leaving).map(NodeId) };

            match now.master {
                Some(master) => {
                    let master = self.consensus.address_book.name_of(master);
                    local.events().emit_if_new(&mut last_elected, Event::Elected { term, master });
                }
                None if role == Role::Candidate && changed => local.events().emit(Event::Candidate { term }),
                None if before.master.is_some() && !changed && !is_leaving => {
                    local.events().emit(Event::OutOfTouch { term, as_master: role == Role::Master });
                }
                None => {}
            }
            local.publish_status(now);

            // Contact lapses with no signal from openraft, so the wait is short.
            if let Ok(Err(_)) = tokio::time::timeout(timers.heartbeat / 2, changes.changed()).await {
                return Err(Halt::Internal("consensus stopped".into()));
            }
        }
    }

    fn note_quorum(&self, is_held: bool) {
        let mut lost_at = self.quorum_lost_at.lock();
        *lost_at = if is_held { None } else { lost_at.or_else(|| Some(Instant::now())) };
    }

    /// Logs when the group becomes slow, and when it is quick again. Returns whether it is slow now.
    fn report_slowness(&self, was_slow: bool) -> bool {
        let Latency { sync, round_trip } = self.local.latency();
        // The lower threshold keeps a group that is just slow from being reported again and again.
        let is_slow = sync.max(round_trip) >= if was_slow { SLOW / 2 } else { SLOW };
        if is_slow && !was_slow {
            tracing::info!(
                mark = Mark::TimeoutsRaised.name(),
                "time-outs: raised, because in this group a sync takes up to {} ms and a round trip up to {} ms",
                sync.as_millis(),
                round_trip.as_millis()
            );
        } else if was_slow && !is_slow {
            tracing::info!(mark = Mark::TimeoutsLowered.name(), "time-outs: back to normal");
        }
        is_slow
    }

    fn role(&self, state: ServerState, members: &Members) -> Role {
        let is_read_replica = members.get_node(&self.local.id.0).is_some_and(|record| record.is_read_replica);
        match state {
            ServerState::Leader => Role::Master,
            ServerState::Candidate => Role::Candidate,
            _ if members.votes(self.local.id) => Role::Replica,
            _ if is_read_replica && self.local.store.has_applied_admission() => Role::ReadReplica,
            _ => Role::Joining,
        }
    }
}
