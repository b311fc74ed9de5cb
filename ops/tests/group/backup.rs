//! `backup`, `restore`, `verify` and `space`.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use matchpoint_client::etcd::{CompactionRequest, KeyValue, RangeRequest};
use matchpoint_client::v1::BackupRequest;
use matchpoint_client::v1::backup_client::BackupClient;
use matchpoint_client::v1::backup_response::Part;
use matchpoint_client::{Client, Error};
use serde_json::{Value, json};

use crate::harness::{BINARY, Group, Output, Workload, copy_directory, eventually, metric, prefix, put, run};

const VALUE_BYTES: usize = 64 << 10;

/// Its log files have a little over a mebibyte.
async fn small_disk(size: usize) -> Group {
    let mut group = Group::new(size).await;
    group.extra_arguments = vec!["--max-disk".into(), "64MiB".into()];
    group
}

/// Returns the last revision.
async fn write(client: &Client, numbers: Range<usize>) -> i64 {
    let mut revision = 0;
    for number in numbers {
        let response =
            client.put(put(format!("k/{number:04}"), vec![rand::random::<u8>(); VALUE_BYTES])).await;
        revision = response.unwrap().header.unwrap().revision;
    }
    revision
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

async fn back_up(group: &Group, path: &Path, more: &[&str]) -> Output {
    group.command(&[&["backup", "--json", text(path)], more].concat()).await
}

async fn restore(backup: &Path, name: &str, to: &Path) -> Output {
    run(BINARY, &["restore", "--json", text(backup), "--name", name, "--data-dir", text(to)], b"").await
}

async fn verify(path: &Path) -> Output {
    run(BINARY, &["verify", "--json", text(path)], b"").await
}

/// Restores the backup on these members of a new group, and checks that every member holds `expected`.
async fn assert_restores(
    backup: &Path,
    size: usize,
    members: &[usize],
    revision: i64,
    expected: &[KeyValue],
) {
    let group = small_disk(size).await;
    for &node in members {
        let summary = restore(backup, &format!("n{}", node + 1), &group.data(node)).await.json();
        assert_eq!((&summary["revision"], &summary["keys"]), (&json!(revision), &json!(expected.len())));
    }
    let group = group.started().await;
    assert_eq!(group.settled().await.revision, revision as u64);
    for node in group.nodes() {
        assert!(group.contents(node).await == expected, "node {node} holds other keys");
    }
    let older = group.client().range(RangeRequest { revision: revision - 1, ..prefix("") }).await;
    assert!(older.unwrap_err().to_string().contains("compacted"));
    assert_eq!(write(&group.client(), 0..1).await, revision + 1);
}

#[track_caller]
fn assert_refused(output: Output, words: &str) {
    assert!(output.code == Some(1) && output.stderr.contains(words), "expected {words:?} in {output:?}");
}

/// Each file under a directory, with its bytes.
fn files(directory: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| {
        if path.is_dir() { files(&path) } else { [(path.clone(), fs::read(path).unwrap())].into() }
    };
    paths.flat_map(read).collect()
}

fn flip(path: &Path, offset: usize) {
    let mut bytes = fs::read(path).unwrap();
    bytes[offset] ^= 1;
    fs::write(path, bytes).unwrap();
}

/// The faults that `verify` lists.
async fn faults(path: &Path) -> Vec<Value> {
    let output = verify(path).await;
    assert_eq!(output.code, Some(1), "{output:?}");
    serde_json::from_str::<Value>(&output.stdout).unwrap()["faults"].as_array().unwrap().clone()
}

#[tokio::test]
async fn a_backup_under_load_restores_to_exactly_its_revision_on_one_member_or_on_all() {
    let (group, backup) = (small_disk(3).await.started().await, tempfile::tempdir().unwrap());
    let mut workload = Workload::start(&group);
    let acknowledged = write(&group.client(), 0..50).await;
    workload.progress().await;
    let revision = back_up(&group, backup.path(), &[]).await.json()["revision"].as_i64().unwrap();
    workload.progress().await;
    let expected = group.client().range(RangeRequest { revision, ..prefix("") }).await.unwrap();
    assert!(acknowledged <= revision && revision < expected.header.unwrap().revision);
    drop((workload, group));

    let before = files(backup.path());
    assert_eq!(verify(backup.path()).await.json()["revision"], revision);
    assert_restores(backup.path(), 3, &[1], revision, &expected.kvs).await;
    assert_restores(backup.path(), 3, &[0, 1, 2], revision, &expected.kvs).await;
    assert!(files(backup.path()) == before);
}

#[tokio::test]
async fn an_incremental_backup_goes_to_the_same_node_sends_little_and_stands_alone() {
    let (group, directory) = (small_disk(3).await.started().await, tempfile::tempdir().unwrap());
    let [full, later] = ["full", "later"].map(|name| directory.path().join(name));
    write(&group.client(), 0..100).await;
    let first =
        run(BINARY, &["backup", "--json", text(&full), "--endpoints", &group.endpoint(2)], b"").await.json();
    let (before, revision) = (files(&full), write(&group.client(), 100..103).await);
    let second = back_up(&group, &later, &["--since", text(&full)]).await.json();

    let bytes = |summary: &Value, field| summary[field].as_u64().unwrap();
    assert_eq!((&second["name"], bytes(&first, "reused_bytes")), (&json!("n3"), 0));
    assert_eq!(bytes(&second, "reused_bytes"), bytes(&first, "transferred_bytes"));
    assert!(bytes(&second, "transferred_bytes") < 5 * VALUE_BYTES as u64, "{second}");
    assert_eq!(fs::metadata(later.join("log/0000000001.log")).unwrap().nlink(), 2);
    assert!(files(&full) == before, "the earlier backup has changed");

    fs::remove_dir_all(full).unwrap();
    let expected = group.contents(2).await;
    drop(group);
    assert_eq!(verify(&later).await.json()["faults"], json!([]));
    assert_restores(&later, 1, &[0], revision, &expected).await;
}

#[tokio::test]
async fn damage_to_a_backup_is_named_by_verify_and_refused_by_restore_and_by_a_later_backup() {
    let group = small_disk(1).await.started().await;
    let [sound, damaged, target] =
        ["sound", "damaged", "target"].map(|name| group.directory.path().join(name));
    write(&group.client(), 0..60).await;
    back_up(&group, &sound, &[]).await.success();

    type Harm = fn(&Path);
    let remove: Harm = |path| fs::remove_file(path).unwrap();
    let edit: Harm =
        |path| fs::write(path, fs::read_to_string(path).unwrap().replace("\"n1\"", "\"n2\"")).unwrap();
    let cases: [(&str, Harm, &str); 6] = [
        ("log/0000000002.log", |path| flip(path, 200_000), "is damaged"),
        ("log/0000000001.log", remove, "the file is missing"),
        ("log/manifest", |path| flip(path, 14), "is damaged"),
        ("log/manifest", remove, "the file is missing"),
        ("backup.manifest", edit, "is not a backup"),
        ("backup.manifest", remove, "is not a backup"),
    ];
    for (name, harm, words) in cases {
        copy_directory(&sound, &damaged);
        let path = damaged.join(name);
        harm(&path);
        let found = faults(&damaged).await;
        assert!(found.len() == 1 && found[0]["path"] == text(&path), "{name}: {found:?}");
        if name == "log/0000000002.log" {
            assert!((200_000 - found[0]["offset"].as_u64().unwrap()) < 2 * VALUE_BYTES as u64);
        }
        for output in [
            restore(&damaged, "n1", &target).await,
            back_up(&group, &target, &["--since", text(&damaged)]).await,
        ] {
            assert!(output.stderr.contains(text(&path)), "{output:?}");
            assert_refused(output, words);
        }
        assert!(!target.exists());
    }
}

#[tokio::test]
async fn verify_checks_a_stopped_nodes_log_and_identity_and_changes_nothing() {
    let mut group = small_disk(1).await.started().await;
    let (data, revision) = (group.data(0), write(&group.client(), 0..40).await);
    assert_refused(verify(&data).await, "is locked by a running process");
    group.stop(0).await;
    let (before, report) = (files(&data), verify(&data).await.json());
    assert_eq!((&report["kind"], &report["revision"]), (&json!("data directory"), &json!(revision)));
    assert!(files(&data) == before);

    let harmed = ["identity", "log/0000000001.log"].map(|name| data.join(name));
    harmed.iter().for_each(|path| flip(path, 40));
    let found: Vec<_> =
        faults(&data).await.iter().map(|fault| PathBuf::from(fault["path"].as_str().unwrap())).collect();
    assert_eq!(found, harmed);
}

#[tokio::test]
async fn wrong_paths_and_targets_that_are_not_empty_are_refused_and_left_as_they_are() {
    let mut group = small_disk(1).await.started().await;
    let [backup, used, empty, absent] =
        ["backup", "used", "empty", "absent"].map(|name| group.directory.path().join(name));
    let (notes, nested) = (used.join("notes"), absent.join("nested"));
    [&used, &empty].into_iter().for_each(|path| fs::create_dir(path).unwrap());
    fs::write(&notes, "mine").unwrap();
    back_up(&group, &backup, &[]).await.success();

    for target in [&used, &notes, &backup, &group.data(0)] {
        assert_refused(back_up(&group, target, &[]).await, "give a new or empty directory");
        assert_refused(restore(&backup, "n1", target).await, "give a new or empty directory");
    }
    for source in [&used, &notes, &empty, &absent, &group.data(0)] {
        assert_refused(restore(source, "n1", &nested).await, "is not a backup");
        assert_refused(back_up(&group, &nested, &["--since", text(source)]).await, "is not a backup");
    }
    assert_refused(verify(&used).await, "is not a backup or a data directory");
    assert_refused(verify(&absent).await, "cannot read");
    assert_refused(
        run(BINARY, &["space", "--data-dir", text(&backup)], b"").await,
        "holds no Matchpoint data",
    );

    group.stop(0).await;
    for target in [&nested, &empty] {
        assert_refused(back_up(&group, target, &["--timeout", "200ms"]).await, "no node could serve");
    }
    assert!(!absent.exists() && fs::read_dir(&empty).unwrap().count() == 0);
    assert_eq!(files(&used), [(notes, b"mine".to_vec())].into());
}

#[tokio::test]
async fn a_node_without_a_quorum_gives_a_backup_only_if_a_stale_one_is_allowed() {
    let mut group = small_disk(3).await.started().await;
    let (backup, revision) = (group.directory.path().join("backup"), write(&group.client(), 0..3).await);
    group.settled().await;
    group.kill(&[1, 2]);
    group.status_when(0, "the node has no master", |status| status.master.is_none()).await;
    assert_refused(back_up(&group, &backup, &["--timeout", "1s"]).await, "--allow-stale");
    assert_eq!(back_up(&group, &backup, &["--allow-stale"]).await.json()["revision"], revision);
}

#[tokio::test]
async fn space_shows_the_files_that_a_backup_protects_until_the_disk_runs_short() {
    let mut group = small_disk(1).await.started().await;
    let (client, space) =
        (group.client(), async || group.command(&["space", "--json"]).await.json()[0].take());
    write(&client, 0..400).await;
    // Each has a connection of its own, which it fills.
    let start = async |client: Client| client.backup(BackupRequest::default(), None).await;
    let (mut unread, second) = (start(group.client()).await.unwrap(), start(group.client()).await.unwrap());
    let third = start(group.client().with_timeout(Duration::from_secs(1))).await;
    assert!(matches!(third, Err(Error::Unavailable(_))));
    drop(second);

    // The last files are among those that wait to be sent.
    let revision = write(&client, 300..400).await;
    // The node may have moved the horizon this far by itself.
    _ = client.compact(CompactionRequest { revision, ..Default::default() }).await;
    let report = eventually("the backup keeps reserved files", async || {
        write(&client, 0..1).await;
        Some(space().await).filter(|report| report["holders"]["backup"]["reserved_bytes"].as_u64() > Some(0))
    })
    .await;
    let listed = report["files"].as_array().unwrap();
    let sum = |state: &str| -> u64 {
        listed.iter().filter(|file| file["state"] == state).map(|file| file["bytes"].as_u64().unwrap()).sum()
    };
    assert_eq!(
        (&report["active_bytes"], &report["reserved_bytes"]),
        (&json!(sum("active")), &json!(sum("reserved")))
    );
    assert!(listed.iter().any(|file| file["utilization_percent"].as_u64() > Some(90)));
    assert!((1..=64 << 20).contains(&report["capacity_bytes"].as_u64().unwrap()));

    // The disk has room for these keys, but not for the backup's files as well.
    eventually("the backup loses its files", async || {
        write(&client, 0..500).await;
        space().await["holders"]["backup"].is_null().then_some(())
    })
    .await;
    let ending = eventually("the backup ends", async || unread.next_piece().await.err()).await;
    assert!(ending.to_string().contains("too short of space"), "{ending}");

    group.stop(0).await;
    let table = run(BINARY, &["space", "--data-dir", text(&group.data(0))], b"").await.success();
    assert!(
        ["n1 at", "PROTECTED BY", " active ", "VLSN index protects"]
            .iter()
            .all(|words| table.contains(words)),
        "{table}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_caller_of_an_earlier_release_gets_a_listing_without_tombstones() {
    let group = Group::new(1).await.started().await;
    let mut earlier = BackupClient::new(group.channel(0));
    // The cleaner races the backup, so the delete is repeated until a tombstone is seen just before.
    let (endpoint, request) = (group.endpoint(0), BackupRequest::default());
    eventually("a tombstone is left", async || {
        group.leave_a_tombstone().await;
        metric(&endpoint, "tombstones").await.filter(|&count| count > 0.0)
    })
    .await;
    let mut messages = earlier.take(request).await.unwrap().into_inner();
    let Some(Part::Start(start)) = messages.message().await.unwrap().unwrap().part else {
        panic!("no listing")
    };
    assert!(!matchpoint_engine::Listing::decode(&start.listing).unwrap().has_tombstones());
}
