//! Keeps a replica's feed from filling its disk.
//!
//! A crowded replica first waits for its cleaner. Then it leaves the entries to the others, unless
//! they cannot commit without it. It goes on voting and serving what it has.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;
use std::time::Duration;

use matchpoint_engine::{Batch, DatabaseId, Fit, Mark, Record, planted};
use matchpoint_vlsn::Vlsn;
use openraft::EntryPayload;
use tokio::time::{Instant, sleep};
use tonic::Status;

use crate::member::Member;
use crate::raft::types::{RaftEntry, stored_entry};
use crate::runtime::events::Event;

pub(crate) const OUT_OF_SPACE: &str = "the disk is full, so this node falls behind until it has room";

const ROOM_TIMEOUT: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(20);

/// The gate of one feed.
pub(crate) struct Backpressure {
    opened: Instant,
    /// The master's last entry at the syncup. If that stays uncommitted, the group needs this replica
    /// even for entries before it that are committed.
    masters_last: Option<Vlsn>,
    /// The requests that have passed but may not be in the log yet: the last VLSN and the size of each.
    /// The feeder's window bounds them.
    passed: VecDeque<(Vlsn, u64)>,
}

/// Whether it does other than make room. Renewals and ticks, which are empty, never end by themselves.
fn grows(entry: &RaftEntry) -> bool {
    let EntryPayload::Normal(data) = &entry.payload else { return false };
    // A delete's result is stored beside it, and dropping a database changes the catalog.
    let adds = |(record, _): &(Record, _)| match record {
        Record::Put { database, .. } => ![DatabaseId::OUTCOMES, DatabaseId::CATALOG].contains(database),
        other => matches!(other, Record::Lease(_)),
    };
    Batch::decode(&data.payload).is_ok_and(|batch| batch.records.is_empty() || batch.records.iter().any(adds))
}

impl Backpressure {
    pub fn new(masters_last: Option<Vlsn>) -> Self {
        let masters_last = masters_last.filter(|_| !planted!(HeedOnlyNextEntry));
        Self { opened: Instant::now(), masters_last, passed: VecDeque::new() }
    }

    pub async fn pass(&mut self, member: &Member, entries: &[RaftEntry]) -> Result<(), Status> {
        let (Some(first), Some(last)) = (entries.first(), entries.last()) else { return Ok(()) };
        let bytes = entries.iter().map(|entry| stored_entry(entry).weight_bytes() as u64).sum::<u64>();
        let (engine, started) = (member.engine(), Instant::now());
        loop {
            let logged = engine.log_state().last.map(|id| id.vlsn);
            self.passed.retain(|&(last, _)| Some(last) > logged);
            let is_stuck = |(entry, since): (Option<Vlsn>, Instant)| {
                since.elapsed() > member.config.timers.lease && member.group_committed() < entry
            };
            let awaited = [(Some(Vlsn(first.log_id.index)), started), (self.masters_last, self.opened)];
            match engine.fit(bytes + self.passed.iter().map(|(_, bytes)| bytes).sum::<u64>()) {
                Fit::Yes => break,
                Fit::Barely if awaited.into_iter().any(is_stuck) || !entries.iter().any(grows) => break,
                _ if started.elapsed() > ROOM_TIMEOUT.max(2 * member.config.timers.lease) => {
                    if !member.is_out_of_space.swap(true, Ordering::Relaxed) {
                        member.store.events.emit(Event::Space(OUT_OF_SPACE.into()).marked(Mark::DiskFull));
                    }
                    return Err(Status::resource_exhausted("its disk is full"));
                }
                _ => sleep(POLL).await,
            }
        }
        member.is_out_of_space.store(false, Ordering::Relaxed);
        self.passed.push_back((Vlsn(last.log_id.index), bytes));
        Ok(())
    }
}
