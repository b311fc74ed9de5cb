//! Creating and ending databases. The catalog has a record for each name but `default`.

use bytes::Bytes;
use matchpoint_client::limits::MAX_DATABASES;
use matchpoint_engine::{DatabaseId, Span};
use prost::Message;

use super::Database;
use super::mutate::Records;
use crate::error::Kind;
use crate::etcd::{Abort, Evaluation};
use crate::proto::CatalogCounts;

const CATALOG: DatabaseId = DatabaseId::CATALOG;
/// No name holds a control character.
const COUNTS_KEY: &str = "\0";
pub(crate) const NAMES: Span = Span { start: Bytes::from_static(&[1]), end: None };

impl Evaluation<'_> {
    pub(crate) fn table_value<T: Message + Default>(
        &mut self,
        table: DatabaseId,
        name: &str,
    ) -> Result<Option<T>, Abort> {
        Ok(self.first_value(table, &Span::of_key(name.as_bytes()))?.map(super::decode).transpose()?)
    }

    pub(crate) fn set_table_value(
        &mut self,
        table: DatabaseId,
        name: &str,
        value: &impl Message,
    ) -> Result<(), Abort> {
        self.put(table, name.to_owned().into(), value.encode_to_vec().into(), 0)
    }

    /// Returns whether there was one.
    pub(crate) fn remove_table_value(&mut self, table: DatabaseId, name: &str) -> Result<bool, Abort> {
        Ok(self.delete(table, &Span::of_key(name.as_bytes()))? > 0)
    }

    fn require_unused(&mut self, name: &str) -> Result<(), Abort> {
        if Database::is_default(name) || self.table_value::<Database>(CATALOG, name)?.is_some() {
            return Err(Kind::Exists.because(format!("database {name:?} exists already")).into());
        }
        Ok(())
    }

    /// Takes a database out of the catalog, once nobody holds any of it.
    fn unlist(&mut self, name: &str) -> Result<Database, Abort> {
        if Database::is_default(name) {
            return Err(Kind::Invalid.because("the default database cannot be renamed or dropped").into());
        }
        let database = self.database(name)?;
        self.require_unfenced(database.id(), &Span::ALL)?;
        self.remove_table_value(CATALOG, name).map(|_| database)
    }

    /// Lists `name` with a new id. `added` is 0 if it takes the place of another database.
    fn list_anew(&mut self, name: &str, duplicates: bool, added: u32) -> Result<(), Abort> {
        let CatalogCounts { issued, databases } = self.table_value(CATALOG, COUNTS_KEY)?.unwrap_or_default();
        let number = (DatabaseId::DEFAULT.0 + 1).checked_add(issued).filter(|&number| number < u32::MAX);
        let number = number.ok_or_else(|| Kind::Invalid.because("the store has used up its database ids"))?;
        if (databases + added) as usize > MAX_DATABASES {
            return Err(Kind::Invalid.because(format!("there are {MAX_DATABASES} databases already")).into());
        }
        self.set_table_value(
            CATALOG,
            COUNTS_KEY,
            &CatalogCounts { issued: issued + 1, databases: databases + added },
        )?;
        self.set_table_value(CATALOG, name, &Database { number, duplicates })
    }

    pub(crate) fn create_database(&mut self, name: &str, duplicates: bool) -> Result<(), Abort> {
        self.require_unused(name)?;
        self.list_anew(name, duplicates, 1)
    }

    pub(crate) fn rename_database(&mut self, from: &str, to: &str) -> Result<(), Abort> {
        self.require_unused(to)?;
        let database = self.unlist(from)?;
        self.set_table_value(CATALOG, to, &database)
    }

    pub(crate) fn truncate_database(&mut self, name: &str) -> Result<(), Abort> {
        if Database::is_default(name) {
            // Its id is fixed, and its watches and leases have to learn of each key.
            return self.delete(DatabaseId::DEFAULT, &Span::ALL).map(drop);
        }
        let database = self.database(name)?;
        self.retire(database.id())?;
        self.list_anew(name, database.duplicates, 0)
    }

    pub(crate) fn drop_database(&mut self, name: &str) -> Result<(), Abort> {
        let database = self.unlist(name)?;
        self.retire(database.id())?;
        let counts: CatalogCounts = self.table_value(CATALOG, COUNTS_KEY)?.unwrap_or_default();
        self.set_table_value(
            CATALOG,
            COUNTS_KEY,
            &CatalogCounts { databases: counts.databases - 1, ..counts },
        )
    }
}
