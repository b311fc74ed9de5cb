//! The way to one node.
//!
//! - [`options`] is what a caller can set: TLS, and a user.
//! - [`dialer`] turns an endpoint into a link.
//! - [`link`] is a gRPC channel that logs in when it has to.
//! - [`gathering`] buffers a socket's small writes.

pub mod dialer;
pub mod gathering;
pub mod link;
pub mod options;
