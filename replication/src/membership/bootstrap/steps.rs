//! Decides what a node that is in no group does next, from its settings and its peers' replies. It does no
//! I/O.

use std::collections::BTreeMap;

use matchpoint_engine::{Charter, CommittedMembership, Seed};
use matchpoint_vlsn::{GroupId, NodeId, Vlsn};

use crate::config::peer::Peer;
use crate::membership::identity_check::NodeSetup;
use crate::proto::HelloReply;
use crate::raft::members::{MemberRecord, MembersExt, all_voters, decode_membership, encode_membership};
use crate::raft::types::Members;
use crate::runtime::errors::{Halt, Refusal};
use crate::transport::hello::{Greeting, NO_PEER_PORT, replies};

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum BootstrapStep {
    /// Wait for what the text names, and greet the peers again.
    WaitFor(String),
    /// Ask `group` for admission. `peer` is a member, and `node` its id.
    AskToJoin { group: GroupId, peer: Peer, node: NodeId, waiting_for: String },
    /// Enter the group with this charter and this committed membership.
    Adopt(Charter, CommittedMembership),
}

/// What a peer knows of its group.
struct KnownGroup<'a> {
    peer: &'a Peer,
    reply: &'a HelloReply,
    charter: Charter,
    committed: CommittedMembership,
    members: Members,
}

/// Leaves out the groups that another has replaced.
fn known_groups(answers: &[Greeting]) -> Vec<KnownGroup<'_>> {
    let superseded: Vec<_> =
        replies(answers).filter_map(HelloReply::decoded_charter).flat_map(|c| c.superseded).collect();
    let known_groups = answers.iter().filter_map(|(peer, reply)| {
        let reply = reply.as_ref().ok()?;
        let (charter, (committed, members)) = reply.decoded_charter().zip(reply.committed_members())?;
        Some(KnownGroup { peer, reply, charter, committed, members })
    });
    known_groups.filter(|known| !superseded.contains(&known.charter.group)).collect()
}

impl NodeSetup<'_> {
    /// Whether the node's settings are meant for this group. That can be told only until the group's names
    /// first change: until then, a founder's `--peers` has exactly those names.
    pub fn is_meant_for(self, charter: &Charter, members: &Members) -> bool {
        let Self { config, identity, .. } = self;
        let founders = decode_membership(&charter.membership).map(|founders| founders.names());
        !config.join.is_empty()
            || identity.roll.is_some()
            || founders.is_ok_and(|founders| founders == config.names() || founders != members.names())
    }

    /// An unformed node's next step towards a group that its peers are in, if they are in one.
    pub fn step_towards_group(self, answers: &[Greeting]) -> Result<Option<BootstrapStep>, Halt> {
        let Self { config, identity: own, .. } = self;
        let known_groups = known_groups(answers);
        if let Some(KnownGroup { charter, committed, members, .. }) =
            known_groups.iter().find(|known| known.members.get_node(&own.node.0).is_some())
        {
            self.check_protocol(members)?;
            return Ok(Some(BootstrapStep::Adopt(charter.clone(), committed.clone())));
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
            known_groups.iter().max_by_key(|known| (known.reply.is_master, known.committed.vlsn))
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
        // only a master is sure to know of a member that has just been added.
        let all_formed = replies(answers).all(|reply| reply.charter.is_some());
        if (is_foreign && all_formed) || (is_unlisted && reply.is_master) {
            let (path, name, peer) = (self.path.into(), name.clone(), peer.name.clone());
            return Err(Refusal::Stranger { path, name, peer, group }.into());
        } else if is_foreign || is_unlisted {
            return Ok(Some(BootstrapStep::WaitFor(format!(
                "{} to leave group {group}, which has no place for this node",
                peer.name
            ))));
        }
        self.check_protocol(members)?;
        let is_elsewhere = |record: &&MemberRecord| {
            let mut known = record.former_addresses.iter().chain([&record.address]);
            !config.join.is_empty() && known.all(|known| known != config.peer_address())
        };
        let waiting_for = match record.filter(is_elsewhere) {
            Some(MemberRecord { address, .. }) => format!(
                "{admission}, which it looks for at {address}; if that is elsewhere, run `member update {name} {}`",
                config.peer_address()
            ),
            None => format!("{admission}; that takes a majority of its members"),
        };
        Ok(Some(BootstrapStep::AskToJoin {
            group,
            peer: (*peer).clone(),
            node: NodeId(reply.node),
            waiting_for,
        }))
    }

    /// Decides an unformed node's next step. `fresh` becomes the group's id if this node founds it.
    pub fn step(self, answers: &[Greeting], fresh: GroupId) -> Result<BootstrapStep, Halt> {
        if let Some(step) = self.step_towards_group(answers)? {
            return Ok(step);
        } else if self.config.join.is_empty() && self.identity.roll.is_none() {
            return Ok(self.found(answers, fresh));
        }
        let obstacle = |(peer, reply): &Greeting| {
            format!("{} ({})", peer.address, reply.as_ref().err().map_or("it is in no group", |why| why))
        };
        // `--peers` and `--join` may name the same address.
        let mut obstacles: Vec<_> = answers.iter().map(obstacle).collect();
        obstacles.dedup();
        Ok(BootstrapStep::WaitFor(format!("a member of the group at {}", obstacles.join(" or "))))
    }

    /// Founds the group, if this node's name sorts first and every peer is ready.
    fn found(self, answers: &[Greeting], fresh: GroupId) -> BootstrapStep {
        let own = self.identity;
        let names = self.config.names();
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
            return BootstrapStep::WaitFor(obstacles.join(" and "));
        } else if names[0] != own.name {
            return BootstrapStep::WaitFor(format!("{} to found the group", names[0]));
        }
        let protocol = replies(answers).map(HelloReply::speaks).fold(self.config.protocol, u32::min);
        let records = self
            .config
            .peers
            .iter()
            .map(|peer| (ids[&*peer.name].0, MemberRecord::new(peer.clone(), protocol)));
        let membership = encode_membership(&all_voters(records.collect()));
        let committed = CommittedMembership { vlsn: Vlsn(0), membership: membership.clone() };
        BootstrapStep::Adopt(Charter { group: fresh, membership, seed, superseded: Vec::new() }, committed)
    }
}
