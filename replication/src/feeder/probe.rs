//! Answers openraft's probes from the result of the syncup, which saves a round trip for each.
//!
//! openraft looks for the matchpoint by a binary search, but the syncup has found it already. The danger in
//! answering for the replica is that openraft takes a reply as proof that the replica still follows this
//! master, and linearizable reads rely on that. Only two replies are not taken as such proof, so only those
//! are made up:
//!
//! - a conflict strictly before the entry that the probe follows;
//! - a match at exactly the entry that the probe follows, when the probe carries further entries.

use matchpoint_vlsn::{EntryId, Term, Vlsn};

/// What a probe asks: whether the replica has `previous`, and if so to take the entries after it.
#[derive(Clone, Copy)]
pub(crate) struct Probe {
    pub term: Term,
    pub previous: Option<EntryId>,
    pub has_entries: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum LocalReply {
    Lacks(Vlsn),
    Has(EntryId),
}

/// What the syncup found out about the replica.
#[derive(Clone, Copy)]
pub(crate) struct SyncupResult {
    /// The replica durably has the master's entries up to here, and not the next.
    pub matchpoint: Option<Vlsn>,
    pub master_term: Term,
    /// A match is made up only for a replica in the master's own term. One in a later term may have the
    /// entries from another master, and counting them could commit what that master goes on to
    /// overwrite. One in an earlier term may yet be rolled back by a master in between.
    pub replica_term: Term,
}

impl SyncupResult {
    /// `None` if the replica has to answer. `reported` is the last match that openraft was given.
    pub fn answer(&self, probe: Probe, reported: Option<Vlsn>) -> Option<LocalReply> {
        let previous =
            probe.previous.filter(|_| probe.term == self.master_term && self.replica_term <= probe.term)?;
        let first_lacking = Vlsn::after(self.matchpoint);
        if previous.vlsn > first_lacking {
            return Some(LocalReply::Lacks(first_lacking));
        }
        let advances = previous.vlsn < first_lacking && Some(previous.vlsn) > reported;
        (probe.has_entries && advances && self.replica_term == probe.term)
            .then_some(LocalReply::Has(previous))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KNOWN: SyncupResult =
        SyncupResult { matchpoint: Some(Vlsn(10)), master_term: Term(3), replica_term: Term(3) };

    fn probe(previous: u64) -> Probe {
        Probe { term: Term(3), previous: Some(EntryId::new(1, previous)), has_entries: true }
    }

    #[test]
    fn probes_on_either_side_of_the_matchpoint_are_answered() {
        assert_eq!(KNOWN.answer(probe(12), None), Some(LocalReply::Lacks(Vlsn(11))));
        assert_eq!(KNOWN.answer(probe(10), Some(Vlsn(9))), Some(LocalReply::Has(EntryId::new(1, 10))));
    }

    #[test]
    fn no_answer_is_made_up_that_openraft_would_count_as_contact() {
        assert_eq!(KNOWN.answer(probe(11), None), None);
        assert_eq!(KNOWN.answer(Probe { has_entries: false, ..probe(10) }, None), None);
        assert_eq!(KNOWN.answer(Probe { previous: None, ..probe(0) }, None), None);
    }

    #[test]
    fn a_probe_that_would_not_advance_goes_to_the_replica() {
        assert_eq!(KNOWN.answer(probe(8), Some(Vlsn(8))), None);
    }

    #[test]
    fn nothing_is_answered_across_terms() {
        assert_eq!(SyncupResult { replica_term: Term(2), ..KNOWN }.answer(probe(8), None), None);
        assert_eq!(SyncupResult { replica_term: Term(4), ..KNOWN }.answer(probe(8), None), None);
        assert_eq!(KNOWN.answer(Probe { term: Term(2), ..probe(8) }, None), None);
    }
}
