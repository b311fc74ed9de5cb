use std::io;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use matchpoint_engine::Mark;
use matchpoint_engine::disk::{BallastedDisk, Disk, OsDisk};
use matchpoint_replication::{
    self as replication, Halt, Host, Listener, MAX_PEER_CONNECTIONS, MAX_VOTERS, Member, OsHost, PROTOCOL,
    can_be_healed, heal, limit_connections,
};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::access::Logins;
use crate::config::Config;
use crate::observe::journal::{Journal, JournalRecord, SharedJournal, SledJournal};
use crate::observe::{Metrics, Pulse, WatchedDisk};
use crate::run::{Run, Setting, close};
use crate::server::ports::Security;
use crate::server::refuse_all;

/// All that a node uses of the world. A simulator replaces these three and nothing else.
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

/// Why a node did not start, or stopped by itself. Each message says what to do.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant's message describes it")]
pub enum StartError {
    #[error(
        "--peers names {names}, but not this node, {name}; add {name}=HOST:PORT to it, or correct --name"
    )]
    NotAPeer { name: String, names: String },
    #[error("--peers has {0} twice; give each member one name and an address of its own")]
    Repeated(String),
    #[error(
        "--peer-advertise is {advertised}, but --peers gives this node {listed}; make them the same, or leave --peer-advertise out"
    )]
    TwoPeerAddresses { advertised: String, listed: String },
    #[error("{address} is already in use; stop the process that listens there, or choose another {flag}")]
    AddressInUse { flag: &'static str, address: String },
    #[error("cannot listen on {address}: {cause}; give {flag} an address of this machine")]
    Listen { flag: &'static str, address: String, cause: io::Error },
    #[error(
        "{0}; no other member can heal this node, so keep the directory, and restore a backup into another"
    )]
    Damaged(String),
    #[error("with --priority 0 a group of one would have no master; leave the flag out")]
    NoMaster,
    #[error("a group's first members all vote; start a read replica with --join")]
    FoundingReadReplica,
    #[error("a group has at most {MAX_VOTERS} voters; give --peers no more, and let read replicas --join")]
    TooManyFounders,
    #[error("this release has no protocol {0}; give --protocol a number from 1 to {PROTOCOL}")]
    UnknownProtocol(u32),
    #[error(
        "the group cannot reach this node at {0:?}; give --peer-advertise the address that it should use"
    )]
    Unreachable(String),
    #[error("TLS needs the node's own certificate; give --tls-ca, --tls-cert and --tls-key")]
    NoCertificate,
    #[error(transparent)]
    Tls(#[from] matchpoint_tls::FileError),
    #[error(transparent)]
    Member(#[from] replication::StartError),
}

/// A running node. It reopens its directory by itself after a restore, and replaces damaged data.
pub struct Node {
    setting: Setting,
    state: State,
    member: watch::Sender<Option<Arc<Member>>>,
}

enum State {
    Running(Run),
    /// Its data cannot be used, for this reason.
    Ailing(String),
}

/// The member of a node's present run, if one is under way.
pub type CurrentMember = watch::Receiver<Option<Arc<Member>>>;

impl Setting {
    /// The others can heal a node only if they are a majority by themselves.
    async fn after_failure(&self, error: replication::StartError) -> Result<State, StartError> {
        match error.ailment() {
            Some(reason) if can_be_healed(&self.config, &*self.host, self.disk.clone()).await => {
                Ok(State::Ailing(reason))
            }
            Some(reason) => Err(StartError::Damaged(reason)),
            None => Err(error.into()),
        }
    }

    async fn open(&self) -> Result<State, StartError> {
        match Run::start(self).await {
            Ok(run) => Ok(State::Running(run)),
            Err(error) => self.after_failure(error).await,
        }
    }

    /// Tells every client why, until the data has been set aside.
    async fn heal(&self, reason: String) -> Result<(), StartError> {
        tracing::error!(
            mark = Mark::AwaitingRejoin.name(),
            "damage: {reason}; this node serves nothing until its group has healed it"
        );
        let healed = CancellationToken::new();
        let _on_return = healed.clone().drop_guard();
        let refusal = format!("the node waits to be healed: {reason}");
        refuse_all(
            self.client_port.listener().map(|client| Box::new(client) as _).boxed(),
            refusal.clone(),
            healed.clone(),
        );
        let peers = limit_connections(self.peer_port.listener(), MAX_PEER_CONNECTIONS, "peer");
        refuse_all(peers, refusal, healed);

        let path = heal(&self.config, &self.host, self.disk.clone(), &reason).await?;
        let text = format!("the old files are set aside in {path}, and the node starts anew: {reason}");
        tracing::warn!(mark = Mark::FilesSetAside.name(), "rejoin: {text}");
        self.metrics.note_topic("rejoin");
        let record = JournalRecord { at: self.host.wall_time(), topic: "rejoin".into(), text };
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

    /// Also serves the clients that come through `in_process`.
    pub(crate) async fn start_with(
        config: Config,
        environment: Environment,
        in_process: Listener,
    ) -> Result<Self, StartError> {
        let Environment { host, disk, journal } = environment;
        let (of_member, metrics) = (config.of_member()?, Arc::<Metrics>::default());
        let security = Arc::new(Security::new(&config, &of_member)?);
        let pulse = Arc::new(Pulse::new(disk, metrics.syncs.clone()));
        let setting = Setting {
            client_port: security
                .open_client_port(&*host, &config, in_process, metrics.overloads.clone())
                .await?,
            peer_port: security.open_peer_port(&*host, &config).await?,
            _reloading: AbortOnDropHandle::new(tokio::spawn(security.clone().follow_files(host.clone()))),
            logins: Logins::new(host.clone(), config.password_hash_kib).into(),
            host: security.toward_peers(host),
            disk: Arc::new(BallastedDisk(Arc::new(WatchedDisk(pulse.clone())))),
            journal: SharedJournal::new(journal),
            config: of_member,
            given: config,
            security,
            metrics,
            pulse,
        };
        Ok(Self { state: setting.open().await?, setting, member: watch::Sender::default() })
    }

    /// For the simulator's checks, which look at the log and the tree. It is not a stable interface.
    #[doc(hidden)]
    pub fn member(&self) -> CurrentMember {
        self.member.subscribe()
    }

    /// Runs until `asked_to_stop` or a failure that it cannot mend, then stops. An error is the failure.
    pub async fn run_until(self, asked_to_stop: impl Future<Output = ()>) -> Result<(), StartError> {
        let (Self { setting, mut state, member }, mut asked_to_stop) = (self, pin!(asked_to_stop));
        loop {
            let run = match state {
                State::Running(run) => run,
                State::Ailing(reason) => {
                    tokio::select! {
                        biased;
                        () = &mut asked_to_stop => return Ok(()),
                        healed = setting.heal(reason) => healed?,
                    }
                    state = setting.open().await?;
                    continue;
                }
            };
            member.send_replace(Some(run.member.clone()));
            let is_asked = tokio::select! {
                biased;
                () = run.member.tasks().stopping() => false,
                () = &mut asked_to_stop => true,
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
                Err(halt) => Some(setting.after_failure(halt.into()).await?),
            };
            if is_asked {
                return Ok(());
            }
            close(&*setting.host, disk).await;
            state = match failed {
                Some(state) => state,
                None => setting.open().await?,
            };
        }
    }
}
