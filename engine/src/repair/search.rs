//! Finds all that the tree has in a damaged stretch of the log, by walking the whole tree.
//!
//! Only this can show that nothing needs the stretch any more. Each step may use a newer view, because no slot
//! and no node ever comes to point at bytes that the log had already written and synced.

use std::ops::Range;

use matchpoint_vlsn::{FileNumber, Lsn};

use super::records::{DamagedRecord, is_sound};
use super::{DamagedNode, Findings};
use crate::common::fault::Result;
use crate::log::{Extent, FrameKind};
use crate::tree::{NodeStore, OwnedPosition, Position, TreeRef, unless_damaged};

/// One step looks at this many leaves, or ends sooner with this many findings.
const STEP_LEAVES: usize = 1024;
const STEP_FINDINGS: usize = 256;

pub struct TreeSearch {
    stretch: Range<Lsn>,
    next: Option<OwnedPosition>,
}

impl TreeSearch {
    pub(crate) fn of_stretch(stretch: Range<Lsn>) -> Self {
        Self { stretch, next: Some(Position::FIRST.into()) }
    }

    pub(crate) fn of_file(file: FileNumber) -> Self {
        Self::of_stretch(Lsn::new(file, 0)..Lsn::new(file.next(), 0))
    }

    pub fn is_complete(&self) -> bool {
        self.next.is_none()
    }

    fn covers(&self, extent: Extent) -> bool {
        extent.lsn < self.stretch.end && self.stretch.start < extent.lsn.plus(extent.bytes as usize)
    }

    /// Whether the image at `extent` lies in the stretch, and is not a sound node.
    fn is_damaged(&self, store: &NodeStore, extent: Extent) -> Result<bool> {
        use FrameKind::{Branch, Leaf, LeafDelta, PlainBranch};
        if !self.covers(extent) {
            return Ok(false);
        }
        let kind = unless_damaged(store.log.read_frame(extent))?.map(|frame| frame.kind);
        Ok(!matches!(kind, Some(Leaf | LeafDelta | Branch | PlainBranch)))
    }

    /// Every hole is among the findings, wherever its image lies, since it may hide slots that point into the
    /// stretch. Waits for the disk.
    pub(crate) fn step(&mut self, tree: TreeRef) -> Result<Findings> {
        let mut found = Findings::default();
        for _ in 0..STEP_LEAVES {
            let Some(position) = &self.next else { break };
            let descent = tree.descend(position.borrow())?;
            let mut damaged = Vec::new();
            for node in &descent.logged {
                if Some(node) == descent.hole() || self.is_damaged(tree.store, node.image)? {
                    damaged.push(node.clone());
                }
            }
            if let Some(base) = descent.base()
                && self.is_damaged(tree.store, base.image)?
            {
                damaged.push(base);
            }
            for node in damaged.into_iter().map(DamagedNode) {
                if !found.nodes.contains(&node) {
                    found.nodes.push(node);
                }
            }
            for (position, version) in descent.slots() {
                if let Some(version) = version.filter(|version| self.covers(version.record))
                    && !is_sound(&tree.store.log, position, &version)?
                {
                    found.records.push(DamagedRecord::new(position, version));
                }
            }
            self.next = descent.next;
            if found.records.len() + found.nodes.len() >= STEP_FINDINGS {
                break;
            }
        }
        Ok(found)
    }
}
