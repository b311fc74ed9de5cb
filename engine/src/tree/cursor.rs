//! Reads the slots of one unchanging tree, in order.

use std::sync::Arc;

use super::leaf::Leaf;
use super::node::{Body, Child, Node};
use super::page::{OwnedPosition, Page, Position};
use super::store::NodeStore;
use crate::log::nonblocking::ReadResult;
use crate::tree::Version;

/// One unchanging tree: its root, and where its logged nodes are read from.
#[derive(Clone, Copy)]
pub(crate) struct TreeRef<'a> {
    pub store: &'a NodeStore,
    pub root: &'a Child,
}

impl<'a> TreeRef<'a> {
    /// A cursor at the first slot at or after `position`.
    pub fn seek(self, position: Position) -> ReadResult<Cursor<'a>> {
        Cursor::new(self.store, self.root, position)
    }
}

/// Shares the writer's nodes, so that the writer must copy each one that it changes.
pub(crate) struct FrozenTree {
    pub(super) store: Arc<NodeStore>,
    pub(super) root: Child,
}

impl FrozenTree {
    pub fn reader(&self) -> TreeRef<'_> {
        TreeRef { store: &self.store, root: &self.root }
    }
}

/// Walks forward over the slots of one unchanging tree.
pub(crate) struct Cursor<'a> {
    store: &'a NodeStore,
    root: &'a Child,
    /// From the root to the current leaf, with the index taken in each. Empty at the end.
    path: Vec<(Arc<Node>, usize)>,
}

impl<'a> Cursor<'a> {
    fn new(store: &'a NodeStore, root: &'a Child, position: Position) -> ReadResult<Self> {
        let mut cursor = Self { store, root, path: Vec::with_capacity(6) };
        cursor.descend(root.clone(), position)?;
        cursor.settle()?;
        Ok(cursor)
    }

    pub fn current(&self) -> Option<(Position<'_>, Option<Version>)> {
        self.leaf().map(|(leaf, index)| (leaf.position(index), *leaf.item(index)))
    }

    pub fn advance(&mut self) -> ReadResult<()> {
        if let Some((_, index)) = self.path.last_mut() {
            *index += 1;
        }
        self.settle()
    }

    /// Moves forward to the first slot at or after `position`, without visiting those in between.
    pub fn skip_to(&mut self, position: Position) -> ReadResult<()> {
        self.advance()?;
        let Some((leaf, index)) = self.leaf() else { return Ok(()) };
        if leaf.position(index) >= position {
            return Ok(());
        }
        let (Ok(found) | Err(found)) = leaf.search(position);
        if found < leaf.len() {
            self.path.last_mut().expect("the cursor is on a leaf").1 = found;
            return Ok(());
        }
        *self = Self::new(self.store, self.root, position)?;
        Ok(())
    }

    /// Moves past the last slot.
    pub fn finish(&mut self) {
        self.path.clear();
    }

    fn leaf(&self) -> Option<(&Page<Option<Version>>, usize)> {
        let (node, index) = self.path.last()?;
        match &node.body {
            Body::Leaf(leaf) => Some((&leaf.page, *index)),
            Body::Branch(_) => unreachable!("a settled path ends at a leaf"),
        }
    }

    fn descend(&mut self, mut child: Child, position: Position) -> ReadResult<()> {
        loop {
            let node = self.store.load(&child)?;
            match &node.body {
                Body::Leaf(leaf) => {
                    let (Ok(index) | Err(index)) = leaf.page.search(position);
                    self.path.push((node, index));
                    return Ok(());
                }
                Body::Branch(page) => {
                    let index = page.child_for(position);
                    child = page.item(index).clone();
                    self.path.push((node, index));
                }
            }
        }
    }

    /// Leaves exhausted nodes, until the path ends at a slot or is empty.
    fn settle(&mut self) -> ReadResult<()> {
        while let Some((node, index)) = self.path.last() {
            match &node.body {
                Body::Leaf(leaf) if *index < leaf.page.len() => break,
                Body::Branch(page) if *index < page.len() => {
                    self.descend(page.item(*index).clone(), Position::FIRST)?;
                }
                _ => {
                    self.path.pop();
                    if let Some((_, index)) = self.path.last_mut() {
                        *index += 1;
                    }
                }
            }
        }
        Ok(())
    }
}

/// The last slot under `child` that is `before` some position in the tree's order.
pub(crate) fn last_before(
    store: &NodeStore,
    child: &Child,
    before: &impl Fn(Position) -> bool,
) -> ReadResult<Option<OwnedPosition>> {
    match &store.load(child)?.body {
        Body::Leaf(Leaf { page, .. }) => {
            Ok(page.count_while(before).checked_sub(1).map(|index| page.position(index).into()))
        }
        // A child may start later than its slot says, so the one before it may have to be asked too.
        Body::Branch(page) => (0..page.count_while(before).max(1))
            .rev()
            .find_map(|index| last_before(store, page.item(index), before).transpose())
            .transpose(),
    }
}
