//! Works [tombstones](crate::tree::Tombstones) off: adds the deletions that they stand for, the oldest first.
//!
//! A step finds its keys in a view, with no lock, since no later entry changes which keys a tombstone has deleted.
//! Writers then wait for about a millisecond.

use std::sync::Arc;

use bytes::Bytes;

use crate::apply::state_machine::StateMachine;
use crate::checkpoint::checkpointer::CheckpointLock;
use crate::common::fault::Result;
use crate::common::span::Span;
use crate::format::database_id::DatabaseId;
use crate::log::Log;
use crate::read::buried::BuriedKeys;
use crate::read::view::View;
use crate::tree::{Fragment, Tombstone};

/// The start of a fragment, with the keys there that its oldest tombstone has deleted.
struct Part {
    database: DatabaseId,
    span: Span,
    tombstone: Tombstone,
    keys: Vec<Bytes>,
}

impl Part {
    fn find(view: &View, database: DatabaseId, fragment: &Fragment, max_keys: usize) -> Result<Self> {
        let tombstone = fragment.tombstones[0];
        let mut part = Self { database, span: fragment.keys.clone(), tombstone, keys: Vec::new() };
        let mut buried = BuriedKeys::new(view, database, &fragment.keys, tombstone)?;
        while let Some(key) = buried.next_key()? {
            if part.keys.len() == max_keys {
                part.span.end = if crate::planted!(DropTombstonesEarly) { part.span.end } else { Some(key) };
                break;
            }
            part.keys.push(key);
        }
        Ok(part)
    }
}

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
    if view.tombstones.is_empty() {
        return Ok(());
    }
    let mut fragments: Vec<_> = view.tombstones.iter().collect();
    fragments.sort_by_key(|(_, fragment)| fragment.tombstones[0].revision);
    let mut parts = Vec::new();
    let mut left_keys = max_keys.max(1);
    for (database, fragment) in fragments {
        let part = log.reading(|| Part::find(&view, database, fragment, left_keys))?;
        left_keys -= part.keys.len().max(1);
        parts.push(part);
        if left_keys == 0 {
            break;
        }
    }
    drop(view);
    state_machine.change_slots(|applier| {
        for Part { database, span, tombstone, keys } in parts {
            applier.as_last_entry(|applier| {
                keys.iter().try_for_each(|key| applier.work_off(database, key, tombstone))
            })?;
            Arc::make_mut(&mut applier.tombstones).remove(database, &span, tombstone.revision);
        }
        Ok(())
    })
}
