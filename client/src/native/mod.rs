//! The native API.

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
