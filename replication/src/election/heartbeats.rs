//! When the master sends heartbeats, and how a replica answers them.
//!
//! A heartbeat shows that two nodes are in touch, and a slow disk must not hide that. But openraft answers nothing
//! while it saves a vote or rolls the log back, and a new master's first heartbeat makes it save a vote. So when that
//! takes long, the replica answers by itself.
//!
//! That is safe. A reply to a heartbeat acknowledges no entry. It confirms only that the replica had not voted in a
//! later term, and a vote counts for nothing until it is saved. So the saved term is what has to be checked.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::{Mark, planted};
use matchpoint_vlsn::Term;
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;

use crate::election::Election;
use crate::feeder::heartbeat::hang_limit;
use crate::raft::status::Role;
use crate::raft::types::entry_id;
use crate::raft::wire::{AppendRequest, AppendResult};
use crate::runtime::errors::Halt;
use crate::transport::connections::unavailable;

/// A replica refuses heartbeats once its disk has hung for this many times the [`hang_limit`]. It would otherwise
/// keep a master in place that can commit nothing. The margin is for a first slow vote, which is several syncs.
const HANG_LIMITS: u32 = 3;

/// Whether a master that has had no quorum for `lost_for` is silent now.
///
/// Its heartbeats would keep the replicas that still hear it from electing another. But if it never sent any, it
/// would not find its quorum again. So it sends for one `period` between silences. Those last one, two and four
/// periods in turn, because its clock may run faster than a replica's.
fn is_silent(lost_for: Duration, period: Duration) -> bool {
    !matches!(lost_for.as_nanos() / period.as_nanos() % 10, 1 | 4 | 9)
}

impl Election {
    /// While this node is master, has openraft send a heartbeat at each interval.
    pub async fn send_heartbeats(self: Arc<Self>) -> Result<(), Halt> {
        let mut status = self.local.watch_status();
        loop {
            _ = status.wait_for(|status| status.role == Role::Master).await;
            let timers = self.local.timers();
            let period = 2 * timers.lease + self.local.latency().election_end();
            self.feeders
                .set_silent(self.quorum_lost_for().is_some_and(|lost_for| is_silent(lost_for, period)));
            _ = self.consensus.raft.trigger().heartbeat().await;
            sleep(timers.heartbeat).await;
        }
    }

    /// For how long new entries or a heartbeat have been waiting for this replica's disk.
    pub fn disk_wait(&self) -> Duration {
        let waits = [self.local.store.latencies.syncing_since(), *self.heartbeat_waits_since.lock()];
        waits.into_iter().flatten().min().map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// With `may_be_early`, the caller takes a match as contact only, and not as proof of what the log holds.
    pub async fn answer_heartbeat(
        self: &Arc<Self>,
        request: AppendRequest,
        may_be_early: bool,
    ) -> Result<AppendResult, Status> {
        let store = &self.local.store;
        if self.disk_wait() >= HANG_LIMITS * hang_limit(store.latencies.own_sync()) {
            return Err(Status::unavailable("its disk hangs"));
        }
        let arrived_at = Instant::now();
        let previous = request.prev_log_id;
        let follows = store.term() <= Term(request.vote.leader_id.term) || planted!(ConfirmEarlierTerm);
        // A replica that has lost an entry which it acknowledged may have lost a vote too, so it confirms nothing.
        let holds_previous = previous.map(entry_id).is_none_or(|id| {
            store.engine.id_of(id.vlsn) == Some(id) || Some(id) <= store.engine.log_state().purged
        });
        let may_be_early = may_be_early && follows && holds_previous && request.entries.is_empty();
        let raft = self.consensus.raft.clone();
        let mut answer = Box::pin(async move {
            Ok(raft.append_entries(request).await.map_err(unavailable)?.map_err(Into::into))
        });
        if !may_be_early {
            return answer.await;
        }
        if self.heartbeat_waits_since.lock().is_some() {
            return Ok(Ok(previous));
        }
        timeout(self.local.config.timers.heartbeat / 2, &mut answer).await.unwrap_or_else(|_| {
            self.await_in_background(arrived_at, answer);
            Ok(Ok(previous))
        })
    }

    /// Keeps one late heartbeat waiting, because its end shows that the disk works.
    fn await_in_background(self: &Arc<Self>, arrived_at: Instant, answer: impl Future + Send + 'static) {
        let mut since = self.heartbeat_waits_since.lock();
        if since.is_some() {
            return;
        }
        *since = Some(arrived_at);
        tracing::debug!(
            mark = Mark::HeartbeatAnsweredEarly.name(),
            "heartbeat: answered while the disk is busy"
        );
        let election = self.clone();
        self.local.tasks().spawn("late heartbeat", async move {
            answer.await;
            *election.heartbeat_waits_since.lock() = None;
            Ok(())
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_master_without_a_quorum_is_silent_first_and_then_for_longer() {
        let period = Duration::from_secs(10);
        let sends = |&seconds: &u64| !is_silent(Duration::from_secs(seconds), period);
        assert_eq!((0..120).step_by(5).filter(sends).collect::<Vec<_>>(), [10, 15, 40, 45, 90, 95, 110, 115]);
    }
}
