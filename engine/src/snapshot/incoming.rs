//! The receiving side of a snapshot, and the swap that makes it a node's log.

use std::collections::BTreeSet;
use std::sync::Arc;

use matchpoint_vlsn::{FileNumber, Stride};

use super::{Held, Listing, Piece, TransferError, checksum_of};
use crate::Engine;
use crate::disk::{Access, Disk, Place};
use crate::fault::Result;
use crate::log::{self, Draft, Files, FrameKind, LOG, first_frame, manifest_path};
use crate::recovery::Survey;
use crate::space::Fit;

/// Where a network restore gathers its files.
pub(crate) const INCOMING: &str = "incoming";
/// Where the old log lies during the swap.
const REPLACED: &str = "replaced";

/// Syncing as it goes keeps the sync at a file's end short.
const SYNC_BYTES: u64 = 8 << 20;

/// A copy of a snapshot in the making. What it has written is of use to the next, if it breaks off.
pub struct Incoming {
    files: Files,
    listing: Listing,
    /// The files that are whole, verified and durable.
    complete: BTreeSet<FileNumber>,
}

impl Incoming {
    /// Starts a backup: a directory that will hold a log, and no identity. Waits for the disk.
    pub fn for_backup(disk: Arc<dyn Disk>, listing: Listing) -> Result<Self> {
        Self::begin(Files::unopened(disk, LOG), LOG, listing)
    }

    fn begin(files: Files, directory: &str, listing: Listing) -> Result<Self> {
        let disk = &**files.disk();
        Place { disk, path: &manifest_path(directory) }.remove()?;
        files.create_directory()?;
        for (file, size) in files.sizes()? {
            if listing.files.get(&file).is_none_or(|&listed| size > listed) {
                files.remove(file)?;
            }
        }
        Ok(Self { files, listing, complete: BTreeSet::new() })
    }

    pub fn listing(&self) -> &Listing {
        &self.listing
    }

    /// Reads what there is of a file. Waits for the disk.
    pub fn held(&self, file: FileNumber) -> Result<Held> {
        checksum_of(&self.files, file, u32::MAX.into())
    }

    /// Writes a piece. After a file's last, it reads the file back and compares its checksum. Waits
    /// for the disk.
    pub fn take(&mut self, Piece { file, offset, bytes, checksum }: &Piece) -> Result<(), TransferError> {
        let place = Place { disk: &**self.files.disk(), path: &self.files.path_of(*file) };
        let mismatch = |what| TransferError::Mismatch(format!("{} {what}", place.disk.describe(place.path)));
        let (offset, listed) = (u64::from(*offset), self.listing.files.get(file).copied());
        let end = offset + bytes.len() as u64;
        if Some(end) > listed || (offset > 0 && place.size()? != Some(offset)) {
            return Err(mismatch("was sent a piece that does not follow the last"));
        }
        self.complete.remove(file);
        let access = match offset {
            // The name may be a link to an earlier backup's file, which has to stay as it is.
            0 => self.files.remove(*file).map(|()| Access::Create)?,
            _ if bytes.is_empty() => Access::Read,
            _ => Access::Write,
        };
        let opened = place.disk.open(place.path, access).map_err(place.failed("open"))?;
        if !bytes.is_empty() {
            opened.write_at(offset, bytes).map_err(place.failed("write"))?;
        }
        if checksum.is_some() || offset / SYNC_BYTES != end / SYNC_BYTES {
            // What a failed sync leaves can be read but is never stored, so nobody may resume from it.
            opened.sync().map_err(place.failed("sync")).inspect_err(|_| _ = self.files.remove(*file))?;
        }
        if let Some(checksum) = *checksum {
            if Some(end) != listed || self.held(*file)?.checksum != checksum {
                self.files.remove(*file)?;
                return Err(mismatch("does not have the checksum that its sender gave"));
            }
            self.complete.insert(*file);
        }
        Ok(())
    }

    /// Adds the checkpoint and then the manifest, which makes the copy whole. Waits for the disk.
    pub fn finish(self) -> Result<(), TransferError> {
        let Listing { files, salt, last_file, checkpoint, .. } = &self.listing;
        if let Some(file) = files.keys().find(|file| !self.complete.contains(file)) {
            return Err(TransferError::Mismatch(format!("file {file} has not arrived")));
        }
        let previous_size = files.get(&FileNumber(last_file.0 - 1)).map_or(0, |&size| size as u32);
        let (file, lsn) =
            (self.files.create_file(*last_file, *salt, previous_size)?, first_frame(*last_file));
        let draft =
            Draft::new(FrameKind::Checkpoint, checkpoint.len(), |out| out.extend_from_slice(checkpoint));
        file.write(lsn.offset(), &draft.place(*salt, lsn, lsn.offset()).1)?;
        file.sync()?;
        self.files.sync_directory()?;
        Ok(self.files.update_manifest(|manifest| {
            (manifest.newest_file, manifest.checkpoint) = (*last_file, Some(lsn))
        })?)
    }
}

impl Engine {
    /// Starts a network restore beside this log, which the next [`open`](Self::open) swaps in if it
    /// has finished. Without the room for both it says whether the snapshot would fit alone. Waits
    /// for the disk.
    pub fn receive(&self, listing: Listing) -> Result<Result<Incoming, Fit>> {
        let disk = self.log().files().disk().clone();
        let incoming = Incoming::begin(Files::unopened(disk, INCOMING), INCOMING, listing)?;
        let held_bytes: u64 = incoming.files.sizes()?.values().sum();
        let total_bytes = incoming.listing.total_bytes() + incoming.listing.checkpoint.len() as u64;
        self.remeasure()?;
        if self.fit(total_bytes - held_bytes) != Fit::Yes && self.drop_set_aside()? {
            self.remeasure()?;
        }
        // A log that fills more than this would leave the cleaner no room.
        let fits_alone = total_bytes <= (self.limits().capacity_bytes() + held_bytes) / 10 * 9;
        Ok(match self.fit(total_bytes - held_bytes) {
            _ if !fits_alone => Err(Fit::No),
            Fit::Yes => Ok(incoming),
            Fit::Barely | Fit::No => Err(Fit::Barely),
        })
    }

    /// Deletes the files of a restore that is no longer needed. Waits for the disk.
    pub fn abandon_restore(&self) -> Result<()> {
        discard(&**self.log().files().disk())
    }
}

fn discard(disk: &dyn Disk) -> Result<()> {
    Place { disk, path: &manifest_path(INCOMING) }.remove()?;
    Place { disk, path: INCOMING }.remove()
}

/// Puts a finished restore in the place of the log, and returns whether it did. A crash at any point
/// leaves the rest to the next call.
///
/// The snapshot's last entry is committed. So if the old log lacks it, each entry there is either in
/// the snapshot or can never commit. If the old log has it, it may have later ones too, and stays.
pub(crate) fn swap_in(disk: &Arc<dyn Disk>, stride: Stride) -> Result<bool> {
    let survey = |directory| {
        Files::open(disk.clone(), directory)?.map(|files| Survey::take(files, stride)).transpose()
    };
    let (manifest, mut swapped) = (manifest_path(INCOMING), false);
    let place = |path| Place { disk: &**disk, path };
    if log::exists(&**disk, INCOMING)? {
        let last = survey(INCOMING)?.and_then(|new| new.ledger.terms.last());
        let old = survey(LOG)?.map(|old| old.ledger.terms);
        swapped = last.is_some_and(|last| old.as_ref().is_none_or(|old| old.id_of(last.vlsn) != Some(last)));
        if swapped {
            // A killed process may have left the manifest renamed into place but not yet durable.
            place(&manifest).sync_parent()?;
            if old.is_some() {
                place(REPLACED).remove()?;
                place(LOG).rename(REPLACED)?;
            }
            place(LOG).remove()?;
            place(INCOMING).rename(LOG)?;
        } else {
            discard(&**disk)?;
        }
    }
    if place(REPLACED).exists()? {
        place(LOG).sync_parent()?;
        place(REPLACED).remove()?;
    }
    Ok(swapped)
}
