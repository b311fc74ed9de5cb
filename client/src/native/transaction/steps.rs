//! What a transaction can do between its beginning and its end.

use bytes::Bytes;

use super::{Reply, Step, Transaction};
use crate::error::Error;
use crate::native::batch::Batch;
use crate::native::cursor::{Cursor, Source};
use crate::native::database::Database;
use crate::native::keys::{Keys, owned};
use crate::native::unexpected;
use crate::protocol::v1::{self, Found, Lock, LockMode, Page, Record, ScanRequest};

impl Transaction {
    async fn find(&self, step: Step) -> Result<Found, Error> {
        let Some(Reply::Found(found)) = self.step(step).await? else { return Err(unexpected()) };
        Ok(found)
    }

    async fn change(&self, batch: Batch) -> Result<v1::Written, Error> {
        let Some(Reply::Written(written)) = self.step(Step::Mutate(batch.0)).await? else {
            return Err(unexpected());
        };
        Ok(written)
    }

    pub(crate) async fn page(&self, request: ScanRequest) -> Result<Page, Error> {
        let Some(Reply::Page(page)) = self.step(Step::Scan(request)).await? else { return Err(unexpected()) };
        Ok(page)
    }

    /// As [`Database::get`].
    pub async fn get(&self, database: &Database, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        Ok(self.get_record(database, key).await?.map(|record| record.value))
    }

    /// As [`Database::get_record`].
    pub async fn get_record(
        &self,
        database: &Database,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Record>, Error> {
        Ok(self.find(Step::Get(database.key(key))).await?.record)
    }

    /// Waits for an [update lock](LockMode::Update) on the key, and gives its newest value. Transactions that
    /// read their contended keys so take turns, instead of conflicting.
    pub async fn get_for_update(
        &self,
        database: &Database,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Bytes>, Error> {
        Ok(self.find(Step::GetForUpdate(database.key(key))).await?.record.map(|record| record.value))
    }

    /// As [`Database::count`].
    pub async fn count(&self, database: &Database, keys: impl Into<Keys>) -> Result<u64, Error> {
        Ok(self.find(Step::Count(keys.into().of(database.name()))).await?.count)
    }

    /// As [`Database::scan`].
    pub fn scan(&self, database: &Database, keys: impl Into<Keys>) -> Cursor {
        Cursor::new(Source::Transaction(self.clone()), keys.into().of(database.name()))
    }

    /// Makes a batch's changes in one step. `false` if a condition in it did not hold, so that none is made.
    pub async fn apply(&self, batch: Batch) -> Result<bool, Error> {
        Ok(!self.change(batch).await?.is_declined)
    }

    /// As [`Database::put`]. A time to live runs from the commit.
    pub async fn put(
        &self,
        database: &Database,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        self.change(Batch::new().put(database, key, value)).await.map(drop)
    }

    /// As [`Database::put_if_absent`]. The commit checks the condition again, at every isolation level.
    pub async fn put_if_absent(
        &self,
        database: &Database,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<bool, Error> {
        self.apply(Batch::new().put_if_absent(database, key, value)).await
    }

    /// As [`Database::compare_and_swap`]. The commit checks the condition again, at every isolation level.
    pub async fn compare_and_swap(
        &self,
        database: &Database,
        key: impl AsRef<[u8]>,
        expected: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<bool, Error> {
        self.apply(Batch::new().compare_and_swap(database, key, expected, value)).await
    }

    /// As [`Database::add`]. Here it counts as a read of the key at every isolation level, and so can conflict.
    pub async fn add(&self, database: &Database, key: impl AsRef<[u8]>, amount: i64) -> Result<i64, Error> {
        self.change(Batch::new().add(database, key, amount)).await?.sum.ok_or_else(unexpected)
    }

    /// As [`Database::delete`]. Returns how many records there were.
    pub async fn delete(&self, database: &Database, key: impl AsRef<[u8]>) -> Result<u64, Error> {
        Ok(self.change(Batch::new().delete(database, key)).await?.deleted)
    }

    /// As [`Database::delete_value`].
    pub async fn delete_value(
        &self,
        database: &Database,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<bool, Error> {
        self.apply(Batch::new().delete_value(database, key, value)).await
    }

    /// Deletes the records with these keys that the transaction sees, and returns how many. Each counts as a write.
    pub async fn delete_range(&self, database: &Database, keys: impl Into<Keys>) -> Result<u64, Error> {
        Ok(self.change(Batch::new().delete_range(database, keys)).await?.deleted)
    }

    async fn acquire(
        &self,
        database: &Database,
        key: Option<Bytes>,
        mode: LockMode,
        no_wait: bool,
    ) -> Result<(), Error> {
        let lock = Lock { database: database.name().into(), key, mode: mode.into(), no_wait };
        self.step(Step::Lock(lock)).await.map(drop)
    }

    /// Locks a key, whether or not it exists, until the transaction ends. No other writer can change it meanwhile.
    ///
    /// After the lock time-out it fails with [`Conflict::Locked`](crate::Conflict::Locked), and the transaction
    /// stays open. A [deadlock](crate::Conflict::Deadlock) ends it.
    pub async fn lock(
        &self,
        database: &Database,
        key: impl AsRef<[u8]>,
        mode: LockMode,
    ) -> Result<(), Error> {
        self.acquire(database, Some(owned(key)), mode, false).await
    }

    /// As [`lock`](Self::lock), but it fails at once if it would have to wait.
    pub async fn lock_no_wait(
        &self,
        database: &Database,
        key: impl AsRef<[u8]>,
        mode: LockMode,
    ) -> Result<(), Error> {
        self.acquire(database, Some(owned(key)), mode, true).await
    }

    /// As [`lock`](Self::lock), for every key of a database.
    pub async fn lock_database(&self, database: &Database, mode: LockMode) -> Result<(), Error> {
        self.acquire(database, None, mode, false).await
    }

    /// As [`lock_database`](Self::lock_database), but it fails at once if it would have to wait.
    pub async fn lock_database_no_wait(&self, database: &Database, mode: LockMode) -> Result<(), Error> {
        self.acquire(database, None, mode, true).await
    }

    /// Sets a savepoint, which hides any earlier one of that name.
    pub async fn savepoint(&self, name: &str) -> Result<(), Error> {
        self.step(Step::Savepoint(name.into())).await.map(drop)
    }

    /// Undoes the writes since a savepoint, and forgets later savepoints. Locks stay, and reads still count.
    pub async fn roll_back_to(&self, name: &str) -> Result<(), Error> {
        self.step(Step::RollBackTo(name.into())).await.map(drop)
    }
}
