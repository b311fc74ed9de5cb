//! Spare space for when something else fills the node's volume. Without any, a node could not even vote or
//! delete.
//!
//! The *ballast* is a file of noise. It is shrunk only by as much as a failing write needs. If it were
//! released all at once, whatever filled the volume would take that space too.

use std::io;
use std::sync::Arc;

use super::{Access, Disk, File, Volume, if_present};

pub(crate) const BALLAST: &str = "ballast";

/// What a new file or directory takes, and the most that a write takes beyond its own bytes.
const OVERHEAD_BYTES: u64 = 8 << 10;
/// Longer than the stretch that a file system compresses at once.
const NOISE_BYTES: u64 = 256 << 10;

/// Makes the ballast `bytes` long.
pub(crate) fn resize(disk: &dyn Disk, bytes: u64) -> io::Result<()> {
    let file = if_present(disk.open(BALLAST, Access::Write))?
        .map_or_else(|| disk.open(BALLAST, Access::Create), Ok)?;
    let size = file.size()?;
    if size >= bytes {
        return file.truncate(bytes);
    }
    let words = (0..NOISE_BYTES.min(bytes).div_ceil(4)).scan(0, |word: &mut u32, count| {
        *word = crc32fast::hash(&(u64::from(*word) << 32 | count).to_le_bytes());
        Some(word.to_le_bytes())
    });
    let noise: Vec<u8> = words.flatten().collect();
    let mut offsets = (size..bytes).step_by(noise.len());
    offsets.try_for_each(|offset| file.write_at(offset, &noise[..noise.len().min((bytes - offset) as usize)]))
}

/// Repeats `change`, which must be safe to repeat, while it lacks space and some ballast is left.
fn with_ballast<T>(disk: &dyn Disk, bytes: usize, change: impl Fn() -> io::Result<T>) -> io::Result<T> {
    loop {
        let full = match change() {
            Err(error) if error.kind() == io::ErrorKind::StorageFull => error,
            result => return result,
        };
        let Some(ballast) = if_present(disk.open(BALLAST, Access::Write))? else { return Err(full) };
        match ballast.size()? {
            0 => return Err(full),
            size => ballast.truncate(size.saturating_sub(bytes as u64 + OVERHEAD_BYTES))?,
        }
    }
}

/// A disk whose changes draw on the ballast when the volume is full. A failed sync is never repeated.
pub struct BallastedDisk(pub Arc<dyn Disk>);

impl Disk for BallastedDisk {
    fn describe(&self, path: &str) -> String {
        self.0.describe(path)
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        self.0.list(path)
    }

    fn create_directory(&self, path: &str) -> io::Result<()> {
        with_ballast(&*self.0, 0, || self.0.create_directory(path))
    }

    fn sync_directory(&self, path: &str) -> io::Result<()> {
        self.0.sync_directory(path)
    }

    fn open(&self, path: &str, access: Access) -> io::Result<Arc<dyn File>> {
        if access == Access::Read || path == BALLAST {
            return self.0.open(path, access);
        }
        let file = with_ballast(&*self.0, 0, || self.0.open(path, access))?;
        Ok(Arc::new(BallastedFile { file, disk: self.0.clone() }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        with_ballast(&*self.0, 0, || self.0.rename(from, to))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        self.0.remove(path)
    }

    fn size(&self, path: &str) -> io::Result<u64> {
        self.0.size(path)
    }

    fn volume(&self) -> io::Result<Volume> {
        self.0.volume()
    }

    fn lock(&self, path: &str) -> io::Result<Box<dyn Send + Sync>> {
        self.0.lock(path)
    }
}

struct BallastedFile {
    file: Arc<dyn File>,
    disk: Arc<dyn Disk>,
}

impl File for BallastedFile {
    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.file.read_at(offset, length)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        with_ballast(&*self.disk, bytes.len(), || self.file.write_at(offset, bytes))
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.file.truncate(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }
}
