//! Room that is set aside for when something else fills the node's volume. Without any, a node could not even
//! vote or delete.
//!
//! The *ballast* is a set of files whose contents mean nothing:
//!
//! | File | What it is |
//! |---|---|
//! | `ballast` | Noise, of a fixed size |
//! | `ballast.0000000000` | More noise, which grows with the tree |
//! | `ballast.N` | Log file N, which was freed while the volume was short |
//!
//! It is shrunk only by as much as a refused write needs. If it were released all at once, whatever filled the
//! volume would take that room too. [`space::volume`](crate::space) decides how large it should be.

use std::io;
use std::sync::Arc;

use matchpoint_vlsn::FileNumber;
use parking_lot::Mutex;

use super::{Access, BLOCK_BYTES, Disk, File, Volume, if_present, lacks_room};

pub(crate) const BALLAST: &str = "ballast";
/// The ballast's file for the tree. No log file has this number.
pub(crate) const TREE_BALLAST: &str = "ballast.0000000000";

/// The most that one draw releases for a write's bytes, and again beyond them. Another program can take room
/// between its release and the write, so little is at stake at a time.
const MAX_DRAW_BYTES: u64 = 256 << 10;
/// If this many draws do not help a change, it is not blocks that it lacks.
const MAX_DRAWS: u32 = 12;
/// Longer than the stretch that a file system compresses at once.
const NOISE_BYTES: u64 = 256 << 10;

/// Held from the look at a file's size until it is truncated. A truncation to an outdated size could lengthen
/// the file, with a hole that holds no room.
static SHRINKING: Mutex<()> = Mutex::new(());

pub(crate) fn is_ballast(name: &str) -> bool {
    let is_number = |rest: &str| rest.strip_prefix('.').is_some_and(|number| number.parse::<u32>().is_ok());
    name.strip_prefix(BALLAST).is_some_and(|rest| rest.is_empty() || is_number(rest))
}

/// The name that a freed log file gets as part of the ballast.
pub(crate) fn name_for(file: FileNumber) -> String {
    format!("{BALLAST}.{:010}", file.0)
}

/// Adds `bytes` of noise to the ballast's file `name`.
pub(crate) fn grow(disk: &dyn Disk, name: &str, bytes: u64) -> io::Result<()> {
    if bytes == 0 {
        return Ok(());
    }
    let file =
        if_present(disk.open(name, Access::Write))?.map_or_else(|| disk.open(name, Access::Create), Ok)?;
    let seed = file.size()? as u32;
    let words = (0..NOISE_BYTES.min(bytes).div_ceil(4)).scan(seed, |word: &mut u32, count| {
        *word = crc32fast::hash(&(u64::from(*word) << 32 | count).to_le_bytes());
        Some(word.to_le_bytes())
    });
    let noise: Vec<u8> = words.flatten().collect();
    for added_bytes in (0..bytes).step_by(noise.len()) {
        // A write may draw on the file meanwhile, so its end is looked up each time.
        file.write_at(file.size()?, &noise[..noise.len().min((bytes - added_bytes) as usize)])?;
    }
    Ok(())
}

/// Gives up to `bytes` back to the volume: freed log files first, and `ballast` itself last. Returns whether
/// there was anything to give.
pub(crate) fn release(disk: &dyn Disk, bytes: u64) -> io::Result<bool> {
    let _shrinking = SHRINKING.lock();
    let mut left_bytes = bytes;
    for name in disk.list("")?.iter().rev().filter(|name| is_ballast(name)) {
        if left_bytes == 0 {
            break;
        }
        let size = disk.size(name)?;
        let taken_bytes = size.min(left_bytes);
        if taken_bytes == size && name != BALLAST {
            disk.remove(name)?;
        } else if taken_bytes > 0 {
            disk.open(name, Access::Write)?.truncate(size - taken_bytes)?;
        }
        left_bytes -= taken_bytes;
    }
    Ok(left_bytes < bytes)
}

/// Repeats `change`, which must be safe to repeat, while it lacks room and some ballast is left.
/// `missing_bytes` says how much of it has yet to be stored.
fn with_ballast<T>(
    disk: &dyn Disk,
    missing_bytes: impl Fn() -> io::Result<u64>,
    change: impl Fn() -> io::Result<T>,
) -> io::Result<T> {
    // What the file system needs beyond the bytes themselves is unknown, so the guess doubles.
    let mut overhead_bytes = 0;
    for _ in 0..MAX_DRAWS {
        let refusal = match change() {
            Err(error) if lacks_room(&error) && !crate::planted!(StopOnFullVolume) => error,
            result => return result,
        };
        let bytes = Some(missing_bytes()? + overhead_bytes).filter(|&bytes| bytes > 0).unwrap_or(BLOCK_BYTES);
        if if_present(release(disk, bytes))? != Some(true) {
            return Err(refusal);
        }
        overhead_bytes = (2 * overhead_bytes).clamp(BLOCK_BYTES, MAX_DRAW_BYTES);
    }
    change()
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
        with_ballast(&*self.0, || Ok(0), || self.0.create_directory(path))
    }

    fn sync_directory(&self, path: &str) -> io::Result<()> {
        self.0.sync_directory(path)
    }

    fn open(&self, path: &str, access: Access) -> io::Result<Arc<dyn File>> {
        if access == Access::Read || is_ballast(path) {
            return self.0.open(path, access);
        }
        let file = with_ballast(&*self.0, || Ok(0), || self.0.open(path, access))?;
        Ok(Arc::new(BallastedFile { file, disk: self.0.clone() }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        with_ballast(&*self.0, || Ok(0), || self.0.rename(from, to))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        self.0.remove(path)
    }

    fn size(&self, path: &str) -> io::Result<u64> {
        self.0.size(path)
    }

    fn max_open_files(&self) -> usize {
        self.0.max_open_files()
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
        match self.file.write_at(offset, bytes) {
            Err(error) if lacks_room(&error) => {}
            result => return result,
        }
        for (index, piece) in bytes.chunks(MAX_DRAW_BYTES as usize).enumerate() {
            let start = offset + index as u64 * MAX_DRAW_BYTES;
            let missing_bytes =
                || Ok((start + piece.len() as u64).saturating_sub(self.file.size()?.max(start)));
            with_ballast(&*self.disk, missing_bytes, || self.file.write_at(start, piece))?;
        }
        Ok(())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.file.truncate(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }
}
