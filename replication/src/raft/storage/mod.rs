//! openraft's storage, on the engine: its log is the engine's log, and its state machine the tree.

mod log;
mod machine;
mod receipts;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use matchpoint_engine::{DataDirectory, Engine, Fault, Identity};
use matchpoint_syncup::LogSummary;
use matchpoint_vlsn::{EntryId, GroupId, Lsn, Term, Vlsn};
use openraft::storage::IOFlushed;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

pub(crate) use self::log::LogStore;
pub(crate) use self::machine::{RaftSnapshot, StateMachine};
pub(crate) use self::receipts::{Receipts, Ticket};
use crate::feeder::progress::Replicas;
use crate::raft::types::Types;
use crate::runtime::events::{Event, Events};
use crate::runtime::host::{Host, blocking};
use crate::runtime::tasks::{Halt, Tasks};

/// How often an idle node looks for a commit point to mark, or a fault.
const IDLE_POLL: Duration = Duration::from_millis(200);

pub(crate) struct Store {
    pub engine: Arc<Engine>,
    pub host: Arc<dyn Host>,
    pub tasks: Tasks,
    pub events: Events,
    /// The last applied entry. Its effects and receipts are visible before this changes.
    pub applied: watch::Sender<Option<EntryId>>,
    pub receipts: Receipts,
    pub replicas: Replicas,
    /// The last entry that openraft has been asked to purge. It does once no feeder is reading it.
    pub purge_target: Mutex<Option<EntryId>>,
    /// Every member is known to hold the entries up to here.
    pub held_by_all: Mutex<Option<Vlsn>>,
    /// When the last batch was appended, or else when the log was opened.
    pub last_batch_at: Mutex<Instant>,
    /// From the start of a network restore until the node can be fed.
    pub is_restoring: AtomicBool,
    /// Locked while the identity file is replaced.
    directory: Mutex<DataDirectory>,
    /// What is durable in the identity file.
    identity: Mutex<Identity>,
    /// Appends that wait for a sync, in log order. The feeder's window and the sequencer bound them.
    unsynced: Mutex<VecDeque<(Lsn, IOFlushed<Types>)>>,
    appended: Notify,
}

impl Store {
    pub fn new(
        (directory, identity): (DataDirectory, Identity),
        engine: Engine,
        host: Arc<dyn Host>,
        tasks: Tasks,
        events: Events,
    ) -> Arc<Self> {
        Arc::new(Self {
            applied: watch::Sender::new(engine.view().applied().entry),
            receipts: Receipts::new(host.random()),
            replicas: Replicas::default(),
            purge_target: Mutex::new(engine.log_state().purged),
            held_by_all: Mutex::default(),
            last_batch_at: Mutex::new(Instant::now()),
            is_restoring: false.into(),
            engine: Arc::new(engine),
            host,
            tasks,
            events,
            directory: Mutex::new(directory),
            identity: Mutex::new(identity),
            unsynced: Mutex::default(),
            appended: Notify::new(),
        })
    }

    pub fn start_background_work(self: &Arc<Self>) {
        self.tasks.spawn("flush", self.clone().flush_forever());
    }

    /// Runs a job that may wait for the disk. A fault or a panic in it halts the node.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Self) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let store = self.clone();
        blocking(&*self.host, move || store.halt_on(store.tasks.halt_on_panic("storage", || job(&store))))
            .await
    }

    fn halt_on<T>(&self, result: Result<T, Fault>) -> Result<T, Fault> {
        result.inspect_err(|fault| self.tasks.halt(fault.clone().into()))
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
        change(&mut identity);
        directory.save(&identity)?;
        *self.identity.lock() = identity;
        Ok(())
    }

    /// Writes the identity and the manifest again from memory if they are damaged. Waits for the disk.
    pub fn rewrite_damaged_small_files(&self) -> Result<(), Fault> {
        let of_identity = self.directory.lock().mend(&self.identity())?;
        for fault in of_identity.into_iter().chain(self.engine.mend_manifest()?) {
            self.events.emit(Event::Mended(fault));
        }
        Ok(())
    }

    /// Has the next start delete the log, if it lacks `committed`. Call it once openraft has stopped.
    /// Waits for the disk.
    pub fn shed_log(&self, committed: EntryId) -> Result<(), Fault> {
        let last = self.engine.log_state().last;
        if self.engine.id_of(committed.vlsn) == Some(committed) {
            return Ok(());
        }
        self.update_identity(|identity| {
            (identity.shed, identity.is_shedding) = (identity.shed.max(last), true)
        })
    }

    /// Whether a log that ends at `last` may lack entries that this node acknowledged and then shed.
    pub fn is_behind_shed_log(&self, last: Option<EntryId>) -> bool {
        last < self.identity.lock().shed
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
        let mut unsynced = self.unsynced.lock();
        let count = unsynced.partition_point(|(end, _)| *end <= durable);
        unsynced.drain(..count).for_each(|(_, callback)| callback.io_completed(Ok(())));
        drop(unsynced);
        self.engine.mark()
    }

    async fn flush_forever(self: Arc<Self>) -> Result<(), Halt> {
        loop {
            let waiting = self.unsynced.lock().back().map(|(end, _)| *end);
            if let Some(end) = waiting {
                self.run(move |store| store.flush_through(end)).await?;
            } else if tokio::time::timeout(IDLE_POLL, self.appended.notified()).await.is_err() {
                self.engine.fault().map_or(Ok(()), Err)?;
                if self.engine.mark_is_due() {
                    self.run(|store| store.engine.mark()).await?;
                }
            }
        }
    }
}
