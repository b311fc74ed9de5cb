//! The calls that take etcd's messages.

mod kv;
mod lease;
pub mod watch;
