//! n2 starts from an old copy of its directory, and with n3 elects a master that lacks what n1 and n2 committed.

use matchpoint_client::etcd::RangeRequest;

use super::*;

/// Leaves n1 stopped with the key `only`, and the others running with `new` and `newer` under the same term.
async fn forked() -> Group {
    let mut group = Group::undisturbed(3).await.started().await;
    group.put(put("shared", "")).await;
    group.settled().await;
    group.kill(&[0, 1, 2]);
    let copy = group.directory.path().join("copy");
    copy_directory(&group.data(1), &copy);

    [0, 1].into_iter().for_each(|node| group.start(node));
    let revision = group.put(put("only", "")).await as u64;
    group.status_when(0, "it has applied the write", |status| status.revision == revision).await;
    group.kill(&[1]);
    group.stop(0).await;

    std::fs::remove_dir_all(group.data(1)).unwrap();
    std::fs::rename(&copy, group.data(1)).unwrap();
    [1, 2].into_iter().for_each(|node| group.start(node));
    for key in ["new", "newer"] {
        group.put(put(key, "")).await;
    }
    group
}

async fn are_alarmed(group: &Group, nodes: &[usize]) {
    for &node in nodes {
        let names_the_holder =
            |alarm: &String| alarm.contains("n1 has the only copy") && alarm.contains("salvage");
        group
            .status_when(node, "it raises the alarm", |status| status.alarms.iter().any(names_the_holder))
            .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_holder_keeps_its_entries_and_every_member_says_so_until_it_is_replaced() {
    let mut group = forked().await;
    group.start(0);
    group.logged(0, Mark::OnlyCopyKept).await;
    are_alarmed(&group, &[0, 1, 2]).await;
    let readiness = http(&group.endpoint(0), "GET /readyz", &[], "").await;
    assert!(readiness.status == 503 && readiness.body.contains("only copy"), "{}", readiness.body);
    let stale = group.kv(0).range(RangeRequest { serializable: true, ..get("only") }).await;
    assert_eq!(stale.unwrap_err().code(), tonic::Code::Unavailable);
    group.kv(1).put(put("newest", "")).await.unwrap();

    // Each side remembers without the other.
    group.kill(&[0, 1, 2]);
    group.start(0);
    are_alarmed(&group, &[0]).await;
    group.stop(0).await;
    group.start(1);
    are_alarmed(&group, &[1]).await;
    group.stop(1).await;

    let to = |name: &str| group.directory.path().join(name);
    salvage(&[group.data(0)], &to("alone"), &[]).await.success();
    assert_eq!(restored_keys(&to("alone")).await, ["only", "shared"]);
    let all = [2, 1, 0].map(|node| group.data(node));
    let report = lossy(salvage(&all, &to("all"), &["--json"]).await, "the histories diverge");
    assert_eq!(
        (&report["keys"], &report["lost"][0]["kind"]),
        (&2.into(), &"other_history".into()),
        "{report}"
    );

    // Damage does not make it give its entries up either.
    std::fs::remove_file(group.data(0).join("log/0000000001.log")).unwrap();
    run(BINARY, &group.serve_arguments(0), b"").await.failure("has the only copy");

    std::fs::remove_dir_all(group.data(0)).unwrap();
    group.nodes().for_each(|node| group.start(node));
    group.settled().await;
    for node in group.nodes() {
        group.status_when(node, "the alarm ends", |status| status.alarms.is_empty()).await;
    }
    assert_eq!(group.same_contents().await.len(), 4);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_holder_that_runs_before_there_is_a_master_is_found_later_and_can_be_recovered() {
    let mut group = forked().await;
    group.kill(&[1, 2]);
    group.start(0);
    group.status_when(0, "it runs alone", |status| status.group_id.is_some()).await;
    [1, 2].into_iter().for_each(|node| group.start(node));
    are_alarmed(&group, &[0, 1, 2]).await;

    group.kill(&[0, 1, 2]);
    run(BINARY, &["recover", "--yes", &text(&group.data(0))], b"").await.success();
    group.start(0);
    group.master_among(&[0]).await;
    assert_eq!(group.count("only").await, 1);
}
