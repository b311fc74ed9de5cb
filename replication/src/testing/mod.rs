//! What the unit tests share.

pub(crate) mod fixtures;
mod fuzz;
