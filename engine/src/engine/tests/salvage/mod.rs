//! Salvage gives what the entries add up to, or lists what it cannot give, wherever the damage is.

mod gaps;

use std::collections::{BTreeMap, BTreeSet};

use bytes::{Buf, Bytes};
use matchpoint_vlsn::{GroupId, NodeId};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::disk::Disk;
use crate::engine::salvage::{KeyRange, Loss, Salvage};
use crate::format::batch::Lease;
use crate::log::{FILE_HEADER_BYTES, HEADER_BYTES};
use crate::read::view::View;
use crate::{Charter, DataDirectory, Identity, Inspection, OnlyCopy};

type FullKey = (DatabaseId, Vec<u8>);
type Contents = BTreeMap<FullKey, (Meta, Vec<u8>)>;

const NAMED: DatabaseId = DatabaseId(17);
const RETIRING_BATCH: u64 = 180;

fn contents(view: &View) -> Contents {
    let mut contents = Contents::new();
    let retired = view.retired_by(u64::MAX).unwrap();
    for database in [DatabaseId::CATALOG, DATABASE, NAMED].into_iter().filter(|id| !retired.contains_key(id))
    {
        let mut scan = view.scan(database, &[], None, u64::MAX).unwrap();
        while let Some((key, version)) = scan.next_key().unwrap() {
            contents.insert((database, key.to_vec()), (version.meta, view.value(&version).unwrap().to_vec()));
        }
    }
    contents
}

/// One change of any kind, as a master would log it on top of `view`.
fn random_batch(view: &View, rng: &mut StdRng) -> BatchBuilder {
    let applied = view.applied();
    let (revision, time_ms) = (applied.revision + 1, applied.time_ms + 10);
    let mut batch = BatchBuilder::new(applied.batch + 1, time_ms);
    let name = |rng: &mut StdRng| format!("key/{:02}", rng.random_range(0..40)).into_bytes();
    let (key, end) = (name(rng), name(rng));
    let leases: Vec<_> = view.leases().unwrap().map(|lease| lease.unwrap().id).collect();
    let has_named = applied.batch < RETIRING_BATCH;
    let database =
        *[DATABASE, DATABASE, DatabaseId::CATALOG, NAMED][..3 + usize::from(has_named)].choose(rng).unwrap();
    match (rng.random_range(0..100), leases.choose(rng)) {
        _ if applied.batch == RETIRING_BATCH => batch.push(Record::Retire { database: NAMED, revision }),
        (0..8, _) => batch.push(Record::Delete { database, key: &key, revision }),
        (8..11, _) => batch.push(Record::DeleteRange { database, start: &key, end: Some(&end), revision }),
        (11..16, _) => {
            batch.push(Record::Lease(Lease { id: rng.random_range(1..4), ttl_s: 9, deadline_ms: time_ms }))
        }
        (16..19, Some(&lease)) => {
            let has_keys = view.keys_of_lease(lease).unwrap().next_key().unwrap().is_some();
            batch.push(Record::Revoke { lease, revision: has_keys.then_some(revision) });
        }
        (19..23, _) => batch.push(Record::Expire { time_ms, revision }),
        (23..33, _) => batch.push(Record::Horizon { revision: applied.revision, time_ms: applied.time_ms }),
        (_, lease) => {
            for key in BTreeSet::from([key, end]) {
                let old = view.get(database, &key, u64::MAX).unwrap().map(|version| version.meta);
                let lease =
                    lease.copied().filter(|_| database == DATABASE && rng.random_bool(0.2)).unwrap_or(0);
                let expires = lease == 0 && !database.is_table() && rng.random_bool(0.1);
                let meta = Meta {
                    revision,
                    create_revision: old.map_or(revision, |old| old.create_revision),
                    writes: old.map_or(1, |old| old.writes + 1),
                    lease,
                    expires_at_ms: if expires { time_ms + 200 } else { 0 },
                };
                let value: Vec<u8> = (0..rng.random_range(0..150)).map(|_| rng.random()).collect();
                batch.push(Record::Put { database, key: &key, value: &value, meta });
            }
        }
    }
    batch
}

/// The payload of a membership entry that has these sets of voters.
fn membership(sets: &[&[u64]]) -> Bytes {
    let encode = |ids: &&[u64]| {
        let bytes = 8 * ids.len() as u8;
        [0x12, bytes + 2, 0x0a, bytes].into_iter().chain(ids.iter().flat_map(|id| id.to_le_bytes())).collect()
    };
    sets.iter().map(encode).collect::<Vec<Vec<u8>>>().concat().into()
}

/// A node of the group that nodes 1, 2 and 3 formed.
fn member(node: u64) -> Identity {
    let membership = membership(&[&[1, 2, 3]]);
    let charter = Charter { group: GroupId(7), membership, seed: None, superseded: Vec::new() };
    Identity { charter: Some(charter), ..Identity::new(NodeId(node), format!("n{node}")) }
}

fn directory_of(identity: &Identity) -> MemoryDisk {
    let disk = MemoryDisk::default();
    DataDirectory::lock(Arc::new(disk.clone())).unwrap().0.save(identity).unwrap();
    disk
}

/// Three killed nodes that took checkpoints and cleaned at different times, and the contents after each entry.
fn three_nodes(rng: &mut StdRng) -> ([MemoryDisk; 3], Vec<Contents>) {
    let disks = [1, 2, 3].map(|node| directory_of(&member(node)));
    let engines =
        disks.each_ref().map(|disk| Engine::open(Arc::new(disk.clone()), tiny(), rng.random()).unwrap().0);
    engines[1..].iter().for_each(|engine| engine.begin_tombstones().unwrap());
    let cleaning = engines.each_ref().map(|_| *[0.0, 0.02, 0.2].choose(rng).unwrap());
    let mut states = Vec::new();
    let mut term = 1;
    for vlsn in 0..200 {
        if vlsn > 0 && rng.random_bool(0.02) {
            let dead = Entry::new(
                EntryId::new(term, vlsn),
                EntryKind::Batch,
                random_batch(&engines[0].view(), rng).finish(),
            );
            let deposed = engines.choose(rng).unwrap();
            append_durably(deposed, [dead]);
            deposed.roll_back(Some(Vlsn(vlsn - 1))).unwrap();
            term += 1;
        }
        let entry = Entry::new(
            EntryId::new(term, vlsn),
            EntryKind::Batch,
            random_batch(&engines[0].view(), rng).finish(),
        );
        for (engine, cleaning) in engines.iter().zip(cleaning) {
            append_durably(engine, [entry.clone()]);
            apply_through(engine, vlsn).unwrap();
            if rng.random_bool(cleaning) {
                // The checkpoint may have tombstones.
                engine.checkpoint().unwrap();
                settle(engine);
            }
        }
        states.push(contents(&engines[0].view()));
    }
    (disks.map(|disk| disk.after_kill()), states)
}

/// Harms up to three log files, and perhaps the manifest. Only the manifest shows that the newest file is
/// missing, so one of the two stays.
fn harm(disk: &MemoryDisk, rng: &mut StdRng) {
    let paths = |disk: &MemoryDisk| -> Vec<_> {
        let names = disk.list("log").unwrap().into_iter().filter(|name| name.ends_with(".log"));
        names.map(|name| format!("log/{name}")).collect()
    };
    let newest = paths(disk).pop();
    for _ in 0..rng.random_range(1..4) {
        paths(disk).choose(rng).inspect(|path| harm_file(disk, path, rng));
    }
    if paths(disk).pop() == newest && rng.random_bool(0.2) {
        harm_file(disk, "log/manifest", rng);
    }
}

fn frame_starts(file: &[u8]) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(FILE_HEADER_BYTES as usize), |start| {
        Some(start + HEADER_BYTES + file.get(start + 5..start + 9)?.get_u32_le() as usize)
    })
}

fn harm_file(disk: &MemoryDisk, path: &str, rng: &mut StdRng) {
    let size = disk.contents(path).len();
    let at = rng.random_range(0..size.max(1));
    match rng.random_range(0..10) {
        0 => disk.remove(path).unwrap(),
        1 => disk.tamper(path, |bytes| {
            // A newest file that ends between two frames looks whole.
            let end = at + usize::from(frame_starts(bytes).any(|start| start == at));
            bytes.truncate(end);
        }),
        2 | 3 => disk.tamper(path, |bytes| bytes[at..size.min(at + 512)].fill(0)),
        _ => disk.tamper(path, |bytes| bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 0x10)),
    }
}

#[derive(Default)]
struct Outcome {
    contents: Contents,
    last: usize,
    lost_keys: BTreeSet<FullKey>,
    lost_ranges: Vec<KeyRange>,
    /// The first entry that the list says is lost or left out.
    first_lost_entry: Option<u64>,
    may_have_retired_keys: bool,
    losses: Vec<String>,
}

fn salvage(disks: &[MemoryDisk], accepts_loss: bool) -> Outcome {
    let disks: Vec<_> = disks.iter().map(|disk| Arc::new(disk.clone()) as Arc<dyn Disk>).collect();
    let salvage = Salvage::survey(&disks, drop).unwrap();
    let backup = Arc::new(MemoryDisk::default());
    let salvaged =
        salvage.merge(backup.clone(), Arc::new(MemoryDisk::default()), 1, accepts_loss, drop).unwrap();
    let written = Inspection::open(backup).unwrap().unwrap();
    assert_eq!(written.verify(drop).faults, []);
    let last = written.view().applied().entry.unwrap().vlsn.0 as usize;
    let mut outcome = Outcome { contents: contents(&written.view()), last, ..Outcome::default() };
    let listed = salvaged.losses(|loss| {
        outcome.losses.push(format!("{loss:?}"));
        match loss {
            Loss::Value { database, key, .. } | Loss::Doubtful { database, key, .. } => {
                outcome.lost_keys.insert((database, key.to_vec()));
            }
            Loss::Keys(range) => outcome.lost_ranges.push(range),
            Loss::Entries { first, .. } | Loss::Record { vlsn: first, .. } | Loss::Tail { first } => {
                outcome.first_lost_entry.get_or_insert(first.0);
            }
            Loss::RetiredList => outcome.may_have_retired_keys = true,
            Loss::Lease(_) | Loss::LeftOut { .. } | Loss::OtherHistory { .. } => {}
        }
        Ok::<(), Fault>(())
    });
    listed.map(|()| outcome).unwrap()
}

/// Every key in the backup is right, and the list accounts for every key and entry that is not in it.
#[track_caller]
fn assert_accounted_for(outcome: &Outcome, states: &[Contents], seed: u64) {
    let Outcome { contents, last, lost_keys, lost_ranges, first_lost_entry, may_have_retired_keys, losses } =
        outcome;
    let is_cut_short = last + 1 < states.len();
    assert!(
        !is_cut_short || first_lost_entry.is_some_and(|first| first <= *last as u64 + 1),
        "seed {seed}: it ends at {last}, with {losses:?}"
    );
    let is_unreachable = |key: &FullKey| key.0 == NAMED && *last as u64 >= RETIRING_BATCH;
    for (key, found) in contents.iter().filter(|(key, _)| !(*may_have_retired_keys && is_unreachable(key))) {
        assert_eq!(states[*last].get(key), Some(found), "seed {seed}: {key:?} {losses:?}");
    }
    for key in states[*last].keys().filter(|key| !contents.contains_key(key)) {
        let is_in_range = lost_ranges.iter().any(|range| range.start <= *key && *key < range.end);
        assert!(lost_keys.contains(key) || is_in_range, "seed {seed}: {key:?} is not in {losses:?}");
    }
}

/// `MATCHPOINT_SEEDS=A..B` runs other seeds than the usual ones.
#[test]
fn whatever_the_damage_every_key_is_right_or_listed_and_one_sound_copy_is_enough() {
    let (mut whole, mut short_of_keys, mut short_of_entries) = (0, 0, 0);
    for seed in chosen_seeds().unwrap_or(0..12) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let (sound, states) = three_nodes(rng);
        for _ in 0..6 {
            let disks = sound.each_ref().map(MemoryDisk::after_kill);
            for disk in &disks {
                harm(disk, rng);
            }
            let with_one_sound = salvage(&[disks[0].clone(), disks[1].clone(), sound[2].clone()], false);
            assert!(with_one_sound.contents == states[199], "seed {seed}: {:?}", with_one_sound.losses);
            assert!(with_one_sound.lost_keys.is_empty() && with_one_sound.lost_ranges.is_empty());

            for given in [&disks[..], &disks[..1], &disks[1..2]] {
                let outcome = salvage(given, false);
                assert_accounted_for(&outcome, &states, seed);
                whole += usize::from(outcome.losses.is_empty());
                short_of_keys += usize::from(!outcome.lost_keys.is_empty());
                short_of_entries += usize::from(outcome.first_lost_entry.is_some());

                let all = salvage(given, true);
                let was_written = |(key, found)| states.iter().any(|state| state.get(key) == Some(found));
                assert!(all.contents.iter().all(was_written), "seed {seed}");
                assert!(
                    all.losses.is_empty() == outcome.losses.is_empty() && all.last >= outcome.last,
                    "seed {seed}"
                );
            }
        }
    }
    assert!(
        whole > 0 && short_of_keys > 0 && short_of_entries > 0,
        "{whole} {short_of_keys} {short_of_entries}"
    );
}

/// A killed node with one entry for each pair of keys. It knows only the first to be committed.
fn node_with(term: u64, pairs: &[[&str; 2]]) -> MemoryDisk {
    let disk = MemoryDisk::default();
    let (engine, _) = open(&disk, Config { ballast_bytes: 0, ..Config::default() }).unwrap();
    for (keys, vlsn) in pairs.iter().zip(0..) {
        let values = keys.map(|key| format!("value of {key}"));
        let pairs = [0, 1].map(|side| (keys[side].as_bytes(), values[side].as_bytes()));
        append_durably(&engine, [puts(if vlsn == 0 { 1 } else { term }, vlsn, &pairs)]);
        engine.commit(Vlsn(0));
    }
    disk.after_kill()
}

fn flip_value(disk: &MemoryDisk, key: &str) {
    let value = format!("value of {key}");
    disk.tamper(FIRST_FILE, |bytes| {
        let at = bytes.windows(value.len()).position(|found| found == value.as_bytes()).unwrap();
        bytes[at] ^= 1;
    });
}

fn keys_of(outcome: &Outcome) -> String {
    outcome.contents.keys().map(|(_, key)| key.escape_ascii().to_string()).collect()
}

const PAIRS: [[&str; 2]; 3] = [["a", "b"], ["c", "d"], ["e", "f"]];

#[test]
fn an_entry_that_is_damaged_everywhere_is_put_together_from_its_records() {
    let disks = [node_with(1, &PAIRS), node_with(1, &PAIRS)];
    flip_value(&disks[0], "c");
    flip_value(&disks[1], "d");
    let outcome = salvage(&disks, false);
    assert_eq!((keys_of(&outcome), outcome.losses), ("abcdef".into(), vec![]));
}

#[test]
fn a_lost_entry_ends_the_backup_unless_loss_is_accepted() {
    let disk = node_with(1, &PAIRS);
    flip_value(&disk, "c");
    let outcome = salvage(std::slice::from_ref(&disk), false);
    assert_eq!(
        (keys_of(&outcome), outcome.first_lost_entry, outcome.losses.len()),
        ("ab".into(), Some(1), 4)
    );
    let outcome = salvage(&[disk], true);
    assert_eq!(
        (keys_of(&outcome), outcome.first_lost_entry, outcome.losses.len()),
        ("abdef".into(), Some(1), 1)
    );
}

#[test]
fn one_damaged_byte_of_any_header_loses_nothing() {
    let sound = node_with(1, &PAIRS);
    for at in 0..FILE_HEADER_BYTES as usize + HEADER_BYTES {
        let disk = sound.after_kill();
        disk.tamper(FIRST_FILE, |bytes| bytes[at] ^= 3);
        let outcome = salvage(&[disk], false);
        assert_eq!((keys_of(&outcome), outcome.losses), ("abcdef".into(), vec![]), "byte {at}");
    }
}

#[test]
fn a_term_with_two_masters_is_never_mixed_and_the_only_copy_is_followed() {
    let disks = [node_with(2, &PAIRS), node_with(2, &[["a", "b"], ["x", "y"]])];
    let outcome = salvage(&disks, false);
    assert_eq!((keys_of(&outcome), outcome.losses.len()), ("abcdef".into(), 1));
    OnlyCopy::mark(&disks[1], "some entries").unwrap();
    let outcome = salvage(&disks, false);
    assert_eq!((keys_of(&outcome), outcome.losses.len()), ("abxy".into(), 1));
}
