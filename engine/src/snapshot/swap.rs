//! Makes a finished network restore the node's log, when the engine next opens.

use std::sync::Arc;

use matchpoint_vlsn::Stride;

use crate::checkpoint::recovery::RecoveryScan;
use crate::common::fault::Result;
use crate::datadir::directory::{INCOMING, REPLACED};
use crate::disk::{Disk, DiskPath};
use crate::log::{self, Files, LOG, manifest_path};

/// Deletes the files of a restore. The manifest goes first, so that no crash leaves a part that looks whole.
pub(crate) fn discard_incoming(disk: &dyn Disk) -> Result<()> {
    DiskPath { disk, path: &manifest_path(INCOMING) }.remove()?;
    DiskPath { disk, path: INCOMING }.remove()
}

/// Puts a finished restore in the place of the log, and returns whether it did. A crash at any point leaves
/// the rest to the next call. The swap must not lose an entry that the node has acknowledged. The snapshot's
/// last entry is committed. So if the old log lacks that entry, each of its own is either in the snapshot or
/// can never commit. If the old log has that entry, it may have later ones too, so it stays and the restore
/// is discarded.
pub(crate) fn swap_in(disk: &Arc<dyn Disk>, stride: Stride) -> Result<bool> {
    let scan = |directory| {
        Files::open(disk.clone(), directory)?.map(|files| RecoveryScan::take(files, stride)).transpose()
    };
    let manifest = manifest_path(INCOMING);
    let mut swapped = false;
    let disk_path = |path| DiskPath { disk: &**disk, path };
    if log::exists(&**disk, INCOMING)? {
        let last = scan(INCOMING)?.and_then(|new| new.index.terms.last());
        let old = scan(LOG)?.map(|old| old.index.terms);
        swapped = last.is_some_and(|last| old.as_ref().is_none_or(|old| old.id_of(last.vlsn) != Some(last)));
        if swapped {
            // A killed process may have left the manifest renamed into place but not yet durable.
            disk_path(&manifest).sync_parent()?;
            if old.is_some() {
                disk_path(REPLACED).remove()?;
                disk_path(LOG).rename(REPLACED)?;
            }
            disk_path(LOG).remove()?;
            disk_path(INCOMING).rename(LOG)?;
        } else {
            discard_incoming(&**disk)?;
        }
    }
    if disk_path(REPLACED).exists()? {
        disk_path(LOG).sync_parent()?;
        disk_path(REPLACED).remove()?;
    }
    Ok(swapped)
}
