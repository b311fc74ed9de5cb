//! An interactive transaction as the sequencer gets it: what must not have changed, and what to write.

use std::collections::BTreeMap;

use bytes::Bytes;
use matchpoint_engine::{DatabaseId, Span, planted};

use crate::error::{Error, Kind};
use crate::etcd::{Abort, Evaluation};
use crate::native::mutate::Records;
use crate::native::{Database, quote};

/// Keys of the tree that must not have been written or deleted after `revision`.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Dependency {
    #[prost(uint32, tag = "1")]
    pub database: u32,
    #[prost(bytes = "bytes", tag = "2")]
    pub start: Bytes,
    #[prost(bytes = "bytes", optional, tag = "3")]
    pub end: Option<Bytes>,
    #[prost(uint64, tag = "4")]
    pub revision: u64,
}

impl Dependency {
    pub fn new(database: DatabaseId, Span { start, end }: Span, revision: u64) -> Self {
        Self { database: database.0, start, end, revision }
    }

    pub fn span(&self) -> (DatabaseId, Span) {
        (DatabaseId(self.database), Span { start: self.start.clone(), end: self.end.clone() })
    }
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Change {
    #[prost(uint32, tag = "1")]
    pub database: u32,
    #[prost(bytes = "bytes", tag = "2")]
    pub key: Bytes,
    /// Absent for a deletion.
    #[prost(bytes = "bytes", optional, tag = "3")]
    pub value: Option<Bytes>,
    #[prost(uint64, tag = "4")]
    pub ttl_ms: u64,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Commit {
    #[prost(message, repeated, tag = "1")]
    pub dependencies: Vec<Dependency>,
    #[prost(message, repeated, tag = "2")]
    pub changes: Vec<Change>,
    /// Under which it holds locks, or 0.
    #[prost(fixed64, tag = "3")]
    pub owner: u64,
    /// The global id, if it is only to be prepared.
    #[prost(string, optional, tag = "4")]
    pub prepare: Option<String>,
    #[prost(string, tag = "5")]
    pub name: String,
    /// The databases that it has used, for its errors.
    #[prost(btree_map = "string, message", tag = "6")]
    pub databases: BTreeMap<String, Database>,
    /// Its user, if that has only some permissions.
    #[prost(string, tag = "7")]
    pub user: String,
    /// That of the access rules when it began. Its steps were allowed by those, or by later ones.
    #[prost(uint64, tag = "8")]
    pub rules_revision: u64,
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

    pub(crate) fn make_changes(&mut self, changes: &[Change]) -> Result<(), Abort> {
        changes.iter().try_for_each(|Change { database, key, value, ttl_ms }| match value {
            Some(value) => self.put(DatabaseId(*database), key.clone(), value.clone(), *ttl_ms),
            None => self.delete(DatabaseId(*database), &Span::of_key(key)).map(drop),
        })
    }
}
