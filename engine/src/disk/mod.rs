//! The engine's only way to the file system, so that tests can replace it.
//!
//! | File | What it holds |
//! |---|---|
//! | this one | The [`Disk`] and [`File`] traits, and paths that turn errors into faults |
//! | `os` | The real file system |
//! | `memory` | A disk in memory that can fail and lose power |
//! | `ballast` | A wrapper that frees spare space when the volume is full |
//! | `closable` | A wrapper that can be taken away from all who hold it |

pub(crate) mod ballast;
mod closable;
#[cfg(any(test, feature = "testing"))]
mod memory;
mod os;

use std::io;
use std::sync::Arc;

pub use ballast::BallastedDisk;
#[doc(hidden)]
pub use closable::{ClosableDisk, ClosableDisk as FencedDisk};
#[cfg(any(test, feature = "testing"))]
pub use memory::MemoryDisk;
pub use os::OsDisk;

use crate::common::fault::Fault;

/// The least that a file system allocates, or fails to read.
pub(crate) const BLOCK_BYTES: u64 = 4 << 10;

/// Every disk lets a log keep at least this many files open.
const MIN_OPEN_FILES: usize = 128;

/// One data directory. Paths are relative to it and use `/`; the empty path is the directory itself.
///
/// Nothing is durable until it is synced: a file's bytes by [`File::sync`], its name by
/// [`sync_directory`](Self::sync_directory).
pub trait Disk: Send + Sync + 'static {
    /// How messages name `path`.
    fn describe(&self, path: &str) -> String;
    /// The names in a directory, sorted.
    fn list(&self, path: &str) -> io::Result<Vec<String>>;
    /// Durably creates a directory, unless it exists.
    fn create_directory(&self, path: &str) -> io::Result<()>;
    fn sync_directory(&self, path: &str) -> io::Result<()>;
    fn open(&self, path: &str, access: Access) -> io::Result<Arc<dyn File>>;
    /// Renames a file, or a directory to a name that is free.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Removes a file, or a directory with all that it holds.
    fn remove(&self, path: &str) -> io::Result<()>;
    /// The size of a file, or of all the files under a directory.
    fn size(&self, path: &str) -> io::Result<u64>;
    fn volume(&self) -> io::Result<Volume>;
    /// Locks the file until the result is dropped. Fails with `WouldBlock` if another holds it.
    fn lock(&self, path: &str) -> io::Result<Box<dyn Send + Sync>>;
    /// How many files of a log may be kept open for reading.
    #[doc(hidden)]
    fn max_open_files(&self) -> usize {
        MIN_OPEN_FILES
    }
}

/// The file system that holds a data directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Volume {
    pub total_bytes: u64,
    pub free_bytes: u64,
}

impl Volume {
    pub(crate) const BOUNDLESS: Self = Self { total_bytes: 1 << 56, free_bytes: 1 << 56 };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    /// Creates the file, or empties it.
    Create,
}

pub trait File: Send + Sync {
    fn size(&self) -> io::Result<u64>;
    /// Reads `length` bytes, or fewer if the file ends first.
    fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>>;
    /// Reads `length` bytes if they are all in memory. It never waits, and leaves errors to the next read.
    fn read_cached(&self, _offset: u64, _length: usize) -> Option<Vec<u8>> {
        None
    }
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn truncate(&self, size: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// A path on a disk, which turns failures into faults that name it.
#[derive(Clone, Copy)]
pub(crate) struct DiskPath<'a> {
    pub disk: &'a dyn Disk,
    pub path: &'a str,
}

impl DiskPath<'_> {
    pub fn failed(self, action: &'static str) -> impl FnOnce(io::Error) -> Fault {
        move |cause| {
            // After a failed sync, nobody knows what the disk holds. Room that returns does not change that.
            let may_repeat =
                lacks_room(&cause) && (action != "sync" || crate::planted!(RetrySyncOnFullVolume));
            let cause =
                if may_repeat { format!("{}: {cause}", Fault::VOLUME_FULL) } else { cause.to_string() };
            Fault::Io { action, path: self.disk.describe(self.path), cause }
        }
    }

    pub fn damage(self, offset: u64, what: impl ToString) -> Fault {
        Fault::Damage { path: self.disk.describe(self.path), offset, what: what.to_string() }
    }

    /// Reads the first bytes of `file`, which has this path. A block that the disk cannot read is damage.
    pub fn read_start(self, file: &dyn File, length: usize) -> Result<Vec<u8>, Fault> {
        file.read_at(0, length).map_err(|error| match is_unreadable(&error) {
            true => self.damage(0, format!("it cannot be read: {error}")),
            false => self.failed("read")(error),
        })
    }

    /// The names in this directory; none if it does not exist.
    pub fn list(self) -> Result<Vec<String>, Fault> {
        Ok(if_present(self.disk.list(self.path)).map_err(self.failed("list"))?.unwrap_or_default())
    }

    /// `None` if nothing has this path.
    pub fn size(self) -> Result<Option<u64>, Fault> {
        if_present(self.disk.size(self.path)).map_err(self.failed("read"))
    }

    pub fn exists(self) -> Result<bool, Fault> {
        let (parent, name) = self.path.rsplit_once('/').unwrap_or(("", self.path));
        Ok(DiskPath { path: parent, ..self }.list()?.iter().any(|found| found == name))
    }

    /// Durably removes what has this path, if anything does.
    pub fn remove(self) -> Result<(), Fault> {
        let removed = if_present(self.disk.remove(self.path)).map_err(self.failed("remove"))?;
        removed.map_or(Ok(()), |()| self.sync_parent())
    }

    /// Durably gives this file or directory another name.
    pub fn rename(self, to: &str) -> Result<(), Fault> {
        self.disk.rename(self.path, to).map_err(self.failed("rename"))?;
        let renamed = DiskPath { path: to, ..self };
        renamed.sync_parent()?;
        if renamed.parent() == self.parent() { Ok(()) } else { self.sync_parent() }
    }

    fn parent(&self) -> &str {
        self.path.rsplit_once('/').map_or("", |(parent, _)| parent)
    }

    pub fn sync_parent(self) -> Result<(), Fault> {
        if crate::planted!(SkipDirectorySync) {
            return Ok(());
        }
        let parent = DiskPath { path: self.parent(), ..self };
        self.disk.sync_directory(parent.path).map_err(parent.failed("sync"))
    }
}

/// Whether the volume is full, or the user's quota on it.
#[doc(hidden)]
pub fn lacks_room(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Whether a read has failed for a bad block, or for the file system's own checksum.
pub(crate) fn is_unreadable(error: &io::Error) -> bool {
    error.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error())
}

pub(crate) fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
