//! Decides which entries make up the group's history, and how much of each log belongs to it.
//!
//! The history is that of the log which would win an election. It includes that log's entries past its last
//! commit marker, since their writers may have been told of success. Any other log belongs to it as far as it
//! is committed, or agrees with the winner.
//!
//! If two logs have committed different entries, there are two histories. They are never mixed: the log that
//! comes first is followed, and the other counts only up to the fork.

use matchpoint_syncup::{first_conflict, matchpoint};
use matchpoint_vlsn::{TermTable, Vlsn};

/// What one log says of the history.
#[derive(Clone, Debug)]
pub(super) struct Claim {
    pub terms: TermTable,
    pub committed: Option<Vlsn>,
    /// The VLSN after its last entry. Damaged entries may take it past `terms`.
    pub end: Vlsn,
}

/// How one log stands to the history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Share {
    /// Its entries before this one are the history's.
    pub end: Vlsn,
    /// Where it leaves the history for another, if it does.
    pub fork: Option<Vlsn>,
}

/// `twin_from` gives the first VLSN from which two logs have different entries under the same ids.
pub(super) fn shares(claims: &[Claim], twin_from: impl Fn(usize, usize) -> Option<Vlsn>) -> Vec<Share> {
    let conflict = |one: usize, other: usize| {
        first_conflict(&claims[one].terms, &claims[other].terms)
            .filter(|&vlsn| Some(vlsn) <= claims[other].committed)
    };
    let mut followed = Vec::new();
    let mut forks = Vec::new();
    for (one, claim) in claims.iter().enumerate() {
        let fork_from = |&other: &usize| {
            [conflict(one, other).filter(|&vlsn| Some(vlsn) <= claim.committed), twin_from(one, other)]
        };
        let fork = followed.iter().flat_map(fork_from).flatten().min();
        followed.extend(fork.is_none().then_some(one));
        forks.push(fork);
    }

    // What another log has committed replaces a tail, even one of a later term.
    let without_dead_tail = |one: usize| {
        let mut claim = claims[one].clone();
        if let Some(dead) = followed.iter().filter_map(|&other| conflict(one, other)).min() {
            claim.terms.truncate_tail(dead.0.checked_sub(1).map(Vlsn));
            claim.end = dead;
        }
        claim
    };
    let live: Vec<_> = (0..claims.len()).map(without_dead_tail).collect();
    let Some(winner) = followed.iter().map(|&one| &live[one].terms).max_by_key(|terms| terms.last()) else {
        return Vec::new();
    };
    let share = |(claim, fork): (&Claim, Option<Vlsn>)| {
        let committed_end = Vlsn::after(claim.committed);
        let end = match fork {
            Some(fork) => fork.min(committed_end),
            None if claim.terms.last() == winner.last() => claim.end,
            None => committed_end.max(Vlsn::after(matchpoint(winner, &claim.terms))),
        };
        Share { end, fork }
    };
    live.iter().zip(forks).map(share).collect()
}

#[cfg(test)]
mod tests {
    use matchpoint_vlsn::EntryId;

    use super::*;

    /// One digit for each entry's term, `?` for an entry whose term is lost, and how many are committed.
    fn claim(&(log, committed): &(&str, u64)) -> Claim {
        let mut terms = TermTable::default();
        for (term, vlsn) in log.bytes().zip(0..).filter(|(term, _)| *term != b'?') {
            terms.skip_to(EntryId::new(u64::from(term - b'0'), vlsn)).unwrap();
        }
        Claim { terms, committed: committed.checked_sub(1).map(Vlsn), end: Vlsn(log.len() as u64) }
    }

    fn ends(logs: &[(&str, u64)], twin_from: Option<u64>) -> Vec<(u64, Option<u64>)> {
        let claims: Vec<_> = logs.iter().map(claim).collect();
        let shares = shares(&claims, |_, _| twin_from.map(Vlsn));
        shares.iter().map(|share| (share.end.0, share.fork.map(|vlsn| vlsn.0))).collect()
    }

    #[test]
    fn each_log_counts_as_far_as_it_is_the_historys() {
        for (why, logs, expected) in [
            ("an unconfirmed tail is kept", [("011", 2), ("01111", 2)], [3, 5]),
            ("a later term wins", [("01111", 2), ("012", 2)], [2, 3]),
            ("a committed entry beats a later term", [("013", 2), ("0122", 3)], [2, 4]),
            ("a damaged tail counts", [("011?", 2), ("011", 2)], [4, 3]),
            ("a damaged tail of a loser does not", [("01?", 2), ("0122", 2)], [2, 4]),
            ("a gap is filled from what is committed", [("0??2", 4), ("0111", 2)], [4, 2]),
        ] {
            assert_eq!(ends(&logs, None), expected.map(|end| (end, None)), "{why}");
        }
    }

    #[test]
    fn of_two_histories_the_first_is_followed() {
        let (holder, other, behind) = (("01111", 5), ("0122", 4), ("01", 2));
        assert_eq!(ends(&[behind, holder, other], None), [(2, None), (5, None), (2, Some(2))]);
        assert_eq!(ends(&[other, holder], None), [(4, None), (2, Some(2))]);
        assert_eq!(ends(&[("0122", 4), ("01222", 5)], Some(2)), [(4, None), (2, Some(2))]);
    }
}
