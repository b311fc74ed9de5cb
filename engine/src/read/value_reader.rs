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
use crate::log::protector::{FileHolder, FilesGuard, RevokeCallback};
use crate::log::{Extent, Log};
use crate::read::view::View;
use crate::tree::Version;

/// What keeps the record's file from being deleted.
enum Guard {
    View { _view: Arc<View> },
    File { _file: FilesGuard },
}

pub struct ValueReader {
    log: Arc<Log>,
    _guard: Guard,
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
        let pieces = Self::verify(&view, database, key, version, piece_bytes)?;
        Ok(Self { log: view.store.log.clone(), _guard: Guard::View { _view: view }, pieces })
    }

    /// As [`new`](Self::new), but it keeps only the record's file, and nothing of the tree. `revoke` is called if the
    /// disk runs short.
    #[doc(hidden)]
    pub fn detached(
        view: &View,
        database: DatabaseId,
        key: &[u8],
        version: Version,
        piece_bytes: usize,
        revoke: RevokeCallback,
    ) -> Result<Self> {
        let pieces = Self::verify(view, database, key, version, piece_bytes)?;
        let log = view.store.log.clone();
        let file =
            log.protector.protect_files(FileHolder::Scan, [version.record.lsn.file()].into(), Some(revoke));
        let file = file.ok_or_else(|| log.damaged(version.record.lsn, "its file has been given up"))?;
        Ok(Self { log, _guard: Guard::File { _file: file }, pieces })
    }

    fn verify(
        view: &View,
        database: DatabaseId,
        key: &[u8],
        version: Version,
        piece_bytes: usize,
    ) -> Result<VecDeque<(Extent, u32)>> {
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
        Ok(pieces)
    }

    pub fn remaining_bytes(&self) -> usize {
        self.pieces.iter().map(|(extent, _)| extent.bytes as usize).sum()
    }

    /// After damage it can be called again, for the same piece. Waits for the disk.
    pub fn next_piece(&mut self) -> Result<Option<Bytes>> {
        let Some(&(extent, checksum)) = self.pieces.front() else { return Ok(None) };
        let log = &self.log;
        let piece = log.read(extent)?;
        if crc32fast::hash(&piece) != checksum {
            return Err(log.damaged(extent.lsn, "a value changed between two reads"));
        }
        self.pieces.pop_front();
        Ok(Some(piece))
    }
}
