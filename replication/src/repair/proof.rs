//! Decides when a node may give up entries that it cannot read.
//!
//! A damaged entry at the end of a log may have been committed with this node's acknowledgement. Cutting it off
//! would let the node vote for a candidate that lacks it. So the node first needs an *authority*: a log that is
//! certain to hold every entry of this node's that is committed, or can still be, on the strength of that
//! acknowledgement. What the authority lacks can go. There are three kinds:
//!
//! 1. **The log of a master** whose term is not before this node's. A master has every committed entry, and no
//!    later master has heard from this node.
//! 2. **A log that ends at or after this node's**, in Raft's order. This node could vote for it anyway.
//! 3. **The most up-to-date log of all the other voters.** A commit needs one of them, and so does any master
//!    that this node has acknowledged. Every one has to answer, under the id that the membership gives it, and
//!    know how its own log ends: a damaged, wiped or absent member proves nothing.

use matchpoint_engine::planted;
use matchpoint_syncup::LogSummary;
use matchpoint_vlsn::{EntryId, NodeId, Term, TermTable};

use crate::raft::members::MembersExt;
use crate::raft::types::Members;

/// What a member says of its log.
#[derive(Clone, Debug)]
pub(crate) struct LogReport {
    pub node: NodeId,
    pub term: Term,
    /// Whether it is the master of `term`, in touch with a quorum or not.
    pub is_master: bool,
    /// Whether `log` has every entry that the member has acknowledged and not rolled back.
    pub is_whole: bool,
    pub log: LogSummary,
}

/// What a node knows of itself when it looks for an authority.
pub(super) struct Claimant<'a> {
    pub node: NodeId,
    /// The term of its vote.
    pub term: Term,
    /// Its log ends no later than this.
    pub last: EntryId,
    /// The last membership that it knows to be committed, and each later one in its log.
    pub memberships: &'a [Members],
}

pub(super) fn find_authority<'a>(own: &Claimant, reports: &'a [LogReport]) -> Option<&'a TermTable> {
    let last = |report: &&LogReport| report.log.terms.last();
    let master = reports.iter().find(|report| report.is_master && report.term >= own.term);
    let ahead = reports.iter().filter(|report| last(report) >= Some(own.last)).max_by_key(last);

    let witnesses = || reports.iter().filter(|report| report.is_whole);
    let has_answered = |voter: u64| voter == own.node.0 || witnesses().any(|report| report.node.0 == voter);
    let is_covered = |members: &Members| {
        !members.has_quorum(|node| node == own.node) && members.voter_ids().all(has_answered)
    };
    let is_unanimous = !own.memberships.is_empty() && own.memberships.iter().all(is_covered);
    let best = witnesses().max_by_key(last).filter(|_| is_unanimous || planted!(DropTailOnOneAnswer));

    master.or(ahead).or(best).map(|report| &report.log.terms)
}

#[cfg(test)]
pub(super) mod tests {
    use matchpoint_vlsn::{GroupId, Vlsn};

    use super::*;
    use crate::testing::fixtures::members;

    /// A whole log that ends at VLSN `last` of `term`, on a replica in that term.
    pub fn report(node: u64, term: u64, last: u64) -> LogReport {
        let mut terms = TermTable::default();
        terms.skip_to(EntryId::new(term, last)).unwrap();
        let log = LogSummary { group: GroupId(1), first: Vlsn(0), terms };
        LogReport { node: NodeId(node), term: Term(term), is_master: false, is_whole: true, log }
    }

    #[test]
    fn only_a_master_a_later_log_or_all_other_voters_prove_an_entry_uncommitted() {
        let master = |report| LogReport { is_master: true, ..report };
        let damaged = |report| LogReport { is_whole: false, ..report };
        // Node 1 is in term 5, and its log ends at VLSN 20 of that term.
        for (voters, reports, expected) in [
            (&[1, 2, 3][..], vec![], None),
            (&[1, 2, 3], vec![report(2, 5, 19)], None),
            (&[1, 2, 3], vec![report(2, 5, 18), report(3, 5, 19)], Some((5, 19))),
            (&[1, 2, 3], vec![report(2, 5, 18), damaged(report(3, 5, 19))], None),
            // Node 3 has been wiped, and answers under a new id.
            (&[1, 2, 3], vec![report(2, 5, 18), report(9, 5, 19)], None),
            (&[1, 2, 3], vec![master(report(2, 5, 19))], Some((5, 19))),
            (&[1, 2, 3], vec![master(report(2, 4, 19))], None),
            (&[1, 2, 3], vec![report(2, 6, 19)], Some((6, 19))),
            (&[1, 2, 3], vec![damaged(report(2, 5, 20))], Some((5, 20))),
            (&[1, 2], vec![report(2, 5, 19)], Some((5, 19))),
            // A sole voter commits alone, whatever its read replica has.
            (&[1], vec![report(2, 5, 19)], None),
            // Node 5 may be a master that has counted node 1, and can still bring the entry to a third.
            (&[1, 2, 3, 4, 5], vec![report(2, 5, 19), report(3, 5, 19), report(4, 5, 19)], None),
        ] {
            let memberships = &[members(voters, &[])];
            let own = Claimant { node: NodeId(1), term: Term(5), last: EntryId::new(5, 20), memberships };
            let found = find_authority(&own, &reports).and_then(TermTable::last);
            assert_eq!(
                found,
                expected.map(|(term, last)| EntryId::new(term, last)),
                "{voters:?} {reports:?}"
            );
        }
    }
}
