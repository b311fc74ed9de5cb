//! Has openraft give up the start of the log.
//!
//! The engine decides how far the log may be purged, but must not drop entries behind openraft's back: a
//! feeder may be reading them. So we ask openraft, which calls the log store's `purge` when that is safe.

use matchpoint_engine::Mark;
use matchpoint_vlsn::EntryId;
use openraft::async_runtime::WatchReceiver;

use crate::raft::storage::Store;
use crate::raft::types::Raft;

/// Asks for a purge through `wanted`, or again for an earlier one. Returns whether a purge is still pending.
pub(crate) async fn request_purge(store: &Store, raft: &Raft, wanted: Option<EntryId>) -> bool {
    let target = {
        let mut target = store.purge_target.lock();
        if let Some(id) = wanted.filter(|&id| Some(id) > *target) {
            tracing::debug!(mark = Mark::LogPurged.name(), "purge: through VLSN {}", id.vlsn);
            *target = wanted;
        }
        *target
    };
    let Some(target) = target.filter(|&target| Some(target) > store.engine.log_state().purged) else {
        return false;
    };
    // openraft purges no further than its last snapshot. If it has put a purge off as master and is master no more,
    // only a newer snapshot makes it try again. These calls fail only if it has stopped, which the status task reports.
    let snapshot = raft.metrics().borrow_watched().snapshot;
    if snapshot.map(|id| id.index) < store.last_applied().map(|id| id.vlsn.0) {
        _ = raft.trigger().snapshot().await;
    }
    _ = raft.trigger().purge_log(target.vlsn.0).await;
    true
}
