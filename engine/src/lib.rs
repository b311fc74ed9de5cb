//! The storage engine: one append-only log that is both the replicated log and the database.
//!
//! The engine is synchronous and starts no threads. Its owner calls [`Engine::sync_through`] and
//! [`Engine::maintain`] from wherever blocking is allowed. `docs/format.md` gives the bytes.

mod apply;
mod checkpoint;
mod common;
mod datadir;
pub mod disk;
mod engine;
mod entries;
mod format;
mod inspect;
mod log;
mod mark;
mod read;
mod snapshot;
mod space;
mod tables;
mod testing;
mod tree;

pub use common::config::Config;
pub use common::fault::Fault;
pub use common::span::Span;
pub use datadir::directory::{DataDirectory, DirectoryError};
pub use datadir::identity::{Charter, Identity, Roll, Seed, Vote};
pub use engine::open::Recovery;
#[doc(hidden)]
pub use engine::released_names::glance;
pub use read::applied::Applied;

pub use engine::statistics::Statistics;
pub use engine::{Engine, LogState};
pub use entries::entry::{Entry, EntryKind, MAX_ENTRY_BYTES};
pub use entries::entry_log::Rollback;
pub use entries::reader::Bookmark;
pub use format::batch::{Batch, BatchBuilder, Lease, Meta, Record};
pub use format::codec::Malformed;
pub use format::database_id::DatabaseId;
pub use inspect::dump::{Dump, DumpItem, DumpKind};
pub use inspect::inspection::{Inspection, Verified};
pub use inspect::scrub::Scrub;
pub use log::file_name;
#[doc(hidden)]
pub use log::nonblocking::{NotCached, cache_only};
pub use log::protector::{EntriesGuard, FileState, ReaderGuard};
#[doc(hidden)]
pub use mark::Mark;
pub use read::digest::Digest;
pub use read::disk_scan::DiskScan;
pub use read::history::{Change, History, Touch, Value};
pub use read::view::{Scan, View};
pub use snapshot::{Incoming, Listing, Outgoing, Piece, Snapshot, TransferError};
pub use space::{FileSpace, Fit, Space, Work};
pub use tables::rows::Keys;
#[cfg(any(test, feature = "testing"))]
#[doc(hidden)]
pub use testing::fuzz as garbage;
#[doc(hidden)]
pub use testing::planted;
pub use tree::Version;

// These types are also exported under the names that an earlier release gave them.
#[doc(hidden)]
pub use log::protector::{FileHolder, FileHolder as Holder, RevokeCallback, RevokeCallback as Revoke};
#[doc(hidden)]
pub use read::history::{
    HistoryCache, HistoryCache as Shelf, HistoryPosition, HistoryPosition as Place, StopReason,
    StopReason as Stop,
};
#[doc(hidden)]
pub use read::value_reader::{ValueReader, ValueReader as ValuePieces};
#[doc(hidden)]
pub use snapshot::{FilePrefix, FilePrefix as Held};
#[doc(hidden)]
pub use space::{
    CleanerSummary, CleanerSummary as Swept, Headroom, Headroom as Room, MaintenanceReport,
    MaintenanceReport as Tended,
};
