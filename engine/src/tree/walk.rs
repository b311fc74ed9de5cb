//! Visits of a tree's nodes, for the jobs that look after it.

use std::sync::Arc;

use super::node::{Body, Child, Node};
use super::page::{OwnedPosition, Position};
use super::store::NodeStore;
use crate::common::fault::Result;
use crate::log::Extent;
use crate::tree::Version;
use crate::tree::utilization::Utilization;

/// The leaf that covers some position.
pub(crate) struct LeafVisit {
    /// Absent if the leaf lies in a subtree that was passed over.
    leaf: Option<Arc<Node>>,
    /// The logged nodes on the way to the leaf, with the leaf's own image and base.
    pub frames: Vec<Extent>,
    /// Where the next leaf starts.
    pub next: Option<OwnedPosition>,
}

impl LeafVisit {
    /// Goes down to `position`, unless a logged node on the way has no slot that supersedes another at
    /// revision `since` or later.
    pub fn at(store: &NodeStore, root: &Child, position: Position, since: u64) -> Result<Self> {
        let mut visit = Self { leaf: None, frames: Vec::new(), next: None };
        let mut child = root.clone();
        loop {
            if let Child::Logged(image) = child {
                if image.superseding < since {
                    return Ok(visit);
                }
                visit.frames.push(image.extent);
            }
            let node = store.load(&child)?;
            match &node.body {
                Body::Leaf(leaf) => {
                    visit.frames.extend(leaf.base());
                    return Ok(Self { leaf: Some(node), ..visit });
                }
                Body::Branch(page) => {
                    let index = page.child_for(position);
                    if index + 1 < page.len() {
                        visit.next = Some(page.position(index + 1).into());
                    }
                    child = page.item(index).clone();
                }
            }
        }
    }

    pub fn slots(&self) -> impl Iterator<Item = (Position<'_>, &Option<Version>)> {
        let leaf = self.leaf.as_ref().and_then(|node| match &node.body {
            Body::Leaf(leaf) => Some(leaf),
            Body::Branch(_) => None,
        });
        leaf.into_iter().flat_map(|leaf| leaf.page.iter())
    }
}

/// Counts the images of the dirty nodes under `child`, all of which must have one.
pub(crate) fn count_images(child: &Child, utilization: &mut Utilization) {
    fn count(node: &Node, utilization: &mut Utilization) {
        utilization.add_node(node.image.get().expect("the subtree is logged").extent);
        node.dirty_children().for_each(|child| count(child, utilization));
    }
    if let Child::Dirty(node) = child {
        count(node, utilization);
    }
}

/// Counts what the tree under `child` holds live by reading all of it, and shows `visit` each slot.
pub(crate) fn recount(
    store: &NodeStore,
    child: &Child,
    utilization: &mut Utilization,
    visit: &mut impl FnMut(Position, &Option<Version>) -> Result<()>,
) -> Result<()> {
    if let Child::Logged(image) = child {
        utilization.add_node(image.extent);
    }
    match &store.load(child)?.body {
        Body::Leaf(leaf) => {
            leaf.base().inspect(|&base| utilization.add_node(base));
            leaf.page.items().flatten().for_each(|version| utilization.add_record(version));
            leaf.page.iter().try_for_each(|(position, version)| visit(position, version))
        }
        Body::Branch(page) => page.items().try_for_each(|child| recount(store, child, utilization, visit)),
    }
}
