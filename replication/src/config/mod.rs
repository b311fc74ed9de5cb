//! A member's settings. This folder imports from no other.
//!
//! - this file: [`Config`] and [`Timers`];
//! - [`peer`]: a member's name and address;
//! - [`protocol`]: the versions of the peer protocol, and what each adds.

pub(crate) mod peer;
pub(crate) mod protocol;

use std::time::Duration;

use crate::config::peer::Peer;
use crate::config::protocol::PROTOCOL;

/// A member's priority unless it is given another, or if its release has no priorities.
pub const DEFAULT_PRIORITY: u8 = 1;

#[derive(Clone, Debug)]
pub struct Config {
    pub name: String,
    /// The group's first members, this one included. Once the group has formed, these only say at which
    /// addresses this node looks for them.
    pub peers: Vec<Peer>,
    /// Peer addresses of a running group. With one, a new node founds no group but asks to join that.
    pub join: Vec<String>,
    /// Whether it asks to join without a vote.
    pub is_read_replica: bool,
    /// The newest protocol that it speaks, from 1 to [`PROTOCOL`].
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

/// The timers on a quick group. A node lengthens them by itself while it measures slow disks or links.
#[derive(Clone, Copy, Debug)]
pub struct Timers {
    /// The time between heartbeats.
    pub heartbeat: Duration,
    /// A node without a master stands for election again after a draw between this and the lease.
    pub election_min: Duration,
    /// How long a master's last contact with a quorum keeps others from being elected.
    pub lease: Duration,
}

impl Timers {
    /// The usual proportions.
    pub fn from_heartbeat(heartbeat: Duration) -> Self {
        Self { heartbeat, election_min: heartbeat * 4, lease: heartbeat * 7 }
    }

    /// How long replicas wait for a silent master before they stand for election, one after the other.
    /// It ends just before the election timer, which could have two of them stand at once.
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
        Self {
            name: own.name.clone(),
            peers: vec![own],
            join: Vec::new(),
            is_read_replica: false,
            protocol: PROTOCOL,
            client_address: String::new(),
            timers: Timers::default(),
            priority: DEFAULT_PRIORITY,
            check_interval: Duration::ZERO,
            engine: Default::default(),
        }
    }

    /// The sorted names in `peers`.
    pub(crate) fn names(&self) -> Vec<String> {
        let mut names: Vec<_> = self.peers.iter().map(|peer| peer.name.clone()).collect();
        names.sort();
        names
    }

    /// This node's own entry among the peers.
    pub(crate) fn peer_address(&self) -> &str {
        self.peers.iter().find(|peer| peer.name == self.name).map_or("", |peer| &peer.address)
    }

    /// The wait before the first scrub or comparison. It is short, so that a node which restarts often is
    /// still checked.
    pub(crate) fn first_check_delay(&self) -> Duration {
        self.check_interval.min(Duration::from_secs(30))
    }
}
