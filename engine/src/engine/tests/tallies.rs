//! Counts, searches for changes and scans cost what has changed, not what the range holds.

use super::*;
use crate::common::span::Span;
use crate::log::protector::FileHolder;
use crate::read::view::View;
use crate::snapshot::{FilePrefix, Incoming};

const KEYS: u64 = 50_000;
/// Two paths from the root, with every slot of each node on them.
const FEW_STEPS: u64 = 500;

fn key(number: u64) -> Vec<u8> {
    format!("{number:08}").into_bytes()
}

fn span(numbers: std::ops::Range<u64>) -> Span {
    Span { start: key(numbers.start).into(), end: Some(key(numbers.end).into()) }
}

fn delete(engine: &Engine, numbers: std::ops::Range<u64>) {
    let Span { start, end } = span(numbers);
    commit(engine, |revision| {
        vec![Record::DeleteRange { database: DATABASE, start: &start, end: end.as_deref(), revision }]
    });
    while engine.tombstones() > 0 {
        engine.cleaner_step().unwrap();
    }
}

/// The count, and the steps that it took.
fn count(view: &View, numbers: std::ops::Range<u64>, revision: u64) -> (u64, u64) {
    let (Span { start, end }, mut steps) = (span(numbers), 0);
    (view.count(DATABASE, &start, end.as_deref(), revision, &mut steps).unwrap(), steps)
}

fn version_of(disk: &MemoryDisk) -> u8 {
    disk.contents("log/manifest")[8]
}

/// Runs `check` on a tree that `fill` has left dirty, and again once that is logged and the cache is empty.
fn dirty_and_logged(fill: impl Fn(&Engine), check: impl Fn(&Engine)) {
    let disk = MemoryDisk::default();
    let (engine, _) = open(&disk, Config::default()).unwrap();
    write(&engine, 0..KEYS, b"");
    fill(&engine);
    check(&engine);
    engine.close().unwrap();
    let (engine, _) = open(&disk.after_kill(), Config::default()).unwrap();
    check(&engine);
    assert!(engine.statistics().cache_misses < 40, "{:?}", engine.statistics());
    engine.verify_tree().unwrap();
}

#[test]
fn a_count_looks_only_at_the_ends_of_its_range_and_at_what_has_changed_since() {
    let fill = |engine: &Engine| {
        delete(engine, 10_000..20_000);
        write(engine, [15_000, 30_000], b"");
    };
    dirty_and_logged(fill, |engine| {
        for (revision, expected) in [(3, 39_990), (4, 39_991)] {
            let (keys, steps) = count(&engine.view(), 5..KEYS - 5, revision);
            assert!(keys == expected && steps < FEW_STEPS, "{keys} keys in {steps} steps at {revision}");
        }
    });
}

#[test]
fn a_count_does_not_read_through_the_versions_of_one_key() {
    let fill = |engine: &Engine| (0..5000).for_each(|_| write(engine, [7], b""));
    dirty_and_logged(fill, |engine| {
        for revision in [2, 2500, 5002] {
            let (keys, steps) = count(&engine.view(), 0..KEYS, revision);
            assert!(keys == KEYS && steps < FEW_STEPS, "{keys} keys in {steps} steps at {revision}");
        }
    });
}

#[test]
fn the_first_and_the_last_key_are_found_behind_any_number_of_deleted_ones() {
    let fill = |engine: &Engine| {
        delete(engine, 0..25_000);
        delete(engine, 25_001..KEYS);
    };
    dirty_and_logged(fill, |engine| {
        let view = engine.view();
        let mut scan = view.scan(DATABASE, b"", None, u64::MAX).unwrap();
        assert_eq!(scan.next_key().unwrap().unwrap().0, key(25_000));
        assert_eq!(scan.next_key().unwrap(), None);
        assert!(scan.steps() < 2 * FEW_STEPS, "{} steps", scan.steps());
        assert_eq!(view.last(DATABASE, &Span::ALL, u64::MAX).unwrap().unwrap().0, key(25_000));
    });
}

#[test]
fn a_range_is_validated_by_its_changes() {
    let fill = |engine: &Engine| write(engine, [3, KEYS - 3], b"");
    dirty_and_logged(fill, |engine| {
        for (numbers, expected) in [(4..KEYS - 3, None), (4..KEYS, Some(key(KEYS - 3)))] {
            let mut steps = 0;
            let found = engine.view().first_change(DATABASE, &span(numbers), 2, &mut steps).unwrap();
            assert!(found.map(Vec::from) == expected && steps < FEW_STEPS, "{steps} steps");
        }
        // Every even key is a range of its own, and both changes are to odd keys.
        let even_from = |from: &[u8]| {
            let number: u64 = std::str::from_utf8(&from[..from.len().min(8)]).unwrap().parse().unwrap_or(0);
            (number..KEYS)
                .filter(|n| n % 2 == 0)
                .map(|n| Span::of_key(&key(n)))
                .find(|span| span.ends_after(from))
        };
        let mut steps = 0;
        assert_eq!(engine.view().first_change_among(DATABASE, &even_from, 2, &mut steps), Ok(None));
        assert!(steps < FEW_STEPS, "{steps} steps");
    });
}

#[test]
fn an_older_log_keeps_its_format_until_it_is_told_and_then_gains_its_tallies_across_restarts() {
    let config = Config { node_slots: 16, ..Config::default() };
    let mut disk = MemoryDisk::default();
    let (mut engine, _) = open_without_tallies(&disk, config.clone()).unwrap();
    write(&engine, 0..KEYS, b"");
    delete(&engine, 100..200);
    assert_eq!(engine.backfill_step(), Ok(false));
    engine.checkpoint().unwrap();
    let (keys, steps) = count(&engine.view(), 0..KEYS, 3);
    assert!(version_of(&disk) == 4 && keys == KEYS - 100 && steps > KEYS);

    engine.begin_tallies().unwrap();
    let tree_bytes = engine.state_machine.tree_size().node_bytes;
    let log_bytes = engine.log_state().size_bytes;
    let mut restarts = 0;
    while (0..50).all(|_| engine.backfill_step().unwrap()) {
        assert_eq!(count(&engine.view(), 0..KEYS, 3).0, KEYS - 100);
        engine.checkpoint().unwrap();
        disk = disk.after_kill();
        engine = open_without_tallies(&disk, config.clone()).unwrap().0;
        restarts += 1;
        assert!(restarts < 10, "a restart has lost the progress");
    }
    engine.checkpoint().unwrap();
    assert!(engine.is_backfilled() && restarts > 2 && version_of(&disk) == 6);
    assert!(engine.log_state().size_bytes - log_bytes < tree_bytes / 4, "the leaves were logged again");

    let (engine, _) = open_without_tallies(&disk.after_kill(), config).unwrap();
    let (keys, steps) = count(&engine.view(), 0..KEYS, 3);
    assert!(keys == KEYS - 100 && steps < FEW_STEPS, "{keys} keys in {steps} steps");
    engine.verify_tree().unwrap();
}

#[test]
fn a_backup_has_the_oldest_format_that_holds_it() {
    let (engine, _) = open_without_tallies(&MemoryDisk::default(), Config::default()).unwrap();
    // Version 7 is needed only while a tombstone is left.
    for version in [4, 6, 6] {
        write(&engine, 0..1000, b"");
        let snapshot = engine.snapshot(FileHolder::Backup, Box::new(|| {})).unwrap().unwrap();
        let backup = MemoryDisk::default();
        let mut incoming =
            Incoming::for_backup(Arc::new(backup.clone()), snapshot.listing().clone()).unwrap();
        for &file in snapshot.listing().files.keys() {
            let mut outgoing = snapshot.send(file, FilePrefix::default()).unwrap();
            while let Some(piece) = outgoing.next_piece().unwrap() {
                incoming.take(&piece).unwrap();
            }
        }
        incoming.finish().unwrap();
        assert_eq!(version_of(&backup), version);
        if version == 4 { engine.begin_tallies() } else { engine.begin_tombstones() }.unwrap();
    }
}
