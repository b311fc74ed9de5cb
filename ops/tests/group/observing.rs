//! Metrics, probes, the journal and JSON logs.

use std::io;
use std::sync::{Arc, RwLock};

use matchpoint_engine::disk::{Access, Disk, File, OsDisk, Volume};
use matchpoint_node::{Config, Environment, Node};
use serde_json::Value;

use crate::harness::*;

const ALERTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/prometheus/alerts.yaml");

async fn readiness(endpoint: &str, status: u16, text: &str) {
    let says = async || {
        Some(http(endpoint, "GET /readyz", &[], "").await)
            .filter(|answer| answer.status == status && answer.body.contains(text))
    };
    eventually(&format!("/readyz says {text:?}"), says).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn metrics_probes_and_events_follow_a_group_that_loses_one_node_after_another() {
    let mut group = Group::undisturbed(3).await.with_arguments(&["--log-format", "json"]).started().await;
    let master = group.master().await;
    let (endpoint, [first, second]) = (group.endpoint(master), group.others(master).try_into().unwrap());
    readiness(&endpoint, 200, "ok").await;
    group.kill(&[first]);
    for _ in 0..7 {
        group.kv(master).put(put("key", "value")).await.unwrap();
    }
    group.kv(master).range(get("key")).await.unwrap();
    for (series, expected) in [
        ("request_duration_seconds_count{kind=\"write\"}".into(), 7.0),
        ("request_duration_seconds_count{kind=\"read\"}".into(), 1.0),
        ("call_duration_seconds_count{call=\"KV/Put\"}".into(), 7.0),
        (format!("replica_lag_entries{{replica=\"n{}\"}}", first + 1), 7.0),
        (format!("replica_lag_entries{{replica=\"n{}\"}}", second + 1), 0.0),
        ("role{role=\"master\"}".into(), 1.0),
        ("revision".into(), 8.0),
        ("reserved_bytes".into(), 0.0),
    ] {
        assert_eq!(metric(&endpoint, &series).await, Some(expected), "{series}");
    }
    for series in [
        "fsync_duration_seconds_count",
        "elections_total",
        "syncups_total{plan=\"stream\"}",
        "active_bytes",
        "cache_capacity_bytes",
    ] {
        assert!(metric(&endpoint, series).await > Some(0.0), "{series}");
    }

    // A frozen replica closes no connection. The very next answer has to say so.
    group.pause(second);
    let refusal = http(&endpoint, "GET /readyz", &[], "").await;
    assert!(refusal.status == 503 && refusal.body.contains("quorum"), "{refusal:?}");
    assert_eq!(http(&endpoint, "GET /livez", &[], "").await.body, "ok\n");
    eventually("it knows", async || {
        metric(&endpoint, "role{role=\"isolated\"}").await.filter(|&is| is == 1.0)
    })
    .await;
    group.resume(second);
    readiness(&endpoint, 200, "ok").await;

    let name = format!("n{}", master + 1);
    let listed = group.command(&["events", "--topic", "election,contact", "--json"]).await;
    assert!(listed.stderr.contains(&group.endpoint(first)), "{listed:?}");
    let events: Vec<Value> =
        listed.success().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(
        events.is_sorted_by_key(|event| event["time"].as_str().unwrap())
            && events.iter().all(|event| event["topic"] != "syncup")
    );
    assert!(
        events
            .iter()
            .any(|event| event["node"] == name
                && event["text"].as_str().unwrap().contains("no quorum answers")),
        "{events:?}"
    );
    assert_eq!(group.command(&["events", "-n", "2"]).await.success().lines().count(), 2);

    let _follower =
        group.spawn(BINARY, &["events", "--follow", "--endpoints", &group.endpoint(second)], "followed");
    group.printed("followed", "recovery: ").await;
    group.stop(master).await;
    group.start(master);
    group.command(&["role", "add", "late"]).await.success();
    group.client().via([group.endpoint(second)]).unwrap().delete_role("late").await.unwrap();
    assert_eq!(group.printed("followed", "deletes role \"late\"").await.matches("recovery: ").count(), 1);
    let stopped =
        run(BINARY, &["events", "--data-dir", &group.data(first).display().to_string()], b"").await.success();
    assert!(stopped.contains(&format!(" n{} formation: group ", first + 1)), "{stopped}");

    group.stop(master).await;
    let lines: Vec<Value> =
        group.raw_log(master).lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(
        lines
            .iter()
            .all(|line| line["node"] == name && line["time"].is_string() && line["message"].is_string())
    );
    assert!(lines.iter().any(|line| line["topic"] == "contact" && line["level"] == "WARN"));
}

/// Its syncs of directories wait while the lock is held for writing. An idle node asks for nothing else.
struct Hanging(OsDisk, Arc<RwLock<()>>);

impl Disk for Hanging {
    fn sync_directory(&self, path: &str) -> io::Result<()> {
        drop(self.1.read());
        self.0.sync_directory(path)
    }

    fn describe(&self, path: &str) -> String {
        self.0.describe(path)
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        self.0.list(path)
    }

    fn create_directory(&self, path: &str) -> io::Result<()> {
        self.0.create_directory(path)
    }

    fn open(&self, path: &str, access: Access) -> io::Result<Arc<dyn File>> {
        self.0.open(path, access)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.0.rename(from, to)
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        self.0.remove(path)
    }

    fn size(&self, path: &str) -> io::Result<u64> {
        self.0.size(path)
    }

    fn volume(&self) -> io::Result<Volume> {
        self.0.volume()
    }

    fn lock(&self, path: &str) -> io::Result<Box<dyn Send + Sync>> {
        self.0.lock(path)
    }
}

#[tokio::test(flavor = "multi_thread")]
#[expect(clippy::await_holding_lock, reason = "that is the hang")]
async fn an_idle_node_whose_disk_hangs_is_alive_and_not_ready() {
    let (group, hang) = (Group::idle(1), Arc::<RwLock<()>>::default());
    let (endpoint, disk) = (group.endpoint(0), Arc::new(Hanging(OsDisk::new(group.data(0)), hang.clone())));
    let config = Config::new("n1".into(), endpoint.clone(), String::new());
    let node =
        Node::start(config, Environment { disk, ..Environment::of_directory(&group.data(0)) }).await.unwrap();
    let story = async {
        readiness(&endpoint, 200, "ok").await;
        let hung = hang.write().unwrap();
        readiness(&endpoint, 503, "the disk does not answer").await;
        assert_eq!(http(&endpoint, "GET /livez", &[], "").await.status, 200);
        assert!(metric(&endpoint, "disk_wait_seconds").await > Some(0.0));
        drop(hung);
        readiness(&endpoint, 200, "ok").await;
    };
    node.run_until(story).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs promtool"]
async fn promtool_takes_the_metrics_and_the_alerts_which_name_only_metrics_that_exist() {
    let group = Group::new(3).await.started().await;
    group.put(put("key", "")).await;
    let endpoint = group.endpoint(group.master().await);
    eventually("it has been fresh", async || metric(&endpoint, "staleness_seconds").await).await;
    let scraped = http(&endpoint, "GET /metrics", &[], "").await.body;
    // etcd's names break the conventions for gauges, for which the exit code is 3.
    let checked = run("promtool", &["check", "metrics"], scraped.as_bytes()).await;
    assert!(
        checked.code == Some(3) && checked.stderr.lines().all(|line| line.starts_with("etcd_")),
        "{checked:?}"
    );
    run("promtool", &["check", "rules", ALERTS], b"").await.success();
    run("promtool", &["test", "rules", &ALERTS.replace(".yaml", ".test.yaml")], b"").await.success();

    let rules = std::fs::read_to_string(ALERTS).unwrap();
    let names = rules
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("matchpoint_"));
    // Only a node with TLS has that one.
    for name in names.filter(|name| !name.contains("certificate")) {
        assert!(scraped.lines().any(|line| line.split([' ', '{']).next() == Some(name)), "{name}");
    }
}
