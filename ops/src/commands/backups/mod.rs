//! The commands [`backup`], [`restore`], [`verify`] and [`salvage`], and what they share.
//!
//! - [`manifest`] lists a backup's files with their checksums.
//! - [`snapshot`] reads a backup that came as one file, through etcd's API.
//! - [`destination`] is the directory being filled, which is cleaned up after a failure.
//! - [`findings`] describes a damaged file.
//! - [`losses`] describes what a salvage could not get.

pub mod backup;
mod destination;
mod findings;
mod losses;
mod manifest;
pub mod restore;
pub mod salvage;
mod snapshot;
pub mod verify;

pub use findings::explain;

/// Where a backup keeps its log, as a data directory does.
pub const LOG: &str = "log";
