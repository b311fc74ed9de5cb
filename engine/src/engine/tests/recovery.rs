//! Torn tails, damage and failing disks.

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::*;
use crate::disk::Disk;

/// A killed node's disk with 20 synced entries, none applied.
fn written(config: Config) -> MemoryDisk {
    let disk = MemoryDisk::default();
    let (engine, _) = open(&disk, config).unwrap();
    for vlsn in 0..20 {
        append_durably(&engine, [put(1, vlsn, "key", &"v".repeat(400))]);
    }
    disk.after_kill()
}

fn refusal(disk: &MemoryDisk) -> Fault {
    open(disk, tiny()).map(drop).unwrap_err()
}

#[test]
fn a_flipped_byte_in_anything_synced_is_damage_and_never_a_torn_tail() {
    let original = written(Config::default());
    let commit_marker_bytes = 25;
    for offset in 0..original.contents(FIRST_FILE).len() - commit_marker_bytes {
        let disk = original.after_kill();
        disk.tamper(FIRST_FILE, |bytes| bytes[offset] ^= 0x40);
        let before = disk.contents(FIRST_FILE);
        let fault = refusal(&disk);
        assert!(matches!(fault, Fault::Damage { .. } | Fault::NewerFormat { .. }), "{offset}: {fault}");
        assert_eq!(disk.contents(FIRST_FILE), before);
    }
}

#[test]
fn a_block_at_the_end_that_the_disk_cannot_read_is_damage_and_never_a_torn_tail() {
    let disk = written(Config::default());
    let before = disk.contents(FIRST_FILE);
    disk.make_unreadable(FIRST_FILE, before.len() as u64 - 1);
    assert!(matches!(refusal(&disk), Fault::Damage { .. }));
    assert_eq!(disk.contents(FIRST_FILE), before);
}

#[test]
fn noise_in_a_format_version_is_damage_and_not_a_later_release() {
    for file in [FIRST_FILE, "log/manifest"] {
        let disk = written(Config::default());
        disk.tamper(file, |bytes| bytes[8..16].fill(0xa5));
        assert!(matches!(refusal(&disk), Fault::Damage { .. }), "{file}");
    }
}

#[test]
fn an_unsynced_tail_is_cut_off_even_with_whole_frames_after_the_hole() {
    let disk = written(Config::default());
    let (engine, _) = open(&disk, Config::default()).unwrap();
    let hole = engine.end().offset() as usize;
    (20..23).for_each(|vlsn| _ = engine.append(&put(1, vlsn, "key", "unsynced")).unwrap());
    engine.log.write().unwrap();

    let disk = disk.after_kill();
    disk.tamper(FIRST_FILE, |bytes| bytes[hole..hole + 30].fill(0));
    let (engine, recovery) = open(&disk, Config::default()).unwrap();
    assert_eq!((entries(&engine).len(), disk.contents(FIRST_FILE).len()), (20, hole));
    assert!(recovery.torn_bytes > 100);
}

#[test]
fn a_value_that_holds_a_copy_of_the_log_does_not_make_a_torn_tail_look_like_damage() {
    let disk = MemoryDisk::default();
    let (engine, _) = open(&disk, Config::default()).unwrap();
    let hole = engine.end().offset() as usize;
    engine.append(&puts(1, 0, &[(b"key", &written(Config::default()).contents(FIRST_FILE))])).unwrap();
    engine.log.write().unwrap();

    let disk = disk.after_kill();
    disk.tamper(FIRST_FILE, |bytes| bytes[hole] ^= 1);
    assert_eq!(entries(&open(&disk, Config::default()).unwrap().0), []);
}

#[test]
fn a_missing_or_shortened_file_is_damage() {
    for file in [FIRST_FILE, "log/0000000002.log", "log/0000000003.log", "log/manifest"] {
        let disk = written(tiny());
        disk.remove(file).unwrap();
        let fault = refusal(&disk).to_string();
        assert!(fault.contains(file) && fault.contains("missing"), "{fault}");
    }
    let disk = written(tiny());
    disk.tamper(FIRST_FILE, |bytes| bytes.truncate(28));
    assert!(refusal(&disk).to_string().contains("0000000001.log is damaged at offset 28"));
}

#[test]
fn a_missing_or_shortened_file_behind_the_checkpoint_is_noticed_at_the_start() {
    let (shortened, missing) = (written(tiny()), "log/0000000002.log");
    let (engine, _) = open(&shortened, tiny()).unwrap();
    apply_through(&engine, 19).unwrap();
    engine.checkpoint().unwrap();
    let without_file = shortened.after_kill();

    shortened.tamper(FIRST_FILE, |bytes| bytes.truncate(1000));
    assert!(refusal(&shortened).to_string().contains("0000000001.log is damaged at offset 1000"));
    without_file.remove(missing).unwrap();
    assert!(refusal(&without_file).to_string().contains(missing));
}

#[test]
fn what_a_failed_sync_left_in_the_cache_is_stored_by_the_next_start() {
    let disk = written(Config::default());
    let (engine, _) = open(&disk, Config::default()).unwrap();
    let end = engine.append(&put(1, 20, "key", "cached")).unwrap();
    disk.fail_after(1);
    engine.sync_through(end).unwrap_err();

    let disk = disk.after_kill();
    assert_eq!(entries(&open(&disk, Config::default()).unwrap().0).len(), 21);
    let disk = disk.after_power_loss(&mut StdRng::seed_from_u64(0));
    assert_eq!(entries(&open(&disk, Config::default()).unwrap().0).len(), 21);
}

#[test]
fn a_damaged_value_behind_the_checkpoint_is_never_served_and_fails_alone() {
    let disk = MemoryDisk::default();
    let (engine, _) = open(&disk, tiny()).unwrap();
    append_durably(&engine, [put(1, 0, "good", "fine"), put(1, 1, "bad", "precious")]);
    apply_through(&engine, 1).unwrap();
    engine.checkpoint().unwrap();

    let disk = disk.after_kill();
    disk.tamper(FIRST_FILE, |bytes| {
        let value = bytes.windows(8).position(|window| window == b"precious").unwrap();
        bytes[value] ^= 1;
    });
    let (engine, _) = open(&disk, tiny()).unwrap();
    assert_eq!(get(&engine, "good").unwrap().as_deref(), Some("fine"));
    let fault = get(&engine, "bad").unwrap_err();
    assert!(matches!(&fault, Fault::Damage { path, .. } if path.ends_with(FIRST_FILE)));
    assert_eq!(engine.damage().into_iter().map(|damage| damage.fault).collect::<Vec<_>>(), [fault]);
    append_durably(&engine, [put(1, 2, "more", "")]);
}

#[test]
fn a_failed_sync_is_not_retried_when_the_disk_works_again() {
    let disk = MemoryDisk::default();
    let (engine, _) = open(&disk, tiny()).unwrap();
    let end = engine.append(&put(1, 0, "key", "value")).unwrap();
    disk.fail_once_after(1);
    let fault = engine.sync_through(end).unwrap_err();
    assert!(matches!(fault, Fault::Io { action: "sync", .. }));
    assert_eq!(engine.sync_through(end), Err(fault));
}

#[test]
fn apply_halts_on_a_gap_between_batches() {
    let (engine, _) = open(&MemoryDisk::default(), tiny()).unwrap();
    let skipping = Entry { id: EntryId::new(1, 1), ..put(1, 2, "key", "third") };
    append_durably(&engine, [put(1, 0, "key", "first"), skipping]);
    let fault = apply_through(&engine, 1).unwrap_err();
    assert_eq!(
        fault.to_string(),
        "integrity error: VLSN 1 of term 1 holds batch 3, which cannot follow batch 1"
    );
    assert_eq!(engine.view().applied().entry, None);
}

#[test]
fn one_read_runs_on_from_the_files_into_the_entries_in_memory() {
    let (engine, _) = open(&written(tiny()), tiny()).unwrap();
    engine.append(&put(1, 20, "key", "only in memory")).unwrap();
    let read = engine.read(Vlsn(18)..Vlsn(99), usize::MAX, &mut Bookmark::default()).unwrap();
    assert_eq!(read.iter().map(|entry| entry.id.vlsn.0).collect::<Vec<_>>(), [18, 19, 20]);
}

#[test]
fn a_purge_survives_a_restart() {
    let disk = written(tiny());
    let (engine, _) = open(&disk, tiny()).unwrap();
    apply_through(&engine, 17).unwrap();
    engine.checkpoint().unwrap();
    engine.purge(EntryId::new(1, 17)).unwrap();
    append_durably(&engine, []);
    let (engine, _) = open(&disk.after_kill(), tiny()).unwrap();
    assert_eq!(
        (ids(&engine), engine.log_state().purged),
        (vec![(1, 18), (1, 19)], Some(EntryId::new(1, 17)))
    );
}

#[test]
fn trying_the_disk_syncs_even_when_all_is_durable_and_changes_nothing() {
    let disk = MemoryDisk::default();
    let (engine, _) = Engine::open(Arc::new(disk.clone()), tiny(), 1).unwrap();
    engine.sync_through(engine.end()).unwrap();
    let syncs = disk.syncs();
    engine.probe_disk().unwrap();
    assert!(disk.syncs() > syncs);
    let (reopened, _) = Engine::open(Arc::new(disk.after_kill()), tiny(), 1).unwrap();
    assert_eq!((reopened.log_state().last, reopened.view().applied()), (None, engine.view().applied()));
}
