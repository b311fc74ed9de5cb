//! Keeps committed entries that the master lacks, and has every member say so.
//!
//! A node that starts from an old copy of its directory can help to elect such a master. The member that still
//! has the entries, their *holder*, would then be rolled back or restored like any other replica. So each node
//! compares its history with a master's before it takes anything from it: at its start, in each syncup, and
//! when it greets the others.
//!
//! The two histories cannot be joined, since both may have acknowledged writes. The holder marks its directory
//! and opens it again. A marked directory never starts consensus, so it neither votes nor changes. Its node
//! answers only `status` and greetings, from which the other members learn of it. They save that and pass it
//! on, so their alarm lasts while the holder is stopped. It ends when the holder's id leaves the membership.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::{Lineage, Mark, OnlyCopy, planted};
use matchpoint_vlsn::{NodeId, Vlsn};
use tokio::time::{sleep, timeout};
use tonic::Status;

use crate::raft::lineage::MasterHistory;
use crate::raft::local::LocalNode;
use crate::raft::storage::Store;
use crate::raft::types::Members;
use crate::runtime::alarms::AlarmKind;
use crate::runtime::errors::Halt;
use crate::transport::hello::{Greeting, replies};

const SOURCE: &str = "only copy";
const SAVE_RETRY: Duration = Duration::from_secs(5);
const MARKED: Halt = Halt::Reopen("this node has committed entries that the master lacks");

enum Verdict {
    /// The master has all that this node knows to be committed.
    Follow,
    /// It has not, but this node is in touch with another master. So it is the sender that has left the group's
    /// history, as it will find out.
    Ignore,
    /// This node has the only copy of its entries from this one on.
    Keep(Vlsn),
}

fn alarm_text(name: &str, entries: &str, directory: &str) -> String {
    format!(
        "{name} has the only copy of {entries}. A master was elected without them, most likely with a member that \
         started from an old copy of its directory. {name} keeps them, and serves nothing. Stop it, get them out \
         with `matchpoint salvage {directory} --to BACKUP`, and only then start it with an empty directory"
    )
}

/// Compares the histories, and takes over the master's stamps if they agree.
fn judge(local: &LocalNode, sender: NodeId, master: &MasterHistory) -> Verdict {
    let Some(first) = local.store.fork_from(master).filter(|_| !planted!(FollowAnyMaster)) else {
        local.store.lineage.current.send_if_modified(|Lineage { stamps, .. }| {
            let before = stamps.clone();
            master.stamps.iter().for_each(|(term, stamp)| stamps.insert(term, stamp));
            *stamps != before
        });
        return Verdict::Follow;
    };
    let has_other_master = local.status().master.is_some_and(|master| master != sender);
    if has_other_master { Verdict::Ignore } else { Verdict::Keep(first) }
}

/// The first entry to keep, if one of the members that answered is a master that lacks it.
fn judge_answers(local: &LocalNode, answers: &[Greeting]) -> Option<Vlsn> {
    let group = local.store.identity().charter?.group;
    replies(answers).filter(|reply| reply.group() == Some(group)).find_map(|reply| {
        match judge(local, NodeId(reply.node), &MasterHistory::decode(reply.history.clone()?).ok()?) {
            Verdict::Keep(first) => Some(first),
            Verdict::Follow | Verdict::Ignore => None,
        }
    })
}

/// Returns the entries in words.
///
/// A full volume may refuse the mark. The node then keeps its entries all the same, since it compares the
/// histories again at each start and in each syncup. Any other fault has halted it.
async fn mark_directory(store: &Arc<Store>, first: Vlsn) -> String {
    let last = store.engine.log_state().last.map_or(first, |id| id.vlsn);
    let entries = format!("the committed entries from VLSN {first} to {last}");
    let marked = entries.clone();
    if let Err(fault) = store.with_lineage_files(move |disk| OnlyCopy::mark(disk, &marked)).await {
        tracing::warn!("syncup: cannot record that this node has the only copy of {entries}: {fault}");
    }
    entries
}

fn raise_for_others(local: &LocalNode, holders: &[OnlyCopy]) {
    let texts: Vec<_> =
        holders.iter().map(|holder| alarm_text(&holder.name, &holder.entries, "DIR")).collect();
    if texts.is_empty() {
        local.alarms().clear(AlarmKind::LostCommits, SOURCE);
    } else {
        local.alarms().raise(AlarmKind::LostCommits, SOURCE, texts.join(". "));
    }
}

/// Loads what the node has saved, and finds out whether it is a holder. `answers` are from just before.
pub(crate) async fn start(local: &Arc<LocalNode>, answers: &[Greeting], path: &str) -> Result<(), Halt> {
    let store = &local.store;
    let node = local.id;
    let (saved, mut held) = store
        .with_lineage_files(move |disk| Ok((Lineage::read(disk, node), OnlyCopy::held_in(disk)?)))
        .await?;
    store.lineage.current.send_replace(saved.clone());
    if held.is_none()
        && let Some(first) = judge_answers(local, answers)
    {
        held = Some(mark_directory(store, first).await);
    }
    let Some(entries) = held else {
        raise_for_others(local, &saved.only_copies);
        local.tasks().spawn("lineage", save_changes(local.clone(), saved));
        return Ok(());
    };
    let text = alarm_text(local.name(), store.lineage.only_copy.get_or_init(|| entries), path);
    tracing::error!(mark = Mark::OnlyCopyKept.name(), "syncup: {text}");
    local.alarms().raise(AlarmKind::LostCommits, SOURCE, text);
    Ok(())
}

async fn save_changes(local: Arc<LocalNode>, mut saved: Lineage) -> Result<(), Halt> {
    let store = &local.store;
    let mut changes = store.lineage.current.subscribe();
    loop {
        let newest =
            changes.wait_for(|now| *now != saved).await.ok().and_then(|now| now.stamps.iter().last());
        // These syncs must not hold up a new master's first entry.
        let has_begun = store.applied_when(|applied| newest.is_none_or(|(term, _)| applied.term >= term));
        _ = timeout(local.timers().lease, has_begun).await;
        let lineage = changes.borrow().clone();
        let node = local.id;
        match store.with_lineage_files(move |disk| lineage.save(disk, node).map(|()| lineage)).await {
            Ok(lineage) => saved = lineage,
            // The volume is full. Any other fault has halted the node.
            Err(_) => sleep(SAVE_RETRY).await,
        }
    }
}

/// Refuses the syncup of a master that lacks committed entries. Nothing is fed or restored without one.
pub(crate) async fn admit_master(
    local: &LocalNode,
    sender: NodeId,
    master: MasterHistory,
) -> Result<(), Status> {
    match judge(local, sender, &master) {
        Verdict::Follow => return Ok(()),
        Verdict::Ignore => {}
        Verdict::Keep(first) => {
            mark_directory(&local.store, first).await;
            local.tasks().halt(MARKED);
        }
    }
    Err(Status::failed_precondition("it has committed entries that this master lacks"))
}

/// Fails if one of the members that answered is a master that lacks committed entries.
pub(crate) async fn check_masters(local: &LocalNode, answers: &[Greeting]) -> Result<(), Halt> {
    let Some(first) = judge_answers(local, answers) else { return Ok(()) };
    mark_directory(&local.store, first).await;
    Err(MARKED)
}

/// Learns from the members' answers to a greeting who has an only copy, which may be this node.
pub(crate) async fn note_answers(
    local: &LocalNode,
    members: &Members,
    answers: &[Greeting],
) -> Result<(), Halt> {
    check_masters(local, answers).await?;
    let lineage = &local.store.lineage.current;
    let group = local.store.identity().charter.map(|charter| charter.group);
    let mut holders = lineage.borrow().only_copies.clone();
    let is_member = |holder: &OnlyCopy| holder.node != local.id && members.get_node(&holder.node.0).is_some();
    holders.retain(is_member);
    for reply in replies(answers).filter(|reply| reply.group() == group) {
        // A holder that has been replaced meanwhile counts for as long as it answers.
        let counts = |holder: &OnlyCopy| is_member(holder) || holder.node.0 == reply.node;
        holders.extend(reply.only_copies.iter().cloned().map(OnlyCopy::from).filter(counts));
    }
    holders.sort();
    holders.dedup_by_key(|holder| holder.node);
    raise_for_others(local, &holders);
    lineage.send_if_modified(|lineage| {
        let has_changed = lineage.only_copies != holders;
        lineage.only_copies = holders;
        has_changed
    });
    Ok(())
}
