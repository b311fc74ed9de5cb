//! Creates, renames, truncates and drops databases.
//!
//! The catalog has a record for each database but `default`, which gives its id in the tree. Ids are never
//! used again. So a database is dropped or truncated by retiring its id, whatever its size.

use bytes::Bytes;
use matchpoint_client::limits::MAX_DATABASES;
use matchpoint_engine::{DatabaseId, Span};

use super::Database;
use super::mutate::Records;
use crate::error::Kind;
use crate::eval::{Abort, Evaluation};
use crate::proto::CatalogCounts;

const CATALOG: DatabaseId = DatabaseId::CATALOG;
/// No name holds a control character, so this key is free, and sorts before all [`NAMES`].
const COUNTS_KEY: &str = "\0";
pub(crate) const NAMES: Span = Span { start: Bytes::from_static(&[1]), end: None };

fn require_unused(evaluation: &mut Evaluation, name: &str) -> Result<(), Abort> {
    if Database::is_default(name) || evaluation.table_value::<Database>(CATALOG, name)?.is_some() {
        return Err(Kind::Exists.because(format!("database {name:?} exists already")).into());
    }
    Ok(())
}

/// Takes a database out of the catalog, unless a lock or a prepared transaction covers any of it.
fn unlist(evaluation: &mut Evaluation, name: &str) -> Result<Database, Abort> {
    if Database::is_default(name) {
        return Err(Kind::Invalid.because("the default database cannot be renamed or dropped").into());
    }
    let database = evaluation.database(name)?;
    evaluation.require_unblocked(database.id(), &Span::ALL)?;
    evaluation.remove_table_value(CATALOG, name).map(|_| database)
}

/// Lists `name` with a new id. `added` is 0 if it takes the place of another database.
fn list_anew(evaluation: &mut Evaluation, name: &str, duplicates: bool, added: u32) -> Result<(), Abort> {
    let CatalogCounts { issued, databases } =
        evaluation.table_value(CATALOG, COUNTS_KEY)?.unwrap_or_default();
    let number = (DatabaseId::DEFAULT.0 + 1).checked_add(issued).filter(|&number| number < u32::MAX);
    let number = number.ok_or_else(|| Kind::Invalid.because("the store has used up its database ids"))?;
    if (databases + added) as usize > MAX_DATABASES {
        return Err(Kind::Invalid.because(format!("there are {MAX_DATABASES} databases already")).into());
    }
    evaluation.set_table_value(
        CATALOG,
        COUNTS_KEY,
        &CatalogCounts { issued: issued + 1, databases: databases + added },
    )?;
    evaluation.set_table_value(CATALOG, name, &Database { number, duplicates })
}

pub(super) fn create_database(
    evaluation: &mut Evaluation,
    name: &str,
    duplicates: bool,
) -> Result<(), Abort> {
    require_unused(evaluation, name)?;
    list_anew(evaluation, name, duplicates, 1)
}

pub(super) fn rename_database(evaluation: &mut Evaluation, from: &str, to: &str) -> Result<(), Abort> {
    require_unused(evaluation, to)?;
    let database = unlist(evaluation, from)?;
    evaluation.set_table_value(CATALOG, to, &database)
}

pub(super) fn truncate_database(evaluation: &mut Evaluation, name: &str) -> Result<(), Abort> {
    if Database::is_default(name) {
        // It cannot get a new id as the others do: its id is fixed, and watches and leases must learn of each
        // key.
        return evaluation.delete(DatabaseId::DEFAULT, &Span::ALL).map(drop);
    }
    let database = evaluation.database(name)?;
    evaluation.retire(database.id())?;
    list_anew(evaluation, name, database.duplicates, 0)
}

pub(super) fn drop_database(evaluation: &mut Evaluation, name: &str) -> Result<(), Abort> {
    let database = unlist(evaluation, name)?;
    evaluation.retire(database.id())?;
    let counts: CatalogCounts = evaluation.table_value(CATALOG, COUNTS_KEY)?.unwrap_or_default();
    evaluation.set_table_value(
        CATALOG,
        COUNTS_KEY,
        &CatalogCounts { databases: counts.databases - 1, ..counts },
    )
}
