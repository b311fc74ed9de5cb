use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use matchpoint_client::limits::MAX_VALUE_BYTES;
use rustix::process::{Pid, Signal, kill_process, test_kill_process};
use serde_json::json;

use crate::harness::*;

#[tokio::test(flavor = "multi_thread")]
async fn put_get_and_del_print_text_or_json() {
    let group = Group::new(1).await.started().await;
    assert_eq!(group.command(&["put", "app/a", "é\tone\n"]).await.success(), "OK\n");
    let group_id = group.settled().await.group_id.unwrap();
    let token = |vlsn| format!("{group_id:016x}-1-{vlsn}");
    assert_eq!(
        group.command(&["put", "app/b", "-2", "--json"]).await.json(),
        json!({ "revision": 3, "token": token(3) })
    );
    assert_eq!(group.command(&["get", "app/a"]).await.success(), "é\tone\n\n");
    assert_eq!(group.command(&["get", "--prefix", "app/"]).await.success(), "app/a\té\\tone\\n\napp/b\t-2\n");
    let pair =
        json!({ "key": "app/b", "value": "-2", "create_revision": 3, "mod_revision": 3, "version": 1 });
    assert_eq!(
        group.command(&["get", "app/b", "--json"]).await.json(),
        json!({ "revision": 3, "kvs": [pair], "count": 1 })
    );

    assert_eq!(group.command(&["del", "app/"]).await.success(), "0\n");
    assert_eq!(
        group.command(&["del", "app/", "--prefix", "--json"]).await.json(),
        json!({ "deleted": 2, "revision": 4, "token": token(4) })
    );
    let missing = group.command(&["get", "app/a"]).await;
    assert_eq!((missing.code, &missing.stdout[..]), (Some(1), ""));
    assert_eq!(
        group.command(&["get", "app/a", "--json"]).await.json(),
        json!({ "revision": 4, "kvs": [], "count": 0 })
    );
    assert_eq!(group.command(&["put", "", "value"]).await.stderr, "error: the key is empty\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn binary_and_large_values_come_from_standard_input() {
    let group = Group::new(1).await.started().await;
    let endpoints = format!("--endpoints=http://{}/, ", group.endpoint(0));
    let put = async |key: &[u8], value: &[u8]| {
        run(BINARY, &[OsStr::new("put"), OsStr::from_bytes(key), OsStr::new(&endpoints)], value).await
    };
    put(b"\xff", b"\x00\xfe\r\n").await.success();
    let pair = &group.command(&["get", "--prefix", "", "--json"]).await.json()["kvs"][0];
    assert_eq!((&pair["key_base64"], &pair["value_base64"]), (&json!("/w=="), &json!("AP4NCg==")));

    put(b"large", &vec![b'x'; MAX_VALUE_BYTES]).await.success();
    let refused = put(b"large", &vec![b'y'; MAX_VALUE_BYTES + 1]).await;
    assert_eq!(
        (refused.code, &*refused.stderr),
        (Some(1), "error: the value is over the limit of 8388608 bytes\n")
    );
    assert!(group.command(&["get", "large"]).await.success() == "x".repeat(MAX_VALUE_BYTES) + "\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_prefix_of_many_pages_is_listed_whole() {
    let group = Group::new(1).await.started().await;
    let (client, keys) = (group.client(), (0..700).map(|key| format!("key/{key:04}")).collect::<Vec<_>>());
    futures_util::future::try_join_all(keys.iter().map(|key| client.put(put(key.clone(), "v"))))
        .await
        .unwrap();
    let listed = group.command(&["get", "--prefix", "key/"]).await.success();
    assert_eq!(listed, keys.iter().map(|key| format!("{key}\tv\n")).collect::<String>());
    let listed = group.command(&["get", "--prefix", "key/", "--json"]).await.json();
    assert_eq!((listed["kvs"].as_array().unwrap().len(), &listed["count"]), (700, &json!(700)));
}

#[tokio::test(flavor = "multi_thread")]
async fn commands_ride_out_a_killed_and_a_paused_master() {
    let mut group = Group::undisturbed(3).await.started().await;
    let first = group.master().await;
    group.kill(&[first]);
    group.command(&["put", "key", "one"]).await.success();
    let rows = group.command(&["status", "--json"]).await.json();
    let roles = |role: &str| rows.as_array().unwrap().iter().filter(|row| row["role"] == role).count();
    assert_eq!(
        (&rows[first]["role"], roles("master"), roles("replica")),
        (&json!("unreachable"), 1, 1),
        "{rows}"
    );

    group.start(first);
    group.settled().await;
    group.pause(group.master().await);
    let (read, write) = tokio::join!(group.command(&["get", "key"]), group.command(&["put", "other", "two"]));
    assert_eq!((read.success(), write.success()), ("one\n".into(), "OK\n".into()));
}

#[tokio::test(flavor = "multi_thread")]
async fn status_shows_how_far_a_replica_lags() {
    let group = Group::undisturbed(3).await.proxied().await.started().await;
    let (master, before) = (group.master().await, group.settled().await);
    let (replica, last) = (group.others(master)[0], before.last_vlsn.unwrap());
    group.proxies[replica].set(Passage::Narrow);
    for _ in 0..3 {
        group.kv(master).put(put("key", vec![0; 1 << 20])).await.unwrap();
    }
    let table = group.command(&["status"]).await.success();
    let rows: Vec<_> =
        table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    let row = |node: usize, role, last, lag, revision| {
        format!(
            "{} n{} {role} {} 0..{last} {last} {lag} {revision}",
            group.endpoint(node),
            node + 1,
            before.term
        )
    };
    assert_eq!(rows[0], "ENDPOINT NAME ROLE TERM VLSN RANGE COMMIT LAG REVISION");
    assert_eq!(rows[1 + master], row(master, "master", last + 3, 0, 4));
    assert_eq!(rows[1 + replica], row(replica, "replica", last, 3, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn with_no_node_running_a_write_fails_and_is_not_reported_as_unknown() {
    let group = Group::idle(3);
    for arguments in [&["put", "key", "value"][..], &["status"]] {
        let output = group.command(arguments).await;
        assert!(output.code == Some(1) && output.stderr.contains("Connection refused"), "{output:?}");
    }
}

/// Stops `up` so that it stops its nodes, even when the test fails.
struct Up(Process);

impl Drop for Up {
    fn drop(&mut self) {
        if self.0.0.try_wait().unwrap().is_none() {
            self.0.signal(Signal::TERM);
            _ = self.0.0.wait();
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn up_runs_three_nodes_outlives_one_and_keeps_their_data() {
    let (scratch, ports) = (Group::new(0).await, Ports::claim());
    let endpoints = [0, 2, 4].map(|index| ports.address(index)).join(",");
    let command =
        async |words: &[&str]| run(BINARY, &[words, &["--endpoints", &endpoints]].concat(), b"").await;
    for round in ["first", "second"] {
        let (directory, port) = (scratch.directory.path(), ports.port(0).to_string());
        let log = directory.join(round);
        let mut up = Up(Process::spawn(
            Command::new(BINARY).current_dir(directory).args(["up", "--port", &port]),
            &log,
        ));
        let printed = async |text: &str| {
            eventually(text, async || std::fs::read_to_string(&log).ok().filter(|all| all.contains(text)))
                .await
        };
        let greeting = printed("Ctrl-C stops them all").await;
        assert!(greeting.contains(&format!("put greeting hello --endpoints {endpoints}")), "{greeting}");
        let pid = |line: &str| Pid::from_raw(line.split_once("  pid ")?.1.parse().ok()?);
        let pids: Vec<_> = greeting.lines().filter_map(pid).collect();
        assert_eq!(pids.len(), 3);

        kill_process(pids[0], Signal::KILL).unwrap();
        printed("n1 has stopped").await;
        command(&["put", round, "kept"]).await.success();
        assert_eq!(command(&["get", "first"]).await.success(), "kept\n");
        up.0.signal(Signal::INT);
        assert!(up.0.exit().await.success());
        assert!(pids.into_iter().all(|pid| test_kill_process(pid).is_err()));
        assert!(directory.join("matchpoint-data/n3/identity").exists());
    }
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_took_effect_succeeds_even_if_its_result_cannot_be_printed() {
    let group = Group::new(1).await.started().await;
    let script = format!("'{BINARY}' put key value --endpoints {} >/dev/full 2>&1", group.endpoint(0));
    run("sh", &["-c", &script], b"").await.success();
    assert_eq!(group.command(&["get", "key"]).await.success(), "value\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_peer_port_or_a_malformed_endpoint_is_named_as_such() {
    let group = Group::new(1).await.started().await;
    let get = async |endpoint: &str| run(BINARY, &["get", "key", "--endpoints", endpoint], b"").await;
    let (peer, malformed) = (get(&group.peer_address(0)).await, get("localhost").await);
    assert!(peer.code == Some(1) && peer.stderr.contains("not a client port"), "{peer:?}");
    assert!(malformed.code == Some(2) && malformed.stderr.contains("write HOST:PORT"), "{malformed:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn idle_clients_cannot_take_the_descriptors_that_the_log_needs() {
    let group = Group::new(1).await;
    let mut limited = Command::new("sh");
    limited.args(["-c", r#"ulimit -n 320 && exec "$0" "$@""#, BINARY]).args(group.serve_arguments(0));
    limited.envs([JSON_LOG]);
    let log = group.directory.path().join("n1.log");
    let mut node = Process::spawn(&mut limited, &log);
    let mut kv = group.kv(0);
    eventually("the node takes a write", async || kv.put(put("first", "")).await.ok()).await;

    let mut crowd = Vec::new();
    for _ in 0..400 {
        crowd.push(tokio::net::TcpStream::connect(group.endpoint(0)).await.unwrap());
    }
    group.logged_with(0, Mark::ConnectionLimitReached, "20 client").await;
    for _ in 0..9 {
        kv.put(put("large", vec![0; MAX_VALUE_BYTES])).await.unwrap();
    }
    assert!(group.data(0).join("log/0000000002.log").exists());
    drop(crowd);
    group.client().put(put("after", "")).await.unwrap();
    node.signal(Signal::TERM);
    assert!(node.exit().await.success());
}
