//! Each kind of request at one size and at ten times it: what it costs the nodes, and how long it stalls others.

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use futures_util::future::LocalBoxFuture;
use futures_util::{FutureExt, StreamExt, stream};
use matchpoint_client::etcd::lease_client::LeaseClient;
use matchpoint_client::etcd::maintenance_client::MaintenanceClient;
use matchpoint_client::etcd::range_request::{SortOrder, SortTarget};
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::*;
use matchpoint_client::v1::{AdoptRequest, AdoptedLease};
use matchpoint_client::{Batch, Client, Keys};

use crate::harness::{Group, Watcher, eventually, get, metric, prefix, put, watch};
use crate::report::Report;
use crate::rig::{self, scaled};

const SMALL_KEYS: u64 = 50_000;
const MAX_STALL: Duration = Duration::from_millis(100);
/// A brief request is repeated, since the kernel counts processor time in hundredths of a second.
const REPEATS: u64 = 2000;
const PUTS_PER_TRANSACTION: usize = 2000;

/// How the answers grow with the keys, and so how far the cost may.
#[derive(Clone, Copy)]
enum Growth {
    None,
    Linear,
}

/// What the prefix `k/` holds before a case runs.
#[derive(Clone, Copy, PartialEq)]
enum Data {
    Live,
    /// All but the key in the middle.
    Deleted,
    Leased,
}

type Action = for<'a> fn(&'a Group, u64) -> LocalBoxFuture<'a, ()>;

const LEASE: i64 = 7;

const CASES: [(&str, Data, Growth, Action); 25] = [
    ("etcd: count", Data::Live, Growth::None, |group, keys| count(group, keys).boxed_local()),
    ("etcd: list in pages of 500", Data::Live, Growth::Linear, |group, keys| {
        list(group, keys, 500).boxed_local()
    }),
    ("etcd: list at once", Data::Live, Growth::Linear, |group, keys| list(group, keys, 0).boxed_local()),
    ("etcd: first key behind deleted ones", Data::Deleted, Growth::None, |group, keys| {
        one_key(group, keys / 2, SortOrder::Ascend).boxed_local()
    }),
    ("etcd: last key", Data::Live, Growth::None, |group, keys| {
        one_key(group, keys - 1, SortOrder::Descend).boxed_local()
    }),
    ("etcd: watch all history", Data::Live, Growth::Linear, |group, keys| {
        watch_history(group, keys).boxed_local()
    }),
    ("etcd: range delete", Data::Live, Growth::Linear, |group, keys| delete_all(group, keys).boxed_local()),
    ("etcd: a watched Txn of one-key range deletes", Data::Live, Growth::Linear, |group, keys| {
        small_deletes(group, keys / 64).boxed_local()
    }),
    ("etcd: revoke a lease with all keys", Data::Leased, Growth::Linear, |group, _| {
        revoke(group).boxed_local()
    }),
    ("etcd: a Txn of many puts", Data::Live, Growth::Linear, |group, keys| {
        put_many(group, keys / 64).boxed_local()
    }),
    ("etcd: the newest key", Data::Live, Growth::Linear, |group, keys| newest_key(group, keys).boxed_local()),
    ("etcd: list a lease's keys", Data::Leased, Growth::Linear, |group, keys| {
        list_lease(group, keys).boxed_local()
    }),
    ("etcd: grant, renew and list leases", Data::Live, Growth::Linear, |group, keys| {
        renew(group, keys / 64).boxed_local()
    }),
    ("etcd: a lease with all keys expires", Data::Leased, Growth::Linear, |group, _| {
        expire(group).boxed_local()
    }),
    ("native: dump", Data::Live, Growth::Linear, |group, keys| dump(group, keys).boxed_local()),
    ("etcd: compact", Data::Deleted, Growth::Linear, |group, _| compact(group).boxed_local()),
    ("etcd: hash", Data::Live, Growth::Linear, |group, _| hash(group).boxed_local()),
    ("native: a batch of many puts", Data::Live, Growth::Linear, |group, keys| {
        put_natively(group, keys / 64).boxed_local()
    }),
    ("native: truncate", Data::Live, Growth::Linear, |group, _| truncate(group).boxed_local()),
    ("native: count", Data::Live, Growth::None, |group, keys| count_natively(group, keys).boxed_local()),
    ("native: scan", Data::Live, Growth::Linear, |group, keys| scan(group, keys).boxed_local()),
    ("native: last key behind deleted ones", Data::Deleted, Growth::None, |group, keys| {
        last_natively(group, keys / 2).boxed_local()
    }),
    ("native: commit after reading all keys", Data::Live, Growth::None, |group, keys| {
        validate(group, keys).boxed_local()
    }),
    ("native: get_for_update of many keys", Data::Live, Growth::Linear, |group, keys| {
        lock(group, keys / 64).boxed_local()
    }),
    ("native: range delete", Data::Live, Growth::Linear, |group, _| delete_natively(group).boxed_local()),
];

fn key(number: u64) -> String {
    format!("k/{number:09}")
}

fn txn(requests: impl Iterator<Item = Request>) -> TxnRequest {
    TxnRequest {
        success: requests.map(|request| RequestOp { request: Some(request) }).collect(),
        ..Default::default()
    }
}

fn delete(start: u64, end: u64) -> DeleteRangeRequest {
    DeleteRangeRequest { key: key(start).into(), range_end: key(end).into(), prev_kv: false }
}

async fn repeat<F: Future<Output = ()>>(action: impl Fn() -> F) {
    stream::iter(0..REPEATS).for_each_concurrent(8, |_| action()).await;
}

async fn count(group: &Group, keys: u64) {
    let client = group.client();
    let request = RangeRequest { count_only: true, ..prefix("k/") };
    repeat(async || assert_eq!(client.range(request.clone()).await.unwrap().count as u64, keys)).await;
}

async fn list(group: &Group, keys: u64, limit: i64) {
    let (mut kv, mut request, mut listed) = (group.kv(0), RangeRequest { limit, ..prefix("k/") }, 0);
    while listed < keys {
        let page = kv.range(request.clone()).await.unwrap().into_inner();
        assert_eq!(page.count as u64, keys - listed);
        listed += page.kvs.len() as u64;
        request.key = key(listed).into();
        if request.revision == 0 {
            request.revision = page.header.unwrap().revision;
        }
    }
}

async fn one_key(group: &Group, expected: u64, order: SortOrder) {
    let client = group.client();
    let request = RangeRequest { limit: 1, sort_order: order.into(), ..prefix("k/") };
    repeat(async || assert_eq!(client.range(request.clone()).await.unwrap().kvs[0].key, key(expected))).await;
}

async fn watch_history(group: &Group, keys: u64) {
    Watcher::of(group.channel(0), watch("k/", 1)).await.events(keys as usize).await;
}

async fn delete_all(group: &Group, keys: u64) {
    assert_eq!(group.kv(0).delete_range(delete(0, keys)).await.unwrap().into_inner().deleted as u64, keys);
}

async fn small_deletes(group: &Group, keys: u64) {
    let mut watcher = Watcher::of(group.channel(0), watch("k/", 0)).await;
    let deletes = (0..keys).map(|number| Request::RequestDeleteRange(delete(number, number + 1)));
    group.kv(0).txn(txn(deletes)).await.unwrap();
    watcher.events(keys as usize).await;
}

async fn revoke(group: &Group) {
    group.client().lease_revoke(LEASE).await.unwrap();
}

async fn put_many(group: &Group, keys: u64) {
    group
        .kv(0)
        .txn(txn((0..keys).map(|number| Request::RequestPut(put(key(number), "again")))))
        .await
        .unwrap();
}

async fn newest_key(group: &Group, keys: u64) {
    let (sort_target, sort_order) = (SortTarget::Mod.into(), SortOrder::Descend.into());
    let request = RangeRequest { limit: 1, sort_target, sort_order, ..prefix("k/") };
    assert!(
        group.client().range(request).await.unwrap().kvs[0].key >= key(keys - PUTS_PER_TRANSACTION as u64)
    );
}

async fn list_lease(group: &Group, keys: u64) {
    let lease = group.client().lease_time_to_live(LeaseTimeToLiveRequest { id: LEASE, keys: true }).await;
    assert_eq!(lease.unwrap().keys.len() as u64, keys);
}

async fn renew(group: &Group, leases: u64) {
    let client = group.client();
    let grant = async |_| client.lease_grant(LeaseGrantRequest { id: 0, ttl: 600 }).await.unwrap().id;
    let ids: Vec<_> = stream::iter(0..leases).map(grant).buffer_unordered(8).collect().await;
    let renewals = stream::iter(ids).map(|id| LeaseKeepAliveRequest { id });
    let answers = LeaseClient::new(group.channel(0)).lease_keep_alive(renewals).await.unwrap().into_inner();
    assert_eq!(
        answers.filter(|answer| ready(answer.as_ref().unwrap().ttl == 600)).count().await as u64,
        leases
    );
    assert!(group.client().leases().await.unwrap().leases.len() as u64 > leases);
}

async fn expire(group: &Group) {
    let (client, due) = (group.client(), AdoptedLease { id: LEASE, ttl_s: 2, remaining_s: 0 });
    client.adopt(AdoptRequest { leases: vec![due], ..Default::default() }).await.unwrap();
    let has_expired = async || client.range(get(key(0))).await.unwrap().kvs.is_empty().then_some(());
    eventually("the lease expires", has_expired).await;
}

async fn dump(group: &Group, keys: u64) {
    let (mut dump, mut dumped) = (group.client().dump("k/".into()).await.unwrap(), 0);
    while let Some(pairs) = dump.next_pairs().await.unwrap() {
        dumped += pairs.len() as u64;
    }
    assert_eq!(dumped, keys);
}

async fn compact(group: &Group) {
    let revision = group.put(put("last", "")).await;
    group.client().compact(CompactionRequest { revision, physical: true }).await.unwrap();
}

async fn hash(group: &Group) {
    MaintenanceClient::new(group.channel(0)).hash_kv(HashKvRequest::default()).await.unwrap();
}

async fn put_natively(group: &Group, keys: u64) {
    let client = group.client();
    let database = client.database("default");
    client
        .apply((0..keys).fold(Batch::new(), |batch, number| batch.put(&database, key(number), "again")))
        .await
        .unwrap();
}

async fn truncate(group: &Group) {
    group.client().truncate_database("default").await.unwrap();
}

/// Waits until no cleaner has a tombstone left.
async fn wait_for_cleaners(group: &Group) {
    for endpoint in group.endpoints() {
        let is_done = async || metric(&endpoint, "tombstones").await.filter(|&count| count == 0.0);
        eventually("the tombstones are worked off", is_done).await;
    }
}

async fn count_natively(group: &Group, keys: u64) {
    let database = group.client().database("default");
    repeat(async || assert_eq!(database.count(Keys::prefix("k/")).await.unwrap(), keys)).await;
}

async fn scan(group: &Group, keys: u64) {
    let records = group.client().database("default").scan(Keys::prefix("k/")).collect().await.unwrap();
    assert_eq!(records.len() as u64, keys);
}

async fn last_natively(group: &Group, expected: u64) {
    let database = group.client().database("default");
    let last =
        async || database.scan(Keys::prefix("k/")).reverse().page_size(1).next().await.unwrap().unwrap();
    repeat(async || assert_eq!(last().await.key, key(expected))).await;
}

async fn validate(group: &Group, keys: u64) {
    let client = group.client();
    let database = client.database("default");
    for _ in 0..REPEATS / 10 {
        let transaction = client.begin().await.unwrap();
        assert_eq!(transaction.count(&database, Keys::prefix("k/")).await.unwrap(), keys);
        transaction.put(&database, "total", keys.to_string()).await.unwrap();
        transaction.commit().await.unwrap();
    }
}

async fn lock(group: &Group, keys: u64) {
    let client = group.client();
    let database = client.database("default");
    let transaction = client.begin().await.unwrap();
    for number in 0..keys {
        assert!(transaction.get_for_update(&database, key(number)).await.unwrap().is_some());
    }
    transaction.commit().await.unwrap();
}

async fn delete_natively(group: &Group) {
    let client = group.client();
    client.apply(Batch::new().delete_range(&client.database("default"), Keys::prefix("k/"))).await.unwrap();
}

async fn prepare(data: Data, keys: u64) -> Group {
    let group = rig::start(&[]).await;
    group.client().lease_grant(LeaseGrantRequest { id: LEASE, ttl: 3600 }).await.unwrap();
    let lease = if data == Data::Leased { LEASE } else { 0 };
    let put = |number| Request::RequestPut(PutRequest { lease, ..put(key(number), "value") });
    for first in (0..keys).step_by(PUTS_PER_TRANSACTION) {
        group.client().txn(txn((first..keys).take(PUTS_PER_TRANSACTION).map(put))).await.unwrap();
    }
    if data == Data::Deleted {
        for half in [delete(0, keys / 2), delete(keys / 2 + 1, keys)] {
            group.client().delete_range(half).await.unwrap();
        }
    }
    group.settled().await;
    wait_for_cleaners(&group).await;
    group
}

struct Cost {
    /// Of all three nodes, with the bystander's requests and the cleaners' work on tombstones.
    processor: Duration,
    /// How far the most that any node has had resident has risen.
    memory_bytes: u64,
    stall: Duration,
}

/// A put and a linearizable get every few milliseconds, until `stop`. Returns the longest that either took.
async fn stand_by(client: Client, stop: Arc<AtomicBool>) -> Duration {
    let mut stall = Duration::ZERO;
    for is_put in [true, false].into_iter().cycle().take_while(|_| !stop.load(Ordering::Relaxed)) {
        let started = Instant::now();
        match is_put {
            true => client.put(put("bystander", "")).await.map(drop).unwrap(),
            false => client.range(get("bystander")).await.map(drop).unwrap(),
        }
        stall = started.elapsed().max(stall);
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    stall
}

async fn measure(data: Data, keys: u64, action: Action) -> Cost {
    let group = prepare(data, keys).await;
    let peaks = || group.nodes().map(|node| group.peak_memory_bytes(node)).collect::<Vec<_>>();
    let processor = || group.nodes().map(|node| rig::processor_time(&group, node)).sum::<Duration>();
    group.nodes().for_each(|node| rig::reset_peak_memory(&group, node));
    let (peaks_before, processor_before, stop) = (peaks(), processor(), Arc::<AtomicBool>::default());
    // In a task of its own, or it would also wait while the action decodes a large response.
    let bystander = tokio::spawn(stand_by(group.client(), stop.clone()));
    action(&group, keys).await;
    // The replicas may still be applying it.
    tokio::time::sleep(MAX_STALL).await;
    wait_for_cleaners(&group).await;
    stop.store(true, Ordering::Relaxed);
    let stall = bystander.await.unwrap();
    let risen = peaks().into_iter().zip(peaks_before).map(|(after, before)| after.saturating_sub(before));
    Cost { processor: processor() - processor_before, memory_bytes: risen.max().unwrap(), stall }
}

pub async fn run(report: &mut Report) {
    let keys = scaled(SMALL_KEYS);
    for (name, data, growth, action) in CASES {
        let (small, large) = (measure(data, keys, action).await, measure(data, 10 * keys, action).await);
        let mib = |cost: &Cost| cost.memory_bytes / rig::MIB;
        report.note(name, format!("memory rises by {} MiB, then {} MiB", mib(&small), mib(&large)));
        let most = match growth {
            Growth::None => 2,
            Growth::Linear => 15,
        };
        let measured = format!("{:.2?}, then {:.2?}", small.processor, large.processor);
        let is_met = large.processor <= most * small.processor.max(Duration::from_millis(20));
        report.goal("processor time", measured, format!("at most {most} times as much"), is_met);
        report.time_at_most("a bystander's longest wait", small.stall.max(large.stall), MAX_STALL);
    }
}
