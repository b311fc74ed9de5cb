//! The way to one node.

pub mod dialer;
pub mod gathering;
pub mod link;
pub mod options;
