//! The body of a checkpoint frame: seven tagged sections. Format version 1 has the first four. The last is written
//! only if there are tombstones, so that an earlier release can read every other checkpoint.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::BufMut;
use matchpoint_vlsn::{FileNumber, Stride};

use crate::apply::applier::SavedTree;
use crate::common::format_version::TOMBSTONES_VERSION;
use crate::entries::index::EntryIndex;
use crate::format::codec::{Decoded, Decoder, Encode, Malformed};
use crate::log::Files;
use crate::read::applied::Applied;
use crate::read::revision_index::RevisionIndex;
use crate::tree::utilization::Utilization;
use crate::tree::{Node, Tombstones, decode_extent, encode_extent};

const APPLIED: u8 = 1;
const ROOT: u8 = 2;
const ENTRY_INDEX: u8 = 3;
const UTILIZATION: u8 = 4;
const HISTORY: u8 = 5;
const FILES: u8 = 6;
const TOMBSTONES: u8 = 7;

/// A checkpoint frame's contents.
pub(crate) struct Checkpoint {
    pub tree: SavedTree,
    pub index: EntryIndex,
    /// The sizes of the files that were full.
    pub sizes: BTreeMap<FileNumber, u64>,
}

impl Checkpoint {
    pub fn encode(
        out: &mut Vec<u8>,
        tree: &SavedTree,
        index: &EntryIndex,
        sizes: &BTreeMap<FileNumber, u64>,
    ) {
        let mut section = |tag: u8, encode: &dyn Fn(&mut Vec<u8>)| {
            let mut bytes = Vec::new();
            encode(&mut bytes);
            out.put_u8(tag);
            out.put_counted(&bytes);
        };
        section(APPLIED, &|out| tree.applied.encode(out));
        section(ROOT, &|out| encode_extent(out, tree.root));
        section(ENTRY_INDEX, &|out| index.encode(out));
        section(UTILIZATION, &|out| tree.utilization.encode(out));
        section(HISTORY, &|out| {
            out.put_varint(tree.compressed);
            tree.revisions.encode(out);
        });
        section(FILES, &|out| {
            out.put_list(sizes.iter(), |out, (file, &bytes)| {
                out.put_varint(file.0.into());
                out.put_varint(bytes);
            });
        });
        if !tree.tombstones.is_empty() {
            section(TOMBSTONES, &|out| tree.tombstones.encode(out));
        }
    }

    pub fn decode(stride: Stride, body: &[u8]) -> Decoded<Self> {
        fn section<T>(
            input: &mut Decoder,
            tag: u8,
            decode: impl FnOnce(&mut Decoder) -> Decoded<T>,
        ) -> Decoded<T> {
            if input.u8()? != tag {
                return Err(Malformed("a checkpoint lacks a section"));
            }
            Decoder::whole(input.counted()?, decode)
        }
        let history = |input: &mut Decoder| Ok((input.varint()?, Arc::new(RevisionIndex::decode(input)?)));
        let sizes =
            |input: &mut Decoder| input.list(|input| Ok((FileNumber(input.varint()?), input.varint()?)));
        Decoder::whole(body, |input| {
            let applied = section(input, APPLIED, Applied::decode)?;
            let root = section(input, ROOT, decode_extent)?;
            let index = section(input, ENTRY_INDEX, |input| EntryIndex::decode(stride, input))?;
            let utilization = section(input, UTILIZATION, Utilization::decode)?;
            let (compressed, revisions) = input.added(|input| section(input, HISTORY, history))?;
            let sizes = input.added(|input| section(input, FILES, sizes))?.into_iter().collect();
            let tombstones = input.added(|input| section(input, TOMBSTONES, Tombstones::decode))?.into();
            let tree = SavedTree { applied, root, utilization, revisions, compressed, tombstones };
            Ok(Self { tree, index, sizes })
        })
    }
}

impl SavedTree {
    /// The oldest format version that holds it. `None` if that takes its root, which cannot be read.
    pub fn format_version(&self, files: &Files) -> Option<u32> {
        if self.tombstones.is_empty() {
            Node::format_version(files, self.root)
        } else {
            Some(TOMBSTONES_VERSION)
        }
    }
}
