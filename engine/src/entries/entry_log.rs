//! Appending, committing, purging and rolling back the replicated entries.

use std::sync::Arc;

use matchpoint_vlsn::{EntryId, FileNumber, Lsn, Vlsn, VlsnRange};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use crate::common::fault::{Fault, Result, unless_full};
use crate::entries::cache::EntryCache;
use crate::entries::entry::{Entry, MAX_ENTRY_BYTES};
use crate::entries::index::EntryIndex;
use crate::entries::marker::Marker;
use crate::entries::reader::Bookmark;
use crate::log::protector::{EntriesGuard, FileHolder, RevokeCallback};
use crate::log::{Frame, Log};

/// What a rollback did: the entries that it killed, and where its two markers are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rollback {
    pub matchpoint: Option<Vlsn>,
    pub dead: VlsnRange,
    pub start: Lsn,
    pub end: Lsn,
}

/// The log, seen as a sequence of replicated entries.
pub(crate) struct EntryLog {
    pub(super) log: Arc<Log>,
    /// Held while an entry or a marker is appended, so that the index learns of them in the log's order.
    pub(super) state: Mutex<State>,
}

pub(super) struct State {
    pub index: EntryIndex,
    pub cache: EntryCache,
    /// The end of the last entry appended since the log was opened.
    end: Lsn,
    last_commit_marker: CommitMarker,
    /// The first entry that the last checkpoint needs, for its history or to replay what its tree lacks.
    first_checkpointed: Vlsn,
}

/// What a commit marker tells recovery.
#[derive(Default, PartialEq, Eq)]
struct CommitMarker {
    committed: Option<Vlsn>,
    durable: Lsn,
}

impl EntryLog {
    pub fn new(log: Arc<Log>, index: EntryIndex, cache_bytes: usize, first_checkpointed: Vlsn) -> Self {
        let state = State {
            index,
            cache: EntryCache::new(cache_bytes),
            end: log.end(),
            // A marker is due at once: the last process may have been killed between a sync and its marker.
            last_commit_marker: CommitMarker::default(),
            first_checkpointed,
        };
        Self { log, state: Mutex::new(state) }
    }

    /// Locks the index. No entry or marker is appended until the result is dropped.
    pub fn index(&self) -> MappedMutexGuard<'_, EntryIndex> {
        MutexGuard::map(self.state.lock(), |state| &mut state.index)
    }

    pub fn end(&self) -> Lsn {
        self.state.lock().end
    }

    pub fn append(&self, entry: &Entry) -> Result<Lsn> {
        assert!(entry.payload.len() <= MAX_ENTRY_BYTES, "{} is too large", entry.id);
        let draft = entry.draft();
        let mut state = self.state.lock();
        let frame = self.log.append_if(draft, |lsn| state.index.note_entry(entry.id, lsn))?;
        self.log.protector.note_entry(frame.lsn.file(), entry.id.vlsn);
        state.cache.push(Entry::decode(frame.lsn, &frame.body).expect("it was just encoded"));
        state.cache.trim(self.log.written());
        state.end = frame.end();
        Ok(state.end)
    }

    pub fn commit(&self, vlsn: Vlsn) {
        let mut index = self.index();
        index.committed = index.committed.max(Some(vlsn).min(index.last()));
    }

    fn next_commit_marker(&self, state: &State) -> CommitMarker {
        CommitMarker { committed: state.index.committed, durable: self.log.durable() }
    }

    pub fn is_commit_marker_due(&self) -> bool {
        let state = self.state.lock();
        state.last_commit_marker != self.next_commit_marker(&state)
    }

    pub fn write_commit_marker(&self) -> Result<()> {
        if !self.is_commit_marker_due() {
            return Ok(());
        }
        {
            let mut state = self.state.lock();
            state.last_commit_marker = self.next_commit_marker(&state);
            let marker = Marker::Commit(state.index.committed);
            self.append_marker(&mut state, marker)?;
        }
        self.log.write()?;
        self.state.lock().cache.trim(self.log.written());
        Ok(())
    }

    /// Appends a commit marker whether or not one is due, and syncs it.
    pub fn sync_commit_marker(&self) -> Result<Lsn> {
        if self.log.is_stalled() {
            return self.log.sync_through(self.log.end());
        }
        let frame = {
            let mut state = self.state.lock();
            let marker = Marker::Commit(state.index.committed);
            self.append_marker(&mut state, marker)?
        };
        self.log.sync_through(frame.end())
    }

    pub fn purge(&self, id: EntryId) -> Result<()> {
        let mut state = self.state.lock();
        self.append_marker(&mut state, Marker::Purge(id))?;
        state.cache.retain(|vlsn| vlsn > id.vlsn);
        Ok(())
    }

    pub fn protect(&self, holder: FileHolder, from: Vlsn, revoke: Option<RevokeCallback>) -> EntriesGuard {
        // The index stays locked, so that no purge comes between the look at it and the guard.
        let index = self.index();
        self.log.protector.protect_entries(holder, from.max(index.first()), revoke)
    }

    /// The id of the last entry to purge. `choose` picks its VLSN, given the first entry that history,
    /// recovery or a feeder still needs.
    pub fn choose_purge(&self, choose: impl FnOnce(Vlsn) -> Option<Vlsn>) -> Option<EntryId> {
        let state = self.state.lock();
        let first_wanted = self.log.protector.first_wanted().unwrap_or(Vlsn(0));
        let last = choose(first_wanted.min(state.first_checkpointed))?;
        state.index.terms.id_of(last)
    }

    pub fn first_checkpointed(&self) -> Vlsn {
        self.state.lock().first_checkpointed
    }

    /// Notes that recovery now starts from a checkpoint which needs the entries from `first` on.
    pub fn set_first_checkpointed(&self, first: Vlsn) {
        self.state.lock().first_checkpointed = first;
    }

    /// The file of the first entry from `vlsn` on, or the newest file if there is no such entry yet.
    pub fn first_file_from(&self, vlsn: Vlsn) -> FileNumber {
        let index = self.index();
        index.first_file_from(vlsn).unwrap_or(self.log.end().file())
    }

    pub fn roll_back(&self, matchpoint: Option<Vlsn>) -> Result<Option<Rollback>> {
        let range = self.index().vlsns.range();
        let Some(range) = range.filter(|range| Some(range.last) > matchpoint) else { return Ok(None) };
        let dead = VlsnRange { first: Vlsn::after(matchpoint).max(range.first), last: range.last };
        let after = match matchpoint.filter(|&vlsn| range.contains(vlsn)) {
            Some(vlsn) => self.lsn_of(vlsn)?,
            None => Lsn(self.lsn_of(dead.first)?.0 - 1),
        };
        let start = {
            let mut state = self.state.lock();
            let start = self.append_marker(&mut state, Marker::RollbackStart { matchpoint, after })?;
            state.cache.retain(|vlsn| Some(vlsn) <= matchpoint);
            start
        };
        // The index has already changed. So on a full volume both markers wait in the queue.
        unless_full(self.log.sync_through(start.end()))?;
        let end = self.finish_rollback(start.lsn)?;
        Ok(Some(Rollback { matchpoint, dead, start: start.lsn, end }))
    }

    /// Writes the end marker of the rollback whose start marker is at `start`.
    pub fn finish_rollback(&self, start: Lsn) -> Result<Lsn> {
        let end = self.append_marker(&mut self.state.lock(), Marker::RollbackEnd { start })?;
        self.log.write()?;
        Ok(end.lsn)
    }

    fn append_marker(&self, state: &mut State, marker: Marker) -> Result<Frame> {
        self.log.append_if(marker.draft(), |lsn| state.index.note_marker(marker, lsn))
    }

    fn lsn_of(&self, vlsn: Vlsn) -> Result<Lsn> {
        let found = self.read(vlsn..vlsn.next(), 0, &mut Bookmark::default())?;
        let lost = || Fault::Integrity(format!("VLSN {vlsn} left the log during a rollback"));
        self.log.fail_stop(|| found.first().and_then(|entry| entry.lsn).ok_or_else(lost))
    }
}
