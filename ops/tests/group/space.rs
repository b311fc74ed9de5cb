//! The disk looks after itself.

use std::sync::atomic::{AtomicU64, Ordering};

use matchpoint_client::Error;
use matchpoint_client::etcd::{CompactionRequest, DeleteRangeRequest, RangeRequest};
use matchpoint_client::v1::NodeStatus;
use tonic::Code;

use crate::harness::*;

const CAP_BYTES: u64 = 32 << 20;
const CAPPED: [&str; 2] = ["--max-disk", "32MiB"];

/// Returns the revision of the delete.
async fn delete_all(group: &Group) -> i64 {
    let RangeRequest { key, range_end, .. } = prefix("key/");
    let deleted = group.client().delete_range(DeleteRangeRequest { key, range_end, prev_kv: false }).await;
    deleted.unwrap().header.unwrap().revision
}

async fn fill_until_refused(group: &Group) -> u32 {
    let mut kv = group.kv(group.master().await);
    for key in 0..1000 {
        if let Err(status) = kv.put(put(format!("key/{key:05}"), vec![7; 64 << 10])).await {
            let refusal = (Code::ResourceExhausted, "etcdserver: mvcc: database space exceeded");
            assert_eq!((status.code(), status.message()), refusal);
            return key;
        }
    }
    panic!("twice the cap was accepted");
}

#[tokio::test(flavor = "multi_thread")]
async fn overwrites_of_five_times_the_cap_are_never_refused_and_never_pass_it() {
    let group = Group::new(3).await.with_arguments(&CAPPED).started().await;
    let peak_bytes = AtomicU64::new(0);
    let measure = |_: &u32| {
        group
            .nodes()
            .for_each(|node| _ = peak_bytes.fetch_max(disk_use(&group.data(node)), Ordering::Relaxed))
    };
    group.fill((0..2500).map(|n| n * 7 % 50).inspect(measure)).await;
    assert!(peak_bytes.into_inner() <= CAP_BYTES);
    assert_eq!(group.same_contents().await.len(), 50);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_group_refuses_puts_but_restarts_reads_deletes_and_then_resumes() {
    let mut group = Group::new(3).await.with_arguments(&CAPPED).started().await;
    let keys = fill_until_refused(&group).await;
    assert!(u64::from(keys) << 16 > CAP_BYTES / 2 && disk_use(&group.data(0)) <= CAP_BYTES, "{keys}");
    group.kill(&[0, 1, 2]);

    let group = group.started().await;
    let refusal = group.client().put(put("key/more", vec![0; 1 << 20])).await.unwrap_err();
    assert!(
        matches!(&refusal, Error::Refused { message, .. } if message.contains("--max-disk")),
        "{refusal}"
    );
    assert_eq!(
        group.client().range(RangeRequest { count_only: true, ..prefix("key/") }).await.unwrap().count,
        i64::from(keys)
    );
    delete_all(&group).await;
    group.fill(0..keys * 3 / 4).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn with_no_retention_history_stays_and_fills_the_disk_until_a_client_compacts() {
    let group = Group::new(1)
        .await
        .with_arguments(&CAPPED)
        .with_arguments(&["--history-retention", "0"])
        .started()
        .await;
    let keys = fill_until_refused(&group).await;
    let revision = delete_all(&group).await;
    assert!(group.client().put(put("key/more", vec![0; 1 << 20])).await.is_err());
    assert_eq!(group.client().range(RangeRequest { revision: 2, ..prefix("key/") }).await.unwrap().count, 1);

    group.client().compact(CompactionRequest { revision, physical: false }).await.unwrap();
    group.fill(0..keys * 3 / 4).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn history_ends_by_age_on_an_idle_group_and_its_files_go() {
    let arguments = ["--max-disk", "96MiB", "--history-retention", "1s"];
    let group = Group::new(3).await.with_arguments(&arguments).started().await;
    group.fill(0..400).await;
    let revision = delete_all(&group).await;
    for node in group.nodes() {
        let is_small = async || (disk_use(&group.data(node).join("log")) < 5 << 20).then_some(());
        eventually("the files are deleted", is_small).await;
    }
    let (client, at) = (group.client(), |revision| RangeRequest { revision, ..prefix("key/") });
    assert!(client.range(at(revision - 1)).await.unwrap_err().to_string().contains("compacted"));
    assert_eq!(client.range(at(revision)).await.unwrap().count, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_small_disk_stops_nothing_even_on_the_master_and_recovers_when_the_data_shrinks() {
    let mut group = Group::new(3).await.with_arguments(&["--max-disk", "16MiB", "--history-retention", "1s"]);
    group.start(0);
    group.extra_arguments[1] = "200MiB".into();
    (1..3).for_each(|node| group.start(node));
    // The small node wins an election in which it alone has the newest entry.
    while group.settled().await.name != "n1" {
        let master = group.master().await;
        let other = 3 - master;
        group.kill(&[other]);
        group.client().put(put("key/newest", "")).await.unwrap();
        group.kill(&[master]);
        group.start(other);
        group.master_among(&[0, other]).await;
        group.start(master);
    }
    group.fill(0..500).await;
    let is_full = |status: &NodeStatus| status.alarms.iter().any(|alarm| alarm.contains("disk is full"));
    group.status_when(0, "it says that it is full", is_full).await;
    assert!(disk_use(&group.data(0)) <= 16 << 20);

    // Nothing is written after the delete, and the replica lacks files that stay in use.
    let (key, range_end) = ("key/00000".into(), "key/00440".into());
    group.client().delete_range(DeleteRangeRequest { key, range_end, prev_kv: false }).await.unwrap();
    assert!((60..=61).contains(&group.same_contents().await.len()));
    assert!(!is_full(&group.status(0).await.unwrap()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_replica_heals_unaided_once_everything_is_deleted_and_compacted() {
    let mut group = Group::new(3).await.with_arguments(&["--history-retention", "0"]);
    (0..2).for_each(|node| group.start(node));
    group.start_with(2, &[("--max-disk", "16MiB"), ("--priority", "0")]);
    group.settled().await;
    group.fill(0..400).await;
    group.printed("n3.log", Mark::DiskFull.name()).await;

    let revision = delete_all(&group).await;
    // This write keeps the file of the delete in history, so that file has to be small.
    group.put(put("key/later", "")).await;
    group.client().compact(CompactionRequest { revision, physical: false }).await.unwrap();
    let read =
        eventually("the replica serves reads", async || group.kv(2).range(prefix("key/")).await.ok()).await;
    assert_eq!(read.into_inner().count, 1);
}
