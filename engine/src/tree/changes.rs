//! Finds the first key, in a set of ranges, that has changed after some revision.
//!
//! It leaves out the children that no range touches, and those whose [tally](super::tally) has nothing newer. So the
//! work grows with the ranges or with the changes, whichever are fewer.

use bytes::Bytes;

use super::cursor::TreeRef;
use super::node::{Body, Child};
use super::page::{Page, Position};
use super::tally::Bounds;
use super::version::Version;
use crate::common::span::Span;
use crate::format::database_id::DatabaseId;
use crate::log::nonblocking::ReadResult;

/// Gives the first of some disjoint ranges that ends after a key.
pub(crate) type SpanFrom<'a> = &'a dyn Fn(&[u8]) -> Option<Span>;

pub(crate) struct Changes<'a> {
    tree: TreeRef<'a>,
    database: DatabaseId,
    span_from: SpanFrom<'a>,
    /// The first range that the search has not passed.
    span: Option<Span>,
    revision: u64,
    /// How many slots it has looked at, in leaves and in branches.
    pub steps: u64,
}

impl<'a> Changes<'a> {
    pub fn new(tree: TreeRef<'a>, database: DatabaseId, span_from: SpanFrom<'a>, revision: u64) -> Self {
        Self { tree, database, span_from, span: span_from(&[]), revision, steps: 0 }
    }

    pub fn first(&mut self) -> ReadResult<Option<Bytes>> {
        self.first_under(self.tree.root, Bounds::ROOT)
    }

    fn before<'k>(&self, key: &'k [u8]) -> Position<'k> {
        Position::new(self.database, key, u64::MAX)
    }

    /// Drops the ranges that end by `position`.
    fn pass(&mut self, position: Position) {
        self.steps += 1;
        if position.database > self.database {
            self.span = None;
        } else if position.database == self.database
            && self.span.as_ref().is_some_and(|span| !span.ends_after(position.key))
        {
            self.span = (self.span_from)(position.key);
        }
    }

    fn first_under(&mut self, child: &Child, bounds: Bounds) -> ReadResult<Option<Bytes>> {
        let node = self.tree.store.load(child)?;
        let page = match &node.body {
            Body::Leaf(leaf) => return Ok(self.first_in_leaf(&leaf.page)),
            Body::Branch(page) => page,
        };
        let mut index = 0;
        while index < page.len() {
            self.pass(page.position(index));
            let Some(span) = &self.span else { break };
            let start = self.before(&span.start);
            if bounds.end.is_some_and(|end| end <= start) {
                break;
            }
            index = index.max(page.child_for(start));
            let child = page.item(index);
            let bounds = bounds.of_child(page, index);
            if !self.is_known_unchanged(child, bounds, span)?
                && let Some(key) = self.first_under(child, bounds)?
            {
                return Ok(Some(key));
            }
            index += 1;
        }
        Ok(None)
    }

    /// `span` is the first range that touches the child.
    fn is_known_unchanged(&self, child: &Child, bounds: Bounds, span: &Span) -> ReadResult<bool> {
        if bounds.is_within_one_key() && bounds.start.revision.0 <= self.revision {
            return Ok(true);
        }
        // A dirty child's tally may take more work than to follow one short range down.
        let is_passed_by = |key: &[u8]| bounds.end.is_some_and(|end| end < self.before(key));
        let has_one_range = |end: &Bytes| {
            !is_passed_by(end) && (self.span_from)(end).is_none_or(|next| is_passed_by(&next.start))
        };
        if matches!(child, Child::Dirty(_)) && span.end.as_ref().is_some_and(has_one_range) {
            return Ok(false);
        }
        Ok(child.tally(self.tree.store, bounds)?.is_some_and(|tally| tally.newest <= self.revision))
    }

    fn first_in_leaf(&mut self, page: &Page<Option<Version>>) -> Option<Bytes> {
        let mut index = 0;
        while index < page.len() {
            let position = page.position(index);
            self.pass(position);
            let start = self.before(&self.span.as_ref()?.start);
            if position >= start && position.revision.0 > self.revision {
                return Some(Bytes::copy_from_slice(position.key));
            }
            let next = start.max(Position::new(position.database, position.key, 0));
            let (Ok(found) | Err(found)) = page.search(next);
            index = found.max(index + 1);
        }
        None
    }
}
