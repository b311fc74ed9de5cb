//! openraft's network: the calls that it makes to other members. [`server`](crate::server) answers them.
//!
//! openraft asks for one link to each member for entries, one for heartbeats and one for snapshots. They
//! become a [feeder](crate::feeder), calls on the control connection, and a
//! [network restore](crate::repair::restore).
//!
//! These calls run in openraft's tasks, and openraft goes on without a task that has died. A replica whose
//! feeder had panicked would get no entries but still answer heartbeats. So a panic in a call halts the node.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, Stream, StreamExt, TryFutureExt, TryStreamExt};
use matchpoint_vlsn::NodeId;
use openraft::RaftNetworkFactory;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{
    Backoff, NetBackoff, NetSnapshot, NetStreamAppend, NetTransferLeader, NetVote, RPCOption,
};
use openraft::raft::{SnapshotResponse, TransferLeaderRequest, TransferLeaderResponse};
use openraft::raft::{VoteRequest, VoteResponse};
use tokio::time::Instant;
use tonic::Status;

use crate::config::peer::Peer;
use crate::election::eligibility::{Occasion, may_stand};
use crate::feeder::stream::Feeder;
use crate::feeder::{Feeders, Target};
use crate::proto;
use crate::raft::members::MemberRecord;
use crate::raft::storage::RaftSnapshot;
use crate::raft::types::{RaftVote, Types, entry_id};
use crate::raft::wire::{self, AppendRequest, HintedResult};
use crate::repair::restore::Sender;
use crate::runtime::latency::Latency;
use crate::transport::address_book::AddressBook;
use crate::transport::connections::within;

/// A vote is good however late it comes, and a voter may have to save two, with three syncs each.
const VOTE_TIMEOUT: Duration = Duration::from_secs(30);
/// A late pre-vote is no good, since a master may have been elected meanwhile.
const PRE_VOTE_TIMEOUT: Duration = Duration::from_secs(4);

pub(crate) struct Network {
    pub feeders: Arc<Feeders>,
    pub address_book: AddressBook,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Link;

    async fn new_client(&mut self, target: u64, record: &MemberRecord) -> Link {
        let mut link = self.new_heartbeat_client(target, record).await;
        link.feeder = Some(self.feeders.feeder(link.target.clone()));
        link
    }

    async fn new_heartbeat_client(&mut self, target: u64, record: &MemberRecord) -> Link {
        let peer = Peer { name: record.name.clone(), address: record.address.clone() };
        let route = self.address_book.to_peer(NodeId(target), peer);
        Link { target: self.feeders.target(route), feeders: self.feeders.clone(), feeder: None }
    }

    async fn new_snapshot_client(&mut self, target: u64, record: &MemberRecord) -> Link {
        self.new_heartbeat_client(target, record).await
    }
}

pub(crate) struct Link {
    target: Target,
    feeders: Arc<Feeders>,
    /// Absent on the links that carry heartbeats and restores.
    feeder: Option<Feeder>,
}

fn unreachable(status: Status) -> RPCError<Types> {
    Unreachable::new(&status).into()
}

impl Target {
    /// Halts the node if the call named `name` has panicked, and makes the panic that call's error.
    fn halt_if_panicked<T>(
        &self,
        name: &str,
        caught: Result<Result<T, Status>, Box<dyn Any + Send>>,
    ) -> Result<T, Status> {
        caught.unwrap_or_else(|panic| {
            self.store.tasks.halt_for_panic(name, &*panic);
            Err(Status::internal("this node has halted"))
        })
    }

    async fn call<T>(&self, name: &str, call: impl Future<Output = Result<T, Status>>) -> Result<T, Status> {
        self.halt_if_panicked(name, AssertUnwindSafe(call).catch_unwind().await)
    }

    async fn elect(
        &self,
        request: VoteRequest<Types>,
        pre_vote: bool,
    ) -> Result<VoteResponse<Types>, Status> {
        let has_whole_log = !self.store.is_behind_shed_log(request.last_log_id.map(entry_id));
        if !may_stand(Occasion::RequestVotes { has_whole_log }) {
            return Err(Status::failed_precondition("this node has less than it once acknowledged"));
        }
        let latencies = &self.store.latencies;
        let request = proto::ElectRequest {
            envelope: Some(self.route.envelope),
            vote: Some(wire::encode_vote(request.vote)),
            last: request.last_log_id.map(wire::encode_id),
            pre_vote,
            handed_over: request.leadership_transfer_from.is_some(),
            timing: Some(Latency { sync: latencies.own_sync(), ..Latency::default() }.into()),
        };
        // Each call is timed by itself. The wait for a dead connection to fail says nothing of the link.
        let ask = async || {
            let asked_at = Instant::now();
            let reply = self.route.connections().control.elect(request).await?;
            Ok(reply.map(|reply| (reply, asked_at)))
        };
        // The connection between two replicas is mostly idle, so the first call may report the failure of an
        // old attempt to connect. The second makes a new one.
        let answered = ask().or_else(|_: Status| ask());
        let limit = if pre_vote { latencies.latency().stretch(PRE_VOTE_TIMEOUT) } else { VOTE_TIMEOUT };
        let (reply, asked_at) = within(limit, answered).await?;
        if let Some(timing) = reply.timing {
            let voter = NodeId(self.route.envelope.to);
            latencies.note_round_trip(voter, asked_at.elapsed().saturating_sub(timing.held()));
            latencies.note_peer_sync(voter, timing.sync());
        }
        Ok(VoteResponse::new(wire::decode_vote(reply.vote)?, reply.last.map(wire::decode_id), reply.granted))
    }
}

type RpcResult<T> = Result<T, RPCError<Types>>;

impl NetStreamAppend<Types> for Link {
    fn stream_append<'s, S>(
        &'s mut self,
        input: S,
        _: RPCOption,
    ) -> BoxFuture<'s, RpcResult<BoxStream<'s, RpcResult<HintedResult>>>>
    where
        S: Stream<Item = AppendRequest> + Send + Unpin + 'static,
    {
        let target = &self.target;
        let feeders = &self.feeders;
        let name = if self.feeder.is_some() { "feeder" } else { "heartbeat" };
        let results = match &mut self.feeder {
            Some(feeder) => feeder.feed(input.boxed()).boxed(),
            None => input
                .then(move |request| feeders.heartbeat(target, request))
                .map_ok(|result| result.map_err(Into::into))
                .boxed(),
        };
        let results =
            AssertUnwindSafe(results).catch_unwind().map(move |caught| target.halt_if_panicked(name, caught));
        std::future::ready(Ok(results.map_err(unreachable).boxed())).boxed()
    }
}

impl NetVote<Types> for Link {
    async fn vote(&mut self, request: VoteRequest<Types>, _: RPCOption) -> RpcResult<VoteResponse<Types>> {
        self.target.call("vote", self.target.elect(request, false)).await.map_err(unreachable)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> RpcResult<VoteResponse<Types>> {
        self.target.call("pre-vote", self.target.elect(request, true)).await.map_err(unreachable)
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
        let restore = async {
            let needed = entry_id(snapshot.meta.last_log_id.expect("a snapshot stands for purged entries"));
            Sender::new(self.target.clone(), vote, needed).run(&self.feeders).await
        };
        tokio::select! {
            biased;
            closed = cancel => Err(closed.into()),
            result = self.target.call("restore", restore) => {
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

#[cfg(test)]
mod tests {
    use std::future::pending;

    use futures_util::stream;
    use matchpoint_engine::disk::MemoryDisk;
    use matchpoint_engine::{DataDirectory, Engine};

    use super::*;
    use crate::raft::local::LocalNode;
    use crate::raft::storage::Store;
    use crate::runtime::events::Events;
    use crate::runtime::os_host::OsHost;
    use crate::runtime::tasks::Tasks;
    use crate::testing::fixtures::{GROUP, config, formed};

    /// Its links connect on first use, and each test panics before that.
    fn network(tasks: &Tasks) -> (Network, MemberRecord) {
        let (directory, _) = DataDirectory::lock(Arc::new(MemoryDisk::default())).unwrap();
        let (engine, _) = Engine::open(directory.disk().clone(), Default::default(), 1).unwrap();
        let host = Arc::new(OsHost);
        let store =
            Store::new(directory, formed(1), engine, host.clone(), tasks.clone(), Events::channel().0);
        let feeders = Arc::new(Feeders::new(Arc::new(LocalNode::new(config(1), store))));
        let replica = MemberRecord::new(Peer { name: "n2".into(), address: String::new() }, 1);
        (Network { feeders, address_book: AddressBook::new(GROUP, NodeId(1), host) }, replica)
    }

    fn option() -> RPCOption {
        RPCOption::new(Duration::from_secs(1))
    }

    async fn assert_panic_is_unreachable(mut link: Link) {
        let requests = stream::poll_fn(|_| panic!("it broke"));
        let results: Vec<_> = link.stream_append(requests, option()).await.unwrap().collect().await;
        assert!(matches!(results[..], [Err(RPCError::Unreachable(_))]), "{results:?}");
    }

    /// A feeder sleeps before its syncup, which panics in a runtime without timers.
    #[test]
    fn a_panic_in_a_feeder_halts_the_node() {
        let tasks = Tasks::default();
        tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
            let (mut network, replica) = network(&tasks);
            assert_panic_is_unreachable(network.new_client(2, &replica).await).await;
        });
        let cause = tasks.halted().unwrap().to_string();
        assert!(cause.starts_with("internal error: the feeder task panicked: "), "{cause}");
        assert!(cause.contains("timers are disabled"), "{cause}");
    }

    #[tokio::test]
    async fn a_panic_in_a_heartbeat_halts_the_node() {
        let tasks = Tasks::default();
        let (mut network, replica) = network(&tasks);
        assert_panic_is_unreachable(network.new_heartbeat_client(2, &replica).await).await;
        let cause = tasks.halted().unwrap().to_string();
        assert_eq!(cause, "internal error: the heartbeat task panicked: it broke");
    }

    #[tokio::test]
    async fn a_panic_in_a_network_restore_halts_the_node() {
        let tasks = Tasks::default();
        let (mut network, replica) = network(&tasks);
        let mut link = network.new_snapshot_client(2, &replica).await;
        let of_no_entries = RaftSnapshot { meta: Default::default(), snapshot: () };
        let result = link.full_snapshot(RaftVote::new(1, 1), of_no_entries, pending(), option()).await;
        assert!(matches!(result, Err(StreamingError::Unreachable(_))), "{result:?}");
        assert_eq!(
            tasks.halted().unwrap().to_string(),
            "internal error: the restore task panicked: a snapshot stands for purged entries"
        );
    }
}
