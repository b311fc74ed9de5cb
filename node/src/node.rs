use std::io;
use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::disk::Disk;
use matchpoint_replication::{self as replication, Listener, Member, limit_connections};
use tokio_util::sync::CancellationToken;

use crate::api::Api;
use crate::read::Reads;
use crate::write::Writes;
use crate::{Halt, Host, Journal, Peer, Timers, journal};

/// How long calls under way get to finish when the node is asked to stop.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    pub name: String,
    /// `HOST:PORT` for clients.
    pub listen: String,
    /// `HOST:PORT` for the other members.
    pub peer_listen: String,
    /// Every member, this one included. Empty for a group of one.
    pub peers: Vec<Peer>,
    /// Further connections to the client port are closed.
    pub max_client_connections: usize,
    pub timers: Timers,
    pub engine: matchpoint_engine::Config,
}

impl Config {
    /// A group of one, with default timers and sizes.
    pub fn new(name: String, listen: String, peer_listen: String) -> Self {
        Self {
            name,
            listen,
            peer_listen,
            peers: Vec::new(),
            max_client_connections: 10_000,
            timers: Timers::default(),
            engine: Default::default(),
        }
    }

    fn members(&self) -> Result<Vec<Peer>, StartError> {
        if self.peers.is_empty() {
            return Ok(vec![Peer { name: self.name.clone(), address: self.peer_listen.clone() }]);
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
        if self.peers.iter().all(|peer| peer.name != self.name) {
            let names: Vec<_> = self.peers.iter().map(|peer| peer.name.as_str()).collect();
            return Err(StartError::NotAPeer { name: self.name.clone(), names: names.join(", ") });
        }
        Ok(self.peers.clone())
    }
}

/// All that a node uses of the world. A simulator replaces these three and nothing else.
pub struct Environment {
    pub host: Arc<dyn Host>,
    pub disk: Arc<dyn Disk>,
    pub journal: Box<dyn Journal>,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    #[error(
        "--peers names {names}, but not this node, {name}; add {name}=HOST:PORT to it, or correct --name"
    )]
    NotAPeer { name: String, names: String },
    #[error("--peers has {0} twice; give each member one name and an address of its own")]
    Repeated(String),
    #[error("{address} is already in use; stop the process that listens there, or choose another {flag}")]
    AddressInUse { flag: &'static str, address: String },
    #[error("cannot listen on {address}: {cause}; give {flag} an address of this machine")]
    Listen { flag: &'static str, address: String, cause: io::Error },
    #[error(transparent)]
    Member(#[from] replication::StartError),
}

async fn listen(host: &dyn Host, flag: &'static str, address: &str) -> Result<Listener, StartError> {
    host.listen(address).await.map_err(|cause| match cause.kind() {
        io::ErrorKind::AddrInUse => StartError::AddressInUse { flag, address: address.into() },
        _ => StartError::Listen { flag, address: address.into(), cause },
    })
}

/// A running node.
pub struct Node {
    member: Arc<Member>,
    closing: CancellationToken,
    drained: CancellationToken,
}

impl Node {
    /// Returns once the node answers clients, which may be before its group has formed or has a master.
    /// The settings and the ports are checked before the data directory is touched.
    pub async fn start(config: Config, environment: Environment) -> Result<Self, StartError> {
        let Environment { host, disk, journal } = environment;
        let peers = config.members()?;
        let clients = listen(&*host, "--listen", &config.listen).await?;
        let clients = limit_connections(clients, config.max_client_connections, "client");
        let members = listen(&*host, "--peer-listen", &config.peer_listen).await?;
        let cache_bytes = config.engine.cache_bytes;
        let Config { name, timers, engine, .. } = config;
        let (member, outputs) =
            Member::start(replication::Config { name, peers, timers, engine }, host, disk, members).await?;

        let tasks = member.tasks();
        let journalled = member.clone();
        tasks.spawn_graceful(
            "journal",
            async move { journal::keep(&journalled, journal, outputs.events).await },
        );

        let writes = Writes::start(member.clone(), outputs.calls);
        let api =
            Arc::new(Api { member: member.clone(), reads: Reads::new(member.clone(), cache_bytes), writes });
        let (closing, drained) = (CancellationToken::new(), CancellationToken::new());
        let (closed, on_drained, watched) = (closing.clone(), drained.clone(), tasks.clone());
        tasks.spawn_graceful("client port", async move {
            api.serve(clients, async { _ = closed.run_until_cancelled(watched.stopping()).await }).await;
            on_drained.cancel();
            if closed.is_cancelled() {
                watched.stopping().await;
            }
        });
        Ok(Self { member, closing, drained })
    }

    /// For the simulator's checks, which look at the log and the tree. It is not a stable interface.
    #[doc(hidden)]
    pub fn member(&self) -> &Arc<Member> {
        &self.member
    }

    /// Runs until `asked_to_stop` or a failure, then stops. An error is the failure.
    pub async fn run_until(self, asked_to_stop: impl Future<Output = ()>) -> Result<(), Halt> {
        tokio::select! {
            biased;
            () = self.member.tasks().stopping() => {}
            () = asked_to_stop => {
                self.closing.cancel();
                _ = tokio::time::timeout(DRAIN_TIMEOUT, self.drained.cancelled()).await;
            }
        }
        self.member.stop().await
    }
}
