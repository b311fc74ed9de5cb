//! The directory that a backup or a restore fills.
//!
//! A command that fails must not leave something that looks complete, and must not remove what it did not create.

use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{anyhow, bail};
use matchpoint_engine::disk::{Disk, OsDisk};
use matchpoint_engine::is_incidental;

/// Creates a file that only its owner can read, as the engine's are.
pub fn create_private(path: &Path) -> io::Result<fs::File> {
    fs::File::options().write(true).create_new(true).mode(0o600).open(path)
}

/// Dropping it removes what the command has created, unless [`keep`](Self::keep) was called.
pub struct Destination {
    path: PathBuf,
    /// The directories that did not exist, the innermost first.
    created: Vec<PathBuf>,
    owned: &'static [&'static str],
}

impl Destination {
    /// Refuses all but a new or empty directory. Changes nothing.
    pub fn check(path: &Path) -> anyhow::Result<()> {
        let shown = path.display();
        let names = match OsDisk::new(path).list("") {
            Ok(names) => names,
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            Err(error) => bail!("cannot use {shown}: {error}; give a new or empty directory"),
        };
        match names.iter().find(|name| !is_incidental(name)) {
            Some(name) => bail!("{shown} is not empty, as it holds {name:?}; give a new or empty directory"),
            None => Ok(()),
        }
    }

    pub fn create(path: &Path) -> anyhow::Result<Self> {
        Self::check(path)?;
        let is_new = |path: &&Path| !path.as_os_str().is_empty() && fs::symlink_metadata(path).is_err();
        let created = path.ancestors().take_while(is_new).map(PathBuf::from).collect();
        let destination = Self { path: path.into(), created, owned: &[] };
        OsDisk::new(path).create_directory("").map_err(|error| {
            anyhow!("cannot create {}: {error}; give a directory that you can write", path.display())
        })?;
        Ok(destination)
    }

    /// Marks these names for removal after a failure, in this order. Call it only once no other process can be
    /// writing them.
    pub fn own(&mut self, names: &'static [&'static str]) {
        self.owned = names;
    }

    pub fn keep(mut self) {
        (self.created, self.owned) = (Vec::new(), &[]);
    }
}

impl Drop for Destination {
    fn drop(&mut self) {
        let disk = OsDisk::new(&self.path);
        self.owned.iter().for_each(|name| _ = disk.remove(name));
        // This fails on a directory that someone else has used meanwhile.
        self.created.iter().for_each(|path| _ = fs::remove_dir(path));
    }
}
