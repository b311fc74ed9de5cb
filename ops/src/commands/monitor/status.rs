//! `status`: each node's role, term and place in the log.

use std::collections::BTreeSet;
use std::io::{self, Write};

use anyhow::ensure;
use matchpoint_client::v1::{NodeStatus, Role};
use serde_json::{Value, json};

use crate::arguments::Connection;
use crate::text::{remark, table};

/// Succeeds if any node answers: a group with a node down is what this command is for.
pub async fn run(connection: Connection) -> anyhow::Result<()> {
    let answers = connection.client()?.status().await;
    let statuses: Vec<_> = answers.iter().flat_map(|(_, status)| status).collect();
    let mut out = io::stdout();
    if connection.json {
        let row = |(endpoint, status): &(String, Result<NodeStatus, String>)| match status {
            Ok(status) => to_json(endpoint, status, lag(status, &statuses)),
            Err(cause) => json!({ "endpoint": endpoint, "role": "unreachable", "error": cause }),
        };
        writeln!(out, "{}", answers.iter().map(row).collect::<Value>())?;
    } else {
        let row = |(endpoint, status): &(String, Result<NodeStatus, String>)| {
            let cells = match status {
                Ok(status) => to_cells(status, lag(status, &statuses)),
                Err(_) => ["-", "unreachable", "-", "-", "-", "-", "-"].map(String::from),
            };
            std::iter::once(endpoint.clone()).chain(cells)
        };
        let header = ["ENDPOINT", "NAME", "ROLE", "TERM", "VLSN RANGE", "COMMIT", "LAG", "REVISION"];
        writeln!(out, "{}", table(&header, answers.iter().map(row)))?;
        for (endpoint, status) in &answers {
            match status {
                Ok(status) => {
                    status.alarms.iter().for_each(|alarm| remark(&format!("{endpoint}: ALARM: {alarm}")))
                }
                Err(cause) => remark(&format!("{endpoint}: {cause}")),
            }
        }
    }
    let groups: BTreeSet<_> = statuses.iter().filter_map(|status| status.group_id).collect();
    if groups.len() > 1 {
        remark(&format!("warning: these endpoints are in {} different groups", groups.len()));
    }
    ensure!(
        !statuses.is_empty(),
        "no node answered with its status; if one is running, see its log; otherwise start one with `matchpoint up` or `serve`, or check --endpoints, --user and --tls-ca"
    );
    Ok(())
}

/// How many committed entries the node has yet to apply, by the newest that any node of its group knows.
fn lag(status: &NodeStatus, all: &[&NodeStatus]) -> Option<u64> {
    let in_group = all.iter().filter(|other| other.group_id == status.group_id);
    let committed = in_group.filter_map(|other| other.group_commit_vlsn).max()?;
    Some((committed + 1).saturating_sub(status.applied_vlsn.map_or(0, |vlsn| vlsn + 1)))
}

fn role(status: &NodeStatus) -> &'static str {
    match status.role() {
        Role::Unspecified => "unknown",
        Role::Forming => "forming",
        Role::Joining => "joining",
        Role::ReadReplica => "read-replica",
        Role::Replica => "replica",
        Role::Candidate => "candidate",
        // A master without a quorum may have been replaced already, and two masters in one table would mislead.
        Role::Master if status.master.is_none() => "isolated",
        Role::Master => "master",
    }
}

fn to_cells(status: &NodeStatus, lag: Option<u64>) -> [String; 7] {
    let number = |value: Option<u64>| value.map_or("-".into(), |value| value.to_string());
    let leaderless = if matches!(status.role(), Role::Replica | Role::ReadReplica) && status.master.is_none()
    {
        " (no master)"
    } else {
        ""
    };
    [
        status.name.clone(),
        format!("{}{leaderless}", role(status)),
        status.term.to_string(),
        status
            .first_vlsn
            .zip(status.last_vlsn)
            .map_or("-".into(), |(first, last)| format!("{first}..{last}")),
        number(status.commit_vlsn),
        number(lag),
        status.revision.to_string(),
    ]
}

fn to_json(endpoint: &str, status: &NodeStatus, lag: Option<u64>) -> Value {
    json!({
        "endpoint": endpoint,
        "name": status.name,
        "node_id": format!("{:016x}", status.node_id),
        "group_id": status.group_id.map(|id| format!("{id:016x}")),
        "role": role(status),
        "term": status.term,
        "master": status.master,
        "first_vlsn": status.first_vlsn,
        "last_vlsn": status.last_vlsn,
        "commit_vlsn": status.commit_vlsn,
        "applied_vlsn": status.applied_vlsn,
        "lag": lag,
        "revision": status.revision,
        "log_bytes": status.log_bytes,
        "version": status.version,
        "alarms": status.alarms,
    })
}
