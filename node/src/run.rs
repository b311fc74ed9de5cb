//! One run of a node, from opening its directory to closing it. A restore or a rejoin starts another.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use matchpoint_engine::disk::{Disk, FencedDisk};
use matchpoint_replication::{self as replication, Connection, Halt, Host, Member, StartError, blocking};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::access::Logins;
use crate::config::Config;
use crate::native::LockTable;
use crate::observe::journal::{self, SharedJournal};
use crate::observe::{Metrics, Pulse, keep_samples};
use crate::read::{Reads, consistency};
use crate::server::admin::backup::Backups;
use crate::server::ports::{Arrival, Port, Security};
use crate::server::{Api, Parts};
use crate::side_channel;
use crate::time::{auto_compact, expiry};
use crate::watch::Hub;
use crate::write::Writes;

/// How long calls under way get to finish when the node is asked to stop.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

/// What all the runs of a node share.
pub(crate) struct Setting {
    pub config: replication::Config,
    pub given: Config,
    pub host: Arc<dyn Host>,
    pub disk: Arc<dyn Disk>,
    pub journal: SharedJournal,
    pub security: Arc<Security>,
    pub logins: Arc<Logins>,
    pub metrics: Arc<Metrics>,
    pub pulse: Arc<Pulse>,
    pub client_port: Port<Arrival>,
    pub peer_port: Port<Box<dyn Connection>>,
    pub _reloading: AbortOnDropHandle<()>,
}

pub(crate) struct Run {
    pub member: Arc<Member>,
    disk: Arc<FencedDisk>,
    closing: CancellationToken,
    drained: CancellationToken,
}

pub(crate) async fn close(host: &dyn Host, disk: Arc<FencedDisk>) {
    blocking(host, move || disk.close()).await;
}

impl Run {
    /// Boxed, or every program that starts a node would compile all of the node's tasks again.
    pub fn start(setting: &Setting) -> BoxFuture<'_, Result<Self, StartError>> {
        Box::pin(Self::start_unboxed(setting))
    }

    async fn start_unboxed(setting: &Setting) -> Result<Self, StartError> {
        let (disk, peers) = (Arc::new(FencedDisk::new(setting.disk.clone())), setting.peer_port.listener());
        let (member, outputs) =
            match Member::start(setting.config.clone(), setting.host.clone(), disk.clone(), peers).await {
                Ok(started) => started,
                Err(error) => {
                    close(&*setting.host, disk).await;
                    return Err(error);
                }
            };
        let (tasks, journalled, journal) = (member.tasks(), member.clone(), setting.journal.clone());
        let (given, metrics) = (&setting.given, setting.metrics.clone());
        tasks.spawn("samples", keep_samples(member.clone(), metrics.clone()));
        tasks.spawn_graceful("journal", async move {
            journal::keep(&journalled, journal, &metrics, outputs.events).await
        });

        let shortage = (!given.history_retention.is_zero()).then(auto_compact::Shortage::default);
        let locks = Arc::new(LockTable::default());
        let writes = Writes::start(member.clone(), outputs.calls, shortage.clone(), locks.clone());
        if let Some(shortage) = shortage {
            tasks.spawn(
                "retention",
                auto_compact::run(member.clone(), writes.clone(), given.history_retention, shortage),
            );
        }
        tasks.spawn("expiry", expiry::run(member.clone(), writes.clone()));
        let (closing, drained) = (tasks.child_token(), CancellationToken::new());
        let api = Api::new(Parts {
            member: member.clone(),
            reads: Reads::new(member.clone(), setting.config.engine.cache_bytes).into(),
            writes,
            backups: Backups::new(member.clone()),
            places: Default::default(),
            roster: Default::default(),
            locks,
            gate: Default::default(),
            security: setting.security.clone(),
            logins: setting.logins.clone(),
            metrics: setting.metrics.clone(),
            pulse: setting.pulse.clone(),
            survey: Default::default(),
            journal: setting.journal.clone(),
            hub: Hub::start(member.clone(), setting.metrics.overloads.clone()),
            watch_progress_interval: given.watch_progress_interval,
            closing: closing.clone(),
        });
        tasks.spawn("freshness", consistency::refresh(api.reads.clone()));
        tasks.spawn("consultations", side_channel::serve(api.clone(), outputs.consultations));
        if !given.listen.is_empty() && !given.requires_client_certificates {
            tasks.spawn("warning", api.pass.guard.clone().warn_while_open(api.reads.clone()));
        }
        let (closed, on_drained, watched) = (closing.clone(), drained.clone(), tasks.clone());
        let clients = setting.client_port.listener();
        // Whatever a call spawns stays on its runtime.
        let _apart = given.client_runtime.as_ref().map(|runtime| runtime.enter());
        tasks.spawn_graceful("client port", async move {
            Arc::new(api).serve(clients).await;
            on_drained.cancel();
            if closed.is_cancelled() {
                watched.stopping().await;
            }
        });
        Ok(Self { member, disk, closing, drained })
    }

    /// Lets the calls under way finish, and takes no more. A master then does so for forwarded writes.
    pub async fn drain(&self) {
        self.closing.cancel();
        _ = tokio::time::timeout(DRAIN_TIMEOUT, self.drained.cancelled()).await;
        self.member.prepare_to_stop().await;
    }

    /// Returns why the run halted, if it did, and the disk to close before the next begins.
    pub async fn stop(self) -> (Result<(), Halt>, Arc<FencedDisk>) {
        (self.member.stop().await, self.disk)
    }
}
