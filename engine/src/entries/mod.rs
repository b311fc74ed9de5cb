//! The replicated entries in the log.

pub(crate) mod cache;
pub(crate) mod entry;
pub(crate) mod entry_log;
pub(crate) mod index;
pub(crate) mod marker;
pub(crate) mod reader;
