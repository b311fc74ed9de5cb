//! etcd's `Maintenance` service. Each call but `MoveLeader` is about the node that is asked.

use std::time::Duration;

use futures_util::stream::BoxStream;
use matchpoint_client::etcd::alarm_request::AlarmAction;
use matchpoint_client::etcd::maintenance_server::Maintenance;
use matchpoint_client::etcd::*;
use matchpoint_engine::{Digest, Mark};
use matchpoint_replication::{Role, blocking};
use tonic::{Request, Response, Status};

use crate::error::{Error, Kind};
use crate::server::{Api, ETCD_VERSION, Reply};

const DEFRAGMENT_POLL: Duration = Duration::from_millis(50);
/// A hash is taken in stretches of this size, so that it holds no files and other reads get turns.
const HASH_STRETCH_BYTES: usize = 16 << 20;
/// The alarm is raised once less than this share of the capacity, and than this much, can still be put.
const FULL_SHARE: u64 = 128;
const FULL_BYTES: u64 = 1 << 20;

impl Api {
    fn is_full(&self) -> bool {
        let room = self.member.engine().room();
        let is_short = room.fitting_bytes < (room.capacity_bytes / FULL_SHARE).min(FULL_BYTES);
        self.member.is_crowded() || (is_short && room.settled_at.is_some())
    }

    /// Hashes the keys that `revision` sees, or the newest revision does if it is 0.
    async fn hash_at(&self, wanted: i64) -> Result<HashKvResponse, Error> {
        self.reads.wait_for_initial_catch_up().await?;
        let newest = self.member.engine().view().applied().revision;
        let revision = if wanted <= 0 { newest } else { wanted as u64 };
        if revision > newest {
            return Err(Kind::FutureRevision.because(format!("this node is at revision {newest}")));
        }
        let (mut checksums, mut next, mut horizon) = (Vec::new(), Some(Vec::new()), 0);
        while let Some(start) = next {
            let view = self.member.engine().view();
            horizon = view.applied().horizon;
            if revision < horizon {
                return Err(
                    Kind::Compacted.because(format!("the oldest revision that can be read is {horizon}"))
                );
            }
            let checksum;
            Digest { checksum, next, .. } =
                self.reads.in_turn(move || view.digest((revision, 0), &start, HASH_STRETCH_BYTES)).await?;
            checksums.extend(checksum.to_le_bytes());
        }
        let (hash, compact_revision) =
            (crc32fast::hash(&checksums), if horizon == 0 { -1 } else { horizon as i64 });
        Ok(HashKvResponse {
            header: self.header(newest),
            hash,
            compact_revision,
            hash_revision: revision as i64,
        })
    }
}

#[tonic::async_trait]
impl Maintenance for Api {
    type SnapshotStream = BoxStream<'static, Result<SnapshotResponse, Status>>;

    async fn status(&self, _: Request<StatusRequest>) -> Reply<StatusResponse> {
        let (engine, standing) = (self.member.engine(), *self.member.standing().borrow());
        let (view, log) = (engine.view(), engine.log_state());
        let no_master = standing.master.is_none().then(|| "etcdserver: no leader".into());
        Ok(Response::new(StatusResponse {
            header: self.header(view.applied().revision),
            version: ETCD_VERSION.into(),
            db_size: log.size_bytes as i64,
            leader: standing.master.map_or(0, |master| master.0),
            raft_index: log.committed.map_or(0, |id| id.vlsn.0),
            raft_term: standing.term.0,
            raft_applied_index: view.applied().entry.map_or(0, |id| id.vlsn.0),
            errors: no_master.into_iter().chain(self.member.alarms()).collect(),
            db_size_in_use: log.live_bytes as i64,
            is_learner: matches!(standing.role, Role::Joining | Role::ReadReplica),
        }))
    }

    async fn alarm(&self, request: Request<AlarmRequest>) -> Reply<AlarmResponse> {
        let request = request.into_inner();
        let raised = match request.action() {
            AlarmAction::Get => {
                vec![(AlarmType::Nospace, self.is_full()), (AlarmType::Corrupt, self.member.is_unsound())]
            }
            AlarmAction::Deactivate => Vec::new(),
            AlarmAction::Activate => {
                return Err(Status::unimplemented(
                    "Matchpoint's alarms follow from a node's state, and cannot be raised",
                ));
            }
        };
        let is_listed = |&(alarm, is_raised): &(AlarmType, bool)| {
            is_raised && [AlarmType::None, alarm].contains(&request.alarm())
        };
        let describe = |(alarm, _): (AlarmType, bool)| AlarmMember {
            member_id: self.member.id().0,
            alarm: alarm.into(),
        };
        Ok(AlarmResponse {
            header: self.own_header(),
            alarms: raised.into_iter().filter(is_listed).map(describe).collect(),
        }
        .into())
    }

    async fn defragment(&self, request: Request<DefragmentRequest>) -> Reply<DefragmentResponse> {
        let (host, engine) = (self.member.host(), || self.member.engine().clone());
        let pass = async {
            let begun = blocking(host, {
                let engine = engine();
                move || engine.begin_thorough_pass()
            })
            .await;
            begun.map_err(|fault| self.reads.refusal(fault.into()))?;
            while blocking(host, {
                let engine = engine();
                move || engine.is_in_thorough_pass()
            })
            .await
            {
                tokio::time::sleep(DEFRAGMENT_POLL).await;
            }
            tracing::debug!(
                mark = Mark::ThoroughCleaningComplete.name(),
                "cleaner: a thorough pass is complete"
            );
            Ok(DefragmentResponse { header: self.own_header() }.into())
        };
        tokio::select! {
            biased;
            error = self.ending(request.metadata()) => Err(error.into()),
            reply = pass => reply,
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
        self.of(&request).transfer_to_id(request.get_ref().target_id).await?;
        Ok(MoveLeaderResponse { header: self.own_header() }.into())
    }

    async fn snapshot(&self, request: Request<SnapshotRequest>) -> Reply<Self::SnapshotStream> {
        Ok(self.of(&request).stream_snapshot().await?.into())
    }
}
