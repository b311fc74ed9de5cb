//! A node at its limits refuses at once, and goes on.

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use matchpoint_client::etcd::{RequestOp, TxnRequest};
use matchpoint_client::limits::MAX_PUBLIC_CALLS;
use matchpoint_client::v1::store_client::StoreClient;
use matchpoint_client::{TOO_MANY_REQUESTS, trailer, v1};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use super::*;

#[track_caller]
fn assert_retryable(status: &tonic::Status) {
    assert!(
        status.message() == TOO_MANY_REQUESTS
            && status.metadata().get(trailer::OUTCOME).unwrap() == trailer::NOT_APPLIED,
        "{status:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn requests_have_a_limit_of_memory_by_what_they_would_decode_to() {
    let group = Group::new(1).await.with_arguments(&["--client-memory", "64MiB"]).started().await;
    let endpoint = group.endpoint(0);
    let swollen = TxnRequest { success: vec![RequestOp::default(); 1_500_000], ..Default::default() };
    let refusal = group.kv(0).txn(swollen).await.unwrap_err();
    assert!(
        refusal.metadata().get(trailer::DETAIL).unwrap().to_str().unwrap().contains("bytes of memory"),
        "{refusal:?}"
    );

    // Each of these counts as 195 times its size, and never ends. Together they leave less than 8 MiB.
    let (mut stalled, mut held_bytes) = (Vec::new(), 0);
    for commas in [110_000, 110_000, 55_000, 30_000] {
        let mut socket = TcpStream::connect(&endpoint).await.unwrap();
        let start = format!(
            "POST /v3/kv/txn HTTP/1.1\r\nHost: a\r\nContent-Length: 9000000\r\n\r\n{}",
            ",".repeat(commas)
        );
        socket.write_all(start.as_bytes()).await.unwrap();
        stalled.push(socket);
        held_bytes += commas * 195;
        eventually("it has arrived", async || {
            metric(&endpoint, "request_bytes").await.filter(|&bytes| bytes == held_bytes as f64)
        })
        .await;
    }
    let large = || put("key", vec![0; 4 << 20]);
    assert_retryable(&group.kv(0).put(large()).await.unwrap_err());
    let client = group.client();
    let txn = client.begin().await.unwrap();
    let refusal = txn.put(&client.database("default"), "key", vec![0; 4 << 20]).await.unwrap_err();
    assert!(refusal.is_retryable() && refusal.to_string().contains("limit of memory"), "{refusal}");

    // A pipeline answers all that it has read before it says why it ends.
    let write = |tag, bytes| {
        let put = v1::Put { key: "key".into(), value: vec![0; bytes].into(), ..Default::default() };
        let mutations = vec![v1::Mutation { kind: Some(v1::mutation::Kind::Put(put)) }];
        let change = Some(v1::write::Change::Mutate(v1::Mutations { mutations }));
        let kind = Some(v1::request::Kind::Write(v1::Write { change, ..Default::default() }));
        v1::Requests { requests: vec![v1::Request { tag, kind }] }
    };
    let pipeline =
        StoreClient::new(group.channel(0)).pipeline(stream::iter([write(1, 1), write(2, 4 << 20)])).await;
    let answers: Vec<_> = pipeline.unwrap().into_inner().collect().await;
    let [Ok(_greeting), Ok(first), Err(refusal)] = &answers[..] else { panic!("{answers:?}") };
    assert!(matches!(
        first.responses[..],
        [v1::Response { tag: 1, kind: Some(v1::response::Kind::Written(_)) }]
    ));
    assert_retryable(refusal);

    group.kv(0).put(put("key", "small")).await.unwrap();
    drop(stalled);
    group.put(large()).await;
    eventually("all is given back", async || {
        metric(&endpoint, "request_bytes").await.filter(|&bytes| bytes == 0.0)
    })
    .await;
    assert_eq!(metric(&endpoint, "overload_refusals_total").await, Some(3.0));
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_have_a_limit_and_strangers_cannot_use_up_that_of_users() {
    let group = Group::new(1).await.started().await;
    let channels: Vec<_> = (0..5).map(|_| HealthClient::new(group.channel(0))).collect();
    let open = |index: usize| {
        let mut client = channels[index % channels.len()].clone();
        async move { client.watch(HealthCheckRequest::default()).await }
    };
    let streams: Vec<_> =
        stream::iter(0..MAX_PUBLIC_CALLS).map(open).buffer_unordered(500).map(Result::unwrap).collect().await;
    assert_retryable(&open(0).await.unwrap_err());
    group.kv(0).put(put("key", "")).await.unwrap();
    assert_eq!(http(&group.endpoint(0), "GET /livez", &[], "").await.status, 200);
    drop(streams);
    eventually("their places are free", async || open(0).await.ok()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flood_causes_no_election_and_each_write_is_made_or_refused() {
    let group = Group::undisturbed(3).await.started().await;
    let (term, master) = (group.settled().await.term, group.master().await);
    let flood = |connection: usize| {
        let kv = group.kv(master);
        let write = move |number| {
            let mut kv = kv.clone();
            async move { kv.put(put(format!("{connection}/{number}"), vec![0; 100])).await }
        };
        tokio::spawn(stream::iter(0..4000).map(write).buffer_unordered(4000).collect::<Vec<_>>())
    };
    let results: Vec<_> = join_all((0..5).map(flood)).await.into_iter().flat_map(Result::unwrap).collect();
    results.iter().filter_map(|result| result.as_ref().err()).for_each(assert_retryable);
    assert_eq!(group.count("").await, results.iter().flatten().count() as i64);
    assert_eq!(group.settled().await.term, term);
}
