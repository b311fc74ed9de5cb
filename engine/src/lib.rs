//! The storage engine: one append-only log that is both the replicated log and the database.
//!
//! A value is written once, inside the entry that replicates it. A versioned B+tree points at it there, and
//! the tree's own nodes are appended to the same log. A cleaner copies what is still live out of old files.
//!
//! The engine is synchronous and starts no threads. Its owner calls [`Engine::sync_through`] and
//! [`Engine::maintain`] from wherever blocking is allowed. `docs/internals/format.md` gives the bytes.
//!
//! Each folder imports only from the rows below its own:
//!
//! | Folder | What it does |
//! |---|---|
//! | `engine` | [`Engine`], which opens a log and delegates to the folders below |
//! | `snapshot`, `inspect` | Copies a log for a backup or a restore. Lists, verifies and scrubs one |
//! | `repair` | Restores damaged records and tree nodes, and a log that cannot be opened |
//! | `space` | Keeps the log within its disk: capacity, the cleaner, and when to purge |
//! | `checkpoint` | Saves the tree, and finds the last saved tree after a restart |
//! | `apply` | Replays committed entries into the tree, and publishes views |
//! | `read` | Reads keys at a revision, and the history of changes |
//! | `entries`, `tables` | The replicated entries, by VLSN. Leases, expiry times and retired databases |
//! | `tree`, `datadir` | The copy-on-write B+tree. The data directory, with the node's identity |
//! | `log` | Frames, files and group commit, and which files may be deleted |
//! | `format` | Encodings: varints, batches of records, and small files |
//! | `disk` | The file system, behind a trait |
//! | `common`, `testing`, `mark` | [`Config`], [`Fault`] and [`Span`]. Test support. Names for log lines |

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
mod repair;
mod snapshot;
mod space;
mod tables;
mod testing;
mod tree;

pub use common::config::Config;
pub use common::fault::Fault;
pub use common::span::Span;
pub use datadir::directory::{DataDirectory, DirectoryError, is_incidental};
pub use datadir::identity::{Charter, Identity, Seed, Vote};
#[doc(hidden)]
pub use datadir::lineage::{Lineage, OnlyCopy};
pub use engine::open::Recovery;
#[doc(hidden)]
pub use engine::released_names::glance;
#[doc(hidden)]
pub use engine::repair::Gap;
#[doc(hidden)]
pub use engine::salvage::{KeyRange, Loss, REGRANTED_LEASE_S, Salvage, SalvageError, Salvaged, Surveyed};
pub use engine::statistics::Statistics;
pub use engine::{Engine, LogState};
#[doc(hidden)]
pub use entries::entry::EntryCopies;
pub use entries::entry::{Entry, EntryKind, MAX_ENTRY_BYTES};
pub use entries::entry_log::Rollback;
pub use entries::reader::Bookmark;
pub use format::batch::{Batch, BatchBuilder, Lease, Meta, Record};
pub use format::codec::Malformed;
pub use format::database_id::DatabaseId;
pub use inspect::dump::{Dump, DumpItem, DumpKind};
pub use inspect::inspection::{Inspection, Verified};
pub use inspect::scrub::Scrub;
#[doc(hidden)]
pub use log::damage::Damage;
pub use log::file_name;
#[doc(hidden)]
pub use log::nonblocking::{NotCached, cache_only};
pub use log::protector::{EntriesGuard, FileState, ReaderGuard};
#[doc(hidden)]
pub use mark::Mark;
pub use read::applied::Applied;
pub use read::digest::Digest;
pub use read::disk_scan::DiskScan;
pub use read::history::{Change, History, Touch, Value};
pub use read::lease_keys::Keys;
pub use read::view::{Scan, View};
#[doc(hidden)]
pub use repair::records::{DamagedRecord, RecordId};
#[doc(hidden)]
pub use repair::search::TreeSearch;
#[doc(hidden)]
pub use repair::slots::{Slots, SlotsWanted};
#[doc(hidden)]
pub use repair::unopened::{DamagedEntry, Evidence, Need, Rebuilt, UnopenedLog};
#[doc(hidden)]
pub use repair::{DamagedNode, Findings, Supply};
pub use snapshot::{Incoming, Listing, Outgoing, Piece, Snapshot, TransferError};
pub use space::{FileSpace, Fit, Space, Work};
#[cfg(any(test, feature = "testing"))]
#[doc(hidden)]
pub use testing::fuzz as garbage;
#[doc(hidden)]
pub use testing::planted;
pub use tree::Version;

// These types are also exported under the names that an earlier release gave them.
#[doc(hidden)]
pub use datadir::identity::{CommittedMembership, CommittedMembership as Roll};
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
