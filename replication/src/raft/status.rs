//! A node's role, term and master, as far as it can tell. [`crate::election::status`] keeps them current.

use matchpoint_vlsn::{NodeId, Term};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    /// The group's first members have not all met.
    #[default]
    Forming,
    /// It has no vote until it has caught up.
    Joining,
    /// It has no vote until it is promoted.
    ReadReplica,
    Replica,
    Candidate,
    Master,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MemberStatus {
    pub role: Role,
    pub term: Term,
    /// On a replica, the master while it is heard from. On the master, its own id while a quorum answers
    /// and it takes writes.
    ///
    /// openraft alone would go on naming a master that has long been unreachable.
    pub master: Option<NodeId>,
}
