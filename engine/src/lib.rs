//! The storage engine: one append-only log that is both the replicated log and the database.
//!
//! The engine is synchronous and starts no threads. Its owner calls [`Engine::sync_through`] and
//! [`Engine::tend`] from wherever blocking is allowed. `docs/format.md` gives the bytes.

mod apply;
mod batch;
mod checkpoint;
mod codec;
mod config;
mod database;
mod digest;
mod directory;
pub mod disk;
mod disk_scan;
mod dump;
mod engine;
mod entry;
mod expiry;
mod fault;
#[cfg(any(test, feature = "testing"))]
#[doc(hidden)]
pub mod garbage;
mod glance;
mod history;
mod identity;
mod inspection;
mod leases;
mod ledger;
mod log;
mod mark;
mod marker;
#[doc(hidden)]
pub mod planted;
mod protector;
mod recovery;
mod rows;
mod scrub;
mod seed;
mod sidecar;
mod snapshot;
mod space;
mod statistics;
mod tail;
#[cfg(test)]
mod tests;
mod timeline;
mod tree;
mod utilization;
mod value_pieces;
mod view;

pub use apply::Applied;
pub use batch::{Batch, BatchBuilder, Meta, Record};
pub use codec::Malformed;
pub use config::Config;
pub use database::DatabaseId;
pub use digest::Digest;
pub use directory::{DataDirectory, DirectoryError};
pub use disk_scan::DiskScan;
pub use dump::{Dump, DumpItem, DumpKind};
pub use engine::{Bookmark, Engine, LogState, Rollback};
pub use entry::{Entry, EntryKind, MAX_ENTRY_BYTES};
pub use fault::Fault;
pub use glance::glance;
pub use history::{Change, History, Place, Shelf, Span, Stop, Touch, Value};
pub use identity::{Charter, Identity, Roll, Vote};
pub use inspection::{Inspection, Verified};
pub use leases::Lease;
pub use log::file_name;
#[doc(hidden)]
pub use mark::Mark;
pub use protector::{EntriesGuard, FileState, Holder, ReaderGuard, Revoke};
pub use recovery::Recovery;
pub use rows::Keys;
pub use scrub::Scrub;
pub use seed::Seed;
pub use snapshot::{Held, Incoming, Listing, Outgoing, Piece, Snapshot, TransferError};
pub use space::{FileSpace, Fit, Room, Space, Swept, Tended, Work};
pub use statistics::Statistics;
pub use value_pieces::ValuePieces;
pub use view::{Scan, Version, View};

/// The newest version that this release reads. It reads all earlier ones.
const FORMAT_VERSION: u32 = 5;
/// That of every file that needs nothing newer, so that an earlier release can still read it.
const PLAIN_VERSION: u32 = 4;
