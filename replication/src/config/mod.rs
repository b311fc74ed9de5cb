pub(crate) mod peer;

use std::time::Duration;

use crate::config::peer::Peer;

#[derive(Clone, Debug)]
pub struct Config {
    pub name: String,
    /// The first members, this one included. Later, where this node reaches those of them that remain.
    pub peers: Vec<Peer>,
    /// Peer addresses of a running group. With one, a new node founds no group but asks to join that.
    pub join: Vec<String>,
    /// Whether it asks to join without a vote.
    pub is_read_replica: bool,
    /// The newest protocol that it speaks, from 1 to [`PROTOCOL`](crate::raft::members::PROTOCOL).
    pub protocol: u32,
    /// `HOST:PORT`, as clients are told it.
    pub client_address: String,
    pub timers: Timers,
    /// The member with the highest becomes master. One with 0 does not stand for election.
    pub priority: u8,
    /// How often the files are scrubbed, and the members' contents compared.
    pub check_interval: Duration,
    pub engine: matchpoint_engine::Config,
}

#[derive(Clone, Copy, Debug)]
pub struct Timers {
    /// Also the time limit of a heartbeat, whose reply waits for the replica's pending sync.
    pub heartbeat: Duration,
    /// A replica that hears nothing for the lease, plus a draw between this and the lease, stands for
    /// election. Also the time limit of a vote.
    pub election_min: Duration,
    /// How long a master's last contact with a quorum keeps others from being elected.
    pub lease: Duration,
}

impl Timers {
    /// `heartbeat` must exceed a round trip between members plus a sync.
    pub fn from_heartbeat(heartbeat: Duration) -> Self {
        Self { heartbeat, election_min: heartbeat * 4, lease: heartbeat * 7 }
    }

    /// After this much silence the survivors stand in turn, just before openraft's timers would have them collide.
    pub(crate) fn silence(&self) -> Duration {
        self.lease + self.election_min.saturating_sub(self.heartbeat)
    }
}

impl Default for Timers {
    fn default() -> Self {
        Self::from_heartbeat(Duration::from_millis(100))
    }
}

impl Config {
    /// A node with no other settings than its name and address.
    pub(crate) fn alone(own: Peer) -> Self {
        let (join, client_address, timers, check_interval, engine) = Default::default();
        let (name, peers, priority) =
            (own.name.clone(), vec![own], crate::election::transfer::DEFAULT_PRIORITY);
        Self {
            name,
            peers,
            join,
            is_read_replica: false,
            protocol: crate::raft::members::PROTOCOL,
            client_address,
            timers,
            priority,
            check_interval,
            engine,
        }
    }

    pub(crate) fn names(&self) -> Vec<String> {
        let mut names: Vec<_> = self.peers.iter().map(|peer| peer.name.clone()).collect();
        names.sort();
        names
    }

    /// This node's own entry among the peers.
    pub(crate) fn peer_address(&self) -> &str {
        self.peers.iter().find(|peer| peer.name == self.name).map_or("", |peer| &peer.address)
    }

    /// A node that is restarted often still gets its checks.
    pub(crate) fn first_check_delay(&self) -> Duration {
        self.check_interval.min(Duration::from_secs(30))
    }

    pub(crate) fn raft(&self) -> Result<openraft::Config, openraft::ConfigError> {
        let ms = |duration: Duration| duration.as_millis() as u64;
        openraft::Config {
            heartbeat_interval: ms(self.timers.heartbeat),
            election_timeout_min: ms(self.timers.election_min),
            election_timeout_max: ms(self.timers.lease),
            // Switched on by the task that follows the member's standing.
            enable_elect: false,
            enable_pre_vote: Some(true),
            // A restarted master may have lost entries that it had already fed to others.
            enable_leader_restore: Some(false),
            // A master that can send but not receive falls silent at times, so that others can elect.
            quorum_loss_probe_interval: Some(2 * ms(self.timers.lease)),
            snapshot_policy: openraft::SnapshotPolicy::Never,
            max_in_snapshot_log_to_keep: u64::MAX,
            max_payload_entries: 1024,
            // The feeder paces its own retries.
            backoff: "1ms 1ms 1ms".into(),
            ..Default::default()
        }
        .validate()
    }
}
