//! `restore`: the data directory of a new group's member, from a backup.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use anyhow::{anyhow, bail, ensure};
use matchpoint_engine::disk::{FencedDisk, OsDisk};
use matchpoint_engine::{DataDirectory, Engine, Identity, Inspection};
use matchpoint_node::{Host, OsHost};
use matchpoint_vlsn::NodeId;
use serde_json::json;

use super::manifest::Manifest;
use super::target::Target;
use super::{LOG, explain};
use crate::arguments::{DEFAULT_DIRECTORY, Restore};
use crate::progress::Progress;
use crate::signals::StopSignals;
use crate::text::escape_controls;

/// The identity goes first, as it is what makes the directory a node's, and the lock last.
const CREATED: &[&str] = &["identity", "identity.new", LOG, "ballast", "lock"];

pub async fn run(Restore { backup, name, data_dir, json }: Restore) -> anyhow::Result<()> {
    let path = data_dir.unwrap_or_else(|| Path::new(DEFAULT_DIRECTORY).join(&name));
    Target::check(&path)?;
    let manifest = Manifest::read_checked(&backup)?;
    let source = Inspection::open(Arc::new(OsDisk::new(&backup))).map_err(explain)?;
    let source = source.ok_or_else(|| anyhow!("backup {} has no log; use another", backup.display()))?;
    if let Some(finding) = manifest.check_view(&backup, &source.view()) {
        bail!("backup {} is damaged ({finding}); use another", backup.display());
    }

    // It is declared first so that the lock outlasts the target's removal of files.
    let mut directory;
    let (mut signals, mut target) = (StopSignals::catch()?, Target::create(&path)?);
    let found;
    (directory, found) = DataDirectory::lock(Arc::new(OsDisk::new(&path)))?;
    ensure!(found.is_none(), "a node has used {} meanwhile; give a new or empty directory", path.display());
    target.own(CREATED);

    let disk = Arc::new(FencedDisk::new(directory.disk().clone()));
    let sown = disk.clone();
    let sowing = tokio::task::spawn_blocking(move || {
        // Old versions and the tree's nodes count as live too, so the bar may end early.
        let live_bytes = source.files().iter().map(|file| file.live_bytes).sum();
        let mut progress = Progress::bytes("restoring", Some(live_bytes));
        Engine::sow(sown, OsHost.random() as u32, &source.view(), |bytes| progress.add(bytes))
    });
    let (seed, keys) = tokio::select! {
        biased;
        () = signals.next() => {
            // Nothing is written after this, so what is removed stays removed.
            disk.close();
            bail!("the restore was interrupted, so {} is not written", path.display())
        }
        sown = sowing => sown?.map_err(explain)?,
    };
    // etcd's API takes a member id of 0 for none.
    let node = NodeId(OsHost.random().max(1));
    let identity = Identity { seed: Some(seed), ..Identity::new(node, name.clone()) };
    directory.save(&identity).map_err(explain)?;
    target.keep();

    let (revision, shown) = (seed.revision, path.display().to_string());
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
