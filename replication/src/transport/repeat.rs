//! Repeats an attempt that is late, without giving it up.
//!
//! A late attempt may be lost, or merely slow. Giving it up would mean that nothing ever succeeds on a slow
//! link, and waiting it out would delay recovery on a quick one.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{sleep, timeout};

/// Asks `attempt` for an attempt `times` times, `interval` apart, and returns the first result of any. `None` if
/// there is none an `interval` after the last. `attempt` may leave one out.
pub(crate) async fn repeat_until_answered<F: Future>(
    interval: Duration,
    times: u32,
    mut attempt: impl FnMut() -> Option<F>,
) -> Option<F::Output> {
    let mut under_way = FuturesUnordered::new();
    for _ in 0..times {
        under_way.extend(attempt());
        if under_way.is_empty() {
            sleep(interval).await;
        } else if let Ok(answer) = timeout(interval, under_way.next()).await {
            return answer;
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    /// How many seconds it takes, and which attempt wins, if the attempts take `seconds` each.
    async fn race(seconds: [u64; 3]) -> (u64, Option<usize>) {
        let started = Instant::now();
        let mut attempts = seconds.into_iter().enumerate().map(|(index, seconds)| async move {
            sleep(Duration::from_secs(seconds)).await;
            index
        });
        let winner = repeat_until_answered(Duration::from_secs(10), 3, || attempts.next()).await;
        (started.elapsed().as_secs(), winner)
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_attempt_still_counts_and_a_lost_one_delays_only_the_next() {
        assert_eq!(race([25, 25, 25]).await, (25, Some(0)));
        assert_eq!(race([1000, 1, 1]).await, (11, Some(1)));
        assert_eq!(race([1000, 1000, 1000]).await, (30, None));
    }
}
