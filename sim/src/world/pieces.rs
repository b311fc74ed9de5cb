//! Lists what a data directory stores and where, so that damage can be aimed at a piece and accounted for.

use std::ops::Range;
use std::sync::Arc;

use matchpoint_engine::disk::{Access, Disk, MemoryDisk};
use matchpoint_engine::{DataDirectory, Dump, DumpItem, DumpKind, file_name};
use matchpoint_vlsn::{EntryId, FileNumber};

/// These are given in `docs/internals/format.md`.
pub const FILE_HEADER_BYTES: usize = 28;
pub const FRAME_HEADER_BYTES: usize = 17;
const BODY_LENGTH_OFFSET: usize = 5;
const DURABLE_LENGTH_OFFSET: usize = 9;
pub const DURABLE_POINT: &str = "log/durable";
const DURABLE_POINT_LSN_OFFSET: usize = 16;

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
    /// The last entry that a checkpoint has applied, or that a marker purges.
    pub covers: Option<EntryId>,
}

impl Piece {
    pub fn new(path: &str, bytes: Range<usize>, kind: PieceKind) -> Self {
        Self { path: path.into(), bytes, kind, covers: None }
    }

    pub fn is_frame(&self) -> bool {
        use PieceKind::{FileHeader, Identity, Manifest, Other};
        !matches!(self.kind, FileHeader | Manifest | Identity | Other)
    }

    pub fn entry(&self) -> Option<EntryId> {
        if let PieceKind::Entry(id) = self.kind { Some(id) } else { None }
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
        let covers = match item.kind {
            DumpKind::Checkpoint { applied, .. } => applied,
            DumpKind::Purge(id) => Some(id),
            _ => None,
        };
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
        Self { path, bytes: start..start + item.bytes as usize, kind, covers }
    }
}

fn header_field(frame: &[u8], offset: usize) -> Option<usize> {
    Some(u32::from_le_bytes(*frame.get(offset..)?.first_chunk()?) as usize)
}

/// The length that its header gives the frame at the start of `bytes`.
pub fn frame_bytes(bytes: &[u8]) -> Option<usize> {
    Some(FRAME_HEADER_BYTES + header_field(bytes, BODY_LENGTH_OFFSET)?)
}

/// How much of the log file `path` the durable point declares durable.
fn durable_point_in(path: &str, disk: &MemoryDisk) -> Option<usize> {
    let point = disk.size(DURABLE_POINT).ok().map(|_| disk.contents(DURABLE_POINT))?;
    let (sealed, checksum) = point.split_last_chunk()?;
    let file = FileNumber(header_field(sealed, DURABLE_POINT_LSN_OFFSET + 4)? as u32);
    let is_valid =
        crc32fast::hash(sealed) == u32::from_le_bytes(*checksum) && path.ends_with(&file_name(file));
    header_field(sealed, DURABLE_POINT_LSN_OFFSET).filter(|_| is_valid)
}

/// The pieces at the end of a log that neither a later frame nor the durable point declares durable. Recovery
/// cannot tell damage to one of them from a write that a power loss has torn.
///
/// The file before the newest has such an end too, since a crash may undo the manifest's change.
pub fn unwitnessed<'a>(pieces: &'a [Piece], disk: &MemoryDisk) -> Vec<&'a Piece> {
    let files = pieces.chunk_by(|first, second| first.path == second.path).rev().take(2);
    let end_of = |file: &'a [Piece]| {
        let last_frame = file.iter().rfind(|piece| piece.is_frame()).and_then(|piece| piece.read(disk));
        let durable = last_frame.and_then(|frame| header_field(&frame, DURABLE_LENGTH_OFFSET));
        let durable = durable.max(durable_point_in(&file[0].path, disk)).unwrap_or(0);
        file.iter().filter(move |piece| piece.bytes.start >= durable.max(FILE_HEADER_BYTES))
    };
    files.flat_map(end_of).collect()
}

/// The pieces of a sound directory: the small files, and then the log in order. It takes the directory's
/// lock, so `disk` has to be a copy.
pub fn list(disk: MemoryDisk) -> Vec<Piece> {
    let small_file = |path: &str, kind| {
        let size = disk.size(path).ok().filter(|&size| size > 0)?;
        Some(Piece::new(path, 0..size as usize, kind))
    };
    let mut pieces = Vec::new();
    pieces.extend(small_file("identity", PieceKind::Identity));
    pieces.extend(small_file("log/manifest", PieceKind::Manifest));

    let Ok((directory, _)) = DataDirectory::lock_existing(Arc::new(disk)) else { return pieces };
    let dump = Dump::new(&directory).ok().flatten();
    for frame in dump.into_iter().flatten().map_while(Result::ok).map(Piece::of_frame) {
        if frame.bytes.start == FILE_HEADER_BYTES {
            pieces.push(Piece::new(&frame.path, 0..FILE_HEADER_BYTES, PieceKind::FileHeader));
        }
        pieces.push(frame);
    }
    pieces
}
