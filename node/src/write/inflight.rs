//! When another batch may start, whether the sequencer's or the forwarder's.
//!
//! A batch costs as much as dozens of the writes in it: syncs, messages and wake-ups on every node. So while one is
//! under way, writes gather for the next. Only where that takes long, as between distant nodes, do batches overlap.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

const MAX_UNDER_WAY: u32 = 4;
/// After this long, a batch no longer holds up the next.
const PATIENCE: Duration = Duration::from_millis(5);

pub(super) struct Slots {
    free: Arc<Semaphore>,
    last_taken_at: Instant,
}

impl Slots {
    pub fn new() -> Self {
        Self { free: Arc::new(Semaphore::new(MAX_UNDER_WAY as usize)), last_taken_at: Instant::now() }
    }

    /// The batch is under way until the result is dropped. One that `is_due` has nothing to gain by waiting.
    pub async fn take(&mut self, is_due: bool) -> OwnedSemaphorePermit {
        if !is_due && self.free.available_permits() < MAX_UNDER_WAY as usize {
            _ = timeout_at(self.last_taken_at + PATIENCE, self.free.acquire_many(MAX_UNDER_WAY)).await;
        }
        let slot = self.free.clone().acquire_owned().await.expect("the semaphore is never closed");
        self.last_taken_at = Instant::now();
        slot
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::{sleep, timeout};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_batch_waits_for_the_last_unless_that_is_slow_or_it_is_due() {
        let (mut slots, started) = (Slots::new(), Instant::now());
        let first = slots.take(false).await;
        let ending = async {
            sleep(PATIENCE / 5).await;
            drop(first);
        };
        let (_second, ()) = tokio::join!(slots.take(false), ending);
        assert_eq!(started.elapsed(), PATIENCE / 5);
        let _others = [slots.take(false).await, slots.take(true).await, slots.take(true).await];
        assert_eq!(started.elapsed(), PATIENCE / 5 + PATIENCE);
        assert!(timeout(Duration::from_secs(60), slots.take(true)).await.is_err());
    }
}
