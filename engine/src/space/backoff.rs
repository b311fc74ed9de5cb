//! Keeps the cleaner from chasing its own tail.
//!
//! A *round* is a sweep, the checkpoint that frees files, or one and then the other. It logs nodes and a
//! checkpoint of its own, which the next round finds as garbage. So once a round has gained nothing, the
//! cleaner rests until something has changed that the rounds cannot have caused. They can make pressure go
//! and come back, and the capacity too, on a volume that frees a deleted file late. So each counts only once.
//!
//! Checkpoints that gain nothing say nothing of what cleaning would gain. So if no file has been cleaned
//! since the last gain, or none under the pressure that there is now, a sweep gets one more round to try.

/// The best of a series in which no round has ended.
const NO_BEST: u64 = u64::MAX;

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
    /// If sweeps have been given files to clean since the last gain, whether one of them was pressed.
    cleaned_pressed: Option<bool>,
}

impl Circumstances {
    fn has_data_of(self, then: Self, file_bytes: u64) -> bool {
        then.compressed == self.compressed && self.applied_bytes - then.applied_bytes < file_bytes
    }

    fn has_room_of(self, then: Self, file_bytes: u64) -> bool {
        (then.is_pressed || !self.is_pressed)
            && then.capacity_bytes.saturating_sub(self.capacity_bytes) < file_bytes
    }
}

impl Rounds {
    /// The series that a round would now belong to, which may be a new one.
    fn series_at(&self, now: Circumstances, file_bytes: u64) -> (Circumstances, u64) {
        match self.series.filter(|&(then, _)| now.has_data_of(then, file_bytes)) {
            Some(ongoing @ (then, _)) if now.has_room_of(then, file_bytes) => ongoing,
            Some((then, _)) => (
                Circumstances { capacity_bytes: then.capacity_bytes.min(now.capacity_bytes), ..now },
                NO_BEST,
            ),
            None => (now, NO_BEST),
        }
    }

    pub fn is_futile(&self, now: Circumstances, file_bytes: u64) -> bool {
        self.last_gained_nothing && self.series_at(now, file_bytes).1 != NO_BEST
    }

    pub fn is_cleaning_futile(&self, now: Circumstances, file_bytes: u64) -> bool {
        self.cleaned_pressed >= Some(now.is_pressed) && self.is_futile(now, file_bytes)
    }

    pub fn begin_cleaning(&mut self, now: Circumstances, file_bytes: u64) {
        // Whatever has woken the cleaner may have passed when the round ends.
        self.series = Some(self.series_at(now, file_bytes));
        self.cleaned_pressed = self.cleaned_pressed.max(Some(now.is_pressed));
        self.last_gained_nothing = false;
    }

    pub fn end(&mut self, now: Circumstances, file_bytes: u64, active_bytes: u64) {
        let (then, best_bytes) = self.series_at(now, file_bytes);
        self.last_gained_nothing = active_bytes >= best_bytes;
        self.cleaned_pressed = self.cleaned_pressed.filter(|_| self.last_gained_nothing);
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
    fn cleaning_has_one_turn_after_each_gain() {
        let mut rounds = after(&[(CALM, 900), (CALM, 900)]);
        for is_the_end in [false, true] {
            assert!(rounds.is_futile(CALM, 100) && !rounds.is_cleaning_futile(CALM, 100));
            rounds.begin_cleaning(CALM, 100);
            assert!(!rounds.is_futile(CALM, 100));
            (0..2).for_each(|_| rounds.end(CALM, 100, 500));
            assert_eq!(rounds.is_cleaning_futile(CALM, 100), is_the_end);
        }
    }

    #[test]
    fn a_calm_sweep_that_gains_nothing_leaves_a_pressed_one_its_turn() {
        let mut rounds = after(&[(PRESSED, 900)]);
        for (now, is_the_end) in [(CALM, false), (PRESSED, true)] {
            rounds.begin_cleaning(now, 100);
            rounds.end(now, 100, 900);
            assert!(rounds.is_cleaning_futile(CALM, 100));
            assert_eq!(rounds.is_cleaning_futile(PRESSED, 100), is_the_end);
        }
    }

    #[test]
    fn cleaning_ends_though_each_round_begins_in_other_circumstances_than_it_ends_in() {
        const SHRUNK: Circumstances = Circumstances { capacity_bytes: 800, ..CALM };
        for begun in [CALM, PRESSED, SHRUNK] {
            for ended in [CALM, PRESSED, SHRUNK] {
                let mut rounds = after(&[(CALM, 900), (CALM, 900)]);
                let rests = (0..10).any(|_| {
                    rounds.begin_cleaning(begun, 100);
                    rounds.end(ended, 100, 900);
                    rounds.is_cleaning_futile(begun, 100)
                });
                assert!(rests);
            }
        }
    }

    #[test]
    fn pressure_that_comes_and_goes_with_each_round_is_no_change_but_a_shrinking_disk_is() {
        let rounds = after(&[(CALM, 800), (PRESSED, 900), (CALM, 800), (PRESSED, 900)]);
        assert!(rounds.is_futile(CALM, 100) && rounds.is_futile(PRESSED, 100));
        assert!(!rounds.is_futile(Circumstances { capacity_bytes: 900, ..PRESSED }, 100));
    }
}
