//! Keeps group time going while any lease or record has a deadline.
//!
//! Group time advances only when a batch is logged, so nothing would expire in an idle group. This task has
//! the master log a *tick* when the first deadline is due, and at least every [`TICK`]. The sequencer decides
//! what has expired.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::{Fault, View};
use matchpoint_replication::{Halt, Member, blocking};
use tokio::time::sleep;

use super::TimedWrites;
use super::group_clock::TICK;
use crate::damage::outwait;

const POLL: Duration = Duration::from_millis(100);

/// The earliest deadline, with the id of its lease or 0 for a record. Waits for the disk.
pub(crate) fn first_deadline(view: &View) -> Result<Option<(u64, i64)>, Fault> {
    let of_record = view.expiries_after(0)?.next().transpose()?.map(|time_ms| (time_ms, 0));
    Ok(view.deadlines()?.next().transpose()?.into_iter().chain(of_record).min())
}

pub(crate) async fn run(member: Arc<Member>, writes: impl TimedWrites) -> Result<(), Halt> {
    let mut status = member.watch_status();
    // The first deadline as it was at the last tick.
    let mut ticked_for = None;
    loop {
        _ = status.wait_for(|status| status.master == Some(member.id())).await;
        let view = member.engine().view();
        let entry = view.applied().entry;
        let time_ms = view.applied().time_ms;
        let first = match blocking(member.host(), move || first_deadline(&view)).await {
            Ok(first) => first,
            Err(fault) => {
                outwait(&member, fault).await?;
                continue;
            }
        };
        let Some((deadline_ms, id)) = first else {
            sleep(POLL).await;
            member.applied_when(|applied| Some(applied) > entry).await;
            continue;
        };
        let idle = member.since_last_batch();
        let is_due = deadline_ms <= time_ms + idle.as_millis() as u64;
        // One tick ends only so many leases. If the last one has ended the first of them, more may be due,
        // and the next tick follows at once. If it has not, pause first.
        if (is_due || idle >= TICK) && ticked_for != Some((deadline_ms, id)) {
            ticked_for = Some((deadline_ms, id));
            writes.tick().await;
        } else {
            ticked_for = None;
            sleep(POLL).await;
        }
    }
}
