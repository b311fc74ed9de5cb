//! The engine's shared state, and the operations on its replicated entries.

pub(crate) mod released_names;
pub(crate) mod seed;
pub(crate) mod statistics;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use matchpoint_vlsn::{EntryId, Lsn, Mapping, TermTable, Vlsn, VlsnRange};
use parking_lot::Mutex;

use crate::apply::applier::{Applier, DecodedEntry, half_changed};
use crate::checkpoint::checkpointer::Progress;
use crate::common::config::Config;
use crate::common::fault::{Fault, Result};
use crate::entries::cache::EntryCache;
use crate::entries::entry::{Entry, MAX_ENTRY_BYTES};
use crate::entries::index::EntryIndex;
use crate::entries::marker::Marker;
use crate::log::protector::{EntriesGuard, FileHolder, RevokeCallback};
use crate::log::{Frame, FrameKind, Log, Scanner};
use crate::read::view::View;
use crate::space::{Gauge, Schedule};
use crate::tree::NodeStore;

/// One read goes through no more files than this.
const MAX_FILES_READ: usize = 1024;
/// Applying this much takes about as long as handing it to another thread does.
const MAX_QUICK_BYTES: usize = 4 << 10;

/// Methods that say so wait for the disk; the others only take short locks. Once any has failed,
/// all that touch the log fail.
///
/// Locks are taken in the order of the fields.
pub struct Engine {
    pub(crate) schedule: Mutex<Schedule>,
    /// Also held by each step of a sweep, whose copies of records count as live only at its end.
    pub(crate) checkpoint: Mutex<Option<Progress>>,
    /// The standard mutex, because a panic in the middle of a change must poison the tree.
    pub(crate) applier: std::sync::Mutex<Applier>,
    pub(crate) entries: Mutex<Entries>,
    pub(crate) view: Mutex<Arc<View>>,
    pub(crate) gauge: Mutex<Gauge>,
    pub(crate) store: Arc<NodeStore>,
    pub(crate) config: Config,
    /// The compressor leaves what this revision sees.
    pub(crate) watched_revision: AtomicU64,
    /// How much had been appended at the last checkpoint.
    pub(crate) checkpointed_bytes: AtomicU64,
    /// How much has been applied since the last checkpoint began.
    pub(crate) applied_bytes: AtomicU64,
    /// The cleaner's, as of its last look.
    pub(crate) backlog_bytes: AtomicU64,
}

pub(crate) struct Entries {
    pub index: EntryIndex,
    pub cache: EntryCache,
    pub end: Lsn,
    /// The commit point in the last commit marker, and how far the log was durable then.
    pub marked: (Option<Vlsn>, Lsn),
    /// The first entry of the last checkpoint's history, which includes all that its tree lacks.
    pub first_saved: Vlsn,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rollback {
    pub matchpoint: Option<Vlsn>,
    pub dead: VlsnRange,
    pub start: Lsn,
    pub end: Lsn,
}

/// Remembers where a reader stopped, so that its next read need not scan from a mapping.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bookmark(Option<Mapping>);

impl Engine {
    pub(crate) fn log(&self) -> &Log {
        &self.store.log
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The size at which a log file is full. On a small disk it is less than the configured one.
    pub fn file_bytes(&self) -> u32 {
        self.log().file_bytes()
    }

    /// The failure that stopped the engine, if one has.
    pub fn fault(&self) -> Option<Fault> {
        self.log().fault().cloned()
    }

    pub fn view(&self) -> Arc<View> {
        self.view.lock().clone()
    }

    pub fn log_state(&self) -> LogState {
        let index = &self.entries.lock().index;
        LogState {
            range: index.vlsns.range(),
            last: index.terms.last(),
            purged: index.purged,
            committed: index.committed.and_then(|vlsn| index.terms.id_of(vlsn)),
            size_bytes: self.log().protector.total_bytes(),
            live_bytes: self.gauge.lock().live_bytes,
        }
    }

    pub fn terms(&self) -> TermTable {
        self.entries.lock().index.terms.clone()
    }

    /// The id of the entry that the log has, or had at its head, under `vlsn`.
    pub fn id_of(&self, vlsn: Vlsn) -> Option<EntryId> {
        self.entries.lock().index.terms.id_of(vlsn)
    }

    /// The end of all that has been appended.
    pub fn end(&self) -> Lsn {
        self.log().end()
    }

    /// The end of the last entry appended since the log was opened. Earlier ones are durable.
    pub fn entries_end(&self) -> Lsn {
        self.entries.lock().end
    }

    /// Appends the next entry, in memory. Returns the LSN to pass to [`sync_through`](Self::sync_through).
    pub fn append(&self, entry: &Entry) -> Result<Lsn> {
        assert!(entry.payload.len() <= MAX_ENTRY_BYTES, "{} is too large", entry.id);
        let draft = entry.draft();
        let mut entries = self.entries.lock();
        let frame = self.log().append_if(draft, |lsn| entries.index.note_entry(entry.id, lsn))?;
        self.log().protector.note_entry(frame.lsn.file(), entry.id.vlsn);
        entries.cache.push(Entry::decode(frame.lsn, &frame.body).expect("it was just encoded"));
        entries.cache.trim(self.log().written());
        entries.end = frame.end();
        Ok(entries.end)
    }

    /// Waits until the log is durable up to `lsn`, and returns how far it is. One sync serves all
    /// that has been appended.
    pub fn sync_through(&self, lsn: Lsn) -> Result<Lsn> {
        self.log().sync_through(lsn)
    }

    /// Hands all that has been appended to the operating system. Waits for the disk.
    pub fn write(&self) -> Result<()> {
        self.log().write()
    }

    /// Notes that entries up to `vlsn` are committed. The next [`write_commit_marker`](Self::write_commit_marker) logs it.
    pub fn commit(&self, vlsn: Vlsn) {
        let index = &mut self.entries.lock().index;
        index.committed = index.committed.max(Some(vlsn).min(index.last()));
    }

    /// Whether the commit point or the durable part of the log has grown since the last mark.
    #[doc(hidden)]
    pub fn is_commit_marker_due(&self) -> bool {
        let entries = self.entries.lock();
        entries.marked != (entries.index.committed, self.log().durable())
    }

    /// Writes a commit marker, with no sync, if one is due. Waits for the disk.
    ///
    /// Call it after a sync: only a later frame lets recovery tell damage in the synced bytes from
    /// a torn tail.
    #[doc(hidden)]
    pub fn write_commit_marker(&self) -> Result<()> {
        if !self.is_commit_marker_due() {
            return Ok(());
        }
        {
            let mut entries = self.entries.lock();
            entries.marked = (entries.index.committed, self.log().durable());
            let marker = Marker::Commit(entries.index.committed);
            self.log_marker(&mut entries, marker)?;
        }
        self.log().write()?;
        self.entries.lock().cache.trim(self.log().written());
        Ok(())
    }

    /// Writes and syncs a marker that changes nothing, which shows that the disk answers. Waits for it.
    #[doc(hidden)]
    pub fn probe_disk(&self) -> Result<Lsn> {
        let marker = {
            let mut entries = self.entries.lock();
            let marker = Marker::Commit(entries.index.committed);
            self.log_marker(&mut entries, marker)?
        };
        self.sync_through(marker.end())
    }

    /// Stops serving the entries up to `id`. If the log ends before it, the next entry follows `id`.
    pub fn purge(&self, id: EntryId) -> Result<()> {
        let mut entries = self.entries.lock();
        self.log_marker(&mut entries, Marker::Purge(id))?;
        entries.cache.retain(|vlsn| vlsn > id.vlsn);
        Ok(())
    }

    /// Keeps the entries from `from` on, or those of them that the log still has. Until the guard
    /// advances, [`maintain`](Self::maintain) asks for no purge of them, unless it has called `revoke`.
    pub fn protect_entries(
        &self,
        holder: FileHolder,
        from: Vlsn,
        revoke: Option<RevokeCallback>,
    ) -> EntriesGuard {
        let entries = self.entries.lock();
        self.log().protector.protect_entries(holder, from.max(entries.index.first()), revoke)
    }

    /// Kills every entry after `matchpoint`, if there is one. Waits for the disk.
    pub fn roll_back(&self, matchpoint: Option<Vlsn>) -> Result<Option<Rollback>> {
        let Some(range) = self.log_state().range.filter(|range| Some(range.last) > matchpoint) else {
            return Ok(None);
        };
        let dead = VlsnRange { first: Vlsn::after(matchpoint).max(range.first), last: range.last };
        let after = match matchpoint.filter(|&vlsn| range.contains(vlsn)) {
            Some(vlsn) => self.lsn_of(vlsn)?,
            None => Lsn(self.lsn_of(dead.first)?.0 - 1),
        };
        let start = {
            let mut entries = self.entries.lock();
            let start = self.log_marker(&mut entries, Marker::RollbackStart { matchpoint, after })?;
            entries.cache.retain(|vlsn| Some(vlsn) <= matchpoint);
            start
        };
        self.sync_through(start.end())?;
        let end = self.finish_rollback(start.lsn)?;
        Ok(Some(Rollback { matchpoint, dead, start: start.lsn, end }))
    }

    pub(crate) fn finish_rollback(&self, start: Lsn) -> Result<Lsn> {
        let end = self.log_marker(&mut self.entries.lock(), Marker::RollbackEnd { start })?;
        self.log().write()?;
        Ok(end.lsn)
    }

    fn log_marker(&self, entries: &mut Entries, marker: Marker) -> Result<Frame> {
        self.log().append_if(marker.draft(), |lsn| entries.index.note_marker(marker, lsn))
    }

    fn lsn_of(&self, vlsn: Vlsn) -> Result<Lsn> {
        let found = self.read(vlsn..vlsn.next(), 0, &mut Bookmark::default())?;
        let lost = || Fault::Integrity(format!("VLSN {vlsn} left the log during a rollback"));
        self.log().fail_stop(|| found.first().and_then(|entry| entry.lsn).ok_or_else(lost))
    }

    /// Like [`read`](Self::read), but never waits: returns `None` if the entries are not in memory.
    pub fn read_recent(&self, wanted: Range<Vlsn>, max_bytes: usize) -> Option<Vec<Entry>> {
        self.entries.lock().read_recent(wanted, max_bytes)
    }

    /// Reads the first live entries in `wanted`, up to about `max_bytes` but at least one if the log
    /// has any. They are the entries of one moment, even during a rollback. Waits for the disk.
    pub fn read(&self, wanted: Range<Vlsn>, max_bytes: usize, bookmark: &mut Bookmark) -> Result<Vec<Entry>> {
        let entries = self.entries.lock();
        if let Some(recent) = entries.read_recent(wanted.clone(), max_bytes) {
            return Ok(recent);
        }
        let Range { start, end } = entries.clamp(wanted);
        let in_memory = entries.cache.first().map_or(end, |first| first.min(end))..end;
        let (end, recent) = (in_memory.start, entries.read_recent(in_memory, max_bytes).unwrap_or_default());
        let periods = entries.index.periods.clone();
        let mapped = entries.index.vlsns.nearest(start).expect("the start is in the range");
        let marked = bookmark.0.filter(|mark| mark.vlsn <= start && !periods.covers(mark.lsn));
        let from = marked.map_or(mapped.lsn, |mark| mark.lsn.max(mapped.lsn));
        let files = entries.index.vlsns.files(start).take(MAX_FILES_READ);
        let (mut later_files, mut reach) = (Vec::new(), start);
        for (file, last) in files {
            if reach >= end {
                break;
            }
            later_files.extend((file > from.file()).then_some(file));
            reach = last.next();
        }
        let (end, recent) = if reach < end { (reach, Vec::new()) } else { (end, recent) };
        let log = self.log();
        let _guard = log.protector.protect_entries(FileHolder::Reader, start, None);
        drop(entries);

        log.fail_stop(|| {
            let mut scanner = Scanner::new(log.files(), from, later_files)?;
            let (mut found, mut found_bytes, mut next) = (Vec::new(), 0, start);
            while next < end && (found.is_empty() || found_bytes < max_bytes) {
                let missing = |lsn| log.files().damage(lsn, format!("VLSN {next} should come next"));
                let frame = scanner.next()?.ok_or_else(|| missing(scanner.position()))?;
                // Skipped frames count too, since the entries keep the buffers that held them alive.
                found_bytes = if found.is_empty() { 0 } else { found_bytes } + frame.extent().bytes as usize;
                if frame.kind != FrameKind::Entry || periods.covers(frame.lsn) {
                    continue;
                }
                let entry =
                    Entry::decode(frame.lsn, &frame.body).map_err(|what| log.damaged(frame.lsn, what))?;
                if found.is_empty() && entry.id.vlsn < next {
                    continue;
                } else if entry.id.vlsn != next {
                    return Err(missing(frame.lsn));
                }
                *bookmark = Bookmark(Some(Mapping { vlsn: next, lsn: frame.lsn }));
                found.push(entry);
                next = next.next();
            }
            if next == end && found_bytes < max_bytes {
                found.extend(recent);
            }
            Ok(found)
        })
    }

    /// Applies committed entries that [`read`](Self::read) returned, then shows them to readers all
    /// at once. Returns the tickets of their receipts. Waits for the disk.
    pub fn apply(&self, entries: &[Entry]) -> Result<Vec<u64>> {
        let receipts =
            self.with_applier(|applier| self.apply_with(applier, &DecodedEntry::all(self.log(), entries)?))?;
        self.log().write_if_backlogged()?;
        Ok(receipts)
    }

    /// Like [`apply`](Self::apply), but never waits: does nothing, and returns `None`, unless there is little
    /// to do and all of that is in memory.
    pub fn apply_quickly(&self, entries: &[Entry]) -> Option<Result<Vec<u64>>> {
        let is_small = entries.iter().map(Entry::weight_bytes).sum::<usize>() <= MAX_QUICK_BYTES;
        let applier = &mut *is_small.then(|| self.applier.try_lock().ok())??;
        let apply = || {
            let entries = DecodedEntry::all(self.log(), entries)?;
            if !applier.is_quick(&entries) {
                return Ok(None);
            }
            // Eviction may wait for the disk, so it is left to the next apply.
            applier.tree.may_evict = false;
            let applied = self.apply_with(applier, &entries);
            applier.tree.may_evict = true;
            applied.map(Some)
        };
        self.log().fail_stop(apply).transpose()
    }

    fn apply_with(&self, applier: &mut Applier, entries: &[DecodedEntry]) -> Result<Vec<u64>> {
        if let Some(last) = entries.last() {
            self.commit(last.entry.id.vlsn);
        }
        // While a reader holds the view its nodes are copied anyway, and other readers need not wait.
        let is_unread = Arc::strong_count(&self.view.lock()) == 1;
        let receipts = applier.apply(entries, is_unread, |view| self.show(view))?;
        let bytes = entries.iter().map(|decoded| decoded.entry.weight_bytes()).sum::<usize>();
        self.applied_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
        self.gauge.lock().count(&applier.tree);
        Ok(receipts)
    }

    pub(crate) fn with_applier<T>(&self, work: impl FnOnce(&mut Applier) -> Result<T>) -> Result<T> {
        // The lock outlasts the guard, so nobody gets a tree that a failure left half changed.
        match self.applier.lock() {
            Ok(mut applier) => self.log().fail_stop(|| work(&mut applier)),
            Err(_) => self.log().fail_stop(|| Err(half_changed())),
        }
    }

    pub(crate) fn publish(&self, applier: &Applier) {
        self.gauge.lock().count(&applier.tree);
        self.show(applier.view());
    }

    fn show(&self, view: Arc<View>) {
        // The old view is freed after the lock is released.
        let _old = std::mem::replace(&mut *self.view.lock(), view);
    }
}

impl Entries {
    fn clamp(&self, wanted: Range<Vlsn>) -> Range<Vlsn> {
        let held = self.index.vlsns.range().map_or(Vlsn(0)..Vlsn(0), |range| range.first..range.last.next());
        wanted.start.max(held.start)..wanted.end.min(held.end)
    }

    fn read_recent(&self, wanted: Range<Vlsn>, max_bytes: usize) -> Option<Vec<Entry>> {
        let wanted = self.clamp(wanted);
        if wanted.is_empty() {
            return Some(Vec::new());
        }
        let (mut found, mut found_bytes) = (Vec::new(), 0);
        for entry in self.cache.since(wanted.start)?.take_while(|entry| entry.id.vlsn < wanted.end) {
            found.push(entry.clone());
            found_bytes += entry.weight_bytes();
            if found_bytes >= max_bytes {
                break;
            }
        }
        Some(found)
    }
}
