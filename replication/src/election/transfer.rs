//! A master names its successor: when it stops or its disk hangs, when it is asked to, and when one has a
//! higher priority.
//!
//! openraft's own transfer cannot be taken back, so a failed one would stop writes until an election. Here the
//! master only pauses its sequencer and tells the successor to stand. If that never does, the master goes on.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use matchpoint_engine::Mark;
use matchpoint_vlsn::{EntryId, NodeId, Vlsn};
use openraft::async_runtime::WatchReceiver;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tonic::{Code, Status};

use crate::election::status::{MemberStatus, Role};
use crate::member::{Formed, Member};
use crate::proto;
use crate::raft::members::MembersExt;
use crate::raft::wire;
use crate::runtime::tasks::Halt;
use crate::transport::connections::{cause, within};

/// That of a member whose release has no priorities, too.
pub const DEFAULT_PRIORITY: u8 = 1;
/// A transfer pauses writes, so after one that failed the next by priority waits for this many leases.
const BACKOFF_LEASES: u32 = 20;
/// No transfer takes as long as this many leases.
const TRANSFER_LEASES: u32 = 7;

#[derive(Debug, thiserror::Error)]
pub enum TransferError {
    #[error("{0}")]
    Refused(String),
    /// It may succeed once the group has settled.
    #[error("{0}")]
    NoMaster(String),
}

impl From<TransferError> for Status {
    fn from(error: TransferError) -> Self {
        match error {
            TransferError::Refused(why) => Self::aborted(why),
            TransferError::NoMaster(why) => Self::unavailable(why),
        }
    }
}

/// A voter that answers heartbeats and takes entries.
pub(crate) struct Successor {
    node: NodeId,
    name: String,
    pub priority: u32,
    pub reported: Option<Vlsn>,
}

/// While it lives, the master takes no writes.
pub(crate) struct Pause<'a>(&'a AtomicBool);

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.0.store(false, Ordering::Relaxed);
    }
}

impl Member {
    /// As it tells the master. A node that waits to be healed would only have to hand over again.
    pub(crate) fn priority(&self) -> u32 {
        if self.ailment.borrow().is_some() { 0 } else { self.config.priority.into() }
    }

    fn successors(&self, formed: &Formed) -> Vec<Successor> {
        self.successors_heard(formed, self.config.timers.lease)
    }

    /// Those that have answered a heartbeat within `max_age`.
    pub(crate) fn successors_heard(&self, formed: &Formed, max_age: Duration) -> Vec<Successor> {
        let (reports, membership) =
            (self.store.replicas.reports(self.store.term(), max_age), formed.membership());
        let (own_bytes, log_bytes) =
            (self.engine().room().fitting_bytes, self.engine().log_state().size_bytes);
        // A master that is much fuller than its group resigns. The wider margin here keeps it from being put back.
        let is_cramped = |bytes| bytes <= log_bytes / 8 && bytes + log_bytes / 4 < own_bytes;
        let successor = |node| {
            let room =
                reports.get(&node).filter(|room| !room.is_out_of_space && !is_cramped(room.fitting_bytes))?;
            let priority = room.priority_or_default();
            let reported = self.store.replicas.get(self.store.term(), node).lock().reported;
            Some(Successor { node, name: formed.address_book.name_of(node), priority, reported })
        };
        membership.voter_ids().map(NodeId).filter_map(successor).collect()
    }

    /// Whether it refuses proposals, as master.
    pub(crate) fn is_paused(&self) -> bool {
        self.is_retiring.load(Ordering::Relaxed) || self.is_transferring.load(Ordering::Relaxed)
    }

    /// `None` if a transfer has paused it already.
    pub(crate) fn pause(&self) -> Option<Pause<'_>> {
        (!self.is_transferring.swap(true, Ordering::Relaxed)).then(|| Pause(&self.is_transferring))
    }

    /// Waits until what was proposed before the pause is appended, and then applied.
    async fn finish_writes(&self) {
        let timers = self.config.timers;
        sleep(timers.heartbeat).await;
        let last = self.engine().log_state().last;
        _ = timeout(timers.lease, self.applied_when(|applied| Some(applied) >= last)).await;
    }

    /// Lets the writes under way finish and starts no more, so that a stop leaves none with an unknown outcome.
    pub(crate) async fn retire(&self) {
        self.is_retiring.store(true, Ordering::Relaxed);
        self.finish_writes().await;
        // Replicas learn of the commit, and callers get their answers.
        sleep(self.config.timers.heartbeat).await;
    }

    /// Call it before a [`stop`](Self::stop) that was asked for. A master with a successor finishes its writes.
    pub async fn prepare_to_stop(&self) {
        let is_master = self.standing.borrow().role == Role::Master;
        if is_master && self.formed.get().is_some_and(|formed| !self.successors(formed).is_empty()) {
            self.retire().await;
        }
    }

    pub(crate) async fn appoint(
        &self,
        formed: &Formed,
        successor: &Successor,
        last: Option<EntryId>,
    ) -> Result<(), Status> {
        let vote = formed.raft.metrics().borrow_watched().vote;
        let route =
            formed.address_book.to(successor.node).ok_or_else(|| Status::not_found("it has no address"))?;
        let request = proto::HandOverRequest {
            envelope: Some(route.envelope),
            vote: Some(wire::encode_vote(vote)),
            successor: successor.node.0,
            last: last.map(Into::into),
        };
        within(self.config.timers.election_min, route.connections().control.hand_over(request)).await?;
        tracing::info!(mark = Mark::HandedOver.name(), "election: handed over to {}", successor.name);
        Ok(())
    }

    /// A master that can do no more tells the voter with the most entries to stand at once.
    pub(crate) async fn hand_over(&self, formed: &Formed, max_age: Duration) {
        let mut willing: Vec<_> = self
            .successors_heard(formed, max_age)
            .into_iter()
            .filter(|successor| successor.priority > 0)
            .collect();
        willing.sort_by_key(|successor| (successor.reported, successor.priority));
        while let Some(successor) = willing.pop() {
            let last = successor.reported.and_then(|vlsn| self.engine().id_of(vlsn));
            if self.appoint(formed, &successor, last).await.is_ok() {
                break;
            }
        }
    }

    fn successor_named(&self, formed: &Formed, name: &str) -> Result<Successor, String> {
        let mut successors = self.successors(formed);
        let Some(index) = successors.iter().position(|successor| successor.name == name) else {
            let members = formed.membership();
            return Err(match members.named(name).map(|(id, _)| members.votes(id)).max() {
                Some(true) => format!("{name} does not answer the master, or has a full disk"),
                Some(false) => format!("{name} has no vote"),
                None => {
                    format!("there is no member {name:?}; the members are {}", members.names().join(", "))
                }
            });
        };
        let successor = successors.swap_remove(index);
        let others = successors.iter().map(|other| (other.priority, &*other.name));
        match others.chain([(self.priority(), self.name())]).max() {
            _ if successor.priority == 0 => Err(format!("{name} has priority 0, or waits to be healed")),
            Some((priority, other)) if priority > successor.priority => {
                Err(format!("{other} has a higher priority than {name}, and would take over from it"))
            }
            _ => Ok(successor),
        }
    }

    /// Returns the last entry, if `heir` comes to hold it in time.
    async fn catch_up(&self, successor: &Successor) -> Result<Option<EntryId>, String> {
        let last = self.engine().log_state().last;
        let held = async { self.held_by(last?, |_, node| node == successor.node).await };
        match timeout(self.config.timers.lease, held).await {
            Ok(Some(())) => Ok(last),
            _ => Err(format!("{} is behind the master; try again when it has caught up", successor.name)),
        }
    }

    async fn yield_to(&self, formed: &Formed, successor: &Successor) -> Result<(), String> {
        let (mut standing, name) = (self.standing(), &successor.name);
        let term = standing.borrow().term;
        self.catch_up(successor).await?;
        let _pause = self.pause().ok_or("another transfer is under way")?;
        self.finish_writes().await;
        let last = self.catch_up(successor).await?;
        let appointed = self.appoint(formed, successor, last).await;
        appointed.map_err(|status| format!("{name} did not take over: {}", cause(&status)))?;
        let is_over = |now: &MemberStatus| now.term > term && now.master.is_some();
        _ = timeout(self.config.timers.lease, standing.wait_for(is_over)).await;
        let has_won = standing.borrow().master == Some(successor.node);
        has_won.then_some(()).ok_or_else(|| format!("{name} did not win the election in time"))
    }

    /// Runs a transfer to its end even if the caller leaves, or writes would resume in the middle of the election.
    async fn run_to_end<T: Send + 'static>(
        &self,
        transfer: impl Future<Output = T> + Send + 'static,
    ) -> Option<T> {
        let (done, result) = oneshot::channel();
        self.tasks().spawn("transfer", async move {
            _ = done.send(transfer.await);
            Ok(())
        });
        result.await.ok()
    }

    /// Hands over to the voter that is fittest, whatever this master's own priority.
    pub(crate) async fn hand_over_to_best(self: &Arc<Self>, formed: &Arc<Formed>) -> Result<(), String> {
        let successor = self
            .best_successor(formed)
            .filter(|successor| successor.priority > 0)
            .ok_or("no other voter can take over")?;
        let (member, formed) = (self.clone(), formed.clone());
        let yielded = self.run_to_end(async move { member.yield_to(&formed, &successor).await }).await;
        yielded.unwrap_or_else(|| Err("it is stopping".into()))
    }

    fn best_successor(&self, formed: &Formed) -> Option<Successor> {
        self.successors(formed).into_iter().max_by_key(|successor| (successor.priority, successor.reported))
    }

    pub(crate) async fn transfer_as_master(
        self: &Arc<Self>,
        formed: &Arc<Formed>,
        name: &str,
    ) -> Result<(), TransferError> {
        let (member, formed, name) = (self.clone(), formed.clone(), name.to_owned());
        let yielded = self.run_to_end(async move { member.yield_to_named(&formed, &name).await }).await;
        yielded.unwrap_or_else(|| Err(TransferError::NoMaster("the master is stopping".into())))
    }

    async fn yield_to_named(&self, formed: &Formed, name: &str) -> Result<(), TransferError> {
        if !self.absent_voters().is_empty() {
            // A new master knows its replicas only from their first replies.
            sleep(2 * self.config.timers.heartbeat).await;
        }
        if !self.leads() {
            return Err(TransferError::NoMaster(format!("{} is not serving as master", self.name())));
        } else if name == self.name() {
            return Ok(());
        }
        let successor = self.successor_named(formed, name).map_err(TransferError::Refused)?;
        self.yield_to(formed, &successor).await.map_err(TransferError::Refused)
    }

    /// Has the master, which may be another node, hand over to the member `name`. Returns once that is master.
    pub async fn transfer(self: &Arc<Self>, name: &str) -> Result<(), TransferError> {
        let no_master = || TransferError::NoMaster("it has no master".into());
        let (formed, master) = self.formed.get().zip(self.standing.borrow().master).ok_or_else(no_master)?;
        if master == self.id {
            return self.transfer_as_master(formed, name).await;
        }
        let route = formed.address_book.to(master).ok_or_else(no_master)?;
        let request = proto::TransferRequest { envelope: Some(route.envelope), name: name.into() };
        match within(
            TRANSFER_LEASES * self.config.timers.lease,
            route.connections().control.transfer(request),
        )
        .await
        {
            Ok(proto::Empty {}) => Ok(()),
            Err(status) if status.code() == Code::Aborted => Err(TransferError::Refused(cause(&status))),
            Err(status) if status.code() == Code::Unimplemented => {
                Err(TransferError::Refused("the master runs a release that cannot hand over".into()))
            }
            Err(status) => Err(TransferError::NoMaster(cause(&status))),
        }
    }
}

/// The master yields to the voter with the highest priority, if that is above its own.
pub(crate) async fn follow_priorities(member: Arc<Member>, formed: Arc<Formed>) -> Result<(), Halt> {
    let (timers, mut standing) = (member.config.timers, member.standing());
    loop {
        _ = standing.wait_for(|standing| standing.master == Some(member.id())).await;
        sleep(2 * timers.heartbeat).await;
        let preferred = member.best_successor(&formed);
        let Some(successor) =
            preferred.filter(|successor| successor.priority > member.config.priority.into())
        else {
            continue;
        };
        if member.catch_up(&successor).await.is_err() {
            continue;
        }
        // The heir may have handed over so that it can be removed or moved. That change goes first.
        let turn = formed.changing.lock().await;
        let is_successor =
            member.leads() && member.successors(&formed).iter().any(|still| still.node == successor.node);
        if is_successor && let Err(why) = member.yield_to(&formed, &successor).await {
            drop(turn);
            tracing::warn!("election: the member with the highest priority is not master, because {why}");
            sleep(BACKOFF_LEASES * timers.lease).await;
        }
    }
}
