//! A node of the tree, and how its parent refers to it: in memory, or by its image in the log.

use std::sync::{Arc, OnceLock};

use matchpoint_vlsn::{FileNumber, Lsn};

use super::leaf::Leaf;
use super::page::{Page, Position};
use super::tally::Tally;
use crate::common::format_version::{PLAIN_VERSION, TALLIES_VERSION};
use crate::format::codec::{Decoded, Decoder, Encode, Malformed};
use crate::log::{Extent, Files, Frame, FrameDraft, FrameKind};

#[derive(Clone)]
pub(crate) enum Body {
    Leaf(Leaf),
    Branch(Page<Child>),
}

/// A logged node.
#[derive(Clone, Copy)]
pub(crate) struct Image {
    pub extent: Extent,
    /// No slot under the node deletes a key or replaces a version at a later revision than this. It
    /// lets the compressor pass over what has not changed.
    pub superseding: u64,
    pub tally: Option<Tally>,
}

impl Image {
    /// For a node of which nothing is known but its extent.
    pub fn at(extent: Extent) -> Self {
        Self { extent, superseding: u64::MAX, tally: None }
    }
}

#[derive(Clone)]
pub(crate) enum Child {
    /// Held in memory by its parent. Every node above it is dirty too.
    Dirty(Arc<Node>),
    /// In the log, and perhaps in the cache. Every node below it is logged too.
    Logged(Image),
}

pub(crate) struct Node {
    pub body: Body,
    /// Where a dirty node has been logged as it is now. A checkpoint sets this on nodes that it
    /// shares with the writer, which later adopts it in place of the node.
    pub image: OnceLock<Image>,
    /// A dirty node's tally, once somebody has asked for it.
    pub tally: OnceLock<Option<Tally>>,
    /// The image that a dirty node was made from.
    pub origin: Option<Lsn>,
}

impl Clone for Node {
    fn clone(&self) -> Self {
        Self { origin: self.origin, ..Self::new(self.body.clone()) }
    }
}

impl Node {
    pub fn new(body: Body) -> Self {
        Self { body, image: OnceLock::new(), tally: OnceLock::new(), origin: None }
    }

    pub fn weight_bytes(&self) -> usize {
        let page_bytes = match &self.body {
            Body::Leaf(leaf) => leaf.weight_bytes(),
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

    pub fn first_position(&self) -> Position<'_> {
        match &self.body {
            Body::Leaf(leaf) => leaf.page.position(0),
            Body::Branch(page) => page.position(0),
        }
    }

    /// See [`Image::superseding`]. Every child must have an image.
    pub fn superseding(&self) -> u64 {
        match &self.body {
            Body::Leaf(leaf) => leaf.superseding(),
            Body::Branch(page) => {
                page.items().filter_map(Child::image).map(|image| image.superseding).max().unwrap_or(0)
            }
        }
    }

    /// Returns the frame, and what the node's image says of it. Every child must have an image.
    pub fn draft(&self, has_tallies: bool) -> (FrameDraft, u64) {
        let page = match &self.body {
            Body::Leaf(leaf) => return (leaf.draft(), leaf.superseding()),
            Body::Branch(page) => page,
        };
        let draft = FrameDraft::new(FrameKind::Branch, self.weight_bytes() / 2, |out| {
            let image = |child: &Child| child.image().expect("children are logged before their parent");
            page.encode(out, |out, _, child| {
                encode_extent(out, image(child).extent);
                out.put_varint(image(child).superseding);
            });
            if has_tallies {
                page.items().for_each(|child| Tally::encode(image(child).tally, out));
            }
        });
        (draft, self.superseding())
    }

    /// Decodes a whole image.
    pub fn decode(frame: &Frame) -> Decoded<Self> {
        let body = Decoder::whole(&frame.body, |input| match frame.kind {
            FrameKind::Leaf => Leaf::decode(input).map(Body::Leaf),
            FrameKind::Branch | FrameKind::PlainBranch => {
                let mut page = decode_children(frame.kind, input)?;
                if input.remaining() > 0 {
                    for child in page.items_mut() {
                        let Child::Logged(image) = child else { unreachable!("it was just decoded") };
                        image.tally = Tally::decode(input)?;
                    }
                }
                Ok(Body::Branch(page))
            }
            _ => Err(Malformed("the tree points at a frame that is not a node")),
        })?;
        Ok(Self::new(body))
    }

    /// The oldest format version that holds the tree with this root. `None` if the root cannot be read.
    ///
    /// A root is logged after all the nodes below it, so it has tallies if any of them has.
    pub fn format_version(files: &Files, root: Extent) -> Option<u32> {
        let file = files.reader(root.lsn.file()).ok()?;
        let bytes = file.read(root.lsn.offset(), root.bytes as usize).ok()?;
        let Frame { kind, body, .. } = Frame::decode(file.salt, root.lsn, &bytes).ok()?;
        let input = &mut Decoder::new(&body);
        let has_tallies =
            kind == FrameKind::Branch && decode_children(kind, input).is_ok() && input.remaining() > 0;
        Some(if has_tallies { TALLIES_VERSION } else { PLAIN_VERSION })
    }
}

fn decode_children(kind: FrameKind, input: &mut Decoder) -> Decoded<Page<Child>> {
    let child = |input: &mut Decoder, _| {
        let image = Image::at(decode_extent(input)?);
        let is_plain = kind == FrameKind::PlainBranch;
        Ok(Child::Logged(if is_plain { image } else { Image { superseding: input.varint()?, ..image } }))
    };
    match Page::decode(input, child)? {
        page if page.len() == 0 => Err(Malformed("a branch has no children")),
        page => Ok(page),
    }
}

impl Child {
    /// Where the log has this child as it is now.
    pub fn image(&self) -> Option<Image> {
        match self {
            Self::Dirty(node) => node.image.get().copied(),
            Self::Logged(image) => Some(*image),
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
