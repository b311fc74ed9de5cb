//! The master keeps group time going while anything has a deadline. The sequencer decides what has expired.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::{Fault, View};
use matchpoint_replication::{Halt, Member, blocking};
use tokio::time::sleep;

use super::group_clock::TICK;
use crate::access::Caller;
use crate::write::{Command, Writes};

const POLL: Duration = Duration::from_millis(100);

/// The earliest deadline, with the id of its lease or 0 for a record. Waits for the disk.
pub(crate) fn first_deadline(view: &View) -> Result<Option<(u64, i64)>, Fault> {
    let of_record = view.expiries_after(0)?.next().transpose()?.map(|time_ms| (time_ms, 0));
    Ok(view.deadlines()?.next().transpose()?.into_iter().chain(of_record).min())
}

pub(crate) async fn run(member: Arc<Member>, writes: Writes) -> Result<(), Halt> {
    let (mut standing, mut ticked_for) = (member.standing(), None);
    loop {
        _ = standing.wait_for(|standing| standing.master == Some(member.id())).await;
        let view = member.engine().view();
        let (entry, time_ms) = (view.applied().entry, view.applied().time_ms);
        let first = blocking(member.host(), move || first_deadline(&view));
        let Some((deadline_ms, id)) = first.await? else {
            sleep(POLL).await;
            member.applied_when(|applied| Some(applied) > entry).await;
            continue;
        };
        let idle = member.since_last_batch();
        let is_due = deadline_ms <= time_ms + idle.as_millis() as u64;
        // A tick that has ended the first lease may have left others that are due, so the next follows at once.
        if (is_due || idle >= TICK) && ticked_for.replace((deadline_ms, id)) != Some((deadline_ms, id)) {
            // If it fails, the next round sees where things stand.
            _ = writes.run(Caller::OWN, Command::Tick(())).await;
        } else {
            ticked_for = None;
            sleep(POLL).await;
        }
    }
}
