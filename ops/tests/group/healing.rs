//! Nodes that fall behind or lose their data mend with their ordinary command.

use std::path::{Path, PathBuf};

use matchpoint_client::v1::Role;

use crate::harness::*;

const FIRST_FILE: &str = "log/0000000001.log";

async fn with_a_key(arguments: &[&str]) -> Group {
    let group = Group::new(3).await.with_arguments(arguments).started().await;
    group.client().put(put("key", "precious")).await.unwrap();
    group.settled().await;
    group
}

/// Flips a bit of the value in place, and returns the file and the offset.
fn flip(data: &Path) -> (PathBuf, usize) {
    let path = data.join(FIRST_FILE);
    let offset = std::fs::read(&path).unwrap().windows(8).position(|bytes| bytes == b"precious").unwrap();
    let file = std::fs::File::options().write(true).open(&path).unwrap();
    std::os::unix::fs::FileExt::write_all_at(&file, b"q", offset as u64).unwrap();
    (path, offset)
}

/// The number of bytes that a message names.
fn byte_count(message: &str) -> u64 {
    let (before, _) = message.split_once(" bytes").expect(message);
    before.rsplit(' ').next().unwrap().parse().expect(message)
}

/// Waits until the node votes under another id than `old`, and shows that its vote counts.
async fn assert_rejoins(group: &mut Group, node: usize, old: u64) {
    let votes = |role| matches!(role, Role::Replica | Role::Master);
    group
        .status_when(node, "it votes under a new id", |status| status.node_id != old && votes(status.role()))
        .await;
    let is_replaced = async || {
        let mut rejoins =
            group.others(node).into_iter().flat_map(|other| group.marked(other, Mark::Rejoined));
        rejoins.any(|message| message.contains(&format!("{old:016x}"))).then_some(())
    };
    eventually("the old id is removed", is_replaced).await;
    assert_eq!(group.same_contents().await[0].value, "precious");
    let other = group.others(node)[0];
    group.kill(&[other]);
    group.master_among(&group.others(other)).await;
    group.kv(node).put(put("later", "")).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_left_behind_is_restored_once_on_a_slow_link_under_load_and_resumes_after_a_kill() {
    let arguments = ["--max-disk", "128MiB", "--history-retention", "1s"];
    let mut group = Group::undisturbed(3).await.with_arguments(&arguments).proxied().await.started().await;
    let master = group.master().await;
    let replica = group.others(master)[0];
    let before = group.status(replica).await.unwrap();
    group.kill(&[replica]);
    group.fill(0..150).await;
    while group.status(master).await.unwrap().first_vlsn <= before.last_vlsn.map(|vlsn| vlsn + 1) {
        group.fill(0..150).await;
    }

    group.proxies[replica].set(Passage::Slow);
    group.start(replica);
    let incoming = group.data(replica).join("incoming");
    eventually("some files arrive", async || (disk_use(&incoming) > 4 << 20).then_some(())).await;
    let readiness = http(&group.endpoint(replica), "GET /readyz", &[], "").await;
    assert_eq!((readiness.status, &readiness.body[..]), (503, "the node is receiving a network restore\n"));
    group.kill(&[replica]);
    group.start(replica);
    while group.count_logged(master, Mark::RestoreComplete) == 0 {
        group.kv(master).put(put("load", vec![1; 1000])).await.unwrap();
    }

    assert_eq!(group.same_contents().await.len(), 151);
    assert_eq!(metric(&group.endpoint(replica), "restores_total").await, Some(1.0));
    assert_eq!(group.status(replica).await.unwrap().node_id, before.node_id);
    let begun = group.marked(master, Mark::RestoreBegun);
    assert_eq!(begun.len(), 1);
    let listed_bytes = byte_count(&begun[0]);
    let sent_bytes = byte_count(&group.marked(master, Mark::RestoreComplete)[0]);
    assert!(sent_bytes < listed_bytes + (3 << 20));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wiped_node_rejoins_under_a_new_id() {
    let mut group = with_a_key(&[]).await;
    let master = group.master().await;
    let old = group.status(master).await.unwrap().node_id;
    group.kill(&[master]);
    std::fs::remove_dir_all(group.data(master)).unwrap();
    group.start(master);
    assert_rejoins(&mut group, master, old).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_started_from_an_old_copy_of_its_directory_rejoins() {
    let mut group = Group::undisturbed(3).await.started().await;
    let master = group.master().await;
    let replica = group.others(master)[0];
    let (data, copy) = (group.data(replica), group.directory.path().join("copy"));
    let old = group.status(replica).await.unwrap().node_id;
    group.stop(replica).await;
    copy_directory(&data, &copy);
    group.start(replica);
    let other = 3 - master - replica;
    group.settled().await;
    group.pause(other);
    // With the third node paused, this commits only by the replica's acknowledgement.
    group.kv(master).put(put("key", "precious")).await.unwrap();
    group.resume(other);

    group.kill(&[replica]);
    std::fs::remove_dir_all(&data).unwrap();
    std::fs::rename(&copy, &data).unwrap();
    group.start(replica);
    group.logged_with(replica, Mark::AwaitingRejoin, "acknowledged").await;
    assert_rejoins(&mut group, replica, old).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_master_that_reads_damage_serves_the_sound_value_and_stays_master() {
    let group = with_a_key(&[]).await;
    let master = group.master().await;
    let (path, offset) = flip(&group.data(master));
    let response = group.kv(master).range(get("key")).await.unwrap();
    assert_eq!(response.into_inner().kvs[0].value, "precious");
    assert_eq!(std::fs::read(path).unwrap()[offset], b'p');
    assert_eq!(group.count_logged(master, Mark::HandedOver), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_scrub_finds_damage_that_nobody_reads() {
    let group = with_a_key(&["--check-interval", "1s"]).await;
    group.client().put(put("key", "precious")).await.unwrap();
    let replica = group.others(group.master().await)[0];
    group.settled().await;
    let (path, offset) = flip(&group.data(replica));
    group.logged(replica, Mark::DamageRepaired).await;
    assert_eq!(std::fs::read(path).unwrap()[offset], b'p');
    assert!(!group.data(replica).join("damaged").exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn with_no_healthy_majority_a_node_that_has_lost_its_vote_says_where_destroys_nothing_and_heals_later()
{
    let mut group = with_a_key(&[]).await;
    let old = group.status(0).await.unwrap().node_id;
    group.kill(&[0, 1, 2]);
    let path = group.data(0).join("identity");
    let mut damaged = std::fs::read(&path).unwrap();
    damaged[20] ^= 1;
    std::fs::write(&path, &damaged).unwrap();
    group.start(0);
    group.start(1);
    group.logged(0, Mark::DamageUnrepaired).await;
    let Output { stderr, .. } = group.command(&["status"]).await;
    assert!(stderr.contains(&format!("{} is damaged at offset ", path.display())), "{stderr}");
    assert_eq!(metric(&group.endpoint(0), "alarms").await, Some(1.0));
    assert!(std::fs::read(&path).unwrap() == damaged && !group.data(0).join("damaged").exists());

    group.start(2);
    assert_rejoins(&mut group, 0, old).await;
    assert!(std::fs::read(group.data(0).join("damaged/identity")).unwrap() == damaged);
}

/// Changes the value and then every checksum that covers it, as a bug in the engine would.
async fn forge(group: &Group, node: usize) {
    let dump = group.dump(node).await;
    let entry = dump.iter().find(|item| item["records"][0]["key"] == "key").unwrap();
    let start: usize = entry["lsn"].as_str().unwrap().strip_prefix("1/").unwrap().parse().unwrap();
    let end = start + entry["bytes"].as_u64().unwrap() as usize;
    let (path, value) = flip(&group.data(node));
    let mut bytes = std::fs::read(&path).unwrap();
    let is_length = |at: &usize| bytes[at + 4..at + 8] == ((value + 8 - at - 8) as u32).to_le_bytes();
    let record = (start + 34..value).find(is_length).unwrap();
    let mut seal = |at: usize, covered: &dyn Fn(&[u8]) -> Vec<u8>| {
        let checksum = crc32fast::hash(&covered(&bytes));
        bytes[at..at + 4].copy_from_slice(&checksum.to_le_bytes());
    };
    seal(record, &|bytes| bytes[record + 4..value + 8].to_vec());
    seal(start + 13, &|bytes| bytes[start + 17..end].to_vec());
    seal(start, &|bytes| {
        [&bytes[16..20], &(1 << 32 | start as u64).to_le_bytes(), &bytes[start + 4..start + 17]].concat()
    });
    std::fs::write(path, bytes).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn contents_that_differ_behind_valid_checksums_raise_an_alarm_on_both_sides() {
    let mut group = with_a_key(&["--check-interval", "1s"]).await;
    let replica = group.others(group.master().await)[0];
    group.stop(replica).await;
    forge(&group, replica).await;
    group.start(replica);
    for node in [replica, group.master().await] {
        group.status_when(node, "it raises an alarm", |status| !status.alarms.is_empty()).await;
        group.logged_with(node, Mark::ContentsDiffer, "revision 2").await;
    }
    assert!(group.command(&["status"]).await.stderr.contains("ALARM: "));
}
