//! The members that a joining node hears of from the peers in its settings.
//!
//! A node learns that it has been admitted from a member that has applied the change. The peers in its settings
//! may never do so: they may be cut off from the master, out of room, or stuck at damage. So a node that has
//! waited for a while also greets the members that those peers list.

use std::time::Duration;

use matchpoint_vlsn::GroupId;
use tokio::time::Instant;

use crate::config::Config;
use crate::membership::addresses::locate;
use crate::raft::local::LocalNode;
use crate::transport::connections::PeerConnections;
use crate::transport::hello::{Greeting, greet_all_within, replies};

/// A silent member delays every round of greetings, so a join that goes well does without referrals.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Referrals {
    /// The group that the node asks to join, and since when.
    joining: Option<(GroupId, Instant)>,
    /// At most one for each address that a member has had meanwhile.
    contacts: Vec<PeerConnections>,
}

impl Referrals {
    pub fn contacts(&self) -> &[PeerConnections] {
        &self.contacts
    }

    /// Takes in a round of greetings after which the node still has to join `group`. Returns whether there are new
    /// members to greet.
    pub fn note(&mut self, local: &LocalNode, group: GroupId, answers: &[Greeting]) -> bool {
        let Some((_, since)) = self.joining.filter(|(joining, _)| *joining == group) else {
            *self = Self { joining: Some((group, Instant::now())), contacts: Vec::new() };
            return false;
        };
        let in_group = replies(answers).filter(|reply| reply.group() == Some(group));
        if since.elapsed() < PATIENCE || in_group.clone().any(|reply| reply.is_master) {
            return false;
        }
        let known_before = self.contacts.len();
        // A peer that waits for a repair before it takes part has only the committed membership.
        let listed = in_group
            .clone()
            .filter_map(|reply| reply.members().or_else(|| Some(reply.committed_members()?.1)));
        for peer in listed.flat_map(|members| locate(&local.config, &members)) {
            let referred = self.contacts.iter().map(|contact| &contact.peer);
            let is_asked = answers.iter().map(|(asked, _)| asked).chain(referred).any(|asked| *asked == peer);
            let has_answered = in_group.clone().any(|reply| reply.name == peer.name);
            if !is_asked && !has_answered && peer.name != local.name() {
                self.contacts.push(PeerConnections::new(local.host(), peer));
            }
        }
        self.contacts.len() > known_before
    }

    /// Gives only the replies of the group's members, since an old address may be another group's by now.
    pub async fn greet(&self, limit: Duration, config: &Config) -> Vec<Greeting> {
        let group = self.joining.map(|(group, _)| group);
        let mut answers = greet_all_within(limit, config, &self.contacts).await;
        answers.retain(|(_, reply)| reply.as_ref().is_ok_and(|reply| reply.group() == group));
        answers
    }
}
