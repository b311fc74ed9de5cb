//! The storage engine: one append-only log that is both the replicated log and the database.
//!
//! The engine is synchronous and starts no threads. Its owner calls [`Engine::sync_through`] and
//! [`Engine::checkpoint_step`] from wherever blocking is allowed. `docs/format.md` gives the bytes.

mod apply;
mod batch;
mod checkpoint;
mod codec;
mod config;
mod directory;
pub mod disk;
mod disk_scan;
mod dump;
mod engine;
mod entry;
mod fault;
mod install;
mod ledger;
mod log;
mod marker;
#[doc(hidden)]
pub mod planted;
mod recovery;
mod sidecar;
mod tail;
#[cfg(test)]
mod tests;
mod tree;
mod utilization;
mod value_pieces;
mod view;

pub use apply::Applied;
pub use batch::{Batch, BatchBuilder, DatabaseId, Meta, Record};
pub use codec::Malformed;
pub use config::Config;
pub use directory::{Charter, DataDirectory, DirectoryError, Identity, Vote};
pub use disk_scan::DiskScan;
pub use dump::{Dump, DumpItem, DumpKind};
pub use engine::{Bookmark, Engine, LogState, Rollback};
pub use entry::{Entry, EntryKind, MAX_ENTRY_BYTES};
pub use fault::Fault;
pub use install::Snapshot;
pub use recovery::Recovery;
pub use value_pieces::ValuePieces;
pub use view::{Scan, Version, View};

/// The version of every file in a data directory.
const FORMAT_VERSION: u32 = 1;
