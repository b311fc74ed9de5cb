//! The master's heartbeat to one replica.
//!
//! openraft sends a replica one heartbeat at a time. On a slow link the replica would then hear nothing for a whole
//! round trip, and take the master for dead. So a heartbeat is repeated at the usual interval until one copy is
//! answered. Every copy leaves after openraft asked for it, so any reply confirms what the first would have.

use std::sync::atomic::Ordering;
use std::time::Duration;

use matchpoint_vlsn::{NodeId, Term};
use openraft::raft::StreamAppendError;
use tokio::time::Instant;
use tonic::Status;

use crate::feeder::{Feeders, Target};
use crate::proto;
use crate::raft::wire::{self, AppendRequest, AppendResult};
use crate::runtime::host::Observation;
use crate::transport::connections::is_answer;
use crate::transport::repeat::repeat_until_answered;

/// A heartbeat is sent up to this many times, one interval apart, and then given up.
const HEARTBEAT_COPIES: u32 = 32;
/// A sync of up to 2 s is merely slow. One that takes this long, on a disk that was quick, hangs.
const HUNG_SYNC: Duration = Duration::from_secs(3);
/// A sync of the log can wait for others, as when the log moves to a new file.
pub(crate) const SYNCS_IN_A_ROW: u32 = 6;

/// After how long a wait counts as a hang, on a disk whose syncs have been taking `sync`.
pub(crate) fn hang_limit(sync: Duration) -> Duration {
    HUNG_SYNC + SYNCS_IN_A_ROW * sync
}

impl Feeders {
    /// While the master is silent, it sends no heartbeats. Replies to earlier ones still count.
    pub fn set_silent(&self, is_silent: bool) {
        self.is_silent.store(is_silent, Ordering::Relaxed);
    }

    pub fn is_silent(&self) -> bool {
        self.is_silent.load(Ordering::Relaxed)
    }

    pub async fn heartbeat(&self, target: &Target, request: AppendRequest) -> Result<AppendResult, Status> {
        let Target { store, route, replica } = target;
        let node = NodeId(route.envelope.to);
        let term = Term(request.vote.leader_id.term);
        let request = proto::AppendRequest {
            held_by_all: self.held_by_all().map(|vlsn| vlsn.0),
            shortage: Some(self.shortages.announce()),
            timing: Some(store.latencies.lead(node).into()),
            ..wire::encode_append(route.envelope, &request)
        };
        let send = || {
            let request = request.clone();
            let copy = async move { (Instant::now(), route.connections().control.heartbeat(request).await) };
            // openraft lets a heartbeat run on after the master has been deposed.
            let is_due = store.term() <= term && !self.is_silent();
            is_due.then_some(copy)
        };
        let answered =
            repeat_until_answered(self.local.config.timers.heartbeat, HEARTBEAT_COPIES, send).await;
        if !matches!(answered, Some((_, Ok(_)))) && !self.is_silent() {
            self.local.host().observe(Observation::HeartbeatFailed(node));
        }
        let (sent_at, reply) =
            answered.ok_or_else(|| Status::deadline_exceeded("no heartbeat was answered"))?;
        let reply = reply.map(tonic::Response::into_inner).inspect_err(|status| {
            // A member that has lost its data refuses heartbeats, and the master has to greet it over this link.
            if is_answer(status) {
                store.latencies.note_round_trip(node, sent_at.elapsed());
            }
        })?;

        let timing = reply.report.and_then(|report| report.timing).unwrap_or_default();
        let round_trip = sent_at.elapsed().saturating_sub(timing.held());
        store.latencies.note_round_trip(node, round_trip);
        self.local.host().observe(Observation::RoundTrip(node, round_trip));
        store.latencies.note_peer_sync(node, timing.sync());
        // A replica whose disk hangs takes no entries, so it counts as absent.
        if timing.disk_wait() < hang_limit(timing.sync()) {
            replica.lock().report = reply.report.map(|report| (Instant::now(), report));
        }
        match wire::decode_result(reply)? {
            // A heartbeat follows an acknowledged entry. openraft cannot cope with a log that has
            // gone backwards, so the replica counts as absent; its feeder reports why.
            Err(StreamAppendError::Conflict(_)) => Err(Status::data_loss("the replica has lost entries")),
            result => Ok(result),
        }
    }
}
