//! Measures how long the disk's syncs take, and notices when it has stopped answering.
//!
//! A hung disk returns no error, and the thread that waits for it cannot report anything. So each write and
//! sync notes its start here, where another thread can see how long the oldest has been waiting.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use matchpoint_engine::disk::{Access, Disk, File, Volume};
use parking_lot::Mutex;
use prometheus::Histogram;

pub(crate) struct DiskMonitor {
    disk: Arc<dyn Disk>,
    syncs: Histogram,
    pending: Mutex<PendingOperations>,
}

#[derive(Default)]
struct PendingOperations {
    last_number: u64,
    /// By number, so the oldest comes first.
    started_at: BTreeMap<u64, Instant>,
}

impl DiskMonitor {
    pub fn new(disk: Arc<dyn Disk>, syncs: Histogram) -> Self {
        Self { disk, syncs, pending: Mutex::default() }
    }

    /// How long the oldest write or sync has been under way.
    pub fn longest_wait(&self) -> Duration {
        self.pending.lock().started_at.values().next().map_or(Duration::ZERO, Instant::elapsed)
    }

    /// Gives an idle disk something to do that changes nothing. Waits for it.
    pub fn probe(&self) -> io::Result<()> {
        self.track(|| self.disk.sync_directory(""))
    }

    fn track<T>(&self, operation: impl FnOnce() -> T) -> T {
        let number = {
            let mut pending = self.pending.lock();
            pending.last_number += 1;
            let number = pending.last_number;
            pending.started_at.insert(number, Instant::now());
            number
        };
        let output = operation();
        self.pending.lock().started_at.remove(&number);
        output
    }
}

/// The disk of a [`DiskMonitor`], with its writes and syncs tracked.
pub(crate) struct MonitoredDisk(pub Arc<DiskMonitor>);

impl Disk for MonitoredDisk {
    fn describe(&self, path: &str) -> String {
        self.0.disk.describe(path)
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        self.0.disk.list(path)
    }

    fn create_directory(&self, path: &str) -> io::Result<()> {
        self.0.track(|| self.0.disk.create_directory(path))
    }

    fn sync_directory(&self, path: &str) -> io::Result<()> {
        self.0.track(|| self.0.disk.sync_directory(path))
    }

    fn open(&self, path: &str, access: Access) -> io::Result<Arc<dyn File>> {
        let file = self.0.track(|| self.0.disk.open(path, access))?;
        Ok(if access == Access::Read {
            file
        } else {
            Arc::new(MonitoredFile { file, monitor: self.0.clone() })
        })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.0.track(|| self.0.disk.rename(from, to))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        self.0.disk.remove(path)
    }

    fn size(&self, path: &str) -> io::Result<u64> {
        self.0.disk.size(path)
    }

    fn max_open_files(&self) -> usize {
        self.0.disk.max_open_files()
    }

    fn volume(&self) -> io::Result<Volume> {
        self.0.disk.volume()
    }

    fn lock(&self, path: &str) -> io::Result<Box<dyn Send + Sync>> {
        self.0.disk.lock(path)
    }
}

struct MonitoredFile {
    file: Arc<dyn File>,
    monitor: Arc<DiskMonitor>,
}

impl File for MonitoredFile {
    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.file.read_at(offset, length)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.monitor.track(|| self.file.write_at(offset, bytes))
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.monitor.track(|| self.file.truncate(size))
    }

    fn sync(&self) -> io::Result<()> {
        self.monitor.syncs.observe_closure_duration(|| self.monitor.track(|| self.file.sync()))
    }
}
