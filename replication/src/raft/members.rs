//! What a group records of each member, and where a node looks for it.
//!
//! A node's own `peers` come before the record, so every address can change at once, and a link can go
//! through a proxy. The exception is an address that the member is known to have left, or a move would
//! last only as long as nobody's settings were out of date.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use matchpoint_engine::{Fault, Identity, Roll};
use matchpoint_vlsn::{NodeId, Vlsn};
use prost::Message;

use crate::config::Config;
use crate::config::peer::Peer;
use crate::proto;
use crate::raft::types::Members;

/// The newest version of what members say to each other and put in replicated entries.
pub const PROTOCOL: u32 = 4;
/// From this version on, a group's members can change, and each keeps the roll in its identity.
pub(crate) const CHANGING_MEMBERS: u32 = 2;
/// From this version on, every member checks who may do what, so a group can have users.
pub const CHECKING_ACCESS: u32 = 3;
/// From this version on, every master knows `Mutation.add`. An earlier one would pass over one that is forwarded.
pub const ADDING: u32 = 4;

/// A name has two seats while a node rejoins under a new id. They differ in nothing else.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct MemberRecord {
    pub name: String,
    pub address: String,
    /// Where it, or an earlier member of its name, was before it was added or updated.
    pub former_addresses: Vec<String>,
    pub is_read_replica: bool,
    /// The id that `member add` gave out. A node brings its own, since only it knows what it has forgotten.
    pub alias: Option<NodeId>,
    /// That of the whole group, for which openraft has no other place.
    pub protocol: u32,
}

impl Default for MemberRecord {
    fn default() -> Self {
        Self::new(Peer::default(), 1)
    }
}

impl MemberRecord {
    pub fn new(Peer { name, address }: Peer, protocol: u32) -> Self {
        Self { name, address, former_addresses: Vec::new(), is_read_replica: false, alias: None, protocol }
    }

    /// Whether it was added with no name, and goes by its id until a node brings one.
    pub fn is_nameless(&self) -> bool {
        self.alias.is_some_and(|alias| alias.to_string() == self.name)
    }
}

/// Questions about a whole membership.
pub(crate) trait MembersExt {
    fn votes(&self, node: NodeId) -> bool;
    fn is_sole_voter(&self, node: NodeId) -> bool;
    fn named<'a>(&'a self, name: &'a str) -> impl Iterator<Item = (NodeId, &'a MemberRecord)>;
    fn names(&self) -> Vec<String>;
    fn protocol(&self) -> u32;
    fn is_joint(&self) -> bool;
    /// Whether the nodes that are `counted` are a majority of each set of voters.
    fn has_quorum(&self, counted: impl Fn(NodeId) -> bool) -> bool;
}

impl MembersExt for Members {
    fn votes(&self, node: NodeId) -> bool {
        self.voter_ids().any(|id| id == node.0)
    }

    fn is_sole_voter(&self, node: NodeId) -> bool {
        self.voter_ids().eq([node.0])
    }

    fn named<'a>(&'a self, name: &'a str) -> impl Iterator<Item = (NodeId, &'a MemberRecord)> {
        self.nodes().filter(move |(_, record)| record.name == name).map(|(&id, record)| (NodeId(id), record))
    }

    fn names(&self) -> Vec<String> {
        self.nodes().map(|(_, record)| record.name.clone()).collect::<BTreeSet<_>>().into_iter().collect()
    }

    fn protocol(&self) -> u32 {
        self.nodes().map(|(_, record)| record.protocol).fold(1, u32::max)
    }

    fn is_joint(&self) -> bool {
        self.get_joint_config().len() > 1
    }

    fn has_quorum(&self, counted: impl Fn(NodeId) -> bool) -> bool {
        let sets = self.get_joint_config();
        let is_majority = |voters: &BTreeSet<u64>| {
            voters.iter().filter(|&&id| counted(NodeId(id))).count() * 2 > voters.len()
        };
        !sets.is_empty() && sets.iter().all(is_majority)
    }
}

/// A membership in which every seat votes.
pub(crate) fn of_voters(records: BTreeMap<u64, MemberRecord>) -> Members {
    Members::new(vec![records.keys().copied().collect()], records).expect("every voter is listed")
}

/// The last committed membership that an identity has, which may be its charter's.
pub(crate) fn saved_membership(identity: &Identity) -> Option<Roll> {
    let first = || Some(Roll { vlsn: Vlsn(0), membership: identity.charter.as_ref()?.membership.clone() });
    identity.roll.clone().or_else(first)
}

impl Config {
    /// Where this node takes each member to be, once for each name.
    pub(crate) fn locate(&self, membership: &Members) -> Vec<Peer> {
        // A node with no `peers` has only its own address, which counts only while it is alone.
        let given =
            if self.peers.len() > 1 || membership.nodes().count() == 1 { &self.peers[..] } else { &[] };
        let locate = |(_, record): (_, &MemberRecord)| {
            let given = given
                .iter()
                .find(|peer| peer.name == record.name && !record.former_addresses.contains(&peer.address));
            (record.name.clone(), given.map_or(&record.address, |peer| &peer.address).clone())
        };
        let addresses: BTreeMap<_, _> = membership.nodes().map(locate).collect();
        addresses.into_iter().map(|(name, address)| Peer { name, address }).collect()
    }
}

/// Equal memberships give equal bytes, since members and voters are kept in order.
pub(crate) fn encode_membership(membership: &Members) -> Bytes {
    use proto::membership::{Member, Voters};
    let member = |(&id, record): (&u64, &MemberRecord)| {
        let MemberRecord { name, address, former_addresses, is_read_replica, alias, .. } = record.clone();
        Member {
            id,
            name,
            address,
            former_addresses,
            is_read_replica,
            alias: alias.map_or(0, |alias| alias.0),
        }
    };
    let voters =
        membership.get_joint_config().iter().map(|ids| Voters { ids: ids.iter().copied().collect() });
    let message = proto::Membership {
        members: membership.nodes().map(member).collect(),
        voters: voters.collect(),
        protocol: Some(membership.protocol()).filter(|&protocol| protocol > 1),
    };
    message.encode_to_vec().into()
}

pub(crate) fn decode_membership(payload: &[u8]) -> Result<Members, Fault> {
    let unreadable =
        |cause: &dyn std::fmt::Display| Fault::Integrity(format!("a membership is unreadable: {cause}"));
    let message = proto::Membership::decode(payload).map_err(|error| unreadable(&error))?;
    let protocol = message.protocol.unwrap_or(1);
    let record =
        |proto::membership::Member { id, name, address, former_addresses, is_read_replica, alias }| {
            let alias = (alias != 0).then_some(NodeId(alias));
            (id, MemberRecord { name, address, former_addresses, is_read_replica, alias, protocol })
        };
    let records: BTreeMap<_, _> = message.members.into_iter().map(record).collect();
    let voters = message.voters.into_iter().map(|voters| voters.ids.into_iter().collect()).collect();
    Members::new(voters, records).map_err(|error| unreadable(&error))
}
