//! Makes one batch of the writes that are waiting. Synchronous.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matchpoint_client::etcd::ResponseOp;
use matchpoint_client::limits::MAX_WRITE_RESPONSE_BYTES;
use matchpoint_client::v1::write::Change;
use matchpoint_client::v1::{Durability, Written};
use matchpoint_engine::{BatchBuilder, Fault, Mark, Record, View, glance, planted};
use matchpoint_vlsn::EntryId;
use tokio::time::Instant;

use super::dedup::Outcomes;
use super::inflight::Slots;
use super::message::Verdict;
use super::throttle::Allowance;
use super::{Command, Done, Job};
use crate::access::{Caller, Rights, Rules, leases_of};
use crate::error::Kind;
use crate::etcd::{Abort, Evaluation};
use crate::eval::overlay::Overlay;
use crate::native::{self, NativeWrite};
use crate::time::expiry::first_deadline;
use crate::time::group_clock::Clock;
use crate::txn::fences::Fences;

/// A batch takes no more writes once it has this much in effects and responses.
const BATCH_BYTES: usize = 1 << 20;
/// Evaluating this many small writes takes about as long as handing them to another thread does.
const MAX_QUICK_WRITES: usize = 16;
const MAX_QUICK_WRITE_BYTES: usize = 4 << 10;
const BULKY_BYTES: usize = 16 << 10;
const GLANCE_STEPS: usize = 64;

/// An unbroken run of batches in one term.
pub(super) struct Session {
    /// The last entry that the overlay takes into account.
    pub last: EntryId,
    pub last_batch: u64,
    pub overlay: Overlay,
    pub fences: Fences,
    /// As of the last write.
    pub rules: Arc<Rules>,
    /// As of the last batch, or else of the session's start.
    pub clock: Clock,
    /// The last large batch whose writes the overlay may still hold. A glance does not count the work on those.
    pub bulky_batch: Option<u64>,
    /// They bound the overlay.
    pub slots: Slots,
}

pub(super) struct Evaluated {
    /// Absent if no write had an effect, and none was a tick.
    pub payload: Option<Bytes>,
    pub verdicts: Vec<(Job, Verdict)>,
}

/// A batch in the making.
struct Draft<'a> {
    view: &'a View,
    overlay: &'a mut Overlay,
    fences: &'a mut Fences,
    rules: &'a mut Arc<Rules>,
    allowance: &'a mut Allowance,
    clock: Clock,
    batch: BatchBuilder,
    outcomes: Outcomes,
    response_bytes: usize,
}

impl Session {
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
            can_be_given_up && job.admitted.room.num_permits() <= MAX_QUICK_WRITE_BYTES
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
        (now, is_quick): (Instant, bool),
    ) -> Result<Evaluated, Fault> {
        self.overlay.rebase(view);
        self.bulky_batch.take_if(|batch| *batch <= view.applied().batch);
        let has_deadlines = self.needs_deadlines(allowance, now)
            && (self.overlay.has_deadlines() || first_deadline(view)?.is_some());
        let clock = match has_deadlines && !allowance.allows_renewals() {
            true => Clock::resume(self.clock.time_ms(), Duration::ZERO, now),
            false => self.clock.advance(now, has_deadlines),
        };
        let (batch, first_revision) =
            (BatchBuilder::new(self.last_batch + 1, clock.time_ms()), self.overlay.revision);
        let (overlay, fences, outcomes) = (&mut self.overlay, &mut self.fences, Outcomes::default());
        let mut draft = Draft {
            view,
            overlay,
            fences,
            rules: &mut self.rules,
            allowance,
            clock,
            batch,
            outcomes,
            response_bytes: 0,
        };
        let (mut verdicts, mut ticks, mut last_receipt) = (Vec::new(), false, None);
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
            let mut judge = || draft.judge(caller, command);
            let Some(judgement) = (if is_quick { glance(GLANCE_STEPS, judge) } else { Some(judge()) }) else {
                assert_eq!(draft.batch.record_bytes(), bytes_before, "a write that was given up has effects");
                tracing::debug!(
                    mark = Mark::WriteDeferred.name(),
                    "sequencer: a write is put off, because it needs the disk"
                );
                waiting.push_front(job);
                break;
            };
            let verdict = match judgement? {
                Judgement::Turned(verdict) => {
                    job.settle(verdict);
                    continue;
                }
                Judgement::Reached(verdict) => verdict,
            };
            ticks |= *command == Command::Tick(());
            if let Some(ticket) = job.ticket.filter(|_| draft.batch.record_bytes() > bytes_before)
                && last_receipt.replace(ticket) != Some(ticket)
            {
                draft.batch.push(Record::Receipt { ticket });
            }
            verdicts.push((job, verdict));
        }
        let Draft { mut batch, outcomes, .. } = draft;
        outcomes.log(Evaluation::new(view, &mut self.overlay, &mut batch, 0), first_revision);
        let is_logged = ticks || batch.record_bytes() > 0;
        if batch.record_bytes() > BULKY_BYTES {
            self.bulky_batch = Some(batch.number());
        }
        if is_logged {
            self.clock = clock;
        }
        Ok(Evaluated { payload: is_logged.then(|| batch.finish()), verdicts })
    }
}

enum Judgement {
    /// It had no effect and tells nothing of the store, so its caller may hear at once.
    Turned(Verdict),
    Reached(Verdict),
}

impl Draft<'_> {
    fn judge(&mut self, caller: &Caller, command: &Command) -> Result<Judgement, Fault> {
        let rights = match self.rules.rights(caller) {
            Ok(rights) => rights,
            Err(error) => return Ok(Judgement::Reached(Verdict::Refused(error))),
        };
        let result = match self.replay(command).transpose() {
            Some(earlier) => {
                earlier.map(|written| Done { written: Some(written), is_replay: true, ..Done::default() })
            }
            None => match self.allowance.take(command) {
                Some(verdict) => return Ok(Judgement::Turned(verdict)),
                None => self.decide(&rights, command),
            },
        };
        Ok(match result {
            Ok(done) => Judgement::Reached(Verdict::Done(Done { revision: self.overlay.revision, ..done })),
            Err(Abort::Refused(error)) if error.kind() == Kind::Locked => {
                Judgement::Turned(Verdict::Blocked(error))
            }
            Err(Abort::Refused(error)) => Judgement::Reached(Verdict::Refused(error)),
            Err(Abort::Fault(fault)) => return Err(fault),
        })
    }

    fn replay(&mut self, command: &Command) -> Result<Option<Written>, Abort> {
        let Some(id) = command.native().and_then(|native| native.write.id.as_ref()) else { return Ok(None) };
        self.outcomes.find(&Evaluation::new(self.view, self.overlay, &mut self.batch, 0), id)
    }

    /// A native write is judged with its decision, so that a refusal is kept under its id.
    fn permit(&mut self, rights: &Rights, command: &Command) -> Result<(), Abort> {
        let evaluation = Evaluation::new(self.view, self.overlay, &mut self.batch, 0);
        // Whoever may write a lease's first key may keep it alive, and add to it.
        match command {
            Command::Operation(operation) => {
                let mut leases = BTreeSet::new();
                operation.request.iter().try_for_each(|request| rights.require_operation(request))?;
                operation.request.iter().for_each(|request| leases_of(request, &mut leases));
                leases.into_iter().try_for_each(|id| evaluation.require_lease_keys(rights, id, 1))
            }
            Command::Renew(id) => evaluation.require_lease_keys(rights, *id, 1),
            Command::Revoke(id) => evaluation.require_lease_keys(rights, *id, usize::MAX),
            Command::Grant(_) | Command::Native(_) => Ok(()),
            Command::Compact(_) | Command::Tick(()) | Command::Adopt(_) | Command::Amend(_) => {
                Ok(rights.require_root()?)
            }
        }
    }

    fn decide(&mut self, rights: &Rights, command: &Command) -> Result<Done, Abort> {
        if rights.user().is_some() {
            self.permit(rights, command)?;
        }
        let evaluation = Evaluation::new(self.view, self.overlay, &mut self.batch, MAX_WRITE_RESPONSE_BYTES);
        let (evaluation, mut done) = (evaluation.fenced(self.fences, 0), Done::default());
        match command {
            Command::Operation(operation) => {
                if let Some(request) = &operation.request {
                    let (response, bytes) = evaluation.run(request)?;
                    self.response_bytes += bytes;
                    done.response = Some(ResponseOp { response: Some(response) });
                }
            }
            Command::Compact(revision) => evaluation.compact(*revision)?,
            Command::Grant(request) => {
                done.ttl_s = request.ttl as u64;
                evaluation.grant(request.id, done.ttl_s)?;
            }
            Command::Renew(id) => done.ttl_s = evaluation.renew(*id)?,
            Command::Revoke(id) => evaluation.revoke(*id)?,
            Command::Tick(()) => evaluation.expire(self.clock.due_ms())?,
            Command::Adopt(request) => evaluation.adopt(request)?,
            Command::Native(native) => done.written = Some(self.decide_native(rights, native)?),
            Command::Amend(amendment) => {
                if let Some(rules) = evaluation.amend(self.rules, amendment)? {
                    *self.rules = rules.into();
                }
            }
        }
        Ok(done)
    }

    fn decide_native(&mut self, rights: &Rights, native: &NativeWrite) -> Result<Written, Abort> {
        let revision = self.overlay.revision;
        let result = rights
            .require_native(native, self.fences, self.rules.revision)
            .map_err(Abort::from)
            .and_then(|()| {
                native::decide(
                    Evaluation::new(self.view, self.overlay, &mut self.batch, 0),
                    native,
                    self.fences,
                )
            });
        let result = match result {
            Ok(written) => Ok(Written { revision: self.overlay.revision, ..written }),
            Err(Abort::Refused(error)) if error.kind() != Kind::Locked => Err(error),
            unsettled => return unsettled,
        };
        if let Some(id) = native.id_to_note(self.overlay.revision > revision) {
            self.response_bytes += result.as_ref().map_or_else(|error| error.detail.len(), |_| 0);
            self.outcomes.note(id, result.clone());
        }
        Ok(result?)
    }
}

impl Job {
    /// Whether its caller does not wait for the commit.
    pub(super) fn hears_early(&self) -> bool {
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
