//! The client's side of `etcdserverpb.Lease`.

use futures_util::stream;
use tonic::{Response, Status};

use crate::client::{Client, Kind};
use crate::connection::link::Link;
use crate::error::Error;
use crate::protocol::etcd::lease_client::LeaseClient;
use crate::protocol::etcd::*;

fn leases(channel: Link) -> LeaseClient<Link> {
    LeaseClient::new(channel).max_decoding_message_size(usize::MAX)
}

impl Client {
    /// etcd's `LeaseGrant`.
    pub async fn lease_grant(&self, request: LeaseGrantRequest) -> Result<LeaseGrantResponse, Error> {
        let send = |channel, request| async move { leases(channel).lease_grant(request).await };
        self.call(Kind::Write, request, send).await
    }

    /// etcd's `LeaseRevoke`.
    pub async fn lease_revoke(&self, id: i64) -> Result<LeaseRevokeResponse, Error> {
        let send = |channel, request| async move { leases(channel).lease_revoke(request).await };
        self.call(Kind::Write, LeaseRevokeRequest { id }, send).await
    }

    /// Renews a lease once. The response's `ttl` is 0 if the lease has ended.
    pub async fn lease_keep_alive(&self, id: i64) -> Result<LeaseKeepAliveResponse, Error> {
        let send = |channel, request| async move {
            let mut responses = leases(channel).lease_keep_alive(stream::iter([request])).await?.into_inner();
            responses
                .message()
                .await?
                .map(Response::new)
                .ok_or_else(|| Status::unavailable("it gave no answer"))
        };
        self.call(Kind::Read, LeaseKeepAliveRequest { id }, send).await
    }

    /// etcd's `LeaseTimeToLive`.
    pub async fn lease_time_to_live(
        &self,
        request: LeaseTimeToLiveRequest,
    ) -> Result<LeaseTimeToLiveResponse, Error> {
        let send = |channel, request| async move { leases(channel).lease_time_to_live(request).await };
        self.call(Kind::Read, request, send).await
    }

    /// etcd's `LeaseLeases`.
    pub async fn leases(&self) -> Result<LeaseLeasesResponse, Error> {
        let send = |channel, request| async move { leases(channel).lease_leases(request).await };
        self.call(Kind::Read, LeaseLeasesRequest {}, send).await
    }
}
