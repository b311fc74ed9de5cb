//! Interactive transactions: their reads, their locks, and their commit.

pub(crate) mod commit;
pub(crate) mod fences;
pub(crate) mod locks;
mod prepared;
pub(crate) mod reader;
pub(crate) mod registry;
pub(crate) mod transaction;
pub(crate) mod workspace;
