//! The way of a write: to this node's sequencer if it is master, or else to the master's.

mod batcher;
mod dedup;
mod forward;
mod inflight;
mod message;
mod sequencer;
mod throttle;

use std::sync::Arc;
use std::time::Duration;

use matchpoint_replication::{Call, Member, Standing};
use matchpoint_vlsn::Term;
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot, watch};
use tokio::time::error::Elapsed;
use tokio::time::{Instant, sleep, timeout, timeout_at};

pub(crate) use self::message::Command;
use self::message::Verdict;
use crate::access::Caller;
use crate::error::{Error, Kind};
pub(crate) use crate::proto::Done;
use crate::proto::WriteRequest;
use crate::time::auto_compact::Shortage;
use crate::txn::locks::Locks;

/// Writes beyond these limits wait to be queued.
const MAX_QUEUED: usize = 4096;
const MAX_QUEUED_BYTES: usize = 128 << 20;

/// A write that has found no room in a queue by then is refused.
pub(crate) const QUEUE_TIMEOUT: Duration = Duration::from_secs(1);
/// A write that no master has taken by then, or that is still held off, fails, having had no effect.
const PLACEMENT_TIMEOUT: Duration = Duration::from_secs(4);
/// A put that the cleaner has made no room for by then fails, having had no effect.
const ROOM_TIMEOUT: Duration = Duration::from_secs(8);
/// A write with no result by then has an unknown outcome.
pub(crate) const RESULT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a replica holds back a result so that its own copy shows the write.
const VISIBILITY_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY_DELAY: Duration = Duration::from_millis(20);
/// A write that is held off pauses this many times as long as its attempt took, within limits. So one that
/// is costly to evaluate leaves most of the sequencer to the others.
const PAUSE_PER_ATTEMPT: u32 = 3;
const MAX_PAUSE: Duration = Duration::from_secs(1);

/// A write that counts against the queue's bytes for as long as anything holds it.
struct Admitted {
    write: WriteRequest,
    room: OwnedSemaphorePermit,
}

/// One attempt at a write. If `verdict` is dropped unused, the outcome is unknown.
struct Job {
    admitted: Arc<Admitted>,
    /// It may take effect in this term only.
    term: Term,
    /// The ticket of the call that brought it, if it was forwarded.
    ticket: Option<u64>,
    verdict: oneshot::Sender<Verdict>,
}

impl Job {
    fn settle(self, verdict: Verdict) {
        _ = self.verdict.send(verdict);
    }
}

#[derive(Clone)]
pub(crate) struct Writes {
    member: Arc<Member>,
    room: Arc<Semaphore>,
    sequencer: mpsc::Sender<Job>,
    forwarder: mpsc::Sender<Job>,
}

impl Writes {
    /// `shortage` is absent if this node, as master, never gives up history to make room.
    pub fn start(
        member: Arc<Member>,
        calls: mpsc::Receiver<Call>,
        shortage: Option<Shortage>,
        locks: Arc<Locks>,
    ) -> Self {
        let ((sequencer, local), (forwarder, remote)) =
            (mpsc::channel(MAX_QUEUED), mpsc::channel(MAX_QUEUED));
        let writes = Self { member, room: Arc::new(Semaphore::new(MAX_QUEUED_BYTES)), sequencer, forwarder };
        let (member, tasks) = (&writes.member, writes.member.tasks());
        tasks.spawn("sequencer", sequencer::run(member.clone(), local, shortage, locks));
        tasks.spawn("forwarder", forward::send_calls(member.clone(), remote));
        tasks.spawn("call", forward::take_calls(writes.clone(), calls));
        writes
    }

    async fn admit(&self, write: WriteRequest) -> Arc<Admitted> {
        let room = self.room.clone().acquire_many_owned(write.weight());
        Arc::new(Admitted { write, room: room.await.expect("the semaphore is never closed") })
    }

    async fn find_master(
        &self,
        standings: &mut watch::Receiver<Standing>,
        by: Instant,
    ) -> Result<Standing, Error> {
        let with_master = timeout_at(by, standings.wait_for(|standing| standing.master.is_some()));
        tokio::select! {
            biased;
            () = self.member.tasks().stopping() => Err(Error::stopping()),
            found = with_master => Ok(*found.map_err(|_| Error::no_master())?.map_err(|_| Error::stopping())?),
        }
    }

    /// Offers a write again only when the last attempt is known to be void, so it takes effect at
    /// most once.
    pub fn run(&self, caller: Caller, command: Command) -> impl Future<Output = Result<Done, Error>> {
        // A native client has a token to wait for.
        let waits_to_show = command.native().is_none();
        let write = WriteRequest { command: Some(command), caller };
        let admitted = match self.room.clone().try_acquire_many_owned(write.weight()) {
            Ok(room) => Ok(Arc::new(Admitted { write, room })),
            Err(_) => Err(Box::pin(timeout(QUEUE_TIMEOUT, self.admit(write)))),
        };
        async move {
            let started = Instant::now();
            let admitted = match admitted {
                Ok(admitted) => admitted,
                Err(admission) => admission.await.map_err(busy)?,
            };
            self.offer(admitted, started, waits_to_show).await
        }
    }

    /// The waits that a write seldom meets are boxed, and entered only if it does. That keeps the future small.
    async fn offer(
        &self,
        admitted: Arc<Admitted>,
        started: Instant,
        waits_to_show: bool,
    ) -> Result<Done, Error> {
        let (mut placed_by, mut standings) = (started + PLACEMENT_TIMEOUT, self.member.standing());
        loop {
            let mut standing = *standings.borrow_and_update();
            if standing.master.is_none() || self.member.tasks().is_stopping() {
                standing = Box::pin(self.find_master(&mut standings, placed_by)).await?;
            }
            let is_master = standing.master == Some(self.member.id());
            let queue = if is_master { &self.sequencer } else { &self.forwarder };
            let ((verdict, result), tried_at) = (oneshot::channel(), Instant::now());
            let job = Job { admitted: admitted.clone(), term: standing.term, ticket: None, verdict };
            if let Err(refused) = queue.try_send(job) {
                let sent = Box::pin(timeout(QUEUE_TIMEOUT, queue.send(refused.into_inner())));
                sent.await.map_err(busy)?.map_err(|_| Error::stopping())?;
            }

            let deadline = started + RESULT_TIMEOUT;
            let Ok(Ok(verdict)) = timeout_at(deadline, result).await else {
                // A forwarded call is given up at about the same time, so either may be noticed first.
                return Err(Kind::OutcomeUnknown.because(match Instant::now() < deadline {
                    true => "contact with the master was lost",
                    false => "no majority confirmed the write in time",
                }));
            };
            let pause = match verdict {
                Verdict::Done(done) => {
                    if waits_to_show && !is_master && !self.member.is_crowded() {
                        self.show(done.vlsn).await;
                    }
                    return Ok(done);
                }
                Verdict::Refused(error) => return Err(error),
                Verdict::Void(()) if Instant::now() >= placed_by => return Err(Error::no_master()),
                Verdict::Void(()) => {
                    _ = Box::pin(timeout(RETRY_DELAY, standings.changed())).await;
                    continue;
                }
                Verdict::AwaitingSpace(()) if started.elapsed() >= ROOM_TIMEOUT => {
                    return Err(Kind::Busy.because("the disk is short, and the cleaner has not caught up"));
                }
                Verdict::AwaitingSpace(()) => {
                    placed_by = started + ROOM_TIMEOUT;
                    RETRY_DELAY
                }
                Verdict::Blocked(error) => {
                    // A new master needs a heartbeat to know which voters are there.
                    let is_brief = error.kind() == Kind::TooFewReplicas;
                    let limit = if is_brief { started + self.member.timers().lease } else { placed_by };
                    let left = (limit.min(placed_by) - RETRY_DELAY).saturating_duration_since(Instant::now());
                    if left.is_zero() {
                        return Err(error);
                    }
                    (PAUSE_PER_ATTEMPT * tried_at.elapsed()).clamp(RETRY_DELAY, MAX_PAUSE).min(left)
                }
            };
            Box::pin(sleep(pause)).await;
        }
    }

    async fn show(&self, vlsn: u64) {
        if self.member.applied().is_none_or(|applied| applied.vlsn.0 < vlsn) {
            _ = Box::pin(timeout(
                VISIBILITY_TIMEOUT,
                self.member.applied_when(|applied| applied.vlsn.0 >= vlsn),
            ))
            .await;
        }
    }
}

fn busy(_: Elapsed) -> Error {
    Kind::Busy.because("too many writes are waiting")
}

impl WriteRequest {
    fn weight(&self) -> u32 {
        self.encoded_len().min(MAX_QUEUED_BYTES) as u32
    }
}
