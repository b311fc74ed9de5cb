//! Tests of the client against mock nodes, whose answers and delays a test dictates.
//!
//! Most tests pause tokio's clock, so a minute of retries takes no real time.

mod derived;
mod following;
mod mock;
mod retries;
mod runtimes;
