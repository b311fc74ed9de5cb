//! A node's life: it opens its ports once, and then goes from one [`Run`] to the next.
//!
//! A run ends when the node is asked to stop, when it has to reopen its directory after a restore, or when it
//! has damage that it cannot repair while it runs. It then repairs its log from the other members, or as the last
//! resort sets its files aside, and starts a new run.
//! A node whose volume is too full for it even to open its directory tries again until it can.

use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use matchpoint_engine::Mark;
use matchpoint_engine::disk::{BallastedDisk, Disk, OsDisk};
use matchpoint_replication::{
    self as replication, Halt, Healed, Host, Listener, Member, OsHost, StopReason, can_be_healed,
    can_be_repaired, repair_or_rejoin,
};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::node_tasks::NodeTasks;
use super::run::{NodeContext, Run, close};
use crate::access::{Logins, Sessions};
use crate::config::{Config, StartError};
use crate::memory::MemoryBudget;
use crate::observe::journal::{Journal, JournalRecord, SharedJournal, SledJournal};
use crate::observe::{DiskMonitor, MeteredHost, Metrics, MonitoredDisk};
use crate::server::ports::Security;
use crate::server::refuse_all;

const ROOM_RETRY_DELAY: Duration = Duration::from_millis(500);

/// Everything outside the process that a node uses. A simulator replaces these three and nothing else.
pub struct Environment {
    /// The network, threads, randomness and the wall clock.
    pub host: Arc<dyn Host>,
    /// The data directory.
    pub disk: Arc<dyn Disk>,
    /// Where the node's events are kept.
    pub journal: Box<dyn Journal>,
}

impl Environment {
    /// This machine, with the node's data in `directory`.
    pub fn of_directory(directory: &Path) -> Self {
        Self {
            host: Arc::new(OsHost),
            disk: Arc::new(OsDisk::new(directory)),
            journal: Box::new(SledJournal::new(directory)),
        }
    }
}

// These read the certificates, which `config` lies too low to do.
impl Config {
    /// Finds what would keep a node from starting, without touching its directory or the network.
    pub fn check(&self) -> Result<(), StartError> {
        self.warnings().map(drop)
    }

    /// As [`check`](Self::check), and also returns the warnings that a node would log about its certificates.
    pub fn warnings(&self) -> Result<Vec<String>, StartError> {
        Ok(Security::new(self, &self.member_config()?)?.warnings())
    }
}

/// A running node. It reopens its directory by itself after a restore, and replaces damaged data from its group.
///
/// This is what `matchpoint serve` runs. For a member with a client in the same process, see
/// [`Embedded`](crate::Embedded).
///
/// ```no_run
/// use matchpoint_node::{Config, Environment, Node, StartError};
///
/// async fn serve(asked_to_stop: impl Future<Output = ()>) -> Result<(), StartError> {
///     let config = Config::new("a".into(), "127.0.0.1:2379".into(), "127.0.0.1:2380".into());
///     let node = Node::start(config, Environment::of_directory("data".as_ref())).await?;
///     node.run_until(asked_to_stop).await
/// }
/// ```
pub struct Node {
    context: NodeContext,
    state: State,
    member: watch::Sender<Option<Arc<Member>>>,
}

enum State {
    Running(Run),
    Damaged(StopReason),
    /// Its volume has refused a write that it cannot run without, with this error.
    Full(String),
}

/// The member of a node's present run, if one is under way.
pub type CurrentMember = watch::Receiver<Option<Arc<Member>>>;

impl NodeContext {
    /// Decides whether to wait for the other members or to give up. One of them is enough for a repair, but a
    /// node can rejoin only if they are a majority without it.
    async fn after_failure(&self, error: replication::StartError) -> Result<State, StartError> {
        if error.is_volume_full() && !matchpoint_engine::planted!(StopOnFullVolume) {
            return Ok(State::Full(error.to_string()));
        }
        let Some(cause) = StopReason::of(&error) else { return Err(error.into()) };
        let config = &self.member_config;
        if can_be_healed(config, &*self.host, self.disk.clone()).await
            || can_be_repaired(config, &*self.host, self.disk.clone()).await
        {
            return Ok(State::Damaged(cause));
        }
        Err(StartError::Damaged(cause.reason))
    }

    async fn open(&self) -> Result<State, StartError> {
        match Run::start(self).await {
            Ok(run) => Ok(State::Running(run)),
            Err(error) => self.after_failure(error).await,
        }
    }

    /// Tells every client that the volume is full, until it is time to open the directory again.
    async fn wait_for_room(&self) {
        let waited = CancellationToken::new();
        let _on_return = waited.clone().drop_guard();
        let clients = self.client_port.listener().map(|client| Box::new(client) as _).boxed();
        let refusal = format!("the volume of {} is full; free some space on it", self.config.name);
        self.tasks.spawn("client port", refuse_all(clients, refusal, waited));
        tokio::time::sleep(ROOM_RETRY_DELAY).await;
    }

    /// Waits until the log is repaired, or the group is ready to take this node back and the damaged files are set
    /// aside. Until then the client port refuses every call with the reason.
    async fn heal(&self, cause: StopReason) -> Result<(), StartError> {
        let reason = &cause.reason;
        let ended = CancellationToken::new();
        let _on_return = ended.clone().drop_guard();
        let refusal = format!("the node waits to be healed: {reason}");
        let clients = self.client_port.listener().map(|client| Box::new(client) as _).boxed();
        self.tasks.spawn("client port", refuse_all(clients, refusal, ended));

        let peers = self.peer_port.listener();
        let healed =
            repair_or_rejoin(&self.member_config, &self.host, self.disk.clone(), peers, &cause).await?;
        let (topic, text) = match healed {
            Some(Healed::InPlace(places)) => {
                ("damage", format!("{reason}; the log is repaired (damaged places: {places})"))
            }
            Some(Healed::LogSetAside(path)) => {
                let text = format!("{reason}; the log is set aside in {path}, and the node catches up anew");
                tracing::warn!(mark = Mark::LogSetAside.name(), "damage: {text}");
                ("damage", text)
            }
            Some(Healed::SetAside(path)) => {
                let text =
                    format!("the old files are set aside in {path}, and the node starts anew: {reason}");
                tracing::warn!(mark = Mark::FilesSetAside.name(), "rejoin: {text}");
                ("rejoin", text)
            }
            _ => return Err(StartError::Damaged(cause.reason)),
        };
        self.metrics.note_topic(topic);
        let record = JournalRecord { at: self.host.wall_time(), topic: topic.into(), text };
        self.journal.append(&*self.host, vec![record]).await;
        Ok(())
    }
}

impl Node {
    /// Returns once the node answers clients, which may be before its group has formed or has a master,
    /// or while it waits to be healed. The settings and the ports are checked before the data directory
    /// is touched.
    pub async fn start(config: Config, environment: Environment) -> Result<Self, StartError> {
        Self::start_with(config, environment, stream::pending().boxed()).await
    }

    /// As [`start`](Self::start), and also serves the clients that come through `in_process`.
    pub(crate) async fn start_with(
        config: Config,
        environment: Environment,
        in_process: Listener,
    ) -> Result<Self, StartError> {
        let Environment { host, disk, journal } = environment;
        let member_config = config.member_config()?;
        let metrics = Arc::<Metrics>::default();
        let security = Arc::new(Security::new(&config, &member_config)?);
        let disk_monitor = Arc::new(DiskMonitor::new(disk, metrics.syncs.clone()));
        let memory = MemoryBudget::new(config.client_memory_bytes);
        let client_port =
            security.open_client_port(&*host, &config, in_process, memory.clone(), &metrics).await?;
        let peer_port = security.open_peer_port(&*host, &config, &metrics).await?;
        let tasks = NodeTasks::default();
        tasks.spawn("certificates", security.clone().keep_reloading(host.clone()));
        let context = NodeContext {
            client_port,
            peer_port,
            tasks,
            logins: Logins::new(host.clone(), config.password_hash_kib).into(),
            sessions: Sessions::new(&config.etcd).into(),
            host: Arc::new(MeteredHost { host: security.toward_peers(host), metrics: metrics.clone() }),
            disk: Arc::new(BallastedDisk(Arc::new(MonitoredDisk(disk_monitor.clone())))),
            journal: SharedJournal::new(journal),
            member_config,
            config,
            security,
            metrics,
            memory,
            disk_monitor,
        };
        Ok(Self { state: context.open().await?, context, member: watch::Sender::default() })
    }

    pub(crate) fn tasks(&self) -> &NodeTasks {
        &self.context.tasks
    }

    /// For the simulator's checks, which look at the log and the tree. It is not a stable interface.
    #[doc(hidden)]
    pub fn member(&self) -> CurrentMember {
        self.member.subscribe()
    }

    /// Runs the node until `asked_to_stop` completes, then lets the calls under way finish and closes the directory.
    ///
    /// It returns an error if the node stops by itself, after a failure that it cannot repair.
    pub async fn run_until(self, asked_to_stop: impl Future<Output = ()>) -> Result<(), StartError> {
        let Self { context, mut state, member } = self;
        let mut asked_to_stop = pin!(asked_to_stop);
        let mut last_refusal = None;
        loop {
            let run = match state {
                State::Running(run) => run,
                State::Full(refusal) => {
                    if last_refusal.as_ref() != Some(&refusal) {
                        tracing::error!(
                            mark = Mark::AwaitingRoom.name(),
                            "space: the node waits for room, and then starts by itself: {refusal}"
                        );
                    }
                    last_refusal = Some(refusal);
                    tokio::select! {
                        biased;
                        () = &mut asked_to_stop => return Ok(()),
                        () = context.wait_for_room() => {}
                        halt = context.tasks.failure() => return Err(StartError::Member(halt.into())),
                    }
                    state = context.open().await?;
                    continue;
                }
                State::Damaged(cause) => {
                    let healed = tokio::select! {
                        biased;
                        () = &mut asked_to_stop => return Ok(()),
                        healed = context.heal(cause) => healed,
                        halt = context.tasks.failure() => return Err(StartError::Member(halt.into())),
                    };
                    state = match healed {
                        Ok(()) => context.open().await?,
                        Err(StartError::Member(error)) if error.is_volume_full() => {
                            State::Full(error.to_string())
                        }
                        Err(error) => return Err(error),
                    };
                    continue;
                }
            };
            member.send_replace(Some(run.member.clone()));
            let is_asked = tokio::select! {
                biased;
                () = run.member.tasks().stopping() => false,
                () = &mut asked_to_stop => true,
                halt = context.tasks.failure() => {
                    run.member.tasks().halt(halt);
                    false
                }
            };
            if is_asked {
                run.drain().await;
            }
            let (stopped, disk) = run.stop().await;
            member.send_replace(None);
            let failed = match stopped {
                Ok(()) => return Ok(()),
                Err(reason @ (Halt::Reopen(_) | Halt::Shed(_))) => {
                    tracing::info!(
                        mark = Mark::Reopening.name(),
                        "start: opening the directory again: {reason}"
                    );
                    None
                }
                Err(halt) => Some(context.after_failure(halt.into()).await?),
            };
            if is_asked {
                return Ok(());
            }
            close(&*context.host, disk).await;
            state = match failed {
                Some(state) => state,
                None => context.open().await?,
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::timeout;

    use super::*;

    async fn start(directory: &Path, in_process: Listener) -> Node {
        Node::start_with(Config::alone(), Environment::of_directory(directory), in_process).await.unwrap()
    }

    /// Waits for the node to stop by itself, and returns why it did.
    async fn failure_of(node: Node) -> String {
        let stopped = timeout(Duration::from_secs(30), node.run_until(std::future::pending())).await;
        stopped.expect("the node runs on").unwrap_err().to_string()
    }

    #[tokio::test]
    async fn a_panic_in_the_client_port_stops_the_node() {
        let directory = tempfile::tempdir().unwrap();
        let node = start(directory.path(), stream::poll_fn(|_| panic!("a bug")).boxed()).await;
        let failure = failure_of(node).await;
        assert!(failure.contains("the client port task panicked: a bug"), "{failure}");
    }

    #[tokio::test]
    async fn a_panic_in_a_task_that_outlasts_the_runs_stops_the_node() {
        let directory = tempfile::tempdir().unwrap();
        let node = start(directory.path(), stream::pending().boxed()).await;
        node.tasks().spawn("certificates", async { panic!("a bug") });
        let failure = failure_of(node).await;
        assert!(failure.contains("the certificates task panicked: a bug"), "{failure}");
    }
}
