//! Named databases and their records.

use std::ops::RangeBounds;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::batch::Batch;
use super::cursor::{Cursor, Source};
use super::keys::{Keys, owned};
use super::{millis, unexpected};
use crate::client::{Client, Consistency};
use crate::error::Error;
use crate::protocol::v1::read::Query;
use crate::protocol::v1::write::Change;
use crate::protocol::v1::{self, Durability, Empty, Record};
use crate::protocol::written::Written;

/// A handle on a database, by name. It is cheap to make and to clone, and checks nothing until it is used.
///
/// Each call is atomic by itself. Calls that are made at the same time travel together.
///
/// ```no_run
/// # use matchpoint_client::{Client, Error};
/// # async fn example(client: Client) -> Result<(), Error> {
/// let sessions = client.open_database("sessions").await?;
/// sessions.with_ttl(std::time::Duration::from_secs(60)).put("ada", "logged in").await?;
/// if sessions.compare_and_swap("ada", "logged in", "away").await?.is_none() {
///     println!("the session has changed or expired");
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Database {
    client: Client,
    name: Arc<str>,
    pub(super) ttl_ms: u64,
}

impl Client {
    /// A handle with this client's settings. [`DEFAULT_DATABASE`](crate::DEFAULT_DATABASE) always exists.
    pub fn database(&self, name: &str) -> Database {
        Database { client: self.clone(), name: name.into(), ttl_ms: 0 }
    }

    /// Creates a database with one value under each key. It fails if the name is taken.
    pub async fn create_database(&self, name: &str) -> Result<Database, Error> {
        self.create(name, false).await
    }

    /// Creates a database with any number of distinct, sorted values under each key.
    pub async fn create_database_with_duplicates(&self, name: &str) -> Result<Database, Error> {
        self.create(name, true).await
    }

    async fn create(&self, name: &str, duplicates: bool) -> Result<Database, Error> {
        self.write(Change::CreateDatabase(v1::Database { name: name.into(), duplicates })).await?;
        Ok(self.database(name))
    }

    /// Creates a database without duplicates, unless there is one of this name.
    pub async fn open_database(&self, name: &str) -> Result<Database, Error> {
        match self.create_database(name).await {
            Err(Error::Refused { code: tonic::Code::AlreadyExists, .. }) => Ok(self.database(name)),
            // A user who may not create databases may still use one that exists.
            Err(Error::Refused { code: tonic::Code::PermissionDenied, .. })
                if self.databases().await?.iter().any(|database| database.name == name) =>
            {
                Ok(self.database(name))
            }
            created => created,
        }
    }

    /// Lists the databases, by name.
    pub async fn databases(&self) -> Result<Vec<v1::Database>, Error> {
        Ok(self.read(Query::ListDatabases(Empty {})).await?.databases)
    }

    /// Gives a database a name that is not taken.
    pub async fn rename_database(&self, from: &str, to: &str) -> Result<Written, Error> {
        self.write(Change::RenameDatabase(v1::Rename { from: from.into(), to: to.into() }))
            .await
            .map(Written::from)
    }

    /// Empties a database, in constant time unless it is the default one.
    pub async fn truncate_database(&self, name: &str) -> Result<Written, Error> {
        self.write(Change::TruncateDatabase(name.into())).await.map(Written::from)
    }

    /// Removes a database with all its records, in constant time.
    pub async fn drop_database(&self, name: &str) -> Result<Written, Error> {
        self.write(Change::DropDatabase(name.into())).await.map(Written::from)
    }

    /// Makes a batch's changes at one revision. `None` if a condition in it did not hold, so that none is made.
    pub async fn apply(&self, batch: Batch) -> Result<Option<Written>, Error> {
        let written = self.write(Change::Mutate(batch.0)).await?;
        Ok((!written.is_declined).then(|| written.into()))
    }
}

impl Database {
    /// The name that it was opened by.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Has the records that are written through this handle expire after `ttl`, in transactions and batches
    /// too. A write through a handle without one makes its record permanent again.
    pub fn with_ttl(&self, ttl: Duration) -> Self {
        Self { ttl_ms: millis(ttl).max(1), ..self.clone() }
    }

    /// As [`Client::with_durability`].
    pub fn with_durability(&self, durability: Durability) -> Self {
        Self { client: self.client.clone().with_durability(durability), ..self.clone() }
    }

    /// As [`Client::with_consistency`].
    pub fn with_consistency(&self, consistency: Consistency) -> Self {
        Self { client: self.client.clone().with_consistency(consistency), ..self.clone() }
    }

    pub(crate) fn key(&self, key: impl AsRef<[u8]>) -> v1::Key {
        v1::Key { database: self.name().into(), key: owned(key) }
    }

    /// The key's value. With duplicates, its first.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        Ok(self.get_record(key).await?.map(|record| record.value))
    }

    /// As [`get`](Self::get), with the record's revisions and time to live.
    pub async fn get_record(&self, key: impl AsRef<[u8]>) -> Result<Option<Record>, Error> {
        Ok(self.client.read(Query::Get(self.key(key))).await?.record)
    }

    /// How many records have these keys. It takes time in proportion to that.
    pub async fn count(&self, keys: impl Into<Keys>) -> Result<u64, Error> {
        Ok(self.client.read(Query::Count(keys.into().of(self.name()))).await?.count)
    }

    /// A cursor over the records with these keys.
    pub fn scan(&self, keys: impl Into<Keys>) -> Cursor {
        Cursor::new(Source::Client(self.client.clone(), None), keys.into().of(self.name()))
    }

    async fn change(&self, batch: Batch) -> Result<Written, Error> {
        self.client.write(Change::Mutate(batch.0)).await.map(Written::from)
    }

    /// Sets the key's value. With duplicates, adds to its values.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<Written, Error> {
        self.change(Batch::new().put(self, key, value)).await
    }

    /// Puts the value unless the key has one. `None` if it has.
    pub async fn put_if_absent(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<Option<Written>, Error> {
        self.client.apply(Batch::new().put_if_absent(self, key, value)).await
    }

    /// Replaces the key's value `expected` with `value`. `None` if it does not have that value.
    pub async fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<Option<Written>, Error> {
        self.client.apply(Batch::new().compare_and_swap(self, key, expected, value)).await
    }

    /// Adds to the key's value, and gives the sum. The value is an `i64` in decimal digits, or absent for 0.
    ///
    /// The master does the sum, so any number of callers can add to one key without conflicting with each other. Like a
    /// put, it sets the record's time to live anew.
    pub async fn add(&self, key: impl AsRef<[u8]>, amount: i64) -> Result<i64, Error> {
        self.add_within(key, amount, ..).await?.ok_or_else(unexpected)
    }

    /// As [`add`](Self::add), if the sum is among `sums`, such as `0..`. `None` if it would not be.
    pub async fn add_within(
        &self,
        key: impl AsRef<[u8]>,
        amount: i64,
        sums: impl RangeBounds<i64>,
    ) -> Result<Option<i64>, Error> {
        Ok(self.change(Batch::new().add_within(self, key, amount, sums)).await?.sum)
    }

    /// Deletes the key, with all its values.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<Written, Error> {
        self.change(Batch::new().delete(self, key)).await
    }

    /// Deletes the record with this key and this value. `None` if there is none.
    pub async fn delete_value(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<Option<Written>, Error> {
        self.client.apply(Batch::new().delete_value(self, key, value)).await
    }

    /// Deletes every record with these keys.
    pub async fn delete_range(&self, keys: impl Into<Keys>) -> Result<Written, Error> {
        self.change(Batch::new().delete_range(self, keys)).await
    }
}
