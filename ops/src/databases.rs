//! `db`, `prepared` and `token`.

use std::io::{self, Write};

use matchpoint_client::v1::{Database, Prepared};
use serde_json::{Value, json};

use crate::arguments::{self, DbCommand, GlobalId, Named, PreparedCommand};
use crate::keys::report;
use crate::text::escape_controls;

/// Prints a line for each row, or one object with all of them under `field`.
fn list(as_json: bool, field: &str, rows: impl Iterator<Item = (String, Value)>) -> anyhow::Result<()> {
    let (lines, objects): (Vec<_>, Vec<_>) = rows.unzip();
    let lines = if as_json { vec![json!({ field: objects }).to_string()] } else { lines };
    Ok(lines.iter().try_for_each(|line| writeln!(io::stdout(), "{line}"))?)
}

pub async fn run(command: DbCommand) -> anyhow::Result<()> {
    let (result, writing) = match command {
        DbCommand::List(connection) => {
            let row = |Database { name, duplicates }| {
                let line = escape_controls(&name) + if duplicates { "\tduplicates" } else { "" };
                (line, json!({ "name": name, "duplicates": duplicates }))
            };
            return list(
                connection.json,
                "databases",
                connection.client()?.databases().await?.into_iter().map(row),
            );
        }
        DbCommand::Create { duplicates, database: Named { name, writing } } => {
            let client = writing.client()?;
            match duplicates {
                true => client.create_database_with_duplicates(&name).await?,
                false => client.create_database(&name).await?,
            };
            let token = client.last_token().unwrap_or_default().to_string();
            crate::keys::confirm(if writing.connection.json {
                json!({ "token": token }).to_string()
            } else {
                "OK".into()
            });
            return Ok(());
        }
        DbCommand::Rename { database: Named { name, writing }, new_name } => {
            (writing.client()?.rename_database(&name, &new_name).await, writing)
        }
        DbCommand::Truncate(Named { name, writing }) => {
            (writing.client()?.truncate_database(&name).await, writing)
        }
        DbCommand::Drop(Named { name, writing }) => (writing.client()?.drop_database(&name).await, writing),
    };
    report(result, writing.connection.json, false)
}

pub async fn prepared(command: PreparedCommand) -> anyhow::Result<()> {
    let (result, writing) = match command {
        PreparedCommand::List(connection) => {
            let row = |Prepared { id, name, revision, writes }| {
                let line =
                    format!("{}\t{}\t{revision}\t{writes}", escape_controls(&id), escape_controls(&name));
                (line, json!({ "id": id, "name": name, "revision": revision, "writes": writes }))
            };
            return list(
                connection.json,
                "prepared",
                connection.client()?.prepared().await?.into_iter().map(row),
            );
        }
        PreparedCommand::Commit(GlobalId { id, writing }) => {
            (writing.client()?.commit_prepared(&id).await, writing)
        }
        PreparedCommand::Rollback(GlobalId { id, writing }) => {
            (writing.client()?.roll_back_prepared(&id).await, writing)
        }
    };
    report(result, writing.connection.json, false)
}

pub async fn token(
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
