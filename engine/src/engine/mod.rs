//! [`Engine`], which puts the other folders together. No other folder imports it.
//!
//! | File | What it holds |
//! |---|---|
//! | this one | The struct, and the methods for entries, applying and reading |
//! | `background` | The methods for checkpoints, cleaning, snapshots and the scrub |
//! | `open` | Recovery, which builds the parts |
//! | `repair` | The methods that repair damage in place |
//! | `tree_repair` | The methods for damaged records and tree nodes |
//! | `room` | The methods that say whether the volume has room for an entry |
//! | `seed` | The first log of a group that starts from a backup |
//! | `salvage` | A new log from what damaged directories still hold |
//! | `statistics` | Figures for an operator |
//! | `released_names` | Older names of public functions |
//!
//! Locks are taken in this order:
//!
//! 1. the space manager's schedule;
//! 2. the checkpoint lock;
//! 3. the applier;
//! 4. the entry index;
//! 5. the published view, the tree's size or the disk's measurements, one at a time;
//! 6. the log's writer, its queue, and the protector.

mod background;
pub(crate) mod open;
pub(crate) mod released_names;
pub(crate) mod repair;
mod room;
pub(crate) mod salvage;
mod seed;
pub(crate) mod statistics;
#[cfg(test)]
mod tests;
mod tree_repair;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use matchpoint_vlsn::{EntryId, Lsn, TermTable, Vlsn, VlsnRange};

use crate::apply::state_machine::StateMachine;
use crate::checkpoint::checkpointer::Checkpointer;
use crate::common::config::Config;
use crate::common::fault::{Fault, Result};
use crate::entries::entry::Entry;
use crate::entries::entry_log::{EntryLog, Rollback};
use crate::entries::reader::Bookmark;
use crate::log::Log;
use crate::log::protector::{EntriesGuard, FileHolder, RevokeCallback};
use crate::read::history::{History, HistoryCache, HistoryPosition};
use crate::read::view::View;
use crate::space::SpaceManager;
use crate::tree::NodeStore;

/// One node's log, and the store that its entries add up to.
///
/// Methods that wait for the disk say so. The others only take short locks. A read that meets damage fails
/// alone, and so does a write that a full volume refuses. After any other failure, every method
/// that touches the log fails with the same [`Fault`].
pub struct Engine {
    space: SpaceManager,
    checkpointer: Arc<Checkpointer>,
    state_machine: Arc<StateMachine>,
    entries: Arc<EntryLog>,
    nodes: Arc<NodeStore>,
    log: Arc<Log>,
    config: Config,
    /// Whether the utilization counts still include what a replaced node pointed at.
    is_overcounted: AtomicBool,
    /// Whether every node of the tree is known to have its tally.
    is_backfilled: AtomicBool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogState {
    /// The entries that can be read.
    pub range: Option<VlsnRange>,
    /// The last entry, even if it is purged.
    pub last: Option<EntryId>,
    pub purged: Option<EntryId>,
    pub committed: Option<EntryId>,
    /// The size of the log's files.
    pub size_bytes: u64,
    /// How much of that the tree needs.
    pub live_bytes: u64,
}

impl Engine {
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The size at which a log file is full. On a small disk it is less than the configured one.
    pub fn file_bytes(&self) -> u32 {
        self.log.file_bytes()
    }

    /// The failure that stopped the engine, if one has.
    pub fn fault(&self) -> Option<Fault> {
        self.log.fault().cloned()
    }

    pub fn view(&self) -> Arc<View> {
        self.state_machine.view()
    }

    pub fn log_state(&self) -> LogState {
        let index = self.entries.index();
        LogState {
            range: index.vlsns.range(),
            last: index.terms.last(),
            purged: index.purged,
            committed: index.committed.and_then(|vlsn| index.terms.id_of(vlsn)),
            size_bytes: self.log.protector.total_bytes(),
            live_bytes: self.state_machine.tree_size().live_bytes,
        }
    }

    pub fn terms(&self) -> TermTable {
        self.entries.index().terms.clone()
    }

    /// The id of the entry that the log has, or had at its head, under `vlsn`.
    pub fn id_of(&self, vlsn: Vlsn) -> Option<EntryId> {
        self.entries.index().terms.id_of(vlsn)
    }

    /// The end of all that has been appended.
    pub fn end(&self) -> Lsn {
        self.log.end()
    }

    /// The end of the last entry appended since the log was opened. Earlier ones are durable.
    pub fn entries_end(&self) -> Lsn {
        self.entries.end()
    }

    /// Appends the next entry, in memory. Returns the LSN to pass to [`sync_through`](Self::sync_through).
    pub fn append(&self, entry: &Entry) -> Result<Lsn> {
        self.entries.append(entry)
    }

    /// Waits until the log is durable up to `lsn`, and returns how far it is. One sync serves all
    /// that has been appended.
    pub fn sync_through(&self, lsn: Lsn) -> Result<Lsn> {
        self.log.sync_through(lsn)
    }

    /// Hands all that has been appended to the operating system. Waits for the disk.
    pub fn write(&self) -> Result<()> {
        self.log.write_all()
    }

    /// Notes that entries up to `vlsn` are committed. The next
    /// [`write_commit_marker`](Self::write_commit_marker) logs it.
    pub fn commit(&self, vlsn: Vlsn) {
        self.entries.commit(vlsn);
    }

    /// Whether the commit point or the durable part of the log has grown since the last commit marker.
    #[doc(hidden)]
    pub fn is_commit_marker_due(&self) -> bool {
        self.entries.is_commit_marker_due()
    }

    /// Writes a commit marker, with no sync, if one is due. Waits for the disk.
    ///
    /// Call it after a sync: only a later frame lets recovery tell damage in the synced bytes from
    /// a torn tail.
    #[doc(hidden)]
    pub fn write_commit_marker(&self) -> Result<()> {
        self.entries.write_commit_marker()
    }

    /// Says the same as that marker in a file of its own, for damage that takes the marker too.
    #[doc(hidden)]
    pub fn record_durable_point(&self) -> Result<()> {
        self.log.record_durable_point()
    }

    /// Writes and syncs a marker that changes nothing, which shows that the disk answers. Waits for it.
    #[doc(hidden)]
    pub fn probe_disk(&self) -> Result<Lsn> {
        self.entries.sync_commit_marker()
    }

    /// Stops serving the entries up to `id`. If the log ends before it, the next entry follows `id`.
    pub fn purge(&self, id: EntryId) -> Result<()> {
        self.entries.purge(id)
    }

    /// Keeps the entries from `from` on, or those of them that the log still has. Until the guard
    /// advances, [`maintain`](Self::maintain) asks for no purge of them, unless it has called `revoke`.
    pub fn protect_entries(
        &self,
        holder: FileHolder,
        from: Vlsn,
        revoke: Option<RevokeCallback>,
    ) -> EntriesGuard {
        self.entries.protect(holder, from, revoke)
    }

    /// Rolls back every entry after `matchpoint`. `None` if there is no such entry. Waits for the disk.
    ///
    /// On a full volume the rollback is not durable until the log has been synced through its end.
    pub fn roll_back(&self, matchpoint: Option<Vlsn>) -> Result<Option<Rollback>> {
        self.entries.roll_back(matchpoint)
    }

    /// Like [`read`](Self::read), but never waits: returns `None` if the entries are not in memory.
    pub fn read_recent(&self, wanted: Range<Vlsn>, max_bytes: usize) -> Option<Vec<Entry>> {
        self.entries.read_recent(wanted, max_bytes)
    }

    /// Reads the first live entries in `wanted`, up to about `max_bytes` but at least one if the log
    /// has any. They are the entries of one moment, even during a rollback. Waits for the disk.
    pub fn read(&self, wanted: Range<Vlsn>, max_bytes: usize, bookmark: &mut Bookmark) -> Result<Vec<Entry>> {
        self.entries.read(wanted, max_bytes, bookmark)
    }

    /// Applies committed entries that [`read`](Self::read) returned, then shows them to readers all
    /// at once. Returns the tickets of their receipts. Waits for the disk.
    ///
    /// If it meets a damaged node and the engine has not stopped, nothing is applied. Call it again with the
    /// same entries once the node has been repaired.
    pub fn apply(&self, entries: &[Entry]) -> Result<Vec<u64>> {
        self.state_machine.apply(entries)
    }

    /// Like [`apply`](Self::apply), but never waits: does nothing, and returns `None`, unless there is little
    /// to do and all of that is in memory.
    pub fn apply_quickly(&self, entries: &[Entry]) -> Option<Result<Vec<u64>>> {
        self.state_machine.apply_quickly(entries)
    }
}

impl<'a> History<'a> {
    /// Reads the log up to `end`, which is applied.
    pub fn new(engine: &'a Engine, cache: &'a HistoryCache, end: HistoryPosition) -> Self {
        let turn_bytes = engine.config.checkpoint_step_bytes;
        Self::from_parts(&engine.log, &engine.entries, cache, engine.view(), end, turn_bytes)
    }
}
