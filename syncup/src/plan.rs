//! Compares a replica's log with its master's, and decides how the replica catches up.

use std::fmt;

use matchpoint_vlsn::{GroupId, OrNone, TermTable, Vlsn};

/// What one node tells another about its log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogSummary {
    pub group: GroupId,
    /// The oldest entry that the node can still feed. The newest is the last in `terms`.
    pub first: Vlsn,
    pub terms: TermTable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plan {
    /// The replica's log ends at the matchpoint.
    Stream { matchpoint: Option<Vlsn> },
    /// The replica holds `dead_entries` after the matchpoint that the master lacks.
    RollBack { matchpoint: Option<Vlsn>, dead_entries: u64 },
    /// The master no longer has the entry after the matchpoint.
    Restore { matchpoint: Option<Vlsn>, master_first: Vlsn },
    /// The replica has lost entries that it acknowledged.
    Rejoin { matchpoint: Option<Vlsn>, acknowledged: Vlsn },
    /// The replica holds another group's data.
    Refuse { replica_group: GroupId },
}

/// The last VLSN at which two logs of one group agree.
///
/// One master writes all of a term's entries, and a node takes an entry only on top of the one that
/// it follows. So two logs agree up to the end of the shorter run of the newest term that both hold.
pub fn matchpoint(master: &TermTable, replica: &TermTable) -> Option<Vlsn> {
    replica.spans().iter().rev().find_map(|theirs| Some(master.span_of(theirs.term)?.last.min(theirs.last)))
}

/// Decides how a replica catches up. `acknowledged` is the last entry that it confirmed to this master.
pub fn plan(master: &LogSummary, replica: &LogSummary, acknowledged: Option<Vlsn>) -> Plan {
    if master.group != replica.group {
        return Plan::Refuse { replica_group: replica.group };
    }
    let matchpoint = matchpoint(&master.terms, &replica.terms);
    if let Some(acknowledged) = acknowledged.filter(|&vlsn| Some(vlsn) > matchpoint) {
        return Plan::Rejoin { matchpoint, acknowledged };
    }
    let next = Vlsn::after(matchpoint);
    if next < master.first {
        return Plan::Restore { matchpoint, master_first: master.first };
    }
    match Vlsn::after(replica.terms.last().map(|id| id.vlsn)).0 - next.0 {
        0 => Plan::Stream { matchpoint },
        dead_entries => Plan::RollBack { matchpoint, dead_entries },
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Stream { matchpoint } => write!(f, "matchpoint {}, stream", OrNone(matchpoint)),
            Self::RollBack { matchpoint, dead_entries } => {
                let noun = if dead_entries == 1 { "entry" } else { "entries" };
                write!(f, "matchpoint {}, roll back {dead_entries} {noun}, then stream", OrNone(matchpoint))
            }
            Self::Restore { matchpoint, master_first } => write!(
                f,
                "matchpoint {}, but the master's log starts at VLSN {master_first}; network restore",
                OrNone(matchpoint)
            ),
            Self::Rejoin { matchpoint, acknowledged } => write!(
                f,
                "matchpoint {}, but the replica acknowledged VLSN {acknowledged}; it has lost data and must rejoin",
                OrNone(matchpoint)
            ),
            Self::Refuse { replica_group } => write!(f, "refused, the replica is in group {replica_group}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use matchpoint_vlsn::EntryId;

    use super::*;

    /// A log written as one digit per entry, its term.
    fn log(terms: &str) -> LogSummary {
        let mut table = TermTable::default();
        for (vlsn, term) in terms.bytes().enumerate() {
            table.push(EntryId::new(u64::from(term - b'0'), vlsn as u64)).unwrap();
        }
        LogSummary { group: GroupId(7), first: Vlsn(0), terms: table }
    }

    #[test]
    fn the_plan_follows_from_the_two_term_tables() {
        for (master, replica, expected) in [
            ("0112", "", "matchpoint none, stream"),
            ("0112", "01", "matchpoint 1, stream"),
            ("0112", "0112", "matchpoint 3, stream"),
            ("0112", "0111", "matchpoint 2, roll back 1 entry, then stream"),
            ("012", "011111", "matchpoint 1, roll back 4 entries, then stream"),
            ("011145", "01223", "matchpoint 1, roll back 3 entries, then stream"),
            ("0224", "0113", "matchpoint 0, roll back 3 entries, then stream"),
            ("22", "11", "matchpoint none, roll back 2 entries, then stream"),
        ] {
            assert_eq!(plan(&log(master), &log(replica), None).to_string(), expected, "{master} {replica}");
        }
    }

    #[test]
    fn a_replica_behind_the_masters_range_needs_a_restore() {
        let master = LogSummary { first: Vlsn(3), ..log("01111") };
        assert_eq!(plan(&master, &log("011"), None), Plan::Stream { matchpoint: Some(Vlsn(2)) });
        let restore = Plan::Restore { matchpoint: Some(Vlsn(1)), master_first: Vlsn(3) };
        assert_eq!(plan(&master, &log("01"), None), restore);
    }

    #[test]
    fn a_replica_that_lost_acknowledged_entries_must_rejoin() {
        let rejoin = Plan::Rejoin { matchpoint: Some(Vlsn(1)), acknowledged: Vlsn(2) };
        assert_eq!(plan(&log("0111"), &log("01"), Some(Vlsn(2))), rejoin);
        assert!(matches!(plan(&log("0111"), &log("011"), Some(Vlsn(2))), Plan::Stream { .. }));
    }

    #[test]
    fn another_groups_log_is_refused_however_alike() {
        let replica = LogSummary { group: GroupId(8), ..log("011") };
        assert_eq!(plan(&log("011"), &replica, None), Plan::Refuse { replica_group: GroupId(8) });
    }
}
