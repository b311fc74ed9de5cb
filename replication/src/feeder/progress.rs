//! What the master knows of each replica, and keeps for it, beyond the life of one connection.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::{Engine, EntriesGuard, Holder, Revoke, Room};
use matchpoint_vlsn::{NodeId, Term, Vlsn};
use openraft::async_runtime::WatchReceiver;
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::election::transfer::DEFAULT_PRIORITY;
use crate::member::Member;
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
pub fn revoke(token: &CancellationToken) -> Revoke {
    let token = token.clone();
    Box::new(move || token.cancel())
}

impl Protection {
    pub fn new(engine: &Engine, holder: Holder, from: Vlsn) -> Self {
        let revoked = CancellationToken::new();
        Self { guard: engine.protect_entries(holder, from, Some(revoke(&revoked))), revoked }
    }
}

/// One replica, in one term.
#[derive(Default)]
pub(crate) struct Replica {
    /// The last match that openraft was given. The replica must never be found behind it.
    pub reported: Option<Vlsn>,
    /// Set by a restore, after which what the feeder knows of the replica's log is outdated.
    pub was_restored: bool,
    pub protection: Option<Protection>,
    /// Since when it has not been fed.
    pub lost_at: Option<Instant>,
    /// Its last reply to a heartbeat.
    pub report: Option<(Instant, proto::ReplicaReport)>,
}

pub(crate) type SharedReplica = Arc<Mutex<Replica>>;

#[derive(Default)]
pub(crate) struct Replicas(Mutex<BTreeMap<(Term, NodeId), SharedReplica>>);

impl Replicas {
    pub fn get(&self, term: Term, node: NodeId) -> SharedReplica {
        self.0.lock().entry((term, node)).or_default().clone()
    }

    /// Forgets earlier terms, and lets go of what is kept for replicas that cannot use it.
    pub fn review(&self, term: Term, is_fed: impl Fn(NodeId) -> bool) {
        self.0.lock().retain(|&(of_term, node), replica| {
            let replica = &mut *replica.lock();
            let is_gone = replica.lost_at.is_some_and(|at| at.elapsed() > GRACE);
            let is_out_of_space = replica.report.is_some_and(|(_, room)| room.is_out_of_space);
            let is_useless =
                of_term < term || (of_term == term && !is_fed(node)) || is_gone || is_out_of_space;
            replica.protection.take_if(|protection| is_useless || protection.revoked.is_cancelled());
            of_term >= term
        });
    }

    /// The rooms that replicas have reported within `max_age`.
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

impl Member {
    /// One for each other member's name. None unless this node is the master.
    pub fn feeders(&self) -> Vec<FeederProgress> {
        let Some(formed) = self.formed.get() else { return Vec::new() };
        let mut matches =
            Vec::from_iter(formed.raft.metrics().borrow_watched().replication.clone().unwrap_or_default());
        let (reports, end) =
            (self.replica_reports(), Vlsn::after(self.engine().log_state().last.map(|id| id.vlsn)));
        // Of the two ids of a node that rejoins, the one that answers comes last, and stays.
        matches.sort_by_key(|(node, _)| reports.contains_key(&NodeId(*node)));
        let mut feeders = BTreeMap::new();
        for (node, matched) in matches.into_iter().filter(|(node, _)| *node != self.id.0) {
            let (replica, matched) =
                (formed.address_book.name_of(NodeId(node)), matched.map(|id| Vlsn(id.index)));
            let (lag_entries, answers) =
                (end.0.saturating_sub(Vlsn::after(matched).0), reports.contains_key(&NodeId(node)));
            feeders.insert(replica.clone(), FeederProgress { replica, matched, lag_entries, answers });
        }
        feeders.into_values().collect()
    }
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

impl From<proto::ReplicaReport> for Room {
    fn from(room: proto::ReplicaReport) -> Self {
        let proto::ReplicaReport { free_bytes, fitting_bytes, settled_at, horizon, capacity_bytes, .. } =
            room;
        Self { free_bytes, fitting_bytes, settled_at, horizon, capacity_bytes }
    }
}
