//! Concurrent writers and readers on every node, and the check of all that they were told.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use matchpoint_client::etcd::compare::{CompareTarget, TargetUnion};
use matchpoint_client::etcd::kv_client::KvClient;
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::{Compare, RequestOp, TxnRequest};
use matchpoint_client::{Client, Error};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tonic::transport::Channel;

use super::{Group, eventually, get, put};

/// Bounds the load if the test's own thread is slow to stop it.
const MAX_CALLS: usize = 200_000;
const PAUSE: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug)]
enum Outcome {
    Acknowledged { revision: i64 },
    Failed,
    Unknown,
}

#[derive(Default)]
struct History {
    /// Each key is put once.
    puts: BTreeMap<String, Outcome>,
    newest: Option<(i64, String)>,
    acknowledged: usize,
    /// The values that acknowledged increments gave the counter.
    increments: BTreeSet<u64>,
    unknown_increments: u64,
    checked_reads: BTreeMap<usize, u64>,
}

#[derive(Default)]
struct Shared {
    history: Mutex<History>,
    stopping: AtomicBool,
}

impl Shared {
    fn history(&self) -> std::sync::MutexGuard<'_, History> {
        self.history.lock().unwrap()
    }

    fn calls(&self) -> impl Iterator<Item = usize> {
        (0..MAX_CALLS).take_while(|_| !self.stopping.load(Ordering::Relaxed))
    }
}

pub struct Workload {
    shared: Arc<Shared>,
    tasks: JoinSet<()>,
}

impl Workload {
    pub fn start(group: &Group) -> Self {
        let (shared, mut tasks) = (Arc::<Shared>::default(), JoinSet::new());
        for node in group.nodes() {
            let pinned = Client::new([group.endpoint(node)]).unwrap();
            for (writer, client) in [pinned.clone(), pinned.clone(), group.client()].into_iter().enumerate() {
                tasks.spawn(write(shared.clone(), client, format!("key/{node}/{writer}")));
            }
            tasks.spawn(increment(shared.clone(), pinned));
            tasks.spawn(read(shared.clone(), group.kv(node), node));
        }
        Self { shared, tasks }
    }

    /// Waits until some hundreds more writes are acknowledged.
    pub async fn progress(&mut self) {
        let goal = self.shared.history().acknowledged + 300;
        eventually("writes are acknowledged", async || {
            self.tasks.try_join_next().transpose().unwrap();
            (self.shared.history().acknowledged >= goal).then_some(())
        })
        .await;
    }

    /// Stops the load and the group, and checks the history against what the nodes hold.
    pub async fn verify(mut self, group: &mut Group) {
        group.nodes().for_each(|node| _ = self.shared.history().checked_reads.remove(&node));
        let all_read =
            async || (self.shared.history().checked_reads.len() == group.nodes().len()).then_some(());
        eventually("every node serves reads", all_read).await;
        self.progress().await;
        self.shared.stopping.store(true, Ordering::Relaxed);
        self.tasks.join_all().await;

        let contents = group.finish().await;
        let stored: BTreeMap<_, _> = contents.iter().map(|pair| (&pair.key[..], pair)).collect();
        let history = self.shared.history();
        for (key, outcome) in &history.puts {
            let found = stored.get(key.as_bytes());
            assert!(
                found.is_none_or(|pair| pair.version == 1 && pair.value == key),
                "{key} was applied twice"
            );
            match (outcome, found) {
                (Outcome::Acknowledged { revision }, _) => {
                    assert_eq!(found.map(|pair| pair.mod_revision), Some(*revision), "{key} was lost");
                }
                (Outcome::Failed, Some(_)) => panic!("{key} was reported as failed, but was applied"),
                (Outcome::Failed | Outcome::Unknown, _) => {}
            }
        }
        let (counter, known) = (stored[&b"counter"[..]], history.increments.len() as u64);
        assert_eq!(counter.value, counter.version.to_string());
        assert!((known..=known + history.unknown_increments).contains(&(counter.version as u64)));
    }
}

async fn write(shared: Arc<Shared>, client: Client, prefix: String) {
    for serial in shared.calls() {
        let key = format!("{prefix}/{serial}");
        let floor = shared.history().newest.as_ref().map_or(0, |(revision, _)| *revision);
        let outcome = match client.put(put(key.clone(), key.clone())).await {
            Ok(response) => Outcome::Acknowledged { revision: response.header.unwrap().revision },
            Err(Error::Unknown(_)) => Outcome::Unknown,
            Err(Error::Unavailable(_)) => Outcome::Failed,
            Err(error) => panic!("{error}"),
        };
        {
            let mut history = shared.history();
            if let Outcome::Acknowledged { revision } = outcome {
                assert!(revision > floor, "{key} was ordered before a write that had already returned");
                history.newest = history.newest.take().max(Some((revision, key.clone())));
                history.acknowledged += 1;
            }
            history.puts.insert(key, outcome);
        }
        sleep(PAUSE).await;
    }
}

/// Compare-and-swap on one key, from every node at once.
async fn increment(shared: Arc<Shared>, client: Client) {
    for _ in shared.calls() {
        let Ok(read) = client.range(get("counter")).await else { continue };
        let version = read.kvs.first().map_or(0, |pair| pair.version);
        let unchanged = Compare {
            target: CompareTarget::Version.into(),
            key: "counter".into(),
            target_union: Some(TargetUnion::Version(version)),
            ..Default::default()
        };
        let swap =
            RequestOp { request: Some(Request::RequestPut(put("counter", (version + 1).to_string()))) };
        match client.txn(TxnRequest { compare: vec![unchanged], success: vec![swap], failure: vec![] }).await
        {
            Ok(response) if response.succeeded => {
                assert!(
                    shared.history().increments.insert(version as u64 + 1),
                    "two swaps from {version} won"
                );
            }
            Err(Error::Unknown(_)) => shared.history().unknown_increments += 1,
            Ok(_) | Err(_) => {}
        }
        sleep(PAUSE).await;
    }
}

/// Reads the newest acknowledged key from one node. A short time-out keeps fresh reads waiting in a
/// paused node's socket, for it to answer when it wakes.
async fn read(shared: Arc<Shared>, mut kv: KvClient<Channel>, node: usize) {
    for _ in shared.calls() {
        sleep(PAUSE).await;
        let Some((revision, key)) = shared.history().newest.clone() else { continue };
        if let Ok(Ok(response)) = timeout(Duration::from_millis(500), kv.range(get(key.clone()))).await {
            let found = response.get_ref().kvs.first().map(|pair| pair.mod_revision);
            assert_eq!(found, Some(revision), "node {node} gave a stale read of {key}");
            *shared.history().checked_reads.entry(node).or_default() += 1;
        }
    }
}
