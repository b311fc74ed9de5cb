//! An interactive transaction as the sequencer gets it: what must not have changed, and what to write.

use std::collections::BTreeMap;

use bytes::Bytes;
use matchpoint_engine::{DatabaseId, Span, planted};

use crate::error::{Error, Kind};
use crate::etcd::{Abort, Evaluation};
use crate::native::mutate::Records;
use crate::native::{Database, quote};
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

impl Evaluation<'_> {
    pub(crate) fn validate(&mut self, commit: &Commit) -> Result<(), Abort> {
        self.limit_reads();
        for dependency in &commit.dependencies {
            let (database, keys) = dependency.span();
            if planted!(IgnorePhantoms) && !keys.is_one_key() {
                continue;
            } else if let Some(key) = self.first_change(database, &keys, dependency.revision)? {
                return Err(conflict(&commit.databases, database, &key).into());
            }
        }
        Ok(())
    }

    pub(crate) fn make_changes(&mut self, changes: &[RecordChange]) -> Result<(), Abort> {
        changes.iter().try_for_each(|RecordChange { database, key, value, ttl_ms }| match value {
            Some(value) => self.put(DatabaseId(*database), key.clone(), value.clone(), *ttl_ms),
            None => self.delete(DatabaseId(*database), &Span::of_key(key)).map(drop),
        })
    }
}
