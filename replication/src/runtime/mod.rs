//! What every other part runs on.
//!
//! - [`host`]: the network, threads, randomness and the wall clock, which the simulator replaces;
//! - [`os_host`]: those of a real machine;
//! - [`tasks`]: a node's tasks, and what a failure or a panic in one of them does;
//! - [`latency`]: how long syncs and round trips take, and the time limits that follow from that;
//! - [`errors`]: why a node stops, or does not start;
//! - [`events`]: what a node reports to its operator;
//! - [`alarms`]: the conditions that an operator has to know of, for as long as they last.

pub(crate) mod alarms;
pub(crate) mod errors;
pub(crate) mod events;
pub(crate) mod host;
pub(crate) mod latency;
pub(crate) mod os_host;
pub(crate) mod tasks;
