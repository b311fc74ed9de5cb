//! Commits an interactive transaction on the master, with optimistic concurrency control.
//!
//! A [`Commit`] lists the ranges that the transaction depends on, each with the revision at which it was
//! read. The sequencer validates those and makes the changes in one step, so no other write comes between.

use std::collections::BTreeMap;

use bytes::Bytes;
use matchpoint_engine::{DatabaseId, Span, planted};

use super::mutate::Records;
use super::{Database, quote};
use crate::error::{Error, Kind};
use crate::eval::{Abort, Evaluation};
use crate::proto::{Commit, Dependency, RecordChange};

impl Dependency {
    pub fn new(database: DatabaseId, Span { start, end }: Span, revision: u64) -> Self {
        Self { database: database.0, start, end, revision }
    }

    pub fn span(&self) -> (DatabaseId, Span) {
        (DatabaseId(self.database), Span { start: self.start.clone(), end: self.end.clone() })
    }
}

/// Says that a key of the tree is no longer as a transaction saw it.
pub(crate) fn conflict(databases: &BTreeMap<String, Database>, id: DatabaseId, key: &Bytes) -> Error {
    Kind::Conflict.because(match databases.iter().find(|(_, database)| database.id() == id) {
        Some((name, database)) => {
            format!("key {} of database {name:?} has changed meanwhile", quote(&database.split(key).0))
        }
        None => format!("database {} has been created, renamed, truncated or dropped meanwhile", quote(key)),
    })
}

/// Fails with a conflict if any key that the transaction depends on has changed since it was read.
pub(super) fn validate(evaluation: &mut Evaluation, commit: &Commit) -> Result<(), Abort> {
    evaluation.limit_reads();
    for dependency in &commit.dependencies {
        let (database, keys) = dependency.span();
        if planted!(IgnorePhantoms) && !keys.is_one_key() {
            continue;
        } else if let Some(key) = evaluation.first_change(database, &keys, dependency.revision)? {
            return Err(conflict(&commit.databases, database, &key).into());
        }
    }
    Ok(())
}

pub(super) fn make_changes(evaluation: &mut Evaluation, changes: &[RecordChange]) -> Result<(), Abort> {
    changes.iter().try_for_each(|RecordChange { database, key, value, ttl_ms }| match value {
        Some(value) => evaluation.put(DatabaseId(*database), key.clone(), value.clone(), *ttl_ms),
        None => evaluation.delete(DatabaseId(*database), &Span::of_key(key)).map(drop),
    })
}
