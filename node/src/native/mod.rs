//! The meaning of the requests of `matchpoint.v1.Store`. Synchronous.
//!
//! A write is decided by the sequencer, on an [`Evaluation`](crate::kv::Evaluation). A read is answered by
//! a [`Reader`] on any node, through the [`Workspace`] of its transaction if it has one.

mod catalog;
mod check;
mod commit;
mod database;
mod decide;
mod fences;
mod mutate;
mod outcomes;
mod prepared;
mod reader;
mod sequence;
#[cfg(test)]
mod tests;
mod workspace;

use bytes::Bytes;
use matchpoint_engine::Fault;

pub(crate) use self::check::{check_key, check_mutations, check_name, check_range, check_scan, check_write};
pub(crate) use self::commit::Commit;
pub(crate) use self::database::{Database, quote};
pub(crate) use self::decide::{Native, decide};
pub(crate) use self::fences::Fences;
pub(crate) use self::outcomes::Outcomes;
pub(crate) use self::reader::{Reader, ttl_ms};
pub(crate) use self::workspace::Workspace;

/// Decodes the value of a record in one of the store's own tables.
pub(crate) fn decode<T: prost::Message + Default>(value: Bytes) -> Result<T, Fault> {
    let unreadable = |cause| format!("a record of the store's own tables is unreadable: {cause}");
    T::decode(value).map_err(|cause| Fault::Integrity(unreadable(cause)))
}
