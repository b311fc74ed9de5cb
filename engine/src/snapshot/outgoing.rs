//! The sending side of a snapshot. It sends only bytes that it has verified, so damage never spreads.
//!
//! A sender that meets damage can go on once that has been repaired. But a repair may end by sealing the damaged
//! bytes as a sound frame, because the present tree does not need them. The snapshot's older tree still may, so
//! it is searched before such a file is finished.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use matchpoint_vlsn::{FileNumber, Lsn, Vlsn};

use super::{FilePrefix, Piece, Snapshot, checksum_of};
use crate::common::fault::Result;
use crate::disk::{Access, DiskPath};
use crate::entries::entry_log::EntryLog;
use crate::log::protector::{FileHolder, FilesGuard};
use crate::log::{Extent, FILE_HEADER_BYTES, Scanner, first_frame};
use crate::repair::search::TreeSearch;
use crate::tree::{Child, Image, NodeStore, TreeRef};

pub(super) struct SnapshotTree {
    pub nodes: Arc<NodeStore>,
    pub root: Extent,
    /// Those that it points into.
    pub files: BTreeSet<FileNumber>,
    pub entries: Arc<EntryLog>,
    /// The snapshot's first entry, and the files that have its entries.
    pub first: Vlsn,
    pub entry_files: BTreeSet<FileNumber>,
    /// How many gaps of each file had been filled when the snapshot was taken.
    pub fills: BTreeMap<FileNumber, u64>,
}

impl SnapshotTree {
    /// Whether a repair may have given up something that the snapshot needs of `file`. Waits for the disk.
    fn is_outdated(&self, file: FileNumber) -> Result<bool> {
        let log = &self.nodes.log;
        if log.damage.fills.lock().get(&file) == self.fills.get(&file) {
            return Ok(false);
        } else if self.entry_files.contains(&file) && self.entries.index().first() > self.first {
            // A gap is filled over entries once they are purged, but the snapshot's index still has them.
            return Ok(true);
        } else if !self.files.contains(&file) {
            return Ok(false);
        }
        // Files that have been sent may have been deleted since, with nodes of this tree.
        let Some(_guard) = log.protector.protect_files(FileHolder::Scrub, self.files.clone(), None) else {
            return Ok(true);
        };
        let tree = TreeRef { store: &self.nodes, root: &Child::Logged(Image::at(self.root)) };
        let mut search = TreeSearch::of_file(file);
        while !search.is_complete() {
            if !search.step(tree)?.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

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
    is_outdated: bool,
    tree: Arc<SnapshotTree>,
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
            is_outdated: false,
            tree: self.tree.clone(),
            _guard: self.guard.clone(),
        })
    }
}

impl Outgoing {
    /// What the receiver holds once it has taken the pieces so far.
    pub fn sent(&self) -> FilePrefix {
        self.sent
    }

    /// Whether [`next_piece`](Self::next_piece) has failed for good, so that only a new snapshot will do.
    #[doc(hidden)]
    pub fn is_outdated(&self) -> bool {
        self.is_outdated
    }

    /// After damage it can be called again, unless it [is outdated](Self::is_outdated). Waits for the disk.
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
            } else {
                match scanner.next_before(self.size) {
                    Ok(Some((frame, bytes))) => {
                        self.verified = bytes;
                        self.verified_offset = frame.lsn.offset();
                    }
                    Ok(None) => {}
                    Err(fault) => {
                        // What it has read ahead may be repaired before the next call.
                        *scanner = Scanner::new(self.tree.nodes.log.files(), scanner.position(), [])?;
                        if piece.is_empty() {
                            return Err(fault);
                        }
                        break;
                    }
                }
            }
        }
        // A filled gap may reach past the end that the snapshot has for its last file.
        let has_overrun =
            self.scanner.as_ref().is_some_and(|scanner| scanner.position().offset() > self.size);
        let is_last = offset as usize + piece.len() >= self.size as usize;
        if has_overrun || (is_last && self.tree.is_outdated(self.file)?) {
            self.is_outdated = true;
            let what = "a repair has changed it since the snapshot was taken";
            return Err(self.tree.nodes.log.files().damage(Lsn::new(self.file, offset), what));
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
