//! A volume that another program fills, and a quota that runs out.

use super::*;
use crate::disk::ballast::BallastedDisk;
use crate::disk::{Access, Disk};
use crate::space::Fit;

const KEYS: u64 = 2000;

fn config() -> Config {
    Config {
        cache_bytes: 256 << 10,
        file_bytes: 16 << 10,
        checkpoint_bytes: 256 << 10,
        checkpoint_step_bytes: 8 << 10,
        node_slots: 16,
        ballast_bytes: 32 << 10,
        ..Config::default()
    }
}

fn open_ballasted(disk: &MemoryDisk) -> Engine {
    Engine::open(Arc::new(BallastedDisk(Arc::new(disk.clone()))), config(), 1).unwrap().0
}

/// Long, and unlike its neighbours, so that the tree is as large as the records.
fn long_key(number: u64) -> Vec<u8> {
    let words = (0..50u64).map(|word| crc32fast::hash(&(number << 8 | word).to_le_bytes()));
    words.flat_map(u32::to_le_bytes).collect()
}

fn put_keys(engine: &Engine, keys: &[Vec<u8>]) {
    let meta = |revision| Meta { revision, writes: 1, ..Meta::default() };
    commit(engine, |revision| {
        keys.iter()
            .map(|key| Record::Put { database: DATABASE, key, value: b"v", meta: meta(revision) })
            .collect()
    });
}

/// A store whose tree is larger than the cache, and many times the ballast's base.
fn with_large_tree() -> (MemoryDisk, Engine) {
    let disk = MemoryDisk::default();
    let engine = open_ballasted(&disk);
    let mut keys: Vec<_> = (0..KEYS).map(long_key).collect();
    keys.sort();
    keys.chunks(50).for_each(|keys| put_keys(&engine, keys));
    engine.checkpoint().unwrap();
    settle(&engine);
    (disk, engine)
}

fn delete_everything(revision: u64) -> Vec<Record<'static>> {
    vec![Record::DeleteRange { database: DATABASE, start: b"", end: None, revision }]
}

fn payload_of(records: Vec<Record>) -> bytes::Bytes {
    let mut batch = BatchBuilder::new(1, 0);
    records.into_iter().for_each(|record| batch.push(record));
    batch.finish()
}

fn count_keys(engine: &Engine) -> u64 {
    let view = engine.view();
    let mut scan = view.scan(DATABASE, b"", None, u64::MAX).unwrap();
    std::iter::from_fn(|| scan.next_key().unwrap().map(drop)).count() as u64
}

/// Does the engine's maintenance, while another program takes every byte that it frees.
fn settle_against_a_filler(disk: &MemoryDisk, engine: &Engine) {
    for _ in 0..2000 {
        disk.set_free_bytes(Some(0));
        let report = engine.maintain(Some(Vlsn(u64::MAX))).unwrap();
        report.purge.inspect(|&id| engine.purge(id).unwrap());
        disk.set_free_bytes(Some(0));
        match report.work {
            Some(Work::Checkpoint) => while !engine.checkpoint_step().unwrap() {},
            Some(Work::Sweep) => _ = engine.cleaner_step().unwrap(),
            None => {}
        }
    }
}

#[test]
fn deleting_every_key_makes_room_for_puts_though_another_program_takes_all_that_is_freed() {
    for restarts in 0..4 {
        let (mut disk, mut engine) = with_large_tree();
        settle_against_a_filler(&disk, &engine);
        assert_eq!(engine.headroom().fitting_bytes, 0);
        assert!(engine.needed_by(&payload_of(delete_everything(u64::MAX))) <= engine.room_bytes());
        commit(&engine, delete_everything);
        for _ in 0..restarts {
            engine.write_commit_marker().unwrap();
            disk = disk.after_kill();
            disk.set_free_bytes(Some(0));
            engine = open_ballasted(&disk);
        }
        assert_eq!(count_keys(&engine), 0);
        compact(&engine);
        settle_against_a_filler(&disk, &engine);
        assert!(engine.headroom().fitting_bytes > 0, "after {restarts} restarts: {:?}", engine.headroom());
        engine.verify_tree().unwrap();
    }
}

#[test]
fn the_estimate_for_a_range_delete_covers_what_it_logs_and_is_not_far_above() {
    let (_, engine) = with_large_tree();
    let half =
        |revision| vec![Record::DeleteRange { database: DATABASE, start: &[128], end: None, revision }];
    let estimate = engine.needed_by(&payload_of(half(u64::MAX)));
    let before = engine.log.appended_bytes();
    commit(&engine, half);
    engine.checkpoint().unwrap();
    let logged = engine.log.appended_bytes() - before;
    assert!((estimate / 2..=estimate).contains(&logged), "{logged} logged, {estimate} estimated");
}

#[test]
fn the_ballast_covers_a_delete_and_a_compaction_of_every_key_whatever_their_length_and_prefix() {
    for (count, prefix_bytes, own_bytes) in
        [(20_000, 0, 12), (4000, 190, 10), (2000, 0, 1000), (2000, 990, 10), (400, 0, 8000), (400, 7990, 10)]
    {
        let disk = MemoryDisk::default();
        let config = Config {
            cache_bytes: 1 << 20,
            file_bytes: 32 << 10,
            ballast_bytes: 64 << 10,
            ..Config::default()
        };
        let engine = Engine::open(Arc::new(BallastedDisk(Arc::new(disk.clone()))), config, 1).unwrap().0;
        let key = |number| {
            let own = long_key(number).into_iter().cycle().take(own_bytes);
            std::iter::repeat_n(1, prefix_bytes).chain(own).collect::<Vec<u8>>()
        };
        let mut keys: Vec<_> = (0..count).map(key).collect();
        keys.sort();
        keys.chunks(200).for_each(|keys| put_keys(&engine, keys));
        engine.checkpoint().unwrap();
        settle(&engine);

        disk.set_free_bytes(Some(0));
        engine.measure().unwrap();
        assert!(engine.needed_by(&payload_of(delete_everything(u64::MAX))) <= engine.room_bytes());
        commit(&engine, delete_everything);
        assert_eq!(engine.checkpoint(), Ok(()), "keys of {prefix_bytes} and {own_bytes} bytes");
        compact(&engine);
        settle_against_a_filler(&disk, &engine);
        assert!(engine.headroom().fitting_bytes > 0, "{prefix_bytes}, {own_bytes}: {:?}", engine.headroom());
    }
}

#[test]
fn a_refused_write_stops_nothing_and_is_repeated_wherever_it_was_cut() {
    let entry = |vlsn| put(1, vlsn, &format!("key {vlsn}"), &"v".repeat(1500));
    // The entries fill two files, so the room also ends in a file's header and in the manifest.
    for free_bytes in (0..4700).step_by(13) {
        let disk = MemoryDisk::default();
        let (engine, _) = open(&disk, tiny()).unwrap();
        append_durably(&engine, [entry(0)]);
        disk.set_free_bytes(Some(free_bytes));
        (1..4).for_each(|vlsn| _ = engine.append(&entry(vlsn)).unwrap());
        assert!(engine.sync_through(engine.end()).unwrap_err().is_volume_full());
        assert!(engine.checkpoint().unwrap_err().is_volume_full());
        assert_eq!((engine.fault(), engine.fit(0), entries(&engine).len()), (None, Fit::No, 4));

        let (restarted, _) = open(&disk.after_kill(), tiny()).unwrap();
        assert_eq!(ids(&restarted)[0], (1, 0));

        disk.set_free_bytes(None);
        engine.sync_through(engine.end()).unwrap();
        engine.maintain(None).unwrap();
        assert_eq!(engine.fit(0), Fit::Yes);
        let rng = &mut <rand::rngs::StdRng as rand::SeedableRng>::seed_from_u64(free_bytes as u64);
        let (recovered, _) = open(&disk.after_power_loss(rng), tiny()).unwrap();
        assert_eq!(ids(&recovered), [(1, 0), (1, 1), (1, 2), (1, 3)]);
    }
}

#[test]
fn a_rollback_on_a_full_volume_is_durable_once_there_is_room() {
    let disk = MemoryDisk::default();
    let (engine, _) = open(&disk, tiny()).unwrap();
    append_durably(&engine, (0..3).map(|vlsn| put(1, vlsn, "key", "old")));
    disk.set_free_bytes(Some(0));
    engine.roll_back(Some(Vlsn(0))).unwrap().unwrap();
    disk.set_free_bytes(None);
    append_durably(&engine, [put(2, 1, "key", "new")]);
    assert_eq!(ids(&open(&disk.after_kill(), tiny()).unwrap().0), [(1, 0), (2, 1)]);
}

#[test]
fn a_sync_that_fails_for_want_of_room_stops_the_engine() {
    let disk = MemoryDisk::default();
    let engine = open_ballasted(&disk);
    settle(&engine);
    disk.fail_next_sync_for_room();
    let end = engine.append(&put(1, 0, "key", "value")).unwrap();
    let fault = engine.sync_through(end).unwrap_err();
    assert!(!fault.is_volume_full());
    assert_eq!(engine.sync_through(end), Err(fault));
}

#[test]
fn applying_waits_once_the_nodes_that_a_full_volume_refuses_fill_the_queue() {
    let disk = MemoryDisk::default();
    let (engine, _) = open(&disk, Config { ballast_bytes: 0, ..config() }).unwrap();
    let keys: Vec<_> = (0..30_000).map(long_key).collect();
    let batches = keys
        .chunks(100)
        .zip(0..)
        .map(|(keys, vlsn)| puts(1, vlsn, &keys.iter().map(|key| (&key[..], &b""[..])).collect::<Vec<_>>()));
    append_durably(&engine, batches);
    engine.commit(Vlsn(299));
    engine.write_commit_marker().unwrap();

    let disk = disk.after_kill();
    disk.set_free_bytes(Some(0));
    let (engine, recovery) = open(&disk, Config { ballast_bytes: 0, ..config() }).unwrap();
    assert!(engine.must_wait_to_apply() && recovery.replayed_entries < 300);
    assert!(engine.log.unwritten_bytes() < 8 << 20, "{}", engine.log.unwritten_bytes());
    assert_eq!(count_keys(&engine), recovery.replayed_entries * 100);
    disk.set_free_bytes(None);
    engine.write().unwrap();
    assert!(!engine.must_wait_to_apply());
}

#[test]
fn a_quota_stops_puts_in_time_for_a_delete_and_is_forgotten_once_it_is_raised() {
    let (disk, engine) = with_large_tree();
    disk.set_quota_left(100_000);
    let mut next = 0;
    while engine.headroom().fitting_bytes > 1000 {
        write(&engine, [next], &[1; 1000]);
        next += 1;
        if engine.must_measure_for(1000) {
            engine.measure().unwrap();
        }
    }
    assert!((90..130).contains(&next), "{next}");
    settle(&engine);
    assert_eq!(engine.headroom().fitting_bytes, 0);
    commit(&engine, delete_everything);
    compact(&engine);
    settle(&engine);
    assert!((1..1 << 20).contains(&engine.headroom().fitting_bytes), "{:?}", engine.headroom());

    disk.set_free_bytes(Some(10 << 20));
    (0..200).for_each(|_| _ = engine.maintain(None).unwrap());
    assert!(engine.headroom().fitting_bytes > 4 << 20, "{:?}", engine.headroom());
    assert_eq!(disk.list("").unwrap(), ["ballast", "log"]);
}

#[test]
fn a_write_draws_on_the_ballast_for_no_more_than_it_lacks() {
    let disk = MemoryDisk::default();
    settle(&open_ballasted(&disk));
    disk.set_free_bytes(Some(600));
    let file = BallastedDisk(Arc::new(disk.clone())).open("file", Access::Create).unwrap();
    file.write_at(0, &[1; 1000]).unwrap();
    assert_eq!((disk.contents("file"), disk.size("ballast").unwrap()), (vec![1; 1000], (32 << 10) - 400));
}
