//! Reads and verifies every file, once in each check interval.
//!
//! Data that nobody reads can rot unnoticed until the day that it is the last copy. The scrub finds the
//! damage while the other members can still replace it.
//! A member that waits for this node to vouch for its files starts a pass at once.

use std::sync::Arc;

use matchpoint_engine::Mark;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use crate::raft::storage::Store;
use crate::repair::in_place::RETRY_DELAY;
use crate::repair::{Repair, time_to_check};
use crate::runtime::errors::Halt;
use crate::runtime::host::blocking;

impl Repair {
    pub async fn scrub(self: Arc<Self>) -> Result<(), Halt> {
        let local = &self.local;
        let vouching = &local.store.vouching;
        let mut due = Instant::now() + local.config.first_check_delay();
        loop {
            while timeout_at(due, vouching.asked.notified()).await.is_ok() && !vouching.is_awaited() {}
            due = Instant::now() + local.config.check_interval;
            local.store.run_with_room(Store::repair_small_files).await?;
            if !self.scrub_once().await? {
                sleep(RETRY_DELAY).await;
            }
        }
    }

    /// Returns whether it found every file sound. While a member waits for that, it reads at full speed.
    async fn scrub_once(&self) -> Result<bool, Halt> {
        let local = &self.local;
        let vouching = &local.store.vouching;
        let pass = vouching.begin_pass();
        let mut scrub = local.engine().start_scrub();
        let mut is_sound = true;
        loop {
            let engine = local.engine().clone();
            let step_started = Instant::now();
            let bytes_before = scrub.checked_bytes;
            let is_complete;
            (is_complete, scrub) =
                blocking(&**local.host(), move || (engine.scrub_step(&mut scrub), scrub)).await;
            match is_complete {
                Ok(true) => break,
                Ok(false) => {}
                Err(fault) if local.store.is_repairable(&fault) => is_sound = false,
                Err(fault) => return Err(fault.into()),
            }
            if !vouching.is_awaited() {
                sleep_until(step_started + time_to_check(scrub.checked_bytes - bytes_before)).await;
            }
        }
        if is_sound {
            vouching.note_sound(pass);
            let bytes = scrub.checked_bytes;
            tracing::debug!(mark = Mark::ScrubComplete.name(), "scrub: {bytes} bytes are sound");
        }
        Ok(is_sound)
    }
}
