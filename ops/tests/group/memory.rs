//! Clients that ask for much and take nothing hold no more than `--client-memory`, and leave some to others.

use std::time::Duration;

use bytes::{BufMut, Bytes};
use h2::SendStream;
use h2::client::{ResponseFuture, SendRequest};
use matchpoint_client::etcd::request_op::Request as Operation;
use matchpoint_client::etcd::response_op::Response as Outcome;
use matchpoint_client::etcd::watch_request::RequestUnion;
use matchpoint_client::etcd::{
    DeleteRangeRequest, PutRequest, RangeRequest, RequestOp, TxnRequest, WatchRequest,
};
use matchpoint_client::v1::store_client::StoreClient;
use matchpoint_client::{Keys, v1};
use prost::Message;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tonic::Code;
use tonic::codegen::http::Request;

use crate::harness::*;

const MIB: u64 = 1 << 20;
const LARGE_BYTES: usize = 8 << 20;
const CACHE_BYTES: u64 = 16 * MIB;
const BUDGET_BYTES: u64 = 64 * MIB;
pub const ARGUMENTS: [&str; 4] = ["--cache-size", "16MiB", "--client-memory", "64MiB"];
/// Those of [`run_hostile_mix`].
pub const MIX_CONNECTIONS: u64 = 200;

/// The formula of `docs/guides/space.md`.
pub fn most_memory_bytes(connections: u64) -> u64 {
    CACHE_BYTES + 2 * BUDGET_BYTES + connections * (512 << 10) + 192 * MIB
}

/// No two parts of it are alike, so a piece in the wrong place shows.
fn large_value(seed: u32) -> Bytes {
    (seed..).flat_map(u32::to_le_bytes).take(LARGE_BYTES).collect()
}

fn frame(message: &impl Message) -> Bytes {
    let mut frame = vec![0];
    frame.put_u32(message.encoded_len() as u32);
    message.encode(&mut frame).unwrap();
    frame.into()
}

fn key(name: &'static str) -> v1::Key {
    v1::Key { key: name.into(), ..Default::default() }
}

fn native_get(name: &'static str) -> v1::Request {
    let read = v1::Read { query: Some(v1::read::Query::Get(key(name))), consistency: None };
    v1::Request { tag: 1, kind: Some(v1::request::Kind::Read(read)) }
}

fn txn(operations: impl IntoIterator<Item = Operation>) -> TxnRequest {
    let success = operations.into_iter().map(|request| RequestOp { request: Some(request) }).collect();
    TxnRequest { success, ..Default::default() }
}

/// A connection that gives the node no window for its responses.
struct Hoarder {
    client: SendRequest<Bytes>,
    calls: Vec<(ResponseFuture, SendStream<Bytes>)>,
}

impl Hoarder {
    /// Starts `count` calls, which each send `body`.
    async fn start(group: &Group, path: &str, body: &Bytes, ends: bool, count: usize) -> Self {
        let socket = TcpStream::connect(group.endpoint(0)).await.unwrap();
        let handshake = h2::client::Builder::new().initial_window_size(0).handshake(socket).await;
        let (client, connection) = handshake.unwrap();
        tokio::spawn(connection);
        let mut hoarder = Self { client, calls: Vec::new() };
        for _ in 0..count {
            let head =
                Request::post(format!("http://localhost{path}")).header("content-type", "application/grpc");
            std::future::poll_fn(|cx| hoarder.client.poll_ready(cx)).await.unwrap();
            let (response, mut sender) = hoarder.client.send_request(head.body(()).unwrap(), false).unwrap();
            // The node may have refused the call already.
            _ = sender.send_data(body.clone(), ends);
            hoarder.calls.push((response, sender));
        }
        hoarder
    }

    /// Waits until the node has begun a response to each call, or refused it.
    async fn await_heads(&mut self) -> Vec<impl Sized + use<>> {
        let mut heads = Vec::new();
        for (response, _) in &mut self.calls {
            heads.push(tokio::time::timeout(PATIENCE, response).await.unwrap());
        }
        heads
    }
}

async fn held_bytes(group: &Group) -> u64 {
    metric(&group.endpoint(0), "client_memory_bytes").await.unwrap() as u64
}

/// Waits until the node has taken on all that it will.
async fn settled_bytes(group: &Group) -> u64 {
    eventually("the memory settles", async || {
        let before = held_bytes(group).await;
        tokio::time::sleep(Duration::from_millis(500)).await;
        Some(held_bytes(group).await).filter(|&after| after == before)
    })
    .await
}

async fn assert_all_is_given_back(group: &Group) {
    eventually("all is given back", async || (held_bytes(group).await < 64 << 10).then_some(())).await;
}

async fn load(group: &Group) {
    group.put(put("large", large_value(0))).await;
    let medium = |number| Operation::RequestPut(put(format!("medium/{number:03}"), vec![1; 20_000]));
    group.kv(0).txn(txn((0..400).map(medium))).await.unwrap();
}

async fn start() -> Group {
    let group = Group::new(1).await.with_arguments(&ARGUMENTS).started().await;
    load(&group).await;
    group
}

#[tokio::test(flavor = "multi_thread")]
async fn pipelines_that_take_nothing_hold_no_copy_of_a_large_value() {
    let group = start().await;
    let peak_before = group.peak_memory_bytes(0);
    let gets = frame(&v1::Requests { requests: vec![native_get("large"); 8] });
    let mut hoarders = Vec::new();
    for _ in 0..60 {
        hoarders.push(Hoarder::start(&group, "/matchpoint.v1.Store/Pipeline", &gets, false, 1).await);
    }
    assert!((60 * 8192..BUDGET_BYTES * 3 / 4).contains(&settled_bytes(&group).await));
    assert_eq!(group.client().database("default").get("large").await.unwrap(), Some(large_value(0)));
    let risen_bytes = group.peak_memory_bytes(0) - peak_before;
    assert!(risen_bytes < BUDGET_BYTES, "{risen_bytes}");
    drop(hoarders);
    assert_all_is_given_back(&group).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn one_connection_leaves_half_of_the_budget_to_the_others() {
    let group = start().await;
    let range = frame(&RangeRequest { limit: 10, ..prefix("medium/") });
    let mut hoarder = Hoarder::start(&group, "/etcdserverpb.KV/Range", &range, true, 1000).await;
    let _heads = hoarder.await_heads().await;
    let bytes = settled_bytes(&group).await;
    assert!((BUDGET_BYTES / 4..BUDGET_BYTES * 5 / 8).contains(&bytes), "{bytes}");
    group.kv(0).put(put("other", large_value(1))).await.unwrap();
    assert_eq!(group.client().range(get("other")).await.unwrap().kvs[0].value, large_value(1));
}

/// Asks the gateway for the large value, and takes nothing.
async fn hoard_json(group: &Group) -> TcpStream {
    let json = r#"{"key":"bGFyZ2U="}"#;
    let request =
        format!("POST /v3/kv/range HTTP/1.1\r\nHost: a\r\nContent-Length: {}\r\n\r\n{json}", json.len());
    let mut socket = TcpStream::connect(group.endpoint(0)).await.unwrap();
    socket.write_all(request.as_bytes()).await.unwrap();
    socket
}

#[tokio::test(flavor = "multi_thread")]
async fn json_counts_until_the_client_has_taken_it() {
    let group = start().await;
    let mut sockets = Vec::new();
    while metric(&group.endpoint(0), "overload_refusals_total").await == Some(0.0) {
        assert!(sockets.len() < 8, "the responses take more than the budget");
        sockets.push(hoard_json(&group).await);
        sockets[sockets.len() - 1].readable().await.unwrap();
    }
    assert!(held_bytes(&group).await > 2 * LARGE_BYTES as u64);
    drop(sockets);
    assert_all_is_given_back(&group).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cursor_counts_for_the_request_that_it_keeps() {
    let group = start().await;
    let range = v1::Range { start: "medium/".into(), ..Default::default() };
    let mut padded =
        v1::ScanRequest { range: Some(range), page_records: 1, ..Default::default() }.encode_to_vec();
    prost::encoding::bytes::encode(99, &large_value(0), &mut padded);
    let body = [&[0][..], &(padded.len() as u32).to_be_bytes(), &padded].concat().into();
    let mut hoarder = Hoarder::start(&group, "/matchpoint.v1.Store/Scan", &body, true, 1).await;
    let _heads = hoarder.await_heads().await;
    assert!(settled_bytes(&group).await > LARGE_BYTES as u64);
}

#[tokio::test(flavor = "multi_thread")]
async fn watches_go_on_although_idle_ones_have_filled_their_connections_share() {
    let group = Group::new(1).await.with_arguments(&ARGUMENTS).started().await;
    let mut watcher = Watcher::of(group.channel(0), watch("key", 0)).await;
    let long = RequestUnion::CreateRequest(watch(&"x".repeat(8000), 0));
    loop {
        watcher.send(long.clone());
        if watcher.next().await.canceled {
            break;
        }
    }
    let body = frame(&put("k", large_value(0))).slice(..6 << 20);
    let _other = Hoarder::start(&group, "/etcdserverpb.KV/Put", &body, false, 1).await;
    assert!(settled_bytes(&group).await > BUDGET_BYTES / 2 + 4 * MIB);
    group.put(put("key", "value")).await;
    assert_eq!(outline(&watcher.events(1).await), ["put key@2"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn large_values_arrive_whole_by_every_kind_of_native_read() {
    let group = start().await;
    group.put(put("larger", large_value(2))).await;
    group.put(put("last", "small")).await;
    let expected = [large_value(0), large_value(2), "small".into()];
    let values =
        |records: Vec<v1::Record>| records.into_iter().map(|record| record.value).collect::<Vec<_>>();

    let mut store = StoreClient::new(group.channel(0)).max_decoding_message_size(usize::MAX);
    let Some(v1::response::Kind::Found(found)) =
        store.call(native_get("large")).await.unwrap().into_inner().kind
    else {
        panic!("the call has failed")
    };
    assert!(found.record.unwrap().value == expected[0]);

    let client = group.client();
    let database = client.database("default");
    let piped =
        futures_util::future::join_all(["large", "larger", "last"].map(|key| database.get(key))).await;
    assert!(piped.into_iter().flat_map(Result::unwrap).eq(expected.clone()));
    assert!(values(database.scan(Keys::prefix("la")).collect().await.unwrap()) == expected);

    let transaction = client.begin().await.unwrap();
    assert!(transaction.get(&database, "larger").await.unwrap() == Some(large_value(2)));
    assert!(values(transaction.scan(&database, Keys::prefix("la")).collect().await.unwrap()) == expected);
    transaction.commit().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_with_a_large_response_takes_effect_once_or_not_at_all() {
    let group = Group::new(3).await.with_arguments(&ARGUMENTS).started().await;
    let mut kv = group.kv(group.others(group.master().await)[0]).max_decoding_message_size(usize::MAX);
    for (number, name) in (0..).zip(["a", "b", "c"]) {
        group.put(put(name, large_value(number))).await;
    }
    let swap = PutRequest { prev_kv: true, ..put("a", large_value(3)) };
    assert!(kv.put(swap).await.unwrap().into_inner().prev_kv.unwrap().value == large_value(0));
    let both = txn([Operation::RequestPut(put("count", "")), Operation::RequestRange(get("a"))]);
    let response = kv.txn(both).await.unwrap().into_inner();
    let Some(Outcome::ResponseRange(range)) = &response.responses[1].response else {
        panic!("it has no range")
    };
    assert!((range.kvs[0].version, response.header.unwrap().revision) == (2, 6));

    // The three values are more than a third of the budget.
    let delete = DeleteRangeRequest { key: "a".into(), range_end: "d".into(), prev_kv: true };
    let refusal = kv.delete_range(delete).await.unwrap_err();
    assert!(
        refusal.code() == Code::ResourceExhausted && refusal.message().contains("--client-memory"),
        "{refusal}"
    );
    assert_eq!(group.count("").await, 4);
}

/// Every API is asked for far more than the budget, by clients that take nothing. A bystander is served throughout.
pub async fn run_hostile_mix(group: &Group) {
    load(group).await;
    let all = v1::ScanRequest { range: Some(v1::Range::default()), ..Default::default() };
    let history = WatchRequest { request_union: Some(RequestUnion::CreateRequest(watch("", 1))) };
    let write_and_read = txn([Operation::RequestPut(put("k", "")), Operation::RequestRange(get("large"))]);
    let value = v1::Put { key: "k".into(), value: vec![0; 4 << 20].into(), ..Default::default() };
    let mutations = vec![v1::Mutation { kind: Some(v1::mutation::Kind::Put(value)) }];
    let steps =
        [v1::step::Kind::Begin(v1::Begin::default()), v1::step::Kind::Mutate(v1::Mutations { mutations })];
    let steps = steps.map(|kind| frame(&v1::Step { kind: Some(kind) })).concat().into();
    let gets = v1::Requests { requests: vec![native_get("medium/001"); 2000] };
    let calls: [(&str, Bytes, bool, usize); 9] = [
        ("/matchpoint.v1.Store/Pipeline", frame(&gets), false, 10),
        ("/matchpoint.v1.Store/Call", frame(&native_get("large")), true, 200),
        ("/matchpoint.v1.Store/Scan", frame(&all), true, 20),
        ("/matchpoint.v1.Store/Transact", steps, false, 4),
        ("/etcdserverpb.KV/Range", frame(&RangeRequest { limit: 10, ..prefix("medium/") }), true, 200),
        ("/etcdserverpb.KV/Range", frame(&prefix("")), true, 4),
        ("/etcdserverpb.KV/Txn", frame(&write_and_read), true, 4),
        ("/etcdserverpb.KV/Put", frame(&put("k", large_value(0))).slice(..6 << 20), false, 4),
        ("/etcdserverpb.Watch/Watch", frame(&history), false, 100),
    ];
    let (mut hoarders, mut sockets) = (Vec::new(), Vec::new());
    for round in 0..MIX_CONNECTIONS as usize / (calls.len() + 1) {
        // Each kind gets its turn at being first, while there is room.
        for (path, body, ends, count) in calls.iter().cycle().skip(round).take(calls.len()) {
            hoarders.push(Hoarder::start(group, path, body, *ends, *count).await);
        }
        sockets.push(hoard_json(group).await);
        let mut kv = group.kv(0);
        kv.put(put("bystander", round.to_string())).await.unwrap();
        assert_eq!(kv.range(get("bystander")).await.unwrap().into_inner().kvs[0].value, round.to_string());
    }
    assert!(settled_bytes(group).await > BUDGET_BYTES / 2);
    assert!(metric(&group.endpoint(0), "overload_refusals_total").await > Some(0.0));
    drop((hoarders, sockets));
    assert_all_is_given_back(group).await;
    assert!(group.client().range(get("large")).await.unwrap().kvs[0].value == large_value(0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hostile_mix_stays_within_the_formula() {
    let group = Group::undisturbed(1).await.with_arguments(&ARGUMENTS).started().await;
    run_hostile_mix(&group).await;
    let peak_bytes = group.peak_memory_bytes(0);
    assert!(peak_bytes < most_memory_bytes(MIX_CONNECTIONS), "{peak_bytes}");
}
