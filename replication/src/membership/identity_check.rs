//! How a node finds that its directory does not fit its settings, or that it has no place in its group.

use matchpoint_engine::{Charter, Identity};
use matchpoint_vlsn::GroupId;

use crate::config::Config;
use crate::membership::discovery::{Greeting, replies};
use crate::raft::members::{MembersExt, decode_membership, saved_membership};
use crate::raft::types::Members;
use crate::runtime::tasks::Halt;

/// A data directory that does not fit the node's settings or its peers.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    #[error(
        "data directory {path} belongs to node {owner}, not {name}; use --name {owner}, or another directory"
    )]
    OtherNode { path: String, owner: String, name: String },
    #[error(
        "data directory {path} belongs to group {group} of {members}, but this node was started with {given}; \
         give --peers the same names and let new nodes --join, or use an empty directory"
    )]
    OtherMembers { path: String, group: GroupId, members: String, given: String },
    #[error(
        "data directory {path} belongs to group {group}, but its peers are in group {theirs}; \
         check --peers and --data-dir"
    )]
    OtherGroup { path: String, group: GroupId, theirs: GroupId },
    #[error(
        "{peer} is in group {group}, which formed without the node in data directory {path}; \
         to have {name} enter that group, start it with an empty directory and --join"
    )]
    Stranger { path: String, name: String, peer: String, group: GroupId },
    #[error(
        "{name} has been removed from group {group}; to bring it back, empty {path} and start it with --join"
    )]
    Removed { path: String, name: String, group: GroupId },
    #[error(
        "data directory {path} belongs to group {group}, which `recover` has replaced with group {successor}; \
         to enter that, start this node with an empty directory and --join"
    )]
    Superseded { path: String, group: GroupId, successor: GroupId },
    #[error(
        "the group has agreed on protocol {agreed}, but this node speaks only {spoken}; \
         run a release that speaks it, and leave --protocol out"
    )]
    Outdated { agreed: u32, spoken: u32 },
    #[error(
        "data directory {path} holds a group of its own, {group}, but --join leads to group {theirs}; \
         to join that, use an empty directory, and to stay alone, leave --join out"
    )]
    OwnGroup { path: String, group: GroupId, theirs: GroupId },
    #[error("this node cannot join: {0}")]
    Denied(String),
}

/// One node, whose data directory is at `path`.
#[derive(Clone, Copy)]
pub(crate) struct NodeSetup<'a> {
    pub config: &'a Config,
    pub identity: &'a Identity,
    pub path: &'a str,
}

impl NodeSetup<'_> {
    /// Checks the directory against the node's settings.
    pub fn check_settings(self) -> Result<(), Halt> {
        let (Self { config, identity, .. }, path) = (self, self.path.to_owned());
        if identity.name != config.name {
            return Err(
                Refusal::OtherNode { path, owner: identity.name.clone(), name: config.name.clone() }.into()
            );
        }
        let Some((charter, roll)) = identity.charter.as_ref().zip(saved_membership(identity)) else {
            return Ok(());
        };
        let (group, members) = (charter.group, decode_membership(&roll.membership)?);
        if let Some(successor) = identity.superseded_by {
            return Err(Refusal::Superseded { path, group, successor }.into());
        }
        self.check_listed(group, &members)?;
        // Names may have changed while the node was down, so only two mistakes can be told.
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

    /// `members` is committed, and no older than this node's admission.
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
        let (group, path) = (charter.group, self.path.into());
        let charters = || replies(answers).filter_map(|reply| reply.decoded_charter());
        if let Some(successor) = charters().find(|other| other.superseded.contains(&group)) {
            return Err(Refusal::Superseded { path, group, successor: successor.group }.into());
        }
        let rolls = replies(answers)
            .filter(|reply| reply.group() == Some(group))
            .filter_map(|r| r.committed_members());
        if let Some((_, members)) =
            rolls.filter(|(roll, _)| roll.vlsn > own.vlsn).max_by_key(|(roll, _)| roll.vlsn)
        {
            self.check_listed(group, &members)?;
        }
        Ok(self.check_other_groups(charter, &decode_membership(&own.membership)?, answers)?)
    }

    /// A node is the stranger if it is alone and was meant to join a group, or if a majority of its voters
    /// is in one other group.
    fn check_other_groups(
        self,
        charter: &Charter,
        members: &Members,
        answers: &[Greeting],
    ) -> Result<(), Refusal> {
        let (group, path) = (charter.group, self.path.into());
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
        let is_majority = |other: &GroupId| {
            groups.iter().filter(|found| **found == Some(*other)).count() * 2 > groups.len() + 1
        };
        match groups.iter().flatten().copied().find(is_majority) {
            Some(theirs) => Err(Refusal::OtherGroup { path, group, theirs }),
            None => Ok(()),
        }
    }
}

impl Halt {
    /// The group that has replaced the node's, if that is why it stops. The directory has to remember it,
    /// or the old members would go on as a group whenever the new one is out of their reach.
    pub(crate) fn superseding_group(&self) -> Option<GroupId> {
        match self {
            Self::Refusal(Refusal::Superseded { successor, .. }) => Some(*successor),
            _ => None,
        }
    }
}
