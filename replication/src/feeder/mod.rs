//! Streams the master's entries to each replica.

pub(crate) mod backpressure;
mod probe;
pub(crate) mod progress;
pub(crate) mod stream;
