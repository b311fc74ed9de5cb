//! Several changes that are made as one write.

use std::ops::{Bound, RangeBounds};

use bytes::Bytes;

use super::database::Database;
use super::keys::{Keys, owned};
use crate::protocol::v1::{self, Mutation, Mutations, mutation};

/// Changes to any databases that are made in order, and all or not at all. See [`Client::apply`](crate::Client::apply).
///
/// ```no_run
/// # use matchpoint_client::{Batch, Client, Database, Error};
/// # async fn example(client: Client, accounts: Database) -> Result<(), Error> {
/// let transfer = Batch::new().add_within(&accounts, "ada", -10, 0..).add(&accounts, "bob", 10);
/// if client.apply(transfer).await?.is_none() {
///     println!("ada has less than 10, so neither account has changed");
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Batch(pub(crate) Mutations);

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    fn and(mut self, kind: mutation::Kind) -> Self {
        self.0.mutations.push(Mutation { kind: Some(kind) });
        self
    }

    /// Adds a [`Database::put`].
    pub fn put(self, database: &Database, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        let (database, ttl_ms) = (database.name().into(), database.ttl_ms);
        self.and(mutation::Kind::Put(v1::Put { database, key: owned(key), value: owned(value), ttl_ms }))
    }

    /// Adds a [`Database::put_if_absent`].
    pub fn put_if_absent(self, database: &Database, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.swap(database, key, None, Some(owned(value)))
    }

    /// Adds a [`Database::compare_and_swap`].
    pub fn compare_and_swap(
        self,
        database: &Database,
        key: impl AsRef<[u8]>,
        expected: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Self {
        self.swap(database, key, Some(owned(expected)), Some(owned(value)))
    }

    /// Adds a [`Database::delete_value`].
    pub fn delete_value(self, database: &Database, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.swap(database, key, Some(owned(value)), None)
    }

    fn swap(
        self,
        database: &Database,
        key: impl AsRef<[u8]>,
        expected: Option<Bytes>,
        value: Option<Bytes>,
    ) -> Self {
        let (database, ttl_ms) = (database.name().into(), database.ttl_ms);
        self.and(mutation::Kind::Swap(v1::Swap { database, key: owned(key), expected, value, ttl_ms }))
    }

    /// Adds a [`Database::add`].
    pub fn add(self, database: &Database, key: impl AsRef<[u8]>, amount: i64) -> Self {
        self.add_within(database, key, amount, ..)
    }

    /// Adds a [`Database::add_within`].
    pub fn add_within(
        self,
        database: &Database,
        key: impl AsRef<[u8]>,
        amount: i64,
        sums: impl RangeBounds<i64>,
    ) -> Self {
        let included = |bound: Bound<&i64>, inwards| match bound {
            Bound::Included(&edge) => Some(Some(edge)),
            Bound::Excluded(edge) => edge.checked_add(inwards).map(Some),
            Bound::Unbounded => Some(None),
        };
        // An excluded bound at the end of the 64-bit range leaves no sum. Send an empty range then.
        let no_sum = (Some(1), Some(0));
        let (at_least, at_most) =
            included(sums.start_bound(), 1).zip(included(sums.end_bound(), -1)).unwrap_or(no_sum);
        let (database, ttl_ms) = (database.name().into(), database.ttl_ms);
        self.and(mutation::Kind::Add(v1::Add {
            database,
            key: owned(key),
            amount,
            at_least,
            at_most,
            ttl_ms,
        }))
    }

    /// Adds a [`Database::delete`].
    pub fn delete(self, database: &Database, key: impl AsRef<[u8]>) -> Self {
        self.and(mutation::Kind::Delete(database.key(key)))
    }

    /// Adds a [`Database::delete_range`].
    pub fn delete_range(self, database: &Database, keys: impl Into<Keys>) -> Self {
        self.and(mutation::Kind::DeleteRange(keys.into().of(database.name())))
    }
}
