//! A master whose disk hangs hands over at once.
//!
//! Its heartbeats go on, so nobody would elect another. But a disk that is only slow must not cost the group its
//! master, and at first the two look the same. So the master hands over only when all of this holds:
//!
//! - A majority without it has synced what it is still waiting to sync. Otherwise the next master would have to
//!   wait for the same disk.
//! - That has lasted several times as long as a sync has lately taken, here or on the successor. If the members
//!   share a disk, a stall hits them all, and one finishes just before the others.
//! - Writes have stood still for a lease, or the sync has taken longer than any slow one. A master commits with
//!   its replicas' syncs alone, so a slow disk of its own does not stop writes.
//!
//! The first may never hold, because the master cannot read what a replica lacks, or cannot reach it. So a sync that
//! has outlasted any slow one twice over, with nothing applied meanwhile, is enough if a replica with an idle disk
//! could win without the master.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use matchpoint_vlsn::{EntryId, NodeId};
use tokio::time::{Instant, sleep};

use crate::config::Timers;
use crate::election::Election;
use crate::election::successor::Successor;
use crate::feeder::heartbeat::{SYNCS_IN_A_ROW, hang_limit};
use crate::raft::members::MembersExt;
use crate::raft::quorum::is_majority;
use crate::runtime::errors::Halt;
use crate::runtime::events::Event;

/// While a sync is late, the master compares itself with its replicas this many times in a heartbeat.
const LOOKS_PER_HEARTBEAT: u32 = 4;

/// Counts the starts and the ends of the sequencer's evaluations, so it is odd during one.
#[derive(Clone, Default)]
pub(crate) struct EvaluationCounter(Arc<AtomicU64>);

/// Counts the end of an evaluation, also of one that is given up.
struct EvaluationEnd<'a>(&'a AtomicU64);

impl Drop for EvaluationEnd<'_> {
    fn drop(&mut self) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }
}

impl EvaluationCounter {
    /// An evaluation counts while it waits for a thread too, since writes stand still then all the same.
    pub async fn count<T>(&self, evaluation: impl Future<Output = T>) -> T {
        self.0.fetch_add(1, Ordering::Relaxed);
        let _end = EvaluationEnd(&self.0);
        evaluation.await
    }

    /// Identifies the evaluation that is under way, if one is.
    fn current(&self) -> Option<u64> {
        Some(self.0.load(Ordering::Relaxed)).filter(|count| count % 2 == 1)
    }
}

/// A sync of the master's that has not ended.
#[derive(Clone, Copy, Debug)]
struct LateSync {
    /// For how long a majority of replicas has been ahead of it.
    overtaken_for: Duration,
    /// For how long writes have been waiting for the master, with none applied.
    stalled_for: Duration,
    /// How long a sync has lately taken on the master or its successor.
    usual: Duration,
}

impl LateSync {
    fn hangs(self, timers: Timers) -> bool {
        let patience = timers.lease - timers.heartbeat + SYNCS_IN_A_ROW * self.usual;
        self.overtaken_for >= patience
            && (self.stalled_for >= patience || self.overtaken_for >= hang_limit(self.usual))
    }
}

impl Election {
    /// While this node is master, syncs its log once in each heartbeat, and hands over if that hangs.
    pub async fn watch_disk(self: Arc<Self>, evaluations: EvaluationCounter) -> Result<(), Halt> {
        let local = &self.local;
        let mut status = local.watch_status();
        let mut last_evaluation = None;
        loop {
            _ = status.wait_for(|status| status.master == Some(local.id)).await;
            sleep(local.timers().heartbeat).await;
            let last = local.engine().log_state().last;
            let end = local.engine().entries_end();
            // An evaluation that hangs in a read appends nothing. The log then has nothing to sync, so the
            // disk is probed with a write of its own.
            let evaluation = evaluations.current();
            let is_stuck = evaluation.is_some() && evaluation == last_evaluation;
            last_evaluation = evaluation;
            let synced = local.store.run_with_room(move |store| match is_stuck {
                true => store.engine.probe_disk(),
                false => store.engine.sync_through(end),
            });
            tokio::select! {
                biased;
                synced = synced => synced.map(drop)?,
                () = self.hand_over_when_overtaken(last, &evaluations) => {}
            }
        }
    }

    /// Runs while the master waits to sync `last`.
    async fn hand_over_when_overtaken(&self, last: Option<EntryId>, evaluations: &EvaluationCounter) {
        let store = &self.local.store;
        let mut last_event = None;
        let mut overtaken_at = None;
        let mut applied = store.last_applied();
        let mut stalled_at = Instant::now();
        let mut applied_at = Instant::now();
        loop {
            let timers = self.local.timers();
            sleep(timers.heartbeat / LOOKS_PER_HEARTBEAT).await;
            let was_applied = std::mem::replace(&mut applied, store.last_applied());
            let has_work = evaluations.current().is_some() || store.engine.log_state().committed > applied;
            if applied != was_applied || !has_work {
                stalled_at = Instant::now();
            }
            if applied != was_applied {
                applied_at = Instant::now();
            }
            let successor = match self.overtaker(last) {
                Some((successor, successors_sync)) => {
                    let late = LateSync {
                        overtaken_for: overtaken_at.get_or_insert_with(Instant::now).elapsed(),
                        stalled_for: stalled_at.elapsed(),
                        usual: store.latencies.own_sync().max(successors_sync),
                    };
                    late.hangs(timers).then_some(successor)
                }
                None => {
                    overtaken_at = None;
                    // A full volume is for `relief` to deal with.
                    let hangs = applied_at.elapsed() >= 2 * hang_limit(self.local.latency().sync);
                    (hangs && !store.engine.is_stalled()).then(|| self.idle_successor()).flatten()
                }
            };
            let Some(successor) = successor.filter(|_| self.local.leads()) else { continue };
            self.local.events().emit_if_new(&mut last_event, Event::DiskHangs);
            let _pause = self.pause.for_transfer();
            if self.appoint(&successor, self.last_held_by(&successor)).await.is_ok() {
                sleep(self.local.latency().stretch(timers.lease)).await;
            }
            overtaken_at = None;
        }
    }

    /// The successor with the most entries, of those that are not waiting for their own disks, and that reach a
    /// majority without this node. This node could not save a vote for it. One with priority 0 is the last resort, as
    /// a [go-between](super::relief).
    fn idle_successor(&self) -> Option<Successor> {
        let timers = self.local.timers();
        // Even one that is nearly full takes deletes, which this node does not.
        let mut candidates = self.voters_heard(timers.lease, |report| {
            let is_idle = report.timing.unwrap_or_default().disk_wait() < timers.heartbeat;
            is_idle
                && !report.is_out_of_space
                && (report.priority_or_default() > 0 || report.may_be_go_between)
        });
        let voters = self.consensus.members().voter_ids().count();
        // Its own vote takes the place of this node's among those that it reaches.
        let can_win = |successor: &Successor| {
            successor.reached_voters.is_some_and(|reached| is_majority(reached as usize, voters))
        };
        candidates.retain(can_win);
        let rank =
            |successor: &Successor| (successor.is_willing(), successor.acknowledged, successor.priority);
        let best = candidates.into_iter().max_by_key(rank)?;
        Some(Successor { is_go_between: !best.is_willing(), ..best })
    }

    /// If a majority without this node holds `last`: the best successor among those, and how long its syncs take.
    fn overtaker(&self, last: Option<EntryId>) -> Option<(Successor, Duration)> {
        let max_age = 3 * self.local.timers().heartbeat + 2 * self.local.latency().round_trip;
        let reports = self.feeders.reports_within(max_age);
        let holds_it = |node: NodeId| {
            reports.contains_key(&node) && self.feeders.acknowledged_by(node) >= last.map(|id| id.vlsn)
        };
        if !self.consensus.members().has_quorum(holds_it) {
            return None;
        }
        let mut candidates = self.successors_heard(max_age);
        candidates.retain(|successor| successor.is_willing() && holds_it(successor.node));
        let best =
            candidates.into_iter().max_by_key(|successor| (successor.acknowledged, successor.priority))?;
        let timing = reports.get(&best.node)?.timing.unwrap_or_default();
        Some((best, timing.sync().max(timing.disk_wait())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_sync_is_a_hang_only_if_it_stops_writes_or_outlasts_any_slow_one() {
        // For how long it is overtaken, for how long writes stand still, and the usual sync.
        for (case, hangs) in [
            ((500, 500, 0), false),
            ((600, 600, 0), true),
            ((2000, 0, 0), false),
            ((3000, 0, 0), true),
            ((100, 5000, 0), false),
            ((10_000, 10_000, 2000), false),
            ((13_000, 13_000, 2000), true),
        ] {
            let [overtaken_for, stalled_for, usual] = <[u64; 3]>::from(case).map(Duration::from_millis);
            assert_eq!(
                LateSync { overtaken_for, stalled_for, usual }.hangs(Timers::default()),
                hangs,
                "{case:?}"
            );
        }
    }
}
