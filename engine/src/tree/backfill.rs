//! Gives a tree from before format version 6 its [tallies](super::tally), one branch's leaves at a time.
//!
//! A step reads the leaves from a view, with no lock. The writer then puts their tallies in their parent, and the
//! next checkpoint logs that. So the leaves are not logged again, and a restart goes on from where that checkpoint
//! was.

use super::cursor::TreeRef;
use super::node::{Body, Child};
use super::page::{OwnedPosition, Position};
use super::tally::{Bounds, Tally};
use super::{Tree, TreeWriter};
use crate::common::fault::Result;
use crate::log::Extent;

/// The tallies of the logged leaves of one branch.
pub(crate) struct Backfill {
    /// Where one of those leaves starts.
    position: OwnedPosition,
    tallies: Vec<(Extent, Tally)>,
}

impl Backfill {
    /// `None` if every node has its tally. Waits for the disk.
    pub fn next(tree: TreeRef) -> Result<Option<Self>> {
        Self::under(tree, tree.root, Bounds::ROOT)
    }

    fn under(tree: TreeRef, child: &Child, bounds: Bounds) -> Result<Option<Self>> {
        let node = tree.store.load(child)?;
        let Body::Branch(page) = &node.body else { return Ok(None) };
        let mut backfill = None;
        for (index, child) in page.items().enumerate() {
            let bounds = bounds.of_child(page, index);
            if child.tally(tree.store, bounds)?.is_some() {
                continue;
            }
            let node = tree.store.load(child)?;
            let own = backfill.get_or_insert_with(|| Self { position: bounds.start.into(), tallies: vec![] });
            match (&node.body, child) {
                (Body::Branch(_), _) => return Ok(Self::under(tree, child, bounds)?.or(backfill)),
                (Body::Leaf(_), Child::Logged(image)) => own
                    .tallies
                    .extend(Tally::of(tree.store, &node, bounds)?.map(|tally| (image.extent, tally))),
                // A checkpoint has logged it without a tally. The writer changes it, which drops that image.
                (Body::Leaf(_), Child::Dirty(_)) => break,
            }
        }
        Ok(backfill)
    }
}

impl Tree {
    /// A leaf that has changed since the backfill was read has a tally of its own by now.
    pub fn backfill(&mut self, Backfill { position, tallies }: &Backfill) -> Result<()> {
        self.writer.backfill(&mut self.root, position.borrow(), tallies)?;
        self.evict_excess(position.borrow())
    }
}

impl TreeWriter {
    fn backfill(&mut self, child: &mut Child, position: Position, tallies: &[(Extent, Tally)]) -> Result<()> {
        self.modify(child, |writer, body| {
            let Body::Branch(page) = body else { return Ok(()) };
            for child in page.items_mut() {
                if let Child::Logged(image) = child
                    && let Some(&(_, tally)) = tallies.iter().find(|(extent, _)| *extent == image.extent)
                {
                    image.tally = Some(tally);
                }
            }
            writer.backfill(page.item_mut(page.child_for(position)), position, tallies)
        })
    }
}
