//! Lets a quiet watch go on from behind the horizon, where that provably misses no event.
//!
//! A client resumes a watch after the last revision that it was told. If its key has been quiet, automatic
//! compaction may have passed that revision long ago. But the key's version at the horizon says when it last changed.
//! A key that does not exist there proves nothing, and nor does a range: compaction drops deletions.

use matchpoint_engine::{DatabaseId, Fault, HistoryPosition, Span, View, planted};

use crate::eval::automatic_floor;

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
