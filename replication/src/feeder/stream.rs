//! The master's stream of entries to one replica.
//!
//! It begins with a syncup: the two nodes exchange summaries of their logs, and find the matchpoint, which is
//! the last entry that both hold. Then the master sends the entries after it without waiting for each reply,
//! up to a window of [`WINDOW_BYTES`]. After any failure it starts again with a new connection and a new
//! syncup.

use std::collections::VecDeque;
use std::time::Duration;

use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt, TryStreamExt};
use matchpoint_engine::{FileHolder, Mark, planted};
use matchpoint_syncup::{Plan, plan};
use matchpoint_vlsn::{GroupId, Term, Vlsn};
use openraft::raft::StreamAppendError;
use prost::Message;
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use crate::feeder::Target;
use crate::feeder::probe::{SyncupResult, conflict_with_hint};
use crate::feeder::progress::Protection;
use crate::proto;
use crate::raft::status::MemberStatus;
use crate::raft::types::{entry_id, raft_id};
use crate::raft::wire::{self, AppendRequest, AppendResult, HintedResult};
use crate::runtime::events::Event;
use crate::transport::connections::{Client, cause, never_sent, within};

/// No more is sent while this much is unacknowledged. It also bounds the replica's memory.
const WINDOW_BYTES: usize = 8 << 20;
const WINDOW_MESSAGES: usize = 64;

/// A replica that acknowledges nothing for this long is given a new stream.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);
const SYNCUP_TIMEOUT: Duration = Duration::from_secs(5);
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(20);
const MAX_RETRY_DELAY: Duration = Duration::from_millis(200);
/// A refused connection costs little, and a replica that starts should not wait for its feeder.
const MAX_RECONNECT_DELAY: Duration = Duration::from_millis(40);

fn out_of_space() -> Status {
    Status::resource_exhausted("the master's disk has no room for what it has yet to get")
}

fn no_longer_master() -> Status {
    Status::aborted("this node is no longer the master")
}

/// Lives for one master's term. openraft calls [`feed`](Self::feed) once for each probe, and once
/// for the whole pipelined phase.
pub(crate) struct Feeder {
    target: Target,
    term: Term,
    status: watch::Receiver<MemberStatus>,
    /// Replaced after any failure, since a connection that has timed out may be dead without knowing.
    client: Client,
    /// Absent until syncup, and again after any failure.
    synced: Option<SyncupResult>,
    /// Cancelled when the disk needs the entries that the replica has yet to get.
    revoked: CancellationToken,
    retry_delay: Duration,
    last_syncup: Option<Event>,
    /// Whether a failure has been reported, and no reply has come since.
    lost: bool,
}

impl Feeder {
    pub fn new(target: Target, status: watch::Receiver<MemberStatus>) -> Self {
        Self {
            term: target.store.term(),
            status,
            client: target.route.bulk_client(),
            target,
            synced: None,
            revoked: CancellationToken::new(),
            retry_delay: Duration::ZERO,
            last_syncup: None,
            lost: false,
        }
    }

    fn reported(&self) -> Option<Vlsn> {
        self.target.replica.lock().reported
    }

    /// Ends with this feeder's term, or when the node stops.
    ///
    /// openraft does not drop a stream that it has closed, but polls it to its end. With a silent replica that would
    /// keep the store open, and report a lost replica on a node that is no longer master.
    fn retirement(&self) -> impl Future<Output = ()> + use<> {
        let (term, mut status) = (self.term, self.status.clone());
        let tasks = self.target.store.tasks.clone();
        async move {
            tokio::select! {
                biased;
                () = tasks.stopping() => {}
                _ = status.wait_for(|status| status.term > term) => {}
            }
        }
    }

    /// The result stream owns `requests` and polls it itself. Handing it to the transport would keep
    /// it alive after a failure, and it shares its log reader with the next attempt.
    pub fn feed(
        &mut self,
        requests: BoxStream<'static, AppendRequest>,
    ) -> impl Stream<Item = Result<HintedResult, Status>> + Send + '_ {
        if std::mem::take(&mut self.target.replica.lock().was_restored) {
            self.synced = None;
            self.retry_delay = Duration::ZERO;
        }
        let retirement = Box::pin(self.retirement());
        let feed = Feed { feeder: self, requests: Some(requests), call: None };
        stream::unfold(Some((feed, retirement)), |state| async move {
            let (mut feed, mut retirement) = state?;
            let result = tokio::select! {
                biased;
                () = &mut retirement => return Some((Err(no_longer_master()), None)),
                result = feed.next() => result.transpose()?,
            };
            if let Err(status) = &result {
                feed.feeder.note_failure(status);
            }
            let goes_on = matches!(result, Ok(Ok(_)));
            let result = result.map(|result| feed.feeder.add_hint(result));
            Some((result, goes_on.then_some((feed, retirement))))
        })
    }

    async fn syncup(&mut self) -> Result<SyncupResult, Status> {
        if planted!(NeverRetryFeeder) && self.lost {
            return std::future::pending().await;
        }
        tokio::time::sleep(self.retry_delay).await;
        let Target { store, route, replica: shared } = &self.target;
        // A replica whose log ends before the first entry that can be fed may shed that log. What it has
        // acknowledged then no longer says what it holds.
        let reported = self.reported().filter(|vlsn| vlsn.next() >= store.first_fed());
        let name = route.name().to_owned();
        // Greet first. A syncup protects the whole log, and a replica that is down would be in one all the
        // time.
        let spoken = within(SYNCUP_TIMEOUT, self.client.hello(proto::HelloRequest {})).await?.speaks();
        let agreed = route.address_book.protocol();
        if spoken < agreed {
            let why =
                format!("it speaks protocol {spoken}, and the group has agreed on {agreed}; upgrade it");
            return Err(Status::failed_precondition(why));
        }
        let range = Protection::new(&store.engine, FileHolder::Syncup(name.clone()), Vlsn(0));
        let (summary, master_term) = (store.summary(GroupId(route.envelope.group)), self.term);
        // A later master may have changed this log, and the replica would take the summary for its master's.
        if store.term() > master_term {
            return Err(no_longer_master());
        }
        let request = proto::SyncupRequest {
            envelope: Some(route.envelope),
            term: master_term.0,
            log: Some(wire::encode_summary(&summary)),
            acknowledged: reported.map(|vlsn| vlsn.0),
            history: store.history_as_master(summary.group),
        };
        // The replica syncs its log before it replies.
        let limit = store.latencies.latency().stretch(SYNCUP_TIMEOUT);
        let reply = range.revoked.run_until_cancelled(within(limit, self.client.syncup(request))).await;
        let reply = reply.ok_or_else(out_of_space)??;
        self.revoked = CancellationToken::new();
        if Term(reply.term) > master_term {
            // This master is deposed, and the replica's reply to the first message will say so.
            return Ok(SyncupResult { matchpoint: None, is_in_later_term: true });
        }
        let plan = plan(&summary, &wire::decode_summary(reply.log)?, reported);
        let event =
            Event::Syncup { term: master_term, master: store.identity().name, replica: name.clone(), plan };
        store.events.emit_if_new(&mut self.last_syncup, event);
        match plan {
            Plan::Stream { matchpoint } | Plan::RollBack { matchpoint, .. } => {
                let next = Vlsn::after(matchpoint);
                if store.engine.read_recent(next..next.next(), 0).is_none() {
                    tracing::debug!(
                        mark = Mark::FeedingFromFiles.name(),
                        mark.member = name.as_str(),
                        "feeder: {name} catches up from files, from VLSN {next}"
                    );
                }
                // The feeder's guard is taken while the syncup's still covers the same entries.
                let protection = Protection::new(&store.engine, FileHolder::Feeder(name), next);
                self.revoked = protection.revoked.clone();
                let mut shared = shared.lock();
                shared.protection = Some(protection);
                shared.lost_at = None;
                Ok(SyncupResult { matchpoint, is_in_later_term: false })
            }
            // openraft's probes will find that the replica is behind the first entry, and it then asks for a
            // restore.
            Plan::Restore { matchpoint, .. } => Ok(SyncupResult { matchpoint, is_in_later_term: false }),
            Plan::Rejoin { .. } | Plan::Refuse { .. } => {
                self.lost = true;
                Err(Status::failed_precondition(plan.to_string()))
            }
        }
    }

    fn answer_locally(&self, request: &AppendRequest) -> Option<AppendResult> {
        let previous = request.prev_log_id.map(entry_id);
        let lacking = self.synced?.local_conflict(previous)?;
        // A deposed master's log may have changed, and then the replica must answer.
        let id = self.target.store.engine.id_of(lacking).filter(|&id| Some(id) < previous)?;
        Some(Err(StreamAppendError::Conflict(raft_id(id))))
    }

    /// Tells openraft the matchpoint with a conflict, which spares it the search.
    fn add_hint(&self, result: AppendResult) -> HintedResult {
        if let Err(StreamAppendError::Conflict(at)) = result
            && let Some(SyncupResult { matchpoint, is_in_later_term: false }) = self.synced
        {
            let id = matchpoint.and_then(|vlsn| self.target.store.engine.id_of(vlsn));
            if id.is_some() == matchpoint.is_some() {
                return Err(conflict_with_hint(entry_id(at), id));
            }
        }
        result.map_err(Into::into)
    }

    /// After a restore or a broken stream, the replica has more than openraft knows, and would get that again.
    /// The replica still checks the entry that the rest follows, so its reply means the same.
    fn leave_out_held_entries(&self, request: &mut AppendRequest) {
        let matchpoint = self.synced.and_then(|synced| synced.matchpoint);
        let held = request.entries.partition_point(|entry| Some(Vlsn(entry.log_id.index)) <= matchpoint);
        if let Some(last) = request.entries.drain(..held).next_back() {
            request.prev_log_id = Some(last.log_id);
        }
    }

    fn note_result(&mut self, result: AppendResult) -> Result<AppendResult, Status> {
        match &result {
            Ok(matched) => {
                let matched = matched.map(|id| Vlsn(id.index));
                // openraft puts off a purge for as long as a stream that began before it goes on.
                if Vlsn::after(matched) < self.target.store.first_fed() {
                    return Err(Status::out_of_range("it is behind the entries that the master keeps"));
                }
                let mut replica = self.target.replica.lock();
                replica.reported = replica.reported.max(matched);
                replica
                    .protection
                    .as_ref()
                    .inspect(|protection| protection.guard.advance(Vlsn::after(matched)));
                if let Some(synced) = &mut self.synced {
                    synced.matchpoint = synced.matchpoint.max(replica.reported);
                }
            }
            // openraft cannot cope with a log that has gone backwards. The next syncup reports it.
            Err(StreamAppendError::Conflict(id)) if Some(Vlsn(id.index)) <= self.reported() => {
                return Err(Status::data_loss("it has lost entries that it acknowledged"));
            }
            Err(StreamAppendError::Conflict(id)) => {
                self.synced.take_if(|synced| Some(Vlsn(id.index)) <= synced.matchpoint);
            }
            Err(StreamAppendError::HigherVote(_)) => {}
        }
        Ok(result)
    }

    fn note_failure(&mut self, status: &Status) {
        self.synced = None;
        let Target { store, route, replica } = &self.target;
        replica.lock().lost_at.get_or_insert_with(Instant::now);
        self.client = route.bulk_client();
        let longest = if never_sent(status) { MAX_RECONNECT_DELAY } else { MAX_RETRY_DELAY };
        self.retry_delay = (self.retry_delay * 2).clamp(FIRST_RETRY_DELAY, longest);
        if !std::mem::replace(&mut self.lost, true) {
            self.last_syncup = None;
            store.events.emit(Event::FeederLost { replica: route.name().into(), cause: cause(status) });
        }
    }
}

/// One call of [`Feeder::feed`].
struct Feed<'a> {
    feeder: &'a mut Feeder,
    requests: Option<BoxStream<'static, AppendRequest>>,
    /// Opened by the first request that the replica has to answer itself.
    call: Option<AppendStream>,
}

impl Feed<'_> {
    async fn next(&mut self) -> Result<Option<AppendResult>, Status> {
        if self.call.is_none() && self.feeder.synced.is_none() {
            self.feeder.synced = Some(self.feeder.syncup().await?);
        }
        loop {
            let may_send = self.call.as_ref().is_none_or(AppendStream::has_room);
            if self.requests.is_none() && self.call.as_ref().is_none_or(|call| call.unanswered.is_empty()) {
                return Ok(None);
            }
            tokio::select! {
                biased;
                () = self.feeder.revoked.cancelled() => return Err(out_of_space()),
                Some(reply) = async { Some(self.call.as_mut()?.reply().await) } => {
                    let result = self.feeder.note_result(reply?)?;
                    self.feeder.retry_delay = Duration::ZERO;
                    self.feeder.lost = false;
                    return Ok(Some(result));
                }
                Some(request) = async { Some(self.requests.as_mut()?.next().await) }, if may_send => {
                    let Some(mut request) = request else {
                        self.requests = None;
                        continue;
                    };
                    if self.call.is_none() && let Some(result) = self.feeder.answer_locally(&request) {
                        self.requests = None;
                        return self.feeder.note_result(result).map(Some);
                    }
                    self.feeder.leave_out_held_entries(&mut request);
                    let Feeder { target, client, .. } = &self.feeder;
                    let call = self.call.get_or_insert_with(|| AppendStream::open(client.clone()));
                    call.send(wire::encode_append(target.route.envelope, &request))?;
                }
            }
        }
    }
}

/// One gRPC stream to the replica.
struct AppendStream {
    requests: mpsc::Sender<proto::AppendRequest>,
    replies: BoxStream<'static, Result<proto::AppendReply, Status>>,
    /// The size of each request that awaits its reply.
    unanswered: VecDeque<usize>,
    last_progress: Instant,
}

impl AppendStream {
    fn open(mut client: Client) -> Self {
        let (requests, mut queue) = mpsc::channel(WINDOW_MESSAGES);
        let call = async move { client.feed(stream::poll_fn(move |cx| queue.poll_recv(cx))).await };
        let replies = stream::once(call).map_ok(tonic::Response::into_inner).try_flatten().boxed();
        Self { requests, replies, unanswered: VecDeque::new(), last_progress: Instant::now() }
    }

    fn has_room(&self) -> bool {
        self.unanswered.len() < WINDOW_MESSAGES && self.unanswered.iter().sum::<usize>() < WINDOW_BYTES
    }

    fn send(&mut self, request: proto::AppendRequest) -> Result<(), Status> {
        assert!(self.has_room(), "a request is sent beyond the window");
        if self.unanswered.is_empty() {
            self.last_progress = Instant::now();
        }
        self.unanswered.push_back(request.encoded_len());
        self.requests.try_send(request).map_err(|_| Status::unavailable("the stream has closed"))
    }

    async fn reply(&mut self) -> Result<AppendResult, Status> {
        let reply = if self.unanswered.is_empty() {
            self.replies.next().await
        } else {
            let stalled =
                |_| Status::deadline_exceeded(format!("it acknowledged nothing for {STALL_TIMEOUT:?}"));
            tokio::time::timeout_at(self.last_progress + STALL_TIMEOUT, self.replies.next())
                .await
                .map_err(stalled)?
        };
        let reply = reply.ok_or_else(|| Status::unavailable("it ended the stream"))??;
        self.unanswered.pop_front();
        self.last_progress = Instant::now();
        wire::decode_result(reply)
    }
}
