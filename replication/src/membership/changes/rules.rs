//! Decides which changes of the members a master makes, and why it refuses the others. It does no I/O.
//!
//! The main rule is that no change may cost the group its quorum: the voters that are at work now must be a
//! majority of the voters after the change.

use std::collections::BTreeSet;

use matchpoint_vlsn::NodeId;

use crate::config::peer::Peer;
use crate::config::protocol::CHANGING_MEMBERS;
use crate::membership::precheck::Precheck;
use crate::proto::Denial;
use crate::proto::change::{Action, Add, Who};
use crate::proto::denial::Kind;
use crate::raft::members::{MemberRecord, MembersExt, decode_membership};
use crate::raft::quorum::is_majority;
use crate::raft::types::ChangeMembers;
use crate::transport::hello::{Greeting, replies};

pub const MAX_VOTERS: usize = 9;
pub const MAX_MEMBERS: usize = 16;
/// A member's record keeps at most this many of its former addresses.
const MAX_FORMER_ADDRESSES: usize = 8;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum ChangePlan {
    /// The members are as asked, or will be by the master's own doing.
    Done,
    /// The change would cut the master off, so another has to make it.
    HandOver,
    /// The change to propose, and the text of its event.
    Propose(ChangeMembers, String),
}

pub(super) struct ChangeRules<'a> {
    pub precheck: &'a Precheck,
    pub master: NodeId,
    /// The members that would accept a hand-over.
    pub willing: &'a BTreeSet<NodeId>,
    /// What answers at the address that the change names, if it names one.
    pub found: Option<&'a Greeting>,
    /// Whether an earlier attempt may have made this change already.
    pub is_repeated: bool,
}

/// Checks the name and the address again on the master. The request may come straight from the peer port, and
/// whatever is committed ends up in every member's identity file.
fn check_form(who: Option<&Who>, action: &Action) -> Result<(), String> {
    if let Some(Who::Name(name)) = who {
        Peer::parse_name(name)?;
    }
    match action {
        Action::Add(Add { id: 0, .. }) => Err("a member's id cannot be 0".into()),
        Action::Add(Add { address, .. }) | Action::Update(address) => match Peer::parse_reachable(address)? {
            parsed if parsed == *address => Ok(()),
            parsed => Err(format!("write the address as {parsed}")),
        },
        Action::Remove(_) | Action::Promote(_) => Ok(()),
    }
}

impl ChangeRules<'_> {
    pub fn decide(&self, who: Option<&Who>, action: &Action) -> Result<ChangePlan, Denial> {
        assert!(!self.precheck.members.is_joint(), "a precheck has one set of voters");
        self.check_protocol()?;
        check_form(who, action).map_err(|why| Kind::BadAddress.because(why))?;
        let members = &self.precheck.members;
        let record = members.nodes().find(|&(&id, record)| match who {
            Some(Who::Name(name)) => record.name == *name,
            Some(Who::Id(wanted)) => id == *wanted || record.alias == Some(NodeId(*wanted)),
            None => false,
        });
        match (action, record.map(|(_, record)| record)) {
            (Action::Add(add), record) => self.add(who, record, add),
            (Action::Remove(_), Some(record)) => self.remove(&record.name),
            (Action::Remove(_), None) if self.is_repeated => Ok(ChangePlan::Done),
            (Action::Promote(_), Some(record)) => self.promote(&record.name),
            (Action::Update(address), Some(record)) => self.update(record, address),
            (_, None) => {
                let asked = match who {
                    Some(Who::Id(id)) => format!("with the id {id:x}"),
                    Some(Who::Name(name)) => format!("{name:?}"),
                    None => "without a name".into(),
                };
                Err(Kind::NotFound.because(format!(
                    "there is no member {asked}; the members are {}",
                    members.names().join(", ")
                )))
            }
        }
    }

    fn check_protocol(&self) -> Result<(), Denial> {
        let Precheck { members, answers, .. } = self.precheck;
        if members.protocol() >= CHANGING_MEMBERS {
            return Ok(());
        }
        let is_behind =
            |(_, reply): &&Greeting| !reply.as_ref().is_ok_and(|reply| reply.speaks() >= CHANGING_MEMBERS);
        let behind: Vec<_> = answers.iter().filter(is_behind).map(|(peer, _)| peer.name.as_str()).collect();
        Err(match behind.is_empty() {
            true => Kind::Unsettled.because("the members have yet to agree on their protocol"),
            false => Kind::NotYet.because(format!(
                "members can change only once all have run with protocol {CHANGING_MEMBERS}; start {} with this release, and without --protocol",
                behind.join(", ")
            )),
        })
    }

    fn found_node(&self) -> Option<NodeId> {
        Some(NodeId(self.found?.1.as_ref().ok()?.node))
    }

    /// Refuses an address that a member other than `name` has, or answers at.
    fn check_address(&self, name: &str, address: &str) -> Result<(), Denial> {
        let has_it = |&(&id, record): &(&u64, &MemberRecord)| {
            record.address == address || self.found_node() == Some(NodeId(id))
        };
        match self.precheck.members.nodes().filter(has_it).find(|(_, record)| record.name != name) {
            Some((_, MemberRecord { name, .. })) => Err(Kind::AddressTaken
                .because(format!("{address} is the address of {name}; give each member one of its own"))),
            None => Ok(()),
        }
    }

    /// The former addresses of `name`, once it is at `address`: any other that a member's settings, the
    /// charter or `known` gives for it. They may be those of an earlier member of that name.
    fn former_addresses<'a>(
        &self,
        name: &str,
        address: &str,
        known: impl Iterator<Item = &'a String>,
    ) -> Vec<String> {
        let mut all = Vec::new();
        for reply in replies(&self.precheck.answers) {
            let given = reply.names.iter().zip(&reply.addresses).filter(|(given, _)| *given == name);
            all.extend(given.map(|(_, address)| address.clone()));
            if let Some(founders) =
                reply.charter.as_ref().and_then(|first| decode_membership(&first.membership).ok())
            {
                all.extend(founders.named(name).map(|(_, record)| record.address.clone()));
            }
        }
        all.extend(known.cloned());
        let mut seen = BTreeSet::from([address.to_owned()]);
        all.into_iter().filter(|old| seen.insert(old.clone())).take(MAX_FORMER_ADDRESSES).collect()
    }

    fn check_voter_limit(&self) -> Result<(), Denial> {
        let records = self.precheck.members.nodes().filter(|(_, record)| !record.is_read_replica);
        if records.map(|(_, record)| &record.name).collect::<BTreeSet<_>>().len() >= MAX_VOTERS {
            return Err(
                Kind::TooMany.because(format!("a group has at most {MAX_VOTERS} voters; remove one first"))
            );
        }
        Ok(())
    }

    /// Refuses unless the members that are present, less `name`, are a majority of `voters`.
    fn check_quorum(&self, doing: &str, voters: &BTreeSet<NodeId>, name: &str) -> Result<(), Denial> {
        let Precheck { members, present, .. } = self.precheck;
        let name_of = |node: &NodeId| members.get_node(&node.0).map_or("", |record| &record.name);
        let absent: Vec<_> =
            voters.iter().filter(|node| !present.contains(node) || name_of(node) == name).collect();
        let all = voters.len();
        let counted = all - absent.len();
        if is_majority(counted, all) {
            return Ok(());
        }
        let away: Vec<_> = absent.into_iter().map(name_of).filter(|other| *other != name).collect();
        let remedy = match away.is_empty() {
            true => "stop every member, and start them with the new address in --peers".into(),
            false => format!("bring back or remove {} first", away.join(", ")),
        };
        Err(Kind::CostsQuorum.because(format!(
            "{doing} would leave {counted} of {all} voters at work, which is no majority; {remedy}"
        )))
    }

    fn add(&self, who: Option<&Who>, record: Option<&MemberRecord>, add: &Add) -> Result<ChangePlan, Denial> {
        let Precheck { members, answers, .. } = self.precheck;
        let node = NodeId(add.id);
        let name = if let Some(Who::Name(name)) = who { name.clone() } else { node.to_string() };
        let is_waiting = |record: &MemberRecord| record.is_nameless() && record.address == add.address;
        if members.nodes().any(|(&id, record)| {
            id == add.id || record.alias == Some(node) || (add.is_joining && is_waiting(record))
        }) {
            return Ok(ChangePlan::Done);
        } else if let Some(record) = record {
            let is_running = members.named(&name).any(|(id, _)| self.precheck.reply_of(id).is_some());
            let is_same = (&record.address, record.is_read_replica) == (&add.address, add.is_read_replica);
            return match if add.is_joining { !is_running } else { is_same } {
                true => Ok(ChangePlan::Done),
                false => Err(Kind::NameTaken.because(format!(
                    "{name} is a member already, at {}; choose another name",
                    record.address
                ))),
            };
        }
        self.check_address(&name, &add.address)?;
        let own =
            answers.iter().find(|(_, reply)| reply.as_ref().is_ok_and(|reply| reply.node == self.master.0));
        let (own, _) = own.expect("a precheck has the master");
        let recorded = members.get_node(&self.master.0);
        if Peer::parse_reachable(&own.address).is_err() {
            return Err(Kind::BadAddress.because(format!(
                "{} has no address at which a new member could reach it; restart it with --peer-advertise",
                own.name
            )));
        } else if recorded.is_some_and(|record| record.address != own.address) {
            // The new member would look for the master at the outdated address in the record.
            return Err(Kind::Unsettled.because("the master has yet to record its own new address"));
        } else if members.names().len() >= MAX_MEMBERS {
            return Err(
                Kind::TooMany.because(format!("a group has at most {MAX_MEMBERS} members; remove one first"))
            );
        } else if !add.is_read_replica {
            self.check_voter_limit()?;
        }
        if add.is_joining && self.found_node() != Some(node) {
            let why = self
                .found
                .and_then(|(_, reply)| reply.as_ref().err())
                .map_or("another node answers there", |why| why);
            return Err(Kind::NotYet.because(format!(
                "the master cannot reach {name} at {} ({why}); check --peer-listen and --peer-advertise",
                add.address
            )));
        }
        let role = if add.is_read_replica { "as a read replica" } else { "to vote once it has caught up" };
        let text = format!("{name} is added at {}, {role}", add.address);
        let record = MemberRecord {
            is_read_replica: add.is_read_replica,
            former_addresses: self.former_addresses(&name, &add.address, std::iter::empty()),
            alias: (!add.is_joining).then_some(node),
            ..MemberRecord::new(Peer { name, address: add.address.clone() }, members.protocol())
        };
        Ok(ChangePlan::Propose(ChangeMembers::AddNodes([(add.id, record)].into()), text))
    }

    fn voters(&self) -> BTreeSet<NodeId> {
        self.precheck.members.voter_ids().map(NodeId).collect()
    }

    /// Refuses unless a voter other than `name` can be master.
    fn check_successor(&self, name: &str) -> Result<(), Denial> {
        let Precheck { members, present, .. } = self.precheck;
        let is_successor =
            |node: &NodeId| members.votes(*node) && members.named(name).all(|(id, _)| id != *node);
        if self.willing.intersection(present).any(is_successor) {
            return Ok(());
        }
        Err(Kind::CostsQuorum
            .because(format!("no voter but {name} is at work with a priority above 0; add one first")))
    }

    fn remove(&self, name: &str) -> Result<ChangePlan, Denial> {
        let members = &self.precheck.members;
        let (voting, others): (BTreeSet<_>, BTreeSet<_>) =
            members.named(name).map(|(id, _)| id).partition(|&id| members.votes(id));
        if !voting.is_empty() {
            self.check_successor(name)?;
            self.check_quorum(&format!("removing {name}"), &(&self.voters() - &voting), name)?;
        }
        if voting.contains(&self.master) {
            return Ok(ChangePlan::HandOver);
        }
        let ids = |nodes: BTreeSet<NodeId>| nodes.into_iter().map(|node| node.0).collect();
        let changes = vec![ChangeMembers::RemoveNodes(ids(others)), ChangeMembers::RemoveVoters(ids(voting))];
        Ok(ChangePlan::Propose(ChangeMembers::Batch(changes), format!("{name} is removed")))
    }

    /// This needs no check of the quorum: one more voter that is present never costs the majority.
    fn promote(&self, name: &str) -> Result<ChangePlan, Denial> {
        let members = &self.precheck.members;
        let Some((node, record)) =
            members.named(name).next().filter(|_| !members.named(name).any(|(id, _)| members.votes(id)))
        else {
            return match self.is_repeated {
                true => Ok(ChangePlan::Done),
                false => Err(Kind::VotesAlready.because(format!("{name} has a vote already"))),
            };
        };
        if record.is_read_replica {
            self.check_voter_limit()?;
        }
        if !self.precheck.caught_up.contains(&node) {
            return Err(Kind::NotCaughtUp
                .because(format!("{name} is away or behind; try again when it has caught up")));
        }
        let record = MemberRecord { is_read_replica: false, ..record.clone() };
        let changes = vec![
            ChangeMembers::SetNodes([(node.0, record)].into()),
            ChangeMembers::AddVoterIds([node.0].into()),
        ];
        Ok(ChangePlan::Propose(ChangeMembers::Batch(changes), format!("{name} is promoted, and votes")))
    }

    fn update(&self, record: &MemberRecord, address: &str) -> Result<ChangePlan, Denial> {
        let Precheck { members, answers, .. } = self.precheck;
        let name = record.name.as_str();
        let dialled = answers
            .iter()
            .find(|(peer, _)| peer.name == name)
            .map_or(&record.address, |(peer, _)| &peer.address);
        if record.address == address && dialled == address {
            return Ok(ChangePlan::Done);
        }
        self.check_address(name, address)?;
        let is_there = members.named(name).any(|(id, _)| self.found_node() == Some(id));
        if !is_there && !members.is_sole_voter(self.master) {
            self.check_quorum(
                &format!("moving {name} to {address}, where it does not answer,"),
                &self.voters(),
                name,
            )?;
            if members.named(name).any(|(id, _)| id == self.master) {
                return self.check_successor(name).map(|()| ChangePlan::HandOver);
            }
        }
        let former_addresses = self.former_addresses(
            name,
            address,
            [dialled, &record.address].into_iter().chain(&record.former_addresses),
        );
        let moved = MemberRecord { address: address.into(), former_addresses, ..record.clone() };
        let records = members.named(name).map(|(id, _)| (id.0, moved.clone())).collect();
        Ok(ChangePlan::Propose(ChangeMembers::SetNodes(records), format!("{name} is moved to {address}")))
    }
}
