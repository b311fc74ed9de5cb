//! Groups that grow, shrink, move and are upgraded while they serve.

use matchpoint_client::v1::{NodeStatus, Role};
use serde_json::Value;

use crate::harness::*;

fn name(node: usize) -> String {
    format!("n{}", node + 1)
}

async fn member(group: &Group, arguments: &[&str]) -> Output {
    group.command(&[&["member"], arguments].concat()).await
}

async fn becomes(group: &Group, node: usize, role: Role) {
    group
        .status_when(node, "it has its role", |status| status.role() == role && status.master.is_some())
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn one_node_grows_to_three_under_load_and_its_founder_heals_with_its_first_command() {
    let mut group = Group::new(3).await.founded_by(1).await;
    group.fill(0..50).await;
    [1, 2].into_iter().for_each(|node| group.start(node));
    let mut workload = Workload::start(&group);
    group.has_members("n1 n2 n3").await;
    workload.progress().await;
    group.kill(&[0]);
    workload.progress().await;

    std::fs::remove_dir_all(group.data(0).join("log")).unwrap();
    group.start(0);
    group.logged(0, Mark::FilesSetAside).await;
    becomes(&group, 0, Role::Replica).await;
    workload.verify(&mut group).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_joins_through_a_member_that_never_hears_of_its_admission() {
    let mut group = Group::undisturbed(4).await.proxied().await.founded_by(3).await;
    let master = group.master().await;
    let cut_off = group.others(master)[0];
    group.status_when(cut_off, "it knows the master", |status| status.master.is_some()).await;
    group.proxies[cut_off].set(Passage::Closed);

    group.start_with(3, &[("--join", &group.peer_address(cut_off))]);
    let has_joined = |status: &NodeStatus| status.master.is_some() && status.applied_vlsn.is_some();
    group.status_when(3, "it is fed", has_joined).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_replica_serves_but_has_no_vote_until_it_is_promoted() {
    let mut group = Group::new(2).await.founded_by(1).await;
    let added =
        member(&group, &["add", "n2", &group.peer_address(1), "--role", "read-replica"]).await.success();
    assert!(added.contains(&format!("--join {}", group.peer_address(0))), "{added}");
    assert!(member(&group, &["list"]).await.success().contains("read-replica (not started)"));
    member(&group, &["promote", "n2"]).await.failure("n2 is away or behind");
    group.start(1);
    becomes(&group, 1, Role::ReadReplica).await;
    group.kv(1).put(put("through", "n2")).await.unwrap();
    assert_eq!(group.kv(1).range(get("through")).await.unwrap().into_inner().count, 1);
    group.command(&["transfer", "n2"]).await.failure("n2 has no vote");

    // It does not hold up a write, and it comes back from a wipe as what it was.
    group.kill(&[1]);
    group.command(&["put", "without", "n2", "--durability", "all"]).await.success();
    std::fs::remove_dir_all(group.data(1)).unwrap();
    group.start(1);
    becomes(&group, 1, Role::ReadReplica).await;
    group.has_members("n1 n2:read-replica").await;

    assert_eq!(member(&group, &["promote", "n2"]).await.success(), "n2 votes\n");
    member(&group, &["promote", "n2"]).await.failure("n2 has a vote already");
    group.command(&["transfer", "n2"]).await.success();
    assert_eq!(group.finish().await.len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_removed_master_stops_and_its_name_returns_elsewhere_though_the_others_peers_are_outdated() {
    let mut group = Group::new(3).await.started().await;
    let master = group.master().await;
    let others = group.others(master);
    let mut workload = Workload::start(&group);
    workload.progress().await;
    member(&group, &["remove", &name(master)]).await.success();
    group.exits_with_error(master, "has been removed from group").await;
    run(BINARY, &group.serve_arguments(master), b"").await.failure("has been removed");
    workload.progress().await;

    std::fs::remove_dir_all(group.data(master)).unwrap();
    run(BINARY, &group.serve_arguments(master), b"").await.failure("--join");
    let (elsewhere, contact) = (group.spare_address(master), group.peer_address(others[0]));
    group.start_with(master, &[("--peers", ""), ("--peer-listen", &elsewhere), ("--join", &contact)]);
    group.has_members("n1 n2 n3").await;
    group.stop(others[0]).await;
    group.start(others[0]);
    group.kill(&[others[1]]);
    workload.progress().await;
    group.start(others[1]);
    workload.verify(&mut group).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn changes_and_joins_that_cannot_work_are_refused_with_the_reason() {
    let mut group = Group::new(4).await.founded_by(3).await;
    group.has_members("n1 n2 n3").await;
    let join = async |flags: &[(&str, &str)]| run(BINARY, &group.arguments_with(3, flags), b"").await;
    join(&[("--join", &group.endpoint(0))]).await.failure("is not a peer port");
    let insecure = group.path("insecure.toml");
    std::fs::write(&insecure, "insecure = true").unwrap();
    join(&[("--peer-listen", "0.0.0.0:1"), ("--config", &insecure)]).await.failure("give --peer-advertise");
    join(&[("--protocol", "1")]).await.failure("the group has agreed on protocol 8");
    join(&[("--join", ""), ("--role", "read-replica")]).await.failure("start a read replica with --join");
    join(&[("--name", "n2")]).await.failure("n2 is a member already");
    std::fs::remove_dir_all(group.data(3)).unwrap();
    group.start_with(3, &[("--join", "")]);
    group.status_when(3, "it has founded a group", |status| status.group_id.is_some()).await;
    assert!(group.command(&["status"]).await.stderr.contains("in 2 different groups"));
    group.stop(3).await;
    run(BINARY, &group.serve_arguments(3), b"").await.failure("holds a group of its own");
    member(&group, &["add", "n4", &group.peer_address(1)]).await.failure("is the address of n2");
    member(&group, &["remove", "n9"]).await.failure(r#"no member "n9"; the members are n1, n2, n3"#);

    group.kill(&[2]);
    member(&group, &["remove", "n2"]).await.failure("would leave 1 of 2 voters at work");
    member(&group, &["update", "n2", &group.spare_address(1)]).await.failure("bring back or remove n3 first");
    for gone in ["n3", "n2"] {
        member(&group, &["remove", gone]).await.success();
    }
    assert_eq!(group.exit(1).await.code(), Some(1));
    member(&group, &["remove", "n1"]).await.failure("no voter but n1");
    group.stop(0).await;
    group.start(0);
    group.put(put("alone", "")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn one_member_moves_by_update_and_then_all_move_at_once() {
    let mut group = Group::new(3).await.founded_by(2).await;
    group.start(2);
    group.has_members("n1 n2 n3").await;
    group.put(put("before", "")).await;
    let spare = group.spare_address(1);
    member(&group, &["update", "n2", &spare]).await.success();
    group.stop(1).await;
    group.start_with(1, &[("--peer-listen", &spare)]);
    group.kill(&[0]);
    group.start(0);
    group.command(&["put", "after one", "", "--durability", "all", "--timeout", "2m"]).await.success();
    group.logged_with(0, Mark::SettingOverruled, &spare).await;

    // With a quorum that needs it, it is found again where it came from.
    group.kill(&[0, 1, 2]);
    [0, 1].into_iter().for_each(|node| group.start(node));
    group.put(put("after one", "and back")).await;
    assert!(member(&group, &["list"]).await.success().contains("voter (no answer)"));

    group.kill(&[0, 1]);
    let new = Ports::claim();
    let peers: Vec<_> = group.nodes().map(|node| format!("{}={}", name(node), new.address(node))).collect();
    for node in group.nodes() {
        group.start_with(node, &[("--peer-listen", &new.address(node)), ("--peers", &peers.join(","))]);
    }
    group.put(put("after all", "")).await;
    let list = group.has_members("n1 n2 n3").await;
    assert!(group.nodes().all(|node| list["members"][node]["peer_address"] == new.address(node)), "{list}");
    assert_eq!(group.finish().await.len(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_newer_format_is_written_only_once_every_member_speaks_its_protocol() {
    let mut group = Group::new(3).await;
    group.start_with(0, &[("--protocol", "1")]);
    [1, 2].into_iter().for_each(|node| group.start(node));
    group.put(put("key", "")).await;
    let version = |group: &Group, node| std::fs::read(group.data(node).join("identity")).unwrap()[8];
    member(&group, &["remove", "n3"]).await.failure("start n1 with this release, and without --protocol");
    assert_eq!(group.has_members("n1 n2 n3").await["protocol"], 1);
    let log_version = |group: &Group, node| std::fs::read(group.data(node).join("log/manifest")).unwrap()[8];
    assert!(group.nodes().all(|node| version(&group, node) == 4 && log_version(&group, node) == 4));

    group.stop(0).await;
    group.start(0);
    eventually("all have the newer format", async || {
        group.nodes().all(|node| version(&group, node) == 5 && log_version(&group, node) == 7).then_some(())
    })
    .await;
    assert_eq!(group.has_members("n1 n2 n3").await["protocol"], 8);
    group.stop(0).await;
    run(BINARY, &group.arguments_with(0, &[("--protocol", "1")]), b"")
        .await
        .failure("has agreed on protocol 8");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcdctl"]
async fn etcdctl_adds_promotes_moves_and_removes_a_member() {
    let mut group = Group::new(4).await.founded_by(3).await;
    let endpoints = format!("--endpoints={}", group.endpoint(0));
    let etcdctl = async |line: String| {
        let words = [&endpoints, "--command-timeout=60s", "member"].into_iter().chain(line.split(' '));
        run("etcdctl", &words.collect::<Vec<_>>(), b"").await
    };
    group.put(put("key", "")).await;
    let added = etcdctl(format!("add n4 --learner --peer-urls=http://{} -w json", group.peer_address(3)))
        .await
        .success();
    let added: Value = serde_json::from_str(added.lines().next().unwrap()).unwrap();
    let id = format!("{:x}", added["member"]["ID"].as_u64().unwrap());
    assert!(etcdctl("list".into()).await.success().contains(&format!("{id}, unstarted, ")));
    etcdctl(format!("promote {id}")).await.failure("which is in sync with leader");
    etcdctl(format!("add n5 --peer-urls=http://{}", group.peer_address(3)))
        .await
        .failure("Peer URLs already exists");

    group.start(3);
    becomes(&group, 3, Role::ReadReplica).await;
    etcdctl(format!("promote {id}")).await.success();
    group.has_members("n1 n2 n3 n4").await;
    let url = format!("http://{}", group.peer_address(3).replace("127.0.0.1", "localhost"));
    etcdctl(format!("update {id} --peer-urls={url}")).await.success();
    assert!(etcdctl("list".into()).await.success().contains(&format!(", started, n4, {url}, ")));
    etcdctl(format!("remove {id}")).await.success();
    etcdctl(format!("remove {id}")).await.failure("etcdserver: member not found");
    assert_eq!(group.exit(3).await.code(), Some(1));
}
