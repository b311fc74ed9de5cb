//! How a group comes to be, and how a new node comes into one.
//!
//! Once the member whose name sorts first has heard from all the others, and none is in a group, it draws
//! a group id and writes the *charter*: the members' ids. The others adopt the charter from any peer that
//! has it, if it lists their own id. A node that joins later or has lost its data has a new id, so it can
//! never vote or acknowledge as another did. It *courts* the group, and adopts the charter once the
//! master has admitted it.

use std::collections::BTreeMap;

use matchpoint_engine::{Charter, Roll, Seed};
use matchpoint_vlsn::{GroupId, NodeId, Vlsn};

use crate::config::peer::Peer;
use crate::membership::discovery::{Greeting, NO_PEER_PORT, replies};
use crate::membership::identity_check::{NodeSetup, Refusal};
use crate::proto::HelloReply;
use crate::raft::members::{self, MemberRecord, MembersExt, decode_membership, encode_membership};
use crate::raft::types::Members;
use crate::runtime::tasks::Halt;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Step {
    WaitFor(String),
    /// `peer` is a member, and `node` its id.
    AskToJoin {
        group: GroupId,
        peer: Peer,
        node: NodeId,
        waiting_for: String,
    },
    Adopt(Charter, Roll),
}

/// What a peer knows of its group.
struct KnownGroup<'a> {
    peer: &'a Peer,
    reply: &'a HelloReply,
    charter: Charter,
    roll: Roll,
    members: Members,
}

/// Leaves out the groups that another has replaced.
fn known_groups(answers: &[Greeting]) -> Vec<KnownGroup<'_>> {
    let superseded: Vec<_> =
        replies(answers).filter_map(HelloReply::decoded_charter).flat_map(|c| c.superseded).collect();
    let known_groups = answers.iter().filter_map(|(peer, reply)| {
        let reply = reply.as_ref().ok()?;
        let (charter, (roll, members)) = reply.decoded_charter().zip(reply.committed_members())?;
        Some(KnownGroup { peer, reply, charter, roll, members })
    });
    known_groups.filter(|known| !superseded.contains(&known.charter.group)).collect()
}

impl NodeSetup<'_> {
    /// Whether the node's settings are meant for this group. Until a group's names first change, its
    /// `peers` are those names.
    pub fn is_meant_for(self, charter: &Charter, members: &Members) -> bool {
        let Self { config, identity, .. } = self;
        let founders = decode_membership(&charter.membership).map(|founders| founders.names());
        !config.join.is_empty()
            || identity.roll.is_some()
            || founders.is_ok_and(|founders| founders == config.names() || founders != members.names())
    }

    /// An unformed node's next step towards a group that its peers are in, if they are in one.
    pub fn step_towards_group(self, answers: &[Greeting]) -> Result<Option<Step>, Halt> {
        let (Self { config, identity: own, .. }, known_groups) = (self, known_groups(answers));
        if let Some(KnownGroup { charter, roll, members, .. }) =
            known_groups.iter().find(|known| known.members.get_node(&own.node.0).is_some())
        {
            self.check_protocol(members)?;
            return Ok(Some(Step::Adopt(charter.clone(), roll.clone())));
        }
        let is_client_port = |address: &&String| {
            answers.iter().any(|(peer, reply)| {
                peer.name == **address && reply.as_ref().is_err_and(|why| why == NO_PEER_PORT)
            })
        };
        if let Some(address) = config.join.iter().find(is_client_port) {
            let why = format!("{address} is not a peer port; give --join the peer address of a member");
            return Err(Refusal::Denied(why).into());
        }
        let Some(KnownGroup { peer, reply, charter, members, .. }) =
            known_groups.iter().max_by_key(|known| (known.reply.is_master, known.roll.vlsn))
        else {
            return Ok(None);
        };
        let (group, name) = (charter.group, &own.name);
        let admission = format!(
            "the master of group {group}, which {} is in, to admit this node",
            reply.name.escape_debug()
        );
        let record = members.named(name).next().map(|(_, record)| record);
        let is_foreign = own.seed.is_some() || !self.is_meant_for(charter, members);
        let is_unlisted = record.is_none()
            && config.join.is_empty()
            && !members.nodes().any(|(_, record)| record.is_nameless());
        // While another new node answers, the peer that has a group may be the one that is misplaced. And
        // only a master is sure to know of a seat that has just been added.
        let all_formed = replies(answers).all(|reply| reply.charter.is_some());
        if (is_foreign && all_formed) || (is_unlisted && reply.is_master) {
            let (path, name, peer) = (self.path.into(), name.clone(), peer.name.clone());
            return Err(Refusal::Stranger { path, name, peer, group }.into());
        } else if is_foreign || is_unlisted {
            return Ok(Some(Step::WaitFor(format!(
                "{} to leave group {group}, which has no place for this node",
                peer.name
            ))));
        }
        self.check_protocol(members)?;
        let waiting_for = match record.filter(|record| {
            !config.join.is_empty()
                && record
                    .former_addresses
                    .iter()
                    .chain([&record.address])
                    .all(|known| known != config.peer_address())
        }) {
            Some(MemberRecord { address, .. }) => format!(
                "{admission}, which it looks for at {address}; if that is elsewhere, run `member update {name} {}`",
                config.peer_address()
            ),
            None => format!("{admission}; that takes a majority of its members"),
        };
        Ok(Some(Step::AskToJoin { group, peer: (*peer).clone(), node: NodeId(reply.node), waiting_for }))
    }

    /// Decides an unformed node's next step. `fresh` becomes the group's id if this node founds it.
    pub fn step(self, answers: &[Greeting], fresh: GroupId) -> Result<Step, Halt> {
        if let Some(step) = self.step_towards_group(answers)? {
            return Ok(step);
        } else if self.config.join.is_empty() && self.identity.roll.is_none() {
            return Ok(self.found(answers, fresh));
        }
        let obstacle = |(peer, reply): &Greeting| {
            format!("{} ({})", peer.address, reply.as_ref().err().map_or("it is in no group", |why| why))
        };
        let obstacles: Vec<_> = answers.iter().map(obstacle).collect();
        Ok(Step::WaitFor(format!("a member of the group at {}", obstacles.join(" or "))))
    }

    fn found(self, answers: &[Greeting], fresh: GroupId) -> Step {
        let (own, names) = (self.identity, self.config.names());
        let seed = own
            .seed
            .into_iter()
            .chain(replies(answers).filter_map(|reply| reply.seed.map(Seed::from)))
            .next();
        let mut ids = BTreeMap::from([(own.name.as_str(), own.node)]);
        let mut obstacles = Vec::new();
        for (Peer { name, address }, reply) in answers {
            let obstacle = match reply {
                Err(cause) => cause.clone(),
                Ok(reply) if reply.name != *name => format!("it answers as {}", reply.name.escape_debug()),
                Ok(reply) if reply.seed.is_some_and(|theirs| Some(theirs.into()) != seed) => {
                    "it was restored from another backup".into()
                }
                Ok(reply) if reply.is_returning => "it waits for a group that exists already".into(),
                Ok(reply) if reply.names != names => {
                    format!("its --peers names {}", reply.names.join(", ").escape_debug())
                }
                Ok(reply) if ids.values().any(|id| id.0 == reply.node) => "its directory is a copy".into(),
                Ok(reply) => {
                    ids.insert(name, NodeId(reply.node));
                    continue;
                }
            };
            obstacles.push(format!("{name} at {address} ({obstacle})"));
        }
        if !obstacles.is_empty() {
            return Step::WaitFor(obstacles.join(" and "));
        } else if names[0] != own.name {
            return Step::WaitFor(format!("{} to found the group", names[0]));
        }
        let protocol = replies(answers).map(HelloReply::speaks).fold(self.config.protocol, u32::min);
        let records = self
            .config
            .peers
            .iter()
            .map(|peer| (ids[&*peer.name].0, MemberRecord::new(peer.clone(), protocol)));
        let membership = encode_membership(&members::of_voters(records.collect()));
        let roll = Roll { vlsn: Vlsn(0), membership: membership.clone() };
        Step::Adopt(Charter { group: fresh, membership, seed, superseded: Vec::new() }, roll)
    }
}

#[cfg(test)]
mod tests;
