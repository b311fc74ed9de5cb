//! Lists what a data directory stores and where, so that damage can be aimed at a piece and accounted for.

use std::ops::Range;
use std::sync::Arc;

use matchpoint_engine::disk::{Access, Disk, MemoryDisk};
use matchpoint_engine::{DataDirectory, Dump, DumpItem, DumpKind, file_name};
use matchpoint_vlsn::EntryId;

/// These two are given in `docs/internals/format.md`.
const FILE_HEADER_BYTES: usize = 28;
pub const FRAME_HEADER_BYTES: usize = 17;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PieceKind {
    Entry(EntryId),
    /// An entry that a rollback has undone.
    DeadEntry,
    MovedRecord,
    TreeNode,
    /// A commit point, a purge, or the start or end of a rollback.
    Marker,
    Checkpoint,
    FileHeader,
    Manifest,
    Identity,
    /// Bytes that belong to no piece, such as a torn tail.
    Other,
}

/// The bytes under one checksum: a frame, the header of a log file, or a whole small file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Piece {
    pub path: String,
    pub bytes: Range<usize>,
    pub kind: PieceKind,
}

impl Piece {
    pub fn is_frame(&self) -> bool {
        use PieceKind::{FileHeader, Identity, Manifest, Other};
        !matches!(self.kind, FileHeader | Manifest | Identity | Other)
    }

    pub fn overlaps(&self, path: &str, bytes: &Range<usize>) -> bool {
        self.path == path && self.bytes.start < bytes.end && bytes.start < self.bytes.end
    }

    /// What the disk now holds in its place. `None` if the file is gone, or ends before the piece does.
    pub fn read(&self, disk: &MemoryDisk) -> Option<Vec<u8>> {
        let file = disk.open(&self.path, Access::Read).ok()?;
        let bytes = file.read_at(self.bytes.start as u64, self.bytes.len()).ok()?;
        (bytes.len() == self.bytes.len()).then_some(bytes)
    }

    fn of_frame(item: DumpItem) -> Self {
        let kind = match item.kind {
            DumpKind::Entry(_) if item.period_depth > 0 => PieceKind::DeadEntry,
            DumpKind::Entry(entry) => PieceKind::Entry(entry.id),
            DumpKind::MovedRecord => PieceKind::MovedRecord,
            DumpKind::Leaf | DumpKind::LeafDelta | DumpKind::Branch => PieceKind::TreeNode,
            DumpKind::Checkpoint { .. } => PieceKind::Checkpoint,
            DumpKind::TornTail => PieceKind::Other,
            DumpKind::Commit(_)
            | DumpKind::RollbackStart { .. }
            | DumpKind::RollbackEnd { .. }
            | DumpKind::Purge(_) => PieceKind::Marker,
        };
        let start = item.lsn.offset() as usize;
        let path = format!("log/{}", file_name(item.lsn.file()));
        Self { path, bytes: start..start + item.bytes as usize, kind }
    }
}

/// The pieces of a sound directory: the small files, and then the log in order. It takes the directory's
/// lock, so `disk` has to be a copy.
pub fn list(disk: MemoryDisk) -> Vec<Piece> {
    let small_file = |path: &str, kind| {
        let size = disk.size(path).ok().filter(|&size| size > 0)?;
        Some(Piece { path: path.into(), bytes: 0..size as usize, kind })
    };
    let mut pieces = Vec::new();
    pieces.extend(small_file("identity", PieceKind::Identity));
    pieces.extend(small_file("log/manifest", PieceKind::Manifest));

    let Ok((directory, _)) = DataDirectory::lock_existing(Arc::new(disk)) else { return pieces };
    let dump = Dump::new(&directory).ok().flatten();
    for frame in dump.into_iter().flatten().map_while(Result::ok).map(Piece::of_frame) {
        if frame.bytes.start == FILE_HEADER_BYTES {
            let path = frame.path.clone();
            pieces.push(Piece { path, bytes: 0..FILE_HEADER_BYTES, kind: PieceKind::FileHeader });
        }
        pieces.push(frame);
    }
    pieces
}
