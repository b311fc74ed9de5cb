//! Finds out whether the other members hold everything, before a node gives up its data.
//!
//! Two damaged nodes must not each count on the other. So a node says in its replies to `Hello` that it needs
//! repair before it counts the others, and it counts none that says the same. A member may also be damaged
//! without knowing it, so it is counted only once it has read all its files and vouched for them.

use futures_util::future::join_all;
use matchpoint_vlsn::NodeId;

use crate::config::peer::Peer;
use crate::proto::HelloReply;
use crate::raft::members::MembersExt;
use crate::raft::types::Members;
use crate::repair::sound_copy::Sources;
use crate::runtime::host::Host;
use crate::transport::hello::{Greeting, replies};

/// A node that gives up only its log counts towards the quorum itself, and so does any other that is beyond repair and
/// still votes. Otherwise two of them would wait for each other. But its master has to feed it, and so to vouch.
#[derive(Clone, Copy)]
pub(super) struct KeptVote {
    pub own: NodeId,
    pub master: NodeId,
}

#[derive(Default)]
pub(super) struct Vouches {
    /// Drawn each time that enough members say they are sound, so that no old scrub counts.
    ticket: Option<u64>,
}

impl Vouches {
    /// Whether those that have vouched make a quorum of `members`, which is absent while there is no master.
    pub async fn suffice(
        &mut self,
        host: &dyn Host,
        sources: &Sources,
        members: Option<&Members>,
        keeps_vote: Option<KeptVote>,
        answers: &[Greeting],
    ) -> bool {
        let is_sound = |reply: &&HelloReply| {
            reply.group() == Some(sources.group) && !reply.needs_repair && reply.membership.is_some()
        };
        let sound =
            answers.iter().filter_map(|(peer, reply)| Some((peer, reply.as_ref().ok().filter(is_sound)?)));
        let mut sound: Vec<_> = sound.map(|(peer, reply)| (peer, NodeId(reply.node))).collect();
        let damaged = replies(answers).filter(|reply| reply.is_beyond_repair && reply.membership.is_some());
        let damaged: Vec<_> = damaged.map(|reply| NodeId(reply.node)).collect();
        // Only one counts on the others, so that they still vote while it is stopped.
        let goes_first = keeps_vote.is_some_and(|kept| {
            damaged
                .iter()
                .all(|&other| kept.own <= other || members.is_some_and(|members| !members.votes(other)))
        });
        let is_quorum = |sound: &[(&Peer, NodeId)]| {
            let is_own_or_sound = |node| {
                keeps_vote.is_some_and(|kept| kept.own == node) || sound.iter().any(|&(_, id)| id == node)
            };
            let counts = |node| is_own_or_sound(node) || (goes_first && damaged.contains(&node));
            members.is_some_and(|members| members.has_quorum(counts))
                && keeps_vote.is_none_or(|kept| is_own_or_sound(kept.master))
        };
        if !is_quorum(&sound) {
            self.ticket = None;
            return false;
        }
        let ticket = *self.ticket.get_or_insert_with(|| host.random());
        let vouched = join_all(sound.iter().map(|(peer, _)| sources.vouches(&peer.name, ticket))).await;
        let mut vouched = vouched.into_iter();
        sound.retain(|_| vouched.next() == Some(true));
        is_quorum(&sound)
    }

    /// Whether enough members are there, and only have to finish their scrubs.
    pub fn are_checking(&self) -> bool {
        self.ticket.is_some()
    }
}
