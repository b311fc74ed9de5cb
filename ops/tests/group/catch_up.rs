//! Replicas that were away.

use std::time::Duration;

use matchpoint_client::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use tokio::task::JoinSet;

use crate::harness::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_catches_up_from_files_on_200_000_writes_and_a_run_of_the_largest_values() {
    const WRITERS: usize = 250;
    const LARGE_VALUES: u8 = 12;
    let mut group = Group::undisturbed(3).await;
    // The master keeps an eighth of its cache as entries, so nearly all must come from its files.
    group.extra_arguments = vec!["--cache-size=32MiB".into()];
    let mut group = group.started().await;
    let master = group.master().await;
    let replica = group.others(master)[0];
    group.kill(&[replica]);

    let kv = group.kv(master);
    let write = |writer| {
        let mut kv = kv.clone();
        async move {
            for serial in 0..200_000 / WRITERS {
                kv.put(put(format!("small/{writer}/{serial}"), format!("{serial:0100}"))).await.unwrap();
            }
        }
    };
    (0..WRITERS).map(write).collect::<JoinSet<_>>().join_all().await;
    for fill in 0..LARGE_VALUES {
        kv.clone().put(put(vec![fill; MAX_KEY_BYTES], vec![fill; MAX_VALUE_BYTES])).await.unwrap();
    }
    let before = group.status(master).await.unwrap();
    assert_eq!(before.revision, 1 + 200_000 + u64::from(LARGE_VALUES));

    group.start(replica);
    let after = group.settled().await;
    assert_eq!((after.term, after.name), (before.term, before.name), "the master was unseated");
    // What it caught up on must also come back from its own checkpoints and log.
    group.kill(&[replica]);
    group.start(replica);
    let contents = group.finish().await;
    assert_eq!(contents.len(), 200_000 + usize::from(LARGE_VALUES));
    assert!((0..LARGE_VALUES).zip(&contents).all(|(fill, pair)| pair.value == vec![fill; MAX_VALUE_BYTES]));
    assert!(group.data(master).join("log/0000000002.log").exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_that_cannot_hear_the_master_does_not_unseat_it() {
    let mut group = Group::undisturbed(3).await.proxied().await.started().await;
    let (master, before) = (group.master().await, group.settled().await);
    let replica = group.others(master)[0];

    // Its log is as long as any and its own calls get out, so only the pre-vote holds it back. Nothing
    // shows a refused pre-vote, so the test watches for several election time-outs.
    group.proxies[replica].set(Passage::Closed);
    group.status_when(replica, "it misses the master", |status| status.master.is_none()).await;
    for _ in 0..40 {
        assert_eq!(group.status(replica).await.unwrap().term, before.term);
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    group.proxies[replica].set(Passage::Open);
    group.settled().await;
    group.kill(&[replica]);
    group.start(replica);
    group.settled().await;
    group.kv(replica).put(put("key", "value")).await.unwrap();
    let after = group.settled().await;
    assert_eq!((after.term, after.name), (before.term, before.name));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_group_forms_in_any_order_but_only_once_all_have_met() {
    let mut group = Group::new(3).await;
    group.start(2);
    group.start(1);
    group.logged_with(1, Mark::Forming, "n1").await;
    let status = group.status_when(1, "it answers", |_| true).await;
    assert_eq!((status.role(), status.group_id), (matchpoint_client::v1::Role::Forming, None));
    group.start(0);
    let formed = group.settled().await.group_id;

    group.kill(&[0, 1, 2]);
    group.start(2);
    group.start(1);
    group.client().put(put("key", "value")).await.unwrap();
    group.start(0);
    assert_eq!(group.settled().await.group_id, formed);
}

#[tokio::test(flavor = "multi_thread")]
async fn silent_connections_to_the_peer_port_do_not_lock_a_node_out() {
    let mut group = Group::new(3).await;
    group.start(0);
    group.status_when(0, "it answers", |_| true).await;
    let mut silent = Vec::new();
    for _ in 0..100 {
        silent.push(tokio::net::TcpStream::connect(group.peer_address(0)).await.unwrap());
    }
    group.logged_with(0, Mark::ConnectionLimitReached, "peer").await;
    group.start(1);
    group.start(2);
    group.settled().await;
    group.kv(0).put(put("key", "value")).await.unwrap();
}
