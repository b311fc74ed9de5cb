//! Puts another member's slots in the place of a node that cannot be read.
//!
//! The damaged node was all that knew where this log has the slots' records. So each record comes with the answer,
//! or from where the damaged bytes still lead, and is appended as the cleaner would append it. The old ones stay
//! counted as live until the tree is counted again.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::correct::likely_records;
use super::records::meta_of;
use super::slots::{HeldRecord, SlotRecord, Slots, SlotsWanted};
use crate::apply::applier::Applier;
use crate::apply::state_machine::StateMachine;
use crate::checkpoint::checkpointer::CheckpointLock;
use crate::common::fault::{Fault, Result};
use crate::format::codec::Decoder;
use crate::format::database_id::DatabaseId;
use crate::log::Extent;
use crate::read::view::View;
use crate::tree::utilization::Utilization;
use crate::tree::{NodeStore, OwnedPosition, Position, Subtree, Version, recount, unless_damaged};

/// Records are appended in frames of about this size.
const FRAME_BYTES: usize = 1 << 20;

/// What to ask for in place of `node`. `None` if that is not a hole in `view`. The watches need the versions
/// that `watched_revision` sees.
pub(crate) fn wanted_for(view: &View, node: &Subtree, watched_revision: u64) -> Result<Option<SlotsWanted>> {
    let descent = view.tree()?.descend(node.start.borrow())?;
    let Some(Subtree { start, end, .. }) = descent.hole().filter(|hole| hole.image == node.image).cloned()
    else {
        return Ok(None);
    };
    let mut wanted = SlotsWanted {
        start,
        end,
        next: view.applied.next_vlsn(),
        revision: view.applied.revision,
        floor: view.floor,
        horizon: view.applied.horizon,
        max_floor: watched_revision.min(view.applied.revision).max(view.floor),
        retired_after: u64::MAX,
        held: held_records(&view.store, node.image),
    };
    if wanted.overlaps(DatabaseId::RETIRED, DatabaseId::RETIRED) && may_have_named_databases(view, &wanted)? {
        wanted.retired_after = view.compressed;
    }
    Ok(Some(wanted))
}

/// Whether the tree may have slots, after the range, of a database that can be retired.
fn may_have_named_databases(view: &View, wanted: &SlotsWanted) -> Result<bool> {
    let Some(end) = &wanted.end else { return Ok(false) };
    let first_named = Position::new(DatabaseId(DatabaseId::DEFAULT.0 + 1), &[], u64::MAX);
    let cursor = unless_damaged(view.tree()?.seek(end.borrow().max(first_named)))?;
    Ok(cursor.is_none_or(|cursor| cursor.current().is_some()))
}

/// Fills the hole at `node` with `answer`. Returns false if the question is out of date. Waits for the disk.
///
/// The records count as live only at the end, so the caller must keep checkpoints out. It must also have ended
/// the cleaner's run, whose plans rest on the slots as they were.
pub(crate) fn graft(
    store: &NodeStore,
    state_machine: &StateMachine,
    _no_checkpoint: &CheckpointLock,
    node: &Subtree,
    wanted: &SlotsWanted,
    answer: &Slots,
) -> Result<bool> {
    let inside = answer.slots.partition_point(|(position, _)| wanted.contains(position.borrow()));
    let (inside, following) = answer.slots.split_at(inside);
    let Some(versions) = append_records(store, inside)? else { return Ok(false) };
    state_machine.with_applier(|applier| {
        // A hole never changes, so what was right for it at an earlier entry is right now.
        let descent = applier.tree.reader().descend(node.start.borrow())?;
        let is_same = |hole: &&Subtree| {
            (hole.image, &hole.start, &hole.end) == (node.image, &wanted.start, &wanted.end)
        };
        if descent.hole().filter(is_same).is_none() || applier.floor > answer.floor {
            return Ok(false);
        }
        applier.floor = answer.floor;
        applier.raise_horizon(answer.floor);
        Arc::make_mut(&mut applier.tombstones).adopt(&answer.tombstones);
        let is_cleared = unless_damaged(clear(applier, wanted, following))?.is_some();
        if is_cleared {
            // Damage that these meet stops the engine, since the range would be left half filled.
            for ((position, _), version) in inside.iter().zip(versions) {
                applier.tree.insert(position.borrow(), version)?;
            }
        }
        state_machine.publish(applier);
        Ok(is_cleared)
    })
}

/// The sound records that the damaged bytes of a leaf still lead to. Waits for the disk.
fn held_records(store: &NodeStore, leaf: Extent) -> BTreeMap<OwnedPosition, HeldRecord> {
    let verify = |(position, extent): (OwnedPosition, Extent)| {
        let record = store.peek_bytes(extent)?;
        meta_of(position.borrow(), &record)?;
        let checksum = Decoder::new(&record).u32().ok()?;
        Some((position, HeldRecord { extent, checksum }))
    };
    likely_records(store, leaf).into_iter().filter_map(verify).collect()
}

/// Returns each slot's version. `None` if a record that was held can no longer be read.
fn append_records(
    store: &NodeStore,
    slots: &[(OwnedPosition, SlotRecord)],
) -> Result<Option<Vec<Option<Version>>>> {
    let mut versions = Vec::with_capacity(slots.len());
    while versions.len() < slots.len() {
        let mut copies = Vec::new();
        // Each record's metadata, and its part of `copies`.
        let mut records = Vec::new();
        for (position, record) in &slots[versions.len()..] {
            let bytes = match record {
                SlotRecord::Absent => {
                    records.push(None);
                    continue;
                }
                SlotRecord::Sent(bytes) => Some(bytes.clone()),
                SlotRecord::Held(held) => {
                    store.peek_bytes(held.extent).filter(|bytes| held.has_checksum_of(bytes))
                }
            };
            let bytes = bytes.unwrap_or_default();
            let Some(meta) = meta_of(position.borrow(), &bytes) else { return Ok(None) };
            records.push(Some((meta, copies.len()..copies.len() + bytes.len())));
            copies.extend_from_slice(&bytes);
            if copies.len() >= FRAME_BYTES {
                break;
            }
        }
        let first = (!copies.is_empty()).then(|| store.log.append_moved(&copies)).transpose()?;
        versions.extend(records.into_iter().map(|record| {
            let (meta, part) = record?;
            let lsn = first.expect("a record has a copy").plus(part.start);
            Some(Version { meta, record: Extent { lsn, bytes: part.len() as u32 } })
        }));
    }
    Ok(Some(versions))
}

/// Leaves the range without slots. If it meets damage, the hole stays.
///
/// The answer may lack a deletion that the hole had. The versions that this hid would then show again, if they
/// follow the range. So those that are not among `following` go first, the oldest first.
fn clear(
    applier: &mut Applier,
    wanted: &SlotsWanted,
    following: &[(OwnedPosition, SlotRecord)],
) -> Result<()> {
    let mut hidden = Vec::new();
    if let Some(end) = wanted.end.as_ref().filter(|end| wanted.is_followed_by(end.borrow())) {
        let mut cursor = applier.tree.reader().seek(end.borrow())?;
        while let Some((position, _)) =
            cursor.current().filter(|(position, _)| wanted.is_followed_by(*position))
        {
            let is_kept = following.binary_search_by(|(kept, _)| kept.borrow().cmp(&position)).is_ok();
            if position.revision.0 <= applier.floor && !is_kept {
                hidden.push(OwnedPosition::from(position));
            }
            cursor.advance()?;
        }
    }
    hidden.iter().rev().try_for_each(|position| applier.tree.remove(position.borrow()))?;
    // Those removals may have merged the nodes above the hole, and so changed its depth.
    match applier.tree.reader().descend(wanted.start.borrow())?.hole() {
        Some(hole) if (&hole.start, &hole.end) == (&wanted.start, &wanted.end) => {
            applier.tree.clear_hole(hole)
        }
        _ => {
            Err(Fault::Integrity("a damaged node of the tree has changed while it was being replaced".into()))
        }
    }
}

/// Counts what the tree needs of each file, and stops counting what only replaced nodes pointed at. Returns false
/// if there is another hole. Reads all the tree's nodes.
///
/// A checkpoint would make the counts that are too high outlive a restart, so the caller keeps checkpoints out.
pub(crate) fn count_again(state_machine: &StateMachine, _no_checkpoint: &CheckpointLock) -> Result<bool> {
    let (view, counted) =
        state_machine.with_applier(|applier| Ok((applier.view(), applier.tree.utilization().clone())))?;
    let mut recounted = Utilization::default();
    if unless_damaged(recount(&view.store, view.root()?, &mut recounted, &mut |_, _| Ok(())))?.is_none() {
        return Ok(false);
    }
    state_machine.change_slots(|applier| applier.tree.correct_utilization(&counted, &recounted))?;
    Ok(true)
}
