//! A master whose disk is too full for a put hands over, if a majority without it has room.
//!
//! Every write passes through the master's log, so one full disk would otherwise stop the writes that the
//! rest of the group could store. Meanwhile the put waits, and the next master takes it.
//!
//! Three rules keep the members from passing the role back and forth:
//!
//! - The others must have clearly more room, so nobody hands over when all are full.
//! - That must hold for several heartbeats, because a replica's report lags behind the master's own figures.
//! - The old master reports that it is too full to lead until it has room. No priority brings it back before.
//!
//! The master may be cut off from every voter that could succeed it. A replica with priority 0 that reaches more
//! voters then takes the role as a *go-between*, and passes it on by priority.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::Mark;
use tokio::time::sleep;

use crate::election::Election;
use crate::election::successor::Successor;
use crate::membership::refresh::CALM_INTERVAL;
use crate::runtime::errors::Halt;

/// The heartbeats in a row at which a hand-over must be due.
const CONFIRMATIONS: u32 = 3;
/// A replica counts the voters that it reaches only now and then. Until it has again, a voter that has merely stopped
/// looks as if only the master were cut off from it.
const GO_BETWEEN_PATIENCE: Duration = CALM_INTERVAL.saturating_add(Duration::from_secs(2));
/// A transfer pauses writes, so after one has failed, the next waits for this many leases.
const BACKOFF_LEASES: u32 = 3;

impl Election {
    /// While this node is master, hands over when it is short of room and others are not.
    pub async fn seek_relief(self: Arc<Self>) -> Result<(), Halt> {
        let timers = self.local.config.timers;
        let shortages = &self.feeders.shortages;
        let mut status = self.local.watch_status();
        let mut confirmations = 0;
        loop {
            _ = status.wait_for(|status| status.master == Some(self.local.id)).await;
            sleep(timers.heartbeat).await;
            let reliever = self.reliever();
            confirmations = if reliever.is_some() { confirmations + 1 } else { 0 };
            let needs_go_between = reliever.is_some_and(|(successor, _)| successor.is_go_between);
            let due_for = timers.heartbeat * confirmations;
            if confirmations < CONFIRMATIONS || (needs_go_between && due_for < GO_BETWEEN_PATIENCE) {
                continue;
            }
            confirmations = 0;
            let _no_changes = self.membership.lock_changes().await;
            let Some((successor, wanted_bytes)) = self.reliever() else { continue };
            let name = &successor.name;
            tracing::warn!(
                mark = Mark::FullMasterHandsOver.name(),
                "election: this master lacks room for puts, so it hands over to {name}, which has some"
            );
            // This comes first, because the successor may hear from this node as soon as it has won.
            shortages.note_relief(wanted_bytes);
            if let Err(why) = self.transfer_to(&successor).await {
                tracing::warn!("election: this master stays although it lacks room for puts, because {why}");
                shortages.postpone_relief(BACKOFF_LEASES * timers.lease);
            }
        }
    }

    /// The voter to hand over to now, and the size of the put that this master cannot take.
    fn reliever(&self) -> Option<(Successor, u64)> {
        let wanted_bytes = self.feeders.shortages.bytes_to_relieve().filter(|_| self.local.leads())?;
        let relievers = self.feeders.relievers(&self.consensus, wanted_bytes);
        let mut candidates = self.successors();
        candidates.retain(|successor| relievers.contains(&successor.node));
        let best =
            candidates.into_iter().max_by_key(|successor| (successor.priority, successor.acknowledged));
        best.map(|best| (Successor { is_go_between: !best.is_willing(), ..best }, wanted_bytes))
    }
}
