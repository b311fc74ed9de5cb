//! Corrects one changed byte of a frame's header or of a tree node, with no other member.
//!
//! This matters most for a branch. Another member can only replace everything under it, and under the root that
//! is the whole store.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::common::fault::Result;
use crate::format::checksum::single_byte_fixes;
use crate::format::codec::Decoder;
use crate::log::{Extent, Frame, FrameKind, HEADER_BYTES, Header};
use crate::tree::{Claim, Delta, NodeStore, OwnedPosition, Subtree, is_proven};

/// Writes back the header of the frame that starts `stretch`, if one byte of it has changed. Returns whether it
/// did. The header is not a guess: its own checksum and that of the body both confirm it. Waits for the disk.
pub(crate) fn correct_header(store: &NodeStore, stretch: Extent) -> Result<bool> {
    let log = &store.log;
    let Some(bytes) = store.peek_bytes(stretch) else { return Ok(false) };
    let Some((present, body)) = bytes.split_first_chunk::<HEADER_BYTES>() else { return Ok(false) };
    for (index, bits) in (0..HEADER_BYTES).flat_map(|index| (1..=u8::MAX).map(move |bits| (index, bits))) {
        let mut header = *present;
        header[index] ^= bits;
        if Header::decode(log.salt, stretch.lsn, &header).is_ok()
            && Frame::decode(log.salt, stretch.lsn, &[&header, body].concat().into()).is_ok()
        {
            return log.patch(stretch.lsn, &header).map(|()| true);
        }
    }
    Ok(false)
}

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
    let Some(bytes) = store.peek_bytes(extent) else { return Ok(None) };
    if Header::decode(log.salt, extent.lsn, &bytes).is_err() {
        correct_header(store, extent)?;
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
