//! Lets a node reopen its directory without restarting its process.
//!
//! Jobs from before the reopening may still be running on their threads, and must not touch the reopened
//! files. So the node closes their disk, which makes every later operation on it fail.

use std::io;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::{Access, Disk, File, Volume};

#[derive(Default)]
struct ClosedFlag {
    closed: RwLock<bool>,
}

impl ClosedFlag {
    fn if_open<T>(&self, operation: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let closed = self.closed.read();
        if *closed { Err(io::Error::other("the node has closed its directory")) } else { operation() }
    }
}

/// A disk that can be taken away from all who hold it, their open files and locks included.
pub struct ClosableDisk {
    disk: Arc<dyn Disk>,
    flag: Arc<ClosedFlag>,
    locks: Mutex<Vec<Box<dyn Send + Sync>>>,
}

impl ClosableDisk {
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, flag: Arc::default(), locks: Mutex::default() }
    }

    /// Waits for the operations under way, makes all later ones fail, and releases the locks.
    pub fn close(&self) {
        *self.flag.closed.write() = true;
        self.locks.lock().clear();
    }
}

impl Disk for ClosableDisk {
    fn describe(&self, path: &str) -> String {
        self.disk.describe(path)
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        self.flag.if_open(|| self.disk.list(path))
    }

    fn create_directory(&self, path: &str) -> io::Result<()> {
        self.flag.if_open(|| self.disk.create_directory(path))
    }

    fn sync_directory(&self, path: &str) -> io::Result<()> {
        self.flag.if_open(|| self.disk.sync_directory(path))
    }

    fn open(&self, path: &str, access: Access) -> io::Result<Arc<dyn File>> {
        let file = self.flag.if_open(|| self.disk.open(path, access))?;
        Ok(Arc::new(ClosableFile { file, flag: self.flag.clone() }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.flag.if_open(|| self.disk.rename(from, to))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        self.flag.if_open(|| self.disk.remove(path))
    }

    fn size(&self, path: &str) -> io::Result<u64> {
        self.flag.if_open(|| self.disk.size(path))
    }

    fn max_open_files(&self) -> usize {
        self.disk.max_open_files()
    }

    fn volume(&self) -> io::Result<Volume> {
        self.flag.if_open(|| self.disk.volume())
    }

    /// The lock lasts until the disk is closed.
    fn lock(&self, path: &str) -> io::Result<Box<dyn Send + Sync>> {
        self.flag.if_open(|| self.disk.lock(path).map(|lock| self.locks.lock().push(lock)))?;
        Ok(Box::new(()))
    }
}

struct ClosableFile {
    file: Arc<dyn File>,
    flag: Arc<ClosedFlag>,
}

impl File for ClosableFile {
    fn size(&self) -> io::Result<u64> {
        self.flag.if_open(|| self.file.size())
    }

    fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.flag.if_open(|| self.file.read_at(offset, length))
    }

    fn read_cached(&self, offset: u64, length: usize) -> Option<Vec<u8>> {
        let _open = self.flag.closed.try_read().filter(|closed| !**closed)?;
        self.file.read_cached(offset, length)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.flag.if_open(|| self.file.write_at(offset, bytes))
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.flag.if_open(|| self.file.truncate(size))
    }

    fn sync(&self) -> io::Result<()> {
        self.flag.if_open(|| self.file.sync())
    }
}
