//! Ends openraft's search for the matchpoint with the result of the syncup.
//!
//! openraft probes at the end of the master's log, and searches backwards if the replica has less. Each probe costs
//! a round trip and carries entries, and one that lands among dead entries rolls back only some of them. The syncup
//! has found the matchpoint already. So the master answers a probe beyond it with a conflict, and hints where to
//! probe next.
//!
//! The danger in answering for the replica is that openraft takes a reply as proof that the replica still follows
//! this master, and linearizable reads rely on that. Only a conflict strictly before the entry that the probe
//! follows is not taken as such proof, so nothing else is made up. A hint acknowledges nothing.

use matchpoint_vlsn::{EntryId, Vlsn};
use openraft::raft::{AppendError, ConflictHint};

use crate::raft::types::{Types, raft_id};

/// What the syncup found out about the replica.
#[derive(Clone, Copy)]
pub(crate) struct SyncupResult {
    /// The replica has the master's entries up to here, and not the next.
    pub matchpoint: Option<Vlsn>,
    /// The replica is in a later term, and has to say so itself.
    pub is_in_later_term: bool,
}

impl SyncupResult {
    /// The entry at which a probe that follows `previous` conflicts. `None` if the replica has to answer.
    pub fn local_conflict(&self, previous: Option<EntryId>) -> Option<Vlsn> {
        let first_lacking = Vlsn::after(self.matchpoint);
        (!self.is_in_later_term && previous?.vlsn > first_lacking).then_some(first_lacking)
    }
}

/// A conflict at `at`, after which openraft probes right after `matchpoint`.
pub(crate) fn conflict_with_hint(at: EntryId, matchpoint: Option<EntryId>) -> AppendError<Types> {
    let hint = ConflictHint::new(Vec::from_iter(matchpoint.map(raft_id)));
    AppendError::Conflict { log_id: raft_id(at), hint: Some(hint) }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KNOWN: SyncupResult = SyncupResult { matchpoint: Some(Vlsn(10)), is_in_later_term: false };

    fn after(vlsn: u64) -> Option<EntryId> {
        Some(EntryId::new(1, vlsn))
    }

    #[test]
    fn a_probe_beyond_the_matchpoint_is_answered() {
        assert_eq!(KNOWN.local_conflict(after(12)), Some(Vlsn(11)));
        assert_eq!(SyncupResult { matchpoint: None, ..KNOWN }.local_conflict(after(1)), Some(Vlsn(0)));
    }

    #[test]
    fn no_answer_is_made_up_that_openraft_would_count_as_contact() {
        for previous in [None, after(9), after(10), after(11)] {
            assert_eq!(KNOWN.local_conflict(previous), None);
        }
    }

    #[test]
    fn a_replica_in_a_later_term_answers_for_itself() {
        assert_eq!(SyncupResult { is_in_later_term: true, ..KNOWN }.local_conflict(after(12)), None);
    }
}
