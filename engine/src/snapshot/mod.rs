//! A snapshot: a checkpoint with its files, as a network restore or a backup copies it.
//!
//! The files are copied as they are, so they may hold entries, commit markers and checkpoints from after the
//! snapshot. None of those may have any effect on the copy. So the copy gets a checkpoint frame of its own,
//! in a new last file. Its VLSN index ends at the snapshot's last entry, and a rollback period covers the
//! later entries. Recovery scans nothing before that frame.
//!
//! | File | What it holds |
//! |---|---|
//! | this one | Taking a snapshot, and the listing that describes it |
//! | `outgoing` | Sending a file |
//! | `incoming` | Receiving the files |
//! | `swap` | Making a received snapshot the node's log |

mod incoming;
mod outgoing;
mod swap;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::{BufMut, Bytes};
use matchpoint_syncup::{Period, Periods};
use matchpoint_vlsn::{EntryId, FileNumber, Lsn, Vlsn};

pub use self::incoming::Incoming;
pub use self::outgoing::Outgoing;
use self::outgoing::SnapshotTree;
pub(crate) use self::swap::{discard_incoming, swap_in};
use crate::apply::applier::SavedTree;
use crate::checkpoint::checkpointer::{CheckpointLock, DurableCheckpoint};
use crate::checkpoint::frame::Checkpoint;
use crate::common::config::Config;
use crate::common::fault::{Fault, Result};
use crate::common::format_version::TALLIES_VERSION;
use crate::disk::{Access, DiskPath, if_present, is_unreadable};
use crate::entries::entry_log::EntryLog;
use crate::entries::index::EntryIndex;
use crate::format::codec::{Decoder, Malformed};
use crate::log::protector::{FileHolder, FilesGuard, RevokeCallback};
use crate::log::{FILE_HEADER_BYTES, Files, first_frame};
use crate::tree::NodeStore;

/// Each piece costs a round trip.
const MIN_PIECE_BYTES: usize = 2 << 10;
const CHECKSUM_READ_BYTES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum TransferError {
    /// The two sides disagree, or bytes changed on the way. Starting over may succeed.
    #[error("{0}")]
    Mismatch(String),
    #[error(transparent)]
    Fault(#[from] Fault),
}

/// The start of a file that one side has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FilePrefix {
    pub bytes: u32,
    pub checksum: u32,
    /// The last four bytes of its header. A header ends in its own checksum, so `checksum` comes out the
    /// same whichever header a file has.
    pub header_checksum: u32,
}

impl FilePrefix {
    /// `start` is the file's first bytes. One that is shorter than a header has no header checksum.
    pub fn header_checksum_of(start: &[u8]) -> u32 {
        let header = start.get(..FILE_HEADER_BYTES as usize).and_then(<[u8]>::last_chunk);
        header.map_or(0, |sum| u32::from_le_bytes(*sum))
    }
}

/// Part of a file. One at offset 0 replaces what the receiver has.
#[derive(Clone, Debug)]
pub struct Piece {
    pub file: FileNumber,
    pub offset: u32,
    pub bytes: Bytes,
    /// On a file's last piece, which may be empty: the checksum of the whole file.
    pub checksum: Option<u32>,
}

/// All of a snapshot but the bytes of its files.
#[derive(Clone, Debug)]
pub struct Listing {
    /// The last entry that it includes.
    pub entry: EntryId,
    pub revision: u64,
    /// Each file with its size.
    pub files: BTreeMap<FileNumber, u64>,
    salt: u32,
    /// The file that the receiver makes for the checkpoint.
    last_file: FileNumber,
    checkpoint: Bytes,
}

impl Listing {
    pub fn total_bytes(&self) -> u64 {
        self.files.values().sum()
    }

    /// The oldest format version that holds the snapshot, whose files are `files`.
    fn format_version(&self, files: &Files) -> u32 {
        self.saved_tree().and_then(|tree| tree.format_version(files)).unwrap_or(TALLIES_VERSION)
    }

    fn saved_tree(&self) -> Option<SavedTree> {
        Checkpoint::decode(Config::default().stride, &self.checkpoint).ok().map(|saved| saved.tree)
    }

    /// Whether it has tombstones, and so cannot be decoded by a release from before format version 7.
    #[doc(hidden)]
    pub fn has_tombstones(&self) -> bool {
        self.saved_tree().is_some_and(|tree| !tree.tombstones.is_empty())
    }

    pub fn encode(&self) -> Bytes {
        let mut out = [self.salt, self.last_file.0].map(u32::to_le_bytes).concat();
        out.put_slice(&self.checkpoint);
        out.put_u32_le(crc32fast::hash(&out));
        out.into()
    }

    pub fn decode(bytes: &Bytes) -> Result<Self, Malformed> {
        let parts =
            bytes.split_last_chunk().filter(|(body, sum)| crc32fast::hash(body) == u32::from_le_bytes(**sum));
        let mut input = Decoder::new(parts.ok_or(Malformed("a snapshot's listing is damaged"))?.0);
        let salt = input.u32()?;
        let last_file = FileNumber(input.u32()?);
        let checkpoint = bytes.slice_ref(input.rest());
        let Checkpoint { tree, sizes, .. } = Checkpoint::decode(Config::default().stride, &checkpoint)?;
        let entry = tree.applied.entry.ok_or(Malformed("a snapshot includes no entry"))?;
        if sizes.iter().any(|(&file, &size)| file >= last_file || size > u32::MAX.into()) {
            return Err(Malformed("a snapshot lists a file that it cannot have"));
        }
        Ok(Self { entry, revision: tree.applied.revision, files: sizes, salt, last_file, checkpoint })
    }
}

/// A durable checkpoint whose files stay until they are released or it is dropped.
pub struct Snapshot {
    listing: Listing,
    files: Arc<Files>,
    tree: Arc<SnapshotTree>,
    guard: Arc<FilesGuard>,
    piece_bytes: usize,
}

impl Snapshot {
    pub fn listing(&self) -> &Listing {
        &self.listing
    }

    /// Lets go of a file that has been copied.
    pub fn release(&self, file: FileNumber) {
        self.guard.release(file);
    }

    /// Takes a checkpoint, and protects its files for `holder`. `None` if nothing has been applied.
    pub(crate) fn take(
        nodes: &Arc<NodeStore>,
        entries: &Arc<EntryLog>,
        checkpoints: &mut CheckpointLock,
        holder: FileHolder,
        revoke: RevokeCallback,
        piece_bytes: usize,
    ) -> Result<Option<Self>> {
        let log = &nodes.log;
        let fills = log.damage.fills.lock().clone();
        let _entries = entries.protect(holder.clone(), Vlsn(0), None);
        let DurableCheckpoint { tree, lsn: end } = checkpoints.take_whole()?;
        let Some(entry) = tree.applied.entry else { return Ok(None) };

        // A purge may come at any moment. If even the last entry is gone, the rollback period covers all the
        // files.
        let last = entries.read(entry.vlsn..entry.vlsn.next(), 0, &mut Default::default())?.pop();
        let after = last.and_then(|last| last.lsn).unwrap_or(Lsn(0));
        let last_file = end.file().next();
        let mut index = entries.index().clone();
        let later_entries = Period { matchpoint: Some(entry.vlsn), after, start: first_frame(last_file) };
        narrow_index(&mut index, tree.revisions.first_vlsn(), later_entries)?;

        let sizes: BTreeMap<_, _> =
            log.protector.files().into_iter().map(|info| (info.file, info.bytes)).collect();
        let size = |file| (file, if file == end.file() { end.offset().into() } else { sizes[&file] });
        let needed = tree.utilization.files().chain(index.vlsns.files(Vlsn(0)).map(|(file, _)| file));
        let files: BTreeMap<_, _> = needed.map(size).collect();
        let guard = log.protector.protect_files(holder, files.keys().copied().collect(), Some(revoke));
        let mut checkpoint = Vec::new();
        Checkpoint::encode(&mut checkpoint, &tree, &index, &files);
        let saved = SnapshotTree {
            nodes: nodes.clone(),
            root: tree.root,
            files: tree.utilization.files().collect(),
            entries: entries.clone(),
            first: index.first(),
            entry_files: index.vlsns.files(Vlsn(0)).map(|(file, _)| file).collect(),
            fills,
        };
        let listing = Listing {
            entry,
            revision: tree.applied.revision,
            files,
            salt: log.salt,
            last_file,
            checkpoint: checkpoint.into(),
        };
        Ok(Some(Self {
            listing,
            files: log.files().clone(),
            tree: saved.into(),
            guard: guard.expect("the last checkpoint and the guard on entries keep these files").into(),
            piece_bytes: piece_bytes.max(MIN_PIECE_BYTES),
        }))
    }
}

/// Makes a copy of the source's index into the snapshot's. That starts with the snapshot's history, and ends
/// at the matchpoint of `later_entries`: a period over whatever the files hold after the snapshot's last
/// entry.
fn narrow_index(index: &mut EntryIndex, first_of_history: Vlsn, later_entries: Period) -> Result<()> {
    let last = later_entries.matchpoint;
    let mut periods = index.periods.all().to_vec();
    periods.retain(|period| period.start < later_entries.after);
    let has_later_periods = periods.len() < index.periods.all().len();
    if index.last() > last || has_later_periods {
        periods.push(later_entries);
    }
    index.periods = Periods::restore(&periods, false)?.into();
    index.vlsns.truncate_tail(last);
    index.terms.truncate_tail(last);
    let first = first_of_history.max(index.first());
    index.vlsns.truncate_head(first);
    index.purged = first.0.checked_sub(1).and_then(|vlsn| index.terms.id_of(Vlsn(vlsn)));
    index.committed = last;
    Ok(())
}

/// Reads up to `max_bytes` from the start of a file, which need not exist. A file with a block that the disk
/// cannot read counts as empty, so that it is sent again from its start.
fn checksum_of(disk_path: DiskPath, max_bytes: u64) -> Result<FilePrefix> {
    let opened =
        if_present(disk_path.disk.open(disk_path.path, Access::Read)).map_err(disk_path.failed("open"))?;
    let mut hasher = crc32fast::Hasher::new();
    let mut offset = 0;
    let mut header_checksum = 0;
    while let Some(file) = opened.as_ref().filter(|_| offset < max_bytes) {
        let length = CHECKSUM_READ_BYTES.min((max_bytes - offset) as usize);
        let bytes = match file.read_at(offset, length) {
            Err(error) if is_unreadable(&error) => return Ok(FilePrefix::default()),
            read => read.map_err(disk_path.failed("read"))?,
        };
        if bytes.is_empty() {
            break;
        } else if offset == 0 {
            header_checksum = FilePrefix::header_checksum_of(&bytes);
        }
        hasher.update(&bytes);
        offset += bytes.len() as u64;
    }
    Ok(FilePrefix { bytes: offset as u32, checksum: hasher.finalize(), header_checksum })
}
