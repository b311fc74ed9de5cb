//! Every acknowledged write survives, no read is stale, and all copies end equal.

use futures_util::future::join_all;
use matchpoint_client::etcd::compare::{CompareTarget, TargetUnion};
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::{Compare, RequestOp, TxnRequest};
use matchpoint_client::trailer;

use crate::harness::*;

/// Runs the workload through three rounds of a fault, which is given the master.
async fn survives(size: usize, fault: impl AsyncFn(&mut Group, &mut Workload, usize)) {
    let mut group = Group::new(size).await;
    // A cache this small makes the nodes evict and reload tree nodes throughout.
    group.extra_arguments = vec!["--cache-size=1MiB".into()];
    let mut group = group.started().await;
    let mut workload = Workload::start(&group);
    for _ in 0..3 {
        workload.progress().await;
        let master = group.master().await;
        fault(&mut group, &mut workload, master).await;
    }
    workload.verify(&mut group).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_survive_killing_the_master() {
    survives(3, async |group, workload, master| {
        group.kill(&[master]);
        group.master_among(&group.others(master)).await;
        workload.progress().await;
        group.start(master);
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_survive_killing_the_master_and_a_replica() {
    survives(3, async |group, workload, master| {
        let [replica, survivor] = group.others(master)[..] else { unreachable!() };
        group.kill(&[master, replica]);
        group.status_when(survivor, "the survivor has no master", |status| status.master.is_none()).await;
        group.start(replica);
        workload.progress().await;
        group.start(master);
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_survive_killing_both_replicas() {
    survives(3, async |group, _, master| {
        let replicas = group.others(master);
        group.kill(&replicas);
        group.status_when(master, "the master has no quorum", |status| status.master.is_none()).await;
        replicas.into_iter().for_each(|node| group.start(node));
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_survive_killing_all_three() {
    survives(3, async |group, workload, master| {
        group.kill(&[0, 1, 2]);
        group.others(master).into_iter().for_each(|node| group.start(node));
        workload.progress().await;
        group.start(master);
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_survive_pausing_the_master() {
    survives(3, async |group, workload, master| {
        group.pause(master);
        group.master_among(&group.others(master)).await;
        workload.progress().await;
        group.resume(master);
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_survive_stopping_the_master_cleanly() {
    survives(3, async |group, workload, master| {
        group.stop(master).await;
        workload.progress().await;
        group.start(master);
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_survive_killing_a_group_of_one() {
    survives(1, async |group, _, only| {
        group.kill(&[only]);
        group.start(only);
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_master_that_wakes_up_deposed_answers_nothing_from_its_old_state() {
    let group = Group::undisturbed(3).await.proxied().await.started().await;
    let old = group.master().await;
    let kv = group.kv(old);
    kv.clone().put(put("key", "old")).await.unwrap();
    group.proxies[old].set(Passage::Closed);
    group.pause(old);
    let new = group.master_among(&group.others(old)).await;
    group.kv(new).put(put("key", "new")).await.unwrap();

    // Against the old state this compare fails, which is an answer that logs nothing.
    let is_new = Compare {
        target: CompareTarget::Value.into(),
        key: "key".into(),
        target_union: Some(TargetUnion::Value("new".into())),
        ..Default::default()
    };
    let success = vec![RequestOp { request: Some(Request::RequestPut(put("seen", "new"))) }];
    let txn = TxnRequest { compare: vec![is_new], success, failure: vec![] };
    let reads = join_all((0..20).map(async |_| kv.clone().range(get("key")).await));
    let compares = join_all((0..20).map(async |_| kv.clone().txn(txn.clone()).await));
    let wake = async {
        // This call takes its whole time-out, by when the others wait in the node's socket.
        assert_eq!(group.status(old).await, None);
        group.resume(old);
        group.status_when(old, "it has lost touch", |status| status.master.is_none()).await;
        group.proxies[old].set(Passage::Open);
    };
    let (reads, compares, ()) = tokio::join!(reads, compares, wake);
    assert!(reads.into_iter().all(|read| read.unwrap().get_ref().kvs[0].value == "new"));
    assert!(compares.into_iter().all(|txn| txn.unwrap().get_ref().succeeded));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_forwarded_to_a_paused_master_is_applied_once_by_the_next() {
    let mut group = Group::undisturbed(3).await.started().await;
    let master = group.master().await;
    let mut replica = group.kv(group.others(master)[0]);
    replica.put(put("warm", "up")).await.unwrap();
    group.pause(master);
    replica.put(put("key", "value")).await.unwrap();
    group.resume(master);
    assert_eq!(group.finish().await.iter().map(|pair| pair.version).collect::<Vec<_>>(), [1, 1]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_without_a_quorum_refuses_writes_and_linearizable_reads_but_serves_its_copy() {
    let mut group = Group::new(3).await.started().await;
    group.client().put(put("key", "kept")).await.unwrap();
    group.settled().await;
    let master = group.master().await;
    group.kill(&group.others(master));
    group.status_when(master, "it has lost touch", |status| status.master.is_none()).await;

    let (mut writer, mut reader) = (group.kv(master), group.kv(master));
    let (write, read) = tokio::join!(writer.put(put("key", "refused")), reader.range(get("key")));
    for refusal in [write.unwrap_err(), read.unwrap_err()] {
        assert_eq!((refusal.code(), refusal.message()), (tonic::Code::Unavailable, "etcdserver: no leader"));
        assert_eq!(refusal.metadata().get(trailer::OUTCOME).unwrap(), trailer::NOT_APPLIED);
    }
    assert_eq!(group.contents(master).await[0].value, "kept");
    group.others(master).into_iter().for_each(|node| group.start(node));
    assert_eq!(group.finish().await[0].value, "kept");
}
