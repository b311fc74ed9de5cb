//! Checks a node's VLSN index and its rollback markers against its log files.
//!
//! A rollback leaves dead entries in the log, and the engine must never serve one. This module scans the
//! files, replays the markers by itself to find the live entries, and compares those with what the engine
//! reads.

use std::sync::Arc;

use matchpoint_engine::disk::MemoryDisk;
use matchpoint_engine::{Bookmark, DataDirectory, Dump, DumpItem, DumpKind, Engine, Entry};
use matchpoint_syncup::Period;
use matchpoint_vlsn::{Lsn, OrNone, Vlsn};

use super::{Checked, Invariant};
use crate::trace::name;

/// Checks the node's log. Returns the start of each rollback period that encloses another.
///
/// A repair may seal entries or move them, so the markers of a log that `was_damaged` are not replayed.
pub fn check_log(node: usize, engine: &Engine, disk: &MemoryDisk, was_damaged: bool) -> Checked<Vec<Lsn>> {
    let blame =
        |invariant: Invariant| move |what: String| invariant.broken(format!("on {}, {what}", name(node)));
    let (items, periods) = read(disk).map_err(blame(Invariant::RollbackRules))?;
    let first = Vlsn::after(engine.log_state().purged.map(|id| id.vlsn));
    let mut live = match is_whole(&items, &periods) && !was_damaged {
        true => replay(&items).map_err(blame(Invariant::RollbackRules))?,
        false => outside_periods(&items),
    };
    live.retain(|entry| entry.id.vlsn >= first);
    compare(engine, first, &live).map_err(blame(Invariant::IndexMatchesLog))?;
    let nested =
        periods.windows(2).filter(|two| two[1].contains(two[0].start) && is_marker(&items, two[1].start));
    Ok(nested.map(|two| two[1].start).collect())
}

/// Whether every frame on the disk verifies.
pub fn is_readable(disk: &MemoryDisk) -> bool {
    read(disk).is_ok()
}

fn read(disk: &MemoryDisk) -> Result<(Vec<DumpItem>, Vec<Period>), String> {
    let (directory, _) =
        DataDirectory::lock_existing(Arc::new(disk.after_kill())).map_err(|error| error.to_string())?;
    let dump = Dump::new(&directory).map_err(|fault| fault.to_string())?.ok_or("there is no log")?;
    let periods = dump.periods().all().to_vec();
    Ok((dump.collect::<Result<_, _>>().map_err(|fault| fault.to_string())?, periods))
}

/// Whether the markers alone show which entries are live: no file is gone, and no period comes from a
/// restore.
fn is_whole(items: &[DumpItem], periods: &[Period]) -> bool {
    let files = || [0].into_iter().chain(items.iter().map(|item| item.lsn.file().0));
    files().zip(files().skip(1)).all(|(a, b)| b - a <= 1)
        && periods.iter().all(|period| is_marker(items, period.start))
}

fn is_marker(items: &[DumpItem], lsn: Lsn) -> bool {
    items.iter().any(|item| item.lsn == lsn && matches!(item.kind, DumpKind::RollbackStart { .. }))
}

fn outside_periods(items: &[DumpItem]) -> Vec<&Entry> {
    let live = items.iter().filter(|item| item.period_depth == 0);
    live.filter_map(|item| if let DumpKind::Entry(entry) = &item.kind { Some(entry) } else { None }).collect()
}

/// Returns the live entries.
fn replay(items: &[DumpItem]) -> Result<Vec<&Entry>, String> {
    let (mut live, mut open, mut committed) = (Vec::<&Entry>::new(), None, None);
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
                // If the matchpoint has been purged, the marker names the LSN just before the first dead
                // entry instead.
                let lsn_of = |index: usize| live.get(index).and_then(|entry| entry.lsn);
                if kept == 0 || (lsn_of(kept - 1) != Some(*after) && lsn_of(kept) != Some(after.plus(1))) {
                    return Err(format!("the matchpoint of the start at LSN {lsn} is not a live entry"));
                }
                if *matchpoint < committed {
                    return Err(format!("the start at LSN {lsn} kills committed VLSN {}", OrNone(committed)));
                }
                live.truncate(kept);
                open = Some(*lsn);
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
        None => Ok(live),
    }
}

/// The engine may have more entries than the disk, if it has yet to write them.
fn compare(engine: &Engine, Vlsn(start): Vlsn, live: &[&Entry]) -> Result<(), String> {
    let read = |index: usize, count: usize| {
        let first = start + index as u64;
        let wanted = Vlsn(first)..Vlsn(first + count as u64);
        let found = engine.read(wanted, usize::MAX, &mut Bookmark::default());
        found.map_err(|fault| format!("a read from VLSN {first} fails: {fault}"))
    };
    let mut next = 0;
    while next < live.len() {
        let found = read(next, live.len() - next)?;
        if found.is_empty() || !found.iter().eq(live[next..].iter().copied().take(found.len())) {
            return Err(format!("a read from {} on gives other entries than the scan", live[next].id));
        }
        next += found.len();
    }
    for (index, &entry) in live.iter().enumerate() {
        if read(index, 1)?.first() != Some(entry) || engine.id_of(entry.id.vlsn) != Some(entry.id) {
            return Err(format!("the index does not lead to {} at LSN {}", entry.id, OrNone(entry.lsn)));
        }
    }
    Ok(())
}
