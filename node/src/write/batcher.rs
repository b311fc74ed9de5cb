//! Evaluates the writes that are waiting, and makes one batch of their effects. Everything here is
//! synchronous.
//!
//! Evaluation may read the disk, so it normally runs on a blocking thread. For a few small writes, the
//! hand-over would cost more than the work. Such a *quick* batch is evaluated on the sequencer's own thread,
//! from the cache alone. If one of its writes does need the disk, that write is abandoned without a trace and
//! starts the next batch.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matchpoint_client::etcd::ResponseOp;
use matchpoint_client::limits::MAX_WRITE_RESPONSE_BYTES;
use matchpoint_client::v1::write::Change;
use matchpoint_client::v1::{Durability, Written};
use matchpoint_engine::{Applied, BatchBuilder, Fault, Mark, Record, View, cache_only, planted};
use matchpoint_vlsn::EntryId;
use tokio::time::Instant;

use super::dedup::Dedup;
use super::inflight::InFlight;
use super::message::Verdict;
use super::throttle::{Allowance, refusal_by_alarm};
use super::{Command, Done, Job};
use crate::access::{Caller, Rights, Rules, amend, leases_of, require_lease_keys, set_alarm};
use crate::error::Kind;
use crate::etcd;
use crate::eval::{Abort, Evaluation, Overlay};
use crate::native::{self, Blockers, NativeWrite};
use crate::time::expiry::first_deadline;
use crate::time::group_clock::GroupClock;

/// A batch takes no more writes once it has this much in effects and responses.
const BATCH_BYTES: usize = 1 << 20;
/// Evaluating this many small writes takes about as long as handing them to another thread does.
const MAX_QUICK_WRITES: usize = 16;
const MAX_QUICK_WRITE_BYTES: usize = 4 << 10;
/// A larger batch is *bulky*.
const BULKY_BYTES: usize = 16 << 10;
/// The engine's steps that one write of a quick batch may take.
const CACHE_ONLY_STEPS: usize = 64;

/// The sequencer's state during an unbroken run of batches in one term.
pub(super) struct Batcher {
    /// The last entry that the overlay takes into account.
    pub last: EntryId,
    pub last_batch: u64,
    pub overlay: Overlay,
    blockers: Blockers,
    /// As of the last write.
    rules: Arc<Rules>,
    /// As of the last batch, or else of the batcher's start.
    clock: GroupClock,
    /// The last large batch whose writes the overlay may still hold. No batch is quick meanwhile, because the
    /// limit on a quick write counts only its work in the engine, and not its work in the overlay.
    bulky_batch: Option<u64>,
    /// Limits the batches that are not applied yet, and so the size of the overlay.
    pub in_flight: InFlight,
}

pub(super) struct Evaluated {
    /// Absent if no write had an effect, and none was a tick.
    pub payload: Option<Bytes>,
    pub verdicts: Vec<(Job, Verdict)>,
    /// The writes that have met damage, and have had no effect.
    pub damaged: Vec<(Job, Fault)>,
}

/// A batch in the making.
struct Draft<'a> {
    view: &'a View,
    overlay: &'a mut Overlay,
    blockers: &'a mut Blockers,
    rules: &'a mut Arc<Rules>,
    allowance: &'a mut Allowance,
    clock: GroupClock,
    batch: BatchBuilder,
    dedup: Dedup,
    response_bytes: usize,
}

impl Batcher {
    /// `applied` includes every entry that has been appended, up to `last`.
    pub fn new(
        applied: &Applied,
        last: EntryId,
        blockers: Blockers,
        rules: Rules,
        clock: GroupClock,
    ) -> Self {
        Self {
            last,
            last_batch: applied.batch,
            overlay: Overlay::new(applied),
            blockers,
            rules: rules.into(),
            clock,
            bulky_batch: None,
            in_flight: InFlight::new(),
        }
    }

    /// Whether the writes are few and small, and leave no trace if they are given up halfway.
    pub fn is_quick(&self, waiting: &VecDeque<Job>, allowance: &Allowance, now: Instant) -> bool {
        let is_quick = |job: &Job| {
            let can_be_given_up = match &job.admitted.write.command {
                Some(Command::Operation(_)) => true,
                Some(Command::Native(native)) => {
                    matches!(native.write.change, None | Some(Change::Mutate(_)))
                        && native.commit.as_ref().is_none_or(|commit| commit.prepare.is_none())
                }
                _ => false,
            };
            can_be_given_up && job.admitted.queue_bytes.num_permits() <= MAX_QUICK_WRITE_BYTES
        };
        waiting.len() <= MAX_QUICK_WRITES
            && self.bulky_batch.is_none()
            && !self.needs_deadlines(allowance, now)
            && waiting.iter().all(is_quick)
    }

    fn needs_deadlines(&self, allowance: &Allowance, now: Instant) -> bool {
        self.clock.has_gap(now) || !allowance.allows_renewals()
    }

    /// Evaluates writes from the front of `waiting` until the batch is full. Reads the disk, unless the batch
    /// [`is_quick`](Self::is_quick). Then it ends before the first write that would.
    pub fn evaluate(
        &mut self,
        view: &View,
        waiting: &mut VecDeque<Job>,
        allowance: &mut Allowance,
        now: Instant,
        is_quick: bool,
    ) -> Result<Evaluated, Fault> {
        self.overlay.rebase(view);
        self.bulky_batch.take_if(|batch| *batch <= view.applied().batch);
        let has_deadlines = self.needs_deadlines(allowance, now)
            && (self.overlay.has_deadlines() || first_deadline(view)?.is_some());
        let clock = match has_deadlines && !allowance.allows_renewals() {
            // No lease can be renewed while the disk is full, so time stands still.
            true => GroupClock::resume(self.clock.time_ms(), Duration::ZERO, now),
            false => self.clock.advance(now, has_deadlines),
        };
        assert!(clock.time_ms() >= self.clock.time_ms(), "group time never goes back");
        let (first_revision, first_horizon) = (self.overlay.revision, self.overlay.horizon);
        let mut draft = Draft {
            view,
            overlay: &mut self.overlay,
            blockers: &mut self.blockers,
            rules: &mut self.rules,
            allowance,
            clock,
            batch: BatchBuilder::new(self.last_batch + 1, clock.time_ms()),
            dedup: Dedup::default(),
            response_bytes: 0,
        };
        let mut verdicts = Vec::new();
        let mut damaged = Vec::new();
        let mut ticks = false;
        let mut last_receipt = None;
        while draft.batch.record_bytes() + draft.response_bytes < BATCH_BYTES
            && waiting.front().is_some_and(|job| job.term == self.last.term)
            && let Some(job) = waiting.pop_front()
        {
            let Some(command) = job.admitted.write.command.as_ref().filter(|_| !job.verdict.is_closed())
            else {
                continue;
            };
            let bytes_before = draft.batch.record_bytes();
            let is_trusted = planted!(TrustForwardedWrites) && job.ticket.is_some();
            let caller = if is_trusted { &Caller::OWN } else { &job.admitted.write.caller };
            let response_limit = match job.admitted.write.max_response_bytes as usize {
                0 => MAX_WRITE_RESPONSE_BYTES,
                bytes => bytes.min(MAX_WRITE_RESPONSE_BYTES),
            };
            let mut evaluate_write = || draft.evaluate_write(caller, command, response_limit);
            let decision =
                if is_quick { cache_only(CACHE_ONLY_STEPS, evaluate_write) } else { Ok(evaluate_write()) };
            let Ok(decision) = decision else {
                assert_eq!(draft.batch.record_bytes(), bytes_before, "a write that was given up has effects");
                tracing::debug!(
                    mark = Mark::WriteDeferred.name(),
                    "sequencer: a write is put off, because it needs the disk"
                );
                waiting.push_front(job);
                break;
            };
            let decision = match decision {
                Err(damage @ Fault::Damage { .. }) if draft.batch.record_bytes() == bytes_before => {
                    damaged.push((job, damage));
                    continue;
                }
                // Each lease that a tick has ended is ended whole, and the next tick goes on from there.
                Err(Fault::Damage { .. }) if *command == Command::Tick(()) => {
                    Decision::AfterCommit(Verdict::Done(Done::default()))
                }
                decision => decision?,
            };
            let verdict = match decision {
                Decision::Immediate(verdict) => {
                    assert_eq!(
                        draft.batch.record_bytes(),
                        bytes_before,
                        "a write with effects waits for its commit"
                    );
                    job.settle(verdict);
                    continue;
                }
                Decision::AfterCommit(verdict) => verdict,
            };
            ticks |= *command == Command::Tick(());
            if let Some(ticket) = job.ticket.filter(|_| draft.batch.record_bytes() > bytes_before)
                && last_receipt != Some(ticket)
            {
                last_receipt = Some(ticket);
                draft.batch.push(Record::Receipt { ticket });
            }
            verdicts.push((job, verdict));
        }
        let Draft { mut batch, dedup, .. } = draft;
        dedup.log(Evaluation::new(view, &mut self.overlay, &mut batch, 0), first_revision);
        if self.overlay.revision > first_revision && self.overlay.horizon == first_horizon {
            Evaluation::new(view, &mut self.overlay, &mut batch, 0).save_floor();
        }
        let is_logged = ticks || batch.record_bytes() > 0;
        if batch.record_bytes() > BULKY_BYTES {
            self.bulky_batch = Some(batch.number());
        }
        if is_logged {
            self.clock = clock;
        }
        Ok(Evaluated { payload: is_logged.then(|| batch.finish()), verdicts, damaged })
    }
}

enum Decision {
    /// It had no effect and tells nothing of the store, so its caller may hear at once.
    Immediate(Verdict),
    /// It rests on earlier writes or has effects, so its caller hears only once those are committed.
    AfterCommit(Verdict),
}

impl Draft<'_> {
    fn evaluate_write(
        &mut self,
        caller: &Caller,
        command: &Command,
        response_limit: usize,
    ) -> Result<Decision, Fault> {
        let rights = match self.rules.rights(caller) {
            Ok(rights) => rights,
            Err(error) => return Ok(Decision::AfterCommit(Verdict::Refused(error))),
        };
        let result = match self.replay(command).transpose() {
            Some(earlier) => {
                earlier.map(|written| Done { written: Some(written), is_replay: true, ..Done::default() })
            }
            None if let Some(alarm) = refusal_by_alarm(self.rules, command) => Err(alarm.into()),
            None => match self.allowance.take(command) {
                Some(verdict) => return Ok(Decision::Immediate(verdict)),
                None => self.decide(&rights, command, response_limit),
            },
        };
        Ok(match result {
            Ok(done) => {
                Decision::AfterCommit(Verdict::Done(Done { revision: self.overlay.revision, ..done }))
            }
            Err(Abort::Refused(error)) if error.kind() == Kind::Locked => {
                Decision::Immediate(Verdict::Blocked(error))
            }
            Err(Abort::Refused(error)) => Decision::AfterCommit(Verdict::Refused(error)),
            Err(Abort::Fault(fault)) => return Err(fault),
        })
    }

    fn replay(&mut self, command: &Command) -> Result<Option<Written>, Abort> {
        let Some(id) = command.native().and_then(|native| native.write.id.as_ref()) else { return Ok(None) };
        self.dedup.find(&Evaluation::new(self.view, self.overlay, &mut self.batch, 0), id)
    }

    /// Checks the permissions of all but a native write. Those are checked in `decide_native`, so that a
    /// denial is stored under the request's id like any other result.
    fn permit(&mut self, rights: &Rights, command: &Command) -> Result<(), Abort> {
        let evaluation = Evaluation::new(self.view, self.overlay, &mut self.batch, 0);
        // Whoever may write a lease's first key may keep it alive, and add to it.
        match command {
            Command::Operation(operation) => {
                let mut leases = BTreeSet::new();
                operation.request.iter().try_for_each(|request| rights.require_operation(request))?;
                operation.request.iter().for_each(|request| leases_of(request, &mut leases));
                leases.into_iter().try_for_each(|id| require_lease_keys(&evaluation, rights, id, false))
            }
            Command::Renew(id) => require_lease_keys(&evaluation, rights, *id, false),
            Command::Revoke(id) => require_lease_keys(&evaluation, rights, *id, true),
            Command::Grant(_) | Command::Native(_) => Ok(()),
            Command::Compact(_)
            | Command::AgeOut(_)
            | Command::KeepFloor(())
            | Command::Tick(())
            | Command::Adopt(_)
            | Command::Replay(_)
            | Command::Amend(_)
            | Command::Alarm(_) => Ok(rights.require_root()?),
        }
    }

    fn decide(&mut self, rights: &Rights, command: &Command, response_limit: usize) -> Result<Done, Abort> {
        if rights.user().is_some() {
            self.permit(rights, command)?;
        }
        let evaluation = Evaluation::new(self.view, self.overlay, &mut self.batch, response_limit);
        let evaluation = evaluation.blocked_by(&*self.blockers, 0);
        let mut done = Done::default();
        match command {
            Command::Operation(operation) => {
                if let Some(request) = &operation.request {
                    let (response, bytes) = etcd::run(evaluation, request)?;
                    self.response_bytes += bytes;
                    done.response = Some(ResponseOp { response: Some(response) });
                }
            }
            Command::Compact(revision) => evaluation.compact(*revision)?,
            Command::AgeOut(request) => evaluation.age_out(*request)?,
            Command::KeepFloor(()) => evaluation.keep_floor(),
            Command::Grant(request) => {
                done.ttl_s = request.ttl as u64;
                evaluation.grant(request.id, done.ttl_s)?;
            }
            Command::Renew(id) => done.ttl_s = evaluation.renew(*id)?,
            Command::Revoke(id) => evaluation.revoke(*id)?,
            Command::Tick(()) => evaluation.expire(self.clock.due_ms())?,
            Command::Adopt(request) => etcd::adopt(evaluation, request)?,
            Command::Replay(request) => etcd::replay(evaluation, request)?,
            Command::Alarm(request) => {
                if let Some(rules) = set_alarm(evaluation, self.rules, request)? {
                    *self.rules = rules.into();
                }
            }
            Command::Native(native) => done.written = Some(self.decide_native(rights, native)?),
            Command::Amend(amendment) => {
                if let Some(rules) = amend(evaluation, self.rules, amendment)? {
                    *self.rules = rules.into();
                }
            }
        }
        Ok(done)
    }

    fn decide_native(&mut self, rights: &Rights, native: &NativeWrite) -> Result<Written, Abort> {
        let revision = self.overlay.revision;
        let result = rights
            .require_native(native, self.blockers, self.rules.revision)
            .map_err(Abort::from)
            .and_then(|()| {
                native::decide(
                    Evaluation::new(self.view, self.overlay, &mut self.batch, 0),
                    native,
                    self.blockers,
                )
            });
        let result = match result {
            Ok(written) => Ok(Written { revision: self.overlay.revision, ..written }),
            Err(Abort::Refused(error)) if error.kind() != Kind::Locked => Err(error),
            unsettled => return unsettled,
        };
        if let Some(id) = native.id_to_note(self.overlay.revision > revision) {
            self.response_bytes += result.as_ref().map_or_else(|error| error.detail.len(), |_| 0);
            self.dedup.note(id, result.clone());
        }
        Ok(result?)
    }
}

impl Job {
    /// Whether its caller does not wait for the commit.
    pub(super) fn wants_early_answer(&self) -> bool {
        self.durability().is_local()
    }

    pub(super) fn durability(&self) -> Durability {
        self.admitted
            .write
            .command
            .as_ref()
            .and_then(Command::native)
            .map_or(Durability::Majority, NativeWrite::durability)
    }
}
