//! The list of members, with what each has said of itself. That is asked for, and not logged.

use std::collections::BTreeMap;

use matchpoint_vlsn::{GroupId, NodeId};
use parking_lot::Mutex;

use crate::member::Member;
use crate::membership::discovery::{Greeting, greet_all, replies};
use crate::proto::HelloReply;
use crate::raft::members::{MemberRecord, MembersExt};
use crate::raft::types::Members;

/// What each name last said.
#[derive(Default)]
pub(crate) struct LastReplies(Mutex<BTreeMap<String, HelloReply>>);

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Listed {
    pub id: NodeId,
    /// Its id as text, if it was added with no name and is still expected.
    pub name: String,
    pub votes: bool,
    pub is_read_replica: bool,
    /// Whether it has been added, and no node has taken the place yet.
    pub is_expected: bool,
    /// Absent unless it has just been asked.
    pub answers: Option<bool>,
    pub peer_address: String,
    /// Absent if this node has not reached the member since it started.
    pub client_address: Option<String>,
    /// The newest protocol that it speaks. Absent likewise.
    pub speaks: Option<u32>,
    /// The one that the group has agreed on.
    pub protocol: u32,
}

impl LastReplies {
    /// Returns whether every member has now been heard at some time.
    pub fn note(&self, group: GroupId, answers: &[Greeting]) -> bool {
        let mut told = self.0.lock();
        told.retain(|name, _| answers.iter().any(|(peer, _)| peer.name == *name));
        for (peer, reply) in answers {
            let is_member =
                |reply: &&HelloReply| reply.name == peer.name && reply.group().is_none_or(|own| own == group);
            told.extend(
                reply.as_ref().ok().filter(is_member).map(|reply| (peer.name.clone(), reply.clone())),
            );
        }
        told.len() == answers.len()
    }
}

impl Member {
    /// The newest membership that this node knows, by id, without asking anyone.
    pub fn listed(&self) -> Vec<Listed> {
        self.formed.get().map_or_else(Vec::new, |formed| self.list(&self.known_members(formed)))
    }

    /// As [`listed`](Self::listed), after asking those that it has never heard. `None` until it is in a group.
    pub async fn members(&self) -> Option<Vec<Listed>> {
        let formed = self.formed.get()?;
        let members = self.known_members(formed);
        let is_unheard = |name: &String| name != self.name() && !self.told.0.lock().contains_key(name);
        if members.names().iter().any(is_unheard) {
            self.told.note(
                formed.address_book.group,
                &greet_all(&self.config, &formed.address_book.connections()).await,
            );
        }
        Some(self.list(&members))
    }

    /// As [`members`](Self::members), after asking each of them.
    pub async fn call_members(&self) -> Option<Vec<Listed>> {
        let formed = self.formed.get()?;
        let members = self.refresh_addresses(formed);
        let answers = greet_all(&self.config, &formed.address_book.connections()).await;
        self.told.note(formed.address_book.group, &answers);
        let answered = |id: NodeId| id == self.id || replies(&answers).any(|reply| reply.node == id.0);
        Some(
            self.list(&members)
                .into_iter()
                .map(|listed| Listed { answers: Some(answered(listed.id)), ..listed })
                .collect(),
        )
    }

    pub(crate) fn list(&self, members: &Members) -> Vec<Listed> {
        let (own, located, told) = (self.introduce(), self.config.locate(members), self.told.0.lock());
        let list = |(&id, record): (&u64, &MemberRecord)| {
            let told = if record.name == own.name { Some(&own) } else { told.get(&record.name) };
            let is_current =
                |address: &&String| !address.is_empty() && !record.former_addresses.contains(address);
            let dialled = located
                .iter()
                .find(|peer| peer.name == record.name)
                .map_or(&record.address, |peer| &peer.address);
            Listed {
                id: NodeId(id),
                name: record.name.clone(),
                votes: members.votes(NodeId(id)),
                is_read_replica: record.is_read_replica,
                is_expected: record.alias == Some(NodeId(id)),
                peer_address: told
                    .map(|told| &told.peer_address)
                    .filter(is_current)
                    .unwrap_or(dialled)
                    .clone(),
                client_address: told
                    .map(|told| told.client_address.clone())
                    .filter(|address| !address.is_empty()),
                answers: None,
                speaks: told.map(HelloReply::speaks),
                protocol: members.protocol(),
            }
        };
        members.nodes().map(list).collect()
    }
}
