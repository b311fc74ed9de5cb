//! Finds damaged or missing data, and replaces it from the rest of the group. [`Repair`] holds the findings.
//!
//! Finding it:
//!
//! - `scrub`: verifies the checksums of this node's files;
//! - `consistency_check`: compares the members' contents.
//!
//! Replacing it, from the mildest case to the worst:
//!
//! - [`restore`]: a replica that is too far behind to be fed gets the master's files, and keeps its id;
//! - [`rejoin`]: a node with damaged data sets it aside, and joins again under a new id;
//! - [`force_new_group`]: after the loss of a majority, an operator makes one survivor a new group.

mod consistency_check;
pub(crate) mod force_new_group;
pub(crate) mod rejoin;
pub(crate) mod restore;
mod scrub;

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::Mark;
use tokio::sync::watch;

use crate::feeder::backpressure::Backpressure;
use crate::raft::local::LocalNode;
use crate::repair::restore::Receiver;
use crate::runtime::alarms::AlarmKind;

/// Scrubs and comparisons read no faster than this, so that they leave the disk to requests.
const CHECK_BYTES_PER_SECOND: f64 = (16 << 20) as f64;

/// How long a scrub or a comparison should take over `bytes`.
fn time_to_check(bytes: u64) -> Duration {
    Duration::from_secs_f64(bytes as f64 / CHECK_BYTES_PER_SECOND)
}

pub(crate) struct Repair {
    local: Arc<LocalNode>,
    /// The first damage that was found. The node rejoins as soon as the others can do without it.
    damage: watch::Sender<Option<String>>,
    pub restore: Arc<Receiver>,
}

impl Repair {
    pub fn new(local: Arc<LocalNode>, backpressure: Arc<Backpressure>) -> Self {
        let restore = Arc::new(Receiver::new(local.store.clone(), backpressure));
        Self { local, damage: watch::Sender::default(), restore }
    }

    /// For the parts that treat a damaged node differently.
    pub fn watch_damage(&self) -> watch::Receiver<Option<String>> {
        self.damage.subscribe()
    }

    /// Has the node rejoin once its group can do without it.
    fn report_damage(&self, reason: String) {
        tracing::debug!(mark = Mark::DamageFound.name(), "scrub: found damage");
        self.local.alarms().raise(AlarmKind::Damage, "scrub", &reason);
        self.damage.send_if_modified(|damage| {
            let is_first = damage.is_none();
            damage.get_or_insert(reason);
            is_first
        });
    }
}
