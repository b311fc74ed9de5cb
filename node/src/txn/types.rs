//! The arguments and the results of a transaction's steps.
//!
//! An empty database name stands for `default`. Plain values, such as [`Record`] and [`Isolation`], are those
//! of the client library, so that a page of records reaches the wire without being converted.

use std::time::Duration;

use bytes::Bytes;
use matchpoint_client::limits::{
    DEFAULT_LOCK_TIMEOUT, DEFAULT_TRANSACTION_TIMEOUT, MAX_KEY_BYTES, MAX_TRANSACTION_TIMEOUT,
};
use matchpoint_client::v1::{self, RequestId};
use matchpoint_client::{Durability, Isolation, LockMode, Position, Record, Token};
use matchpoint_engine::Span;

use crate::error::{Error, Kind};
use crate::eval::check_size;
use crate::native::{check_name, check_span};
use crate::read::Consistency;

/// How a transaction is to run.
pub(crate) struct Options {
    /// Shown in errors, and in the lists of open and of prepared transactions. It may be empty.
    pub name: String,
    pub isolation: Isolation,
    /// How fresh its snapshot must be. Under read-committed, that holds for each read.
    pub consistency: Consistency,
    /// It may neither write nor lock.
    pub is_read_only: bool,
    /// It is [interrupted](super::Transaction::interruption) after this long.
    pub timeout: Duration,
    /// How long a step waits for a lock.
    pub lock_timeout: Duration,
    /// It is a brief one that the node runs itself, and is neither listed nor counted against the limit on
    /// memory.
    pub is_internal: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            name: String::new(),
            isolation: Isolation::Serializable,
            consistency: Consistency::default(),
            is_read_only: false,
            timeout: DEFAULT_TRANSACTION_TIMEOUT,
            lock_timeout: DEFAULT_LOCK_TIMEOUT,
            is_internal: false,
        }
    }
}

impl Options {
    pub(super) fn check(&self) -> Result<(), Error> {
        if !self.name.is_empty() {
            check_name("a transaction's name", &self.name)?;
        }
        for (what, given) in [("the time-out", self.timeout), ("the lock time-out", self.lock_timeout)] {
            if given > MAX_TRANSACTION_TIMEOUT {
                let limit_s = MAX_TRANSACTION_TIMEOUT.as_secs();
                return Err(Kind::Invalid.because(format!("{what} is at most {limit_s} s")));
            }
        }
        Ok(())
    }
}

/// Why a step failed, and what that means for its transaction.
#[derive(Debug)]
pub(crate) enum StepError {
    /// The step wrote nothing, and the transaction can go on.
    Refused(Error),
    /// The transaction is over. Drop it, to release its locks and its memory.
    Ended(Error),
}

impl From<StepError> for Error {
    fn from(error: StepError) -> Self {
        match error {
            StepError::Refused(error) | StepError::Ended(error) => error,
        }
    }
}

/// Asks for one page of the records in a range.
#[derive(Clone)]
pub(crate) struct Scan {
    pub database: String,
    pub keys: Span,
    /// From the last key to the first.
    pub reverse: bool,
    /// The last record of the page before.
    pub resume: Option<Position>,
    /// The most records in the page. With 0, only its size in bytes limits them.
    pub page_records: u32,
}

impl Scan {
    /// The first page of `keys`, in ascending order.
    pub fn new(database: String, keys: Span) -> Self {
        Self { database, keys, reverse: false, resume: None, page_records: 0 }
    }

    /// Refuses a scan that is malformed.
    pub fn check(&self) -> Result<(), Error> {
        check_span(&self.database, &self.keys)?;
        let resume_bytes = self.resume.as_ref().map_or(0, |position| position.key.len());
        check_size("the key to resume from", resume_bytes, MAX_KEY_BYTES)
    }

    /// The revision that the earlier pages were read at, if the scan names one.
    pub fn resumed_revision(&self) -> Option<u64> {
        self.resume.as_ref().map(|position| position.revision).filter(|&revision| revision > 0)
    }
}

/// The next records of a [`Scan`].
#[derive(Debug)]
pub(crate) struct Page {
    pub revision: u64,
    pub records: Vec<Record>,
    /// Whether records may follow. If so, this page has at least one.
    pub more: bool,
    /// Whether a key of the database may have many values.
    pub duplicates: bool,
}

/// One change to records. A `ttl_ms` counts from the commit, and with 0 the record never expires.
pub(crate) enum Mutation {
    /// Replaces the key's value. With duplicates, adds to its values.
    Put {
        database: String,
        key: Bytes,
        value: Bytes,
        ttl_ms: u64,
    },
    /// With duplicates, deletes all of the key's values.
    Delete {
        database: String,
        key: Bytes,
    },
    DeleteRange {
        database: String,
        keys: Span,
    },
    /// Replaces `expected` with `value`, where `None` stands for no record. It is declined if the key has
    /// another value.
    Swap {
        database: String,
        key: Bytes,
        expected: Option<Bytes>,
        value: Option<Bytes>,
        ttl_ms: u64,
    },
    /// Adds to a value that is a decimal integer. It is declined if the sum would be out of bounds.
    Add {
        database: String,
        key: Bytes,
        amount: i64,
        at_least: Option<i64>,
        at_most: Option<i64>,
        ttl_ms: u64,
    },
}

impl Mutation {
    /// Transactions and the sequencer share one implementation of mutations, which takes the form that a
    /// replica forwards. No key or value is copied.
    pub(super) fn into_message(self) -> v1::Mutation {
        use v1::mutation::Kind;
        let kind = match self {
            Self::Put { database, key, value, ttl_ms } => Kind::Put(v1::Put { database, key, value, ttl_ms }),
            Self::Delete { database, key } => Kind::Delete(v1::Key { database, key }),
            Self::DeleteRange { database, keys } => {
                Kind::DeleteRange(v1::Range { database, start: keys.start, end: keys.end })
            }
            Self::Swap { database, key, expected, value, ttl_ms } => {
                Kind::Swap(v1::Swap { database, key, expected, value, ttl_ms })
            }
            Self::Add { database, key, amount, at_least, at_most, ttl_ms } => {
                Kind::Add(v1::Add { database, key, amount, at_least, at_most, ttl_ms })
            }
        };
        v1::Mutation { kind: Some(kind) }
    }
}

/// What a list of mutations did.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Mutated {
    /// The condition of a swap or an add did not hold, so none of the mutations was made.
    pub is_declined: bool,
    /// How many records were deleted.
    pub deleted: u64,
    /// The result of the last add.
    pub sum: Option<i64>,
}

/// A lock, which is held until the transaction ends.
pub(crate) struct Lock {
    pub database: String,
    /// Absent for the whole database.
    pub key: Option<Bytes>,
    pub mode: LockMode,
    /// Fail at once if the lock is not free.
    pub no_wait: bool,
}

/// How a transaction is to be committed or prepared.
#[derive(Clone, Copy, Default)]
pub(crate) struct CommitOptions {
    /// With an id, the master keeps the result, so that a caller who never hears it can ask later.
    pub id: Option<RequestId>,
    pub durability: Durability,
}

/// The result of a commit, or of a prepare.
#[derive(Debug)]
pub(crate) struct Committed {
    /// The store's revision after it. For a transaction that needed no commit, that of its snapshot.
    pub revision: u64,
    /// Lets a later read, on any node, wait for this commit. Absent if the master was not involved.
    pub token: Option<Token>,
    /// It asked for [`Durability::All`] and is committed, but some voter did not confirm it in time.
    pub lacks_acknowledgements: bool,
}

/// One entry in the list of databases.
pub(crate) struct DatabaseSummary {
    pub name: String,
    /// Whether a key may have many values.
    pub duplicates: bool,
}

/// One entry in the list of prepared transactions.
pub(crate) struct PreparedSummary {
    pub id: String,
    /// The name that it began with.
    pub name: String,
    /// The revision that prepared it.
    pub revision: u64,
    /// How many records it will write or delete.
    pub writes: u64,
}
