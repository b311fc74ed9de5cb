//! Rollback periods: the stretches of a log whose replicated entries are dead.
//!
//! A rollback cannot cut the file, because local frames (tree nodes, checkpoints) lie between the
//! dead entries. It logs a start marker and an end marker instead. The stretch from the matchpoint to
//! the start marker is the period.
//!
//! 1. Periods are disjoint or nested, never partly overlapping: a matchpoint is never a dead entry.
//! 2. No entry that the node has applied lies in a period.
//! 3. No replicated entry lies between a start and its end.
//! 4. A start with no end is completed by recovery. An end with no start is damage.
//! 5. A period can span checkpoints and outlive its markers' file, so checkpoints store the periods
//!    that still cover a file, and recovery redoes none that ended before its checkpoint.
//!
//! One master takes this log back to 5 and adds a 6 of its own. The next takes it back to 4:
//!
//! ```text
//! 4   5   6   7   start(5) end   6   start(4) end   5
//!      └─ inner ─┘
//!  └───────────── outer ────────────┘
//! ```
//!
//! The first 4 and the last 5 are alive.

use matchpoint_vlsn::{Lsn, OrNone, Vlsn};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period {
    /// The last entry that survives, if any does.
    pub matchpoint: Option<Vlsn>,
    /// The matchpoint's LSN, or an LSN before the first dead entry if the log lacks the matchpoint.
    pub after: Lsn,
    /// The start marker's LSN, where the period ends.
    pub start: Lsn,
}

impl Period {
    pub fn contains(&self, lsn: Lsn) -> bool {
        self.after < lsn && lsn < self.start
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BrokenRule {
    #[error(
        "the rollback at LSN {start} goes back to LSN {after}, which the rollback at LSN {earlier} undid"
    )]
    DeadMatchpoint { start: Lsn, after: Lsn, earlier: Lsn },
    #[error("the rollback at LSN {start} lies before LSN {other}, which it must follow")]
    Misplaced { start: Lsn, other: Lsn },
    #[error(
        "the rollback at LSN {start} goes back to VLSN {} at LSN {after}, but VLSN {committed} is committed",
        OrNone(*matchpoint)
    )]
    UndoesCommitted { start: Lsn, after: Lsn, matchpoint: Option<Vlsn>, committed: Vlsn },
    #[error("the entry at LSN {lsn} lies between the rollback start at LSN {start} and its end")]
    Interrupted { start: Lsn, lsn: Lsn },
    #[error("the rollback end at LSN {end} names LSN {start}, where no unfinished rollback starts")]
    EndWithoutStart { start: Lsn, end: Lsn },
}

/// A log's rollback periods. Every change is checked against the rules.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Periods {
    /// In the order of their start markers.
    all: Vec<Period>,
    /// Those that no other encloses. They are disjoint, so a look-up is a binary search.
    outermost: Vec<Period>,
    last_is_unfinished: bool,
}

impl Periods {
    /// Rebuilds the set from what [`all`](Self::all) and [`unfinished`](Self::unfinished) gave.
    pub fn restore(all: &[Period], last_is_unfinished: bool) -> Result<Self, BrokenRule> {
        let mut periods = Self::default();
        for &period in all {
            periods.last_is_unfinished = false;
            periods.start(period, None)?;
        }
        periods.last_is_unfinished &= last_is_unfinished;
        Ok(periods)
    }

    pub fn all(&self) -> &[Period] {
        &self.all
    }

    /// The period whose end marker is still to be logged.
    pub fn unfinished(&self) -> Option<Period> {
        self.all.last().copied().filter(|_| self.last_is_unfinished)
    }

    /// Whether a replicated entry at `lsn` is dead.
    pub fn covers(&self, lsn: Lsn) -> bool {
        self.covering(lsn).is_some()
    }

    /// Checks that `period` may start now. `committed` is the last entry applied or known committed.
    pub fn check_start(&self, period: Period, committed: Option<Vlsn>) -> Result<(), BrokenRule> {
        let Period { matchpoint, after, start } = period;
        self.check_entry(start)?;
        let other = self.all.last().map_or(after, |last| last.start.max(after));
        if start <= other {
            return Err(BrokenRule::Misplaced { start, other });
        }
        if let Some(earlier) = self.covering(after) {
            return Err(BrokenRule::DeadMatchpoint { start, after, earlier: earlier.start });
        }
        match committed {
            Some(committed) if Some(committed) > matchpoint => {
                Err(BrokenRule::UndoesCommitted { start, after, matchpoint, committed })
            }
            _ => Ok(()),
        }
    }

    /// Notes a start marker.
    pub fn start(&mut self, period: Period, committed: Option<Vlsn>) -> Result<(), BrokenRule> {
        self.check_start(period, committed)?;
        self.outermost.retain(|earlier| earlier.after < period.after);
        self.outermost.push(period);
        self.all.push(period);
        self.last_is_unfinished = true;
        Ok(())
    }

    /// Notes the end marker at `end`, which names the start marker at `start`.
    pub fn end(&mut self, start: Lsn, end: Lsn) -> Result<(), BrokenRule> {
        if self.unfinished().is_none_or(|period| period.start != start) {
            return Err(BrokenRule::EndWithoutStart { start, end });
        }
        self.last_is_unfinished = false;
        Ok(())
    }

    /// Checks that a replicated entry may be logged at `lsn`.
    pub fn check_entry(&self, lsn: Lsn) -> Result<(), BrokenRule> {
        self.unfinished().map_or(Ok(()), |period| Err(BrokenRule::Interrupted { start: period.start, lsn }))
    }

    /// Forgets the finished periods that lie wholly before `oldest`, the log's oldest remaining byte.
    pub fn forget_before(&mut self, oldest: Lsn) {
        let unfinished = self.unfinished();
        let needed = |period: &Period| period.start > oldest || Some(*period) == unfinished;
        self.all.retain(needed);
        self.outermost.retain(needed);
    }

    fn covering(&self, lsn: Lsn) -> Option<&Period> {
        let next = self.outermost.partition_point(|period| period.start <= lsn);
        self.outermost.get(next).filter(|period| period.contains(lsn))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn period(matchpoint: u64, after: u64, start: u64) -> Period {
        Period { matchpoint: Some(Vlsn(matchpoint)), after: Lsn(after), start: Lsn(start) }
    }

    #[test]
    fn a_partly_overlapping_period_is_refused_with_its_lsns() {
        let mut periods = Periods::restore(&[period(1, 10, 40)], false).unwrap();
        assert_eq!(
            periods.start(period(2, 20, 60), None).unwrap_err().to_string(),
            "the rollback at LSN 0/60 goes back to LSN 0/20, which the rollback at LSN 0/40 undid"
        );
        assert!(matches!(periods.start(period(0, 5, 30), None), Err(BrokenRule::Misplaced { .. })));
    }

    #[test]
    fn a_committed_entry_is_never_rolled_back() {
        let refused = Periods::default().start(period(3, 10, 40), Some(Vlsn(4)));
        assert!(matches!(refused, Err(BrokenRule::UndoesCommitted { .. })));
        assert_eq!(Periods::default().start(period(3, 10, 40), Some(Vlsn(3))), Ok(()));
    }

    #[test]
    fn no_entry_or_second_start_comes_between_a_start_and_its_end() {
        let mut periods = Periods::restore(&[period(1, 10, 40)], true).unwrap();
        let interrupted = Err(BrokenRule::Interrupted { start: Lsn(40), lsn: Lsn(50) });
        assert_eq!(periods.check_entry(Lsn(50)), interrupted);
        assert_eq!(periods.start(period(0, 5, 50), None), interrupted);
        periods.end(Lsn(40), Lsn(50)).unwrap();
        assert_eq!(periods.check_entry(Lsn(60)), Ok(()));
    }

    #[test]
    fn an_end_must_name_the_unfinished_start() {
        assert!(Periods::default().end(Lsn(40), Lsn(50)).is_err());
        let mut periods = Periods::restore(&[period(1, 10, 40)], true).unwrap();
        assert!(periods.end(Lsn(39), Lsn(50)).is_err());
        periods.end(Lsn(40), Lsn(50)).unwrap();
        assert!(periods.end(Lsn(40), Lsn(60)).is_err());
    }

    #[test]
    fn a_period_is_kept_while_it_covers_any_of_the_log() {
        let mut periods = Periods::restore(&[period(2, 20, 40), period(1, 10, 80)], false).unwrap();
        periods.forget_before(Lsn(50));
        assert_eq!(periods.all(), [period(1, 10, 80)]);
        assert!(periods.covers(Lsn(60)));
        periods.forget_before(Lsn(80));
        assert_eq!(periods, Periods::default());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        /// Each step appends an entry, or tries a rollback to any entry ever written, dead ones too.
        #[test]
        fn periods_cover_exactly_the_entries_that_were_rolled_back(
            steps in prop::collection::vec(prop::option::weighted(0.3, 0..12usize), 1..120),
        ) {
            let mut periods = Periods::default();
            let (mut written, mut live) = (vec![Lsn(1)], vec![Lsn(1)]);
            for (i, step) in steps.into_iter().enumerate() {
                let lsn = Lsn(10 * (i as u64 + 1));
                let Some(back) = step else {
                    periods.check_entry(lsn).unwrap();
                    written.push(lsn);
                    live.push(lsn);
                    continue;
                };
                let after = written[written.len().saturating_sub(back + 1)];
                let position = live.iter().position(|&entry| entry == after);
                let matchpoint = position.map(|position| Vlsn(position as u64));
                let started = periods.start(Period { matchpoint, after, start: lsn }, None);
                prop_assert_eq!(started.is_ok(), position.is_some());
                if let Some(position) = position {
                    live.truncate(position + 1);
                    prop_assert_eq!(&Periods::restore(periods.all(), true).unwrap(), &periods);
                    periods.end(lsn, lsn.plus(1)).unwrap();
                }
                for entry in &written {
                    prop_assert_eq!(periods.covers(*entry), !live.contains(entry));
                }
            }
            for (i, later) in periods.all().iter().enumerate() {
                for earlier in &periods.all()[..i] {
                    prop_assert!(earlier.start <= later.after || later.after <= earlier.after);
                }
            }
        }
    }
}
