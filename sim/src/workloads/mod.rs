//! The clients. They call random nodes over gRPC, and record all that they are told for the checks.
//!
//! - [`kv`]: gets, puts, deletes, swaps and compactions, through etcd's API.
//! - [`watches`]: watches that resume after every fault.
//! - [`leases`]: leases, locks and imported keys.
//! - [`transactions`]: the native API, through the Rust client.
//! - [`auth`]: users that gain and lose permissions.
//! - [`demands`]: the requests whose answers the liveness checks wait for.
//! - [`grpc`]: connections, and the key-value calls as requests.

mod auth;
mod demands;
mod grpc;
mod kv;
mod leases;
mod transactions;
mod watches;

use std::cell::{Ref, RefCell};
use std::rc::Rc;

use matchpoint_client::etcd::kv_client::KvClient;
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::sync::Notify;
use tokio::task::spawn_local;
use tonic::transport::Channel;

use self::auth::AuthWorker;
pub use self::demands::{Demand, Request};
#[cfg(test)]
pub use self::grpc::connect;
use self::leases::LeaseWorker;
use self::transactions::TransactionWorker;
use self::watches::Watcher;
use crate::checks::{Call, LeaseHistory, Operation, TransactionHistory, WatchLog};
use crate::settings::{Settings, Workload};

#[derive(Clone)]
pub struct Clients {
    workload: Workload,
    nodes: usize,
    /// Whether the data may outgrow the disks.
    may_fill: bool,
    /// Whether history ends only when a client compacts it.
    keeps_history: bool,
    orders: Rc<Notify>,
    state: Rc<RefCell<SharedState>>,
}

#[derive(Default)]
struct SharedState {
    history: Vec<Operation>,
    watches: Vec<WatchLog>,
    lease_histories: Vec<LeaseHistory>,
    transaction_history: TransactionHistory,
    /// The first access that was wrongly allowed or wrongly denied.
    access_violation: Option<String>,
    /// The revision up to which each watcher has had all events, as of its last progress response.
    progress: Vec<i64>,
    /// The time to live of each lease that is to be granted and then never renewed.
    abandoned: Vec<i64>,
    /// Counts calls and returns, and so orders them.
    moment: u64,
    /// The newest revision that a linearizable call has returned.
    newest: i64,
    stopping: bool,
    /// The nodes that `write_through` has yet to probe, and how many probes have not succeeded yet.
    probes: Vec<usize>,
    open_probes: usize,
    /// Calls that are to be sent to a node until it answers. Each counts as a probe.
    insistent_calls: Vec<(usize, Call)>,
    /// Nodes that are to get a few calls from a new client.
    visits: Vec<usize>,
    demands: Vec<demands::Order>,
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
            state: Rc::default(),
        }
    }

    pub fn history(&self) -> Ref<'_, [Operation]> {
        Ref::map(self.state.borrow(), |state| &state.history[..])
    }

    pub fn watches(&self) -> Ref<'_, [WatchLog]> {
        Ref::map(self.state.borrow(), |state| &state.watches[..])
    }

    pub fn lease_histories(&self) -> Ref<'_, [LeaseHistory]> {
        Ref::map(self.state.borrow(), |state| &state.lease_histories[..])
    }

    pub fn transaction_history(&self) -> Ref<'_, TransactionHistory> {
        Ref::map(self.state.borrow(), |state| &state.transaction_history)
    }

    pub fn access_violation(&self) -> Option<String> {
        self.state.borrow().access_violation.clone()
    }

    pub fn all_have_watched(&self, revision: i64) -> bool {
        self.state.borrow().progress.iter().all(|&reached| reached >= revision)
    }

    /// Has a new client get a lease with a key, and never renew it.
    #[cfg(test)]
    pub fn abandon_lease(&self, ttl_s: i64) {
        self.state.borrow_mut().abandoned.push(ttl_s);
        self.orders.notify_one();
    }

    /// Abandons the random calls under way, and makes no more. Watchers and the coordinator go on.
    pub fn stop(&self) {
        self.state.borrow_mut().stopping = true;
        self.orders.notify_one();
    }

    /// Sends `node` a write and then a read, each again and again until it is answered.
    pub fn write_through(&self, node: usize) {
        let mut state = self.state.borrow_mut();
        state.probes.push(node);
        state.open_probes += 1;
        self.orders.notify_one();
    }

    /// Sends `node` this call again and again, until it is answered.
    #[cfg(test)]
    pub fn insist(&self, node: usize, call: Call) {
        let mut state = self.state.borrow_mut();
        state.insistent_calls.push((node, call));
        state.open_probes += 1;
        self.orders.notify_one();
    }

    /// Sends `node` a few random calls now, even if every regular client is waiting for another node.
    pub fn visit(&self, node: usize) {
        self.state.borrow_mut().visits.push(node);
        self.orders.notify_one();
    }

    pub fn all_got_through(&self) -> bool {
        self.state.borrow().open_probes == 0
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
        workers
            .extend((0..self.workload.lease_workers).map(|_| spawn_local(LeaseWorker::new(client()).work())));
        (0..self.workload.watchers).for_each(|_| _ = spawn_local(Watcher::new(client()).work()));
        workers.extend(
            (0..self.workload.transaction_workers)
                .map(|_| spawn_local(TransactionWorker::new(client()).work())),
        );
        if self.workload.transaction_workers > 0 {
            spawn_local(TransactionWorker::new(client()).coordinate());
        }
        workers.extend(self.workload.has_auth_worker.then(|| spawn_local(AuthWorker::new(client()).work())));
        loop {
            self.orders.notified().await;
            let mut state = self.state.borrow_mut();
            if state.stopping {
                workers.iter().for_each(|worker| worker.abort());
            }
            state.probes.drain(..).for_each(|node| _ = spawn_local(client().probe(node)));
            state.demands.drain(..).for_each(|order| _ = spawn_local(client().demand(order)));
            state
                .insistent_calls
                .drain(..)
                .for_each(|(node, call)| _ = spawn_local(client().insist(node, call)));
            state
                .abandoned
                .drain(..)
                .for_each(|ttl_s| _ = spawn_local(LeaseWorker::new(client()).abandon(ttl_s)));
            for node in state.visits.drain(..) {
                spawn_local(client().visit(node));
                if self.workload.transaction_workers > 0 {
                    spawn_local(TransactionWorker::visit(client(), node));
                }
            }
        }
    }
}
