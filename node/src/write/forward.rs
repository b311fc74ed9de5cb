//! Both ends of forwarding. A replica sends all its waiting writes to the master as one call, and the master
//! answers each.
//!
//! If the call breaks off, the replica looks for the call's ticket in the log. Where that proves that the
//! call had no effect, its writes are void and are offered again. Otherwise their outcome is unknown.
//!
//! On the master, each call counts against the [memory budget](crate::memory) as a connection does. A write that it
//! has no room for is blocked, so the replica offers it again for a while.

use std::sync::Arc;

use matchpoint_engine::Mark;
use matchpoint_replication::{Call, Forwarded, Halt, Member, Unanswered};
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};

use super::inflight::InFlight;
use super::message::{VOID, Verdict};
use super::{Job, RESULT_TIMEOUT, Writes};
use crate::error::Kind;
use crate::memory::decoded_size::MessageType;
use crate::memory::{MemoryBudget, Reservation};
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

pub(super) async fn take_calls(
    writes: Writes,
    mut calls: mpsc::Receiver<Call>,
    memory: Arc<MemoryBudget>,
) -> Result<(), Halt> {
    let write_type = MessageType::named("matchpoint.node.WriteRequest");
    while let Some(Call { term, ticket, requests, replies }) = calls.recv().await {
        let account = memory.open_account();
        let mut pending = Vec::with_capacity(requests.len());
        for request in requests {
            let (verdict, result) = oneshot::channel();
            let mut reply_memory = account.charge(0);
            // The replica has admitted it by a measure of its own, so no write may be too large for an idle master.
            let weight = write_type.weigh(&request);
            let Ok(mut request_memory) = account.try_reserve(weight.min(account.max_bytes())) else {
                _ = verdict.send(lacks_memory());
                pending.push((result, reply_memory));
                continue;
            };
            let Ok(write) = WriteRequest::decode(request) else { break };
            if reply_memory.try_resize(write.max_response_bytes as usize).is_ok() {
                request_memory.resize(weight);
                let admitted = writes.admit(write, Some(request_memory)).await;
                if writes.sequencer.send(Job { admitted, term, ticket: Some(ticket), verdict }).await.is_err()
                {
                    return Ok(());
                }
            } else {
                _ = verdict.send(lacks_memory());
            }
            pending.push((result, reply_memory));
        }
        let member = writes.member.clone();
        writes.member.tasks().spawn_request("reply", async move {
            _ = member.timeout(RESULT_TIMEOUT, send_replies(pending, replies)).await;
            Ok(())
        });
    }
    Ok(())
}

fn lacks_memory() -> Verdict {
    tracing::debug!(mark = Mark::ForwardedWriteLacksMemory.name(), "forward: there is no memory for a write");
    Verdict::Blocked(Kind::Busy.because("the master has no room for the write in its --client-memory"))
}

/// Ends the call at the first write that has no verdict. The replica then asks the log.
async fn send_replies(
    pending: Vec<(oneshot::Receiver<Verdict>, Reservation)>,
    replies: mpsc::Sender<bytes::Bytes>,
) -> Option<()> {
    for (verdict, memory) in pending {
        let reply = WriteReply { verdict: Some(verdict.await.ok()?) }.encode_to_vec();
        replies.send(memory.hold(reply.into())).await.ok()?;
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use futures_util::StreamExt;
    use matchpoint_client::etcd::request_op::Request;
    use matchpoint_client::etcd::{PutRequest, RangeRequest, RequestOp, TxnRequest};
    use matchpoint_engine::disk::MemoryDisk;
    use matchpoint_replication::OsHost;

    use super::*;
    use crate::config::Config;
    use crate::proto::Caller;
    use crate::write::Command;

    fn operation(request: Request, max_response_bytes: u64) -> bytes::Bytes {
        let command = Some(Command::Operation(RequestOp { request: Some(request) }));
        WriteRequest { command, caller: Caller::OWN, max_response_bytes }.encode_to_vec().into()
    }

    fn put(value_bytes: usize) -> Request {
        let value = vec![0; value_bytes].into();
        Request::RequestPut(PutRequest { key: "k".into(), value, prev_kv: true, ..Default::default() })
    }

    #[tokio::test]
    async fn forwarded_writes_and_their_replies_count_against_the_budget() {
        let config = Config::alone().member_config().unwrap();
        let no_peers = futures_util::stream::pending().boxed();
        let started = Member::start(config, Arc::new(OsHost), Arc::new(MemoryDisk::default()), no_peers);
        let (member, _outputs) = started.await.unwrap();
        let term = member.watch_status().wait_for(|status| status.master.is_some()).await.unwrap().term;
        let memory = MemoryBudget::new(2 << 20);
        let (calls, queue) = mpsc::channel(1);
        Writes::start(member.clone(), queue, None, Arc::default(), memory.clone());
        let forward = async |requests| {
            let (replies, mut queue) = mpsc::channel(8);
            calls.send(Call { term, ticket: 1, requests, replies }).await.unwrap();
            let mut all = Vec::new();
            while let Some(reply) = queue.recv().await {
                all.push(reply);
            }
            all
        };
        let are_done = |replies: &[bytes::Bytes]| -> Vec<_> {
            let is_done = |reply: &bytes::Bytes| match WriteReply::decode(&reply[..]).unwrap().verdict {
                Some(Verdict::Done(_)) => true,
                Some(Verdict::Blocked(error)) if error.kind() == Kind::Busy => false,
                other => panic!("{other:?}"),
            };
            replies.iter().map(is_done).collect()
        };

        assert_eq!(
            are_done(&forward(vec![operation(put(3 << 20), 0)]).await),
            [true],
            "an idle master takes any size"
        );
        let large = operation(put(600_000), 0);
        assert_eq!(are_done(&forward(vec![large.clone()]).await), [true]);
        let unsent = forward(vec![operation(put(0), 700_000)]).await;
        assert_eq!(are_done(&unsent), [true]);
        assert!(memory.used_bytes() > 600_000);

        let _of_a_client = memory.open_account().charge(1 << 20);
        let read = RequestOp { request: Some(Request::RequestRange(RangeRequest::default())) };
        let few_bytes_and_many_items = TxnRequest { success: vec![read; 4000], ..Default::default() };
        let requests = vec![
            large,
            operation(Request::RequestTxn(few_bytes_and_many_items), 0),
            operation(put(0), 700_000),
            operation(put(0), 1000),
        ];
        assert_eq!(are_done(&forward(requests).await), [false, false, false, true]);
    }
}
