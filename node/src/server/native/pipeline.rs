//! `Store.Pipeline`: many independent requests on one stream.
//!
//! The reads of one message share one wait for their consistency, and one job on the disk. Its writes join
//! the sequencer's queue together, and so mostly go into one batch.
//!
//! A client that sends requests and takes no responses must not use up the node's memory. So each request
//! holds a share of the stream's *window* until the connection has taken its response. When the window is
//! full, the node stops reading the stream. That also bounds the queue of responses, so handing a response
//! over never waits. The requests and the responses also count against the connection's [memory](crate::memory).
//!
//! Every request gets a response, even if the work for it panics. Otherwise its caller would wait for ever on
//! a stream that stays open.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use futures_util::stream::{self, FuturesUnordered, TryReadyChunksError};
use futures_util::{Stream, StreamExt, TryStreamExt};
use matchpoint_client::limits::MAX_PIPELINED_REQUESTS;
use matchpoint_client::v1::{self, Read, Response, Responses, Write, request, response};
use matchpoint_replication::{Halt, catch_request_panic};
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::Instant;

use super::outgoing::Outgoing;
use super::requests::{answer_write, find, respond};
use super::streams::spawn_stream;
use crate::chunked::Pieces;
use crate::error::{Error, Kind};
use crate::eval::Abort;
use crate::memory::Reservation;
use crate::server::admission::stream_refusal;
use crate::server::shared::CallContext;
use crate::server::shared::messages::Messages;

/// A request counts as one more for each so many bytes.
const SHARE_BYTES: usize = 16 << 10;
/// What a request takes while it is answered, beside its own bytes.
const REQUEST_BYTES: usize = 768;
/// A job answers as many reads as fill a page. So many jobs of one stream run, or wait for the client.
const MAX_JOBS: usize = 4;
/// One message holds the responses of no more handovers than this.
const MAX_MERGED: usize = 1024;

/// A request that has not been answered yet.
struct Pending {
    tag: u64,
    /// Its share of the window.
    share: OwnedSemaphorePermit,
    /// That of its whole message, whose buffer it shares.
    _memory: Arc<Reservation>,
}

/// Responses on their way to the connection, with the permits that are freed once it has taken them.
struct Handover {
    responses: Vec<Response>,
    /// What the last response lacks.
    last_value: Option<Pieces>,
    memory: Reservation,
    permits: Vec<OwnedSemaphorePermit>,
}

impl Handover {
    fn new(call: &CallContext) -> Self {
        Self { responses: Vec::new(), last_value: None, memory: call.memory.charge(0), permits: Vec::new() }
    }

    fn add(&mut self, Pending { tag, share, .. }: Pending, result: Result<response::Kind, v1::Failure>) {
        self.responses.push(respond(tag, result));
        self.permits.push(share);
    }

    /// Its values take `value_bytes`.
    async fn send(mut self, out: &mpsc::Sender<Self>, value_bytes: usize) {
        self.memory.resize(value_bytes + size_of_val(&self.responses[..]));
        _ = out.send(self).await;
    }

    /// Joins the first of `all`, up to one that has a large value.
    fn merge(all: &mut VecDeque<Self>) -> Option<Self> {
        let mut merged = all.pop_front()?;
        while merged.last_value.is_none()
            && let Some(next) = all.pop_front()
        {
            merged.responses.extend(next.responses);
            merged.last_value = next.last_value;
            merged.memory.resize(merged.memory.bytes() + next.memory.bytes());
        }
        Some(merged)
    }
}

/// Why the node has stopped reading a stream. The client hears of that only after every answer, and so knows
/// that its other requests had no effect.
#[derive(Default)]
struct Cutoff {
    unanswered: AtomicUsize,
    refusal: OnceLock<Error>,
}

#[derive(Clone)]
struct Pipeline {
    call: CallContext,
    out: mpsc::Sender<Handover>,
    jobs: Arc<Semaphore>,
}

async fn acquire(semaphore: &Arc<Semaphore>, count: usize) -> OwnedSemaphorePermit {
    semaphore.clone().acquire_many_owned(count as u32).await.expect("the semaphore is never closed")
}

/// A read that panics has had no effect, and would likely panic again. The protocol has no code for an
/// internal error, so it fails as `Invalid`, which says "no effect" and which clients do not retry.
async fn fail_on_panic<T>(reading: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    catch_request_panic("pipelined reads", reading)
        .await
        .map_err(|panicked| Kind::Invalid.because(panicked.to_string()))?
}

/// Groups the items that are ready. Those that came before an error are passed on before it.
fn ready_groups<T>(items: impl Stream<Item = Result<T, Error>>) -> impl Stream<Item = Result<Vec<T>, Error>> {
    items.try_ready_chunks(MAX_MERGED).flat_map(|chunk| {
        let (group, error) = match chunk {
            Ok(group) => (group, None),
            Err(TryReadyChunksError(group, error)) => (group, Some(error)),
        };
        let group = (!group.is_empty()).then_some(group);
        stream::iter(group.map(Ok).into_iter().chain(error.map(Err)))
    })
}

impl Pipeline {
    /// A node that is closing takes no more requests, and the stream ends once it has answered the rest.
    async fn run(self, mut messages: Messages<v1::Requests>, cutoff: Arc<Cutoff>) {
        let window = Arc::new(Semaphore::new(MAX_PIPELINED_REQUESTS));
        while let Some(read) = self.call.closing.run_until_cancelled(messages.try_next()).await {
            let Ok(Some(message)) = read else {
                _ = read.err().as_ref().and_then(stream_refusal).map(|refusal| cutoff.refusal.set(refusal));
                return;
            };
            cutoff.unanswered.fetch_add(message.requests.len(), Ordering::Relaxed);
            let memory = Arc::new(
                self.call.memory.charge(message.encoded_len() + REQUEST_BYTES * message.requests.len()),
            );
            let mut reads = Vec::new();
            let mut writes = Vec::new();
            for v1::Request { tag, kind } in message.requests {
                let count = (1 + kind.as_ref().map_or(0, request::Kind::encoded_len) / SHARE_BYTES)
                    .min(MAX_PIPELINED_REQUESTS);
                // The requests gathered so far may hold the very shares that this one waits for, so start
                // them.
                if window.available_permits() < count {
                    self.start(std::mem::take(&mut reads), std::mem::take(&mut writes));
                }
                let pending = Pending { tag, share: acquire(&window, count).await, _memory: memory.clone() };
                match kind {
                    Some(request::Kind::Read(read)) => reads.push((pending, read)),
                    Some(request::Kind::Write(write)) => writes.push((pending, write)),
                    None => writes.push((pending, Write::default())),
                }
            }
            self.start(reads, writes);
        }
    }

    fn start(&self, mut reads: Vec<(Pending, Read)>, writes: Vec<(Pending, Write)>) {
        let tasks = self.call.member.tasks();
        if !writes.is_empty() {
            tasks.spawn_request("pipelined writes", self.clone().write(writes));
        }
        while let Some(consistency) = reads.last().map(|(_, read)| read.consistency) {
            let first = reads
                .iter()
                .rposition(|(_, read)| read.consistency != consistency)
                .map_or(0, |other| other + 1);
            tasks.spawn_request("pipelined reads", self.clone().read(consistency, reads.split_off(first)));
        }
    }

    async fn write(self, writes: Vec<(Pending, Write)>) -> Result<(), Halt> {
        let call = &self.call;
        let answer = |(pending, write)| async move {
            match catch_request_panic("pipelined writes", answer_write(call, write)).await {
                Ok(result) => (pending, result),
                Err(panicked) => (pending, Err(Error::from(panicked).into())),
            }
        };
        let mut answered =
            writes.into_iter().map(answer).collect::<FuturesUnordered<_>>().ready_chunks(MAX_MERGED);
        while let Some(answers) = answered.next().await {
            let mut handover = Handover::new(call);
            answers.into_iter().for_each(|(pending, result)| handover.add(pending, result));
            handover.send(&self.out, 0).await;
        }
        Ok(())
    }

    async fn read(
        self,
        consistency: Option<v1::Consistency>,
        reads: Vec<(Pending, Read)>,
    ) -> Result<(), Halt> {
        let (mut unanswered, reads): (VecDeque<_>, Vec<_>) = reads.into_iter().unzip();
        let started = Instant::now();
        let reads = Arc::new(reads);
        let mut state = fail_on_panic(self.call.reads.satisfy(consistency.into())).await;
        while state.is_ok() && !unanswered.is_empty() && !self.out.is_closed() {
            let mut handover = Handover::new(&self.call);
            handover.permits.push(acquire(&self.jobs, 1).await);
            let first = reads.len() - unanswered.len();
            let reads = reads.clone();
            let job = self.call.read_for_client(None, unanswered.len(), move |member, reader| {
                let mut results = Vec::<Result<_, Error>>::new();
                let mut bytes = 0;
                while let Some(read) = reads.get(first + results.len()).filter(|_| !reader.is_full(bytes)) {
                    results.push(match find(member, reader, read.query.as_ref()) {
                        Ok(found) => {
                            bytes += found.encoded_len();
                            Ok(found)
                        }
                        Err(Abort::Refused(error)) => Err(error),
                        Err(fault) => return Err(fault),
                    });
                }
                Ok((results, bytes))
            });
            let mut value_bytes = 0;
            state = fail_on_panic(job).await.map(|((results, bytes), large_value)| {
                value_bytes = bytes;
                handover.last_value =
                    large_value.map(|value| value.into_pieces(&self.call.member, &self.call.memory));
                self.call.metrics.reads.note(started, results.len());
                for (pending, result) in unanswered.drain(..results.len()).zip(results) {
                    handover.add(pending, result.map(response::Kind::Found).map_err(Into::into));
                }
            });
            handover.send(&self.out, value_bytes).await;
        }
        if let Err(error) = state {
            self.call.metrics.reads.note(started, unanswered.len());
            let error = self.call.metrics.note_refusal(error);
            let mut handover = Handover::new(&self.call);
            unanswered.into_iter().for_each(|pending| handover.add(pending, Err(error.clone().into())));
            handover.send(&self.out, 0).await;
        }
        Ok(())
    }
}

fn message(call: &CallContext, responses: Vec<Response>, client: u64) -> Responses {
    Responses { responses, client, time_ms: call.group_time_ms(), is_master: call.member.leads() }
}

pub(super) fn start_pipeline(
    call: CallContext,
    permit: OwnedSemaphorePermit,
    messages: Messages<v1::Requests>,
) -> Messages<Outgoing<Responses>> {
    let cutoff = Arc::<Cutoff>::default();
    let of_reader = cutoff.clone();
    let of_answers = cutoff.clone();
    let run = |out| {
        Pipeline { call: call.clone(), out, jobs: Arc::new(Semaphore::new(MAX_JOBS)) }
            .run(messages, of_reader)
    };
    let handovers = spawn_stream(call.member.tasks(), permit, MAX_PIPELINED_REQUESTS + MAX_JOBS, run);
    let greeting = Outgoing::new(&call, message(&call, Vec::new(), call.member.host().random()), None);
    let merge = move |all: Vec<Handover>| {
        let (call, cutoff, mut all) = (call.clone(), of_answers.clone(), VecDeque::from(all));
        stream::iter(std::iter::from_fn(move || {
            let Handover { responses, last_value, memory, .. } = Handover::merge(&mut all)?;
            cutoff.unanswered.fetch_sub(responses.len(), Ordering::Relaxed);
            Some(Ok::<_, Error>(Outgoing { message: message(&call, responses, 0), last_value, memory }))
        }))
    };
    let last = stream::iter([cutoff]).filter_map(|cutoff| {
        let refusal = cutoff.refusal.get().filter(|_| cutoff.unanswered.load(Ordering::Relaxed) == 0);
        std::future::ready(refusal.map(|refusal| Err(refusal.clone().into())))
    });
    let merged = ready_groups(handovers).map_ok(merge).try_flatten().map_err(tonic::Status::from);
    stream::iter([Ok(greeting)]).chain(merged).chain(last).boxed()
}

#[cfg(test)]
mod tests {
    use std::io;
    use std::time::SystemTime;

    use futures_util::future::BoxFuture;
    use matchpoint_client::v1::failure::Code;
    use matchpoint_client::v1::read::Query;
    use matchpoint_replication::{Connection, Host, Listener, OsHost};

    use super::*;
    use crate::access::Caller;
    use crate::server::shared::Backend;

    tokio::task_local! {
        static HAS_BUG: ();
    }

    /// Panics when a task that `HAS_BUG` hands a job to another thread.
    struct BuggyHost;

    impl Host for BuggyHost {
        fn listen<'a>(&'a self, _: &'a str) -> BoxFuture<'a, io::Result<Listener>> {
            Box::pin(async { Err(io::ErrorKind::Unsupported.into()) })
        }

        fn connect<'a>(&'a self, _: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Connection>>> {
            Box::pin(async { Err(io::ErrorKind::Unsupported.into()) })
        }

        fn offload(&self, job: Box<dyn FnOnce() + Send>) {
            assert!(HAS_BUG.try_get().is_err(), "a bug");
            OsHost.offload(job);
        }

        fn random(&self) -> u64 {
            OsHost.random()
        }

        fn wall_time(&self) -> SystemTime {
            OsHost.wall_time()
        }
    }

    #[tokio::test]
    async fn answers_that_are_ready_before_an_error_are_sent_before_it() {
        let groups = |items: Vec<Result<u8, Error>>| ready_groups(stream::iter(items)).collect::<Vec<_>>();
        let error = Error::stopping();
        assert_eq!(
            groups(vec![Ok(1), Ok(2), Err(error.clone())]).await,
            [Ok(vec![1, 2]), Err(error.clone())]
        );
        assert_eq!(groups(vec![Err(error.clone())]).await, [Err(error)]);
    }

    #[tokio::test]
    async fn reads_whose_job_panics_are_all_answered_with_an_error() {
        // So many are too much work for the calling thread.
        const COUNT: usize = 2000;
        let backend = Backend::start_alone(Arc::new(BuggyHost)).await;
        let member = backend.member.clone();
        let call = backend.for_caller(Caller::OWN);
        let key = bytes::Bytes::from("key");
        let put = v1::mutation::Kind::Put(v1::Put {
            key: key.clone(),
            value: "value".into(),
            ..Default::default()
        });
        let mutations = v1::Mutations { mutations: vec![v1::Mutation { kind: Some(put) }] };
        let write = Write { change: Some(v1::write::Change::Mutate(mutations)), ..Default::default() };
        answer_write(&call, write).await.unwrap();

        let window = Arc::new(Semaphore::new(COUNT));
        let get = Read { query: Some(Query::Get(v1::Key { key, ..Default::default() })), consistency: None };
        let pending = |tag| Pending {
            tag,
            share: window.clone().try_acquire_owned().unwrap(),
            _memory: call.memory.charge(0).into(),
        };
        let gets = (0..COUNT as u64).map(|tag| (pending(tag), get.clone())).collect();
        let (out, mut handovers) = mpsc::channel(COUNT);
        let pipeline = Pipeline { call, out, jobs: Arc::new(Semaphore::new(MAX_JOBS)) };
        HAS_BUG.scope((), pipeline.read(None, gets)).await.unwrap();

        let mut failed_tags = Vec::new();
        while let Some(handover) = handovers.recv().await {
            for Response { tag, kind } in handover.responses {
                let Some(response::Kind::Failure(failure)) = kind else { panic!("read {tag} gave {kind:?}") };
                assert_eq!(failure.code(), Code::Invalid);
                assert!(failure.message.contains("an internal error"), "{failure:?}");
                failed_tags.push(tag);
            }
        }
        assert_eq!(failed_tags, (0..COUNT as u64).collect::<Vec<_>>());
        member.stop().await.unwrap();
    }
}
