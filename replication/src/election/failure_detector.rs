//! Notices on a replica that the master has failed, and starts the election.
//!
//! With openraft's timers alone, every failover takes more than a lease, and two replicas often stand at once
//! and split the vote. Two tasks improve on that:
//!
//! - [`detect_crash`](Election::detect_crash): when the master's stream ends and its port refuses
//!   connections, its process is gone. The replica lifts the master's lease, so that it can stand and vote at
//!   once.
//! - [`detect_silence`](Election::detect_silence): when the master is only silent, the replica waits out the
//!   lease, and stands just before openraft's timer would make it.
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
use openraft::raft::TransferLeaderRequest;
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

/// The survivors stand in turn, so that they do not split the vote. This many turns fit in a heartbeat.
const TURNS_PER_HEARTBEAT: u32 = 4;

#[derive(Default)]
pub(crate) struct FailureDetector {
    /// When a master last sent this node anything, and in which term.
    heard: Mutex<Option<(Term, Instant)>>,
    /// When this node last lifted a master's lease, and in which term.
    lifted: Mutex<Option<(Term, Instant)>>,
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
    pub fn note_contact(&self, term: Term) {
        let mut heard = self.heard.lock();
        *heard = (*heard).max(Some((term, Instant::now())));
    }

    pub fn watch_feed(&self) -> FeedGuard {
        FeedGuard(self.feed_ended.clone())
    }

    /// Whether the master of `term` has been heard within `max_age`.
    pub(super) fn has_heard(&self, term: Term, max_age: Duration) -> bool {
        self.heard.lock().is_some_and(|(heard_term, at)| heard_term == term && at.elapsed() < max_age)
    }

    /// Whether this node has lifted the lease of the master of `term`, and is in touch with it again.
    ///
    /// openraft leaves the lease off for the rest of the term, so the caller has to refuse candidates itself.
    pub(super) fn was_mistaken(&self, term: Term, lease: Duration) -> bool {
        let lifted = *self.lifted.lock();
        let heard = *self.heard.lock();
        lifted.zip(heard).is_some_and(|((lifted_term, lifted_at), (heard_term, heard_at))| {
            lifted_term == term && heard_term == term && heard_at > lifted_at && heard_at.elapsed() < lease
        })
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
            // A transfer from the master to itself lifts the lease, and makes nobody stand.
            let to_itself = TransferLeaderRequest::new(vote, master.0, None);
            _ = self.consensus.raft.handle_transfer_leader(to_itself).await;
            if self.may_replace_lost_master() {
                self.stand_in_turn(vote, master).await;
            }
        }
    }

    /// Stands once for each silence of the master that outlasts its lease.
    pub async fn detect_silence(self: Arc<Self>) -> Result<(), Halt> {
        let timers = self.local.timers();
        let mut tried = None;
        loop {
            let heard = *self.detector.heard.lock();
            let Some((term, at)) = heard.filter(|_| heard != tried) else {
                sleep(timers.election_min).await;
                continue;
            };
            if at.elapsed() < timers.silence() {
                sleep_until(at + timers.silence()).await;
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
        let call =
            async |mut client: Client| within(timers.heartbeat, client.hello(proto::HelloRequest {})).await;
        // A master that is stopping keeps its port for a while and answers nothing on it, so one call is not
        // enough.
        while Instant::now() < until {
            let Err(old) = call(route.connections().control).await else { break };
            // The old connection may have broken by itself, so a new one has to confirm it.
            let new = || call(route.bulk_client());
            if is_refusal(&old) && new().await.is_err_and(|status| is_refusal(&status)) {
                return true;
            }
            sleep(timers.heartbeat / TURNS_PER_HEARTBEAT).await;
        }
        false
    }

    /// Asks for pre-votes in this node's turns, until an election begins or openraft's timers take over.
    async fn stand_in_turn(&self, vote: RaftVote, master: NodeId) {
        let raft = &self.consensus.raft;
        let timers = self.local.timers();
        let survivors: Vec<_> =
            self.consensus.members().voter_ids().filter(|&node| node != master.0).collect();
        let Some(position) = survivors.iter().position(|&node| node == self.local.id.0) else { return };
        let turn = timers.heartbeat / TURNS_PER_HEARTBEAT;
        let until = Instant::now() + timers.election_min;
        sleep(turn * position as u32).await;
        // This asks the core, because the metrics show a new vote only once it is saved. Standing in the
        // meantime would depose the node that has just won.
        while raft.with_raft_state(|state| *state.vote_ref()).await.is_ok_and(|now| now == vote)
            && Instant::now() < until
        {
            _ = raft.trigger().elect(true).await;
            sleep(turn * survivors.len() as u32).await;
        }
    }
}
