//! Reads and verifies every file, once in each check interval.
//!
//! Data that nobody reads can rot unnoticed until the day that it is the last copy. The scrub finds the
//! damage while the other members can still replace it.
//!
//! A member that is about to set its files aside counts on this node's data. It first asks this node to *vouch*
//! for it, which takes a pass that begins after the question and finds nothing.

use std::collections::VecDeque;
use std::sync::Arc;

use matchpoint_engine::{Mark, planted};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use crate::raft::storage::Store;
use crate::repair::in_place::RETRY_DELAY;
use crate::repair::{Repair, time_to_check};
use crate::runtime::errors::Halt;
use crate::runtime::host::blocking;

/// Older tickets are forgotten, which costs their members another pass.
const MAX_TICKETS: usize = 32;

#[derive(Default)]
pub(super) struct Vouching {
    passes: Mutex<Passes>,
    asked: Notify,
}

/// Passes are numbered from 1.
#[derive(Default)]
struct Passes {
    begun: u64,
    last_sound: u64,
    /// Each ticket, with the first pass that began after it came.
    tickets: VecDeque<(u64, u64)>,
}

impl Passes {
    /// The latest pass that a ticket waits for.
    fn wanted(&self) -> Option<u64> {
        self.tickets.back().map(|&(_, pass)| pass).filter(|&pass| pass > self.last_sound)
    }
}

impl Repair {
    /// Whether a pass has found this node sound since `ticket` first came. If not, one begins.
    pub(super) fn vouch(&self, ticket: u64) -> bool {
        let passes = &mut *self.vouching.passes.lock();
        let known = passes.tickets.iter().find(|&&(known, _)| known == ticket).map(|&(_, pass)| pass);
        let pass = known.unwrap_or(passes.begun + 1);
        if known.is_none() {
            passes.tickets.push_back((ticket, pass));
            passes.tickets.drain(..passes.tickets.len().saturating_sub(MAX_TICKETS));
        }
        let is_sound = self.local.engine().damage().is_empty();
        if pass > passes.last_sound && is_sound {
            self.vouching.asked.notify_one();
        }
        is_sound && (pass <= passes.last_sound || planted!(VouchWithoutScrub))
    }

    pub async fn scrub(self: Arc<Self>) -> Result<(), Halt> {
        let local = &self.local;
        let mut due = Instant::now() + local.config.first_check_delay();
        loop {
            while timeout_at(due, self.vouching.asked.notified()).await.is_ok()
                && self.vouching.passes.lock().wanted().is_none()
            {}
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
        let pass = {
            let mut passes = self.vouching.passes.lock();
            passes.begun += 1;
            passes.begun
        };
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
            if self.vouching.passes.lock().wanted().is_none() {
                sleep_until(step_started + time_to_check(scrub.checked_bytes - bytes_before)).await;
            }
        }
        if is_sound {
            self.vouching.passes.lock().last_sound = pass;
            let bytes = scrub.checked_bytes;
            tracing::debug!(mark = Mark::ScrubComplete.name(), "scrub: {bytes} bytes are sound");
        }
        Ok(is_sound)
    }
}
