//! Translates between the messages of `matchpoint.v1.Store` and the plain types of [`crate::txn`].
//!
//! Keys and values are moved, never copied. Whatever a message can say and a plain type cannot, such as an
//! enum value of a later release, is refused here.

use std::time::Duration;

use matchpoint_client::v1::{self, Durability, Failure, Isolation, LockMode, Written, mutation};
use matchpoint_engine::Span;

use crate::error::Error;
use crate::native::check_mutations;
use crate::txn::{
    CommitOptions, Committed, DatabaseSummary, Lock, Mutation, Options, Page, PreparedSummary, Scan,
    StepError,
};
use crate::write::Acknowledged;

impl TryFrom<v1::Begin> for Options {
    type Error = Error;

    fn try_from(begin: v1::Begin) -> Result<Self, Error> {
        let defaults = Self::default();
        Ok(Self {
            name: begin.name,
            isolation: Isolation::try_from(begin.isolation)
                .map_err(|_| Error::unknown("the isolation level"))?,
            consistency: begin.consistency.into(),
            is_read_only: begin.read_only,
            timeout: if begin.timeout_ms == 0 {
                defaults.timeout
            } else {
                Duration::from_millis(begin.timeout_ms)
            },
            lock_timeout: begin.lock_timeout_ms.map_or(defaults.lock_timeout, Duration::from_millis),
            is_internal: false,
        })
    }
}

/// The request's consistency is for the caller to satisfy.
impl From<v1::ScanRequest> for Scan {
    fn from(request: v1::ScanRequest) -> Self {
        let v1::Range { database, start, end } = request.range.unwrap_or_default();
        Self {
            database,
            keys: Span { start, end },
            reverse: request.reverse,
            resume: request.resume,
            page_records: request.page_records,
        }
    }
}

impl TryFrom<v1::Lock> for Lock {
    type Error = Error;

    fn try_from(v1::Lock { database, key, mode, no_wait }: v1::Lock) -> Result<Self, Error> {
        let mode = LockMode::try_from(mode).map_err(|_| Error::unknown("the lock's mode"))?;
        Ok(Self { database, key, mode, no_wait })
    }
}

impl TryFrom<&v1::Commit> for CommitOptions {
    type Error = Error;

    fn try_from(commit: &v1::Commit) -> Result<Self, Error> {
        let durability =
            Durability::try_from(commit.durability).map_err(|_| Error::unknown("the durability"))?;
        Ok(Self { id: commit.id, durability })
    }
}

impl From<mutation::Kind> for Mutation {
    fn from(kind: mutation::Kind) -> Self {
        use mutation::Kind;
        match kind {
            Kind::Put(v1::Put { database, key, value, ttl_ms }) => Self::Put { database, key, value, ttl_ms },
            Kind::Delete(v1::Key { database, key }) => Self::Delete { database, key },
            Kind::DeleteRange(v1::Range { database, start, end }) => {
                Self::DeleteRange { database, keys: Span { start, end } }
            }
            Kind::Swap(v1::Swap { database, key, expected, value, ttl_ms }) => {
                Self::Swap { database, key, expected, value, ttl_ms }
            }
            Kind::Add(v1::Add { database, key, amount, at_least, at_most, ttl_ms }) => {
                Self::Add { database, key, amount, at_least, at_most, ttl_ms }
            }
        }
    }
}

pub(super) fn mutations(message: v1::Mutations) -> Result<Vec<Mutation>, Error> {
    if message.mutations.iter().any(|one| one.kind.is_none()) {
        // This fails, and names the first mutation that is wrong in any way.
        check_mutations(&message)?;
    }
    let known = |one: v1::Mutation| one.kind.map(Mutation::from).ok_or_else(|| Error::unknown("a mutation"));
    message.mutations.into_iter().map(known).collect()
}

impl From<Page> for v1::Page {
    fn from(Page { revision, records, more, duplicates }: Page) -> Self {
        Self { revision, records, more, duplicates }
    }
}

impl From<DatabaseSummary> for v1::Database {
    fn from(DatabaseSummary { name, duplicates }: DatabaseSummary) -> Self {
        Self { name, duplicates }
    }
}

impl From<PreparedSummary> for v1::Prepared {
    fn from(PreparedSummary { id, name, revision, writes }: PreparedSummary) -> Self {
        Self { id, name, revision, writes }
    }
}

impl From<StepError> for Failure {
    fn from(error: StepError) -> Self {
        Error::from(error).into()
    }
}

impl From<Committed> for Acknowledged {
    fn from(Committed { revision, token, lacks_acknowledgements }: Committed) -> Self {
        Self { written: Written { revision, token, ..Default::default() }, lacks_acknowledgements }
    }
}
