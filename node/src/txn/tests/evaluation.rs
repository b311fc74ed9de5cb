//! Runs a transaction's reader against the sequencer's decisions, with no group around them.

use std::sync::Arc;

use bytes::Bytes;
use matchpoint_client::v1::mutation::Kind as Mutation;
use matchpoint_client::v1::write::Change;
use matchpoint_client::v1::{self, Add, Isolation, Key, Mutations, Put, Range, Swap, Write, Written};
use matchpoint_engine::Span;
use matchpoint_vlsn::Term;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::error::{Error, Kind};
use crate::etcd::tests::Store;
use crate::eval::Evaluation;
use crate::native::{Blockers, decide};
use crate::proto::{Commit, NativeWrite};
use crate::txn::{Reader, Scan, Workspace};

const NAMES: [&str; 3] = ["default", "plain", "tags"];

fn word(rng: &mut StdRng) -> Bytes {
    (0..rng.random_range(1..3)).map(|_| [0, b'a', b'b'][rng.random_range(0..3)]).collect()
}

fn range(rng: &mut StdRng) -> Range {
    let end = rng.random_bool(0.8).then(|| word(rng));
    Range { database: NAMES[rng.random_range(0..3)].into(), start: word(rng), end }
}

fn mutations(rng: &mut StdRng) -> Mutations {
    let mutation = |_| {
        let (database, key, value) = (NAMES[rng.random_range(0..3)].into(), word(rng), word(rng));
        let ttl_ms = if rng.random_ratio(1, 3) { rng.random_range(1..2000) } else { 0 };
        let kind = match rng.random_range(0..12) {
            0 => Mutation::DeleteRange(range(rng)),
            1 => Mutation::Delete(Key { database, key }),
            2 => Mutation::Swap(Swap {
                database,
                key,
                expected: rng.random::<bool>().then(|| word(rng)),
                value: rng.random::<bool>().then_some(value),
                ttl_ms,
            }),
            // Ranges cover these keys, but no put has one.
            3 | 4 => Mutation::Add(Add {
                database: NAMES[rng.random_range(0..2)].into(),
                key: [&key[..1], b"#"].concat().into(),
                amount: rng.random_range(-3..4),
                at_least: rng.random::<bool>().then_some(0),
                at_most: None,
                ttl_ms,
            }),
            _ => Mutation::Put(Put { database, key, value, ttl_ms }),
        };
        v1::Mutation { kind: Some(kind) }
    };
    Mutations { mutations: (0..2).map(mutation).collect() }
}

fn write(change: Change) -> NativeWrite {
    NativeWrite { write: Write { change: Some(change), ..Default::default() }, commit: None }
}

fn run(store: &mut Store, native: &NativeWrite) -> Result<Written, Error> {
    let mut blockers = Blockers::load(&store.engine.view(), Arc::default(), Term(1)).unwrap();
    store.evaluate(|evaluation| decide(evaluation, native, &mut blockers))
}

fn with_databases() -> Store {
    let mut store = Store::new();
    for name in &NAMES[1..] {
        let database = v1::Database { name: name.to_string(), duplicates: *name == "tags" };
        run(&mut store, &write(Change::CreateDatabase(database))).unwrap();
    }
    store.apply(2);
    store
}

/// The keys and values of a range, as a transaction with this workspace sees them.
fn scan(store: &Store, workspace: &mut Workspace, range: Range, reverse: bool) -> Vec<(Bytes, Bytes)> {
    let view = store.engine.view();
    let mut reader =
        Reader::new(&view, crate::access::Rights::ALL, view.applied().revision, 0, workspace).unwrap();
    let keys = Span { start: range.start, end: range.end };
    let page = reader.page(&Scan { reverse, ..Scan::new(range.database, keys) }).unwrap();
    page.records.into_iter().map(|record| (record.key, record.value)).collect()
}

#[test]
fn results_and_conflicts_do_not_depend_on_how_far_apply_lags_behind_the_overlay() {
    let mut conflicts = 0;
    for seed in 0..40 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let (mut prompt, mut lagging) = (with_databases(), with_databases());
        let mut workspace = Workspace::new(Isolation::Serializable);
        for step in 0..300 {
            let native = match rng.random_range(0..20) {
                0 => Some(write(Change::TruncateDatabase(NAMES[rng.random_range(0..3)].into()))),
                1..4 => None,
                4..8 => {
                    let commit = std::mem::replace(&mut workspace, Workspace::new(Isolation::Serializable))
                        .to_commit(0);
                    Some(NativeWrite { commit: Some(commit), ..Default::default() })
                }
                _ => Some(write(Change::Mutate(mutations(rng)))),
            };
            let [found, expected] = [&mut lagging, &mut prompt].map(|store| {
                store.time_ms += 50;
                let expire = |mut tick: Evaluation| {
                    tick.expire_through(tick.time_ms());
                    Ok(Written::default())
                };
                match &native {
                    Some(native) => run(store, native),
                    None => store.evaluate(expire),
                }
                .map_err(|error| error.kind())
            });
            // The overlay may see a change in deleting what was gone already, which is only a needless retry.
            if found != expected {
                assert_eq!(
                    (found, expected.is_ok()),
                    (Err(Kind::Conflict), true),
                    "seed {seed}, step {step}: {native:?}"
                );
            }
            conflicts += u32::from(expected == Err(Kind::Conflict));
            prompt.apply(1);
            if rng.random_ratio(1, 8) {
                lagging.apply(rng.random_range(0..20));
            }
            if rng.random_ratio(1, 3) {
                scan(&prompt, &mut workspace, range(rng), false);
            }
        }
        lagging.apply(300);
        for name in NAMES {
            let all = |store| {
                scan(
                    store,
                    &mut Workspace::default(),
                    Range { database: name.into(), ..Default::default() },
                    false,
                )
            };
            assert_eq!(all(&lagging), all(&prompt), "seed {seed}");
        }
    }
    assert!(conflicts > 100);
}

#[test]
fn a_transaction_sees_and_commits_what_its_mutations_would_have_done_one_by_one() {
    for seed in 0..40 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let (mut direct, mut deferred) = (with_databases(), with_databases());
        for _ in 0..10 {
            let (view, mut workspace) = (deferred.engine.view(), Workspace::new(Isolation::Serializable));
            for _ in 0..12 {
                let mutations = mutations(rng);
                let found = Reader::new(
                    &view,
                    crate::access::Rights::ALL,
                    view.applied().revision,
                    0,
                    &mut workspace,
                )
                .unwrap()
                .mutate(&mutations)
                .unwrap();
                let expected = run(&mut direct, &write(Change::Mutate(mutations))).unwrap();
                direct.apply(1);
                assert_eq!(
                    (found.is_declined, found.deleted, found.sum),
                    (expected.is_declined, expected.deleted, expected.sum),
                    "seed {seed}"
                );
                let (range, reverse) = (range(rng), rng.random());
                let mut expected = scan(&direct, &mut Workspace::default(), range.clone(), false);
                if reverse {
                    expected.reverse();
                }
                assert_eq!(scan(&deferred, &mut workspace, range, reverse), expected, "seed {seed}");
            }
            run(&mut deferred, &NativeWrite { commit: Some(workspace.to_commit(0)), ..Default::default() })
                .unwrap();
            deferred.apply(1);
        }
    }
}

#[test]
fn overdue_leases_that_a_prepared_transaction_holds_keep_no_other_from_expiring() {
    use matchpoint_client::etcd::{PutRequest, request_op::Request};
    const HELD: i64 = 2500;
    let mut store = Store::new();
    for lease in 1..=HELD + 1 {
        let key = if lease <= HELD { format!("held/{lease}") } else { "other".into() };
        let put = Request::RequestPut(PutRequest { key: key.into(), lease, ..Default::default() });
        store.evaluate(|evaluation| evaluation.grant(lease, 1)).unwrap();
        store.evaluate(|evaluation| crate::etcd::run(evaluation, &put)).unwrap();
        store.apply(2);
    }
    let mut workspace = Workspace::new(Isolation::Serializable);
    scan(&store, &mut workspace, Range { end: Some("i".into()), ..Default::default() }, false);
    let commit = Commit { prepare: Some("id".into()), ..workspace.to_commit(0) };
    run(&mut store, &NativeWrite { commit: Some(commit), ..Default::default() }).unwrap();
    store.apply(1);
    let keys_after_ticks = |store: &mut Store| {
        let blockers = Blockers::load(&store.engine.view(), Arc::default(), Term(1)).unwrap();
        for _ in 0..4 {
            store.evaluate(|tick| Ok(tick.blocked_by(&blockers, 0).expire(5000)?)).unwrap();
            store.apply(1);
        }
        scan(store, &mut Workspace::default(), Range::default(), false).len()
    };
    assert_eq!(keys_after_ticks(&mut store), HELD as usize);
    run(&mut store, &write(Change::RollBackPrepared("id".into()))).unwrap();
    store.apply(1);
    keys_after_ticks(&mut store);
    assert_eq!(keys_after_ticks(&mut store), 0);
}

#[test]
fn a_mutation_that_only_a_later_release_knows_refuses_its_whole_batch() {
    let (mut store, put) = (with_databases(), Put { key: "key".into(), ..Default::default() });
    let mutations = [Some(Mutation::Put(put)), None].map(|kind| v1::Mutation { kind }).into();
    let refusal = run(&mut store, &write(Change::Mutate(Mutations { mutations }))).unwrap_err();
    store.apply(1);
    assert_eq!(refusal.kind(), Kind::Invalid);
    assert_eq!(scan(&store, &mut Workspace::default(), Range::default(), false), []);
}
