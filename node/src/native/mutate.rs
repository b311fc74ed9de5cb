//! What each mutation does.
//!
//! The same code runs in the sequencer, for a write outside a transaction, and on a transaction's own node,
//! where it changes only the workspace. [`Records`] is what it needs of either.

use bytes::Bytes;
use matchpoint_client::v1::mutation::Kind as Mutation;
use matchpoint_client::v1::{Add, Key, Mutations, Put, Swap, Written};
use matchpoint_engine::{DatabaseId, Span};

use super::{Database, quote};
use crate::error::{Error, Kind};
use crate::eval::{Abort, Evaluation};

/// Expiry times are rounded up to this, so that a steady stream of them takes few revisions.
const EXPIRY_STEP_MS: u64 = 100;

/// Keys and values are those of the tree.
pub(crate) trait Records {
    fn database(&mut self, name: &str) -> Result<Database, Abort>;
    /// Reads for a condition.
    fn first_value(&mut self, database: DatabaseId, keys: &Span) -> Result<Option<Bytes>, Abort>;
    fn put(&mut self, database: DatabaseId, key: Bytes, value: Bytes, ttl_ms: u64) -> Result<(), Abort>;
    /// Returns how many records there were.
    fn delete(&mut self, database: DatabaseId, keys: &Span) -> Result<u64, Abort>;
}

/// After an error or a declined condition, the caller takes back what was done.
pub(crate) fn mutate(
    records: &mut impl Records,
    Mutations { mutations }: &Mutations,
) -> Result<Written, Abort> {
    let declined = Written { is_declined: true, ..Default::default() };
    let mut deleted = 0;
    let mut sum = None;
    for mutation in mutations {
        // A replica of a later release may have forwarded one that only it knows.
        match mutation.kind.as_ref().ok_or_else(|| Error::unknown("a mutation"))? {
            Mutation::Put(Put { database, key, value, ttl_ms }) => {
                let database = records.database(database)?;
                let (key, value) = database.stored(key, value)?;
                records.put(database.id(), key, value, *ttl_ms)?;
            }
            Mutation::Delete(Key { database, key }) => {
                let database = records.database(database)?;
                deleted += records.delete(database.id(), &database.span_of_key(key))?;
            }
            Mutation::DeleteRange(range) => {
                let database = records.database(&range.database)?;
                deleted += records.delete(database.id(), &database.span_of_range(range))?;
            }
            Mutation::Swap(request) => match swap(records, request)? {
                Some(count) => deleted += count,
                None => return Ok(declined),
            },
            Mutation::Add(request) => match add(records, request)? {
                Some(found) => sum = Some(found),
                None => return Ok(declined),
            },
        }
    }
    Ok(Written { deleted, sum, ..Default::default() })
}

/// Returns the sum, if its conditions hold.
fn add(records: &mut impl Records, request: &Add) -> Result<Option<i64>, Abort> {
    let Add { key, amount, at_least, at_most, ttl_ms, .. } = request;
    let refusal = |why: &str| Kind::Invalid.because(format!("cannot add {amount} to {}: {why}", quote(key)));
    let database = records.database(&request.database)?;
    if database.duplicates {
        return Err(refusal("its database has duplicates").into());
    }
    let old = match records.first_value(database.id(), &Span::of_key(key))? {
        Some(value) => str::from_utf8(&value).ok().and_then(|text| text.parse::<i64>().ok()),
        None => Some(0),
    };
    let old = old.ok_or_else(|| refusal("its value is not a 64-bit integer in decimal digits"))?;
    let sum = i128::from(old) + i128::from(*amount);
    if at_least.is_some_and(|least| sum < least.into()) || at_most.is_some_and(|most| sum > most.into()) {
        return Ok(None);
    }
    let sum = i64::try_from(sum).map_err(|_| refusal(&format!("{sum} does not fit in 64 bits")))?;
    records.put(database.id(), key.clone(), sum.to_string().into(), *ttl_ms).map(|()| Some(sum))
}

/// Returns how many records it deleted without a replacement, if its condition holds.
fn swap(records: &mut impl Records, request: &Swap) -> Result<Option<u64>, Abort> {
    let database = records.database(&request.database)?;
    let stored =
        |value: &Option<Bytes>| value.as_ref().map(|value| database.stored(&request.key, value)).transpose();
    let (expected, new) = (stored(&request.expected)?, stored(&request.value)?);
    let keys =
        expected.as_ref().map_or_else(|| database.span_of_key(&request.key), |(key, _)| Span::of_key(key));
    if records.first_value(database.id(), &keys)?.as_ref() != expected.as_ref().map(|(_, value)| value) {
        return Ok(None);
    }
    let is_replaced = new.as_ref().is_some_and(|(key, _)| keys.contains(key));
    let deleted = if is_replaced { 0 } else { records.delete(database.id(), &keys)? };
    let Some((key, value)) = new else { return Ok(Some(deleted)) };
    records.put(database.id(), key, value, request.ttl_ms).map(|()| Some(0))
}

impl Records for Evaluation<'_> {
    fn database(&mut self, name: &str) -> Result<Database, Abort> {
        if Database::is_default(name) {
            return Ok(Database::DEFAULT);
        }
        Ok(self.table_value(DatabaseId::CATALOG, name)?.ok_or_else(|| Database::missing(name))?)
    }

    fn first_value(&mut self, database: DatabaseId, keys: &Span) -> Result<Option<Bytes>, Abort> {
        self.find_value(database, keys, |_| true, |value| Ok(Some(value)))
    }

    fn put(&mut self, database: DatabaseId, key: Bytes, value: Bytes, ttl_ms: u64) -> Result<(), Abort> {
        // The batch's time is rounded down, so one more millisecond keeps the record from expiring early.
        let expires_at_ms = (self.time_ms() + 1 + ttl_ms).next_multiple_of(EXPIRY_STEP_MS);
        self.put_record(database, &key, value, if ttl_ms == 0 { 0 } else { expires_at_ms })
    }

    fn delete(&mut self, database: DatabaseId, keys: &Span) -> Result<u64, Abort> {
        self.delete_records(database, keys)
    }
}
