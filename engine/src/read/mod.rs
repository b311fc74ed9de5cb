//! Reading the store as of one applied entry.

pub(crate) mod applied;
pub(crate) mod digest;
pub(crate) mod disk_scan;
pub(crate) mod history;
pub(crate) mod revision_index;
mod tables;
pub(crate) mod value_reader;
pub(crate) mod view;
