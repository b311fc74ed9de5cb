//! The group under test, and what is measured of it from outside.

use std::time::{Duration, Instant};

use matchpoint_engine::disk::{Disk, OsDisk};
use tempfile::TempDir;
use tokio::time::sleep;

use crate::harness::Group;

pub const MB: u64 = 1_000_000;
pub const MIB: u64 = 1 << 20;
/// The size of a log file, unless the disk is small.
pub const FILE_BYTES: u64 = 32 * MIB;

const SAMPLE_INTERVAL: Duration = Duration::from_millis(20);

/// An amount of data or time, made smaller for a trial.
pub fn scaled(amount: u64) -> u64 {
    let Ok(text) = std::env::var("MATCHPOINT_BENCH_DIVISOR") else { return amount };
    let divisor = text.parse::<u64>().ok().filter(|divisor| (1..=40).contains(divisor));
    amount / divisor.unwrap_or_else(|| panic!("MATCHPOINT_BENCH_DIVISOR is {text:?}; give 1 to 40"))
}

/// The system's temporary directory may be memory, so this one is under `target/tmp`.
pub fn directory() -> TempDir {
    std::fs::create_dir_all(env!("CARGO_TARGET_TMPDIR")).unwrap();
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// Three nodes that have not started.
pub fn group(arguments: &[&str]) -> Group {
    let mut group = Group::idle(3);
    group.directory = directory();
    group.extra_arguments = arguments.iter().map(|&argument| argument.into()).collect();
    group
}

/// Three running nodes that hold a lease, as those of nearly every user of etcd do.
pub async fn start(arguments: &[&str]) -> Group {
    let group = group(arguments).started().await;
    group.grant(86_400).await;
    group
}

pub fn disk_bytes(group: &Group, node: usize) -> u64 {
    OsDisk::new(group.data(node)).size("").unwrap()
}

/// Of the largest data directory.
pub fn most_disk_bytes(group: &Group) -> u64 {
    group.nodes().map(|node| disk_bytes(group, node)).max().unwrap()
}

/// Runs `work`, and gives the largest size that any data directory was seen to have meanwhile.
pub async fn with_peak_disk<T>(group: &Group, work: impl Future<Output = T>) -> (T, u64) {
    let (mut work, mut peak_bytes) = (std::pin::pin!(work), 0);
    loop {
        peak_bytes = peak_bytes.max(most_disk_bytes(group));
        if let Ok(done) = tokio::time::timeout(SAMPLE_INTERVAL, &mut work).await {
            return (done, peak_bytes.max(most_disk_bytes(group)));
        }
    }
}

/// Makes [`Group::peak_memory_bytes`] start again from what is resident now.
pub fn reset_peak_memory(group: &Group, node: usize) {
    std::fs::write(format!("/proc/{}/clear_refs", group.process(node).0.id()), "5").unwrap();
}

/// What the node's present process has used, in user and kernel mode.
pub fn processor_time(group: &Group, node: usize) -> Duration {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", group.process(node).0.id())).unwrap();
    let fields = stat.rsplit_once(") ").unwrap().1.split(' ');
    fields.skip(11).take(2).map(|ticks| Duration::from_millis(10 * ticks.parse::<u64>().unwrap())).sum()
}

/// Waits up to `limit` for a condition, and says how long it took. The caller reports what it finds then.
pub async fn wait_for(limit: Duration, mut holds: impl AsyncFnMut() -> bool) -> Duration {
    let started = Instant::now();
    while !holds().await && started.elapsed() < limit {
        sleep(5 * SAMPLE_INTERVAL).await;
    }
    started.elapsed()
}
