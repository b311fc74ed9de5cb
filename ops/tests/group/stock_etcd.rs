//! Tests that need etcd's own programs: Debian's `etcd-client` and `etcd-server`.

#[path = "../../../node/src/kv/tests/requests.rs"]
mod requests;

use std::collections::BTreeSet;
use std::process::Command;

use matchpoint_client::etcd::kv_client::KvClient;
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::response_op::Response;
use matchpoint_client::etcd::{CompactionRequest, KeyValue, ResponseHeader};
use rand::RngExt;
use tonic::transport::Channel;
use tonic::{Code, Status};

use self::requests::Requests;
use crate::harness::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcdctl"]
async fn etcdctl_works_against_every_node() {
    let group = Group::undisturbed(3).await.started().await;
    let master = group.master().await;
    for node in group.nodes() {
        let etcdctl = async |words: &str, input: &str| {
            let line = format!("--endpoints {} {words}", group.endpoint(node));
            run("etcdctl", &line.split(' ').collect::<Vec<_>>(), input.as_bytes()).await
        };
        assert_eq!(etcdctl("put app/a one", "").await.success(), "OK\n");
        let first = etcdctl("put app/b two -w json", "").await.json()["header"]["revision"].as_i64().unwrap();
        assert_eq!(etcdctl("put app/a three --prev-kv", "").await.success(), "OK\napp/a\none\n");
        assert_eq!(etcdctl("get app/ --prefix", "").await.success(), "app/a\nthree\napp/b\ntwo\n");
        assert_eq!(etcdctl(&format!("get app/a --rev {first}"), "").await.success(), "app/a\none\n");
        let oldest = "get app/ --prefix --sort-by MODIFY --order ASCEND --limit 1 --print-value-only";
        assert_eq!(etcdctl(oldest, "").await.success(), "two\n");

        let swap = "value(\"app/a\") = \"three\"\n\nput app/a four\n\nget app/a\n\n";
        assert_eq!(etcdctl("txn", swap).await.success(), "SUCCESS\n\nOK\n");
        assert_eq!(etcdctl("txn", swap).await.success(), "FAILURE\n\napp/a\nfour\n");

        let compacted = etcdctl(&format!("compaction {}", first + 1), "").await.success();
        assert_eq!(compacted, format!("compacted revision {}\n", first + 1));
        let too_old = etcdctl(&format!("get app/a --rev {first}"), "").await;
        assert!(
            too_old.stderr.contains("Error: etcdserver: mvcc: required revision has been compacted"),
            "{too_old:?}"
        );
        assert_eq!(etcdctl("del app/ --prefix", "").await.success(), "2\n");

        let status = &etcdctl("endpoint status -w json", "").await.json()[0]["Status"];
        let ours = group.status(node).await.unwrap();
        assert_eq!(
            (&status["header"]["member_id"], &status["raftTerm"]),
            (&ours.node_id.into(), &ours.term.into())
        );
        assert_eq!(status["leader"], group.status(master).await.unwrap().node_id);
        assert_eq!(status["header"]["revision"], first + 3);
        assert!(
            status["dbSize"].as_u64() > status["dbSizeInUse"].as_u64()
                && status["raftIndex"].as_u64() > Some(0)
        );
    }
}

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

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn random_requests_get_the_same_answers_as_from_etcd() {
    let group = Group::undisturbed(3).await.started().await;
    let ports = Ports::claim();
    let (clients, peers) = (format!("http://{}", ports.address(0)), format!("http://{}", ports.address(1)));
    let mut command = Command::new("etcd");
    command.arg("--data-dir").arg(group.directory.path().join("etcd"));
    command.args(["--listen-client-urls", &clients, "--advertise-client-urls", &clients]);
    command.args(["--listen-peer-urls", &peers, "--initial-advertise-peer-urls", &peers]);
    command.args(["--initial-cluster", &format!("default={peers}")]);
    let _process = Process::spawn(&mut command, &group.directory.path().join("etcd.log"));
    let mut etcd = connect(&ports.address(0));
    eventually("etcd answers", async || etcd.range(get("key")).await.ok()).await;

    let mut nodes: Vec<_> = group.nodes().map(|node| group.kv(node)).collect();
    let mut requests = Requests::new(1);
    let mut errors = BTreeSet::new();
    for step in 0..12_000 {
        let ours = &mut nodes[step % 3];
        if requests.rng.random_ratio(1, 40) {
            let request = CompactionRequest { revision: requests.recent_revision(), physical: true };
            let revision = |result| {
                answer(result)
                    .map(|r: matchpoint_client::etcd::CompactionResponse| r.header.unwrap().revision)
            };
            assert_eq!(
                revision(ours.compact(request).await),
                revision(etcd.compact(request).await),
                "step {step}"
            );
        }
        let request = requests.generate();
        let expected = ask(&mut etcd, request.clone()).await;
        assert_eq!(ask(ours, request.clone()).await, expected, "step {step}: {request:?}");
        match expected {
            Ok((revision, _)) => requests.revision = revision,
            Err((_, message)) => _ = errors.insert(message),
        }
    }
    assert!(requests.revision > 3000 && errors.len() == 8, "{} {errors:#?}", requests.revision);
}
