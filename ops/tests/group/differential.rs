//! Sends the same random requests to a real etcd and to a group. `docs/reference/etcd.md` lists what is left out.

#[path = "../../../node/src/etcd/tests/requests.rs"]
mod requests;

use std::collections::{BTreeMap, BTreeSet};

use futures_util::stream;
use matchpoint_client::etcd::kv_client::KvClient;
use matchpoint_client::etcd::lease_client::LeaseClient;
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::response_op::Response;
use matchpoint_client::etcd::watch_request::RequestUnion;
use matchpoint_client::etcd::*;
use rand::RngExt;
use rand::seq::IteratorRandom;
use tonic::transport::Channel;
use tonic::{Code, Status};

use self::requests::Requests;
use crate::harness::*;

type Answer<T> = Result<T, (Code, String)>;

fn answer<T>(result: Result<tonic::Response<T>, Status>) -> Answer<T> {
    result.map(tonic::Response::into_inner).map_err(|status| (status.code(), status.message().into()))
}

/// Sends a request, and removes from the response what may differ between two correct stores.
async fn ask(kv: &mut KvClient<Channel>, request: Request) -> Answer<(i64, Response)> {
    let revision = |header: &mut Option<ResponseHeader>| header.take().unwrap().revision;
    Ok(match request {
        Request::RequestRange(range) => {
            let mut response = answer(kv.range(range.clone()).await)?;
            // etcd leaves the order of ties open, so only the sorted field can be compared.
            let sorted_field = |pair: &KeyValue| match range.sort_target {
                0 => pair.clone(),
                1 => KeyValue { version: pair.version, ..Default::default() },
                2 => KeyValue { create_revision: pair.create_revision, ..Default::default() },
                3 => KeyValue { mod_revision: pair.mod_revision, ..Default::default() },
                _ => KeyValue { value: pair.value.clone(), ..Default::default() },
            };
            let mut whole = if response.more { vec![] } else { response.kvs.clone() };
            whole.sort_by(|a, b| a.key.cmp(&b.key));
            response.kvs = response.kvs.iter().map(sorted_field).chain(whole).collect();
            (revision(&mut response.header), Response::ResponseRange(response))
        }
        Request::RequestPut(put) => {
            let mut response = answer(kv.put(put).await)?;
            (revision(&mut response.header), Response::ResponsePut(response))
        }
        Request::RequestDeleteRange(delete) => {
            let mut response = answer(kv.delete_range(delete).await)?;
            (revision(&mut response.header), Response::ResponseDeleteRange(response))
        }
        Request::RequestTxn(txn) => {
            let mut response = answer(kv.txn(txn).await)?;
            (revision(&mut response.header), Response::ResponseTxn(response))
        }
    })
}

/// Sends the lease request with this number. Returns its revision, and what else must be the same.
async fn ask_lease(channel: Channel, kind: u32, id: i64, ttl: i64) -> Answer<(i64, String)> {
    let (mut leases, revision) =
        (LeaseClient::new(channel), |header: Option<ResponseHeader>| header.unwrap().revision);
    Ok(match kind {
        0..3 => answer(leases.lease_grant(LeaseGrantRequest { id, ttl }).await)
            .map(|r| (revision(r.header), format!("{:?}", (r.id, r.ttl, r.error))))?,
        3 => (revision(answer(leases.lease_revoke(LeaseRevokeRequest { id }).await)?.header), String::new()),
        4 => {
            let mut responses =
                answer(leases.lease_keep_alive(stream::iter([LeaseKeepAliveRequest { id }])).await)?;
            responses
                .message()
                .await
                .unwrap()
                .map(|r| (revision(r.header), format!("{:?}", (r.id, r.ttl))))
                .unwrap()
        }
        5 => {
            let mut r =
                answer(leases.lease_time_to_live(LeaseTimeToLiveRequest { id, keys: ttl % 2 == 0 }).await)?;
            r.keys.sort();
            (revision(r.header), format!("{:?}", (r.id, r.ttl / 1000, r.ttl.signum(), r.granted_ttl, r.keys)))
        }
        _ => {
            let r = answer(leases.lease_leases(LeaseLeasesRequest {}).await)?;
            (
                revision(r.header),
                format!("{:?}", r.leases.iter().map(|lease| lease.id).collect::<BTreeSet<_>>()),
            )
        }
    })
}

#[derive(Debug, PartialEq)]
enum Heard {
    Created { revision: i64, refusal: String },
    Event(Event),
    Canceled { compact_revision: i64 },
}

/// By watch id. How events are grouped into responses is a matter of timing.
type Hearing = BTreeMap<i64, Vec<Heard>>;

fn hear(hearing: &mut Hearing, response: WatchResponse) {
    let (heard, revision) =
        (hearing.entry(response.watch_id).or_default(), response.header.unwrap().revision);
    if response.created {
        heard.push(Heard::Created { revision, refusal: response.cancel_reason });
    } else if response.canceled {
        heard.push(Heard::Canceled { compact_revision: response.compact_revision });
    }
    for mut event in response.events {
        // Only etcd before 3.5 gives one, for a key that a transaction deletes and then creates.
        event.prev_kv.take_if(|_| event.kv.as_ref().unwrap().version == 1);
        heard.push(Heard::Event(event));
    }
}

struct Both {
    requests: Requests,
    etcd: Channel,
    /// The first is a replica, which has our watches.
    nodes: Vec<Channel>,
    watchers: [Watcher; 2],
    watches: BTreeSet<i64>,
    horizon: i64,
    errors: BTreeSet<String>,
    events: usize,
}

impl Both {
    fn note<T>(&mut self, expected: Answer<(i64, T)>) {
        match expected {
            Ok((revision, _)) => self.requests.revision = revision,
            Err((_, message)) => _ = self.errors.insert(message),
        }
    }

    async fn request(&mut self, node: usize, request: Request) {
        let expected = ask(&mut KvClient::new(self.etcd.clone()), request.clone()).await;
        assert_eq!(
            ask(&mut KvClient::new(self.nodes[node].clone()), request.clone()).await,
            expected,
            "{request:?}"
        );
        self.note(expected);
    }

    async fn lease(&mut self, node: usize, kind: u32, id: i64, ttl: i64) {
        let expected = ask_lease(self.etcd.clone(), kind, id, ttl).await;
        assert_eq!(ask_lease(self.nodes[node].clone(), kind, id, ttl).await, expected, "{kind} {id} {ttl}");
        if expected.is_ok() && kind <= 3 {
            self.requests.leases.retain(|&other| other != id);
            self.requests.leases.extend((kind < 3).then_some(id));
        }
        self.note(expected);
    }

    async fn compact(&mut self) {
        let request = CompactionRequest { revision: self.requests.recent_revision(), physical: true };
        let compact = async |channel: &Channel| {
            answer(KvClient::new(channel.clone()).compact(request).await)
                .map(|r| (r.header.unwrap().revision, ()))
        };
        let expected = compact(&self.etcd).await;
        assert_eq!(compact(&self.nodes[0]).await, expected);
        self.horizon = if expected.is_ok() { request.revision } else { self.horizon };
        self.note(expected);
    }

    fn send(&self, request: RequestUnion) {
        self.watchers.iter().for_each(|watcher| watcher.send(request.clone()));
    }

    fn random_watch(&mut self) -> WatchCreateRequest {
        let requests = &mut self.requests;
        // A watch from the horizon itself misses that revision's deletions in this etcd.
        let start = Some(requests.revision + requests.rng.random_range(-60..2))
            .filter(|&start| start > 0 && start != self.horizon);
        WatchCreateRequest {
            key: requests.key(),
            range_end: requests.range_end(2),
            start_revision: start.filter(|_| requests.sometimes(2)).unwrap_or(0),
            filters: (0..2).filter(|_| requests.sometimes(5)).collect(),
            prev_kv: requests.sometimes(2),
            watch_id: if requests.sometimes(3) { requests.rng.random_range(1000..1004) } else { 0 },
            ..Default::default()
        }
    }

    /// Our progress response says how much there is to hear. What only etcd sends shows in the next round.
    async fn compare_watches(&mut self) {
        self.request(0, Request::RequestRange(get("a"))).await;
        let (mut ours, mut etcds) = (Hearing::new(), Hearing::new());
        self.watchers[0].catch_up().await.0.into_iter().for_each(|response| hear(&mut ours, response));
        while ours.iter().any(|(id, heard)| etcds.get(id).map_or(0, Vec::len) < heard.len()) {
            hear(&mut etcds, self.watchers[1].next().await);
        }
        assert_eq!(ours, etcds);
        for (id, heard) in
            ours.into_iter().flat_map(|(id, all)| all.into_iter().map(move |heard| (id, heard)))
        {
            match heard {
                Heard::Created { refusal, .. } if id == -1 => _ = self.errors.insert(refusal),
                Heard::Created { .. } => _ = self.watches.insert(id),
                Heard::Event(_) => self.events += 1,
                Heard::Canceled { .. } => _ = self.watches.remove(&id),
            }
        }
    }

    async fn change_watches(&mut self) {
        while self.watches.len() > 8 {
            let watch_id = *self.watches.iter().choose(&mut self.requests.rng).unwrap();
            self.watches.remove(&watch_id);
            self.send(RequestUnion::CancelRequest(WatchCancelRequest { watch_id }));
        }
        self.compare_watches().await;
        self.request(0, Request::RequestPut(put("marker", ""))).await;
        let mut ids = BTreeSet::new();
        for _ in 0..3 {
            // etcd frees the id of a compacted watch later than we do, so only the first takes one.
            let request = self.random_watch();
            let is_compacted = (1..self.horizon).contains(&request.start_revision);
            let watch_id = if is_compacted || !ids.insert(request.watch_id) { 0 } else { request.watch_id };
            self.send(RequestUnion::CreateRequest(WatchCreateRequest { watch_id, ..request }));
        }
        // etcd brings all its watches up to date at once, so it has done that when this has its event.
        self.send(RequestUnion::CreateRequest(watch("marker", self.requests.revision)));
        self.compare_watches().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn random_requests_get_the_same_answers_as_from_etcd() {
    let group = Group::undisturbed(3).await.started().await;
    let (etcd, master) = (Etcd::start(group.directory.path()).await, group.master().await);
    let nodes: Vec<_> =
        group.others(master).into_iter().chain([master]).map(|node| group.channel(node)).collect();
    let (etcd, seed) =
        (channel(&etcd.endpoint()), std::env::var("MATCHPOINT_SEED").map_or(1, |seed| seed.parse().unwrap()));
    let watchers = [
        Watcher::open(nodes[0].clone(), true).await.unwrap(),
        Watcher::open(etcd.clone(), true).await.unwrap(),
    ];
    let (watches, errors) = Default::default();
    let mut both =
        Both { requests: Requests::new(seed), etcd, nodes, watchers, watches, horizon: 0, errors, events: 0 };

    // A lease that is asked for with too little time gets the least.
    both.lease(0, 0, 7, -5).await;
    both.lease(0, 3, 7, 0).await;
    for step in 0..12_000 {
        let rng = &mut both.requests.rng;
        if step % 100 == 0 {
            both.compare_watches().await;
            both.compact().await;
            both.change_watches().await;
        } else if rng.random_ratio(1, 10) {
            let ttl = if rng.random_ratio(1, 20) { 9_000_000_001 } else { rng.random_range(5900..5904) };
            let (kind, id) = (rng.random_range(0..7), [1, 2, 3, -4][rng.random_range(0..4)]);
            both.lease(step % 3, kind, id, ttl).await;
        } else {
            let request = both.requests.generate();
            both.request(step % 3, request).await;
        }
    }
    both.compare_watches().await;
    let Both { requests: Requests { revision, .. }, errors, events, .. } = both;
    assert!(revision > 3000 && events > 3000 && errors.len() == 12, "{revision} {events} {errors:#?}");
}
