//! Damage in values and in the tree: a read waits for its repair, and what every member has lost fails alone.

use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use matchpoint_client::etcd::{RangeRequest, WatchCreateRequest};
use tonic::{Code, Status};

use crate::harness::*;

fn log_files(group: &Group, node: usize) -> Vec<PathBuf> {
    let files = std::fs::read_dir(group.data(node).join("log")).unwrap().map(|file| file.unwrap().path());
    files.filter(|path| path.extension().is_some_and(|extension| extension == "log")).collect()
}

fn flip(path: &Path, offset: usize) {
    let file = std::fs::File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset as u64).unwrap();
    file.write_all_at(&[byte[0] ^ 1], offset as u64).unwrap();
}

/// Flips a bit wherever the node's log has `text`.
fn damage(group: &Group, node: usize, text: &str) {
    let mut copies = 0;
    for path in log_files(group, node) {
        let bytes = std::fs::read(&path).unwrap();
        for (offset, _) in
            bytes.windows(text.len()).enumerate().filter(|(_, found)| *found == text.as_bytes())
        {
            flip(&path, offset + 1);
            copies += 1;
        }
    }
    assert!(copies > 0, "node {node} does not hold {text:?}");
}

/// Runs `harm` on each node while all are stopped, so that no cache has a sound copy.
async fn restart_with(group: &mut Group, harm: impl AsyncFn(&Group, usize)) {
    group.settled().await;
    for node in group.nodes() {
        group.stop(node).await;
    }
    for node in group.nodes() {
        harm(group, node).await;
        group.start(node);
    }
}

/// Repeats a call for as long as the node says to try again, as it may on a busy machine.
async fn answer<T>(mut call: impl AsyncFnMut() -> Result<T, Status>) -> Result<T, Status> {
    let is_final =
        |result: &Result<T, Status>| !result.as_ref().is_err_and(|status| status.code() == Code::Unavailable);
    eventually("the node answers", async || Some(call().await).filter(is_final)).await
}

async fn own_value(group: &Group, node: usize, key: &'static str) -> Result<Option<String>, Status> {
    let response =
        answer(async || group.kv(node).range(RangeRequest { serializable: true, ..get(key) }).await).await?;
    Ok(response.into_inner().kvs.pop().map(|pair| String::from_utf8(pair.value.into()).unwrap()))
}

/// The message of an error which says that data is lost.
#[track_caller]
fn loss<T: std::fmt::Debug>(result: Result<T, Status>) -> String {
    let status = result.unwrap_err();
    assert_eq!(status.code(), Code::DataLoss, "{status:?}");
    status.message().to_owned()
}

async fn node_ids(group: &Group) -> Vec<u64> {
    group.client().status().await.into_iter().map(|(_, status)| status.unwrap().node_id).collect()
}

/// Waits until the node has no alarm, and then checks all that it has stored.
async fn assert_sound(group: &mut Group, node: usize) {
    group.status_when(node, "it has no alarm", |status| status.alarms.is_empty()).await;
    group.stop(node).await;
    run(BINARY, &["verify", group.data(node).to_str().unwrap()], b"").await.success();
}

#[tokio::test(flavor = "multi_thread")]
async fn values_that_the_cleaner_has_moved_are_repaired_while_a_read_waits() {
    const KEYS: [&str; 3] = ["cold/0", "cold/1", "cold/2"];
    let mut group = Group::new(3).await.with_arguments(&["--max-disk", "64MiB"]).started().await;
    for key in KEYS {
        group.put(put(key, format!("precious {key}"))).await;
    }
    group.fill(0..40).await;
    group.command(&["del", "key/", "--prefix"]).await.success();
    let revision = group.put(put("last", "")).await;
    group.command(&["compact", &revision.to_string()]).await.success();
    for node in group.nodes() {
        let mut maintenance =
            matchpoint_client::etcd::maintenance_client::MaintenanceClient::new(group.channel(node));
        let is_moved = async || {
            maintenance.defragment(matchpoint_client::etcd::DefragmentRequest {}).await.unwrap();
            (!group.data(node).join("log/0000000001.log").exists()).then_some(())
        };
        eventually("the first file goes", is_moved).await;
    }
    let ids = node_ids(&group).await;

    // Each value keeps one sound copy.
    restart_with(&mut group, async |group, node| {
        group
            .others(node)
            .into_iter()
            .for_each(|other| damage(group, node, &format!("precious cold/{other}")));
    })
    .await;
    group.settled().await;
    for node in group.nodes() {
        for key in KEYS {
            assert_eq!(own_value(&group, node, key).await.unwrap(), Some(format!("precious {key}")));
        }
    }
    assert_eq!(node_ids(&group).await, ids);
    assert_sound(&mut group, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_byte_in_every_tree_node_of_one_member_is_repaired_in_place() {
    let mut group = Group::new(3).await.started().await;
    let client = group.client();
    let database = client.database("default");
    let keys = (0..1000).map(|number| format!("key/{number:04}"));
    let batch = keys.fold(matchpoint_client::Batch::new(), |batch, key| batch.put(&database, key, "value"));
    client.apply(batch).await.unwrap();
    // A leaf with a deletion cannot be corrected without another member.
    database.delete("key/0500").await.unwrap();
    let ids = node_ids(&group).await;

    restart_with(&mut group, async |group, node| {
        let is_node = |item: &&serde_json::Value| ["Leaf", "Branch"].iter().any(|kind| item["kind"] == *kind);
        let dump = group.dump(node).await;
        let images: Vec<_> = dump.iter().filter(is_node).collect();
        assert!(images.len() > 3, "{:?}", dump.last());
        for image in images.into_iter().filter(|_| node == 0) {
            let start: usize = image["lsn"].as_str().unwrap().strip_prefix("1/").unwrap().parse().unwrap();
            flip(&log_files(group, node)[0], start + image["bytes"].as_u64().unwrap() as usize - 2);
        }
    })
    .await;
    database.put("key/0501", "again").await.unwrap();
    assert_eq!(group.same_contents().await.len(), 999);
    assert_eq!(node_ids(&group).await, ids);
    group.logged(0, Mark::DamageRepaired).await;
    assert!(!group.data(0).join("damaged").exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_value_that_every_member_has_lost_fails_alone_until_its_key_is_written_or_deleted() {
    let mut group = Group::new(3).await.started().await;
    let first = group.put(put("before", "sound")).await;
    for key in ["written", "deleted"] {
        group.put(put(key, "precious")).await;
    }
    restart_with(&mut group, async |group, node| damage(group, node, "precious")).await;
    group.settled().await;

    for node in group.nodes() {
        for key in ["written", "deleted"] {
            assert!(
                loss(own_value(&group, node, key).await).contains(&format!("the value of key \"{key}\""))
            );
        }
        assert_eq!(own_value(&group, node, "before").await.unwrap().unwrap(), "sound");
        let is_ready =
            async || (http(&group.endpoint(node), "GET /readyz", &[], "").await.status == 200).then_some(());
        eventually("it is ready", is_ready).await;
    }
    group.command(&["get", "written"]).await.failure("write or delete the key");
    assert!(group.command(&["status"]).await.stderr.contains("is lost"));

    // A watch is never handed a history with a hole in it. It is told where it can start instead.
    group
        .status_when(0, "it gives up the entries", |status| status.first_vlsn.is_none_or(|first| first > 4))
        .await;
    let mut watcher = Watcher::of(group.channel(0), watch("", first)).await;
    let start = watcher.next().await.compact_revision;
    assert!(start > first);
    let mut watcher = Watcher::of(
        group.channel(0),
        WatchCreateRequest { key: "later".into(), start_revision: start, ..Default::default() },
    )
    .await;
    group.put(put("later", "")).await;
    assert_eq!(watcher.events(1).await.len(), 1);

    // The rest can still be backed up.
    let backup = group.directory.path().join("backup");
    group.command(&["backup", backup.to_str().unwrap()]).await.success();

    group.command(&["put", "written", "again"]).await.success();
    group.command(&["del", "deleted"]).await.success();
    assert_eq!(group.same_contents().await.len(), 3);
    for node in group.nodes() {
        group.status_when(node, "its alarm ends", |status| status.alarms.is_empty()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_access_policy_refuses_every_request() {
    let mut group = Group::new(3).await.started().await;
    group.put(put("key", "secret")).await;
    group.client().add_role("the-only-role").await.unwrap();
    restart_with(&mut group, async |group, node| damage(group, node, "the-only-role")).await;

    for node in group.nodes() {
        assert!(loss(own_value(&group, node, "key").await).contains("the access policy"));
        assert!(
            loss(answer(async || group.kv(node).put(put("key", "")).await).await)
                .contains("the access policy")
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_prepared_transaction_refuses_every_write_since_it_may_claim_any_key() {
    let mut group = Group::new(3).await.started().await;
    group.put(put("key", "sound")).await;
    let client = group.client();
    let options = matchpoint_client::TransactionOptions::new().name("the-only-payment");
    let transaction = client.begin_with(options).await.unwrap();
    transaction.put(&client.database("default"), "claimed", "").await.unwrap();
    transaction.prepare("g1").await.unwrap();
    restart_with(&mut group, async |group, node| damage(group, node, "the-only-payment")).await;
    group.settled().await;

    for node in group.nodes() {
        assert!(loss(answer(async || group.kv(node).put(put("claimed", "")).await).await).contains("\"g1\""));
        assert_eq!(own_value(&group, node, "key").await.unwrap().unwrap(), "sound");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_record_of_the_catalog_is_never_taken_for_a_missing_database() {
    let mut group = Group::new(3).await.started().await;
    let client = group.client();
    let orders = client.create_database("the-orders").await.unwrap();
    orders.put("key", "value").await.unwrap();
    // Only the entry's copy of the name is hit, and not the tree's.
    restart_with(&mut group, async |group, node| {
        let path = &log_files(group, node)[0];
        flip(
            path,
            std::fs::read(path).unwrap().windows(10).position(|found| found == b"the-orders").unwrap(),
        );
    })
    .await;
    group.settled().await;

    let errors = [
        orders.get("key").await.err(),
        orders.put("key", "").await.err(),
        client.create_database("the-orders").await.err(),
    ];
    for error in errors.map(|error| error.unwrap().to_string()) {
        assert!(
            error.contains("the catalog's record of \"the-orders\"") && error.contains("is lost"),
            "{error}"
        );
    }
    group.put(put("other", "")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_value_in_a_large_entry_is_not_lost_while_a_member_has_it_on_disk_or_in_its_cache() {
    use matchpoint_client::etcd::{RequestOp, TxnRequest, request_op::Request};
    let mut group = Group::new(3).await.started().await;
    let value = |number: u32| format!("the value of {number:05}");
    let put =
        |number| RequestOp { request: Some(Request::RequestPut(put(format!("{number}"), value(number)))) };
    group
        .client()
        .txn(TxnRequest { success: (0..2000).map(put).collect(), ..Default::default() })
        .await
        .unwrap();
    group.settled().await;
    group.nodes().for_each(|node| damage(&group, node, &value(200)));
    for node in group.nodes() {
        assert_eq!(own_value(&group, node, "200").await.unwrap(), Some(value(200)));
        assert_eq!(group.count_logged(node, Mark::ValueLost), 0);
    }

    restart_with(&mut group, async |group, node| damage(group, node, &value(300 + node as u32))).await;
    assert_eq!(own_value(&group, 0, "300").await.unwrap(), Some(value(300)));
}
