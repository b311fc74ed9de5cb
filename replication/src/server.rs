//! The peer port: answers the other members' calls, which `peer.proto` lists.
//!
//! Each handler checks that the message is meant for this node, and passes it to the folder that it is for.

use std::sync::{Arc, OnceLock};

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, future};
use matchpoint_engine::Headroom;
use matchpoint_syncup::{LogSummary, Plan, plan};
use matchpoint_vlsn::{EntryId, GroupId, NodeId, Term, Vlsn};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tonic::{Request, Response, Status, Streaming};

use crate::member::{Formed, Member};
use crate::membership::only_copy;
use crate::proto;
use crate::proto::peer_server::{self, PeerServer};
use crate::raft::lineage::MasterHistory;
use crate::raft::read_index;
use crate::raft::types::{Runtime, entry_id};
use crate::raft::wire::{self, AppendRequest, required};
use crate::repair::unopened::Unopened;
use crate::runtime::errors::Halt;
use crate::runtime::events::Event;
use crate::runtime::host::Listener;
use crate::runtime::tasks::Tasks;
use crate::transport::connection_limit::limit_connections;
use crate::transport::connections::{self, MAX_MESSAGE_BYTES, unavailable};
use crate::transport::forward::Call;
use crate::transport::side_channel::SideChannel;

/// Replies beyond this many wait for the connection.
const MAX_QUEUED_REPLIES: usize = 64;

/// Each peer needs three, and a few more while broken ones time out.
pub const MAX_PEER_CONNECTIONS: usize = 96;

type Reply<T> = Result<Response<T>, Status>;

struct Service {
    member: Arc<OnceLock<Arc<Member>>>,
    /// Present in place of a member while damage has stopped the node.
    unopened: Option<Arc<Unopened>>,
    calls: mpsc::Sender<Call>,
    last_syncup: Mutex<Option<Event>>,
}

/// Serves peers at once. Until the returned cell is filled it tells them that the node is starting, so
/// that nodes which start together do not wait for each other.
pub(crate) fn spawn(
    tasks: &Tasks,
    listener: Listener,
    calls: mpsc::Sender<Call>,
) -> Arc<OnceLock<Arc<Member>>> {
    let member = Arc::new(OnceLock::new());
    serve(
        tasks,
        listener,
        Service { member: member.clone(), unopened: None, calls, last_syncup: Mutex::default() },
    );
    member
}

/// Gives peers sound copies from a log that cannot be opened, and refuses every other call.
pub(crate) fn spawn_unopened(tasks: &Tasks, listener: Listener, unopened: Arc<Unopened>) {
    let calls = mpsc::channel(1).0;
    let unopened = Some(unopened);
    serve(
        tasks,
        listener,
        Service { member: Arc::default(), unopened, calls, last_syncup: Mutex::default() },
    );
}

fn serve(tasks: &Tasks, listener: Listener, service: Service) {
    let service = PeerServer::new(service).max_decoding_message_size(MAX_MESSAGE_BYTES);
    let incoming = limit_connections(listener, MAX_PEER_CONNECTIONS, "peer").map(std::io::Result::Ok);
    let serving =
        connections::server().add_service(service).serve_with_incoming_shutdown(incoming, tasks.stopping());
    tasks.spawn_graceful("peer server", serving);
}

impl Service {
    fn member(&self) -> Result<&Arc<Member>, Status> {
        let why = self.unopened.as_ref().map_or("it is starting", |unopened| &unopened.refusal);
        self.member.get().ok_or_else(|| unavailable(why))
    }
}

fn formed(member: &Member) -> Result<&Formed, Status> {
    member.formed.get().ok_or_else(|| match member.local.store.has_only_copy() {
        true => unavailable("it has the only copy of some committed entries"),
        false => unavailable("it is not in a group yet"),
    })
}

/// Refuses a message meant for another group, or for the node that had this address before.
fn admit(member: &Member, envelope: Option<proto::Envelope>) -> Result<&Formed, Status> {
    let envelope = required(envelope, "envelope")?;
    let formed = formed(member)?;
    let (group, own) = (formed.consensus.group(), member.id());
    if (GroupId(envelope.group), NodeId(envelope.to)) != (group, own) {
        return Err(Status::failed_precondition(format!("its address leads to node {own} of group {group}")));
    }
    if member.tasks().is_stopping() {
        return Err(unavailable("it is stopping"));
    }
    Ok(formed)
}

/// Admits and decodes entries or a heartbeat, and notes the contact with the master.
fn admit_append(member: &Member, request: proto::AppendRequest) -> Result<(&Formed, AppendRequest), Status> {
    Ok((admit(member, request.envelope)?, wire::decode_append(request)?))
}

fn note_contact(member: &Member, formed: &Formed, request: &AppendRequest) {
    let term = Term(request.vote.leader_id.term);
    formed.election.detector.note_contact(term, member.local.config.timers.heartbeat);
}

/// Refuses entries whose acknowledgement would also cover a damaged entry that is not known to be committed.
fn check_damage(member: &Member, request: &AppendRequest) -> Result<(), Status> {
    let store = &member.local.store;
    let is_covered = |damaged: EntryId| {
        let ids = request.prev_log_id.iter().chain(request.entries.iter().map(|entry| &entry.log_id));
        let is_shared = |id: EntryId| id.vlsn >= damaged.vlsn && store.engine.id_of(id.vlsn) == Some(id);
        request.leader_commit.is_none_or(|committed| committed.index < damaged.vlsn.0)
            && ids.copied().map(entry_id).any(is_shared)
    };
    store.check_acknowledgement(is_covered).map_err(unavailable)
}

/// What this replica tells the master with each reply to a heartbeat.
fn report(member: &Member, formed: &Formed, timing: proto::Timing) -> proto::ReplicaReport {
    let Headroom { free_bytes, fitting_bytes, settled_at, horizon, capacity_bytes } =
        member.engine().headroom();
    proto::ReplicaReport {
        free_bytes,
        fitting_bytes,
        settled_at,
        horizon,
        capacity_bytes,
        is_out_of_space: member.backpressure.is_out_of_space(),
        room_bytes: Some(member.engine().room_bytes()),
        priority: Some(formed.election.priority()),
        is_too_full_to_lead: member.feeders.shortages.is_too_full_to_lead(),
        reached_voters: Some(member.local.reached_voters()),
        may_be_go_between: formed.election.is_sound(),
        timing: Some(timing),
    }
}

#[tonic::async_trait]
impl peer_server::Peer for Service {
    type FeedStream = BoxStream<'static, Result<proto::AppendReply, Status>>;
    type ForwardStream = BoxStream<'static, Result<proto::ForwardReply, Status>>;
    type ConsultStream = BoxStream<'static, Result<proto::SideChannelMessage, Status>>;

    async fn hello(&self, _: Request<proto::HelloRequest>) -> Reply<proto::HelloReply> {
        if let Some(unopened) = &self.unopened {
            return Err(Status::data_loss(&unopened.refusal));
        }
        let member = self.member()?;
        Ok(member.discovery.introduce(member.consensus()).into())
    }

    async fn elect(&self, request: Request<proto::ElectRequest>) -> Reply<proto::ElectReply> {
        let request = request.into_inner();
        let formed = admit(self.member()?, request.envelope)?;
        Ok(formed.election.answer_candidate(request).await?.into())
    }

    async fn heartbeat(&self, request: Request<proto::AppendRequest>) -> Reply<proto::AppendReply> {
        let member = self.member()?;
        let arrived_at = Instant::now();
        let proto::AppendRequest { held_by_all, timing, .. } = *request.get_ref();
        let shortage = request.get_ref().shortage.clone();
        let (formed, request) = admit_append(member, request.into_inner())?;
        note_contact(member, formed, &request);
        member.feeders.set_held_by_all(held_by_all.map(Vlsn));
        let term = Term(request.vote.leader_id.term);
        let latencies = &member.local.store.latencies;
        if term >= member.local.store.term() {
            member.feeders.shortages.follow(term, shortage);
            if let Some(told) = timing {
                latencies.follow(told.into());
            }
        }
        let reply = wire::encode_result(formed.election.answer_heartbeat(request, timing.is_some()).await?);
        let disk_wait = formed.election.disk_wait();
        let timing = proto::Timing::of_reply(latencies.own_sync(), arrived_at.elapsed(), disk_wait);
        Ok(proto::AppendReply { report: Some(report(member, formed, timing)), ..reply }.into())
    }

    async fn syncup(&self, request: Request<proto::SyncupRequest>) -> Reply<proto::SyncupReply> {
        let request = request.into_inner();
        let envelope = required(request.envelope, "envelope")?;
        let member = self.member()?;
        let store = &member.local.store;
        if let Some(group) = member.group().filter(|group| group.0 != envelope.group) {
            // Another group's master learns whose data this is, and nothing else of it.
            let log = LogSummary { group, first: Vlsn(0), terms: Default::default() };
            return Ok(proto::SyncupReply { log: Some(wire::encode_summary(&log)), term: 0 }.into());
        }
        let consensus = &admit(member, Some(envelope))?.consensus;

        // A master of an earlier release may count the summary as an acknowledgement. So all of it has to be
        // durable, and the reply names the master's term only if this node was in that term from before the
        // summary until now.
        let term_before = store.term();
        let summary = store.summary(consensus.group());
        let end = store.engine.entries_end();
        store.run(move |store| store.flush_through(end)).await.map_err(unavailable)?;
        let term = Term(request.term);
        let own_term = Some(store.term()).filter(|&after| after > term).unwrap_or(term_before);

        if own_term <= term {
            let masters = wire::decode_summary(request.log)?;
            let history = request.history.map(MasterHistory::decode).transpose()?;
            let history = history.unwrap_or_else(|| MasterHistory::implied_by(masters.terms.clone()));
            only_copy::admit_master(&member.local, NodeId(envelope.from), history).await?;
            store
                .check_acknowledgement(|id| masters.terms.id_of(id.vlsn) == Some(id))
                .map_err(unavailable)?;
            member.backpressure.note_syncup(masters.terms.last().map(|id| id.vlsn));
            let plan = plan(&masters, &summary, request.acknowledged.map(Vlsn));
            let master = consensus.address_book.name_of(NodeId(envelope.from));
            let event = Event::Syncup { term, master, replica: member.name().into(), plan };
            store.events.emit_if_new(&mut self.last_syncup.lock(), event);
            if let Plan::Rejoin { acknowledged, .. } = plan {
                let reason = format!(
                    "the log has lost entries up to VLSN {acknowledged} that this node had acknowledged"
                );
                store.tasks.halt(Halt::Rejoin(reason));
            } else if !matches!(plan, Plan::Restore { .. }) {
                let restore = member.repair.restore.clone();
                store.run(move |_| restore.abandon()).await.map_err(unavailable)?;
            }
        }
        Ok(proto::SyncupReply { log: Some(wire::encode_summary(&summary)), term: own_term.0 }.into())
    }

    async fn feed(&self, request: Request<Streaming<proto::AppendRequest>>) -> Reply<Self::FeedStream> {
        let member = self.member()?;
        let formed = formed(member)?;
        let feed_guard = formed.election.detector.watch_feed();
        let seed = member.host().random();
        let stopping = member.tasks().stopping();
        // openraft's stream has no way to take an error. So a refusal ends the requests, and waits here until
        // the replies before it have been sent.
        let refusal = Arc::new(Mutex::new(None));
        let state = (request.into_inner(), member.backpressure.limiter(), member.clone(), refusal.clone());
        let requests = stream::unfold(state, |(mut requests, mut limiter, member, refusal)| async move {
            let request = requests.next().await?;
            let admit = async {
                let (formed, request) = admit_append(&member, request?)?;
                check_damage(&member, &request)?;
                limiter.admit(&formed.consensus, &request.entries).await?;
                // A feeder repeats refused entries without end, even while its master is silent to let another win.
                note_contact(&member, formed, &request);
                Ok(request)
            };
            let request = admit.await.map_err(|status: Status| *refusal.lock() = Some(status)).ok()?;
            Some((request, (requests, limiter, member, refusal)))
        });
        let results =
            Runtime::scope(seed, async { formed.consensus.raft.stream_append(requests).boxed() }).await;
        let replies = results.map(move |result| {
            let _until_the_stream_is_dropped = &feed_guard;
            Ok(wire::encode_result(result.map_err(unavailable)?.map_err(Into::into)))
        });
        let refusal =
            stream::iter([refusal]).filter_map(|refusal| future::ready(refusal.lock().take().map(Err)));
        Ok(replies.chain(refusal).take_until(stopping).boxed().into())
    }

    async fn read_index(&self, request: Request<proto::ReadIndexRequest>) -> Reply<proto::EntryId> {
        let proto::ReadIndexRequest { group, from, to, term } = request.into_inner();
        let formed = admit(self.member()?, Some(proto::Envelope { group, from, to }))?;
        let witness = term.map(|term| (NodeId(from), Term(term)));
        Ok(Response::new(read_index::confirm(&formed.consensus, witness).await?.into()))
    }

    async fn forward(&self, request: Request<proto::ForwardRequest>) -> Reply<Self::ForwardStream> {
        let proto::ForwardRequest { envelope, term, ticket, requests } = request.into_inner();
        admit(self.member()?, envelope)?;
        let (replies, mut queue) = mpsc::channel(MAX_QUEUED_REPLIES);
        self.calls.send(Call { term: Term(term), ticket, requests, replies }).await.map_err(unavailable)?;
        let replies =
            stream::poll_fn(move |cx| queue.poll_recv(cx)).map(|reply| Ok(proto::ForwardReply { reply }));
        Ok(replies.boxed().into())
    }

    async fn consult(
        &self,
        request: Request<Streaming<proto::SideChannelMessage>>,
    ) -> Reply<Self::ConsultStream> {
        let member = self.member()?;
        let mut messages = request.into_inner();
        admit(member, messages.message().await?.and_then(|opening| opening.envelope))?;
        let (channel, replies) = SideChannel::accept(messages);
        member.side_channels.send(channel).await.map_err(unavailable)?;
        Ok(replies.into())
    }

    async fn sound_copy(&self, request: Request<proto::SoundCopyRequest>) -> Reply<proto::SoundCopyReply> {
        let reply = match &self.unopened {
            Some(unopened) => unopened.answer_copy(request.into_inner()).await?,
            None => self.member()?.repair.answer_copy(request.into_inner()).await?,
        };
        Ok(reply.into())
    }

    async fn restore(&self, request: Request<proto::RestoreRequest>) -> Reply<proto::RestoreReply> {
        let proto::RestoreRequest { envelope, transfer, step, vouched_ticket } = request.into_inner();
        let member = self.member()?;
        admit(member, envelope)?;
        Ok(member.repair.restore.step(transfer, required(step, "step")?, vouched_ticket).await?.into())
    }

    async fn hand_over(&self, request: Request<proto::HandOverRequest>) -> Reply<proto::Empty> {
        let request = request.into_inner();
        let member = self.member()?;
        let seed = member.host().random();
        admit(member, request.envelope)?.election.accept_hand_over(request, seed).await?;
        Ok(proto::Empty {}.into())
    }

    async fn transfer(&self, request: Request<proto::TransferRequest>) -> Reply<proto::Empty> {
        let request = request.into_inner();
        admit(self.member()?, request.envelope)?.election.transfer_as_master(&request.name).await?;
        Ok(proto::Empty {}.into())
    }

    async fn change(&self, request: Request<proto::ChangeRequest>) -> Reply<proto::ChangeReply> {
        let request = request.into_inner();
        let member = self.member()?;
        let formed = admit(member, request.envelope)?;
        let answer = formed.membership.answer_change(&formed.election, request);
        let reply = member.tasks().child_token().run_until_cancelled(answer).await;
        Ok(reply.ok_or_else(|| unavailable("it is stopping"))?.into())
    }

    async fn dismiss(&self, request: Request<proto::Envelope>) -> Reply<proto::Empty> {
        let member = self.member()?;
        admit(member, Some(request.into_inner()))?;
        member
            .tasks()
            .halt(Halt::Rejoin("the directory is that of a node that has since been replaced".into()));
        Ok(proto::Empty {}.into())
    }

    async fn compare(&self, request: Request<proto::CompareRequest>) -> Reply<proto::CompareReply> {
        let request = request.into_inner();
        let member = self.member()?;
        let formed = admit(member, request.envelope)?;
        let master = formed.consensus.address_book.name_of(NodeId(request.envelope.unwrap_or_default().from));
        Ok(proto::CompareReply { is_same: member.repair.answer_comparison(&master, request).await? }.into())
    }
}
