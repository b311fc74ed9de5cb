//! `health`: says in its exit code whether the nodes can serve reads.

use std::io::{self, Write};

use anyhow::ensure;
use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::arguments::Connection;
use crate::text::{escape_controls, remark};

struct Answer<'a> {
    endpoint: &'a str,
    error: Option<String>,
    /// Their kinds.
    alarms: Vec<String>,
}

/// Fails unless every endpoint can serve a linearizable read.
///
/// Alarms are shown, but fail nothing. This is the probe of containers, and a full node must stay in service
/// for the deletes that free it.
pub async fn run(connection: Connection) -> anyhow::Result<()> {
    let client = connection.client()?;
    let read = async |endpoint| client.via([endpoint])?.health_with_alarms().await;
    let check = async |endpoint| match read(endpoint).await {
        Ok(alarms) => Answer { endpoint, error: None, alarms },
        Err(error) => Answer { endpoint, error: Some(error.to_string()), alarms: Vec::new() },
    };
    let answers = join_all(connection.endpoints().map(check)).await;
    let row = |Answer { endpoint, error, alarms }: &Answer| json!({ "endpoint": endpoint, "healthy": error.is_none(), "error": error, "alarms": alarms });
    let line = |Answer { endpoint, error, .. }: &Answer| match error {
        None => format!("{endpoint} is healthy"),
        Some(error) => escape_controls(&format!("{endpoint} is unhealthy: {error}")),
    };
    let text = match connection.json {
        true => answers.iter().map(row).collect::<Value>().to_string(),
        false => answers.iter().map(line).collect::<Vec<_>>().join("\n"),
    };
    // The exit code is the answer, so a closed pipe must not change it.
    _ = writeln!(io::stdout(), "{text}");
    for Answer { endpoint, alarms, .. } in &answers {
        if !connection.json && !alarms.is_empty() {
            remark(&format!("{endpoint}: ALARM: {}; `matchpoint status` says more", alarms.join(", ")));
        }
    }
    ensure!(answers.iter().all(|answer| answer.error.is_none()), "not every endpoint is healthy");
    Ok(())
}
