//! The native API, `matchpoint.v1.Store`.
//!
//! - [`database`], [`batch`], [`cursor`], [`sequence`] and [`transaction`] are the handles that callers use.
//! - [`keys`] names a range of keys, and [`token`] prints and parses a commit token.
//! - [`read`] and [`mod@write`] send one request, with retries.

pub mod batch;
pub mod cursor;
pub mod database;
pub mod keys;
mod read;
pub mod sequence;
mod token;
pub mod transaction;
mod write;

use std::time::Duration;

use crate::error::Error;

/// Rounded up, so that a short time is not taken for none.
fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX)
}

fn unexpected() -> Error {
    Error::Refused {
        code: tonic::Code::Internal,
        message: "the node answered another kind of request".into(),
    }
}
