//! Checks that compactions are linearizable.
//!
//! A compaction makes no new revision, so revisions cannot order it as they order writes. Instead, each call
//! is compared with the compactions that had returned before it was made, or that were made before it
//! returned.

use super::history::{Operation, Outcome};
use super::model::Call;
use super::{Checked, Invariant};

/// The lowest horizon at which the call must be refused.
fn fatal_horizon(call: &Call) -> Option<i64> {
    match *call {
        Call::Get { revision, .. } | Call::Page { revision, .. } if revision > 0 => Some(revision + 1),
        Call::Compact { revision } => Some(revision),
        _ => None,
    }
}

/// How far the operation's outcome shows the horizon to have come.
fn proven_horizon(operation: &Operation) -> Option<i64> {
    match (&operation.call, &operation.outcome) {
        (Call::Compact { .. }, Outcome::Answered(_)) | (_, Outcome::Compacted) => {
            fatal_horizon(&operation.call)
        }
        _ => None,
    }
}

/// `horizons` holds the committed compactions, in order. With retention, the master makes some itself.
pub fn check_horizons(history: &[Operation], horizons: &[i64], has_retention: bool) -> Checked {
    Invariant::AtMostOnce
        .require(horizons.is_sorted_by(|a, b| a < b), || format!("the horizons were {horizons:?}"))?;
    let compactions_at = |horizon| {
        history.iter().filter(
            move |operation| matches!(operation.call, Call::Compact { revision } if revision == horizon),
        )
    };
    let may_have_compacted =
        |operation: &Operation| matches!(operation.outcome, Outcome::Answered(_) | Outcome::Unknown);
    for &horizon in horizons {
        let explained = has_retention || compactions_at(horizon).any(may_have_compacted);
        Invariant::AtMostOnce
            .require(explained, || format!("no call explains the compaction at {horizon}"))?;
    }

    for (index, operation) in history.iter().enumerate() {
        let said = |what| move || operation.describe(index, what);
        match (&operation.outcome, fatal_horizon(&operation.call)) {
            (Outcome::Answered(_), Some(fatal)) => {
                let mut earlier = history.iter().filter(|other| other.returned < operation.called);
                let too_late = earlier.any(|other| proven_horizon(other) >= Some(fatal));
                Invariant::Linearizable
                    .require(!too_late, said("after the horizon was seen to have passed it"))?;
                if let Call::Compact { revision } = operation.call {
                    let answered = compactions_at(revision)
                        .filter(|other| matches!(other.outcome, Outcome::Answered(_)));
                    Invariant::NoLostWrite
                        .require(horizons.contains(&revision), said("but it was never committed"))?;
                    Invariant::Linearizable.require(answered.count() == 1, said("and so did another"))?;
                }
            }
            (Outcome::Compacted, fatal) => {
                let past_it = horizons.iter().filter(|&&horizon| fatal.is_some_and(|fatal| horizon >= fatal));
                let by_master = has_retention && past_it.clone().next().is_some();
                let mut causes = past_it.flat_map(|&horizon| compactions_at(horizon));
                let caused =
                    causes.any(|cause| may_have_compacted(cause) && cause.called < operation.returned);
                Invariant::Linearizable
                    .require(caused || by_master, said("before any compaction past it"))?;
            }
            _ => {}
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::checks::Answer;

    const COMPACT: Call = Call::Compact { revision: 5 };
    const PAST: Call = Call::Get { keys: 0..1, revision: 3, serializable: false };
    const ANSWERED: Outcome =
        Outcome::Answered(Answer { revision: 9, wrote: false, pairs: Vec::new(), count: 0 });

    /// Each call lasts `length` moments, and the next starts two moments after it did.
    fn check<const N: usize>(
        calls: [(Call, Outcome); N],
        length: u64,
        horizons: &[i64],
    ) -> Result<(), Invariant> {
        let operation = |((call, outcome), i): ((Call, Outcome), u64)| Operation {
            call,
            called: 2 * i,
            returned: 2 * i + length,
            floor: 0,
            outcome,
        };
        let history: Vec<_> = calls.into_iter().zip(0..).map(operation).collect();
        check_horizons(&history, horizons, false).map_err(|violation| violation.invariant)
    }

    #[test]
    fn an_unknown_compaction_may_take_effect_late_but_not_come_undone() {
        let (unknown, refused) = ((COMPACT, Outcome::Unknown), (PAST, Outcome::Compacted));
        assert_eq!(check([unknown.clone(), (PAST, ANSWERED), refused.clone()], 1, &[5]), Ok(()));
        assert_eq!(
            check([unknown.clone(), refused.clone(), (PAST, ANSWERED)], 1, &[5]),
            Err(Invariant::Linearizable)
        );
        assert_eq!(check([refused.clone(), unknown.clone()], 1, &[5]), Err(Invariant::Linearizable));
        assert_eq!(check([unknown, refused], 1, &[]), Err(Invariant::Linearizable));
    }

    #[test]
    fn a_compaction_is_committed_once_if_answered_and_never_if_failed() {
        assert_eq!(check([(COMPACT, ANSWERED), (PAST, ANSWERED)], 9, &[5]), Ok(()));
        assert_eq!(check([(COMPACT, ANSWERED), (PAST, ANSWERED)], 1, &[5]), Err(Invariant::Linearizable));
        assert_eq!(check([(COMPACT, ANSWERED), (COMPACT, ANSWERED)], 9, &[5]), Err(Invariant::Linearizable));
        assert_eq!(check([(COMPACT, ANSWERED)], 1, &[]), Err(Invariant::NoLostWrite));
        assert_eq!(check([(COMPACT, Outcome::Failed)], 1, &[5]), Err(Invariant::AtMostOnce));
    }
}
