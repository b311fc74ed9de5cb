//! `import-etcd`, from a real etcd.

use std::collections::BTreeSet;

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

/// Writes to `etcd` until it is dropped: puts, leased keys, transactions and deletions.
fn keep_writing(etcd: &Client) -> tokio::task::JoinSet<()> {
    let (mut writer, etcd) = (tokio::task::JoinSet::new(), etcd.clone());
    writer.spawn(async move {
        for round in 1..100_000 {
            etcd.lease_grant(LeaseGrantRequest { id: round, ttl: 900 }).await.unwrap();
            let pair =
                |key: i64| PutRequest { lease: round, ..put(format!("key/{}", key % 50), round.to_string()) };
            let success = [round, round + 7]
                .map(|key| RequestOp { request: Some(request_op::Request::RequestPut(pair(key))) });
            etcd.txn(TxnRequest { success: success.into(), ..Default::default() }).await.unwrap();
            if round % 3 == 0 {
                etcd.lease_revoke(round - 1).await.unwrap();
            }
        }
    });
    writer
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn an_import_follows_etcd_until_the_cut_over_and_a_watch_resumes_across_it() {
    let (mut group, hasty) = (Group::new(3).await.started().await, Group::idle(1).started().await);
    let etcd = Etcd::start(group.directory.path()).await;
    let source = Client::for_etcd([etcd.endpoint()]).unwrap().with_timeout(PATIENCE);
    let revision = async || source.range(get("key")).await.unwrap().header.unwrap().revision;
    let advance = async || {
        let start = revision().await;
        eventually("etcd goes on", async || (revision().await > start + 100).then_some(start)).await
    };
    let mut writer = keep_writing(&source);
    advance().await;
    let words =
        ["import-etcd", "--follow", "--from", &etcd.endpoint(), "--endpoints", &group.endpoints().join(",")];
    let mut import = group.spawn(BINARY, &words, "import");
    group.printed("import", "press Ctrl-C").await;
    let seen = advance().await;
    let master = group.master().await;
    group.kill(&[master]);
    advance().await;
    group.start(master);
    import.signal(rustix::process::Signal::INT);
    group.printed("import", "etcd is still written to").await;
    // The answer to its last write may be lost with it.
    writer.shutdown().await;
    source.put(put("last", "")).await.unwrap();
    import.signal(rustix::process::Signal::INT);
    assert!(import.exit().await.success(), "{}", group.printed("import", "").await);

    assert!(group.same_contents().await == source.range(prefix("")).await.unwrap().kvs);
    let last = revision().await;
    let mut histories = Vec::new();
    for channel in [group.channel(0), channel(&etcd.endpoint())] {
        let (mut watcher, mut events) = (Watcher::of(channel, watch("", seen + 1)).await, Vec::new());
        while !events.contains(&format!("put last@{last}")) {
            events.extend(outline(&watcher.events(1).await));
        }
        events.sort();
        histories.push(events);
    }
    assert_eq!(histories[0], histories[1]);
    // The oldest revision that can be watched has its events.
    let oldest = Watcher::of(group.channel(0), watch("", 1)).await.next().await.compact_revision;
    let mut first = Vec::new();
    for channel in [group.channel(0), channel(&etcd.endpoint())] {
        let events = outline(&Watcher::of(channel, watch("", oldest)).await.events(1).await);
        first.push(BTreeSet::from_iter(
            events.into_iter().filter(|event| event.ends_with(&format!("@{oldest}"))),
        ));
    }
    assert_eq!(first[0], first[1]);
    let lease =
        group.client().lease_time_to_live(LeaseTimeToLiveRequest { id: 1, keys: false }).await.unwrap();
    assert!((600..=900).contains(&lease.ttl), "{lease:?}");

    // A write to the group would take one of etcd's revisions.
    let mut import =
        hasty.spawn(BINARY, &[&words[..4], &["--endpoints", &hasty.endpoint(0)]].concat(), "import");
    hasty.printed("import", "press Ctrl-C").await;
    hasty.put(put("stray", "")).await;
    source.put(put("more", "")).await.unwrap();
    assert_eq!(import.exit().await.code(), Some(1));
    hasty.printed("import", "let nothing else write to it").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn an_import_fails_if_etcd_is_written_to_meanwhile_unless_that_is_accepted() {
    let directory = tempfile::tempdir().unwrap();
    let etcd = Etcd::start(directory.path()).await;
    let source = Client::for_etcd([etcd.endpoint()]).unwrap().with_timeout(PATIENCE);
    let _writer = keep_writing(&source);
    for (flags, code) in [(&[][..], 1), (&["--accept-writes"], 0)] {
        // The writer may be stalled for as long as one import takes.
        let output = eventually("an import is overtaken", async || {
            let group = Group::new(1).await.started().await;
            let output = group.command(&[&["import-etcd", "--from", &etcd.endpoint()], flags].concat()).await;
            output.stderr.contains("etcd has gone on to revision").then_some(output)
        });
        assert_eq!(output.await.code, Some(code));
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd and etcdctl"]
async fn users_come_with_their_passwords_from_a_snapshot_or_a_running_etcd() {
    let (mut from_file, mut from_etcd) =
        (Group::new(1).await.started().await, Group::idle(1).started().await);
    let etcd = Etcd::start(from_file.directory.path()).await;
    let source = Client::for_etcd([etcd.endpoint()]).unwrap().with_timeout(PATIENCE);
    source.lease_grant(LeaseGrantRequest { id: 5, ttl: 900 }).await.unwrap();
    for round in 0..40 {
        let pair = |n: u32| PutRequest {
            lease: [0, 5][n as usize % 2],
            ..put(format!("app/{}", n % 3000), vec![7; n as usize % 9000])
        };
        let success = (round * 100..round * 100 + 100)
            .map(|n| RequestOp { request: Some(request_op::Request::RequestPut(pair(n))) });
        source.txn(TxnRequest { success: success.collect(), ..Default::default() }).await.unwrap();
    }
    source
        .delete_range(DeleteRangeRequest { key: "app/1".into(), range_end: "app/2".into(), prev_kv: false })
        .await
        .unwrap();
    let (expected, file) = (source.range(prefix("")).await.unwrap().kvs, from_file.path("snapshot.db"));
    for words in [
        "user add root:secret",
        "user grant-role root root",
        "user add ada:lovelace",
        "user add certified --no-password",
        "role add app",
        "role grant-permission app read app/ --prefix",
        "user grant-role ada app",
        "auth enable",
        &format!("--user root:secret snapshot save {file}"),
    ] {
        run(
            "etcdctl",
            &format!("--endpoints {} {words}", etcd.endpoint()).split(' ').collect::<Vec<_>>(),
            b"",
        )
        .await
        .success();
    }

    let (whole, bad) = (std::fs::read(&file).unwrap(), from_file.path("bad.db"));
    let mut flipped = whole.clone();
    flipped[whole.len() / 2] ^= 1;
    for (bytes, reason) in [
        (&flipped[..], "hash does not match"),
        (&whole[..whole.len() - 32], "no hash at its end"),
        (b"", "not a snapshot"),
    ] {
        std::fs::write(&bad, bytes).unwrap();
        from_file.command(&["import-etcd", "--from-snapshot", &bad]).await.failure(reason);
    }
    let live = ["import-etcd", "--json", "--from", &etcd.endpoint(), "--from-user", "root:secret"];
    from_etcd.command(&live).await.failure("the group would be open to anyone");
    for (group, words) in [
        (&mut from_file, vec!["import-etcd", "--json", "--from-snapshot", &file]),
        (&mut from_etcd, [&live[..], &["--copy-users"]].concat()),
    ] {
        let summary = group.command(&words).await.json();
        assert_eq!([&summary["users"], &summary["leases"], &summary["source_revision"]], [3, 1, 42]);
        group.command(&["get", "app/0"]).await.failure("needs a log-in");
        group.command_as(&["--user=ada:wrong"], &["get", "app/0"]).await.failure("password");
        group.command_as(&["--user=ada:lovelace"], &["get", "app/0"]).await.success();
        group.command_as(&["--user=ada:lovelace"], &["put", "app/0", ""]).await.failure("may not");
        group.log_in_as("root", "secret");
        assert!(group.client().range(prefix("")).await.unwrap().kvs == expected);
    }

    // A follower copies the users as they are at the cut-over.
    let mut followed = Group::idle(1).started().await;
    let endpoint = followed.endpoint(0);
    let words = [&live[..], &["--copy-users", "--follow", "--endpoints", &endpoint]].concat();
    let mut import = followed.spawn(BINARY, &words, "import");
    followed.printed("import", "press Ctrl-C").await;
    for words in ["put late value", "user delete ada"] {
        let line = format!("--endpoints {} --user root:secret {words}", etcd.endpoint());
        run("etcdctl", &line.split(' ').collect::<Vec<_>>(), b"").await.success();
    }
    import.signal(rustix::process::Signal::INT);
    assert!(import.exit().await.success(), "{}", followed.printed("import", "").await);
    followed.command_as(&["--user=ada:lovelace"], &["get", "app/0"]).await.failure("password");
    followed.log_in_as("root", "secret");
    let late = followed.client().range(get("late")).await.unwrap();
    assert_eq!(late.kvs[0].mod_revision, 43);
    followed.printed("import", &format!("\"revision\":{},", late.header.unwrap().revision)).await;
}
