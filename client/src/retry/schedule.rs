//! How long a call waits between attempts, and when it gives up.

use std::time::Duration;

use tokio::time::Instant;

use crate::error::Error;
use crate::session::Session;

const PAUSE: Duration = Duration::from_millis(50);
const FIRST_BACKOFF: Duration = Duration::from_millis(2);
const MAX_BACKOFF: Duration = Duration::from_millis(200);
/// A mistyped endpoint should not cost the whole timeout, so a call gives up once every endpoint has refused
/// connections for this long.
pub const NOBODY_LISTENS_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub enum Schedule<'a> {
    /// A short, fixed pause, so that a call succeeds soon after a failover ends.
    Steady { deadline: Instant, report: Report },
    /// A random pause whose limit doubles, so that transactions that have conflicted do not meet again.
    Backoff { deadline: Instant, session: &'a Session },
    /// The fixed pause, for a call whose attempts have their own deadlines and decide themselves when to stop.
    Endless,
}

/// Which attempt's error the caller gets when time is up.
#[derive(Clone, Copy)]
pub enum Report {
    Last,
    /// An attempt that the deadline has cut short only says "no answer in time". The one before it names a cause.
    LastComplete,
}

impl Schedule<'_> {
    /// How long to wait after `pauses` earlier pauses. `None` if there is no time for another attempt.
    pub fn pause(self, now: Instant, pauses: u32) -> Option<Duration> {
        match self {
            Self::Steady { deadline, .. } => steady_pause(deadline.saturating_duration_since(now)),
            Self::Backoff { deadline, session } => {
                backoff_limit(deadline.saturating_duration_since(now), pauses)
                    .map(|most| session.jitter(most))
            }
            Self::Endless => Some(PAUSE),
        }
    }

    pub fn final_error(self, now: Instant, previous: Option<Error>, last: Error) -> Error {
        match (self, previous) {
            (Self::Steady { deadline, report: Report::LastComplete }, Some(previous)) if now >= deadline => {
                previous
            }
            _ => last,
        }
    }
}

/// The fixed pause, if the time that is `left` holds both it and an attempt of the same length.
pub fn steady_pause(left: Duration) -> Option<Duration> {
    (left > 2 * PAUSE).then_some(PAUSE)
}

/// The longest pause before a transaction runs again, if the time that is `left` also holds the run.
fn backoff_limit(left: Duration, pauses: u32) -> Option<Duration> {
    let most = FIRST_BACKOFF.saturating_mul(2u32.saturating_pow(pauses)).min(MAX_BACKOFF);
    (left > most + MAX_BACKOFF).then_some(most)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: fn(u64) -> Duration = Duration::from_millis;

    #[test]
    fn a_steady_pause_leaves_time_for_an_attempt() {
        for (left, pause) in [(0, None), (100, None), (101, Some(50)), (15_000, Some(50))] {
            assert_eq!(steady_pause(MS(left)), pause.map(MS), "{left} ms left");
        }
    }

    #[test]
    fn a_backoff_doubles_up_to_its_limit_and_leaves_time_for_a_run() {
        let cases = [
            (1000, 0, Some(2)),
            (1000, 1, Some(4)),
            (1000, 6, Some(128)),
            (1000, 7, Some(200)),
            (1000, u32::MAX, Some(200)),
            (203, 0, Some(2)),
            (202, 0, None),
            (400, 7, None),
        ];
        for (left, pauses, most) in cases {
            assert_eq!(backoff_limit(MS(left), pauses), most.map(MS), "{left} ms left, {pauses} pauses");
        }
    }

    #[test]
    fn the_previous_error_replaces_only_one_that_the_deadline_cut_short() {
        let deadline = Instant::now() + MS(1);
        let cases = [
            (Report::LastComplete, deadline, Some("previous"), "previous"),
            (Report::LastComplete, deadline - MS(1), Some("previous"), "last"),
            (Report::LastComplete, deadline, None, "last"),
            (Report::Last, deadline, Some("previous"), "last"),
        ];
        let error = |text: &str| Error::Unavailable(text.into());
        for (report, now, previous, expected) in cases {
            let schedule = Schedule::Steady { deadline, report };
            let reported = schedule.final_error(now, previous.map(error), error("last"));
            assert_eq!(reported.to_string(), error(expected).to_string());
        }
    }
}
