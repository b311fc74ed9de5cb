//! The master keeps group time going while there are leases. The sequencer decides which have expired.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::Fault;
use matchpoint_replication::{Member, blocking};
use tokio::time::sleep;

use crate::Halt;
use crate::write::{Command, TICK, Writes};

const POLL: Duration = Duration::from_millis(100);

pub(crate) async fn run(member: Arc<Member>, writes: Writes) -> Result<(), Halt> {
    let (mut standing, mut ticked_for) = (member.standing(), None);
    loop {
        _ = standing.wait_for(|standing| standing.master == Some(member.id())).await;
        let view = member.engine().view();
        let (entry, time_ms) = (view.applied().entry, view.applied().time_ms);
        let first =
            blocking(member.host(), move || -> Result<_, Fault> { view.deadlines()?.next().transpose() });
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
            _ = writes.run(Command::Tick(())).await;
        } else {
            ticked_for = None;
            sleep(POLL).await;
        }
    }
}
