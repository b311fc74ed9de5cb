//! Decides when this node stands for election, and when a master hands over.
//!
//! openraft counts the votes. This folder keeps all the timers, because they have to follow the measured speed of
//! disks and links, and starts elections in cases that Raft alone would not notice. [`Election`] holds the state.
//!
//! On every member:
//!
//! - [`eligibility`]: the one rule for who may stand;
//! - [`status`]: keeps the node's role, term and master current;
//! - `heartbeats`: when the master sends them, and how a replica answers;
//! - `campaign`: the election timer;
//! - [`failure_detector`]: notices that the master is gone, and stands without waiting for that timer;
//! - `voting`: answers candidates, and a master that hands over.
//!
//! On the master:
//!
//! - [`transfer`]: hands over in an orderly way, on request or by priority;
//! - [`relief`]: starts a transfer when the disk is too full for a put that the others could store;
//! - [`step_down`]: hands over at once, when the node stops or no replica is heard;
//! - [`disk_watch`]: hands over at once, when the disk hangs;
//! - `successor`: chooses the next master, and tells it to stand;
//! - `pause`: holds off writes during a hand-over.

mod campaign;
pub(crate) mod disk_watch;
pub(crate) mod eligibility;
pub(crate) mod failure_detector;
mod heartbeats;
mod pause;
pub(crate) mod relief;
pub(crate) mod status;
pub(crate) mod step_down;
mod successor;
pub(crate) mod transfer;
mod voting;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::election::eligibility::{Occasion, advertised_priority, may_stand};
use crate::election::failure_detector::FailureDetector;
use crate::election::pause::WritePause;
use crate::feeder::Feeders;
use crate::membership::Membership;
use crate::raft::consensus::Consensus;
use crate::raft::local::LocalNode;
use crate::raft::members::MembersExt;

pub(crate) struct Election {
    local: Arc<LocalNode>,
    consensus: Arc<Consensus>,
    feeders: Arc<Feeders>,
    membership: Arc<Membership>,
    /// The damage that the node has found in its own data, if any.
    damage: watch::Receiver<Option<String>>,
    pub detector: FailureDetector,
    pause: WritePause,
    /// Set while this node is a master that no quorum has answered within the lease.
    quorum_lost_at: Mutex<Option<Instant>>,
    /// Set while a heartbeat that this replica has already answered still waits for its disk.
    heartbeat_waits_since: Mutex<Option<Instant>>,
}

impl Election {
    pub fn new(
        local: Arc<LocalNode>,
        consensus: Arc<Consensus>,
        feeders: Arc<Feeders>,
        membership: Arc<Membership>,
        damage: watch::Receiver<Option<String>>,
    ) -> Self {
        Self {
            local,
            consensus,
            feeders,
            membership,
            damage,
            detector: FailureDetector::default(),
            pause: WritePause::default(),
            quorum_lost_at: Mutex::default(),
            heartbeat_waits_since: Mutex::default(),
        }
    }

    /// This node's priority, as it reports it to the master.
    pub fn priority(&self) -> u32 {
        advertised_priority(self.local.config.priority, self.damage.borrow().is_some())
    }

    /// Whether this node has its whole log, and knows of no damage.
    pub fn is_sound(&self) -> bool {
        self.damage.borrow().is_none() && self.local.store.has_whole_log()
    }

    /// Whether this node refuses proposals, because it is handing over or about to stop.
    pub fn is_paused(&self) -> bool {
        self.pause.is_paused()
    }

    fn quorum_lost_for(&self) -> Option<Duration> {
        self.quorum_lost_at.lock().map(|at| at.elapsed())
    }

    fn may_replace_lost_master(&self) -> bool {
        let priority = self.local.config.priority;
        let is_sole_voter = self.consensus.members().is_sole_voter(self.local.id);
        let has_whole_log = self.local.store.has_whole_log();
        may_stand(Occasion::MasterLost { priority, is_sole_voter, has_whole_log })
    }
}
