//! The unit of the log: a checksummed header and a checksummed body.

use bytes::{BufMut, Bytes};
use matchpoint_vlsn::Lsn;

use crate::format::codec::{Decoded, Decoder, Malformed};

pub(crate) const HEADER_BYTES: usize = 17;

/// Room for the largest entry, and for the checkpoint of a log of many terabytes.
const MAX_BODY_BYTES: usize = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FrameKind {
    Entry = 1,
    Commit = 2,
    RollbackStart = 3,
    RollbackEnd = 4,
    Purge = 5,
    Leaf = 6,
    /// A branch of format version 1, which says nothing of what lies under its children.
    PlainBranch = 7,
    Checkpoint = 8,
    MovedRecord = 9,
    LeafDelta = 10,
    Branch = 11,
}

impl FrameKind {
    fn decode(code: u8) -> Decoded<Self> {
        use FrameKind::*;
        let kinds = [
            Entry,
            Commit,
            RollbackStart,
            RollbackEnd,
            Purge,
            Leaf,
            PlainBranch,
            Checkpoint,
            MovedRecord,
            LeafDelta,
            Branch,
        ];
        kinds.into_iter().find(|&kind| kind as u8 == code).ok_or(Malformed("a frame's kind is unknown"))
    }
}

/// A stretch of bytes in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    pub lsn: Lsn,
    pub bytes: u32,
}

#[derive(Clone, Debug)]
pub(crate) struct Frame {
    pub lsn: Lsn,
    pub kind: FrameKind,
    pub body: Bytes,
}

impl Frame {
    pub fn extent(&self) -> Extent {
        Extent { lsn: self.lsn, bytes: (HEADER_BYTES + self.body.len()) as u32 }
    }

    pub fn end(&self) -> Lsn {
        self.lsn.plus(HEADER_BYTES + self.body.len())
    }

    /// Decodes the frame at the start of `bytes`.
    pub fn decode(salt: u32, lsn: Lsn, bytes: &Bytes) -> Decoded<Self> {
        let header = Header::decode(salt, lsn, bytes)?;
        let body = bytes.get(HEADER_BYTES..header.frame_bytes()).ok_or(Malformed("a frame is cut short"))?;
        if crc32fast::hash(body) != header.body_checksum {
            return Err(Malformed("a frame's checksum does not match"));
        }
        Ok(Self { lsn, kind: header.kind, body: bytes.slice_ref(body) })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub kind: FrameKind,
    body_bytes: usize,
    /// How much of this file was durable when the frame was appended.
    pub durable_offset: u32,
    pub body_checksum: u32,
}

impl Header {
    pub fn decode(salt: u32, lsn: Lsn, bytes: &[u8]) -> Decoded<Self> {
        let header = bytes.get(..HEADER_BYTES).ok_or(Malformed("a frame's header is cut short"))?;
        let mut input = Decoder::new(header);
        let checksum = input.u32()?;
        let kind = FrameKind::decode(input.u8()?)?;
        let body_bytes = input.u32()? as usize;
        let durable_offset = input.u32()?;
        let body_checksum = input.u32()?;
        if body_bytes > MAX_BODY_BYTES || checksum != header_checksum(salt, lsn, &header[4..]) {
            return Err(Malformed("a frame header's checksum does not match"));
        }
        Ok(Self { kind, body_bytes, durable_offset, body_checksum })
    }

    pub fn frame_bytes(&self) -> usize {
        HEADER_BYTES + self.body_bytes
    }

    /// Whether `frame` starts with a header that has the length and the checksum of the rest. The header's own
    /// checksum is not looked at.
    pub(super) fn is_for(frame: &[u8]) -> bool {
        let (header, body) = frame.split_at(HEADER_BYTES);
        header[5..9] == (body.len() as u32).to_le_bytes()
            && header[13..] == crc32fast::hash(body).to_le_bytes()
    }
}

/// Recovery searches a damaged file for headers, and a user's value may hold bytes that look like one. So the
/// checksum also covers the log's secret salt and the frame's LSN.
pub(super) fn header_checksum(salt: u32, lsn: Lsn, fields: &[u8]) -> u32 {
    let mut checked = [0; 12 + HEADER_BYTES - 4];
    let mut out = &mut checked[..];
    out.put_u32_le(salt);
    out.put_u64_le(lsn.0);
    out.put_slice(fields);
    crc32fast::hash(&checked)
}

/// A frame that has no LSN yet. Its body is copied and checksummed before any lock is taken.
pub(crate) struct FrameDraft {
    kind: FrameKind,
    bytes: Vec<u8>,
    body_checksum: u32,
}

impl FrameDraft {
    pub fn new(kind: FrameKind, expected_bytes: usize, write_body: impl FnOnce(&mut Vec<u8>)) -> Self {
        let mut bytes = Vec::with_capacity(HEADER_BYTES + expected_bytes);
        bytes.put_bytes(0, HEADER_BYTES);
        write_body(&mut bytes);
        assert!(bytes.len() - HEADER_BYTES <= MAX_BODY_BYTES, "a {kind:?} frame is too large to read back");
        Self { kind, body_checksum: crc32fast::hash(&bytes[HEADER_BYTES..]), bytes }
    }

    pub fn frame_bytes(&self) -> usize {
        self.bytes.len()
    }

    /// A frame that stands in for bytes which are no longer needed as they were. Its kind is that of moved
    /// records, which every scan passes over, so the tree may go on pointing at records among them.
    pub fn filler(body: &[u8]) -> Self {
        Self::new(FrameKind::MovedRecord, body.len(), |out| out.extend_from_slice(body))
    }

    /// Whether this is the frame that `header` was written for.
    pub fn fits(&self, header: &Header) -> bool {
        (self.kind, self.bytes.len(), self.body_checksum)
            == (header.kind, header.frame_bytes(), header.body_checksum)
    }

    /// Completes the header. Returns the frame, and all its bytes.
    pub fn seal(mut self, salt: u32, lsn: Lsn, durable_offset: u32) -> (Frame, Bytes) {
        let body_bytes = (self.bytes.len() - HEADER_BYTES) as u32;
        let mut fields = &mut self.bytes[4..HEADER_BYTES];
        fields.put_u8(self.kind as u8);
        fields.put_u32_le(body_bytes);
        fields.put_u32_le(durable_offset);
        fields.put_u32_le(self.body_checksum);
        let checksum = header_checksum(salt, lsn, &self.bytes[4..HEADER_BYTES]);
        self.bytes[..4].copy_from_slice(&checksum.to_le_bytes());
        let bytes = Bytes::from(self.bytes);
        (Frame { lsn, kind: self.kind, body: bytes.slice(HEADER_BYTES..) }, bytes)
    }
}
