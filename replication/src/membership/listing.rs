//! The list of members that operators see.
//!
//! The membership entry has each member's name, peer address and vote. Its client address and the protocol
//! that it speaks are not logged, so they come from its last reply to a greeting.

use std::collections::BTreeMap;

use matchpoint_vlsn::{GroupId, NodeId};
use parking_lot::Mutex;

use crate::membership::Membership;
use crate::membership::addresses::locate;
use crate::proto::HelloReply;
use crate::raft::members::{MemberRecord, MembersExt};
use crate::raft::types::Members;
use crate::transport::hello::{Greeting, replies};

/// Each member's last reply to a greeting, by name.
#[derive(Default)]
pub(super) struct LastReplies(Mutex<BTreeMap<String, HelloReply>>);

/// One member in the list.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Listed {
    pub id: NodeId,
    /// Its id as text, if it was added with no name and is still expected.
    pub name: String,
    pub votes: bool,
    pub is_read_replica: bool,
    /// Whether `member add` has announced it, and its node has yet to be admitted.
    pub is_expected: bool,
    /// Whether it answers. Absent unless it has just been greeted.
    pub answers: Option<bool>,
    pub peer_address: String,
    /// Absent if this node has not reached the member since it started.
    pub client_address: Option<String>,
    /// The newest protocol that it speaks. Absent likewise.
    pub speaks: Option<u32>,
    /// The protocol that the group has agreed on.
    pub protocol: u32,
}

impl LastReplies {
    /// Takes the answers of all other members. Returns whether each has now been heard at some time.
    pub fn note(&self, group: GroupId, answers: &[Greeting]) -> bool {
        let mut last = self.0.lock();
        last.retain(|name, _| answers.iter().any(|(peer, _)| peer.name == *name));
        for (peer, reply) in answers {
            let is_member =
                |reply: &&HelloReply| reply.name == peer.name && reply.group().is_none_or(|own| own == group);
            last.extend(
                reply.as_ref().ok().filter(is_member).map(|reply| (peer.name.clone(), reply.clone())),
            );
        }
        last.len() == answers.len()
    }
}

impl Membership {
    /// The newest membership that this node knows, by id, without asking anyone.
    pub fn list_known(&self) -> Vec<Listed> {
        self.list(&self.known_members())
    }

    /// As [`list_known`](Self::list_known), but it greets the members first if it has never heard one of
    /// them.
    pub async fn list_complete(&self) -> Vec<Listed> {
        let members = self.known_members();
        let is_unheard =
            |name: &String| name != self.local.name() && !self.last_replies.0.lock().contains_key(name);
        if members.names().iter().any(is_unheard) {
            let answers = self.greet_members().await;
            self.last_replies.note(self.consensus.group(), &answers);
        }
        self.list(&members)
    }

    /// Greets every member, and lists them with whether each has answered.
    pub async fn list_with_answers(&self) -> Vec<Listed> {
        let members = self.refresh_addresses();
        let answers = self.greet_members().await;
        self.last_replies.note(self.consensus.group(), &answers);
        let answered = |id: NodeId| id == self.local.id || replies(&answers).any(|reply| reply.node == id.0);
        let with_answer = |listed: Listed| Listed { answers: Some(answered(listed.id)), ..listed };
        self.list(&members).into_iter().map(with_answer).collect()
    }

    pub(super) fn list(&self, members: &Members) -> Vec<Listed> {
        let own = self.own_reply();
        let located = locate(&self.local.config, members);
        let last_replies = self.last_replies.0.lock();
        let list = |(&id, record): (&u64, &MemberRecord)| {
            let reply = if record.name == own.name { Some(&own) } else { last_replies.get(&record.name) };
            let is_current =
                |address: &&String| !address.is_empty() && !record.former_addresses.contains(address);
            let advertised = reply.map(|reply| &reply.peer_address).filter(is_current);
            let dialled = located.iter().find(|peer| peer.name == record.name).map(|peer| &peer.address);
            Listed {
                id: NodeId(id),
                name: record.name.clone(),
                votes: members.votes(NodeId(id)),
                is_read_replica: record.is_read_replica,
                is_expected: record.alias == Some(NodeId(id)),
                answers: None,
                peer_address: advertised.or(dialled).unwrap_or(&record.address).clone(),
                client_address: reply
                    .map(|reply| reply.client_address.clone())
                    .filter(|address| !address.is_empty()),
                speaks: reply.map(HelloReply::speaks),
                protocol: members.protocol(),
            }
        };
        members.nodes().map(list).collect()
    }
}
