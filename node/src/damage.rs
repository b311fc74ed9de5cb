//! What a request does when it meets damage: it waits briefly for the repair, and tries again.
//!
//! A repair mostly takes a few milliseconds, so the caller sees nothing. Otherwise that request fails, and the
//! node goes on serving all else.

use std::time::Duration;

use matchpoint_engine::{Fault, Mark};
use matchpoint_replication::Member;
use tokio::time::sleep;

use crate::error::{Error, Kind};

/// How long one request waits for repairs in all.
const REPAIR_TIMEOUT: Duration = Duration::from_secs(3);
/// It tries again after as long as it has waited so far, within these bounds.
const MIN_PAUSE: Duration = Duration::from_millis(2);
pub(crate) const MAX_PAUSE: Duration = Duration::from_millis(100);

/// What the caller of a request that has met `fault` is told. Any fault but damage also halts the node.
pub(crate) fn refusal(member: &Member, fault: Fault) -> Error {
    match member.describe_damage(&fault) {
        Some(damage) if damage.is_lost => Kind::DataLost.because(damage.text),
        Some(damage) => Kind::Damaged.because(damage.text),
        None => {
            member.tasks().halt(fault.into());
            Error::stopping()
        }
    }
}

/// One request's waits for repairs.
pub(crate) struct RepairWait {
    limit: Duration,
    waited: Duration,
}

impl Default for RepairWait {
    fn default() -> Self {
        Self::within(REPAIR_TIMEOUT)
    }
}

impl RepairWait {
    pub fn within(limit: Duration) -> Self {
        Self { limit, waited: Duration::ZERO }
    }

    /// Returns when it is worth trying again what has met `fault`, or else with the request's [`refusal`].
    pub async fn after(&mut self, member: &Member, fault: Fault) -> Result<(), Error> {
        let error = refusal(member, fault);
        if error.kind() != Kind::Damaged || self.waited >= self.limit {
            return Err(error);
        }
        tracing::debug!(mark = Mark::RepairAwaited.name(), "read: waits for a repair");
        let pause = self.waited.clamp(MIN_PAUSE, MAX_PAUSE);
        self.waited += pause;
        sleep(pause).await;
        Ok(())
    }
}

/// For one of the node's own tasks, which has no caller to refuse. Returns when it is worth trying again what has
/// met `fault`. Fails only if that is no damage.
pub(crate) async fn outwait(member: &Member, fault: Fault) -> Result<(), Fault> {
    if member.describe_damage(&fault).is_none() {
        return Err(fault);
    }
    sleep(MAX_PAUSE).await;
    Ok(())
}
