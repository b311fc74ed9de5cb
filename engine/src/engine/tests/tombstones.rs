//! An engine that leaves tombstones gives the same results as one that deletes key by key, however far it has worked
//! them off.

use std::ops::{ControlFlow, Range};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::tree_repair::{images, reopen, repair, wipe};
use super::*;
use crate::common::span::Span;
use crate::format::batch::Lease;
use crate::read::history::{History, HistoryCache, StopReason};
use crate::read::view::View;
use crate::tree::{OwnedPosition, Position};

const NAMED: DatabaseId = DatabaseId(17);
const LEASES: Range<i64> = 1..4;

fn key(number: u64) -> Vec<u8> {
    format!("{number:08}").into_bytes()
}

fn random_key(rng: &mut StdRng) -> Vec<u8> {
    key(rng.random_range(0..60))
}

fn random_span(rng: &mut StdRng) -> Span {
    let (one, other) = (random_key(rng), random_key(rng));
    Span {
        start: one.clone().min(other.clone()).into(),
        end: rng.random_bool(0.8).then(|| one.max(other).into()),
    }
}

/// One revision, or one change with none, as a master would log it on top of `view`.
fn random_entry(view: &View, rng: &mut StdRng) -> Entry {
    let applied = view.applied();
    let (revision, time_ms) = (applied.revision + 1, applied.time_ms + 10);
    let mut batch = BatchBuilder::new(applied.batch + 1, time_ms);
    let leases: Vec<_> = view.leases().unwrap().map(|lease| lease.unwrap().id).collect();
    match (rng.random_range(0..20), leases.choose(rng)) {
        (0..3, _) => {
            batch.push(Record::Lease(Lease { id: rng.random_range(LEASES), ttl_s: 9, deadline_ms: time_ms }))
        }
        (3..5, Some(&lease)) => {
            let has_keys = view.keys_of_lease(lease).unwrap().next_key().unwrap().is_some();
            batch.push(Record::Revoke { lease, revision: has_keys.then_some(revision) });
        }
        (5, _) => batch.push(Record::Expire { time_ms, revision }),
        (6, _) => {
            let revision =
                rng.random_range(applied.horizon.max(applied.revision.saturating_sub(3))..revision);
            batch.push(Record::Horizon { revision, time_ms: applied.time_ms });
        }
        _ => {
            for _ in 0..rng.random_range(1..20) {
                let database = *[DATABASE, DATABASE, NAMED].choose(rng).unwrap();
                if rng.random_ratio(1, 25) {
                    let Span { start, end } = random_span(rng);
                    batch.push(Record::DeleteRange {
                        database,
                        start: &start,
                        end: end.as_deref(),
                        revision,
                    });
                    continue;
                }
                let lease = leases.choose(rng).filter(|_| database == DATABASE && rng.random_bool(0.6));
                let lease = lease.copied().unwrap_or(0);
                let expires_at_ms = if lease == 0 && rng.random() { (time_ms / 200 + 1) * 200 } else { 0 };
                // An import may give a new key any count of writes.
                let meta = Meta { revision, create_revision: revision, writes: 2, lease, expires_at_ms };
                batch.push(Record::Put { database, key: &random_key(rng), value: b"v", meta });
            }
        }
    }
    Entry::new(EntryId::new(1, applied.next_vlsn().0), EntryKind::Batch, batch.finish())
}

fn apply(engine: &Engine, entry: &Entry) {
    append_durably(engine, [entry.clone()]);
    apply_through(engine, entry.id.vlsn.0).unwrap();
}

fn keys_of(view: &View, lease: i64) -> Vec<Vec<u8>> {
    let mut keys = view.keys_of_lease(lease).unwrap();
    std::iter::from_fn(|| keys.next_key().unwrap().map(Vec::from)).collect()
}

/// All that can be asked of a range at one revision.
fn answers(
    view: &View,
    database: DatabaseId,
    keys: &Span,
    revision: u64,
) -> impl PartialEq + std::fmt::Debug + use<> {
    let mut scan = view.scan(database, &keys.start, keys.end.as_deref(), revision).unwrap();
    let next = || scan.next_key().unwrap().map(|(key, version)| (key.to_vec(), version.meta));
    let listed: Vec<_> = std::iter::from_fn(next).collect();
    let count = view.count(database, &keys.start, keys.end.as_deref(), revision, &mut 0).unwrap();
    assert_eq!(count as usize, listed.len());
    let every_third =
        |from: &[u8]| (0..20).map(|third| Span::of_key(&key(3 * third))).find(|one| one.ends_after(from));
    (
        listed,
        view.get(database, &keys.start, revision).unwrap().map(|version| version.meta),
        view.last(database, keys, revision).unwrap().map(|(key, _)| key),
        view.first_change(database, keys, revision, &mut 0).unwrap(),
        view.first_change_among(database, &every_third, revision, &mut 0).unwrap(),
        view.digest_of(database, (revision, 0), &keys.start, usize::MAX).unwrap(),
    )
}

/// What a watch from `revision` is shown, if it takes one change in each turn.
fn changes(engine: &Engine, keys: &Span, revision: u64) -> Vec<(Vec<u8>, u64, bool)> {
    let (view, cache) = (engine.view(), HistoryCache::new(engine.config()));
    let mut at = view.position_of(revision).unwrap();
    let mut changes = Vec::new();
    loop {
        let taken = changes.len();
        let stop = History::new(engine, &cache, view.end_position()).visit(keys, &mut at, |change| {
            if changes.len() > taken {
                return Ok(ControlFlow::Break(()));
            }
            changes.push((change.key.to_vec(), change.revision, change.value.is_some()));
            Ok(ControlFlow::Continue(()))
        });
        assert_ne!(stop, Ok(StopReason::Lost));
        if stop.unwrap() == StopReason::CaughtUp {
            return changes;
        }
    }
}

fn assert_alike(engine: &Engine, eager: &Engine, rng: &mut StdRng, seed: u64) {
    let (view, expected) = (engine.view(), eager.view());
    let (horizon, last) = (view.applied.horizon.max(1), view.applied.revision);
    for (keys, revision) in [(Span::ALL, last), (random_span(rng), rng.random_range(horizon..=last))] {
        for database in [DATABASE, NAMED] {
            let [found, expected] = [&view, &expected].map(|view| answers(view, database, &keys, revision));
            assert_eq!(found, expected, "seed {seed}, at {revision}");
        }
        // What a transaction did at the horizon itself depends on the compressor, with or without tombstones.
        let from = revision.max(horizon + 1).max(last.saturating_sub(5));
        assert_eq!(changes(engine, &keys, from), changes(eager, &keys, from), "seed {seed}, from {from}");
    }
    LEASES.for_each(|lease| assert_eq!(keys_of(&view, lease), keys_of(&expected, lease), "seed {seed}"));
}

fn slots(view: &View) -> Vec<(OwnedPosition, Option<Meta>)> {
    let mut cursor = view.tree().unwrap().seek(Position::FIRST).unwrap();
    let mut slots = Vec::new();
    while let Some((position, version)) = cursor.current() {
        slots.push((position.into(), version.map(|version| version.meta)));
        cursor.advance().unwrap();
    }
    slots
}

fn maintain_a_little(engine: &Engine, rng: &mut StdRng) {
    for _ in 0..*[0, 0, 0, 2, 30].choose(rng).unwrap() {
        match engine.maintain(None).unwrap().work {
            Some(Work::Checkpoint) => engine.checkpoint().unwrap(),
            Some(Work::Sweep) => _ = engine.cleaner_step().unwrap(),
            None => {}
        }
    }
}

/// It deletes up to three keys of an apply one by one.
fn random_config(rng: &mut StdRng) -> Config {
    Config { checkpoint_step_bytes: rng.random_range(200..4000), ..tiny() }
}

fn eager_engine() -> Engine {
    open_without_tallies(&MemoryDisk::default(), tiny()).unwrap().0
}

#[test]
fn reads_watches_and_backups_are_the_same_and_so_is_the_tree_in_the_end() {
    let mut pending = 0;
    for seed in chosen_seeds().unwrap_or(0..40) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let (mut disk, config) = (MemoryDisk::default(), random_config(rng));
        let (mut engine, eager) = (open(&disk, config.clone()).unwrap().0, eager_engine());
        for _ in 0..80 {
            let entry = random_entry(&eager.view(), rng);
            [&engine, &eager].into_iter().for_each(|engine| apply(engine, &entry));
            maintain_a_little(&engine, rng);
            if rng.random_ratio(1, 20) {
                engine.write_commit_marker().unwrap();
                disk = disk.after_kill();
                engine = open(&disk, config.clone()).unwrap().0;
            }
            assert_alike(&engine, &eager, rng, seed);
            pending += engine.tombstones().min(1);
        }
        let [seeded, expected] = [&engine, &eager].map(|engine| {
            Engine::create_from_backup(Arc::new(MemoryDisk::default()), 1, &engine.view(), |_| {}).unwrap()
        });
        assert_eq!(seeded, expected, "seed {seed}");
        for engine in [&engine, &eager] {
            settle(engine);
            write(engine, [0], b"last");
            compact(engine);
            settle(engine);
        }
        assert_eq!((engine.tombstones(), slots(&engine.view())), (0, slots(&eager.view())), "seed {seed}");
        engine.verify_tree().unwrap();
    }
    assert!(pending > 500, "only {pending} checks met a tombstone");
}

#[test]
fn a_damaged_node_is_rebuilt_whichever_member_has_worked_more_off() {
    let mut differing = 0;
    for seed in chosen_seeds().unwrap_or(0..300) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let disk = MemoryDisk::default();
        let [engine, peer] =
            [&disk, &MemoryDisk::default()].map(|disk| open(disk, random_config(rng)).unwrap().0);
        let eager = eager_engine();
        for _ in 0..rng.random_range(5..30) {
            let entry = random_entry(&eager.view(), rng);
            [&engine, &peer, &eager].into_iter().for_each(|engine| apply(engine, &entry));
            [&engine, &peer].into_iter().for_each(|engine| maintain_a_little(engine, rng));
        }
        let differs = engine.view().tombstones != peer.view().tombstones;
        engine.checkpoint().unwrap();
        let &(image, _) = images(&engine).choose(rng).unwrap();
        let engine = reopen(engine, &disk);
        wipe(&disk, image);
        engine.log.damaged(image.lsn, "it is damaged");

        // The peer may move on first, and remove rows that the damaged engine still needs.
        let ahead = random_entry(&eager.view(), rng);
        apply(&peer, &ahead);
        maintain_a_little(&peer, rng);
        if !repair(&engine, &peer) {
            // A member that has compressed more may have forgotten which databases are retired.
            assert!(peer.view().compressed > engine.view().compressed, "seed {seed}");
            continue;
        }
        differing += usize::from(differs);
        [&engine, &eager].into_iter().for_each(|engine| apply(engine, &ahead));
        for _ in 0..10 {
            assert_alike(&engine, &eager, rng, seed);
            let entry = random_entry(&eager.view(), rng);
            [&engine, &eager].into_iter().for_each(|engine| apply(engine, &entry));
            maintain_a_little(&engine, rng);
        }
        settle(&engine);
        assert_alike(&engine, &eager, rng, seed);
        engine.verify_tree().unwrap();
    }
    assert!(differing > 100, "the members differed in only {differing} runs");
}

const MANY_KEYS: u64 = 50_000;

/// Each key has lease 1.
fn many_leased_keys() -> (MemoryDisk, Engine) {
    let disk = MemoryDisk::default();
    let (engine, _) = open(&disk, Config::default()).unwrap();
    let keys: Vec<_> = (0..MANY_KEYS).map(key).collect();
    commit(&engine, |revision| {
        let meta = Meta { revision, writes: 1, lease: 1, ..Meta::default() };
        let puts = keys.iter().map(|key| Record::Put { database: DATABASE, key, value: b"", meta });
        [Record::Lease(Lease { id: 1, ttl_s: 9, deadline_ms: 9 })].into_iter().chain(puts).collect()
    });
    (disk.clone(), reopen(engine, &disk))
}

#[test]
fn a_large_delete_reads_few_nodes_and_takes_effect_at_once() {
    let bounds: Vec<_> = (0..=100).map(|part| key(part * MANY_KEYS / 100)).collect();
    let range = |start, end| Record::DeleteRange { database: DATABASE, start, end, revision: 3 };
    let revoke = |revision| Record::Revoke { lease: 1, revision };
    for (records, max_nodes) in [
        (vec![range(b"", None)], 100),
        (vec![revoke(Some(3))], 100),
        (vec![range(b"", None), revoke(None)], 100),
        (bounds.windows(2).map(|pair| range(&pair[0], Some(&pair[1]))).collect(), 400),
    ] {
        let (disk, engine) = many_leased_keys();
        commit(&engine, |_| records.clone());
        let nodes = engine.statistics().cache_misses;
        assert!(nodes < max_nodes, "{:?} read {nodes} nodes", records.last());

        let engine = reopen(engine, &disk);
        for tombstones_are_left in [true, false] {
            let count = |revision| engine.view().count(DATABASE, b"", None, revision, &mut 0).unwrap();
            assert_eq!((engine.tombstones() > 0, count(2), count(3)), (tombstones_are_left, MANY_KEYS, 0));
            assert!(keys_of(&engine.view(), 1).is_empty());
            settle(&engine);
        }
    }
}

#[test]
fn what_is_put_under_a_tombstone_is_counted_and_found_in_few_steps() {
    let (_, engine) = many_leased_keys();
    commit(&engine, |revision| {
        vec![Record::DeleteRange { database: DATABASE, start: b"", end: None, revision }]
    });
    write(&engine, [40_000], b"again");
    let (view, mut steps) = (engine.view(), 0);
    assert_eq!(view.count(DATABASE, b"", None, u64::MAX, &mut steps), Ok(1));
    assert_eq!(
        view.first_change(DATABASE, &Span::of_key(&key(30_000)), 2, &mut steps),
        Ok(Some(key(30_000).into()))
    );
    let mut scan = view.scan(DATABASE, b"", None, u64::MAX).unwrap();
    assert_eq!(scan.next_key().unwrap().unwrap().0, key(40_000));
    assert!(steps + scan.steps() < 1500, "{steps} and {} steps", scan.steps());

    // The key had the lease before the delete, and has none now.
    commit(&engine, |_| vec![Record::Revoke { lease: 1, revision: None }]);
    settle(&engine);
    assert_eq!(get(&engine, "00040000"), Ok(Some("again".into())));
}

#[test]
fn a_log_of_an_earlier_format_leaves_no_tombstone() {
    let engine = eager_engine();
    engine.begin_tallies().unwrap();
    write(&engine, 0..100, b"");
    commit(&engine, |revision| {
        vec![Record::DeleteRange { database: DATABASE, start: b"", end: None, revision }]
    });
    assert_eq!((engine.tombstones(), get(&engine, "00000099")), (0, Ok(None)));
}

#[test]
fn records_under_a_tombstone_are_not_due_to_expire() {
    let (engine, _) = open(&MemoryDisk::default(), Config::default()).unwrap();
    let keys: Vec<_> = (0..3000).map(key).collect();
    commit(&engine, |revision| {
        let meta = |expires_at_ms| Meta { revision, writes: 1, expires_at_ms, ..Meta::default() };
        let put = |(key, time_ms): (_, u64)| Record::Put {
            database: DATABASE,
            key,
            value: b"",
            meta: meta(time_ms),
        };
        keys.iter().map(|key| &key[..]).zip(1000..).map(put).collect()
    });
    commit(&engine, |revision| {
        vec![Record::DeleteRange { database: DATABASE, start: &keys[10], end: None, revision }]
    });
    for has_tombstones in [true, false] {
        assert_eq!(engine.tombstones() > 0, has_tombstones);
        assert_eq!(engine.view().last_expiry_in(1..=9000, 4096), Ok(Some(1009)));
        assert_eq!(engine.view().last_expiry_in(1010..=9000, 4096), Ok(None));
        settle(&engine);
    }
}

#[test]
fn a_snapshot_has_tombstones_until_they_are_worked_off() {
    let (_disk, engine) = many_leased_keys();
    commit(&engine, |revision| {
        vec![Record::DeleteRange { database: DATABASE, start: b"", end: None, revision }]
    });
    let has_tombstones = || {
        engine
            .snapshot(crate::FileHolder::Backup, Box::new(|| {}))
            .unwrap()
            .unwrap()
            .listing()
            .has_tombstones()
    };
    assert!(has_tombstones());
    while engine.work_off_step().unwrap() {}
    assert!(!has_tombstones());
}

#[test]
fn one_step_works_off_many_small_tombstones() {
    let (_, engine) = many_leased_keys();
    let bounds: Vec<_> = (0..4000).map(|part| key(part * 12)).collect();
    commit(&engine, |revision| {
        let ranges = bounds.as_chunks().0.iter();
        ranges
            .map(|[start, end]| Record::DeleteRange { database: DATABASE, start, end: Some(end), revision })
            .collect()
    });
    let before = engine.tombstones();
    engine.cleaner_step().unwrap();
    assert!(before > 1000 && before - engine.tombstones() > 200, "{before}, then {}", engine.tombstones());
}
