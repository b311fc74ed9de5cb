//! Checkpoints: a logged tree, and all that recovery needs to carry on from it.
//!
//! A checkpoint takes the tree as it is and logs its dirty nodes in bounded steps, while the writer
//! goes on with a copy. Its frame pairs that tree with the ledger as it is when the frame is
//! appended. So recovery scans only what follows the frame, and finds the entries that the tree
//! lacks through the VLSN index, even if they lie before the frame.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::BufMut;
use matchpoint_vlsn::Stride;

use crate::codec::{Decoded, Decoder, Encode, Malformed};
use crate::fault::Result;
use crate::ledger::Ledger;
use crate::log::{Draft, Extent, FrameKind};
use crate::tree::{Child, count_images, decode_extent, encode_extent};
use crate::utilization::Utilization;
use crate::{Applied, Engine, View};

const APPLIED: u8 = 1;
const ROOT: u8 = 2;
const LEDGER: u8 = 3;
const UTILIZATION: u8 = 4;

/// A checkpoint frame's contents.
pub(crate) struct Checkpoint {
    pub applied: Applied,
    pub root: Extent,
    pub ledger: Ledger,
    pub utilization: Utilization,
}

impl Checkpoint {
    fn draft(applied: &Applied, root: Extent, ledger: &Ledger, utilization: &Utilization) -> Draft {
        Draft::new(FrameKind::Checkpoint, 4096, |out| {
            let mut section = |tag: u8, encode: &dyn Fn(&mut Vec<u8>)| {
                let mut bytes = Vec::new();
                encode(&mut bytes);
                out.put_u8(tag);
                out.put_counted(&bytes);
            };
            section(APPLIED, &|out| applied.encode(out));
            section(ROOT, &|out| encode_extent(out, root));
            section(LEDGER, &|out| ledger.encode(out));
            section(UTILIZATION, &|out| utilization.encode(out));
        })
    }

    pub fn decode(stride: Stride, body: &[u8]) -> Decoded<Self> {
        Decoder::whole(body, |input| {
            let mut section = |tag: u8| match input.u8()? {
                found if found == tag => input.counted(),
                _ => Err(Malformed("a checkpoint lacks a section")),
            };
            Ok(Self {
                applied: Decoder::whole(section(APPLIED)?, Applied::decode)?,
                root: Decoder::whole(section(ROOT)?, decode_extent)?,
                ledger: Decoder::whole(section(LEDGER)?, |input| Ledger::decode(stride, input))?,
                utilization: Decoder::whole(section(UTILIZATION)?, Utilization::decode)?,
            })
        })
    }
}

/// A checkpoint under way.
pub(crate) struct Progress {
    view: Arc<View>,
    utilization: Utilization,
}

impl Engine {
    /// Whether enough has happened since the last checkpoint that another should be taken.
    pub fn checkpoint_is_due(&self) -> bool {
        let logged_bytes =
            self.log().size_bytes().saturating_sub(self.checkpointed_bytes.load(Ordering::Relaxed));
        logged_bytes.max(self.applied_bytes.load(Ordering::Relaxed)) >= self.config.checkpoint_bytes
    }

    /// Starts or continues a checkpoint. Returns the view that it made durable, once it is complete.
    pub fn checkpoint_step(&self) -> Result<Option<Arc<View>>> {
        self.step_checkpoint(&mut self.checkpoint.lock())
    }

    /// Takes a whole checkpoint of everything applied so far.
    pub fn checkpoint(&self) -> Result<Arc<View>> {
        self.restart_checkpoint(&mut self.checkpoint.lock())
    }

    pub(crate) fn restart_checkpoint(&self, progress: &mut Option<Progress>) -> Result<Arc<View>> {
        // An older checkpoint is dropped, but the nodes that it has logged are not logged again.
        *progress = None;
        loop {
            if let Some(view) = self.step_checkpoint(progress)? {
                return Ok(view);
            }
        }
    }

    fn step_checkpoint(&self, slot: &mut Option<Progress>) -> Result<Option<Arc<View>>> {
        let log = self.log();
        log.guard(|| {
            let mut progress = match slot.take() {
                Some(progress) => progress,
                None => self.with_applier(|applier| {
                    self.applied_bytes.store(0, Ordering::Relaxed);
                    Ok(Progress { view: applier.view(), utilization: applier.tree.utilization().clone() })
                })?,
            };
            let root = match &progress.view.root {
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

            count_images(&progress.view.root, &mut progress.utilization);
            let frame = {
                let ledger = &mut self.entries.lock().ledger;
                Arc::make_mut(&mut ledger.periods).forget_before(log.files().start());
                log.append(Checkpoint::draft(&progress.view.applied, root, ledger, &progress.utilization))?
            };
            self.checkpointed_bytes.store(log.size_bytes(), Ordering::Relaxed);
            log.sync_through(frame.end())?;
            log.files().set_checkpoint(frame.lsn)?;

            self.with_applier(|applier| {
                applier.tree.adopt_images()?;
                self.publish(applier);
                Ok(())
            })?;
            let (store, applied) = (self.store.clone(), progress.view.applied.clone());
            Ok(Some(Arc::new(View { store, root: Child::Logged(root), applied })))
        })
    }
}
