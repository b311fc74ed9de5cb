//! Limits puts to what the disks of a majority can take.
//!
//! Each batch gets an [`Allowance`] of bytes. A put that does not fit waits for the cleaner, or is refused if
//! waiting would free nothing. If only the master lacks the room, the put waits for a hand-over instead. The
//! [`Throttle`] also delays batches as free space shrinks, so that writers slow down before they are stopped.
//! Deletes and compactions free space, so they pass. The sequencer checks afterwards that the volumes can take
//! what they change in the tree.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::{AlarmType, RequestOp};
use matchpoint_client::v1::write::Change;
use matchpoint_client::v1::{Durability, mutation};
use matchpoint_engine::{Fit, View};
use matchpoint_replication::Member;
use prost::Message;
use tokio::time::Instant;

use super::Command;
use super::message::Verdict;
use crate::access::Rules;
use crate::error::{Error, Kind};
use crate::native::NativeWrite;
use crate::time::auto_compact::Shortage;

/// Writers may use up the free space no faster than this, so they slow down smoothly as it shrinks.
const TIME_TO_FILL: Duration = Duration::from_secs(1);
const MAX_DELAY: Duration = Duration::from_millis(100);
/// A timer cannot wait for less, so shorter delays add up until they reach it.
const MIN_DELAY: Duration = Duration::from_millis(2);
/// What a put takes in the log and the tree, beside its key and value.
const PUT_OVERHEAD_BYTES: u64 = 64;

fn put_bytes(operation: &RequestOp) -> u64 {
    match &operation.request {
        Some(Request::RequestPut(put)) => (put.key.len() + put.value.len()) as u64 + PUT_OVERHEAD_BYTES,
        Some(Request::RequestTxn(txn)) => [&txn.success, &txn.failure]
            .map(|branch| branch.iter().map(put_bytes).sum())
            .into_iter()
            .fold(0, u64::max),
        _ => 0,
    }
}

const LONGEST_SUM: &[u8] = b"-9223372036854775808";

/// A prepared transaction's changes are counted when it is prepared, so that it can always commit.
fn native_bytes(native: &NativeWrite) -> u64 {
    let of_put = |key: &[u8], value: &[u8]| (key.len() + value.len()) as u64 + PUT_OVERHEAD_BYTES;
    match (&native.commit, &native.write.change) {
        (Some(commit), _) => {
            let puts =
                commit.changes.iter().filter_map(|change| Some(of_put(&change.key, change.value.as_ref()?)));
            puts.sum::<u64>() + commit.prepare.as_ref().map_or(0, |_| commit.encoded_len() as u64)
        }
        (None, Some(Change::Mutate(all))) => {
            let puts = all.mutations.iter().filter_map(|mutation| match mutation.kind.as_ref()? {
                mutation::Kind::Put(put) => Some(of_put(&put.key, &put.value)),
                mutation::Kind::Swap(swap) => Some(of_put(&swap.key, swap.value.as_ref()?)),
                mutation::Kind::Add(add) => Some(of_put(&add.key, LONGEST_SUM)),
                mutation::Kind::Delete(_) | mutation::Kind::DeleteRange(_) => None,
            });
            puts.sum()
        }
        (
            None,
            Some(
                Change::CreateDatabase(_)
                | Change::RenameDatabase(_)
                | Change::CreateSequence(_)
                | Change::Allocate(_),
            ),
        ) => PUT_OVERHEAD_BYTES,
        (None, _) => 0,
    }
}

fn added_bytes(command: &Command) -> u64 {
    match command {
        Command::Operation(operation) => put_bytes(operation),
        Command::Grant(_) => PUT_OVERHEAD_BYTES,
        Command::Adopt(request) => {
            request.encoded_len() as u64
                + (request.pairs.len() + request.leases.len()) as u64 * PUT_OVERHEAD_BYTES
        }
        Command::Replay(request) => {
            request.encoded_len() as u64
                + (request.events.len() + request.leases.len()) as u64 * PUT_OVERHEAD_BYTES
        }
        Command::Native(native) => native_bytes(native),
        // A full disk must not keep a user from being shut out.
        Command::Amend(_) | Command::Alarm(_) => 0,
        Command::Compact(_)
        | Command::AgeOut(_)
        | Command::KeepFloor(())
        | Command::Renew(_)
        | Command::Revoke(_)
        | Command::Tick(()) => 0,
    }
}

/// As in etcd, `NOSPACE` forbids puts and new leases, and `CORRUPT` all that a client can change.
pub(super) fn refusal_by_alarm(rules: &Rules, command: &Command) -> Option<Error> {
    let detail = |alarm| format!("the alarm {alarm} was raised by hand; `etcdctl alarm disarm` ends it");
    let is_exempt = matches!(
        command,
        Command::Amend(_) | Command::Alarm(_) | Command::Renew(_) | Command::Tick(()) | Command::AgeOut(_)
    );
    if rules.has_alarm(AlarmType::Corrupt) && !is_exempt {
        return Some(Kind::Corrupt.because(detail("CORRUPT")));
    }
    (rules.has_alarm(AlarmType::Nospace) && added_bytes(command) > 0)
        .then(|| Kind::NoSpace.because(detail("NOSPACE")))
}

/// What one batch may put.
pub(super) struct Allowance {
    member: Arc<Member>,
    free_bytes: u64,
    fitting_bytes: u64,
    /// Whether waiting would free no more space, unless history goes.
    is_settled: bool,
    /// Present if there is history that the master may give up.
    shortage: Option<Shortage>,
    log_bytes: u64,
    fit: Fit,
    taken_bytes: u64,
    /// The names of the voters that the master cannot reach. It is filled in only if some write needs every
    /// voter.
    pub absent_voters: Vec<String>,
}

impl Allowance {
    pub fn new(member: &Arc<Member>, view: &View, shortage: Option<&Shortage>) -> Self {
        let space = member.group_headroom();
        let applied = view.applied();
        Self {
            member: member.clone(),
            free_bytes: space.free_bytes,
            fitting_bytes: space.fitting_bytes,
            is_settled: space.settled_at >= Some(applied.horizon),
            shortage: shortage.filter(|_| applied.horizon.max(1) < applied.revision).cloned(),
            log_bytes: member.engine().log_state().size_bytes,
            fit: member.engine().fit(0),
            taken_bytes: 0,
            absent_voters: Vec::new(),
        }
    }

    /// Deletes may pass the disk's cap, since they run out. Renewals and ticks go on for ever, so they may
    /// not.
    pub fn allows_renewals(&self) -> bool {
        self.fit == Fit::Yes
    }

    /// Reserves space for `command`. If the command cannot be evaluated now, returns its verdict instead.
    pub fn take(&mut self, command: &Command) -> Option<Verdict> {
        let needs_all = |native: &NativeWrite| native.durability() == Durability::All && !native.resolves();
        match added_bytes(command) {
            _ if !self.absent_voters.is_empty() && command.native().is_some_and(needs_all) => {
                let names = self.absent_voters.join(" and ");
                let detail = format!("the durability needs every voter, but the master cannot reach {names}");
                Some(Verdict::Blocked(Kind::TooFewReplicas.because(detail)))
            }
            bytes if self.fit == Fit::No => Some(self.refuse(bytes)),
            _ if !self.allows_renewals() && matches!(command, Command::Renew(_) | Command::Tick(())) => {
                Some(self.refuse(0))
            }
            bytes if self.taken_bytes + bytes <= self.fitting_bytes => {
                self.taken_bytes += bytes;
                None
            }
            bytes if !self.is_settled || bytes <= self.fitting_bytes => Some(self.hold_back(bytes)),
            // History is not given up for a put that would not fit an empty log either.
            bytes => match self.shortage.as_ref().filter(|_| bytes <= self.fitting_bytes + self.log_bytes) {
                Some(shortage) => {
                    shortage.report();
                    Some(self.hold_back(bytes))
                }
                None => Some(self.refuse(bytes)),
            },
        }
    }

    /// The verdict on a write that was let through, but needs `bytes` with its changes to the tree, which is more
    /// than a volume has.
    pub fn turn_away(&self, bytes: u64) -> Verdict {
        if !self.is_settled {
            return self.hold_back(bytes);
        }
        match self.refuse(bytes) {
            Verdict::Refused(error) => Verdict::Refused(Kind::NoSpace.because(format!(
                "this write needs about {bytes} bytes, so change fewer keys at a time: {}",
                error.detail
            ))),
            waiting => waiting,
        }
    }

    fn hold_back(&self, bytes: u64) -> Verdict {
        self.member.note_put_waits(bytes);
        Verdict::AwaitingSpace(())
    }

    /// Refuses a write of `bytes` for lack of room, unless the next master will have some.
    fn refuse(&self, bytes: u64) -> Verdict {
        match self.member.refuse_for_room(bytes) {
            Some(detail) => Verdict::Refused(Kind::NoSpace.because(detail)),
            None => Verdict::AwaitingSpace(()),
        }
    }
}

/// When the next batch may start.
pub(super) struct Throttle(Instant);

impl Throttle {
    pub fn new() -> Self {
        Self(Instant::now())
    }

    pub fn charge(&mut self, allowance: &Allowance) {
        allowance.member.note_puts_taken(allowance.taken_bytes);
        let share = allowance.taken_bytes as f64 / allowance.free_bytes.max(1) as f64;
        self.0 = self.0.max(Instant::now()) + TIME_TO_FILL.mul_f64(share).min(MAX_DELAY);
    }

    pub async fn wait(&self) {
        if self.0 > Instant::now() + MIN_DELAY {
            tokio::time::sleep_until(self.0).await;
        }
    }
}
