//! Costs, counted in bytes and syncs, that must not grow with the data.

use std::sync::atomic::{AtomicBool, Ordering};

use super::*;

fn small_cache() -> Config {
    Config { cache_bytes: 256 << 10, file_bytes: 1 << 20, ..Config::default() }
}

fn scattered_key(number: u64) -> String {
    format!("{:016x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// Writes and applies one batch of 100 scattered keys for each VLSN.
fn load(engine: &Engine, vlsns: std::ops::Range<u64>) {
    for vlsn in vlsns {
        let keys: Vec<_> = (0..100).map(|i| scattered_key(vlsn * 100 + i)).collect();
        let pairs: Vec<_> = keys.iter().map(|key| (key.as_bytes(), key.as_bytes())).collect();
        append_durably(engine, [puts(1, vlsn, &pairs)]);
        apply_through(engine, vlsn).unwrap();
    }
    engine.write_commit_marker().unwrap();
}

#[test]
fn recovery_reads_no_more_for_twenty_times_the_data() {
    let cost = |batches| {
        let disk = MemoryDisk::default();
        let (engine, _) = open(&disk, Config::default()).unwrap();
        load(&engine, 0..batches);
        engine.checkpoint().unwrap();
        append_durably(&engine, [put(1, batches, "last", "value")]);
        apply_through(&engine, batches).unwrap();
        engine.write_commit_marker().unwrap();

        let disk = disk.after_kill();
        let before = disk.read_bytes();
        let (engine, recovery) = open(&disk, Config::default()).unwrap();
        let read_bytes = disk.read_bytes() - before;
        assert_eq!((recovery.replayed_entries, get(&engine, "last").unwrap().is_some()), (1, true));
        read_bytes
    };
    // Finding one entry may scan one stride of the VLSN index, whatever the size of the log.
    let bound = 1 << 20;
    assert!(cost(100) < bound && cost(2000) < bound);
}

#[test]
fn a_tree_far_larger_than_the_cache_stays_within_it_and_reads_back() {
    let config = small_cache();
    let (engine, _) = open(&MemoryDisk::default(), config.clone()).unwrap();
    for vlsn in 0..300 {
        load(&engine, vlsn..vlsn + 1);
        let dirty_bytes =
            engine.state_machine.with_applier(|applier| Ok(applier.tree.dirty_bytes())).unwrap();
        assert!(dirty_bytes <= config.dirty_node_bytes());
    }
    for key in (0..30_000).step_by(7).map(scattered_key) {
        assert_eq!(get(&engine, &key).unwrap(), Some(key));
    }
    assert!((1..=config.clean_node_bytes()).contains(&engine.nodes.cached_bytes()));
}

#[test]
fn a_checkpoint_logs_only_what_changed() {
    let (engine, _) = open(&MemoryDisk::default(), Config::default()).unwrap();
    let checkpoint_bytes = || {
        let before = engine.log_state().size_bytes;
        engine.checkpoint().unwrap();
        engine.log_state().size_bytes - before
    };
    load(&engine, 0..300);
    let first = checkpoint_bytes();
    append_durably(&engine, [put(1, 300, "one", "more")]);
    apply_through(&engine, 300).unwrap();
    assert!(checkpoint_bytes() * 50 < first);
}

#[test]
fn a_value_is_written_once_through_checkpoints_and_eviction() {
    let disk = MemoryDisk::default();
    let (engine, _) = open(&disk, Config { file_bytes: u32::MAX, ..small_cache() }).unwrap();
    append_durably(&engine, [put(1, 0, "key", "a value like no other")]);
    apply_through(&engine, 0).unwrap();
    load(&engine, 1..30);
    engine.checkpoint().unwrap();
    let log = disk.contents(FIRST_FILE);
    assert_eq!(log.windows(21).filter(|window| window == b"a value like no other").count(), 1);
}

#[test]
fn one_sync_serves_every_waiting_entry() {
    let disk = MemoryDisk::default();
    let (engine, _) = open(&disk, Config::default()).unwrap();
    let before = disk.syncs();
    let ends: Vec<_> = (0..100).map(|vlsn| engine.append(&put(1, vlsn, "key", "value")).unwrap()).collect();
    ends.into_iter().for_each(|end| assert!(engine.sync_through(end).unwrap() >= end));
    assert_eq!(disk.syncs() - before, 1);
}

#[test]
fn a_scan_does_not_read_through_the_old_versions_of_a_key() {
    let disk = MemoryDisk::default();
    let (engine, _) = open(&disk, small_cache()).unwrap();
    append_durably(&engine, (0..20_000).map(|vlsn| put(1, vlsn, if vlsn == 0 { "next" } else { "hot" }, "")));
    apply_through(&engine, 19_999).unwrap();
    engine.checkpoint().unwrap();

    let disk = disk.after_kill();
    let view = open(&disk, small_cache()).unwrap().0.view();
    let before = disk.read_bytes();
    let mut scan = view.scan(DATABASE, b"", None, 10_000).unwrap();
    let found = std::iter::from_fn(|| scan.next_key().unwrap().map(|(_, version)| version.meta.revision));
    assert_eq!(found.collect::<Vec<_>>(), [10_000, 2]);
    assert!(disk.read_bytes() - before < 16 << 10);
}

#[test]
fn checkpoints_and_readers_run_beside_the_writer() {
    let disk = MemoryDisk::default();
    let config = Config { checkpoint_step_bytes: 4096, ..small_cache() };
    let (engine, _) = open(&disk, config.clone()).unwrap();
    let count_keys = |engine: &Engine| {
        let view = engine.view();
        let mut scan = view.scan(DATABASE, b"", None, u64::MAX).unwrap();
        let keys = std::iter::from_fn(|| scan.next_key().unwrap().map(drop)).count() as u64;
        assert_eq!(keys, view.applied().batch * 100);
        keys
    };
    let done = AtomicBool::new(false);
    let until_done = |work: &dyn Fn()| {
        while !done.load(Ordering::Relaxed) {
            work();
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| until_done(&|| _ = engine.checkpoint_step().unwrap()));
        scope.spawn(|| until_done(&|| _ = count_keys(&engine)));
        let loaded = scope.spawn(|| load(&engine, 0..150)).join();
        done.store(true, Ordering::Relaxed);
        loaded.unwrap();
    });
    assert_eq!(count_keys(&open(&disk.after_kill(), config).unwrap().0), 15_000);
}
