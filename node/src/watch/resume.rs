//! Lets a quiet watch go on from behind the horizon, where that provably misses no event.
//!
//! A client resumes a watch after the last revision that it was told. If its key has been quiet, automatic
//! compaction may have passed that revision long ago. But the key's version at the horizon says when it last changed.
//! A key that does not exist there proves nothing, and nor does a range: compaction drops deletions.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::{DatabaseId, Fault, HistoryPosition, Span, View, planted};
use matchpoint_replication::{Halt, Member, REPLACING_ETCD};
use tokio::time::sleep;

use super::Hub;
use crate::access::Caller;
use crate::eval::automatic_floor;
use crate::read::Reads;
use crate::write::{Command, Writes};

const POLL: Duration = Duration::from_millis(250);

/// Has the floor stored once the horizon has moved, if this node has watches. In an idle group, no write would bring
/// that about.
pub(crate) async fn keep_floor(
    member: Arc<Member>,
    hub: Arc<Hub>,
    reads: Arc<Reads>,
    writes: Writes,
) -> Result<(), Halt> {
    let mut checked = 0;
    loop {
        sleep(POLL).await;
        let horizon = member.engine().view().applied().horizon;
        let is_due = horizon > checked && hub.watch_count() > 0 && member.has_agreed_on(REPLACING_ETCD);
        let Some(group) = member.group().filter(|_| is_due) else { continue };
        let is_stored = reads.evaluate(move |view| Ok(automatic_floor(view, group.0)?.is_some())).await;
        if is_stored.unwrap_or(false) || writes.run(Caller::OWN, Command::KeepFloor(())).await.is_ok() {
            checked = horizon;
        }
    }
}

/// Where a watch of `keys` from the compacted revision `start` can go on, if it can. Waits for the disk.
pub(crate) fn resume_behind_horizon(
    view: &View,
    group: u64,
    keys: &Span,
    start: u64,
) -> Result<Option<HistoryPosition>, Fault> {
    if !keys.is_one_key() || automatic_floor(view, group)?.is_none_or(|floor| start < floor) {
        return Ok(None);
    }
    let oldest = view.start_of_history();
    let version = view.get(DatabaseId::DEFAULT, &keys.start, oldest)?;
    let is_unchanged = version.is_some_and(|version| version.meta.revision < start);
    Ok(view.position_of(oldest).filter(|_| is_unchanged || planted!(ResumeWithoutProof)))
}
