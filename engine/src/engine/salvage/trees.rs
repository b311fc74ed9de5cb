//! Reads a checkpoint's tree, and says for which keys it cannot.

use super::frames::RawLog;
use crate::common::fault::Result;
use crate::format::database_id::DatabaseId;
use crate::log::Extent;
use crate::tree::{DetachedNode, Position, Version};

/// With more holes than this, all the rest of a tree counts as one.
const MAX_HOLES: usize = 1 << 16;

/// A key with its database, in the tree's order.
pub type FullKey = (DatabaseId, Vec<u8>);

/// The keys from `start` up to `end`, which is excluded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyRange {
    pub start: FullKey,
    pub end: FullKey,
}

fn key_at(position: Position) -> FullKey {
    (position.database, position.key.to_vec())
}

fn key_after(position: Position) -> FullKey {
    (position.database, [position.key, &[0]].concat())
}

impl KeyRange {
    /// Lies after every key, since no database gets this id.
    pub const END: FullKey = (DatabaseId(u32::MAX), Vec::new());
    pub(super) const ALL: Self = Self { start: (DatabaseId(0), Vec::new()), end: Self::END };

    pub(super) fn of_key(position: Position) -> Self {
        Self { start: key_at(position), end: key_after(position) }
    }

    pub(super) fn of_database(database: DatabaseId) -> Self {
        Self { start: (database, Vec::new()), end: (DatabaseId(database.0 + 1), Vec::new()) }
    }

    /// Whether it has any key of `database`.
    pub fn reaches(&self, database: DatabaseId) -> bool {
        let whole = Self::of_database(database);
        self.start < whole.end && whole.start < self.end
    }
}

/// Whether one of `ranges`, which are in order, has the key.
pub(super) fn covers(ranges: &[KeyRange], database: DatabaseId, key: &[u8]) -> bool {
    let is_reached = |bound: &FullKey| (bound.0, &bound.1[..]) <= (database, key);
    let found = ranges.get(ranges.partition_point(|range| is_reached(&range.end)));
    found.is_some_and(|range| is_reached(&range.start))
}

type Visit<'a> = dyn FnMut(Position, Option<Version>) -> Result<()> + 'a;

struct Walk<'a, 'b> {
    log: &'a RawLog,
    /// The keys that are neither visited nor in a hole yet.
    rest: KeyRange,
    holes: &'a mut Vec<KeyRange>,
    visit: &'a mut Visit<'b>,
}

/// Shows `visit` the newest slot of each key in `range`. Adds the ranges under damaged nodes to `holes`.
///
/// A key's slots may span two leaves, with the newest in the first. So a hole includes the key at which the next
/// leaf starts.
pub(super) fn walk(
    log: &RawLog,
    root: Extent,
    range: &KeyRange,
    holes: &mut Vec<KeyRange>,
    visit: &mut Visit,
) -> Result<()> {
    Walk { log, rest: range.clone(), holes, visit }.node(root, range.start.clone(), range.end.clone())
}

impl Walk<'_, '_> {
    /// The node has slots only of the keys from `start` up to `end`.
    fn node(&mut self, extent: Extent, start: FullKey, end: FullKey) -> Result<()> {
        let start = start.max(self.rest.start.clone());
        let end = end.min(self.rest.end.clone());
        if start >= end {
            return Ok(());
        }
        match DetachedNode::read(extent, |extent| self.log.frame(extent)) {
            None => self.note_hole(KeyRange { start, end }),
            Some(DetachedNode::Leaf(slots)) => {
                for (position, version) in &slots {
                    let position = position.borrow();
                    if covers(std::slice::from_ref(&self.rest), position.database, position.key) {
                        (self.visit)(position, *version)?;
                        self.rest.start = key_after(position);
                    }
                }
            }
            Some(DetachedNode::Branch(children)) => {
                for (index, (position, child)) in children.iter().enumerate() {
                    let from = if index == 0 { start.clone() } else { key_at(position.borrow()) };
                    let to =
                        children.get(index + 1).map_or(end.clone(), |(next, _)| key_after(next.borrow()));
                    self.node(*child, from, to)?;
                }
            }
        }
        Ok(())
    }

    fn note_hole(&mut self, mut hole: KeyRange) {
        if self.holes.len() >= MAX_HOLES {
            hole.end = self.rest.end.clone();
        }
        self.rest.start = hole.end.clone();
        match self.holes.last_mut().filter(|last| last.end == hole.start) {
            Some(last) => last.end = hole.end,
            None => self.holes.push(hole),
        }
    }
}
