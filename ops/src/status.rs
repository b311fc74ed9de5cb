use std::io::{self, Write};

use anyhow::ensure;
use comfy_table::{Table, presets};
use matchpoint_client::v1::{NodeStatus, Role};
use serde_json::{Value, json};

use crate::arguments::Connection;
use crate::text::{escape_controls, remark};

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
        let mut table = Table::new();
        table.load_style(presets::NOTHING);
        table.set_header(["ENDPOINT", "NAME", "ROLE", "TERM", "VLSN RANGE", "COMMIT", "LAG", "REVISION"]);
        for (endpoint, status) in &answers {
            let cells = match status {
                Ok(status) => to_cells(status, lag(status, &statuses)),
                Err(_) => ["-", "unreachable", "-", "-", "-", "-", "-"].map(String::from),
            };
            table.add_row(std::iter::once(endpoint).chain(&cells).map(|cell| escape_controls(cell)));
        }
        table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
        writeln!(out, "{}", table.trim_fmt())?;
        for (endpoint, status) in &answers {
            match status {
                Ok(status) => {
                    status.alarms.iter().for_each(|alarm| remark(&format!("{endpoint}: ALARM: {alarm}")))
                }
                Err(cause) => remark(&format!("{endpoint}: {cause}")),
            }
        }
    }
    ensure!(
        !statuses.is_empty(),
        "no node answered; start one with `matchpoint up` or `serve`, or check --endpoints"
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
        Role::Replica => "replica",
        Role::Candidate => "candidate",
        // It may have been replaced already, and two masters in one table would mislead.
        Role::Master if status.master.is_none() => "isolated",
        Role::Master => "master",
    }
}

fn to_cells(status: &NodeStatus, lag: Option<u64>) -> [String; 7] {
    let number = |value: Option<u64>| value.map_or("-".into(), |value| value.to_string());
    let leaderless =
        if status.role() == Role::Replica && status.master.is_none() { " (no master)" } else { "" };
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
