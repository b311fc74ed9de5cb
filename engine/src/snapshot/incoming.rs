//! The receiving side of a snapshot.

use std::collections::BTreeSet;
use std::sync::Arc;

use matchpoint_vlsn::FileNumber;

use super::{FilePrefix, Listing, Piece, TransferError, checksum_of};
use crate::common::fault::Result;
use crate::datadir::directory::INCOMING;
use crate::disk::{Access, Disk, DiskPath, File};
use crate::log::{Files, FrameDraft, FrameKind, LOG, file_name, first_frame, manifest_path};
use crate::space::{Capacity, Fit};

const PART: &str = ".part";

/// Syncing as it goes keeps the sync at a file's end short.
const SYNC_BYTES: u64 = 8 << 20;

const REWRITE_BYTES: usize = 1 << 20;

/// A copy of a snapshot in the making. If it breaks off, the next copy continues from its files.
///
/// A file gets its name only once it is synced. Until then it is a *part*. After a failed sync, Linux keeps a
/// part readable but never stores it. So a part is written again from its start before it is continued.
pub struct Incoming {
    files: Files,
    listing: Listing,
    /// The files that are whole, verified and durable.
    complete: BTreeSet<FileNumber>,
    /// The part that is being written.
    part: Option<(FileNumber, Arc<dyn File>)>,
}

impl Incoming {
    /// Starts a backup: a directory that will hold a log, and no identity. Waits for the disk.
    pub fn for_backup(disk: Arc<dyn Disk>, listing: Listing) -> Result<Self> {
        Self::begin(Files::unopened(disk, LOG), LOG, listing)
    }

    /// Starts a network restore beside the node's log. If there is no space for both, the error says whether
    /// the snapshot would fit alone: [`Fit::Barely`] if so, and [`Fit::No`] if not.
    pub(crate) fn for_restore(
        disk: Arc<dyn Disk>,
        capacity: &Capacity,
        listing: Listing,
    ) -> Result<Result<Self, Fit>> {
        let incoming = Self::begin(Files::unopened(disk, INCOMING), INCOMING, listing)?;
        let held_bytes = DiskPath { disk: &**incoming.files.disk(), path: INCOMING }.size()?.unwrap_or(0);
        let total_bytes = incoming.listing.total_bytes() + incoming.listing.checkpoint.len() as u64;
        let missing_bytes = total_bytes.saturating_sub(held_bytes);
        capacity.remeasure()?;
        if capacity.fit(missing_bytes) != Fit::Yes {
            let has_freed_space = capacity.drop_set_aside()?;
            if has_freed_space {
                capacity.remeasure()?;
            }
        }
        // A log that fills more than this would leave the cleaner no space to work in.
        let fits_alone = total_bytes <= (capacity.limits().capacity_bytes() + held_bytes) / 10 * 9;
        Ok(match capacity.fit(missing_bytes) {
            _ if !fits_alone => Err(Fit::No),
            Fit::Yes => Ok(incoming),
            Fit::Barely | Fit::No => Err(Fit::Barely),
        })
    }

    fn begin(files: Files, directory: &str, listing: Listing) -> Result<Self> {
        let disk = &**files.disk();
        DiskPath { disk, path: &manifest_path(directory) }.remove()?;
        files.create_directory()?;
        for (file, size) in files.sizes()? {
            if listing.files.get(&file).is_none_or(|&listed| size > listed) {
                files.remove(file)?;
            }
        }
        for name in (DiskPath { disk, path: directory }).list()? {
            let is_listed = |whole| listing.files.keys().any(|&file| file_name(file) == whole);
            if name.strip_suffix(PART).is_some_and(|whole| !is_listed(whole)) {
                DiskPath { disk, path: &format!("{directory}/{name}") }.remove()?;
            }
        }
        Ok(Self { files, listing, complete: BTreeSet::new(), part: None })
    }

    pub fn listing(&self) -> &Listing {
        &self.listing
    }

    /// Where there is something of a file, if anywhere.
    fn path_of(&self, file: FileNumber) -> Result<String> {
        let whole = self.files.path_of(file);
        let is_whole = DiskPath { disk: &**self.files.disk(), path: &whole }.size()?.is_some();
        Ok(if is_whole { whole } else { whole + PART })
    }

    /// Reads what there is of a file. Waits for the disk.
    #[doc(hidden)]
    pub fn prefix_of(&self, file: FileNumber) -> Result<FilePrefix> {
        checksum_of(DiskPath { disk: &**self.files.disk(), path: &self.path_of(file)? }, u32::MAX.into())
    }

    /// Writes a piece. After a file's last, it reads the file back and compares its checksum. Waits
    /// for the disk.
    pub fn take(&mut self, Piece { file, offset, bytes, checksum }: &Piece) -> Result<(), TransferError> {
        let disk = self.files.disk().clone();
        let whole = self.files.path_of(*file);
        let mismatch = |what| TransferError::Mismatch(format!("{} {what}", disk.describe(&whole)));
        let offset = u64::from(*offset);
        let listed = self.listing.files.get(file).copied();
        let end = offset + bytes.len() as u64;
        let mut path = self.path_of(*file)?;
        if Some(end) > listed
            || (offset > 0 && DiskPath { disk: &*disk, path: &path }.size()? != Some(offset))
        {
            return Err(mismatch("was sent a piece that does not follow the last"));
        }
        self.complete.remove(file);
        // A whole file may be a link to an earlier backup's, so it is opened only to be read.
        let opened = if path == whole && bytes.is_empty() {
            disk.open(&path, Access::Read).map_err(DiskPath { disk: &*disk, path: &path }.failed("open"))?
        } else {
            let opened = self.open_part(*file, &path, offset)?;
            path = whole.clone() + PART;
            opened.write_at(offset, bytes).map_err(DiskPath { disk: &*disk, path: &path }.failed("write"))?;
            opened
        };
        let disk_path = DiskPath { disk: &*disk, path: &path };
        if checksum.is_some() || offset / SYNC_BYTES != end / SYNC_BYTES {
            opened.sync().map_err(disk_path.failed("sync"))?;
        }
        let Some(checksum) = *checksum else { return Ok(()) };
        self.part = None;
        if Some(end) != listed || self.prefix_of(*file)?.checksum != checksum {
            disk_path.remove()?;
            return Err(mismatch("does not have the checksum that its sender gave"));
        } else if path != whole {
            disk_path.rename(&whole)?;
        }
        self.complete.insert(*file);
        Ok(())
    }

    /// Makes the first `offset` bytes at `path` the file's part.
    fn open_part(&mut self, file: FileNumber, path: &str, offset: u64) -> Result<Arc<dyn File>> {
        if let Some((_, opened)) = self.part.as_ref().filter(|(current, _)| *current == file && offset > 0) {
            return Ok(opened.clone());
        }
        let disk = &**self.files.disk();
        let part = DiskPath { disk, path: &(self.files.path_of(file) + PART) };
        if offset == 0 {
            self.files.remove(file)?;
        } else if path != part.path {
            DiskPath { disk, path }.rename(part.path)?;
        }
        let access = if offset == 0 { Access::Create } else { Access::Write };
        let opened = disk.open(part.path, access).map_err(part.failed("open"))?;
        for start in (0..offset).step_by(REWRITE_BYTES) {
            let bytes = opened.read_at(start, REWRITE_BYTES).map_err(part.failed("read"))?;
            opened.write_at(start, &bytes).map_err(part.failed("write"))?;
        }
        Ok(self.part.insert((file, opened)).1.clone())
    }

    /// Adds the checkpoint and then the manifest, which makes the copy whole. Waits for the disk.
    pub fn finish(self) -> Result<(), TransferError> {
        let Listing { files, salt, last_file, checkpoint, .. } = &self.listing;
        if let Some(file) = files.keys().find(|file| !self.complete.contains(file)) {
            return Err(TransferError::Mismatch(format!("file {file} has not arrived")));
        }
        let previous_size = files.get(&FileNumber(last_file.0 - 1)).map_or(0, |&size| size as u32);
        let file = self.files.create_file(*last_file, *salt, previous_size)?;
        let lsn = first_frame(*last_file);
        let draft =
            FrameDraft::new(FrameKind::Checkpoint, checkpoint.len(), |out| out.extend_from_slice(checkpoint));
        file.write(lsn.offset(), &draft.seal(*salt, lsn, lsn.offset()).1)?;
        file.sync()?;
        self.files.sync_directory()?;
        let version = self.listing.format_version(&self.files);
        Ok(self.files.update_manifest(|manifest| {
            manifest.newest_file = *last_file;
            manifest.checkpoint = Some(lsn);
            manifest.version = version;
        })?)
    }
}
