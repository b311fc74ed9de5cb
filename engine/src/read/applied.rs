//! The counters and the membership that applying entries has reached.

use bytes::Bytes;
use matchpoint_vlsn::{EntryId, Vlsn};

use crate::format::codec::{Decoded, Decoder, Encode};

/// What the applied entries add up to, apart from the tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Applied {
    pub entry: Option<EntryId>,
    /// The last membership entry, with its payload.
    pub membership: Option<(EntryId, Bytes)>,
    /// The number of the last batch, or 0.
    pub batch: u64,
    /// An empty store is at revision 1.
    pub revision: u64,
    /// The oldest revision that can be read, or 0 for all.
    pub horizon: u64,
    /// Group time: how long masters have been at work.
    pub time_ms: u64,
    /// What had expired by this group time is gone from the store's own tables.
    pub horizon_time_ms: u64,
}

impl Default for Applied {
    fn default() -> Self {
        Self {
            entry: None,
            membership: None,
            batch: 0,
            revision: 1,
            horizon: 0,
            time_ms: 0,
            horizon_time_ms: 0,
        }
    }
}

impl Applied {
    /// The first entry that is not applied yet.
    pub(crate) fn next_vlsn(&self) -> Vlsn {
        Vlsn::after(self.entry.map(|id| id.vlsn))
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put_option(self.entry, Encode::put_id);
        out.put_option(self.membership.as_ref(), |out, (id, payload)| {
            out.put_id(*id);
            out.put_counted(payload);
        });
        for field in [self.batch, self.revision, self.horizon, self.time_ms, self.horizon_time_ms] {
            out.put_varint(field);
        }
    }

    pub(crate) fn decode(input: &mut Decoder) -> Decoded<Self> {
        Ok(Self {
            entry: input.option(Decoder::id)?,
            membership: input.option(|input| Ok((input.id()?, Bytes::copy_from_slice(input.counted()?))))?,
            batch: input.varint()?,
            revision: input.varint()?,
            horizon: input.varint()?,
            time_ms: input.varint()?,
            horizon_time_ms: input.added(Decoder::varint)?,
        })
    }
}
