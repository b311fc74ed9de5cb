//! A replicated entry, and its frame in the log.

use bytes::{BufMut, Bytes};
use matchpoint_vlsn::{EntryId, Lsn};

use crate::format::batch::Batch;
use crate::format::codec::{Decoded, Decoder, Encode, Malformed};
use crate::log::{FrameDraft, FrameKind, HEADER_BYTES};

/// The largest payload of a replicated entry.
pub const MAX_ENTRY_BYTES: usize = 40 << 20;

/// The id and the kind.
pub(crate) const PREFIX_BYTES: usize = 17;
/// The frame of an entry with no payload.
pub(crate) const MIN_ENTRY_FRAME_BYTES: usize = HEADER_BYTES + PREFIX_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EntryKind {
    /// A new master's first entry. It has no payload.
    Blank = 0,
    /// The payload is a [`Batch`](crate::Batch).
    Batch = 1,
    /// The payload lists the group's members. The engine keeps it without reading it.
    Membership = 2,
}

impl TryFrom<u32> for EntryKind {
    type Error = Malformed;

    fn try_from(code: u32) -> Decoded<Self> {
        let kinds = [Self::Blank, Self::Batch, Self::Membership];
        kinds.into_iter().find(|&kind| kind as u32 == code).ok_or(Malformed("an entry's kind is unknown"))
    }
}

/// A replicated entry: byte for byte the same on every node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub id: EntryId,
    pub kind: EntryKind,
    pub payload: Bytes,
    /// Where this node's log has it. The engine sets it on the entries that it returns.
    pub lsn: Option<Lsn>,
}

/// What a log can give a member that asks for entries by their ids.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EntryCopies {
    /// The first of those entries, and perhaps some that follow it.
    Sound(Vec<Entry>),
    /// The log has, or may have, the first entry, but cannot read it.
    Damaged,
    /// The log has given up that entry, or whichever it had at that VLSN.
    Purged,
    /// The log has another entry at that VLSN, or ends before it.
    Absent,
}

impl Entry {
    pub fn new(id: EntryId, kind: EntryKind, payload: Bytes) -> Self {
        Self { id, kind, payload, lsn: None }
    }

    /// About how much memory or log the entry takes.
    pub fn weight_bytes(&self) -> usize {
        self.payload.len() + 128
    }

    pub(crate) fn frame_bytes(&self) -> usize {
        MIN_ENTRY_FRAME_BYTES + self.payload.len()
    }

    /// The bytes that every node's log has for this entry.
    #[doc(hidden)]
    pub fn to_bytes(&self) -> Bytes {
        let mut bytes = Vec::with_capacity(PREFIX_BYTES + self.payload.len());
        self.encode(&mut bytes);
        bytes.into()
    }

    /// The inverse of [`to_bytes`](Self::to_bytes). It verifies the checksums of a batch's records.
    #[doc(hidden)]
    pub fn from_bytes(bytes: &Bytes) -> Result<Self, Malformed> {
        let entry = Self::decode(Lsn(0), bytes)?;
        if entry.payload.len() > MAX_ENTRY_BYTES {
            return Err(Malformed("an entry is too large"));
        } else if entry.kind == EntryKind::Batch {
            Batch::decode(&entry.payload)?;
        }
        Ok(Self { lsn: None, ..entry })
    }

    pub(crate) fn payload_lsn(&self) -> Option<Lsn> {
        self.lsn.map(|lsn| lsn.plus(HEADER_BYTES + PREFIX_BYTES))
    }

    pub(crate) fn draft(&self) -> FrameDraft {
        FrameDraft::new(FrameKind::Entry, PREFIX_BYTES + self.payload.len(), |out| self.encode(out))
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_id(self.id);
        out.put_u8(self.kind as u8);
        out.put_slice(&self.payload);
    }

    pub(crate) fn decode(lsn: Lsn, body: &Bytes) -> Decoded<Self> {
        let mut input = Decoder::new(body);
        let id = input.id()?;
        let kind = u32::from(input.u8()?).try_into()?;
        Ok(Self { id, kind, payload: body.slice(PREFIX_BYTES..), lsn: Some(lsn) })
    }
}
