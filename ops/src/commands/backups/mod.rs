//! The commands [`backup`], [`restore`] and [`verify`], and what they share.
//!
//! - [`manifest`] lists a backup's files with their checksums.
//! - [`snapshot`] reads a backup that came as one file, through etcd's API.
//! - [`destination`] is the directory being filled, which is cleaned up after a failure.
//! - [`findings`] describes a damaged file.

pub mod backup;
mod destination;
mod findings;
mod manifest;
pub mod restore;
mod snapshot;
pub mod verify;

pub use findings::explain;

/// Where a backup keeps its log, as a data directory does.
pub const LOG: &str = "log";
