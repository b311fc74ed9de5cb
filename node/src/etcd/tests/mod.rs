mod cost;
mod plan;
mod requests;

use std::sync::Arc;

use matchpoint_client::etcd::response_op::Response;
use matchpoint_client::etcd::{DeleteRangeRequest, PutRequest, RangeRequest, RequestOp, TxnRequest};
use matchpoint_engine::disk::MemoryDisk;
use matchpoint_engine::{BatchBuilder, Bookmark, Config, Engine, Entry, EntryKind};
use matchpoint_vlsn::{EntryId, Vlsn};
use rand::RngExt;

use self::requests::Requests;
use super::*;
use crate::error::{Error, Kind};
use crate::eval::{Abort, Evaluation, Overlay};

/// A sequencer without a group: each request is a batch, and is applied when the test says so.
pub(crate) struct Store {
    pub engine: Engine,
    pub time_ms: u64,
    overlay: Overlay,
    appended: u64,
    response_bytes: usize,
}

impl Store {
    pub fn new() -> Self {
        let (engine, _) = Engine::open(Arc::new(MemoryDisk::default()), Config::default(), 0).unwrap();
        engine.begin_tombstones().unwrap();
        Self {
            overlay: Overlay::new(engine.view().applied()),
            engine,
            time_ms: 0,
            appended: 0,
            response_bytes: 1 << 20,
        }
    }

    fn run(&mut self, request: &Request) -> Result<Response, Error> {
        check(request)?;
        self.evaluate(|evaluation| run(evaluation, request).map(|(response, _)| response))
    }

    pub fn evaluate<T>(&mut self, work: impl FnOnce(Evaluation) -> Result<T, Abort>) -> Result<T, Error> {
        let (view, mut batch) = (self.engine.view(), BatchBuilder::new(self.appended + 1, self.time_ms));
        self.overlay.rebase(&view);
        let result = work(Evaluation::new(&view, &mut self.overlay, &mut batch, self.response_bytes));
        assert!(result.is_ok() || batch.record_bytes() == 0);
        self.engine
            .append(&Entry::new(EntryId::new(1, self.appended), EntryKind::Batch, batch.finish()))
            .unwrap();
        self.appended += 1;
        match result {
            Ok(response) => Ok(response),
            Err(Abort::Refused(error)) => Err(error),
            Err(Abort::Fault(fault)) => panic!("{fault}"),
        }
    }

    pub fn apply(&self, count: u64) {
        let next = self.engine.view().applied().batch;
        let entries = self.engine.read(Vlsn(next)..Vlsn(next + count), usize::MAX, &mut Bookmark::default());
        self.engine.apply(&entries.unwrap()).unwrap();
    }
}

#[test]
fn answers_do_not_depend_on_how_far_apply_lags_behind_the_overlay() {
    for seed in 0..100 {
        let mut requests = Requests::new(seed);
        let (mut prompt, mut lagging) = (Store::new(), Store::new());
        for step in 0..400 {
            if requests.sometimes(6) {
                let id = requests.rng.random_range(1..4);
                let exists = requests.leases.contains(&id);
                for store in [&mut lagging, &mut prompt] {
                    store
                        .evaluate(|lease| if exists { lease.revoke(id) } else { lease.grant(id, 9) })
                        .unwrap();
                }
                assert_eq!(lagging.overlay.revision, prompt.overlay.revision, "seed {seed}, step {step}");
                requests.leases.retain(|&other| other != id);
                requests.leases.extend((!exists).then_some(id));
            } else {
                let request = requests.generate();
                assert_eq!(
                    lagging.run(&request),
                    prompt.run(&request),
                    "seed {seed}, step {step}: {request:?}"
                );
            }
            prompt.apply(1);
            // What the tree alone shows must be all that the overlay knew.
            prompt.overlay = Overlay::new(prompt.engine.view().applied());
            if requests.rng.random_ratio(1, 10) {
                lagging.apply(requests.rng.random_range(0..25));
            }
            requests.revision = prompt.overlay.revision as i64;
        }
        assert!(requests.revision > 100);
    }
}

#[test]
fn a_response_over_its_limit_is_refused_but_a_limited_sort_of_the_same_keys_is_not() {
    let mut store = Store::new();
    for key in 0..100u8 {
        let put =
            PutRequest { key: vec![b'k', key].into(), value: vec![!key; 100].into(), ..Default::default() };
        store.run(&Request::RequestPut(put)).unwrap();
    }
    store.response_bytes = 1000;
    let all = RangeRequest { key: "k".into(), range_end: "l".into(), sort_target: 4, ..Default::default() };
    assert_eq!(store.run(&Request::RequestRange(all.clone())).unwrap_err().kind(), Kind::ResponseTooLarge);
    let Ok(Response::ResponseRange(range)) =
        store.run(&Request::RequestRange(RangeRequest { limit: 3, ..all }))
    else {
        panic!("the limited range was refused");
    };
    assert_eq!(range.kvs.iter().map(|pair| pair.key[1]).collect::<Vec<_>>(), [99, 98, 97]);
}

fn txn(requests: Vec<Request>) -> Request {
    let success = requests.into_iter().map(|request| RequestOp { request: Some(request) }).collect();
    Request::RequestTxn(TxnRequest { success, ..Default::default() })
}

#[test]
fn a_small_transaction_cannot_read_without_end_even_if_it_is_shown_no_key() {
    let mut store = Store::new();
    let put = |key| Request::RequestPut(PutRequest { key: format!("k{key}").into(), ..Default::default() });
    store.run(&txn((0..1000).map(put).collect())).unwrap();
    store.apply(1);
    let all = RangeRequest { key: "k".into(), range_end: "l".into(), ..Default::default() };
    let filtered = RangeRequest { min_mod_revision: 9, ..all.clone() };
    let too_early = RangeRequest { revision: 1, ..all };
    for range in [filtered, too_early] {
        let ranges = |times| txn(vec![Request::RequestRange(range.clone()); times]);
        store.run(&ranges(4000)).unwrap();
        assert_eq!(
            store.run(&ranges(4001)).unwrap_err().detail,
            "the transaction reads more than 4000000 keys; split it"
        );
    }
}
