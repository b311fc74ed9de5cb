//! Watches the disk from the outside: how long its syncs take, and whether it has stopped answering.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use matchpoint_engine::disk::{Access, Disk, File, Volume};
use parking_lot::Mutex;
use prometheus::Histogram;

pub(crate) struct Pulse {
    disk: Arc<dyn Disk>,
    syncs: Histogram,
    /// The last number that was given out, and when each write or sync that is under way began.
    under_way: Mutex<(u64, BTreeMap<u64, Instant>)>,
}

impl Pulse {
    pub fn new(disk: Arc<dyn Disk>, syncs: Histogram) -> Self {
        Self { disk, syncs, under_way: Mutex::default() }
    }

    /// How long the oldest write or sync has been under way.
    pub fn longest_wait(&self) -> Duration {
        self.under_way.lock().1.values().next().map_or(Duration::ZERO, Instant::elapsed)
    }

    /// Gives an idle disk something to do that changes nothing. Waits for it.
    pub fn probe(&self) -> io::Result<()> {
        self.watch(|| self.disk.sync_directory(""))
    }

    fn watch<T>(&self, operation: impl FnOnce() -> T) -> T {
        let number = {
            let (last, all) = &mut *self.under_way.lock();
            *last += 1;
            all.insert(*last, Instant::now());
            *last
        };
        let output = operation();
        self.under_way.lock().1.remove(&number);
        output
    }
}

/// The disk of a [`Pulse`].
pub(crate) struct WatchedDisk(pub Arc<Pulse>);

impl Disk for WatchedDisk {
    fn describe(&self, path: &str) -> String {
        self.0.disk.describe(path)
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        self.0.disk.list(path)
    }

    fn create_directory(&self, path: &str) -> io::Result<()> {
        self.0.watch(|| self.0.disk.create_directory(path))
    }

    fn sync_directory(&self, path: &str) -> io::Result<()> {
        self.0.watch(|| self.0.disk.sync_directory(path))
    }

    fn open(&self, path: &str, access: Access) -> io::Result<Arc<dyn File>> {
        let file = self.0.watch(|| self.0.disk.open(path, access))?;
        Ok(if access == Access::Read { file } else { Arc::new(WatchedFile { file, pulse: self.0.clone() }) })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.0.watch(|| self.0.disk.rename(from, to))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        self.0.disk.remove(path)
    }

    fn size(&self, path: &str) -> io::Result<u64> {
        self.0.disk.size(path)
    }

    fn volume(&self) -> io::Result<Volume> {
        self.0.disk.volume()
    }

    fn lock(&self, path: &str) -> io::Result<Box<dyn Send + Sync>> {
        self.0.disk.lock(path)
    }
}

struct WatchedFile {
    file: Arc<dyn File>,
    pulse: Arc<Pulse>,
}

impl File for WatchedFile {
    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.file.read_at(offset, length)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.pulse.watch(|| self.file.write_at(offset, bytes))
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.pulse.watch(|| self.file.truncate(size))
    }

    fn sync(&self) -> io::Result<()> {
        self.pulse.syncs.observe_closure_duration(|| self.pulse.watch(|| self.file.sync()))
    }
}
