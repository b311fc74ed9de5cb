//! Looks at a log without changing it.

pub(crate) mod dump;
pub(crate) mod inspection;
pub(crate) mod scrub;
