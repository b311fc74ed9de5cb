//! Group time, and the writes that the master makes as time passes.
//!
//! | Module | Job |
//! |---|---|
//! | [`group_clock`] | Defines group time, the clock that leases, times to live and request ids are measured by |
//! | [`expiry`] | Asks for a tick when a lease or a record is due to end |
//! | [`auto_compact`] | Asks for a compaction when history is too old or too large |

pub(crate) mod auto_compact;
pub(crate) mod expiry;
pub(crate) mod group_clock;

/// How the tasks of this folder reach the sequencer, which itself depends on group time.
///
/// Neither write reports a failure. Each task looks at the store again in its next round, and asks again if
/// it must.
pub(crate) trait TimedWrites {
    /// Logs the group time, and ends the leases and records whose time has come.
    fn tick(&self) -> impl Future<Output = ()> + Send;
    /// Gives up the history before `revision`.
    fn compact(&self, revision: u64) -> impl Future<Output = ()> + Send;
}
