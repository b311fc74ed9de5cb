//! Reads the file that `Maintenance.Snapshot` gives, which is a backup in one piece.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;
use std::sync::Arc;

use anyhow::{anyhow, bail, ensure};
use matchpoint_client::SNAPSHOT_MAGIC;
use matchpoint_client::v1::backup_response::Part;
use matchpoint_client::v1::{BackupResponse, FilePiece};
use matchpoint_engine::disk::Disk;
use matchpoint_engine::{Incoming, Listing, Piece, TransferError};
use matchpoint_vlsn::FileNumber;
use prost::Message;
use sha2::{Digest, Sha256};

use super::explain;
use crate::progress::Progress;

const HASH_BYTES: u64 = 32;
const READ_BYTES: usize = 1 << 20;

fn open(path: &Path) -> anyhow::Result<BufReader<File>> {
    let file = File::open(path).map_err(|error| anyhow!("cannot read {}: {error}", path.display()))?;
    Ok(BufReader::with_capacity(READ_BYTES, file))
}

/// Reads the whole file, and compares its hash. Returns its size.
pub fn check(path: &Path) -> anyhow::Result<u64> {
    let (shown, mut file, mut magic) = (path.display(), open(path)?, Vec::new());
    let unreadable = |error: io::Error| anyhow!("cannot read {shown}: {error}");
    let bytes = file.get_ref().metadata().map_err(unreadable)?.len();
    file.by_ref().take(SNAPSHOT_MAGIC.len() as u64).read_to_end(&mut magic).map_err(unreadable)?;
    match magic.split_last().zip(SNAPSHOT_MAGIC.split_last()) {
        Some((found, own)) if found == own => {}
        Some((found, own)) if found.1 == own.1 => {
            bail!("snapshot {shown} is damaged, or needs a later release")
        }
        _ => bail!(
            "{shown} is not a backup or a Matchpoint snapshot; for one of etcd's own, use `matchpoint import-etcd --from-snapshot`"
        ),
    }
    let (mut hasher, mut progress) =
        (Sha256::new_with_prefix(&magic), Progress::bytes("checking", Some(bytes)));
    let (mut hashed, mut buffer) =
        (file.take(bytes.saturating_sub(magic.len() as u64 + HASH_BYTES)), vec![0; READ_BYTES]);
    while let count @ 1.. = hashed.read(&mut buffer).map_err(unreadable)? {
        hasher.update(&buffer[..count]);
        progress.add(count as u64);
    }
    let mut hash = Vec::new();
    hashed.into_inner().take(HASH_BYTES).read_to_end(&mut hash).map_err(unreadable)?;
    ensure!(
        hash == hasher.finalize()[..],
        "snapshot {shown} is damaged or cut short, as its hash does not match; use another"
    );
    Ok(bytes)
}

fn next_part(file: &mut impl Read) -> io::Result<Option<Part>> {
    let (mut length, mut message) = ([0; 4], Vec::new());
    file.read_exact(&mut length)?;
    file.take(u32::from_le_bytes(length).into()).read_to_end(&mut message)?;
    Ok(BackupResponse::decode(bytes::Bytes::from(message))?.part)
}

/// Writes the log of a snapshot that has passed [`check`] to `disk`.
pub fn unpack(path: &Path, disk: Arc<dyn Disk>) -> anyhow::Result<()> {
    let damaged = |what: &dyn std::fmt::Display| {
        anyhow!("snapshot {} is damaged ({what}); use another", path.display())
    };
    let failed = |error| match error {
        TransferError::Fault(fault) => explain(fault),
        TransferError::Mismatch(what) => damaged(&what),
    };
    let mut file = open(path)?;
    file.seek_relative(SNAPSHOT_MAGIC.len() as i64)?;
    let Some(Part::Start(start)) = next_part(&mut file).map_err(|error| damaged(&error))? else {
        return Err(damaged(&"it has no listing"));
    };
    let listing = Listing::decode(&start.listing).map_err(|what| damaged(&what))?;
    let mut progress = Progress::bytes("unpacking", Some(listing.total_bytes()));
    let mut incoming = Incoming::for_backup(disk, listing).map_err(explain)?;
    while let Some(Part::Piece(piece)) = next_part(&mut file).map_err(|error| damaged(&error))? {
        let FilePiece { file, offset, data: bytes, checksum } = piece;
        progress.add(bytes.len() as u64);
        incoming.take(&Piece { file: FileNumber(file), offset, bytes, checksum }).map_err(failed)?;
    }
    incoming.finish().map_err(failed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_false_length_or_other_garbage_reserves_nothing() {
        let piece = FilePiece { file: 1, offset: 0, data: vec![7; 40].into(), checksum: Some(9) };
        let message = BackupResponse { part: Some(Part::Piece(piece)) }.encode_to_vec();
        let framed = [&(message.len() as u32).to_le_bytes(), &message[..]].concat();
        matchpoint_engine::feed_garbage!(&[framed], |mut bytes| matches!(next_part(&mut bytes), Ok(Some(_))));
    }
}
