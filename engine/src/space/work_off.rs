//! Works [tombstones](crate::tree::Tombstones) off: adds the deletions that they stand for, the oldest first.
//!
//! A step finds its keys in a view, with no lock, since no later entry changes which keys a tombstone has deleted.
//! Writers then wait for about a millisecond.

use std::sync::Arc;

use crate::apply::state_machine::StateMachine;
use crate::checkpoint::checkpointer::CheckpointLock;
use crate::common::fault::Result;
use crate::log::Log;
use crate::read::buried::BuriedKeys;

/// Deals with up to `max_keys`, and at least one. Waits for the disk.
///
/// The repair of a tree node may add older tombstones. It keeps checkpoints out, so the caller must do so too.
pub(super) fn step(
    log: &Log,
    state_machine: &StateMachine,
    _no_repair: &CheckpointLock,
    max_keys: usize,
) -> Result<()> {
    let view = state_machine.view();
    let Some((database, fragment)) = view.tombstones.oldest() else { return Ok(()) };
    let tombstone = fragment.tombstones[0];
    let mut done = fragment.keys.clone();
    let mut keys = Vec::new();
    log.reading(|| {
        let mut buried = BuriedKeys::new(&view, database, &fragment.keys, tombstone)?;
        while let Some(key) = buried.next_key()? {
            if keys.len() >= max_keys.max(1) {
                done.end = if crate::planted!(DropTombstonesEarly) { done.end.take() } else { Some(key) };
                break;
            }
            keys.push(key);
        }
        Ok(())
    })?;
    drop(view);
    state_machine.change_slots(|applier| {
        applier.as_last_entry(|applier| {
            keys.iter().try_for_each(|key| applier.work_off(database, key, tombstone))
        })?;
        Arc::make_mut(&mut applier.tombstones).remove(database, &done, tombstone.revision);
        Ok(())
    })
}
