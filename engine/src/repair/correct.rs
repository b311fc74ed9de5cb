//! Corrects one changed byte of a tree node, with no other member.
//!
//! This matters most for a branch. Another member can only replace everything under it, and under the root that
//! is the whole store.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::common::fault::Result;
use crate::format::checksum::single_byte_fixes;
use crate::format::codec::Decoder;
use crate::log::gap::{BadStretch, Stretch, Walker};
use crate::log::{Extent, Frame, FrameKind, HEADER_BYTES, Header};
use crate::tree::{Claim, Delta, NodeStore, OwnedPosition, Subtree, is_proven};

/// Writes back the image of `node` and its base, where one byte of them has changed and the result can be
/// [proven](is_proven). Returns whether both are sound now. Waits for the disk.
pub(crate) fn correct_node(store: &NodeStore, node: &Subtree) -> Result<bool> {
    let Some(image) = sound_frame(store, node.image, node)? else { return Ok(false) };
    Ok(match image.kind {
        FrameKind::Leaf | FrameKind::Branch | FrameKind::PlainBranch => true,
        FrameKind::LeafDelta => match Decoder::whole(&image.body, Delta::decode) {
            Ok(delta) => {
                sound_frame(store, delta.base, node)?.is_some_and(|base| base.kind == FrameKind::Leaf)
            }
            Err(_) => false,
        },
        _ => false,
    })
}

/// The frame at `extent`, which it corrects first if need be.
fn sound_frame(store: &NodeStore, extent: Extent, node: &Subtree) -> Result<Option<Frame>> {
    let log = &store.log;
    if store.peek_bytes(extent).is_none() {
        return Ok(None);
    }
    let mut walker = Walker::new(log.files(), extent.lsn, extent.lsn.offset() + extent.bytes)?;
    if let Some(Stretch::Bad(BadStretch { correction: Some((lsn, byte)), .. })) = walker.next()? {
        log.patch(lsn, &[byte])?;
    }
    for (frame, corrected) in corrections(store, extent) {
        if is_proven(store, &frame, node)? {
            log.patch(extent.lsn, &corrected)?;
            break;
        }
    }
    Ok(store.peek(extent))
}

/// Each frame that a change to one byte of the body makes of the damaged one at `extent`, with all its bytes.
fn corrections(store: &NodeStore, extent: Extent) -> Vec<(Frame, Bytes)> {
    let salt = store.log.salt;
    let bytes = store.peek_bytes(extent).unwrap_or_default();
    let Ok(header) = Header::decode(salt, extent.lsn, &bytes) else { return Vec::new() };
    let correct = |(index, bits): (usize, u8)| {
        let mut corrected = bytes.to_vec();
        corrected[HEADER_BYTES + index] ^= bits;
        let corrected = Bytes::from(corrected);
        Some((Frame::decode(salt, extent.lsn, &corrected).ok()?, corrected))
    };
    single_byte_fixes(&bytes[HEADER_BYTES..], header.body_checksum).filter_map(correct).collect()
}

/// Where the leaf whose image is at `extent` probably has its slots' records. Nothing of this is proven. Waits
/// for the disk.
pub(super) fn likely_records(store: &NodeStore, extent: Extent) -> BTreeMap<OwnedPosition, Extent> {
    let claim = |extent| {
        let frame = store.peek(extent).or_else(|| Some(corrections(store, extent).pop()?.0))?;
        Claim::of(&frame)
    };
    let Some(image) = claim(extent) else { return BTreeMap::new() };
    let base = image.base.and_then(claim);
    base.into_iter().chain([image]).flat_map(|claim| claim.records).collect()
}
