//! The store's own tables in the tree.

pub(crate) mod database;
pub(crate) mod expiry;
pub(crate) mod leases;
pub(crate) mod rows;
