//! One run of a node, from opening its directory to closing it. A restore or a rejoin starts another.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use matchpoint_engine::disk::{Disk, FencedDisk};
use matchpoint_replication::{self as replication, Listener, Member, StartError, blocking};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::api::{Api, Backups};
use crate::journal::{self, SharedJournal};
use crate::locks::Locks;
use crate::read::Reads;
use crate::watch::Hub;
use crate::write::Writes;
use crate::{Halt, Host, consult, expiry, freshness, retention};

/// How long calls under way get to finish when the node is asked to stop.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

/// A port that stays open between runs, so that connections wait in its backlog meanwhile.
pub(crate) struct Port(Arc<Mutex<(u64, Listener)>>);

impl Port {
    pub fn new(listener: Listener) -> Self {
        Self(Arc::new((0, listener).into()))
    }

    /// Takes the port from whoever had it. A listener wakes only the task that polled it last, so a
    /// server that has yet to see its signal to stop must not poll it again.
    pub fn listener(&self) -> Listener {
        let port = self.0.clone();
        let own_turn = {
            let (turn, _) = &mut *port.lock();
            *turn += 1;
            *turn
        };
        let accept = move |cx: &mut Context| match &mut *port.lock() {
            (turn, listener) if *turn == own_turn => listener.poll_next_unpin(cx),
            _ => Poll::Pending,
        };
        stream::poll_fn(accept).boxed()
    }
}

/// What all the runs of a node share.
pub(crate) struct Setting {
    pub config: replication::Config,
    pub history_retention: Duration,
    pub watch_progress_interval: Duration,
    pub host: Arc<dyn Host>,
    pub disk: Arc<dyn Disk>,
    pub journal: SharedJournal,
    pub client_port: Port,
    pub peer_port: Port,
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
        tasks.spawn_graceful(
            "journal",
            async move { journal::keep(&journalled, journal, outputs.events).await },
        );

        let shortage = (!setting.history_retention.is_zero()).then(retention::Shortage::default);
        let locks = Arc::new(Locks::default());
        let writes = Writes::start(member.clone(), outputs.calls, shortage.clone(), locks.clone());
        tasks.spawn("consultations", consult::serve(member.clone(), locks, outputs.consultations));
        if let Some(shortage) = shortage {
            tasks.spawn(
                "retention",
                retention::run(member.clone(), writes.clone(), setting.history_retention, shortage),
            );
        }
        tasks.spawn("expiry", expiry::run(member.clone(), writes.clone()));
        let (closing, drained) = (tasks.child_token(), CancellationToken::new());
        let api = Arc::new(Api {
            member: member.clone(),
            reads: Reads::new(member.clone(), setting.config.engine.cache_bytes).into(),
            writes,
            backups: Backups::new(member.clone()).into(),
            places: Arc::default(),
            hub: Hub::start(member.clone()),
            watch_progress_interval: setting.watch_progress_interval,
            closing: closing.clone(),
        });
        tasks.spawn("freshness", freshness::refresh(api.reads.clone()));
        let (closed, on_drained, watched) = (closing.clone(), drained.clone(), tasks.clone());
        let clients = setting.client_port.listener();
        tasks.spawn_graceful("client port", async move {
            api.serve(clients).await;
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
