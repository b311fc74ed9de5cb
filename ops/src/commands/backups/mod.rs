//! Backups: taking one, restoring it and verifying it. `docs/backup.md` gives the format.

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
