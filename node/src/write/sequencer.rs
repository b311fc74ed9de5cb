//! The one place where writes are decided.
//!
//! The sequencer evaluates each write against the applied state plus an overlay of its own earlier
//! writes, and logs the effects. Whatever is waiting becomes one batch, and so one entry.
//!
//! Invariants:
//!
//! - Applied state plus overlay is the state after the last appended entry. So a [`Batcher`] starts with
//!   an empty overlay only when everything appended is applied: at a term's first entry, or after a
//!   refused proposal at the last batch before it.
//! - A batch is proposed only after the one that it was evaluated on has been appended, and only in
//!   the same term. It need not wait for that one to commit.
//! - Nobody hears a result until all that it was based on is committed, and a quorum has confirmed
//!   this master since the write arrived. A batch's commit shows both. A batch without effects is
//!   not logged, so it waits for the previous batch and then for a read-index round. Only a caller that
//!   asks for a `local-*` durability hears sooner, with a token that says what its answer rests on.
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

use matchpoint_client::v1::Durability;
use matchpoint_engine::{Fault, Mark, planted};
use matchpoint_replication::{Halt, Member};
use matchpoint_vlsn::{EntryId, Term};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::batcher::{Batcher, Evaluated};
use super::message::{VOID, Verdict};
use super::throttle::{Allowance, Throttle};
use super::{Command, Done, Job};
use crate::access::Rules;
use crate::damage::refusal;
use crate::error::Kind;
use crate::native::{Blockers, LockTable, NativeWrite};
use crate::time::auto_compact::Shortage;
use crate::time::group_clock::GroupClock;

/// A batch takes no more writes than this.
const BATCH_WRITES: usize = 4096;

pub(super) async fn run(
    member: Arc<Member>,
    mut queue: mpsc::Receiver<Job>,
    shortage: Option<Shortage>,
    locks: Arc<LockTable>,
) -> Result<(), Halt> {
    let mut sequencer = Sequencer {
        member,
        shortage,
        locks,
        throttle: Throttle::new(),
        waiting: VecDeque::new(),
        batcher: None,
        last_appended: None,
        has_backlog: false,
        lone_writes: 0,
    };
    loop {
        if sequencer.waiting.is_empty() {
            let Some(job) = queue.recv().await else { return Ok(()) };
            sequencer.waiting.push_back(job);
        }
        let term = sequencer.waiting[0].term;
        let sequenced = match sequencer.sequence(term, &mut queue).await {
            // What every write needs cannot be read, such as the access rules or the prepared transactions.
            Err(Halt::Fault(damage @ Fault::Damage { .. })) => {
                for job in sequencer.waiting.drain(..) {
                    put_off(&sequencer.member, job, damage.clone());
                }
                continue;
            }
            sequenced => sequenced?,
        };
        if sequenced.is_none() {
            let (void, others) = sequencer.waiting.drain(..).partition(|job| job.term == term);
            sequencer.waiting = others;
            void.into_iter().for_each(|job: Job| job.settle(VOID));
        }
    }
}

struct Sequencer {
    member: Arc<Member>,
    shortage: Option<Shortage>,
    locks: Arc<LockTable>,
    throttle: Throttle,
    waiting: VecDeque<Job>,
    batcher: Option<Batcher>,
    last_appended: Option<EntryId>,
    /// Whether the last batch left writes waiting.
    has_backlog: bool,
    /// How many of the waiting writes get a batch each, because together they did not fit a volume.
    lone_writes: usize,
}

impl Sequencer {
    /// Waits until all that is appended is applied. `None` if this node is not master of `term`.
    async fn start_batcher(&self, term: Term) -> Result<Option<Batcher>, Halt> {
        let settled = |applied: EntryId| applied.term >= term && Some(applied) >= self.last_appended;
        let is_ready = self.member.while_master(term, self.member.applied_when(settled)).await.is_some();
        let view = self.member.engine().view();
        let locks = self.locks.clone();
        let applied = view.applied().clone();
        let Some(last) = applied.entry.filter(|id| is_ready && id.term == term) else { return Ok(None) };
        let load = move || {
            Blockers::load(&view, locks, term).and_then(|blockers| Ok((blockers, Rules::load(&view)?)))
        };
        let (blockers, rules) = self.member.evaluate(load).await?;
        let gap =
            if planted!(RestartLeasesAtElection) { Duration::ZERO } else { self.member.since_last_batch() };
        let clock = GroupClock::resume(applied.time_ms, gap, Instant::now());
        Ok(Some(Batcher::new(&applied, last, blockers, rules, clock)))
    }

    /// Makes one batch of the waiting writes of `term`. Returns `None` if it cannot take them.
    async fn sequence(&mut self, term: Term, queue: &mut mpsc::Receiver<Job>) -> Result<Option<()>, Halt> {
        let batcher = match &mut self.batcher {
            Some(batcher) if batcher.last.term == term => batcher,
            _ => match self.start_batcher(term).await? {
                Some(mut batcher) => {
                    if let Some(old) = self.batcher.take().filter(|_| planted!(KeepOverlayAcrossTerms)) {
                        batcher.overlay = old.overlay;
                    }
                    self.batcher.insert(batcher)
                }
                None => return Ok(None),
            },
        };
        let permit = batcher.in_flight.take(self.has_backlog || self.waiting[0].wants_early_answer());
        let Some(permit) = self.member.while_master(term, permit).await else { return Ok(None) };
        self.throttle.wait().await;
        let view = self.member.engine().view();
        if view.applied().entry.is_some_and(|id| id.term != term) {
            return Ok(None);
        }
        let vacancies = BATCH_WRITES.saturating_sub(self.waiting.len());
        self.waiting.extend(std::iter::from_fn(|| queue.try_recv().ok()).take(vacancies));

        let waiting_bytes = self.waiting.iter().map(|job| job.admitted.queue_bytes.num_permits() as u64);
        self.member.measure_for(waiting_bytes.sum()).await?;

        let mut batcher = self.batcher.take().expect("a batcher was just found or started");
        let mut waiting = std::mem::take(&mut self.waiting);
        let mut later = if self.lone_writes > 0 { waiting.split_off(1) } else { VecDeque::new() };
        self.lone_writes = self.lone_writes.saturating_sub(1);
        // Every write of the batch has arrived by now.
        let now = Instant::now();
        let mut allowance = Allowance::new(&self.member, &view, self.shortage.as_ref());
        if waiting.iter().any(|job| job.durability() == Durability::All) {
            allowance.absent_voters = self.member.absent_voters();
        }
        let is_quick = !self.has_backlog && batcher.is_quick(&waiting, &allowance, now);
        let evaluation = move || {
            (
                batcher.evaluate(&view, &mut waiting, &mut allowance, now, is_quick),
                batcher,
                waiting,
                allowance,
            )
        };
        let evaluated;
        (evaluated, batcher, self.waiting, allowance) =
            if is_quick { evaluation() } else { self.member.evaluate(evaluation).await };
        self.waiting.append(&mut later);
        self.has_backlog = !self.waiting.is_empty();
        self.throttle.charge(&allowance);
        let Evaluated { payload, mut verdicts, damaged } = evaluated?;
        damaged.into_iter().for_each(|(job, damage)| put_off(&self.member, job, damage));

        if verdicts.is_empty() {
            self.batcher = Some(batcher);
            return Ok(Some(()));
        }
        let logged = payload.is_some();
        if let Some(payload) = payload {
            if let Some(needed_bytes) = self.member.lacks_room_for(&payload).await? {
                // The batcher ends here, as after a refused proposal.
                self.turn_back(verdicts, &allowance, needed_bytes);
                return Ok(Some(()));
            }
            let Some(id) = self.member.propose(term, payload).await else {
                // The batcher ends here: its overlay holds effects that no log has.
                verdicts.into_iter().for_each(|(job, _)| job.settle(VOID));
                return Ok(None);
            };
            assert!(id > batcher.last, "a batch follows the one that it was evaluated on");
            batcher.last = id;
            self.last_appended = Some(id);
            batcher.last_batch += 1;
            let early: Vec<_> = verdicts.extract_if(.., |settled| is_early(settled)).collect();
            if !early.is_empty() {
                self.member.tasks().spawn("early answers", answer_early(self.member.clone(), early, id));
            }
        }
        let member = self.member.clone();
        let last = batcher.last;
        self.batcher = Some(batcher);
        self.member.tasks().spawn("batch", async move {
            let is_confirmed = member.commits(last).await
                && (logged
                    || planted!(AnswerWithoutQuorum)
                    || member.read_index().await.is_some_and(|index| index.term == term));
            drop(permit);
            for (job, verdict) in verdicts {
                settle(job, if is_confirmed { verdict } else { VOID }, last);
            }
            Ok(())
        });
        Ok(Some(()))
    }

    /// Gives up a batch that needs more room than a volume has. One large delete must not fail the writes beside
    /// it, so only a write that does not fit by itself is turned away.
    fn turn_back(&mut self, mut verdicts: Vec<(Job, Verdict)>, allowance: &Allowance, needed_bytes: u64) {
        tracing::debug!(
            mark = Mark::BatchTooLarge.name(),
            "sequencer: a batch needs {needed_bytes} bytes, which a volume lacks"
        );
        if verdicts.len() > 1 {
            self.lone_writes = verdicts.len();
            self.has_backlog = true;
            verdicts.into_iter().rev().for_each(|(job, _)| self.waiting.push_front(job));
        } else if let Some((job, verdict)) = verdicts.pop() {
            // A repeated request has taken effect before, so it must not hear that it was refused.
            let is_replay = matches!(verdict, Verdict::Done(done) if done.is_replay);
            job.settle(if is_replay { VOID } else { allowance.turn_away(needed_bytes) });
        }
    }
}

/// Answers a write that has met damage, and has had no effect. Its node offers it again for a while, so the other
/// writes need not wait for the repair.
fn put_off(member: &Member, job: Job, damage: Fault) {
    let error = refusal(member, damage);
    // A refusal would tell the caller of a retry that its earlier attempt had no effect either.
    let is_retry =
        job.admitted.write.command.as_ref().and_then(Command::native).is_some_and(NativeWrite::is_retry);
    job.settle(match error.kind() {
        Kind::DataLost if is_retry => Verdict::Blocked(Kind::Damaged.because(error.detail)),
        Kind::Damaged => Verdict::Blocked(error),
        _ => Verdict::Refused(error),
    });
}

fn settle(job: Job, verdict: Verdict, id: EntryId) {
    job.settle(match verdict {
        Verdict::Done(done) => Verdict::Done(Done { term: id.term.0, vlsn: id.vlsn.0, ..done }),
        other => other,
    });
}

/// Whether its caller has asked to hear before the commit. An earlier attempt's result may have committed
/// already, and must not be given a token that can be rolled back.
fn is_early((job, verdict): &(Job, Verdict)) -> bool {
    job.wants_early_answer() && matches!(verdict, Verdict::Done(done) if !done.is_replay)
}

/// Answers each caller as soon as the entry `id`, which has been appended, is as durable here as it asked.
async fn answer_early(
    member: Arc<Member>,
    mut verdicts: Vec<(Job, Verdict)>,
    id: EntryId,
) -> Result<(), Halt> {
    for durability in [Durability::LocalBuffer, Durability::LocalWrite, Durability::LocalSync] {
        let due: Vec<_> = verdicts.extract_if(.., |(job, _)| job.durability() == durability).collect();
        match durability {
            _ if due.is_empty() => {}
            Durability::LocalWrite => member.write_entries().await?,
            Durability::LocalSync => member.sync_entries().await?,
            _ => {}
        }
        due.into_iter().for_each(|(job, verdict)| settle(job, verdict, id));
    }
    Ok(())
}
