//! etcd's `Maintenance` service. Each call but `MoveLeader` is about the node that is asked.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::BoxStream;
use matchpoint_client::etcd::maintenance_server::Maintenance;
use matchpoint_client::etcd::*;
use matchpoint_engine::Mark;
use matchpoint_replication::{Role, blocking};
use tonic::{Request, Status};

use super::alarms;
use super::snapshot::stream_snapshot;
use crate::error::{Error, Kind};
use crate::proto;
use crate::read::hashes::RevisionHash;
use crate::server::admin::{Backups, transfer_to_id};
use crate::server::shared::messages::send_joined;
use crate::server::shared::{Backend, Reply};

const DEFRAGMENT_POLL: Duration = Duration::from_millis(50);

pub(super) struct MaintenanceService {
    pub backend: Arc<Backend>,
    pub backups: Arc<Backups>,
}

impl MaintenanceService {
    async fn is_defragmenting(&self) -> bool {
        let engine = self.backend.member.engine().clone();
        blocking(self.backend.member.host(), move || engine.is_in_thorough_pass()).await
    }

    /// Hashes the keys that `revision` sees, or the newest revision does if it is 0.
    async fn hash_at(&self, wanted: i64) -> Result<HashKvResponse, Error> {
        self.backend.reads.wait_for_initial_catch_up().await?;
        let newest = self.backend.member.engine().view().applied().revision;
        let revision = if wanted <= 0 { newest } else { wanted as u64 };
        if revision > newest {
            return Err(Kind::FutureRevision.because(format!("this node is at revision {newest}")));
        }
        let RevisionHash { hash, horizon, .. } = self.backend.hashes.of(revision).await?;
        Ok(HashKvResponse {
            header: self.backend.header(newest),
            hash,
            compact_revision: if horizon == 0 { -1 } else { horizon as i64 },
            hash_revision: revision as i64,
        })
    }
}

#[tonic::async_trait]
impl Maintenance for MaintenanceService {
    type SnapshotStream = BoxStream<'static, Result<SnapshotResponse, Status>>;

    async fn status(&self, _: Request<StatusRequest>) -> Reply<StatusResponse> {
        let member_status = *self.backend.member.watch_status().borrow();
        let view = self.backend.member.engine().view();
        let log = self.backend.member.engine().log_state();
        let no_master = member_status.master.is_none().then(|| "etcdserver: no leader".into());
        // Tools look for etcd's form of an alarm. People get the node's own text after it.
        let alarms = alarms::standing(&self.backend)
            .into_iter()
            .map(|alarm| format!("memberID:{} alarm:{} ", alarm.member_id, alarm.alarm().as_str_name()));
        let released = StatusResponse {
            header: self.backend.header(view.applied().revision),
            version: self.backend.etcd.version.clone(),
            db_size: log.size_bytes as i64,
            leader: member_status.master.map_or(0, |master| master.0),
            raft_index: log.committed.map_or(0, |id| id.vlsn.0),
            raft_term: member_status.term.0,
            raft_applied_index: view.applied().entry.map_or(0, |id| id.vlsn.0),
            errors: no_master.into_iter().chain(alarms).chain(self.backend.member.alarms()).collect(),
            db_size_in_use: log.live_bytes as i64,
            is_learner: matches!(member_status.role, Role::Joining | Role::ReadReplica),
        };
        let added = proto::StatusResponse {
            storage_version: self.backend.etcd.cluster_version(),
            db_size_quota: self.backend.member.engine().headroom().capacity_bytes.min(i64::MAX as u64) as i64,
            downgrade_info: Some(proto::DowngradeInfo::default()),
        };
        Ok(send_joined(released, &added))
    }

    async fn alarm(&self, request: Request<AlarmRequest>) -> Reply<AlarmResponse> {
        let alarms = alarms::answer(&self.backend.for_request(&request), request.into_inner()).await?;
        Ok(AlarmResponse { header: self.backend.current_header(), alarms }.into())
    }

    async fn defragment(&self, request: Request<DefragmentRequest>) -> Reply<DefragmentResponse> {
        let member = &self.backend.member;
        let cleaning = async {
            let engine = member.engine().clone();
            let begun = blocking(member.host(), move || engine.begin_thorough_pass()).await;
            begun.map_err(|fault| self.backend.reads.refusal(fault.into()))?;
            while self.is_defragmenting().await {
                tokio::time::sleep(DEFRAGMENT_POLL).await;
            }
            tracing::debug!(
                mark = Mark::ThoroughCleaningComplete.name(),
                "cleaner: a thorough pass is complete"
            );
            Ok(DefragmentResponse { header: self.backend.current_header() }.into())
        };
        tokio::select! {
            biased;
            error = self.backend.cancellation(request.metadata()) => Err(error.into()),
            reply = cleaning => reply,
        }
    }

    async fn hash(&self, _: Request<HashRequest>) -> Reply<HashResponse> {
        let HashKvResponse { header, hash, .. } = self.hash_at(0).await?;
        Ok(HashResponse { header, hash }.into())
    }

    async fn hash_kv(&self, request: Request<HashKvRequest>) -> Reply<HashKvResponse> {
        Ok(self.hash_at(request.into_inner().revision).await?.into())
    }

    async fn move_leader(&self, request: Request<MoveLeaderRequest>) -> Reply<MoveLeaderResponse> {
        transfer_to_id(&self.backend.for_request(&request), request.get_ref().target_id).await?;
        Ok(MoveLeaderResponse { header: self.backend.current_header() }.into())
    }

    async fn snapshot(&self, request: Request<SnapshotRequest>) -> Reply<Self::SnapshotStream> {
        Ok(stream_snapshot(&self.backend.for_request(&request), &self.backups).await?.into())
    }
}
