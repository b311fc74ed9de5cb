//! etcd's numbering, errors and limits, through a replica so that forwarding is covered too.

use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::response_op::Response;
use matchpoint_client::etcd::*;
use matchpoint_client::limits::*;
use matchpoint_client::trailer;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tonic::transport::Channel;
use tonic::{Code, Status};

use crate::harness::*;

async fn through_a_replica() -> (Group, kv_client::KvClient<Channel>) {
    let group = Group::undisturbed(3).await.started().await;
    let kv = group.kv(group.others(group.master().await)[0]);
    (group, kv)
}

fn txn(success: impl IntoIterator<Item = Request>) -> TxnRequest {
    let success = success.into_iter().map(|request| RequestOp { request: Some(request) }).collect();
    TxnRequest { success, ..Default::default() }
}

fn puts(count: usize, value_bytes: usize) -> TxnRequest {
    let value = bytes::Bytes::from(vec![b'v'; value_bytes]);
    txn((0..count).map(|key| Request::RequestPut(put(format!("many/{key}"), value.clone()))))
}

fn nested(depth: usize) -> TxnRequest {
    (1..depth).fold(puts(1, 1), |inner, _| txn([Request::RequestTxn(inner)]))
}

#[track_caller]
fn assert_refused<T>(result: Result<T, Status>, code: Code, message: &str, detail: &str) {
    let status = result.map(drop).unwrap_err();
    assert_eq!((status.code(), status.message()), (code, message));
    let found = status.metadata().get(trailer::DETAIL).unwrap().to_str().unwrap();
    assert!(found.contains(detail), "{found}");
}

#[tokio::test(flavor = "multi_thread")]
async fn revisions_count_changes_from_one_and_history_reaches_back_to_the_compaction() {
    let (mut group, mut kv) = through_a_replica().await;
    let revision = |header: Option<ResponseHeader>| header.unwrap().revision;
    let delete = |key: &'static str| DeleteRangeRequest { key: key.into(), ..Default::default() };
    assert_eq!(revision(kv.range(get("a")).await.unwrap().get_ref().header), 1);
    assert_eq!(revision(kv.delete_range(delete("a")).await.unwrap().get_ref().header), 1);
    assert_eq!(revision(kv.put(put("a", "1")).await.unwrap().get_ref().header), 2);
    assert_eq!(revision(kv.put(put("a", "2")).await.unwrap().get_ref().header), 3);
    assert_eq!(revision(kv.delete_range(delete("a")).await.unwrap().get_ref().header), 4);
    let both = txn([
        Request::RequestPut(put("a", "3")),
        Request::RequestPut(put("b", "")),
        Request::RequestRange(prefix("")),
    ]);
    let response = kv.txn(both).await.unwrap().into_inner();
    let Some(Response::ResponseRange(seen)) = &response.responses[2].response else { panic!("{response:?}") };
    assert_eq!((revision(response.header), seen.count), (5, 2));
    // The node that answered a write shows it at once, even to a serializable read.
    let local = kv.range(RangeRequest { serializable: true, ..get("b") }).await.unwrap().into_inner();
    assert_eq!(local.count, 1);

    let compact = |revision| CompactionRequest { revision, physical: false };
    assert_eq!(revision(kv.compact(compact(3)).await.unwrap().get_ref().header), 5);
    group.kill(&[0, 1, 2]);
    let group = group.started().await;
    let mut kv = group.kv(0);
    let at = |revision| RangeRequest { revision, ..get("a") };
    for (revision, expected) in [(3, Some((2, 3, 2))), (4, None), (5, Some((5, 5, 1)))] {
        let found = kv.range(at(revision)).await.unwrap().into_inner().kvs.pop();
        assert_eq!(found.map(|pair| (pair.create_revision, pair.mod_revision, pair.version)), expected);
    }
    let compacted = "etcdserver: mvcc: required revision has been compacted";
    let future = "etcdserver: mvcc: required revision is a future revision";
    assert_refused(kv.range(at(2)).await, Code::OutOfRange, compacted, "the oldest that can be read is 3");
    assert_refused(kv.range(at(6)).await, Code::OutOfRange, future, "at revision 5");
    assert_refused(kv.compact(compact(3)).await, Code::OutOfRange, compacted, "already");
    assert_refused(kv.compact(compact(6)).await, Code::OutOfRange, future, "at revision 5");
}

#[tokio::test(flavor = "multi_thread")]
async fn each_limit_admits_its_largest_and_refuses_the_next_with_the_cause() {
    let (mut group, mut kv) = through_a_replica().await;
    let (invalid, too_large) = (Code::InvalidArgument, "etcdserver: request is too large");
    let too_many = "etcdserver: too many operations in txn request";

    kv.put(put(vec![b'k'; MAX_KEY_BYTES], vec![0; MAX_VALUE_BYTES])).await.unwrap();
    kv.txn(puts(4, MAX_VALUE_BYTES - 64)).await.unwrap();
    kv.txn(puts(MAX_TRANSACTION_OPERATIONS, 2000)).await.unwrap();
    let revision = kv.txn(nested(MAX_TRANSACTION_DEPTH)).await.unwrap().get_ref().header.unwrap().revision;

    assert_refused(
        kv.put(put(vec![b'k'; MAX_KEY_BYTES + 1], "")).await,
        invalid,
        too_large,
        "the key has 8193",
    );
    assert_refused(kv.put(put("k", vec![0; MAX_VALUE_BYTES + 1])).await, invalid, too_large, "the value has");
    assert_refused(kv.txn(puts(4, MAX_VALUE_BYTES)).await, invalid, too_large, "the transaction has");
    assert_refused(kv.txn(puts(MAX_TRANSACTION_OPERATIONS + 1, 0)).await, invalid, too_many, "16384");
    assert_refused(kv.txn(nested(MAX_TRANSACTION_DEPTH + 1)).await, invalid, too_many, "more than 32 deep");
    assert!(kv.txn(nested(200)).await.unwrap_err().message().contains("recursion limit"));
    assert!(kv.txn(puts(9, MAX_VALUE_BYTES)).await.unwrap_err().message().contains("too large"));
    assert_refused(kv.put(put("", "v")).await, invalid, "etcdserver: key is not provided", "empty");
    let twice = txn([Request::RequestPut(put("k", "1")), Request::RequestPut(put("k", "2"))]);
    assert_refused(kv.txn(twice).await, invalid, "etcdserver: duplicate key given in txn request", "twice");
    assert_eq!(group.settled().await.revision as i64, revision);
    group.finish().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_that_fails_halfway_changes_nothing() {
    let (group, mut kv) = through_a_replica().await;
    for key in 0..9 {
        kv.put(put(format!("large/{key}"), vec![0; MAX_VALUE_BYTES])).await.unwrap();
    }
    let first = Request::RequestPut(put("first", "value"));
    let keep = |key: String| Request::RequestPut(PutRequest { ignore_value: true, ..put(key, "") });

    let missing = txn([first.clone(), keep("missing".into())]);
    assert_refused(kv.txn(missing).await, Code::InvalidArgument, "etcdserver: key not found", "exists");
    let rewrites = txn((0..5).map(|key| keep(format!("large/{key}"))));
    assert_refused(
        kv.txn(rewrites).await,
        Code::InvalidArgument,
        "etcdserver: request is too large",
        "writes",
    );
    let reads_too_much = kv.txn(txn([first, Request::RequestRange(prefix("large/"))])).await.unwrap_err();
    assert_eq!(reads_too_much.code(), Code::ResourceExhausted);

    assert_eq!(kv.range(get("first")).await.unwrap().get_ref().count, 0);
    assert_eq!(kv.put(put("next", "")).await.unwrap().get_ref().header.unwrap().revision, 11);
    assert_eq!(group.settled().await.revision, 11);
}

async fn http_get(address: &str, path: &str) -> String {
    let mut stream = tokio::net::TcpStream::connect(address).await.unwrap();
    stream
        .write_all(format!("GET {path} HTTP/1.1\r\nhost: node\r\nconnection: close\r\n\r\n").as_bytes())
        .await
        .unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).await.unwrap();
    response
}

#[tokio::test(flavor = "multi_thread")]
async fn the_client_port_serves_http_too() {
    let mut group = Group::new(3).await.started().await;
    let endpoint = group.endpoint(0);
    let health = http_get(&endpoint, "/health").await;
    assert!(health.starts_with("HTTP/1.1 200") && health.contains(r#""health":"true""#), "{health}");
    assert!(http_get(&endpoint, "/version").await.contains(r#""etcdserver":"3.6."#));
    assert!(http_get(&endpoint, "/other").await.starts_with("HTTP/1.1 404"));

    group.kill(&[1, 2]);
    let health = http_get(&endpoint, "/health").await;
    assert!(health.starts_with("HTTP/1.1 503") && health.contains("no master"), "{health}");
}
