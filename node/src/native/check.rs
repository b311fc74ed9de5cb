//! Refuses a request that is malformed or over a limit, without looking at the store.

use matchpoint_client::limits::*;
use matchpoint_client::v1::mutation::Kind as Mutation;
use matchpoint_client::v1::write::Change;
use matchpoint_client::v1::{Add, Durability, Key, Mutations, Put, Range, Sequence, Swap, Write};
use matchpoint_engine::Span;
use prost::Message;

use crate::error::{Error, Kind};
use crate::eval::{check_keys, check_size};

fn require(holds: bool, detail: &str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Kind::Invalid.because(detail)) }
}

pub(crate) fn check_name(what: &str, name: &str) -> Result<(), Error> {
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.chars().any(char::is_control) {
        let detail = format!("{what} must have 1 to {MAX_NAME_BYTES} bytes, and no control character");
        return Err(Kind::Invalid.because(detail));
    }
    Ok(())
}

/// An empty name stands for the default database.
pub(crate) fn check_database(name: &str) -> Result<(), Error> {
    if name.is_empty() { Ok(()) } else { check_name("a database's name", name) }
}

pub(crate) fn check_key(database: &str, key: &[u8]) -> Result<(), Error> {
    check_database(database).and_then(|()| check_keys(key, &[]))
}

pub(crate) fn check_span(database: &str, keys: &Span) -> Result<(), Error> {
    check_bounds(database, &keys.start, keys.end.as_deref())
}

pub(crate) fn check_range(range: &Range) -> Result<(), Error> {
    check_bounds(&range.database, &range.start, range.end.as_deref())
}

fn check_bounds(database: &str, start: &[u8], end: Option<&[u8]>) -> Result<(), Error> {
    check_database(database)?;
    let longer = end.map_or(0, <[u8]>::len).max(start.len());
    check_size("a bound of the range", longer, MAX_KEY_BYTES + 1)
}

fn check_record(database: &str, key: &[u8], value: &[u8], ttl_ms: u64) -> Result<(), Error> {
    check_database(database)?;
    check_keys(key, &[])?;
    check_size("the value", value.len(), MAX_VALUE_BYTES)?;
    require(u128::from(ttl_ms) <= MAX_TTL.as_millis(), "a time to live is at most 100 years")
}

pub(crate) fn check_mutations(Mutations { mutations }: &Mutations) -> Result<(), Error> {
    if mutations.len() > MAX_TRANSACTION_OPERATIONS {
        let detail = format!("the request has more than {MAX_TRANSACTION_OPERATIONS} mutations");
        return Err(Kind::TooManyOperations.because(detail));
    }
    mutations.iter().try_for_each(|mutation| match &mutation.kind {
        Some(Mutation::Put(Put { database, key, value, ttl_ms })) => {
            check_record(database, key, value, *ttl_ms)
        }
        Some(Mutation::Swap(Swap { database, key, value, ttl_ms, .. })) => {
            check_record(database, key, value.as_deref().unwrap_or_default(), *ttl_ms)
        }
        Some(Mutation::Add(Add { database, key, ttl_ms, .. })) => check_record(database, key, &[], *ttl_ms),
        Some(Mutation::Delete(Key { database, key })) => check_key(database, key),
        Some(Mutation::DeleteRange(range)) => check_range(range),
        None => Err(Error::unknown("a mutation")),
    })
}

fn check_sequence(Sequence { name, start, step, bound }: &Sequence) -> Result<(), Error> {
    check_name("a sequence's name", name)?;
    require(*step != 0, "a sequence's step cannot be 0")?;
    let is_ahead = bound.is_none_or(|bound| if *step > 0 { bound >= *start } else { bound <= *start });
    require(is_ahead, "the step leads from the sequence's start away from its bound")
}

pub(crate) fn check_write(write: &Write) -> Result<(), Error> {
    check_size("the request", write.encoded_len(), MAX_TRANSACTION_BYTES)?;
    Durability::try_from(write.durability).map_err(|_| Error::unknown("the durability"))?;
    match write.change.as_ref().ok_or_else(|| Error::unknown("the write"))? {
        Change::Mutate(mutations) => check_mutations(mutations),
        Change::CreateDatabase(database) => check_name("a database's name", &database.name),
        Change::RenameDatabase(rename) => {
            [&rename.from, &rename.to].into_iter().try_for_each(|name| check_name("a database's name", name))
        }
        // An empty name is more likely an unset variable than a wish to empty the default database.
        Change::TruncateDatabase(name) | Change::DropDatabase(name) => check_name("a database's name", name),
        Change::CreateSequence(sequence) => check_sequence(sequence),
        Change::DropSequence(name) => check_name("a sequence's name", name),
        Change::Allocate(allocate) => {
            check_name("a sequence's name", &allocate.sequence)?;
            require(allocate.count > 0, "ask for at least one number")
        }
        Change::CommitPrepared(id) | Change::RollBackPrepared(id) => check_name("a global id", id),
        Change::Resolve(_) => require(write.id.is_some(), "only a request with an id can be resolved"),
    }
}
