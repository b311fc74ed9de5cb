//! Streams the master's entries to each replica. "Feeder" and "syncup" are Berkeley DB JE's words.
//!
//! On the master:
//!
//! - this file: [`Feeders`], which holds what outlives a single stream;
//! - [`stream`]: one replica's stream, which begins with a syncup to find the matchpoint;
//! - [`heartbeat`]: the heartbeat to one replica, which also times its link;
//! - `probe`: ends openraft's search for the matchpoint with the result of the syncup;
//! - [`progress`]: how far each replica has come, and the entries that are kept for it;
//! - `headroom`: how much the group's disks can still take;
//! - [`shortage`]: when puts are refused for lack of room, and the alarm that says so on every member.
//!
//! On a replica:
//!
//! - [`backpressure`]: holds entries back while the disk is full.

pub(crate) mod backpressure;
mod headroom;
pub(crate) mod heartbeat;
pub(crate) mod probe;
pub(crate) mod progress;
pub(crate) mod shortage;
pub(crate) mod stream;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use matchpoint_vlsn::{NodeId, Vlsn};
use parking_lot::Mutex;

use crate::feeder::progress::{FeederProgress, Replicas, SharedReplica};
use crate::feeder::shortage::Shortages;
use crate::feeder::stream::Feeder;
use crate::proto::ReplicaReport;
use crate::raft::consensus::Consensus;
use crate::raft::local::LocalNode;
use crate::raft::status::Role;
use crate::raft::storage::Store;
use crate::transport::address_book::Route;

/// What the master knows of its replicas.
pub(crate) struct Feeders {
    local: Arc<LocalNode>,
    replicas: Replicas,
    /// Every member holds the entries up to here, so none need be kept for feeding. The master works it
    /// out, and replicas learn it from heartbeats.
    held_by_all: Mutex<Option<Vlsn>>,
    pub shortages: Shortages,
    is_silent: AtomicBool,
}

/// One other member, as this node deals with it in one term.
#[derive(Clone)]
pub(crate) struct Target {
    pub store: Arc<Store>,
    pub route: Route,
    pub replica: SharedReplica,
}

impl Feeders {
    pub fn new(local: Arc<LocalNode>) -> Self {
        Self {
            local,
            replicas: Replicas::default(),
            held_by_all: Mutex::default(),
            shortages: Shortages::default(),
            is_silent: AtomicBool::new(false),
        }
    }

    /// The member at the end of `route`, in the current term.
    pub fn target(&self, route: Route) -> Target {
        Target { store: self.local.store.clone(), replica: self.replica(NodeId(route.envelope.to)), route }
    }

    /// A feeder for `target`, which works until the current term ends.
    pub fn feeder(&self, target: Target) -> Feeder {
        Feeder::new(target, self.local.watch_status())
    }

    fn replica(&self, node: NodeId) -> SharedReplica {
        self.replicas.get(self.local.store.term(), node)
    }

    /// The last entry that `node` has acknowledged in the current term.
    pub fn acknowledged_by(&self, node: NodeId) -> Option<Vlsn> {
        self.replica(node).lock().reported
    }

    /// The replicas that answer heartbeats, each with its last report.
    pub fn reports(&self) -> BTreeMap<NodeId, ReplicaReport> {
        self.reports_within(self.local.timers().lease)
    }

    pub fn reports_within(&self, max_age: Duration) -> BTreeMap<NodeId, ReplicaReport> {
        self.replicas.reports(self.local.store.term(), max_age)
    }

    pub fn held_by_all(&self) -> Option<Vlsn> {
        *self.held_by_all.lock()
    }

    pub fn set_held_by_all(&self, vlsn: Option<Vlsn>) {
        *self.held_by_all.lock() = vlsn;
    }

    /// Releases the entries that no replica can use, and as master works out what every member holds.
    ///
    /// A replica whose disk is full does not count, since only a restore can bring it a smaller log.
    pub fn review(&self, consensus: &Consensus) {
        let is_master = self.local.status().role == Role::Master;
        let matched = consensus.matched();
        let is_fed = |node| matched.as_ref().is_some_and(|matched| matched.contains_key(&node));
        self.replicas.review(self.local.store.term(), is_fed);
        if is_master && let Some(matched) = matched {
            let reports = self.reports();
            let counts = |node: &NodeId| !reports.get(node).is_some_and(|report| report.is_out_of_space);
            let held = matched.into_iter().filter(|(node, _)| counts(node)).map(|(_, last)| last);
            self.set_held_by_all(held.min().flatten());
        }
    }

    /// The names of the voters that do not answer heartbeats, or take no entries.
    pub fn absent_voters(&self, consensus: &Consensus) -> Vec<String> {
        let reports = self.reports();
        let members = consensus.members();
        let is_absent = |node: &NodeId| {
            *node != self.local.id && reports.get(node).is_none_or(|report| report.is_out_of_space)
        };
        let absent = members.voter_ids().map(NodeId).filter(is_absent);
        absent.map(|node| consensus.address_book.name_of(node)).collect()
    }

    /// One for each other member's name. Empty unless this node is the master.
    pub fn progress(&self, consensus: &Consensus) -> Vec<FeederProgress> {
        let mut matches = Vec::from_iter(consensus.matched().unwrap_or_default());
        let reports = self.reports();
        let end = Vlsn::after(self.local.engine().log_state().last.map(|id| id.vlsn));
        // A member that rejoins has two ids. The one that answers sorts last, and so replaces the other.
        matches.sort_by_key(|(node, _)| reports.contains_key(node));
        let mut by_name = BTreeMap::new();
        for (node, matched) in matches.into_iter().filter(|(node, _)| *node != self.local.id) {
            let progress = FeederProgress {
                replica: consensus.address_book.name_of(node),
                matched,
                lag_entries: end.0.saturating_sub(Vlsn::after(matched).0),
                answers: reports.contains_key(&node),
            };
            by_name.insert(progress.replica.clone(), progress);
        }
        by_name.into_values().collect()
    }
}
