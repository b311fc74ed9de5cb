//! Every retry of the client.
//!
//! A call can fail because a node has died or an election is under way, and then another attempt will succeed.
//! But a write whose answer is lost may have taken effect, and a second attempt would apply it twice. So:
//!
//! **A write with an unknown outcome is sent again only under the same request id, which the master
//! deduplicates.** etcd's API has no such ids, so there the caller gets [`Error::Unknown`](crate::Error::Unknown).
//!
//! - [`rules`] decides what a failure leads to, and [`schedule`] how long to wait first. Neither does any I/O.
//! - [`driver`] is the one loop that makes attempts and sleeps between them.

pub mod driver;
pub mod rules;
pub mod schedule;
