//! Memory and the time to restart follow the cache's size, not the data's.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::harness::Group;
use crate::load::{self, Shape, scattered};
use crate::report::Report;
use crate::rig::{self, MB, MIB, scaled};

const MAX_RESIDENT_BYTES: u64 = 192 * MIB;
const MEDIUM: Shape = Shape { value_bytes: 1 << 10, puts_per_transaction: 512 };
/// A restart replays anything from nothing to a whole checkpoint interval, at any size.
const REPLAY_ALLOWANCE: Duration = Duration::from_secs(1);

/// Adds keys, restarts these nodes and reads all back. Returns the time of the slowest restart.
async fn grow(report: &mut Report, group: &mut Group, nodes: &[usize], numbers: Range<u64>) -> Duration {
    let (master, keys) = (group.master_among(nodes).await, numbers.end);
    let most_resident =
        |group: &Group| nodes.iter().map(|&node| group.peak_memory_bytes(node)).max().unwrap();
    report.note("written", load::write(group, master, MEDIUM, numbers.map(scattered)).await);
    report.bytes_at_most("peak resident while writing", most_resident(group), MAX_RESIDENT_BYTES);

    group.kill(nodes);
    let mut slowest = Duration::ZERO;
    for &node in nodes {
        let started = Instant::now();
        group.start(node);
        group.status_when(node, "the node answers", |_| true).await;
        slowest = slowest.max(started.elapsed());
    }

    let (master, started) = (group.master_among(nodes).await, Instant::now());
    report.exactly("keys read back", load::count_intact(group, master, "k/", MEDIUM).await, keys);
    report.note("reading took", format!("{:.1?}", started.elapsed()));
    report.bytes_at_most(
        "peak resident while restarting and reading",
        most_resident(group),
        MAX_RESIDENT_BYTES,
    );
    slowest
}

pub async fn run(report: &mut Report) {
    let mut group = rig::start(&["--cache-size", "32MiB"]).await;
    let keys = scaled(320 * MB) / MEDIUM.value_bytes;
    let small = grow(report, &mut group, &[0, 1, 2], 0..keys).await;
    report.note("restart after kill -9", format!("{small:.2?}"));

    let absent = group.others(group.master().await)[0];
    group.kill(&[absent]);
    let present = group.others(absent);
    let large = grow(report, &mut group, &present, keys..10 * keys).await;
    report.time_at_most("restart after kill -9 at ten times the size", large, 2 * small + REPLAY_ALLOWANCE);

    let started = Instant::now();
    group.start(absent);
    // On a slow machine the whole takes longer than one wait may.
    let (goal, mut reached) = (group.status_when(present[0], "the node answers", |_| true).await.revision, 0);
    while reached < goal {
        reached = group.status_when(absent, "it applies more", |now| now.revision > reached).await.revision;
    }
    group.settled().await;
    report.note("the absent replica caught up in", format!("{:.1?}", started.elapsed()));
    for node in group.nodes() {
        let what =
            format!("peak resident of {}", if node == absent { "that replica" } else { "another node" });
        report.bytes_at_most(&what, group.peak_memory_bytes(node), MAX_RESIDENT_BYTES);
    }
}
