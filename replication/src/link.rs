//! openraft's network: its view of the way to one other member.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, Stream, StreamExt, TryStreamExt};
use matchpoint_engine::Snapshot;
use matchpoint_vlsn::{GroupId, NodeId};
use openraft::RaftNetworkFactory;
use openraft::alias::SnapshotOf;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{
    Backoff, NetBackoff, NetSnapshot, NetStreamAppend, NetTransferLeader, NetVote, RPCOption,
};
use openraft::raft::{SnapshotResponse, StreamAppendError, TransferLeaderRequest, TransferLeaderResponse};
use openraft::raft::{VoteRequest, VoteResponse};
use tonic::Status;

use crate::connections::{Lanes, within};
use crate::feeder::Feeder;
use crate::store::Store;
use crate::types::{RaftVote, Types};
use crate::wire::{self, AppendRequest, AppendResult};
use crate::{Peer, proto};

/// The way to one member of a formed group.
#[derive(Clone)]
pub(crate) struct Route {
    pub lanes: Lanes,
    pub envelope: proto::Envelope,
}

/// The members of a formed group, this one included.
#[derive(Clone)]
pub(crate) struct Routes {
    pub group: GroupId,
    pub own: NodeId,
    pub members: BTreeMap<NodeId, Lanes>,
}

impl Routes {
    pub fn to(&self, node: NodeId) -> Option<Route> {
        let envelope = proto::Envelope { group: self.group.0, from: self.own.0, to: node.0 };
        Some(Route { lanes: self.members.get(&node)?.clone(), envelope })
    }

    pub fn name_of(&self, node: NodeId) -> String {
        self.members.get(&node).map_or_else(|| node.to_string(), |lanes| lanes.peer.name.clone())
    }
}

pub(crate) struct Links {
    pub store: Arc<Store>,
    pub routes: Routes,
}

impl RaftNetworkFactory<Types> for Links {
    type Network = Link;

    async fn new_client(&mut self, target: u64, peer: &Peer) -> Link {
        let mut link = self.new_heartbeat_client(target, peer).await;
        link.feeder = Some(Feeder::new(self.store.clone(), link.route.clone()));
        link
    }

    async fn new_heartbeat_client(&mut self, target: u64, _: &Peer) -> Link {
        Link {
            route: self.routes.to(NodeId(target)).expect("the members are those of the charter"),
            feeder: None,
        }
    }
}

pub(crate) struct Link {
    route: Route,
    /// Absent on the link that carries heartbeats.
    feeder: Option<Feeder>,
}

fn unreachable(status: Status) -> RPCError<Types> {
    Unreachable::new(&status).into()
}

impl Route {
    async fn heartbeat(&self, request: AppendRequest, option: &RPCOption) -> Result<AppendResult, Status> {
        let (mut client, request) =
            (self.lanes.control.clone(), wire::encode_append(self.envelope, &request));
        match wire::decode_result(within(option.hard_ttl(), client.heartbeat(request)).await?)? {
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
        let request = proto::ElectRequest {
            envelope: Some(self.envelope),
            vote: Some(wire::encode_vote(request.vote)),
            last: request.last_log_id.map(wire::encode_id),
            pre_vote,
        };
        let reply = within(option.hard_ttl(), self.lanes.control.clone().elect(request)).await?;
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
        let route = &self.route;
        let results = match &mut self.feeder {
            Some(feeder) => feeder.feed(input.boxed()).boxed(),
            None => input
                .then(move |request| {
                    let option = option.clone();
                    async move { route.heartbeat(request, &option).await }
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
        self.route.elect(request, false, option).await.map_err(unreachable)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> RpcResult<VoteResponse<Types>> {
        self.route.elect(request, true, option).await.map_err(unreachable)
    }
}

/// A node never purges its log, so openraft can feed any replica and never asks for a snapshot.
impl NetSnapshot<Types> for Link {
    type SnapshotData = Snapshot;

    async fn full_snapshot(
        &mut self,
        _: RaftVote,
        _: SnapshotOf<Types, Snapshot>,
        _: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        Err(Unreachable::new(&Status::unimplemented("peers do not exchange snapshots")).into())
    }
}

/// Mastership changes only by election.
impl NetTransferLeader<Types> for Link {
    async fn transfer_leader(
        &mut self,
        _: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> RpcResult<TransferLeaderResponse<Types>> {
        Err(unreachable(Status::unimplemented("peers do not transfer mastership")))
    }
}

impl NetBackoff<Types> for Link {
    fn backoff(&self) -> Option<Backoff> {
        None
    }
}
