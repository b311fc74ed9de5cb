//! What a log says about its replicated entries: which are alive, where, and which are committed.
//!
//! The running engine and recovery feed it the same entries and markers in the same order, so both
//! reach the same state and check the same rules.

use std::sync::Arc;

use bytes::BufMut;
use matchpoint_syncup::{Period, Periods};
use matchpoint_vlsn::{EntryId, FileNumber, Lsn, Mapping, OrNone, Stride, Term, TermSpan, TermTable};
use matchpoint_vlsn::{Vlsn, VlsnIndex, VlsnRange};

use crate::common::fault::{Fault, Result};
use crate::entries::entry::{Entry, EntryCopies};
use crate::entries::marker::Marker;
use crate::format::codec::{Decoded, Decoder, Encode, Malformed};
use crate::log::{Files, Frame, FrameKind};

#[derive(Clone)]
pub(crate) struct EntryIndex {
    pub vlsns: VlsnIndex,
    pub terms: TermTable,
    pub periods: Arc<Periods>,
    pub purged: Option<EntryId>,
    pub committed: Option<Vlsn>,
}

impl EntryIndex {
    pub fn new(stride: Stride) -> Self {
        let vlsns = VlsnIndex::new(stride);
        Self { vlsns, terms: TermTable::default(), periods: Arc::default(), purged: None, committed: None }
    }

    pub fn last(&self) -> Option<Vlsn> {
        self.terms.last().map(|id| id.vlsn)
    }

    /// The file of the first live entry from `vlsn` on, if the log has one.
    pub fn first_file_from(&self, vlsn: Vlsn) -> Option<FileNumber> {
        self.vlsns.files(vlsn).next().map(|(file, _)| file)
    }

    /// The first entry that has not been purged.
    pub fn first(&self) -> Vlsn {
        Vlsn::after(self.purged.map(|id| id.vlsn))
    }

    /// Why a read has not found the entry `id`.
    pub fn explain_lack(&self, id: EntryId) -> EntryCopies {
        match self.terms.id_of(id.vlsn) {
            Some(own) if own != id => EntryCopies::Absent,
            _ if id.vlsn < self.first() => EntryCopies::Purged,
            Some(_) => EntryCopies::Damaged,
            None => EntryCopies::Absent,
        }
    }

    pub fn note_entry(&mut self, id: EntryId, lsn: Lsn) -> Result<()> {
        self.periods.check_entry(lsn)?;
        self.terms.push(id).map_err(|error| Fault::Integrity(format!("at LSN {lsn}, {error}")))?;
        Ok(self.vlsns.push(Mapping { vlsn: id.vlsn, lsn })?)
    }

    pub fn note_marker(&mut self, marker: Marker, lsn: Lsn) -> Result<()> {
        match marker {
            Marker::Commit(vlsn) if vlsn > self.last() => {
                let vlsn = OrNone(vlsn);
                let last = OrNone(self.last());
                let what = format!("the commit of VLSN {vlsn} at LSN {lsn} is past the last entry, {last}");
                return Err(Fault::Integrity(what));
            }
            Marker::Commit(vlsn) => self.committed = self.committed.max(vlsn),
            Marker::RollbackStart { matchpoint, after } => {
                let fixed = self.committed.max(self.purged.map(|id| id.vlsn));
                Arc::make_mut(&mut self.periods).start(Period { matchpoint, after, start: lsn }, fixed)?;
                self.vlsns.truncate_tail(matchpoint);
                self.terms.truncate_tail(matchpoint);
            }
            Marker::RollbackEnd { start } => Arc::make_mut(&mut self.periods).end(start, lsn)?,
            Marker::Purge(id) => {
                if Some(id.vlsn) > self.last() {
                    self.terms.skip_to(id)?;
                }
                self.vlsns.truncate_head(id.vlsn.next());
                self.purged = self.purged.max(Some(id));
            }
        }
        Ok(())
    }

    /// Notes a frame read from the log.
    pub fn note_frame(&mut self, files: &Files, frame: &Frame) -> Result<()> {
        let damage = |what| files.damage(frame.lsn, what);
        if frame.kind == FrameKind::Entry {
            return self.note_entry(Entry::decode(frame.lsn, &frame.body).map_err(damage)?.id, frame.lsn);
        }
        Marker::decode(frame).map_err(damage)?.map_or(Ok(()), |marker| self.note_marker(marker, frame.lsn))
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_optional_vlsn(self.committed);
        out.put_option(self.purged, Encode::put_id);
        out.put_list(self.terms.spans().iter(), |out, span| {
            [span.term.0, span.first.0, span.last.0].into_iter().for_each(|field| out.put_varint(field));
        });
        out.put_list(self.periods.all().iter(), |out, period| {
            out.put_optional_vlsn(period.matchpoint);
            out.put_lsn(period.after);
            out.put_lsn(period.start);
        });
        out.put_u8(self.periods.unfinished().is_some().into());
        out.put_option(self.vlsns.range(), |out, range| {
            out.put_varint(range.first.0);
            out.put_varint(range.last.0);
            let mut previous = Mapping { vlsn: Vlsn(0), lsn: Lsn(0) };
            out.put_list(self.vlsns.mappings().collect::<Vec<_>>().into_iter(), |out, mapping| {
                out.put_varint(mapping.vlsn.0 - previous.vlsn.0);
                out.put_varint(mapping.lsn.0 - previous.lsn.0);
                previous = mapping;
            });
        });
    }

    pub fn decode(stride: Stride, input: &mut Decoder) -> Decoded<Self> {
        let committed = input.optional_vlsn()?;
        let purged = input.option(Decoder::id)?;
        let spans = input.list(|input| {
            let term = input.varint()?;
            let first = input.varint()?;
            let last = input.varint()?;
            Ok(TermSpan { term: Term(term), first: Vlsn(first), last: Vlsn(last) })
        })?;
        let terms = TermTable::restore(spans).map_err(|_| Malformed("the term table is out of order"))?;
        let periods = input.list(|input| {
            Ok(Period { matchpoint: input.optional_vlsn()?, after: input.lsn()?, start: input.lsn()? })
        })?;
        let periods = Periods::restore(&periods, input.flag()?)
            .map_err(|_| Malformed("the rollback periods overlap"))?;
        let vlsns = input.option(|input| {
            let range = VlsnRange { first: Vlsn(input.varint()?), last: Vlsn(input.varint()?) };
            let mut vlsn = 0u64;
            let mut lsn = 0u64;
            let mappings = input.list(|input| {
                vlsn = vlsn.wrapping_add(input.varint()?);
                lsn = lsn.wrapping_add(input.varint()?);
                Ok(Mapping { vlsn: Vlsn(vlsn), lsn: Lsn(lsn) })
            })?;
            VlsnIndex::restore(stride, range, &mappings)
                .map_err(|_| Malformed("the VLSN index is out of order"))
        })?;
        let vlsns = vlsns.unwrap_or_else(|| VlsnIndex::new(stride));
        Ok(Self { vlsns, terms, periods: periods.into(), purged, committed })
    }
}
