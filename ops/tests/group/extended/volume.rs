//! Three nodes on small volumes of their own, which another file fills.
//!
//! The tests mount file systems, so they must run in a mount namespace that is made for them.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::{DeleteRangeRequest, RangeRequest, RequestOp, TxnRequest};
use tonic::Code;

use crate::harness::*;

const NAMESPACE_VARIABLE: &str = "MATCHPOINT_HAS_OWN_MOUNTS";

/// A file system in memory, until it is dropped.
struct Volume(PathBuf);

impl Volume {
    /// Mounts one, and puts the node's data directory on it.
    fn under(group: &Group, node: usize, size: &str) -> Self {
        assert!(std::env::var_os(NAMESPACE_VARIABLE).is_some(), "run this test with `.ci/extended volume`");
        let path = group.data(node).with_extension("volume");
        std::fs::create_dir(&path).unwrap();
        let options = format!("size={size}");
        let mount = Command::new("mount").args(["-t", "tmpfs", "-o", &options, "tmpfs"]).arg(&path).status();
        assert!(mount.unwrap().success());
        std::fs::create_dir(path.join("data")).unwrap();
        symlink(path.join("data"), group.data(node)).unwrap();
        Self(path)
    }

    fn other_file(&self) -> PathBuf {
        self.0.join("other")
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

/// Appends to the file until its volume is full.
fn fill(path: &Path) {
    let mut file = File::options().create(true).append(true).open(path).unwrap();
    while file.write_all(&[1; 64 << 10]).is_ok() {}
}

/// Keeps filling some volumes, until it is dropped.
struct Filler {
    is_stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Filler {
    fn start(volumes: &[Volume]) -> Self {
        let is_stopping = Arc::new(AtomicBool::new(false));
        let paths: Vec<_> = volumes.iter().map(Volume::other_file).collect();
        let stops = is_stopping.clone();
        let thread = std::thread::spawn(move || {
            while !stops.load(Ordering::Relaxed) {
                paths.iter().for_each(|path| fill(path));
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        Self { is_stopping, thread: Some(thread) }
    }
}

impl Drop for Filler {
    fn drop(&mut self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Keys of 1,000 bytes that share only their first few, so that the tree is as large as the records.
async fn put_long_keys(group: &Group, count: u32) {
    let client = group.client();
    let key = |number: u32| {
        let noise = std::iter::repeat_with(rand::random::<u8>);
        format!("key/{number:06}").bytes().chain(noise).take(1000).collect::<Vec<_>>()
    };
    let puts = |first| {
        let one = |number| RequestOp { request: Some(Request::RequestPut(put(key(number), "v"))) };
        TxnRequest { success: (first..count.min(first + 100)).map(one).collect(), ..TxnRequest::default() }
    };
    let written = stream::iter((0..count).step_by(100)).map(|first| client.txn(puts(first)));
    written.buffer_unordered(4).for_each(async |written| _ = written.unwrap()).await;
    group.settled().await;
}

async fn assert_each_node_reads(group: &Group, count: i64) {
    for node in group.nodes() {
        let counted = group.kv(node).range(RangeRequest { count_only: true, ..prefix("key/") }).await;
        assert_eq!(counted.unwrap().into_inner().count, count);
    }
}

async fn restart(mut group: Group) -> Group {
    group.kill(&[0, 1, 2]);
    group.started().await
}

async fn delete_gets_the_group_out(size: &str, keys: u32, arguments: &[&str], keeps_filling: bool) {
    let group = Group::undisturbed(3).await.with_arguments(arguments);
    let volumes: Vec<_> = group.nodes().map(|node| Volume::under(&group, node, size)).collect();
    // One node's own log output meets the full volume too.
    symlink(volumes[0].0.join("output"), group.data(0).with_extension("log")).unwrap();
    let group = group.started().await;
    put_long_keys(&group, keys).await;

    volumes.iter().for_each(|volume| fill(&volume.other_file()));
    let _filler = keeps_filling.then(|| Filler::start(&volumes));
    let refusal = eventually("puts are refused", async || {
        let refusal = group.client().put(put("more", vec![0; 1000])).await.err();
        refusal.map(|error| error.to_string()).filter(|text| text.contains("n1, n2 and n3"))
    })
    .await;
    assert!(refusal.contains("matchpoint compact"), "{refusal}");
    let refusal = group.kv(0).put(put("more", vec![0; 1000])).await.unwrap_err();
    assert_eq!(refusal.code(), Code::ResourceExhausted);
    assert_each_node_reads(&group, keys.into()).await;
    let group = restart(group).await;
    assert_each_node_reads(&group, keys.into()).await;

    let RangeRequest { key, range_end, .. } = prefix("key/");
    let deleted = group.client().delete_range(DeleteRangeRequest { key, range_end, prev_kv: false }).await;
    assert_eq!(deleted.unwrap().deleted, i64::from(keys));
    let group = restart(group).await;
    assert_each_node_reads(&group, 0).await;
    eventually("puts resume", async || group.client().put(put("key/again", vec![0; 1000])).await.ok()).await;
    group.settled().await;
    assert_each_node_reads(&group, 1).await;
    restart(group).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a mount namespace; run `.ci/extended volume`"]
async fn a_group_on_full_volumes_restarts_reads_and_deletes_a_tree_that_is_larger_than_its_cache() {
    delete_gets_the_group_out("640m", 100_000, &[], false).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a mount namespace; run `.ci/extended volume`"]
async fn a_delete_gets_a_group_out_even_if_the_other_file_takes_all_that_it_frees() {
    delete_gets_the_group_out("64m", 8000, &["--cache-size", "8MiB"], true).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a mount namespace; run `.ci/extended volume`"]
async fn a_node_that_first_starts_on_a_full_volume_waits_for_room() {
    let mut group = Group::new(1).await;
    let volume = Volume::under(&group, 0, "16m");
    fill(&volume.other_file());
    group.start(0);
    group.printed("n1.log", Mark::AwaitingRoom.name()).await;
    std::fs::remove_file(volume.other_file()).unwrap();
    group.settled().await;
    group.put(put("key", "value")).await;
}
