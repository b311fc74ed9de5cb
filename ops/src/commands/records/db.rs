//! `db`: creates, lists, renames, truncates and drops databases.

use matchpoint_client::v1::Database;
use serde_json::json;

use crate::arguments::{DbCommand, Named};
use crate::results::{confirm, list, report};
use crate::text::escape_controls;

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
            confirm(if writing.connection.json {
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
