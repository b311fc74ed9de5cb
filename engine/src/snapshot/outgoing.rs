//! The sending side of a snapshot. It sends only bytes that it has verified, so damage never spreads.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use matchpoint_vlsn::FileNumber;

use super::{FilePrefix, Piece, Snapshot, checksum_of};
use crate::common::fault::Result;
use crate::disk::{Access, DiskPath};
use crate::log::protector::FilesGuard;
use crate::log::{FILE_HEADER_BYTES, Scanner, first_frame};

/// One file on its way out. Unless it is released, it stays on the disk even if the snapshot is dropped.
pub struct Outgoing {
    file: FileNumber,
    size: u32,
    /// Absent if the receiver has all of the file.
    scanner: Option<Scanner>,
    /// Where the next piece starts, and the checksum of all before it.
    sent: FilePrefix,
    /// The header or the frame that was verified last, and where in the file it starts.
    verified: Bytes,
    verified_offset: u32,
    piece_bytes: usize,
    is_finished: bool,
    _guard: Arc<FilesGuard>,
}

impl Snapshot {
    /// Starts sending one of the listed files, which must not have been released. It goes on from what
    /// the receiver holds, if that is the start of the same file. Waits for the disk.
    pub fn send(&self, file: FileNumber, held: FilePrefix) -> Result<Outgoing> {
        let size = self.listing.files[&file] as u32;
        let disk_path = DiskPath { disk: &**self.files.disk(), path: &self.files.path_of(file) };
        let continues = (FILE_HEADER_BYTES + 1..=size).contains(&held.bytes)
            && checksum_of(disk_path, held.bytes.into())? == held;
        let header = self.files.open_file(file, Access::Read)?.read(0, FILE_HEADER_BYTES as usize)?;
        let nothing =
            FilePrefix { header_checksum: FilePrefix::header_checksum_of(&header), ..FilePrefix::default() };
        let sent = if continues { held } else { nothing };
        let scanner =
            (sent.bytes < size).then(|| Scanner::new(&self.files, first_frame(file), [])).transpose()?;

        Ok(Outgoing {
            file,
            size,
            scanner,
            sent,
            verified: header,
            verified_offset: 0,
            piece_bytes: self.piece_bytes,
            is_finished: false,
            _guard: self.guard.clone(),
        })
    }
}

impl Outgoing {
    /// What the receiver holds once it has taken the pieces so far.
    pub fn sent(&self) -> FilePrefix {
        self.sent
    }

    /// Waits for the disk.
    pub fn next_piece(&mut self) -> Result<Option<Piece>> {
        if self.is_finished {
            return Ok(None);
        }
        let offset = self.sent.bytes;
        let mut piece = BytesMut::new();
        while let Some(scanner) = &mut self.scanner
            && piece.len() < self.piece_bytes
        {
            let next = offset as usize + piece.len();
            let rest = self.verified.get(next - self.verified_offset as usize..).unwrap_or_default();
            if !rest.is_empty() {
                piece.extend_from_slice(&rest[..rest.len().min(self.piece_bytes - piece.len())]);
            } else if next >= self.size as usize {
                break;
            } else if let Some((frame, bytes)) = scanner.next_before(self.size)? {
                self.verified = bytes;
                self.verified_offset = frame.lsn.offset();
            }
        }
        let mut hasher = crc32fast::Hasher::new_with_initial(self.sent.checksum);
        hasher.update(&piece);
        self.sent =
            FilePrefix { bytes: offset + piece.len() as u32, checksum: hasher.finalize(), ..self.sent };
        self.is_finished = self.sent.bytes >= self.size;
        let checksum = self.is_finished.then_some(self.sent.checksum);
        Ok(Some(Piece { file: self.file, offset, bytes: piece.freeze(), checksum }))
    }
}
