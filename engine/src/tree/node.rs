use std::sync::{Arc, OnceLock};

use matchpoint_vlsn::{FileNumber, Lsn};

use super::page::Page;
use crate::codec::{Decoded, Decoder, Encode, Malformed};
use crate::log::{Draft, Extent, Frame, FrameKind};
use crate::{Meta, Version};

/// A version of a key, or `None` for its deletion.
pub(crate) type Leaf = Page<Option<Version>>;

#[derive(Clone)]
pub(crate) enum Body {
    Leaf(Leaf),
    Branch(Page<Child>),
}

#[derive(Clone)]
pub(crate) enum Child {
    /// Held in memory by its parent. Every node above it is dirty too.
    Dirty(Arc<Node>),
    /// In the log, and perhaps in the cache. Every node below it is logged too.
    Logged(Extent),
}

pub(crate) struct Node {
    pub body: Body,
    /// Where a dirty node has been logged as it is now. A checkpoint sets this on nodes that it
    /// shares with the writer, which later adopts it in place of the node.
    pub image: OnceLock<Extent>,
}

impl Clone for Node {
    fn clone(&self) -> Self {
        Self::new(self.body.clone())
    }
}

impl Node {
    pub fn new(body: Body) -> Self {
        Self { body, image: OnceLock::new() }
    }

    pub fn weight_bytes(&self) -> usize {
        let page_bytes = match &self.body {
            Body::Leaf(page) => page.weight_bytes(),
            Body::Branch(page) => page.weight_bytes(),
        };
        // The constant stands for the allocator's and the cache's own bookkeeping.
        size_of::<Self>() + 96 + page_bytes
    }

    pub fn dirty_children(&self) -> impl Iterator<Item = &Arc<Node>> {
        let branch = match &self.body {
            Body::Leaf(_) => None,
            Body::Branch(page) => Some(page),
        };
        branch.into_iter().flat_map(Page::items).filter_map(|child| match child {
            Child::Dirty(node) => Some(node),
            Child::Logged(_) => None,
        })
    }

    /// Every child must have an image.
    pub fn draft(&self) -> Draft {
        let expected_bytes = self.weight_bytes() / 2;
        match &self.body {
            Body::Leaf(page) => Draft::new(FrameKind::Leaf, expected_bytes, |out| {
                page.encode(out, |out, version| {
                    out.put_option(version.as_ref(), |out, version| {
                        version.meta.encode(out);
                        encode_extent(out, version.record);
                    });
                });
            }),
            Body::Branch(page) => Draft::new(FrameKind::Branch, expected_bytes, |out| {
                page.encode(out, |out, child| {
                    encode_extent(out, child.image().expect("children are logged before their parent"));
                });
            }),
        }
    }

    pub fn decode(frame: &Frame) -> Decoded<Self> {
        let body = Decoder::whole(&frame.body, |input| match frame.kind {
            FrameKind::Leaf => Page::decode(input, |input, revision| {
                input.option(|input| {
                    Ok(Version { meta: Meta::decode(revision, input)?, record: decode_extent(input)? })
                })
            })
            .map(Body::Leaf),
            FrameKind::Branch => {
                match Page::decode(input, |input, _| decode_extent(input).map(Child::Logged))? {
                    page if page.len() == 0 => Err(Malformed("a branch has no children")),
                    page => Ok(Body::Branch(page)),
                }
            }
            _ => Err(Malformed("the tree points at a frame that is not a node")),
        })?;
        Ok(Self::new(body))
    }
}

impl Child {
    /// Where the log has this child as it is now.
    pub fn image(&self) -> Option<Extent> {
        match self {
            Self::Dirty(node) => node.image.get().copied(),
            Self::Logged(extent) => Some(*extent),
        }
    }
}

pub(crate) fn encode_extent(out: &mut Vec<u8>, extent: Extent) {
    for field in [extent.lsn.file().0, extent.lsn.offset(), extent.bytes] {
        out.put_varint(field.into());
    }
}

pub(crate) fn decode_extent(input: &mut Decoder) -> Decoded<Extent> {
    Ok(Extent { lsn: Lsn::new(FileNumber(input.varint()?), input.varint()?), bytes: input.varint()? })
}
