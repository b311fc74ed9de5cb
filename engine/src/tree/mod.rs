//! The versioned B+tree, from database, key and revision to a record in the log.
//!
//! The tree is copy-on-write. There is one writer; a reader or a checkpoint clones the root and
//! sees that tree for as long as it likes, with no lock. The writer changes a node in place only
//! if nobody shares it.
//!
//! A changed node is *dirty* and pinned by its parent. A checkpoint or eviction logs it, and the
//! writer then *adopts* the image: the parent keeps only the node's extent in the log, and the node
//! moves to the cache, which may drop it.
//!
//! | File | What it holds |
//! |---|---|
//! | this one, `shrink` | The writer: inserting and evicting; removing and merging |
//! | `cursor`, `walk` | Readers: of slots in order, and of whole nodes |
//! | `tally`, `backfill` | What a branch knows of the keys under each child; adding that to an older tree |
//! | `live_keys`, `changes` | Readers that use it: to count and to pass over deleted keys; to find a change |
//! | `tombstones` | Large deletes whose deletions the slots still lack |
//! | `detached` | Reads a node of a log that is not open |
//! | `node`, `leaf` | A node, and a leaf with its delta |
//! | `page`, `version` | A node's sorted slots, and what a leaf's slot holds |
//! | `journal` | What one apply has changed, so that it can be undone |
//! | `hole`, `prove` | Nodes that cannot be read, and the check of one that has been corrected |
//! | `store` | The cache of logged nodes |
//! | `utilization` | How much of each file the tree still needs |

mod backfill;
mod changes;
mod cursor;
mod detached;
mod hole;
mod journal;
mod leaf;
mod live_keys;
mod node;
mod page;
mod prove;
mod shrink;
mod store;
mod tally;
mod tombstones;
pub(crate) mod utilization;
mod version;
mod walk;

use std::sync::Arc;

pub(crate) use self::backfill::Backfill;
pub(crate) use self::changes::{Changes, SpanFrom};
pub(crate) use self::cursor::{Cursor, FrozenTree, TreeRef, last_before};
pub(crate) use self::detached::DetachedNode;
pub(crate) use self::hole::{Subtree, unless_damaged};
pub(crate) use self::journal::{Journal, SlotEdit};
pub(crate) use self::leaf::Delta;
use self::leaf::Leaf;
pub(crate) use self::live_keys::LiveKeys;
use self::node::Body;
pub(crate) use self::node::Node;
pub(crate) use self::node::{Child, Image, decode_extent, encode_extent};
use self::page::Page;
pub(crate) use self::page::{MAX_KEY_BYTES, OwnedPosition, Position};
pub(crate) use self::prove::{Claim, is_proven};
pub(crate) use self::store::NodeStore;
pub(crate) use self::tally::{Bounds, verify_tallies};
pub(crate) use self::tombstones::{Fragment, Tombstone, Tombstones};
pub use self::version::Version;
pub(crate) use self::walk::{LeafVisit, count_images, recount};
use crate::common::config::Config;
use crate::common::fault::Result;
use crate::log::Extent;
use crate::tree::utilization::Utilization;

/// The tree as its one writer has it.
pub(crate) struct Tree {
    root: Child,
    writer: TreeWriter,
    max_dirty_bytes: usize,
    /// While it is false, the budget may be exceeded.
    pub may_evict: bool,
}

/// Everything of the writer's but the root, so that the two can be borrowed apart.
struct TreeWriter {
    store: Arc<NodeStore>,
    /// Counts every record that a slot points at, every node reached as [`Child::Logged`], and every
    /// leaf's base.
    utilization: Utilization,
    dirty_bytes: usize,
    max_slots: usize,
    /// The child index, by depth, at which eviction goes on. It goes round the keys like a clock's hand.
    hand: Vec<usize>,
    journal: Journal,
}

impl Tree {
    /// Opens the tree of a checkpoint, or an empty one.
    pub fn new(store: Arc<NodeStore>, config: &Config, saved: Option<(Extent, Utilization)>) -> Self {
        assert!(config.node_slots >= 4, "a node needs at least 4 slots");
        let max_dirty_bytes = config.dirty_node_bytes();
        let max_slots = config.node_slots;
        let (root, utilization) = saved.unzip();
        let utilization = utilization.unwrap_or_default();
        let journal = Journal::default();
        let mut writer = TreeWriter { store, utilization, dirty_bytes: 0, max_slots, hand: vec![], journal };
        let root = root
            .map(Image::at)
            .map_or_else(|| Child::Dirty(writer.new_dirty(Body::Leaf(Leaf::default()))), Child::Logged);
        Self { root, writer, max_dirty_bytes, may_evict: true }
    }

    pub fn root(&self) -> &Child {
        &self.root
    }

    /// The tree as it is, for a read that ends before the next change.
    pub fn reader(&self) -> TreeRef<'_> {
        TreeRef { store: &self.writer.store, root: &self.root }
    }

    /// The tree as it is, for a read during which the writer changes it.
    pub fn freeze(&self) -> FrozenTree {
        FrozenTree { store: self.writer.store.clone(), root: self.root.clone() }
    }

    pub fn utilization(&self) -> &Utilization {
        &self.writer.utilization
    }

    /// Stops counting what `counted`, an earlier copy of the counts, had in excess of `recounted`.
    pub fn correct_utilization(&mut self, counted: &Utilization, recounted: &Utilization) -> Result<()> {
        self.writer.utilization.remove_excess(counted, recounted)
    }

    pub fn dirty_bytes(&self) -> usize {
        self.writer.dirty_bytes
    }

    /// Nodes are evicted only while this holds, and never below the weight of the path that was changed.
    pub fn is_over_budget(&self) -> bool {
        self.writer.dirty_bytes > self.max_dirty_bytes
    }

    /// Whether an insertion at `position` would read no node.
    pub fn is_dirty_at(&self, position: Position) -> bool {
        self.dirty_path(position).any(|node| matches!(node.body, Body::Leaf(_)))
    }

    /// The nodes on the way from the root to `position`, as far as they are dirty.
    fn dirty_path<'a>(&'a self, position: Position<'a>) -> impl Iterator<Item = &'a Node> {
        let dirty = |child: &'a Child| if let Child::Dirty(node) = child { Some(&**node) } else { None };
        std::iter::successors(dirty(&self.root), move |node| match &node.body {
            Body::Branch(page) => dirty(page.item(page.child_for(position))),
            Body::Leaf(_) => None,
        })
    }

    /// Sets the slot at `position`, then evicts what exceeds the budget. If it meets damage, no slot has
    /// changed.
    pub fn insert(&mut self, position: Position, version: Option<Version>) -> Result<()> {
        if let Some(upper) = self.writer.insert(&mut self.root, position, version)? {
            let mut page = Page::default();
            page.push(Position::FIRST, self.root.clone());
            page.push(upper.first_position(), Child::Dirty(upper.clone()));
            self.root = Child::Dirty(self.writer.new_dirty(Body::Branch(page)));
        }
        self.evict_excess(position)
    }

    /// The budget is never less than the path to `changed`. Otherwise each change to a leaf would log
    /// the whole path, and a cleaner run would log more than it frees.
    fn evict_excess(&mut self, changed: Position) -> Result<()> {
        if !(self.may_evict && self.is_over_budget()) {
            return Ok(());
        }
        let path_bytes: usize = self.dirty_path(changed).map(Node::weight_bytes).sum();
        let budget_bytes = self.max_dirty_bytes.max(path_bytes);
        while self.writer.dirty_bytes > budget_bytes {
            self.writer.evict(&mut self.root, Bounds::ROOT, 0, budget_bytes)?;
            self.writer.store.log.write_if_backlogged()?;
        }
        Ok(())
    }

    /// Adopts the images that a checkpoint has left on nodes that have not changed since.
    pub fn adopt_images(&mut self) -> Result<()> {
        self.writer.adopt_images(&mut self.root)
    }
}

impl TreeWriter {
    fn new_dirty(&mut self, body: Body) -> Arc<Node> {
        let node = Node::new(body);
        self.dirty_bytes += node.weight_bytes();
        Arc::new(node)
    }

    /// Accounts for a dirty node that the tree no longer pins.
    fn discard(&mut self, node: &Node) {
        self.dirty_bytes -= node.weight_bytes();
        node.origin.inspect(|&origin| self.store.forget(origin));
    }

    /// Runs `change` on a private, dirty copy of `child`.
    fn modify<T>(
        &mut self,
        child: &mut Child,
        change: impl FnOnce(&mut Self, &mut Body) -> Result<T>,
    ) -> Result<T> {
        if let Child::Logged(Image { extent, .. }) = *child {
            let mut node = self.store.take(extent)?;
            let Node { body, origin, .. } = Arc::make_mut(&mut node);
            *origin = Some(extent.lsn);
            match body {
                Body::Leaf(leaf) if leaf.base().is_none() => leaf.set_base(extent),
                _ => self.utilization.remove_node(extent),
            }
            self.dirty_bytes += node.weight_bytes();
            *child = Child::Dirty(node);
        }
        let Child::Dirty(node) = child else { unreachable!("it was just made dirty") };
        let weight_before = node.weight_bytes();
        let node = Arc::make_mut(node);
        node.image.take();
        node.tally.take();
        let result = change(self, &mut node.body);
        self.dirty_bytes = self.dirty_bytes + node.weight_bytes() - weight_before;
        result
    }

    /// Returns the upper part of `child`, if it split.
    fn insert(
        &mut self,
        child: &mut Child,
        position: Position,
        version: Option<Version>,
    ) -> Result<Option<Arc<Node>>> {
        let upper = self.modify(child, |writer, body| match body {
            Body::Leaf(leaf) => {
                let slots_before = leaf.page.len();
                let index = leaf.set(position, version, &mut writer.utilization);
                if leaf.page.len() > slots_before {
                    writer.journal.note(position, SlotEdit::Added);
                }
                let upper = leaf.page.split_if_full(writer.max_slots, index);
                upper.as_ref().inspect(|_| leaf.drop_base(&mut writer.utilization));
                Ok(upper.map(Leaf::new).map(Body::Leaf))
            }
            Body::Branch(page) => {
                let index = page.child_for(position);
                let Some(upper) = writer.insert(page.item_mut(index), position, version)? else {
                    return Ok(None);
                };
                page.insert(index + 1, upper.first_position(), Child::Dirty(upper.clone()));
                Ok(page.split_if_full(writer.max_slots, index + 1).map(Body::Branch))
            }
        })?;
        Ok(upper.map(|body| self.new_dirty(body)))
    }

    /// Logs dirty nodes under `child`, from the hand on, until they fit the budget.
    /// Returns whether the hand has passed `child`.
    fn evict(
        &mut self,
        child: &mut Child,
        bounds: Bounds,
        depth: usize,
        budget_bytes: usize,
    ) -> Result<bool> {
        let Child::Dirty(node) = child else { return Ok(true) };
        if node.dirty_children().next().is_some() {
            self.hand.resize(self.hand.len().max(depth + 1), 0);
            let passed = self.modify(child, |writer, body| {
                let Body::Branch(page) = body else { unreachable!("only a branch has children") };
                while writer.hand[depth] < page.len() {
                    let (child, start, next) = page.item_mut_with_positions(writer.hand[depth]);
                    let bounds = Bounds { start, end: next.or(bounds.end) };
                    if writer.dirty_bytes <= budget_bytes
                        || !writer.evict(child, bounds, depth + 1, budget_bytes)?
                    {
                        return Ok(false);
                    }
                    writer.hand[depth] += 1;
                }
                writer.hand[depth] = 0;
                Ok(true)
            })?;
            if !passed {
                return Ok(false);
            }
        }
        if let Child::Dirty(node) = child
            && node.dirty_children().next().is_none()
        {
            self.store.write(node, bounds, &mut { usize::MAX })?;
            self.adopt_images(child)?;
        }
        Ok(true)
    }

    fn adopt_images(&mut self, child: &mut Child) -> Result<()> {
        let Child::Dirty(node) = child else { return Ok(()) };
        // Read first: a branch's image stays true while its children are swapped for their own.
        let image = node.image.get().copied();
        if node.dirty_children().next().is_some() {
            self.modify(child, |writer, body| {
                let Body::Branch(page) = body else { unreachable!("only a branch has children") };
                page.items_mut().try_for_each(|child| writer.adopt_images(child))
            })?;
        }
        if let Some(image) = image
            && let Child::Dirty(node) = std::mem::replace(child, Child::Logged(image))
        {
            self.discard(&node);
            self.utilization.add_node(image.extent);
            self.store.keep(image.extent, node);
        }
        Ok(())
    }
}
