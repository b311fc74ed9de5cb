//! The client's side of `etcdserverpb.Lease`.

use futures_util::stream;
use tonic::{Response, Status};

use crate::call::CallKind;
use crate::client::Client;
use crate::connection::link::Link;
use crate::error::Error;
use crate::protocol::etcd::lease_client::LeaseClient;
use crate::protocol::etcd::*;

fn leases(link: Link) -> LeaseClient<Link> {
    LeaseClient::new(link).max_decoding_message_size(usize::MAX)
}

impl Client {
    /// etcd's `LeaseGrant`.
    pub async fn lease_grant(&self, request: LeaseGrantRequest) -> Result<LeaseGrantResponse, Error> {
        let send = |link, request| async move { leases(link).lease_grant(request).await };
        self.call(CallKind::Write, request, send).await
    }

    /// etcd's `LeaseRevoke`.
    pub async fn lease_revoke(&self, id: i64) -> Result<LeaseRevokeResponse, Error> {
        let send = |link, request| async move { leases(link).lease_revoke(request).await };
        self.call(CallKind::Write, LeaseRevokeRequest { id }, send).await
    }

    /// Renews a lease once. The response's `ttl` is 0 if the lease has ended.
    pub async fn lease_keep_alive(&self, id: i64) -> Result<LeaseKeepAliveResponse, Error> {
        let send = |link, request| async move {
            let mut responses = leases(link).lease_keep_alive(stream::iter([request])).await?.into_inner();
            responses
                .message()
                .await?
                .map(Response::new)
                .ok_or_else(|| Status::unavailable("it gave no answer"))
        };
        self.call(CallKind::Idempotent, LeaseKeepAliveRequest { id }, send).await
    }

    /// etcd's `LeaseTimeToLive`.
    pub async fn lease_time_to_live(
        &self,
        request: LeaseTimeToLiveRequest,
    ) -> Result<LeaseTimeToLiveResponse, Error> {
        let send = |link, request| async move { leases(link).lease_time_to_live(request).await };
        self.call(CallKind::Idempotent, request, send).await
    }

    /// etcd's `LeaseLeases`.
    pub async fn leases(&self) -> Result<LeaseLeasesResponse, Error> {
        let send = |link, request| async move { leases(link).lease_leases(request).await };
        self.call(CallKind::Idempotent, LeaseLeasesRequest {}, send).await
    }
}
