//! Answers the other members.

use std::sync::{Arc, OnceLock};

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, future};
use matchpoint_engine::Room;
use matchpoint_syncup::{LogSummary, Plan, plan};
use matchpoint_vlsn::{GroupId, NodeId, Term, Vlsn};
use openraft::raft::{TransferLeaderRequest, VoteRequest};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tonic::{Request, Response, Status, Streaming};

use crate::election::failure_detector::{self, FeedGuard};
use crate::feeder::backpressure::Backpressure;
use crate::member::{Formed, Member};
use crate::proto;
use crate::proto::peer_server::{self, PeerServer};
use crate::raft::read_index;
use crate::raft::storage::Store;
use crate::raft::types::Runtime;
use crate::raft::wire::{self, AppendRequest, required};
use crate::repair::consistency_check;
use crate::repair::restore::Receiver;
use crate::runtime::events::Event;
use crate::runtime::host::Listener;
use crate::runtime::tasks::{Halt, Tasks};
use crate::transport::connection_limit::limit_connections;
use crate::transport::connections::{self, MAX_MESSAGE_BYTES};
use crate::transport::forward::Call;
use crate::transport::side_channel;
use crate::transport::side_channel::SideChannel;

/// Replies beyond this many wait for the connection.
const MAX_QUEUED_REPLIES: usize = 64;

/// Each peer needs three, and a few more while broken ones time out.
pub const MAX_PEER_CONNECTIONS: usize = 96;

type Reply<T> = Result<Response<T>, Status>;

struct Service {
    member: Arc<OnceLock<Arc<Member>>>,
    calls: mpsc::Sender<Call>,
    last_syncup: Mutex<Option<Event>>,
    /// The last entry that the master had at that syncup.
    masters_last: Mutex<Option<Vlsn>>,
    receiver: Receiver,
}

/// Serves peers at once. Until the returned cell is filled it tells them that the node is starting, so
/// that nodes which start together do not wait for each other.
pub(crate) fn spawn(
    tasks: &Tasks,
    listener: Listener,
    calls: mpsc::Sender<Call>,
) -> Arc<OnceLock<Arc<Member>>> {
    let member = Arc::new(OnceLock::new());
    let service = Service {
        member: member.clone(),
        calls,
        last_syncup: Mutex::default(),
        masters_last: Mutex::default(),
        receiver: Receiver::default(),
    };
    let service = PeerServer::new(service).max_decoding_message_size(MAX_MESSAGE_BYTES);
    let incoming = limit_connections(listener, MAX_PEER_CONNECTIONS, "peer").map(std::io::Result::Ok);
    let serving =
        connections::server().add_service(service).serve_with_incoming_shutdown(incoming, tasks.stopping());
    tasks.spawn_graceful("peer server", serving);
    member
}

impl Service {
    fn member(&self) -> Result<&Arc<Member>, Status> {
        self.member.get().ok_or_else(|| stopped("it is starting"))
    }
}

fn stopped(cause: impl ToString) -> Status {
    Status::unavailable(cause.to_string())
}

/// Refuses a message meant for another group, or for the node that had this address before.
fn admit(member: &Member, envelope: Option<proto::Envelope>) -> Result<&Arc<Formed>, Status> {
    let envelope = required(envelope, "envelope")?;
    let formed = member.formed.get().ok_or_else(|| Status::unavailable("it is not in a group yet"))?;
    let (group, own) = (formed.address_book.group, formed.address_book.own);
    if (GroupId(envelope.group), NodeId(envelope.to)) != (group, own) {
        return Err(Status::failed_precondition(format!("its address leads to node {own} of group {group}")));
    }
    if member.tasks().is_stopping() {
        return Err(stopped("it is stopping"));
    }
    Ok(formed)
}

fn admit_append(
    member: &Member,
    request: proto::AppendRequest,
) -> Result<(&Arc<Formed>, AppendRequest), Status> {
    let formed = admit(member, request.envelope)?;
    let request = wire::decode_append(request)?;
    let mut heard = formed.heard.lock();
    *heard = (*heard).max(Some((Term(request.vote.leader_id.term), Instant::now())));
    drop(heard);
    Ok((formed, request))
}

#[tonic::async_trait]
impl peer_server::Peer for Service {
    type FeedStream = BoxStream<'static, Result<proto::AppendReply, Status>>;
    type ForwardStream = BoxStream<'static, Result<proto::ForwardReply, Status>>;
    type ConsultStream = BoxStream<'static, Result<proto::SideChannelMessage, Status>>;

    async fn hello(&self, _: Request<proto::HelloRequest>) -> Reply<proto::HelloReply> {
        Ok(self.member()?.introduce().into())
    }

    async fn elect(&self, request: Request<proto::ElectRequest>) -> Reply<proto::ElectReply> {
        let request = request.into_inner();
        let formed = admit(self.member()?, request.envelope)?;
        if !request.handed_over && failure_detector::was_mistaken(self.member()?, formed) {
            return Err(Status::failed_precondition("this node is in touch with the master"));
        }
        let raft = &formed.raft;
        let mut ballot =
            VoteRequest::new(wire::decode_vote(request.vote)?, request.last.map(wire::decode_id));
        ballot.leadership_transfer = request.handed_over;
        if self.member()?.store.is_behind_shed_log(request.last.map(Into::into)) {
            return Err(Status::failed_precondition(
                "the candidate has less than this node once acknowledged",
            ));
        }
        if matchpoint_engine::planted!(GrantEveryVote) {
            return Ok(proto::ElectReply { vote: request.vote, last: None, granted: true }.into());
        }
        let answer = if request.pre_vote { raft.pre_vote(ballot).await } else { raft.vote(ballot).await };
        let answer = answer.map_err(stopped)?;
        // It may be alone in having committed entries. Then it has to be elected to pass them on.
        if self.member()?.config.priority == 0
            && self.member()?.has_whole_log()
            && answer.last_log_id > request.last.map(wire::decode_id)
        {
            raft.trigger().elect(true).await.map_err(stopped)?;
        }
        let (vote, last) = (Some(wire::encode_vote(answer.vote)), answer.last_log_id.map(wire::encode_id));
        Ok(proto::ElectReply { vote, last, granted: answer.vote_granted }.into())
    }

    async fn heartbeat(&self, request: Request<proto::AppendRequest>) -> Reply<proto::AppendReply> {
        let (member, held_by_all) = (self.member()?, request.get_ref().held_by_all);
        let (formed, request) = admit_append(member, request.into_inner())?;
        *member.store.held_by_all.lock() = held_by_all.map(Vlsn);
        let previous = request.prev_log_id;
        let last = request.entries.last().map(|entry| entry.log_id).or(previous);
        let answer = formed.raft.append_entries(request).await.map_err(stopped)?;
        let Room { free_bytes, fitting_bytes, settled_at, horizon, capacity_bytes } = member.engine().room();
        let (is_out_of_space, priority) = (member.is_out_of_space(), Some(member.priority()));
        let report = Some(proto::ReplicaReport {
            free_bytes,
            fitting_bytes,
            settled_at,
            horizon,
            is_out_of_space,
            capacity_bytes,
            priority,
        });
        Ok(proto::AppendReply { report, ..wire::encode_result(answer.into_stream_result(previous, last)) }
            .into())
    }

    async fn syncup(&self, request: Request<proto::SyncupRequest>) -> Reply<proto::SyncupReply> {
        let request = request.into_inner();
        let (envelope, store) = (required(request.envelope, "envelope")?, &self.member()?.store);
        if let Some(formed) =
            self.member()?.formed.get().filter(|formed| formed.address_book.group.0 != envelope.group)
        {
            // Another group's master learns whose data this is, and nothing of it.
            let log =
                LogSummary { group: formed.address_book.group, first: Vlsn(0), terms: Default::default() };
            return Ok(proto::SyncupReply { log: Some(wire::encode_summary(&log)), term: 0 }.into());
        }
        let address_book = &admit(self.member()?, Some(envelope))?.address_book;
        let term_before = store.term();
        let (summary, end) = (store.summary(address_book.group), store.engine.entries_end());
        store.run(move |store: &Store| store.flush_through(end)).await.map_err(stopped)?;
        let term = Term(request.term);
        let own_term = Some(store.term()).filter(|&after| after > term).unwrap_or(term_before);

        if own_term <= term {
            let masters = wire::decode_summary(request.log)?;
            *self.masters_last.lock() = masters.terms.last().map(|id| id.vlsn);
            let plan = plan(&masters, &summary, request.acknowledged.map(Vlsn));
            let (master, replica) =
                (address_book.name_of(NodeId(envelope.from)), self.member()?.name().into());
            store
                .events
                .emit_if_new(&mut self.last_syncup.lock(), Event::Syncup { term, master, replica, plan });
            if let Plan::Rejoin { acknowledged, .. } = plan {
                let reason = format!(
                    "the log has lost entries up to VLSN {acknowledged} that this node had acknowledged"
                );
                store.tasks.halt(Halt::Rejoin(reason));
            } else if !matches!(plan, Plan::Restore { .. }) {
                let receiver = self.receiver.clone();
                store.run(move |store| receiver.abandon(store)).await.map_err(stopped)?;
            }
        }
        Ok(proto::SyncupReply { log: Some(wire::encode_summary(&summary)), term: own_term.0 }.into())
    }

    async fn feed(&self, request: Request<Streaming<proto::AppendRequest>>) -> Reply<Self::FeedStream> {
        let member = self.member()?.clone();
        let formed = member.formed.get().ok_or_else(|| stopped("it is not in a group yet"))?;
        let (raft, fed) = (formed.raft.clone(), FeedGuard(formed.clone()));
        let (seed, stopping) = (member.store.host.random(), member.tasks().stopping());
        // openraft takes only valid requests, so a refusal waits here for the replies before it.
        let refusal = Arc::new(Mutex::new(None));
        let admitted =
            (request.into_inner(), Backpressure::new(*self.masters_last.lock()), member, refusal.clone());
        let requests =
            stream::unfold(admitted, |(mut requests, mut backpressure, member, refusal)| async move {
                let request = requests.next().await?;
                let admit = async {
                    let (_, request) = admit_append(&member, request?)?;
                    backpressure.pass(&member, &request.entries).await.map(|()| request)
                };
                let request = admit.await.map_err(|status: Status| *refusal.lock() = Some(status)).ok()?;
                Some((request, (requests, backpressure, member, refusal)))
            });
        let results = Runtime::scope(seed, async { raft.stream_append(requests).boxed() }).await;
        let replies = results.map(move |result| {
            let _until_the_stream_is_dropped = &fed;
            result.map(wire::encode_result).map_err(stopped)
        });
        let refusal =
            stream::iter([refusal]).filter_map(|refusal| future::ready(refusal.lock().take().map(Err)));
        Ok(replies.chain(refusal).take_until(stopping).boxed().into())
    }

    async fn read_index(&self, request: Request<proto::ReadIndexRequest>) -> Reply<proto::EntryId> {
        let proto::ReadIndexRequest { group, from, to, term } = request.into_inner();
        let formed = admit(self.member()?, Some(proto::Envelope { group, from, to }))?;
        Ok(Response::new(
            read_index::confirm(formed, term.map(|term| (NodeId(from), Term(term)))).await?.into(),
        ))
    }

    async fn forward(&self, request: Request<proto::ForwardRequest>) -> Reply<Self::ForwardStream> {
        let proto::ForwardRequest { envelope, term, ticket, requests } = request.into_inner();
        admit(self.member()?, envelope)?;
        let (replies, mut queue) = mpsc::channel(MAX_QUEUED_REPLIES);
        self.calls.send(Call { term: Term(term), ticket, requests, replies }).await.map_err(stopped)?;
        let replies =
            stream::poll_fn(move |cx| queue.poll_recv(cx)).map(|reply| Ok(proto::ForwardReply { reply }));
        Ok(replies.boxed().into())
    }

    async fn consult(
        &self,
        request: Request<Streaming<proto::SideChannelMessage>>,
    ) -> Reply<Self::ConsultStream> {
        let (member, mut messages) = (self.member()?, request.into_inner());
        admit(member, messages.message().await?.and_then(|opening| opening.envelope))?;
        let (outgoing, answers) = side_channel::channel();
        member
            .consultations
            .send(SideChannel { outgoing, incoming: side_channel::bodies(messages) })
            .await
            .map_err(stopped)?;
        Ok(answers.map(|body| Ok(proto::SideChannelMessage { envelope: None, body })).boxed().into())
    }

    async fn restore(&self, request: Request<proto::RestoreRequest>) -> Reply<proto::RestoreReply> {
        let proto::RestoreRequest { envelope, transfer, step } = request.into_inner();
        admit(self.member()?, envelope)?;
        Ok(self.receiver.step(self.member()?, transfer, required(step, "step")?).await?.into())
    }

    async fn hand_over(&self, request: Request<proto::HandOverRequest>) -> Reply<proto::Empty> {
        let proto::HandOverRequest { envelope, vote, successor, last } = request.into_inner();
        let (member, vote) = (self.member()?, wire::decode_vote(vote)?);
        let request = TransferLeaderRequest::new(vote, successor, last.map(wire::decode_id));
        let handled = Runtime::scope(
            member.host().random(),
            admit(member, envelope)?.raft.handle_transfer_leader(request),
        );
        handled.await.map_err(stopped)?.map_err(stopped)?;
        Ok(proto::Empty {}.into())
    }

    async fn transfer(&self, request: Request<proto::TransferRequest>) -> Reply<proto::Empty> {
        let (member, request) = (self.member()?, request.into_inner());
        member.transfer_as_master(admit(member, request.envelope)?, &request.name).await?;
        Ok(proto::Empty {}.into())
    }

    async fn change(&self, request: Request<proto::ChangeRequest>) -> Reply<proto::ChangeReply> {
        let (member, request) = (self.member()?, request.into_inner());
        let answer = member.answer_change(admit(member, request.envelope)?, request);
        Ok(member
            .tasks()
            .child_token()
            .run_until_cancelled(answer)
            .await
            .ok_or_else(|| stopped("it is stopping"))?
            .into())
    }

    async fn dismiss(&self, request: Request<proto::Envelope>) -> Reply<proto::Empty> {
        admit(self.member()?, Some(request.into_inner()))?;
        self.member()?
            .tasks()
            .halt(Halt::Rejoin("the directory is that of a node that has since been replaced".into()));
        Ok(proto::Empty {}.into())
    }

    async fn compare(&self, request: Request<proto::CompareRequest>) -> Reply<proto::CompareReply> {
        let (member, request) = (self.member()?, request.into_inner());
        let master = admit(member, request.envelope)?
            .address_book
            .name_of(NodeId(request.envelope.unwrap_or_default().from));
        Ok(proto::CompareReply { is_same: consistency_check::answer(member, &master, request).await? }.into())
    }
}
