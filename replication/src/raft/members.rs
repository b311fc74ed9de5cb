//! What a membership entry records of each member, and its encoding.
//!
//! The encoding is the message `Membership` of `peer.proto`, so it is part of the disk format.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use matchpoint_engine::{CommittedMembership, Fault, Identity};
use matchpoint_vlsn::{NodeId, Vlsn};
use prost::Message;

use crate::config::peer::Peer;
use crate::proto;
use crate::raft::quorum;
use crate::raft::types::Members;

/// One member. While a node rejoins under a new id, its name has a record for each id, and the two are equal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct MemberRecord {
    pub name: String,
    pub address: String,
    /// Addresses that this member, or an earlier one of its name, has left. A node's settings may still give
    /// them.
    pub former_addresses: Vec<String>,
    pub is_read_replica: bool,
    /// The id that `member add` printed, by which operators can still name the member. The node itself draws
    /// a new id, because an id must never be shared by two directories: each keeps its own votes.
    pub alias: Option<NodeId>,
    /// The protocol of the whole group. It is repeated in each record, since openraft has no other field for
    /// it.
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
    /// The ids that have this name: two while the member rejoins, and otherwise at most one.
    fn named<'a>(&'a self, name: &'a str) -> impl Iterator<Item = (NodeId, &'a MemberRecord)>;
    /// Sorted, and each once.
    fn names(&self) -> Vec<String>;
    fn protocol(&self) -> u32;
    /// Whether a change of voters is half done (Raft's joint consensus).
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
        quorum::is_quorum(self.get_joint_config(), counted)
    }
}

/// A membership in which every member votes.
pub(crate) fn all_voters(records: BTreeMap<u64, MemberRecord>) -> Members {
    Members::new(vec![records.keys().copied().collect()], records).expect("every voter is listed")
}

/// The last committed membership that the identity file holds. At first that is the one in the charter.
pub(crate) fn saved_membership(identity: &Identity) -> Option<CommittedMembership> {
    let first = || {
        Some(CommittedMembership { vlsn: Vlsn(0), membership: identity.charter.as_ref()?.membership.clone() })
    };
    identity.roll.clone().or_else(first)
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
