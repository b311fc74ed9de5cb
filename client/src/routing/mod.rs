//! Which node a call goes to.
//!
//! - [`selector`] is the entry. It remembers the nodes that are in use, and replaces one that has failed.
//! - [`search`] probes the nodes until one is fit for a call.
//! - [`tracker`] moves the native calls from a replica to the master, in the background.
//! - [`rules`] judges the answers to probes, with no I/O.
//! - [`node`] is one endpoint, and its probe.
//! - [`pipeline`] is the stream to a chosen node that native reads and writes share.

pub mod node;
pub mod pipeline;
pub mod rules;
mod search;
pub mod selector;
mod tracker;
