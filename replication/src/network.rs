//! openraft's network: its view of the way to one other member.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, Stream, StreamExt, TryFutureExt, TryStreamExt};
use matchpoint_vlsn::NodeId;
use openraft::RaftNetworkFactory;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{
    Backoff, NetBackoff, NetSnapshot, NetStreamAppend, NetTransferLeader, NetVote, RPCOption,
};
use openraft::raft::{SnapshotResponse, StreamAppendError, TransferLeaderRequest, TransferLeaderResponse};
use openraft::raft::{VoteRequest, VoteResponse};
use tokio::time::Instant;
use tonic::Status;

use crate::config::peer::Peer;
use crate::feeder::progress::SharedReplica;
use crate::feeder::stream::Feeder;
use crate::proto;
use crate::raft::members::MemberRecord;
use crate::raft::storage::{RaftSnapshot, Store};
use crate::raft::types::{RaftVote, Types, entry_id};
use crate::raft::wire::{self, AppendRequest, AppendResult};
use crate::repair::restore::Sender;
use crate::transport::address_book::{AddressBook, Route};
use crate::transport::connections::within;

pub(crate) struct Links {
    pub store: Arc<Store>,
    pub address_book: AddressBook,
}

impl RaftNetworkFactory<Types> for Links {
    type Network = Link;

    async fn new_client(&mut self, target: u64, record: &MemberRecord) -> Link {
        let mut link = self.new_heartbeat_client(target, record).await;
        link.feeder = Some(Feeder::new(link.target.clone()));
        link
    }

    async fn new_heartbeat_client(&mut self, target: u64, record: &MemberRecord) -> Link {
        let (store, node) = (self.store.clone(), NodeId(target));
        let route = self
            .address_book
            .to_peer(node, Peer { name: record.name.clone(), address: record.address.clone() });
        Link {
            target: Target { replica: store.replicas.get(store.term(), node), store, route },
            feeder: None,
        }
    }

    async fn new_snapshot_client(&mut self, target: u64, record: &MemberRecord) -> Link {
        self.new_heartbeat_client(target, record).await
    }
}

/// One other member, as this node deals with it in one term.
#[derive(Clone)]
pub(crate) struct Target {
    pub store: Arc<Store>,
    pub route: Route,
    pub replica: SharedReplica,
}

pub(crate) struct Link {
    target: Target,
    /// Absent on the links that carry heartbeats and restores.
    feeder: Option<Feeder>,
}

fn unreachable(status: Status) -> RPCError<Types> {
    Unreachable::new(&status).into()
}

impl Target {
    async fn heartbeat(&self, request: AppendRequest, option: &RPCOption) -> Result<AppendResult, Status> {
        let held_by_all = self.store.held_by_all.lock().map(|vlsn| vlsn.0);
        let request =
            proto::AppendRequest { held_by_all, ..wire::encode_append(self.route.envelope, &request) };
        let reply = within(option.hard_ttl(), self.route.connections().control.heartbeat(request)).await?;
        self.replica.lock().report = reply.report.map(|report| (Instant::now(), report));
        match wire::decode_result(reply)? {
            // A heartbeat follows an acknowledged entry. openraft cannot cope with a log that has
            // gone backwards, so the replica counts as absent; its feeder reports why.
            Err(StreamAppendError::Conflict(_)) => Err(Status::data_loss("the replica has lost entries")),
            result => Ok(result),
        }
    }

    async fn elect(
        &self,
        request: VoteRequest<Types>,
        pre_vote: bool,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, Status> {
        if self.store.is_behind_shed_log(request.last_log_id.map(entry_id)) {
            return Err(Status::failed_precondition("this node has less than it once acknowledged"));
        }
        let request = proto::ElectRequest {
            envelope: Some(self.route.envelope),
            vote: Some(wire::encode_vote(request.vote)),
            last: request.last_log_id.map(wire::encode_id),
            pre_vote,
            handed_over: request.leadership_transfer,
        };
        let ask = async || self.route.connections().control.elect(request).await;
        // The lane between two replicas is mostly idle, so a first failure may be that of an old connect.
        let reply = within(option.hard_ttl(), ask().or_else(|_| ask())).await?;
        Ok(VoteResponse::new(wire::decode_vote(reply.vote)?, reply.last.map(wire::decode_id), reply.granted))
    }
}

type RpcResult<T> = Result<T, RPCError<Types>>;

impl NetStreamAppend<Types> for Link {
    fn stream_append<'s, S>(
        &'s mut self,
        input: S,
        option: RPCOption,
    ) -> BoxFuture<'s, RpcResult<BoxStream<'s, RpcResult<AppendResult>>>>
    where
        S: Stream<Item = AppendRequest> + Send + Unpin + 'static,
    {
        let target = &self.target;
        let results = match &mut self.feeder {
            Some(feeder) => feeder.feed(input.boxed()).boxed(),
            None => input
                .then(move |request| {
                    let option = option.clone();
                    async move { target.heartbeat(request, &option).await }
                })
                .boxed(),
        };
        std::future::ready(Ok(results.map_err(unreachable).boxed())).boxed()
    }
}

impl NetVote<Types> for Link {
    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> RpcResult<VoteResponse<Types>> {
        self.target.elect(request, false, option).await.map_err(unreachable)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> RpcResult<VoteResponse<Types>> {
        self.target.elect(request, true, option).await.map_err(unreachable)
    }
}

impl NetSnapshot<Types> for Link {
    type SnapshotData = ();

    async fn full_snapshot(
        &mut self,
        vote: RaftVote,
        snapshot: RaftSnapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let needed = entry_id(snapshot.meta.last_log_id.expect("a snapshot stands for purged entries"));
        tokio::select! {
            biased;
            closed = cancel => Err(closed.into()),
            result = Sender::new(self.target.clone(), vote, needed).run() => {
                result.map(SnapshotResponse::new).map_err(|status| Unreachable::new(&status).into())
            }
        }
    }
}

/// A master hands over by [its own means](crate::election::transfer).
impl NetTransferLeader<Types> for Link {
    async fn transfer_leader(
        &mut self,
        _: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> RpcResult<TransferLeaderResponse<Types>> {
        Err(unreachable(Status::unimplemented("openraft's transfer is not used")))
    }
}

impl NetBackoff<Types> for Link {
    fn backoff(&self) -> Option<Backoff> {
        None
    }
}
