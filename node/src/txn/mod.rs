//! Interactive transactions: their reads, their locks, and their commit.

pub(crate) mod lock_session;
pub(crate) mod reader;
pub(crate) mod registry;
pub(crate) mod transaction;
pub(crate) mod workspace;
