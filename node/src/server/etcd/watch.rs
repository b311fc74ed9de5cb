//! etcd's `Watch` service. Each call runs a [`WatchStream`] in a task of its own.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{self, Empty};
use matchpoint_client::etcd::watch_server::Watch;
use matchpoint_client::etcd::{WatchRequest, WatchResponse};
use matchpoint_replication::{MemberStatus, Role};
use tokio::time::timeout;
use tonic::{Request, Status, Streaming};

use super::watch_stream::WatchStream;
use crate::chunked::{BodyPart, channel};
use crate::error::{Error, Kind};
use crate::server::shared::cancellation::requires_master;
use crate::server::shared::chunked_body::chunked_response;
use crate::server::shared::messages::{MAX_SMALL_MESSAGE_BYTES, receive};
use crate::server::shared::{Backend, Reply};
use crate::watch::Hub;

/// How long a stream waits for a node that is not yet a member with the group's data.
const JOIN_TIMEOUT: Duration = Duration::from_secs(4);
/// A client that takes nothing for this long has its stream reset, and is not told why it ends.
const FINAL_STATUS_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct WatchService {
    pub backend: Arc<Backend>,
    pub hub: Arc<Hub>,
    /// How often a quiet watch that asks for it is told how far it has come.
    pub progress_interval: Duration,
}

impl WatchService {
    async fn wait_until_joined(&self) -> Result<(), Error> {
        let has_joined = |status: &MemberStatus| !matches!(status.role, Role::Forming | Role::Joining);
        if timeout(JOIN_TIMEOUT, self.backend.member.watch_status().wait_for(has_joined)).await.is_err() {
            return Err(Kind::NoMaster.because("the node has not joined its group yet"));
        }
        self.backend.reads.wait_for_initial_catch_up().await
    }
}

#[tonic::async_trait]
impl Watch for WatchService {
    type WatchStream = Empty<Result<WatchResponse, Status>>;

    async fn watch(&self, request: Request<Streaming<WatchRequest>>) -> Reply<Self::WatchStream> {
        // etcd's Go client takes "no leader" for final, so only one that has asked for that answer gets it.
        let wants_master = requires_master(request.metadata().as_ref());
        self.wait_until_joined().await.map_err(|error| match error.kind() {
            Kind::NoMaster if !wants_master => Kind::ReadTimedOut.because(error.detail),
            _ => error,
        })?;
        let cancellation = self.backend.cancellation(request.metadata());
        let (pieces, body) = channel();
        let call = self.backend.for_request(&request);
        let requests = receive(request, MAX_SMALL_MESSAGE_BYTES);
        let watches = WatchStream::new(call, self.hub.clone(), self.progress_interval, requests);
        self.backend.member.tasks().spawn_request("watch stream", async move {
            let ended = tokio::select! {
                biased;
                error = cancellation => Err(error.into()),
                ended = watches.run(&pieces) => ended,
            };
            if let Err(status) = ended {
                _ = timeout(FINAL_STATUS_TIMEOUT, pieces.send(BodyPart::End(status))).await;
            }
            Ok(())
        });
        Ok(chunked_response(body, stream::empty()))
    }
}
