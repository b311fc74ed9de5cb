//! Damaged records and tree nodes are restored from a second engine, which stands for another member.

use std::ops::Range;

use matchpoint_vlsn::{FileNumber, Lsn, Vlsn};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::model::Model;
use super::*;
use crate::format::batch::Lease;
use crate::log::protector::FileHolder;
use crate::log::{Extent, FrameKind, HEADER_BYTES, file_name};
use crate::repair::records::RecordId;
use crate::repair::slots::{Slots, SlotsWanted};
use crate::repair::{Findings, Supply};
use crate::snapshot::FilePrefix;
use crate::tables::rows::Rows;
use crate::tree::{OwnedPosition, Position};

fn change(disk: &MemoryDisk, lsn: Lsn, bytes: Range<usize>, change: impl Fn(u8) -> u8) {
    disk.tamper(&format!("log/{}", file_name(lsn.file())), |file| {
        file[lsn.offset() as usize..][bytes].iter_mut().for_each(|byte| *byte = change(*byte));
    });
}

fn flip(disk: &MemoryDisk, extent: Extent, index: usize) {
    change(disk, extent.lsn, index..index + 1, |byte| !byte);
}

pub(super) fn wipe(disk: &MemoryDisk, extent: Extent) {
    change(disk, extent.lsn, 0..extent.bytes as usize, |_| 0);
}

/// Checkpoints `engine`, and opens it again with nothing in its cache.
pub(super) fn reopen(engine: Engine, disk: &MemoryDisk) -> Engine {
    engine.close().unwrap();
    let config = engine.config().clone();
    drop(engine);
    open(disk, config).unwrap().0
}

/// The images and bases of all the logged nodes, each with its depth.
pub(super) fn images(engine: &Engine) -> Vec<(Extent, usize)> {
    let view = engine.view();
    let mut found = Vec::new();
    let mut next = Some(OwnedPosition::from(Position::FIRST));
    while let Some(position) = next {
        let descent = view.tree().unwrap().descend(position.borrow()).unwrap();
        for node in descent.logged.iter().cloned().chain(descent.base()) {
            found.extend((!found.contains(&(node.image, node.depth))).then_some((node.image, node.depth)));
        }
        next = descent.next;
    }
    found
}

fn record_of(engine: &Engine, key: u64) -> Extent {
    engine.view().get(DATABASE, format!("{key:08}").as_bytes(), u64::MAX).unwrap().unwrap().record
}

/// The leases, and the rows of the expiry times that keys still have.
fn rows(engine: &Engine) -> (Vec<Lease>, Vec<Vec<u8>>) {
    let view = engine.view();
    let leases = view.leases().unwrap().map(Result::unwrap).collect();
    let expiries =
        Rows::new(view.tree().unwrap(), DatabaseId::EXPIRIES, &[], &[]).unwrap().decoded(<[u8]>::to_vec);
    let is_current = |row: &Vec<u8>| !view.is_stale_row(Position::new(DatabaseId::EXPIRIES, row, 0)).unwrap();
    (leases, expiries.map(Result::unwrap).filter(is_current).collect())
}

fn is_scrubbed_clean(engine: &Engine) -> bool {
    let mut scrub = engine.start_scrub();
    let mut is_clean = true;
    loop {
        match engine.scrub_step(&mut scrub) {
            Ok(true) => return is_clean,
            Ok(false) => {}
            Err(_) => is_clean = false,
        }
    }
}

/// Returns whether `peer` has given all that was needed.
fn restore(engine: &Engine, peer: &Engine, found: Findings, lsn: Lsn) -> bool {
    let mut is_restored = true;
    for node in found.nodes.iter().rev() {
        let Some(wanted) = engine.restore_node_locally(node).unwrap_or_default() else { continue };
        is_restored &= match peer.supply_slots(&wanted).unwrap() {
            Supply::Sound(bytes) => {
                engine.restore_slots(node, &wanted, &Slots::decode(&bytes, &wanted).unwrap(), || {}).unwrap()
            }
            _ => false,
        };
    }
    for record in found.records {
        let Supply::Sound(copy) = peer.supply_record(&record.id).unwrap() else { return false };
        assert!(engine.restore_record(&record, &copy, engine.examine(lsn).unwrap().as_ref()).unwrap());
    }
    is_restored
}

/// Tries once to repair every place on the list, none of which holds a live entry. Returns whether it did.
pub(super) fn repair(engine: &Engine, peer: &Engine) -> bool {
    'places: for lsn in engine.damage().into_iter().map(|damage| damage.lsn) {
        let gap = engine.examine(lsn).unwrap();
        let mut search = engine.start_search(lsn, gap.as_ref());
        while !search.is_complete() {
            if !restore(engine, peer, engine.search_step(&mut search).unwrap(), lsn) {
                continue 'places;
            }
        }
        engine.finish_counting().unwrap();
        if let Some(gap) = engine.examine(lsn).unwrap() {
            assert!(engine.fill_gap(&gap).unwrap());
        }
        engine.forget_damage(lsn);
    }
    engine.damage().is_empty()
}

/// Two engines with the same 40 keys. The first has had its records moved by the cleaner, and has an empty cache.
fn pair_with_moved_records() -> (MemoryDisk, Engine, Engine) {
    let disk = MemoryDisk::default();
    let engines = [&disk, &MemoryDisk::default()].map(|disk| open(disk, tiny()).unwrap().0);
    for engine in &engines {
        for key in 0..40 {
            write(engine, [key], b"the value");
            write(engine, [99], &[0; 1000]);
        }
        compact(engine);
    }
    let [engine, peer] = engines;
    settle(&engine);
    assert!(record_of(&engine, 7).lsn.file() > FileNumber(10), "the record has been moved");
    let engine = reopen(engine, &disk);
    (disk, engine, peer)
}

#[test]
fn any_bad_byte_of_a_moved_record_leads_to_its_key_without_a_search() {
    let (disk, engine, peer) = pair_with_moved_records();
    let record = record_of(&engine, 7);
    for index in 0..record.bytes as usize {
        flip(&disk, record, index);
        assert!(get(&engine, "00000007").is_err());
        assert_eq!(get(&engine, "00000008").unwrap().unwrap(), "the value");

        // A read reports the record, and a scrub the frame around it.
        let gap = engine.examine(record.lsn).unwrap().unwrap();
        let place = if index % 2 == 0 { record.lsn } else { gap.start };
        let found = engine.guess_damage(place, Some(&gap)).unwrap().unwrap();
        assert_eq!(found.records.len(), 1, "byte {index}");
        assert!(restore(&engine, &peer, found, place));
        assert_eq!(engine.examine(record.lsn), Ok(None));
        assert_eq!(get(&engine, "00000007").unwrap().unwrap(), "the value");
    }
    assert_eq!(record_of(&engine, 7), record);
}

#[test]
fn a_member_gives_a_record_that_it_has_yet_to_apply_only_from_an_entry_that_the_asker_has_too() {
    let [engine, peer] = [(); 2].map(|()| open(&MemoryDisk::default(), tiny()).unwrap().0);
    let twice = puts(1, 1, &[(b"key", b"first"), (b"key", b"last!")]);
    for (one, term, value) in [(&engine, 2, "kept"), (&peer, 1, "dead")] {
        append_durably(one, [put(1, 0, "other", ""), twice.clone(), put(term, 2, "key", value)]);
    }
    apply_through(&engine, 2).unwrap();
    let id = |revision| RecordId { database: DATABASE, key: "key".into(), revision };
    let (view, terms) = (engine.view(), engine.terms());
    let record = view.record(&view.get(DATABASE, b"key", 3).unwrap().unwrap()).unwrap().0;
    assert_eq!(peer.supply_record(&id(3)), Ok(Supply::Behind));
    assert_eq!(peer.unapplied_record(&id(3), &terms), Ok(Some(record)));
    assert_eq!(peer.unapplied_record(&id(4), &terms), Ok(None));
}

#[test]
fn a_copy_of_another_version_or_with_a_bad_byte_is_refused() {
    let (disk, engine, peer) = pair_with_moved_records();
    let record = record_of(&engine, 7);
    flip(&disk, record, 20);
    let damaged = engine.guess_damage(record.lsn, None).unwrap().unwrap().records.remove(0);
    let Supply::Sound(copy) = peer.supply_record(&damaged.id).unwrap() else { panic!("no copy") };
    assert!(damaged.is_copy(&copy));
    assert!(!damaged.is_copy(&[&copy[..copy.len() - 1], b"?"].concat()));
    assert!(!damaged.is_copy(&peer.log.read(record_of(&peer, 8)).unwrap()));
    assert_eq!(engine.supply_record(&damaged.id), Ok(Supply::Damaged));
}

#[test]
fn a_wiped_frame_of_moved_records_is_found_by_a_search_and_restored() {
    let (disk, engine, peer) = pair_with_moved_records();
    let record = record_of(&engine, 7);
    flip(&disk, record, 0);
    let gap = engine.examine(record.lsn).unwrap().unwrap();
    wipe(&disk, Extent { lsn: gap.start, bytes: gap.bytes });

    assert!(!is_scrubbed_clean(&engine));
    assert!(repair(&engine, &peer));
    let engine = reopen(engine, &disk);
    assert!(is_scrubbed_clean(&engine));
    engine.verify_tree().unwrap();
}

#[test]
fn the_cleaner_leaves_a_damaged_record_and_waits_at_a_damaged_node() {
    let (disk, engine, peer) = pair_with_moved_records();
    for engine in [&engine, &peer] {
        write(engine, (0..40).filter(|&key| key != 7), &[1; 200]);
        write(engine, [99], &[0; 5000]);
        compact(engine);
    }
    let record = record_of(&engine, 7);
    engine.checkpoint().unwrap();
    let (leaf, _) = *images(&engine).last().unwrap();
    let engine = reopen(engine, &disk);
    flip(&disk, record, 20);
    wipe(&disk, leaf);

    let blocked = (0..1000).find_map(|_| {
        let work = engine.maintain(None).unwrap().work;
        (work == Some(Work::Checkpoint)).then(|| engine.checkpoint().unwrap());
        engine.cleaner_step().err()
    });
    assert!(matches!(blocked, Some(Fault::Damage { .. })) && engine.fault().is_none());
    engine.forget_damage(record.lsn);
    assert!(repair(&engine, &peer));
    flip(&disk, record, 21);
    settle(&engine);
    assert_eq!(record_of(&engine, 7), record);
    assert_eq!(engine.view().compressed, engine.view().applied.horizon);
}

#[test]
fn any_bad_byte_of_a_node_that_holds_only_values_or_children_is_corrected_alone() {
    let disk = MemoryDisk::default();
    let (engine, _) = open(&disk, Config { node_slots: 6, ..tiny() }).unwrap();
    write(&engine, (0..50).map(|key| key * 2), b"v");
    engine.checkpoint().unwrap();
    write(&engine, [99], b"makes a delta");
    engine.checkpoint().unwrap();
    let all = images(&engine);
    let kinds: Vec<_> =
        all.iter().map(|&(image, _)| engine.log.read_frame(image).unwrap().kind as u8).collect();
    assert_eq!(
        kinds.iter().collect::<std::collections::BTreeSet<_>>().len(),
        3,
        "leaves, a delta and branches"
    );

    for (image, _) in all {
        for index in 0..image.bytes as usize {
            flip(&disk, image, index);
            let found = engine.search_step(&mut engine.start_search(image.lsn, None)).unwrap();
            assert_eq!(engine.restore_node_locally(&found.nodes[0]), Ok(None));
            assert_eq!(engine.examine(image.lsn), Ok(None), "byte {index} of {image:?}");
        }
    }
    reopen(engine, &disk).verify_tree().unwrap();
}

#[test]
fn one_bad_byte_in_a_leaf_that_cannot_be_proven_moves_its_slots_and_none_of_its_values() {
    let disk = MemoryDisk::default();
    let config = Config { node_slots: 64, ..tiny() };
    let [engine, peer] = [&disk, &MemoryDisk::default()].map(|disk| open(disk, config.clone()).unwrap().0);
    let value = "v".repeat(10_000);
    for key in [b"00000003", b"00000004"] {
        for engine in [&engine, &peer] {
            write(engine, if key == b"00000003" { 0..20 } else { 20..21 }, value.as_bytes());
            commit(engine, |revision| vec![Record::Delete { database: DATABASE, key, revision }]);
            engine.checkpoint().unwrap();
        }
    }
    let all = images(&engine);
    assert_eq!(all.len(), 2, "a delta and its base");
    drop(engine);

    for (image, _) in all {
        for index in (HEADER_BYTES..image.bytes as usize).step_by(5) {
            let disk = disk.after_kill();
            flip(&disk, image, index);
            let (engine, _) = open(&disk, config.clone()).unwrap();
            assert!(get(&engine, "00000005").is_err());
            let node = engine.guess_damage(image.lsn, None).unwrap().unwrap().nodes.remove(0);
            let question = engine.restore_node_locally(&node).unwrap().unwrap().encode();
            let wanted = SlotsWanted::decode(&question).unwrap();
            let Supply::Sound(answer) = peer.supply_slots(&wanted).unwrap() else { panic!("no slots") };
            assert!(question.len() + answer.len() < 1000, "byte {index} of {image:?}");

            let slots = Slots::decode(&answer, &wanted).unwrap();
            assert!(engine.restore_slots(&node, &wanted, &slots, || {}).unwrap());
            assert_eq!(get(&engine, "00000004"), Ok(None));
            assert_eq!(get(&engine, "00000005"), Ok(Some(value.clone())));
            engine.verify_tree().unwrap();
        }
    }
}

#[test]
fn a_lost_value_costs_its_own_key_and_the_history_up_to_its_entry() {
    let disk = MemoryDisk::default();
    let (engine, _) = open(&disk, tiny()).unwrap();
    write(&engine, [1], b"earlier");
    write(&engine, [2, 3], b"shares an entry");
    (4..20).for_each(|key| write(&engine, [key], &[b'v'; 1000]));
    let engine = reopen(engine, &disk);
    let record = record_of(&engine, 2);
    flip(&disk, record, record.bytes as usize - 1);
    assert!(get(&engine, "00000002").is_err());

    let restore = |engine: &Engine| {
        let disk = MemoryDisk::default();
        Engine::create_from_backup(Arc::new(disk.clone()), 1, &engine.view(), |_| {})?;
        open(&disk, tiny()).map(|(restored, _)| restored)
    };
    assert!(restore(&engine).is_err(), "damage that no repair has given up is refused");

    let gap = engine.examine(record.lsn).unwrap().unwrap();
    assert!(!engine.fill_gap(&gap).unwrap(), "a live entry is never sealed");
    assert!(engine.prepare_purge(gap.entries[0].vlsn).unwrap());
    engine.purge(gap.entries[0]).unwrap();
    assert!(engine.fill_gap(&engine.examine(record.lsn).unwrap().unwrap()).unwrap());

    let engine = reopen(engine, &disk);
    assert!(is_scrubbed_clean(&engine));
    for engine in [&engine, &restore(&engine).unwrap()] {
        assert!(get(engine, "00000002").is_err());
        assert_eq!(get(engine, "00000001").unwrap().unwrap(), "earlier");
        assert_eq!(get(engine, "00000003").unwrap().unwrap(), "shares an entry");
    }
    let view = engine.view();
    let start = view.start_of_history();
    assert!((3..view.applied.revision).contains(&start) && view.position_of(start - 1).is_none());
    assert!(view.position_of(start).unwrap().vlsn() > gap.entries[0].vlsn);
    drop(view);

    write(&engine, [2], b"again");
    compact(&engine);
    settle(&engine);
    assert_eq!(get(&engine, "00000002").unwrap().unwrap(), "again");
    engine.verify_tree().unwrap();
}

#[test]
fn wider_damage_that_passes_for_one_bad_byte_never_changes_what_the_tree_holds() {
    // Adding the CRC's own polynomial to a message leaves its checksum as it is.
    const POLYNOMIAL: [u8; 5] = [0x41, 0x06, 0x71, 0xdb, 0x01];
    let disk = MemoryDisk::default();
    let (engine, _) = open(&disk, tiny()).unwrap();
    write(&engine, 0..12, b"v");
    commit(&engine, |revision| vec![Record::Delete { database: DATABASE, key: b"zzzzzzzzzzzz", revision }]);
    engine.checkpoint().unwrap();
    let all = images(&engine);
    drop(engine);

    for (image, _) in all {
        for start in HEADER_BYTES..=image.bytes as usize - POLYNOMIAL.len() {
            let disk = disk.after_kill();
            for (index, bits) in POLYNOMIAL.into_iter().enumerate().skip(1) {
                change(&disk, image.lsn, start + index..start + index + 1, |byte| byte ^ bits);
            }
            let (engine, _) = open(&disk, tiny()).unwrap();
            assert!(engine.verify_tree().is_err());
            let node = engine.guess_damage(image.lsn, None).unwrap().unwrap().nodes.remove(0);
            if engine.restore_node_locally(&node).unwrap().is_none() {
                // Any key between two children parts them as well as the one that was there.
                assert_eq!(engine.log.read_frame(image).unwrap().kind, FrameKind::Branch, "byte {start}");
                engine.verify_tree().unwrap();
                (0..12).for_each(|key| assert_eq!(get(&engine, &format!("{key:08}")), Ok(Some("v".into()))));
            }
        }
    }
}

#[test]
fn an_apply_that_meets_a_damaged_node_is_undone_and_its_rows_come_from_a_peer_that_has_moved_on() {
    let disk = MemoryDisk::default();
    let [engine, peer] = [&disk, &MemoryDisk::default()].map(|disk| open(disk, tiny()).unwrap().0);
    let lease = |id, deadline_ms| Record::Lease(Lease { id, ttl_s: 5, deadline_ms });
    for engine in [&engine, &peer] {
        write(engine, 0..30, b"old");
        commit(engine, |_| (1..4).map(|id| lease(id, 100)).collect());
    }
    let before = rows(&engine);
    engine.checkpoint().unwrap();
    let first_leaf = engine.view().tree().unwrap().descend(Position::FIRST).unwrap().logged.pop().unwrap();
    let engine = reopen(engine, &disk);
    wipe(&disk, first_leaf.image);

    commit(&peer, |revision| {
        let meta = Meta { revision, writes: 1, ..Meta::default() };
        vec![Record::Put { database: DATABASE, key: b"new", value: b"v", meta }, lease(1, 200)]
    });
    commit(&peer, |_| vec![Record::Revoke { lease: 2, revision: None }, lease(4, 300)]);
    append_durably(&engine, entries(&peer).split_off(2));
    assert!(matches!(apply_through(&engine, 3), Err(Fault::Damage { .. })));
    assert_eq!((engine.fault(), get(&engine, "new")), (None, Ok(None)));

    assert!(repair(&engine, &peer));
    assert_eq!(rows(&engine), before);
    apply_through(&engine, 3).unwrap();
    assert_eq!(rows(&engine), rows(&peer));
    engine.verify_tree().unwrap();
}

#[test]
fn the_view_of_an_apply_in_place_that_was_undone_fails_and_is_never_taken_back() {
    let (disk, engine, peer) = pair_with_moved_records();
    let (last_leaf, _) = *images(&engine).last().unwrap();
    let engine = reopen(engine, &disk);
    wipe(&disk, last_leaf);
    let next = engine.view().applied.next_vlsn();
    write(&peer, [3, 100], b"new");
    append_durably(&engine, entries(&peer).pop());
    let entry = engine.read(next..next.next(), 0, &mut Bookmark::default()).unwrap();

    assert!(engine.apply(&entry).is_err());
    engine.checkpoint().unwrap();
    assert_eq!(engine.view().applied().entry, Some(entry[0].id));
    assert!(get(&engine, "00000003").is_err());

    // A restart has shown that view to nobody.
    engine.write_commit_marker().unwrap();
    let (restarted, _) = Engine::open_damaged(Arc::new(disk.after_kill()), tiny(), 0).unwrap();
    assert_eq!(restarted.view().applied.next_vlsn(), next);
    assert_eq!(get(&restarted, "00000003").unwrap().unwrap(), "the value");

    assert!(repair(&engine, &peer));
    engine.apply(&entry).unwrap();
    assert_eq!(get(&engine, "00000003").unwrap().unwrap(), "new");
    engine.verify_tree().unwrap();
}

#[test]
fn a_snapshot_goes_on_past_a_filled_gap_unless_its_own_tree_needed_that() {
    for is_needed in [false, true] {
        let (disk, engine, peer) = pair_with_moved_records();
        let (old_root, _) = images(&engine)[0];
        write(&engine, [0], b"changes the root");
        let snapshot = engine.snapshot(FileHolder::Backup, Box::new(|| {})).unwrap().unwrap();
        let image = if is_needed { images(&engine)[0].0 } else { old_root };
        wipe(&disk, image);

        let mut outgoing = snapshot.send(image.lsn.file(), FilePrefix::default()).unwrap();
        let mut sent = Vec::new();
        let mut send_rest = || -> Result<(), Fault> {
            while let Some(piece) = outgoing.next_piece()? {
                sent.extend(piece.bytes);
            }
            Ok(())
        };
        assert!(engine.note_damage(&send_rest().unwrap_err()));
        assert!(repair(&engine, &peer));
        assert_eq!(send_rest().is_err(), is_needed);
        assert_eq!(outgoing.is_outdated(), is_needed);
        assert!(
            is_needed || disk.contents(&format!("log/{}", file_name(image.lsn.file()))).starts_with(&sent)
        );
    }
}

/// Does some of the maintenance that is due, so that the compressor may be left halfway.
fn tend(engine: &Engine, rng: &mut StdRng) {
    for _ in 0..rng.random_range(0..60) {
        match engine.maintain(None).unwrap().work {
            Some(Work::Checkpoint) => engine.checkpoint().unwrap(),
            Some(Work::Sweep) => _ = engine.cleaner_step(),
            None => {}
        }
    }
}

#[test]
fn damaged_nodes_are_rebuilt_as_the_model_has_them_however_far_the_peer_has_applied_and_compressed() {
    let mut rebuilt = 0;
    let mut blocked = 0;
    for seed in 0..120 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let disk = MemoryDisk::default();
        let [engine, peer] = [&disk, &MemoryDisk::default()].map(|disk| open(disk, tiny()).unwrap().0);
        let mut model = Model::default();
        let shared = rng.random_range(5..40);
        let mut all: Vec<_> = (0..shared + 3).map(|_| model.grow(1, rng)).collect();
        for engine in [&engine, &peer] {
            append_durably(engine, all.clone());
            for last in 0..shared {
                apply_through(engine, last).unwrap();
                if rng.random_ratio(1, 8) {
                    tend(engine, rng);
                }
            }
        }
        engine.checkpoint().unwrap();
        let images = images(&engine);
        let engine = reopen(engine, &disk);
        for _ in 0..rng.random_range(1..4) {
            let (image, _) = images[rng.random_range(0..images.len())];
            match rng.random() {
                true => wipe(&disk, image),
                false => flip(&disk, image, rng.random_range(0..image.bytes as usize)),
            }
            engine.log.damaged(image.lsn, "it is damaged");
        }
        tend(&engine, rng);
        tend(&peer, rng);
        let last = all.pop().unwrap().id.vlsn;
        apply_through(&peer, last.0).unwrap();
        let compresses_later = rng.random() && peer.view().applied.horizon <= engine.view().applied.revision;
        if compresses_later {
            tend(&peer, rng);
        }
        let rest = engine.read(Vlsn(shared)..last.next(), usize::MAX, &mut Bookmark::default()).unwrap();
        let is_blocked = engine.apply(&rest).is_err();
        blocked += usize::from(is_blocked);

        assert!((0..4).any(|_| repair(&engine, &peer)), "seed {seed}");
        rebuilt += 1;
        // The model knows nothing of a horizon that was taken early.
        if !compresses_later {
            model.check(&engine.state_machine.newest_view().unwrap(), rng);
        }
        if is_blocked {
            engine.apply(&rest).unwrap();
        }
        model.check(&engine.view(), rng);
        assert_eq!(rows(&engine), rows(&peer), "seed {seed}");
        settle(&engine);
        let engine = reopen(engine, &disk);
        model.check(&engine.view(), rng);
        assert_eq!((engine.verify_tree(), is_scrubbed_clean(&engine)), (Ok(()), true), "seed {seed}");
    }
    assert!((20..rebuilt).contains(&blocked), "{blocked} of {rebuilt} applies were blocked");
}

#[test]
fn one_bad_byte_in_any_branch_is_corrected_alone_whatever_has_split_and_merged() {
    let mut branches = 0;
    for seed in 0..40 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let disk = MemoryDisk::default();
        let (engine, _) = open(&disk, tiny()).unwrap();
        let mut model = Model::default();
        for last in 0..60 {
            append_durably(&engine, [model.grow(1, rng)]);
            apply_through(&engine, last).unwrap();
            if rng.random_ratio(1, 8) {
                tend(&engine, rng);
            }
        }
        let engine = reopen(engine, &disk);
        let is_branch = |&image: &Extent| engine.log.read_frame(image).unwrap().kind == FrameKind::Branch;
        for image in images(&engine).into_iter().map(|(image, _)| image).filter(is_branch) {
            flip(&disk, image, rng.random_range(HEADER_BYTES..image.bytes as usize));
            let found = engine.search_step(&mut engine.start_search(image.lsn, None)).unwrap();
            assert_eq!(engine.restore_node_locally(&found.nodes[0]), Ok(None));
            assert_eq!(engine.examine(image.lsn), Ok(None), "seed {seed}, {image:?}");
            branches += 1;
        }
    }
    assert!(branches > 100, "only {branches} branches");
}

#[test]
fn the_asker_takes_the_horizon_of_a_peer_that_has_compacted_what_it_has_yet_to() {
    let disk = MemoryDisk::default();
    let [engine, peer] = [&disk, &MemoryDisk::default()].map(|disk| open(disk, tiny()).unwrap().0);
    for value in ["first", "second", "third"] {
        [&engine, &peer].into_iter().for_each(|engine| write(engine, 0..10, value.as_bytes()));
    }
    let revision = engine.view().applied.revision;
    for revision in [revision - 1, revision] {
        commit(&peer, |_| vec![Record::Horizon { revision, time_ms: 0 }]);
    }
    append_durably(&engine, entries(&peer).split_off(3));
    settle(&peer);
    let engine = reopen(engine, &disk);
    let (root, _) = images(&engine)[0];
    let engine = reopen(engine, &disk);
    wipe(&disk, root);

    assert!(get(&engine, "00000007").is_err());
    assert!(repair(&engine, &peer));
    for last in 2..5 {
        apply_through(&engine, last).unwrap();
        assert_eq!(engine.view().applied.horizon, revision, "no read gets a part of an older revision");
        assert_eq!(get(&engine, "00000007").unwrap().unwrap(), "third");
    }
    engine.verify_tree().unwrap();
}

#[test]
fn a_peer_that_has_compacted_past_the_askers_revision_gives_no_slots() {
    let (disk, engine, peer) = pair_with_moved_records();
    let (root, _) = images(&engine)[0];
    let engine = reopen(engine, &disk);
    wipe(&disk, root);
    write(&peer, [7], b"replaces what the asker needs");
    compact(&peer);
    settle(&peer);

    assert!(get(&engine, "00000007").is_err());
    let node = engine.guess_damage(root.lsn, None).unwrap().unwrap().nodes.remove(0);
    let wanted = engine.restore_node_locally(&node).unwrap().unwrap();
    assert_eq!(peer.supply_slots(&wanted), Ok(Supply::NoLonger));
}
