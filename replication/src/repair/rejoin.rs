//! Gives up a node's damaged data, so that it can join again as a new node, but only when that loses nothing.
//!
//! A damaged log may still hold the only readable copy of some committed entry. Every committed entry is on a
//! majority, so if the other members are a majority by themselves, one of them has each entry and this node's
//! copy can go. Until then the node keeps its files.
//!
//! Two damaged nodes must not each count on the other. So a node says in its replies to `Hello` that it needs
//! repair before it counts the others, and it counts none that says the same.
//!
//! A running node uses [`Repair::stop_when_replaceable`]. Once it has stopped, or if it cannot start,
//! [`heal`] sets its files aside. The master's reconciler then admits the new id.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::disk::Disk;
use matchpoint_engine::{DataDirectory, Identity, Mark};
use matchpoint_vlsn::{GroupId, NodeId};
use tokio::time::{Instant, sleep};

use crate::config::Config;
use crate::election::Election;
use crate::membership::addresses::locate;
use crate::membership::discovery::contacts;
use crate::membership::identity_check::NodeSetup;
use crate::proto::HelloReply;
use crate::raft::consensus::Consensus;
use crate::raft::members::{MembersExt, decode_membership, saved_membership};
use crate::raft::types::Members;
use crate::repair::Repair;
use crate::runtime::errors::{Halt, StartError};
use crate::runtime::events::Event;
use crate::runtime::host::{Host, blocking};
use crate::transport::connections::PeerConnections;
use crate::transport::hello::{Greeting, greet_all, replies};

const POLL: Duration = Duration::from_millis(250);
const REMINDER_INTERVAL: Duration = Duration::from_secs(60);

/// Whether the members that answered and are sound make a quorum of `membership`.
fn has_sound_quorum(membership: &Members, group: GroupId, answers: &[Greeting]) -> bool {
    let is_sound = |reply: &&HelloReply| {
        reply.group() == Some(group) && !reply.needs_repair && reply.membership.is_some()
    };
    membership.has_quorum(|node| replies(answers).filter(is_sound).any(|reply| reply.node == node.0))
}

/// Whether the other members, once they all run, could do without this node's data.
pub async fn can_be_healed(config: &Config, host: &dyn Host, disk: Arc<dyn Disk>) -> bool {
    let identity = blocking(host, move || Identity::peek(&*disk)).await;
    let is_given_others = config.peers.len() > 2 || !config.join.is_empty();
    match identity
        .as_ref()
        .and_then(saved_membership)
        .and_then(|committed| decode_membership(&committed.membership).ok())
    {
        None => is_given_others,
        // The saved membership may be from before the group had finished growing.
        Some(members) if is_given_others => members.names().len() > 1,
        Some(members) => members.has_quorum(|node| members.named(&config.name).all(|(own, _)| own != node)),
    }
}

/// The text that says why a node cannot be healed yet. `None` if it was given within [`REMINDER_INTERVAL`].
fn remind(last: &mut Option<Instant>, reason: &str, meanwhile: &str) -> Option<String> {
    last.is_none_or(|at| at.elapsed() >= REMINDER_INTERVAL).then(|| {
        *last = Some(Instant::now());
        format!("{reason}; no healthy majority is there to heal from, so {meanwhile}")
    })
}

/// Sets aside the data of a node that has stopped for `reason`, so that it starts again as a new one.
/// It first waits, with no limit, for a healthy group. Returns where the files are.
pub async fn heal(
    config: &Config,
    host: &Arc<dyn Host>,
    disk: Arc<dyn Disk>,
    reason: &str,
) -> Result<String, StartError> {
    let path = disk.describe("");
    let claim = move || DataDirectory::claim(disk).map(|directory| (directory.identity(), directory));
    let (identity, directory) = blocking(&**host, claim).await?;
    let mut new_identity = Identity::new(NodeId(host.random()), config.name.clone());
    new_identity.roll = identity.as_ref().and_then(|identity| identity.roll.clone());
    let own = NodeSetup { config, identity: identity.as_ref().unwrap_or(&new_identity), path: &path };
    own.check_settings()?;
    let group = own.identity.charter.as_ref().map(|charter| charter.group);
    let mut connections = contacts(config, host, Some(own.identity));
    let started = Instant::now();
    let mut reminded = None;
    let mut newest = None;
    loop {
        let answers = greet_all(config, &connections).await;
        if group.is_some() {
            own.check_peers(&answers)?;
        }
        let mut has_quorum = false;
        for reply in replies(&answers) {
            let Some((charter, (committed, members))) =
                reply.decoded_charter().zip(reply.committed_members())
            else {
                continue;
            };
            if !group.map_or_else(|| own.is_meant_for(&charter, &members), |group| group == charter.group) {
                continue;
            }
            has_quorum |= reply.is_master
                && reply.members().is_some_and(|members| has_sound_quorum(&members, charter.group, &answers));
            // The majority may be of members that this node has yet to hear of.
            if Some(committed.vlsn) > newest {
                newest = Some(committed.vlsn);
                connections.retain(|connections| config.join.contains(&connections.peer.name));
                connections.extend(
                    locate(config, &members).into_iter().map(|peer| PeerConnections::new(host, peer)),
                );
            }
        }
        if has_quorum {
            let set_aside = move || match identity.filter(|_| new_identity.roll.is_some()) {
                Some(identity) => directory.set_aside_with_successor(&identity, &new_identity),
                None => directory.set_aside(),
            };
            return Ok(blocking(&**host, set_aside).await.map_err(Halt::Fault)?);
        }
        // The others may be in the middle of an election.
        if started.elapsed() > 4 * config.timers.lease {
            let meanwhile =
                "this node serves nothing and changes nothing; start the other members, or restore a backup";
            if let Some(text) = remind(&mut reminded, reason, meanwhile) {
                tracing::error!(mark = Mark::DamageUnrepaired.name(), "damage: {text}");
            }
        }
        sleep(POLL).await;
    }
}

impl Repair {
    /// Waits for damage to be found, and then stops the node as soon as the others can do without it.
    pub async fn stop_when_replaceable(
        self: Arc<Self>,
        consensus: Arc<Consensus>,
        election: Arc<Election>,
    ) -> Result<(), Halt> {
        let local = &self.local;
        let reason =
            self.watch_damage().wait_for(Option::is_some).await.ok().and_then(|reason| reason.clone());
        let reason = reason.expect("the sender lives as long as `self`");
        let mut reminded = None;
        loop {
            let answers = greet_all(&local.config, &consensus.address_book.connections()).await;
            if local.status().master.is_some()
                && has_sound_quorum(&consensus.members(), consensus.group(), &answers)
            {
                election.retire().await;
                return Err(Halt::Rejoin(reason));
            }
            if let Some(text) = remind(&mut reminded, &reason, "this node carries on with what it can read") {
                local.events().emit(Event::Damage(text));
            }
            sleep(POLL).await;
        }
    }
}
