//! How much of each file the tree still needs.
//!
//! The counts are of live bytes. Whatever else a file holds (replaced nodes, rolled-back entries,
//! markers, nodes orphaned by a crash) is obsolete without anyone having to count it.

use std::collections::BTreeMap;

use matchpoint_vlsn::FileNumber;

use crate::codec::{Decoded, Decoder, Encode};
use crate::log::Extent;

#[derive(Clone, Copy)]
pub(crate) enum Content {
    Record,
    Node,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Utilization {
    /// Indexed by [`Content`]. A file with nothing live has no row.
    live_bytes: BTreeMap<FileNumber, [u64; 2]>,
    total_bytes: u64,
}

impl Utilization {
    pub fn add(&mut self, content: Content, extent: Extent) {
        self.live_bytes.entry(extent.lsn.file()).or_default()[content as usize] += u64::from(extent.bytes);
        self.total_bytes += u64::from(extent.bytes);
    }

    pub fn remove(&mut self, content: Content, extent: Extent) {
        let row = self.live_bytes.entry(extent.lsn.file()).or_default();
        let left = row[content as usize].checked_sub(extent.bytes.into());
        row[content as usize] = left.expect("only bytes that were counted live become obsolete");
        self.total_bytes -= u64::from(extent.bytes);
        if *row == [0, 0] {
            self.live_bytes.remove(&extent.lsn.file());
        }
    }

    pub fn total_bytes(&self) -> u64 {
        self.total_bytes
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_list(self.live_bytes.iter(), |out, (file, &[records, nodes])| {
            [file.0.into(), records, nodes].into_iter().for_each(|field| out.put_varint(field));
        });
    }

    pub fn decode(input: &mut Decoder) -> Decoded<Self> {
        let rows =
            input.list(|input| Ok((FileNumber(input.varint()?), [input.varint()?, input.varint()?])))?;
        let total_bytes = rows.iter().flat_map(|(_, row)| row).sum();
        Ok(Self { live_bytes: rows.into_iter().collect(), total_bytes })
    }
}
