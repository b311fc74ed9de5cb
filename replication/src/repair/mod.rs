//! Finds damaged or missing data, and replaces it from the rest of the group. [`Repair`] holds the findings.
//!
//! Finding it:
//!
//! - `scrub`: verifies the checksums of this node's files;
//! - `consistency_check`: compares the members' contents.
//!
//! Replacing it, from the mildest case to the worst:
//!
//! - `in_place`: a running node writes sound copies over its damage. `sound_copy` fetches entries, and
//!   `local_frames` deals with all else. For that, `tree_copies` fetches records and tree nodes, and `ledger`
//!   remembers the values that are lost;
//! - `unapplied`: a starting node waits for that repair, or drops an entry that `proof` shows to be uncommitted;
//! - [`unopened`]: a node whose log cannot be opened repairs it, and serves copies from it meanwhile.
//!   [`stopped`] chooses between that, `shed` and a rejoin;
//! - [`restore`]: a replica that is too far behind to be fed gets the master's files, and keeps its id;
//! - `shed`: a node whose log is beyond repair, and whose vote the group needs, gives up only that log;
//! - [`rejoin`]: a node whose damage is beyond repair sets its data aside, and joins again under a new id.
//!   `running` decides when a node stops for one of those two, and `vouches` whom it may count on;
//! - [`force_new_group`]: after the loss of a majority, an operator makes one survivor a new group.

mod consistency_check;
pub(crate) mod force_new_group;
mod in_place;
pub(crate) mod ledger;
mod local_frames;
mod proof;
pub(crate) mod rejoin;
pub(crate) mod restore;
mod running;
mod scrub;
mod shed;
mod sound_copy;
pub(crate) mod stopped;
mod tree_copies;
mod unapplied;
pub(crate) mod unopened;
mod vouches;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use matchpoint_engine::{Fault, Identity};
use matchpoint_vlsn::GroupId;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::config::Config;
use crate::config::protocol::REPAIRING;
use crate::feeder::backpressure::Backpressure;
use crate::membership::discovery::contacts;
use crate::raft::consensus::Consensus;
use crate::raft::local::LocalNode;
use crate::raft::members::{MembersExt, decode_membership, saved_membership};
use crate::repair::ledger::Ledger;
use crate::repair::restore::Receiver;
use crate::repair::sound_copy::Sources;

/// Scrubs and comparisons read no faster than this, so that they leave the disk to requests.
const CHECK_BYTES_PER_SECOND: f64 = (16 << 20) as f64;

/// How long a scrub or a comparison should take over `bytes`.
fn time_to_check(bytes: u64) -> Duration {
    Duration::from_secs_f64(bytes as f64 / CHECK_BYTES_PER_SECOND)
}

/// Whether a node has other members that it could get sound copies from.
pub(crate) fn has_sources(config: &Config, identity: &Identity) -> bool {
    let members = saved_membership(identity).and_then(|saved| decode_membership(&saved.membership).ok());
    config.protocol >= REPAIRING
        && !matchpoint_engine::planted!(StopOnDamage)
        && identity.charter.is_some()
        && members.is_some_and(|all| all.names().len() > 1)
}

pub(crate) struct Repair {
    local: Arc<LocalNode>,
    /// Absent until consensus has started.
    consensus: OnceLock<Arc<Consensus>>,
    /// Damage that the last attempt has failed to repair.
    damage: watch::Sender<Option<String>>,
    /// Damage that cannot be repaired in place. The node rejoins as soon as the others can do without it.
    beyond_repair: watch::Sender<Option<Fault>>,
    ledger: Mutex<Ledger>,
    /// Whether consensus may start. Locked while the log is rolled back without it.
    has_read_unapplied: tokio::sync::Mutex<bool>,
    pub restore: Arc<Receiver>,
}

impl Repair {
    pub fn new(local: Arc<LocalNode>, backpressure: Arc<Backpressure>) -> Self {
        let restore = Arc::new(Receiver::new(local.store.clone(), backpressure));
        Self {
            local,
            consensus: OnceLock::new(),
            damage: watch::Sender::default(),
            beyond_repair: watch::Sender::default(),
            ledger: Mutex::default(),
            has_read_unapplied: false.into(),
            restore,
        }
    }

    /// For the parts that treat a damaged node differently.
    pub fn watch_damage(&self) -> watch::Receiver<Option<String>> {
        self.damage.subscribe()
    }

    pub fn watch_beyond_repair(&self) -> watch::Receiver<Option<Fault>> {
        self.beyond_repair.subscribe()
    }

    /// Call it when consensus has started.
    pub fn attach(&self, consensus: Arc<Consensus>) {
        self.consensus.get_or_init(|| consensus);
    }

    /// The other members. Before consensus has started, those of the last committed membership.
    pub fn sources(&self) -> Sources {
        let local = &self.local;
        let identity = local.store.identity();
        let group = identity.charter.as_ref().map_or(GroupId(0), |charter| charter.group);
        let members = match self.consensus.get() {
            Some(consensus) => consensus.address_book.connections(),
            None => contacts(&local.config, local.host(), Some(&identity)),
        };
        Sources::new(&local.config, group, members)
    }
}
