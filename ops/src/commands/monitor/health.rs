//! `health`: says in its exit code whether the nodes can serve reads.

use std::io::{self, Write};

use anyhow::ensure;
use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::arguments::Connection;
use crate::text::escape_controls;

/// Fails unless every endpoint can serve a linearizable read.
pub async fn run(connection: Connection) -> anyhow::Result<()> {
    let client = connection.client()?;
    let read = async |endpoint| client.via([endpoint])?.health().await;
    let check = async |endpoint| (endpoint, read(endpoint).await.err().map(|error| error.to_string()));
    let answers = join_all(connection.endpoints().map(check)).await;
    let row = |(endpoint, error): &(&str, Option<String>)| json!({ "endpoint": endpoint, "healthy": error.is_none(), "error": error });
    let line = |(endpoint, error): &(&str, Option<String>)| match error {
        None => format!("{endpoint} is healthy"),
        Some(error) => escape_controls(&format!("{endpoint} is unhealthy: {error}")),
    };
    let text = match connection.json {
        true => answers.iter().map(row).collect::<Value>().to_string(),
        false => answers.iter().map(line).collect::<Vec<_>>().join("\n"),
    };
    // The exit code is the answer, so a closed pipe must not change it.
    _ = writeln!(io::stdout(), "{text}");
    ensure!(answers.iter().all(|(_, error)| error.is_none()), "not every endpoint is healthy");
    Ok(())
}
