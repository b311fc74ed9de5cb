//! One gRPC stream, which carries any number of watches.
//!
//! Each time the client has taken a chunk, the stream takes new requests, checks the caller's permissions again,
//! and lets the watches that are behind fill the next chunk. A large revision spans several chunks, and no other
//! response can be sent in the middle of it. See [`crate::watch`] for how a watch follows the log.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt};
use matchpoint_client::etcd::watch_create_request::FilterType;
use matchpoint_client::etcd::watch_request::RequestUnion;
use matchpoint_client::etcd::{WatchCreateRequest, WatchRequest, WatchResponse};
use matchpoint_client::limits::{MAX_KEY_BYTES, MAX_WATCHES};
use matchpoint_client::{DEFAULT_DATABASE, login};
use matchpoint_engine::{HistoryPosition, Mark, Span, View, planted};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};
use tonic::Status;

use crate::access::{Mode, Rights};
use crate::chunked::BodyPart;
use crate::damage::RepairWait;
use crate::error::{Error, Kind};
use crate::etcd::span_of;
use crate::server::shared::CallContext;
use crate::watch::delivery::{Delivery, Failure, Outcome, Watch, put_response};
use crate::watch::resume::resume_behind_horizon;
use crate::watch::{Hub, Subscriber};

/// A chunk is an eighth of the cache, within these bounds. A stalled stream holds about two.
const MIN_CHUNK_BYTES: u64 = 256;
const MAX_CHUNK_BYTES: u64 = 16 << 10;
/// What a watch takes beside its keys.
const WATCH_BYTES: usize = 512;
/// At most this many requests are taken between two chunks.
const MAX_REQUESTS: usize = 256;
/// Progress requests beyond this many share an answer.
const MAX_PROGRESS_REQUESTS: usize = 1024;
/// The id in a response that is about no single watch.
const NO_WATCH: i64 = -1;

pub(super) struct WatchStream {
    call: CallContext,
    /// The revision of the access rules that all its watches were last checked against.
    rules_revision: u64,
    subscriber: Subscriber,
    /// Absent once the client has sent its last. Its watches go on.
    requests: Option<BoxStream<'static, Result<WatchRequest, Status>>>,
    delivery: Delivery,
    /// The hub's serial number of each watch, by the id that the client knows.
    serials: BTreeMap<i64, u64>,
    next_id: i64,
    /// How many progress requests wait for an answer.
    progress_requests: usize,
    /// The node's revision at the last of them. The answer may not name an earlier one.
    progress_asked_at: u64,
    notice_interval: Duration,
    next_notices: Instant,
    out: Vec<u8>,
    chunk_bytes: usize,
}

/// The reason for a watch that is cancelled for want of a permission, as etcd words it.
fn denial_reason() -> String {
    format!("rpc error: code = PermissionDenied desc = {}", login::DENIED)
}

fn compacted_while_sending() -> Status {
    tracing::debug!("watch: a stream is ended, as what it was sending is compacted");
    Kind::ReadTimedOut.because("the revision that was being sent is compacted; watch again").into()
}

impl WatchStream {
    pub fn new(
        call: CallContext,
        hub: Arc<Hub>,
        notice_interval: Duration,
        requests: BoxStream<'static, Result<WatchRequest, Status>>,
    ) -> Self {
        let cache_bytes = hub.member.engine().config().cache_bytes;
        Self {
            call,
            rules_revision: 0,
            subscriber: Subscriber::new(hub),
            requests: Some(requests),
            delivery: Delivery::default(),
            serials: BTreeMap::new(),
            next_id: 0,
            progress_requests: 0,
            progress_asked_at: 0,
            notice_interval,
            next_notices: Instant::now() + notice_interval,
            out: Vec::new(),
            chunk_bytes: (cache_bytes / 8).clamp(MIN_CHUNK_BYTES, MAX_CHUNK_BYTES) as usize,
        }
    }

    /// Runs until the client leaves, or the stream has to end with a status.
    pub async fn run(mut self, pieces: &mpsc::Sender<BodyPart>) -> Result<(), Status> {
        // Nothing is read for a client that has not taken the last chunk.
        while let Ok(slot) = pieces.reserve().await {
            // A stream whose connection is short of memory keeps its place in the log, as if its client were slow.
            let mut memory = tokio::select! {
                biased;
                memory = self.call.memory.reserve_chunk(2 * self.chunk_bytes) => memory,
                () = pieces.closed() => break,
            };
            let may_respond = self.delivery.is_between_revisions();
            for _ in 0..if may_respond { MAX_REQUESTS } else { 0 } {
                let Some(request) = next_of(&mut self.requests).now_or_never() else { break };
                self.handle_request(request?).await?;
            }
            let end = self.collect();
            self.recheck_permissions().await?;
            if may_respond {
                self.report_progress(&end);
            }
            if self.delivery.has_work() {
                self.fill_chunk(end).await?;
            } else if self.out.is_empty() && self.is_spent() {
                return Err(Status::ok(""));
            } else if self.out.is_empty() {
                memory = self.call.memory.charge(0);
                self.wait(&end, pieces).await?;
            }
            if !self.out.is_empty() {
                self.out.shrink_to_fit();
                slot.send(BodyPart::Data(memory.hold(std::mem::take(&mut self.out).into())));
            }
        }
        Ok(())
    }

    /// Whether nothing more can come. Some clients never reset such a stream, and would run out of streams.
    fn is_spent(&self) -> bool {
        self.requests.is_none() && self.delivery.watches.is_empty() && self.progress_requests == 0
    }

    async fn wait(&mut self, end: &HistoryPosition, pieces: &mpsc::Sender<BodyPart>) -> Result<(), Status> {
        tokio::select! {
            biased;
            () = self.subscriber.woken() => {}
            request = next_of(&mut self.requests) => self.handle_request(request?).await?,
            () = self.call.policy.changed_since(self.rules_revision) => {}
            () = self.subscriber.hub.passes(end), if self.progress_requests > 0 => {}
            () = sleep_until(self.next_notices) => {}
            () = pieces.closed() => {}
        }
        Ok(())
    }

    /// Cancels the watches that the caller has lost the right to. The rules are no older than the hub's position.
    async fn recheck_permissions(&mut self) -> Result<(), Error> {
        let rules = self.call.policy.rules().await?;
        let is_unchanged = self.rules_revision == rules.revision;
        self.rules_revision = rules.revision;
        if is_unchanged || planted!(KeepWatchesAfterRevocation) {
            return Ok(());
        }
        let rights = rules.rights(&self.call.authorizer.caller)?;
        let denial = |(&serial, watch): (_, &Watch)| {
            Some((serial, rights.require(Mode::Read, DEFAULT_DATABASE, || watch.keys.clone()).err()?))
        };
        for (serial, error) in self.delivery.watches.iter().filter_map(denial).collect::<Vec<_>>() {
            // No cancellation fits inside another response.
            if !self.delivery.is_between_revisions() {
                return Err(error);
            }
            tracing::debug!(
                mark = Mark::WatchDenied.name(),
                "watch: one is cancelled for want of a permission"
            );
            self.cancel(serial, WatchResponse { cancel_reason: denial_reason(), ..Default::default() });
        }
        Ok(())
    }

    /// Sets the watches that the hub has woken running. Returns the hub's position, up to which they may read.
    fn collect(&mut self) -> HistoryPosition {
        let (woken, end) = self.subscriber.collect();
        for (serial, position) in woken {
            self.delivery.watches.entry(serial).and_modify(|watch| watch.position.skip_to(&position));
            self.delivery.running.push_back(serial);
        }
        end
    }

    async fn fill_chunk(&mut self, end: HistoryPosition) -> Result<(), Status> {
        let hub = self.subscriber.hub.clone();
        let max_bytes = self.chunk_bytes;
        let header = self.call.header(0).unwrap_or_default();
        let mut repairs = RepairWait::default();
        loop {
            let mut delivery = std::mem::take(&mut self.delivery);
            let mut out = std::mem::take(&mut self.out);
            let result;
            (result, self.delivery, self.out) = hub
                .read(end.clone(), move |history| {
                    (delivery.fill(history, header, &mut out, max_bytes), delivery, out)
                })
                .await;
            match result {
                Ok(()) => break,
                Err(Failure::Torn) => return Err(compacted_while_sending()),
                Err(Failure::Fault(fault)) => repairs.after(&hub.member, fault).await?,
            }
        }
        for (serial, outcome) in std::mem::take(&mut self.delivery.outcomes) {
            match outcome {
                Outcome::CaughtUp => self.park(serial),
                // Its cancellation cannot be sent now, so it is found again on its next turn.
                Outcome::Lost | Outcome::TooLarge if !self.delivery.is_between_revisions() => {
                    self.delivery.running.push_back(serial);
                }
                Outcome::Lost => self.find_again(serial).await?,
                Outcome::TooLarge => {
                    let cancel_reason =
                        "a revision has more than 2 GiB of events; watch with fragment set".into();
                    self.cancel(serial, WatchResponse { cancel_reason, ..Default::default() });
                }
            }
        }
        Ok(())
    }

    fn park(&mut self, serial: u64) {
        let Watch { keys, position, .. } = &self.delivery.watches[&serial];
        if !self.subscriber.park(serial, keys, Some(position)) {
            self.delivery.running.push_back(serial);
        }
    }

    /// The entry that a watch was to read next has left the log. Its next revision may still be readable, so look
    /// that up again, and cancel the watch as compacted only if it is not.
    async fn find_again(&mut self, serial: u64) -> Result<(), Status> {
        let Watch { keys, position, .. } = &self.delivery.watches[&serial];
        let (keys, start) = (keys.clone(), position.revision());
        let (view, position) = locate(&self.call, &keys, start).await;
        let watch = self.delivery.watches.get_mut(&serial).expect("it has just had a turn");
        match position {
            Some(position) if position.vlsn() <= watch.position.vlsn() => {
                return Err(compacted_while_sending());
            }
            Some(position) => {
                watch.position = position;
                self.delivery.running.push_back(serial);
            }
            None => {
                tracing::debug!(
                    mark = Mark::WatchCompacted.name(),
                    "watch: one is cancelled, having fallen behind the horizon"
                );
                self.cancel(
                    serial,
                    WatchResponse { compact_revision: view.start_of_history() as i64, ..Default::default() },
                );
            }
        }
        Ok(())
    }

    fn respond(&mut self, revision: u64, response: WatchResponse) {
        let header = self.call.header(revision);
        put_response(&mut self.out, &WatchResponse { header, ..response }, 0);
    }

    fn revision(&self) -> u64 {
        self.subscriber.hub.member.engine().view().applied().revision
    }

    fn cancel(&mut self, serial: u64, response: WatchResponse) {
        let watch_id = self.delivery.watches.remove(&serial).expect("the watch exists").id;
        self.serials.remove(&watch_id);
        self.subscriber.forget(serial);
        self.respond(self.revision(), WatchResponse { watch_id, canceled: true, ..response });
    }

    async fn handle_request(&mut self, request: WatchRequest) -> Result<(), Error> {
        match request.request_union {
            Some(RequestUnion::CreateRequest(request)) => {
                let key = if request.key.is_empty() { &[0] } else { &request.key[..] };
                let keys = span_of(key, &request.range_end);
                let may_read = |rights: &Rights| rights.require_selected(Mode::Read, key, &request.range_end);
                let created = match self.call.authorize(may_read).await {
                    Ok(()) => self.create(keys, request).await,
                    Err(error) if error.kind() == Kind::Denied => Err(denial_reason()),
                    Err(error) => return Err(error),
                };
                if let Err(cancel_reason) = created {
                    let refusal = WatchResponse {
                        watch_id: NO_WATCH,
                        created: true,
                        canceled: true,
                        cancel_reason,
                        ..Default::default()
                    };
                    self.respond(self.revision(), refusal);
                }
            }
            Some(RequestUnion::CancelRequest(request)) => {
                if let Some(&serial) = self.serials.get(&request.watch_id) {
                    self.cancel(serial, WatchResponse::default());
                }
            }
            Some(RequestUnion::ProgressRequest(_)) => {
                self.progress_requests = MAX_PROGRESS_REQUESTS.min(self.progress_requests + 1);
                self.progress_asked_at = self.revision();
            }
            None => {}
        }
        Ok(())
    }

    /// The reasons that start with `mvcc:` are etcd's.
    async fn create(&mut self, keys: Span, request: WatchCreateRequest) -> Result<(), String> {
        if request.key.len().max(request.range_end.len()) > MAX_KEY_BYTES + 1 {
            return Err(format!("a key has at most {MAX_KEY_BYTES} bytes"));
        } else if !keys.contains(&keys.start) {
            return Err("mvcc: watcher range is empty".into());
        } else if request.watch_id != 0 && self.serials.contains_key(&request.watch_id) {
            return Err("mvcc: duplicate watch ID provided on the WatchStream".into());
        } else if request.watch_id == NO_WATCH {
            return Err("the watch id -1 is kept for progress responses".into());
        }
        let admitted = self
            .subscriber
            .hub
            .admit()
            .ok_or_else(|| format!("the node has {MAX_WATCHES} watches already"))?;
        // The hub's index has the keys too.
        let bytes = WATCH_BYTES + 2 * (request.key.len() + request.range_end.len());
        self.call.require_room(bytes).map_err(|error| error.detail)?;
        let mut id = request.watch_id;
        if id == 0 {
            id = (self.next_id..).find(|id| !self.serials.contains_key(id)).expect("some id is free");
            self.next_id = id + 1;
        }
        let start = if request.start_revision == 0 {
            self.revision() + 1
        } else {
            request.start_revision.max(1) as u64
        };
        let (view, position) = locate(&self.call, &keys, start).await;
        // A watch with no start has every event after the revision that its first response names.
        let newest = if request.start_revision == 0 { start - 1 } else { view.applied().revision };
        let horizon = view.applied().horizon;
        self.respond(newest, WatchResponse { watch_id: id, created: true, ..Default::default() });

        let Some(position) = position else {
            let compact_revision = view.start_of_history() as i64;
            self.respond(
                newest,
                WatchResponse { watch_id: id, canceled: true, compact_revision, ..Default::default() },
            );
            return Ok(());
        };
        let watch = Watch {
            id,
            keys,
            position,
            skips_puts: request.filters().any(|filter| filter == FilterType::Noput),
            skips_deletions: request.filters().any(|filter| filter == FilterType::Nodelete),
            previous_after: if request.prev_kv { horizon } else { u64::MAX },
            fragments: request.fragment,
            wants_notices: request.progress_notify,
            told: start - 1,
            is_quiet: true,
            measure: None,
            _admitted: admitted,
            _memory: self.call.memory.charge(bytes),
        };
        let serial = self.subscriber.new_serial();
        self.serials.insert(id, serial);
        self.delivery.watches.insert(serial, watch);
        if start > view.applied().revision {
            self.park(serial)
        } else {
            self.delivery.running.push_back(serial)
        }
        Ok(())
    }

    /// A client that reconnects resumes after the last revision that it was told. Too high a revision would make
    /// it miss events, and too low a one would repeat some.
    fn report_progress(&mut self, end: &HistoryPosition) {
        let watches = &mut self.delivery.watches;
        let subscriber = &self.subscriber;
        let sent_through = |serial: u64, watch: &Watch| {
            let is_level = subscriber.is_parked(serial) || planted!(ReportProgressEarly);
            (if is_level { end.revision() } else { end.revision().min(watch.position.revision()) }) - 1
        };
        let mut reports = Vec::new();
        if self.progress_requests > 0 {
            let running = self
                .delivery
                .running
                .iter()
                .filter_map(|serial| Some(sent_through(*serial, watches.get(serial)?)));
            let revision = running.fold(end.revision() - 1, u64::min);
            if revision >= self.progress_asked_at && watches.values().all(|watch| watch.told <= revision) {
                reports.extend(std::iter::repeat_n((NO_WATCH, revision), self.progress_requests));
                watches.values_mut().for_each(|watch| watch.told = revision);
                self.progress_requests = 0;
            }
        }
        if Instant::now() >= self.next_notices {
            self.next_notices = Instant::now() + self.notice_interval;
            for (&serial, watch) in watches.iter_mut().filter(|(_, watch)| watch.wants_notices) {
                let revision = sent_through(serial, watch);
                let was_quiet = std::mem::replace(&mut watch.is_quiet, true);
                if was_quiet && watch.told <= revision {
                    watch.told = revision;
                    reports.push((watch.id, revision));
                }
            }
        }
        for (watch_id, revision) in reports {
            self.respond(revision, WatchResponse { watch_id, ..Default::default() });
        }
    }
}

/// The newest view, and where a watch of `keys` from `start` reads first. That is absent if it is compacted.
async fn locate(call: &CallContext, keys: &Span, start: u64) -> (Arc<View>, Option<HistoryPosition>) {
    let view = call.member.engine().view();
    let position = view.position_of(start);
    if position.is_some() || !keys.is_one_key() {
        return (view, position);
    }
    let (keys, group) = (keys.clone(), call.member.group().map_or(0, |group| group.0));
    let resumed =
        call.reads.evaluate(move |view| Ok(resume_behind_horizon(view, group, &keys, start)?)).await;
    let position = resumed.ok().flatten().inspect(|_| {
        tracing::debug!(mark = Mark::WatchResumed.name(), "watch: one goes on from behind the horizon");
    });
    (call.member.engine().view(), position)
}

/// Never returns again once the client has sent its last request.
async fn next_of(
    requests: &mut Option<BoxStream<'static, Result<WatchRequest, Status>>>,
) -> Result<WatchRequest, Status> {
    if let Some(stream) = requests
        && let Some(request) = stream.next().await
    {
        return request;
    }
    // Its end wakes the stream once, as a request that asks for nothing.
    if requests.take().is_some() { Ok(WatchRequest::default()) } else { std::future::pending().await }
}
