//! Repairs what a log keeps about its own files, and chooses where its recovery starts.
//!
//! None of that is replicated, but all of it can be worked out again. A file's header repeats the log's salt and
//! the size of the file before. The manifest names the newest file and the newest checkpoint. In place of a lost
//! checkpoint the one before it will do, as long as the cleaner has deleted nothing that it needs.

use std::collections::BTreeMap;
use std::sync::Arc;

use matchpoint_vlsn::{FileNumber, Lsn, Stride, Vlsn};

use crate::apply::applier::SavedTree;
use crate::checkpoint::frame::Checkpoint;
use crate::common::fault::{Fault, Result};
use crate::disk::{Access, Disk, DiskPath};
use crate::entries::index::EntryIndex;
use crate::log::gap::BadStretch;
use crate::log::salt::recover_salt;
use crate::log::{
    self, FILE_HEADER_BYTES, FIRST_FILE, Files, Frame, FrameKind, HEADER_BYTES, Header, LOG, Scanner,
    first_frame,
};

/// Where recovery starts, and what it knows there.
pub(super) struct Start {
    pub lsn: Lsn,
    /// Absent if no checkpoint can be used. The log is then only good for copies of its entries.
    pub index: Option<EntryIndex>,
    /// Absent if the start is no checkpoint.
    pub tree: Option<SavedTree>,
    /// The first entry that the tree needs, for its history or to be brought up to date.
    pub first_needed: Vlsn,
    /// If the manifest on the disk does not name this start: what is wrong.
    pub replaces: Option<Fault>,
    /// The checkpoint that the manifest on the disk names. It was durable, so no crash has torn what precedes it.
    pub named: Option<Lsn>,
}

impl Start {
    fn without_tree(lsn: Lsn, index: Option<EntryIndex>) -> Self {
        Self { lsn, index, tree: None, first_needed: Vlsn(0), replaces: None, named: None }
    }
}

/// Returns the files with a manifest that names the start, which is not saved yet.
pub(super) fn prepare(
    disk: Arc<dyn Disk>,
    stride: Stride,
    repaired: &mut Vec<Fault>,
) -> Result<(Arc<Files>, Start)> {
    let missing = || DiskPath { disk: &*disk, path: &log::manifest_path(LOG) }.damage(0, "it is missing");
    let (files, mut replaces) = match Files::open(disk.clone(), LOG) {
        Ok(files) => (files.ok_or_else(missing)?, None),
        // Whatever has removed a manifest may have removed the newest file too, and nothing would show that.
        Err(damage @ Fault::Damage { .. }) if log::exists(&*disk, LOG)? => {
            let files = Files::unopened(disk.clone(), LOG);
            let has_frames = |(_, size): &(_, u64)| *size > FILE_HEADER_BYTES.into();
            let sizes = files.sizes()?;
            let is_new = sizes.keys().eq([&FIRST_FILE]);
            let newest = sizes.into_iter().rfind(has_frames).map(|(file, _)| file);
            let newest = newest.or(is_new.then_some(FIRST_FILE)).ok_or_else(|| damage.clone())?;
            files.assume_manifest(|manifest| manifest.newest_file = newest);
            (files, Some(damage))
        }
        Err(fault) => return Err(fault),
    };
    let files = Arc::new(files);
    let mut sizes = files.sizes()?;
    sizes.retain(|&file, _| file <= files.manifest().newest_file);
    repair_headers(&files, &sizes, repaired)?;
    files.undo_torn_header()?;
    for &file in sizes.keys().filter(|file| sizes.contains_key(&file.next())) {
        restore_length(&files, file, files.reader(file.next())?.previous_size.into(), repaired)?;
    }
    let newest = files.manifest().newest_file;
    if let Some(durable) = files.durable_point(files.reader(newest)?.salt).filter(|lsn| lsn.file() == newest)
    {
        restore_length(&files, newest, durable.offset().into(), repaired)?;
    }

    let named = files.manifest().checkpoint;
    let mut saved = None;
    if let Some(lsn) = named {
        check_not_cut_short(&files, lsn)?;
        saved = read_checkpoint(&files, lsn, stride, repaired)?.map(|saved| (lsn, saved));
        replaces = saved.is_none().then(|| files.damage(lsn, "the checkpoint here is unreadable"));
    }
    if replaces.is_some() {
        saved = newest_checkpoint(&files, &sizes, stride)?;
    }
    let lsn = saved.as_ref().map(|(lsn, _)| *lsn);
    // A damaged manifest has lost its version too. If the root is damaged as well, the version is too low until
    // the node has started and raised it again.
    let version = saved.as_ref().and_then(|(_, saved)| saved.tree.format_version(&files));
    files.assume_manifest(|manifest| {
        manifest.checkpoint = lsn;
        manifest.version = manifest.version.max(version.unwrap_or(0));
    });
    let start = match saved {
        Some((lsn, Checkpoint { tree, index, sizes: expected })) => {
            for (&file, &size) in expected.iter().filter(|(file, _)| sizes.contains_key(file)) {
                restore_length(&files, file, size, repaired)?;
            }
            let is_usable = tree.utilization.files().all(|file| sizes.contains_key(&file));
            let first_needed = tree.revisions.first_vlsn().min(tree.applied.next_vlsn());
            Start {
                lsn,
                index: is_usable.then_some(index),
                tree: Some(tree),
                first_needed,
                replaces: None,
                named: None,
            }
        }
        None => {
            let oldest = unbroken_files(&files, &sizes).last().unwrap_or(files.manifest().newest_file);
            Start::without_tree(first_frame(oldest), (oldest == FIRST_FILE).then(|| EntryIndex::new(stride)))
        }
    };
    Ok((files, Start { replaces, named, ..start }))
}

fn repair_headers(files: &Files, sizes: &BTreeMap<FileNumber, u64>, repaired: &mut Vec<Fault>) -> Result<()> {
    let of_sound_header = sizes.keys().find_map(|&file| Some(files.open_file(file, Access::Read).ok()?.salt));
    let newest = files.manifest().newest_file;
    let salt = match of_sound_header {
        Some(salt) => salt,
        None => match recover_salt(files, newest)? {
            Some(salt) => salt,
            None => files.open_file(newest, Access::Read)?.salt,
        },
    };
    for (&file, &size) in sizes {
        // With its header, the newest file would lose the only sign that it has lost its frames too.
        if file != newest || size > FILE_HEADER_BYTES.into() {
            let previous_size = sizes.get(&FileNumber(file.0.wrapping_sub(1))).map_or(0, |&size| size as u32);
            repaired.extend(files.repair_header(file, salt, previous_size)?);
        }
    }
    Ok(())
}

/// Makes up a file's lost end with zeros, which are damage like any other.
fn restore_length(files: &Files, number: FileNumber, expected: u64, repaired: &mut Vec<Fault>) -> Result<()> {
    let file = files.open_file(number, Access::Write)?;
    let size = file.size()?;
    if size < expected {
        file.patch(size as u32, &vec![0; (expected - size) as usize])?;
        let what = format!("it had {size} of its {expected} bytes");
        repaired.push(files.damage(Lsn::new(number, size as u32), what));
    }
    Ok(())
}

/// Fails if the file ends within the checkpoint at `lsn`. Nothing then tells how much the log has lost.
fn check_not_cut_short(files: &Files, lsn: Lsn) -> Result<()> {
    let file = files.reader(lsn.file())?;
    let header = Header::decode(file.salt, lsn, &file.read(lsn.offset(), HEADER_BYTES)?);
    let end = lsn.plus(header.map_or(HEADER_BYTES, |header| header.frame_bytes()));
    if file.size()? < end.offset().into() {
        return Err(files.damage(lsn, "the file ends before its checkpoint does"));
    }
    Ok(())
}

/// Puts right the one wrong byte of `stretch`, if that is all that is wrong with it. Returns whether it was.
pub(super) fn correct(files: &Files, stretch: &BadStretch) -> Result<bool> {
    let Some((lsn, byte)) = stretch.correction else { return Ok(false) };
    files.open_file(lsn.file(), Access::Write)?.patch(lsn.offset(), &[byte]).map(|()| true)
}

fn read_checkpoint(
    files: &Arc<Files>,
    lsn: Lsn,
    stride: Stride,
    repaired: &mut Vec<Fault>,
) -> Result<Option<Checkpoint>> {
    let mut scanner = Scanner::new(files, lsn, [])?;
    let frame = match scanner.next() {
        Err(damage @ Fault::Damage { .. }) => {
            let Some(stretch) = scanner.skip_damage()? else { return Ok(None) };
            if !correct(files, &stretch)? {
                return Ok(None);
            }
            repaired.push(damage);
            scanner.go_to(lsn);
            scanner.next()?
        }
        frame => frame?,
    };
    Ok(frame.and_then(|frame| decode_checkpoint(&frame, stride)))
}

fn decode_checkpoint(frame: &Frame, stride: Stride) -> Option<Checkpoint> {
    (frame.kind == FrameKind::Checkpoint).then(|| Checkpoint::decode(stride, &frame.body).ok())?
}

/// The newest file, and those before it, as far back as none is missing.
fn unbroken_files(files: &Files, sizes: &BTreeMap<FileNumber, u64>) -> impl Iterator<Item = FileNumber> {
    let numbers = (FIRST_FILE.0..=files.manifest().newest_file.0).rev().map(FileNumber);
    numbers.take_while(|file| sizes.contains_key(file))
}

fn newest_checkpoint(
    files: &Arc<Files>,
    sizes: &BTreeMap<FileNumber, u64>,
    stride: Stride,
) -> Result<Option<(Lsn, Checkpoint)>> {
    for file in unbroken_files(files, sizes) {
        let scanner = Scanner::new(files, first_frame(file), [])?;
        // A checkpoint that follows a torn frame may point at nodes which never reached the disk.
        let mut scanner =
            if file == files.manifest().newest_file { scanner.allowing_torn_tail() } else { scanner };
        let mut newest = None;
        loop {
            match scanner.next() {
                Ok(Some(frame)) => {
                    newest = decode_checkpoint(&frame, stride).map(|saved| (frame.lsn, saved)).or(newest);
                }
                Ok(None) => break,
                Err(damage @ Fault::Damage { .. }) => _ = scanner.skip_damage()?.ok_or(damage)?,
                Err(fault) => return Err(fault),
            }
        }
        if newest.is_some() {
            return Ok(newest);
        }
    }
    Ok(None)
}
