//! Checks what the transaction workload was told against the committed entries.

use std::collections::{BTreeMap, BTreeSet};

use matchpoint_client::{Durability, Error, Token, TokenStatus};
use matchpoint_vlsn::EntryId;

use super::committed::Committed;
use super::lists::{ListTransaction, check_lists};
use super::{Checked, Invariant, Violation};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fate {
    Done,
    Failed,
    #[default]
    Unknown,
}

impl Fate {
    pub fn of<T>(result: &Result<T, Error>) -> Self {
        match result {
            Ok(_) | Err(Error::TooFewAcknowledgements(_)) => Self::Done,
            Err(Error::Unknown(_)) => Self::Unknown,
            Err(_) => Self::Failed,
        }
    }

    /// Whether a call with this fate may have taken effect `times` times.
    pub(super) fn allows(self, times: usize) -> bool {
        matches!((self, times), (Self::Done | Self::Unknown, 1) | (Self::Failed | Self::Unknown, 0))
    }
}

/// One put outside any transaction. Its key is `note` followed by its index, so no other write touches it.
#[derive(Default)]
pub struct SingleWrite {
    pub durability: Durability,
    pub fate: Fate,
    pub token: Option<Token>,
    /// What nodes have said of the token.
    pub statuses: Vec<TokenStatus>,
}

#[derive(Default)]
pub struct TransactionHistory {
    pub list_transactions: Vec<ListTransaction>,
    pub single_writes: Vec<SingleWrite>,
    pub increments: Vec<Fate>,
    /// What the increments have left the counter at.
    pub sums: Vec<i64>,
    pub numbers: Vec<i64>,
    /// What a client could tell by itself to be wrong.
    pub violations: Vec<Violation>,
}

impl SingleWrite {
    fn check(&self, index: usize, committed: &Committed) -> Checked {
        let Self { durability, fate, token, statuses } = self;
        let entries: Vec<_> =
            committed.records.versions(&format!("note{index}.")).map(|(_, stored)| stored.entry).collect();
        let said = |what: &str| {
            format!(
                "single write {index} is {fate:?} at {durability:?} with {token:?}, and is in {entries:?}: {what}"
            )
        };
        let Some(id) = token.map(|token| EntryId::new(token.term, token.vlsn)) else {
            return Invariant::ExactlyOnce.require(fate.allows(entries.len()), || said("that does not fit"));
        };
        Invariant::ExactlyOnce.require(entries.len() <= 1, || said("that is twice"))?;
        let stands = committed.entries.get(id.vlsn.0 as usize).is_some_and(|entry| entry.id == id);
        Invariant::NoLostWrite
            .require(stands || durability.is_local(), || said("its entry was never committed"))?;
        Invariant::Tokens.require(entries.first().is_some_and(|&entry| entry <= id) == stands, || {
            said("its token differs")
        })?;
        let truth = if stands { TokenStatus::Committed } else { TokenStatus::RolledBack };
        let lie = statuses.iter().find(|status| ![truth, TokenStatus::Pending].contains(status));
        Invariant::Tokens.require(lie.is_none(), || said(&format!("a node said {lie:?}")))
    }
}

fn number(value: &[u8]) -> i64 {
    String::from_utf8_lossy(value).parse().expect("it is a number")
}

impl TransactionHistory {
    pub fn check(&self, committed: &Committed) -> Checked {
        self.violations.first().cloned().map_or(Ok(()), Err)?;
        let records = &committed.records;
        let total: i64 = records.newest("account").values().map(|value| number(value)).sum();
        Invariant::Balance.require(total == 0, || format!("the accounts end with a total of {total}"))?;

        let lists: BTreeMap<_, _> = records
            .newest("list")
            .into_iter()
            .map(|(key, list)| (key, ListTransaction::parse(&list)))
            .collect();
        check_lists(&self.list_transactions, &lists)?;

        let counter = records.newest("counter").values().map(|value| number(value)).sum::<i64>() as usize;
        let [done, unknown] = [Fate::Done, Fate::Unknown]
            .map(|fate| self.increments.iter().filter(|&&own| own == fate).count());
        Invariant::ExactlyOnce.require((done..=done + unknown).contains(&counter), || {
            format!(
                "the counter is at {counter}, after {done} increments and {unknown} with an unknown outcome"
            )
        })?;
        for (what, given) in [("the sequence", &self.numbers), ("the counter", &self.sums)] {
            let distinct = given.iter().collect::<BTreeSet<_>>().len();
            Invariant::ExactlyOnce.require(distinct == given.len(), || format!("{what} gave {given:?}"))?;
        }
        self.single_writes.iter().enumerate().try_for_each(|(index, write)| write.check(index, committed))
    }
}
