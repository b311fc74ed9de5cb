//! Reads entries by VLSN: the newest from the cache, and older ones from the files.
//!
//! A read of the files takes long, and a rollback or a purge may come meanwhile. So the read is planned under
//! the index's lock, where it copies the rollback periods and protects its files. It then scans with no lock.

use std::ops::Range;
use std::sync::Arc;

use matchpoint_syncup::Periods;
use matchpoint_vlsn::{FileNumber, Lsn, Mapping, Vlsn};

use super::entry_log::State;
use crate::common::fault::{Fault, Result};
use crate::entries::entry::Entry;
use crate::entries::entry_log::EntryLog;
use crate::log::protector::FileHolder;
use crate::log::{Files, FrameKind, Scanner};

/// One read goes through no more files than this.
const MAX_FILES_READ: usize = 1024;

/// Remembers where a reader stopped, so that its next read need not scan from a mapping.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bookmark {
    last: Option<Mapping>,
    /// How often the log had been patched. A repair may move an entry, so it outdates the bookmark.
    patches: u64,
}

/// How to read some entries, as the index had them at one moment.
struct ReadPlan {
    /// The entries to find in the files.
    on_disk: Range<Vlsn>,
    /// The cached entries that follow those.
    cached: Vec<Entry>,
    /// The scan starts at `from`, and goes on through `later_files`.
    from: Lsn,
    later_files: Vec<FileNumber>,
    periods: Arc<Periods>,
}

impl EntryLog {
    pub fn read_recent(&self, wanted: Range<Vlsn>, max_bytes: usize) -> Option<Vec<Entry>> {
        self.state.lock().read_recent(wanted, max_bytes)
    }

    pub fn read(&self, wanted: Range<Vlsn>, max_bytes: usize, bookmark: &mut Bookmark) -> Result<Vec<Entry>> {
        let state = self.state.lock();
        if let Some(recent) = state.read_recent(wanted.clone(), max_bytes) {
            return Ok(recent);
        }
        if bookmark.patches != self.log.patches() {
            *bookmark = Bookmark { last: None, patches: self.log.patches() };
        }
        let plan = state.plan_read(wanted, max_bytes, *bookmark);
        let _guard = self.log.protector.protect_entries(FileHolder::Reader, plan.on_disk.start, None);
        drop(state);
        let note = |fault: &Fault| _ = self.log.note_damage(fault);
        self.log.reading(|| plan.scan(self.log.files(), max_bytes, bookmark, note))
    }
}

impl State {
    /// The part of `wanted` that the log has.
    fn clamp(&self, wanted: Range<Vlsn>) -> Range<Vlsn> {
        let held = self.index.vlsns.range().map_or(Vlsn(0)..Vlsn(0), |range| range.first..range.last.next());
        wanted.start.max(held.start)..wanted.end.min(held.end)
    }

    fn read_recent(&self, wanted: Range<Vlsn>, max_bytes: usize) -> Option<Vec<Entry>> {
        let wanted = self.clamp(wanted);
        if wanted.is_empty() {
            return Some(Vec::new());
        }
        let mut found = Vec::new();
        let mut found_bytes = 0;
        for entry in self.cache.since(wanted.start)?.take_while(|entry| entry.id.vlsn < wanted.end) {
            found.push(entry.clone());
            found_bytes += entry.weight_bytes();
            if found_bytes >= max_bytes {
                break;
            }
        }
        Some(found)
    }

    /// For entries of which the log has the first, and the cache does not.
    fn plan_read(&self, wanted: Range<Vlsn>, max_bytes: usize, bookmark: Bookmark) -> ReadPlan {
        let Range { start, end } = self.clamp(wanted);
        let first_cached = self.cache.first().map_or(end, |first| first.min(end));
        let mut cached = self.read_recent(first_cached..end, max_bytes).unwrap_or_default();

        let periods = self.index.periods.clone();
        let mapped = self.index.vlsns.nearest(start).expect("the start is in the range");
        let bookmarked = bookmark.last.filter(|last| last.vlsn <= start && !periods.covers(last.lsn));
        let from = bookmarked.map_or(mapped.lsn, |last| last.lsn.max(mapped.lsn));

        let mut later_files = Vec::new();
        let mut reach = start;
        for (file, last) in self.index.vlsns.files(start).take(MAX_FILES_READ) {
            if reach >= first_cached {
                break;
            }
            later_files.extend((file > from.file()).then_some(file));
            reach = last.next();
        }
        if reach < first_cached {
            // The limit on files ends this read before the cached entries start.
            cached.clear();
        }
        ReadPlan { on_disk: start..reach.min(first_cached), cached, from, later_files, periods }
    }
}

impl ReadPlan {
    /// Damage costs only the entries in it. The scan passes over a damaged frame, and fails only if it then
    /// cannot find its first entry. It gives each damaged place to `note`.
    fn scan(
        self,
        files: &Arc<Files>,
        max_bytes: usize,
        bookmark: &mut Bookmark,
        mut note: impl FnMut(&Fault),
    ) -> Result<Vec<Entry>> {
        let mut scanner = Scanner::new(files, self.from, self.later_files)?;
        let Range { start: mut next, end } = self.on_disk;
        let mut found = Vec::new();
        let mut found_bytes = 0;
        // The first damage since the last live entry.
        let mut damage = None;
        while next < end && (found.is_empty() || found_bytes < max_bytes) {
            let frame = match scanner.next() {
                Ok(Some(frame)) => frame,
                Ok(None) => break,
                Err(fault @ Fault::Damage { .. }) => {
                    note(&fault);
                    damage.get_or_insert(fault);
                    if scanner.skip_damage()?.is_some() {
                        continue;
                    }
                    break;
                }
                Err(fault) => return Err(fault),
            };
            // Skipped frames count too, since the entries keep the buffers that held them alive.
            found_bytes = if found.is_empty() { 0 } else { found_bytes } + frame.extent().bytes as usize;
            if frame.kind != FrameKind::Entry || self.periods.covers(frame.lsn) {
                continue;
            }
            let entry =
                Entry::decode(frame.lsn, &frame.body).map_err(|what| files.damage(frame.lsn, what))?;
            if entry.id.vlsn == next {
                bookmark.last = Some(Mapping { vlsn: next, lsn: frame.lsn });
                found.push(entry);
                next = next.next();
            } else if !found.is_empty() || entry.id.vlsn > next {
                break;
            }
            damage = None;
        }
        if found.is_empty() {
            let missing = || files.damage(scanner.position(), format!("VLSN {next} should come next"));
            return Err(damage.unwrap_or_else(missing));
        }
        if next == end && found_bytes < max_bytes {
            found.extend(self.cached);
        }
        Ok(found)
    }
}
