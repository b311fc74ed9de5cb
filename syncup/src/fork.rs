//! Notices that a master lacks entries that a replica knows to be committed.
//!
//! Raft rules that out, but only while no voter forgets. One that starts from an old copy of its directory has
//! forgotten entries and votes, and may help to elect such a master. The group's history then has a *fork*.
//!
//! Most forks show in the term tables: the master has another entry where the replica has a committed one.
//! But a forgotten vote can also give one term two masters, whose entries then have the same ids. So each
//! master draws a random *stamp* for its term. Stamps outlive the entries, which the master may have purged.

use std::collections::BTreeMap;

use matchpoint_vlsn::{Term, TermTable, Vlsn};

use crate::plan::matchpoint;

/// A node keeps the stamps of this many terms.
const MAX_STAMPS: usize = 256;

/// The number that the master of each of the latest terms drew.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stamps(BTreeMap<Term, u64>);

impl Stamps {
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (Term, u64)> {
        self.0.iter().map(|(&term, &stamp)| (term, stamp))
    }

    pub fn insert(&mut self, term: Term, stamp: u64) {
        self.0.insert(term, stamp);
        if self.0.len() > MAX_STAMPS {
            self.0.pop_first();
        }
    }

    /// The terms that had one master for these stamps, and another for `other`.
    pub fn twin_terms(&self, other: &Self) -> impl Iterator<Item = Term> {
        let differs = |(term, stamp): &(Term, u64)| other.0.get(term).is_some_and(|theirs| theirs != stamp);
        self.iter().filter(differs).map(|(term, _)| term)
    }
}

impl FromIterator<(Term, u64)> for Stamps {
    fn from_iter<I: IntoIterator<Item = (Term, u64)>>(pairs: I) -> Self {
        let mut stamps = Self::default();
        pairs.into_iter().for_each(|(term, stamp)| stamps.insert(term, stamp));
        stamps
    }
}

/// One node's history.
#[derive(Clone, Copy, Debug)]
pub struct History<'a> {
    pub terms: &'a TermTable,
    pub stamps: &'a Stamps,
    pub committed: Option<Vlsn>,
    /// For a master, the term that it won. For a replica, a term no earlier than any in which it has learned of
    /// a commit.
    pub term: Term,
}

/// The first VLSN at which both tables have an entry, with different terms.
pub fn first_conflict(one: &TermTable, other: &TermTable) -> Option<Vlsn> {
    let starts = one.spans().iter().chain(other.spans()).map(|span| span.first);
    starts.filter(|&vlsn| one.id_of(vlsn).zip(other.id_of(vlsn)).is_some_and(|(a, b)| a != b)).min()
}

/// The first of the replica's entries that must not give way to the master's log, though that lacks it.
///
/// It never answers for a group in which nobody has forgotten anything, however late the master's summary is.
pub fn fork(master: History, replica: History) -> Option<Vlsn> {
    // The master's own term counts even before its first entry is logged.
    let is_masters = |term: &Term| *term == master.term || master.terms.span_of(*term).is_some();
    let mut twins = replica.stamps.twin_terms(master.stamps).filter(is_masters);
    let of_twin_term = twins.find_map(|term| replica.terms.span_of(term)).map(|span| span.first);

    let is_committed = |vlsn: &Vlsn| Some(*vlsn) <= replica.committed;
    let contradicted = first_conflict(master.terms, replica.terms)
        .filter(is_committed)
        .filter(|&vlsn| Some(vlsn) <= master.committed);

    // A master has all that was committed before its term. It may have logged more of its own term's entries
    // since the summary, so those prove nothing.
    let next = Vlsn::after(matchpoint(master.terms, replica.terms));
    let is_known = master.terms.id_of(next).is_some() || master.terms.last().map(|id| id.vlsn) < Some(next);
    let is_earlier = replica.terms.id_of(next).is_some_and(|id| id.term < master.term);
    let lacking = Some(next).filter(is_committed).filter(|_| master.term >= replica.term);

    [of_twin_term, contradicted, lacking.filter(|_| is_known && is_earlier)].into_iter().flatten().min()
}

#[cfg(test)]
mod tests {
    use matchpoint_vlsn::EntryId;

    use super::*;

    /// A log with one digit for each entry's term, how many entries are committed, and the node's term.
    type Node = (&'static str, u64, u64);

    fn fork_of(master: Node, replica: Node, stamps: [&[(u64, u64)]; 2]) -> Option<u64> {
        let table = |log: &str| {
            let mut table = TermTable::default();
            for (term, vlsn) in log.bytes().zip(0..) {
                table.push(EntryId::new(u64::from(term - b'0'), vlsn)).unwrap();
            }
            table
        };
        let nodes = [master, replica];
        let tables = nodes.map(|(log, ..)| table(log));
        let stamps = stamps.map(|pairs| pairs.iter().map(|&(term, stamp)| (Term(term), stamp)).collect());
        let history = |side: usize| History {
            terms: &tables[side],
            stamps: &stamps[side],
            committed: nodes[side].1.checked_sub(1).map(Vlsn),
            term: Term(nodes[side].2),
        };
        fork(history(0), history(1)).map(|vlsn| vlsn.0)
    }

    #[test]
    fn a_fork_is_found_in_the_term_tables() {
        for (why, master, replica, expected) in [
            ("the VLSNs are reused", ("01222", 5, 2), ("0111", 4, 1), 2),
            ("the master has committed nothing yet", ("012", 0, 2), ("0111", 4, 1), 2),
            ("the master has logged nothing yet", ("01", 2, 2), ("0111", 3, 2), 2),
            ("the master's term is the earlier", ("0122", 4, 2), ("0133", 4, 3), 2),
        ] {
            assert_eq!(fork_of(master, replica, [&[], &[]]), Some(expected), "{why}");
        }
    }

    #[test]
    fn what_raft_allows_is_no_fork() {
        for (why, master, replica) in [
            ("the replica is behind", ("01222", 5, 2), ("01", 2, 1)),
            ("the replica is empty", ("01222", 5, 2), ("", 0, 0)),
            ("its tail never committed", ("0122", 4, 2), ("01111", 2, 1)),
            ("the summary is late", ("012", 3, 2), ("01222", 5, 2)),
            ("the summary is from before the first entry", ("01", 2, 2), ("0122", 4, 2)),
            ("the master is deposed", ("0111", 2, 1), ("0122", 4, 2)),
            ("an older term's entry was committed after it", ("013", 2, 3), ("0124", 4, 4)),
        ] {
            assert_eq!(fork_of(master, replica, [&[(1, 7)], &[(1, 7), (2, 9)]]), None, "{why}");
        }
    }

    #[test]
    fn a_term_with_two_masters_is_found_by_its_stamps() {
        let twins: [&[_]; 2] = [&[(1, 7), (2, 8)], &[(1, 7), (2, 9)]];
        assert_eq!(fork_of(("012222", 6, 2), ("0122", 4, 2), twins), Some(2));
        assert_eq!(fork_of(("012223", 6, 3), ("0122", 2, 2), twins), Some(2));
        assert_eq!(fork_of(("012222", 6, 2), ("01", 2, 2), twins), None, "it has none of that term");
        assert_eq!(fork_of(("013", 3, 3), ("0122", 2, 2), twins), None, "a rollback removes them");
    }

    #[test]
    fn only_the_latest_stamps_are_kept() {
        let stamps: Stamps = (0..1000).map(|term| (Term(term), term)).collect();
        assert_eq!((stamps.iter().len(), stamps.iter().last()), (MAX_STAMPS, Some((Term(999), 999))));
    }
}
