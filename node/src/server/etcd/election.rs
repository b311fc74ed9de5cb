use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use matchpoint_client::etcd::election_server::Election;
use matchpoint_client::etcd::request_op::Request as Operation;
use matchpoint_client::etcd::*;
use tokio::sync::OwnedSemaphorePermit;
use tonic::{Request, Status};

use super::wait_queue::{delete, first_in, was_created_at};
use crate::access::Mode;
use crate::error::{Error, Kind};
use crate::etcd::span_of;
use crate::server::cancellation::until;
use crate::server::{Api, Reply};
use crate::watch::RevisionWatch;

fn required(leader: Option<LeaderKey>) -> Result<LeaderKey, Error> {
    leader.ok_or_else(|| Kind::LeaderKeyMissing.because("the request lacks the key that Campaign returned"))
}

fn follow(api: &Api, name: &[u8]) -> RevisionWatch {
    let RangeRequest { key, range_end, .. } = first_in(name);
    RevisionWatch::new(api.hub.clone(), span_of(&key, &range_end))
}

struct Observer {
    api: Api,
    name: Bytes,
    follower: RevisionWatch,
    /// The revision at which the last leader that was sent wrote its value.
    sent: Option<i64>,
    is_new: bool,
    _admitted: OwnedSemaphorePermit,
}

impl Observer {
    async fn next(mut self) -> Result<Option<(LeaderResponse, Self)>, Status> {
        loop {
            if !std::mem::take(&mut self.is_new) {
                self.follower.advance().await.map_err(|fault| self.api.reads.refusal(fault.into()))?;
            }
            let revision = self.follower.revision() as i64;
            let ([leader], revision) = match self
                .api
                .reads
                .first_pairs(&self.api.pass, [RangeRequest { revision, ..first_in(&self.name) }])
                .await
            {
                Err(error) if error.kind() == Kind::Compacted => {
                    (self.follower, self.is_new) = (follow(&self.api, &self.name), true);
                    continue;
                }
                found => (found?.0, revision as u64),
            };
            if let Some(leader) = leader.filter(|leader| Some(leader.mod_revision) != self.sent) {
                self.sent = Some(leader.mod_revision);
                return Ok(Some((
                    LeaderResponse { header: self.api.header(revision), kv: Some(leader) },
                    self,
                )));
            }
        }
    }
}

#[tonic::async_trait]
impl Election for Api {
    type ObserveStream = BoxStream<'static, Result<LeaderResponse, Status>>;

    async fn campaign(&self, request: Request<CampaignRequest>) -> Reply<CampaignResponse> {
        let api = self.of(&request);
        let (metadata, _, CampaignRequest { name, lease, value }) = request.into_parts();
        let (ticket, revision) = api.take_turn(&metadata, name.clone(), lease, value).await?;
        let leader = LeaderKey { name, key: ticket.key, rev: ticket.create_revision, lease: ticket.lease };
        Ok(CampaignResponse { header: self.header(revision), leader: Some(leader) }.into())
    }

    async fn proclaim(&self, request: Request<ProclaimRequest>) -> Reply<ProclaimResponse> {
        let (api, ProclaimRequest { leader, value }) = (self.of(&request), request.into_inner());
        let LeaderKey { key, rev, .. } = required(leader)?;
        // A key that does not exist has create revision 0.
        let leads = vec![was_created_at(&key, rev.max(1))];
        let put = Operation::RequestPut(PutRequest { key, value, ignore_lease: true, ..Default::default() });
        match api.write_if(leads, put).await? {
            (true, revision) => Ok(ProclaimResponse { header: self.header(revision) }.into()),
            (false, _) => Err(Kind::NotLeader.because("the caller's key has gone").into()),
        }
    }

    async fn leader(&self, request: Request<LeaderRequest>) -> Reply<LeaderResponse> {
        self.reads.linearize().await?;
        let ([leader], revision) =
            self.reads.first_pairs(&self.of(&request).pass, [first_in(&request.get_ref().name)]).await?;
        let leader = leader.ok_or_else(|| Kind::NobodyLeads.because("nobody campaigns in this election"))?;
        Ok(LeaderResponse { header: self.header(revision), kv: Some(leader) }.into())
    }

    async fn observe(&self, request: Request<LeaderRequest>) -> Reply<Self::ObserveStream> {
        let admitted = self.hub.admit().ok_or_else(|| Kind::Busy.because("the node has too many watches"))?;
        self.reads.linearize().await?;
        let (api, ending, name) =
            (self.of(&request), self.ending(request.metadata()), request.into_inner().name);
        let (pass, RangeRequest { key, range_end, .. }) = (api.pass.clone(), first_in(&name));
        let ending = async move {
            tokio::select! {
                biased;
                error = ending => error,
                error = pass.refusal(|rights| rights.require_selected(Mode::Read, &key, &range_end)) => error,
            }
        };
        let follower = follow(self, &name);
        let observer = Observer { api, name, follower, sent: None, is_new: true, _admitted: admitted };
        Ok(until(stream::try_unfold(observer, Observer::next), ending).into())
    }

    async fn resign(&self, request: Request<ResignRequest>) -> Reply<ResignResponse> {
        let LeaderKey { key, rev, .. } = required(request.get_ref().leader.clone())?;
        let (_, revision) = self.of(&request).write_if(vec![was_created_at(&key, rev)], delete(key)).await?;
        Ok(ResignResponse { header: self.header(revision) }.into())
    }
}
