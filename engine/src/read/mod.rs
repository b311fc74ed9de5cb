//! Reads the store as it was after some entry. Readers take no lock, and never hold up the writer.
//!
//! | File | What it holds |
//! |---|---|
//! | `view` | Gets and scans at a revision |
//! | `applied` | The counters of a view: its entry, revision, horizon and group time |
//! | `revision_index` | Which entry and which group time a revision belongs to |
//! | `tables` | Leases, expiry times and databases |
//! | `lease_keys` | The keys of one lease |
//! | `buried` | The keys that a tombstone has deleted |
//! | `revision_scan` | The keys that one revision has changed |
//! | `history/` | The changes since a revision, for watches |
//! | `value_reader` | A large value, piece by piece |
//! | `disk_scan` | Keys in the order of their values on the disk |
//! | `digest` | A hash of a range, to compare two nodes |

pub(crate) mod applied;
pub(crate) mod buried;
pub(crate) mod digest;
pub(crate) mod disk_scan;
pub(crate) mod history;
pub(crate) mod lease_keys;
pub(crate) mod revision_index;
mod revision_scan;
mod tables;
pub(crate) mod value_reader;
pub(crate) mod view;
