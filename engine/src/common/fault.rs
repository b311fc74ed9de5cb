//! The failures that stop a node. A cache miss is not one: see [`NotCached`](crate::NotCached).

use matchpoint_syncup::BrokenRule;
use matchpoint_vlsn::OutOfOrder;

use crate::common::format_version::FORMAT_VERSION;

/// A failure after which the node must stop serving. The engine repeats the first one forever.
///
/// A write that a full volume refuses is the exception: it can be tried again.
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

impl Fault {
    /// How the cause of an [`Io`](Self::Io) fault starts if the volume or a quota had no room.
    pub(crate) const VOLUME_FULL: &str = "the volume is full";

    /// Whether a write, a creation or a rename was refused for want of room. Such a fault does not stop the
    /// engine, and the call may be repeated. It is never true of a failed sync, whatever the cause.
    #[doc(hidden)]
    pub fn is_volume_full(&self) -> bool {
        matches!(self, Self::Io { cause, .. } if cause.starts_with(Self::VOLUME_FULL))
    }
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

/// `None` if the work has to wait for room on the volume.
pub(crate) fn unless_full<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(fault) if fault.is_volume_full() => Ok(None),
        other => other.map(Some),
    }
}
