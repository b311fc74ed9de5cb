//! Data that a release stored must open whole in every later one. Never regenerate these directories.

use std::path::Path;

use matchpoint_client::etcd::{LeaseTimeToLiveRequest, RangeRequest};

use crate::harness::*;

/// A killed group that put `key/00` to `key/99`, put `key/00` again, deleted `key/01` and the prefix
/// `key/9`, compacted at 50, took a checkpoint, rolled a put back on n1, and put one more key.
#[tokio::test(flavor = "multi_thread")]
async fn format_1_opens_whole() {
    let group = Group::new(3).await;
    copy_directory(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-1"), group.directory.path());
    assert!(
        group.dump_text(0).await.contains("rollback period: LSN 1/12655 to 1/12851, matchpoint VLSN 106")
    );
    let mut group = group.started().await;

    let at = |revision| RangeRequest { revision, ..prefix("key/") };
    assert_eq!(group.client().range(at(50)).await.unwrap().count, 49);
    assert!(group.client().range(at(49)).await.unwrap_err().to_string().contains("compacted"));
    assert_eq!(group.client().put(put("new", "")).await.unwrap().header.unwrap().revision, 106);

    let mut expected = vec!["after-checkpoint=kept@105".to_string(), "key/00=second@102".into()];
    expected.extend((2..90).map(|key| format!("key/{key:02}=value-{key:02}@{}", key + 2)));
    expected.push("new=@106".into());
    let found = group.finish().await.into_iter();
    let found =
        found.map(|kv| format!("{}={}@{}", kv.key.escape_ascii(), kv.value.escape_ascii(), kv.mod_revision));
    assert_eq!(found.collect::<Vec<_>>(), expected);
}

/// A killed group that started from a backup of `key/000` to `key/299`, which n2 and n3 got by network
/// restores. It then cleaned away 40 versions of `big`, put `key/007` again and deleted `key/008`.
#[tokio::test(flavor = "multi_thread")]
async fn format_2_opens_whole() {
    let group = Group::new(3).await;
    copy_directory(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-2"), group.directory.path());
    let kinds: Vec<_> = group.dump(1).await.into_iter().map(|item| item["kind"].clone()).collect();
    assert!(["LeafDelta", "MovedRecord", "Purge"].iter().all(|kind| kinds.contains(&(*kind).into())));
    for node in group.nodes() {
        run(BINARY, &["verify", group.data(node).to_str().unwrap()], b"").await.success();
    }

    let group = group.started().await;
    let value = |key| if key == 7 { "second".into() } else { format!("value-{key:03}") };
    let mut expected: Vec<_> =
        (0..300).filter(|&key| key != 8).map(|key| format!("key/{key:03}={}", value(key))).collect();
    expected.push("last=kept".into());
    let found = group.same_contents().await.into_iter();
    let found = found.map(|kv| format!("{}={}", kv.key.escape_ascii(), kv.value.escape_ascii()));
    assert_eq!(found.collect::<Vec<_>>(), expected);
    assert_eq!(group.client().put(put("new", "")).await.unwrap().header.unwrap().revision, 48);
}

/// A killed group that imported `a` at revision 40 with lease 1 of 3600 s, and went on at 51. It put `b`
/// and `c` with lease 2, and `d` with lease 3 of 7200 s. Each node then took a checkpoint, and the group
/// revoked lease 2, renewed lease 3 and put `e` with it.
#[tokio::test(flavor = "multi_thread")]
async fn format_3_opens_whole() {
    let group = Group::new(3).await.with_arguments(&["--history-retention", "0"]);
    copy_directory(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-3"), group.directory.path());
    let group = group.started().await;
    let found = group
        .same_contents()
        .await
        .into_iter()
        .map(|kv| format!("{}@{}:{}", kv.key.escape_ascii(), kv.mod_revision, kv.lease));
    assert_eq!(found.collect::<Vec<_>>(), ["a@40:1", "d@54:3", "e@56:3"]);
    for (id, granted_ttl, keys) in [(1, 3600, &["a"][..]), (2, 0, &[]), (3, 7200, &["d", "e"])] {
        let lease =
            group.client().lease_time_to_live(LeaseTimeToLiveRequest { id, keys: true }).await.unwrap();
        assert!(
            lease.granted_ttl == granted_ttl && lease.keys == keys && lease.ttl > granted_ttl - 600,
            "{lease:?}"
        );
    }
    let events = Watcher::of(group.channel(0), watch("", 51)).await.events(6).await;
    assert_eq!(
        outline(&events),
        ["put b@52", "put c@53", "put d@54", "delete b@55", "delete c@55", "put e@56"]
    );
}

/// A killed group that made the databases `users`, `tags` (with duplicates) and `gone`, the sequence `ids`, and
/// a record that lasts for a year, and prepared `g1`. Each node then took a checkpoint. The group dropped `gone`,
/// let a record expire, and took ten numbers.
#[tokio::test(flavor = "multi_thread")]
async fn format_4_opens_whole() {
    let group = Group::new(3).await;
    copy_directory(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-4"), group.directory.path());
    let log = group.dump_text(0).await;
    assert!(log.contains("expire the records") && log.contains("retire database 19"));
    let group = group.started().await;
    let client = group.client();
    assert_eq!(group.command(&["db", "list"]).await.success(), "default\ntags\tduplicates\nusers\n");
    assert_eq!(group.command(&["get", "k", "--db", "tags"]).await.success(), "a\nb\n");
    assert_eq!(client.sequence("ids", 1).next().await.unwrap(), 150);
    let users = client.database("users");
    assert!(users.get_record("yearly").await.unwrap().unwrap().ttl_ms > 31_000_000_000);
    client.commit_prepared("g1").await.unwrap();
    let all = group.command(&["get", "", "--prefix", "--db", "users"]).await.success();
    assert_eq!(all, "ada\t1\npromised\t2\nyearly\t3\n");
}

/// A killed group that n1 was recovered into, 1000 revisions on, after a put of `old`. n2 joined it, and n3 was added as
/// a read replica and moved. It then put `new`. Every address has changed since.
#[tokio::test(flavor = "multi_thread")]
async fn format_5_opens_whole() {
    let group = Group::new(3).await;
    copy_directory(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-5"), group.directory.path());
    let group = group.started().await;
    group.has_members("n1 n2 n3:read-replica").await;
    let found = group
        .same_contents()
        .await
        .into_iter()
        .map(|kv| format!("{}@{}", kv.key.escape_ascii(), kv.mod_revision));
    assert_eq!(found.collect::<Vec<_>>(), ["new@1003", "old@2"]);
}

/// A killed group with authentication enabled, whose user `ada` may read and write under `app/`. It put `app/key`, and
/// she prepared `g1`.
#[tokio::test(flavor = "multi_thread")]
async fn format_5_opens_with_its_users_and_their_passwords() {
    let mut group = Group::new(3).await;
    copy_directory(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-5-users"),
        group.directory.path(),
    );
    group.log_in_as("root", "root-password");
    let mut group = group.started().await;
    group.log_in_as("ada", "ada-password");
    group.client().commit_prepared("g1").await.unwrap();
    let all = group.command(&["get", "app/", "--prefix"]).await.success();
    assert_eq!(all, "app/key\tvalue\napp/promised\tkept\n");
    assert!(
        group.client().put(put("other", "")).await.unwrap_err().to_string().contains("\"ada\" may not write")
    );
}

/// A killed group that put `key/000` to `key/299`, put `key/007` 80 more times and deleted the prefix `key/1`. Each node
/// then took a checkpoint, and the group deleted `key/250`.
#[tokio::test(flavor = "multi_thread")]
async fn format_6_opens_whole() {
    let group = Group::new(3).await.with_arguments(&["--history-retention", "0"]);
    copy_directory(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-6"), group.directory.path());
    for node in group.nodes() {
        assert_eq!(std::fs::read(group.data(node).join("log/manifest")).unwrap()[8], 6);
        run(BINARY, &["verify", group.data(node).to_str().unwrap()], b"").await.success();
    }
    let group = group.started().await;
    for (revision, expected) in [(151, 150), (381, 300), (382, 200), (383, 199)] {
        let request = RangeRequest { revision, count_only: true, ..prefix("key/") };
        assert_eq!(group.client().range(request).await.unwrap().count, expected, "at {revision}");
    }
    let found = group.same_contents().await;
    assert_eq!((found.len(), found[7].version), (199, 81));
}

/// A group that put `key/0000` to `key/1199`, put `own/0000` to `own/1099` with lease 9, and put `own/1090` again with
/// none. It deleted from `key/0010` up to `key/1190`, revoked the lease, put `key/1150` again and stopped. The last
/// checkpoints of n1 and n2 have both tombstones, and n3 had worked them off.
#[tokio::test(flavor = "multi_thread")]
async fn format_7_opens_whole() {
    let group = Group::new(3).await.with_arguments(&["--history-retention", "0"]);
    copy_directory(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-7"), group.directory.path());
    for node in group.nodes() {
        assert_eq!(std::fs::read(group.data(node).join("log/manifest")).unwrap()[8], 7);
        run(BINARY, &["verify", group.data(node).to_str().unwrap()], b"").await.success();
    }
    let group = group.started().await;
    for node in group.nodes() {
        for (revision, expected) in [(4, 2300), (5, 1120), (6, 21), (7, 22)] {
            let request = RangeRequest { revision, count_only: true, ..prefix("") };
            assert_eq!(
                group.kv(node).range(request).await.unwrap().into_inner().count,
                expected,
                "at {revision}"
            );
        }
        let endpoint = group.endpoint(node);
        eventually("it has worked them off", async || {
            metric(&endpoint, "tombstones").await.filter(|&count| count == 0.0)
        })
        .await;
    }
    let found = group.same_contents().await;
    assert_eq!((found.len(), &found[10].value[..], found[10].version), (22, &b"again"[..], 1));
    assert_eq!(found[21].key, "own/1090");
}
