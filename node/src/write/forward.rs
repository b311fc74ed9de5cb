//! Both ends of forwarding. A replica sends all its waiting writes to the master as one call, and the master
//! answers each.
//!
//! If the call breaks off, the replica looks for the call's ticket in the log. Where that proves that the
//! call had no effect, its writes are void and are offered again. Otherwise their outcome is unknown.

use std::sync::Arc;

use matchpoint_replication::{Call, Forwarded, Halt, Member, Unanswered};
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};

use super::inflight::InFlight;
use super::message::{VOID, Verdict};
use super::{Job, RESULT_TIMEOUT, Writes};
use crate::proto::{WriteReply, WriteRequest};

/// A call takes no more writes once it has this many, or this much.
const CALL_WRITES: usize = 1024;
const CALL_BYTES: usize = 1 << 20;

pub(super) async fn send_calls(member: Arc<Member>, mut queue: mpsc::Receiver<Job>) -> Result<(), Halt> {
    let mut in_flight = InFlight::new();
    let mut was_full = false;
    while let Some(first) = queue.recv().await {
        let permit = in_flight.take(was_full || first.wants_early_answer()).await;
        let status = *member.watch_status().borrow();
        let mut jobs = Vec::new();
        let mut bytes = 0;
        let mut next = Some(first);
        while let Some(job) = next {
            if job.term != status.term || status.master.is_none() || job.verdict.is_closed() {
                job.settle(VOID);
            } else {
                bytes += job.admitted.queue_bytes.num_permits();
                jobs.push(job);
            }
            next = (jobs.len() < CALL_WRITES && bytes < CALL_BYTES).then(|| queue.try_recv().ok()).flatten();
        }
        was_full = jobs.len() >= CALL_WRITES || bytes >= CALL_BYTES;
        if let Some(master) = status.master.filter(|_| !jobs.is_empty()) {
            let requests = jobs.iter().map(|job| job.admitted.write.encode_to_vec().into()).collect();
            let call = collect_replies(member.forward(master, status.term, requests), jobs, permit);
            let sender = member.clone();
            member.tasks().spawn("forwarded call", async move {
                // By then every caller has been told that the outcome is unknown.
                _ = sender.timeout(RESULT_TIMEOUT, call).await;
                Ok(())
            });
        }
    }
    Ok(())
}

async fn collect_replies(mut call: Forwarded, jobs: Vec<Job>, permit: OwnedSemaphorePermit) {
    let mut jobs = jobs.into_iter();
    // Reading on to the end of the call spares the connection a reset.
    while let Some(reply) = call.reply().await {
        let Ok(WriteReply { verdict: Some(verdict) }) = WriteReply::decode(reply) else { break };
        let Some(job) = jobs.next() else { break };
        job.settle(verdict);
    }
    drop(permit);
    if jobs.len() > 0 && call.resolve().await == Unanswered::Void {
        jobs.for_each(|job| job.settle(VOID));
    }
}

pub(super) async fn take_calls(writes: Writes, mut calls: mpsc::Receiver<Call>) -> Result<(), Halt> {
    while let Some(Call { term, ticket, requests, replies }) = calls.recv().await {
        let mut verdicts = Vec::with_capacity(requests.len());
        for request in requests {
            let Ok(write) = WriteRequest::decode(request) else { break };
            let (verdict, result) = oneshot::channel();
            let job = Job { admitted: writes.admit(write).await, term, ticket: Some(ticket), verdict };
            if writes.sequencer.send(job).await.is_err() {
                return Ok(());
            }
            verdicts.push(result);
        }
        let member = writes.member.clone();
        writes.member.tasks().spawn_request("reply", async move {
            _ = member.timeout(RESULT_TIMEOUT, send_replies(verdicts, replies)).await;
            Ok(())
        });
    }
    Ok(())
}

/// Ends the call at the first write that has no verdict. The replica then asks the log.
async fn send_replies(
    verdicts: Vec<oneshot::Receiver<Verdict>>,
    replies: mpsc::Sender<bytes::Bytes>,
) -> Option<()> {
    for verdict in verdicts {
        replies.send(WriteReply { verdict: Some(verdict.await.ok()?) }.encode_to_vec().into()).await.ok()?;
    }
    Some(())
}
