//! What a branch knows of each child without reading it: how many keys are live there, and its newest revision.
//!
//! The versions of one key may lie in several children, and only the newest decides whether the key is live. Such a
//! key is always the key of the slot that separates those children. So a tally also says what the child has of the
//! keys at its two [`Bounds`], and the parent corrects the sum:
//!
//! ```text
//! slots      a@3  b@9(deleted) | b@4  c@5      the separator is b@4
//! live            1            |    2          1 + 2 - 1, since the left child has decided b
//! ```
//!
//! A tally depends only on a node's slots and its bounds, and the bounds change only when the node does. A dirty
//! node's tally is worked out when a reader first asks, so a write pays nothing for it.
//!
//! A log from before format version 6 has no tallies. A reader then goes down instead, and `backfill` adds them. If
//! a node's tally is known, so is that of every node below it.

use bytes::BufMut;

use super::node::{Body, Child, Node};
use super::page::{Page, Position};
use super::store::NodeStore;
use super::version::Version;
use crate::common::fault::{Fault, Result};
use crate::format::codec::{Decoded, Decoder, Encode, Malformed};
use crate::log::nonblocking::{self, ReadResult};

/// The positions that a node covers: from `start` up to `end` (excluded), or to the last.
#[derive(Clone, Copy)]
pub(crate) struct Bounds<'a> {
    pub start: Position<'a>,
    pub end: Option<Position<'a>>,
}

impl<'a> Bounds<'a> {
    pub const ROOT: Self = Self { start: Position::FIRST, end: None };

    /// `page` is that of the branch with these bounds.
    pub fn of_child(self, page: &'a Page<Child>, index: usize) -> Self {
        let end = if index + 1 < page.len() { Some(page.position(index + 1)) } else { self.end };
        Self { start: page.position(index), end }
    }

    pub fn ends_in_key_of(self, position: Position) -> bool {
        self.end.is_some_and(|end| end.has_key_of(position))
    }

    /// Whether the node can hold nothing but versions of one key.
    pub fn is_within_one_key(self) -> bool {
        self.ends_in_key_of(self.start)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tally {
    /// The keys whose first slot under the node is not a deletion.
    live: u64,
    /// The highest revision of any slot under the node.
    pub newest: u64,
    /// Whether the key of the node's start is among the `live`. `None` if the node has no slot of that key.
    is_start_live: Option<bool>,
    /// Whether the node has a slot with the key of its end.
    has_end_key: bool,
}

/// What a node adds to a count that has passed over the nodes before it.
#[derive(Clone, Copy, Default)]
pub(super) struct Counted {
    pub keys: u64,
    /// Whether a slot has decided the key of the node's end, so that the next node's slots of it are hidden.
    pub is_end_decided: bool,
}

impl Tally {
    /// `is_start_decided` says whether a slot before the node has decided the key of its start.
    pub(super) fn counted(self, bounds: Bounds, is_start_decided: bool) -> Counted {
        Counted {
            keys: self.live - u64::from(is_start_decided && self.is_start_live == Some(true)),
            is_end_decided: self.has_end_key || (is_start_decided && bounds.is_within_one_key()),
        }
    }

    fn of_leaf(page: &Page<Option<Version>>, bounds: Bounds) -> Self {
        let mut tally = Self::default();
        let mut previous = None::<Position>;
        for (position, version) in page.iter() {
            if previous.is_none() && position.has_key_of(bounds.start) {
                tally.is_start_live = Some(version.is_some());
            }
            if previous.is_none_or(|previous| !previous.has_key_of(position)) {
                tally.live += u64::from(version.is_some());
                tally.newest = tally.newest.max(position.revision.0);
            }
            previous = Some(position);
        }
        tally.has_end_key = previous.is_some_and(|last| bounds.ends_in_key_of(last));
        tally
    }

    fn of_branch(store: &NodeStore, page: &Page<Child>, bounds: Bounds) -> ReadResult<Option<Self>> {
        let mut tally = Self::default();
        for (index, child) in page.items().enumerate() {
            let child_bounds = bounds.of_child(page, index);
            let Some(own) = child.tally(store, child_bounds)? else { return Ok(None) };
            let Counted { keys, is_end_decided } = own.counted(child_bounds, tally.has_end_key);
            tally.live += keys;
            tally.has_end_key = is_end_decided;
            tally.newest = tally.newest.max(own.newest);
            if child_bounds.start.has_key_of(bounds.start) {
                tally.is_start_live = tally.is_start_live.or(own.is_start_live);
            }
        }
        Ok(Some(tally))
    }

    /// Reads no node. `None` if a logged node below has no tally.
    pub(super) fn of(store: &NodeStore, node: &Node, bounds: Bounds) -> ReadResult<Option<Self>> {
        match &node.body {
            Body::Leaf(leaf) => Ok(Some(Self::of_leaf(&leaf.page, bounds))),
            Body::Branch(page) => Self::of_branch(store, page, bounds),
        }
    }

    pub(super) fn encode(tally: Option<Self>, out: &mut Vec<u8>) {
        let Some(Self { live, newest, is_start_live, has_end_key }) = tally else { return out.put_u8(0) };
        let start = is_start_live.map_or(1, |is_live| 2 + u8::from(is_live));
        out.put_u8(start + 4 * u8::from(has_end_key));
        out.put_varint(live);
        out.put_varint(newest);
    }

    pub(super) fn decode(input: &mut Decoder) -> Decoded<Option<Self>> {
        let ends = input.u8()?;
        let is_start_live = match ends {
            0 => return Ok(None),
            1 | 5 => None,
            2 | 6 => Some(false),
            3 | 7 => Some(true),
            _ => return Err(Malformed("a tally's first byte is unknown")),
        };
        let live = input.varint()?;
        if live == 0 && is_start_live == Some(true) {
            return Err(Malformed("a tally has a live key, but counts none"));
        }
        Ok(Some(Self { live, newest: input.varint()?, is_start_live, has_end_key: ends > 4 }))
    }
}

impl Node {
    /// For a dirty node. It remembers the result until it changes.
    pub(super) fn dirty_tally(&self, store: &NodeStore, bounds: Bounds) -> ReadResult<Option<Tally>> {
        if !store.has_tallies() {
            return Ok(None);
        } else if let Some(image) = self.image.get() {
            return Ok(image.tally);
        } else if let Some(&tally) = self.tally.get() {
            return Ok(tally);
        }
        nonblocking::step(0)?;
        let tally = Tally::of(store, self, bounds)?;
        Ok(*self.tally.get_or_init(|| tally))
    }
}

impl Child {
    /// Reads no node.
    pub(super) fn tally(&self, store: &NodeStore, bounds: Bounds) -> ReadResult<Option<Tally>> {
        match self {
            Self::Dirty(node) => node.dirty_tally(store, bounds),
            Self::Logged(image) => Ok(image.tally),
        }
    }
}

/// Reads every node under `child`, and checks that the tally which its parent has is its own.
pub(crate) fn verify_tallies(store: &NodeStore, child: &Child, bounds: Bounds) -> Result<()> {
    let node = store.load(child)?;
    if let Body::Branch(page) = &node.body {
        for (index, child) in page.items().enumerate() {
            verify_tallies(store, child, bounds.of_child(page, index))?;
        }
    }
    match (child.tally(store, bounds)?, Tally::of(store, &node, bounds)?) {
        (Some(kept), found) if found != Some(kept) => {
            Err(Fault::Integrity(format!("the tree has {kept:?} for a node, but a recount gives {found:?}")))
        }
        _ => Ok(()),
    }
}
