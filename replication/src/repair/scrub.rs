//! Reads and verifies every file, once in each check interval.
//!
//! Data that nobody reads can rot unnoticed until the day that it is the last copy. The scrub finds the
//! damage while the other members can still replace it.

use std::sync::Arc;

use matchpoint_engine::{Fault, Mark};
use tokio::time::{Instant, sleep, sleep_until};

use crate::raft::storage::Store;
use crate::repair::{Repair, time_to_check};
use crate::runtime::errors::Halt;
use crate::runtime::host::blocking;

impl Repair {
    /// Runs until it finds damage.
    pub async fn scrub(self: Arc<Self>) -> Result<(), Halt> {
        let local = &self.local;
        sleep(local.config.first_check_delay()).await;
        loop {
            local.store.run(Store::repair_small_files).await?;
            let mut scrub = local.engine().start_scrub();
            let started = Instant::now();
            loop {
                let engine = local.engine().clone();
                let step_started = Instant::now();
                let bytes_before = scrub.checked_bytes;
                // Not `Store::run`, which would halt the node for damage that it can still serve around.
                let is_complete;
                (is_complete, scrub) =
                    blocking(&**local.host(), move || (engine.scrub_step(&mut scrub), scrub)).await;
                match is_complete {
                    Ok(true) => break,
                    Ok(false) => {
                        sleep_until(step_started + time_to_check(scrub.checked_bytes - bytes_before)).await
                    }
                    Err(damage @ Fault::Damage { .. }) => {
                        self.report_damage(damage.to_string());
                        return Ok(());
                    }
                    Err(fault) => return Err(fault.into()),
                }
            }
            tracing::debug!(
                mark = Mark::ScrubComplete.name(),
                "scrub: {} bytes are sound",
                scrub.checked_bytes
            );
            sleep_until(started + local.config.check_interval).await;
        }
    }
}
