//! Rests the cleaner when it gains nothing.
//!
//! Cleaning logs tree nodes and a checkpoint, which later become garbage, so the cleaner could run for ever.
//! A *round* is a cleaner run, the checkpoint that frees files, or one and then the other. After a round that
//! leaves the active files no smaller, the cleaner rests until one of these happens:
//!
//! 1. the compressor passes a new horizon;
//! 2. a file's worth of entries is applied;
//! 3. the disk comes under pressure, or the capacity shrinks by a file.
//!
//! The rounds themselves can make pressure go and come back. They can do the same to the capacity, on a
//! volume that frees a deleted file late. So the same pressure, or the same low capacity, wakes the cleaner
//! only once.
//!
//! A checkpoint that gains nothing does not show that cleaning would gain nothing. So the cleaner gets one
//! more round if it has cleaned no file since the last gain, or none under the pressure that there is now.

#[derive(Clone, Copy)]
pub(super) struct Conditions {
    pub compressed: u64,
    pub is_under_pressure: bool,
    pub capacity_bytes: u64,
    /// How much has been applied since the log was opened.
    pub applied_bytes: u64,
}

/// Consecutive rounds between which nothing changed but what they did themselves.
#[derive(Clone, Copy)]
struct Series {
    began: Conditions,
    /// The least that the active files took after any of its rounds. `None` until one has ended.
    best_bytes: Option<u64>,
}

#[derive(Default)]
pub(super) struct Backoff {
    series: Option<Series>,
    last_gained_nothing: bool,
    /// `None` if no run has cleaned files since the last gain. Otherwise, whether any did so under pressure.
    cleaned_under_pressure: Option<bool>,
}

impl Conditions {
    fn has_data_of(self, then: Self, file_bytes: u64) -> bool {
        then.compressed == self.compressed && self.applied_bytes - then.applied_bytes < file_bytes
    }

    fn has_space_of(self, then: Self, file_bytes: u64) -> bool {
        (then.is_under_pressure || !self.is_under_pressure)
            && then.capacity_bytes.saturating_sub(self.capacity_bytes) < file_bytes
    }
}

impl Backoff {
    /// The series that a round would now belong to, which may be a new one.
    fn series_at(&self, now: Conditions, file_bytes: u64) -> Series {
        match self.series.filter(|series| now.has_data_of(series.began, file_bytes)) {
            Some(ongoing) if now.has_space_of(ongoing.began, file_bytes) => ongoing,
            Some(ended) => {
                let capacity_bytes = ended.began.capacity_bytes.min(now.capacity_bytes);
                Series { began: Conditions { capacity_bytes, ..now }, best_bytes: None }
            }
            None => Series { began: now, best_bytes: None },
        }
    }

    pub fn is_futile(&self, now: Conditions, file_bytes: u64) -> bool {
        self.last_gained_nothing && self.series_at(now, file_bytes).best_bytes.is_some()
    }

    pub fn is_cleaning_futile(&self, now: Conditions, file_bytes: u64) -> bool {
        self.cleaned_under_pressure >= Some(now.is_under_pressure) && self.is_futile(now, file_bytes)
    }

    pub fn begin_cleaning(&mut self, now: Conditions, file_bytes: u64) {
        // Whatever has woken the cleaner may have passed when the round ends.
        self.series = Some(self.series_at(now, file_bytes));
        self.cleaned_under_pressure = self.cleaned_under_pressure.max(Some(now.is_under_pressure));
        self.last_gained_nothing = false;
    }

    pub fn end(&mut self, now: Conditions, file_bytes: u64, active_bytes: u64) {
        let Series { began, best_bytes } = self.series_at(now, file_bytes);
        self.last_gained_nothing = best_bytes.is_some_and(|best| active_bytes >= best);
        self.cleaned_under_pressure = self.cleaned_under_pressure.filter(|_| self.last_gained_nothing);
        let best_bytes = best_bytes.map_or(active_bytes, |best| best.min(active_bytes));
        self.series = Some(Series { began, best_bytes: Some(best_bytes) });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CALM: Conditions =
        Conditions { compressed: 5, is_under_pressure: false, capacity_bytes: 1000, applied_bytes: 0 };
    const TIGHT: Conditions = Conditions { is_under_pressure: true, ..CALM };

    fn after(rounds: &[(Conditions, u64)]) -> Backoff {
        let mut all = Backoff::default();
        rounds.iter().for_each(|&(now, active_bytes)| all.end(now, 100, active_bytes));
        all
    }

    #[test]
    fn a_round_that_gains_nothing_is_the_last_until_something_changes() {
        assert!(!after(&[(CALM, 900), (CALM, 800)]).is_futile(CALM, 100));
        let backoff = after(&[(CALM, 900), (CALM, 800), (CALM, 800)]);
        assert!(backoff.is_futile(Conditions { applied_bytes: 99, ..CALM }, 100));
        for now in [TIGHT, Conditions { compressed: 6, ..CALM }, Conditions { applied_bytes: 100, ..CALM }] {
            assert!(!backoff.is_futile(now, 100));
        }
    }

    #[test]
    fn cleaning_has_one_turn_after_each_gain() {
        let mut backoff = after(&[(CALM, 900), (CALM, 900)]);
        for is_the_end in [false, true] {
            assert!(backoff.is_futile(CALM, 100) && !backoff.is_cleaning_futile(CALM, 100));
            backoff.begin_cleaning(CALM, 100);
            assert!(!backoff.is_futile(CALM, 100));
            (0..2).for_each(|_| backoff.end(CALM, 100, 500));
            assert_eq!(backoff.is_cleaning_futile(CALM, 100), is_the_end);
        }
    }

    #[test]
    fn a_calm_run_that_gains_nothing_leaves_one_under_pressure_its_turn() {
        let mut backoff = after(&[(TIGHT, 900)]);
        for (now, is_the_end) in [(CALM, false), (TIGHT, true)] {
            backoff.begin_cleaning(now, 100);
            backoff.end(now, 100, 900);
            assert!(backoff.is_cleaning_futile(CALM, 100));
            assert_eq!(backoff.is_cleaning_futile(TIGHT, 100), is_the_end);
        }
    }

    #[test]
    fn cleaning_ends_though_each_round_begins_in_other_circumstances_than_it_ends_in() {
        const SHRUNK: Conditions = Conditions { capacity_bytes: 800, ..CALM };
        for begun in [CALM, TIGHT, SHRUNK] {
            for ended in [CALM, TIGHT, SHRUNK] {
                let mut backoff = after(&[(CALM, 900), (CALM, 900)]);
                let rests = (0..10).any(|_| {
                    backoff.begin_cleaning(begun, 100);
                    backoff.end(ended, 100, 900);
                    backoff.is_cleaning_futile(begun, 100)
                });
                assert!(rests);
            }
        }
    }

    #[test]
    fn pressure_that_comes_and_goes_with_each_round_is_no_change_but_a_shrinking_disk_is() {
        let backoff = after(&[(CALM, 800), (TIGHT, 900), (CALM, 800), (TIGHT, 900)]);
        assert!(backoff.is_futile(CALM, 100) && backoff.is_futile(TIGHT, 100));
        assert!(!backoff.is_futile(Conditions { capacity_bytes: 900, ..TIGHT }, 100));
    }
}
