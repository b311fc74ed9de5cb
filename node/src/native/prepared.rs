//! Two-phase commit. A prepared transaction is two records under its global id: its [`Claim`] and its
//! changes.
//!
//! A coordinator relies on a prepared transaction being able to commit, however much later. So the
//! transaction is validated when it is prepared, and from then on its claim keeps it valid:
//!
//! - It blocks writes to the keys that it read or wrote.
//! - No other transaction can be prepared that has read a key which this one will write.
//!
//! Its commit then needs no validation, and is the point at which it is serialized.

use matchpoint_engine::{DatabaseId, Span};

use super::Blockers;
use super::commit::make_changes;
use crate::error::{Error, Kind};
use crate::eval::{Abort, Evaluation};
use crate::proto::{Claim, Commit, Dependency, PreparedChanges, RecordChange};

fn missing(id: &str) -> Error {
    Kind::NotFound.because(format!("no transaction is prepared under the id {id:?}"))
}

/// The transaction has been validated.
pub(super) fn prepare(
    evaluation: &mut Evaluation,
    id: &str,
    commit: &Commit,
    blockers: &Blockers,
) -> Result<Claim, Abort> {
    let key_of = |change: &RecordChange| RecordChange { value: None, ttl_ms: 0, ..change.clone() };
    let reads = commit.dependencies.clone();
    let writes = commit.changes.iter().map(key_of).collect();
    let claim = Claim { name: commit.name.clone(), reads, writes, user: commit.user.clone() };
    blockers.require_capacity(&claim)?;
    claim
        .reads
        .iter()
        .map(Dependency::span)
        .try_for_each(|(database, keys)| blockers.allow_read(database, &keys))?;
    claim.written().try_for_each(|(database, keys)| evaluation.require_unblocked(database, &keys))?;
    evaluation.set_table_value(DatabaseId::PREPARED, id, &claim)?;
    evaluation.set_table_value(
        DatabaseId::PREPARED_WRITES,
        id,
        &PreparedChanges { changes: commit.changes.clone() },
    )?;
    Ok(claim)
}

/// The evaluation must have no blockers. A lock may have been granted on a claimed key since, and a prepared
/// transaction must always be able to end.
pub(super) fn end_prepared(evaluation: &mut Evaluation, id: &str, commits: bool) -> Result<(), Abort> {
    let PreparedChanges { changes } =
        evaluation.table_value(DatabaseId::PREPARED_WRITES, id)?.ok_or_else(|| missing(id))?;
    if commits {
        make_changes(evaluation, &changes)?;
    }
    evaluation.remove_table_value(DatabaseId::PREPARED, id)?;
    evaluation.remove_table_value(DatabaseId::PREPARED_WRITES, id).map(drop)
}

impl Claim {
    pub fn written(&self) -> impl Iterator<Item = (DatabaseId, Span)> {
        self.writes.iter().map(|change| (DatabaseId(change.database), Span::of_key(&change.key)))
    }
}

/// The name or the global id that is the key of a record in a table.
pub(crate) fn id_of(key: &[u8]) -> String {
    String::from_utf8_lossy(key).into()
}
