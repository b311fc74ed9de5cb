//! A group goes from the released binary to this one, back, and forward again, one node at a time and under load.
//!
//! After each step every node takes a turn as master. So each release feeds the other, and serves the writes, reads,
//! locks and renewals that the other forwards.

use std::path::{Path, PathBuf};

use matchpoint_client::etcd::PutRequest;
use matchpoint_client::{Database, Error, Transaction};
use matchpoint_node::PROTOCOL;

use crate::harness::*;

fn released_binary() -> PathBuf {
    std::env::var_os("MATCHPOINT_RELEASED_BINARY").expect("run this test with `.ci/extended upgrade`").into()
}

async fn agreed_protocol(group: &Group) -> u32 {
    eventually("the members are listed", async || group.client().members().await.ok()).await.protocol
}

async fn make_master(group: &Group, node: usize) {
    let name = format!("n{}", node + 1);
    eventually(&format!("{name} takes over"), async || group.client().transfer(&name).await.ok()).await;
    group.master_among(&[node]).await;
}

/// Counts one up under a lock, and returns the new count.
async fn count_up(txn: Transaction, database: &Database) -> Result<u64, Error> {
    let stored = txn.get_for_update(database, "count").await?;
    let count = stored.map_or(0, |text| str::from_utf8(&text).unwrap().parse().unwrap()) + 1;
    txn.put(database, "count", u64::to_string(&count)).await?;
    Ok(count)
}

struct Rehearsal {
    group: Group,
    workload: Workload,
    /// What every node is given as `--protocol`. It is empty to leave the flag out.
    held_protocol: String,
    lease: i64,
    /// The native transactions that have committed.
    transactions: u64,
}

impl Rehearsal {
    /// Founds a group of the released binary, on `protocol` or else on the newest that the binary speaks.
    async fn start(protocol: Option<u32>) -> Self {
        let mut group = Group::undisturbed(3).await;
        let flag = protocol.map_or(String::new(), |protocol| protocol.to_string());
        for node in group.nodes() {
            group.start_binary(node, &released_binary(), &[("--protocol", &flag)]);
        }
        group.settled().await;
        let lease = group.grant(3600).await;
        group.put(PutRequest { lease, ..put("leased", "") }).await;
        Self {
            held_protocol: agreed_protocol(&group).await.to_string(),
            workload: Workload::start(&group),
            group,
            lease,
            transactions: 0,
        }
    }

    async fn start_node(&mut self, node: usize, binary: &Path) {
        self.group.start_binary(node, binary, &[("--protocol", &self.held_protocol)]);
        let client = self.group.client().via([self.group.endpoint(node)]).unwrap();
        eventually("the node is healthy", async || client.health().await.ok()).await;
    }

    async fn use_every_node_under_every_master(&mut self) {
        for master in self.group.nodes() {
            make_master(&self.group, master).await;
            self.workload.progress().await;
            for node in self.group.nodes() {
                let client = self.group.client().via([self.group.endpoint(node)]).unwrap();
                let database = client.open_database("native").await.unwrap();
                self.transactions += 1;
                let count = client.transact(|txn| count_up(txn, &database)).await.unwrap();
                assert_eq!(count, self.transactions);
                assert_eq!(client.lease_keep_alive(self.lease).await.unwrap().ttl, 3600);
            }
        }
    }

    /// Replaces each node's binary in turn, as the manual says.
    async fn roll_to(&mut self, binary: &Path) {
        for node in self.group.nodes() {
            self.group.stop(node).await;
            self.workload.progress().await;
            self.start_node(node, binary).await;
            self.use_every_node_under_every_master().await;
        }
    }

    /// Kills each node as master, so that `binary` has to recover a log that the other release left unfinished.
    async fn crash_to(&mut self, binary: &Path) {
        for node in self.group.nodes() {
            make_master(&self.group, node).await;
            self.workload.progress().await;
            self.group.kill(&[node]);
            self.workload.progress().await;
            self.start_node(node, binary).await;
            self.use_every_node_under_every_master().await;
        }
    }

    async fn use_the_released_commands(&self) {
        let (binary, endpoints) = (released_binary(), self.group.endpoints().join(","));
        let command = async |words: &[&str]| {
            run(binary.to_str().unwrap(), &[words, &["--endpoints", &endpoints]].concat(), b"")
                .await
                .success()
        };
        command(&["put", "greeting", "hello"]).await;
        assert_eq!(command(&["get", "greeting"]).await, "hello\n");
        assert!(command(&["status"]).await.contains("master"));
        let backup = self.group.path("backup");
        self.group.leave_a_tombstone().await;
        command(&["backup", &backup]).await;
        run(BINARY, &["verify", &backup], b"").await.success();
    }

    async fn upgrade_go_back_and_upgrade_for_good(mut self) {
        let (released, current) = (released_binary(), Path::new(BINARY));
        self.use_every_node_under_every_master().await;
        self.roll_to(current).await;
        self.roll_to(&released).await;
        self.crash_to(current).await;
        self.crash_to(&released).await;
        self.roll_to(current).await;
        assert_eq!(agreed_protocol(&self.group).await.to_string(), self.held_protocol);

        self.held_protocol.clear();
        self.roll_to(current).await;
        let has_risen = async || (agreed_protocol(&self.group).await == PROTOCOL).then_some(());
        eventually("the group agrees on the newest protocol", has_risen).await;
        let leased = self.group.client().range(get("leased")).await.unwrap();
        assert_eq!(leased.kvs[0].lease, self.lease);
        self.use_the_released_commands().await;
        self.workload.verify(&mut self.group).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the released binary"]
async fn a_group_of_the_released_binary_upgrades_and_can_go_back() {
    Rehearsal::start(None).await.upgrade_go_back_and_upgrade_for_good().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the released binary"]
async fn a_group_on_the_oldest_protocol_keeps_it_until_no_node_holds_it_back() {
    Rehearsal::start(Some(1)).await.upgrade_go_back_and_upgrade_for_good().await;
}
