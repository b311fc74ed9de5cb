//! What a user with some permissions can do. All of it goes through a replica, so the master judges the writes.

use std::time::Duration;

use matchpoint_client::Code::{Ok as Done, PermissionDenied as Denied};
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::*;
use matchpoint_client::{Allow, Conflict, Keys, LockMode, TransactionOptions};
use serde_json::json;

use super::*;

/// `ada` may do anything under `rw/`, and only read under `r/` or write under `w/`, in two databases.
async fn group() -> (Group, Client, usize) {
    let group = Group::new(3).await.started().await.with_users().await;
    let root = group.client();
    for name in ["default", "other", "hidden"] {
        let database = root.open_database(name).await.unwrap();
        for (allow, prefix) in [(Allow::ReadWrite, "rw/"), (Allow::Read, "r/"), (Allow::Write, "w/")] {
            database.put(format!("{prefix}key"), "value").await.unwrap();
            if name != "hidden" {
                root.grant_permission("app", allow, name, Keys::prefix(prefix)).await.unwrap();
            }
        }
    }
    let replica = group.others(group.master().await)[0];
    let ada = group.ada(replica);
    (group, ada, replica)
}

#[tokio::test(flavor = "multi_thread")]
async fn by_etcds_api_the_gateway_and_the_console() {
    let (group, ada, replica) = group().await;
    let (root, token) =
        (group.client(), format!("Authorization: {}", group.log_in(0, "ada", PASSWORD).await.unwrap()));
    let post = async |path: &str, body: serde_json::Value| {
        http(&group.endpoint(replica), &format!("POST {path}"), &[&token], &body.to_string()).await
    };
    let encoded = |text: &str| base64::Engine::encode(&base64::prelude::BASE64_STANDARD, text);
    let txn =
        |request| TxnRequest { failure: vec![RequestOp { request: Some(request) }], ..Default::default() };
    for (prefix_text, reads, writes) in
        [("rw/", true, true), ("r/", true, false), ("w/", false, true), ("x/", false, false)]
    {
        let (key, expected) =
            (
                bytes::Bytes::from(format!("{prefix_text}key")),
                |is_allowed| if is_allowed { Done } else { Denied },
            );
        let compare = vec![Compare { key: key.clone(), ..Default::default() }];
        let delete = |prev_kv| DeleteRangeRequest { key: key.clone(), prev_kv, ..Default::default() };
        let reading = [
            code(ada.range(prefix(prefix_text)).await),
            code(ada.range(RangeRequest { serializable: true, ..get(key.clone()) }).await),
            code(ada.txn(TxnRequest { compare, ..Default::default() }).await),
            code(ada.dump(prefix_text.into()).await),
            code(ada.watch(watch(prefix_text, 0)).await),
        ];
        assert_eq!(reading, [expected(reads); 5], "{prefix_text}");
        let nested = txn(Request::RequestTxn(txn(Request::RequestPut(put(key.clone(), "")))));
        let writing = [
            code(ada.delete_range(delete(false)).await),
            code(ada.put(put(key.clone(), "")).await),
            code(ada.txn(nested).await),
        ];
        assert_eq!(writing, [expected(writes); 3], "{prefix_text}");
        let both = [
            code(ada.delete_range(delete(true)).await),
            code(ada.put(PutRequest { prev_kv: true, ..put(key.clone(), "") }).await),
        ];
        assert_eq!(both, [expected(reads && writes); 2], "{prefix_text}");

        let (name, status) =
            (encoded(&format!("{prefix_text}new")), |is_allowed| if is_allowed { 200 } else { 403 });
        for (path, is_allowed) in [
            ("/console/api/record", reads),
            ("/console/api/save", reads && writes),
            ("/v3/kv/range", reads),
            ("/v3/kv/put", writes),
            ("/v3/lock/lock", reads && writes),
        ] {
            let answer = post(path, json!({ "key": name, "name": name, "value": "", "revision": 0 })).await;
            assert_eq!(answer.status, status(is_allowed), "{path} {prefix_text}: {answer:?}");
        }
    }
    assert_eq!(code(ada.range(RangeRequest { range_end: "rw0".into(), ..get("r/") }).await), Denied);
    let shown = post("/console/api/keys", json!({ "database": "other" })).await.json();
    assert_eq!(
        shown["records"].as_array().unwrap().iter().map(|record| &record["key"]).collect::<Vec<_>>(),
        [&encoded("r/key"), &encoded("rw/key")]
    );
    assert_eq!(post("/console/api/keys", json!({ "database": "hidden" })).await.json()["records"], json!([]));

    // A lease is no way to another's keys.
    let (theirs, own) =
        (group.grant(600).await, ada.lease_grant(LeaseGrantRequest { id: 0, ttl: 600 }).await.unwrap().id);
    root.put(PutRequest { lease: theirs, ..put("x/held", "") }).await.unwrap();
    for (id, expected) in [(theirs, 403), (own, 200)] {
        for path in ["/v3/kv/put", "/v3/lease/timetolive", "/v3/lease/revoke"] {
            let body = json!({ "ID": id.to_string(), "lease": id.to_string(), "keys": true, "key": encoded("rw/held") });
            assert_eq!(post(path, body).await.status, expected, "{path}");
        }
    }
    assert_eq!((group.count("x/").await, group.count("r/").await), (1, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn by_the_native_api() {
    let (group, ada, _) = group().await;
    let (root, other, hidden) =
        (group.client(), ada.open_database("other").await.unwrap(), ada.database("hidden"));
    for (database, prefix, reads, writes) in [
        (&other, "rw/", true, true),
        (&other, "r/", true, false),
        (&other, "w/", false, true),
        (&hidden, "rw/", false, false),
    ] {
        let (key, txn, expected) =
            (
                format!("{prefix}key"),
                ada.begin().await.unwrap(),
                |is_allowed| if is_allowed { Done } else { Denied },
            );
        let reading = [
            code(database.get(&key).await),
            code(database.count(Keys::prefix(prefix)).await),
            code(database.scan(Keys::prefix(prefix)).collect().await),
            code(txn.get(database, &key).await),
            code(txn.scan(database, Keys::prefix(prefix)).collect().await),
        ];
        assert_eq!(reading, [expected(reads); 5], "{prefix}");
        assert_eq!(code(txn.put(database, &key, "").await), expected(writes));
        assert_eq!(code(txn.lock(database, &key, LockMode::Shared).await), expected(writes));
        txn.commit().await.unwrap();
        assert_eq!(
            [code(database.put(&key, "").await), code(database.delete(&key).await)],
            [expected(writes); 2]
        );
        assert_eq!(code(database.add_within(&key, 0, 1..).await), expected(reads && writes));
        assert_eq!(code(database.put_if_absent(&key, "").await), expected(reads && writes));
    }
    let names: Vec<_> = ada.databases().await.unwrap().into_iter().map(|database| database.name).collect();
    assert_eq!(names, ["default", "other"]);
    let wholes = [
        code(ada.truncate_database("other").await),
        code(ada.drop_database("other").await),
        code(ada.rename_database("hidden", "x").await),
        code(ada.open_database("hidden").await),
    ];
    assert_eq!(wholes, [Denied; 4]);
    assert_eq!(code(ada.sequence("r/ids", 1).next().await), Denied);

    for (client, id) in [(&root, "theirs"), (&ada, "own")] {
        let txn = client.begin().await.unwrap();
        txn.put(&other, format!("rw/{id}"), "").await.unwrap();
        txn.prepare(id).await.unwrap();
    }
    assert_eq!(
        ada.prepared().await.unwrap().iter().map(|prepared| &prepared.id[..]).collect::<Vec<_>>(),
        ["own"]
    );
    assert_eq!(
        [code(ada.roll_back_prepared("theirs").await), code(ada.commit_prepared("own").await)],
        [Denied, Done]
    );

    // Preparing would hold off the writers of a key that she may only read.
    let txn = ada.begin().await.unwrap();
    txn.get(&other, "r/key").await.unwrap();
    assert_eq!(code(txn.prepare("fence").await), Denied);

    // Once the permission has gone, a transaction keeps no lock, and what it has written is not committed.
    let txn = ada.begin_with(TransactionOptions::new().timeout(Duration::from_secs(3600))).await.unwrap();
    txn.put(&other, "rw/late", "").await.unwrap();
    txn.lock(&other, "rw/locked", LockMode::Exclusive).await.unwrap();
    root.revoke_permission("app", "other", Keys::prefix("rw/")).await.unwrap();
    eventually("her lock is free", async || root.database("other").put("rw/locked", "").await.ok()).await;
    assert!(matches!(txn.commit().await, Err(Error::Conflict { kind: Conflict::Changed, .. })));
    assert_eq!(root.database("other").get("rw/late").await.unwrap(), None);

    let own = ada.access_rules().await.unwrap();
    assert_eq!((own.users.len(), own.roles.len(), root.access_rules().await.unwrap().users.len()), (1, 1, 2));
}
