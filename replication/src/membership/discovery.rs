//! Whom a node greets before it takes part in a group, and what it says of itself when it is greeted.
//!
//! Nodes go by these replies to found a group, to join one, and to decide whether a member's data can be
//! given up.

use std::collections::BTreeMap;
use std::sync::Arc;

use matchpoint_engine::{Charter, CommittedMembership, Fault, Identity};
use matchpoint_vlsn::{GroupId, Vlsn};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::config::Config;
use crate::config::peer::Peer;
use crate::membership::addresses::locate;
use crate::proto::{HelloReply, hello_reply};
use crate::raft::consensus::Consensus;
use crate::raft::local::LocalNode;
use crate::raft::members::{decode_membership, encode_membership, saved_membership};
use crate::raft::types::Members;
use crate::runtime::host::Host;
use crate::transport::connections::PeerConnections;

/// The part of a node's reply to `Hello` that changes while it runs.
pub(crate) struct Discovery {
    local: Arc<LocalNode>,
    /// The damage that the node has found in its own data, if any.
    damage: watch::Receiver<Option<String>>,
    beyond_repair: watch::Receiver<Option<Fault>>,
    /// The group that the node asks to be admitted to.
    joining_group: Mutex<Option<GroupId>>,
}

/// Whom a node greets before it takes part: the members that its identity file lists. If it is in no group or
/// alone, also all that its settings name. An address from `--join` has no name, so it serves as one.
pub(crate) fn contacts(
    config: &Config,
    host: &Arc<dyn Host>,
    identity: Option<&Identity>,
) -> Vec<PeerConnections> {
    let known = identity
        .and_then(saved_membership)
        .and_then(|committed| decode_membership(&committed.membership).ok());
    let mut peers = known.map(|known| locate(config, &known)).unwrap_or_default();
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
    let committed = saved_membership(&identity);
    let Identity { node, name, charter, seed, .. } = identity;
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
        committed: committed.filter(|_| charter.is_some()).map(Into::into),
        charter,
        is_returning,
        seed: seed.map(Into::into),
        protocol: Some(config.protocol),
        client_address: config.client_address.clone(),
        peer_address: config.peer_address().into(),
        ..Default::default()
    }
}

impl Discovery {
    pub fn new(
        local: Arc<LocalNode>,
        damage: watch::Receiver<Option<String>>,
        beyond_repair: watch::Receiver<Option<Fault>>,
    ) -> Self {
        Self { local, damage, beyond_repair, joining_group: Mutex::default() }
    }

    pub fn set_joining_group(&self, group: Option<GroupId>) {
        *self.joining_group.lock() = group;
    }

    /// This node's reply to `Hello`. `consensus` is absent until the group has formed.
    pub fn introduce(&self, consensus: Option<&Consensus>) -> HelloReply {
        let local = &self.local;
        let plain = introduce(&local.config, local.store.identity());
        let last = local.engine().log_state().last;
        let is_damaged = self.damage.borrow().is_some();
        let dialled = consensus.and_then(|consensus| consensus.address_book.address_of(local.name()));
        HelloReply {
            membership: consensus.map(|consensus| encode_membership(&consensus.members())),
            committed: local.store.committed_membership().filter(|_| plain.charter.is_some()).map(Into::into),
            is_master: local.leads(),
            history: plain
                .group()
                .filter(|_| local.leads())
                .and_then(|group| local.store.history_as_master(group)),
            only_copies: local.store.only_copies(),
            needs_repair: is_damaged
                || local.tasks().is_stopping()
                || !local.store.has_whole_log()
                || local.store.has_only_copy(),
            is_beyond_repair: self.beyond_repair.borrow().is_some() || local.store.has_only_copy(),
            peer_address: dialled.unwrap_or_else(|| plain.peer_address.clone()),
            joining_group: self.joining_group.lock().map(|group| group.0),
            last: last.map(Into::into),
            ..plain
        }
    }
}

impl From<CommittedMembership> for hello_reply::MembershipEntry {
    fn from(CommittedMembership { vlsn, membership }: CommittedMembership) -> Self {
        Self { vlsn: vlsn.0, membership }
    }
}

impl HelloReply {
    /// The newest membership in the node's log.
    pub(crate) fn members(&self) -> Option<Members> {
        decode_membership(self.membership.as_ref()?).ok()
    }

    /// The last committed membership that the node knows, as an entry and decoded. A release of the first
    /// protocol does not send it. Its group's names never change, so its newest membership serves instead.
    pub(crate) fn committed_members(&self) -> Option<(CommittedMembership, Members)> {
        let (vlsn, payload) = match &self.committed {
            Some(committed) => (committed.vlsn, &committed.membership),
            None => (
                0,
                self.membership
                    .as_ref()
                    .filter(|payload| !payload.is_empty())
                    .or(self.charter.as_ref().map(|charter| &charter.membership))?,
            ),
        };
        Some((
            CommittedMembership { vlsn: Vlsn(vlsn), membership: payload.clone() },
            decode_membership(payload).ok()?,
        ))
    }
}
