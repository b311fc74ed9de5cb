//! Checkpoints: a logged tree, and all that recovery needs to carry on from it.
//!
//! A checkpoint takes the tree as it is and logs its dirty nodes in bounded steps, while the writer
//! goes on with a copy. Its frame pairs that tree with the ledger as it is when the frame is
//! appended. So recovery scans only what follows the frame, and finds the entries that the tree
//! lacks through the VLSN index, even if they lie before the frame.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::BufMut;
use matchpoint_vlsn::{FileNumber, Lsn, Stride};

use crate::apply::applier::Applied;
use crate::common::fault::Result;
use crate::engine::Engine;
use crate::entries::index::EntryIndex;
use crate::format::codec::{Decoded, Decoder, Encode, Malformed};
use crate::log::protector::FileState;
use crate::log::{Extent, FrameDraft, FrameKind};
use crate::read::revision_index::RevisionIndex;
use crate::read::view::View;
use crate::tree::utilization::Utilization;
use crate::tree::{Child, count_images, decode_extent, encode_extent};

const APPLIED: u8 = 1;
const ROOT: u8 = 2;
const ENTRY_INDEX: u8 = 3;
const UTILIZATION: u8 = 4;
const HISTORY: u8 = 5;
const FILES: u8 = 6;

/// A checkpoint's tree, and what describes it.
#[derive(Clone)]
pub(crate) struct SavedTree {
    pub applied: Applied,
    pub root: Extent,
    pub utilization: Utilization,
    pub revisions: Arc<RevisionIndex>,
    pub compressed: u64,
}

/// A checkpoint frame's contents.
pub(crate) struct Checkpoint {
    pub tree: SavedTree,
    pub index: EntryIndex,
    /// The sizes of the files that were full.
    pub sizes: BTreeMap<FileNumber, u64>,
}

impl Checkpoint {
    pub fn encode(
        out: &mut Vec<u8>,
        tree: &SavedTree,
        index: &EntryIndex,
        sizes: &BTreeMap<FileNumber, u64>,
    ) {
        let mut section = |tag: u8, encode: &dyn Fn(&mut Vec<u8>)| {
            let mut bytes = Vec::new();
            encode(&mut bytes);
            out.put_u8(tag);
            out.put_counted(&bytes);
        };
        section(APPLIED, &|out| tree.applied.encode(out));
        section(ROOT, &|out| encode_extent(out, tree.root));
        section(ENTRY_INDEX, &|out| index.encode(out));
        section(UTILIZATION, &|out| tree.utilization.encode(out));
        section(HISTORY, &|out| {
            out.put_varint(tree.compressed);
            tree.revisions.encode(out);
        });
        section(FILES, &|out| {
            out.put_list(sizes.iter(), |out, (file, &bytes)| {
                out.put_varint(file.0.into());
                out.put_varint(bytes);
            });
        });
    }

    pub fn decode(stride: Stride, body: &[u8]) -> Decoded<Self> {
        fn section<T>(
            input: &mut Decoder,
            tag: u8,
            decode: impl FnOnce(&mut Decoder) -> Decoded<T>,
        ) -> Decoded<T> {
            if input.u8()? != tag {
                return Err(Malformed("a checkpoint lacks a section"));
            }
            Decoder::whole(input.counted()?, decode)
        }
        let history = |input: &mut Decoder| Ok((input.varint()?, Arc::new(RevisionIndex::decode(input)?)));
        let sizes =
            |input: &mut Decoder| input.list(|input| Ok((FileNumber(input.varint()?), input.varint()?)));
        Decoder::whole(body, |input| {
            let (applied, root) =
                (section(input, APPLIED, Applied::decode)?, section(input, ROOT, decode_extent)?);
            let index = section(input, ENTRY_INDEX, |input| EntryIndex::decode(stride, input))?;
            let utilization = section(input, UTILIZATION, Utilization::decode)?;
            let (compressed, revisions) = input.added(|input| section(input, HISTORY, history))?;
            let sizes = input.added(|input| section(input, FILES, sizes))?.into_iter().collect();
            Ok(Self { tree: SavedTree { applied, root, utilization, revisions, compressed }, index, sizes })
        })
    }
}

/// A checkpoint under way.
pub(crate) struct Progress {
    view: Arc<View>,
    utilization: Utilization,
    /// Recovery from this checkpoint needs every file from this one on.
    first_file: FileNumber,
}

impl Engine {
    /// Starts or continues a checkpoint. Returns whether it is complete.
    pub fn checkpoint_step(&self) -> Result<bool> {
        Ok(self.step_checkpoint(&mut self.checkpoint.lock())?.is_some())
    }

    /// Takes a whole checkpoint of everything applied so far.
    pub fn checkpoint(&self) -> Result<()> {
        self.restart_checkpoint(&mut self.checkpoint.lock()).map(drop)
    }

    /// Takes a last checkpoint, so that the next start replays nothing, unless the volume is too full.
    pub fn close(&self) -> Result<()> {
        if self.limits().allows_maintenance(0) {
            self.checkpoint()?;
            self.write_commit_marker()?;
        }
        Ok(())
    }

    /// Returns the tree that it made durable, and where its frame starts.
    pub(crate) fn restart_checkpoint(&self, progress: &mut Option<Progress>) -> Result<(SavedTree, Lsn)> {
        // An older checkpoint is dropped, but the nodes that it has logged are not logged again.
        *progress = None;
        loop {
            if let Some(complete) = self.step_checkpoint(progress)? {
                return Ok(complete);
            }
        }
    }

    /// The records of entries that are not applied yet only look dead, so no file from this one on is
    /// cleaned or reserved.
    pub(crate) fn first_unapplied_file(&self, applied: &Applied) -> FileNumber {
        let entries = self.entries.lock();
        entries.index.first_file_after(applied).unwrap_or(self.log().end().file())
    }

    fn step_checkpoint(&self, slot: &mut Option<Progress>) -> Result<Option<(SavedTree, Lsn)>> {
        let log = self.log();
        log.fail_stop(|| {
            let mut progress = match slot.take() {
                Some(progress) => progress,
                None => self.with_applier(|applier| {
                    self.applied_bytes.store(0, Ordering::Relaxed);
                    let first_file = self.first_unapplied_file(&applier.applied);
                    Ok(Progress {
                        view: applier.view(),
                        utilization: applier.tree.utilization().clone(),
                        first_file,
                    })
                })?,
            };
            let root = match progress.view.root()? {
                Child::Logged(root) => Some(*root),
                Child::Dirty(root) => {
                    self.store.write(root, &mut self.config.checkpoint_step_bytes.max(1))?
                }
            };
            let Some(root) = root else {
                // Syncing each step keeps any one sync short, and writers share those syncs.
                log.sync_through(log.end())?;
                *slot = Some(progress);
                return Ok(None);
            };

            count_images(progress.view.root()?, &mut progress.utilization);
            let Progress { view, utilization, first_file } = progress;
            let (applied, revisions) = (view.applied.clone(), view.revisions.clone());
            let tree =
                SavedTree { applied, root: root.extent, utilization, revisions, compressed: view.compressed };
            drop(view);
            let lsn = self.save(&tree)?;

            self.with_applier(|applier| {
                applier.tree.adopt_images()?;
                let trees = [&tree.utilization, applier.tree.utilization()];
                log.protector
                    .reserve(|file| file >= first_file || trees.iter().any(|tree| tree.of(file).is_some()));
                applier.guard = log.protector.protect_active().into();
                self.publish(applier);
                Ok(())
            })?;
            Ok(Some((tree, lsn)))
        })
    }

    /// Logs the checkpoint's frame, and has recovery start from it.
    fn save(&self, tree: &SavedTree) -> Result<Lsn> {
        let (log, mut files) = (self.log(), self.log().protector.files());
        let oldest = Lsn::new(files[0].file, 0);
        files.pop();
        let full = files.iter().filter(|info| info.state != FileState::Condemned);
        let sizes = full.map(|info| (info.file, info.bytes)).collect();
        let frame = {
            let index = &mut self.entries.lock().index;
            Arc::make_mut(&mut index.periods).forget_before(oldest);
            log.append(FrameDraft::new(FrameKind::Checkpoint, 4096, |out| {
                Checkpoint::encode(out, tree, index, &sizes)
            }))?
        };
        self.checkpointed_bytes.store(log.appended_bytes(), Ordering::Relaxed);
        log.sync_through(frame.end())?;
        log.files().set_checkpoint(frame.lsn)?;
        self.entries.lock().first_saved = tree.revisions.first_vlsn();
        Ok(frame.lsn)
    }
}
