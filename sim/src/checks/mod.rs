//! The invariants: what must hold in every run.
//!
//! The committed log is the source of truth. It is decoded here, without the node's evaluation, into:
//!
//! - [`committed`]: the keys, events and leases at each revision.
//! - [`records`]: the records of every database.
//! - [`members`]: the membership.
//!
//! Nodes are checked against it after every step:
//!
//! - [`monitor`]: applied entries, contents and terms.
//! - [`audit`]: the log files, when a node starts and when the run ends.
//! - [`files`]: no file that something needs has been deleted.
//!
//! What clients were told is checked against it at the end:
//!
//! - [`history`] and [`horizon`]: linearizability, with [`model`] as the specification.
//! - [`transactions`] and [`lists`]: the native API, and strict serializability.
//! - [`watches`] and [`leases`].

mod audit;
mod committed;
mod files;
mod history;
mod horizon;
mod leases;
mod lists;
mod members;
mod model;
mod monitor;
mod records;
mod transactions;
mod watches;

use std::fmt;

pub use self::audit::is_readable;
pub use self::files::Backup;
pub use self::history::{Operation, Outcome};
pub use self::leases::{Clocks, LeaseHistory};
pub use self::lists::ListTransaction;
pub use self::model::{Answer, Call, Keys, key};
pub use self::monitor::Monitor;
pub use self::transactions::{Fate, SingleWrite, TransactionHistory};
pub use self::watches::WatchLog;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Invariant {
    Linearizable,
    NoLostWrite,
    AtMostOnce,
    CommittedEntries,
    SameContent,
    Members,
    OneMaster,
    TermsGrow,
    RollbackRules,
    IndexMatchesLog,
    NeededFiles,
    Counts,
    NoStrayDamage,
    Watches,
    LeasesOwnKeys,
    LeasesLast,
    LeasesEnd,
    Locks,
    Balance,
    Serializable,
    ExactlyOnce,
    Tokens,
    Prepared,
    Expiry,
    Access,
    NoPanic,
    NoHalt,
    Recovery,
    Liveness,
    /// A named scenario's own expectation.
    #[cfg(test)]
    Scenario,
}

impl fmt::Display for Invariant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Linearizable => "client histories are linearizable",
            Self::NoLostWrite => "no acknowledged write is lost",
            Self::AtMostOnce => "a write is applied at most once, and never if it was said to have failed",
            Self::CommittedEntries => "a committed VLSN has the same bytes everywhere, forever",
            Self::Members => "members change by safe steps, and to a protocol that all speak",
            Self::SameContent => "nodes at one revision have one content hash",
            Self::OneMaster => "a term has one master",
            Self::TermsGrow => "a node never forgets a term in which it knew a master",
            Self::RollbackRules => "the rollback rules hold",
            Self::IndexMatchesLog => "the VLSN index agrees with a scan of the log",
            Self::NeededFiles => "no file that is needed or protected is deleted",
            Self::Counts => "utilization counts equal a recount",
            Self::NoStrayDamage => "a node finds damage only where it was put",
            Self::Watches => {
                "a watch gets every event once, in order and by whole revisions, before any progress past it"
            }
            Self::LeasesOwnKeys => "a lease's keys go with it, in one revision",
            Self::LeasesLast => "a lease never ends early",
            Self::LeasesEnd => "an abandoned lease ends",
            Self::Locks => "a lock goes only to the first in line, while its lease lasts",
            Self::Balance => "transfers keep the bank's total",
            Self::Serializable => "serializable transactions have no cycle of dependencies",
            Self::ExactlyOnce => "a native write takes effect once, however often it is sent",
            Self::Tokens => "a token tells the truth about its write",
            Self::Prepared => "a prepared transaction ends as its coordinator decides",
            Self::Expiry => "a record lasts for its time to live, and then goes",
            Self::Access => "a user can do what it is permitted, and nothing from the revocation on",
            Self::NoPanic => "nothing panics",
            Self::NoHalt => "a node halts if its disk fails, and only then",
            Self::Recovery => "the group converges and takes writes once faults stop",
            Self::Liveness => "the group serves while faults that it can outlast go on",
            #[cfg(test)]
            Self::Scenario => "the scenario goes as written",
        })
    }
}

#[derive(Clone, Debug)]
pub struct Violation {
    pub invariant: Invariant,
    pub detail: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.invariant, self.detail)
    }
}

pub type Checked<T = ()> = Result<T, Violation>;

impl Invariant {
    pub fn broken(self, detail: impl ToString) -> Violation {
        Violation { invariant: self, detail: detail.to_string() }
    }

    pub fn require(self, holds: bool, detail: impl FnOnce() -> String) -> Checked {
        if holds { Ok(()) } else { Err(self.broken(detail())) }
    }
}
