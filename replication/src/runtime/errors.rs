//! Why a node stops by itself, or does not start.

use matchpoint_engine::{DirectoryError, Fault};
use matchpoint_vlsn::{EntryId, GroupId};

/// Why a node stopped by itself. No caller ever gets one of these as an answer.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Halt {
    #[error(transparent)]
    Fault(#[from] Fault),
    #[error(transparent)]
    Refusal(#[from] Refusal),
    /// The node's data cannot be used, but its group's can.
    #[error("{0}")]
    Rejoin(String),
    /// The node is sound, and only has to open its directory again.
    #[error("{0}")]
    Reopen(&'static str),
    /// As `Reopen`, but the node first sheds (deletes) its outdated log to make room for a restore. It keeps
    /// the log if that has received this committed entry in the meantime.
    #[error("the disk has room for the group's data, but not beside this node's outdated log")]
    Shed(EntryId),
    #[error("internal error: {0}")]
    Internal(String),
}

impl Halt {
    /// Whether the node only lacks room on its volume, and so can open its directory again.
    #[doc(hidden)]
    pub fn is_volume_full(&self) -> bool {
        matches!(self, Self::Fault(fault) if fault.is_volume_full())
    }

    /// The group that has replaced this node's group, if that is why the node stops.
    ///
    /// The caller saves it in the identity file. Otherwise the old members would carry on as a group
    /// whenever they cannot reach the new one.
    pub(crate) fn superseding_group(&self) -> Option<GroupId> {
        match self {
            Self::Refusal(Refusal::Superseded { successor, .. }) => Some(*successor),
            _ => None,
        }
    }
}

/// A data directory that does not fit the node's settings or its peers.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    #[error(
        "data directory {path} belongs to node {owner}, not {name}; use --name {owner}, or another directory"
    )]
    OtherNode { path: String, owner: String, name: String },
    #[error(
        "data directory {path} belongs to group {group} of {members}, but this node was started with {given}; \
         give --peers the same names and let new nodes --join, or use an empty directory"
    )]
    OtherMembers { path: String, group: GroupId, members: String, given: String },
    #[error(
        "data directory {path} belongs to group {group}, but its peers are in group {theirs}; \
         check --peers and --data-dir"
    )]
    OtherGroup { path: String, group: GroupId, theirs: GroupId },
    #[error(
        "{peer} is in group {group}, which formed without the node in data directory {path}; \
         to have {name} enter that group, start it with an empty directory and --join"
    )]
    Stranger { path: String, name: String, peer: String, group: GroupId },
    #[error(
        "{name} has been removed from group {group}; to bring it back, empty {path} and start it with --join"
    )]
    Removed { path: String, name: String, group: GroupId },
    #[error(
        "data directory {path} belongs to group {group}, which `recover` has replaced with group {successor}; \
         to enter that, start this node with an empty directory and --join"
    )]
    Superseded { path: String, group: GroupId, successor: GroupId },
    #[error(
        "the group has agreed on protocol {agreed}, but this node speaks only {spoken}; \
         run a release that speaks it, and leave --protocol out"
    )]
    Outdated { agreed: u32, spoken: u32 },
    #[error(
        "data directory {path} holds a group of its own, {group}, but --join leads to group {theirs}; \
         to join that, use an empty directory, and to stay alone, leave --join out"
    )]
    OwnGroup { path: String, group: GroupId, theirs: GroupId },
    #[error("this node cannot join: {0}")]
    Denied(String),
}

/// Why a member did not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Directory(#[from] DirectoryError),
    #[error(transparent)]
    Halt(#[from] Halt),
    #[error("the timers do not fit together: {0}")]
    Timers(String),
}

impl StartError {
    /// Whether the node only lacks room on its volume, and so can try again.
    #[doc(hidden)]
    pub fn is_volume_full(&self) -> bool {
        match self {
            Self::Halt(halt) => halt.is_volume_full(),
            Self::Directory(DirectoryError::Fault(fault)) => fault.is_volume_full(),
            _ => false,
        }
    }

    /// What is wrong with the node's data, if a healthy group could replace it.
    #[doc(hidden)]
    pub fn repairable_damage(&self) -> Option<String> {
        match self {
            Self::Halt(Halt::Rejoin(_) | Halt::Fault(Fault::Damage { .. }))
            | Self::Directory(
                DirectoryError::Incomplete { .. } | DirectoryError::Fault(Fault::Damage { .. }),
            ) => Some(self.to_string()),
            _ => None,
        }
    }

    /// The name that an earlier release gave [`repairable_damage`](Self::repairable_damage).
    #[doc(hidden)]
    pub fn ailment(&self) -> Option<String> {
        self.repairable_damage()
    }
}
