//! Keeps the cleaner from chasing its own tail.
//!
//! A *round* ends with the checkpoint that frees files, and logs nodes and a checkpoint of its own,
//! which the next round finds as garbage. So once a round has gained nothing, there is no other until
//! something has changed.

#[derive(Clone, Copy)]
pub(super) struct Circumstances {
    pub compressed: u64,
    pub is_pressed: bool,
    /// How much has been applied since the log was opened.
    pub applied_bytes: u64,
}

#[derive(Default)]
pub(super) struct Rounds {
    /// When the present series of rounds began, and the active bytes that its best round left.
    series: Option<(Circumstances, u64)>,
    last_gained_nothing: bool,
}

impl Rounds {
    fn ongoing(&self, now: Circumstances, file_bytes: u64) -> Option<(Circumstances, u64)> {
        self.series.filter(|(then, _)| {
            (then.compressed, then.is_pressed) == (now.compressed, now.is_pressed)
                && now.applied_bytes - then.applied_bytes < file_bytes
        })
    }

    pub fn is_futile(&self, now: Circumstances, file_bytes: u64) -> bool {
        self.last_gained_nothing && self.ongoing(now, file_bytes).is_some()
    }

    pub fn end(&mut self, now: Circumstances, file_bytes: u64, active_bytes: u64) {
        let (then, best_bytes) = self.ongoing(now, file_bytes).unwrap_or((now, u64::MAX));
        self.last_gained_nothing = active_bytes >= best_bytes;
        self.series = Some((then, active_bytes.min(best_bytes)));
    }
}
