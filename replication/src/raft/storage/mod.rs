//! openraft's storage, on the engine: its log is the engine's log, and its state machine is the tree.
//!
//! - this file: [`Store`], which both share, with the identity file and the task that syncs the log;
//! - `log`: openraft's log store;
//! - `machine`: openraft's state machine;
//! - `damage`: waiting for a repair;
//! - `room`: what happens when the volume is full;
//! - `vouching`: telling a member that this node's files are sound.
//!
//! An append returns once the entry is in the engine's buffer. openraft is told that it is durable only by
//! [`Store::flush_through`], after the fsync. One fsync covers every append that is waiting.

mod damage;
mod log;
mod machine;
mod room;
#[cfg(test)]
mod tests;
mod vouching;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::disk::Disk;
use matchpoint_engine::{CommittedMembership, DataDirectory, Engine, Fault, Identity, planted};
use matchpoint_syncup::LogSummary;
use matchpoint_vlsn::{EntryId, GroupId, Lsn, Term, Vlsn};
use openraft::storage::IOFlushed;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

pub(crate) use self::log::LogStore;
pub(crate) use self::machine::{RaftSnapshot, StateMachine};
use self::vouching::Vouching;

use crate::config::protocol::CHANGING_MEMBERS;
use crate::raft::lineage::KnownLineage;
use crate::raft::members::{MembersExt, decode_membership, saved_membership};
use crate::raft::types::Types;
use crate::runtime::alarms::Alarms;
use crate::runtime::errors::Halt;
use crate::runtime::events::{Event, Events};
use crate::runtime::host::{Host, blocking};
use crate::runtime::latency::LatencyMeter;
use crate::runtime::tasks::Tasks;
use crate::transport::receipts::Receipts;

/// How often an idle node looks for a commit point to mark, or a fault.
const IDLE_POLL: Duration = Duration::from_millis(200);

pub(crate) struct Store {
    pub engine: Arc<Engine>,
    pub host: Arc<dyn Host>,
    pub tasks: Tasks,
    pub events: Events,
    pub alarms: Alarms,
    pub lineage: KnownLineage,
    pub latencies: LatencyMeter,
    /// The last applied entry. Its effects and receipts are visible before this changes.
    pub applied: watch::Sender<Option<EntryId>>,
    pub receipts: Receipts,
    /// The last entry that openraft has been asked to purge. It does once no feeder is reading it.
    pub purge_target: Mutex<Option<EntryId>>,
    /// When the last batch was appended, or else when the log was opened.
    pub last_batch_at: Mutex<Instant>,
    /// Changes after each attempt to repair damage.
    pub repairs: watch::Sender<u64>,
    pub vouching: Vouching,
    /// For each damaged place that holds live entries: the VLSN of the first, and the last.
    pub damaged_entries: Mutex<BTreeMap<Lsn, (Vlsn, EntryId)>>,
    /// Since when the entries that are being applied have been under way.
    pub applying_since: Mutex<Option<Instant>>,
    /// Locked while the identity file is replaced.
    directory: Mutex<DataDirectory>,
    /// What is durable in the identity file.
    identity: Mutex<Identity>,
    /// Appends that wait for a sync, in log order. The feeder's window and the sequencer bound them.
    unsynced: Mutex<VecDeque<(Lsn, IOFlushed<Types>)>>,
    appended: Notify,
}

/// Whether the outcome of `id` is known once `applied` is. No entry can follow one of a later term.
fn settles(applied: EntryId, id: EntryId) -> bool {
    applied.vlsn >= id.vlsn || applied.term > id.term
}

impl Store {
    pub fn new(
        directory: DataDirectory,
        identity: Identity,
        engine: Engine,
        host: Arc<dyn Host>,
        tasks: Tasks,
        events: Events,
    ) -> Arc<Self> {
        Arc::new(Self {
            applied: watch::Sender::new(engine.view().applied().entry),
            receipts: Receipts::new(host.random()),
            purge_target: Mutex::new(engine.log_state().purged),
            last_batch_at: Mutex::new(Instant::now()),
            engine: Arc::new(engine),
            host,
            tasks,
            events,
            lineage: KnownLineage::default(),
            alarms: Alarms::default(),
            repairs: watch::Sender::default(),
            vouching: Vouching::default(),
            damaged_entries: Mutex::default(),
            applying_since: Mutex::default(),
            latencies: LatencyMeter::default(),
            directory: Mutex::new(directory),
            identity: Mutex::new(identity),
            unsynced: Mutex::default(),
            appended: Notify::new(),
        })
    }

    pub fn start_background_work(self: &Arc<Self>) {
        self.tasks.spawn("flush", self.clone().flush_forever());
    }

    /// Runs a job that may wait for the disk. A panic in it halts the node, and so does a fault other than
    /// damage that [can be repaired](Self::is_repairable).
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Self) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let store = self.clone();
        blocking(&*self.host, move || store.run_inline(|| job(&store))).await
    }

    /// Runs a job on the caller's thread. A fault or a panic in it halts the node.
    fn run_inline<T>(&self, job: impl FnOnce() -> Result<T, Fault>) -> Result<T, Fault> {
        self.halt_on(self.halt_on_panic(job))
    }

    /// openraft calls the store from its own tasks, where a panic could go unnoticed while writes hang.
    fn halt_on_panic<T>(&self, job: impl FnOnce() -> T) -> T {
        self.tasks.halt_on_panic("storage", job)
    }

    fn halt_on<T>(&self, result: Result<T, Fault>) -> Result<T, Fault> {
        result.inspect_err(|fault| {
            if !self.can_wait_for_room(fault) && !self.is_repairable(fault) {
                self.tasks.halt(fault.clone().into());
            }
        })
    }

    pub fn identity(&self) -> Identity {
        self.identity.lock().clone()
    }

    pub fn term(&self) -> Term {
        self.identity.lock().vote.map_or(Term(0), |vote| vote.term)
    }

    /// Changes the identity file durably. Waits for the disk.
    pub fn update_identity(&self, change: impl FnOnce(&mut Identity)) -> Result<(), Fault> {
        let mut directory = self.directory.lock();
        let mut identity = self.identity();
        let node = identity.node;
        change(&mut identity);
        assert_eq!(identity.node, node, "a running node keeps its id");
        directory.save(&identity)?;
        *self.identity.lock() = identity;
        Ok(())
    }

    /// The data directory. Waits while the identity file is replaced.
    pub fn disk(&self) -> Arc<dyn Disk> {
        self.directory.lock().disk().clone()
    }

    /// Writes the identity and the manifest again from memory if they are damaged. Waits for the disk.
    pub fn repair_small_files(&self) -> Result<(), Fault> {
        let of_identity = self.directory.lock().repair_identity(&self.identity())?;
        for fault in of_identity.into_iter().chain(self.engine.repair_manifest()?) {
            self.events.emit(Event::Mended(fault));
        }
        Ok(())
    }

    /// Has the next start shed (delete) the log to make room for a restore, unless the log holds `committed`.
    /// Call it once openraft has stopped. Waits for the disk.
    pub fn shed_log(&self, committed: EntryId) -> Result<(), Fault> {
        let last = self.engine.log_state().last;
        if self.engine.id_of(committed.vlsn) == Some(committed) {
            return Ok(());
        }
        self.update_identity(|identity| {
            identity.shed = identity.shed.max(last);
            identity.is_shedding = true;
        })
    }

    /// Whether a log that ends at `last` may lack entries that this node acknowledged and then shed.
    pub fn is_behind_shed_log(&self, last: Option<EntryId>) -> bool {
        last < self.identity.lock().shed
    }

    /// False from the time that the node sheds its log until it has been fed as much again.
    pub fn has_whole_log(&self) -> bool {
        !self.is_behind_shed_log(self.engine.log_state().last)
    }

    /// The last committed membership that this node knows. It may be ahead of the log, since a joining node
    /// learns of its admission from a peer.
    pub fn committed_membership(&self) -> Option<CommittedMembership> {
        let applied = self.engine.view().applied().membership.clone();
        let applied = applied.map(|(id, membership)| CommittedMembership { vlsn: id.vlsn, membership });
        saved_membership(&self.identity()).into_iter().chain(applied).max_by_key(|committed| committed.vlsn)
    }

    /// The [last committed membership](Self::committed_membership), if the identity file should have it and does not.
    pub fn unsaved_membership(&self) -> Result<Option<CommittedMembership>, Fault> {
        let is_unsaved = |committed: &_| self.identity().roll.as_ref() != Some(committed);
        let Some(committed) = self.committed_membership().filter(is_unsaved) else { return Ok(None) };
        // Under the first protocol the identity file stays one that an earlier release can read.
        let may_be_saved = decode_membership(&committed.membership)?.protocol() >= CHANGING_MEMBERS;
        Ok(may_be_saved.then_some(committed))
    }

    /// Copies that membership into the identity file. A start checks it before it opens the log, and a node whose
    /// log is damaged has nothing else to tell it whom to ask. Waits for the disk.
    pub fn save_membership(&self) -> Result<(), Fault> {
        let Some(committed) = self.unsaved_membership()? else { return Ok(()) };
        self.update_identity(|identity| {
            // Another call may have saved a later one meanwhile.
            if identity.roll.as_ref().is_none_or(|saved| saved.vlsn <= committed.vlsn) {
                identity.roll = Some(committed);
            }
        })
    }

    /// Whether the node has applied the membership in its identity file, and so its own admission.
    pub fn has_applied_admission(&self) -> bool {
        self.last_applied().map(|id| id.vlsn) >= self.identity().roll.map(|saved| saved.vlsn)
    }

    pub fn last_applied(&self) -> Option<EntryId> {
        *self.applied.borrow()
    }

    /// Waits until the last applied entry meets `condition`, and returns it. The caller sets the time limit.
    pub async fn applied_when(&self, condition: impl Fn(EntryId) -> bool) -> EntryId {
        if let Some(found) = self.last_applied().filter(|&id| condition(id)) {
            return found;
        }
        let mut applied = self.applied.subscribe();
        let found = applied.wait_for(|id| id.is_some_and(&condition)).await.map(|id| *id);
        found.ok().flatten().expect("the store keeps the sender")
    }

    /// True if `id` has been applied, false if it can never be, and `None` while this node cannot tell.
    pub fn outcome_of(&self, id: EntryId) -> Option<bool> {
        let applied = self.last_applied().filter(|&applied| settles(applied, id))?;
        let same = self.engine.id_of(id.vlsn) == Some(id) || planted!(TakeReplacedEntryForCommitted);
        Some(applied.vlsn >= id.vlsn && same)
    }

    /// Waits until `id` is applied, or can never be, and says which. The caller sets the time limit.
    pub async fn commits(&self, id: EntryId) -> bool {
        self.applied_when(|applied| settles(applied, id)).await;
        self.outcome_of(id) == Some(true)
    }

    pub fn summary(&self, group: GroupId) -> LogSummary {
        LogSummary { group, terms: self.engine.terms(), first: self.first_fed() }
    }

    /// The first entry that a replica can still be fed.
    pub fn first_fed(&self) -> Vlsn {
        Vlsn::after(self.purge_target.lock().map(|id| id.vlsn))
    }

    /// Makes the log durable up to `lsn`, and tells openraft. Waits for the disk.
    pub fn flush_through(&self, lsn: Lsn) -> Result<(), Fault> {
        let durable = self.engine.sync_through(lsn)?;
        // Without these two, a restart would take damage in an acknowledged entry for a torn write.
        let marked = self.engine.write_commit_marker().and_then(|()| self.engine.record_durable_point());
        if marked.is_ok() && self.engine.is_stalled() {
            // The marker may be among what a full volume has refused.
            self.engine.write()?;
        }
        let mut unsynced = self.unsynced.lock();
        let count = unsynced.partition_point(|(end, _)| *end <= durable);
        for (_, callback) in unsynced.drain(..count) {
            self.host.wake_from_job(Box::new(|| callback.io_completed(Ok(()))));
        }
        marked
    }

    async fn flush_forever(self: Arc<Self>) -> Result<(), Halt> {
        loop {
            let waiting = self.unsynced.lock().back().map(|(end, _)| *end);
            if let Some(end) = waiting {
                // A disk that waits for room must not count as hung, so each attempt is timed by itself.
                let attempt = || self.latencies.time_sync(self.run(move |store| store.flush_through(end)));
                self.retry_for_room(attempt).await?;
            } else if tokio::time::timeout(IDLE_POLL, self.appended.notified()).await.is_err() {
                self.engine.fault().map_or(Ok(()), Err)?;
                if self.engine.is_commit_marker_due() {
                    self.latencies.count_wait(self.run(|store| store.engine.write_commit_marker())).await?;
                }
            }
        }
    }
}
