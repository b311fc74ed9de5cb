//! `restore`: the data directory of a new group's member, from a backup.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use anyhow::{anyhow, bail, ensure};
use matchpoint_engine::disk::{ClosableDisk, Disk, OsDisk};
use matchpoint_engine::{DataDirectory, Engine, Identity, Inspection};
use matchpoint_node::{Host, OsHost};
use matchpoint_vlsn::NodeId;
use serde_json::json;

use super::destination::Destination;
use super::manifest::Manifest;
use super::{LOG, explain, snapshot};
use crate::arguments::{DEFAULT_DIRECTORY, Restore};
use crate::process::signals::StopSignals;
use crate::progress::Progress;
use crate::text::{escape_controls, remark};

/// Where a snapshot is unpacked, inside the new directory.
const UNPACKED: &str = "snapshot";
/// The identity goes first, as it is what makes the directory a node's, and the lock last.
const CREATED: &[&str] = &["identity", "identity.new", LOG, UNPACKED, "ballast", "lock"];

fn open_log(disk: Arc<dyn Disk>, backup: &Path) -> anyhow::Result<Inspection> {
    Inspection::open(disk)
        .map_err(explain)?
        .ok_or_else(|| anyhow!("backup {} has no log; use another", backup.display()))
}

fn open_directory(backup: &Path) -> anyhow::Result<Inspection> {
    let manifest = Manifest::read_checked(backup)?;
    let source = open_log(Arc::new(OsDisk::new(backup)), backup)?;
    if let Some(finding) = manifest.check_view(backup, &source.view()) {
        bail!("backup {} is damaged ({finding}); use another", backup.display());
    }
    Ok(source)
}

pub async fn run(Restore { backup, name, data_dir, bump_revision, json }: Restore) -> anyhow::Result<()> {
    let path = data_dir.unwrap_or_else(|| Path::new(DEFAULT_DIRECTORY).join(&name));
    Destination::check(&path)?;
    let source = if backup.is_file() {
        snapshot::check(&backup).map(|_| None)?
    } else {
        Some(open_directory(&backup)?)
    };

    // It is declared first so that the lock outlasts the destination's removal of files.
    let mut directory;
    let (mut signals, mut destination) = (StopSignals::catch()?, Destination::create(&path)?);
    let found;
    (directory, found) = DataDirectory::lock(Arc::new(OsDisk::new(&path)))?;
    ensure!(found.is_none(), "a node has used {} meanwhile; give a new or empty directory", path.display());
    destination.own(CREATED);

    let disk = Arc::new(ClosableDisk::new(directory.disk().clone()));
    let unpacked = Arc::new(ClosableDisk::new(Arc::new(OsDisk::new(path.join(UNPACKED)))));
    let (new_log, scratch) = (disk.clone(), unpacked.clone());
    let creating = tokio::task::spawn_blocking(move || {
        let source = match source {
            Some(source) => source,
            None => snapshot::unpack(&backup, scratch.clone()).and_then(|()| open_log(scratch, &backup))?,
        };
        // Old versions and the tree's nodes count as live too, so the bar may end early.
        let live_bytes = source.files().iter().map(|file| file.live_bytes).sum();
        let mut progress = Progress::bytes("restoring", Some(live_bytes));
        let (salt, bump) = (OsHost.random() as u32, bump_revision.unwrap_or(0));
        Engine::create_ahead_of_backup(new_log, salt, &source.view(), bump, |bytes| progress.add(bytes))
            .map_err(explain)
    });
    let (seed, keys) = tokio::select! {
        biased;
        () = signals.next() => {
            // Nothing is written after this, so what is removed stays removed.
            disk.close();
            unpacked.close();
            bail!("the restore was interrupted, so {} is not written", path.display())
        }
        created = creating => created??,
    };
    if path.join(UNPACKED).exists() {
        directory
            .disk()
            .remove(UNPACKED)
            .map_err(|error| anyhow!("cannot remove {}: {error}", path.join(UNPACKED).display()))?;
    }
    // etcd's API takes a member id of 0 for none.
    let node = NodeId(OsHost.random().max(1));
    let identity = Identity { seed: Some(seed), ..Identity::new(node, name.clone()) };
    directory.save(&identity).map_err(explain)?;
    destination.keep();

    let (revision, shown) = (seed.revision, path.display().to_string());
    if bump_revision.is_none() {
        remark(&format!(
            "warning: the revisions after {revision} will be used again, so a client that has seen them, such as \
             Kubernetes, keeps a stale cache; restore with --bump-revision 1000000000, or restart every client"
        ));
    }
    let line = if json {
        json!({ "name": name, "data_dir": shown, "revision": revision, "keys": keys }).to_string()
    } else {
        let plural = if keys == 1 { "" } else { "s" };
        escape_controls(&format!(
            "restored {keys} key{plural} at revision {revision} to {shown}; `matchpoint serve` as {name} \
             now forms a new group from it"
        ))
    };
    Ok(writeln!(io::stdout(), "{line}")?)
}
