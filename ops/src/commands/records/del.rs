//! `del`: deletes one key, or every key with a prefix.

use super::selection::selection;
use crate::arguments::Del;
use crate::results::report;

pub async fn run(Del { key, prefix, db, writing }: Del) -> anyhow::Result<()> {
    let database = writing.client()?.database(&db.name);
    report(database.delete_range(selection(&key, prefix)?).await, writing.connection.json, true)
}
