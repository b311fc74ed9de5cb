//! Whether a node should be sent requests.

use std::time::Duration;

use matchpoint_replication::Role;
use tokio::time::timeout;

use super::space_cache::DISK_TIMEOUT;
use crate::server::Api;

const QUORUM_TIMEOUT: Duration = Duration::from_millis(1500);
const DISK_HANGS: &str = "the disk does not answer";

impl Api {
    /// Why the node is not ready, as far as it knows without asking anyone.
    pub(crate) fn obstacle(&self) -> Option<&'static str> {
        let (member, standing) = (&self.member, *self.member.standing().borrow());
        let obstacles = [
            (member.is_restoring(), "the node is receiving a network restore"),
            (self.closing.is_cancelled(), "the node is stopping"),
            (self.pulse.longest_wait() >= DISK_TIMEOUT, DISK_HANGS),
            (member.is_crowded(), "the node's disk is full, so it is behind the master"),
            (standing.role == Role::Forming, "the node is not in a group yet"),
            (standing.master.is_none(), "the node has no master: it is not in touch with a quorum"),
            (standing.role == Role::Joining, "the node is joining, and has not caught up"),
        ];
        obstacles.into_iter().find_map(|(holds, reason)| holds.then_some(reason))
    }

    pub(crate) async fn readiness(&self) -> Result<(), String> {
        let unobstructed = || self.obstacle().map_or(Ok(()), Err);
        unobstructed()?;
        let (confirmed, probed) =
            tokio::join!(timeout(QUORUM_TIMEOUT, self.reads.linearize()), self.probe_disk());
        probed.ok_or(DISK_HANGS)?.map_err(|cause| format!("the disk fails: {cause}"))?;
        unobstructed()?;
        let late = |_| format!("the node could not catch up with a quorum within {QUORUM_TIMEOUT:?}");
        confirmed.map_err(late)?.map_err(|error| error.detail)
    }
}
