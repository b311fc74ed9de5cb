//! Whether a node should be sent requests, and what its disk holds.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::{DatabaseId, Space};
use matchpoint_replication::{Member, Role};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::DiskMonitor;
use super::cached_check::{CachedCheck, DISK_TIMEOUT};
use crate::error::Error;

const QUORUM_TIMEOUT: Duration = Duration::from_millis(1500);
const DISK_HANGS: &str = "the disk does not answer";

/// The checks behind `/readyz`, `/metrics` and the console, for one run of a node.
pub(crate) struct Health {
    member: Arc<Member>,
    disk: Arc<DiskMonitor>,
    /// Cancelled when the client port takes no more calls.
    closing: CancellationToken,
    space: CachedCheck<Option<Arc<Space>>>,
    keys: CachedCheck<Option<u64>>,
    probe: CachedCheck<Result<(), String>>,
}

impl Health {
    pub fn new(member: Arc<Member>, disk: Arc<DiskMonitor>, closing: CancellationToken) -> Self {
        Self {
            member,
            disk,
            closing,
            space: CachedCheck::default(),
            keys: CachedCheck::default(),
            probe: CachedCheck::default(),
        }
    }

    /// How long the oldest write or sync has been under way.
    pub(super) fn disk_wait(&self) -> Duration {
        self.disk.longest_wait()
    }

    /// What each file of the log is kept for, as of the last second. `None` if the disk fails or hangs.
    pub async fn space(&self) -> Option<Arc<Space>> {
        let engine = self.member.engine().clone();
        self.space.get(self.member.host(), move || engine.space().ok().map(Arc::new)).await?
    }

    /// The keys of the default database, as of the last second. `None` if counting them would take a scan.
    pub async fn keys(&self) -> Option<u64> {
        let engine = self.member.engine().clone();
        let count = move || {
            let view = engine.is_backfilled().then(|| engine.view())?;
            view.count(DatabaseId::DEFAULT, b"", None, view.applied().revision, &mut 0).ok()
        };
        self.keys.get(self.member.host(), count).await?
    }

    /// `None` if the disk does not answer.
    async fn probe_disk(&self) -> Option<Result<(), String>> {
        let disk = self.disk.clone();
        self.probe.get(self.member.host(), move || disk.probe().map_err(|error| error.to_string())).await
    }

    /// Why the node is not ready, as far as it knows without asking anyone.
    pub fn obstacle(&self) -> Option<&'static str> {
        self.obstacles().next().map(|(_, reason)| reason)
    }

    /// Each obstacle that stands, with whether it keeps the node from serving even its own copy.
    fn obstacles(&self) -> impl Iterator<Item = (bool, &'static str)> {
        let member = &self.member;
        let status = *member.watch_status().borrow();
        let obstacles = [
            (
                member.has_only_copy(),
                true,
                "the node has the only copy of some committed entries; see `matchpoint status`",
            ),
            (member.is_restoring(), true, "the node is receiving a network restore"),
            (self.closing.is_cancelled(), true, "the node is stopping"),
            (self.disk_wait() >= DISK_TIMEOUT, true, DISK_HANGS),
            (member.is_out_of_space(), false, "the node's disk is full, so it is behind the master"),
            (member.is_held_up_by_damage(), false, "the node waits for a repair, so it is behind the master"),
            (status.role == Role::Forming, true, "the node is not in a group yet"),
            (status.master.is_none(), false, "the node has no master: it is not in touch with a quorum"),
            (status.role == Role::Joining, true, "the node is joining, and has not caught up"),
        ];
        obstacles.into_iter().filter_map(|(holds, is_local, reason)| holds.then_some((is_local, reason)))
    }

    /// An error says why the node could not serve even a read that needs no quorum.
    pub async fn check_own_copy(&self) -> Result<(), String> {
        self.obstacles().find(|(is_local, _)| *is_local).map_or(Ok(()), |(_, reason)| Err(reason))?;
        self.check_disk().await
    }

    async fn check_disk(&self) -> Result<(), String> {
        self.probe_disk().await.ok_or(DISK_HANGS)?.map_err(|cause| format!("the disk fails: {cause}"))
    }

    /// Checks the disk, and runs `linearize` to see that a quorum answers. An error says why the node is not ready.
    pub async fn check_readiness(
        &self,
        linearize: impl Future<Output = Result<(), Error>>,
    ) -> Result<(), String> {
        let unobstructed = || self.obstacle().map_or(Ok(()), Err);
        unobstructed()?;
        let (confirmed, probed) = tokio::join!(timeout(QUORUM_TIMEOUT, linearize), self.check_disk());
        probed?;
        unobstructed()?;
        let late = |_| format!("the node could not catch up with a quorum within {QUORUM_TIMEOUT:?}");
        confirmed.map_err(late)?.map_err(|error| error.detail)
    }
}
