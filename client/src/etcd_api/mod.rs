//! The calls that take etcd's messages: [`kv`], [`lease`] and [`watch`]. They also work on etcd itself.
//!
//! These messages have no request id, so a write whose outcome is unknown is never sent again.

mod kv;
mod lease;
pub mod watch;
