//! `token`: says whether the write with a commit token is committed, pending or rolled back.

use std::io::{self, Write};

use serde_json::json;

use crate::arguments;

pub async fn run(
    arguments::TokenStatus { token, freshness, connection }: arguments::TokenStatus,
) -> anyhow::Result<()> {
    use matchpoint_client::TokenStatus::*;
    let status =
        match connection.client()?.with_consistency(freshness.consistency()).token_status(token).await? {
            Pending => "pending",
            Committed => "committed",
            RolledBack => "rolled-back",
        };
    let line = if connection.json { json!({ "status": status }).to_string() } else { status.into() };
    Ok(writeln!(io::stdout(), "{line}")?)
}
