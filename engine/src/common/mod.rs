//! Small types that every other folder uses.

pub(crate) mod config;
pub(crate) mod fault;
pub(crate) mod format_version;
pub(crate) mod span;
