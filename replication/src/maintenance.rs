//! Drives the engine's checkpoints, sweeps and deletes, and joins them to what the group holds.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::{Mark, Room, Swept, Tended, Work};
use matchpoint_vlsn::{NodeId, Vlsn};
use openraft::async_runtime::WatchReceiver;

use crate::election::status::Role;
use crate::member::{Formed, Member};
use crate::proto;
use crate::raft::members::MembersExt;
use crate::runtime::events::Event;
use crate::runtime::tasks::Halt;

const IDLE_POLL: Duration = Duration::from_millis(100);
/// While openraft carries out a purge, or a holder lets go of its files.
const BUSY_POLL: Duration = Duration::from_millis(20);
/// So many steps of a sweep run between two looks at the disk.
const SWEEP_STEPS: usize = 8;

pub(crate) async fn run(member: Arc<Member>, formed: Arc<Formed>) -> Result<(), Halt> {
    let (store, mut last_trouble) = (&member.store, None);
    loop {
        review_replicas(&member, &formed);
        let held_by_all = *store.held_by_all.lock();
        let mut tended = store.run(move |store| store.engine.tend(held_by_all)).await?;
        if would_fit_a_full_replica(&member) {
            tended.purge = tended.purge.max(store.engine.purge_limit(held_by_all));
        }
        report(&member, &tended, &mut last_trouble);
        let is_purging = purge(&member, &formed, &tended).await;
        if is_fuller_than_the_group(&member, &formed) {
            member.retire().await;
            return Err(Halt::Reopen("this master's disk is full and its replicas have room"));
        }
        match tended.work {
            Some(Work::Checkpoint) => {
                while !store.run(|store| store.engine.checkpoint_step()).await? {}
                tracing::debug!(mark = Mark::CheckpointComplete.name(), "checkpoint: complete");
            }
            Some(Work::Sweep) => {
                for _ in 0..SWEEP_STEPS {
                    if let Some(swept) = store.run(|store| store.engine.sweep_step()).await? {
                        let Swept { dropped_versions, cleaned_files, moved_bytes } = swept;
                        tracing::debug!(
                            mark = Mark::VersionsDropped.name(),
                            "compressor: dropped {dropped_versions} versions"
                        );
                        if cleaned_files > 0 {
                            tracing::debug!(
                                mark = Mark::FilesCleaned.name(),
                                "cleaner: moved {moved_bytes} bytes out of {cleaned_files} files"
                            );
                        }
                        break;
                    }
                }
            }
            None if !tended.deleted.is_empty() => {}
            None if is_purging || tended.revoked.is_some() => tokio::time::sleep(BUSY_POLL).await,
            None => tokio::time::sleep(IDLE_POLL).await,
        }
    }
}

fn report(member: &Member, tended: &Tended, last_trouble: &mut Option<Event>) {
    let events = &member.store.events;
    tended
        .deleted
        .iter()
        .for_each(|file| tracing::debug!(mark = Mark::FileDeleted.name(), "cleaner: deleted file {file}"));
    if let Some((holder, bytes)) = &tended.revoked {
        let text = format!("the disk is short, so the {holder} has to let go of {bytes} bytes");
        events.emit(Event::Space(text).marked(Mark::GuardRevoked));
    }
    if tended.dropped_set_aside {
        events.emit(Event::Space("the disk is short, so the files that were set aside are deleted".into()));
    }
    match &tended.trouble {
        Some(fault) => {
            let event = Event::Space(format!("will try again: {fault}"));
            events.emit_if_new(last_trouble, event.marked(Mark::UpkeepFailed));
        }
        None => *last_trouble = None,
    }
}

/// As master, works out what every member holds. A replica that is too full to be fed does not count:
/// only a restore can bring it a smaller log.
fn review_replicas(member: &Member, formed: &Formed) {
    let (store, standing) = (&member.store, *member.standing.borrow());
    let matched = formed.raft.metrics().borrow_watched().replication.clone();
    store
        .replicas
        .review(store.term(), |node| matched.as_ref().is_some_and(|matched| matched.contains_key(&node.0)));
    if let Some(matched) = matched.filter(|_| standing.role == Role::Master) {
        let reports = member.replica_reports();
        let counts = |node: &u64| !reports.get(&NodeId(*node)).is_some_and(|room| room.is_out_of_space);
        let held = matched.iter().filter(|(node, _)| counts(node)).map(|(_, id)| id.map(|id| Vlsn(id.index)));
        *store.held_by_all.lock() = held.min().flatten();
    }
}

/// Whether a restore would bring a full replica a log that fits. It gets one only once the entries that
/// it lacks are purged, so they go even though their files stay.
fn would_fit_a_full_replica(member: &Member) -> bool {
    let log_bytes = member.engine().log_state().size_bytes;
    member
        .replica_reports()
        .values()
        .any(|room| room.is_out_of_space && log_bytes <= room.capacity_bytes / 4 * 3)
}

/// Returns whether a purge has yet to be carried out.
async fn purge(member: &Member, formed: &Formed, tended: &Tended) -> bool {
    let target = {
        let mut target = member.store.purge_target.lock();
        tended
            .purge
            .filter(|&id| Some(id) > *target)
            .inspect(|id| tracing::debug!(mark = Mark::LogPurged.name(), "purge: through VLSN {}", id.vlsn));
        *target = target.max(tended.purge);
        *target
    };
    let Some(target) = target.filter(|&target| Some(target) > member.engine().log_state().purged) else {
        return false;
    };
    let snapshot = formed.raft.metrics().borrow_watched().snapshot;
    // If openraft has stopped, the task that follows it says why.
    if snapshot.is_none_or(|id| id.index < target.vlsn.0) {
        _ = formed.raft.trigger().snapshot().await;
    }
    _ = formed.raft.trigger().purge_log(target.vlsn.0).await;
    true
}

/// The reported rooms of the other voters, the largest first.
fn voter_reports(member: &Member, formed: &Formed) -> Vec<proto::ReplicaReport> {
    let membership = formed.membership();
    let voters = member.replica_reports().into_iter().filter(|(node, _)| membership.votes(*node));
    let mut reports: Vec<_> = voters.map(|(_, room)| room).collect();
    reports.sort_by_key(|room| std::cmp::Reverse(room.fitting_bytes));
    reports
}

/// How many replicas make a majority together with the master.
fn replicas_for_majority(formed: &Formed) -> usize {
    formed.membership().get_joint_config().iter().map(|voters| voters.len() / 2).max().unwrap_or(0)
}

/// Whether this master is full, and a majority without it is far from it.
fn is_fuller_than_the_group(member: &Member, formed: &Formed) -> bool {
    let (own, log_bytes) = (member.engine().room(), member.engine().log_state().size_bytes);
    let is_full = own.settled_at.is_some() && own.fitting_bytes <= log_bytes / 32;
    let has_room = |room: &proto::ReplicaReport| {
        !room.is_out_of_space && room.fitting_bytes > own.fitting_bytes + log_bytes / 2
    };
    is_full
        && member.leads()
        && voter_reports(member, formed).get(replicas_for_majority(formed)).is_some_and(has_room)
}

impl Member {
    /// As master: what this node and enough replicas for a majority can all take, and the horizon that
    /// any member needs.
    pub fn group_room(&self) -> Room {
        let own = self.engine().room();
        let Some(formed) = self.formed.get() else { return own };
        let reports = voter_reports(self, formed);
        let horizon = reports.iter().map(|room| room.horizon).fold(own.horizon, u64::max);
        let needed = reports.into_iter().take(replicas_for_majority(formed)).map(Room::from);
        needed.fold(Room { horizon, ..own }, |all, room| {
            let settled_at =
                if room.fitting_bytes < all.fitting_bytes { room.settled_at } else { all.settled_at };
            let (free_bytes, fitting_bytes) =
                (all.free_bytes.min(room.free_bytes), all.fitting_bytes.min(room.fitting_bytes));
            Room { free_bytes, fitting_bytes, settled_at, ..all }
        })
    }
}
