//! The gap in writes when the master is killed or frozen, beside etcd's; and full load, which must cause none.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use matchpoint_client::etcd::StatusRequest;
use matchpoint_client::etcd::maintenance_client::MaintenanceClient;
use rustix::process::Signal;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::harness::{Etcd, PATIENCE, Process, channel, connect, put};
use crate::load::{self, LARGE, Shape};
use crate::report::Report;
use crate::rig;

const RUNS: usize = 7;
const PUT_INTERVAL: Duration = Duration::from_millis(5);

/// From the signal until a put that was sent after it is acknowledged. Each survivor gets a new one every
/// few milliseconds, so no client's retries or time-outs count.
async fn gap(nodes: &[(String, &Process)], signal: Signal) -> Duration {
    let (mut survivors, mut master) = (Vec::new(), None);
    for (endpoint, process) in nodes {
        let mut kv = connect(endpoint);
        kv.put(put("before", "")).await.unwrap();
        let status =
            MaintenanceClient::new(channel(endpoint)).status(StatusRequest {}).await.unwrap().into_inner();
        match status.header.unwrap().member_id == status.leader {
            true => master = Some(process),
            false => survivors.push(kv),
        }
    }
    sleep(Duration::from_millis(rand::random_range(500..700))).await;
    master.expect("one is the master").signal(signal);
    let (started, mut puts) = (Instant::now(), JoinSet::new());
    sleep(PUT_INTERVAL).await;
    while started.elapsed() < PATIENCE {
        for mut kv in survivors.iter().cloned() {
            puts.spawn(async move { kv.put(put("after", "")).await.map(|_| started.elapsed()) });
        }
        sleep(PUT_INTERVAL).await;
        if let Some(gap) = std::iter::from_fn(|| puts.try_join_next()).flatten().flatten().min() {
            return gap;
        }
    }
    panic!("no put was acknowledged");
}

pub async fn run(report: &mut Report) {
    for (what, signal) in [("SIGKILL", Signal::KILL), ("SIGSTOP", Signal::STOP)] {
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for _ in 0..RUNS {
            let group = rig::start(&[]).await;
            let nodes: Vec<_> =
                group.nodes().map(|node| (group.endpoint(node), group.process(node))).collect();
            ours.push(gap(&nodes, signal).await);
            drop(group);
            let directory = rig::directory();
            let etcd = Etcd::cluster(directory.path(), 3).await;
            theirs.push(
                gap(&etcd.iter().map(|etcd| (etcd.endpoint(), &etcd.process)).collect::<Vec<_>>(), signal)
                    .await,
            );
        }
        for (product, gaps) in [("Matchpoint", &mut ours), ("etcd", &mut theirs)] {
            gaps.sort();
            let millis: Vec<_> = gaps.iter().map(Duration::as_millis).collect();
            report.note(&format!("{product} after {what}"), format!("{millis:?} ms"));
        }
        match signal {
            Signal::KILL => report.time_at_most("the median", ours[RUNS / 2], theirs[RUNS / 2].mul_f64(0.4)),
            _ => report.time_at_most("the longest", ours[RUNS - 1], Duration::from_millis(1500)),
        }
    }
}

/// Small and large writers on every node overwrite their keys without a pause.
pub async fn under_load(report: &mut Report) {
    let group = rig::start(&["--history-retention", "10s"]).await;
    let (term, until) = (group.settled().await.term, Instant::now() + Duration::from_secs(rig::scaled(600)));
    let small = Shape { value_bytes: 256, puts_per_transaction: 1 };
    let write = |node: usize| {
        let writer = |shape: Shape, count: u64| {
            let numbers = (0..).take_while(move |_| Instant::now() < until);
            let keys = numbers
                .map(move |number: u64| format!("{}/{}", load::scattered(number % count), shape.value_bytes));
            load::write(&group, node, shape, keys)
        };
        join_all((0..8).map(|_| writer(small, 100_000)).chain((node == 0).then(|| writer(LARGE, 2000))))
    };
    let written =
        timeout(until - Instant::now() + PATIENCE, join_all(group.nodes().map(write))).await.unwrap();
    report.note("written", bytesize::ByteSize(written.iter().flatten().map(|written| written.bytes).sum()));
    report.note("refused", written.iter().flatten().map(|written| written.refused).sum::<u64>());
    report.exactly("elections", group.settled().await.term - term, 0);
}
