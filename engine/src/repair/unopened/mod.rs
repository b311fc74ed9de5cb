//! A log that recovery has refused, because of damage in what it has to read.
//!
//! Past such damage the node cannot tell which entries it has, so it must not vote. [`UnopenedLog`] makes the
//! files fit for recovery again. Meanwhile it gives its own sound entries and records to other members, which may be in
//! the same state.
//!
//! The repairs, from the surest to the one that needs most from the group:
//!
//! 1. `files`: a file's header and length, the manifest, and the choice of a checkpoint, from what is left;
//! 2. one wrong byte in a frame's header or in a marker, from the checksums;
//! 3. an entry whose header is sound, from a copy that has the header's checksum;
//! 4. `plan`: any other stretch, from what the entries around it and the other members' logs say it held.

mod files;
mod plan;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use matchpoint_vlsn::{EntryId, FileNumber, Lsn, Stride, Term, TermTable, Vlsn};

use self::files::Start;
use self::plan::{Content, Item, Tail};
pub use self::plan::{Evidence, Need};
use crate::apply::applier::Applier;
use crate::common::config::Config;
use crate::common::fault::{Fault, Result};
use crate::disk::{Access, Disk};
use crate::entries::entry::{Entry, EntryCopies, EntryKind};
use crate::entries::marker::Marker;
use crate::format::codec::Decoder;
use crate::log::gap::{BadStretch, Stretch, Walker};
use crate::log::protector::Protector;
use crate::log::{Files, FrameDraft, FrameKind, HEADER_BYTES, Header, Log, Scanner};
use crate::repair::Supply;
use crate::repair::records::{self, RecordId};

/// One reading of a log that cannot be opened. After a repair, read it again.
pub struct UnopenedLog {
    files: Arc<Files>,
    sizes: BTreeMap<FileNumber, u64>,
    start: Start,
    /// The entries, markers and damage that follow the start.
    items: Vec<Item>,
    bad: Vec<BadStretch>,
    memberships: Vec<Entry>,
    /// The damage that this reading has repaired on the way.
    pub repaired: Vec<Fault>,
}

/// A damaged entry whose frame still has its header.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DamagedEntry {
    stretch: BadStretch,
    /// Ids that it may have, the likeliest first.
    pub guesses: Vec<EntryId>,
}

impl UnopenedLog {
    /// Reads what recovery would, and repairs what needs neither a copy nor a choice. The caller holds the
    /// directory's lock. Waits for the disk.
    pub fn read(disk: Arc<dyn Disk>, stride: Stride) -> Result<Self> {
        let mut repaired = Vec::new();
        let (files, start) = files::prepare(disk, stride, &mut repaired)?;
        let sizes = files.sizes()?;
        let applied = start.tree.as_ref().and_then(|tree| tree.applied.membership.clone());
        let memberships =
            Vec::from_iter(applied.map(|(id, payload)| Entry::new(id, EntryKind::Membership, payload)));
        let mut log = Self { files, sizes, start, items: Vec::new(), bad: Vec::new(), memberships, repaired };
        log.scan()?;
        Ok(log)
    }

    fn scan(&mut self) -> Result<()> {
        let from = self.start.lsn;
        let later_files = (from.file().next().0..=self.files.manifest().newest_file.0).map(FileNumber);
        let mut scanner = Scanner::new(&self.files, from, later_files)?.allowing_torn_tail();
        loop {
            let next = match scanner.next() {
                Ok(None) if Some(scanner.position()) <= self.start.named => Err(self
                    .files
                    .damage(scanner.position(), "a frame that a checkpoint had synced is unreadable")),
                next => next,
            };
            let frame = match next {
                Ok(Some(frame)) => frame,
                Ok(None) => return Ok(()),
                Err(fault @ Fault::Damage { .. }) => {
                    let stretch = scanner.skip_damage()?.ok_or_else(|| fault.clone())?;
                    if files::correct(&self.files, &stretch)? {
                        self.repaired.push(fault);
                        scanner.go_to(stretch.start);
                    } else {
                        self.items.push(Item::found(stretch.extent(), Content::Gap(stretch.kind())));
                        self.bad.push(stretch);
                    }
                    continue;
                }
                Err(fault) => return Err(fault),
            };
            let damage = |what| self.files.damage(frame.lsn, what);
            if let Some(marker) = Marker::decode(&frame).map_err(damage)? {
                self.items.push(Item::found(frame.extent(), Content::Marker(marker)));
            } else if frame.kind == FrameKind::Entry {
                let entry = Entry::decode(frame.lsn, &frame.body).map_err(damage)?;
                self.items.push(Item::found(frame.extent(), Content::Entry(entry.id)));
                if entry.kind == EntryKind::Membership {
                    self.memberships.push(Entry { payload: Bytes::copy_from_slice(&entry.payload), ..entry });
                }
            }
        }
    }

    /// Whether this reading has left anything to repair.
    pub fn has_damage(&self) -> bool {
        !self.bad.is_empty() || self.start.replaces.is_some()
    }

    /// The checkpoint's membership entry, and each that can be read after it.
    pub fn memberships(&self) -> &[Entry] {
        &self.memberships
    }

    /// The ids of the entries, as far as the log alone tells them, and whether that is to its end.
    pub fn terms(&self) -> (TermTable, bool) {
        match &self.start.index {
            Some(index) => plan::known_terms(index, &self.items),
            None => (TermTable::default(), false),
        }
    }

    /// An id that no entry of the log is after, given the term of the node's vote.
    pub fn last_at_most(&self, term: Term) -> EntryId {
        let (terms, is_whole) = self.terms();
        terms.last().filter(|_| is_whole).unwrap_or(EntryId { term, vlsn: Vlsn(u64::MAX) })
    }

    /// The first entry that has not been purged.
    pub fn first(&self) -> Vlsn {
        let purges = self.items.iter().filter_map(|item| match item.content {
            Content::Marker(Marker::Purge(id)) => Some(id.vlsn.next()),
            _ => None,
        });
        purges.chain(self.start.index.as_ref().map(|index| index.first())).max().unwrap_or(Vlsn(0))
    }

    /// As [`Engine::copy_entries`](crate::Engine::copy_entries). Waits for the disk.
    pub fn copy_entries(&self, first: EntryId, end: Vlsn, max_bytes: usize) -> EntryCopies {
        let scanned = self.items.iter().find(|item| item.content == Content::Entry(first));
        let mapped = || Some(self.start.index.as_ref()?.vlsns.nearest(first.vlsn)?.lsn);
        let from = scanned.map(|item| item.extent.lsn).or_else(mapped);
        let entries = from.and_then(|from| self.read_entries(from, first, end, max_bytes).ok());
        let (terms, is_whole) = match entries.filter(|entries| !entries.is_empty()) {
            Some(entries) => return EntryCopies::Sound(entries),
            None => self.terms(),
        };
        if first.vlsn < self.first() {
            EntryCopies::Purged
        } else if is_whole && terms.lacks(first) {
            EntryCopies::Absent
        } else {
            EntryCopies::Damaged
        }
    }

    /// As [`Engine::supply_record`](crate::Engine::supply_record), from the checkpoint's tree. Waits for the disk.
    pub fn supply_record(&self, id: &RecordId) -> Result<Supply> {
        let Some(tree) = self.start.tree.clone() else { return Ok(Supply::NotYet) };
        let protector = Protector::default();
        self.sizes.iter().for_each(|(&file, &size)| protector.grow(Lsn::new(file, size as u32)));
        let newest = self.files.manifest().newest_file;
        let end = Lsn::new(newest, self.sizes.get(&newest).map_or(0, |&size| size as u32));
        let log = Log::inspect(self.files.clone(), protector.into(), end)?;
        let supply = records::supply(&Applier::new(log.into(), &Config::default(), Some(tree)).view(), id)?;
        // In place of a lost checkpoint the tree is an older one, and the cleaner may have moved the record since.
        let is_in_doubt = matches!(supply, Supply::Damaged) && self.start.replaces.is_some();
        Ok(if is_in_doubt { Supply::NotYet } else { supply })
    }

    /// A dead entry is as good a copy as a live one, so this looks only at ids.
    fn read_entries(&self, from: Lsn, first: EntryId, end: Vlsn, max_bytes: usize) -> Result<Vec<Entry>> {
        let size = self.sizes.get(&from.file()).map_or(0, |&size| size as u32);
        let mut walker = Walker::new(&self.files, from, size)?;
        let mut entries = Vec::new();
        let mut next = first;
        let mut found_bytes = 0;
        while next.vlsn < end
            && found_bytes < max_bytes.max(1)
            && let Some(piece) = walker.next()?
        {
            let Stretch::Sound(frame) = piece else { continue };
            let entry = Entry::decode(frame.lsn, &frame.body).ok().filter(|_| frame.kind == FrameKind::Entry);
            match entry {
                Some(entry) if entry.id == next => {
                    found_bytes += entry.weight_bytes();
                    next.vlsn = next.vlsn.next();
                    entries.push(entry);
                }
                Some(entry) if entry.id.vlsn >= next.vlsn => break,
                _ => {}
            }
        }
        Ok(entries)
    }

    /// The damaged entries that a copy can be checked against. `term` is that of the node's vote. Waits for
    /// the disk.
    pub fn damaged_entries(&self, term: Term) -> Result<Vec<DamagedEntry>> {
        let mut last = self.start.index.as_ref().and_then(|index| index.terms.last());
        let mut bad = self.bad.iter();
        let mut damaged = Vec::new();
        for Item { content, .. } in &self.items {
            let stretch = match *content {
                Content::Entry(id) => {
                    last = Some(id);
                    continue;
                }
                Content::Gap(_) => *bad.next().expect("each gap has its stretch"),
                _ => continue,
            };
            if stretch.kind() != Some(FrameKind::Entry) {
                continue;
            }
            // The damage has most likely spared the id, or at least its term or its VLSN.
            let body = stretch.start.plus(HEADER_BYTES);
            let stored = self.files.reader(body.file())?.read(body.offset(), size_of::<EntryId>())?;
            let stored = Decoder::new(&stored).id().ok().filter(|id| id.term <= term);
            let vlsn = Vlsn::after(last.map(|id| id.vlsn));
            let terms = [stored.map(|id| id.term), last.map(|id| id.term), Some(term)].into_iter().flatten();
            let mut guesses: Vec<_> = terms.map(|term| EntryId { term, vlsn }).chain(stored).collect();
            let mut seen = BTreeSet::new();
            guesses.retain(|&id| seen.insert(id));
            last = guesses.first().copied();
            damaged.push(DamagedEntry { stretch, guesses });
        }
        Ok(damaged)
    }

    /// Writes `copy` over `damaged` if it is that entry, and then returns the damage. Waits for the disk.
    pub fn restore(&self, damaged: &DamagedEntry, copy: &Entry) -> Result<Option<Fault>> {
        let BadStretch { start, header, .. } = damaged.stretch;
        let draft = copy.draft();
        let Some(header) = header.filter(|header| draft.fits(header)) else { return Ok(None) };
        let file = self.files.open_file(start.file(), Access::Write)?;
        file.patch(start.offset(), &draft.seal(file.salt, start, header.durable_offset).1)?;
        Ok(Some(self.files.damage(start, format!("entry {} does not match its checksum", copy.id))))
    }

    /// Repairs all the rest, or changes nothing and says what it needs for that. Waits for the disk.
    pub fn rebuild(&self, evidence: &Evidence) -> Result<Result<Rebuilt, Need>> {
        let Some(index) = &self.start.index else { return Ok(Err(Need::Impossible)) };
        let has_file = |file| self.sizes.contains_key(&file);
        let tail = Tail { index, first_needed: self.start.first_needed, has_file: &has_file };
        let plan = match tail.plan(self.items.clone(), evidence) {
            Ok(plan) => plan,
            Err(need) => return Ok(Err(need)),
        };
        // The order leaves a gap in the log until all else is done, so that after a crash the node plans anew
        // and does not start on half a repair. Sound frames go from the last, to keep the rest in sequence.
        let is_in_gap = |item: &&Item| self.bad.iter().any(|stretch| stretch.contains(item.extent.lsn));
        let changed = || plan.items.iter().filter(|item| item.is_new);
        let outside: Vec<_> = changed().filter(|item| !is_in_gap(item)).collect();
        let was_one_frame = |_: &&Item, second: &&Item| {
            self.items.binary_search_by_key(&second.extent.lsn, |found| found.extent.lsn).is_err()
        };
        for items in outside.chunk_by(was_one_frame).rev() {
            self.write(items, evidence)?;
        }
        for stretch in &self.bad {
            let items: Vec<_> = changed().filter(|item| stretch.contains(item.extent.lsn)).collect();
            self.write(&items, evidence)?;
        }
        if self.start.replaces.is_some() {
            self.files.open_file(self.files.manifest().newest_file, Access::Write)?.sync()?;
            self.files.update_manifest(|_| {})?;
        }
        let gaps = self.bad.iter().map(|stretch| {
            self.files.damage(stretch.start, format!("{} bytes do not match their checksums", stretch.bytes))
        });
        let repaired = self.start.replaces.iter().cloned().chain(gaps).collect();
        Ok(Ok(Rebuilt { repaired, has_dropped_entries: plan.has_dropped_entries }))
    }

    /// Writes items that follow each other without a break.
    fn write(&self, items: &[&Item], evidence: &Evidence) -> Result<()> {
        let start = items[0].extent.lsn;
        let file = self.files.reader(start.file())?;
        let mut bytes = Vec::new();
        for Item { extent, content, .. } in items {
            let mut present = file.read(extent.lsn.offset(), extent.bytes as usize)?.to_vec();
            // Less than a header can be left only at the log's end, which then grows.
            present.resize((extent.bytes as usize).max(HEADER_BYTES), 0);
            // A sound header keeps its word on what was durable. All that precedes a gap was.
            let header = Header::decode(file.salt, extent.lsn, &present);
            let durable_offset = header.map_or(start.offset(), |header| header.durable_offset);
            let draft = match content {
                Content::Entry(id) => evidence.copies[id].draft(),
                Content::Marker(marker) => marker.draft(),
                Content::Filler | Content::Gap(_) => FrameDraft::filler(&present[HEADER_BYTES..]),
            };
            assert_eq!(start.plus(bytes.len()), extent.lsn, "the items follow each other");
            bytes.extend(draft.seal(file.salt, extent.lsn, durable_offset).1);
        }
        self.files.replace_frames(start, &bytes)
    }
}

/// What [`UnopenedLog::rebuild`] has done.
#[derive(Debug)]
#[non_exhaustive]
pub struct Rebuilt {
    pub repaired: Vec<Fault>,
    /// Whether the log may have had entries that the authority lacks, and has them no longer.
    pub has_dropped_entries: bool,
}
