//! A node's settings, and the checks on them that need no file and no network.

mod etcd;
mod extra_port;
mod start_error;

use std::time::Duration;

use matchpoint_replication::{self as replication, MAX_VOTERS, PROTOCOL, Peer, Timers};
use matchpoint_tls::{Files as TlsFiles, Policy as TlsPolicy};

pub use self::etcd::EtcdConfig;
pub use self::extra_port::{Audience, ExtraPort};
pub use self::start_error::StartError;

/// A node's settings. Start from [`new`](Self::new), [`alone`](Self::alone) or [`member_of`](Self::member_of),
/// and change the fields that you need.
///
/// ```
/// use matchpoint_node::{Config, Peer};
///
/// let peer = |name: &str, address: &str| Peer { name: name.into(), address: address.into() };
/// let peers = vec![peer("a", "10.0.0.1:2380"), peer("b", "10.0.0.2:2380"), peer("c", "10.0.0.3:2380")];
/// let mut config = Config::member_of("a", peers);
/// config.listen = "0.0.0.0:2379".into();
/// assert!(config.check().is_ok());
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The node's name, which is unique in its group. If `peers` is not empty, it must be one of them.
    pub name: String,
    /// `HOST:PORT` for clients, or empty for no such port.
    pub listen: String,
    /// `HOST:PORT` for the other members, or empty in a group of one for no such port.
    pub peer_listen: String,
    /// More addresses for clients, probes or members.
    pub extra_ports: Vec<ExtraPort>,
    /// `HOST:PORT`, as clients are told it. By default it is `listen`, with the host of this node's peer
    /// address in place of a wildcard.
    pub advertise: Option<String>,
    /// Whether that address is one without TLS, although the node has `tls`.
    pub advertises_plain_port: bool,
    /// `HOST:PORT`, as the other members reach it. By default it is this node's entry in `peers`, or else
    /// `peer_listen`.
    pub peer_advertise: Option<String>,
    /// The first members, this one included. Empty for a group of one. Once the group has formed, it only says
    /// where members are reached.
    pub peers: Vec<Peer>,
    /// Peer addresses of a running group's members. With one, a new node joins that group and founds none.
    pub join: Vec<String>,
    /// Whether the node joins as a read replica, which has no vote. It needs `join`.
    pub is_read_replica: bool,
    /// The newest protocol that the node agrees to, from 1 to [`PROTOCOL`].
    pub protocol: u32,
    /// The client port closes any connection beyond this many.
    pub max_client_connections: usize,
    /// The memory for all clients' requests, responses and streams. One connection gets at most half of it, and one
    /// request a third.
    pub client_memory_bytes: u64,
    /// With these, both ports speak only TLS. The files are read again every second.
    pub tls: Option<TlsFiles>,
    /// Replaces `tls` between members. Anyone with a node's certificate from one of these CAs can read and change
    /// all the data.
    pub peer_tls: Option<TlsFiles>,
    /// The members talk without TLS, although the node has `tls`.
    pub has_plain_peers: bool,
    /// What the client port asks of a certificate, and which versions and ciphers it speaks.
    #[doc(hidden)]
    pub tls_policy: TlsPolicy,
    /// The same, of the peer port.
    #[doc(hidden)]
    pub peer_tls_policy: TlsPolicy,
    /// Whether the client port refuses clients that have no certificate.
    pub requires_client_certificates: bool,
    /// Names under which a browser or a scraper may reach the node, beside those in its addresses and certificate.
    /// With `*`, `/metrics` is served under any name.
    pub allowed_hosts: Vec<String>,
    /// The memory that argon2 takes for each new password.
    pub password_hash_kib: u32,
    /// The runtime that serves the client port. With a separate one, a heavy load of clients cannot delay
    /// heartbeats. By default it is the runtime that starts the node.
    pub client_runtime: Option<tokio::runtime::Handle>,
    /// The timing of heartbeats and elections.
    pub timers: Timers,
    /// Among the members that are running, the one with the highest priority becomes master. A member with 0
    /// does not become master.
    pub priority: u8,
    /// How long a replaced version stays readable. With zero, it stays until a client compacts.
    pub history_retention: Duration,
    /// With it, history is kept by this number of revisions, and not by its age. `history_retention` must not be zero:
    /// history is compacted ten times in that time.
    pub retained_revisions: Option<u64>,
    /// How often the files are scrubbed, and the members' contents compared.
    pub check_interval: Duration,
    /// How often a watch that asks for it, and has had no event, is told how far it has come.
    pub watch_progress_interval: Duration,
    /// How etcd's clients are answered.
    pub etcd: EtcdConfig,
    /// The sizes of the cache and of the disk.
    pub engine: matchpoint_engine::Config,
}

impl Config {
    /// A group of one that listens at these addresses, with default timers and sizes.
    pub fn new(name: String, listen: String, peer_listen: String) -> Self {
        Self {
            name,
            listen,
            peer_listen,
            extra_ports: Vec::new(),
            advertise: None,
            advertises_plain_port: false,
            peer_advertise: None,
            peers: Vec::new(),
            join: Vec::new(),
            is_read_replica: false,
            protocol: PROTOCOL,
            max_client_connections: 10_000,
            client_memory_bytes: 1 << 30,
            tls: None,
            peer_tls: None,
            has_plain_peers: false,
            tls_policy: TlsPolicy::default(),
            peer_tls_policy: TlsPolicy::default(),
            requires_client_certificates: false,
            allowed_hosts: Vec::new(),
            password_hash_kib: 19 << 10,
            client_runtime: None,
            timers: Timers::default(),
            priority: replication::DEFAULT_PRIORITY,
            history_retention: Duration::from_secs(10 * 60),
            retained_revisions: None,
            check_interval: Duration::from_secs(6 * 60 * 60),
            watch_progress_interval: Duration::from_secs(5),
            etcd: EtcdConfig::default(),
            engine: Default::default(),
        }
    }

    /// A group of one that opens no port, for an [`Embedded`](crate::Embedded) member.
    pub fn alone() -> Self {
        Self::new("default".into(), String::new(), String::new())
    }

    /// The member `name` of a group that `peers` found. It listens for the others at its own address in `peers`,
    /// and opens no client port until you set [`listen`](Self::listen).
    pub fn member_of(name: &str, peers: Vec<Peer>) -> Self {
        let own = peers.iter().find(|peer| peer.name == name).map(|peer| peer.address.clone());
        Self { peers, ..Self::new(name.into(), String::new(), own.unwrap_or_default()) }
    }

    /// The settings of the replication layer. It fails if the settings contradict each other.
    pub(crate) fn member_config(&self) -> Result<replication::Config, StartError> {
        let Self { name, join, is_read_replica, protocol, timers, priority, check_interval, engine, .. } =
            self.clone();
        let peers = self.members()?;
        let joins = !join.is_empty();
        if priority == 0 && peers.len() < 2 && !joins {
            return Err(StartError::NoMaster);
        } else if is_read_replica && !joins {
            return Err(StartError::FoundingReadReplica);
        } else if peers.len() > MAX_VOTERS && !joins {
            return Err(StartError::TooManyFounders);
        } else if !(1..=PROTOCOL).contains(&protocol) {
            return Err(StartError::UnknownProtocol(protocol));
        } else if let Some(own) = peers
            .iter()
            .find(|peer| joins && peer.name == name && Peer::parse_reachable(&peer.address).is_err())
        {
            return Err(StartError::Unreachable(own.address.clone()));
        }
        let client_address = self.client_address(&peers);
        Ok(replication::Config {
            name,
            peers,
            join,
            is_read_replica,
            protocol,
            client_address,
            timers,
            priority,
            check_interval,
            engine,
        })
    }

    fn members(&self) -> Result<Vec<Peer>, StartError> {
        if self.peers.is_empty() {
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
