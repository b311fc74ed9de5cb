//! The path of a write, from any node to the master's log, and of its result back.
//!
//! [`Writes::run`] queues a write for this node's sequencer if the node is master, and otherwise for its
//! forwarder. Each attempt gets a [`Verdict`]. An attempt that is *void* had no effect and never will, so it
//! is safe to try again. If no verdict comes, the outcome is unknown, and the write is never tried again from
//! here.
//!
//! | Module | Job |
//! |---|---|
//! | [`forward`] | Carries writes from a replica to the master |
//! | [`sequencer`] | The master's loop: takes the waiting writes, proposes a batch, and answers once it has committed |
//! | [`batcher`] | Evaluates the writes of one batch |
//! | [`dedup`] | Makes a request with an id take effect only once |
//! | [`throttle`] | Slows down or refuses puts as the disks fill |
//! | [`inflight`] | Says when the next batch may start |
//! | [`message`] | A write and its verdict, which are defined in `proto/write.proto` |

mod batcher;
mod dedup;
mod forward;
mod inflight;
mod message;
mod sequencer;
mod throttle;

use std::sync::Arc;
use std::time::Duration;

use matchpoint_client::v1::{Durability, Token, Written};
use matchpoint_replication::{Call, Member, MemberStatus, REPLACING_ETCD};
use matchpoint_vlsn::{EntryId, Term};
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot, watch};
use tokio::time::error::Elapsed;
use tokio::time::{Instant, sleep, timeout};

use self::message::Verdict;
use crate::access::Caller;
use crate::error::{Error, Kind};
use crate::memory::{MemoryBudget, Reservation};
use crate::native::LockTable;
use crate::proto::{AgeOut, WriteRequest};
use crate::side_channel::is_held_by_all;
use crate::time::TimedWrites;
use crate::time::auto_compact::Shortage;

pub(crate) use self::message::Command;
pub(crate) use crate::proto::Done;

/// Writes beyond these limits wait to be queued.
const MAX_QUEUED: usize = 4096;
const MAX_QUEUED_BYTES: usize = 128 << 20;

/// A write that could not join a queue by then is refused.
pub(crate) const QUEUE_TIMEOUT: Duration = Duration::from_secs(1);
/// A write that no master has taken by then, or that is still blocked, fails, having had no effect.
const PLACEMENT_TIMEOUT: Duration = Duration::from_secs(4);
/// A put that the cleaner has freed no space for by then fails, having had no effect.
const DISK_SPACE_TIMEOUT: Duration = Duration::from_secs(8);
/// A write with no result by then has an unknown outcome. This limit and the two above grow on a slow group.
pub(crate) const RESULT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a replica holds back a result so that its own copy shows the write.
const VISIBILITY_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY_DELAY: Duration = Duration::from_millis(20);
/// A write that is blocked pauses this many times as long as its attempt took, within limits. So one that
/// is costly to evaluate leaves most of the sequencer to the others.
const PAUSE_PER_ATTEMPT: u32 = 3;
const MAX_PAUSE: Duration = Duration::from_secs(1);

/// A write that counts against the queue's bytes for as long as anything holds it.
struct Admitted {
    write: WriteRequest,
    queue_bytes: OwnedSemaphorePermit,
    /// Present if it was forwarded. A write of this node's own clients counts against their connection.
    _memory: Option<Reservation>,
}

/// One attempt at a write. If `verdict` is dropped unused, the outcome is unknown.
struct Job {
    admitted: Arc<Admitted>,
    /// It may take effect in this term only.
    term: Term,
    /// Names the call that brought it, if it was forwarded. The batch logs the ticket, so that a replica
    /// which gets no reply can find out from the log whether its call took effect.
    ticket: Option<u64>,
    verdict: oneshot::Sender<Verdict>,
}

impl Job {
    fn settle(self, verdict: Verdict) {
        _ = self.verdict.send(verdict);
    }
}

/// The result of a native write that has committed, or is as durable as it asked to be.
pub(crate) struct Acknowledged {
    pub written: Written,
    /// It asked for [`Durability::All`], but some voter did not confirm it in time.
    pub lacks_acknowledgements: bool,
}

#[derive(Clone)]
pub(crate) struct Writes {
    member: Arc<Member>,
    queue_bytes: Arc<Semaphore>,
    sequencer: mpsc::Sender<Job>,
    forwarder: mpsc::Sender<Job>,
}

impl Writes {
    /// `shortage` is absent if this node, as master, never gives up history to free disk space.
    pub fn start(
        member: Arc<Member>,
        calls: mpsc::Receiver<Call>,
        shortage: Option<Shortage>,
        locks: Arc<LockTable>,
        memory: Arc<MemoryBudget>,
    ) -> Self {
        let (sequencer, local) = mpsc::channel(MAX_QUEUED);
        let (forwarder, remote) = mpsc::channel(MAX_QUEUED);
        let writes =
            Self { member, queue_bytes: Arc::new(Semaphore::new(MAX_QUEUED_BYTES)), sequencer, forwarder };
        let member = &writes.member;
        let tasks = member.tasks();
        tasks.spawn("sequencer", sequencer::run(member.clone(), local, shortage, locks));
        tasks.spawn("forwarder", forward::send_calls(member.clone(), remote));
        tasks.spawn("call", forward::take_calls(writes.clone(), calls, memory));
        writes
    }

    async fn admit(&self, write: WriteRequest, memory: Option<Reservation>) -> Arc<Admitted> {
        let queue_bytes = self.queue_bytes.clone().acquire_many_owned(write.weight());
        let queue_bytes = queue_bytes.await.expect("the semaphore is never closed");
        Arc::new(Admitted { write, queue_bytes, _memory: memory })
    }

    async fn find_master(
        &self,
        statuses: &mut watch::Receiver<MemberStatus>,
        started: Instant,
        limit: Duration,
    ) -> Result<MemberStatus, Error> {
        let with_master =
            self.member.timeout_since(started, limit, statuses.wait_for(|status| status.master.is_some()));
        tokio::select! {
            biased;
            () = self.member.tasks().stopping() => Err(Error::stopping()),
            found = with_master => Ok(*found.map_err(|_| Error::no_master())?.map_err(|_| Error::stopping())?),
        }
    }

    /// Offers a write again only when the last attempt is known to be void, so it takes effect at
    /// most once.
    pub fn run(&self, caller: Caller, command: Command) -> impl Future<Output = Result<Done, Error>> {
        self.run_within(caller, command, 0)
    }

    /// As [`run`](Self::run), but an operation fails if its response would pass `max_response_bytes`, unless that is 0.
    pub fn run_within(
        &self,
        caller: Caller,
        command: Command,
        max_response_bytes: usize,
    ) -> impl Future<Output = Result<Done, Error>> {
        // An etcd client that writes to a replica expects that replica's own copy to show the write. A native
        // client gets a token instead, which its next read can wait for.
        let waits_for_apply = command.native().is_none();
        let write =
            WriteRequest { command: Some(command), caller, max_response_bytes: max_response_bytes as u64 };
        let admitted = match self.queue_bytes.clone().try_acquire_many_owned(write.weight()) {
            Ok(queue_bytes) => Ok(Arc::new(Admitted { write, queue_bytes, _memory: None })),
            Err(_) => Err(Box::pin(timeout(QUEUE_TIMEOUT, self.admit(write, None)))),
        };
        async move {
            let started = Instant::now();
            let admitted = match admitted {
                Ok(admitted) => admitted,
                Err(admission) => admission.await.map_err(busy)?,
            };
            self.offer(admitted, started, waits_for_apply).await
        }
    }

    /// Completes the result of a native write: adds its token, and waits for every voter if `durability` asks
    /// for that.
    pub async fn acknowledge(&self, done: Done, durability: Durability) -> Acknowledged {
        let Done { written, term, vlsn, .. } = done;
        let token = self.member.group().map(|group| Token { group: group.0, term, vlsn });
        let written = Written { token, ..written.unwrap_or_default() };
        let needs_all = durability == Durability::All && !written.is_declined;
        let lacks_acknowledgements =
            needs_all && !is_held_by_all(&self.member, EntryId::new(term, vlsn)).await;
        Acknowledged { written, lacks_acknowledgements }
    }

    /// Every write carries this future, so it must be small. The waits that a write seldom meets are boxed.
    async fn offer(
        &self,
        admitted: Arc<Admitted>,
        started: Instant,
        waits_for_apply: bool,
    ) -> Result<Done, Error> {
        let mut placement_limit = PLACEMENT_TIMEOUT;
        let mut statuses = self.member.watch_status();
        loop {
            let mut status = *statuses.borrow_and_update();
            if status.master.is_none() || self.member.tasks().is_stopping() {
                status = Box::pin(self.find_master(&mut statuses, started, placement_limit)).await?;
            }
            let is_master = status.master == Some(self.member.id());
            let queue = if is_master { &self.sequencer } else { &self.forwarder };
            let (verdict, result) = oneshot::channel();
            let tried_at = Instant::now();
            let job = Job { admitted: admitted.clone(), term: status.term, ticket: None, verdict };
            if let Err(refused) = queue.try_send(job) {
                let sent = Box::pin(timeout(QUEUE_TIMEOUT, queue.send(refused.into_inner())));
                sent.await.map_err(busy)?.map_err(|_| Error::stopping())?;
            }

            let Ok(Ok(verdict)) = self.member.timeout_since(started, RESULT_TIMEOUT, result).await else {
                // A forwarded call is given up at about the same time, so either may be noticed first.
                return Err(Kind::OutcomeUnknown.because(match started.elapsed() < RESULT_TIMEOUT {
                    true => "contact with the master was lost",
                    false => "no majority confirmed the write in time",
                }));
            };
            let pause = match verdict {
                Verdict::Done(done) => {
                    let is_behind = || self.member.is_out_of_space() || self.member.is_held_up_by_damage();
                    if waits_for_apply && !is_master && !is_behind() {
                        self.wait_until_applied(done.vlsn).await;
                    }
                    return Ok(done);
                }
                Verdict::Refused(error) => return Err(error),
                Verdict::Void(()) if started.elapsed() >= self.member.stretched(placement_limit) => {
                    return Err(Error::no_master());
                }
                Verdict::Void(()) => {
                    _ = Box::pin(timeout(RETRY_DELAY, statuses.changed())).await;
                    continue;
                }
                Verdict::AwaitingSpace(())
                    if started.elapsed() >= self.member.stretched(DISK_SPACE_TIMEOUT) =>
                {
                    return Err(Kind::Busy.because("the disk is short, and the cleaner has not caught up"));
                }
                Verdict::AwaitingSpace(()) => {
                    placement_limit = DISK_SPACE_TIMEOUT;
                    RETRY_DELAY
                }
                Verdict::Blocked(error) => {
                    let placed_by = started + placement_limit;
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

    async fn wait_until_applied(&self, vlsn: u64) {
        if self.member.applied().is_none_or(|applied| applied.vlsn.0 < vlsn) {
            _ = Box::pin(
                self.member
                    .timeout(VISIBILITY_TIMEOUT, self.member.applied_when(|applied| applied.vlsn.0 >= vlsn)),
            )
            .await;
        }
    }
}

impl TimedWrites for Writes {
    async fn tick(&self) {
        _ = self.run(Caller::OWN, Command::Tick(())).await;
    }

    async fn compact(&self, revision: u64) {
        let command = match self.member.group().filter(|_| self.member.has_agreed_on(REPLACING_ETCD)) {
            Some(group) => Command::AgeOut(AgeOut { revision, group: group.0 }),
            None => Command::Compact(revision as i64),
        };
        _ = self.run(Caller::OWN, command).await;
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
