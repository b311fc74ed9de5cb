//! Reads the history's entries, each from a log that has it sound.
//!
//! Every record has a checksum of its own. So an entry that is damaged in every log is put together record by
//! record, and is lost only if the same record is damaged everywhere.

use std::ops::Range;

use bytes::{Buf, Bytes};
use matchpoint_vlsn::Vlsn;

use super::frames::{Found, Scan};
use super::history::Share;
use super::source::Source;
use super::survey::Run;
use crate::entries::entry::EntryKind;
use crate::format::batch::Record;
use crate::format::codec::Decoder;
use crate::log::{Extent, Frame, FrameKind, HEADER_BYTES};

/// What an entry's body has before its payload.
pub(super) const ID_AND_KIND_BYTES: usize = 17;
/// What a record has before its fields.
const CHECKSUM_AND_LENGTH_BYTES: usize = 8;

/// Where the record at `start` ends, going by its own length.
fn record_at(bytes: &[u8], start: usize) -> Option<Range<usize>> {
    let length = bytes.get(start + 4..start + CHECKSUM_AND_LENGTH_BYTES)?.get_u32_le() as usize;
    let end = start + CHECKSUM_AND_LENGTH_BYTES + length;
    (length > 0 && end <= bytes.len()).then_some(start..end)
}

/// The records that lie side by side in `bytes`, unverified.
pub(super) fn records_in(bytes: &[u8]) -> impl Iterator<Item = Range<usize>> {
    std::iter::successors(record_at(bytes, 0), |last| record_at(bytes, last.end))
}

/// Finds one log's entries. It is quick for rising VLSNs.
pub(super) struct EntryCursor<'a> {
    source: &'a Source,
    /// The start of the run that the scan is in, and the next entry that it will find.
    scan: Option<(Vlsn, Vlsn, Scan<'a>)>,
}

impl<'a> EntryCursor<'a> {
    pub fn new(source: &'a Source) -> Self {
        Self { source, scan: None }
    }

    fn run_of(&self, vlsn: Vlsn) -> Option<Run> {
        let runs = &self.source.survey.runs;
        runs.get(runs.partition_point(|run| run.end <= vlsn)).filter(|run| run.first <= vlsn).copied()
    }

    /// The entry's frame. Its body is damaged if its run is.
    pub fn frame(&mut self, vlsn: Vlsn) -> Option<Frame> {
        let run = self.run_of(vlsn)?;
        self.scan.take_if(|(first, next, _)| *first != run.first || *next > vlsn);
        let log = &self.source.log;
        let (_, next, scan) = self.scan.get_or_insert_with(|| (run.first, run.first, log.scan(run.lsn)));
        let mut frames = scan.filter_map(|found| match found {
            Found::Sound(frame) | Found::Damaged(frame) => Some(frame).filter(|f| f.kind == FrameKind::Entry),
            Found::Unreadable(_) => None,
        });
        let skipped = (vlsn.0 - next.0) as usize;
        *next = vlsn.next();
        frames.nth(skipped)
    }
}

/// One record of an entry.
pub(super) struct Part {
    pub source: usize,
    pub extent: Extent,
    bytes: Bytes,
    pub is_sound: bool,
}

impl Part {
    /// For a damaged record, what its bytes now say, if they say anything.
    pub fn record(&self) -> Option<Record<'_>> {
        Decoder::whole(&self.bytes, Record::decode_unchecked).ok()
    }
}

/// As much of an entry as any log holds.
#[derive(Default)]
pub(super) struct Assembled {
    /// The batch's group time, or 0 if that is not known.
    pub time_ms: u64,
    pub parts: Vec<Part>,
    /// Whether there may be records besides `parts`.
    pub has_unreadable_rest: bool,
}

impl Assembled {
    pub fn is_whole(&self) -> bool {
        !self.has_unreadable_rest && self.parts.iter().all(|part| part.is_sound)
    }

    /// Puts the entry at `vlsn` together from the frames that some logs have of it.
    fn from_copies(vlsn: Vlsn, copies: &[(usize, Frame)]) -> Self {
        let part_at = |start: usize| {
            let parts = copies.iter().filter_map(|(source, frame)| {
                let range = record_at(&frame.body, start)?;
                let extent = Extent { lsn: frame.lsn.plus(HEADER_BYTES + start), bytes: range.len() as u32 };
                let bytes = frame.body.slice(range);
                let is_sound = Decoder::whole(&bytes, Record::decode).is_ok();
                Some(Part { source: *source, extent, bytes, is_sound })
            });
            parts.max_by_key(|part| part.is_sound)
        };
        // Where the records start depends on two numbers before them, which any copy may have wrong.
        let from_header_of = |(_, frame): &(usize, Frame)| {
            let mut input = Decoder::new(frame.body.get(ID_AND_KIND_BYTES..)?);
            let (_number, time_ms) = (input.varint::<u64>().ok()?, input.varint().ok()?);
            let mut start = frame.body.len() - input.remaining();
            let mut parts = Vec::new();
            while let Some(part) = part_at(start) {
                start += part.bytes.len();
                parts.push(part);
            }
            // A damaged length may have taken in the records after it.
            let is_garbled = parts.iter().any(|part| part.record().is_none());
            Some(Self { time_ms, parts, has_unreadable_rest: start != frame.body.len() || is_garbled })
        };
        let sound_parts = |assembled: &Self| assembled.parts.iter().filter(|part| part.is_sound).count();
        let best =
            copies.iter().filter_map(from_header_of).max_by_key(|one| (one.is_whole(), sound_parts(one)));
        let is_no_batch = |(_, frame): &(usize, Frame)| {
            let is_membership = frame.body.get(ID_AND_KIND_BYTES - 1) == Some(&(EntryKind::Membership as u8));
            let has_its_vlsn = Decoder::new(&frame.body).id().is_ok_and(|id| id.vlsn == vlsn);
            frame.body.len() == ID_AND_KIND_BYTES || (is_membership && has_its_vlsn)
        };
        match best {
            // A backup has no members, so it loses nothing with such an entry.
            _ if best.as_ref().map_or(0, sound_parts) == 0 && copies.iter().any(is_no_batch) => {
                Self::default()
            }
            Some(best) => best,
            None => Self { has_unreadable_rest: true, ..Self::default() },
        }
    }
}

/// The history's entries.
pub(super) struct Entries<'a> {
    /// One for each source, with the end of its share.
    cursors: Vec<(EntryCursor<'a>, Vlsn)>,
}

impl<'a> Entries<'a> {
    pub fn new(sources: &'a [Source], shares: &[Share]) -> Self {
        let cursor = |(source, share): (&'a Source, &Share)| (EntryCursor::new(source), share.end);
        Self { cursors: sources.iter().zip(shares).map(cursor).collect() }
    }

    /// `None` if no log has any of it.
    pub fn get(&mut self, vlsn: Vlsn) -> Option<Assembled> {
        let has_sound = |(cursor, end): &(EntryCursor, Vlsn)| {
            vlsn < *end && cursor.run_of(vlsn).is_some_and(|run| run.term.is_some())
        };
        let sound = self.cursors.iter().position(has_sound);
        let wanted = self.cursors.iter_mut().enumerate();
        let wanted = wanted.filter(|(source, (_, end))| sound.map_or(vlsn < *end, |sound| sound == *source));
        let copies: Vec<_> =
            wanted.filter_map(|(source, (cursor, _))| Some((source, cursor.frame(vlsn)?))).collect();
        let assembled = (!copies.is_empty()).then(|| Assembled::from_copies(vlsn, &copies))?;
        // Only the frame's checksum covers the time.
        Some(Assembled { time_ms: if sound.is_some() { assembled.time_ms } else { 0 }, ..assembled })
    }

    /// The stretches of which some log has a run that is `wanted`, in order.
    fn held(&self, wanted: impl Fn(&Run) -> bool) -> Vec<Range<Vlsn>> {
        let of_source = |(cursor, end): &(EntryCursor, Vlsn)| {
            let runs = cursor.source.survey.runs.iter().filter(|run| wanted(run) && run.first < *end);
            runs.map(|run| run.first..run.end.min(*end)).collect::<Vec<_>>()
        };
        joined(self.cursors.iter().flat_map(of_source).collect())
    }

    /// The VLSNs in `within` of which some log has anything.
    pub fn present(&self, within: Range<Vlsn>) -> impl Iterator<Item = Vlsn> + use<> {
        let clamp = move |held: Range<Vlsn>| held.start.max(within.start).0..held.end.min(within.end).0;
        self.held(|_| true).into_iter().flat_map(clamp).map(Vlsn)
    }

    /// The stretches before `end` that cannot be had whole, in order.
    pub fn missing(&mut self, end: Vlsn) -> Vec<Range<Vlsn>> {
        let mut whole = self.held(|run| run.term.is_some());
        for vlsn in self.held(|run| run.term.is_none()).into_iter().flat_map(|held| held.start.0..held.end.0)
        {
            if self.get(Vlsn(vlsn)).is_some_and(|entry| entry.is_whole()) {
                whole.push(Vlsn(vlsn)..Vlsn(vlsn + 1));
            }
        }
        let mut next = Vlsn(0);
        let mut missing = Vec::new();
        for held in joined(whole).into_iter().chain([end..end]) {
            missing.extend((next < held.start).then_some(next..held.start));
            next = held.end;
        }
        missing
    }
}

/// Sorts stretches, and makes one of those that touch.
fn joined(mut stretches: Vec<Range<Vlsn>>) -> Vec<Range<Vlsn>> {
    stretches.sort_by_key(|stretch| stretch.start);
    stretches.dedup_by(|later, earlier| {
        let touches = later.start <= earlier.end;
        if touches {
            earlier.end = earlier.end.max(later.end);
        }
        touches
    });
    stretches
}
