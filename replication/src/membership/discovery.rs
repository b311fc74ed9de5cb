//! Nodes ask each other who they are. It is the only call that needs no group.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use matchpoint_engine::{Charter, Identity, Roll};
use matchpoint_vlsn::{GroupId, Vlsn};
use tonic::Code;

use crate::config::Config;
use crate::config::peer::Peer;
use crate::member::Member;
use crate::proto::{HelloReply, HelloRequest, hello_reply};
use crate::raft::members::{decode_membership, encode_membership, saved_membership};
use crate::raft::types::Members;
use crate::runtime::host::Host;
use crate::transport::connections::{PeerConnections, cause, within};

/// Or the time limit of a vote, if that is longer.
const HELLO_TIMEOUT: Duration = Duration::from_millis(500);
pub(crate) const NO_PEER_PORT: &str = "it is not a peer port";

/// A peer, and what it said or why it did not.
pub(crate) type Greeting = (Peer, Result<HelloReply, String>);

pub(crate) async fn greet(config: &Config, connections: &PeerConnections) -> Greeting {
    let limit = HELLO_TIMEOUT.max(config.timers.election_min);
    let reply = within(limit, connections.control.clone().hello(HelloRequest {})).await;
    let why = |status: tonic::Status| match status.code() {
        Code::Unimplemented => NO_PEER_PORT.into(),
        _ => cause(&status),
    };
    (connections.peer.clone(), reply.map_err(why))
}

/// Asks all but this node.
pub(crate) async fn greet_all(config: &Config, members: &[PeerConnections]) -> Vec<Greeting> {
    let others = members.iter().filter(|connections| connections.peer.name != config.name);
    join_all(others.map(|connections| greet(config, connections))).await
}

pub(crate) fn replies(answers: &[Greeting]) -> impl Iterator<Item = &HelloReply> + Clone {
    answers.iter().flat_map(|(_, reply)| reply)
}

/// Whom a node asks before it takes part: the members that it knows of, and if there is no other, all that its
/// settings name. An address to join at stands for its own name.
pub(crate) fn contacts(
    config: &Config,
    host: &Arc<dyn Host>,
    identity: Option<&Identity>,
) -> Vec<PeerConnections> {
    let known = identity.and_then(saved_membership).and_then(|roll| decode_membership(&roll.membership).ok());
    let mut peers = known.map(|known| config.locate(&known)).unwrap_or_default();
    if peers.len() <= 1 || identity.is_none_or(|identity| identity.charter.is_none()) {
        let joins =
            config.join.iter().map(|address| Peer { name: address.clone(), address: address.clone() });
        for peer in config.peers.iter().cloned().chain(joins) {
            if peers.iter().all(|known| known.name != peer.name) {
                peers.push(peer);
            }
        }
    }
    peers.into_iter().map(|peer| PeerConnections::new(host, peer)).collect()
}

/// What a node says of itself from its settings and its identity alone.
pub(crate) fn introduce(config: &Config, identity: Identity) -> HelloReply {
    let given: BTreeMap<_, _> =
        config.peers.iter().map(|peer| (peer.name.clone(), peer.address.clone())).collect();
    let (names, addresses) = given.into_iter().unzip();
    let is_returning = identity.charter.is_none() && (identity.roll.is_some() || !config.join.is_empty());
    let (roll, Identity { node, name, charter, seed, .. }) = (saved_membership(&identity), identity);
    let charter = charter.map(|Charter { group, membership, seed, superseded }| hello_reply::Charter {
        group: group.0,
        membership,
        seed: seed.map(Into::into),
        superseded: superseded.iter().map(|group| group.0).collect(),
    });
    HelloReply {
        node: node.0,
        name,
        names,
        addresses,
        committed: roll.filter(|_| charter.is_some()).map(Into::into),
        charter,
        is_returning,
        seed: seed.map(Into::into),
        protocol: Some(config.protocol),
        client_address: config.client_address.clone(),
        peer_address: config.peer_address().into(),
        ..Default::default()
    }
}

impl Member {
    pub(crate) fn introduce(&self) -> HelloReply {
        let (plain, last) = (introduce(&self.config, self.store.identity()), self.engine().log_state().last);
        let formed = self.formed.get();
        HelloReply {
            membership: formed.map(|formed| encode_membership(&formed.membership())),
            committed: self.roll().filter(|_| plain.charter.is_some()).map(Into::into),
            is_master: self.leads(),
            needs_repair: self.ailment.borrow().is_some()
                || self.tasks().is_stopping()
                || !self.has_whole_log(),
            peer_address: formed
                .and_then(|formed| formed.address_book.address_of(self.name()))
                .unwrap_or_else(|| plain.peer_address.clone()),
            joining_group: self.joining_group.lock().map(|group| group.0),
            last: last.map(Into::into),
            ..plain
        }
    }
}

impl From<Roll> for hello_reply::MembershipEntry {
    fn from(Roll { vlsn, membership }: Roll) -> Self {
        Self { vlsn: vlsn.0, membership }
    }
}

impl HelloReply {
    /// The newest protocol that the node does.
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

    /// The newest in the node's log.
    pub(crate) fn members(&self) -> Option<Members> {
        decode_membership(self.membership.as_ref()?).ok()
    }

    /// The last committed membership that the node knows. One that says nothing of that never changes its
    /// group's names, so its newest will do.
    pub(crate) fn committed_members(&self) -> Option<(Roll, Members)> {
        let (vlsn, payload) = match &self.committed {
            Some(roll) => (roll.vlsn, &roll.membership),
            None => (
                0,
                self.membership
                    .as_ref()
                    .filter(|payload| !payload.is_empty())
                    .or(self.charter.as_ref().map(|charter| &charter.membership))?,
            ),
        };
        Some((Roll { vlsn: Vlsn(vlsn), membership: payload.clone() }, decode_membership(payload).ok()?))
    }
}
