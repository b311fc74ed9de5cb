//! The replicated entries in the log: what Raft calls the log. Tree nodes and markers lie between them.
//!
//! | File | What it holds |
//! |---|---|
//! | `entry_log` | Appending, committing, purging and rolling back |
//! | `reader` | Reading by VLSN |
//! | `index` | Which entries are alive, where they are, and which are committed |
//! | `cache` | The newest entries, in memory |
//! | `survey`, `layout` | Which entries a damaged stretch has swallowed, and where their copies go |
//! | `entry`, `marker` | The frames: a replicated entry, and a local note of a commit, a purge or a rollback |

pub(crate) mod cache;
pub(crate) mod entry;
pub(crate) mod entry_log;
pub(crate) mod index;
pub(crate) mod layout;
pub(crate) mod marker;
pub(crate) mod reader;
pub(crate) mod survey;
