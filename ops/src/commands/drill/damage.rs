//! Damages chosen values in the nodes' log files, and checks that the group gets them back.
//!
//! A bit that flips at a random place may hit nothing that matters, or the same entry on every node. So a drill first
//! puts a *target*: a value that can be found in the files, and that every node is known to hold.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use matchpoint_client::{Client, DEFAULT_DATABASE};
use matchpoint_engine::Mark;
use rustix::process::Signal;

use super::scratch::{NODES, PATIENCE, Scratch, name, others, until};
use super::workload::Workload;

/// A key with a value that occurs nowhere else.
pub struct Target {
    key: String,
    value: String,
}

/// The file and the offset of the newest sound copy of `value` in the folder `log`.
fn find(log: &Path, value: &[u8]) -> io::Result<Option<(PathBuf, u64)>> {
    let mut paths = fs::read_dir(log)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    paths.sort();
    for path in paths.into_iter().rev() {
        let bytes = match fs::read(&path) {
            // The node's cleaner has just deleted it.
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            read => read?,
        };
        if let Some(offset) = bytes.windows(value.len()).rposition(|window| window == value) {
            return Ok(Some((path, offset as u64)));
        }
    }
    Ok(None)
}

impl Scratch {
    /// Returns once the new target is in every node's files.
    pub async fn put_target(&self) -> anyhow::Result<Target> {
        let target = Target {
            key: format!("target/{:016x}", rand::random::<u64>()),
            value: format!("{:032x}", rand::random::<u128>()),
        };
        self.client.database(DEFAULT_DATABASE).put(&target.key, &target.value).await?;
        for node in NODES {
            let what = format!("{} logging a value", name(node));
            until(&what, async || self.locate(node, &target).await.ok().flatten()).await?;
        }
        Ok(target)
    }

    /// Reads `target` from each node's own copy.
    pub async fn check_target(&self, Target { key, value }: &Target) -> anyhow::Result<()> {
        for (node, endpoint) in self.endpoints().iter().enumerate() {
            let database = Client::new([endpoint])?.with_timeout(PATIENCE).database(DEFAULT_DATABASE);
            let found = database.get(key).await;
            let found =
                found.map_err(|error| anyhow::anyhow!("{} cannot read {key}: {error}", name(node)))?;
            ensure!(found.is_some_and(|found| found == *value), "{} has lost the value of {key}", name(node));
        }
        Ok(())
    }

    async fn locate(&self, node: usize, target: &Target) -> anyhow::Result<Option<(PathBuf, u64)>> {
        let (log, value) = (self.data(node).join("log"), target.value.clone());
        Ok(tokio::task::spawn_blocking(move || find(&log, value.as_bytes())).await??)
    }

    /// Flips a bit of the target's value in the log of `node`, which may be running.
    pub async fn damage(&self, node: usize, target: &Target) -> anyhow::Result<()> {
        let found = self.locate(node, target).await?;
        let (path, offset) =
            found.with_context(|| format!("the log of {} lacks the value of {}", name(node), target.key))?;
        File::options().write(true).open(path)?.write_all_at(&[target.value.as_bytes()[0] ^ 1], offset)?;
        self.timeline.note(format!("flips a bit of {} in the log of {}", target.key, name(node)));
        Ok(())
    }

    /// Waits until `node` has a sound copy of `target` in its files again, and has kept the rest of them.
    async fn repaired(&self, node: usize, target: &Target) -> anyhow::Result<()> {
        let what = format!("a repair on {}", name(node));
        until(&what, async || self.locate(node, target).await.ok().flatten()).await?;
        ensure!(!self.timeline.has(Mark::FilesSetAside), "a damaged node has set all its files aside");
        self.timeline.note(format!("sees that {} has repaired {}", name(node), target.key));
        Ok(())
    }

    /// No node has a sound log, but every entry has two sound copies.
    pub async fn corrupt_all(&mut self) -> anyhow::Result<()> {
        let mut targets = Vec::new();
        for _ in NODES {
            targets.push(self.put_target().await?);
        }
        self.end(&NODES, Signal::KILL).await?;
        for node in NODES {
            self.damage(node, &targets[node]).await?;
        }
        NODES.into_iter().try_for_each(|node| self.start(node))?;
        self.converge().await?;
        for node in NODES {
            self.check_target(&targets[node]).await?;
            self.repaired(node, &targets[node]).await?;
        }
        Ok(())
    }

    /// The master meets damage while it feeds an empty replica, so only the third node has a sound copy.
    pub async fn corrupt_and_wipe(&mut self, workload: &Workload) -> anyhow::Result<()> {
        let target = self.put_target().await?;
        workload.progress().await?;
        // After a clean restart the target is in no cache, so the feeder has to read it from the file.
        self.end(&NODES, Signal::TERM).await?;
        NODES.into_iter().try_for_each(|node| self.start(node))?;
        self.converge().await?;

        let master = self.master(&NODES).await?;
        let [replica, _] = others(master);
        self.damage(master, &target).await?;
        self.wipe(replica).await?;
        self.start(replica)?;
        self.rejoined().await?;
        self.check_target(&target).await?;
        self.repaired(master, &target).await
    }
}
