//! How a group comes to be, and how a node finds that it does not belong to the one around it.
//!
//! Nodes ask each other who they are. Once the member whose name sorts first has heard from all the
//! others, and none is in a group, it draws a group id and writes the *charter*: the members' ids.
//! The others adopt the charter from any peer that has it, if it lists their own id. A node that
//! has lost its data has a new id, so it can never vote or acknowledge as its predecessor. It adopts
//! the charter once the master has admitted it.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use matchpoint_engine::{Charter, Identity, Seed};
use matchpoint_vlsn::{GroupId, NodeId};

use crate::connections::{Lanes, cause, within};
use crate::types::{Membership, decode_membership, encode_membership};
use crate::{Config, Halt, Peer, proto};

/// Or the time limit of a vote, if that is longer.
const HELLO_TIMEOUT: Duration = Duration::from_millis(500);

/// A data directory that does not fit the node's settings or its peers.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error(
        "data directory {path} belongs to node {owner}, not {name}; use --name {owner}, or another directory"
    )]
    OtherNode { path: String, owner: String, name: String },
    #[error(
        "data directory {path} belongs to group {group} of {members}, but this node was started with {given}; \
         give --peers the same names, or use an empty directory"
    )]
    OtherMembers { path: String, group: GroupId, members: String, given: String },
    #[error(
        "data directory {path} belongs to group {group}, but its peers are in group {theirs}; \
         check --peers and --data-dir"
    )]
    OtherGroup { path: String, group: GroupId, theirs: GroupId },
    #[error(
        "{peer} is in group {group}, which formed without the node in data directory {path}; \
         to have {name} rejoin that group, give it an empty directory and the same --peers as the others"
    )]
    Stranger { path: String, name: String, peer: String, group: GroupId },
}

/// A peer, and what it said or why it did not.
pub(crate) type Answer = (Peer, Result<proto::HelloReply, String>);

/// Asks every other member who it is.
pub(crate) async fn survey(config: &Config, members: &[Lanes]) -> Vec<Answer> {
    let limit = HELLO_TIMEOUT.max(config.timers.election_min);
    let ask = |lanes: &Lanes| {
        let (peer, mut client) = (lanes.peer.clone(), lanes.control.clone());
        async move { (peer, within(limit, client.hello(proto::HelloRequest {})).await.map_err(|s| cause(&s))) }
    };
    join_all(members.iter().filter(|lanes| lanes.peer.name != config.name).map(ask)).await
}

pub(crate) fn introduce(config: &Config, identity: Identity) -> proto::HelloReply {
    let Identity { node, name, charter, seed, .. } = identity;
    let charter = charter.map(|Charter { group, membership, seed }| proto::hello_reply::Charter {
        group: group.0,
        membership,
        seed: seed.map(Into::into),
    });
    let (names, seed) = (config.names(), seed.map(Into::into));
    proto::HelloReply { node: node.0, name, names, charter, seed, ..Default::default() }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Step {
    WaitFor(String),
    Adopt(Charter),
}

/// The decisions of one node, whose data directory is at `path`.
pub(crate) struct Formation<'a> {
    pub config: &'a Config,
    pub identity: &'a Identity,
    pub path: String,
}

impl Formation<'_> {
    /// Checks the directory against the node's settings.
    pub fn check_settings(&self) -> Result<(), Halt> {
        if self.identity.name != self.config.name {
            let (owner, name) = (self.identity.name.clone(), self.config.name.clone());
            return Err(Refusal::OtherNode { path: self.path.clone(), owner, name }.into());
        }
        self.identity.charter.as_ref().map_or(Ok(()), |charter| self.check_names(charter))
    }

    fn check_names(&self, charter: &Charter) -> Result<(), Halt> {
        let membership = decode_membership(&charter.membership)?;
        let mut members: Vec<_> = membership.nodes().map(|(_, peer)| peer.name.clone()).collect();
        members.sort();
        if members == self.config.names() {
            return Ok(());
        }
        let (members, given) = (members.join(", "), self.config.names().join(", "));
        Err(Refusal::OtherMembers { path: self.path.clone(), group: charter.group, members, given }.into())
    }

    /// Checks the node against its peers. A formed node is the stranger if a majority is in one other
    /// group, and an unformed one if the group has formed without it and would not admit it.
    pub fn check_peers(&self, answers: &[Answer]) -> Result<(), Halt> {
        let Some(Charter { group, .. }) = self.identity.charter else {
            return self.find_charter(answers).map(drop);
        };
        let groups = || charters(answers).map(|(.., charter)| charter.group);
        let is_majority =
            |other| groups().filter(|&found| found == other).count() * 2 > self.config.peers.len();
        match groups().find(|&other| other != group && is_majority(other)) {
            Some(theirs) => Err(Refusal::OtherGroup { path: self.path.clone(), group, theirs }.into()),
            None => Ok(()),
        }
    }

    /// Finds the charter of a group that lists this unformed node, if a peer has it.
    fn find_charter(&self, answers: &[Answer]) -> Result<Option<Charter>, Halt> {
        let own = self.identity;
        for (_, reply, charter) in charters(answers) {
            for membership in [charter.membership.clone()].into_iter().chain(reply.membership.clone()) {
                if decode_membership(&membership)?.get_node(&own.node.0).is_some() {
                    return self.check_names(&charter).map(|()| Some(charter));
                }
            }
        }
        // While another new node answers, the peer that has a group may be the one that is misplaced.
        let all_formed = answers.iter().flat_map(|(_, reply)| reply).all(|reply| reply.charter.is_some());
        if let Some((peer, _, charter)) = charters(answers).next().filter(|_| all_formed)
            && (own.seed.is_some() || self.check_names(&charter).is_err())
        {
            let (path, name, peer) = (self.path.clone(), own.name.clone(), peer.name.clone());
            return Err(Refusal::Stranger { path, name, peer, group: charter.group }.into());
        }
        Ok(None)
    }

    /// Decides an unformed node's next step. `fresh` becomes the group's id if this node founds it.
    pub fn step(&self, answers: &[Answer], fresh: GroupId) -> Result<Step, Halt> {
        if let Some(charter) = self.find_charter(answers)? {
            return Ok(Step::Adopt(charter));
        }
        if let Some((peer, _, Charter { group, .. })) = charters(answers).next() {
            return Ok(Step::WaitFor(format!(
                "the master of group {group}, which {} is in, to admit this node; that takes a majority of its members",
                peer.name
            )));
        }
        let (own, names) = (self.identity, self.config.names());
        let seeds =
            answers.iter().flat_map(|(_, reply)| reply).filter_map(|reply| reply.seed.map(Seed::from));
        let seed = own.seed.into_iter().chain(seeds).next();
        let mut ids = BTreeMap::from([(own.name.as_str(), own.node)]);
        let mut obstacles = Vec::new();
        for (Peer { name, address }, reply) in answers {
            let obstacle = match reply {
                Err(cause) => cause.clone(),
                Ok(reply) if reply.name != *name => format!("it answers as {}", reply.name.escape_debug()),
                Ok(reply) if reply.seed.is_some_and(|theirs| Some(theirs.into()) != seed) => {
                    "it was restored from another backup".into()
                }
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
            return Ok(Step::WaitFor(obstacles.join(" and ")));
        }
        if names[0] != own.name {
            return Ok(Step::WaitFor(format!("{} to found the group", names[0])));
        }
        let peers: BTreeMap<_, _> =
            self.config.peers.iter().map(|peer| (ids[&*peer.name].0, peer.clone())).collect();
        let membership =
            Membership::new(vec![peers.keys().copied().collect()], peers).expect("every voter is listed");
        Ok(Step::Adopt(Charter { group: fresh, membership: encode_membership(&membership), seed }))
    }
}

fn charters(answers: &[Answer]) -> impl Iterator<Item = (&Peer, &proto::HelloReply, Charter)> {
    answers.iter().filter_map(|(peer, reply)| {
        let reply = reply.as_ref().ok()?;
        let proto::hello_reply::Charter { group, membership, seed } = reply.charter.clone()?;
        Some((peer, reply, Charter { group: GroupId(group), membership, seed: seed.map(Into::into) }))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn peer(number: u64) -> Peer {
        Peer { name: format!("n{number}"), address: format!("host{number}:1") }
    }

    fn config(number: u64) -> Config {
        let (timers, check_interval, engine) = Default::default();
        Config {
            client_address: String::new(),
            name: peer(number).name,
            peers: (1..=3).map(peer).collect(),
            timers,
            priority: crate::DEFAULT_PRIORITY,
            check_interval,
            engine,
        }
    }

    fn identity(number: u64, charter: Option<&Charter>) -> Identity {
        Identity { charter: charter.cloned(), ..Identity::new(NodeId(number * 11), peer(number).name) }
    }

    fn answer(number: u64, charter: Option<&Charter>) -> Answer {
        (peer(number), Ok(introduce(&config(number), identity(number, charter))))
    }

    fn silent(number: u64) -> Answer {
        (peer(number), Err("refused".into()))
    }

    fn step(number: u64, identity: &Identity, answers: &[Answer]) -> Result<Step, Halt> {
        Formation { config: &config(number), identity, path: "dir".into() }.step(answers, GroupId(7))
    }

    fn charter() -> Charter {
        match step(1, &identity(1, None), &[answer(2, None), answer(3, None)]) {
            Ok(Step::Adopt(charter)) => charter,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn only_the_first_name_founds_and_only_when_all_have_met() {
        let waiting = |text: &str| Step::WaitFor(text.into());
        let first = step(1, &identity(1, None), &[answer(2, None), silent(3)]);
        assert_eq!(first.unwrap(), waiting("n3 at host3:1 (refused)"));
        let second = step(2, &identity(2, None), &[answer(1, None), answer(3, None)]);
        assert_eq!(second.unwrap(), waiting("n1 to found the group"));
    }

    #[test]
    fn a_first_member_adopts_the_charter_from_any_peer() {
        let step = step(3, &identity(3, None), &[silent(1), answer(2, Some(&charter()))]);
        assert_eq!(step.unwrap(), Step::Adopt(charter()));
    }

    #[test]
    fn a_wiped_node_founds_no_second_group_and_joins_once_it_is_admitted() {
        let wiped = Identity { node: NodeId(99), ..identity(1, None) };
        let mut second = answer(2, Some(&charter()));
        for third in [silent(3), answer(3, None)] {
            let waiting = step(1, &wiped, &[second.clone(), third]).unwrap();
            assert!(matches!(waiting, Step::WaitFor(text) if text.contains("to admit this node")));
        }
        let admitted =
            Membership::new(vec![[22].into()], BTreeMap::from([(22, peer(2)), (99, peer(1))])).unwrap();
        second.1.as_mut().unwrap().membership = Some(encode_membership(&admitted));
        assert_eq!(step(1, &wiped, &[second, silent(3)]).unwrap(), Step::Adopt(charter()));
    }

    #[test]
    fn a_group_starts_from_one_backup_and_a_restored_node_joins_no_other_group() {
        let seed = |revision| Some(Seed { revision, checksum: 1 });
        let seeded = |number, revision| Identity { seed: seed(revision), ..identity(number, None) };
        let from =
            |number, revision| (peer(number), Ok(introduce(&config(number), seeded(number, revision))));
        let founded = step(1, &identity(1, None), &[from(2, 5), answer(3, None)]).unwrap();
        assert_eq!(founded, Step::Adopt(Charter { seed: seed(5), ..charter() }));
        let waiting = step(1, &identity(1, None), &[from(2, 5), from(3, 6)]).unwrap();
        assert_eq!(waiting, Step::WaitFor("n3 at host3:1 (it was restored from another backup)".into()));
        let late = Identity { node: NodeId(99), ..seeded(1, 5) };
        let refused = step(1, &late, &[answer(2, Some(&charter())), silent(3)]);
        assert!(matches!(refused, Err(Halt::Refusal(Refusal::Stranger { .. }))));
    }

    #[test]
    fn a_peer_with_another_name_or_other_peers_holds_up_the_group() {
        let (_, as_third) = answer(3, None);
        let mut other_peers = answer(3, None);
        other_peers.1.as_mut().unwrap().names.pop();
        let expected = "n2 at host2:1 (it answers as n3) and n3 at host3:1 (its --peers names n1, n2)";
        let step = step(1, &identity(1, None), &[(peer(2), as_third), other_peers]);
        assert_eq!(step.unwrap(), Step::WaitFor(expected.into()));
    }

    #[test]
    fn only_the_minority_counts_as_foreign() {
        let (ours, theirs) = (charter(), Charter { group: GroupId(8), ..charter() });
        let formation =
            Formation { config: &config(1), identity: &identity(1, Some(&ours)), path: "dir".into() };
        formation.check_peers(&[answer(2, Some(&theirs)), silent(3)]).unwrap();
        assert!(formation.check_peers(&[answer(2, Some(&theirs)), answer(3, Some(&theirs))]).is_err());
    }
}
