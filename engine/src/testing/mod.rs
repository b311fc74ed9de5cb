//! Support for the tests of this crate and of the crates above it.
//!
//! | File | What it holds |
//! |---|---|
//! | `fuzz` | Feeds garbled input to a decoder |
//! | `planted` | Bugs that the simulator can switch on, to show that its checks can fail |

#[cfg(any(test, feature = "testing"))]
pub mod fuzz;
pub mod planted;
