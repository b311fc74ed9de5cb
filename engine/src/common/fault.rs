//! The failures that stop a node. A cache miss is not one: see [`NotCached`](crate::NotCached).

use matchpoint_syncup::BrokenRule;
use matchpoint_vlsn::OutOfOrder;

use crate::common::format_version::FORMAT_VERSION;

/// A failure after which the node must stop serving. The engine repeats the first one forever.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("cannot {action} {path}: {cause}; fix the disk or the path, then start the node again")]
    Io { action: &'static str, path: String, cause: String },
    #[error("{path} is damaged at offset {offset}: {what}")]
    Damage { path: String, offset: u64, what: String },
    #[error(
        "{path} has format version {found}, but this release reads up to version {FORMAT_VERSION}; \
         run the newer release that wrote it"
    )]
    NewerFormat { path: String, found: u32 },
    #[error("integrity error: {0}")]
    Integrity(String),
}

impl From<BrokenRule> for Fault {
    fn from(rule: BrokenRule) -> Self {
        Self::Integrity(rule.to_string())
    }
}

impl From<OutOfOrder> for Fault {
    fn from(error: OutOfOrder) -> Self {
        Self::Integrity(error.to_string())
    }
}

pub(crate) type Result<T, E = Fault> = std::result::Result<T, E>;
