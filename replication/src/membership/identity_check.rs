//! Refuses a data directory that does not fit the node's settings or its peers.
//!
//! A node that starts from the wrong directory, or that has been removed, must not vote or serve. These
//! checks are pure. A node runs them before it opens its log, and again while it runs.

use matchpoint_engine::{Charter, Identity};
use matchpoint_vlsn::GroupId;

use crate::config::Config;
use crate::config::peer::Peer;
use crate::membership::addresses::locate;
use crate::raft::members::{MembersExt, decode_membership, saved_membership};
use crate::raft::quorum::is_majority;
use crate::raft::types::Members;
use crate::runtime::errors::{Halt, Refusal};
use crate::transport::hello::{Greeting, replies};

/// A node's settings, and the identity file of its data directory at `path`.
#[derive(Clone, Copy)]
pub(crate) struct NodeSetup<'a> {
    pub config: &'a Config,
    pub identity: &'a Identity,
    pub path: &'a str,
}

impl NodeSetup<'_> {
    /// Checks the directory against the node's settings.
    pub fn check_settings(self) -> Result<(), Halt> {
        let Self { config, identity, .. } = self;
        let path = self.path.to_owned();
        if identity.name != config.name {
            return Err(
                Refusal::OtherNode { path, owner: identity.name.clone(), name: config.name.clone() }.into()
            );
        }
        let Some((charter, committed)) = identity.charter.as_ref().zip(saved_membership(identity)) else {
            return Ok(());
        };
        let group = charter.group;
        let members = decode_membership(&committed.membership)?;
        if let Some(successor) = identity.superseded_by {
            return Err(Refusal::Superseded { path, group, successor }.into());
        }
        self.check_listed(group, &members)?;
        // The members may have changed while the node was down, so only two mistakes are certain: a founder
        // of a group of several is started alone, or a node that has always been alone is given peers.
        let founders = decode_membership(&charter.membership)?.names();
        let counts = [founders.len(), members.names().len()];
        let is_mistaken = match config.peers.len() {
            1 => founders.contains(&config.name) && counts.iter().all(|&count| count > 1),
            _ => counts == [1, 1] && charter.superseded.is_empty(),
        };
        if is_mistaken && config.join.is_empty() {
            let (members, given) = (members.names().join(", "), config.names().join(", "));
            return Err(Refusal::OtherMembers { path, group, members, given }.into());
        }
        Ok(())
    }

    pub fn check_protocol(self, members: &Members) -> Result<(), Refusal> {
        let (agreed, spoken) = (members.protocol(), self.config.protocol);
        if agreed > spoken { Err(Refusal::Outdated { agreed, spoken }) } else { Ok(()) }
    }

    /// Checks that the node has not been removed. `members` must be committed, and no older than the node's
    /// admission.
    pub fn check_listed(self, group: GroupId, members: &Members) -> Result<(), Refusal> {
        let name = &self.identity.name;
        if members.named(name).next().is_none() {
            return Err(Refusal::Removed { path: self.path.into(), name: name.clone(), group });
        }
        self.check_protocol(members)
    }

    /// Checks the node against what its peers say.
    pub fn check_peers(self, answers: &[Greeting]) -> Result<(), Halt> {
        let Some((charter, own)) = self.identity.charter.as_ref().zip(saved_membership(self.identity)) else {
            return self.step_towards_group(answers).map(drop);
        };
        let group = charter.group;
        let path = self.path.into();
        let charters = || replies(answers).filter_map(|reply| reply.decoded_charter());
        if let Some(successor) = charters().find(|other| other.superseded.contains(&group)) {
            return Err(Refusal::Superseded { path, group, successor: successor.group }.into());
        }
        let memberships = replies(answers)
            .filter(|reply| reply.group() == Some(group))
            .filter_map(|r| r.committed_members());
        if let Some((_, members)) = memberships
            .filter(|(committed, _)| committed.vlsn > own.vlsn)
            .max_by_key(|(committed, _)| committed.vlsn)
        {
            self.check_listed(group, &members)?;
        }
        Ok(self.check_other_groups(charter, &decode_membership(&own.membership)?, answers)?)
    }

    /// When peers are in another group, either they or this node have the wrong directory. This node takes
    /// the blame if it is alone and was told to join them, or if a majority of its voters is in one other
    /// group.
    fn check_other_groups(
        self,
        charter: &Charter,
        members: &Members,
        answers: &[Greeting],
    ) -> Result<(), Refusal> {
        let group = charter.group;
        let path = self.path.into();
        let other_group = |(_, reply): &Greeting| {
            reply
                .as_ref()
                .ok()?
                .group()
                .filter(|other| *other != group && !charter.superseded.contains(other))
        };
        let is_alone = members.names().len() == 1 && charter.superseded.is_empty();
        let mut to_join =
            answers.iter().filter(|(peer, _)| is_alone && self.config.join.contains(&peer.name));
        if let Some(theirs) = to_join.find_map(other_group) {
            return Err(Refusal::OwnGroup { path, group, theirs });
        }
        let has_vote = |(peer, _): &&Greeting| members.named(&peer.name).any(|(id, _)| members.votes(id));
        let groups: Vec<_> = answers.iter().filter(has_vote).map(other_group).collect();
        // This node is the one voter that is not among the answers.
        let has_majority = |other: &GroupId| {
            is_majority(groups.iter().filter(|found| **found == Some(*other)).count(), groups.len() + 1)
        };
        match groups.iter().flatten().copied().find(has_majority) {
            Some(theirs) => Err(Refusal::OtherGroup { path, group, theirs }),
            None => Ok(()),
        }
    }
}

/// A warning for each of the node's settings that the membership overrules.
pub(super) fn overruled_settings(config: &Config, members: &Members) -> Vec<String> {
    let located = locate(config, members);
    let warning = |Peer { name, address }: &Peer| match located.iter().find(|peer| peer.name == *name) {
        None => Some(format!("--peers names {name}, which is no member as far as this node knows")),
        Some(now) if now.address != *address => {
            Some(format!("--peers has {name} at {address}, but it has moved to {}", now.address))
        }
        Some(_) => None,
    };
    let votes =
        config.is_read_replica && members.named(&config.name).any(|(_, record)| !record.is_read_replica);
    let role = votes.then(|| "--role is read-replica, but the group has this member as a voter".into());
    config.peers.iter().filter(|_| config.peers.len() > 1).filter_map(warning).chain(role).collect()
}
