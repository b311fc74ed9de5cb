//! Says when the next batch may start, whether the sequencer's or the forwarder's.
//!
//! A batch costs as much as dozens of the writes in it: syncs, messages and wake-ups on every node. So while
//! one is in flight, writes gather for the next. Batches overlap only if one takes long, as it does between
//! distant nodes.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

const MAX_IN_FLIGHT: u32 = 4;
/// After this long, a batch no longer holds up the next.
const PATIENCE: Duration = Duration::from_millis(5);

pub(super) struct InFlight {
    free: Arc<Semaphore>,
    last_taken_at: Instant,
}

impl InFlight {
    pub fn new() -> Self {
        Self { free: Arc::new(Semaphore::new(MAX_IN_FLIGHT as usize)), last_taken_at: Instant::now() }
    }

    /// The batch is in flight until the result is dropped. One that `is_due` has nothing to gain by waiting.
    pub async fn take(&mut self, is_due: bool) -> OwnedSemaphorePermit {
        if !is_due && self.free.available_permits() < MAX_IN_FLIGHT as usize {
            _ = timeout_at(self.last_taken_at + PATIENCE, self.free.acquire_many(MAX_IN_FLIGHT)).await;
        }
        let permit = self.free.clone().acquire_owned().await.expect("the semaphore is never closed");
        self.last_taken_at = Instant::now();
        permit
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::{sleep, timeout};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_batch_waits_for_the_last_unless_that_is_slow_or_it_is_due() {
        let (mut in_flight, started) = (InFlight::new(), Instant::now());
        let first = in_flight.take(false).await;
        let ending = async {
            sleep(PATIENCE / 5).await;
            drop(first);
        };
        let (_second, ()) = tokio::join!(in_flight.take(false), ending);
        assert_eq!(started.elapsed(), PATIENCE / 5);
        let _others = [in_flight.take(false).await, in_flight.take(true).await, in_flight.take(true).await];
        assert_eq!(started.elapsed(), PATIENCE / 5 + PATIENCE);
        assert!(timeout(Duration::from_secs(60), in_flight.take(true)).await.is_err());
    }
}
