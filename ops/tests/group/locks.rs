//! The Lock and Election services.

use matchpoint_client::etcd::election_client::ElectionClient;
use matchpoint_client::etcd::lock_client::LockClient;
use matchpoint_client::etcd::*;
use tokio::task::JoinHandle;
use tonic::Status;

use crate::harness::*;

async fn line_reaches(group: &Group, name: &str, length: i64) {
    eventually("the line has that length", async || (group.count(name).await == length).then_some(())).await;
}

fn lock(group: &Group, node: usize, lease: i64) -> JoinHandle<Result<LockResponse, Status>> {
    let mut client = LockClient::new(group.channel(node));
    tokio::spawn(
        async move { Ok(client.lock(LockRequest { name: "door".into(), lease }).await?.into_inner()) },
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lock_passes_in_order_over_waiters_that_have_left_or_lost_their_lease() {
    let mut group = Group::undisturbed(3).await.started().await;
    let (master, mut leases, mut calls) = (group.master().await, Vec::new(), Vec::new());
    let replicas = group.others(master);
    for place in 0..5 {
        leases.push(group.grant(600).await);
        calls.push(lock(&group, replicas[place % 2], leases[place]));
        line_reaches(&group, "door/", place as i64 + 1).await;
    }
    let [first, expired, gone, next, last] = calls.try_into().unwrap();
    let held = first.await.unwrap().unwrap();
    assert_eq!(held.key, format!("door/{:x}", leases[0]));
    assert_eq!(lock(&group, master, leases[0]).await.unwrap().unwrap().key, held.key);

    group.client().lease_revoke(leases[1]).await.unwrap();
    assert_eq!(expired.await.unwrap().unwrap_err().message(), "mutex: session is expired");
    gone.abort();
    line_reaches(&group, "door/", 3).await;
    group.kill(&[master]);
    group.master_among(&replicas).await;
    assert!(!next.is_finished());
    LockClient::new(group.channel(replicas[0])).unlock(UnlockRequest { key: held.key }).await.unwrap();
    next.await.unwrap().unwrap();
    assert!(!last.is_finished());
    group.client().lease_revoke(leases[3]).await.unwrap();
    last.await.unwrap().unwrap();
    assert_eq!(
        lock(&group, replicas[0], leases[1]).await.unwrap().unwrap_err().message(),
        "etcdserver: requested lease not found"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_waiter_that_leaves_during_an_outage_does_not_block_the_line() {
    let mut group = Group::new(3).await.started().await;
    lock(&group, 0, group.grant(600).await).await.unwrap().unwrap();
    let waiter = lock(&group, 0, group.grant(600).await);
    line_reaches(&group, "door/", 2).await;
    group.kill(&[1, 2]);
    group.status_when(0, "it has no master", |status| status.master.is_none()).await;
    waiter.abort();
    // The first attempt to delete its key fails as this does.
    group.kv(0).put(put("a", "")).await.unwrap_err();
    group.start(1);
    line_reaches(&group, "door/", 1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_observer_sees_every_leader_and_value_and_only_the_leader_may_proclaim() {
    let group = Group::new(1).await.started().await;
    let (mut client, name) =
        (ElectionClient::new(group.channel(0)), || LeaderRequest { name: "chair".into() });
    assert_eq!(client.leader(name()).await.unwrap_err().message(), "election: no leader");
    let mut observed = client.observe(name()).await.unwrap().into_inner();
    let campaign = |value: &'static str| {
        let (mut client, request) =
            (client.clone(), CampaignRequest { name: "chair".into(), lease: 0, value: value.into() });
        tokio::spawn(async move { client.campaign(request).await.unwrap().into_inner().leader })
    };
    let (leader, rival) = (campaign("ann").await.unwrap(), campaign("bob"));
    line_reaches(&group, "chair/", 2).await;
    for value in ["ann 2", "ann 3"] {
        client.proclaim(ProclaimRequest { leader: leader.clone(), value: value.into() }).await.unwrap();
    }
    assert_eq!(
        client.leader(name()).await.unwrap().into_inner().kv.unwrap().lease,
        leader.as_ref().unwrap().lease
    );
    assert!(!rival.is_finished());
    client.resign(ResignRequest { leader: leader.clone() }).await.unwrap();
    rival.await.unwrap();
    for value in ["ann", "ann 2", "ann 3", "bob"] {
        assert_eq!(observed.message().await.unwrap().unwrap().kv.unwrap().value, value);
    }
    for (leader, message) in [(leader, "election: not leader"), (None, "\"leader\" field must be provided")] {
        assert_eq!(
            client.proclaim(ProclaimRequest { leader, value: "late".into() }).await.unwrap_err().message(),
            message
        );
    }
}
