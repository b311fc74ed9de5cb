//! Finds what a log holds after a restart, and changes nothing.
//!
//! The manifest names the last checkpoint. The scan loads it, and feeds every later frame to the entry index.
//! Files before the checkpoint are not read, but each one that is still needed must exist and have its
//! recorded size.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use matchpoint_vlsn::{FileNumber, Lsn, Stride, Vlsn};

use crate::apply::applier::SavedTree;
use crate::checkpoint::frame::Checkpoint;
use crate::common::fault::Result;
use crate::entries::index::EntryIndex;
use crate::log::protector::Protector;
use crate::log::{FIRST_FILE, Files, FrameKind, Scanner, first_frame};

/// What a log holds, found without changing it.
pub(crate) struct RecoveryScan {
    pub files: Arc<Files>,
    pub tree: Option<SavedTree>,
    pub index: EntryIndex,
    /// At the end of the log.
    pub scanner: Scanner,
    pub scanned_bytes: u64,
    sizes: BTreeMap<FileNumber, u64>,
    /// Recovery needs every file from this one on.
    first_file: FileNumber,
}

impl RecoveryScan {
    /// Reads the checkpoint and all that follows it, and checks that no needed file is missing or short.
    pub fn take(files: Files, stride: Stride) -> Result<Self> {
        let manifest = files.manifest();
        let files = Arc::new(files);
        let start = manifest.checkpoint.unwrap_or(first_frame(FIRST_FILE));
        let later_files = (start.file().next().0..=manifest.newest_file.0).map(FileNumber);
        let mut scanner = Scanner::new(&files, start, later_files)?.allowing_torn_tail();
        let (tree, mut index, expected) = match manifest.checkpoint {
            None => (None, EntryIndex::new(stride), BTreeMap::new()),
            Some(lsn) => {
                let frame =
                    scanner.next()?.filter(|frame| (frame.lsn, frame.kind) == (lsn, FrameKind::Checkpoint));
                let frame = frame.ok_or_else(|| files.damage(lsn, "the checkpoint here is unreadable"))?;
                let saved =
                    Checkpoint::decode(stride, &frame.body).map_err(|what| files.damage(lsn, what))?;
                (Some(saved.tree), saved.index, saved.sizes)
            }
        };
        let mut scanned_bytes = 0;
        while let Some(frame) = scanner.next()? {
            index.note_frame(&files, &frame)?;
            scanned_bytes += u64::from(frame.extent().bytes);
        }

        let mut sizes = files.sizes()?;
        sizes.retain(|&file, _| file <= manifest.newest_file);
        sizes.insert(manifest.newest_file, scanner.position().offset().into());
        let unapplied = tree.as_ref().and_then(|tree| index.first_file_from(tree.applied.next_vlsn()));
        let first_file = unapplied.map_or(start.file(), |file| file.min(start.file()));
        let scan = Self { files, tree, index, scanner, scanned_bytes, sizes, first_file };
        for file in scan.needed_files().into_iter().filter(|&file| file < start.file()) {
            scan.check_size(file, expected.get(&file).copied())?;
        }
        Ok(scan)
    }

    /// The files of the tree, of the VLSN index, and of all that recovery reads.
    pub fn needed_files(&self) -> BTreeSet<FileNumber> {
        let of_tree = self.tree.iter().flat_map(|tree| tree.utilization.files());
        let of_index = self.index.vlsns.files(Vlsn(0)).map(|(file, _)| file);
        of_tree.chain(of_index).chain(self.sizes.range(self.first_file..).map(|(&file, _)| file)).collect()
    }

    pub fn size_of(&self, file: FileNumber) -> u64 {
        self.sizes[&file]
    }

    fn check_size(&self, file: FileNumber, expected: Option<u64>) -> Result<()> {
        let missing = || self.files.damage(Lsn::new(file, 0), "the file is missing");
        let size = *self.sizes.get(&file).ok_or_else(missing)?;
        let expected = match expected {
            Some(expected) => expected,
            None => self.files.reader(file.next())?.previous_size.into(),
        };
        // A header that a repair has written may not know the size.
        if expected != 0 && size != expected {
            let end = Lsn::new(file, size.min(expected) as u32);
            return Err(self.files.damage(end, format!("it has {size} bytes, but had {expected}")));
        }
        Ok(())
    }

    /// A protector that knows every file, with those reserved that the checkpoint does not need.
    pub fn protector(&self) -> Arc<Protector> {
        let protector = Protector::default();
        self.sizes.iter().for_each(|(&file, &size)| protector.grow(Lsn::new(file, size as u32)));
        self.index.vlsns.files(Vlsn(0)).for_each(|(file, last)| protector.note_entry(file, last));
        let is_live = |file| self.tree.as_ref().is_some_and(|tree| tree.utilization.of(file).is_some());
        protector.reserve(|file| file >= self.first_file || is_live(file));
        protector.into()
    }
}
