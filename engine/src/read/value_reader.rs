//! Reads a large value with the memory of a small one.
//!
//! A record's checksum covers all of it, and no byte may be given out unchecked. So the record is read
//! twice. The first pass checks it, and notes a checksum for each piece. The second checks each piece
//! against its own.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use crc32fast::Hasher;

use crate::common::fault::Result;
use crate::format::batch::Record;
use crate::format::database_id::DatabaseId;
use crate::log::Extent;
use crate::read::view::View;
use crate::tree::Version;

pub struct ValueReader {
    view: Arc<View>,
    /// Those not yet given, each with its checksum.
    pieces: VecDeque<(Extent, u32)>,
}

impl ValueReader {
    /// Checks the record of `version`, whose own `database` and `key` these are. Waits for the disk.
    pub fn new(
        view: Arc<View>,
        database: DatabaseId,
        key: &[u8],
        version: Version,
        piece_bytes: usize,
    ) -> Result<Self> {
        let log = &view.store.log;
        let record = version.record;
        let part = |offset: usize, bytes: usize| Extent {
            lsn: record.lsn.plus(offset),
            bytes: bytes.min(record.bytes as usize - offset) as u32,
        };
        let mut expected = Vec::new();
        Record::Put { database, key, value: &[], meta: version.meta }.encode(&mut expected);
        let head = log.read(part(0, expected.len()))?;
        // The checksum and the length come first, and only they depend on the value.
        if head.get(8..) != expected.get(8..) {
            return Err(log.damaged(record.lsn, "a record is not the version that the tree says"));
        }
        let mut whole = Hasher::new();
        let mut pieces = VecDeque::new();
        whole.update(&head[4..]);
        for offset in (head.len()..record.bytes as usize).step_by(piece_bytes) {
            let extent = part(offset, piece_bytes);
            let mut own = Hasher::new();
            own.update(&log.read(extent)?);
            whole.combine(&own);
            pieces.push_back((extent, own.finalize()));
        }
        if whole.finalize() != (&head[..]).get_u32_le() {
            return Err(log.damaged(record.lsn, "a record's checksum does not match"));
        }
        Ok(Self { view, pieces })
    }

    pub fn remaining_bytes(&self) -> usize {
        self.pieces.iter().map(|(extent, _)| extent.bytes as usize).sum()
    }

    /// After damage it can be called again, for the same piece. Waits for the disk.
    pub fn next_piece(&mut self) -> Result<Option<Bytes>> {
        let Some(&(extent, checksum)) = self.pieces.front() else { return Ok(None) };
        let log = &self.view.store.log;
        let piece = log.read(extent)?;
        if crc32fast::hash(&piece) != checksum {
            return Err(log.damaged(extent.lsn, "a value changed between two reads"));
        }
        self.pieces.pop_front();
        Ok(Some(piece))
    }
}
