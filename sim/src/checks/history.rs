//! Checks that the clients' history is linearizable.
//!
//! Revisions name the order that the store claims, so there is no need to search for one. The
//! committed log gives the state at each revision. The history is linearizable in that order if:
//!
//! 1. each answer is what the call gives when it runs on the state that its revision names;
//! 2. no call is placed before a revision that had been returned when it was made;
//! 3. each revision is the work of exactly one call, which was acknowledged with that revision or
//!    has an unknown outcome. A call with an unknown outcome may take effect at any time after it was
//!    made, or never.
//!
//! The log is only a witness. If it were wrong, the answers would not fit it.

use std::collections::BTreeMap;
use std::fmt;

use super::model::{Answer, Call, State, key};
use super::{Checked, Invariant};

#[derive(Clone, Debug)]
pub struct Operation {
    pub call: Call,
    /// When it was made and when it returned, in one order over all clients.
    pub called: u64,
    pub returned: u64,
    /// The newest revision that a linearizable call had returned when it was made.
    pub floor: i64,
    pub outcome: Outcome,
}

#[derive(Clone, Debug)]
pub enum Outcome {
    Answered(Answer),
    Compacted,
    /// The node said that it was not applied, for want of a master or of room.
    Failed,
    /// Any other refusal. No call of the workload deserves one.
    Refused(String),
    Unknown,
}

impl Operation {
    pub(super) fn describe(&self, index: usize, complaint: &str) -> String {
        format!("#{index} {} => {}, {complaint}", self.call, self.outcome)
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Answered(answer) => answer.fmt(f),
            Self::Compacted => f.write_str("compacted"),
            Self::Failed => f.write_str("failed"),
            Self::Refused(message) => write!(f, "refused: {message}"),
            Self::Unknown => f.write_str("unknown"),
        }
    }
}

/// `states` holds the committed state at revisions 1, 2 and so on.
pub fn check_history(history: &[Operation], states: &[State]) -> Checked {
    let mut authors = BTreeMap::new();
    for (index, operation) in history.iter().enumerate() {
        let said = |what: &str| operation.describe(index, what);
        let answer = match &operation.outcome {
            Outcome::Answered(answer) => answer,
            Outcome::Refused(_) => {
                return Err(Invariant::Linearizable.broken(said("which no state explains")));
            }
            _ => continue,
        };
        let invariant = if answer.wrote { Invariant::NoLostWrite } else { Invariant::Linearizable };
        let basis = answer.revision - i64::from(answer.wrote);
        let committed = basis >= 1 && answer.revision as usize <= states.len();
        invariant.require(committed, || said("but that revision was never committed"))?;

        let (expected, after) = operation.call.run(&states[..basis as usize]);
        if answer.wrote {
            let is_author = after == states[answer.revision as usize - 1]
                && authors.insert(answer.revision, index).is_none();
            invariant.require(is_author, || said("but that revision holds another write"))?;
        }
        Invariant::Linearizable
            .require(*answer == expected, || said(&format!("but should have {expected}")))?;
        let in_order = basis >= operation.floor || !operation.call.is_linearizable();
        Invariant::Linearizable
            .require(in_order, || said(&format!("after revision {} was returned", operation.floor)))?;
    }
    // The keys of leases, locks and imports have checks of their own.
    let own_keys = |revision: usize| states[revision - 1].range(key(0)..key(999));
    let is_left = |&revision: &usize| {
        !authors.contains_key(&(revision as i64)) && !own_keys(revision).eq(own_keys(revision - 1))
    };
    explain_remaining(history, states, (2..=states.len()).filter(is_left))
}

/// Gives each of `revisions` a call with an unknown outcome of its own. Two deletes may each explain
/// the same revision, so this is a bipartite matching.
fn explain_remaining(
    history: &[Operation],
    states: &[State],
    revisions: impl Iterator<Item = usize>,
) -> Checked {
    let explains = |operation: &Operation, revision: usize| {
        let (answer, after) = operation.call.run(&states[..revision - 1]);
        answer.wrote && after == states[revision - 1] && revision as i64 > operation.floor
    };
    let (mut candidates, mut assigned) = (BTreeMap::new(), BTreeMap::new());
    for revision in revisions {
        let unknown = (0..history.len()).filter(|&index| matches!(history[index].outcome, Outcome::Unknown));
        candidates.insert(revision, unknown.filter(|&index| explains(&history[index], revision)).collect());
        Invariant::AtMostOnce.require(
            assign(revision, &candidates, &mut assigned, &mut Vec::new()),
            || match history.iter().position(|operation| explains(operation, revision)) {
                Some(index) => {
                    format!("revision {revision} is the work of #{index} => {}", history[index].outcome)
                }
                None => format!("no call explains revision {revision}"),
            },
        )?;
    }
    Ok(())
}

/// Finds `revision` a call, moving other revisions to other calls if need be.
fn assign(
    revision: usize,
    candidates: &BTreeMap<usize, Vec<usize>>,
    assigned: &mut BTreeMap<usize, usize>,
    tried: &mut Vec<usize>,
) -> bool {
    for &call in &candidates[&revision] {
        if !tried.contains(&call) {
            tried.push(call);
            if assigned.get(&call).copied().is_none_or(|other| assign(other, candidates, assigned, tried)) {
                assigned.insert(call, revision);
                return true;
            }
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    fn put(key: u32, value: &'static str) -> Call {
        Call::Put { key, value: value.into() }
    }

    fn get(serializable: bool) -> Call {
        Call::Get { keys: 0..9, revision: 0, serializable }
    }

    fn committed(calls: &[Call]) -> Vec<State> {
        let mut states = vec![State::new()];
        calls.iter().for_each(|call| states.push(call.run(&states).1));
        states
    }

    fn answered(call: Call, basis: &[State]) -> (Call, Outcome) {
        let answer = call.run(basis).0;
        (call, Outcome::Answered(answer))
    }

    /// Checks calls that were made one after another.
    fn check(calls: Vec<(Call, Outcome)>, states: &[State]) -> Result<(), Invariant> {
        let mut newest = 0;
        let operation = |((call, outcome), called): ((Call, Outcome), u64)| {
            let floor = newest;
            if let Outcome::Answered(answer) = &outcome {
                newest = newest.max(answer.revision);
            }
            Operation { call, called: 2 * called, returned: 2 * called + 1, floor, outcome }
        };
        let history: Vec<_> = calls.into_iter().zip(0..).map(operation).collect();
        check_history(&history, states).map_err(|violation| violation.invariant)
    }

    #[test]
    fn a_stale_read_is_caught_unless_it_is_serializable() {
        let states = committed(&[put(0, "a")]);
        let history = |serializable| {
            vec![answered(put(0, "a"), &states[..1]), answered(get(serializable), &states[..1])]
        };
        assert_eq!(check(history(false), &states), Err(Invariant::Linearizable));
        assert_eq!(check(history(true), &states), Ok(()));
    }

    #[test]
    fn an_acknowledged_write_must_be_at_its_revision() {
        let history = || vec![answered(put(0, "a"), &committed(&[])), (put(0, "b"), Outcome::Unknown)];
        assert_eq!(check(history(), &committed(&[])), Err(Invariant::NoLostWrite));
        assert_eq!(check(history(), &committed(&[put(0, "b")])), Err(Invariant::NoLostWrite));
    }

    #[test]
    fn an_unknown_write_may_take_effect_late_or_never_but_not_twice_or_early() {
        let (a, b) = (put(0, "a"), put(0, "b"));
        let history = || vec![(a.clone(), Outcome::Unknown), answered(b.clone(), &committed(&[]))];
        assert_eq!(check(history(), &committed(std::slice::from_ref(&b))), Ok(()));
        assert_eq!(check(history(), &committed(&[b.clone(), a.clone()])), Ok(()));
        assert_eq!(
            check(history(), &committed(&[b.clone(), a.clone(), a.clone()])),
            Err(Invariant::AtMostOnce)
        );

        let states = committed(std::slice::from_ref(&a));
        let seen_before_it_was_made = vec![answered(get(false), &states), (a.clone(), Outcome::Unknown)];
        assert_eq!(check(seen_before_it_was_made, &states), Err(Invariant::AtMostOnce));
        assert_eq!(check(vec![(a, Outcome::Failed)], &states), Err(Invariant::AtMostOnce));
    }

    #[test]
    fn unknown_deletes_are_matched_to_revisions_in_whatever_way_fits() {
        let (wide, narrow) = (Call::Delete { keys: 0..2 }, Call::Delete { keys: 0..1 });
        let states = committed(&[put(0, "a"), narrow.clone(), put(1, "b"), wide.clone()]);
        let history = [wide, narrow, put(0, "a"), put(1, "b")].map(|call| (call, Outcome::Unknown));
        assert_eq!(check(history.into(), &states), Ok(()));
    }
}
