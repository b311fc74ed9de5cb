//! Founds a group, or brings a new node into one.
//!
//! A group must be founded exactly once, even if a founder loses its disk and starts again with the same
//! settings. So only the node whose name sorts first may found it, and only after every other founder has
//! answered that it is in no group. That node draws a group id and writes the *charter*: the group's id and
//! its first members' ids. The others adopt the charter from any peer that has it, if it lists their own id.
//!
//! A node that joins later or has lost its data draws a new id, so it is never mistaken for a node that has
//! voted or acknowledged entries. It asks to join, and adopts the charter once the master has admitted it.
//!
//! `steps` decides, and this file acts. `referrals` finds more members to ask.

mod referrals;
mod steps;
#[cfg(test)]
mod tests;

use std::time::Duration;

use matchpoint_engine::{Charter, CommittedMembership, Entry, EntryKind, Identity};
use matchpoint_vlsn::{EntryId, GroupId, Term, Vlsn};
use tokio::time::Instant;

use crate::config::protocol::CHANGING_MEMBERS;
use crate::membership::bootstrap::referrals::Referrals;
use crate::membership::bootstrap::steps::BootstrapStep;
use crate::membership::changes::ask_to_join;
use crate::membership::discovery::{Discovery, contacts};
use crate::membership::identity_check::NodeSetup;
use crate::proto::denial::Kind;
use crate::raft::local::LocalNode;
use crate::raft::members::{MembersExt, decode_membership};
use crate::runtime::errors::{Halt, Refusal};
use crate::runtime::events::Event;
use crate::transport::hello::{greet_all_within, greeting_limit};

const POLL: Duration = Duration::from_millis(100);
const MAX_GREETING_LIMIT: Duration = Duration::from_secs(2);
const JOIN_RETRY_DELAY: Duration = Duration::from_millis(500);
/// One cause, such as a refused handshake, can show as several errors in turn. The last this many are not
/// logged again.
const REMEMBERED_WAITS: usize = 8;

/// Waits until this node has founded or joined a group, and has saved its charter.
pub(crate) async fn enter_group(
    local: &LocalNode,
    discovery: &Discovery,
    path: &str,
) -> Result<Charter, Halt> {
    let config = &local.config;
    let identity = &local.store.identity();
    let contacts = contacts(config, local.host(), Some(identity));
    let mut referrals = Referrals::default();
    let mut logged = Vec::new();
    let mut limit = greeting_limit(config);
    loop {
        let asked_at = Instant::now();
        let (mut answers, referred) =
            tokio::join!(biased; greet_all_within(limit, config, &contacts), referrals.greet(limit, config));
        answers.extend(referred);
        // A peer that was late may be far away, so the next round waits longer.
        if asked_at.elapsed() >= limit {
            limit = (2 * limit).min(MAX_GREETING_LIMIT).max(limit);
        }
        let step = NodeSetup { config, identity, path }.step(&answers, GroupId(local.host().random()))?;
        let joining_group =
            if let BootstrapStep::AskToJoin { group, .. } = step { Some(group) } else { None };
        discovery.set_joining_group(joining_group);
        if joining_group.is_some_and(|group| referrals.note(local, group, &answers)) {
            continue;
        }
        let (waiting_for, pause) = match step {
            BootstrapStep::AskToJoin { group, peer, node, waiting_for } if !config.join.is_empty() => {
                let contact =
                    contacts.iter().chain(referrals.contacts()).find(|contact| contact.peer == peer);
                let contact = contact.expect("it has answered");
                match ask_to_join(local, group, node, contact).await {
                    Ok(()) => (waiting_for, POLL),
                    Err(denial) => match denial.kind() {
                        Kind::OutcomeUnknown | Kind::Unsettled | Kind::NotYet => {
                            (format!("group {group} to take this node: {}", denial.why), JOIN_RETRY_DELAY)
                        }
                        _ => return Err(Refusal::Denied(denial.why).into()),
                    },
                }
            }
            // Without `--join` the node is listed already, and the master's reconciler finds it by itself.
            BootstrapStep::WaitFor(waiting_for) | BootstrapStep::AskToJoin { waiting_for, .. } => {
                (waiting_for, POLL)
            }
            BootstrapStep::Adopt(charter, committed) => return adopt(local, charter, committed).await,
        };
        if !logged.contains(&waiting_for) {
            logged.insert(0, waiting_for.clone());
            logged.truncate(REMEMBERED_WAITS);
            local.events().emit(Event::Forming { waiting_for });
        }
        tokio::time::sleep(pause).await;
    }
}

async fn adopt(local: &LocalNode, charter: Charter, committed: CommittedMembership) -> Result<Charter, Halt> {
    let members = decode_membership(&committed.membership)?;
    let adopted = charter.clone();
    // Under the first protocol the identity file stays one that an earlier release can read.
    let committed = Some(committed).filter(|_| members.protocol() >= CHANGING_MEMBERS);
    let change = |identity: &mut Identity| {
        assert!(identity.charter.is_none(), "a directory enters only one group");
        identity.charter = Some(adopted);
        identity.roll = committed;
    };
    local.store.run_with_room(|store| store.update_identity(change)).await?;
    local.events().emit(Event::Formed { group: charter.group, names: members.names() });
    Ok(charter)
}

/// Appends the group's first membership, if this node is a founder and has not done so yet.
///
/// Every founder writes the same entry, so the group does not depend on the node that drew the charter. In a
/// group that starts from a backup, the entry follows the backup, and only the founders that have it write
/// it.
pub(crate) async fn write_first_entry(local: &LocalNode, charter: &Charter) -> Result<(), Halt> {
    let founders = decode_membership(&charter.membership)?;
    let Identity { seed, vote, .. } = local.store.identity();
    let before = seed.map(|_| EntryId::new(0, 0));
    if founders.get_node(&local.id.0).is_some()
        && seed == charter.seed
        && vote.is_none()
        && local.engine().log_state().last == before
    {
        let id = EntryId { term: Term(0), vlsn: Vlsn::after(before.map(|id| id.vlsn)) };
        let first = Entry::new(id, EntryKind::Membership, charter.membership.clone());
        let end = local.engine().append(&first)?;
        local.store.run_with_room(move |store| store.flush_through(end)).await?;
    }
    Ok(())
}
