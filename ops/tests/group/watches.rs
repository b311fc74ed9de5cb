//! Watches, beyond what the comparison with etcd shows.

use matchpoint_client::etcd::watch_request::RequestUnion;
use matchpoint_client::etcd::*;
use rustix::process::Signal;
use serde_json::{Value, json};
use tonic::Code;

use crate::harness::*;

async fn delete(group: &Group, under: &str) -> i64 {
    let RangeRequest { key, range_end, .. } = prefix(under);
    group
        .client()
        .delete_range(DeleteRangeRequest { key, range_end, prev_kv: false })
        .await
        .unwrap()
        .header
        .unwrap()
        .revision
}

async fn compact(group: &Group, revision: i64) {
    group.client().compact(CompactionRequest { revision, physical: true }).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_from_the_horizon_gets_its_deletions_even_after_a_restore_and_an_older_one_is_cancelled() {
    let mut group = Group::new(3).await.with_arguments(&["--max-disk", "32MiB"]).started().await;
    group.fill(0..40).await;
    let revision = delete(&group, "key/0000").await;
    compact(&group, revision).await;
    let deletions: Vec<_> = (0..10).map(|key| format!("delete key/{key:05}@{revision}")).collect();

    let replica = group.others(group.master().await)[0];
    for node in group.nodes() {
        maintenance_client::MaintenanceClient::new(group.channel(node))
            .defragment(DefragmentRequest {})
            .await
            .unwrap();
    }
    group.kill(&[replica]);
    std::fs::remove_dir_all(group.data(replica)).unwrap();
    group.start(replica);
    group.logged_with(replica, Mark::Recovered, "restored log").await;
    group
        .status_when(replica, "it votes", |status| status.role() == matchpoint_client::v1::Role::Replica)
        .await;
    group.put(put("key/next", "")).await;
    for node in group.nodes() {
        let events = Watcher::of(group.channel(node), watch("key/", revision)).await.events(11).await;
        assert_eq!(outline(&events), [&deletions[..], &[format!("put key/next@{}", revision + 1)]].concat());
        let cancelled = Watcher::of(group.channel(node), watch("key/", revision - 1)).await.next().await;
        assert!(cancelled.canceled && cancelled.compact_revision == revision, "{cancelled:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_revision_comes_whole_or_in_fragments_with_its_previous_values() {
    let group = Group::new(1).await.started().await;
    let values = [3 << 20, 0, 900 << 10, 900 << 10, 1].map(|bytes| vec![bytes as u8 ^ 7; bytes]);
    let operation = |(key, value): (usize, &Vec<u8>)| RequestOp {
        request: Some(request_op::Request::RequestPut(put(format!("k{key}"), value.clone()))),
    };
    group
        .client()
        .txn(TxnRequest { success: values.iter().enumerate().map(operation).collect(), ..Default::default() })
        .await
        .unwrap();
    delete(&group, "k").await;

    let request = WatchCreateRequest { prev_kv: true, ..watch("k", 1) };
    let (whole, _) = Watcher::of(group.channel(0), request.clone()).await.catch_up().await;
    let (split, _) = Watcher::of(group.channel(0), WatchCreateRequest { fragment: true, ..request })
        .await
        .catch_up()
        .await;
    let shape = |responses: &[WatchResponse]| {
        responses.iter().map(|r| (r.events.len(), r.fragment)).collect::<Vec<_>>()
    };
    assert_eq!(shape(&whole), [(5, false); 2]);
    assert_eq!(shape(&split), [(1, true), (2, true), (2, false)].repeat(2));
    assert!(whole.iter().flat_map(|r| &r.events).eq(split.iter().flat_map(|r| &r.events)));
    assert!(whole[0].events.iter().map(|event| &event.kv.as_ref().unwrap().value).eq(&values));
    assert!(
        whole[1].events.iter().map(|event| &event.prev_kv).eq(whole[0].events.iter().map(|event| &event.kv))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stalled_watcher_holds_no_files_and_is_told_what_it_has_missed() {
    let group = Group::new(1).await.with_arguments(&["--max-disk", "32MiB"]).started().await;
    let mut stalled = Watcher::of(group.channel(0), watch("key/", 0)).await;
    let mut quiet = Watcher::of(group.channel(0), watch("other", 0)).await;
    group.fill((0..1000).map(|n| n % 10)).await;
    assert!(disk_use(&group.data(0)) <= 32 << 20);
    let revision = group.put(put("other", "")).await;
    assert_eq!(outline(&quiet.events(1).await), [format!("put other@{revision}")]);

    // It gets what was on its way, without a gap. Then it is cancelled, or its stream ends in mid-response.
    let mut next = 2;
    loop {
        match stalled.try_next().await {
            Ok(response) if response.canceled => break assert!(response.compact_revision > next),
            Ok(response) => {
                assert_eq!(response.events[0].kv.as_ref().unwrap().mod_revision, next);
                next += response.events.len() as i64;
            }
            Err(status) => {
                assert!([Code::Unavailable, Code::Internal].contains(&status.code()), "{status}");
                break assert!(
                    Watcher::of(group.channel(0), watch("key/", next)).await.next().await.compact_revision
                        > next
                );
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn progress_comes_after_every_event_and_never_before_a_watchs_start() {
    let group = Group::new(1).await.with_arguments(&["--watch-progress-interval", "100ms"]).started().await;
    group.fill(0..100).await;
    let (responses, revision) = Watcher::of(group.channel(0), watch("key/", 1)).await.catch_up().await;
    assert_eq!((responses.iter().map(|response| response.events.len()).sum::<usize>(), revision), (100, 101));

    let mut early = Watcher::of(
        group.channel(0),
        WatchCreateRequest { progress_notify: true, watch_id: 7, ..watch("none", 104) },
    )
    .await;
    early.send(RequestUnion::ProgressRequest(WatchProgressRequest {}));
    group.fill(0..2).await;
    let reports = [early.next().await, early.next().await]
        .map(|response| (response.watch_id, response.header.unwrap().revision));
    assert_eq!(reports, [(-1, 103), (7, 103)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_takes_requests_in_the_middle_of_a_long_replay() {
    let group = Group::new(1).await.started().await;
    group.fill(0..400).await;
    // The replay is several times what the connection holds, so it cannot end before the client reads.
    let mut watcher = Watcher::of(group.channel(0), watch("key/", 1)).await;
    watcher.send(RequestUnion::CancelRequest(WatchCancelRequest { watch_id: 0 }));
    let (responses, _) = watcher.catch_up().await;
    assert!(responses.len() < 400 && responses.last().unwrap().canceled, "{}", responses.len());
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_stream_that_requires_a_leader_ends_without_one() {
    let mut group = Group::new(3).await.started().await;
    let mut strict =
        eventually("it has a master", async || Watcher::open(group.channel(0), true).await.ok()).await;
    let mut patient = Watcher::of(group.channel(0), watch("a", 0)).await;
    group.kill(&[1, 2]);
    for status in
        [strict.try_next().await.unwrap_err(), Watcher::open(group.channel(0), true).await.err().unwrap()]
    {
        assert_eq!((status.code(), status.message()), (Code::Unavailable, "etcdserver: no leader"));
    }
    group.start(1);
    group.put(put("a", "")).await;
    assert_eq!(outline(&patient.events(1).await), ["put a@2"]);
    group.process(0).signal(Signal::TERM);
    assert_eq!(patient.try_next().await.unwrap_err().message(), "etcdserver: server stopped");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_watch_command_misses_and_repeats_nothing_while_each_node_is_killed() {
    let mut group = Group::new(3).await.started().await;
    let endpoints = group.endpoints().join(",");
    let arguments =
        ["watch", "a/", "--prefix", "--from-revision", "1", "--timeout", "2m", "--endpoints", &endpoints];
    let (mut text, _json) = (
        group.spawn(BINARY, &arguments, "text"),
        group.spawn(BINARY, &[&arguments[..], &["--json"]].concat(), "json"),
    );
    for node in group.nodes() {
        group.put(put(format!("a/{node}"), b"x\n\xff".to_vec())).await;
        group.printed("text", &format!("a/{node}")).await;
        group.kill(&[node]);
        group.start(node);
        group.settled().await;
    }
    delete(&group, "a/1").await;
    let expected = "2\tput\ta/0\tx\\n\\xff\n3\tput\ta/1\tx\\n\\xff\n4\tput\ta/2\tx\\n\\xff\n5\tdelete\ta/1\n";
    assert_eq!(group.printed("text", "delete\ta/1\n").await, expected);
    let lines: Vec<Value> = group
        .printed("json", "delete")
        .await
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert_eq!(
        (&lines[0]["value_base64"], &lines[3]),
        (&json!("eAr/"), &json!({ "type": "delete", "revision": 5, "key": "a/1" }))
    );
    text.signal(Signal::INT);
    assert!(text.exit().await.success());

    compact(&group, 4).await;
    group.settled().await;
    let refused = group.command(&["watch", "a/0", "--from-revision", "2"]).await;
    assert_eq!(refused.stderr, "error: revision 2 is compacted; the oldest that can be watched is 4\n");
}
