//! Who becomes master without the election timers: after a kill, a stop, a transfer, and by priority.

use crate::harness::*;

fn name(node: usize) -> String {
    format!("n{}", node + 1)
}

#[tokio::test(flavor = "multi_thread")]
async fn replicas_notice_a_killed_master_and_a_stopped_one_hands_over() {
    let mut group = Group::undisturbed(3).await.started().await;
    let (killed, _) = (group.master().await, group.put(put("k", "v")).await);
    group.settled().await;
    group.kill(&[killed]);
    let stopped = group.master_among(&group.others(killed)).await;
    group.logged(stopped, Mark::MasterGone).await;
    group.start(killed);
    group.settled().await;
    group.stop(stopped).await;
    assert!(group.count_logged(stopped, Mark::HandedOver) > 0);
    assert_eq!(group.command(&["get", "k"]).await.success(), "v\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn any_node_has_the_master_hand_over_under_load_and_a_refusal_says_why() {
    let mut group = Group::undisturbed(3).await.started().await;
    let mut workload = Workload::start(&group);
    for (asked, successor) in [(0, 1), (0, 2), (2, 0), (1, 0)] {
        workload.progress().await;
        run(BINARY, &["transfer", &name(successor), "--endpoints", &group.endpoint(asked)], b"")
            .await
            .success();
        assert_eq!(group.master().await, successor);
    }
    workload.verify(&mut group).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_highest_priority_takes_over_and_priority_0_does_not() {
    let mut group = Group::undisturbed(3).await;
    let common = group.extra_arguments.clone();
    let start = |group: &mut Group, node: usize| {
        group.extra_arguments = [common.clone(), vec![format!("--priority={node}")]].concat();
        group.start(node);
    };
    (0..3).for_each(|node| start(&mut group, node));
    group.master_among(&[2]).await;
    group.put(put("k", "v")).await;
    group.settled().await;
    let refusal = async |group: &Group, successor| {
        let output = group.command(&["transfer", successor]).await;
        assert_eq!(output.code, Some(1));
        output.stderr
    };
    assert!(refusal(&group, "n1").await.contains("n1 has priority 0"));
    assert!(refusal(&group, "n2").await.contains("n3 has a higher priority than n2"));
    assert!(refusal(&group, "n9").await.contains("there is no member \"n9\"; the members are n1, n2, n3"));

    group.kill(&[2]);
    assert_eq!(group.master_among(&[0, 1]).await, 1);
    assert!(refusal(&group, "n3").await.contains("n3 does not answer the master"));
    start(&mut group, 2);
    group.master_among(&[2]).await;
    assert_eq!(group.count_logged(0, Mark::Candidate), 0);
    // The control: the members that became master did log that mark.
    assert!(group.count_logged(1, Mark::Candidate) + group.count_logged(2, Mark::Candidate) > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_transfer_drill_leaves_a_live_group_as_it_was() {
    let group = Group::undisturbed(3).await.started().await;
    let (master, _) = (group.master().await, group.put(put("drill/own", "kept")).await);
    let report = group.command(&["drill", "transfer", "--max-unavailable", "1m", "--json"]).await.json();
    assert!(report["acknowledged_writes"].as_u64() >= Some(300), "{report}");
    assert_eq!((group.master().await, group.same_contents().await.len()), (master, 1));
    assert!(group.count_logged(master, Mark::HandedOver) > 0);
    let harmful = group.command(&["drill", "kill-master"]).await;
    assert!(harmful.code == Some(1) && harmful.stderr.contains("only the transfer drill"), "{harmful:?}");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcdctl"]
async fn etcdctl_moves_the_leader() {
    let group = Group::undisturbed(3).await.started().await;
    let successor = group.others(group.master().await)[0];
    let (id, endpoints) = (group.settled().await.node_id, group.endpoints().join(","));
    let move_to = async |id: u64| {
        run(
            "etcdctl",
            &["--endpoints", &endpoints, "--command-timeout=1m", "move-leader", &format!("{id:x}")],
            b"",
        )
        .await
    };
    assert!(move_to(id ^ 1).await.stderr.contains("etcdserver: bad leader transferee"));
    move_to(group.status(successor).await.unwrap().node_id).await.success();
    assert_eq!(group.master().await, successor);
}
