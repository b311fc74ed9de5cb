//! Holds off a master's writes, so that its log stops growing while it hands over.

use std::sync::atomic::{AtomicBool, Ordering};

#[derive(Default)]
pub(super) struct WritePause {
    /// Set for good, when the node is about to stop.
    is_retiring: AtomicBool,
    /// Set while a [`PauseGuard`] lives.
    is_transferring: AtomicBool,
}

/// While it lives, the master takes no writes.
pub(super) struct PauseGuard<'a>(&'a AtomicBool);

impl Drop for PauseGuard<'_> {
    fn drop(&mut self) {
        self.0.store(false, Ordering::Relaxed);
    }
}

impl WritePause {
    pub fn is_paused(&self) -> bool {
        self.is_retiring() || self.is_transferring.load(Ordering::Relaxed)
    }

    pub fn is_retiring(&self) -> bool {
        self.is_retiring.load(Ordering::Relaxed)
    }

    pub fn retire(&self) {
        self.is_retiring.store(true, Ordering::Relaxed);
    }

    /// `None` if another transfer has paused writes already.
    pub fn for_transfer(&self) -> Option<PauseGuard<'_>> {
        let was_transferring = self.is_transferring.swap(true, Ordering::Relaxed);
        (!was_transferring).then(|| PauseGuard(&self.is_transferring))
    }
}
