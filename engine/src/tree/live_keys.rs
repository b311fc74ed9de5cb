//! Counts the keys of a range that one revision sees, or finds the first or the last of them.
//!
//! A child's [tally](super::tally) stands for its slots if the range covers the child, and nothing in it is newer
//! than the revision. So the work grows with the changes after that revision, and not with the range.
//!
//! These go by the slots and the tombstones alone, and so take a record that has lapsed for live.

use std::ops::Range;

use super::cursor::TreeRef;
use super::node::{Body, Child};
use super::page::{OwnedPosition, Page, Position};
use super::tally::{Bounds, Counted};
use super::tombstones::{Cover, Tombstones};
use super::version::Version;
use crate::log::nonblocking::ReadResult;

pub(crate) struct LiveKeys<'a> {
    tree: TreeRef<'a>,
    tombstones: &'a Tombstones,
    /// Before all the versions of a key, or after them all.
    start: Position<'a>,
    /// In the database of `start`.
    end: Option<&'a [u8]>,
    revision: u64,
    /// How many slots it has looked at, in leaves and in branches.
    pub steps: u64,
}

impl<'a> LiveKeys<'a> {
    pub fn new(
        tree: TreeRef<'a>,
        tombstones: &'a Tombstones,
        start: Position<'a>,
        end: Option<&'a [u8]>,
        revision: u64,
    ) -> Self {
        assert!(matches!(start.revision.0, 0 | u64::MAX), "a range does not start among a key's versions");
        Self { tree, tombstones, start, end, revision, steps: 0 }
    }

    pub fn count(&mut self) -> ReadResult<u64> {
        Ok(self.count_under(self.tree.root, Bounds::ROOT, false, None)?.keys)
    }

    /// The slot of the first key's visible version.
    pub fn first(&mut self) -> ReadResult<Option<OwnedPosition>> {
        let mut first = None;
        self.count_under(self.tree.root, Bounds::ROOT, false, Some(&mut first))?;
        Ok(first)
    }

    /// A slot after whose key no key is live. A slot in an earlier leaf may hide it, so the caller has to look
    /// the key up.
    pub fn last_candidate(&mut self) -> ReadResult<Option<OwnedPosition>> {
        self.last_under(self.tree.root, Bounds::ROOT, false)
    }

    fn is_before_end(&self, position: Position) -> bool {
        let database = self.start.database;
        position.database < database
            || (position.database == database && self.end.is_none_or(|end| position.key < end))
    }

    fn children_in_range(&self, page: &Page<Child>) -> Range<usize> {
        page.child_for(self.start)..page.count_while(|position| self.is_before_end(position))
    }

    /// What `child` adds to the count, if that is known without reading it.
    fn unread(&mut self, child: &Child, bounds: Bounds, is_decided: bool) -> ReadResult<Option<Counted>> {
        self.steps += 1;
        let Some(end) = bounds.end else { return Ok(None) };
        if bounds.is_within_one_key() && (is_decided || end.revision.0 >= self.revision) {
            // Its versions are all hidden, or all too new.
            return Ok(Some(Counted { keys: 0, is_end_decided: is_decided }));
        } else if bounds.start < self.start || !self.is_before_end(end) {
            return Ok(None);
        }
        let tally = child.tally(self.tree.store, bounds)?.filter(|tally| tally.newest <= self.revision);
        let Some(tally) = tally else { return Ok(None) };
        let counted = tally.counted(bounds, is_decided);
        Ok(
            match self.tombstones.cover(
                end.database,
                (bounds.start.key, end.key),
                tally.newest,
                self.revision,
            ) {
                Cover::Nothing => Some(counted),
                Cover::Everything => Some(Counted { keys: 0, ..counted }),
                Cover::Unknown => (counted.keys == 0).then_some(counted),
            },
        )
    }

    /// Shows `visit` the index of each live key's visible version.
    fn count_in_leaf(
        &mut self,
        page: &Page<Option<Version>>,
        bounds: Bounds,
        is_decided: bool,
        mut visit: impl FnMut(usize),
    ) -> Counted {
        let mut keys = 0;
        let mut decided = is_decided.then_some(bounds.start);
        let (Ok(mut index) | Err(mut index)) = page.search(self.start);
        let end = page.count_while(|position| self.is_before_end(position));
        while index < end {
            let position = page.position(index);
            if decided.is_some_and(|decided| decided.has_key_of(position)) {
                index += 1;
                continue;
            }
            self.steps += 1;
            if position.revision.0 > self.revision {
                let visible = Position::new(position.database, position.key, self.revision);
                index = page.search(visible).unwrap_or_else(|after| after);
                continue;
            }
            decided = Some(position);
            let Position { database, key, .. } = position;
            if page
                .item(index)
                .is_some_and(|version| !self.tombstones.hide(database, key, &version.meta, self.revision))
            {
                keys += 1;
                visit(index);
            }
            index += 1;
        }
        Counted { keys, is_end_decided: decided.is_some_and(|decided| bounds.ends_in_key_of(decided)) }
    }

    /// With `first`, it stops at the first leaf that has a live key, and puts that key's slot there.
    fn count_under(
        &mut self,
        child: &Child,
        bounds: Bounds,
        is_decided: bool,
        mut first: Option<&mut Option<OwnedPosition>>,
    ) -> ReadResult<Counted> {
        let node = self.tree.store.load(child)?;
        let page = match &node.body {
            Body::Branch(page) => page,
            Body::Leaf(leaf) => {
                return Ok(self.count_in_leaf(&leaf.page, bounds, is_decided, |index| {
                    if let Some(first) = first.take() {
                        *first = Some(leaf.page.position(index).into());
                    }
                }));
            }
        };
        let mut total = Counted { keys: 0, is_end_decided: is_decided };
        for index in self.children_in_range(page) {
            let child = page.item(index);
            let bounds = bounds.of_child(page, index);
            let counted = match self.unread(child, bounds, total.is_end_decided)? {
                Some(counted) if counted.keys == 0 || first.is_none() => counted,
                _ => self.count_under(child, bounds, total.is_end_decided, first.as_deref_mut())?,
            };
            total = Counted { keys: total.keys + counted.keys, ..counted };
            if first.is_some() && total.keys > 0 {
                break;
            }
        }
        Ok(total)
    }

    /// Here `is_decided` may be false although an earlier slot has decided the key.
    fn last_under(
        &mut self,
        child: &Child,
        bounds: Bounds,
        mut is_decided: bool,
    ) -> ReadResult<Option<OwnedPosition>> {
        let node = self.tree.store.load(child)?;
        let page = match &node.body {
            Body::Branch(page) => page,
            Body::Leaf(leaf) => {
                let mut last = None;
                self.count_in_leaf(&leaf.page, bounds, is_decided, |index| last = Some(index));
                return Ok(last.map(|index| leaf.page.position(index).into()));
            }
        };
        // Whether a key is decided follows from the children before, so they are judged in order first.
        let mut candidates = Vec::new();
        for index in self.children_in_range(page) {
            let counted = self.unread(page.item(index), bounds.of_child(page, index), is_decided)?;
            if counted.is_none_or(|counted| counted.keys > 0) {
                candidates.push((index, is_decided));
            }
            is_decided = counted.is_some_and(|counted| counted.is_end_decided);
        }
        for (index, is_decided) in candidates.into_iter().rev() {
            if let Some(last) = self.last_under(page.item(index), bounds.of_child(page, index), is_decided)? {
                return Ok(Some(last));
            }
        }
        Ok(None)
    }
}
