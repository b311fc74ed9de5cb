//! An orderly hand-over by a working master: when it is asked to, when a change of the members needs it, or
//! when another voter has a higher priority (Raft thesis, section 3.10).
//!
//! 1. The master waits until the successor has caught up.
//! 2. It pauses writes, lets those under way finish, and waits for the successor again.
//! 3. It tells the successor to stand, and waits for the result.
//!
//! We do not use openraft's own transfer, because that cannot be cancelled: if it fails, writes stop until
//! the next election. Here a failure only ends the pause, and the master goes on.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use matchpoint_vlsn::{EntryId, NodeId};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tonic::{Code, Status};

use crate::election::Election;
use crate::election::eligibility::{Occasion, may_stand};
use crate::election::successor::Successor;
use crate::membership::changes::Mastership;
use crate::proto;
use crate::proto::ReplicaReport;
use crate::raft::members::MembersExt;
use crate::raft::quorum::is_quorum;
use crate::raft::status::{MemberStatus, Role};
use crate::runtime::errors::Halt;
use crate::transport::connections::{cause, within};

/// A transfer pauses writes, so after one by priority has failed, the next waits for this many leases.
const BACKOFF_LEASES: u32 = 20;
/// No transfer takes as long as this many leases, each stretched on a slow group.
const TRANSFER_LEASES: u32 = 7;

/// Why a master did not hand over.
#[derive(Debug, thiserror::Error)]
pub enum TransferError {
    #[error("{0}")]
    Refused(String),
    /// It may succeed once the group has settled.
    #[error("{0}")]
    NoMaster(String),
}

impl TransferError {
    pub(crate) fn no_master() -> Self {
        Self::NoMaster("it has no master".into())
    }
}

impl From<TransferError> for Status {
    fn from(error: TransferError) -> Self {
        match error {
            TransferError::Refused(why) => Self::aborted(why),
            TransferError::NoMaster(why) => Self::unavailable(why),
        }
    }
}

impl Election {
    /// Has the master, which may be another node, hand over to the member `name`. Returns once that is
    /// master.
    pub async fn transfer(self: &Arc<Self>, name: &str) -> Result<(), TransferError> {
        let master = self.local.status().master.ok_or_else(TransferError::no_master)?;
        if master == self.local.id {
            return self.transfer_as_master(name).await;
        }
        let route = self.consensus.address_book.to(master).ok_or_else(TransferError::no_master)?;
        let request = proto::TransferRequest { envelope: Some(route.envelope), name: name.into() };
        let limit = TRANSFER_LEASES * self.patience();
        match within(limit, route.connections().control.transfer(request)).await {
            Ok(proto::Empty {}) => Ok(()),
            Err(status) if status.code() == Code::Aborted => Err(TransferError::Refused(cause(&status))),
            Err(status) if status.code() == Code::Unimplemented => {
                Err(TransferError::Refused("the master runs a release that cannot hand over".into()))
            }
            Err(status) => Err(TransferError::NoMaster(cause(&status))),
        }
    }

    pub async fn transfer_as_master(self: &Arc<Self>, name: &str) -> Result<(), TransferError> {
        let election = self.clone();
        let name = name.to_owned();
        let result = self.run_to_end(async move { election.transfer_to_named(&name).await }).await;
        result.unwrap_or_else(|| Err(TransferError::NoMaster("the master is stopping".into())))
    }

    /// While this node is master, hands over to any voter whose priority is above its own.
    pub async fn follow_priorities(self: Arc<Self>) -> Result<(), Halt> {
        let mut status = self.local.watch_status();
        loop {
            _ = status.wait_for(|status| status.master == Some(self.local.id)).await;
            sleep(2 * self.local.timers().heartbeat).await;
            let is_held_up = self.local.is_held_up_by_damage();
            let own_priority = if is_held_up { 0 } else { self.local.config.priority.into() };
            let Some(successor) = self.best_successor().filter(|best| best.priority > own_priority) else {
                continue;
            };
            if (!is_held_up && self.would_need_relief(&successor))
                || self.wait_for_catch_up(&successor).await.is_err()
            {
                continue;
            }
            // The successor may have just handed over so that it can be removed or moved. That change goes
            // first.
            let guard = self.membership.lock_changes().await;
            let is_still_due =
                self.local.leads() && self.successors().iter().any(|now| now.node == successor.node);
            if is_still_due && let Err(why) = self.transfer_to(&successor).await {
                drop(guard);
                tracing::warn!("election: the member with the highest priority is not master, because {why}");
                sleep(BACKOFF_LEASES * self.patience()).await;
            }
        }
    }

    /// Whether `successor` reaches fewer voters than this master, while some voter is full. It might then lack a
    /// majority with room, and [hand back](super::relief).
    fn would_need_relief(&self, successor: &Successor) -> bool {
        let members = self.consensus.members();
        let is_full_voter = |(node, report): (NodeId, ReplicaReport)| {
            members.votes(node) && (report.is_out_of_space || report.is_too_full_to_lead)
        };
        let is_pair = |node| node == self.local.id || node == successor.node;
        let has_majority_with_this_node =
            is_quorum(members.get_joint_config(), is_pair) && !self.feeders.shortages.is_too_full_to_lead();
        !has_majority_with_this_node
            && successor.reached_voters.is_some_and(|reached| reached < self.local.reached_voters())
            && self.feeders.reports().into_iter().any(is_full_voter)
    }

    /// Before a stop that was asked for: a master that has a successor [retires](Self::retire).
    pub async fn prepare_to_stop(&self) {
        if self.local.status().role == Role::Master && !self.successors().is_empty() {
            self.retire().await;
        }
    }

    /// Lets the writes under way finish and starts no more, so that a stop leaves none with an unknown
    /// outcome.
    pub async fn retire(&self) {
        self.pause.retire();
        self.finish_writes().await;
        // Replicas learn of the commit, and callers get their answers.
        sleep(self.local.timers().heartbeat).await;
    }

    /// The time limit of each step of a transfer.
    fn patience(&self) -> Duration {
        self.local.latency().stretch(self.local.config.timers.lease)
    }

    /// Waits until what was proposed before the pause is appended, and then applied.
    async fn finish_writes(&self) {
        assert!(self.pause.is_paused(), "writes finish only while they are paused");
        sleep(self.local.timers().heartbeat).await;
        let last = self.local.engine().log_state().last;
        _ = timeout(self.patience(), self.local.store.applied_when(|applied| Some(applied) >= last)).await;
    }

    /// Runs a transfer in a task of its own, so that it goes on if the caller leaves. Otherwise writes would
    /// resume in the middle of the election. `None` if the node stops.
    async fn run_to_end<T: Send + 'static>(
        &self,
        transfer: impl Future<Output = T> + Send + 'static,
    ) -> Option<T> {
        let (done, result) = oneshot::channel();
        // Not a request's task: it pauses and resumes every caller's writes.
        self.local.tasks().spawn("transfer", async move {
            _ = done.send(transfer.await);
            Ok(())
        });
        result.await.ok()
    }

    async fn transfer_to_named(&self, name: &str) -> Result<(), TransferError> {
        if !self.feeders.absent_voters(&self.consensus).is_empty() {
            // A new master knows its replicas only from their first replies to heartbeats.
            sleep(2 * self.local.timers().heartbeat + self.local.latency().round_trip).await;
        }
        if !self.local.leads() {
            return Err(TransferError::NoMaster(format!("{} is not serving as master", self.local.name())));
        } else if name == self.local.name() {
            return Ok(());
        }
        let successor = self.successor_named(name).map_err(TransferError::Refused)?;
        self.transfer_to(&successor).await.map_err(TransferError::Refused)
    }

    pub(super) async fn transfer_to(&self, successor: &Successor) -> Result<(), String> {
        let name = &successor.name;
        let mut status = self.local.watch_status();
        let term = status.borrow().term;
        self.wait_for_catch_up(successor).await?;
        let _pause = self.pause.for_transfer().ok_or("another transfer is under way")?;
        self.finish_writes().await;
        let last = self.wait_for_catch_up(successor).await?;
        let appointed = self.appoint(successor, last).await;
        appointed.map_err(|failure| format!("{name} did not take over: {}", cause(&failure)))?;
        let is_over = |now: &MemberStatus| now.term > term && now.master.is_some();
        _ = timeout(self.patience(), status.wait_for(is_over)).await;
        let has_won = status.borrow().master == Some(successor.node);
        has_won.then_some(()).ok_or_else(|| format!("{name} did not win the election in time"))
    }

    /// Waits until `successor` holds the entry that is now the last, and returns that.
    async fn wait_for_catch_up(&self, successor: &Successor) -> Result<Option<EntryId>, String> {
        let last = self.local.engine().log_state().last;
        let held = async { self.consensus.wait_until_held(last?, |_, node| node == successor.node).await };
        match timeout(self.patience(), held).await {
            Ok(Some(())) => Ok(last),
            _ => Err(format!("{} is behind the master; try again when it has caught up", successor.name)),
        }
    }
}

impl Mastership for Arc<Election> {
    fn willing_members(&self) -> BTreeSet<NodeId> {
        let replicas =
            self.feeders.reports().into_iter().map(|(node, report)| (node, report.priority_or_default()));
        let all = replicas.chain([(self.local.id, self.priority())]);
        let willing =
            all.filter(|&(_, advertised_priority)| may_stand(Occasion::HandOver { advertised_priority }));
        willing.map(|(node, _)| node).collect()
    }

    /// The successor's priority may be below this master's own.
    async fn hand_over(&self) -> Result<(), String> {
        let successor =
            self.best_successor().filter(Successor::is_willing).ok_or("no other voter can take over")?;
        let election = self.clone();
        let result = self.run_to_end(async move { election.transfer_to(&successor).await }).await;
        result.unwrap_or_else(|| Err("it is stopping".into()))
    }
}
