//! The data directory and the identity file.

pub(crate) mod directory;
pub(crate) mod identity;
