//! How far each replica has come, and the entries that the master keeps for it.
//!
//! The cleaner would delete entries that a slow replica still needs, and the replica would then need a
//! restore. So each replica has a [`Protection`] on the rest of the log. It is kept here and not in the
//! stream, so that it survives a broken connection.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::{Engine, EntriesGuard, FileHolder, RevokeCallback};
use matchpoint_vlsn::{NodeId, Term, Vlsn};
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::config::DEFAULT_PRIORITY;
use crate::proto;

/// A replica that has dropped out keeps its entries for this long, which covers a broken connection.
/// After that only the cap on reserved files keeps them.
const GRACE: Duration = Duration::from_secs(3);

/// Keeps the entries that a replica has yet to get.
pub(crate) struct Protection {
    pub guard: EntriesGuard,
    /// Cancelled when the disk needs the space.
    pub revoked: CancellationToken,
}

/// Has the protector revoke a guard by cancelling `token`.
pub fn revoke(token: &CancellationToken) -> RevokeCallback {
    let token = token.clone();
    Box::new(move || token.cancel())
}

impl Protection {
    pub fn new(engine: &Engine, holder: FileHolder, from: Vlsn) -> Self {
        let revoked = CancellationToken::new();
        Self { guard: engine.protect_entries(holder, from, Some(revoke(&revoked))), revoked }
    }
}

/// One replica, in one term.
#[derive(Default)]
pub(crate) struct Replica {
    /// The last acknowledgement that openraft was given. A replica whose log ends before it has lost data.
    pub reported: Option<Vlsn>,
    /// Set by a restore, after which what the feeder knows of the replica's log is outdated.
    pub was_restored: bool,
    pub protection: Option<Protection>,
    /// Since when it has not been fed.
    pub lost_at: Option<Instant>,
    /// The report in its last reply to a heartbeat, and when that came.
    pub report: Option<(Instant, proto::ReplicaReport)>,
}

pub(crate) type SharedReplica = Arc<Mutex<Replica>>;

#[derive(Default)]
pub(super) struct Replicas(Mutex<BTreeMap<(Term, NodeId), SharedReplica>>);

impl Replicas {
    pub fn get(&self, term: Term, node: NodeId) -> SharedReplica {
        self.0.lock().entry((term, node)).or_default().clone()
    }

    /// Forgets earlier terms, and lets go of what is kept for replicas that cannot use it.
    pub fn review(&self, term: Term, is_fed: impl Fn(NodeId) -> bool) {
        self.0.lock().retain(|&(of_term, node), replica| {
            let replica = &mut *replica.lock();
            let is_gone = replica.lost_at.is_some_and(|at| at.elapsed() > GRACE);
            let is_out_of_space = replica.report.is_some_and(|(_, report)| report.is_out_of_space);
            let is_useless =
                of_term < term || (of_term == term && !is_fed(node)) || is_gone || is_out_of_space;
            replica.protection.take_if(|protection| is_useless || protection.revoked.is_cancelled());
            of_term >= term
        });
    }

    /// The reports that replicas have sent in `term`, within `max_age`.
    pub fn reports(&self, term: Term, max_age: Duration) -> BTreeMap<NodeId, proto::ReplicaReport> {
        let all = self.0.lock();
        let fresh = |replica: &SharedReplica| replica.lock().report.filter(|(at, _)| at.elapsed() < max_age);
        let of_term = all.iter().filter(|((of_term, _), _)| *of_term == term);
        of_term.filter_map(|(&(_, node), replica)| Some((node, fresh(replica)?.1))).collect()
    }
}

/// How far a master has come with one replica.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FeederProgress {
    pub replica: String,
    /// The last entry that it has acknowledged in this term.
    pub matched: Option<Vlsn>,
    /// How many entries the master has after that.
    pub lag_entries: u64,
    /// Whether it answers heartbeats.
    pub answers: bool,
}

impl FeederProgress {
    /// `None` for a replica that has been away since this master was elected, whose log may end anywhere.
    pub fn known_lag(&self) -> Option<u64> {
        (self.answers || self.matched.is_some()).then_some(self.lag_entries)
    }
}

impl proto::ReplicaReport {
    /// The replica's priority, which a release without priorities leaves out.
    pub(crate) fn priority_or_default(&self) -> u32 {
        self.priority.unwrap_or(DEFAULT_PRIORITY.into())
    }
}
