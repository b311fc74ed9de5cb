//! The meaning of the requests of `matchpoint.v1.Store`. Synchronous.
//!
//! A write is decided by the sequencer, on an [`Evaluation`](crate::etcd::Evaluation). A read is answered by
//! a [`Reader`] on any node, through the [`Workspace`] of its transaction if it has one.

pub(crate) mod catalog;
mod check;
mod database;
mod decide;
pub(crate) mod mutate;
mod sequence;
#[cfg(test)]
mod tests;

use bytes::Bytes;
use matchpoint_engine::Fault;

pub(crate) use self::check::{check_key, check_mutations, check_name, check_range, check_scan, check_write};
pub(crate) use self::database::{Database, quote};
pub(crate) use self::decide::decide;
pub(crate) use crate::proto::NativeWrite;

/// Decodes the value of a record in one of the store's own tables.
pub(crate) fn decode<T: prost::Message + Default>(value: Bytes) -> Result<T, Fault> {
    let unreadable = |cause| format!("a record of the store's own tables is unreadable: {cause}");
    T::decode(value).map_err(|cause| Fault::Integrity(unreadable(cause)))
}
