//! Group time, and the work that it drives.

pub(crate) mod auto_compact;
pub(crate) mod expiry;
pub(crate) mod group_clock;
