//! Finds the nodes that cannot be read, and puts empty ones in their place.
//!
//! A node that cannot be read is a *hole*. Its parent still says which positions it covers. The writer can
//! change nothing in a hole and merges no node with one, so those positions stay the same until it is repaired.

use std::sync::Arc;

use super::{Body, Child, Leaf, Node, OwnedPosition, Page, Position, Tree, TreeRef, TreeWriter, Version};
use crate::common::fault::{Fault, Result};
use crate::log::Extent;

/// A logged node, and where it is in the tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Subtree {
    pub image: Extent,
    /// It covers the positions from `start` up to `end` (excluded), or to the last.
    pub start: OwnedPosition,
    pub end: Option<OwnedPosition>,
    /// The root has depth 0.
    pub depth: usize,
}

/// The way from the root to the leaf that covers some position, or to the hole that does.
pub(crate) struct Descent {
    /// The nodes on the way that have an image, from the root down. A hole is the last.
    pub logged: Vec<Subtree>,
    leaf: Option<Arc<Node>>,
    /// These two are of the leaf or the hole.
    start: OwnedPosition,
    depth: usize,
    /// Where the next leaf starts.
    pub next: Option<OwnedPosition>,
}

impl Descent {
    pub fn hole(&self) -> Option<&Subtree> {
        self.logged.last().filter(|_| self.leaf.is_none())
    }

    fn leaf(&self) -> Option<&Leaf> {
        match &self.leaf.as_ref()?.body {
            Body::Leaf(leaf) => Some(leaf),
            Body::Branch(_) => None,
        }
    }

    /// The leaf as its base has it.
    pub fn base(&self) -> Option<Subtree> {
        self.leaf()?.base().map(|base| self.last_node_as(base))
    }

    fn last_node_as(&self, image: Extent) -> Subtree {
        Subtree { image, start: self.start.clone(), end: self.next.clone(), depth: self.depth }
    }

    pub fn slots(&self) -> impl Iterator<Item = (Position<'_>, &Option<Version>)> {
        self.leaf().into_iter().flat_map(|leaf| leaf.page.iter())
    }
}

/// `None` if the read has met damage.
pub(crate) fn unless_damaged<T>(read: Result<T, impl Into<Fault>>) -> Result<Option<T>> {
    match read.map_err(Into::into) {
        Ok(found) => Ok(Some(found)),
        Err(Fault::Damage { .. }) => Ok(None),
        Err(fault) => Err(fault),
    }
}

impl TreeRef<'_> {
    pub fn descend(self, position: Position) -> Result<Descent> {
        let start = Position::FIRST.into();
        let mut descent = Descent { logged: Vec::new(), leaf: None, start, depth: 0, next: None };
        let mut child = self.root.clone();
        loop {
            if let Some(image) = child.image() {
                descent.logged.push(descent.last_node_as(image.extent));
            }
            let Some(node) = unless_damaged(self.store.load(&child))? else { return Ok(descent) };
            let Body::Branch(page) = &node.body else { return Ok(Descent { leaf: Some(node), ..descent }) };
            let index = page.child_for(position);
            if index > 0 {
                descent.start = page.position(index).into();
            }
            if index + 1 < page.len() {
                descent.next = Some(page.position(index + 1).into());
            }
            child = page.item(index).clone();
            descent.depth += 1;
        }
    }

    /// The depth of the leaves. If every leaf is in a hole, any depth will do at which no hole is deeper.
    fn leaf_depth(self) -> Result<usize> {
        let mut deepest = 0;
        let mut next = Some(OwnedPosition::from(Position::FIRST));
        while let Some(position) = next {
            let descent = self.descend(position.borrow())?;
            if descent.leaf.is_some() {
                return Ok(descent.depth);
            }
            deepest = deepest.max(descent.depth);
            next = descent.next;
        }
        Ok(deepest)
    }

    /// The holes among the nodes that have these images. It reads the branches, and no other leaf.
    pub fn holes_among(self, images: &[Extent]) -> Result<Vec<Subtree>> {
        let mut starts = Vec::new();
        self.find_images(self.root, Position::FIRST, self.leaf_depth()?, images, &mut starts)?;
        let mut holes = Vec::new();
        for start in starts {
            holes.extend(self.descend(start.borrow())?.hole().cloned());
        }
        holes.dedup();
        Ok(holes)
    }

    fn find_images(
        self,
        child: &Child,
        start: Position,
        height: usize,
        images: &[Extent],
        starts: &mut Vec<OwnedPosition>,
    ) -> Result<()> {
        if child.image().is_some_and(|image| images.contains(&image.extent)) {
            starts.push(start.into());
        }
        if height > 0
            && let Some(node) = unless_damaged(self.store.load(child))?
            && let Body::Branch(page) = &node.body
        {
            for (index, (position, child)) in page.iter().enumerate() {
                let start = if index == 0 { start } else { position };
                self.find_images(child, start, height - 1, images, starts)?;
            }
        }
        Ok(())
    }
}

impl Tree {
    /// Puts a subtree with no slots in the place of `hole`. All that the hole had stays counted as live, since
    /// nobody knows what that was. If this meets other damage, no slot has changed.
    pub fn clear_hole(&mut self, hole: &Subtree) -> Result<()> {
        let height =
            self.reader().leaf_depth()?.checked_sub(hole.depth).expect("no node is below the leaves");
        self.writer.clear_hole(&mut self.root, hole, height)
    }
}

impl TreeWriter {
    fn clear_hole(&mut self, child: &mut Child, hole: &Subtree, height: usize) -> Result<()> {
        if !matches!(child, Child::Logged(image) if image.extent == hole.image) {
            return self.modify(child, |writer, body| {
                let Body::Branch(page) = body else {
                    unreachable!("the way to a hole leads through branches")
                };
                writer.clear_hole(page.item_mut(page.child_for(hole.start.borrow())), hole, height)
            });
        }
        let mut node = self.new_dirty(Body::Leaf(Leaf::default()));
        for _ in 0..height {
            let mut page = Page::default();
            page.push(hole.start.borrow(), Child::Dirty(node));
            node = self.new_dirty(Body::Branch(page));
        }
        *child = Child::Dirty(node);
        Ok(())
    }
}
