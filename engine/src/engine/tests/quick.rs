//! The ways around the disk and around copying give the same results as the long ways.

use std::sync::atomic::{AtomicBool, Ordering};

use super::*;
use crate::disk::Disk;
use crate::log::nonblocking::{NotCached, cache_only};

fn reopened_with(keys: u64) -> (MemoryDisk, Engine) {
    let disk = MemoryDisk::default();
    let (engine, _) = open(&disk, tiny()).unwrap();
    (0..keys).for_each(|key| write(&engine, [key], b"old"));
    engine.close().unwrap();
    let disk = disk.after_kill();
    let (engine, _) = open(&disk, Config { cache_bytes: 1 << 20, ..tiny() }).unwrap();
    (disk, engine)
}

/// Appends the next batch, and returns it as it is to be applied.
fn append_put(engine: &Engine, key: &[u8], lease: i64) -> Vec<Entry> {
    let applied = engine.view().applied().clone();
    let mut batch = BatchBuilder::new(applied.batch + 1, applied.time_ms);
    let meta = Meta { revision: applied.revision + 1, lease, ..Meta::default() };
    batch.push(Record::Put { database: DATABASE, key, value: b"new", meta });
    let vlsn = Vlsn::after(applied.entry.map(|id| id.vlsn));
    append_durably(engine, [Entry::new(EntryId::new(1, vlsn.0), EntryKind::Batch, batch.finish())]);
    engine.read_recent(vlsn..vlsn.next(), usize::MAX).unwrap()
}

#[test]
fn a_cache_only_read_gives_the_value_or_nothing_and_never_stops_the_engine() {
    let (_disk, engine) = reopened_with(100);
    let cached_values = |steps| {
        (0..100)
            .filter_map(|key| cache_only(steps, || get(&engine, &format!("{key:08}"))).ok())
            .collect::<Vec<_>>()
    };
    assert!(cached_values(100).len() < 50, "most files are not even open");
    (0..100).for_each(|key| assert!(get(&engine, &format!("{key:08}")).unwrap().is_some()));
    let found = cached_values(100);
    assert!((50..100).contains(&found.len()), "{} values were cached", found.len());
    assert!(found.into_iter().all(|value| value == Ok(Some("old".into()))));
    assert!(cached_values(2).is_empty());
    assert_eq!(engine.fault(), None);
}

#[test]
fn a_cache_miss_inside_an_apply_does_not_stop_the_engine() {
    let (_disk, engine) = reopened_with(100);
    let entries = append_put(&engine, b"00000050", 0);
    let applied = cache_only(100, || engine.apply(&entries));
    assert_eq!(engine.fault(), None);
    assert_eq!(applied, Ok(Ok(Vec::new())));
    assert_eq!(get(&engine, "00000050"), Ok(Some("new".into())));
}

#[test]
fn a_cache_miss_inside_the_cleaner_does_not_stop_the_engine() {
    let (_disk, engine) = reopened_with(100);
    write(&engine, 0..100, b"new");
    compact(&engine);
    while engine.maintain(None).unwrap().work != Some(Work::Sweep) {
        engine.checkpoint().unwrap();
    }
    let step = cache_only(0, || engine.cleaner_step());
    assert_eq!(engine.fault(), None);
    assert_eq!(step, Ok(Ok(None)));
    settle(&engine);
    engine.verify_tree().unwrap();
}

#[test]
fn a_cache_miss_does_not_look_like_damage_to_the_code_that_it_unwinds() {
    let (_disk, engine) = reopened_with(100);
    let mut seen = None;
    assert_eq!(cache_only(0, || seen = get(&engine, "00000050").err()), Err(NotCached));
    assert!(matches!(seen, Some(Fault::Io { action: "read", .. })), "{seen:?}");
    assert_eq!(engine.fault(), None);
}

#[test]
fn only_what_reads_nothing_is_applied_quickly() {
    let (disk, engine) = reopened_with(100);
    for (key, lease, is_quick) in
        [("00000050", 0, false), ("00000050", 0, true), ("00000090", 0, false), ("00000050", 7, false)]
    {
        let (entries, before) =
            (append_put(&engine, key.as_bytes(), lease), engine.view().applied().revision);
        let read_bytes = disk.read_bytes();
        assert_eq!(engine.apply_quickly(&entries), is_quick.then_some(Ok(Vec::new())), "{key}");
        if is_quick {
            assert_eq!(disk.read_bytes(), read_bytes);
        } else {
            assert_eq!(engine.view().applied().revision, before);
            engine.apply(&entries).unwrap();
        }
        assert_eq!(
            (engine.view().applied().revision, get(&engine, key)),
            (before + 1, Ok(Some("new".into())))
        );
    }
}

#[test]
fn a_lease_slows_only_the_puts_that_give_it_a_key_or_take_one_away() {
    let (engine, _) = open(&MemoryDisk::default(), Config::default()).unwrap();
    commit(&engine, |_| vec![Record::Lease(crate::Lease { id: 7, ttl_s: 9, deadline_ms: 9000 })]);
    for (lease, is_quick) in [(0, true), (7, false), (7, true), (0, false), (0, true)] {
        let entries = append_put(&engine, b"key", lease);
        assert_eq!(engine.apply_quickly(&entries).is_some(), is_quick);
        if !is_quick {
            engine.apply(&entries).unwrap();
        }
        let view = engine.view();
        assert_eq!(view.keys_of_lease(7).unwrap().next_key().unwrap().is_some(), lease == 7);
    }
}

#[test]
fn a_view_that_is_taken_during_an_apply_shows_exactly_its_revision() {
    let (engine, is_done) =
        (open(&MemoryDisk::default(), Config::default()).unwrap().0, AtomicBool::new(false));
    write(&engine, 0..200, b"value");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                let view = engine.view();
                for key in [b"00000000", b"00000199"] {
                    let newest = view.get(DATABASE, key, u64::MAX).unwrap().unwrap();
                    assert_eq!(newest.meta.revision, view.applied().revision);
                }
                drop(view);
                std::thread::yield_now();
            }
        });
        (0..300).for_each(|_| write(&engine, 0..200, b"value"));
        is_done.store(true, Ordering::Relaxed);
    });
}

#[test]
fn a_view_whose_apply_has_failed_gives_that_fault() {
    let (disk, engine) = reopened_with(100);
    let entries = append_put(&engine, b"00000050", 0);
    for file in disk.list("log").unwrap().iter().filter(|name| name.ends_with(".log")) {
        disk.tamper(&format!("log/{file}"), |bytes| bytes[28..].fill(0));
    }
    let fault = engine.apply(&entries).unwrap_err();
    assert!(matches!(fault, Fault::Damage { .. }), "{fault}");
    assert_eq!(get(&engine, "00000001"), Err(fault));
}

#[test]
fn nodes_that_only_an_older_view_has_read_leave_the_cache() {
    let (_disk, engine) = reopened_with(100);
    let old = engine.view();
    write(&engine, [50], b"new");
    let misses_of_old = || {
        let before = engine.statistics().cache_misses;
        assert!(old.get(DATABASE, b"00000050", u64::MAX).unwrap().is_some());
        engine.statistics().cache_misses - before
    };
    let (depth, when_cached) = (misses_of_old(), misses_of_old());
    engine.checkpoint().unwrap();
    assert!(depth > 1);
    assert_eq!((when_cached, misses_of_old()), (0, depth));
}
