//! etcd's `Election` service, with which applications elect leaders of their own.
//!
//! It has nothing to do with the election of the group's master. The leader is the first key of a
//! [wait queue](super::wait_queue).

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream;
use matchpoint_client::etcd::election_server::Election;
use matchpoint_client::etcd::request_op::Request as Operation;
use matchpoint_client::etcd::*;
use prost::Message;
use tokio::sync::OwnedSemaphorePermit;
use tonic::{Request, Status};

use super::kv::write_if;
use super::wait_queue::{Waiter, delete, first_in, was_created_at};
use crate::access::Mode;
use crate::error::{Error, Kind};
use crate::etcd::span_of;
use crate::memory::Reservation;
use crate::server::shared::cancellation::until;
use crate::server::shared::messages::{Sent, send};
use crate::server::shared::{Backend, CallContext, Reply};
use crate::watch::{Hub, RevisionWatch};

fn required(leader: Option<LeaderKey>) -> Result<LeaderKey, Error> {
    leader.ok_or_else(|| Kind::LeaderKeyMissing.because("the request lacks the key that Campaign returned"))
}

fn follow(hub: &Arc<Hub>, name: &[u8]) -> RevisionWatch {
    let RangeRequest { key, range_end, .. } = first_in(name);
    RevisionWatch::new(hub.clone(), span_of(&key, &range_end))
}

/// The state of one `Observe` stream.
struct Observer {
    call: CallContext,
    hub: Arc<Hub>,
    name: Bytes,
    changes: RevisionWatch,
    /// The revision at which the last leader that was sent wrote its value.
    sent: Option<i64>,
    /// Whether the revision at which `changes` starts has yet to be looked at.
    is_new: bool,
    _permit: OwnedSemaphorePermit,
    _memory: Reservation,
}

impl Observer {
    async fn next(mut self) -> Result<Option<(LeaderResponse, Self)>, Status> {
        loop {
            let is_new = std::mem::take(&mut self.is_new);
            if !is_new {
                self.changes.advance().await?;
            }
            let revision = self.changes.revision() as i64;
            let ([leader], revision) = match self
                .call
                .reads
                .first_pairs(&self.call.authorizer, [RangeRequest { revision, ..first_in(&self.name) }])
                .await
            {
                Err(error) if error.kind() == Kind::Compacted => {
                    self.changes = follow(&self.hub, &self.name);
                    self.is_new = true;
                    continue;
                }
                found => (found?.0, revision as u64),
            };
            if let Some(leader) = leader.filter(|leader| Some(leader.mod_revision) != self.sent) {
                self.call.require_room(leader.encoded_len())?;
                self.sent = Some(leader.mod_revision);
                return Ok(Some((
                    LeaderResponse { header: self.call.header(revision), kv: Some(leader) },
                    self,
                )));
            }
        }
    }
}

pub(super) struct ElectionService {
    pub backend: Arc<Backend>,
    pub hub: Arc<Hub>,
}

#[tonic::async_trait]
impl Election for ElectionService {
    type ObserveStream = Sent<LeaderResponse>;

    async fn campaign(&self, request: Request<CampaignRequest>) -> Reply<CampaignResponse> {
        let call = self.backend.for_request(&request);
        let (metadata, _, CampaignRequest { name, lease, value }) = request.into_parts();
        let waiter = Waiter { call, hub: self.hub.clone(), name: name.clone() };
        let (entry, revision) = waiter.wait_until_first(&metadata, lease, value).await?;
        let leader = LeaderKey { name, key: entry.key, rev: entry.create_revision, lease: entry.lease };
        Ok(CampaignResponse { header: self.backend.header(revision), leader: Some(leader) }.into())
    }

    async fn proclaim(&self, request: Request<ProclaimRequest>) -> Reply<ProclaimResponse> {
        let call = self.backend.for_request(&request);
        let ProclaimRequest { leader, value } = request.into_inner();
        let LeaderKey { key, rev, .. } = required(leader)?;
        // A key that does not exist has create revision 0, so a `rev` of 0 must not match.
        let leads = vec![was_created_at(&key, rev.max(1))];
        let put = Operation::RequestPut(PutRequest { key, value, ignore_lease: true, ..Default::default() });
        match write_if(&call, leads, put).await? {
            (true, revision) => Ok(ProclaimResponse { header: self.backend.header(revision) }.into()),
            (false, _) => Err(Kind::NotLeader.because("the caller's key has gone").into()),
        }
    }

    async fn leader(&self, request: Request<LeaderRequest>) -> Reply<LeaderResponse> {
        self.backend.reads.linearize().await?;
        let call = self.backend.for_request(&request);
        let ([leader], revision) =
            self.backend.reads.first_pairs(&call.authorizer, [first_in(&request.get_ref().name)]).await?;
        let leader = leader.ok_or_else(|| Kind::NobodyLeads.because("nobody campaigns in this election"))?;
        Ok(call.respond_with(LeaderResponse { header: self.backend.header(revision), kv: Some(leader) })?)
    }

    async fn observe(&self, request: Request<LeaderRequest>) -> Reply<Self::ObserveStream> {
        let permit = self.hub.admit().ok_or_else(|| Kind::Busy.because("the node has too many watches"))?;
        self.backend.reads.linearize().await?;
        let call = self.backend.for_request(&request);
        let cancellation = call.cancellation(request.metadata());
        let name = Bytes::copy_from_slice(&request.into_inner().name);
        // It keeps the name, and two ranges with that prefix.
        let memory = call.memory.try_reserve(5 * name.len())?;
        let authorizer = call.authorizer.clone();
        let RangeRequest { key, range_end, .. } = first_in(&name);
        let cancellation = async move {
            tokio::select! {
                biased;
                error = cancellation => error,
                error = authorizer.wait_for_denial(|rights| rights.require_selected(Mode::Read, &key, &range_end)) => error,
            }
        };
        let changes = follow(&self.hub, &name);
        let observer = Observer {
            call,
            hub: self.hub.clone(),
            name,
            changes,
            sent: None,
            is_new: true,
            _permit: permit,
            _memory: memory,
        };
        Ok(send(until(stream::try_unfold(observer, Observer::next), cancellation)))
    }

    async fn resign(&self, request: Request<ResignRequest>) -> Reply<ResignResponse> {
        let LeaderKey { key, rev, .. } = required(request.get_ref().leader.clone())?;
        let call = self.backend.for_request(&request);
        let (_, revision) = write_if(&call, vec![was_created_at(&key, rev)], delete(key)).await?;
        Ok(ResignResponse { header: self.backend.header(revision) }.into())
    }
}
