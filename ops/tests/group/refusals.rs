//! A start that cannot work says why and what to do, exits non-zero, and changes no data.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::harness::*;

/// Every file under `directory`, but for the journal, which records why a node stopped.
fn files(directory: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = std::fs::read_dir(directory).into_iter().flatten().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| {
        if path.is_dir() { files(&path) } else { [(path.clone(), std::fs::read(path).unwrap())].into() }
    };
    paths.filter(|path| !path.ends_with("journal")).flat_map(read).collect()
}

fn with(group: &Group, node: usize, flag: &str, value: &str) -> Vec<String> {
    group.arguments_with(node, &[(flag, value)])
}

async fn assert_refused(arguments: &[String], data: &Path, cause: &str, remedy: &str) {
    let before = files(data);
    let Output { code, stderr, .. } = run(BINARY, arguments, b"").await;
    assert_eq!((code, stderr.lines().count()), (Some(1), 1), "{stderr}");
    let (said, advised) = stderr.rsplit_once("; ").unwrap();
    assert!(said.starts_with("error: ") && said.contains(cause) && advised.contains(remedy), "{stderr}");
    assert!(files(data) == before, "the data changed");
}

async fn stopped_with_data(size: usize) -> Group {
    let mut group = Group::new(size).await.started().await;
    group.client().put(put("key", "precious")).await.unwrap();
    group.finish().await;
    group
}

#[tokio::test(flavor = "multi_thread")]
async fn a_port_in_use_or_a_bad_peer_list_is_refused_before_the_directory_is_made() {
    let group = Group::idle(3);
    let data = group.data(0);
    for (flag, address) in [("--listen", group.endpoint(0)), ("--peer-listen", group.peer_address(0))] {
        let _taken = std::net::TcpListener::bind(&address).unwrap();
        assert_refused(&group.serve_arguments(0), &data, &format!("{address} is already in use"), flag).await;
    }
    assert_refused(&with(&group, 0, "--name", "n4"), &data, "n1, n2, n3, but not this node, n4", "add n4=")
        .await;
    let repeated = format!("n1={},n1={}", group.peer_address(0), group.peer_address(1));
    assert_refused(&with(&group, 0, "--peers", &repeated), &data, "has n1 twice", "one name").await;
    assert!(!data.exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_locked_directory_is_refused_to_a_second_node_and_to_dump() {
    let (group, second) = (Group::new(1).await.started().await, Group::idle(1));
    let data = group.data(0).display().to_string();
    for arguments in [with(&second, 0, "--data-dir", &data), vec!["log".into(), "dump".into(), data.clone()]]
    {
        assert_refused(&arguments, &second.data(0), "is locked by a running process", "stop that node").await;
    }
    group.client().put(put("key", "value")).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_directory_of_other_files_is_refused() {
    let group = Group::idle(1);
    let data = group.data(0);
    std::fs::create_dir_all(data.join("lost+found")).unwrap();
    std::fs::write(data.join("thesis.txt"), "years of work").unwrap();
    assert_refused(&group.serve_arguments(0), &data, r#"it holds "thesis.txt""#, "use an empty directory")
        .await;
    let dump = ["log".into(), "dump".into(), data.display().to_string()];
    assert_refused(&dump, &data, "holds no Matchpoint data", "give the directory").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn another_nodes_directory_or_other_members_are_refused() {
    let group = stopped_with_data(3).await;
    let data = group.data(0);
    let as_second = with(&group, 1, "--data-dir", data.to_str().unwrap());
    assert_refused(&as_second, &data, "belongs to node n1, not n2", "use --name n1").await;
    assert_refused(
        &with(&group, 0, "--peers", ""),
        &data,
        "of n1, n2, n3, but this node was started with n1",
        "--peers",
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn another_groups_directory_is_refused_whoever_starts_first() {
    let mut group = stopped_with_data(3).await;
    let mut other = Group::idle(3).started().await;
    other.finish().await;
    std::fs::rename(group.data(2), group.directory.path().join("own")).unwrap();
    copy_directory(&other.data(2), &group.data(2));

    group.start(2);
    group.status_when(2, "it runs alone", |_| true).await;
    group.start(0);
    group.start(1);
    group.exits_with_error(2, "but its peers are in group").await;
    let entries = |dump: Vec<serde_json::Value>| {
        dump.into_iter().filter(|item| item["vlsn"].is_u64()).collect::<Vec<_>>()
    };
    assert_eq!(entries(group.dump(2).await), entries(other.dump(2).await));

    assert_eq!(group.client().range(get("key")).await.unwrap().kvs[0].value, "precious");
    assert_refused(&group.serve_arguments(2), &group.data(2), "but its peers are in group", "check --peers")
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_node_is_refused_by_a_group_of_other_names() {
    let mut group = stopped_with_data(3).await;
    std::fs::remove_dir_all(group.data(0)).unwrap();
    group.start(1);
    group.status_when(1, "it answers", |_| true).await;
    let peers = format!("n1={},n2={}", group.peer_address(0), group.peer_address(1));
    let arguments = with(&group, 0, "--peers", &peers);
    assert_refused(&arguments, &group.data(0), "which formed without the node", "--join").await;
    assert!(!group.data(0).exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_newer_format_or_a_damaged_log_is_refused() {
    let mut group = stopped_with_data(1).await;
    group.start(0);
    group.client().put(put("key", "after the checkpoint")).await.unwrap();
    group.client().put(put("key", "last")).await.unwrap();
    group.kill(&[0]);

    let (data, log) = (group.data(0), "log/0000000001.log");
    let value =
        std::fs::read(data.join(log)).unwrap().windows(9).position(|bytes| bytes == b"after the").unwrap();
    let newer = ("but this release reads up to version 7", "newer release");
    let damaged = ("damaged at offset", "keep");
    // A version is newer only if the checksum fits no known one.
    for (file, offsets, (cause, remedy)) in [
        ("identity", &[8, 12][..], newer),
        ("log/manifest", &[8, 12], newer),
        (log, &[8, 12], newer),
        ("log/manifest", &[8], damaged),
        (log, &[value], damaged),
    ] {
        let flip = || {
            let mut bytes = std::fs::read(data.join(file)).unwrap();
            offsets.iter().for_each(|&offset| bytes[offset] ^= 64);
            std::fs::write(data.join(file), bytes).unwrap();
        };
        flip();
        assert_refused(&group.serve_arguments(0), &data, cause, remedy).await;
        flip();
    }
    assert_eq!(group.started().await.contents(0).await[0].value, "last");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lone_node_never_serves_a_damaged_value_and_goes_on_with_the_rest() {
    let group = stopped_with_data(1).await;
    let log = group.data(0).join("log/0000000001.log");
    let mut bytes = std::fs::read(&log).unwrap();
    let value = bytes.windows(8).position(|bytes| bytes == b"precious").unwrap();
    bytes[value] ^= 1;
    std::fs::write(&log, bytes).unwrap();

    let group = group.started().await;
    assert_eq!(group.kv(0).range(get("key")).await.unwrap_err().code(), tonic::Code::DataLoss);
    group.tells_the_user(0, "0000000001.log is damaged at offset").await;
    group.put(put("key", "again")).await;
    assert_eq!(group.contents(0).await[0].value, "again");
}
