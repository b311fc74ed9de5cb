//! Checks a node whose checksum proves too little, against the rest of the log.
//!
//! A checksum can tell which one byte of a frame has changed. But it would also blame one byte for about one in
//! 4,000 cases of wider damage to a frame of 4 KiB. So such a correction is only a guess. It is accepted if
//! every field of the corrected node agrees with bytes that have a checksum of their own:
//!
//! | Field | Proof |
//! |---|---|
//! | A version | Its record is sound, and has the same database, key and metadata |
//! | A child, or a delta's base | A sound node lies exactly there |
//! | A child's tally | The child gives the same |
//! | Where a child starts | It lies between the slots of that child and of the one before |
//!
//! Nothing can prove a deletion, a row, or a slot that a delta removes. A leaf that has one fails the check.

use super::hole::{Subtree, unless_damaged};
use super::leaf::Delta;
use super::tally::{Bounds, Tally};
use super::{
    Body, Child, Image, Node, NodeStore, OwnedPosition, Page, Position, TreeRef, Version, last_before,
};
use crate::common::fault::Result;
use crate::format::batch::Record;
use crate::format::codec::Decoder;
use crate::log::{Extent, Frame, FrameKind};

/// What a leaf's image says of other bytes of the log.
pub(crate) struct Claim {
    pub base: Option<Extent>,
    /// Where each version has its record.
    pub records: Vec<(OwnedPosition, Extent)>,
}

impl Claim {
    /// `None` unless `frame` is a leaf or a delta.
    pub fn of(frame: &Frame) -> Option<Self> {
        let record =
            |(position, version): (Position, Option<Version>)| Some((position.into(), version?.record));
        if frame.kind == FrameKind::LeafDelta {
            let delta = Decoder::whole(&frame.body, Delta::decode).ok()?;
            return Some(Self {
                base: Some(delta.base),
                records: delta.changes().filter_map(record).collect(),
            });
        }
        let Body::Leaf(leaf) = Node::decode(frame).ok()?.body else { return None };
        let slots = leaf.page.iter().map(|(position, version)| (position, *version));
        Some(Self { base: None, records: slots.filter_map(record).collect() })
    }
}

/// Whether `frame` can only be the image, or the base, of the node at `place`. Waits for the disk.
pub(crate) fn is_proven(store: &NodeStore, frame: &Frame, place: &Subtree) -> Result<bool> {
    Ok(unless_damaged(check(store, frame, place))? == Some(true))
}

fn check(store: &NodeStore, frame: &Frame, place: &Subtree) -> Result<bool> {
    if frame.kind == FrameKind::LeafDelta {
        let Ok(delta) = Decoder::whole(&frame.body, Delta::decode) else { return Ok(false) };
        let base = store.peek(delta.base);
        let has_base = base.is_some_and(|base| base.kind == FrameKind::Leaf);
        return Ok(has_base && have_records(store, delta.changes())?);
    }
    match Node::decode(frame).map(|node| node.body) {
        Ok(Body::Leaf(leaf)) => have_records(store, leaf.page.iter().map(|(at, version)| (at, *version))),
        Ok(Body::Branch(page)) => has_children(store, &page, place),
        Err(_) => Ok(false),
    }
}

fn have_records<'a>(
    store: &NodeStore,
    slots: impl Iterator<Item = (Position<'a>, Option<Version>)>,
) -> Result<bool> {
    for (position, version) in slots {
        let Some(version) = version else { return Ok(false) };
        let Some(bytes) = store.peek_bytes(version.record) else { return Ok(false) };
        if !version.is_record(position, Decoder::whole(&bytes, Record::decode).ok()) {
            return Ok(false);
        }
    }
    Ok(true)
}

fn has_children(store: &NodeStore, page: &Page<Child>, place: &Subtree) -> Result<bool> {
    if page.position(0) != place.start.borrow() {
        return Ok(false);
    }
    for (index, (start, child)) in page.iter().enumerate() {
        let Child::Logged(Image { extent, superseding, tally }) = *child else { return Ok(false) };
        if store.peek(extent).is_none() {
            return Ok(false);
        }
        let end = match index + 1 < page.len() {
            true => Some(page.position(index + 1)),
            false => place.end.as_ref().map(|end| end.borrow()),
        };
        let node = store.load(child)?;
        let starts_alike = matches!(node.body, Body::Leaf(_)) || node.first_position() == start;
        let first = TreeRef { store, root: child }.seek(Position::FIRST)?;
        let last = last_before(store, child, &|_| true)?;
        let is_sound = starts_alike
            && superseding >= node.superseding()
            && (tally.is_none() || tally == Tally::of(store, &node, Bounds { start, end })?)
            && end.is_none_or(|end| start < end)
            && first.current().is_none_or(|(first, _)| start <= first)
            && last.zip(end).is_none_or(|(last, end)| last.borrow() < end);
        if !is_sound {
            return Ok(false);
        }
    }
    Ok(true)
}
