//! The load of a drill, and its checks.
//!
//! Writers record each write that was acknowledged. A reader on each node checks that it never misses one of those, and
//! at the end every node must have them all.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use matchpoint_client::{Client, ConnectOptions, Database, Durability, Error, Keys};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::scratch::{PATIENCE, until};
use super::timeline::lock;

const DATABASE: &str = matchpoint_client::DEFAULT_DATABASE;
const WRITERS: usize = 4;
/// Each client waits this long between calls, which is as fine as a pause is measured.
const THINK_TIME: Duration = Duration::from_millis(5);
/// The group counts as making progress once it has acknowledged this many more writes.
const PROGRESS_WRITES: usize = 100;

#[derive(Clone, Default)]
pub struct Tally {
    pub acknowledged_writes: usize,
    pub lost_writes: usize,
    pub reads: u64,
    pub stale_reads: u64,
    /// The writers' requests that failed, although a writer may use any node.
    pub failed_requests: u64,
    /// The longest time in which no write was acknowledged.
    pub unavailable: Duration,
    /// Why some node's copy could not be read at the end.
    pub unchecked: Option<String>,
}

impl Tally {
    pub fn add(&mut self, later: Self) {
        self.acknowledged_writes += later.acknowledged_writes;
        self.lost_writes += later.lost_writes;
        self.reads += later.reads;
        self.stale_reads += later.stale_reads;
        self.failed_requests += later.failed_requests;
        self.unavailable = self.unavailable.max(later.unavailable);
        self.unchecked = later.unchecked.or(self.unchecked.take());
    }
}

#[derive(Default)]
struct Books {
    tally: Tally,
    acknowledged: Vec<String>,
    last_acknowledged_at: Option<Instant>,
    /// Set while the group has no majority, and so may pause.
    is_excused: bool,
}

#[derive(Default)]
struct Shared {
    /// The prefix of every key.
    prefix: String,
    books: Mutex<Books>,
    is_stopping: AtomicBool,
}

pub struct Workload {
    endpoints: Vec<String>,
    options: ConnectOptions,
    /// Whether a write is acknowledged before any other node has it.
    is_local: bool,
    shared: Arc<Shared>,
    writers: JoinSet<()>,
    _readers: JoinSet<()>,
}

impl Books {
    fn note_pause(&mut self) {
        let pause = self.last_acknowledged_at.replace(Instant::now()).map(|at| at.elapsed());
        let pause = pause.filter(|_| !self.is_excused);
        self.tally.unavailable = self.tally.unavailable.max(pause.unwrap_or_default());
    }
}

async fn write(database: Database, writer: usize, shared: Arc<Shared>) {
    for number in (0u64..).take_while(|_| !shared.is_stopping.load(Ordering::Relaxed)) {
        let key = format!("{}{writer}/{number}", shared.prefix);
        let result = database.put(&key, &key).await;
        {
            let books = &mut *lock(&shared.books);
            match result {
                Ok(_) | Err(Error::TooFewAcknowledgements(_)) => {
                    books.acknowledged.push(key);
                    books.note_pause();
                }
                Err(_) => books.tally.failed_requests += 1,
            }
        }
        sleep(THINK_TIME).await;
    }
}

/// A node may refuse to answer, but not lack a write that was acknowledged before it was asked.
async fn read(database: Database, shared: Arc<Shared>) {
    loop {
        let newest = lock(&shared.books).acknowledged.last().cloned();
        if let Some(key) = newest
            && let Ok(found) = database.get(&key).await
        {
            let tally = &mut lock(&shared.books).tally;
            tally.reads += 1;
            tally.stale_reads += u64::from(found.is_none_or(|value| value != key));
        }
        sleep(THINK_TIME).await;
    }
}

impl Workload {
    pub fn start(
        endpoints: Vec<String>,
        options: ConnectOptions,
        prefix: &str,
        durability: Durability,
    ) -> Result<Self, Error> {
        let shared = Arc::new(Shared { prefix: prefix.into(), ..Shared::default() });
        let (mut writers, mut readers) = (JoinSet::new(), JoinSet::new());
        let client = Client::with_options(&endpoints, options.clone())?.with_durability(durability);
        (0..WRITERS)
            .for_each(|writer| _ = writers.spawn(write(client.database(DATABASE), writer, shared.clone())));
        let is_local = durability.is_local();
        // With a local durability a write is acknowledged before anyone else may see it.
        for endpoint in endpoints.iter().filter(|_| !is_local) {
            readers.spawn(read(
                Client::with_options([endpoint], options.clone())?.database(DATABASE),
                shared.clone(),
            ));
        }
        Ok(Self { options, endpoints, is_local, shared, writers, _readers: readers })
    }

    /// Waits until some more writes have been acknowledged.
    pub async fn progress(&self) -> anyhow::Result<()> {
        let count = || lock(&self.shared.books).acknowledged.len();
        let goal = count() + PROGRESS_WRITES;
        until("writes being acknowledged", async || (count() >= goal).then_some(())).await
    }

    /// Ends the pause that is under way, since a new fault begins or ends. The next counts only if `is_expected`.
    pub fn expect_writes(&self, is_expected: bool) {
        let books = &mut *lock(&self.shared.books);
        books.note_pause();
        books.is_excused = !is_expected;
    }

    /// Gives a master that is cut off a write to roll back, through `direct`, whose durability is local. Losing it
    /// counts as a lost write only if the writers' durability is local too.
    pub async fn strand(&self, direct: &Database) {
        let key = format!("{}stranded", self.shared.prefix);
        if direct.put(&key, &key).await.is_ok() && self.is_local {
            lock(&self.shared.books).acknowledged.push(key);
        }
    }

    /// Lets each writer finish its call.
    pub async fn stop(&mut self) {
        self.shared.is_stopping.store(true, Ordering::Relaxed);
        std::mem::take(&mut self.writers).join_all().await;
    }

    /// A write counts as lost if any node lacks it.
    pub async fn verify(&mut self) -> Tally {
        if !self.writers.is_empty() {
            // The drill broke off, perhaps in the middle of a pause.
            lock(&self.shared.books).note_pause();
            self.writers.shutdown().await;
        }
        let Books { mut tally, acknowledged, .. } = std::mem::take(&mut *lock(&self.shared.books));
        let mut lost = BTreeSet::new();
        for endpoint in &self.endpoints {
            let all = async {
                Client::with_options([endpoint], self.options.clone())?
                    .with_timeout(PATIENCE)
                    .database(DATABASE)
                    .scan(Keys::prefix(&self.shared.prefix))
                    .collect()
                    .await
            };
            match all.await {
                Ok(all) => {
                    let held: BTreeSet<_> = all
                        .into_iter()
                        .filter(|record| record.key == record.value)
                        .map(|record| record.key)
                        .collect();
                    lost.extend(acknowledged.iter().filter(|key| !held.contains(key.as_bytes())));
                }
                Err(error) => tally.unchecked = Some(format!("a node's copy cannot be checked: {error}")),
            }
        }
        Tally { acknowledged_writes: acknowledged.len(), lost_writes: lost.len(), ..tally }
    }
}
