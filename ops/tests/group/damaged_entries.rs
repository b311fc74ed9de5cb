//! Damage to entries is repaired in place, even when another fault comes with it.

use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::harness::*;

fn first_file(group: &Group, node: usize) -> PathBuf {
    group.data(node).join("log/0000000001.log")
}

/// Changes `length` bytes of a node's log, of which the last is the first byte of `value`. Returns the file
/// as it was.
fn damage(group: &Group, node: usize, value: &str, length: usize) -> Vec<u8> {
    let sound = std::fs::read(first_file(group, node)).unwrap();
    let end = sound.windows(value.len()).position(|bytes| bytes == value.as_bytes()).unwrap() + 1;
    let wrong: Vec<_> = sound[end - length..end].iter().map(|byte| !byte).collect();
    let file = std::fs::File::options().write(true).open(first_file(group, node)).unwrap();
    file.write_all_at(&wrong, (end - length) as u64).unwrap();
    sound
}

fn value(number: usize) -> String {
    format!("value {number:02} {}", ".".repeat(200))
}

async fn with_values(size: usize) -> Group {
    add_values(Group::new(size).await.started().await).await
}

async fn add_values(group: Group) -> Group {
    for number in 0..20 {
        group.put(put(format!("key{number:02}"), value(number))).await;
    }
    group.settled().await;
    group
}

async fn ids(group: &Group) -> Vec<u64> {
    let mut ids = Vec::new();
    for node in group.nodes() {
        ids.push(group.status(node).await.unwrap().node_id);
    }
    ids
}

async fn assert_has_values(group: &Group) {
    group.put(put("later", "")).await;
    let stored: Vec<_> = group.same_contents().await.into_iter().map(|pair| pair.value).collect();
    assert_eq!(stored[..20], Vec::from_iter((0..20).map(value)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_master_that_meets_damage_while_it_feeds_a_wiped_replica_repairs_it_and_writes_go_on() {
    let mut group = Group::new(3).await.started().await;
    group.put(put("key00", "an old value")).await;
    for number in 0..20 {
        group.put(put(format!("key{number:02}"), value(number))).await;
    }
    group.settled().await;
    for node in group.nodes() {
        group.stop(node).await;
    }
    let mut group = group.started().await;
    let master = group.master().await;
    let wiped = group.others(master)[0];
    let before = ids(&group).await;
    let sound = damage(&group, master, "an old value", 1);
    group.kill(&[wiped]);
    std::fs::remove_dir_all(group.data(wiped)).unwrap();
    group.start(wiped);

    group.logged(master, Mark::DamageRepaired).await;
    let has_rejoined = async || {
        group.others(wiped).into_iter().any(|node| group.count_logged(node, Mark::Rejoined) > 0).then_some(())
    };
    eventually("the wiped node votes again", has_rejoined).await;
    assert_has_values(&group).await;
    assert!(std::fs::read(first_file(&group, master)).unwrap().starts_with(&sound));
    assert_eq!(ids(&group).await[master], before[master]);
    assert_eq!(group.count_logged(master, Mark::AwaitingRejoin), 0);
}

/// Kills every node, and damages `length` bytes of another recent entry on each.
async fn repairs_itself_after_a_crash(size: usize, length: usize) {
    let mut group = with_values(size).await;
    let before = ids(&group).await;
    group.kill(&Vec::from_iter(group.nodes()));
    group.nodes().for_each(|node| _ = damage(&group, node, &value(19 - 3 * node), length));
    let mut group = group.started().await;
    assert_has_values(&group).await;
    assert_eq!(ids(&group).await, before);
    for node in group.nodes() {
        assert!(group.count_logged(node, Mark::DamageRepaired) > 0);
        assert!(!group.data(node).join("damaged").exists());
    }
    group.finish().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn three_nodes_that_are_killed_with_a_byte_flipped_on_each_start_and_repair_themselves() {
    repairs_itself_after_a_crash(3, 1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn two_nodes_that_are_killed_and_lose_whole_frames_start_and_repair_themselves() {
    repairs_itself_after_a_crash(2, 400).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_entry_that_no_member_can_read_stops_the_group_and_changes_nothing() {
    let mut group = with_values(2).await;
    group.kill(&[0, 1]);
    damage(&group, 0, &value(10), 1);
    let sound = damage(&group, 1, &value(10), 1);
    let damaged = std::fs::read(first_file(&group, 0)).unwrap();
    group.start(0);
    group.start(1);
    group.logged_with(0, Mark::AwaitingRejoin, "no member has a sound copy").await;
    assert!(group.kv(0).range(get("key00")).await.is_err());
    assert!(std::fs::read(first_file(&group, 0)).unwrap() == damaged);

    group.kill(&[1]);
    std::fs::write(first_file(&group, 1), sound).unwrap();
    group.start(1);
    group.settled().await;
    assert_has_values(&group).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn one_of_two_nodes_that_has_lost_a_file_catches_up_under_its_own_id() {
    // The node's first entries make it the only voter, which it must not act on when it is fed them again.
    let mut group = Group::new(2).await.founded_by(1).await;
    group.start(1);
    group.has_members("n1 n2").await;
    let mut group = add_values(group).await;
    let before = ids(&group).await;
    group.kill(&[0]);
    std::fs::remove_file(first_file(&group, 0)).unwrap();
    group.start(0);
    group.logged(0, Mark::LogSetAside).await;
    group.settled().await;
    assert_has_values(&group).await;
    assert_eq!(ids(&group).await, before);
}
