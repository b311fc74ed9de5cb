//! Clients that were written for etcd: Debian's `etcdctl`, and `etcd3gw` from PyPI.

use rustix::process::Signal;

use crate::harness::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcdctl"]
async fn etcdctl_works_against_every_node() {
    let group = Group::undisturbed(3).await.started().await;
    let master = group.master().await;
    for node in group.nodes() {
        let etcdctl = async |words: &str, input: &str| {
            let line = format!("--endpoints {} {words}", group.endpoint(node));
            run("etcdctl", &line.split(' ').collect::<Vec<_>>(), input.as_bytes()).await
        };
        assert_eq!(etcdctl("put app/a one", "").await.success(), "OK\n");
        let first = etcdctl("put app/b two -w json", "").await.json()["header"]["revision"].as_i64().unwrap();
        assert_eq!(etcdctl("put app/a three --prev-kv", "").await.success(), "OK\napp/a\none\n");
        assert_eq!(etcdctl("get app/ --prefix", "").await.success(), "app/a\nthree\napp/b\ntwo\n");
        assert_eq!(etcdctl(&format!("get app/a --rev {first}"), "").await.success(), "app/a\none\n");
        let oldest = "get app/ --prefix --sort-by MODIFY --order ASCEND --limit 1 --print-value-only";
        assert_eq!(etcdctl(oldest, "").await.success(), "two\n");

        let swap = "value(\"app/a\") = \"three\"\n\nput app/a four\n\nget app/a\n\n";
        assert_eq!(etcdctl("txn", swap).await.success(), "SUCCESS\n\nOK\n");
        assert_eq!(etcdctl("txn", swap).await.success(), "FAILURE\n\napp/a\nfour\n");

        let compacted = etcdctl(&format!("compaction {}", first + 1), "").await.success();
        assert_eq!(compacted, format!("compacted revision {}\n", first + 1));
        let too_old = etcdctl(&format!("get app/a --rev {first}"), "").await;
        assert!(
            too_old.stderr.contains("Error: etcdserver: mvcc: required revision has been compacted"),
            "{too_old:?}"
        );
        assert_eq!(etcdctl("del app/ --prefix", "").await.success(), "2\n");

        let status = &etcdctl("endpoint status -w json", "").await.json()[0]["Status"];
        let ours = group.status(node).await.unwrap();
        assert_eq!(
            (&status["header"]["member_id"], &status["raftTerm"]),
            (&ours.node_id.into(), &ours.term.into())
        );
        assert_eq!(status["leader"], group.status(master).await.unwrap().node_id);
        assert_eq!(status["header"]["revision"], first + 3);
        assert!(
            status["dbSize"].as_u64() > status["dbSizeInUse"].as_u64()
                && status["raftIndex"].as_u64() > Some(0)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcdctl"]
async fn etcdctl_watches_renews_locks_and_elects_across_a_master_kill() {
    let mut group = Group::undisturbed(3).await.started().await;
    let endpoints = format!("--endpoints={}", group.endpoints().join(","));
    let etcdctl = async |words: &str| {
        run("etcdctl", &[&[&endpoints[..]], &words.split(' ').collect::<Vec<_>>()[..]].concat(), b"").await
    };
    let spawn = |group: &Group, words: &str, name| {
        group.spawn("etcdctl", &[&[&endpoints[..]], &words.split(' ').collect::<Vec<_>>()[..]].concat(), name)
    };

    let health = etcdctl("endpoint health --cluster").await;
    assert_eq!((health.code, (health.stdout + &health.stderr).matches("is healthy").count()), (Some(0), 3));
    etcdctl("--user ann:secret get app/held").await.success();
    assert!(etcdctl("user list").await.success().is_empty());
    let members = etcdctl("member list").await.success();
    for node in group.nodes() {
        assert!(
            members.lines().any(|line| line.contains(&format!(", started, n{}, ", node + 1))
                && line.contains(&group.endpoint(node))),
            "{members}"
        );
    }
    let lease = etcdctl("lease grant 20").await.success().split(' ').nth(1).unwrap().to_owned();
    etcdctl(&format!("put app/held yes --lease {lease}")).await.success();
    let _renewer = spawn(&group, &format!("lease keep-alive {lease}"), "renewer");
    let _watcher = spawn(&group, "watch app/ --prefix --rev 1", "watcher");
    let (mut holder, mut leader) =
        (spawn(&group, "lock door", "holder"), spawn(&group, "elect chair ann", "leader"));
    group.printed("holder", "door/").await;
    group.printed("leader", "ann").await;
    let _others = [
        spawn(&group, "lock door", "waiter"),
        spawn(&group, "elect chair bob", "rival"),
        spawn(&group, "elect -l chair", "observer"),
    ];
    eventually("both wait", async || {
        (group.count("door/").await + group.count("chair/").await == 4).then_some(())
    })
    .await;
    group.printed("observer", "ann").await;

    let master = group.master().await;
    group.kill(&[master]);
    group.master_among(&group.others(master)).await;
    group.put(put("app/after", "kill")).await;
    assert_eq!(
        group
            .printed("watcher", "kill\n")
            .await
            .lines()
            .filter(|line| !line.starts_with('{'))
            .collect::<Vec<_>>(),
        ["PUT", "app/held", "yes", "PUT", "app/after", "kill"]
    );
    let renewals = group.printed("renewer", "keepalived").await.matches("keepalived with TTL(20)").count();
    eventually("the lease is renewed again", async || {
        (group.printed("renewer", "").await.matches("keepalived with TTL(20)").count() > renewals)
            .then_some(())
    })
    .await;
    assert!(
        !group.printed("waiter", "").await.contains("door/")
            && !group.printed("rival", "").await.contains("bob")
    );
    [&holder, &leader].into_iter().for_each(|process| process.signal(Signal::INT));
    assert!(holder.exit().await.success() && leader.exit().await.success());
    group.printed("waiter", "door/").await;
    group.printed("rival", "bob").await;
    group.printed("observer", "bob").await;

    assert!(
        etcdctl(&format!("lease timetolive {lease} --keys"))
            .await
            .success()
            .contains("attached keys([app/held])")
    );
    assert!(etcdctl("lease list").await.success().contains(&lease));
    etcdctl(&format!("lease revoke {lease}")).await.success();
    group.printed("watcher", "DELETE\napp/held").await;
    assert_eq!(etcdctl("member list").await.success().matches("http://").count(), 6);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcdctl"]
async fn etcdctl_maintains_a_node_and_saves_a_snapshot_that_restores() {
    let group = Group::new(1).await.started().await;
    group.fill(0..40).await;
    let (file, restored) = (group.directory.path().join("saved.db"), Group::idle(1));
    for words in [
        "alarm list",
        "alarm disarm",
        "defrag",
        "endpoint hashkv",
        &format!("snapshot save {}", file.display()),
    ] {
        run(
            "etcdctl",
            &format!("--endpoints {} {words}", group.endpoint(0)).split(' ').collect::<Vec<_>>(),
            b"",
        )
        .await
        .success();
    }
    let arguments = format!("restore {} --name n1 --data-dir {}", file.display(), restored.data(0).display());
    run(BINARY, &arguments.split(' ').collect::<Vec<_>>(), b"").await.success();
    assert!(restored.started().await.contents(0).await == group.contents(0).await);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Python with etcd3gw"]
async fn etcd3gw_works_across_a_master_kill() {
    let mut group = Group::undisturbed(3).await.started().await;
    let master = group.master().await;
    let endpoints: Vec<_> =
        [master].into_iter().chain(group.others(master)).map(|node| group.endpoint(node)).collect();
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/gateway_client.py");
    let mut client = group.spawn("python3", &[script, &endpoints[0], &endpoints[1], &endpoints[2]], "client");
    let first_line = group.printed("client", "\n").await;
    assert_eq!(first_line, "kill the master\n");
    group.kill(&[master]);
    group.master_among(&group.others(master)).await;
    group.put(put("signal", "killed")).await;
    let status = client.exit().await;
    assert_eq!(
        (group.printed("client", "").await.as_str(), status.code()),
        ("kill the master\ndone\n", Some(0))
    );
}
