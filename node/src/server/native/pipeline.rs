//! `Store.Pipeline`: many independent requests on one stream.
//!
//! The reads of one message share a wait for their consistency and a job on the disk. Its writes join the
//! sequencer's queue together, and so mostly one batch. Each request holds a share of the stream's *window*
//! until the connection has taken its response, so handing a response over never waits.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use futures_util::stream::{self, FuturesUnordered, TryReadyChunksError};
use futures_util::{StreamExt, TryStreamExt};
use matchpoint_client::limits::MAX_PIPELINED_REQUESTS;
use matchpoint_client::v1::{self, Read, Response, Responses, Write, request, response};
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::Instant;
use tonic::Streaming;

use super::requests::{answer_write, find, respond};
use super::streams::{Messages, spawn_stream};
use crate::error::Error;
use crate::eval::Abort;
use crate::server::admission::stream_refusal;
use crate::server::shared::CallContext;

/// A request counts as one more for each so many bytes.
const SHARE_BYTES: usize = 16 << 10;
/// A job answers no more reads once it has this much. So many jobs of one stream run, or wait for the client.
const JOB_BYTES: usize = 256 << 10;
const MAX_JOBS: usize = 4;
/// One message holds the responses of no more handovers than this.
const MAX_MERGED: usize = 1024;

/// A request's tag, and its share of the window.
type Ticket = (u64, OwnedSemaphorePermit);

#[derive(Default)]
struct Handover {
    responses: Vec<Response>,
    permits: Vec<OwnedSemaphorePermit>,
}

impl Handover {
    fn add(&mut self, (tag, share): Ticket, result: Result<response::Kind, v1::Failure>) {
        self.responses.push(respond(tag, result));
        self.permits.push(share);
    }
}

/// Why the node has stopped reading a stream. The client hears of that only after every answer, and so knows
/// that its other requests had no effect.
#[derive(Default)]
struct Cut {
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

impl Pipeline {
    /// A node that is closing takes no more requests, and the stream ends once it has answered the rest.
    async fn run(self, mut messages: Streaming<v1::Requests>, cut: Arc<Cut>) {
        let window = Arc::new(Semaphore::new(MAX_PIPELINED_REQUESTS));
        while let Some(read) = self.call.closing.run_until_cancelled(messages.message()).await {
            let Ok(Some(message)) = read else {
                _ = read.err().as_ref().and_then(stream_refusal).map(|refusal| cut.refusal.set(refusal));
                return;
            };
            cut.unanswered.fetch_add(message.requests.len(), Ordering::Relaxed);
            let (mut reads, mut writes) = (Vec::new(), Vec::new());
            for v1::Request { tag, kind } in message.requests {
                let count = (1 + kind.as_ref().map_or(0, request::Kind::encoded_len) / SHARE_BYTES)
                    .min(MAX_PIPELINED_REQUESTS);
                if window.available_permits() < count {
                    self.start(std::mem::take(&mut reads), std::mem::take(&mut writes));
                }
                let ticket = (tag, acquire(&window, count).await);
                match kind {
                    Some(request::Kind::Read(read)) => reads.push((ticket, read)),
                    Some(request::Kind::Write(write)) => writes.push((ticket, write)),
                    None => writes.push((ticket, Write::default())),
                }
            }
            self.start(reads, writes);
        }
    }

    fn start(&self, mut reads: Vec<(Ticket, Read)>, writes: Vec<(Ticket, Write)>) {
        let tasks = self.call.member.tasks();
        if !writes.is_empty() {
            tasks.spawn("pipelined writes", self.clone().write(writes));
        }
        while let Some(consistency) = reads.last().map(|(_, read)| read.consistency) {
            let first = reads
                .iter()
                .rposition(|(_, read)| read.consistency != consistency)
                .map_or(0, |other| other + 1);
            tasks.spawn("pipelined reads", self.clone().read(consistency, reads.split_off(first)));
        }
    }

    async fn write(self, writes: Vec<(Ticket, Write)>) -> Result<(), matchpoint_replication::Halt> {
        let call = &self.call;
        let answer = |(ticket, write)| async move { (ticket, answer_write(call, write).await) };
        let mut answered =
            writes.into_iter().map(answer).collect::<FuturesUnordered<_>>().ready_chunks(MAX_MERGED);
        while let Some(answers) = answered.next().await {
            let mut handover = Handover::default();
            answers.into_iter().for_each(|(ticket, result)| handover.add(ticket, result));
            _ = self.out.send(handover).await;
        }
        Ok(())
    }

    async fn read(
        self,
        consistency: Option<v1::Consistency>,
        reads: Vec<(Ticket, Read)>,
    ) -> Result<(), matchpoint_replication::Halt> {
        let (mut tickets, reads): (VecDeque<_>, Vec<_>) = reads.into_iter().unzip();
        let started = Instant::now();
        let (reads, mut state) = (Arc::new(reads), self.call.reads.satisfy(consistency.into()).await);
        while state.is_ok() && !tickets.is_empty() && !self.out.is_closed() {
            let mut handover =
                Handover { responses: Vec::new(), permits: vec![acquire(&self.jobs, 1).await] };
            let (first, reads) = (reads.len() - tickets.len(), reads.clone());
            let job = self.call.read_native(None, tickets.len(), move |member, reader| {
                let (mut results, mut bytes) = (Vec::new(), 0);
                while let Some(read) = reads.get(first + results.len()).filter(|_| bytes < JOB_BYTES) {
                    results.push(match find(member, reader, read.query.as_ref()) {
                        Ok(found) => Ok(found).inspect(|found| bytes += found.encoded_len()),
                        Err(Abort::Refused(error)) => Err(error),
                        Err(fault) => return Err(fault),
                    });
                }
                Ok(results)
            });
            state = job.await.map(|results: Vec<Result<_, Error>>| {
                self.call.metrics.reads.note(started, results.len());
                for (ticket, result) in tickets.drain(..results.len()).zip(results) {
                    handover.add(ticket, result.map(response::Kind::Found).map_err(Into::into));
                }
            });
            _ = self.out.send(handover).await;
        }
        if let Err(error) = state {
            self.call.metrics.reads.note(started, tickets.len());
            let error = self.call.metrics.note_refusal(error);
            let mut handover = Handover::default();
            tickets.into_iter().for_each(|ticket| handover.add(ticket, Err(error.clone().into())));
            _ = self.out.send(handover).await;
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
    messages: Streaming<v1::Requests>,
) -> Messages<Responses> {
    let cut = Arc::<Cut>::default();
    let (of_reader, of_answers) = (cut.clone(), cut.clone());
    let run = |out| {
        Pipeline { call: call.clone(), out, jobs: Arc::new(Semaphore::new(MAX_JOBS)) }
            .run(messages, of_reader)
    };
    let handovers = spawn_stream(call.member.tasks(), permit, MAX_PIPELINED_REQUESTS + MAX_JOBS, run)
        .try_ready_chunks(MAX_MERGED);
    let greeting = message(&call, Vec::new(), call.member.host().random());
    let merge = move |all: Vec<Handover>| {
        let responses: Vec<_> = all.into_iter().flat_map(|one| one.responses).collect();
        of_answers.unanswered.fetch_sub(responses.len(), Ordering::Relaxed);
        message(&call, responses, 0)
    };
    let last = stream::iter([cut]).filter_map(|cut| {
        let refusal = cut.refusal.get().filter(|_| cut.unanswered.load(Ordering::Relaxed) == 0);
        std::future::ready(refusal.map(|refusal| Err(refusal.clone().into())))
    });
    // The responses in a chunk that ends with an error are dropped. The client takes their outcome for unknown.
    let merged = handovers.map_ok(merge).map_err(|TryReadyChunksError(_, error)| tonic::Status::from(error));
    stream::iter([Ok(greeting)]).chain(merged).chain(last).boxed()
}
