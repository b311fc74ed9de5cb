//! `etcdctl check perf`, on three nodes and then on the two that outlive their master.

use crate::harness;
use crate::report::Report;
use crate::rig;

pub async fn run(report: &mut Report) {
    let mut group = rig::start(&[]).await;
    let endpoints = group.endpoints().join(",");
    for (what, kills) in [("three nodes", false), ("after the master is killed", true)] {
        if kills {
            let master = group.master().await;
            group.kill(&[master]);
            group.master_among(&group.others(master)).await;
        }
        let output =
            harness::run("etcdctl", &["--endpoints", &endpoints, "check", "perf", "--load", "m"], b"").await;
        let verdicts =
            output.stdout.lines().filter(|line| line.starts_with("PASS") || line.starts_with("FAIL"));
        report.goal(what, verdicts.collect::<Vec<_>>().join("; "), "PASS", output.code == Some(0));
    }
}
