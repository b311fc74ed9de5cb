//! Reads, which every node serves from its own copy.
//!
//! A read has two steps. It first waits until the copy is fresh enough: by default that is
//! [`Reads::linearize`], Raft's read index (thesis, section 6.4), and [`consistency`] has the weaker levels.
//! Then it runs on a view of the copy, in one of three ways:
//!
//! - On the calling thread, if it is brief and finds everything in the cache: [`Reads::look_up`].
//! - On a blocking thread, of which only so many serve reads: [`Reads::evaluate`].
//! - As a stream of chunks, if its response is too large to build whole: [`Reads::stream`].
//!
//! A read that meets [`damage`] runs again once that has been repaired.

pub(crate) mod consistency;
pub(crate) mod hashes;

use std::sync::Arc;
use std::time::Duration;

use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::response_op::Response;
use matchpoint_client::etcd::{KeyValue, RangeRequest, ResponseHeader};
use matchpoint_client::limits::MAX_READ_RESPONSE_BYTES;
use matchpoint_engine::{BatchBuilder, Fault, Mark, View, cache_only};
use matchpoint_replication::{Member, blocking};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};

pub(crate) use self::consistency::Consistency;
use crate::access::{Authorizer, Rights};
use crate::chunked::{Streamed, Streams, rehearse};
use crate::damage::{self, RepairWait};
use crate::error::{Error, Kind};
use crate::etcd::{self, Framing, Plan, Unplanned, check};
use crate::eval::{Abort, Evaluation, Overlay};
use crate::memory::Account;

/// How long a read waits for a master's confirmation and for this node to catch up with it.
pub(crate) const WAIT_TIMEOUT: Duration = Duration::from_secs(4);
/// The same, where the node's own copy would do.
const BRIEF_TIMEOUT: Duration = Duration::from_secs(1);
/// So many reads run on blocking threads at once. Another waits this long for its turn, and is then refused.
const MAX_RUNNING: usize = 32;
const QUEUE_TIMEOUT: Duration = Duration::from_secs(1);
/// The engine's steps that a job may take on the calling thread: for each of its reads, and in all. The
/// latter is about a millisecond of work.
const CACHE_ONLY_STEPS: usize = 24;
const MAX_CACHE_ONLY_STEPS: usize = 1024;
/// A response is built whole if it is no larger than this share of the cache, and than this ceiling.
const SMALL_SHARE: u64 = 64;
const MAX_SMALL_BYTES: u64 = 512 << 10;

pub(crate) enum Read {
    /// The response, and the revision that it saw.
    Small(Response, u64),
    /// The request, which is for [`Reads::stream`].
    Large(Request),
}

pub(crate) struct Reads {
    pub member: Arc<Member>,
    /// This node shows every write that was committed by then.
    fresh_at: Mutex<Option<Instant>>,
    running: Arc<Semaphore>,
    /// The most that is copied for one response.
    pub small_bytes: usize,
    pub streams: Streams,
}

impl Reads {
    pub fn new(member: Arc<Member>, cache_bytes: u64) -> Self {
        Self {
            fresh_at: Mutex::default(),
            running: Arc::new(Semaphore::new(MAX_RUNNING)),
            small_bytes: (cache_bytes / SMALL_SHARE).min(MAX_SMALL_BYTES) as usize,
            streams: Streams::new(member.clone(), cache_bytes),
            member,
        }
    }

    /// Waits until this node has applied every write that was acknowledged before the call.
    pub async fn linearize(&self) -> Result<(), Error> {
        if matchpoint_engine::planted!(ReadWithoutIndex) {
            return Ok(());
        }
        let caught_up = async {
            let asked_at = Instant::now();
            let index = self.member.read_index().await?;
            // A full replica may have all that is committed. It would wait in vain for an entry that it lacks.
            let last = || self.member.engine().log_state().last.map(|id| id.vlsn);
            if self.member.is_out_of_space() && last() < Some(index.vlsn) {
                return Some(Err(
                    Kind::ReadTimedOut.because("the node's disk is full, so it is behind the master")
                ));
            }
            if self.member.is_held_up_by_damage() {
                return Some(Err(
                    Kind::ReadTimedOut.because("the node waits for a repair, so it is behind the master")
                ));
            }
            self.member.applied_when(|applied| applied.vlsn >= index.vlsn).await;
            let mut fresh_at = self.fresh_at.lock();
            *fresh_at = fresh_at.max(Some(asked_at));
            Some(Ok(()))
        };
        match self.member.timeout(WAIT_TIMEOUT, caught_up).await {
            Ok(applied) => applied.ok_or_else(Error::stopping)?,
            Err(_) if self.member.watch_status().borrow().master.is_none() => Err(Error::no_master()),
            Err(_) => Err(Kind::ReadTimedOut.because("the node could not catch up with the master in time")),
        }
    }

    /// As [`linearize`](Self::linearize), for a caller who can do with a stale copy. Returns whether the copy
    /// is fresh.
    pub async fn try_to_linearize(&self) -> bool {
        let has_master = self.member.watch_status().borrow().master.is_some();
        has_master && timeout(BRIEF_TIMEOUT, self.linearize()).await == Ok(Ok(()))
    }

    /// An upper bound on how far this node is behind. `None` until it has first caught up with a master.
    pub fn lag(&self) -> Option<Duration> {
        self.fresh_at.lock().map(|at| at.elapsed())
    }

    /// Evaluates a request that writes nothing, unless its response is too large to hold.
    pub async fn run(
        &self,
        authorizer: &Authorizer,
        memory: &Account,
        request: Request,
    ) -> Result<Read, Error> {
        let small_bytes = self.small_bytes.min(memory.room_bytes());
        let evaluated = self.look_up(authorizer, 1, move |view, rights| {
            rights.require_operation(&request)?;
            let mut overlay = Overlay::new(view.applied());
            let mut unused = BatchBuilder::new(0, 0);
            match etcd::run(Evaluation::new(view, &mut overlay, &mut unused, small_bytes), &request) {
                Ok((response, _)) => Ok(Read::Small(response, view.applied().revision)),
                Err(Abort::Refused(error)) if error.kind() == Kind::ResponseTooLarge => {
                    Ok(Read::Large(request.clone()))
                }
                Err(abort) => Err(abort),
            }
        });
        evaluated.await
    }

    /// The first pair of each range, and the revision of the one view that they all see.
    pub async fn first_pairs<const N: usize>(
        &self,
        authorizer: &Authorizer,
        ranges: [RangeRequest; N],
    ) -> Result<([Option<KeyValue>; N], u64), Error> {
        let read = move |view: &View, rights: Rights| {
            let mut overlay = Overlay::new(view.applied());
            let mut unused = BatchBuilder::new(0, 0);
            let mut firsts = [const { None }; N];
            for (first, range) in firsts.iter_mut().zip(ranges.clone()) {
                let request = Request::RequestRange(RangeRequest { limit: 1, ..range });
                check(&request).and_then(|()| rights.require_operation(&request))?;
                let evaluation = Evaluation::new(view, &mut overlay, &mut unused, MAX_READ_RESPONSE_BYTES);
                if let (Response::ResponseRange(mut response), _) = etcd::run(evaluation, &request)? {
                    *first = response.kvs.pop();
                }
            }
            Ok((firsts, view.applied().revision))
        };
        self.evaluate_for(authorizer, read).await
    }

    /// A joining node replays old access policies, so serving a read now could honour a revoked permission.
    /// Wait for one read-index round first.
    pub async fn wait_for_initial_catch_up(&self) -> Result<(), Error> {
        if self.lag().is_none() && self.member.is_replaying() {
            Box::pin(self.linearize()).await
        } else {
            Ok(())
        }
    }

    /// As [`evaluate`](Self::evaluate), with what a caller may read of that view.
    pub async fn evaluate_for<T: Send + 'static>(
        &self,
        authorizer: &Authorizer,
        job: impl Fn(&View, Rights) -> Result<T, Abort> + Send + 'static,
    ) -> Result<T, Error> {
        self.wait_for_initial_catch_up().await?;
        let authorizer = authorizer.clone();
        self.evaluate(move |view| job(view, authorizer.rights_in(view)?)).await
    }

    /// As [`evaluate_for`](Self::evaluate_for), but first tries `job` on this thread. If it needs the disk,
    /// or takes longer than so many `reads` should, it is abandoned and run again on a blocking thread. With
    /// 0 `reads`, it runs only there.
    pub async fn look_up<T: Send + 'static>(
        &self,
        authorizer: &Authorizer,
        reads: usize,
        job: impl Fn(&View, Rights) -> Result<T, Abort> + Send + 'static,
    ) -> Result<T, Error> {
        self.wait_for_initial_catch_up().await?;
        let here = || {
            let view = self.member.engine().view();
            job(&view, authorizer.rights_in(&view)?)
        };
        let steps = (reads * CACHE_ONLY_STEPS).min(MAX_CACHE_ONLY_STEPS);
        if steps > 0
            && let Ok(done) = cache_only(steps, here)
            && !matches!(done, Err(Abort::Fault(_)))
        {
            return done.map_err(|abort| self.refusal(abort));
        }
        Box::pin(self.evaluate_for(authorizer, job)).await
    }

    /// Runs a job that may wait for the disk, as one of the running reads.
    pub async fn in_turn<T: Send + 'static>(
        &self,
        job: impl Fn() -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Error> {
        self.evaluate(move |_| Ok(job()?)).await
    }

    /// As [`in_turn`](Self::in_turn), with the view that is the newest once the job has its turn.
    pub async fn evaluate<T: Send + 'static>(
        &self,
        mut job: impl Fn(&View) -> Result<T, Abort> + Send + 'static,
    ) -> Result<T, Error> {
        let mut repairs = RepairWait::default();
        loop {
            let turn = timeout(QUEUE_TIMEOUT, self.running.clone().acquire_owned()).await;
            let turn = turn.map_err(|_| Kind::Busy.because("too many reads are running"))?;
            let view = self.member.engine().view();
            let (done, returned, turn) = blocking(self.member.host(), move || (job(&view), job, turn)).await;
            // Reads of sound data must not queue behind those that wait.
            drop(turn);
            job = returned;
            match done {
                Ok(found) => return Ok(found),
                Err(abort) => self.wait_to_retry(&mut repairs, abort).await?,
            }
        }
    }

    /// Returns when a read that has ended with `abort` should run again, or else with its error.
    pub async fn wait_to_retry(&self, repairs: &mut RepairWait, abort: Abort) -> Result<(), Error> {
        match abort {
            Abort::Refused(error) => Err(error),
            Abort::Fault(fault) => repairs.after(&self.member, fault).await,
        }
    }

    /// Answers a request that writes nothing, with a body that is produced as the client takes it.
    pub async fn stream(
        &self,
        authorizer: &Authorizer,
        memory: &Account,
        request: Request,
        framing: Framing,
        header: impl Fn(u64) -> Option<ResponseHeader>,
    ) -> Result<Streamed, Error> {
        self.wait_for_initial_catch_up().await?;
        let request = Arc::new(request);
        let mut turn = self.streams.permit(memory).await?;
        let mut repairs = RepairWait::default();
        // This loop ends: the memory for sorting at least doubles each time, no plan asks for more than the
        // limit, and the wait for repairs is limited.
        loop {
            // The view is taken after each wait, so that a read in a queue keeps no file alive.
            let view = self.member.engine().view();
            authorizer.rights().await?.require_operation(&request)?;
            let request = request.clone();
            let header = header(view.applied().revision);
            // Clients show no error that comes in the middle of a message. So if this one is likely to meet a
            // lost value, it first reads all its values without sending any.
            let rehearses = framing == Framing::Whole && self.member.has_unrestored_values();
            let planned = blocking(self.member.host(), move || {
                let plan = || Plan::new(view.clone(), &request, header, turn.sort_memory(), framing);
                let rehearsal = || Ok(rehearse(plan()?).map_err(Abort::from)?);
                let rehearsed: Result<(), Unplanned> = if rehearses { rehearsal() } else { Ok(()) };
                (rehearsed.and_then(|()| plan()), turn)
            });
            match planned.await {
                (Ok(plan), turn) => {
                    tracing::debug!(mark = Mark::RangeStreamed.name(), "read: a range is streamed");
                    return Ok(self.streams.start(turn, plan));
                }
                (Err(Unplanned::NeedsMemory(bytes)), cramped) => {
                    turn = self.streams.widen(cramped, bytes).await?
                }
                (Err(Unplanned::Aborted(abort)), kept) => {
                    self.wait_to_retry(&mut repairs, abort).await?;
                    turn = kept;
                }
            }
        }
    }

    /// What the caller is told. Any fault but damage also halts the node.
    pub fn refusal(&self, abort: Abort) -> Error {
        match abort {
            Abort::Refused(error) => error,
            Abort::Fault(fault) => damage::refusal(&self.member, fault),
        }
    }
}
