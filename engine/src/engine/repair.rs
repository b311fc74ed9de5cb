//! Repairs an open log in place. The engine finds what is damaged, and its owner brings the sound copies.
//!
//! An entry is byte for byte the same on every node, so its frame can be built again and written back where it
//! was. The tree then needs no change. Local frames have no copy elsewhere: once nothing live is left in them,
//! their bytes are sealed as one frame that nothing reads.

use std::ops::Range;
use std::sync::Arc;

use matchpoint_vlsn::{EntryId, FileNumber, Lsn, Vlsn};

use crate::common::fault::{Fault, Result};
use crate::disk::{Access, File, is_unreadable};
use crate::engine::Engine;
use crate::entries::entry::{Entry, EntryCopies, EntryKind};
use crate::entries::layout::{Item, lay_out};
use crate::entries::reader::Bookmark;
use crate::entries::survey::DamagedEntries;
use crate::format::batch::{Batch, Record};
use crate::log::damage::Damage;
use crate::log::gap::{BadStretch, Stretch, Walker};
use crate::log::{Extent, FILE_HEADER_BYTES, FrameDraft, FrameKind, HEADER_BYTES};
use crate::tree::Position;

/// A damaged stretch of an open log. It starts and ends where frames do.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Gap {
    pub start: Lsn,
    pub bytes: u32,
    /// If it is one frame with a sound header, the frame's kind. Otherwise it runs to the next sound header.
    pub(crate) kind: Option<FrameKind>,
    /// The live entries that it may hold. Some may lie in another gap nearby.
    pub entries: Vec<EntryId>,
}

impl Gap {
    fn new(stretch: &BadStretch, missing: Vec<EntryId>) -> Self {
        let may_hold_entries = stretch.kind().is_none_or(|kind| kind == FrameKind::Entry);
        let entries = if may_hold_entries { missing } else { Vec::new() };
        Self { start: stretch.start, bytes: stretch.bytes, kind: stretch.kind(), entries }
    }
}

impl Engine {
    /// The places at which reads have met damage, until they are [forgotten](Self::forget_damage).
    #[doc(hidden)]
    pub fn damage(&self) -> Vec<Damage> {
        self.log.damage.list()
    }

    /// Has `listener` called, on the reader's thread, for each new place. Only the first listener counts.
    #[doc(hidden)]
    pub fn on_damage(&self, listener: impl Fn() + Send + Sync + 'static) {
        self.log.damage.listen(Box::new(listener));
    }

    /// Adds `fault` to the [list](Self::damage) if it is damage in a log file. Returns whether it is.
    #[doc(hidden)]
    pub fn note_damage(&self, fault: &Fault) -> bool {
        self.log.note_damage(fault)
    }

    #[doc(hidden)]
    pub fn forget_damage(&self, lsn: Lsn) {
        self.log.damage.forget(lsn);
    }

    /// The gap that holds `lsn`. `None` if the frame there is sound, or its file has been given up. A damaged
    /// file header, and one wrong byte in a frame's header, are put right on the way. Waits for the disk.
    ///
    /// An error does not stop the engine. It means that the file is missing or cannot be read.
    #[doc(hidden)]
    pub fn examine(&self, lsn: Lsn) -> Result<Option<Gap>> {
        self.log.repair_file_header(lsn.file())?;
        if lsn.offset() < FILE_HEADER_BYTES {
            // The damage may go on behind the header, and the scrub has reported it all as one place.
            self.check_frame_at(Lsn::new(lsn.file(), FILE_HEADER_BYTES));
            return Ok(None);
        }
        let Some(DamagedEntries { found, stretches, missing }) = self.entries.survey(lsn)? else {
            return Ok(None);
        };
        if stretches.iter().any(|stretch| stretch.correction.is_some()) {
            for (lsn, byte) in stretches.iter().filter_map(|stretch| stretch.correction) {
                self.log.patch(lsn, &[byte])?;
            }
            let survey = self.entries.survey(lsn)?;
            return Ok(survey.map(|DamagedEntries { found, missing, .. }| Gap::new(&found, missing)));
        }
        Ok(Some(Gap::new(&found, missing)))
    }

    /// Whether the disk cannot read some block of `file`. Waits for the disk.
    #[doc(hidden)]
    pub fn has_unreadable_block(&self, file: FileNumber) -> bool {
        let files = self.log.files();
        let read_all = |file: Arc<dyn File>| file.read_at(0, file.size()? as usize);
        let read = files.disk().open(&files.path_of(file), Access::Read).and_then(read_all);
        read.is_err_and(|error| is_unreadable(&error))
    }

    /// Notes the frame after `gap` as damage, if it is. A gap ends at the next entry that the index knows, even if
    /// the damage does not, and the scrub reports a bad stretch only once. Waits for the disk.
    #[doc(hidden)]
    pub fn check_frame_after(&self, gap: &Gap) {
        self.check_frame_at(gap.start.plus(gap.bytes as usize));
    }

    fn check_frame_at(&self, next: Lsn) {
        let file_end = Lsn::new(next.file(), self.log.protector.size_of(next.file()).unwrap_or(0) as u32);
        let end = file_end.min(self.log.written()).offset();
        let piece = Walker::new(self.log.files(), next, end).and_then(|mut walker| walker.next());
        if let Ok(Some(Stretch::Bad(_))) = piece {
            self.log.damaged(next, "it follows damage, and does not verify either");
        }
    }

    /// Reads up to about `max_bytes` of the entries of `first`'s term, from `first` up to `end`. Waits for
    /// the disk.
    #[doc(hidden)]
    pub fn copy_entries(&self, first: EntryId, end: Vlsn, max_bytes: usize) -> Result<EntryCopies> {
        let mut entries = match self.read(first.vlsn..end, max_bytes, &mut Bookmark::default()) {
            Ok(entries) => entries,
            Err(fault) if self.fault().is_some() => return Err(fault),
            Err(_) => Vec::new(),
        };
        entries.retain(|entry| entry.id.term == first.term);
        if entries.first().is_some_and(|entry| entry.id == first) {
            return Ok(EntryCopies::Sound(entries));
        }
        Ok(self.entries.index().explain_lack(first))
    }

    /// Writes back those of `copies` that the gaps around `lsn` have swallowed. Where headers are lost, that
    /// takes all of the [`Gap::entries`]. Returns whether it wrote any. Waits for the disk.
    #[doc(hidden)]
    pub fn restore_entries(&self, lsn: Lsn, copies: &[Entry]) -> Result<bool> {
        let Some(DamagedEntries { stretches, missing, .. }) =
            self.log.reading(|| self.entries.survey(lsn))?
        else {
            return Ok(false);
        };
        let is_missing = |copy: &&Entry| missing.binary_search(&copy.id).is_ok();
        let copies: Vec<_> = copies.iter().filter(is_missing).collect();
        let mut has_written = false;
        for (start, header) in stretches.iter().filter_map(|stretch| Some((stretch.start, stretch.header?))) {
            let sized = copies.iter().filter(|copy| copy.frame_bytes() == header.frame_bytes());
            if let Some(draft) = sized.map(|copy| copy.draft()).find(|draft| draft.fits(&header)) {
                self.log.patch(start, &draft.seal(self.log.salt, start, header.durable_offset).1)?;
                has_written = true;
            }
        }
        if !has_written && copies.iter().map(|copy| copy.id).eq(missing) {
            has_written = self.restore_without_headers(&stretches, &copies)?;
        }
        Ok(has_written)
    }

    fn restore_without_headers(&self, stretches: &[BadStretch], copies: &[&Entry]) -> Result<bool> {
        let headless = stretches.iter().filter(|stretch| stretch.header.is_none());
        let headless: Vec<_> = headless.map(|stretch| stretch.start..stretch.end()).collect();
        let item =
            |copy: &&Entry| Ok(Item { bytes: copy.frame_bytes(), place: self.place_of(copy, &headless)? });
        let items = copies.iter().map(item).collect::<Result<Vec<_>>>()?;
        let places = lay_out(&headless, &items);
        if places.len() < copies.len() || copies.is_empty() {
            return Ok(false);
        }
        // One write and one sync for each stretch, with the bytes between the entries left as they are.
        for stretch in &headless {
            let mut bytes = self.present_bytes(stretch.start, (stretch.end.0 - stretch.start.0) as u32)?;
            let mut unfilled = Vec::new();
            let mut free = stretch.start;
            for (&place, copy) in places.iter().zip(copies).filter(|(place, _)| stretch.contains(place)) {
                let (frame, sealed) = copy.draft().seal(self.log.salt, place, self.durable_offset_at(place));
                bytes[(place.0 - stretch.start.0) as usize..][..sealed.len()].copy_from_slice(&sealed);
                unfilled.extend((free < place).then_some(free));
                free = frame.end();
            }
            unfilled.extend((free < stretch.end).then_some(free));
            self.log.patch(stretch.start, &bytes)?;
            for lsn in unfilled {
                self.log.damaged(lsn, "a frame's header is lost");
            }
        }
        Ok(true)
    }

    /// Where in `stretches` an entry was, if the cache knows, or the tree points at one of its records.
    fn place_of(&self, entry: &Entry, stretches: &[Range<Lsn>]) -> Result<Option<Lsn>> {
        let vlsn = entry.id.vlsn;
        if let Some(cached) = self.read_recent(vlsn..vlsn.next(), 0).and_then(|mut found| found.pop()) {
            return Ok(cached.lsn);
        }
        let view = self.view();
        if entry.kind != EntryKind::Batch || vlsn >= view.applied().next_vlsn() {
            return Ok(None);
        }
        let Ok(batch) = Batch::decode(&entry.payload) else { return Ok(None) };
        let before_payload = entry.frame_bytes() - entry.payload.len();
        // Of two records for one slot, the tree points at the later.
        for (record, bytes) in batch.records.into_iter().rev() {
            let Record::Put { database, key, meta, .. } = record else { continue };
            let position = Position::new(database, key, meta.revision);
            let cursor = view.tree()?.seek(position)?;
            let slot = cursor.current().filter(|(found, _)| *found == position);
            let Some(version) = slot.and_then(|(_, version)| version) else { continue };
            let is_here = stretches.iter().any(|stretch| stretch.contains(&version.record.lsn));
            if is_here && version.meta == meta && version.record.bytes as usize == bytes.len() {
                return Ok(Some(Lsn(version.record.lsn.0 - (before_payload + bytes.start) as u64)));
            }
        }
        Ok(None)
    }

    /// Seals a gap's bytes, as they are, as one frame of moved records. Call it once nothing that the tree
    /// needs is still damaged in it. Returns false if the gap may hold live entries, or the volume has no
    /// room for a checkpoint. Waits for the disk.
    #[doc(hidden)]
    pub fn fill_gap(&self, gap: &Gap) -> Result<bool> {
        if !gap.entries.is_empty() || (gap.bytes as usize) < HEADER_BYTES {
            return Ok(false);
        }
        if !self.space.capacity.limits().allows_checkpoint() {
            return Ok(false);
        }
        // Recovery must need nothing of the gap: no marker in it, and no node or record through an older tree.
        self.checkpoint()?;
        if self.examine(gap.start)?.is_none() {
            return Ok(true);
        }
        let bytes = self.present_bytes(gap.start, gap.bytes)?;
        let draft = FrameDraft::filler(&bytes[HEADER_BYTES..]);
        let (_, sealed) = draft.seal(self.log.salt, gap.start, self.durable_offset_at(gap.start));
        *self.log.damage.fills.lock().entry(gap.start.file()).or_default() += 1;
        self.log.patch(gap.start, &sealed).map(|()| true)
    }

    /// What the file holds of a stretch, with zeros for what it has lost of its end.
    fn present_bytes(&self, lsn: Lsn, bytes: u32) -> Result<Vec<u8>> {
        let mut present = self.log.read(Extent { lsn, bytes })?.to_vec();
        present.resize(bytes as usize, 0);
        Ok(present)
    }

    /// What a frame that is written again at `lsn` may claim to be durable.
    fn durable_offset_at(&self, lsn: Lsn) -> u32 {
        let durable = self.log.durable().min(lsn);
        if durable.file() == lsn.file() { durable.offset() } else { 0 }
    }
}
