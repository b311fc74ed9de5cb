//! The small local frames that record what happened to the replicated entries.

use matchpoint_vlsn::{EntryId, Lsn, Vlsn};

use crate::format::codec::{Decoded, Decoder, Encode};
use crate::log::{Frame, FrameDraft, FrameKind};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Marker {
    /// The known commit point. One follows each sync, because its header records how much of the file is
    /// durable. That lets recovery tell damage in the synced bytes from a torn tail.
    Commit(Option<Vlsn>),
    RollbackStart {
        matchpoint: Option<Vlsn>,
        after: Lsn,
    },
    RollbackEnd {
        start: Lsn,
    },
    /// Entries up to this one are no longer served.
    Purge(EntryId),
}

impl Marker {
    pub fn draft(self) -> FrameDraft {
        match self {
            Self::Commit(vlsn) => FrameDraft::new(FrameKind::Commit, 8, |out| out.put_optional_vlsn(vlsn)),
            Self::RollbackStart { matchpoint, after } => {
                FrameDraft::new(FrameKind::RollbackStart, 16, |out| {
                    out.put_optional_vlsn(matchpoint);
                    out.put_lsn(after);
                })
            }
            Self::RollbackEnd { start } => {
                FrameDraft::new(FrameKind::RollbackEnd, 8, |out| out.put_lsn(start))
            }
            Self::Purge(id) => FrameDraft::new(FrameKind::Purge, 16, |out| out.put_id(id)),
        }
    }

    pub fn frame_bytes(self) -> usize {
        self.draft().frame_bytes()
    }

    /// The marker in `frame`, if it is of a marker's kind.
    pub fn decode(frame: &Frame) -> Decoded<Option<Self>> {
        let decode: fn(&mut Decoder) -> Decoded<Self> = match frame.kind {
            FrameKind::Commit => |input| input.optional_vlsn().map(Self::Commit),
            FrameKind::RollbackStart => {
                |input| Ok(Self::RollbackStart { matchpoint: input.optional_vlsn()?, after: input.lsn()? })
            }
            FrameKind::RollbackEnd => |input| Ok(Self::RollbackEnd { start: input.lsn()? }),
            FrameKind::Purge => |input| input.id().map(Self::Purge),
            _ => return Ok(None),
        };
        Decoder::whole(&frame.body, decode).map(Some)
    }
}
