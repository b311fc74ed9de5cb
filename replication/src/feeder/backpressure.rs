//! Keeps the entries from the master from filling a replica's disk.
//!
//! When entries do not fit, the replica first waits for its cleaner. If that frees too little, it refuses
//! them and falls behind, but goes on voting and serving what it has.
//!
//! The last of the free space is reserved for the cleaner. The replica uses it for entries in three cases:
//! the entries only free space, they are within a small *overdraft*, or the group has not committed them for a whole
//! lease and so needs this replica. It takes a new master's empty entry for as long as it can write at all, since no linearizable
//! read is served until that commits.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use matchpoint_engine::{Batch, DatabaseId, Fit, Mark, Record, planted};
use matchpoint_vlsn::Vlsn;
use openraft::EntryPayload;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tonic::Status;

use crate::raft::consensus::Consensus;
use crate::raft::local::LocalNode;
use crate::raft::status::Role;
use crate::raft::types::{RaftEntry, stored_entry};
use crate::runtime::events::Event;
use crate::transport::connections::unavailable;

pub(crate) const OUT_OF_SPACE: &str = "the disk is full, so this node falls behind until it has room";

/// How long entries wait for the cleaner, unless two leases are longer.
const SPACE_TIMEOUT: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(20);
/// The overdraft is this part of the room. When all volumes fill at once, the master takes a few more puts before it
/// hears of that. A replica that refused those would serve no linearizable read, although the group stands still.
const OVERDRAFT_SHARE: u64 = 32;

/// Whether this replica's disk can take entries.
pub(crate) struct Backpressure {
    local: Arc<LocalNode>,
    /// Set when entries or a restore are refused for want of space, until either is taken again.
    has_refused: AtomicBool,
    /// The size of the entries that the overdraft has taken since entries last fitted well.
    overdrawn_bytes: AtomicU64,
    /// The master's last entry at the last syncup.
    masters_last: Mutex<Option<Vlsn>>,
}

/// Admits the entries of one stream from the master.
pub(crate) struct FeedLimiter {
    backpressure: Arc<Backpressure>,
    opened: Instant,
    /// The master's last entry at the syncup. If that stays uncommitted, the group needs this replica
    /// even for entries before it that are committed.
    masters_last: Option<Vlsn>,
    /// The requests that are admitted but may not be in the log yet: the last VLSN and the size of each.
    /// The feeder's window bounds them.
    admitted: VecDeque<(Vlsn, u64)>,
}

/// Whether `entry` does anything but free space. Lease renewals and empty batches count as growth, because
/// the master sends them without end.
fn grows(entry: &RaftEntry) -> bool {
    let EntryPayload::Normal(data) = &entry.payload else { return false };
    // A delete's result is stored beside it, and dropping a database changes the catalog.
    let adds = |(record, _): &(Record, _)| match record {
        Record::Put { database, .. } => {
            ![DatabaseId::OUTCOMES, DatabaseId::CATALOG, DatabaseId::HISTORY].contains(database)
        }
        other => matches!(other, Record::Lease(_)),
    };
    Batch::decode(&data.payload).is_ok_and(|batch| batch.records.is_empty() || batch.records.iter().any(adds))
}

fn batch_of(entry: &RaftEntry) -> Option<Bytes> {
    if let EntryPayload::Normal(data) = &entry.payload { Some(data.payload.clone()) } else { None }
}

impl Backpressure {
    pub fn new(local: Arc<LocalNode>) -> Self {
        Self {
            local,
            has_refused: AtomicBool::new(false),
            overdrawn_bytes: 0.into(),
            masters_last: Mutex::default(),
        }
    }

    /// Whether this node is a replica that has fallen behind because its disk is full.
    pub fn is_out_of_space(&self) -> bool {
        self.has_refused.load(Ordering::Relaxed) && self.local.status().role != Role::Master
    }

    /// Records that something from the master did not fit. Returns whether that is news.
    pub fn note_refusal(&self) -> bool {
        !self.has_refused.swap(true, Ordering::Relaxed)
    }

    /// Records that something from the master fits.
    pub fn note_room(&self) {
        self.has_refused.store(false, Ordering::Relaxed);
    }

    pub fn note_syncup(&self, masters_last: Option<Vlsn>) {
        *self.masters_last.lock() = masters_last;
    }

    pub fn limiter(self: &Arc<Self>) -> FeedLimiter {
        FeedLimiter {
            backpressure: self.clone(),
            opened: Instant::now(),
            masters_last: self.masters_last.lock().filter(|_| !planted!(HeedOnlyNextEntry)),
            admitted: VecDeque::new(),
        }
    }
}

impl FeedLimiter {
    /// Waits until `entries` may be appended, or refuses them.
    pub async fn admit(&mut self, consensus: &Consensus, entries: &[RaftEntry]) -> Result<(), Status> {
        let (Some(first), Some(last)) = (entries.first(), entries.last()) else { return Ok(()) };
        let bytes = entries.iter().map(|entry| stored_entry(entry).weight_bytes() as u64).sum::<u64>();
        let local = &self.backpressure.local;
        let lease = local.timers().lease;
        let batches: Vec<_> = entries.iter().filter_map(batch_of).collect();
        let started = Instant::now();
        let is_stuck = |entry: Option<Vlsn>, since: Instant| {
            since.elapsed() > lease && consensus.group_committed() < entry
        };
        let is_needed =
            || is_stuck(Some(Vlsn(first.log_id.index)), started) || is_stuck(self.masters_last, self.opened);
        local.store.measure_for(bytes).await.map_err(unavailable)?;
        let needed_bytes = local.store.needed_by(&batches, local.engine().room_bytes()).await;
        let needed_bytes = needed_bytes.map_err(unavailable)?;
        loop {
            let logged = local.engine().log_state().last.map(|id| id.vlsn);
            self.admitted.retain(|&(last, _)| Some(last) > logged);
            let admitted_bytes = self.admitted.iter().map(|(_, bytes)| bytes).sum::<u64>();
            let fits_with_tree = admitted_bytes + needed_bytes <= local.engine().room_bytes();
            // Entries take no more than half of the last room, so that some is left for a vote.
            let fits_last_room = 2 * (admitted_bytes + bytes) <= local.engine().last_room_bytes();
            let overdrawn_bytes = &self.backpressure.overdrawn_bytes;
            let overdraft_bytes = overdrawn_bytes.load(Ordering::Relaxed) + bytes;
            let may_overdraw = local.engine().lives_on_ballast()
                && overdraft_bytes <= local.engine().room_bytes() / OVERDRAFT_SHARE;
            match local.engine().fit(admitted_bytes + bytes) {
                Fit::Yes if fits_with_tree => {
                    overdrawn_bytes.store(0, Ordering::Relaxed);
                    break;
                }
                Fit::Barely if fits_with_tree && !entries.iter().any(grows) => break,
                Fit::Barely if fits_with_tree && may_overdraw => {
                    overdrawn_bytes.store(overdraft_bytes, Ordering::Relaxed);
                    break;
                }
                Fit::Yes | Fit::Barely if is_needed() => break,
                Fit::No if fits_last_room && (batches.is_empty() || is_needed()) => break,
                _ if started.elapsed() > SPACE_TIMEOUT.max(2 * lease) => {
                    let is_news = self.backpressure.note_refusal();
                    if is_news {
                        local.events().emit(Event::Space(OUT_OF_SPACE.into()).marked(Mark::DiskFull));
                    }
                    return Err(Status::resource_exhausted("its disk is full"));
                }
                _ => sleep(POLL).await,
            }
        }
        self.backpressure.note_room();
        self.admitted.push_back((Vlsn(last.log_id.index), bytes));
        Ok(())
    }
}
