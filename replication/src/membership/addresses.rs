//! Where this node looks for each member.
//!
//! There are two sources: the address in the member's record, and this node's own `--peers`. The settings
//! win, so that an operator can move the whole group at once, or send one link through a proxy.
//!
//! The exception is an address that the record lists as a former one. Otherwise `member update` would have
//! no effect on a node whose settings are out of date.

use std::collections::BTreeMap;

use matchpoint_engine::Mark;
use matchpoint_vlsn::{GroupId, NodeId};

use crate::config::Config;
use crate::config::peer::Peer;
use crate::membership::Membership;
use crate::proto::HelloReply;
use crate::raft::members::{MemberRecord, MembersExt};
use crate::raft::types::Members;
use crate::transport::address_book::AddressBook;
use crate::transport::connections::PeerConnections;
use crate::transport::hello::{Greeting, greet};

/// The address at which a node with `config` looks for each name in `members`, sorted by name.
pub(crate) fn locate(config: &Config, members: &Members) -> Vec<Peer> {
    // Without `--peers` the settings have only this node's own address, which counts only while it is alone.
    let given = if config.peers.len() > 1 || members.nodes().count() == 1 { &config.peers[..] } else { &[] };
    let address_of = |record: &MemberRecord| {
        let applies =
            |peer: &&Peer| peer.name == record.name && !record.former_addresses.contains(&peer.address);
        given.iter().find(applies).map_or(&record.address, |peer| &peer.address).clone()
    };
    let addresses: BTreeMap<_, _> =
        members.nodes().map(|(_, record)| (record.name.clone(), address_of(record))).collect();
    addresses.into_iter().map(|(name, address)| Peer { name, address }).collect()
}

pub(crate) fn update_address_book(address_book: &AddressBook, config: &Config, members: &Members) {
    let names = members.nodes().map(|(&id, record)| (NodeId(id), record.name.clone()));
    address_book.update(names, locate(config, members), members.protocol());
}

impl Membership {
    /// Looks for each silent member at its other address, if `--peers` gives a former one.
    ///
    /// The member may not have moved yet. Or the whole group may have moved back, and then there is no
    /// master to record that until the members find each other.
    pub(super) async fn try_other_addresses(&self, answers: &[Greeting]) {
        let config = &self.local.config;
        let members = self.known_members();
        let is_ours = |reply: &HelloReply| {
            reply.group().or(reply.joining_group.map(GroupId)) == Some(self.consensus.group())
        };
        let is_member = |(peer, reply): &Greeting| {
            reply.as_ref().is_ok_and(|reply| reply.name == peer.name && is_ours(reply))
        };
        for expected in locate(config, &members) {
            let given = config.peers.iter().find(|given| given.name == expected.name && **given != expected);
            let silent = answers.iter().find(|answer| answer.0.name == expected.name && !is_member(answer));
            let Some((given, (tried, _))) = given.zip(silent) else { continue };
            let other = if tried == given { &expected } else { given };
            let connections = PeerConnections::new(self.local.host(), other.clone());
            let found = greet(self.local.greeting_limit(), &connections).await;
            // An earlier member of that name may still run at the former address, so there the id must match.
            let is_listed = found.1.as_ref().is_ok_and(|reply| members.get_node(&reply.node).is_some());
            if is_member(&found) && (is_listed || found.0 == expected) {
                tracing::info!(
                    mark = Mark::MemberAnswersElsewhere.name(),
                    "members: {} answers at {}",
                    expected.name,
                    connections.peer.address
                );
                self.consensus.address_book.override_address(expected, connections);
            }
        }
    }
}
