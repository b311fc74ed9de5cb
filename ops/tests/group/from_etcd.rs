//! `import-etcd`, from a real etcd.

use matchpoint_client::Client;
use matchpoint_client::etcd::*;
use matchpoint_client::v1::AdoptRequest;

use crate::harness::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn an_import_keeps_keys_revisions_and_leases_and_goes_on_above_them() {
    let group = Group::new(3).await.started().await;
    let etcd = Etcd::start(group.directory.path()).await;
    let source = Client::for_etcd([etcd.endpoint()]).unwrap().with_timeout(PATIENCE);
    for id in [5, -6] {
        source.lease_grant(LeaseGrantRequest { id, ttl: 900 }).await.unwrap();
    }
    for round in 0..60u32 {
        let pair = |n: u32| PutRequest {
            lease: [0, 5][n as usize % 2],
            ..put([b"\xff", &(n * 37 % 5000).to_be_bytes()[..]].concat(), vec![n as u8; n as usize % 900])
        };
        let success = (round * 100..round * 100 + 100)
            .map(|n| RequestOp { request: Some(request_op::Request::RequestPut(pair(n))) })
            .collect();
        source.txn(TxnRequest { success, ..Default::default() }).await.unwrap();
    }
    source.put(put("gone", "")).await.unwrap();
    source.delete_range(DeleteRangeRequest { key: "gone".into(), ..Default::default() }).await.unwrap();
    let expected = source.range(prefix("")).await.unwrap().kvs;

    let import = async || group.command(&["import-etcd", "--from", &etcd.endpoint(), "--json"]).await;
    let summary = serde_json::json!({ "keys": 5000, "leases": 2, "source_revision": 63, "source_revision_now": 63, "revision": 64, "kept_mod_revisions": true });
    assert_eq!(import().await.json(), summary);
    assert!(group.same_contents().await == expected);
    let lease =
        group.client().lease_time_to_live(LeaseTimeToLiveRequest { id: 5, keys: true }).await.unwrap();
    assert!(lease.granted_ttl == 900 && (600..=900).contains(&lease.ttl) && lease.keys.len() == 2500);
    assert_eq!(Watcher::of(group.channel(0), watch("", 63)).await.next().await.compact_revision, 64);
    let mut resumed = Watcher::of(group.channel(1), watch("", 64)).await;
    group.put(put("new", "")).await;
    assert_eq!(outline(&resumed.events(1).await), ["put new@65"]);

    assert!(import().await.stderr.contains("the group has 5001 keys and 2 leases already"));
    let swapped =
        run(BINARY, &["import-etcd", "--from", &group.endpoint(0), "--endpoints", &etcd.endpoint()], b"")
            .await;
    assert!(swapped.stderr.contains("etcd's addresses belong in --from"), "{swapped:?}");
    group.command(&["del", "", "--prefix"]).await.success();
    assert!(import().await.stderr.contains("has 0 keys and 2 leases already"));
    for id in [5, -6] {
        group.client().lease_revoke(id).await.unwrap();
    }
    assert_eq!(import().await.json()["kept_mod_revisions"], false);
    let without_revisions =
        |pairs: Vec<KeyValue>| pairs.into_iter().map(|pair| KeyValue { mod_revision: 0, ..pair });
    assert!(without_revisions(group.same_contents().await).eq(without_revisions(expected)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_to_adopt_keys_may_be_repeated_and_a_bad_one_changes_nothing() {
    let group = Group::new(1).await.started().await;
    let pair = |key: &'static str, mod_revision| KeyValue {
        key: key.into(),
        create_revision: 4,
        mod_revision,
        version: 2,
        ..Default::default()
    };
    let adopt = async |pairs: &[KeyValue]| {
        group.client().adopt(AdoptRequest { pairs: pairs.into(), ..Default::default() }).await
    };
    for _ in 0..2 {
        assert_eq!(adopt(&[pair("a", 9)]).await.unwrap().revision, 9);
    }
    for (bad, complaint) in [
        (pair("c", 3), "out of range"),
        (pair("c", 10), "not in the order"),
        (pair("b", 30), "one key twice"),
        (KeyValue { lease: 1, ..pair("c", 30) }, "lease 1 does not exist"),
        (KeyValue { version: 3, ..pair("a", 30) }, "another history"),
    ] {
        assert!(
            adopt(&[pair("b", 20), bad]).await.unwrap_err().to_string().contains(complaint),
            "{complaint}"
        );
    }
    assert_eq!(group.contents(0).await, [pair("a", 9)]);

    group.command(&["del", "a"]).await.success();
    let unreachable = group.command(&["import-etcd", "--from", &Group::idle(1).endpoint(0)]).await;
    assert!(unreachable.stderr.contains("cannot read from etcd, so nothing is written"), "{unreachable:?}");
}
