//! A node's role and its positions in the log, as `matchpoint status`, `/metrics` and the console show them.

use matchpoint_client::v1;
use matchpoint_replication::{Member, MemberStatus, Role};

pub(super) const ROLES: [&str; 7] =
    ["forming", "joining", "read-replica", "replica", "candidate", "master", "isolated"];

pub(crate) fn role_name(member_status: MemberStatus) -> &'static str {
    let [forming, joining, read_replica, replica, candidate, master, isolated] = ROLES;
    match member_status.role {
        Role::Forming => forming,
        Role::Joining => joining,
        Role::ReadReplica => read_replica,
        Role::Replica => replica,
        Role::Candidate => candidate,
        // A master that has lost touch with its quorum may have been replaced already.
        Role::Master if member_status.master.is_none() => isolated,
        Role::Master => master,
    }
}

pub(crate) fn describe_node(member: &Member) -> v1::NodeStatus {
    let member_status = *member.watch_status().borrow();
    let view = member.engine().view();
    let log = member.engine().log_state();
    let role = match member_status.role {
        Role::Forming => v1::Role::Forming,
        Role::Joining => v1::Role::Joining,
        Role::ReadReplica => v1::Role::ReadReplica,
        Role::Replica => v1::Role::Replica,
        Role::Candidate => v1::Role::Candidate,
        Role::Master => v1::Role::Master,
    };
    let committed = log.committed.map(|id| id.vlsn);
    v1::NodeStatus {
        name: member.name().into(),
        node_id: member.id().0,
        group_id: member.group().map(|group| group.0),
        role: role.into(),
        term: member_status.term.0,
        master: member_status.master.and_then(|master| member.name_of(master)),
        first_vlsn: log.range.map(|range| range.first.0),
        last_vlsn: log.range.map(|range| range.last.0),
        commit_vlsn: committed.map(|vlsn| vlsn.0),
        applied_vlsn: view.applied().entry.map(|id| id.vlsn.0),
        group_commit_vlsn: member.group_committed().max(committed).map(|vlsn| vlsn.0),
        revision: view.applied().revision,
        log_bytes: log.size_bytes,
        version: env!("CARGO_PKG_VERSION").into(),
        alarms: member.alarms(),
    }
}
