//! A master that cannot do its work hands over at once.
//!
//! Raft replaces a master only when its heartbeats stop. But a master that can send and not receive goes on
//! sending them, and so keeps the others from electing a working one. Unlike a [`transfer`](super::transfer), a
//! step-down does not wait for writes to finish.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use matchpoint_vlsn::NodeId;
use tokio::time::sleep;

use crate::election::Election;
use crate::election::successor::Successor;
use crate::raft::members::MembersExt;
use crate::raft::status::{MemberStatus, Role};
use crate::runtime::errors::Halt;
use crate::transport::hello::{greet, replies};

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

    /// Hands over, once, when no voter has answered this master for as long as replicas wait for a silent
    /// one.
    pub async fn watch_replies(self: Arc<Self>) -> Result<(), Halt> {
        let local = &self.local;
        let mut status = local.watch_status();
        let has_no_quorum =
            |now: &MemberStatus| now.role == Role::Master && now.master.is_none() && !self.pause.is_paused();
        loop {
            _ = status.wait_for(has_no_quorum).await;
            let timers = local.timers();
            // Replicas whose disks hang refuse heartbeats, but they answer a greeting.
            let patience = timers.silence() - timers.lease;
            let mut others = self.consensus.address_book.connections();
            others.retain(|other| other.peer.name != local.name());
            let greetings = join_all(others.iter().map(|other| greet(patience, other)));
            let ((), answers) = tokio::join!(sleep(patience), greetings);
            let members = self.consensus.members();
            let hears_no_voter = !replies(&answers).any(|reply| members.votes(NodeId(reply.node)));
            if hears_no_voter {
                tokio::select! {
                    biased;
                    _ = status.wait_for(|now| !has_no_quorum(now)) => {}
                    () = self.step_down(2 * timers.silence()) => {}
                }
            }
            _ = status.wait_for(|now| !has_no_quorum(now)).await;
        }
    }
}
