//! The real file system.

use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use rustix::buffer::spare_capacity;
use rustix::io::{pread, retry_on_intr};
use rustix::process::{Resource, getrlimit};

use super::{Access, Disk, File, MIN_OPEN_FILES, Volume, if_present};

/// Enough for a log of 256 GiB.
const MAX_OPEN_FILES: u64 = 8192;
/// Log files beyond the least get only the descriptors that the process has beyond these.
const OTHER_DESCRIPTORS: u64 = 16_384;

/// A directory of the real file system. What it creates is readable by the owner only.
pub struct OsDisk {
    root: PathBuf,
}

impl OsDisk {
    pub fn new(root: impl Into<PathBuf>) -> Self {
        Self { root: root.into() }
    }

    fn resolve(&self, path: &str) -> PathBuf {
        if path.is_empty() { self.root.clone() } else { self.root.join(path) }
    }
}

fn create_durably(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    if parent != path {
        create_durably(parent)?;
    }
    // `recursive` tolerates a sibling process that creates a shared parent at the same moment.
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    // The error loses its kind, or a caller would take it for a creation that lacked room, and try again.
    fs::File::open(parent)?.sync_all().map_err(io::Error::other)
}

fn size_of_all(path: &Path) -> io::Result<u64> {
    let metadata = fs::metadata(path)?;
    if !metadata.is_dir() {
        return Ok(metadata.len());
    }
    // The journal removes files of its own meanwhile.
    fs::read_dir(path)?.map(|entry| Ok(if_present(size_of_all(&entry?.path()))?.unwrap_or(0))).sum()
}

impl Disk for OsDisk {
    fn describe(&self, path: &str) -> String {
        self.resolve(path).display().to_string()
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        let mut names = fs::read_dir(self.resolve(path))?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect::<io::Result<Vec<_>>>()?;
        names.sort();
        Ok(names)
    }

    fn create_directory(&self, path: &str) -> io::Result<()> {
        create_durably(&self.resolve(path))
    }

    fn sync_directory(&self, path: &str) -> io::Result<()> {
        fs::File::open(self.resolve(path))?.sync_all()
    }

    fn open(&self, path: &str, access: Access) -> io::Result<Arc<dyn File>> {
        let create = access == Access::Create;
        let mut options = fs::File::options();
        options.read(true).write(access != Access::Read).create(create).truncate(create).mode(0o600);
        Ok(Arc::new(options.open(self.resolve(path))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.resolve(from), self.resolve(to))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        let path = self.resolve(path);
        if fs::symlink_metadata(&path)?.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }
    }

    fn size(&self, path: &str) -> io::Result<u64> {
        size_of_all(&self.resolve(path))
    }

    fn max_open_files(&self) -> usize {
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        (limit.saturating_sub(OTHER_DESCRIPTORS).min(MAX_OPEN_FILES) as usize).max(MIN_OPEN_FILES)
    }

    fn volume(&self) -> io::Result<Volume> {
        let found = rustix::fs::statvfs(&self.root)?;
        let bytes = |blocks: u64| blocks.saturating_mul(found.f_frsize);
        // A file system with no size of its own, such as ramfs, reports no blocks at all.
        Ok(match found.f_blocks {
            0 => Volume::BOUNDLESS,
            blocks => Volume { total_bytes: bytes(blocks), free_bytes: bytes(found.f_bavail) },
        })
    }

    fn lock(&self, path: &str) -> io::Result<Box<dyn Send + Sync>> {
        let path = self.resolve(path);
        // Opening for reading first lets a read-only copy of a directory be inspected.
        let file = fs::File::open(&path)
            .or_else(|_| fs::File::options().append(true).create(true).mode(0o600).open(&path))?;
        file.try_lock()?;
        Ok(Box::new(file))
    }
}

impl File for fs::File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            let from = offset + bytes.len() as u64;
            if retry_on_intr(|| pread(self, spare_capacity(&mut bytes), from))? == 0 {
                break;
            }
        }
        bytes.truncate(length);
        Ok(bytes)
    }

    #[cfg(target_os = "linux")]
    fn read_cached(&self, offset: u64, length: usize) -> Option<Vec<u8>> {
        use rustix::io::{ReadWriteFlags, preadv2};
        let mut bytes = vec![0; length];
        let count = preadv2(self, &mut [io::IoSliceMut::new(&mut bytes)], offset, ReadWriteFlags::NOWAIT);
        (count == Ok(length)).then_some(bytes)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
