//! `prepared`: lists, commits and rolls back the transactions that wait for a two-phase commit.

use matchpoint_client::v1::Prepared;
use serde_json::json;

use crate::arguments::{GlobalId, PreparedCommand};
use crate::results::{list, report};
use crate::text::escape_controls;

pub async fn run(command: PreparedCommand) -> anyhow::Result<()> {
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
