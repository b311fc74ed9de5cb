//! One pass over a log, which finds out what it still holds: entries, checkpoints and how far it went.
//!
//! Recovery starts at the manifest and stops at the first fault. A survey needs no manifest, and reads on.
//!
//! An unreadable stretch may hide a rollback, and the entries that replaced the dead ones. A commit marker after
//! it names only a VLSN, so it cannot tell which of the two it means. The entries that were not committed before
//! the stretch are therefore in doubt, until a later entry of their own term or a checkpoint shows them to be live.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use matchpoint_vlsn::{EntryId, FileNumber, Lsn, Term, TermTable, Vlsn};

use super::entries::records_in;
use super::frames::{Found, RawLog};
use crate::apply::applier::SavedTree;
use crate::checkpoint::frame::Checkpoint;
use crate::common::config::Config;
use crate::common::fault::Fault;
use crate::entries::entry::{Entry, EntryKind};
use crate::entries::marker::Marker;
use crate::format::batch::Record;
use crate::format::codec::Decoder;
use crate::format::database_id::DatabaseId;
use crate::log::{Extent, FILE_HEADER_BYTES, Frame, FrameKind, HEADER_BYTES, first_frame};
use crate::read::applied::Applied;
use crate::tree::Tombstones;

/// Bounds the scan that finds one entry.
const MAX_RUN_ENTRIES: u64 = 4096;
/// Older checkpoints need ever more files that the cleaner has deleted.
const MAX_CHECKPOINTS: usize = 16;
/// A node's identity has the last committed membership, so only the newest entries can add to it.
const MAX_MEMBERSHIPS: usize = 16;
/// No more unreadable bytes than this can hide an entry or a rollback.
const COMMIT_MARKER_BYTES: u32 = HEADER_BYTES as u32 + 8;
/// The damage beyond this many places is only counted.
const MAX_LISTED_DAMAGE: usize = 100;

/// Live entries that follow each other in one file.
#[derive(Clone, Copy, Debug)]
pub(super) struct Run {
    pub first: Vlsn,
    /// The VLSN after the last.
    pub end: Vlsn,
    pub lsn: Lsn,
    /// Absent for a run of one damaged entry.
    pub term: Option<Term>,
}

/// A checkpoint's tree.
pub(super) struct Base {
    pub applied: Applied,
    pub root: Extent,
    pub tombstones: Arc<Tombstones>,
    /// Whether every file that the tree points into is there.
    pub has_its_files: bool,
}

#[derive(Default)]
pub(super) struct Survey {
    /// It has gaps where the log has.
    pub terms: TermTable,
    pub committed: Option<Vlsn>,
    /// The VLSN after the last entry that the log is known to have had.
    pub end: Vlsn,
    /// In the order of their VLSNs.
    pub runs: Vec<Run>,
    /// The oldest first.
    pub bases: VecDeque<Base>,
    /// The last membership entries with their payloads, even if they were rolled back.
    pub memberships: VecDeque<(EntryId, Bytes)>,
    /// Whether entries may have been lost since the last that was seen. After the pass: at the log's end.
    pub is_in_gap: bool,
    /// Whether any damage may have hit a record, as opposed to a tree node, a checkpoint or a marker.
    pub may_lack_records: bool,
    /// Whether any record writes the access policy.
    pub has_access_records: bool,
    pub damage: Vec<Fault>,
    pub damaged_places: u64,
    /// Whether the next entry of the same term and file may extend the last run.
    is_in_run: bool,
    /// Whether a repair has sealed something since the last entry. That may have been an entry.
    is_after_sealed: bool,
    /// If entries may be hidden since the last that was seen: the first that was not committed before them.
    doubt_from: Option<Vlsn>,
    /// The runs that were cut on suspicion alone, as they were before. A checkpoint can bring them back.
    doubted: Vec<Run>,
}

impl Survey {
    /// `manifest` is the newest file and the checkpoint that the manifest names, if it can be read.
    pub fn take(
        log: &RawLog,
        manifest: Option<(FileNumber, Option<Lsn>)>,
        progress: &mut dyn FnMut(u64),
    ) -> Self {
        let mut survey = Self::default();
        let mut next_file = FileNumber(1);
        for (&file, &size) in &log.sizes {
            // The cleaner leaves gaps between the numbers too, so a gap alone is no damage.
            if file != next_file {
                survey.open_gap();
            }
            survey.is_in_run = false;
            next_file = file.next();
            if !log.previous_sizes.contains_key(&file) {
                survey.note_damage(log.damage(Lsn::new(file, 0), "the file's header is unreadable"));
            }
            for found in log.scan(first_frame(file)) {
                progress(survey.note(log, found).into());
            }
            let expected = log.previous_sizes.get(&next_file).copied().unwrap_or(FILE_HEADER_BYTES.into());
            if size < expected {
                survey.note_unreadable(log.damage(Lsn::new(file, size as u32), "the file is cut short"));
            }
        }
        if let Some((newest, checkpoint)) = manifest {
            let is_past_the_end = |lsn: &Lsn| log.sizes.get(&newest) <= Some(&lsn.offset().into());
            if !log.sizes.contains_key(&newest) {
                survey.note_unreadable(log.damage(Lsn::new(newest, 0), "the file is missing"));
            } else if let Some(lsn) = checkpoint.filter(|lsn| lsn.file() == newest).filter(is_past_the_end) {
                survey.note_unreadable(log.damage(lsn, "the file ends before its checkpoint"));
            }
        }
        if let Some(lsn) = log.lost_durable_point() {
            survey.note_unreadable(log.damage(lsn, "the file ends before this, which had been synced"));
        }
        // Otherwise a commit marker after the gap would confirm entries that may be dead.
        if let Some(first) =
            survey.doubt_from.filter(|&first| survey.is_in_gap && Some(first) <= survey.committed)
        {
            survey.cut_at(first);
        }
        survey.end = survey.end.max(Vlsn::after(survey.committed));
        survey
    }

    pub fn note_damage(&mut self, fault: Fault) {
        self.damaged_places += 1;
        if self.damage.len() < MAX_LISTED_DAMAGE {
            self.damage.push(fault);
        }
    }

    fn note_unreadable(&mut self, fault: Fault) {
        self.note_damage(fault);
        self.open_gap();
        self.may_lack_records = true;
    }

    fn open_gap(&mut self) {
        self.is_in_gap = true;
        self.start_doubting();
    }

    fn start_doubting(&mut self) {
        self.doubt_from.get_or_insert(Vlsn::after(self.committed));
    }

    /// Returns how many bytes it took.
    fn note(&mut self, log: &RawLog, found: Found) -> u32 {
        match found {
            Found::Sound(frame) => {
                if self.note_sound(log, &frame).is_none() {
                    self.note_unreadable(log.damage(frame.lsn, "a frame does not decode"));
                }
                frame.extent().bytes
            }
            Found::Damaged(frame) => {
                self.note_damage(
                    log.damage(frame.lsn, format!("a frame of kind {:?} is damaged", frame.kind)),
                );
                self.may_lack_records |= matches!(frame.kind, FrameKind::Entry | FrameKind::MovedRecord);
                match frame.kind {
                    FrameKind::Entry if !self.is_in_gap => self.note_damaged_entry(&frame),
                    FrameKind::Entry | FrameKind::Purge => self.open_gap(),
                    // No entry is hidden, so the next one shows how far the rollback went.
                    FrameKind::RollbackStart => self.is_in_gap = true,
                    _ => {}
                }
                frame.extent().bytes
            }
            Found::Unreadable(Extent { lsn, bytes }) => {
                let fault = log.damage(lsn, format!("{bytes} bytes are unreadable"));
                let is_at_the_end = log.sizes.get(&lsn.file()) == Some(&(lsn.offset() + bytes).into());
                if bytes > COMMIT_MARKER_BYTES || is_at_the_end {
                    self.note_unreadable(fault);
                } else {
                    self.note_damage(fault);
                }
                bytes
            }
        }
    }

    fn note_sound(&mut self, log: &RawLog, frame: &Frame) -> Option<()> {
        match frame.kind {
            FrameKind::Entry => {
                let entry = Entry::decode(frame.lsn, &frame.body).ok()?;
                self.note_entry(entry.id, frame.lsn);
                if entry.kind == EntryKind::Batch {
                    let mut input = Decoder::new(&entry.payload);
                    let _number_and_time = (input.varint::<u64>().ok()?, input.varint::<u64>().ok()?);
                    self.note_records(input.rest());
                } else if entry.kind == EntryKind::Membership {
                    self.memberships.push_back((entry.id, Bytes::copy_from_slice(&entry.payload)));
                    if self.memberships.len() > MAX_MEMBERSHIPS {
                        self.memberships.pop_front();
                    }
                }
            }
            FrameKind::MovedRecord => {
                if records_in(&frame.body).last().is_none_or(|last| last.end < frame.body.len()) {
                    self.is_after_sealed = true;
                    self.start_doubting();
                }
                self.note_records(&frame.body);
            }
            FrameKind::Checkpoint => {
                self.note_checkpoint(log, Checkpoint::decode(Config::default().stride, &frame.body).ok()?);
            }
            _ => match Marker::decode(frame).ok()? {
                Some(Marker::Commit(vlsn)) => self.committed = self.committed.max(vlsn),
                Some(Marker::RollbackStart { matchpoint, .. }) => self.cut_at(Vlsn::after(matchpoint)),
                Some(Marker::Purge(id)) => {
                    self.committed = self.committed.max(Some(id.vlsn));
                    self.end = self.end.max(id.vlsn.next());
                }
                Some(Marker::RollbackEnd { .. }) | None => {}
            },
        }
        Some(())
    }

    fn note_records(&mut self, bytes: &[u8]) {
        let is_access = |bytes: &[u8]| {
            let record = Decoder::whole(bytes, Record::decode_unchecked);
            matches!(record, Ok(Record::Put { database: DatabaseId::ACCESS, .. }))
        };
        self.has_access_records |= records_in(bytes).any(|range| is_access(&bytes[range]));
    }

    /// Forgets the entries from `end` on for good.
    fn cut_at(&mut self, end: Vlsn) {
        self.cut_doubted_at(end);
        self.cut_runs_at(end);
    }

    fn cut_doubted_at(&mut self, end: Vlsn) {
        self.doubted.retain_mut(|run| {
            run.end = run.end.min(end);
            run.first < run.end
        });
    }

    fn cut_runs_at(&mut self, end: Vlsn) {
        self.runs.truncate(self.runs.partition_point(|run| run.first < end));
        if let Some(run) = self.runs.last_mut() {
            run.end = run.end.min(end);
        }
        self.terms.truncate_tail(end.0.checked_sub(1).map(Vlsn));
        self.end = self.end.min(end);
        self.is_in_run = false;
    }

    fn note_entry(&mut self, id: EntryId, lsn: Lsn) {
        // An entry that goes back shows a rollback, even if its markers are lost.
        if id.vlsn < self.end {
            self.cut_at(id.vlsn);
        }
        self.cut_doubted_at(id.vlsn);
        while let Some(dead) = self.terms.spans().last().filter(|span| span.term > id.term) {
            self.cut_at(dead.first);
        }
        if let Some(first) = self.doubt_from.take() {
            // A log that has an entry has all the earlier ones of that term's master (Raft's log matching).
            let first = self.terms.span_of(id.term).map_or(first, |span| first.max(span.last.next()));
            self.doubted.extend(self.runs.iter().rev().take_while(|run| run.end > first));
            self.cut_runs_at(first);
        }
        self.terms.skip_to(id).expect("every later entry was just cut");

        let extends = |run: &&mut Run| {
            (run.end, run.term) == (id.vlsn, Some(id.term)) && run.end.0 - run.first.0 < MAX_RUN_ENTRIES
        };
        match self.runs.last_mut().filter(|_| self.is_in_run && !self.is_in_gap).filter(extends) {
            Some(run) => run.end = id.vlsn.next(),
            None => self.runs.push(Run { first: id.vlsn, end: id.vlsn.next(), lsn, term: Some(id.term) }),
        }
        self.end = id.vlsn.next();
        self.is_in_run = true;
        self.is_after_sealed = false;
        self.is_in_gap = false;
    }

    /// The entry's place gives its VLSN. Its own word for its term counts only if it is the expected one.
    fn note_damaged_entry(&mut self, frame: &Frame) {
        let vlsn = self.end;
        let claimed = Decoder::new(&frame.body).id().ok();
        if self.is_after_sealed && claimed.is_none_or(|id| id.vlsn != vlsn) {
            self.open_gap();
            return;
        }
        let expected = self.terms.last().map(|last| EntryId { vlsn, ..last });
        if let Some(id) = claimed.filter(|&id| Some(id) == expected) {
            self.terms.skip_to(id).expect("it follows the last entry");
        }
        self.runs.push(Run { first: vlsn, end: vlsn.next(), lsn: frame.lsn, term: None });
        self.end = vlsn.next();
        self.is_in_run = false;
    }

    /// A checkpoint knows the whole log before it, so it overrules what the frames suggested.
    fn note_checkpoint(&mut self, log: &RawLog, Checkpoint { tree, index, sizes }: Checkpoint) {
        let end = Vlsn::after(index.last());
        self.runs.append(&mut self.doubted);
        self.runs.sort_by_key(|run| (run.first, Reverse(run.end)));
        self.runs.dedup_by_key(|run| run.first);
        self.doubt_from = None;
        self.runs.retain_mut(|run| {
            let live_end = match run.term {
                Some(term) => index.terms.span_of(term).map_or(Vlsn(0), |span| span.last.next()),
                None => end,
            };
            run.end = run.end.min(live_end);
            run.first < run.end && !index.periods.covers(run.lsn)
        });
        self.committed = index.committed.max(tree.applied.entry.map(|id| id.vlsn));
        self.terms = index.terms;
        self.end = end;
        self.is_after_sealed = false;
        self.is_in_run = false;
        self.is_in_gap = false;

        let is_there = |file| log.sizes.get(&file).is_some_and(|size| Some(size) >= sizes.get(&file));
        let has_its_files = tree.utilization.files().all(is_there);
        let SavedTree { applied, root, tombstones, .. } = tree;
        self.bases.push_back(Base { applied, root, tombstones, has_its_files });
        if self.bases.len() > MAX_CHECKPOINTS {
            self.bases.pop_front();
        }
    }
}
