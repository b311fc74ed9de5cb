//! Notices on a replica that the master has failed, and starts the election.
//!
//! With the election timer alone, every failover takes more than a lease, and two replicas often stand at once
//! and split the vote. Two tasks improve on that:
//!
//! - [`detect_crash`](Election::detect_crash): when the master's stream ends and its port refuses
//!   connections, its process is gone. The replica lifts the master's lease, so that it can stand and vote at
//!   once.
//! - [`detect_silence`](Election::detect_silence): when the master is only silent, the replica waits out the
//!   lease, and stands just before the timer would make it.
//!
//! In both cases the survivors stand one after the other, in the order of their ids.
//!
//! The lease only keeps elections from disturbing a working master, and no read relies on it. So lifting it
//! by mistake costs an election at most, and only if a majority makes the same mistake.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use matchpoint_vlsn::{NodeId, Term};
use openraft::async_runtime::WatchReceiver;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until};
use tonic::{Code, Status};

use crate::election::Election;
use crate::proto;
use crate::raft::types::RaftVote;
use crate::runtime::errors::Halt;
use crate::runtime::events::Event;
use crate::transport::connections::{Client, causes, never_sent, within};

/// A master that is stopping is called this many times in a heartbeat.
const CALLS_PER_HEARTBEAT: u32 = 4;
/// A message from the master is late after this many heartbeats without one.
const LATE_HEARTBEATS: u32 = 3;

#[derive(Default)]
pub(crate) struct FailureDetector {
    /// When a master last sent this node anything, and in which term.
    heard: Mutex<Option<(Term, Instant)>>,
    /// When this node last lifted a master's lease, and in which term.
    lifted: Mutex<Option<(Term, Instant)>>,
    /// When a message from the master last came late.
    late_at: Mutex<Option<Instant>>,
    feed_ended: Arc<Notify>,
}

/// Lives as long as a stream of entries from the master. Its drop makes the detector check on the master.
pub(crate) struct FeedGuard(Arc<Notify>);

impl Drop for FeedGuard {
    fn drop(&mut self) {
        self.0.notify_one();
    }
}

impl FailureDetector {
    /// Records a message from the master of `term`, unless a later master has been heard.
    pub fn note_contact(&self, term: Term, heartbeat: Duration) {
        let mut heard = self.heard.lock();
        if heard
            .is_some_and(|(heard_term, at)| heard_term == term && at.elapsed() > LATE_HEARTBEATS * heartbeat)
        {
            *self.late_at.lock() = Some(Instant::now());
        }
        *heard = (*heard).max(Some((term, Instant::now())));
    }

    pub fn watch_feed(&self) -> FeedGuard {
        FeedGuard(self.feed_ended.clone())
    }

    /// Whether the master of `term` has been heard within `max_age`.
    pub(super) fn has_heard(&self, term: Term, max_age: Duration) -> bool {
        self.heard.lock().is_some_and(|(heard_term, at)| heard_term == term && at.elapsed() < max_age)
    }

    /// When the lease of the master of `term`, or of a later one, ends or has ended. `None` if there is none.
    ///
    /// A lease that was lifted by mistake holds again as soon as the master is heard.
    pub(super) fn lease_end(&self, term: Term, lease: Duration) -> Option<Instant> {
        let heard = self.heard.lock().filter(|&(heard_term, _)| heard_term >= term)?;
        let is_lifted = *self.lifted.lock() >= Some(heard);
        Some(if is_lifted { heard.1 } else { heard.1 + lease })
    }

    /// Whether a message from the master has come late within `max_age`.
    pub(super) fn was_late(&self, max_age: Duration) -> bool {
        self.late_at.lock().is_some_and(|at| at.elapsed() < max_age)
    }
}

/// Whether the master's machine answered and its process did not. A time-out, or a failure to reach the
/// machine, says nothing of the process.
fn is_refusal(status: &Status) -> bool {
    let mut kinds = causes(status).filter_map(|error| error.downcast_ref()).map(io::Error::kind);
    match never_sent(status) {
        true => kinds.any(|kind| matches!(kind, ErrorKind::ConnectionRefused | ErrorKind::ConnectionReset)),
        false => status.code() != Code::DeadlineExceeded,
    }
}

impl Election {
    /// Checks on the master whenever its stream ends, and stands at once if its process is gone.
    pub async fn detect_crash(self: Arc<Self>) -> Result<(), Halt> {
        let mut last_event = None;
        loop {
            self.detector.feed_ended.notified().await;
            let (vote, Some(master)) = self.vote_and_master() else { continue };
            if master == self.local.id || !self.is_gone(master).await || self.vote_and_master().0 != vote {
                continue;
            }
            let term = Term(vote.leader_id.term);
            self.local.events().emit_if_new(&mut last_event, Event::MasterGone { term });
            *self.detector.lifted.lock() = Some((term, Instant::now()));
            if self.may_replace_lost_master() {
                self.stand_in_turn(vote, master).await;
            }
        }
    }

    /// Stands once for each silence of the master that outlasts its lease.
    pub async fn detect_silence(self: Arc<Self>) -> Result<(), Halt> {
        let mut tried = None;
        loop {
            let timers = self.local.timers();
            let heard = *self.detector.heard.lock();
            let Some((term, at)) = heard.filter(|_| heard != tried) else {
                sleep(self.local.config.timers.election_min).await;
                continue;
            };
            if at.elapsed() < timers.silence() {
                // The timers may come down meanwhile.
                sleep_until((at + timers.silence()).min(Instant::now() + self.local.config.timers.lease))
                    .await;
                continue;
            }
            tried = heard;
            if let (vote, Some(master)) = self.vote_and_master()
                && Term(vote.leader_id.term) == term
                && self.may_replace_lost_master()
            {
                self.stand_in_turn(vote, master).await;
            }
        }
    }

    fn vote_and_master(&self) -> (RaftVote, Option<NodeId>) {
        let metrics = self.consensus.raft.server_metrics();
        let server = metrics.borrow_watched();
        (server.vote, server.current_leader.map(NodeId))
    }

    async fn is_gone(&self, master: NodeId) -> bool {
        let Some(route) = self.consensus.address_book.to(master) else { return false };
        let timers = self.local.timers();
        let until = Instant::now() + timers.lease;
        let limit = timers.heartbeat + 2 * self.local.latency().round_trip;
        let call = async |mut client: Client| within(limit, client.hello(proto::HelloRequest {})).await;
        // A master that is stopping keeps its port for a while and answers nothing on it, so one call is not
        // enough.
        while Instant::now() < until {
            let Err(old) = call(route.connections().control).await else { break };
            // The old connection may have broken by itself, so a new one has to confirm it.
            let new = || call(route.bulk_client());
            if is_refusal(&old) && new().await.is_err_and(|status| is_refusal(&status)) {
                return true;
            }
            sleep(timers.heartbeat / CALLS_PER_HEARTBEAT).await;
        }
        false
    }

    /// Asks for pre-votes in this node's turns, until an election begins or the election timer takes over.
    async fn stand_in_turn(&self, vote: RaftVote, master: NodeId) {
        let timers = self.local.timers();
        let survivors: Vec<_> =
            self.consensus.members().voter_ids().filter(|&node| node != master.0).collect();
        let Some(position) = survivors.iter().position(|&node| node == self.local.id.0) else { return };
        let turn = self.local.latency().turn(timers.heartbeat);
        sleep(turn * position as u32).await;
        let until = Instant::now() + timers.election_min;
        while let Some(core) = self.core_state().await.filter(|core| core.vote == vote)
            && Instant::now() < until
        {
            self.stand(core).await;
            sleep((turn * survivors.len() as u32).min(timers.election_min)).await;
        }
    }
}
