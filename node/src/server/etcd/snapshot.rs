//! A backup as one file, which `Maintenance.Snapshot` sends. `docs/guides/backup.md` gives the format.

use std::future::ready;

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use matchpoint_client::SNAPSHOT_MAGIC;
use matchpoint_client::etcd::SnapshotResponse;
use matchpoint_client::v1::BackupRequest;
use prost::Message;
use sha2::{Digest, Sha256};
use tonic::Status;

use crate::server::admin::{Backups, Reader};
use crate::server::shared::CallContext;

/// etcd's client accepts a file only if it is a whole number of such blocks, followed by their SHA-256.
const BLOCK_BYTES: u64 = 512;

/// As in etcd, a node without a quorum gives what it has.
pub(super) async fn stream_snapshot(
    call: &CallContext,
    backups: &Backups,
) -> Result<BoxStream<'static, Result<SnapshotResponse, Status>>, Status> {
    let allow_stale = call.member.watch_status().borrow().master.is_none();
    let (listing, messages) =
        backups.start(call, BackupRequest { allow_stale, held: Vec::new() }, Reader::Current).await?;
    let parts = messages.map_ok(|message| {
        let mut blob = (message.encoded_len() as u32).to_le_bytes().to_vec();
        message.encode(&mut blob).expect("a vector grows");
        Some(blob)
    });
    let parts = stream::once(ready(Ok(Some(SNAPSHOT_MAGIC.to_vec()))))
        .chain(parts)
        .chain(stream::once(ready(Ok(None))));

    let mut header = call.header(listing.revision);
    let total_bytes = listing.total_bytes();
    let mut hasher = Sha256::new();
    let mut sent_bytes = 0u64;
    let respond = move |part: Option<Vec<u8>>| {
        let is_last = part.is_none();
        // The zeros start with the length 0, which ends the messages.
        let mut blob = part.unwrap_or_else(|| {
            vec![0; ((sent_bytes + 4).next_multiple_of(BLOCK_BYTES) - sent_bytes) as usize]
        });
        hasher.update(&blob);
        sent_bytes += blob.len() as u64;
        if is_last {
            blob.extend(hasher.finalize_reset());
        }
        let remaining_bytes = if is_last { 0 } else { total_bytes.saturating_sub(sent_bytes).max(1) };
        SnapshotResponse { header: header.take(), remaining_bytes, blob: blob.into() }
    };
    Ok(parts.map_ok(respond).boxed())
}
