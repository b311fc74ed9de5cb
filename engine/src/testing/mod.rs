//! Support for the tests of this crate and of the crates above it.

#[cfg(any(test, feature = "testing"))]
pub mod fuzz;
pub mod planted;
