//! Small types that every other folder uses.
//!
//! | File | What it holds |
//! |---|---|
//! | `config` | The engine's settings, and how the cache is divided |
//! | `fault` | The failures that stop a node |
//! | `format_version` | The versions of the disk format |
//! | `span` | A range of keys |

pub(crate) mod config;
pub(crate) mod fault;
pub(crate) mod format_version;
pub(crate) mod span;
