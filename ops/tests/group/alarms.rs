//! A full disk is loud everywhere, names its node, and moves the master if that helps.

use matchpoint_client::etcd::maintenance_client::MaintenanceClient;
use matchpoint_client::etcd::{AlarmMember, AlarmRequest, AlarmType, RangeRequest, StatusRequest};
use matchpoint_client::v1::Role;
use matchpoint_client::{Error, trailer};
use serde_json::{Value, json};
use tonic::Code;

use crate::harness::*;

const CAP: (&str, &str) = ("--max-disk", "16MiB");
/// A disk that refuses this still has room for small puts.
const LARGE_PUT_BYTES: usize = 500_000;

/// Returns the detail of the first refusal.
async fn fill_until_refused(group: &Group, node: usize, bytes: usize) -> String {
    let mut kv = group.kv(node);
    for key in 0..(32 << 20) / bytes {
        if let Err(status) = kv.put(put(format!("key/{key:05}"), vec![7; bytes])).await {
            let refusal = (Code::ResourceExhausted, "etcdserver: mvcc: database space exceeded");
            assert_eq!((status.code(), status.message()), refusal);
            return status.metadata().get(trailer::DETAIL).unwrap().to_str().unwrap().into();
        }
    }
    panic!("twice the cap was accepted");
}

async fn probe(group: &Group, node: usize, route: &str) -> Answer {
    http(&group.endpoint(node), &format!("GET {route}"), &[], "").await
}

async fn listed_alarms(group: &Group, node: usize) -> Vec<AlarmMember> {
    let response = MaintenanceClient::new(group.channel(node)).alarm(AlarmRequest::default()).await;
    response.unwrap().into_inner().alarms
}

async fn wait_for_alarm_in_journal(group: &Group, node: usize, words: &str) {
    let arguments = ["events", "--topic", "alarm", "--endpoints", &group.endpoint(node)];
    let has_it = async || run(BINARY, &arguments, b"").await.success().contains(words).then_some(());
    eventually(&format!("the journal of node {node} says {words:?}"), has_it).await;
}

async fn assert_says_no_space(group: &Group, node: usize) {
    group.logged_with(node, Mark::AlarmRaised, "no_space").await;
    for route in ["/health", "/health?serializable=true", "/health?exclude=CORRUPT"] {
        let health = probe(group, node, route).await;
        let body: Value = serde_json::from_str(&health.body).unwrap();
        assert_eq!((health.status, body), (503, json!({ "health": "false", "reason": "ALARM NOSPACE" })));
    }
    let readiness = probe(group, node, "/readyz").await;
    assert!(readiness.status == 503 && readiness.body.starts_with("ALARM NOSPACE: "), "{readiness:?}");
    for route in ["/health?exclude=CORRUPT&exclude=NOSPACE", "/readyz?exclude=NOSPACE", "/livez"] {
        eventually(route, async || (probe(group, node, route).await.status == 200).then_some(())).await;
    }
    let status = group.status(node).await.unwrap();
    assert!(matches!(&status.alarms[..], [alarm] if alarm.contains("disk is full")), "{status:?}");
    assert_eq!(metric(&group.endpoint(node), "alarms").await, Some(1.0));
    assert_eq!(metric(&group.endpoint(node), "alarm_active{kind=\"no_space\"}").await, Some(1.0));
    let listed = listed_alarms(group, node).await;
    assert!(!listed.is_empty() && listed.iter().all(|alarm| alarm.alarm() == AlarmType::Nospace));
    let etcd_status = MaintenanceClient::new(group.channel(node)).status(StatusRequest {}).await.unwrap();
    assert!(etcd_status.get_ref().errors.iter().any(|error| error.ends_with(" alarm:NOSPACE ")));
    wait_for_alarm_in_journal(group, node, "no_space is raised").await;
}

/// Also checks that the alarm has not flapped.
async fn assert_clears(group: &Group, node: usize) {
    wait_for_alarm_in_journal(group, node, "no_space is cleared").await;
    for route in ["/health", "/readyz"] {
        eventually(route, async || (probe(group, node, route).await.status == 200).then_some(())).await;
    }
    assert_eq!(group.status(node).await.unwrap().alarms, [""; 0]);
    assert_eq!(metric(&group.endpoint(node), "alarm_active{kind=\"no_space\"}").await, Some(0.0));
    assert_eq!(listed_alarms(group, node).await, []);
    assert_eq!([Mark::AlarmRaised, Mark::AlarmCleared].map(|mark| group.count_logged(node, mark)), [1, 1]);
}

#[tokio::test(flavor = "multi_thread")]
async fn every_member_of_a_full_group_says_so_until_a_delete_and_none_hands_over() {
    let group = Group::new(3).await.with_arguments(&[CAP.0, CAP.1]).started().await;
    let master = group.master().await;
    let refusal = fill_until_refused(&group, group.others(master)[0], LARGE_PUT_BYTES).await;
    assert!(refusal.starts_with("the disk is full on n"), "{refusal}");
    for node in group.nodes() {
        assert_says_no_space(&group, node).await;
    }
    // The probe of containers shows the alarm, but keeps the nodes in service.
    let health = group.command(&["health"]).await;
    assert_eq!((health.code, health.stderr.matches("ALARM: no_space").count()), (Some(0), 3));

    group.command(&["del", "key/", "--prefix"]).await.success();
    for node in group.nodes() {
        assert_clears(&group, node).await;
        assert_eq!(group.count_logged(node, Mark::FullMasterHandsOver), 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restarted_full_node_says_so_unasked_and_the_advice_of_its_refusal_frees_it() {
    let mut group =
        Group::new(1).await.with_arguments(&[CAP.0, CAP.1, "--history-retention", "0"]).started().await;
    let refusal = fill_until_refused(&group, 0, 64 << 10).await;
    assert!(
        refusal.starts_with("the disk is full on n1; delete keys and run `matchpoint compact`"),
        "{refusal}"
    );
    // The alarm is raised before the refusal is sent.
    assert_eq!(probe(&group, 0, "/health").await.status, 503);
    group.kill(&[0]);
    std::fs::remove_file(group.data(0).with_extension("log")).unwrap();
    let group = group.started().await;
    assert_says_no_space(&group, 0).await;

    group.command(&["del", "key/", "--prefix"]).await.success();
    let compacted = group.command(&["compact", "--json"]).await.json();
    assert_eq!(compacted["changed"], true);
    assert_clears(&group, 0).await;
    group.fill(0..100).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn compact_keeps_the_revision_that_it_is_given_and_can_be_repeated() {
    let group = Group::new(1).await.started().await;
    group.command(&["compact"]).await.success();
    let first = group.put(put("key", "1")).await;
    let second = group.put(put("key", "2")).await;
    let third = group.put(put("key", "3")).await;
    let read = async |revision| group.client().range(RangeRequest { revision, ..get("key") }).await;

    group.command(&["compact", &second.to_string()]).await.success();
    assert!(matches!(read(first).await, Err(Error::Refused { code: Code::OutOfRange, .. })));
    assert_eq!(read(second).await.unwrap().kvs[0].value, "2");
    for has_changed in [true, false] {
        let result = group.command(&["compact", "--json"]).await.json();
        assert_eq!(result, json!({ "revision": third, "changed": has_changed }));
    }
    assert!(read(second).await.is_err());
    assert_eq!(read(0).await.unwrap().kvs[0].value, "3");
    group.command(&["compact", &(third + 1).to_string()]).await.failure("does not exist yet");
}

/// Makes n1 master by its priority, with only the nodes in `capped` limited.
async fn led_by_n1(capped: &[usize]) -> Group {
    let mut group = Group::new(3).await;
    for node in group.nodes() {
        let cap = (CAP.0, if capped.contains(&node) { CAP.1 } else { "" });
        group.start_with(node, &[cap, ("--priority", if node == 0 { "9" } else { "1" })]);
    }
    group.master_among(&[0]).await;
    group.settled().await;
    group
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_master_hands_over_once_and_no_put_is_refused_whatever_its_size() {
    for bytes in [LARGE_PUT_BYTES, 3 << 20] {
        let group = led_by_n1(&[0]).await;
        let database = group.client().database(matchpoint_client::DEFAULT_DATABASE);
        for key in 0..(20 << 20) / bytes {
            database.put(format!("key/{key:05}"), vec![7; bytes]).await.unwrap();
        }
        group.logged_with(0, Mark::AlarmRaised, "disk is full").await;
        assert_ne!(group.status(0).await.unwrap().role(), Role::Master);
        assert_eq!(group.count_logged(0, Mark::HandedOver), 1);
        assert_eq!(group.count_logged(0, Mark::Reopening), 0);
        for node in [1, 2] {
            assert_eq!(group.count_logged(node, Mark::AlarmRaised), 0);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_refusal_names_the_full_replicas_and_a_master_with_room_raises_the_alarm_too() {
    let group = led_by_n1(&[1, 2]).await;
    let refusal = fill_until_refused(&group, 0, LARGE_PUT_BYTES).await;
    assert!(refusal.starts_with("the disk is full on n2 and n3;"), "{refusal}");
    assert_says_no_space(&group, 0).await;
    let mut listed: Vec<_> = listed_alarms(&group, 0).await.iter().map(|alarm| alarm.member_id).collect();
    let mut full = [group.status(1).await.unwrap().node_id, group.status(2).await.unwrap().node_id];
    listed.sort();
    full.sort();
    assert_eq!(listed, full);

    group.command(&["del", "key/", "--prefix"]).await.success();
    assert_clears(&group, 0).await;
}
