//! The data directory's lock, and the states that it can be found in.

use std::io;
use std::sync::Arc;

use crate::common::fault::Fault;
use crate::datadir::identity::{IDENTITY, Identity};
use crate::datadir::lineage::{LINEAGE, OnlyCopy};
use crate::disk::ballast::{BALLAST, is_ballast};
use crate::disk::{Disk, DiskPath};
use crate::log::{self, LOG, manifest_path};

pub(crate) const LOCK: &str = "lock";
/// Where a network restore gathers its files.
pub(crate) const INCOMING: &str = "incoming";
/// Where the old log lies while a restored one is swapped in.
pub(crate) const REPLACED: &str = "replaced";
/// Where a damaged node moves its identity and its log before it rejoins as a new node.
pub(crate) const SET_ASIDE: &str = "damaged";

#[derive(Debug, thiserror::Error)]
pub enum DirectoryError {
    #[error(
        "data directory {0} is locked by a running process; stop that node first, or use another directory"
    )]
    Locked(String),
    #[error(
        "{path} is not a Matchpoint data directory, and it holds {stranger:?}; \
         use an empty directory or the one that this node created"
    )]
    Foreign { path: String, stranger: String },
    #[error("{0} holds no Matchpoint data; give the directory that a node ran with as --data-dir")]
    Empty(String),
    #[error("data directory {path} has lost its {part}")]
    Incomplete { path: String, part: &'static str },
    #[error(transparent)]
    Fault(#[from] Fault),
}

/// A data directory that this process alone holds.
pub struct DataDirectory {
    disk: Arc<dyn Disk>,
    _lock: Box<dyn Send + Sync>,
}

impl DataDirectory {
    /// Locks the directory, creating it if need be. The identity is absent in a new one.
    pub fn lock(disk: Arc<dyn Disk>) -> Result<(Self, Option<Identity>), DirectoryError> {
        let directory = Self::claim(disk)?;
        let disk = &*directory.disk;
        let disk_path = directory.disk_path(IDENTITY);
        let incomplete = |part| Err(DirectoryError::Incomplete { path: disk.describe(""), part });
        let identity = Identity::read(disk_path)?;
        let has_log = log::exists(disk, LOG)?;
        let needs_log = identity.as_ref().is_some_and(|identity| {
            !identity.is_shedding && (identity.charter.is_some() || identity.seed.is_some())
        });
        if identity.is_none() && has_log {
            return incomplete("identity file");
        } else if needs_log && !has_log && !log::exists(disk, INCOMING)? {
            return incomplete("log");
        }
        // A killed process may have left a vote that is renamed into place but not yet durable.
        disk_path.sync_parent()?;
        Ok((directory, identity))
    }

    /// Locks the directory, whatever state its files are in.
    pub fn claim(disk: Arc<dyn Disk>) -> Result<Self, DirectoryError> {
        let root = DiskPath { disk: &*disk, path: "" };
        let path = disk.describe("");
        let names = root.list()?;
        if !names.iter().any(|name| name == IDENTITY) {
            let was_a_node = log::exists(&*disk, LOG).unwrap_or(false)
                || names.iter().any(|name| name == SET_ASIDE || name == BALLAST);
            if let Some(stranger) = names.into_iter().find(|name| !may_precede_identity(name, was_a_node)) {
                return Err(DirectoryError::Foreign { path, stranger });
            }
            disk.create_directory("").map_err(root.failed("create"))?;
        }
        let lock = disk.lock(LOCK).map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => DirectoryError::Locked(path.clone()),
            _ => root.failed("lock")(error).into(),
        })?;
        Ok(Self { disk, _lock: lock })
    }

    fn disk_path<'a>(&'a self, path: &'a str) -> DiskPath<'a> {
        DiskPath { disk: &*self.disk, path }
    }

    /// The identity, if it can be read.
    pub fn identity(&self) -> Option<Identity> {
        Identity::peek(&*self.disk)
    }

    /// Moves the identity and the log out of the way, in place of any that were set aside before, so
    /// that the next start is a new node's. Returns where they are. A crash leaves a directory that
    /// is as it was, incomplete or new.
    pub fn set_aside(&self) -> Result<String, Fault> {
        // The log goes first: an identity without one is incomplete, whatever else is damaged.
        self.move_aside(&[LOG, IDENTITY])
    }

    /// As [`set_aside`](Self::set_aside), but `successor` takes the place of `identity` in one step, so
    /// that no crash leaves a directory which knows nothing of its group.
    #[doc(hidden)]
    pub fn set_aside_with_successor(
        &self,
        identity: &Identity,
        successor: &Identity,
    ) -> Result<String, Fault> {
        // A node that keeps its id must know how far its log went. If a crash follows, the next start deletes that log.
        if successor.is_shedding {
            OnlyCopy::refuse_to_discard(&*self.disk)?;
            successor.write(self.disk_path(IDENTITY))?;
        }
        let path = self.move_aside(&[LOG])?;
        identity.write(self.disk_path(&format!("{SET_ASIDE}/{IDENTITY}")))?;
        if !successor.is_shedding {
            successor.write(self.disk_path(IDENTITY))?;
        }
        Ok(path)
    }

    fn move_aside(&self, names: &[&str]) -> Result<String, Fault> {
        OnlyCopy::refuse_to_discard(&*self.disk)?;
        self.disk.create_directory(SET_ASIDE).map_err(self.disk_path(SET_ASIDE).failed("create"))?;
        self.disk_path(&manifest_path(INCOMING)).remove()?;
        for name in names {
            if self.disk_path(name).exists()? {
                let aside = format!("{SET_ASIDE}/{name}");
                self.disk_path(&aside).remove()?;
                self.disk_path(name).rename(&aside)?;
            }
        }
        Ok(self.disk.describe(SET_ASIDE))
    }

    /// Deletes the log, to make space for a restore. [`Identity::is_shedding`] must be saved first.
    pub fn remove_log(&self) -> Result<(), Fault> {
        self.disk_path(&manifest_path(LOG)).remove()?;
        self.disk_path(LOG).remove()
    }

    /// Whether the node had begun to receive a network restore. Opening the log swaps in one that is whole.
    #[doc(hidden)]
    pub fn has_unfinished_restore(&self) -> Result<bool, Fault> {
        self.disk_path(INCOMING).exists()
    }

    /// Whether a node has already made the directory its own. Changes nothing.
    pub fn is_used(disk: &dyn Disk) -> Result<bool, Fault> {
        Ok(DiskPath { disk, path: "" }.list()?.iter().any(|name| name == IDENTITY))
    }

    /// Locks a directory that a node has already used.
    pub fn lock_existing(disk: Arc<dyn Disk>) -> Result<(Self, Identity), DirectoryError> {
        let empty = DirectoryError::Empty(disk.describe(""));
        if !Self::is_used(&*disk)? {
            return Err(empty);
        }
        let (directory, identity) = Self::lock(disk)?;
        Ok((directory, identity.ok_or(empty)?))
    }

    pub fn disk(&self) -> &Arc<dyn Disk> {
        &self.disk
    }

    /// Stores `identity` if the file does not hold it, and says what was wrong with the file.
    #[doc(hidden)]
    pub fn repair_identity(&mut self, identity: &Identity) -> Result<Option<Fault>, Fault> {
        identity.repair(self.disk_path(IDENTITY))
    }

    /// Stores `identity` durably.
    pub fn save(&mut self, identity: &Identity) -> Result<(), Fault> {
        identity.write(self.disk_path(IDENTITY))
    }
}

/// Whether file systems and tools put `name` into a directory that its user thinks of as empty. A node leaves such
/// an entry alone.
#[doc(hidden)]
pub fn is_incidental(name: &str) -> bool {
    name.starts_with('.')
        || matches!(
            name,
            "lost+found" | "#recycle" | "#snapshot" | "@eaDir" | "$RECYCLE.BIN" | "System Volume Information"
        )
}

/// Whether a directory with no identity may hold `name` and still be taken as this node's. A first start or a
/// rejoin that was cut short leaves some files.
fn may_precede_identity(name: &str, was_a_node: bool) -> bool {
    is_incidental(name)
        || matches!(name, LOCK | "identity.new")
        || (was_a_node && is_ballast(name))
        || (was_a_node
            && matches!(name, LOG | SET_ASIDE | INCOMING | REPLACED | "journal" | "journal.damaged"))
        || name.strip_suffix(".new").unwrap_or(name) == LINEAGE
}
