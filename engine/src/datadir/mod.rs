//! The data directory: what lies beside the log, and what states a start can find it in.
//!
//! | File | What it holds |
//! |---|---|
//! | `directory` | The lock, the names in the directory, and setting damaged files aside |
//! | `identity` | The identity file: the node's id, its vote, and its group |
//! | `lineage` | The files that show a fork in the group's history |

pub(crate) mod directory;
pub(crate) mod identity;
pub(crate) mod lineage;
