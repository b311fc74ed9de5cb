use serde_json::Value;

use super::*;

/// Those that etcd's standard alerts, its dashboard and `etcdctl check datascale` read.
const SERIES: &str = "etcd_server_has_leader etcd_server_is_leader etcd_server_leader_changes_seen_total \
    etcd_server_proposals_failed_total etcd_server_proposals_pending etcd_server_proposals_committed_total \
    etcd_server_proposals_applied_total etcd_server_quota_backend_bytes etcd_mvcc_db_total_size_in_bytes \
    etcd_mvcc_db_total_size_in_use_in_bytes etcd_disk_wal_fsync_duration_seconds_bucket \
    etcd_disk_backend_commit_duration_seconds_bucket etcd_network_peer_round_trip_time_seconds_bucket \
    etcd_network_client_grpc_received_bytes_total etcd_network_client_grpc_sent_bytes_total \
    etcd_network_peer_received_bytes_total etcd_network_peer_sent_bytes_total grpc_server_started_total \
    grpc_server_handled_total grpc_server_handling_seconds_bucket process_resident_memory_bytes process_open_fds \
    process_max_fds";

/// The sum of the series that have this name, and each of these labels. `None` if there is none.
fn sum(metrics: &str, name: &str, labels: &[&str]) -> Option<f64> {
    let is_it = |line: &&str| {
        line.split(['{', ' ']).next() == Some(name) && labels.iter().all(|label| line.contains(label))
    };
    metrics
        .lines()
        .filter(is_it)
        .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
        .reduce(|a, b| a + b)
}

fn queries(dashboard: &Value) -> Vec<&str> {
    let panels = dashboard["panels"].as_array().unwrap().iter();
    panels
        .flat_map(|panel| panel["targets"].as_array().into_iter().flatten())
        .map(|target| target["expr"].as_str().unwrap())
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_series_of_etcds_alerts_and_of_the_dashboard_are_served_and_follow_the_group() {
    let mut group = Group::undisturbed(3).await.started().await;
    let master = group.master().await;
    for _ in 0..3 {
        group.kv(master).put(put("key", "")).await.unwrap();
    }
    group.kv(master).put(put("", "")).await.unwrap_err();
    let endpoint = group.endpoint(master);
    let scrape = async || http(&endpoint, "GET /metrics", &[], "").await.body;
    let metrics = scrape().await;
    let dashboard: Value = serde_json::from_str(include_str!("../../../grafana/matchpoint.json")).unwrap();
    let words = queries(&dashboard)
        .into_iter()
        .flat_map(|query| query.split(|c: char| c != '_' && !c.is_alphanumeric()));
    let shown: Vec<_> = words
        .filter(|word| {
            ["matchpoint_", "etcd_", "process_", "grpc_server_"].iter().any(|start| word.starts_with(start))
        })
        .collect();
    assert!(shown.len() > 10);
    for name in SERIES.split(' ').chain(shown) {
        assert!(sum(&metrics, name, &[]).is_some(), "{name} is missing");
    }
    let puts = |code| {
        sum(&metrics, "grpc_server_handled_total", &["grpc_method=\"Put\"", "grpc_type=\"unary\"", code])
    };
    assert_eq!([puts("grpc_code=\"OK\""), puts("grpc_code=\"InvalidArgument\"")], [Some(3.0), Some(1.0)]);
    assert_eq!(
        ["etcd_server_is_leader", "etcd_debugging_mvcc_keys_total"].map(|name| sum(&metrics, name, &[])),
        [Some(1.0); 2]
    );

    let probe = async |path: &str| http(&endpoint, &format!("GET {path}"), &[], "").await;
    assert!(probe("/readyz?verbose").await.body.starts_with("[+]linearizable_read ok\n"));
    group.kill(&group.others(master));
    eventually("it has no master", async || {
        (sum(&scrape().await, "etcd_server_has_leader", &[]) == Some(0.0)).then_some(())
    })
    .await;
    assert!(sum(&scrape().await, "etcd_network_peer_sent_failures_total", &[]) > Some(0.0));
    assert!(probe("/readyz?verbose").await.body.starts_with("[-]linearizable_read failed"));
    for (path, status) in [
        ("/readyz/linearizable_read", 503),
        ("/readyz?exclude=linearizable_read", 200),
        ("/readyz/serializable_read", 200),
        ("/readyz/data_corruption", 200),
        ("/livez/serializable_read", 200),
    ] {
        assert_eq!(probe(path).await.status, status, "{path}");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs promtool"]
async fn the_dashboards_queries_are_promql() {
    let dashboard: Value = serde_json::from_str(include_str!("../../../grafana/matchpoint.json")).unwrap();
    let rule = |query: &&str| serde_json::json!({ "record": "shown", "expr": query.replace("$__rate_interval", "1m") });
    let rules = serde_json::json!({ "groups": [{ "name": "all", "rules": queries(&dashboard).iter().map(rule).collect::<Vec<_>>() }] });
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, rules.to_string()).unwrap();
    run("promtool", &["check", "rules", "--lint=none", file.path().to_str().unwrap()], b"").await.success();
}
