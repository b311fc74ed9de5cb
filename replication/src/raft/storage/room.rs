//! Waits for room on a full volume, and finds out whether entries would need more than there is.
//!
//! openraft stops for good at any error from its storage. So a write that it waits for is tried again until
//! the volume takes it, and until then the node is like one with a slow disk.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matchpoint_engine::{Fault, Mark, planted};
use tokio::time::sleep;

use super::Store;
use crate::runtime::events::Event;

const RETRY_DELAY: Duration = Duration::from_millis(100);

impl Store {
    /// Whether the call that has met `fault` can be repeated once the volume has room.
    pub fn can_wait_for_room(&self, fault: &Fault) -> bool {
        fault.is_volume_full() && self.engine.fault().is_none() && !planted!(StopOnFullVolume)
    }

    /// As [`run`](Self::run), but repeats `job` for as long as the volume refuses it and the node runs.
    pub async fn run_with_room<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Self) -> Result<T, Fault> + Clone + Send + 'static,
    ) -> Result<T, Fault> {
        self.retry_for_room(move || self.run(job.clone())).await
    }

    /// Repeats `attempt` for as long as the volume refuses it and the node runs.
    pub(super) async fn retry_for_room<T, F: Future<Output = Result<T, Fault>>>(
        &self,
        mut attempt: impl FnMut() -> F,
    ) -> Result<T, Fault> {
        let mut last_event = None;
        loop {
            match attempt().await {
                Err(fault) if self.can_wait_for_room(&fault) && !self.tasks.is_stopping() => {
                    let text = "the volume refuses a write, which waits until there is room";
                    self.events
                        .emit_if_new(&mut last_event, Event::Space(text.into()).marked(Mark::AwaitingRoom));
                    sleep(RETRY_DELAY).await;
                }
                result => return result,
            }
        }
    }

    /// Waits while the nodes that the tree has logged fill the memory that is allowed them.
    pub(super) async fn wait_for_room_to_apply(self: &Arc<Self>) -> Result<(), Fault> {
        if self.engine.must_wait_to_apply() {
            self.run_with_room(|store| store.engine.write()).await?;
        }
        Ok(())
    }

    /// Measures the volume if entries of this size must not be accepted on the strength of the last measurement.
    pub async fn measure_for(self: &Arc<Self>, bytes: u64) -> Result<(), Fault> {
        if self.engine.must_measure_for(bytes) {
            self.run(|store| store.engine.measure()).await?;
        }
        Ok(())
    }

    /// The room that `batches` need, with their changes to the tree. An exact figure takes a scan of what they
    /// delete, so it gives an upper bound instead if that is within `room_bytes`.
    pub async fn needed_by(self: &Arc<Self>, batches: &[Bytes], room_bytes: u64) -> Result<u64, Fault> {
        let most_bytes = self.engine.most_needed_by(batches.iter().map(|batch| batch.len() as u64).sum());
        if most_bytes <= room_bytes {
            return Ok(most_bytes);
        }
        let batches = batches.to_vec();
        self.run(move |store| Ok(batches.iter().map(|batch| store.engine.needed_by(batch)).sum())).await
    }
}
