//! Finds damage, and gives up a node's data only when the rest of its group can replace it.
//!
//! Every committed entry is on a majority. So if the other members are a majority by themselves, one
//! of them has each, and this node's copy can go. A node says that it ails before it counts the others,
//! so two that ail never count on each other.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::disk::Disk;
use matchpoint_engine::{DataDirectory, Fault, Identity, Mark};
use matchpoint_vlsn::{GroupId, NodeId};
use tokio::time::{Instant, sleep};

use crate::config::Config;
use crate::member::{Formed, Member};
use crate::membership::discovery::{Greeting, contacts, greet_all, replies};
use crate::membership::identity_check::NodeSetup;
use crate::proto::HelloReply;
use crate::raft::members::{MembersExt, decode_membership, saved_membership};
use crate::raft::storage::Store;
use crate::raft::types::Members;
use crate::runtime::events::Event;
use crate::runtime::host::{Host, blocking};
use crate::runtime::tasks::Halt;
use crate::startup::StartError;
use crate::transport::connections::PeerConnections;

const POLL: Duration = Duration::from_millis(250);
const REMINDER_INTERVAL: Duration = Duration::from_secs(60);
const CHECK_BYTES_PER_SECOND: f64 = (16 << 20) as f64;

/// How long a scrub or a comparison takes over this much.
pub(crate) fn time_to_check(bytes: u64) -> Duration {
    Duration::from_secs_f64(bytes as f64 / CHECK_BYTES_PER_SECOND)
}

/// Whether the members that answered and are sound make a quorum of `membership`.
fn is_quorum(membership: &Members, group: GroupId, answers: &[Greeting]) -> bool {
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
        .and_then(|roll| decode_membership(&roll.membership).ok())
    {
        None => is_given_others,
        // The roll may be from before the group had finished growing.
        Some(members) if is_given_others => members.names().len() > 1,
        Some(members) => members.has_quorum(|node| members.named(&config.name).all(|(own, _)| own != node)),
    }
}

/// Says why a node cannot be healed yet, at first and then now and again.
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
    let (group, mut connections) = (
        own.identity.charter.as_ref().map(|charter| charter.group),
        contacts(config, host, Some(own.identity)),
    );
    let (started, mut reminded, mut newest) = (Instant::now(), None, None);
    loop {
        let answers = greet_all(config, &connections).await;
        group.map_or(Ok(()), |_| own.check_peers(&answers))?;
        let mut has_quorum = false;
        for reply in replies(&answers) {
            let Some((charter, (roll, members))) = reply.decoded_charter().zip(reply.committed_members())
            else {
                continue;
            };
            if !group.map_or_else(|| own.is_meant_for(&charter, &members), |group| group == charter.group) {
                continue;
            }
            has_quorum |= reply.is_master
                && reply.members().is_some_and(|members| is_quorum(&members, charter.group, &answers));
            // The majority may be of members that this node has yet to hear of.
            if Some(roll.vlsn) > newest {
                newest = Some(roll.vlsn);
                connections.retain(|connections| config.join.contains(&connections.peer.name));
                connections
                    .extend(config.locate(&members).into_iter().map(|peer| PeerConnections::new(host, peer)));
            }
        }
        if has_quorum {
            let set_aside = move || match identity.filter(|_| new_identity.roll.is_some()) {
                Some(identity) => directory.hand_down(&identity, &new_identity),
                None => directory.set_aside(),
            };
            return Ok(blocking(&**host, set_aside).await.map_err(Halt::Fault)?);
        }
        // The others may be in the middle of an election.
        if started.elapsed() > 4 * config.timers.lease {
            let meanwhile =
                "this node serves nothing and changes nothing; start the other members, or restore a backup";
            remind(&mut reminded, reason, meanwhile)
                .inspect(|text| tracing::error!(mark = Mark::DamageUnrepaired.name(), "damage: {text}"));
        }
        sleep(POLL).await;
    }
}

/// Stops an ailing node as soon as the others can do without it.
pub(crate) async fn stop_when_replaceable(member: Arc<Member>, formed: Arc<Formed>) -> Result<(), Halt> {
    let reason =
        member.ailment.subscribe().wait_for(Option::is_some).await.ok().and_then(|reason| reason.clone());
    let (reason, mut reminded) = (reason.expect("the member keeps the sender"), None);
    loop {
        let answers = greet_all(&member.config, &formed.address_book.connections()).await;
        if member.standing.borrow().master.is_some()
            && is_quorum(&formed.membership(), formed.address_book.group, &answers)
        {
            member.retire().await;
            return Err(Halt::Rejoin(reason));
        }
        let meanwhile = "this node carries on with what it can read";
        remind(&mut reminded, &reason, meanwhile)
            .into_iter()
            .for_each(|text| member.store.events.emit(Event::Damage(text)));
        sleep(POLL).await;
    }
}

/// Verifies every file, once in each interval.
pub(crate) async fn scrub(member: Arc<Member>) -> Result<(), Halt> {
    sleep(member.config.first_check_delay()).await;
    loop {
        member.store.run(Store::rewrite_damaged_small_files).await?;
        let (mut scrub, started) = (member.engine().start_scrub(), Instant::now());
        loop {
            let (engine, stepped, bytes_before) =
                (member.engine().clone(), Instant::now(), scrub.checked_bytes);
            let is_complete;
            (is_complete, scrub) =
                blocking(member.host(), move || (engine.scrub_step(&mut scrub), scrub)).await;
            match is_complete {
                Ok(true) => break,
                Ok(false) => {
                    tokio::time::sleep_until(stepped + time_to_check(scrub.checked_bytes - bytes_before))
                        .await
                }
                Err(damage @ Fault::Damage { .. }) => {
                    member.report_damage(damage.to_string());
                    return Ok(());
                }
                Err(fault) => return Err(fault.into()),
            }
        }
        tracing::debug!(mark = Mark::ScrubComplete.name(), "scrub: {} bytes are sound", scrub.checked_bytes);
        tokio::time::sleep_until(started + member.config.check_interval).await;
    }
}
