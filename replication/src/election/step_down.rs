//! A master that cannot do its work hands over at once.
//!
//! Raft replaces a master only when its heartbeats stop. But a master whose disk hangs, or that can send and
//! not receive, goes on sending them, and so keeps the others from electing a working one. Two tasks watch
//! for those cases. Unlike a [`transfer`](super::transfer), they do not wait for writes to finish.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use matchpoint_vlsn::{EntryId, NodeId};
use tokio::time::{sleep, timeout};

use crate::election::Election;
use crate::election::successor::Successor;
use crate::raft::members::MembersExt;
use crate::raft::status::{MemberStatus, Role};
use crate::runtime::errors::Halt;
use crate::runtime::events::Event;
use crate::transport::hello::{greet, replies};

/// Counts the starts and the ends of the sequencer's evaluations, so it is odd during one.
#[derive(Clone, Default)]
pub(crate) struct EvaluationCounter(Arc<AtomicU64>);

impl EvaluationCounter {
    pub fn count<T>(&self, evaluation: impl FnOnce() -> T) -> T {
        self.0.fetch_add(1, Ordering::Relaxed);
        let output = evaluation();
        self.0.fetch_add(1, Ordering::Relaxed);
        output
    }
}

impl Election {
    /// Tells the willing voter with the most entries to stand, or the next if that one cannot be reached.
    /// Only voters that were heard within `max_age` count.
    pub async fn step_down(&self, max_age: Duration) {
        let mut willing: Vec<_> =
            self.successors_heard(max_age).into_iter().filter(Successor::is_willing).collect();
        willing.sort_by_key(|successor| (successor.acknowledged, successor.priority));
        while let Some(successor) = willing.pop() {
            if self.appoint(&successor, self.last_held_by(&successor)).await.is_ok() {
                break;
            }
        }
    }

    /// While this node is master, syncs its log once in each heartbeat, and hands over if that hangs.
    pub async fn watch_disk(self: Arc<Self>, evaluations: EvaluationCounter) -> Result<(), Halt> {
        let local = &self.local;
        let mut status = local.watch_status();
        let mut last_count = 0;
        loop {
            _ = status.wait_for(|status| status.master == Some(local.id)).await;
            sleep(local.timers().heartbeat).await;
            let last = local.engine().log_state().last;
            let end = local.engine().entries_end();
            // An evaluation that hangs in a read appends nothing. The log then has nothing to sync, so the
            // disk is probed with a write of its own.
            let count = evaluations.0.load(Ordering::Relaxed);
            let is_stuck = count == last_count && count % 2 == 1;
            last_count = count;
            let synced = local.store.run(move |store| match is_stuck {
                true => store.engine.probe_disk(),
                false => store.engine.sync_through(end),
            });
            tokio::select! {
                biased;
                synced = synced => synced.map(drop)?,
                () = self.hand_over_when_overtaken(last) => {}
            }
        }
    }

    /// Hands over once a replica has had `last` on its disk for a lease. Runs while the master waits to sync
    /// that.
    async fn hand_over_when_overtaken(&self, last: Option<EntryId>) {
        let timers = self.local.timers();
        let mut last_event = None;
        let ahead = |last: Option<EntryId>| {
            let working = self.successors_heard(3 * timers.heartbeat).into_iter();
            let has_it = |successor: &Successor| successor.acknowledged >= last.map(|id| id.vlsn);
            let candidates = working.filter(Successor::is_willing).filter(has_it);
            candidates.max_by_key(|successor| (successor.acknowledged, successor.priority))
        };
        loop {
            sleep(timers.heartbeat).await;
            if ahead(last).is_none() {
                continue;
            }
            // If the members share a disk, a stall hits them all, and one finishes just before the others. So
            // a short lead is no reason to hand over. A replica answers heartbeats while its disk hangs, so only
            // an acknowledgement of the newest entry shows that its disk still works.
            let newest = self.local.engine().log_state().last;
            sleep(timers.lease - timers.heartbeat).await;
            let Some(successor) = ahead(newest).filter(|_| self.local.leads()) else { continue };
            self.local.events().emit_if_new(&mut last_event, Event::DiskHangs);
            let _pause = self.pause.for_transfer();
            if self.appoint(&successor, self.last_held_by(&successor)).await.is_ok() {
                sleep(timers.lease).await;
            }
        }
    }

    /// Hands over, once, when no voter has answered this master for as long as replicas wait for a silent
    /// one.
    pub async fn watch_replies(self: Arc<Self>) -> Result<(), Halt> {
        let local = &self.local;
        let timers = local.timers();
        let mut status = local.watch_status();
        let has_no_quorum =
            |now: &MemberStatus| now.role == Role::Master && now.master.is_none() && !self.pause.is_paused();
        loop {
            _ = status.wait_for(has_no_quorum).await;
            // Replicas that wait to save a vote miss heartbeats too, but they answer a greeting.
            let patience = timers.silence() - timers.lease;
            let mut others = self.consensus.address_book.connections();
            others.retain(|other| other.peer.name != local.name());
            let greetings =
                join_all(others.iter().map(|other| timeout(patience, greet(&local.config, other))));
            let ((), answers) = tokio::join!(sleep(patience), greetings);
            let answers: Vec<_> = answers.into_iter().flatten().collect();
            let members = self.consensus.members();
            let hears_no_voter = !replies(&answers).any(|reply| members.votes(NodeId(reply.node)));
            if hears_no_voter && has_no_quorum(&status.borrow()) {
                self.step_down(2 * timers.silence()).await;
            }
            _ = status.wait_for(|now| !has_no_quorum(now)).await;
        }
    }
}
