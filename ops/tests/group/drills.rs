use serde_json::Value;

use crate::harness::*;

/// Returns the exit code and the report, having checked that the drill left nothing behind.
async fn drill(arguments: &[&str]) -> (Option<i32>, Value) {
    let group = Group::new(0).await;
    let scratch = format!("TMPDIR={}", group.directory.path().display());
    let output = run("env", &[&[&scratch, BINARY, "drill", "--json"], arguments].concat(), b"").await;
    assert_eq!(std::fs::read_dir(group.directory.path()).unwrap().count(), 0);
    (output.code, serde_json::from_str(&output.stdout).unwrap_or_else(|_| panic!("{output:?}")))
}

async fn passes(name: &str, shown: &[&str]) {
    let (code, report) = drill(&[name, "--max-unavailable", "1m"]).await;
    assert_eq!(
        (code, &report["lost_writes"], &report["stale_reads"]),
        (Some(0), &0.into(), &0.into()),
        "{report:#}"
    );
    assert!(report["acknowledged_writes"].as_u64() >= Some(200) && report["reads"].as_u64() > Some(0));
    let timeline = report["timeline"].to_string();
    assert!(shown.iter().chain(&["have caught up"]).all(|part| timeline.contains(part)), "{report:#}");
}

macro_rules! drills {
    ($($test:ident: $shown:expr,)*) => {$(
        #[tokio::test(flavor = "multi_thread")]
        async fn $test() {
            passes(&stringify!($test).replace('_', "-"), &$shown).await;
        }
    )*};
}

drills! {
    kill_master: ["kills", "is gone", "is master of term", "matchpoint "],
    pause_master: ["freezes", "is master of term"],
    partition_master: ["is master of term", "rollback: back to"],
    one_way_partition: ["no quorum answers", "is master of term"],
    rolling_restart: ["handed over to", "stops n1", "stops n2", "stops n3"],
    replica_catch_up: ["kills", "syncup: "],
    network_restore: ["restore: "],
    wipe_replica: ["rejoin: "],
    corrupt_replica: ["damage: ", "it is repaired"],
    corrupt_all: ["n1 has repaired", "n2 has repaired", "n3 has repaired"],
    corrupt_and_wipe: ["flips a bit", "rejoin: ", "has repaired"],
    disk_full: ["the disk is full", "can put again"],
    transfer: ["handed over to", "is master again"],
    kill_all: ["kills n1", "kills n2", "kills n3", "is master of term"],
}

#[tokio::test(flavor = "multi_thread")]
async fn a_drill_fails_when_writes_are_lost_or_pause_for_too_long() {
    let (code, report) =
        drill(&["partition-master", "--durability", "local-sync", "--max-unavailable", "1ms"]).await;
    let lost = report["lost_writes"].as_u64().unwrap();
    let broken = [format!("{lost} acknowledged writes are lost"), "writes paused for more than 1ms".into()];
    assert_eq!(
        (code, &report["passed"], &report["broken"]),
        (Some(1), &false.into(), &Vec::from(broken).into())
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_soak_checks_its_writes_and_leaves_nothing_behind() {
    let (code, report) = drill(&["soak", "--duration", "1s", "--max-unavailable", "1m"]).await;
    assert_eq!(
        (code, &report["lost_writes"], &report["kept"]),
        (Some(0), &0.into(), &Value::Null),
        "{report:#}"
    );
    assert!(report["acknowledged_writes"].as_u64() >= Some(200) && report["reads"].as_u64() > Some(0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_soak_that_fails_keeps_its_logs_and_its_data() {
    let group = Group::new(0).await;
    let scratch = format!("TMPDIR={}", group.directory.path().display());
    let soak = [&scratch, BINARY, "drill", "soak", "--json", "--duration=1s", "--max-unavailable=1ms"];
    let output = run("env", &soak, b"").await;
    let report: Value = serde_json::from_str(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    let kept = report["kept"].as_str().unwrap();
    assert!(output.code == Some(1) && output.stderr.contains(kept), "{output:?}");
    let kept = std::path::Path::new(kept);
    let log = std::fs::read_to_string(kept.join("drill.log")).unwrap();
    let lines: Vec<Value> = log.lines().flat_map(serde_json::from_str).collect();
    for node in ["drill", "n1", "n2", "n3"] {
        assert!(lines.iter().any(|line| line["node"] == node), "{node} is not in {log}");
        assert!(node == "drill" || kept.join(node).join("identity").exists());
    }
}

#[tokio::test]
async fn a_duration_is_refused_outside_a_soak_and_outside_its_range() {
    run(BINARY, &["drill", "all", "--duration=1m"], b"").await.failure("only the soak drill has a duration");
    let output = run(BINARY, &["drill", "soak", "--duration=0s"], b"").await;
    assert!(output.code == Some(2) && output.stderr.contains("from 1s to 7days"), "{output:?}");
}
