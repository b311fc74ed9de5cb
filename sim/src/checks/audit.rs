//! Reads a node's log from its first byte, and works out by itself which entries are alive.

use std::sync::Arc;

use matchpoint_engine::disk::MemoryDisk;
use matchpoint_engine::{Bookmark, DataDirectory, Dump, DumpItem, DumpKind, Engine, Entry};
use matchpoint_vlsn::{Lsn, OrNone, Vlsn};

use super::{Checked, Invariant};
use crate::trace;
use crate::world::name;

pub fn check_log(node: usize, engine: &Engine, disk: &MemoryDisk, is_last: bool) -> Checked {
    let blame =
        |invariant: Invariant| move |what: String| invariant.broken(format!("on {}, {what}", name(node)));
    let items = read(disk).map_err(blame(Invariant::RollbackRules))?;
    let (live, nested) = replay(&items).map_err(blame(Invariant::RollbackRules))?;
    // Only the last audit reports these, so that each is counted once.
    for start in nested.into_iter().filter(|_| is_last) {
        trace::record(name(node), format_args!("audit: found a nested rollback at LSN {start}"));
    }
    compare(engine, &live).map_err(blame(Invariant::IndexMatchesLog))
}

fn read(disk: &MemoryDisk) -> Result<Vec<DumpItem>, String> {
    let (directory, _) =
        DataDirectory::lock_existing(Arc::new(disk.after_kill())).map_err(|error| error.to_string())?;
    let dump = Dump::new(&directory).map_err(|fault| fault.to_string())?.ok_or("there is no log")?;
    dump.collect::<Result<_, _>>().map_err(|fault| fault.to_string())
}

/// Returns the live entries, and the start markers of the periods that enclose another.
fn replay(items: &[DumpItem]) -> Result<(Vec<&Entry>, Vec<Lsn>), String> {
    let (mut live, mut nested) = (Vec::<&Entry>::new(), Vec::new());
    let (mut open, mut last_start, mut committed) = (None, None, None);
    for DumpItem { lsn, kind, .. } in items {
        match kind {
            DumpKind::Entry(_) | DumpKind::RollbackStart { .. } if open.is_some() => {
                return Err(format!("LSN {lsn} lies between the start at {} and its end", OrNone(open)));
            }
            DumpKind::Entry(entry) if entry.id.vlsn.0 != live.len() as u64 => {
                return Err(format!("{} at LSN {lsn} does not follow the last live entry", entry.id));
            }
            DumpKind::Entry(entry) => live.push(entry),
            DumpKind::RollbackStart { matchpoint, after } => {
                let kept = Vlsn::after(*matchpoint).0 as usize;
                if kept == 0 || live.get(kept - 1).and_then(|entry| entry.lsn) != Some(*after) {
                    return Err(format!("the matchpoint of the start at LSN {lsn} is not a live entry"));
                }
                if *matchpoint < committed {
                    return Err(format!("the start at LSN {lsn} kills committed VLSN {}", OrNone(committed)));
                }
                live.truncate(kept);
                nested.extend(last_start.filter(|earlier| earlier > after).map(|_| *lsn));
                (open, last_start) = (Some(*lsn), Some(*lsn));
            }
            DumpKind::RollbackEnd { start } if open.take() != Some(*start) => {
                return Err(format!("the end at LSN {lsn} has no start"));
            }
            DumpKind::Commit(vlsn) => committed = committed.max(*vlsn),
            DumpKind::Checkpoint { applied, .. } => committed = committed.max(applied.map(|id| id.vlsn)),
            _ => {}
        }
    }
    match open {
        Some(start) => Err(format!("the start at LSN {start} was never completed")),
        None => Ok((live, nested)),
    }
}

/// The engine may have more entries than the disk, if it has yet to write them.
fn compare(engine: &Engine, live: &[&Entry]) -> Result<(), String> {
    let read = |first: usize, count: usize| {
        let wanted = Vlsn(first as u64)..Vlsn((first + count) as u64);
        let found = engine.read(wanted, usize::MAX, &mut Bookmark::default());
        found.map_err(|fault| format!("a read from VLSN {first} fails: {fault}"))
    };
    let mut next = 0;
    while next < live.len() {
        let found = read(next, live.len() - next)?;
        if found.is_empty() || !found.iter().eq(live[next..].iter().copied().take(found.len())) {
            return Err(format!("a read from VLSN {next} on gives other entries than the scan"));
        }
        next += found.len();
    }
    for (vlsn, &entry) in live.iter().enumerate() {
        if read(vlsn, 1)?.first() != Some(entry) || engine.id_of(entry.id.vlsn) != Some(entry.id) {
            return Err(format!("the index does not lead to {} at LSN {}", entry.id, OrNone(entry.lsn)));
        }
    }
    Ok(())
}
