//! Reads a node without an open log or a cache, for a reader that goes on past a damaged one.

use super::leaf::Delta;
use super::node::{Body, Node};
use super::page::OwnedPosition;
use crate::format::codec::Decoder;
use crate::log::{Extent, Frame, FrameKind};
use crate::tree::Version;

pub(crate) enum DetachedNode {
    Leaf(Vec<(OwnedPosition, Option<Version>)>),
    Branch(Vec<(OwnedPosition, Extent)>),
}

impl DetachedNode {
    /// `None` if the node, or the base of its delta, is damaged. `read` gives a frame if it is sound.
    pub fn read(extent: Extent, read: impl Fn(Extent) -> Option<Frame>) -> Option<Self> {
        let frame = read(extent)?;
        let body = if frame.kind == FrameKind::LeafDelta {
            let delta = Decoder::whole(&frame.body, Delta::decode).ok()?;
            let Body::Leaf(base) = Node::decode(&read(delta.base)?).ok()?.body else { return None };
            Body::Leaf(delta.apply(base))
        } else {
            Node::decode(&frame).ok()?.body
        };
        Some(match body {
            Body::Leaf(leaf) => Self::Leaf(leaf.page.iter().map(|(at, item)| (at.into(), *item)).collect()),
            Body::Branch(page) => {
                let children = page.iter().map(|(at, child)| Some((at.into(), child.image()?.extent)));
                Self::Branch(children.collect::<Option<_>>()?)
            }
        })
    }
}
