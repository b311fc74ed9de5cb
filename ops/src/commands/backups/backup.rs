//! `backup`: a checkpoint of a running node, as a directory that stands alone.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{anyhow, bail, ensure};
use bytesize::ByteSize;
use matchpoint_client::v1::{BackupRequest, FilePiece, HeldFile};
use matchpoint_client::{Client, Error};
use matchpoint_engine::disk::{Disk, OsDisk};
use matchpoint_engine::{FilePrefix, Incoming, Listing, Piece, TransferError};
use matchpoint_vlsn::{FileNumber, GroupId, NodeId};
use serde_json::json;

use super::destination::{Destination, create_private};
use super::manifest::{DRAFT, Listed, MANIFEST, Manifest, log_path};
use super::{LOG, explain};
use crate::arguments::Backup;
use crate::process::signals::StopSignals;
use crate::progress::Progress;
use crate::text::{escape_controls, remark};

/// The backup that an incremental one takes files from.
struct Earlier {
    directory: PathBuf,
    manifest: Manifest,
}

impl Earlier {
    fn held(&self) -> Vec<HeldFile> {
        let held = |file: &Listed| {
            let mut start = Vec::new();
            fs::File::open(self.directory.join(&file.path)).ok()?.take(512).read_to_end(&mut start).ok()?;
            let (bytes, header_checksum) = (file.bytes as u32, FilePrefix::header_checksum_of(&start));
            Some(HeldFile { file: file.number()?.0, bytes, checksum: file.checksum, header_checksum })
        };
        self.manifest.files.iter().filter_map(held).collect()
    }

    /// A file that will be continued is copied, since a write through a link would change this backup.
    fn lend(&self, file: FileNumber, is_whole: bool, directory: &Path) -> anyhow::Result<()> {
        let (from, to) = (self.directory.join(log_path(file)), directory.join(log_path(file)));
        // A link to a symbolic link would depend on where that one points.
        let is_linked = is_whole && fs::canonicalize(&from).and_then(|from| fs::hard_link(from, &to)).is_ok();
        if !is_linked {
            // A new file is writable even if the earlier backup has been made read-only.
            let copied =
                fs::File::open(&from).and_then(|mut from| io::copy(&mut from, &mut create_private(&to)?));
            copied.map_err(|error| anyhow!("cannot copy {} to {}: {error}", from.display(), to.display()))?;
        }
        Ok(())
    }
}

struct Summary {
    manifest: Manifest,
    transferred_bytes: u64,
    reused_bytes: u64,
}

fn transfer_failure(error: TransferError) -> anyhow::Error {
    match error {
        TransferError::Fault(fault) => explain(fault),
        TransferError::Mismatch(what) => anyhow!("{what}; run the backup again"),
    }
}

async fn copy(
    client: Client,
    allow_stale: bool,
    earlier: Option<&Earlier>,
    directory: &Path,
) -> anyhow::Result<Summary> {
    let request = BackupRequest { allow_stale, held: earlier.map(Earlier::held).unwrap_or_default() };
    let preferred = earlier.map(|earlier| earlier.manifest.node.0);
    let mut backup = client.backup(request, preferred).await.map_err(|error| match error {
        Error::Unavailable(cause) if !allow_stale && cause.contains("no master") => anyhow!(
            "no node could start a backup ({cause}); with --allow-stale, a node gives what it has by itself"
        ),
        other => other.into(),
    })?;
    let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
    let listing = Listing::decode(&backup.start.listing)
        .map_err(|what| anyhow!("cannot read the node's listing: {what}; use the release that it runs"))?;
    let mut incoming =
        Incoming::for_backup(Arc::new(OsDisk::new(directory)), listing.clone()).map_err(explain)?;

    let mut progress = Progress::bytes("backing up", Some(listing.total_bytes()));
    let (mut transferred_bytes, mut reused_bytes, mut current) = (0, 0, None);
    let mut whole = BTreeMap::new();
    loop {
        let FilePiece { file, offset, data, checksum } = match backup.next_piece().await {
            Ok(Some(piece)) => piece,
            Ok(None) => break,
            Err(Error::Unavailable(cause)) => bail!("the backup broke off ({cause}); run it again"),
            Err(error) => bail!("the backup broke off: {error}"),
        };
        let file = FileNumber(file);
        // Files come in order, so none that is a link is ever written afterwards.
        ensure!(current <= Some(file), "the node sent file {file} out of order; run the backup again");
        if current.replace(file) != Some(file)
            && let Some(earlier) = earlier.filter(|_| offset > 0)
        {
            earlier.lend(file, listing.files.get(&file) == Some(&offset.into()), directory)?;
            reused_bytes += u64::from(offset);
        }
        let end = u64::from(offset) + data.len() as u64;
        transferred_bytes += data.len() as u64;
        incoming.take(&Piece { file, offset, bytes: data, checksum }).map_err(transfer_failure)?;
        whole.extend(checksum.map(|checksum| (log_path(file), (end, checksum))));
        progress.set(transferred_bytes + reused_bytes);
    }
    incoming.finish().map_err(transfer_failure)?;

    let manifest = Manifest {
        group: GroupId(backup.start.group_id),
        node: NodeId(backup.start.node_id),
        name: backup.start.name,
        revision: listing.revision,
        vlsn: listing.entry.vlsn.0,
        time,
        files: list(directory, &whole)
            .map_err(|error| anyhow!("cannot read {}: {error}", directory.display()))?,
    };
    manifest
        .write(directory)
        .map_err(|error| anyhow!("cannot write {}: {error}", directory.join(MANIFEST).display()))?;
    Ok(Summary { manifest, transferred_bytes, reused_bytes })
}

/// The files that have `arrived` were read back then, so only those that were made here are read.
fn list(directory: &Path, arrived: &BTreeMap<String, (u64, u32)>) -> io::Result<Vec<Listed>> {
    let paths = OsDisk::new(directory).list(LOG)?.into_iter().map(|name| format!("{LOG}/{name}"));
    let listed = |path: String| match arrived.get(&path) {
        Some(&(bytes, checksum)) => Ok(Listed { path, bytes, checksum }),
        None => Listed::measure(directory, &path, drop),
    };
    paths.map(listed).collect()
}

pub async fn run(Backup { dir, since, allow_stale, connection }: Backup) -> anyhow::Result<()> {
    let client = connection.client()?;
    Destination::check(&dir)?;
    let read = |directory: PathBuf| {
        Manifest::read_checked(&directory).map(|manifest| Earlier { directory, manifest })
    };
    let earlier = since.map(read).transpose().map_err(|error| anyhow!("cannot build on --since: {error}"))?;

    let (mut signals, mut destination) = (StopSignals::catch()?, Destination::create(&dir)?);
    // Of two commands with one directory, only one gets past this.
    fs::DirBuilder::new().mode(0o700).create(dir.join(LOG)).map_err(|error| {
        anyhow!("cannot create {}: {error}; give a new or empty directory", dir.join(LOG).display())
    })?;
    destination.own(&[MANIFEST, DRAFT, LOG]);
    let Summary { manifest, transferred_bytes, reused_bytes } = tokio::select! {
        biased;
        () = signals.next() => bail!("the backup was interrupted, so {} is not written", dir.display()),
        summary = copy(client, allow_stale, earlier.as_ref(), &dir) => summary?,
    };
    destination.keep();

    if let Some(Earlier { manifest: earlier, .. }) =
        earlier.filter(|earlier| earlier.manifest.node != manifest.node)
    {
        remark(&format!(
            "note: the earlier backup is of node {} ({}), but this one is of {} ({}), so it is a full one",
            earlier.name, earlier.node, manifest.name, manifest.node
        ));
    }
    let line = if connection.json {
        json!({
            "group_id": manifest.group.to_string(),
            "name": manifest.name,
            "revision": manifest.revision,
            "vlsn": manifest.vlsn,
            "files": manifest.files.len(),
            "bytes": manifest.total_bytes(),
            "transferred_bytes": transferred_bytes,
            "reused_bytes": reused_bytes,
        })
        .to_string()
    } else {
        escape_controls(&format!(
            "backed up revision {} from {} to {}: {} transferred, {} reused",
            manifest.revision,
            manifest.name,
            dir.display(),
            ByteSize(transferred_bytes),
            ByteSize(reused_bytes)
        ))
    };
    Ok(writeln!(io::stdout(), "{line}")?)
}
