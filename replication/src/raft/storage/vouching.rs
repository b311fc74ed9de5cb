//! Lets this node *vouch* for its files, to a member that is about to give up its own and counts on them.
//!
//! The member draws a ticket. The node vouches for that once a scrub has begun after the ticket first came, and has
//! found nothing.

use std::collections::VecDeque;

use matchpoint_engine::planted;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Store;

/// Older tickets are forgotten, which costs their members another pass.
const MAX_TICKETS: usize = 32;

#[derive(Default)]
pub(crate) struct Vouching {
    passes: Mutex<Passes>,
    /// Wakes the scrub.
    pub asked: Notify,
}

/// The scrub's passes are numbered from 1.
#[derive(Default)]
struct Passes {
    begun: u64,
    last_sound: u64,
    /// Each ticket, with the first pass that began after it came.
    tickets: VecDeque<(u64, u64)>,
}

impl Vouching {
    /// Whether a ticket waits for a pass.
    pub fn is_awaited(&self) -> bool {
        let passes = self.passes.lock();
        passes.tickets.back().is_some_and(|&(_, pass)| pass > passes.last_sound)
    }

    /// Returns its number.
    pub fn begin_pass(&self) -> u64 {
        let mut passes = self.passes.lock();
        passes.begun += 1;
        passes.begun
    }

    pub fn note_sound(&self, pass: u64) {
        self.passes.lock().last_sound = pass;
    }
}

impl Store {
    /// Whether a pass has found this node sound since `ticket` first came. If not, one begins.
    pub fn vouch(&self, ticket: u64) -> bool {
        let passes = &mut *self.vouching.passes.lock();
        let known = passes.tickets.iter().find(|&&(known, _)| known == ticket).map(|&(_, pass)| pass);
        let pass = known.unwrap_or(passes.begun + 1);
        if known.is_none() {
            passes.tickets.push_back((ticket, pass));
            passes.tickets.drain(..passes.tickets.len().saturating_sub(MAX_TICKETS));
        }
        let is_sound = self.engine.damage().is_empty();
        if pass > passes.last_sound && is_sound {
            self.vouching.asked.notify_one();
        }
        is_sound && (pass <= passes.last_sound || planted!(VouchWithoutScrub))
    }
}
