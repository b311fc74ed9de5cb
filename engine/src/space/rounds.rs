//! Keeps the cleaner from chasing its own tail.
//!
//! A *round* is a sweep, the checkpoint that frees files, or one and then the other. It logs nodes and a
//! checkpoint of its own, which the next round finds as garbage. So once a round has gained nothing, there
//! is no other until something has changed that the rounds cannot have caused. They can make pressure go
//! and come back, so it counts only once.

#[derive(Clone, Copy)]
pub(super) struct Circumstances {
    pub compressed: u64,
    pub is_pressed: bool,
    pub capacity_bytes: u64,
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
            then.compressed == now.compressed
                && (then.is_pressed || !now.is_pressed)
                && then.capacity_bytes.saturating_sub(now.capacity_bytes) < file_bytes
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

#[cfg(test)]
mod tests {
    use super::*;

    const CALM: Circumstances =
        Circumstances { compressed: 5, is_pressed: false, capacity_bytes: 1000, applied_bytes: 0 };
    const PRESSED: Circumstances = Circumstances { is_pressed: true, ..CALM };

    fn after(rounds: &[(Circumstances, u64)]) -> Rounds {
        let mut all = Rounds::default();
        rounds.iter().for_each(|&(now, active_bytes)| all.end(now, 100, active_bytes));
        all
    }

    #[test]
    fn a_round_that_gains_nothing_is_the_last_until_something_changes() {
        assert!(!after(&[(CALM, 900), (CALM, 800)]).is_futile(CALM, 100));
        let rounds = after(&[(CALM, 900), (CALM, 800), (CALM, 800)]);
        assert!(rounds.is_futile(Circumstances { applied_bytes: 99, ..CALM }, 100));
        for now in
            [PRESSED, Circumstances { compressed: 6, ..CALM }, Circumstances { applied_bytes: 100, ..CALM }]
        {
            assert!(!rounds.is_futile(now, 100));
        }
    }

    #[test]
    fn pressure_that_comes_and_goes_with_each_round_is_no_change_but_a_shrinking_disk_is() {
        let rounds = after(&[(CALM, 800), (PRESSED, 900), (CALM, 800), (PRESSED, 900)]);
        assert!(rounds.is_futile(CALM, 100) && rounds.is_futile(PRESSED, 100));
        assert!(!rounds.is_futile(Circumstances { capacity_bytes: 900, ..PRESSED }, 100));
    }
}
