//! Clients that call random nodes over gRPC, and write down all that they are told.

mod grpc;
mod teller;
mod tenant;
mod warden;
mod watcher;

use std::cell::{Ref, RefCell};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use matchpoint_client::etcd::kv_client::KvClient;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tokio::sync::Notify;
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};
use tonic::transport::Channel;

use self::grpc::{classify, connect, send};
use self::teller::Teller;
use self::tenant::Tenant;
use self::warden::Warden;
use self::watcher::Watcher;
use crate::checks::{Call, Operation, Outcome, Statement, Tenancy, WatchLog, key};
use crate::settings::{Settings, Workload, millis};
use crate::trace;
use crate::world::name;

/// The last outlasts the node's own limit, so that its verdict is heard too.
const TIMEOUTS_MS: [u64; 8] = [100, 300, 1000, 1000, 1000, 3000, 3000, 12_000];
const VISIT_TIMEOUT: Duration = Duration::from_millis(150);
const ERRAND_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_ERRAND_TIMEOUT: Duration = Duration::from_secs(8);
const ERRAND_RETRY_DELAY: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct Clients {
    workload: Workload,
    nodes: usize,
    /// Whether the data may outgrow the disks.
    may_fill: bool,
    /// Whether history ends only when a client compacts it.
    keeps_history: bool,
    orders: Rc<Notify>,
    books: Rc<RefCell<Books>>,
}

#[derive(Default)]
struct Books {
    history: Vec<Operation>,
    watches: Vec<WatchLog>,
    tenancies: Vec<Tenancy>,
    statement: Statement,
    /// The first thing that a user got away with, or was wrongly denied.
    breach: Option<String>,
    /// The revision up to which each watcher has had all events, as of its last progress response.
    progress: Vec<i64>,
    /// Leases that are to be granted with this time to live, and then left.
    abandoned: Vec<i64>,
    /// Counts calls and returns, and so orders them.
    moment: u64,
    /// The newest revision that a linearizable call has returned.
    newest: i64,
    stopping: bool,
    /// Nodes that are to be sent a write, and how many such errands are not done.
    errands: Vec<usize>,
    open_errands: usize,
    /// Nodes that are to get a few calls from a new client.
    visits: Vec<usize>,
}

struct Client {
    shared: Clients,
    number: usize,
    rng: StdRng,
    connections: Vec<Option<KvClient<Channel>>>,
    /// The revision at which this client last saw each key written.
    seen: Vec<i64>,
}

impl Clients {
    pub fn new(settings: &Settings) -> Self {
        Self {
            workload: settings.workload,
            nodes: settings.nodes,
            may_fill: settings.engine.max_disk_bytes.is_some(),
            keeps_history: settings.history_retention.is_zero(),
            orders: Rc::default(),
            books: Rc::default(),
        }
    }

    pub fn history(&self) -> Ref<'_, [Operation]> {
        Ref::map(self.books.borrow(), |books| &books.history[..])
    }

    pub fn watches(&self) -> Ref<'_, [WatchLog]> {
        Ref::map(self.books.borrow(), |books| &books.watches[..])
    }

    pub fn tenancies(&self) -> Ref<'_, [Tenancy]> {
        Ref::map(self.books.borrow(), |books| &books.tenancies[..])
    }

    pub fn statement(&self) -> Ref<'_, Statement> {
        Ref::map(self.books.borrow(), |books| &books.statement)
    }

    pub fn breach(&self) -> Option<String> {
        self.books.borrow().breach.clone()
    }

    pub fn all_have_watched(&self, revision: i64) -> bool {
        self.books.borrow().progress.iter().all(|&reached| reached >= revision)
    }

    /// Has a new client get a lease with a key, and never renew it.
    #[cfg(test)]
    pub fn abandon_lease(&self, ttl_s: i64) {
        self.books.borrow_mut().abandoned.push(ttl_s);
        self.orders.notify_one();
    }

    /// Abandons the random calls under way, and makes no more. Watchers and the coordinator go on.
    pub fn stop(&self) {
        self.books.borrow_mut().stopping = true;
        self.orders.notify_one();
    }

    /// Sends `node` a write and then a read, each again and again until it is answered.
    pub fn write_through(&self, node: usize) {
        let mut books = self.books.borrow_mut();
        books.errands.push(node);
        books.open_errands += 1;
        self.orders.notify_one();
    }

    /// Sends `node` a few random calls now, even if every regular client is waiting for another node.
    pub fn visit(&self, node: usize) {
        self.books.borrow_mut().visits.push(node);
        self.orders.notify_one();
    }

    pub fn all_got_through(&self) -> bool {
        self.books.borrow().open_errands == 0
    }

    pub async fn run(self, seed: u64) -> turmoil::Result {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut numbers = 0..;
        let mut client = || Client {
            shared: self.clone(),
            number: numbers.next().expect("there is always another"),
            rng: StdRng::from_rng(&mut rng),
            connections: vec![None; self.nodes],
            seen: vec![0; self.workload.keys as usize],
        };
        let mut workers: Vec<_> = (0..self.workload.clients).map(|_| spawn_local(client().work())).collect();
        workers.extend((0..self.workload.tenants).map(|_| spawn_local(Tenant::new(client()).work())));
        (0..self.workload.watchers).for_each(|_| _ = spawn_local(Watcher::new(client()).work()));
        workers.extend((0..self.workload.tellers).map(|_| spawn_local(Teller::new(client()).work())));
        if self.workload.tellers > 0 {
            spawn_local(Teller::new(client()).coordinate());
        }
        workers.extend(self.workload.has_warden.then(|| spawn_local(Warden::new(client()).work())));
        loop {
            self.orders.notified().await;
            let mut books = self.books.borrow_mut();
            if books.stopping {
                workers.iter().for_each(|worker| worker.abort());
            }
            books.errands.drain(..).for_each(|node| _ = spawn_local(client().insist(node)));
            books.abandoned.drain(..).for_each(|ttl_s| _ = spawn_local(Tenant::new(client()).abandon(ttl_s)));
            for node in books.visits.drain(..) {
                spawn_local(client().visit(node));
                if self.workload.tellers > 0 {
                    spawn_local(Teller::visit(client(), node));
                }
            }
        }
    }
}

impl Client {
    async fn work(mut self) {
        let mut node = self.number % self.shared.nodes;
        loop {
            // Bursts make calls overlap, so that they share batches and read each other's overlay.
            let most =
                if self.rng.random_ratio(1, 3) { 0 } else { self.shared.workload.max_think_time.as_millis() };
            sleep(millis(self.rng.random_range(1..=most as u64 + 1))).await;
            if self.rng.random_ratio(1, 4) {
                node = self.rng.random_range(0..self.shared.nodes);
            }
            let (call, limit) =
                (self.random_call(), *TIMEOUTS_MS.choose(&mut self.rng).expect("there are choices"));
            if !self.call(node, call, millis(limit)).await {
                sleep(millis(self.rng.random_range(20..200))).await;
            }
        }
    }

    async fn visit(mut self, node: usize) {
        for _ in 0..4 {
            let call = self.random_call();
            self.call(node, call, VISIT_TIMEOUT).await;
        }
    }

    async fn insist(mut self, node: usize) {
        while !self.call(node, Call::Put { key: 0, value: self.fresh_value(0) }, ERRAND_TIMEOUT).await {
            sleep(ERRAND_RETRY_DELAY).await;
            // A full group must still take these two, and then writes again.
            if self.shared.may_fill
                && self.call(node, Call::Delete { keys: 0..self.shared.workload.keys }, ERRAND_TIMEOUT).await
            {
                self.compact_all(node).await;
            }
        }
        let everything = Call::Get { keys: 0..self.shared.workload.keys, revision: 0, serializable: false };
        // With a tiny cache the answer comes in hundreds of chunks, each of which waits for the disk.
        let mut limit = ERRAND_TIMEOUT;
        while !self.call(node, everything.clone(), limit).await {
            // A full replica is restored only once what it lacks is behind the horizon.
            if self.shared.may_fill && self.shared.keeps_history && limit == MAX_ERRAND_TIMEOUT {
                self.compact_all(node).await;
            }
            limit = (limit * 2).min(MAX_ERRAND_TIMEOUT);
            sleep(ERRAND_RETRY_DELAY).await;
        }
        self.shared.books.borrow_mut().open_errands -= 1;
    }

    async fn compact_all(&mut self, node: usize) {
        let revision = self.shared.books.borrow().newest;
        self.call(node, Call::Compact { revision }, ERRAND_TIMEOUT).await;
    }

    /// No two writes have the same value.
    fn fresh_value(&self, bytes: usize) -> Bytes {
        let label = format!("v{}.{}", self.number, self.shared.books.borrow().moment);
        format!("{label:bytes$}").into()
    }

    fn random_call(&mut self) -> Call {
        let Workload { keys: key_count, max_value_bytes, read_share, .. } = self.shared.workload;
        let most_bytes = if self.rng.random_ratio(1, 100) { 40_000 } else { max_value_bytes };
        let (key, bytes) = (self.rng.random_range(0..key_count), self.rng.random_range(0..most_bytes));
        let keys = key..key + if self.rng.random() { 1 } else { self.rng.random_range(2..8) };
        let past = (self.shared.books.borrow().newest - self.rng.random_range(0..20)).max(1);
        match (self.rng.random_bool(read_share), self.rng.random_range(0..20)) {
            (true, 0..3) => Call::Get { keys, revision: past, serializable: false },
            (true, kind) => Call::Get { keys, revision: 0, serializable: kind < 7 },
            (false, 0) => Call::Compact { revision: past },
            (false, 1..4) => Call::Delete { keys },
            (false, 4..12) => {
                Call::Swap { key, expected: self.seen[key as usize], value: self.fresh_value(bytes) }
            }
            (false, _) => Call::Put { key, value: self.fresh_value(bytes) },
        }
    }

    /// Returns whether the node gave an answer.
    async fn call(&mut self, node: usize, call: Call, limit: Duration) -> bool {
        let (who, books) = (format!("c{}", self.number), &self.shared.books);
        // The operation is on the books from its start, so one that is abandoned stays unknown.
        let index = {
            let books = &mut *books.borrow_mut();
            books.moment += 1;
            let (called, floor) = (books.moment, books.newest);
            books.history.push(Operation {
                call: call.clone(),
                called,
                returned: u64::MAX,
                floor,
                outcome: Outcome::Unknown,
            });
            books.history.len() - 1
        };
        trace::record(&who, format_args!("#{index} {call}, to {}", name(node)));
        let kv = self.connections[node].get_or_insert_with(|| KvClient::new(connect(node, None)));
        let outcome = match timeout(limit, send(kv, &call)).await {
            Ok(Ok(answer)) => Outcome::Answered(answer),
            Ok(Err(status)) => classify(&status),
            Err(_) => Outcome::Unknown,
        };
        let noun = match (&outcome, &call) {
            (Outcome::Unknown, Call::Get { .. }) => " read",
            (Outcome::Unknown, _) => " write",
            _ => "",
        };
        trace::record(&who, format_args!("#{index} {call} => {outcome}{noun}"));

        let books = &mut *books.borrow_mut();
        match &outcome {
            Outcome::Answered(answer) => {
                if call.is_linearizable() {
                    books.newest = books.newest.max(answer.revision);
                }
                for pair in &answer.pairs {
                    let known = (0..self.shared.workload.keys).position(|number| key(number) == pair.key);
                    known.inspect(|&number| self.seen[number] = pair.mod_revision);
                }
            }
            // The connection may have lost a segment, and then it will never answer again.
            Outcome::Unknown => self.connections[node] = None,
            _ => {}
        }
        books.moment += 1;
        let answered = matches!(outcome, Outcome::Answered(_));
        (books.history[index].returned, books.history[index].outcome) = (books.moment, outcome);
        answered
    }
}
