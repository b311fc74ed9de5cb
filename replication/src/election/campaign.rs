//! The election timer: makes a node stand, again and again, for as long as there is no master.
//!
//! openraft's own timer is fixed when it starts. On a slow disk it would fire while the votes of the last term are
//! still being saved, and so begin a new term for ever. This one waits for as long as an election takes at the
//! [measured](crate::runtime::latency) pace, and backs off when terms pass without a winner all the same.
//!
//! After a master's failure the [failure detector](super::failure_detector) stands sooner, and this is the fallback.

use std::sync::Arc;

use futures_util::future::join_all;
use matchpoint_vlsn::{NodeId, Term};
use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;
use openraft::raft::TransferLeaderRequest;
use tokio::time::{Instant, timeout_at};

use crate::config::Timers;
use crate::election::Election;
use crate::proto::ElectRequest;
use crate::raft::members::{MembersExt, decode_membership, saved_membership};
use crate::raft::status::Role;
use crate::raft::types::{RaftId, RaftVote};
use crate::raft::wire;
use crate::runtime::errors::Halt;
use crate::runtime::latency::Latency;
use crate::transport::connections::within;

/// The random part of the timer doubles at most this many times.
const MAX_DOUBLINGS: u64 = 4;

/// What decides when a node stands next.
#[derive(Clone, Copy)]
struct Timer {
    /// When the master's lease ended, or else when this node last stood or started.
    quiet_since: Instant,
    vote_saved_at: Option<Instant>,
    /// This node's place among the voters, from 0.
    position: u32,
    /// How many terms this node has been in since it last had a master.
    masterless_terms: u64,
    /// From 0 to 1, and drawn anew for each attempt.
    draw: f64,
}

impl Timer {
    fn due(self, configured: Timers, latency: Latency) -> Instant {
        let quiet = self.quiet_since + latency.timers(configured).election_min;
        let undecided = self.vote_saved_at.map(|at| at + latency.election_end().max(configured.election_min));
        // On a quick group the random part alone keeps the candidates apart.
        let turn = latency.turn(configured.heartbeat) - Latency::default().turn(configured.heartbeat);
        let doublings = self.masterless_terms.saturating_sub(1).min(MAX_DOUBLINGS);
        let spread = (configured.lease - configured.election_min) * (1 << doublings);
        undecided.map_or(quiet, |undecided| undecided.max(quiet))
            + turn * self.position
            + spread.mul_f64(self.draw)
    }
}

/// openraft's state at one moment. Its metrics would not do, since they stand still while a vote is being saved.
#[derive(Clone, Copy)]
pub(super) struct CoreState {
    pub vote: RaftVote,
    pub last: Option<RaftId>,
    pub is_master: bool,
}

impl Election {
    pub async fn campaign(self: Arc<Self>) -> Result<(), Halt> {
        let local = &self.local;
        let configured = local.config.timers;
        let new_draw = || f64::from(local.host().random() as u32) / f64::from(u32::MAX);
        let mut changes = self.consensus.raft.server_metrics();
        let mut draw = new_draw();
        let mut quiet_since = Instant::now();
        let mut term = local.store.term();
        let mut masterless_terms = 0;
        let mut has_stood = false;
        loop {
            let status = local.status();
            if status.master.is_some() {
                masterless_terms = 0;
            } else if status.term > term {
                masterless_terms += 1;
            }
            term = term.max(status.term);
            if status.role == Role::Master {
                quiet_since = Instant::now();
            }
            let members = self.consensus.members();
            let lease_end = self.detector.lease_end(local.store.term(), local.timers().lease);
            let timer = Timer {
                quiet_since: lease_end.map_or(quiet_since, |end| end.max(quiet_since)),
                vote_saved_at: local.store.latencies.vote_saved_at(),
                position: members.voter_ids().position(|node| node == local.id.0).unwrap_or(0) as u32,
                masterless_terms,
                draw,
            };
            let due = timer.due(configured, local.latency());
            let has_no_rival = members.is_sole_voter(local.id) && !has_stood;
            if due > Instant::now() && !has_no_rival {
                let wake_at = due.min(Instant::now() + configured.heartbeat);
                if let Ok(Err(_)) = timeout_at(wake_at, changes.changed()).await {
                    return Ok(());
                }
                continue;
            }
            if self.may_replace_lost_master()
                && let Some(core) = self.core_state().await
            {
                self.stand(core).await;
            } else if !local.store.has_whole_log() {
                self.prompt_voters().await;
            }
            has_stood = true;
            quiet_since = Instant::now();
            draw = new_draw();
        }
    }

    /// A node that has shed its log cannot stand, and the others may all have priority 0. Those stand only for a
    /// candidate that is behind them, so it asks for pre-votes as one with no entries. It ignores the answers.
    async fn prompt_voters(&self) {
        let Some(core) = self.core_state().await else { return };
        let identity = self.local.store.identity();
        let saved = saved_membership(&identity).and_then(|saved| decode_membership(&saved.membership).ok());
        let voters = saved.iter().flat_map(|members| members.voter_ids()).map(NodeId);
        let routes = voters
            .filter(|&node| node != self.local.id)
            .filter_map(|node| self.consensus.address_book.to(node));
        let prompts: Vec<_> = routes
            .map(|route| async move {
                let (envelope, vote) = (Some(route.envelope), Some(wire::encode_vote(core.vote)));
                let request = ElectRequest { envelope, vote, pre_vote: true, ..Default::default() };
                _ = within(self.local.timers().election_min, route.connections().control.elect(request))
                    .await;
            })
            .collect();
        join_all(prompts).await;
    }

    /// Waits while a vote is being saved. `None` if openraft has stopped.
    pub(super) async fn core_state(&self) -> Option<CoreState> {
        let read = self.consensus.raft.with_raft_state(|state| CoreState {
            vote: *state.vote_ref(),
            last: state.log_ids.last().copied(),
            is_master: state.server_state == ServerState::Leader,
        });
        read.await.ok()
    }

    /// Whether this node follows a master that it has heard within the lease, or is a master with a quorum.
    pub(super) fn has_master(&self, core: CoreState) -> bool {
        if core.is_master {
            return self.quorum_lost_for().is_none();
        }
        let lease_end = self.detector.lease_end(Term(core.vote.leader_id.term), self.local.timers().lease);
        lease_end.is_some_and(|end| Instant::now() < end)
    }

    /// Whether this node has voted so recently that the winner may yet be heard. Another term would cut that short.
    pub(super) fn awaits_winner(&self, core: CoreState) -> bool {
        let waited = self.local.store.latencies.vote_saved_at().map(|at| at.elapsed());
        !core.vote.committed && waited.is_some_and(|waited| waited < self.local.latency().election_end())
    }

    /// Asks for pre-votes, unless there is a master or may be one soon. The caller has checked that this node may
    /// stand.
    pub(super) async fn stand(&self, core: CoreState) {
        if core.is_master || self.has_master(core) || self.awaits_winner(core) {
            return;
        }
        let raft = &self.consensus.raft;
        let master = core.vote.leader_id.voted_for;
        if core.vote.committed && master != self.local.id.0 {
            // openraft keeps a lease too, which is far longer than ours. A transfer from the master to itself lifts
            // that, and makes nobody stand.
            _ = raft.handle_transfer_leader(TransferLeaderRequest::new(core.vote, master, None)).await;
        }
        _ = raft.trigger().elect(true).await;
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_timer_follows_the_disk_and_the_link_and_backs_off() {
        let start = Instant::now();
        // The sync and the round trip, the position, and the terms without a master. Then the earliest and the latest
        // time to stand after a saved vote.
        for (case, expected) in [
            ((0, 0, 0, 0), (400, 700)),
            ((10, 10, 2, 1), (400, 700)),
            ((2000, 0, 0, 1), (10_000, 10_300)),
            ((2000, 0, 2, 1), (11_950, 12_250)),
            ((0, 1000, 1, 1), (3975, 4275)),
            ((0, 0, 0, 2), (400, 1000)),
            ((0, 0, 0, 1000), (400, 5200)),
        ] {
            let (sync_ms, round_trip_ms, position, masterless_terms) = case;
            let latency = Latency {
                sync: Duration::from_millis(sync_ms),
                round_trip: Duration::from_millis(round_trip_ms),
            };
            let wait_ms = |draw| {
                let timer = Timer {
                    quiet_since: start,
                    vote_saved_at: Some(start),
                    position,
                    masterless_terms,
                    draw,
                };
                (timer.due(Timers::default(), latency) - start).as_millis()
            };
            assert_eq!((wait_ms(0.0), wait_ms(1.0)), expected, "{case:?}");
        }
    }
}
