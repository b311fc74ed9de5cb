//! openraft's log store, on the engine's log.
//!
//! openraft's core awaits `append` and `save_committed` itself, so neither may wait for the disk.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::io;
use std::mem::ManuallyDrop;
use std::ops::{Bound, Range, RangeBounds, RangeInclusive};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, stream};
use matchpoint_engine::{Bookmark, Entry, EntryKind, Fault, planted};
use matchpoint_vlsn::{EntryId, Vlsn};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{EntryPayload, LogState, RaftLogReader};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Store;
use crate::raft::types::{
    Members, RaftEntry, RaftId, RaftVote, Types, entry_id, placeholder, raft_entry, raft_id, raft_vote,
    stored_entry, stored_vote,
};
use crate::runtime::events::Event;

/// A read ends with the entry that takes it to this size, and so does a message to a replica.
const READ_BYTES: usize = 1 << 20;

/// How long a feeder waits for a repair at a time.
const MAX_FEEDER_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct LogStore {
    store: Arc<Store>,
    bookmark: Bookmark,
    /// The membership entries that have been appended since the start, until they are applied. Readers share it.
    memberships: Arc<Mutex<BTreeMap<Vlsn, (EntryId, Members)>>>,
}

fn vlsns(range: impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(&before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(&last) => last.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => u64::MAX,
    };
    start..end
}

/// Tells `proposer` the entry's id if `append` succeeds. A proposer that is dropped untold takes the entry to be in no
/// log, but after a panic it may be in ours. So then the proposer is left waiting, until the halt ends it.
pub(super) fn append_and_report(
    id: EntryId,
    proposer: Option<oneshot::Sender<EntryId>>,
    append: impl FnOnce() -> Result<(), Fault>,
) -> Result<(), Fault> {
    let kept_through_a_panic = ManuallyDrop::new(proposer);
    let appended = append();
    let proposer = ManuallyDrop::into_inner(kept_through_a_panic);
    appended?;
    if let Some(proposer) = proposer {
        _ = proposer.send(id);
    }
    Ok(())
}

impl LogStore {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, bookmark: Bookmark::default(), memberships: Arc::default() }
    }

    fn append_entry(&self, entry: RaftEntry) -> Result<(), Fault> {
        let stored = stored_entry(&entry);
        if matches!(entry.payload, EntryPayload::Normal(_)) {
            *self.store.last_batch_at.lock() = tokio::time::Instant::now();
        }
        let proposer = match entry.payload {
            EntryPayload::Normal(data) => data.appended,
            EntryPayload::Membership(members) => {
                self.memberships.lock().insert(stored.id.vlsn, (stored.id, members));
                None
            }
            EntryPayload::Blank => None,
        };
        append_and_report(stored.id, proposer, || self.store.engine.append(&stored).map(drop))
    }

    /// What openraft gets to apply for `id`. It answers a change of members from the entry, so that comes whole.
    fn entry_to_apply(&self, id: EntryId) -> RaftEntry {
        match self.memberships.lock().remove(&id.vlsn) {
            Some((appended, members)) if appended == id => {
                RaftEntry { log_id: raft_id(id), payload: EntryPayload::Membership(members) }
            }
            _ => placeholder(id),
        }
    }

    /// As it starts, openraft reads the log's first entry only to learn its id. Damage there must not keep the
    /// node from voting, so an applied entry that is asked for alone is replaced by a blank one if need be.
    async fn stand_in_for_damaged(&self, range: &Range<u64>) -> Option<RaftEntry> {
        let vlsn = Vlsn(range.start);
        self.store.last_applied().filter(|applied| vlsn <= applied.vlsn && range.end == vlsn.next().0)?;
        let read = move |store: &Store| store.engine.read(vlsn..vlsn.next(), 0, &mut Bookmark::default());
        self.store.run(read).await.err().filter(|fault| self.store.is_repairable(fault))?;
        raft_entry(Entry::new(self.store.engine.id_of(vlsn)?, EntryKind::Blank, Bytes::new())).ok()
    }

    /// Entries that the log lacks are left out, never an error: a deposed master's feeder may ask
    /// for some that have been rolled back, and an error would stop openraft.
    async fn read(&mut self, range: Range<u64>, max_bytes: usize) -> io::Result<Vec<RaftEntry>> {
        let entries = self.read_stored(Vlsn(range.start)..Vlsn(range.end), max_bytes).await?;
        self.store.run_inline(|| entries.into_iter().map(raft_entry).collect()).map_err(io::Error::other)
    }

    pub(super) async fn read_stored(
        &mut self,
        wanted: Range<Vlsn>,
        max_bytes: usize,
    ) -> io::Result<Vec<Entry>> {
        let recent = self.store.halt_on_panic(|| self.store.engine.read_recent(wanted.clone(), max_bytes));
        if let Some(entries) = recent {
            return Ok(entries);
        }
        let mut bookmark = self.bookmark;
        let read = move |store: &Store| Ok((store.engine.read(wanted, max_bytes, &mut bookmark)?, bookmark));
        let (entries, bookmark) = self.store.run_repaired(read).await.map_err(io::Error::other)?;
        self.bookmark = bookmark;
        Ok(entries)
    }
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<RaftEntry>> {
        let range = vlsns(range);
        match self.stand_in_for_damaged(&range).await {
            Some(stand_in) => Ok(vec![stand_in]),
            None => self.read(range, usize::MAX).await,
        }
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<RaftEntry>> {
        // A replica takes all of a message or none, and may have only a few files' worth of free space.
        let max_bytes = READ_BYTES.min(self.store.engine.file_bytes() as usize);
        let max_bytes = if planted!(FeedWholeBacklog) { READ_BYTES } else { max_bytes };
        let store = self.store.clone();
        let read = self.read(start..end, max_bytes);
        // A feeder must not wait for a repair without end, since openraft purges nothing while it reads. Given
        // no entries, it sends a message without any, and then asks again.
        let has_waited = async {
            loop {
                tokio::time::sleep(MAX_FEEDER_WAIT).await;
                if !store.engine.damage().is_empty() {
                    return Ok(Vec::new());
                }
            }
        };
        tokio::select! {
            biased;
            entries = read => entries,
            none = has_waited => none,
        }
    }

    /// openraft collects from here all that is committed but not applied, and only then applies it. Whole entries
    /// could exhaust the memory. So it gets placeholders, and the state machine reads the entries a piece at a time.
    async fn entries_stream<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> impl Stream<Item = io::Result<RaftEntry>> + Send {
        let (range, engine) = (vlsns(range), &self.store.engine);
        let first = range.start.max(Vlsn::after(engine.log_state().purged.map(|id| id.vlsn)).0);
        let ids = (first..range.end).map_while(|vlsn| engine.id_of(Vlsn(vlsn)));
        stream::iter(ids.map(|id| Ok(self.entry_to_apply(id))))
    }

    async fn read_vote(&mut self) -> io::Result<Option<RaftVote>> {
        Ok(self.store.identity().vote.map(raft_vote))
    }

    /// The last entry of each term, which the term table knows without reading the log.
    async fn get_key_log_ids(&mut self, range: RangeInclusive<RaftId>) -> io::Result<Vec<RaftId>> {
        let (first, last) = (Vlsn(range.start().index), Vlsn(range.end().index));
        let terms = self.store.engine.terms();
        let spans = terms.spans().iter().filter(|span| span.last >= first && span.first <= last);
        Ok(spans.map(|span| raft_id(EntryId { term: span.term, vlsn: span.last.min(last) })).collect())
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let state = self.store.engine.log_state();
        Ok(LogState { last_purged_log_id: state.purged.map(raft_id), last_log_id: state.last.map(raft_id) })
    }

    async fn get_log_reader(&mut self) -> Self {
        Self { bookmark: Bookmark::default(), ..self.clone() }
    }

    async fn save_vote(&mut self, vote: &RaftVote) -> io::Result<()> {
        let vote = stored_vote(*vote);
        let save = move |store: &Store| {
            // openraft takes a saved vote as proof that every earlier append is durable too.
            store.flush_through(store.engine.entries_end())?;
            if planted!(ForgetVote) {
                store.identity.lock().vote = Some(vote);
                return Ok(());
            }
            store.update_identity(|identity| identity.vote = Some(vote))
        };
        // A wait for room says nothing of the disk's speed, so each attempt is timed by itself.
        let store = &self.store;
        let attempt = move || async move {
            let started = tokio::time::Instant::now();
            store.run(save).await.map(|()| store.latencies.note_saved_vote(started.elapsed()))
        };
        store.retry_for_room(attempt).await.map_err(io::Error::other)
    }

    async fn save_committed(&mut self, committed: Option<RaftId>) -> io::Result<()> {
        if let Some(id) = committed {
            self.store.halt_on_panic(|| self.store.engine.commit(Vlsn(id.index)));
        }
        Ok(())
    }

    /// openraft applies all that this returns before it starts. Recovery has applied what it could, so the rest waits
    /// for a repair or for room, and the node must vote meanwhile. The next master's commit point covers the rest.
    async fn read_committed(&mut self) -> io::Result<Option<RaftId>> {
        Ok(None)
    }

    async fn append<I>(&mut self, entries: I, mut callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = RaftEntry> + Send,
        I::IntoIter: Send,
    {
        self.store
            .run_inline(|| entries.into_iter().try_for_each(|entry| self.append_entry(entry)))
            .map_err(io::Error::other)?;
        if planted!(AcknowledgeBeforeSync) {
            std::mem::replace(&mut callback, IOFlushed::noop()).io_completed(Ok(()));
        }
        let end = self.store.engine.entries_end();
        self.store.unsynced.lock().push_back((end, callback));
        self.store.appended.notify_one();
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<RaftId>) -> io::Result<()> {
        let matchpoint = last.map(|id| Vlsn(id.index));
        let rollback = self.store.run_repaired(move |store| store.engine.roll_back(matchpoint)).await;
        if let Some(rollback) = rollback.map_err(io::Error::other)? {
            let sync = move |store: &Store| store.engine.sync_through(rollback.end);
            self.store.run_with_room(sync).await.map_err(io::Error::other)?;
            self.store.events.emit(Event::Rollback(rollback));
        }
        Ok(())
    }

    async fn purge(&mut self, id: RaftId) -> io::Result<()> {
        self.store.run_inline(|| self.store.engine.purge(entry_id(id))).map_err(io::Error::other)
    }
}
