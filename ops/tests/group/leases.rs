//! Leases on real processes. The simulator checks how soon they end.

use std::time::{Duration, Instant};

use matchpoint_client::Client;
use matchpoint_client::etcd::*;

use crate::harness::*;

fn owned(key: impl Into<bytes::Bytes>, lease: i64) -> PutRequest {
    PutRequest { lease, ..put(key, "") }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_renewed_lease_outlives_a_frozen_master_and_then_ends_no_sooner_than_its_time() {
    let group = Group::undisturbed(3).await.started().await;
    let (master, kept, abandoned) = (group.master().await, group.grant(6).await, group.grant(2).await);
    group.put(owned("lease/kept", kept)).await;
    let replicas = Client::new(group.others(master).into_iter().map(|node| group.endpoint(node)))
        .unwrap()
        .with_timeout(PATIENCE);
    let renew = async || {
        let sent_at = Instant::now();
        assert_eq!(replicas.lease_keep_alive(kept).await.unwrap().ttl, 6);
        sent_at
    };
    let paused_at = renew().await;
    group.pause(master);
    eventually("the frozen master's deadline has passed", async || {
        (renew().await > paused_at + Duration::from_secs(7)).then_some(())
    })
    .await;
    group.resume(master);
    group.settled().await;
    let renewed_at = renew().await;
    let ask = async |id| {
        group.client().lease_time_to_live(LeaseTimeToLiveRequest { id, keys: true }).await.unwrap()
    };
    assert_eq!(ask(kept).await.keys, ["lease/kept"]);

    let mut watcher = Watcher::of(group.channel(master), watch("lease/", 3)).await;
    assert_eq!(outline(&watcher.events(1).await), ["delete lease/kept@3"]);
    assert!(renewed_at.elapsed() >= Duration::from_secs(6));
    assert_eq!((ask(abandoned).await.ttl, replicas.lease_keep_alive(kept).await.unwrap().ttl), (-1, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn leases_and_their_keys_survive_a_kill_and_a_restore_from_a_backup() {
    let mut group = Group::new(1).await.started().await;
    let (first, second) = (group.grant(600).await, group.grant(900).await);
    for (key, lease) in [("a", first), ("b", first), ("c", second), ("b", second)] {
        group.put(owned(key, lease)).await;
    }
    group.kill(&[0]);
    let (group, restored) = (group.started().await, Group::idle(1));
    let (backup, data) = (group.directory.path().join("backup"), restored.data(0));
    group.command(&["backup", backup.to_str().unwrap()]).await.success();
    run(
        BINARY,
        &["restore", backup.to_str().unwrap(), "--name", "n1", "--data-dir", data.to_str().unwrap()],
        b"",
    )
    .await
    .success();

    for group in [group, restored.started().await] {
        let left = group
            .client()
            .lease_time_to_live(LeaseTimeToLiveRequest { id: second, keys: true })
            .await
            .unwrap();
        assert!(
            (600..900).contains(&left.ttl) && left.granted_ttl == 900 && left.keys == ["b", "c"],
            "{left:?}"
        );
        group.client().lease_revoke(second).await.unwrap();
        assert_eq!(
            outline(&Watcher::of(group.channel(0), watch("", 5)).await.events(3).await),
            ["put b@5", "delete b@6", "delete c@6"]
        );
        assert_eq!(group.client().leases().await.unwrap().leases, [LeaseStatus { id: first }]);
    }
}

/// The benchmark does this with a million keys.
#[tokio::test(flavor = "multi_thread")]
async fn a_revocation_and_a_range_delete_of_many_keys_are_each_one_revision_and_one_response() {
    let group = Group::new(1).await.with_arguments(&["--cache-size", "1MiB"]).started().await;
    let lease = group.grant(600).await;
    for batch in 0..6 {
        let operation = |key| {
            request_op::Request::RequestPut(owned(
                format!("key/{key:05}"),
                if key % 3 == 0 { 0 } else { lease },
            ))
        };
        let success = (batch * 10_000..(batch + 1) * 10_000)
            .map(|key| RequestOp { request: Some(operation(key)) })
            .collect();
        group.client().txn(TxnRequest { success, ..Default::default() }).await.unwrap();
    }
    let (mut all, mut last) = (
        Watcher::of(group.channel(0), watch("key/", 0)).await,
        Watcher::of(group.channel(0), watch("key/59999", 0)).await,
    );
    assert_eq!(group.client().lease_revoke(lease).await.unwrap().header.unwrap().revision, 8);
    assert_eq!(group.command(&["del", "key/", "--prefix"]).await.success(), "20000\n");
    for (revision, count) in [(8, 40_000), (9, 20_000)] {
        let expected = (0..60_000)
            .filter(|key| (key % 3 == 0) == (revision == 9))
            .map(|key| format!("delete key/{key:05}@{revision}"));
        let events = outline(&all.next().await.events);
        assert!(events.len() == count && events.into_iter().eq(expected));
    }
    assert_eq!(outline(&last.events(1).await), ["delete key/59999@8"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn renewals_alone_do_not_fill_the_disk() {
    let group = Group::new(1)
        .await
        .with_arguments(&["--max-disk", "16MiB", "--history-retention", "1s"])
        .started()
        .await;
    let id = group.grant(600).await;
    let mut watcher = Watcher::of(group.channel(0), watch("key", 0)).await;
    group.put(owned("key", id)).await;
    let renewals = futures_util::stream::iter(std::iter::repeat_n(LeaseKeepAliveRequest { id }, 50_000));
    let mut responses = lease_client::LeaseClient::new(group.channel(0))
        .lease_keep_alive(renewals)
        .await
        .unwrap()
        .into_inner();
    for _ in 0..50_000 {
        assert_eq!(responses.message().await.unwrap().unwrap().ttl, 600);
    }
    eventually("their files go", async || (disk_use(&group.data(0).join("log")) < 700 << 10).then_some(()))
        .await;
    for watcher in [&mut watcher, &mut Watcher::of(group.channel(0), watch("key", 2)).await] {
        assert_eq!(outline(&watcher.events(1).await), ["put key@2"]);
    }
}
