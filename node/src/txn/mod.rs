//! Interactive transactions: their reads, their locks, and their commit.

pub(crate) mod lock_session;
pub(crate) mod reader;
pub(crate) mod registry;
pub(crate) mod transaction;
pub(crate) mod workspace;

/// The transactions that are open on this node.
#[derive(Default)]
pub(crate) struct Transactions {
    pub registry: registry::Roster,
}
