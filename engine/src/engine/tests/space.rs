//! The cleaner, the protector and full disks; also the scrub and digests.

use super::*;
use crate::disk::Disk;
use crate::disk::ballast::BallastedDisk;
use crate::log::protector::{FileHolder, FileState};
use crate::space::Fit;

fn config() -> Config {
    Config {
        cache_bytes: 1 << 20,
        file_bytes: 16 << 10,
        checkpoint_bytes: 256 << 10,
        checkpoint_step_bytes: 8 << 10,
        ballast_bytes: 0,
        ..Config::default()
    }
}

fn fresh(config: Config) -> (MemoryDisk, Engine) {
    let disk = MemoryDisk::default();
    let (engine, _) = open(&disk, config).unwrap();
    (disk, engine)
}

fn delete_all(engine: &Engine) {
    commit(engine, |revision| {
        vec![Record::DeleteRange { database: DATABASE, start: b"", end: None, revision }]
    });
    write(engine, [u64::MAX], b"");
    compact(engine);
}

/// Writes 40 files' worth of 200 keys, and leaves only the last versions readable.
fn overwrite(engine: &Engine) {
    (0..300)
        .for_each(|round| write(engine, (0..20).map(|i| (round * 20 + i) * 7 % 200), &[round as u8; 100]));
    compact(engine);
}

fn holders_of_first_reserved(engine: &Engine) -> Vec<FileHolder> {
    let files = engine.space().unwrap().files;
    files
        .into_iter()
        .find(|file| file.state == FileState::Reserved)
        .map(|file| file.holders)
        .unwrap_or_default()
}

#[test]
fn filling_and_emptying_returns_the_disk_and_the_tree_to_their_baseline() {
    let (disk, engine) = fresh(config());
    for _ in 0..5 {
        (0..100).for_each(|batch| write(&engine, batch * 50..batch * 50 + 50, &[7; 100]));
        settle(&engine);
        assert!(disk.size("").unwrap() > 500_000);
        delete_all(&engine);
        settle(&engine);
        assert!(disk.size("").unwrap() < 3 * u64::from(config().file_bytes), "{:?}", engine.space());
        assert!(engine.log_state().live_bytes < 200);
        engine.verify_tree().unwrap();
    }
}

#[test]
fn the_cleaner_brings_files_with_a_few_survivors_up_to_its_target() {
    let (disk, engine) = fresh(config());
    for round in 0..200 {
        write(&engine, (0..19).chain([1000 + round]), &[round as u8; 200]);
    }
    compact(&engine);
    settle(&engine);
    let state = engine.log_state();
    assert!(state.size_bytes < 2 * state.live_bytes + 3 * u64::from(config().file_bytes), "{state:?}");
    let (engine, _) = open(&disk.after_kill(), config()).unwrap();
    for round in 0..200 {
        let view = engine.view();
        let version =
            view.get(DATABASE, format!("{:08}", 1000 + round).as_bytes(), u64::MAX).unwrap().unwrap();
        assert_eq!(view.value(&version).unwrap(), [round as u8; 200][..]);
    }
}

#[test]
fn the_cleaner_logs_less_than_it_frees_even_if_the_cache_is_smaller_than_a_path_of_the_tree() {
    let (_, engine) = fresh(Config { cache_bytes: 2 << 10, node_slots: 8, ..config() });
    for round in 0..300 {
        write(&engine, [round], b"kept");
        write(&engine, [9000], &[1; 300]);
    }
    compact(&engine);
    let (size_bytes, appended_bytes) = (engine.log_state().size_bytes, engine.log.appended_bytes());
    settle(&engine);
    let (state, logged_bytes) = (engine.log_state(), engine.log.appended_bytes() - appended_bytes);
    assert!(
        logged_bytes < size_bytes.saturating_sub(state.size_bytes),
        "{size_bytes} {logged_bytes} {state:?}"
    );
    assert!(state.size_bytes < 2 * state.live_bytes + 3 * u64::from(config().file_bytes), "{state:?}");
    engine.verify_tree().unwrap();
}

#[test]
fn maintenance_ends_and_leaves_no_dead_file_however_tight_the_cap_and_small_the_files() {
    for (cap_kib, file_bytes) in (120..400).step_by(20).flat_map(|cap| [(cap, 1 << 10), (cap, 4 << 10)]) {
        let max_disk_bytes = Some(cap_kib << 10);
        let (_, engine) = fresh(Config { cache_bytes: 2 << 10, file_bytes, max_disk_bytes, ..tiny() });
        for round in 0..120 {
            write(&engine, [round], &[1; 40]);
            write(&engine, [9000], &[1; 300]);
            if round % 20 == 19 {
                compact(&engine);
                settle(&engine);
                // The last checkpoint may have emptied what it and the one before it wrote.
                let files = engine.space().unwrap().files;
                let dead: Vec<_> = files.iter().rev().skip(6).filter(|file| file.live_bytes == 0).collect();
                assert!(dead.len() <= 1, "{cap_kib} KiB in files of {file_bytes}, round {round}: {dead:?}");
            }
        }
    }
}

fn put_expiring_records(engine: &Engine, database: DatabaseId, count: u64) {
    for key in (0..count).map(|key| key.to_be_bytes()) {
        let meta =
            |revision| Meta { revision, writes: 1, expires_at_ms: 30_000 + revision, ..Meta::default() };
        commit(engine, |revision| {
            vec![Record::Put { database, key: &key, value: &[1; 200], meta: meta(revision) }]
        });
    }
}

/// 2,000 records, which expire between 30 and 33 seconds of group time.
fn with_expiring_records(database: DatabaseId) -> (MemoryDisk, Engine) {
    let (disk, engine) = fresh(config());
    put_expiring_records(&engine, database, 2000);
    compact(&engine);
    settle(&engine);
    assert!(engine.log_state().live_bytes > 400_000);
    (disk, engine)
}

fn assert_is_freed(disk: &MemoryDisk, engine: &Engine, database: DatabaseId) {
    settle(engine);
    assert!(disk.size("").unwrap() < 3 * u64::from(config().file_bytes));
    assert_eq!(engine.view().scan(database, b"", None, u64::MAX).unwrap().next_key(), Ok(None));
    assert_eq!(engine.view().expiries_after(0).unwrap().count(), 0);
    engine.verify_tree().unwrap();
}

#[test]
fn lapsed_records_free_their_files_with_no_deletion_logged() {
    let (disk, engine) = with_expiring_records(DatabaseId::OUTCOMES);
    commit(&engine, |next| vec![Record::Horizon { revision: next - 1, time_ms: 40_000 }]);
    assert!(engine.space().unwrap().files.iter().map(|file| file.expired_bytes).sum::<u64>() > 400_000);
    assert_is_freed(&disk, &engine, DatabaseId::OUTCOMES);
}

#[test]
fn files_are_cleaned_even_if_each_checkpoint_empties_the_file_of_the_one_before() {
    for (cap_kib, file_bytes) in (100..220).step_by(20).flat_map(|cap| [(cap, 1 << 10), (cap, 4 << 10)]) {
        let max_disk_bytes = Some(cap_kib << 10);
        let (_, engine) = fresh(Config { file_bytes, max_disk_bytes, ..tiny() });
        put_expiring_records(&engine, DatabaseId::OUTCOMES, 300);
        compact(&engine);
        settle(&engine);
        let size_bytes = engine.log_state().size_bytes;
        commit(&engine, |revision| vec![Record::Revision { revision }]);
        commit(&engine, |next| vec![Record::Horizon { revision: next - 1, time_ms: 40_000 }]);
        settle(&engine);
        assert!(engine.log_state().size_bytes < size_bytes / 2, "{cap_kib} KiB in files of {file_bytes}");
    }
}

#[test]
fn one_record_expires_any_number_of_keys_and_frees_their_files() {
    let (disk, engine) = with_expiring_records(DATABASE);
    commit(&engine, |revision| vec![Record::Expire { time_ms: 40_000, revision }]);
    assert!(engine.view().get(DATABASE, &[0; 8], 2001).unwrap().is_some());
    commit(&engine, |revision| vec![Record::Revision { revision }]);
    compact(&engine);
    assert_is_freed(&disk, &engine, DATABASE);
}

#[test]
fn a_retired_database_is_readable_until_the_horizon_passes_and_then_goes_whole() {
    let database = DatabaseId(17);
    let (disk, engine) = with_expiring_records(database);
    commit(&engine, |revision| vec![Record::Retire { database, revision }]);
    settle(&engine);
    assert!(engine.view().get(database, &[0; 8], 2001).unwrap().is_some());
    assert_eq!(engine.view().database_from(DatabaseId(0)), Ok(None));
    compact(&engine);
    assert_is_freed(&disk, &engine, database);
    assert!(engine.view().retired_by(u64::MAX).unwrap().is_empty());
}

#[test]
fn scattered_changes_are_logged_as_deltas_and_read_back() {
    let (disk, engine) = fresh(Config { file_bytes: 1 << 20, ..config() });
    let checkpoint_bytes = |keys: Vec<u64>| {
        write(&engine, keys, b"v");
        let before = engine.log_state().size_bytes;
        engine.checkpoint().unwrap();
        engine.log_state().size_bytes - before
    };
    let whole = checkpoint_bytes((0..3000).collect());
    assert!(checkpoint_bytes((0..3000).step_by(50).collect()) * 5 < whole);
    let (engine, _) = open(&disk.after_kill(), config()).unwrap();
    let revision_of = |key: &[u8]| engine.view().get(DATABASE, key, u64::MAX).unwrap().unwrap().meta.revision;
    assert_eq!((revision_of(b"00000100"), revision_of(b"00000101")), (3, 2));
    engine.verify_tree().unwrap();
}

#[test]
fn the_compressor_reads_only_where_versions_were_replaced() {
    let (disk, engine) = fresh(config());
    let put = |key, revision, writes| Record::Put {
        database: DATABASE,
        key,
        value: b"",
        meta: Meta { revision, writes, ..Meta::default() },
    };
    let keys: Vec<_> = (0..20_000u64).map(u64::to_be_bytes).collect();
    commit(&engine, |revision| keys.iter().map(|key| put(key, revision, 1)).collect());
    commit(&engine, |revision| vec![put(&keys[777], revision, 2)]);
    engine.checkpoint().unwrap();

    let disk = disk.after_kill();
    let (engine, _) = open(&disk, config()).unwrap();
    compact(&engine);
    let before = disk.read_bytes();
    assert_eq!(engine.maintain(None).unwrap().work, Some(Work::Sweep));
    assert_eq!(
        std::iter::repeat_with(|| engine.cleaner_step().unwrap()).flatten().next().unwrap().dropped_versions,
        1
    );
    assert!(disk.read_bytes() - before < 10_000);
}

#[test]
fn history_a_reader_and_a_feeder_each_keep_their_files() {
    let (_, engine) = fresh(config());
    write(&engine, 0..20, b"first");
    let (view, feeder) =
        (engine.view(), engine.protect_entries(FileHolder::Feeder("n2".into()), Vlsn(0), None));
    overwrite(&engine);
    // Without a revision after the horizon, history would need no entry.
    write(&engine, [0], b"last");
    settle(&engine);
    assert_eq!(
        holders_of_first_reserved(&engine),
        [FileHolder::Index, FileHolder::Feeder("n2".into()), FileHolder::Reader]
    );
    assert_eq!(entries(&engine).len(), 303);
    feeder.advance(Vlsn(303));
    settle(&engine);
    assert_eq!(holders_of_first_reserved(&engine), [FileHolder::Reader]);
    assert_eq!(view.value(&view.get(DATABASE, b"00000003", 2).unwrap().unwrap()).unwrap(), "first");
    drop(view);
    settle(&engine);
    assert!(engine.log_state().size_bytes < 100_000);
    let horizon_entry = &entries(&engine)[entries(&engine).len() - 3];
    let records = crate::format::batch::Batch::decode(&horizon_entry.payload).unwrap().records;
    assert_eq!(records[0].0.revision(), Some(engine.view().applied().horizon));
}

#[test]
fn files_are_kept_for_an_absent_replica_only_up_to_the_cap() {
    let (_, engine) = fresh(Config { max_reserved_bytes: 100_000, ..config() });
    overwrite(&engine);
    settle_with(&engine, None);
    let files = engine.space().unwrap().files.into_iter();
    let kept = files.filter(|file| file.state == FileState::Reserved && file.holders == [FileHolder::Index]);
    let kept_bytes: u64 = kept.map(|file| file.bytes).sum();
    assert!((80_000..=100_000).contains(&kept_bytes), "{kept_bytes}");
}

#[test]
fn a_short_disk_drops_the_feeder_before_it_refuses_puts() {
    let (_, engine) = fresh(Config { max_disk_bytes: Some(900_000), ..config() });
    let holder = FileHolder::Feeder("n2".into());
    let (tell, told) = std::sync::mpsc::channel();
    let feeder = engine.protect_entries(holder, Vlsn(0), Some(Box::new(move || tell.send(()).unwrap())));
    overwrite(&engine);
    assert!(
        engine.headroom().fitting_bytes == 0
            && engine.headroom().settled_at.is_none()
            && told.try_recv().is_err()
    );
    settle(&engine);
    told.try_recv().unwrap();
    drop(feeder);
    settle(&engine);
    assert!(engine.headroom().fitting_bytes > 400_000);
}

#[test]
fn live_data_fills_the_cap_for_good_and_deleting_it_makes_room() {
    let config = Config { max_disk_bytes: Some(1 << 20), ..config() };
    let (disk, engine) = fresh(config.clone());
    for key in 0.. {
        if engine.headroom().fitting_bytes < 5000 {
            compact(&engine);
            settle(&engine);
        }
        if engine.headroom().fitting_bytes < 5000 {
            break;
        }
        write(&engine, [key], &[0; 4000]);
    }
    assert!(
        engine.headroom().settled_at.is_some()
            && engine.log_state().live_bytes > 600_000
            && engine.fit(100) == Fit::Yes
    );
    let disk = disk.after_kill();
    let (engine, _) = open(&disk, config).unwrap();
    delete_all(&engine);
    assert!(disk.size("").unwrap() < 1 << 20);
    settle(&engine);
    assert!(engine.headroom().fitting_bytes > 600_000);
}

#[test]
fn on_a_volume_that_another_writer_keeps_full_a_node_starts_deletes_and_frees_its_space() {
    let config = Config { ballast_bytes: 200_000, ..config() };
    let (disk, engine) = fresh(config.clone());
    (0..100).for_each(|batch| write(&engine, batch * 30..batch * 30 + 30, &[7; 100]));
    settle(&engine);
    engine.close().unwrap();
    let disk = disk.after_kill();
    disk.set_free_bytes(Some(0));
    let (engine, _) = Engine::open(Arc::new(BallastedDisk(Arc::new(disk.clone()))), config, 1).unwrap();
    for _ in 0..3 {
        disk.set_free_bytes(Some(0));
        engine.maintain(None).unwrap();
        commit(&engine, |revision| vec![Record::Delete { database: DATABASE, key: b"00000001", revision }]);
    }
    assert_eq!(engine.headroom().fitting_bytes, 0);
    delete_all(&engine);
    settle(&engine);
    assert!(engine.headroom().fitting_bytes > 100_000, "{:?}", engine.headroom());
    disk.set_free_bytes(None);
    settle(&engine);
    assert_eq!(disk.size("ballast").unwrap(), 200_000);
}

#[test]
fn a_damaged_record_that_a_digest_meets_leaves_the_engine_running() {
    let (disk, engine) = fresh(config());
    write(&engine, 0..2, b"value");
    disk.tamper(FIRST_FILE, |bytes| {
        let offset = bytes.windows(5).position(|bytes| bytes == b"value").unwrap();
        bytes[offset] ^= 1;
    });
    assert!(matches!(engine.view().digest((2, 0), b"", 1000), Err(Fault::Damage { .. })));
    assert_eq!(get(&engine, "00000001"), Ok(Some("value".into())));
}

#[test]
fn a_failed_delete_is_tried_again_and_stops_nothing() {
    let (disk, engine) = fresh(config());
    let view = engine.view();
    overwrite(&engine);
    settle(&engine);
    drop(view);
    disk.fail_once_after(0);
    assert!(engine.maintain(None).unwrap().trouble.is_some());
    assert_eq!(engine.space().unwrap().files[0].state, FileState::Condemned);
    settle(&engine);
    assert!(disk.size(FIRST_FILE).is_err());
}

#[test]
fn a_scrub_finds_any_flipped_bit_and_leaves_the_engine_running() {
    let (disk, engine) = fresh(tiny());
    (0..60).for_each(|key| write(&engine, [key], &[1; 50]));
    let scrub = || {
        let mut scrub = engine.start_scrub();
        std::iter::repeat_with(|| engine.scrub_step(&mut scrub)).find(|step| *step != Ok(false)).unwrap()
    };
    for offset in 0..disk.contents(FIRST_FILE).len() {
        disk.tamper(FIRST_FILE, |bytes| bytes[offset] ^= 4);
        assert!(
            matches!(scrub(), Err(Fault::Damage { offset: at, .. }) if at <= offset as u64),
            "offset {offset}"
        );
        disk.tamper(FIRST_FILE, |bytes| bytes[offset] ^= 4);
    }
    assert_eq!((scrub(), engine.fault()), (Ok(true), None));
}

#[test]
fn digests_agree_however_the_logs_differ_and_only_if_the_contents_do() {
    let digests = |config, value: &[u8], is_cleaned: bool| {
        let (_, engine) = fresh(config);
        overwrite(&engine);
        write(&engine, [150], value);
        is_cleaned.then(|| settle(&engine));
        let (view, at) = (engine.view(), (engine.view().applied().revision, 0));
        let first = view.digest(at, b"", 5000).unwrap();
        std::iter::successors(Some(first), |last| Some(view.digest(at, last.next.as_ref()?, 5000).unwrap()))
            .collect::<Vec<_>>()
    };
    let original = digests(config(), b"a", false);
    assert_eq!(original.iter().map(|digest| digest.keys).sum::<u64>(), 200);
    assert_eq!(original, digests(tiny(), b"a", true));
    assert_eq!(original.iter().zip(digests(config(), b"b", false)).filter(|(a, b)| *a != b).count(), 1);
}
