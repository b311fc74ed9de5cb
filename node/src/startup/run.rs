//! One run of a node, from opening its directory to closing it. A restore or a rejoin starts another.
//!
//! [`Run::start`] builds every layer of the crate from the bottom up, and spawns its tasks.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use matchpoint_engine::disk::{ClosableDisk, Disk};
use matchpoint_replication::{self as replication, Connection, Halt, Host, Member, StartError, blocking};
use tokio_util::sync::CancellationToken;

use super::node_tasks::NodeTasks;
use crate::access::{Logins, PolicyCache, Sessions};
use crate::config::Config;
use crate::memory::{Account, MemoryBudget};
use crate::native::LockTable;
use crate::observe::journal::{self, SharedJournal};
use crate::observe::{DiskMonitor, Metrics, journal_alarms, keep_samples};
use crate::read::hashes::Hashes;
use crate::read::{Reads, consistency};
use crate::server::ports::{ClientConnection, Port, Security};
use crate::server::{Api, Backend, Dependencies, warn_while_open};
use crate::time::{TimedWrites, auto_compact, expiry};
use crate::txn::Transactions;
use crate::watch::{Hub, resume};
use crate::write::Writes;

/// How long calls under way get to finish when the node is asked to stop.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

/// What all the runs of a node share.
pub(crate) struct NodeContext {
    pub config: Config,
    pub member_config: replication::Config,
    pub host: Arc<dyn Host>,
    pub disk: Arc<dyn Disk>,
    pub journal: SharedJournal,
    pub security: Arc<Security>,
    pub logins: Arc<Logins>,
    pub sessions: Arc<Sessions>,
    pub metrics: Arc<Metrics>,
    pub memory: Arc<MemoryBudget>,
    pub disk_monitor: Arc<DiskMonitor>,
    pub client_port: Port<ClientConnection>,
    pub peer_port: Port<Box<dyn Connection>>,
    pub tasks: NodeTasks,
}

pub(crate) struct Run {
    pub member: Arc<Member>,
    disk: Arc<ClosableDisk>,
    /// Tells the client port to take no more calls.
    closing: CancellationToken,
    /// Cancelled once the client port has finished its calls.
    drained: CancellationToken,
}

/// Waits for a run's disk operations, and refuses any later ones, so that none can disturb the next run.
pub(crate) async fn close(host: &dyn Host, disk: Arc<ClosableDisk>) {
    blocking(host, move || disk.close()).await;
}

impl Run {
    /// Boxed, or every program that starts a node would compile all of the node's tasks again.
    pub fn start(context: &NodeContext) -> BoxFuture<'_, Result<Self, StartError>> {
        Box::pin(Self::start_unboxed(context))
    }

    async fn start_unboxed(context: &NodeContext) -> Result<Self, StartError> {
        let disk = Arc::new(ClosableDisk::new(context.disk.clone()));
        let peers = context.peer_port.listener();
        let started =
            Member::start(context.member_config.clone(), context.host.clone(), disk.clone(), peers).await;
        let (member, outputs) = match started {
            Ok(started) => started,
            Err(error) => {
                close(&*context.host, disk).await;
                return Err(error);
            }
        };
        let config = &context.config;
        let tasks = member.tasks();

        tasks.spawn("samples", keep_samples(member.clone(), context.metrics.clone()));
        let journalling =
            journal::keep(member.clone(), context.journal.clone(), context.metrics.clone(), outputs.events);
        tasks.spawn_graceful("journal", journalling);
        let alarms = journal_alarms(member.clone(), context.journal.clone(), context.metrics.clone());
        tasks.spawn_graceful("alarms", alarms);

        let shortage = (!config.history_retention.is_zero()).then(auto_compact::Shortage::default);
        let locks = Arc::new(LockTable::default());
        let writes = Writes::start(
            member.clone(),
            outputs.calls,
            shortage.clone(),
            locks.clone(),
            context.memory.clone(),
        );
        if let Some(shortage) = shortage {
            tasks.spawn(
                "retention",
                auto_compact::run(
                    member.clone(),
                    writes.clone(),
                    config.history_retention,
                    config.retained_revisions,
                    shortage,
                ),
            );
        }
        tasks.spawn("expiry", expiry::run(member.clone(), writes.clone()));

        let reads = Arc::new(Reads::new(member.clone(), config.engine.cache_bytes));
        let hub = Hub::start(member.clone(), context.metrics.overloads.clone());
        let policy = PolicyCache::start(member.clone());
        tasks.spawn("freshness", consistency::refresh(reads.clone()));
        let hashes = Arc::new(Hashes::new(member.clone(), reads.clone()));
        tasks.spawn("hashes", hashes.clone().follow_compactions());
        tasks.spawn("floor", resume::keep_floor(member.clone(), hub.clone(), reads.clone(), writes.clone()));
        let ticker = writes.clone();
        let tick = move || {
            let writes = ticker.clone();
            async move { writes.tick().await }
        };
        tasks.spawn("tokens", context.sessions.clone().mark_ageing(tick));
        let transactions =
            Transactions::new(member.clone(), reads.clone(), writes.clone(), context.metrics.clone());

        let closing = tasks.child_token();
        let backend = Arc::new(Backend {
            member: member.clone(),
            reads,
            writes,
            policy,
            sessions: context.sessions.clone(),
            hashes,
            etcd: config.etcd.clone(),
            metrics: context.metrics.clone(),
            own_memory: Account::default(),
            closing: closing.clone(),
        });
        let dependencies = Dependencies {
            hub,
            transactions,
            locks,
            security: context.security.clone(),
            logins: context.logins.clone(),
            memory: context.memory.clone(),
            disk_monitor: context.disk_monitor.clone(),
            journal: context.journal.clone(),
            watch_progress_interval: config.watch_progress_interval,
        };
        let (api, peer_requests) = Api::new(backend.clone(), dependencies);
        tasks.spawn("consultations", peer_requests.serve(outputs.consultations));
        if !config.listen.is_empty() && !config.requires_client_certificates {
            tasks.spawn("warning", warn_while_open(backend));
        }

        let run = Self { member, disk, closing, drained: CancellationToken::new() };
        run.serve_clients(api, context);
        Ok(run)
    }

    fn serve_clients(&self, api: Api, context: &NodeContext) {
        let clients = context.client_port.listener();
        let closing = self.closing.clone();
        let drained = self.drained.clone();
        let tasks = self.member.tasks().clone();
        // The port's task starts on the clients' runtime, and so does whatever its calls spawn.
        let _runtime = context.config.client_runtime.as_ref().map(|runtime| runtime.enter());
        self.member.tasks().spawn_graceful("client port", async move {
            api.serve(clients).await;
            drained.cancel();
            // A graceful task that ends before the node stops halts it. That is right unless the port was drained.
            if closing.is_cancelled() {
                tasks.stopping().await;
            }
        });
    }

    /// Lets the calls under way finish, and takes no more. A master then does so for forwarded writes.
    pub async fn drain(&self) {
        self.closing.cancel();
        _ = tokio::time::timeout(DRAIN_TIMEOUT, self.drained.cancelled()).await;
        self.member.prepare_to_stop().await;
    }

    /// Returns why the run halted, if it did, and the disk to close before the next begins.
    pub async fn stop(self) -> (Result<(), Halt>, Arc<ClosableDisk>) {
        (self.member.stop().await, self.disk)
    }
}
