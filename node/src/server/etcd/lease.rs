//! etcd's `Lease` service.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use futures_util::stream::BoxStream;
use matchpoint_client::DEFAULT_DATABASE;
use matchpoint_client::etcd::lease_server::Lease;
use matchpoint_client::etcd::*;
use matchpoint_client::limits::{MAX_LEASE_TTL_S, MAX_WRITE_RESPONSE_BYTES, MIN_LEASE_TTL_S};
use matchpoint_engine::{Span, View};
use tokio::time::Instant;
use tonic::{Request, Status, Streaming};

use crate::access::Mode;
use crate::error::{Error, Kind};
use crate::eval::Abort;
use crate::memory::{Account, ROOM_TIMEOUT, Reservation};
use crate::server::shared::cancellation::until;
use crate::server::shared::messages::{MAX_SMALL_MESSAGE_BYTES, receive};
use crate::server::shared::{Backend, CallContext, Reply};
use crate::time::group_clock::MAX_GAP;
use crate::write::{Command, Done};

/// At most this many renewals of one stream are under way at once.
const MAX_RENEWALS: usize = 1024;
/// What each of those takes.
const RENEWAL_BYTES: usize = 1 << 10;
/// What a listed key or lease takes beyond its own bytes.
const ITEM_BYTES: usize = 32;

/// Counts one more item of a list of `what`.
fn grow(list: &mut Reservation, bytes: usize, what: &str) -> Result<(), Error> {
    let bytes = list.bytes() + bytes + ITEM_BYTES;
    let limit = MAX_WRITE_RESPONSE_BYTES.min(list.account().max_bytes());
    if bytes > limit {
        return Err(Kind::ResponseTooLarge
            .because(format!("the list of {what} would pass the limit of {limit} bytes")));
    }
    list.try_resize(bytes)
}

/// The keys that are attached to a lease, and the memory that they take.
fn keys_of(view: &View, id: i64, memory: &Account) -> Result<(Vec<Bytes>, Reservation), Abort> {
    let mut rows = view.keys_of_lease(id)?;
    let mut keys = Vec::new();
    let mut list = memory.charge(0);
    while let Some(key) = rows.next_key()? {
        grow(&mut list, key.len(), "keys")?;
        keys.push(Bytes::copy_from_slice(key));
    }
    Ok((keys, list))
}

/// Returns the lease's id, which is drawn at random if the request gives 0.
pub(super) async fn grant(
    call: &CallContext,
    LeaseGrantRequest { id, ttl }: LeaseGrantRequest,
) -> Result<(i64, Done), Error> {
    if ttl > MAX_LEASE_TTL_S {
        return Err(Kind::TtlTooLarge.because(format!("a lease lasts at most {MAX_LEASE_TTL_S} seconds")));
    }
    let id = if id == 0 { (call.member.host().random() >> 1).max(1) as i64 } else { id };
    let done = call.submit(Command::Grant(LeaseGrantRequest { id, ttl: ttl.max(MIN_LEASE_TTL_S) })).await?;
    Ok((id, done))
}

async fn renew(call: CallContext, id: i64, _memory: Reservation) -> Result<LeaseKeepAliveResponse, Status> {
    let done = match call.submit(Command::Renew(id)).await {
        // A second renewal does no harm, and spares the client a new stream after a failover.
        Err(error) if error.kind() == Kind::OutcomeUnknown => call.submit(Command::Renew(id)).await,
        done => done,
    }?;
    Ok(LeaseKeepAliveResponse { header: call.header(done.revision), id, ttl: done.ttl_s as i64 })
}

pub(super) struct LeaseService {
    pub backend: Arc<Backend>,
}

#[tonic::async_trait]
impl Lease for LeaseService {
    type LeaseKeepAliveStream = BoxStream<'static, Result<LeaseKeepAliveResponse, Status>>;

    async fn lease_grant(&self, request: Request<LeaseGrantRequest>) -> Reply<LeaseGrantResponse> {
        let call = self.backend.for_request(&request);
        let (id, Done { revision, ttl_s, .. }) = grant(&call, request.into_inner()).await?;
        Ok(LeaseGrantResponse {
            header: self.backend.header(revision),
            id,
            ttl: ttl_s as i64,
            error: String::new(),
        }
        .into())
    }

    async fn lease_revoke(&self, request: Request<LeaseRevokeRequest>) -> Reply<LeaseRevokeResponse> {
        let done =
            self.backend.for_request(&request).submit(Command::Revoke(request.into_inner().id)).await?;
        Ok(LeaseRevokeResponse { header: self.backend.header(done.revision) }.into())
    }

    async fn lease_keep_alive(
        &self,
        request: Request<Streaming<LeaseKeepAliveRequest>>,
    ) -> Reply<Self::LeaseKeepAliveStream> {
        let call = self.backend.for_request(&request);
        let cancellation = call.cancellation(request.metadata());
        let start = move |LeaseKeepAliveRequest { id }| {
            let call = call.clone();
            async move {
                let memory = call.memory.reserve(RENEWAL_BYTES, Instant::now() + ROOM_TIMEOUT).await?;
                Ok(renew(call, id, memory))
            }
        };
        let renewals = receive(request, MAX_SMALL_MESSAGE_BYTES).and_then(start);
        Ok(until(renewals.try_buffered(MAX_RENEWALS), cancellation).into())
    }

    async fn lease_time_to_live(
        &self,
        request: Request<LeaseTimeToLiveRequest>,
    ) -> Reply<LeaseTimeToLiveResponse> {
        let call = self.backend.for_request(&request);
        let LeaseTimeToLiveRequest { id, keys } = request.into_inner();
        self.backend.reads.linearize().await?;
        let view = self.backend.member.engine().view();
        let now_ms =
            view.applied().time_ms + self.backend.member.since_last_batch().min(MAX_GAP).as_millis() as u64;
        let header = self.backend.header(view.applied().revision);
        let memory = call.memory.clone();
        let find =
            move |_: &View| Ok((view.lease(id)?, keys.then(|| keys_of(&view, id, &memory)).transpose()?));
        let (lease, listed) = self.backend.reads.evaluate(find).await?;
        let (keys, _memory) = listed.unzip();
        let rights = call.authorizer.rights().await?;
        if rights.user().is_some()
            && keys
                .iter()
                .flatten()
                .any(|key| !rights.allows(Mode::Read, DEFAULT_DATABASE, &Span::of_key(key)))
        {
            return Err(Kind::Denied
                .because(format!("lease {id:x} has a key that the user may not read"))
                .into());
        }
        // As in etcd, a lease has less than its whole time left from the start.
        let left_s = |deadline_ms: u64| (deadline_ms.saturating_sub(now_ms + 2) / 1000) as i64;
        let (ttl, granted_ttl) =
            lease.map_or((-1, 0), |lease| (left_s(lease.deadline_ms), lease.ttl_s as i64));
        Ok(LeaseTimeToLiveResponse { header, id, ttl, granted_ttl, keys: keys.unwrap_or_default() }.into())
    }

    async fn lease_leases(&self, request: Request<LeaseLeasesRequest>) -> Reply<LeaseLeasesResponse> {
        self.backend.reads.linearize().await?;
        let call = self.backend.for_request(&request);
        call.authorizer.rights().await?;
        let view = self.backend.member.engine().view();
        let header = self.backend.header(view.applied().revision);
        let list = move |_: &View| {
            let mut leases = Vec::new();
            let mut list = call.memory.charge(0);
            for row in view.deadlines()? {
                grow(&mut list, 0, "leases")?;
                leases.push(LeaseStatus { id: row?.1 });
            }
            Ok((leases, list))
        };
        let (leases, _memory) = self.backend.reads.evaluate(list).await?;
        Ok(LeaseLeasesResponse { header, leases }.into())
    }
}
