//! Looks at a log without changing it.
//!
//! | File | What it holds |
//! |---|---|
//! | `dump` | Lists a stopped node's frames |
//! | `inspection` | Opens a stopped node's log or a backup, to read or to verify it |
//! | `scrub` | Checks a running node's files in the background |

pub(crate) mod dump;
pub(crate) mod inspection;
pub(crate) mod scrub;
