//! Lets a node reopen its directory without restarting its process. Jobs of the run before may
//! still be on their threads, and none of them may touch the files of the next.

use std::io;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::{Access, Disk, File, Volume};

#[derive(Default)]
struct Gate {
    closed: RwLock<bool>,
}

impl Gate {
    fn pass<T>(&self, operation: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let closed = self.closed.read();
        if *closed { Err(io::Error::other("the node has closed its directory")) } else { operation() }
    }
}

/// A disk that can be taken away from all who hold it, their open files and locks included.
pub struct FencedDisk {
    disk: Arc<dyn Disk>,
    gate: Arc<Gate>,
    locks: Mutex<Vec<Box<dyn Send + Sync>>>,
}

impl FencedDisk {
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, gate: Arc::default(), locks: Mutex::default() }
    }

    /// Waits for the operations under way, makes all later ones fail, and releases the locks.
    pub fn close(&self) {
        *self.gate.closed.write() = true;
        self.locks.lock().clear();
    }
}

impl Disk for FencedDisk {
    fn describe(&self, path: &str) -> String {
        self.disk.describe(path)
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        self.gate.pass(|| self.disk.list(path))
    }

    fn create_directory(&self, path: &str) -> io::Result<()> {
        self.gate.pass(|| self.disk.create_directory(path))
    }

    fn sync_directory(&self, path: &str) -> io::Result<()> {
        self.gate.pass(|| self.disk.sync_directory(path))
    }

    fn open(&self, path: &str, access: Access) -> io::Result<Arc<dyn File>> {
        let file = self.gate.pass(|| self.disk.open(path, access))?;
        Ok(Arc::new(FencedFile { file, gate: self.gate.clone() }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.gate.pass(|| self.disk.rename(from, to))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        self.gate.pass(|| self.disk.remove(path))
    }

    fn size(&self, path: &str) -> io::Result<u64> {
        self.gate.pass(|| self.disk.size(path))
    }

    fn volume(&self) -> io::Result<Volume> {
        self.gate.pass(|| self.disk.volume())
    }

    /// The lock lasts until the fence closes.
    fn lock(&self, path: &str) -> io::Result<Box<dyn Send + Sync>> {
        self.gate.pass(|| self.disk.lock(path).map(|lock| self.locks.lock().push(lock)))?;
        Ok(Box::new(()))
    }
}

struct FencedFile {
    file: Arc<dyn File>,
    gate: Arc<Gate>,
}

impl File for FencedFile {
    fn size(&self) -> io::Result<u64> {
        self.gate.pass(|| self.file.size())
    }

    fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.gate.pass(|| self.file.read_at(offset, length))
    }

    fn read_cached(&self, offset: u64, length: usize) -> Option<Vec<u8>> {
        let _open = self.gate.closed.try_read().filter(|closed| !**closed)?;
        self.file.read_cached(offset, length)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.gate.pass(|| self.file.write_at(offset, bytes))
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.gate.pass(|| self.file.truncate(size))
    }

    fn sync(&self) -> io::Result<()> {
        self.gate.pass(|| self.file.sync())
    }
}
