//! The one place where writes are decided.
//!
//! The sequencer evaluates each write against the applied state plus an overlay of its own earlier
//! writes, and logs the effects. Whatever is waiting becomes one batch, and so one entry.
//!
//! Invariants:
//!
//! - Applied state plus overlay is the state after the last appended entry. So a session starts with
//!   an empty overlay only when everything appended is applied: at a term's first entry, or after a
//!   refused proposal at the last batch before it.
//! - A batch is proposed only after the one that it was evaluated on has been appended, and only in
//!   the same term. It need not wait for that one to commit.
//! - Nobody hears a result until all that it was based on is committed, and a quorum has confirmed
//!   this master since the write arrived. A batch's commit shows both. A batch without effects is
//!   not logged, so it waits for the previous batch and then for a read-index round.
//!
//! Three increments of one key, each arriving before the last has committed:
//!
//! ```text
//! applied  k=1 at revision 7
//! batch 1  reads k=1 from the tree,    logs k=2 at revision 8
//! batch 2  reads k=2 from the overlay, logs k=3 at revision 9, then k=4 at revision 10
//! ```
//!
//! If a new master drops batch 1 it drops batch 2 as well, and all three writes are offered again.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matchpoint_client::etcd::ResponseOp;
use matchpoint_client::limits::MAX_WRITE_RESPONSE_BYTES;
use matchpoint_engine::{BatchBuilder, Fault, Record, View, planted};
use matchpoint_replication::{Member, blocking};
use matchpoint_vlsn::{EntryId, Term};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::Instant;

use super::clock::Clock;
use super::message::{VOID, Verdict};
use super::pace::{Allowance, Pace};
use super::{Command, Done, Job};
use crate::Halt;
use crate::kv::{Abort, Evaluation, Overlay};
use crate::retention::Shortage;

/// With this many batches uncommitted, writes gather for the next. It bounds the overlay.
const MAX_BATCHES: usize = 4;
/// A batch takes no more writes once it has this many, or this much in effects and responses.
const BATCH_WRITES: usize = 4096;
const BATCH_BYTES: usize = 1 << 20;

/// An unbroken run of batches in one term.
struct Session {
    /// The last entry that the overlay takes into account.
    last: EntryId,
    last_batch: u64,
    overlay: Overlay,
    /// As of the last batch, or else of the session's start.
    clock: Clock,
    slots: Arc<Semaphore>,
}

struct Evaluated {
    /// Absent if no write had an effect, and none was a tick.
    payload: Option<Bytes>,
    verdicts: Vec<(Job, Verdict)>,
}

pub(super) async fn run(
    member: Arc<Member>,
    mut queue: mpsc::Receiver<Job>,
    shortage: Option<Shortage>,
) -> Result<(), Halt> {
    let (waiting, pace) = (VecDeque::new(), Pace::new());
    let mut sequencer = Sequencer { member, shortage, pace, waiting, session: None, last_appended: None };
    loop {
        if sequencer.waiting.is_empty() {
            let Some(job) = queue.recv().await else { return Ok(()) };
            sequencer.waiting.push_back(job);
        }
        let term = sequencer.waiting[0].term;
        if sequencer.sequence(term, &mut queue).await?.is_none() {
            let (void, others) = sequencer.waiting.drain(..).partition(|job| job.term == term);
            sequencer.waiting = others;
            void.into_iter().for_each(|job: Job| job.settle(VOID));
        }
    }
}

struct Sequencer {
    member: Arc<Member>,
    shortage: Option<Shortage>,
    pace: Pace,
    waiting: VecDeque<Job>,
    session: Option<Session>,
    last_appended: Option<EntryId>,
}

impl Sequencer {
    /// Waits for `work`, unless this node is not, or stops being, a master of `term` with a quorum.
    async fn while_master<T>(&self, term: Term, work: impl Future<Output = T>) -> Option<T> {
        let (mut standing, own) = (self.member.standing(), Some(self.member.id()));
        tokio::select! {
            biased;
            _ = standing.wait_for(|standing| (standing.term, standing.master) != (term, own)) => None,
            output = work => Some(output),
        }
    }

    async fn start_session(&self, term: Term) -> Option<Session> {
        let settled = |applied: EntryId| applied.term >= term && Some(applied) >= self.last_appended;
        self.while_master(term, self.member.applied_when(settled)).await?;
        let view = self.member.engine().view();
        let applied = view.applied();
        let gap =
            if planted!(RestartLeasesAtElection) { Duration::ZERO } else { self.member.since_last_batch() };
        Some(Session {
            last: applied.entry.filter(|id| id.term == term)?,
            last_batch: applied.batch,
            overlay: Overlay::new(applied),
            clock: Clock::resume(applied.time_ms, gap, Instant::now()),
            slots: Arc::new(Semaphore::new(MAX_BATCHES)),
        })
    }

    /// Makes one batch of the waiting writes of `term`. Returns `None` if it cannot take them.
    async fn sequence(&mut self, term: Term, queue: &mut mpsc::Receiver<Job>) -> Result<Option<()>, Fault> {
        let slots = match &self.session {
            Some(session) if session.last.term == term => session.slots.clone(),
            _ => match self.start_session(term).await {
                Some(mut session) => {
                    if let Some(old) = self.session.take().filter(|_| planted!(KeepOverlayAcrossTerms)) {
                        session.overlay = old.overlay;
                    }
                    self.session.insert(session).slots.clone()
                }
                None => return Ok(None),
            },
        };
        let Some(slot) = self.while_master(term, slots.acquire_owned()).await else { return Ok(None) };
        self.pace.wait().await;
        let view = self.member.engine().view();
        if view.applied().entry.is_some_and(|id| id.term != term) {
            return Ok(None);
        }
        let room = BATCH_WRITES.saturating_sub(self.waiting.len());
        self.waiting.extend(std::iter::from_fn(|| queue.try_recv().ok()).take(room));

        let mut session = self.session.take().expect("a session was just found or started");
        let mut waiting = std::mem::take(&mut self.waiting);
        // Every write of the batch has arrived by now.
        let now = Instant::now();
        let mut allowance = Allowance::new(&self.member, &view, self.shortage.as_ref());
        let evaluation =
            move || (session.evaluate(&view, &mut waiting, &mut allowance, now), session, waiting, allowance);
        let evaluated;
        (evaluated, session, self.waiting, allowance) = blocking(self.member.host(), evaluation).await;
        self.pace.charge(&allowance);
        let Evaluated { payload, verdicts } = evaluated?;

        if verdicts.is_empty() {
            self.session = Some(session);
            return Ok(Some(()));
        }
        let logged = payload.is_some();
        if let Some(payload) = payload {
            let Some(id) = self.member.propose(term, payload).await else {
                // The session ends here: its overlay holds effects that no log has.
                verdicts.into_iter().for_each(|(job, _)| job.settle(VOID));
                return Ok(None);
            };
            (session.last, self.last_appended) = (id, Some(id));
            session.last_batch += 1;
        }
        let (member, last) = (self.member.clone(), session.last);
        self.session = Some(session);
        self.member.tasks().spawn("batch", async move {
            let stands = member.commits(last).await
                && (logged
                    || planted!(AnswerWithoutQuorum)
                    || member.read_index().await.is_some_and(|index| index.term == term));
            drop(slot);
            for (job, verdict) in verdicts {
                job.settle(match verdict {
                    _ if !stands => VOID,
                    Verdict::Done(done) => Verdict::Done(Done { vlsn: last.vlsn.0, ..done }),
                    other => other,
                });
            }
            Ok(())
        });
        Ok(Some(()))
    }
}

impl Session {
    /// Evaluates writes from the front of `waiting` until the batch is full. Reads the disk.
    fn evaluate(
        &mut self,
        view: &View,
        waiting: &mut VecDeque<Job>,
        allowance: &mut Allowance,
        now: Instant,
    ) -> Result<Evaluated, Fault> {
        self.overlay.rebase(view);
        let has_leases = (self.clock.has_gap(now) || !allowance.allows_renewals())
            && (self.overlay.has_leases() || view.deadlines()?.next().transpose()?.is_some());
        let clock = match has_leases && !allowance.allows_renewals() {
            true => Clock::resume(self.clock.time_ms(), Duration::ZERO, now),
            false => self.clock.advance(now, has_leases),
        };
        let (mut batch, mut ticks) = (BatchBuilder::new(self.last_batch + 1, clock.time_ms()), false);
        let (mut verdicts, mut response_bytes, mut last_receipt) = (Vec::new(), 0, None);
        while batch.record_bytes() + response_bytes < BATCH_BYTES
            && waiting.front().is_some_and(|job| job.term == self.last.term)
            && let Some(job) = waiting.pop_front()
        {
            let Some(command) = job.admitted.write.command.as_ref().filter(|_| !job.verdict.is_closed())
            else {
                continue;
            };
            if let Some(verdict) = allowance.take(command) {
                job.settle(verdict);
                continue;
            }
            ticks |= *command == Command::Tick(());
            let bytes_before = batch.record_bytes();
            let evaluation = Evaluation::new(view, &mut self.overlay, &mut batch, MAX_WRITE_RESPONSE_BYTES);
            let verdict = match decide(evaluation, command, &clock) {
                Ok((done, bytes)) => {
                    response_bytes += bytes;
                    Verdict::Done(Done { revision: self.overlay.revision, ..done })
                }
                Err(Abort::Refused(error)) => Verdict::Refused(error),
                Err(Abort::Fault(fault)) => return Err(fault),
            };
            if let Some(ticket) = job.ticket.filter(|_| batch.record_bytes() > bytes_before)
                && last_receipt.replace(ticket) != Some(ticket)
            {
                batch.push(Record::Receipt { ticket });
            }
            verdicts.push((job, verdict));
        }
        let is_logged = ticks || batch.record_bytes() > 0;
        if is_logged {
            self.clock = clock;
        }
        Ok(Evaluated { payload: is_logged.then(|| batch.finish()), verdicts })
    }
}

/// Also returns about how large the response is.
fn decide(evaluation: Evaluation, command: &Command, clock: &Clock) -> Result<(Done, usize), Abort> {
    let mut done = Done::default();
    match command {
        Command::Operation(operation) => {
            if let Some(request) = &operation.request {
                let (response, bytes) = evaluation.run(request)?;
                return Ok((Done { response: Some(ResponseOp { response: Some(response) }), ..done }, bytes));
            }
        }
        Command::Compact(revision) => evaluation.compact(*revision)?,
        Command::Grant(request) => {
            done.ttl_s = request.ttl as u64;
            evaluation.grant(request.id, done.ttl_s)?;
        }
        Command::Renew(id) => done.ttl_s = evaluation.renew(*id)?,
        Command::Revoke(id) => evaluation.revoke(*id)?,
        Command::Tick(()) => evaluation.expire(clock.due_ms())?,
        Command::Adopt(request) => evaluation.adopt(request)?,
    }
    Ok((done, 0))
}
