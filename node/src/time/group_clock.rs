//! *Group time*: the clock that leases, times to live and request ids are measured by.
//!
//! The members' wall clocks may disagree or jump, so none of them can say when a lease ends. Instead, the
//! master writes a time into each batch: the time of the batch before, plus what its own monotonic clock has
//! measured since. A new master goes on from the last batch, and adds the time since it logged that batch
//! itself.
//!
//! Between any two batches, group time advances by no more than real time has. So a lease, whose deadline is
//! logged with each renewal, never ends early, whichever node is master and however long one was frozen. And
//! since time goes on across an election, elections do not keep a lease alive.
//!
//! While no batch can be logged, no client can renew its lease. Such a *gap* counts for at most [`MAX_GAP`],
//! and is followed by a *grace* period in which overdue leases can still be renewed. A lease that is
//! [`MAX_OVERDUE`] late gets no more grace, or it would outlast any run of elections.
//!
//! ```text
//! lease of 6 s, renewed at 0     master dies at 5, another is ready at 6.5    it ends at 8.5
//! the same, with an election every 2 s                                        it ends at about 10.5
//! ```

use std::time::Duration;

use matchpoint_replication::Member;
use tokio::time::Instant;

/// While there are leases or records that expire, the master logs a batch at least this often.
pub(crate) const TICK: Duration = Duration::from_millis(500);
/// Time without a batch is a gap from this length on.
const MIN_GAP: Duration = Duration::from_secs(1);
pub(crate) const MAX_GAP: Duration = Duration::from_millis(2500);
const GRACE: Duration = Duration::from_secs(2);
/// The grace after a single gap is never cut short.
const MAX_OVERDUE: Duration = MAX_GAP.saturating_add(GRACE);

/// About the group time now, on any member. No write depends on it.
pub(crate) fn estimate_ms(member: &Member) -> u64 {
    member.engine().view().applied().time_ms + member.since_last_batch().as_millis() as u64
}

/// Group time at one moment.
#[derive(Clone, Copy)]
pub(crate) struct GroupClock {
    at: Instant,
    time: Duration,
    grace_until: Duration,
}

impl GroupClock {
    /// For a sequencer that starts `gap` after the batch whose time is `time_ms`.
    pub fn resume(time_ms: u64, gap: Duration, at: Instant) -> Self {
        let time = Duration::from_millis(time_ms) + gap.min(MAX_GAP);
        Self { at, time, grace_until: time + GRACE }
    }

    /// Whether [`advance`](Self::advance) depends on there being deadlines.
    pub fn has_gap(&self, now: Instant) -> bool {
        now - self.at >= MIN_GAP
    }

    /// The time at `now`, if no batch has been logged since this one's moment. Without deadlines nothing
    /// ticks, and an idle spell counts in full.
    pub fn advance(self, now: Instant, has_deadlines: bool) -> Self {
        if has_deadlines && self.has_gap(now) {
            return Self::resume(self.time_ms(), now - self.at, now);
        }
        Self { at: now, time: self.time + (now - self.at), ..self }
    }

    pub fn time_ms(&self) -> u64 {
        self.time.as_millis() as u64
    }

    /// Leases with a deadline up to this may expire.
    pub fn due_ms(&self) -> u64 {
        let slack = if self.time < self.grace_until { MAX_OVERDUE } else { Duration::ZERO };
        self.time.saturating_sub(slack).as_millis() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(clock: GroupClock, steps_ms: &[u64]) -> GroupClock {
        steps_ms.iter().fold(clock, |clock, &ms| clock.advance(clock.at + Duration::from_millis(ms), true))
    }

    #[test]
    fn a_freeze_counts_for_little_and_is_followed_by_a_whole_grace() {
        let steady = after(GroupClock::resume(0, Duration::ZERO, Instant::now()), &[500; 20]);
        assert_eq!((steady.time_ms(), steady.due_ms()), (10_000, 10_000));
        let woken = after(steady, &[3_600_000]);
        assert_eq!(woken.time_ms(), 12_500);
        assert!(after(woken, &[500, 500, 500, 499]).due_ms() < 10_000);
        assert_eq!(after(woken, &[500; 4]).due_ms(), 14_500);
        assert_eq!(steady.advance(steady.at + Duration::from_secs(60), false).due_ms(), 70_000);
    }

    #[test]
    fn grace_after_grace_still_lets_a_lease_end() {
        let mut clock = GroupClock::resume(0, Duration::ZERO, Instant::now());
        for _ in 0..6 {
            clock = GroupClock::resume(after(clock, &[500]).time_ms(), Duration::from_millis(1500), clock.at);
        }
        assert_eq!((clock.time_ms(), clock.due_ms()), (12_000, 7_500));
    }
}
