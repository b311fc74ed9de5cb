//! `compact`: gives up history, so that what was deleted or overwritten leaves the disk.

use matchpoint_client::Error;
use matchpoint_client::etcd::{CompactionRequest, RangeRequest};
use serde_json::json;
use tonic::Code;

use crate::arguments::Compact;
use crate::results::confirm;

/// Succeeds if the history is gone already, so that it is safe to repeat.
pub async fn run(Compact { revision, connection }: Compact) -> anyhow::Result<()> {
    let client = connection.client()?;
    let any_read = RangeRequest { key: vec![0].into(), count_only: true, ..RangeRequest::default() };
    let newest = client.range(any_read).await?.header.unwrap_or_default().revision;
    let revision = revision.unwrap_or(newest);
    anyhow::ensure!(revision <= newest, "revision {revision} does not exist yet; the newest is {newest}");
    let has_changed = match client.compact(CompactionRequest { revision, physical: false }).await {
        Ok(_) => true,
        // The revision exists, so it can be out of range only by lying behind the horizon.
        Err(Error::Refused { code: Code::OutOfRange, .. }) => false,
        Err(error) => return Err(error.into()),
    };
    match (connection.json, has_changed) {
        (true, _) => confirm(json!({ "revision": revision, "changed": has_changed })),
        (false, true) => confirm(format!("compacted to revision {revision}; the nodes now free its history")),
        (false, false) => confirm(format!("the history before revision {revision} is compacted already")),
    }
    Ok(())
}
