//! A group that has lost its quorum for good.

use matchpoint_client::etcd::RangeRequest;

use crate::harness::*;

async fn recover(group: &Group, node: usize, flags: &[&str], answer: &str) -> Output {
    run(BINARY, &[&["recover", group.data(node).to_str().unwrap()], flags].concat(), answer.as_bytes()).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_survivor_becomes_a_new_group_once_and_the_old_members_are_fenced_out() {
    let mut group = Group::new(3).await.started().await;
    let kept = group.put(put("kept", "")).await;
    group.settled().await;
    recover(&group, 0, &["--yes"], "").await.failure("locked by a running process");
    group.stop(0).await;
    let lost = group.put(put("lost", "")).await;
    recover(&group, 0, &["--yes"], "").await.failure("the group has not lost its quorum");
    group.kill(&[1, 2]);

    let identity = std::fs::read(group.data(0).join("identity")).unwrap();
    for answer in ["", "no\n"] {
        let asked = recover(&group, 0, &[], answer).await;
        assert!(asked.stderr.contains("is LOST") && asked.stderr.contains("n3 at "), "{asked:?}");
        asked.failure("nothing is recovered");
    }
    assert_eq!(std::fs::read(group.data(0).join("identity")).unwrap(), identity);
    let revision = recover(&group, 0, &["--json"], "Yes\r\n").await.json()["revision"].as_i64().unwrap();
    assert_eq!(revision, kept + 1_000_000_000);
    recover(&group, 0, &["--yes"], "").await.failure("nothing to recover");
    run(BINARY, &["verify", group.data(0).to_str().unwrap()], b"").await.success();

    group.start(0);
    assert_eq!(group.put(put("new", "")).await, revision + 1);
    let old = group.client().range(RangeRequest { revision: lost, ..get("kept") }).await;
    assert!(old.unwrap_err().to_string().contains("compacted"));
    let resumed = (lost + 1).to_string();
    group.command(&["watch", "", "--prefix", "--from-revision", &resumed]).await.failure("compacted");
    recover(&group, 1, &["--yes"], "").await.failure("n1 has been recovered from this group already");

    // Once an old member has met the new group, it stays out even when that is out of reach.
    run(BINARY, &group.serve_arguments(1), b"").await.failure("which `recover` has replaced");
    group.stop(0).await;
    run(BINARY, &group.serve_arguments(1), b"").await.failure("which `recover` has replaced");
    group.start(2);
    group.status_when(2, "it runs alone", |_| true).await;
    group.start(0);
    assert_eq!(group.exit(2).await.code(), Some(1));

    for node in [1, 2] {
        std::fs::remove_dir_all(group.data(node)).unwrap();
        group.start_with(node, &[("--join", &group.peer_address(0))]);
    }
    group.has_members("n1 n2 n3").await;
    let keys: Vec<_> = group.finish().await.into_iter().map(|pair| pair.key).collect();
    assert_eq!(keys, ["kept", "new"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_replica_of_priority_0_can_be_the_survivor_and_is_told_of_a_better_one() {
    let mut group = Group::new(3).await.founded_by(1).await;
    let flags = [("--role", "read-replica"), ("--priority", "0")];
    [1, 2].into_iter().for_each(|node| group.start_with(node, &flags));
    group.has_members("n1 n2:read-replica n3:read-replica").await;
    group.settled().await;
    group.stop(1).await;
    let revision = group.put(put("key", "")).await as u64;
    group.status_when(2, "it has the write", |status| status.revision == revision).await;
    group.kill(&[0]);
    recover(&group, 1, &["--yes"], "").await.failure("n3 answers, and has more than this node");

    group.stop(2).await;
    recover(&group, 2, &["--yes", "--advance", "10"], "").await.success();
    group.start_with(2, &flags);
    assert_eq!(group.put(put("key", "")).await as u64, revision + 11);
}
