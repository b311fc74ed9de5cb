//! One member of a group: what the layers above may ask of it, and its stop.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use matchpoint_engine::{Engine, Mark, planted};
use matchpoint_vlsn::{EntryId, GroupId, NodeId, Term, Vlsn};
use openraft::async_runtime::WatchReceiver;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::Instant;

use crate::config::{Config, Timers};
use crate::election::failure_detector::FailureDetector;
use crate::election::status::{MemberStatus, Role};
use crate::feeder::backpressure::OUT_OF_SPACE;
use crate::membership::listing::LastReplies;
use crate::proto;
use crate::raft::members::MembersExt;
use crate::raft::read_index;
use crate::raft::storage::Store;
use crate::raft::types::{Data, Members, Raft};
use crate::runtime::host::{Host, blocking};
use crate::runtime::tasks::{Halt, Tasks};
use crate::transport::address_book::AddressBook;
use crate::transport::side_channel::SideChannel;

/// How long connections get to finish when the node stops.
const STOP_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Member {
    pub(crate) config: Config,
    pub(crate) store: Arc<Store>,
    pub(crate) formed: OnceLock<Arc<Formed>>,
    pub(crate) standing: watch::Sender<MemberStatus>,
    /// Why the node has to rejoin as soon as the others can do without it.
    pub(crate) ailment: watch::Sender<Option<String>>,
    /// The last comparison that failed, until a whole pass succeeds.
    pub(crate) mismatch: Mutex<Option<String>>,
    /// Whether it has turned entries away for want of room.
    pub(crate) is_out_of_space: AtomicBool,
    /// Whether it is about to stop, and takes no more writes as master.
    pub(crate) is_retiring: AtomicBool,
    /// Whether it takes no writes for the moment, so that a successor can catch up.
    pub(crate) is_transferring: AtomicBool,
    /// Counts the starts and ends of the sequencer's evaluations, so it is odd during one.
    pub(crate) evaluations: Arc<AtomicU64>,
    /// The group has agreed on at least this.
    pub(crate) known_protocol: AtomicU32,
    pub(crate) told: LastReplies,
    /// The group that it has asked to be admitted to.
    pub(crate) joining_group: Mutex<Option<GroupId>>,
    pub(crate) id: NodeId,
    pub(crate) readers: mpsc::Sender<read_index::Reader>,
    pub(crate) consultations: mpsc::Sender<SideChannel>,
}

/// What exists once the group has formed.
pub(crate) struct Formed {
    pub raft: Raft,
    pub address_book: AddressBook,
    /// When a master last sent this node anything, and in which term.
    pub heard: Mutex<Option<(Term, Instant)>>,
    pub detector: FailureDetector,
    /// Held by a master from its muster to the end of the change that follows.
    pub changing: tokio::sync::Mutex<()>,
    /// Held from reading the members to telling the routes, so that older ones never replace newer ones.
    pub learning: Mutex<()>,
}

impl Formed {
    /// The newest membership in the log.
    pub fn membership(&self) -> Members {
        self.raft.metrics().borrow_watched().membership_config.membership().clone()
    }
}

fn decides(applied: EntryId, id: EntryId) -> bool {
    applied.vlsn >= id.vlsn || applied.term > id.term
}

impl Member {
    /// Stops every task. Unless the node has halted, it leaves a checkpoint, so the next start
    /// replays nothing. Returns why the node halted, if it did. A master hands over.
    pub async fn stop(&self) -> Result<(), Halt> {
        self.tasks().cancel();
        if let Some(formed) = self.formed.get() {
            _ = formed.raft.shutdown().await;
            if self.standing.borrow().role == Role::Master {
                self.hand_over(formed, self.config.timers.lease).await;
            }
        }
        _ = tokio::time::timeout(STOP_TIMEOUT, self.tasks().finished()).await;
        if let Some(Halt::Shed(lacking)) = self.tasks().halted() {
            self.store.run(move |store| store.shed_log(lacking)).await?;
        }
        self.tasks().halted().map_or(Ok(()), Err)?;
        Ok(self.store.run(|store| store.engine.close()).await?)
    }

    /// Whether it stands for election by itself. A log that is being fed anew after it was shed passes through
    /// old memberships, and in one of those this node may be the only voter.
    pub(crate) fn may_stand(&self, formed: &Formed) -> bool {
        (self.config.priority > 0 || formed.membership().is_sole_voter(self.id)) && self.has_whole_log()
    }

    pub(crate) fn has_whole_log(&self) -> bool {
        !self.store.is_behind_shed_log(self.engine().log_state().last)
    }

    /// Has the node rejoin once its group can heal it.
    pub(crate) fn report_damage(&self, reason: String) {
        tracing::debug!(mark = Mark::DamageFound.name(), "scrub: found damage");
        self.ailment.send_if_modified(|ailment| ailment.is_none() && ailment.replace(reason).is_none());
    }

    /// What an operator has to know of this node's data.
    pub fn alarms(&self) -> Vec<String> {
        let full = self.is_out_of_space().then(|| OUT_OF_SPACE.to_owned());
        self.ailment.borrow().iter().chain(&*self.mismatch.lock()).chain(&full).cloned().collect()
    }

    /// Whether this node has found damage, or contents that differ from another member's.
    pub fn is_unsound(&self) -> bool {
        self.ailment.borrow().is_some() || self.mismatch.lock().is_some()
    }

    /// Whether this replica has fallen behind because its disk is full.
    #[doc(hidden)]
    pub fn is_out_of_space(&self) -> bool {
        self.is_out_of_space.load(Ordering::Relaxed) && self.standing.borrow().role != Role::Master
    }

    #[doc(hidden)]
    pub fn is_crowded(&self) -> bool {
        self.is_out_of_space()
    }

    /// Whether it is receiving a network restore.
    pub fn is_restoring(&self) -> bool {
        self.store.is_restoring.load(Ordering::Relaxed)
    }

    /// Whether it is being fed from the start, so that its copy may show the group as it was long ago.
    pub fn is_replaying(&self) -> bool {
        self.standing.borrow().role == Role::Joining || !self.has_whole_log()
    }

    /// As master: the replicas that answer heartbeats, each with its room.
    pub(crate) fn replica_reports(&self) -> BTreeMap<NodeId, proto::ReplicaReport> {
        self.store.replicas.reports(self.store.term(), self.config.timers.lease)
    }

    pub fn id(&self) -> NodeId {
        self.id
    }

    pub fn name(&self) -> &str {
        &self.config.name
    }

    pub fn group(&self) -> Option<GroupId> {
        self.formed.get().map(|formed| formed.address_book.group)
    }

    pub fn name_of(&self, node: NodeId) -> Option<String> {
        self.formed.get().map(|formed| formed.address_book.name_of(node))
    }

    pub fn engine(&self) -> &Arc<Engine> {
        &self.store.engine
    }

    pub fn host(&self) -> &dyn Host {
        &*self.store.host
    }

    pub fn timers(&self) -> Timers {
        self.config.timers
    }

    /// How long ago this node logged its last batch, or else started. At least that much time has passed
    /// since a master made any batch that was applied before the call.
    pub fn since_last_batch(&self) -> Duration {
        self.store.last_batch_at.lock().elapsed()
    }

    pub fn tasks(&self) -> &Tasks {
        &self.store.tasks
    }

    pub fn standing(&self) -> watch::Receiver<MemberStatus> {
        self.standing.subscribe()
    }

    /// Whether this node is the master, in touch with a quorum and taking writes.
    pub fn leads(&self) -> bool {
        self.standing.borrow().master == Some(self.id)
    }

    /// The group's commit point as this node last heard it, which may be past its own log.
    pub fn group_committed(&self) -> Option<Vlsn> {
        let metrics = self.formed.get()?.raft.metrics();
        metrics.borrow_watched().cluster_committed.map(|id| Vlsn(id.index))
    }

    /// The last applied entry.
    pub fn applied(&self) -> Option<EntryId> {
        *self.store.applied.borrow()
    }

    /// Waits until the last applied entry meets `condition`, and returns it. The caller sets the limit.
    pub async fn applied_when(&self, condition: impl Fn(EntryId) -> bool) -> EntryId {
        if let Some(found) = self.applied().filter(|&id| condition(id)) {
            return found;
        }
        let mut applied = self.store.applied.subscribe();
        let found = applied.wait_for(|id| id.is_some_and(&condition)).await.map(|id| *id);
        found.ok().flatten().expect("the store keeps the sender")
    }

    /// Runs the one evaluation that all writes wait for. If that takes long, a master checks its disk.
    pub async fn evaluate<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> T {
        let evaluations = self.evaluations.clone();
        let counted = move || {
            evaluations.fetch_add(1, Ordering::Relaxed);
            let output = job();
            evaluations.fetch_add(1, Ordering::Relaxed);
            output
        };
        blocking(self.host(), counted).await
    }

    /// Appends a batch as master of `term`, and returns its id. `None` means that it is in no log.
    ///
    /// A master may refuse one proposal and accept the next, so wait for this before offering another.
    pub async fn propose(&self, term: Term, payload: Bytes) -> Option<EntryId> {
        if self.is_paused() {
            return None;
        }
        let (appended, report) = oneshot::channel();
        let data = Data { payload, lsn: None, appended: Some(appended) };
        self.formed.get()?.raft.write(data).with_leader(term.0).await.ok()?;
        report
            .await
            .inspect_err(|_| {
                tracing::debug!(mark = Mark::ProposalRefused.name(), "proposal: refused in term {term}")
            })
            .ok()
    }

    /// Whether `id` has been applied, or can never be. `None` while this node cannot tell.
    pub fn fate_of(&self, id: EntryId) -> Option<bool> {
        let applied = self.applied().filter(|&applied| decides(applied, id))?;
        let same = self.store.engine.id_of(id.vlsn) == Some(id) || planted!(TakeReplacedEntryForCommitted);
        Some(applied.vlsn >= id.vlsn && same)
    }

    /// Waits until `id` is applied, or can never be, and says which. The caller sets the limit.
    pub async fn commits(&self, id: EntryId) -> bool {
        self.applied_when(|applied| decides(applied, id)).await;
        self.fate_of(id) == Some(true)
    }

    /// Waits for `work`, unless this node is not, or stops being, a master of `term` with a quorum.
    pub async fn while_master<T>(&self, term: Term, work: impl Future<Output = T>) -> Option<T> {
        let (mut standing, own) = (self.standing(), Some(self.id));
        tokio::select! {
            biased;
            _ = standing.wait_for(|standing| (standing.term, standing.master) != (term, own)) => None,
            output = work => Some(output),
        }
    }

    /// Returns an entry that every write acknowledged before this call precedes. Its term is that of
    /// the master that a quorum has just confirmed. `None` if the node stops. The caller sets the limit.
    pub async fn read_index(&self) -> Option<EntryId> {
        let (reader, index) = oneshot::channel();
        self.readers.send(reader).await.ok()?;
        index.await.ok()
    }
}
