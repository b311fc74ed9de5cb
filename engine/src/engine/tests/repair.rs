//! Damage anywhere in a log is repaired from a sound twin, whether recovery or a later read meets it.

use matchpoint_vlsn::Term;
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::*;
use crate::disk::Disk;
use crate::entries::entry::EntryCopies;
use crate::repair::unopened::{Evidence, Need, UnopenedLog};

const TERM: Term = Term(3);

/// A log with three terms, a checkpoint, and a rollback on either side of that. The last entry is uncommitted.
fn history(config: Config) -> MemoryDisk {
    let disk = MemoryDisk::default();
    let (engine, _) = open(&disk, config).unwrap();
    let append = |term, vlsns: std::ops::Range<u64>| {
        for vlsn in vlsns {
            append_durably(&engine, [put(term, vlsn, &format!("key{vlsn}"), &format!("term {term}"))]);
        }
    };
    append(1, 0..7);
    engine.roll_back(Some(Vlsn(4))).unwrap();
    append(2, 5..9);
    apply_through(&engine, 7).unwrap();
    engine.checkpoint().unwrap();
    append(2, 9..14);
    engine.roll_back(Some(Vlsn(11))).unwrap();
    append(3, 12..15);
    engine.commit(Vlsn(14));
    append(3, 15..16);
    disk.after_kill()
}

fn copy_from(twin: &Engine, id: EntryId) -> Option<Entry> {
    match twin.copy_entries(id, id.vlsn.next(), 0).unwrap() {
        EntryCopies::Sound(mut entries) => entries.pop().map(|entry| Entry { lsn: None, ..entry }),
        _ => None,
    }
}

/// Does what a stopped node does, with `twin` as its only peer.
fn repair_unopened(disk: &MemoryDisk, twin: &Engine, is_authority: bool) -> Result<(), Need> {
    let read = || UnopenedLog::read(Arc::new(disk.clone()), twin.config().stride).unwrap();
    let log = read();
    for damaged in log.damaged_entries(TERM).unwrap() {
        let mut copies = damaged.guesses.iter().filter_map(|&id| copy_from(twin, id));
        copies.find(|copy| log.restore(&damaged, copy).unwrap().is_some());
    }
    let log = read();
    let mut evidence = Evidence::new(TERM);
    evidence.witnesses = vec![twin.terms()];
    evidence.authority = is_authority.then(|| twin.terms());
    loop {
        match log.rebuild(&evidence).unwrap() {
            Ok(_) => return Ok(()),
            Err(Need::Copies { ids, max_bytes }) => match copy_from(twin, ids[0]) {
                Some(copy) => _ = evidence.copies.insert(copy.id, copy),
                None => return Err(Need::Copies { ids, max_bytes }),
            },
            Err(need) => return Err(need),
        }
    }
}

/// Does what a running node does, until a scrub finds nothing. No node of the tree may be damaged.
fn repair_open(engine: &Engine, twin: &Engine) {
    loop {
        let mut scrub = engine.start_scrub();
        while engine.scrub_step(&mut scrub) != Ok(true) {}
        let Some(damage) = engine.damage().pop() else { return };
        engine.forget_damage(damage.lsn);
        let Some(gap) = engine.examine(damage.lsn).unwrap() else { continue };
        let copies: Vec<_> = gap.entries.iter().map(|&id| copy_from(twin, id).unwrap()).collect();
        assert!(engine.restore_entries(damage.lsn, &copies).unwrap() || engine.fill_gap(&gap).unwrap());
    }
}

fn contents(engine: &Engine) -> Vec<Entry> {
    entries(engine).into_iter().map(|entry| Entry { lsn: None, ..entry }).collect()
}

fn checkpoint_offset(disk: &MemoryDisk) -> usize {
    let files = crate::log::Files::open(Arc::new(disk.clone()), "log").unwrap().unwrap();
    files.manifest().checkpoint.unwrap().offset() as usize
}

fn one_file() -> Config {
    Config { file_bytes: 1 << 20, ..tiny() }
}

/// Repairs what recovery reads, and checks that the log then has the twin's entries from the checkpoint on.
#[track_caller]
fn assert_starts(disk: &MemoryDisk, twin: &Engine, case: &str) {
    let config = twin.config().clone();
    let open = || Engine::open_damaged(Arc::new(disk.clone()), config.clone(), 0);
    if open().is_err() {
        assert_eq!(repair_unopened(disk, twin, true), Ok(()), "{case}");
    }
    let (engine, _) = open().unwrap_or_else(|fault| panic!("{case}: {fault}"));
    assert_eq!(engine.terms(), twin.terms(), "{case}");
    for vlsn in (9..16).map(Vlsn) {
        let id = twin.id_of(vlsn).unwrap();
        assert_eq!(copy_from(&engine, id), copy_from(twin, id), "{case}");
    }
}

#[test]
fn any_flipped_byte_that_recovery_reads_is_repaired() {
    let sound = history(one_file());
    let (twin, _) = open(&sound.after_kill(), one_file()).unwrap();
    let log = (0..28).chain(checkpoint_offset(&sound)..sound.contents(FIRST_FILE).len());
    let manifest = 0..sound.contents("log/manifest").len();
    for (path, offset) in log.map(|at| (FIRST_FILE, at)).chain(manifest.map(|at| ("log/manifest", at))) {
        let disk = sound.after_kill();
        disk.tamper(path, |bytes| bytes[offset] ^= 0xff);
        assert_starts(&disk, &twin, &format!("{path} at {offset}"));
    }
}

#[test]
fn any_zeroed_block_that_recovery_reads_is_repaired() {
    let sound = history(one_file());
    let (twin, _) = open(&sound.after_kill(), one_file()).unwrap();
    // The last marker stays, since it shows that the rest was durable.
    let end = sound.contents(FIRST_FILE).len() - 25;
    for length in [20, 130, 400] {
        for start in (checkpoint_offset(&sound)..end).step_by(7) {
            let disk = sound.after_kill();
            disk.tamper(FIRST_FILE, |bytes| bytes[start..end.min(start + length)].fill(0));
            assert_starts(&disk, &twin, &format!("{length} bytes at {start}"));
        }
    }
}

#[test]
fn a_log_whose_first_block_is_zeroed_gets_its_salt_from_its_frames() {
    let sound = history(one_file());
    let (twin, _) = open(&sound.after_kill(), one_file()).unwrap();
    for torn_tail in [&[][..], &[1; 40]] {
        let disk = sound.after_kill();
        disk.tamper(FIRST_FILE, |bytes| bytes[..200].fill(0));
        disk.tamper(FIRST_FILE, |bytes| bytes.extend(torn_tail));
        assert_starts(&disk, &twin, &format!("a torn tail of {} bytes", torn_tail.len()));
        assert_eq!(disk.contents(FIRST_FILE)[..28], sound.contents(FIRST_FILE)[..28]);
    }
}

#[test]
fn a_file_that_has_lost_its_end_is_repaired() {
    let config = Config { file_bytes: 400, ..tiny() };
    let sound = history(config.clone());
    let (twin, _) = open(&sound.after_kill(), config).unwrap();
    let names: Vec<_> =
        sound.list("log").unwrap().into_iter().filter(|name| name.ends_with(".log")).collect();
    let disk = sound.after_kill();
    disk.tamper(&format!("log/{}", names[names.len() - 2]), |bytes| bytes.truncate(10));
    assert_starts(&disk, &twin, "the file before the newest");
}

#[test]
fn a_damaged_last_entry_that_no_peer_has_goes_only_on_the_word_of_an_authority() {
    let sound = history(one_file());
    let (peer, _) = open(&sound.after_kill(), one_file()).unwrap();
    peer.roll_back(Some(Vlsn(14))).unwrap();
    let disk = sound.after_kill();
    let end = disk.contents(FIRST_FILE).len() - 25;
    disk.tamper(FIRST_FILE, |bytes| bytes[end - 1] ^= 1);
    let damaged = disk.contents(FIRST_FILE);

    assert_eq!(repair_unopened(&disk, &peer, false), Err(Need::Proof));
    assert_eq!(disk.contents(FIRST_FILE), damaged);
    let log = UnopenedLog::read(Arc::new(disk.clone()), tiny().stride).unwrap();
    let last = EntryId::new(3, 15);
    assert_eq!(log.copy_entries(last, Vlsn(16), 0), EntryCopies::Damaged);
    assert!(!log.terms().1 && log.last_at_most(TERM) >= last);

    assert_eq!(repair_unopened(&disk, &peer, true), Ok(()));
    assert_eq!(contents(&open(&disk, one_file()).unwrap().0), contents(&peer));
}

#[test]
fn the_end_of_a_log_that_was_closed_cleanly_never_passes_for_a_torn_write() {
    let sound = history(one_file());
    open(&sound, one_file()).unwrap().0.close().unwrap();
    let (twin, _) = open(&sound.after_kill(), one_file()).unwrap();
    let last_entry = entries(&twin)[15].lsn.unwrap().offset() as usize;

    let zeroed = sound.after_kill();
    zeroed.tamper(FIRST_FILE, |bytes| bytes[last_entry..].fill(0));
    assert_eq!(repair_unopened(&zeroed, &twin, false), Err(Need::Proof));
    assert_starts(&zeroed, &twin, "the end is zeroed");

    for size in [last_entry, checkpoint_offset(&sound) + 20] {
        let cut = sound.after_kill();
        cut.tamper(FIRST_FILE, |bytes| bytes.truncate(size));
        assert!(matches!(UnopenedLog::read(Arc::new(cut), tiny().stride), Err(Fault::Damage { .. })));
    }
}

#[test]
fn synced_entries_that_are_lost_together_with_their_marker_never_pass_for_a_torn_write() {
    let sound = history(one_file());
    let (engine, _) = open(&sound, one_file()).unwrap();
    engine.record_durable_point().unwrap();
    let last_entry = entries(&engine)[15].lsn.unwrap().offset() as usize;
    let (twin, _) = open(&sound.after_kill(), one_file()).unwrap();

    type Harm<'a> = &'a dyn Fn(&mut Vec<u8>);
    let harms: [(&str, Harm); 4] = [
        ("zeroed", &|bytes| bytes[last_entry..].fill(0)),
        ("noise", &|bytes| bytes[last_entry + 20..].fill(0xa5)),
        ("cut at a frame", &|bytes| bytes.truncate(last_entry)),
        ("cut in a frame", &|bytes| bytes.truncate(last_entry + 20)),
    ];
    for (case, harm) in harms {
        let disk = sound.after_kill();
        disk.tamper(FIRST_FILE, harm);
        assert!(matches!(open(&disk, one_file()), Err(Fault::Damage { .. })), "{case}");
        assert_starts(&disk, &twin, case);
    }
}

#[test]
fn a_repair_beside_an_unreadable_block_does_not_make_the_entries_in_it_look_torn() {
    // The first block also has the file's header. The second has the end of an entry whose header is sound.
    for count in [10, 16] {
        let sound = MemoryDisk::default();
        let (engine, _) = open(&sound, one_file()).unwrap();
        engine.append(&put(3, 0, "first", "synced")).unwrap();
        engine.sync_through(engine.end()).unwrap();
        engine.record_durable_point().unwrap();
        engine.log.close_file();
        append_durably(&engine, (1..count).map(|vlsn| put(3, vlsn, "key", &"v".repeat(300))));
        let (twin, _) = open(&sound.after_kill(), one_file()).unwrap();

        let disk = sound.after_kill();
        let newest = "log/0000000002.log";
        disk.make_unreadable(newest, disk.contents(newest).len() as u64 - 1);
        assert_eq!(repair_unopened(&disk, &twin, false), Err(Need::Proof), "{count} entries");
        assert_eq!(repair_unopened(&disk, &twin, true), Ok(()), "{count} entries");
        assert_eq!(contents(&open(&disk, one_file()).unwrap().0), contents(&twin), "{count} entries");
    }
}

#[test]
fn a_torn_header_does_not_stand_in_the_way_of_an_unreadable_blocks_repair() {
    let sound = MemoryDisk::default();
    let (engine, _) = open(&sound, one_file()).unwrap();
    append_durably(&engine, (0..40).map(|vlsn| put(3, vlsn, "key", &"v".repeat(300))));
    let (twin, _) = open(&sound.after_kill(), one_file()).unwrap();
    let disk = sound.after_kill();
    disk.tamper(FIRST_FILE, |bytes| bytes.extend([7; 5]));
    disk.make_unreadable(FIRST_FILE, 5000);
    assert_eq!(repair_unopened(&disk, &twin, true), Ok(()));
    assert_eq!(contents(&open(&disk, one_file()).unwrap().0), contents(&twin));
}

#[test]
fn a_power_failure_during_the_repair_of_a_local_frame_does_not_make_it_need_the_groups_word() {
    let sound = history(one_file());
    let (twin, _) = open(&sound.after_kill(), one_file()).unwrap();
    let (engine, _) = open(&sound, one_file()).unwrap();
    let moved = engine.log.append_moved(&[7; 100]).unwrap();
    engine.log.sync_through(engine.log.end()).unwrap();
    engine.log.record_durable_point().unwrap();
    let damaged = sound.after_kill();
    damaged.tamper(FIRST_FILE, |bytes| bytes[moved.offset() as usize + 50] ^= 1);
    let damaged = damaged.after_kill();
    assert!(open(&damaged.after_kill(), one_file()).is_err());

    let rng = &mut StdRng::seed_from_u64(0);
    for changes in 0.. {
        let disk = damaged.after_kill();
        let log = UnopenedLog::read(Arc::new(disk.clone()), twin.config().stride).unwrap();
        disk.fail_after(changes);
        if log.rebuild(&Evidence::new(TERM)).is_ok() {
            return assert!(changes > 1);
        }
        for _ in 0..50 {
            let disk = disk.after_power_loss(rng);
            assert_eq!(repair_unopened(&disk, &twin, false), Ok(()), "after {changes} changes");
            assert_eq!(open(&disk, one_file()).unwrap().0.terms(), twin.terms());
        }
    }
}

#[test]
fn a_manifest_that_is_written_again_has_the_version_of_its_tree() {
    for version in [6, 7] {
        let disk = MemoryDisk::default();
        let (engine, _) = open(&disk, tiny()).unwrap();
        write(&engine, 0..200, b"");
        if version == 7 {
            commit(&engine, |revision| {
                vec![Record::DeleteRange { database: DATABASE, start: b"", end: None, revision }]
            });
        }
        engine.checkpoint().unwrap();
        let disk = disk.after_kill();
        disk.tamper("log/manifest", |bytes| bytes.fill(0));
        assert_eq!(repair_unopened(&disk, &engine, false), Ok(()));
        assert_eq!(disk.contents("log/manifest")[8], version);
    }
}

#[test]
fn a_damaged_entry_that_a_later_marker_rolls_back_needs_nobodys_word() {
    for (damaged, expected) in [(2, Err(Need::Proof)), (3, Ok(())), (4, Ok(()))] {
        let disk = MemoryDisk::default();
        let (engine, _) = open(&disk, one_file()).unwrap();
        append_durably(&engine, (0..5).map(|vlsn| put(3, vlsn, "key", "value")));
        let lsn = entries(&engine)[damaged].lsn.unwrap();
        engine.roll_back(Some(Vlsn(2))).unwrap();
        engine.sync_through(engine.end()).unwrap();
        engine.record_durable_point().unwrap();
        let (disk, (empty, _)) = (disk.after_kill(), open(&MemoryDisk::default(), one_file()).unwrap());
        disk.tamper(FIRST_FILE, |bytes| bytes[lsn.offset() as usize + 40..][..8].fill(0xee));

        assert_eq!(repair_unopened(&disk, &empty, false), expected, "entry {damaged}");
        if expected.is_ok() {
            assert_eq!(ids(&open(&disk, one_file()).unwrap().0), [(3, 0), (3, 1), (3, 2)]);
        }
    }
}

#[test]
fn a_snapshot_is_outdated_once_a_repair_has_sealed_entries_that_it_lists() {
    let disk = MemoryDisk::default();
    let (engine, _) = open(&disk, Config { cache_bytes: 0, ..one_file() }).unwrap();
    write(&engine, [0], b"kept");
    commit(&engine, |revision| vec![Record::Revision { revision }]);
    write(&engine, [1], b"kept");
    let lsn = entries(&engine)[1].lsn.unwrap();
    let snapshot = engine.snapshot(crate::FileHolder::Backup, Box::new(|| {})).unwrap().unwrap();

    disk.tamper(FIRST_FILE, |bytes| bytes[lsn.offset() as usize + 20..][..12].fill(0xee));
    engine.purge(EntryId::new(1, 1)).unwrap();
    assert!(engine.fill_gap(&engine.examine(lsn).unwrap().unwrap()).unwrap());
    let mut outgoing = snapshot.send(lsn.file(), Default::default()).unwrap();
    while let Ok(Some(_)) = outgoing.next_piece() {}
    assert!(outgoing.is_outdated());
}

#[test]
fn a_log_of_one_entry_survives_damage_to_its_only_file_header() {
    let sound = MemoryDisk::default();
    let (engine, _) = open(&sound, one_file()).unwrap();
    engine.sync_through(engine.append(&put(1, 0, "key", &"v".repeat(200))).unwrap()).unwrap();
    let (twin, _) = open(&sound.after_kill(), one_file()).unwrap();
    let assert_has_the_entry = |disk: &MemoryDisk, case: &str| {
        assert_eq!(repair_unopened(disk, &twin, false), Ok(()), "{case}");
        assert_eq!(contents(&open(disk, one_file()).unwrap().0), contents(&twin), "{case}");
    };
    for offset in 0..28 {
        let disk = sound.after_kill();
        disk.tamper(FIRST_FILE, |bytes| bytes[offset] ^= 0x55);
        assert_has_the_entry(&disk, &format!("byte {offset}"));
    }
    engine.record_durable_point().unwrap();
    let disk = sound.after_kill();
    disk.tamper(FIRST_FILE, |bytes| bytes[..28].fill(0));
    assert_has_the_entry(&disk, "the whole header");
}

#[test]
fn a_durable_point_that_is_damaged_or_of_another_log_says_nothing() {
    let longer = history(one_file());
    open(&longer, one_file()).unwrap().0.record_durable_point().unwrap();
    let point = longer.contents("log/durable");

    for offset in 0..point.len() {
        let disk = longer.after_kill();
        disk.tamper("log/durable", |bytes| bytes[offset] ^= 0x40);
        assert_eq!(entries(&open(&disk, one_file()).unwrap().0).len(), 16);
    }
    let other = MemoryDisk::default();
    Engine::open(Arc::new(other.clone()), one_file(), 0x0dd5a17).unwrap().0.record_durable_point().unwrap();
    other.tamper("log/durable", |bytes| *bytes = point);
    assert_eq!(entries(&open(&other, one_file()).unwrap().0), []);
}

#[test]
fn a_committed_entry_that_no_peer_has_is_never_skipped() {
    let disk = history(one_file());
    let (peer, _) = open(&MemoryDisk::default(), one_file()).unwrap();
    disk.tamper(FIRST_FILE, |bytes| {
        let key = bytes.windows(5).position(|window| window == b"key10").unwrap();
        bytes[key] ^= 1;
    });
    let damaged = disk.contents(FIRST_FILE);
    // Even an authority cannot overrule the log's own commit markers.
    assert_eq!(repair_unopened(&disk, &peer, true), Err(Need::Impossible));
    assert_eq!(disk.contents(FIRST_FILE), damaged);
}

#[test]
fn an_unopened_log_gives_every_entry_but_the_damaged_one() {
    let disk = history(one_file());
    let (twin, _) = open(&disk.after_kill(), one_file()).unwrap();
    disk.tamper(FIRST_FILE, |bytes| {
        let key = bytes.windows(5).position(|window| window == b"key10").unwrap();
        bytes[key - 60..key].fill(0);
    });
    let log = UnopenedLog::read(Arc::new(disk), tiny().stride).unwrap();
    assert_eq!(log.terms(), (twin.terms(), true));
    for entry in entries(&twin) {
        let id = entry.id;
        let expected =
            if id.vlsn == Vlsn(10) { EntryCopies::Damaged } else { EntryCopies::Sound(vec![entry]) };
        assert_eq!(log.copy_entries(id, id.vlsn.next(), 0), expected);
    }
    assert_eq!(log.copy_entries(EntryId::new(3, 16), Vlsn(17), 0), EntryCopies::Absent);
}

#[test]
fn a_running_log_gets_back_the_exact_bytes_of_a_damaged_entry() {
    let sound = history(one_file());
    let (twin, _) = open(&sound.after_kill(), one_file()).unwrap();
    let disk = sound.after_kill();
    let (engine, _) = open(&disk, one_file()).unwrap();
    let before = disk.contents(FIRST_FILE);
    for entry in entries(&twin) {
        let start = entry.lsn.unwrap().offset() as usize;
        for offset in start..start + entry.frame_bytes() {
            disk.tamper(FIRST_FILE, |bytes| bytes[offset] ^= 0x10);
            assert_eq!(engine.copy_entries(entry.id, Vlsn(16), 0), Ok(EntryCopies::Damaged), "{offset}");
            repair_open(&engine, &twin);
            assert!(disk.contents(FIRST_FILE) == before, "{offset}");
        }
    }
}

#[test]
fn entries_in_a_zeroed_block_go_back_to_where_the_tree_points() {
    let sound = history(one_file());
    let (twin, _) = open(&sound.after_kill(), one_file()).unwrap();
    let last_applied = entries(&twin)[7].clone();
    let end = last_applied.lsn.unwrap().offset() as usize + last_applied.frame_bytes();
    for start in (28..end).step_by(11) {
        let disk = sound.after_kill();
        let (engine, _) = open(&disk, one_file()).unwrap();
        disk.tamper(FIRST_FILE, |bytes| bytes[start..end.min(start + 250)].fill(0));
        repair_open(&engine, &twin);
        let (reopened, _) = open(&disk.after_kill(), one_file()).unwrap();
        assert_eq!(contents(&reopened), contents(&twin), "{start}");
        assert_eq!(reopened.verify_tree(), Ok(()), "{start}");
    }
}
