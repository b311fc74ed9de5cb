//! Asks a node who it is. `Hello` is the only call that works before a group exists, or between groups.

use std::time::Duration;

use futures_util::future::join_all;
use matchpoint_engine::{Charter, Seed};
use matchpoint_vlsn::GroupId;
use tonic::Code;

use crate::config::Config;
use crate::config::peer::Peer;
use crate::proto::{HelloReply, HelloRequest, hello_reply};
use crate::transport::connections::{PeerConnections, cause, within};

/// The time limit of a greeting, unless that of a vote is longer.
const HELLO_TIMEOUT: Duration = Duration::from_millis(500);
/// Enough to connect and greet over a slow link that has not been timed yet.
pub(crate) const SLOW_HELLO_TIMEOUT: Duration = Duration::from_secs(4);
pub(crate) const NO_PEER_PORT: &str = "it is not a peer port";

/// A peer, and its reply or the reason that there is none.
pub(crate) type Greeting = (Peer, Result<HelloReply, String>);

/// The time limit of a greeting on a quick link.
pub(crate) fn greeting_limit(config: &Config) -> Duration {
    HELLO_TIMEOUT.max(config.timers.election_min)
}

pub(crate) async fn greet(limit: Duration, connections: &PeerConnections) -> Greeting {
    let reply = within(limit, connections.control.clone().hello(HelloRequest {})).await;
    let why = |status: tonic::Status| match status.code() {
        Code::Unimplemented => NO_PEER_PORT.into(),
        _ => cause(&status),
    };
    (connections.peer.clone(), reply.map_err(why))
}

/// Whether the node at this address has stopped for damage, and waits for the others to heal it.
pub(crate) async fn is_stopped_by_damage(limit: Duration, connections: &PeerConnections) -> bool {
    let reply = within(limit, connections.control.clone().hello(HelloRequest {})).await;
    reply.is_err_and(|status| status.code() == Code::DataLoss)
}

/// Greets all of `members` but this node, at the same time.
pub(crate) async fn greet_all(config: &Config, members: &[PeerConnections]) -> Vec<Greeting> {
    greet_all_within(greeting_limit(config), config, members).await
}

/// As [`greet_all`], for a caller that knows or suspects a slow link.
pub(crate) async fn greet_all_within(
    limit: Duration,
    config: &Config,
    members: &[PeerConnections],
) -> Vec<Greeting> {
    let others = members.iter().filter(|connections| connections.peer.name != config.name);
    join_all(others.map(|connections| greet(limit, connections))).await
}

pub(crate) fn replies(answers: &[Greeting]) -> impl Iterator<Item = &HelloReply> + Clone {
    answers.iter().flat_map(|(_, reply)| reply)
}

impl HelloReply {
    /// The newest protocol that the node speaks.
    pub(crate) fn speaks(&self) -> u32 {
        self.protocol.unwrap_or(1)
    }

    pub(crate) fn group(&self) -> Option<GroupId> {
        self.charter.as_ref().map(|charter| GroupId(charter.group))
    }

    pub(crate) fn decoded_charter(&self) -> Option<Charter> {
        let hello_reply::Charter { group, membership, seed, superseded } = self.charter.clone()?;
        let superseded = superseded.into_iter().map(GroupId).collect();
        Some(Charter { group: GroupId(group), membership, seed: seed.map(Into::into), superseded })
    }
}

impl From<Seed> for hello_reply::Seed {
    fn from(Seed { revision, checksum }: Seed) -> Self {
        Self { revision, checksum }
    }
}

impl From<hello_reply::Seed> for Seed {
    fn from(hello_reply::Seed { revision, checksum }: hello_reply::Seed) -> Self {
        Self { revision, checksum }
    }
}
