//! 10,000 watchers, 1,000 of them stalled, and a replay of 500,000 revisions, all on the master.

use std::time::{Duration, Instant};

use bytesize::ByteSize;
use futures_util::{StreamExt, stream};
use matchpoint_client::etcd::WatchCreateRequest;
use matchpoint_client::etcd::watch_request::RequestUnion;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::task::JoinSet;
use tonic::transport::Endpoint;

use crate::harness::{Group, Watcher, put, watch};
use crate::report::Report;
use crate::rig::{self, MIB, scaled};

const WRITERS: usize = 32;
const STREAMS: u64 = 90;
const WATCHES_PER_STREAM: u64 = 100;
const WATCHED_KEYS: u64 = STREAMS * WATCHES_PER_STREAM;
const STALLED_STREAMS: usize = 1000;
/// Each stalled client takes this much before it stops, as gRPC's own clients do.
const WINDOW_BYTES: u32 = 64 << 10;

/// Puts 256 bytes under each of the keys `{start}0000` to `{start}8999` in turn, `count` times in all.
/// Returns the 99th percentile of the latency.
async fn write(report: &Report, what: &str, group: &Group, node: usize, start: &str, count: u64) -> Duration {
    let (kv, started) = (group.kv(node), Instant::now());
    let send = async |number: u64| {
        let (request, sent_at) =
            (put(format!("{start}{:04}", number % WATCHED_KEYS), vec![7; 256]), Instant::now());
        kv.clone().put(request).await.map(|_| sent_at.elapsed()).unwrap()
    };
    let mut times: Vec<_> = stream::iter(0..count).map(&send).buffer_unordered(WRITERS).collect().await;
    times.sort();
    let (rate, p99) = (count as f64 / started.elapsed().as_secs_f64(), times[times.len() * 99 / 100]);
    report.note(
        what,
        format!(
            "{rate:.0} a second, median {:.1?}, p99 {p99:.1?}, slowest {:.1?}",
            times[times.len() / 2],
            times[times.len() - 1]
        ),
    );
    p99
}

/// Returns whether `count` events come, each at a later revision than the last of its watch.
async fn take_events(mut watcher: Watcher, count: u64) -> bool {
    let (mut taken, mut last) = (0, std::collections::BTreeMap::new());
    while taken < count {
        let response = watcher.next().await;
        for revision in response.events.iter().map(|event| event.kv.as_ref().unwrap().mod_revision) {
            if last.insert(response.watch_id, revision) >= Some(revision) {
                return false;
            }
            taken += 1;
        }
    }
    taken == count
}

pub async fn run(report: &mut Report) {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let group = rig::start(&["--cache-size", "32MiB", "--history-retention", "0"]).await;
    let (master, revisions, rounds) = (group.master().await, scaled(500_000), scaled(10).max(1));
    let count = rounds * WATCHED_KEYS;
    write(report, "puts that make the history", &group, master, "old/", revisions).await;
    let alone = write(report, "puts with no watcher", &group, master, "live/", count).await;
    let memory_before = group.peak_memory_bytes(master);

    let (mut stalled, mut live) = (Vec::new(), JoinSet::new());
    let endpoint = Endpoint::from_shared(format!("http://{}", group.endpoint(master)))
        .unwrap()
        .initial_stream_window_size(WINDOW_BYTES);
    for stream in 0..STREAMS {
        let mut watcher = Watcher::open(endpoint.connect_lazy(), false).await.unwrap();
        for key in
            (0..WATCHES_PER_STREAM).map(|index| format!("live/{:04}", stream * WATCHES_PER_STREAM + index))
        {
            watcher.send(RequestUnion::CreateRequest(watch(&key, 0)));
        }
        watcher.catch_up().await;
        live.spawn(take_events(watcher, rounds * WATCHES_PER_STREAM));
    }
    // Half stall in the history, and half in what is written next.
    for index in 0..STALLED_STREAMS {
        let request = WatchCreateRequest { prev_kv: true, ..watch("", [1, 0][index % 2]) };
        stalled.push(Watcher::of(endpoint.connect_lazy(), request).await);
    }
    write(report, "puts while the stalled watchers fill their windows", &group, master, "other/", 1000).await;
    write(report, "puts that only stalled watchers match", &group, master, "other/", count).await;

    let (replayer, started) = (Watcher::of(group.channel(master), watch("old/", 1)).await, Instant::now());
    let replay = tokio::spawn(async move { (take_events(replayer, revisions).await, started.elapsed()) });
    let watched = write(report, "watched puts, during the replay", &group, master, "live/", count).await;
    let (is_whole, replay_time) = replay.await.unwrap();
    report.exactly(
        &format!("the replay of {revisions} revisions, in {replay_time:.1?}, is whole and in order"),
        is_whole,
        true,
    );
    report.exactly(
        "streams whose watches got all their events",
        live.join_all().await.iter().filter(|&&ok| ok).count(),
        STREAMS,
    );
    report.time_at_most("p99 of the watched puts", watched, (alone * 4).max(Duration::from_millis(50)));
    report.note("resident before the watchers", ByteSize(memory_before));
    report.bytes_at_most("resident with them", group.peak_memory_bytes(master), memory_before + 160 * MIB);
    let resumed = stalled.swap_remove(0).events(1000).await;
    report.exactly(
        "a stalled watcher goes on from its place",
        resumed[999].kv.as_ref().unwrap().mod_revision,
        1001,
    );
}
