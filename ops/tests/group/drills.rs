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
