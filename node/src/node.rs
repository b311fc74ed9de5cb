use std::io;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use matchpoint_engine::disk::{BallastedDisk, Disk, OsDisk};
use matchpoint_replication::{
    self as replication, Listener, MAX_PEER_CONNECTIONS, Member, heal, limit_connections,
};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::api::refuse_all;
use crate::journal::SharedJournal;
use crate::run::{Port, Run, Setting, close};
use crate::{Halt, Host, Journal, JournalRecord, OsHost, Peer, SledJournal, Timers};

/// A node's settings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// As in `peers`.
    pub name: String,
    /// `HOST:PORT` for clients, or empty for no such port.
    pub listen: String,
    /// `HOST:PORT` for the other members, or empty in a group of one for no such port.
    pub peer_listen: String,
    /// `HOST:PORT`, as clients are told it. By default it is `listen`, with the host of this node's peer
    /// address in place of a wildcard.
    pub advertise: Option<String>,
    /// `HOST:PORT`, as the other members reach it. By default it is this node's entry in `peers`, or else
    /// `peer_listen`.
    pub peer_advertise: Option<String>,
    /// Every member, this one included. Empty for a group of one.
    pub peers: Vec<Peer>,
    /// Further connections to the client port are closed.
    pub max_client_connections: usize,
    /// Of heartbeats and elections.
    pub timers: Timers,
    /// Of the members that are there, the one with the highest becomes master. One with 0 does not.
    pub priority: u8,
    /// How long a replaced version stays readable. With zero, only a client's compaction ends it.
    pub history_retention: Duration,
    /// How often the files are scrubbed, and the members' contents compared.
    pub check_interval: Duration,
    /// How often a watch that asks for it, and has had no event, is told how far it has come.
    pub watch_progress_interval: Duration,
    /// The sizes of the cache and of the disk.
    pub engine: matchpoint_engine::Config,
}

impl Config {
    /// A group of one, with default timers and sizes.
    pub fn new(name: String, listen: String, peer_listen: String) -> Self {
        Self {
            name,
            listen,
            peer_listen,
            advertise: None,
            peer_advertise: None,
            peers: Vec::new(),
            max_client_connections: 10_000,
            timers: Timers::default(),
            priority: replication::DEFAULT_PRIORITY,
            history_retention: Duration::from_secs(10 * 60),
            check_interval: Duration::from_secs(6 * 60 * 60),
            watch_progress_interval: Duration::from_secs(5),
            engine: Default::default(),
        }
    }

    /// A group of one that opens no port, for an [`Embedded`](crate::Embedded) member.
    pub fn alone() -> Self {
        Self::new("default".into(), String::new(), String::new())
    }

    /// One of `peers`, which listens for the others at its own address there and opens no client port.
    pub fn member_of(name: &str, peers: Vec<Peer>) -> Self {
        let own = peers.iter().find(|peer| peer.name == name).map(|peer| peer.address.clone());
        Self { peers, ..Self::new(name.into(), String::new(), own.unwrap_or_default()) }
    }

    /// Finds what would keep a node from starting, without touching the disk or the network.
    pub fn check(&self) -> Result<(), StartError> {
        self.members().map(drop)
    }

    fn members(&self) -> Result<Vec<Peer>, StartError> {
        if self.priority == 0 && self.peers.len() < 2 {
            return Err(StartError::NoMaster);
        } else if self.peers.is_empty() {
            let address = self.peer_advertise.as_ref().unwrap_or(&self.peer_listen).clone();
            return Ok(vec![Peer { name: self.name.clone(), address }]);
        }
        for (index, peer) in self.peers.iter().enumerate() {
            let earlier = &self.peers[..index];
            if earlier.iter().any(|other| other.name == peer.name) {
                return Err(StartError::Repeated(peer.name.clone()));
            }
            if earlier.iter().any(|other| other.address == peer.address) {
                return Err(StartError::Repeated(peer.address.clone()));
            }
        }
        let Some(own) = self.peers.iter().find(|peer| peer.name == self.name) else {
            let names: Vec<_> = self.peers.iter().map(|peer| peer.name.as_str()).collect();
            return Err(StartError::NotAPeer { name: self.name.clone(), names: names.join(", ") });
        };
        match self.peer_advertise.clone().filter(|advertised| *advertised != own.address) {
            Some(advertised) => Err(StartError::TwoPeerAddresses { advertised, listed: own.address.clone() }),
            None => Ok(self.peers.clone()),
        }
    }

    fn client_address(&self, members: &[Peer]) -> String {
        let own =
            members.iter().find(|peer| peer.name == self.name).and_then(|own| own.address.rsplit_once(':'));
        match (&self.advertise, self.listen.rsplit_once(':'), own) {
            (Some(advertised), ..) => advertised.clone(),
            (None, Some(("0.0.0.0" | "[::]", port)), Some((host, _))) => format!("{host}:{port}"),
            _ => self.listen.clone(),
        }
    }
}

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
    #[error(transparent)]
    Member(#[from] replication::StartError),
}

async fn listen(host: &dyn Host, flag: &'static str, address: &str) -> Result<Listener, StartError> {
    if address.is_empty() {
        return Ok(stream::pending().boxed());
    }
    host.listen(address).await.map_err(|cause| match cause.kind() {
        io::ErrorKind::AddrInUse => StartError::AddressInUse { flag, address: address.into() },
        _ => StartError::Listen { flag, address: address.into(), cause },
    })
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
    fn after_failure(&self, error: replication::StartError) -> Result<State, StartError> {
        match error.ailment() {
            Some(reason) if self.config.peers.len() > 2 => Ok(State::Ailing(reason)),
            Some(reason) => Err(StartError::Damaged(reason)),
            None => Err(error.into()),
        }
    }

    async fn open(&self) -> Result<State, StartError> {
        Run::start(self).await.map(State::Running).or_else(|error| self.after_failure(error))
    }

    /// Tells every client why, until the data has been set aside.
    async fn heal(&self, reason: String) -> Result<(), StartError> {
        tracing::error!("damage: {reason}; this node serves nothing until its group has healed it");
        let healed = CancellationToken::new();
        let _on_return = healed.clone().drop_guard();
        let refusal = format!("the node waits to be healed: {reason}");
        refuse_all(self.client_port.listener(), refusal.clone(), healed.clone());
        let peers = limit_connections(self.peer_port.listener(), MAX_PEER_CONNECTIONS, "peer");
        refuse_all(peers, refusal, healed);

        let path = heal(&self.config, &self.host, self.disk.clone(), &reason).await?;
        let text = format!("the old files are set aside in {path}, and the node starts anew: {reason}");
        tracing::warn!("rejoin: {text}");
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
        let (peers, disk) = (config.members()?, Arc::new(BallastedDisk(disk)));
        let clients = listen(&*host, "--listen", &config.listen).await?;
        let clients = limit_connections(clients, config.max_client_connections, "client");
        let client_port = Port::new(stream::select(clients, in_process).boxed());
        let peer_port = Port::new(listen(&*host, "--peer-listen", &config.peer_listen).await?);
        let client_address = config.client_address(&peers);
        let Config {
            name,
            timers,
            priority,
            history_retention,
            check_interval,
            watch_progress_interval,
            engine,
            ..
        } = config;
        let (config, journal) = (
            replication::Config { name, peers, client_address, timers, priority, check_interval, engine },
            SharedJournal::new(journal),
        );
        let setting = Setting {
            config,
            history_retention,
            watch_progress_interval,
            host,
            disk,
            journal,
            client_port,
            peer_port,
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
                    tracing::info!("start: opening the directory again: {reason}");
                    None
                }
                Err(halt) => Some(setting.after_failure(halt.into())?),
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
