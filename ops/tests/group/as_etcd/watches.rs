use futures_util::{StreamExt, stream};
use matchpoint_client::etcd::kv_client::KvClient;
use matchpoint_client::etcd::watch_client::WatchClient;
use matchpoint_client::etcd::watch_request::RequestUnion;
use matchpoint_client::etcd::*;

use super::*;

fn one_key(key: &'static str, start_revision: i64) -> WatchCreateRequest {
    WatchCreateRequest { key: key.into(), start_revision, ..Default::default() }
}

/// Whether a watch is cancelled as compacted.
async fn ends(group: &Group, request: WatchCreateRequest) -> bool {
    let (responses, _) = Watcher::of(group.channel(0), request).await.catch_up().await;
    responses.iter().any(|response| response.compact_revision > 0)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_goes_on_behind_the_automatic_horizon_only_where_it_has_missed_nothing() {
    let mut group = Group::new(1).await.with_arguments(&["--history-retention", "2s"]).started().await;
    for key in ["changed", "deleted", "quiet"] {
        group.put(put(key, "")).await;
    }
    let start = group.put(put("other", "")).await;
    let _waiting = Watcher::of(group.channel(0), one_key("quiet", start)).await;
    group.put(put("changed", "again")).await;
    group.command(&["del", "deleted"]).await.success();
    let last = group.put(put("other", "")).await;
    // Nothing more is written. The floor has come with one of those writes, or takes a revision of its own.
    eventually("a watch from before the horizon goes on", async || {
        group.kv(0).range(RangeRequest { revision: last - 1, ..get("other") }).await.err()?;
        (!ends(&group, one_key("quiet", start)).await).then_some(())
    })
    .await;
    group.stop(0).await;
    group.start_with(0, &[("--history-retention", "0")]);
    group.settled().await;

    let mut quiet = Watcher::of(group.channel(0), one_key("quiet", start)).await;
    let revision = group.put(put("quiet", "now")).await;
    assert_eq!(outline(&quiet.events(1).await), [format!("put quiet@{revision}")]);
    assert!(!ends(&group, one_key("changed", last)).await);
    for request in [one_key("changed", start), one_key("deleted", start), watch("quiet", start)] {
        assert!(ends(&group, request.clone()).await, "{request:?}");
    }
    group.client().compact(CompactionRequest { revision, physical: false }).await.unwrap();
    assert!(ends(&group, one_key("changed", last)).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restore_with_a_bump_uses_no_revision_twice_and_ends_old_watches() {
    let mut group = Group::new(1).await.started().await;
    let kept = group.put(put("key", "kept")).await;
    group.command(&["backup", &group.path("backup")]).await.success();
    let lost = group.put(put("key", "lost")).await;
    group.kill(&[0]);
    std::fs::remove_dir_all(group.data(0)).unwrap();
    let restore = async |directory: &str, flags: &[&str]| {
        let words = ["restore", &group.path("backup"), "--name", "n1", "--data-dir", &group.path(directory)];
        run(BINARY, &[&words, flags].concat(), b"").await
    };
    assert!(restore("unbumped", &[]).await.stderr.contains("--bump-revision"));
    assert_eq!(restore("n1", &["--bump-revision", "1000"]).await.stderr, "");
    group.start(0);
    let found = group.client().range(get("key")).await.unwrap();
    assert_eq!((found.header.unwrap().revision, found.kvs[0].mod_revision), (kept + 1000, kept));
    for request in [watch("", lost + 1), one_key("key", lost + 1)] {
        assert!(ends(&group, request).await);
    }
    assert_eq!(group.put(put("key", "new")).await, kept + 1001);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_is_still_joining_says_no_leader_only_to_a_watch_that_requires_one() {
    let mut group = Group::idle(3);
    group.start(0);
    http(&group.endpoint(0), "GET /livez", &[], "").await;
    let refusal =
        async |requires_leader| Watcher::open(group.channel(0), requires_leader).await.err().unwrap();
    let (patient, impatient) = tokio::join!(refusal(false), refusal(true));
    assert_eq!(impatient.message(), "etcdserver: no leader");
    assert!(
        patient.code() == tonic::Code::Unavailable && patient.message() != impatient.message(),
        "{patient}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_half_closed_stream_ends_with_its_last_watch() {
    let group = Group::new(1).await.started().await;
    let (channel, create) = (group.channel(0), RequestUnion::CreateRequest(one_key("key", 0)));
    let open = async |requests: Vec<RequestUnion>| {
        let requests = requests.into_iter().map(|request| WatchRequest { request_union: Some(request) });
        WatchClient::new(channel.clone()).watch(stream::iter(requests)).await.unwrap().into_inner()
    };
    let mut live = open(vec![create.clone()]).await;
    assert!(live.next().await.unwrap().unwrap().created);
    // They are kept unread, as by a client that forgets them.
    let mut cancelled = Vec::new();
    for _ in 0..4200 {
        let cancel = RequestUnion::CancelRequest(WatchCancelRequest { watch_id: 0 });
        cancelled.push(tokio::time::timeout(PATIENCE, open(vec![create.clone(), cancel])).await.unwrap());
    }
    KvClient::new(channel.clone()).put(put("key", "")).await.unwrap();
    assert_eq!(live.next().await.unwrap().unwrap().events.len(), 1);
    assert_eq!(
        cancelled.pop().unwrap().map(|response| response.unwrap().canceled).collect::<Vec<_>>().await,
        [false, true]
    );
}
