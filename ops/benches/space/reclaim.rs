//! No request stalls while gigabytes are reclaimed.

use std::time::{Duration, Instant};

use bytesize::ByteSize;
use matchpoint_client::etcd::CompactionRequest;
use matchpoint_client::etcd::kv_client::KvClient;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tonic::transport::Channel;

use crate::harness::{PATIENCE, get, put};
use crate::load::{self, LARGE};
use crate::report::Report;
use crate::rig::{self, MB, disk_bytes, scaled};

const MAX_STALL: Duration = Duration::from_millis(500);
const PROBE_PAUSE: Duration = Duration::from_millis(10);
const RECLAIM_TIMEOUT: Duration = Duration::from_secs(90);

/// Writes and reads in turn until `stop` closes. Gives each request's time, and whether it succeeded.
async fn probe(mut kv: KvClient<Channel>, stop: watch::Receiver<()>) -> Vec<(Duration, bool)> {
    let mut requests = Vec::new();
    while stop.has_changed().is_ok() {
        let (started, writes) = (Instant::now(), requests.len() % 2 == 0);
        let request = async {
            if writes { kv.put(put("probe", "")).await.is_ok() } else { kv.range(get("probe")).await.is_ok() }
        };
        let succeeded = timeout(PATIENCE, request).await.unwrap_or(false);
        requests.push((started.elapsed(), succeeded));
        sleep(PROBE_PAUSE).await;
    }
    requests
}

pub async fn run(report: &mut Report) {
    let group = rig::start(&["--history-retention", "0"]).await;
    let (client, master) = (group.client(), group.master().await);
    // The first third of the files becomes garbage whole. An eighth of each other file stays live, so
    // the goal cannot be reached without moving records.
    let (keys, goal_bytes) = (scaled(2700 * MB) / LARGE.value_bytes, scaled(2000 * MB));
    let is_kept = |number: &u64| *number >= keys / 3 && number.is_multiple_of(8);
    let key = |number| format!("{}/{number:08}", if is_kept(&number) { "keep" } else { "drop" });
    report.note("written", load::write(&group, master, LARGE, (0..keys).map(key)).await);
    group.settled().await;
    let before: Vec<_> = group.nodes().map(|node| disk_bytes(&group, node)).collect();
    let reclaimed =
        || group.nodes().map(|node| before[node].saturating_sub(disk_bytes(&group, node))).min().unwrap();

    let (probing, stop) = watch::channel(());
    let probes: JoinSet<_> = group.nodes().map(|node| probe(group.kv(node), stop.clone())).collect();
    load::delete(&client, "drop/").await;
    // A deletion that is exactly at the horizon stays.
    let revision = client.put(put("tick", "")).await.unwrap().header.unwrap().revision;
    client.compact(CompactionRequest { revision, ..Default::default() }).await.unwrap();
    let time = rig::wait_for(RECLAIM_TIMEOUT, async || reclaimed() >= goal_bytes).await;
    drop(probing);
    let mut requests = probes.join_all().await.concat();
    requests.sort();

    let (count, kept) = (requests.len(), (0..keys).filter(is_kept).count() as u64);
    report.note("reclaiming took", format!("{time:.1?}, around {} live", ByteSize(kept * LARGE.value_bytes)));
    report.note("probes", format!("{count}, median {:.1?}", requests[count / 2].0));
    report.bytes_at_least("reclaimed on every node", reclaimed(), goal_bytes);
    report.time_at_most("slowest probe", requests[count - 1].0, MAX_STALL);
    report.exactly("failed probes", requests.iter().filter(|(_, succeeded)| !succeeded).count(), 0);
    report.exactly("keys intact", load::count_intact(&group, master, "keep/", LARGE).await, kept);
}
