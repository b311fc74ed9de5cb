//! One bad byte in a large store costs a read little time, and the group little traffic.

use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use crate::harness::{Group, get, http};
use crate::load::{self, Shape, scattered};
use crate::report::Report;
use crate::rig::{self, MIB, scaled};

const FILL: Shape = Shape { value_bytes: 16 << 10, puts_per_transaction: 64 };
const DAMAGED: &str = "the value that is damaged";

async fn received_bytes(group: &Group, node: usize) -> u64 {
    let metrics = http(&group.endpoint(node), "GET /metrics", &[], "").await.body;
    let series = metrics.lines().filter(|line| line.starts_with("etcd_network_peer_received_bytes_total"));
    series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap() as u64).sum()
}

/// Flips a bit of that value, in the node's oldest file that has it.
fn damage(group: &Group, node: usize) {
    let mut files: Vec<_> =
        group.data(node).join("log").read_dir().unwrap().map(|file| file.unwrap().path()).collect();
    files.sort();
    let find = |path: &std::path::PathBuf| {
        let offset = std::fs::read(path)
            .unwrap()
            .windows(DAMAGED.len())
            .position(|found| found == DAMAGED.as_bytes())?;
        Some((std::fs::File::options().write(true).open(path).unwrap(), offset as u64))
    };
    let (file, offset) = files.iter().find_map(find).unwrap();
    file.write_all_at(&[DAMAGED.as_bytes()[0] ^ 1], offset).unwrap();
}

pub async fn run(report: &mut Report) {
    let group = rig::start(&[]).await;
    let (master, keys) = (group.master().await, scaled(10 * 1024 * MIB) / FILL.value_bytes);
    group.put(crate::harness::put("damaged", DAMAGED)).await;
    report.note("written", load::write(&group, master, FILL, (0..keys).map(scattered)).await);
    group.settled().await;

    let node = group.others(group.master().await)[0];
    damage(&group, node);
    let (before, started) = (received_bytes(&group, node).await, Instant::now());
    let read = group.kv(node).range(get("damaged")).await.unwrap().into_inner();
    report.time_at_most("the read that meets it", started.elapsed(), Duration::from_secs(1));
    report.exactly("its value", String::from_utf8_lossy(&read.kvs[0].value), DAMAGED);
    rig::wait_for(Duration::from_secs(10), async || group.log(node).contains("it is repaired")).await;
    report.exactly("repairs", group.log(node).matches("it is repaired").count(), 1);
    report.time_at_most("until it is repaired", started.elapsed(), Duration::from_secs(1));
    report.bytes_at_most(
        "received from members meanwhile",
        received_bytes(&group, node).await - before,
        100 << 10,
    );
}
