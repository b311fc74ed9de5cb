//! `bench` does the work that it reports, and leaves other keys alone. Nothing here judges speed.

use serde_json::Value;

use crate::harness::*;

const WORKLOADS: &str = "put overwrite hot-put get scan bank ycsb-a ycsb-b ycsb-c ycsb-d ycsb-e ycsb-f";
/// Long enough that a busy machine starts some operation.
const BRIEFLY: [&str; 5] = ["--duration=500ms", "--warm-up=0s", "--clients=4", "--timeout=60s", "--json"];

async fn bench(endpoints: &str, arguments: &[&str]) -> Value {
    let output =
        run(BINARY, &[&["bench", "--endpoints", endpoints], arguments, &BRIEFLY].concat(), b"").await;
    let report: Value = serde_json::from_str(&output.success()).unwrap();
    assert!(
        report["operations"].as_u64() > Some(0) && report["latency_ms"]["p50"].as_f64() > Some(0.0),
        "{report}"
    );
    report
}

#[tokio::test(flavor = "multi_thread")]
async fn each_workload_runs_in_both_apis_and_removes_only_its_own_keys() {
    let group = Group::undisturbed(3).await.started().await;
    let endpoints = group.endpoints().join(",");
    group.put(put("bench/mine", "kept")).await;
    for workload in WORKLOADS.split(' ') {
        let with = async |api| bench(&endpoints, &[workload, "--api", api, "--keys=250"]).await;
        tokio::join!(with("etcd"), with("native"));
    }
    for workload in ["bank-locks", "bank-adds"] {
        bench(&endpoints, &[workload, "--keys=250"]).await;
    }
    assert_eq!(group.count("").await, 1);

    for api in ["etcd", "native"] {
        let before = group.count("").await;
        let report = bench(&endpoints, &["put", "--api", api, "--keep", "--value-bytes=7"]).await;
        assert_eq!(report["operations"], group.count("").await - before);
    }
    let pairs = group.same_contents().await;
    assert!(
        pairs.iter().all(|pair| pair.key == "bench/mine" || (pair.key.len(), pair.value.len()) == (21, 7))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_run_can_make_so_many_operations_on_the_keys_of_another() {
    let group = Group::new(1).await.started().await;
    let counted = async |words: &[&str]| {
        group
            .command(
                &[&["bench", "--count=30", "--keys=50", "--warm-up=0s", "--duration=1m", "--json"], words]
                    .concat(),
            )
            .await
    };
    let first: Value = serde_json::from_str(&counted(&["put", "--keep"]).await.success()).unwrap();
    assert_eq!((first["operations"].as_u64(), group.count("").await), (Some(30), 80));
    let prefix = first["prefix"].as_str().unwrap();
    counted(&["overwrite", "--reuse", prefix]).await.success();
    let pairs = group.same_contents().await;
    assert_eq!((pairs.len(), pairs.iter().map(|pair| pair.version).sum()), (80, 110));

    let other = if prefix == "bench/0000/" { "bench/0001/" } else { "bench/0000/" };
    for (words, cause) in [
        (&["get", "--reuse", other][..], "no run has left 50 keys under"),
        (&["get", "--reuse", "users/"], "such as bench/3fa2/"),
        (&["bank-locks", "--api=etcd"], "give --api native"),
    ] {
        let output = counted(words).await;
        assert!(output.code != Some(0) && output.stderr.contains(cause), "{output:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd and python3"]
async fn the_comparison_runs_both_products_and_leaves_nothing_behind() {
    let (directory, package) =
        (tempfile::tempdir().unwrap(), concat!(env!("CARGO_MANIFEST_DIR"), "/compare"));
    let (scratch, plot) = (directory.path().to_str().unwrap(), directory.path().join("plot.svg"));
    let words =
        [package, "lone", "recovery", "--rounds=1", "--seconds=2", "--divisor=1000", "--matchpoint", BINARY];
    let places = ["--scratch", scratch, "--plot", plot.to_str().unwrap()];
    let table = run("python3", &[&words[..], &places].concat(), b"").await.success();
    for row in ["A lone put at the master", "Catch-up", "Restart after a kill"] {
        assert!(table.lines().any(|line| line.contains(row) && line.contains("| etcd 3.")), "{table}");
        assert!(std::fs::read_to_string(&plot).unwrap().contains(row));
    }
    assert_eq!(std::fs::read_dir(scratch).unwrap().count(), 1);
    run("python3", &["-m", "unittest", "discover", package], b"").await.success();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_run_fails_if_its_keys_go_missing() {
    let group = Group::new(1).await.started().await;
    let removing = async {
        eventually("the keys are loaded", async || (group.count("bench/").await == 2).then_some(())).await;
        group.command(&["del", "bench/", "--prefix"]).await.success();
    };
    let (output, ()) =
        tokio::join!(group.command(&["bench", "get", "--keys=2", "--rate=20", "--duration=8s"]), removing);
    assert!(
        output.code == Some(1) && output.stderr.contains("a key that was loaded is missing"),
        "{output:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn it_runs_against_etcd() {
    let directory = tempfile::tempdir().unwrap();
    let etcd = Etcd::start(directory.path()).await;
    for workload in ["put", "bank", "ycsb-e", "ycsb-f"] {
        bench(&etcd.endpoint(), &[workload, "--keys=250"]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_run_names_the_endpoint_that_is_down() {
    let mut group = Group::new(3).await.started().await;
    group.kill(&[2]);
    let output = group.command(&["bench", "put"]).await;
    assert!(output.code == Some(1) && output.stderr.contains("needs every endpoint"), "{output:?}");
    let is_named = |node| output.stderr.contains(&group.endpoint(node));
    assert_eq!([0, 1, 2].map(is_named), [false, false, true], "{output:?}");
}
