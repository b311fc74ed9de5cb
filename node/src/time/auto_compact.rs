//! Compacts history without being asked.
//!
//! The *horizon* is the oldest revision that can still be read. The master moves it forward when the history
//! behind it is older than the retention period, and sooner if history takes too much of some member's disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use matchpoint_engine::Mark;
use matchpoint_replication::{Halt, Member};
use tokio::time::{Instant, sleep};

use super::TimedWrites;

const POLL: Duration = Duration::from_millis(50);
/// The horizon moves by age no more often than this in one retention, since each move costs a sweep.
const MOVES_PER_RETENTION: u32 = 10;

/// A flag that the sequencer raises when a put waits for disk space, and only giving up history can free any.
#[derive(Clone, Default)]
pub(crate) struct Shortage(Arc<AtomicBool>);

impl Shortage {
    pub fn report(&self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Whether puts are refused that might fit without history. A delete frees nothing until its history goes, so
/// otherwise the alarm would outlast the delete until another put came.
fn is_history_in_the_way(member: &Member) -> bool {
    member.refused_bytes().is_some_and(|bytes| {
        bytes <= member.group_headroom().fitting_bytes + member.engine().log_state().size_bytes
    })
}

pub(crate) async fn run(
    member: Arc<Member>,
    writes: impl TimedWrites,
    retention: Duration,
    retained_revisions: Option<u64>,
    shortage: Shortage,
) -> Result<(), Halt> {
    let mut status = member.watch_status();
    loop {
        _ = status.wait_for(|status| status.master == Some(member.id())).await;
        // The log's group time stands still while nothing is written, yet history ages. So keep the last
        // logged time with the moment when it was first seen, and add what has passed since.
        let mut clock: Option<(u64, Instant)> = None;
        let mut moved_at = Instant::now();
        while member.leads() {
            let view = member.engine().view();
            let horizon = view.applied().horizon;
            let time_ms = view.applied().time_ms;
            clock.take_if(|(logged_ms, _)| *logged_ms != time_ms);
            let now_ms =
                time_ms + clock.get_or_insert((time_ms, Instant::now())).1.elapsed().as_millis() as u64;
            let expired = match retained_revisions {
                Some(revisions) => view.applied().revision.saturating_sub(revisions),
                None => {
                    now_ms.checked_sub(retention.as_millis() as u64).map_or(0, |then| view.revision_at(then))
                }
            };
            let by_age = if moved_at.elapsed() >= retention / MOVES_PER_RETENTION { expired } else { 0 };
            let needed = if shortage.0.swap(false, Ordering::Relaxed) || is_history_in_the_way(&member) {
                u64::MAX
            } else {
                member.group_headroom().horizon
            };
            let by_size = needed.min(view.applied().revision);
            drop(view);

            let revision = by_age.max(by_size);
            // Nothing precedes the first revision.
            if revision > horizon.max(1) {
                let (mark, cause) = if by_size > by_age {
                    (Mark::CompactedForSpace, "history has outgrown its share of a disk")
                } else {
                    (Mark::CompactedByAge, "by age")
                };
                tracing::debug!(mark = mark.name(), "retention: the horizon moves to {revision}, {cause}");
                writes.compact(revision).await;
                moved_at = Instant::now();
            }
            sleep(POLL).await;
        }
    }
}
