//! A disk in memory that forgets what a real one may forget when the power fails.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::{Bound, Range};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rand::{Rng, RngExt};

use super::{Access, BLOCK_BYTES, Disk, File, Volume};

#[derive(Clone, Default)]
pub struct MemoryDisk(Arc<Mutex<State>>);

#[derive(Clone, Default)]
struct State {
    /// Shared with the copies that crashes make, until one of them changes.
    inodes: Vec<Arc<Inode>>,
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    /// The paths at which those two may differ.
    unsynced_names: BTreeSet<String>,
    /// The inodes that have lost a name since a directory was last synced.
    unlinked: Vec<usize>,
    directories: BTreeSet<String>,
    lock: Weak<()>,
    changes_until_failure: Option<u64>,
    /// Whether the changes after the one that fails succeed again.
    failure_passes: bool,
    broken: bool,
    failed: bool,
    free_bytes: Option<usize>,
    /// Whether it is a quota that sets that limit, so that the volume does not report it.
    is_quota: bool,
    next_sync_lacks_room: bool,
    read_bytes: u64,
    syncs: u64,
    directory_syncs: u64,
}

#[derive(Clone, Default)]
struct Inode {
    current: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Change>,
    /// The numbers of the blocks that cannot be read until they are written whole.
    bad_blocks: BTreeSet<u64>,
}

fn blocks(offset: u64, length: usize) -> Range<u64> {
    offset / BLOCK_BYTES..(offset + length as u64).div_ceil(BLOCK_BYTES)
}

fn bad_block() -> io::Error {
    rustix::io::Errno::IO.into()
}

#[derive(Clone)]
enum Change {
    Write(usize, Vec<u8>),
    Resize(usize),
}

impl Change {
    fn apply(&self, to: &mut Vec<u8>) {
        match self {
            Self::Write(offset, bytes) => {
                to.resize(to.len().max(offset + bytes.len()), 0);
                to[*offset..][..bytes.len()].copy_from_slice(bytes);
            }
            Self::Resize(size) => to.resize(*size, 0),
        }
    }

    /// What is left of the change after a power failure: all of it, none, or some stretch of it.
    fn survivor(self, rng: &mut impl Rng) -> Option<Self> {
        match (rng.random_range(0..4), self) {
            (0, _) => None,
            (torn @ (1 | 2), Self::Write(offset, bytes)) => {
                let start = if torn == 1 { 0 } else { rng.random_range(0..=bytes.len()) };
                let end = rng.random_range(start..=bytes.len());
                Some(Self::Write(offset + start, bytes[start..end].to_vec()))
            }
            (_, whole) => Some(whole),
        }
    }
}

impl State {
    fn count_change(&mut self) -> io::Result<()> {
        let fails_now = self.changes_until_failure == Some(0);
        self.changes_until_failure = self.changes_until_failure.and_then(|left| left.checked_sub(1));
        self.failed |= fails_now;
        self.broken |= fails_now && !self.failure_passes;
        if fails_now || self.broken { Err(io::Error::other("injected failure")) } else { Ok(()) }
    }

    /// Gives `path` to an inode or to none, and returns the one that had it.
    fn link(&mut self, path: &str, inode: Option<usize>) -> Option<usize> {
        self.unsynced_names.insert(path.into());
        let old = set(&mut self.names, path, inode);
        self.unlinked.extend(old);
        old
    }

    /// The files that are `path` or lie under it.
    fn files<'a>(&'a self, path: &'a str) -> impl Iterator<Item = (&'a String, &'a usize)> {
        let from_path = self.names.range::<str, _>((Bound::Included(path), Bound::Unbounded));
        from_path
            .take_while(move |(name, _)| name.starts_with(path))
            .filter(move |(name, _)| under(name, path).is_some())
    }

    /// The write that fails may still reach the disk, and one that fills it is cut short.
    fn change(&mut self, inode: usize, mut change: Change) -> io::Result<()> {
        let inode = Arc::make_mut(&mut self.inodes[inode]);
        let mut excess = 0;
        if let (Some(free_bytes), Change::Write(offset, bytes)) = (&mut self.free_bytes, &mut change) {
            let growth = (*offset + bytes.len()).saturating_sub(inode.current.len());
            excess = growth.saturating_sub(*free_bytes);
            *free_bytes -= growth - excess;
            bytes.truncate(bytes.len().saturating_sub(excess));
        }
        if let (Some(free_bytes), Change::Resize(size)) = (&mut self.free_bytes, &change) {
            *free_bytes += inode.current.len().saturating_sub(*size);
        }
        if !self.broken {
            change.apply(&mut inode.current);
            inode.unsynced.push(change);
        }
        self.count_change()?;
        let refusal = if self.is_quota { io::ErrorKind::QuotaExceeded } else { io::ErrorKind::StorageFull };
        if excess > 0 { Err(refusal.into()) } else { Ok(()) }
    }
}

fn set(names: &mut BTreeMap<String, usize>, path: &str, inode: Option<usize>) -> Option<usize> {
    match inode {
        Some(inode) => names.insert(path.into(), inode),
        None => names.remove(path),
    }
}

fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

/// What follows `path` in `name`, if `name` is `path` or lies under it.
fn under<'a>(name: &'a str, path: &str) -> Option<&'a str> {
    name.strip_prefix(path).filter(|rest| path.is_empty() || rest.is_empty() || rest.starts_with('/'))
}

impl MemoryDisk {
    /// Lets `changes` more writes, syncs and directory changes succeed, and fails all later ones.
    pub fn fail_after(&self, changes: u64) {
        let mut state = self.0.lock();
        state.changes_until_failure = Some(changes);
        state.failure_passes = false;
    }

    /// Lets `changes` more succeed, fails one, and lets the later ones succeed again.
    pub fn fail_once_after(&self, changes: u64) {
        let mut state = self.0.lock();
        state.changes_until_failure = Some(changes);
        state.failure_passes = true;
    }

    /// Lets the files grow by only this much more, or with `None` without limit.
    pub fn set_free_bytes(&self, free_bytes: Option<usize>) {
        let mut state = self.0.lock();
        state.free_bytes = free_bytes;
        state.is_quota = false;
    }

    /// Lets the files grow by only this much more, while the volume goes on reporting plenty of room.
    #[doc(hidden)]
    pub fn set_quota_left(&self, bytes: usize) {
        let mut state = self.0.lock();
        state.free_bytes = Some(bytes);
        state.is_quota = true;
    }

    /// Fails the next sync of a file, and only that one, as a thinly provisioned volume does that is full.
    #[doc(hidden)]
    pub fn fail_next_sync_for_room(&self) {
        self.0.lock().next_sync_lacks_room = true;
    }

    /// Calls off a failure that has not come yet.
    pub fn disarm(&self) {
        self.0.lock().changes_until_failure = None;
    }

    /// Forgets a failure that has passed, and that the disk's owner was right to carry on after.
    pub fn forgive(&self) {
        let mut state = self.0.lock();
        state.failed = state.broken;
    }

    /// Whether any change has failed, other than for want of space.
    pub fn has_failed(&self) -> bool {
        self.0.lock().failed
    }

    /// The disk as a new process finds it after this one is killed: unsynced changes are still cached.
    pub fn after_kill(&self) -> Self {
        let old = self.0.lock().clone();
        let state =
            State { changes_until_failure: None, broken: false, failed: false, lock: Weak::new(), ..old };
        Self(Arc::new(Mutex::new(state)))
    }

    /// The disk after a power failure: each unsynced change is kept, lost or torn.
    pub fn after_power_loss(&self, rng: &mut impl Rng) -> Self {
        let disk = self.after_kill();
        let mut guard = disk.0.lock();
        let state = &mut *guard;
        let is_at_risk =
            |inode: &&mut Arc<Inode>| !inode.unsynced.is_empty() || inode.current != inode.durable;
        for inode in state.inodes.iter_mut().filter(is_at_risk).map(Arc::make_mut) {
            for change in inode.unsynced.drain(..).filter_map(|change| change.survivor(rng)) {
                change.apply(&mut inode.durable);
            }
            inode.current = inode.durable.clone();
        }
        let paths: BTreeSet<_> = state.names.keys().chain(state.durable_names.keys()).cloned().collect();
        // Each name gets a file of its own, since a rename that half survived leaves two for one.
        let mut names = BTreeMap::new();
        let mut inodes = Vec::new();
        for path in paths {
            if let Some(&inode) = if rng.random() { &state.names } else { &state.durable_names }.get(&path) {
                names.insert(path, inodes.len());
                inodes.push(state.inodes[inode].clone());
            }
        }
        state.durable_names = names.clone();
        state.names = names;
        state.inodes = inodes;
        (state.unsynced_names, state.unlinked) = Default::default();
        drop(guard);
        disk
    }

    pub fn read_bytes(&self) -> u64 {
        self.0.lock().read_bytes
    }

    pub fn syncs(&self) -> u64 {
        self.0.lock().syncs
    }

    #[doc(hidden)]
    pub fn directory_syncs(&self) -> u64 {
        self.0.lock().directory_syncs
    }

    pub fn contents(&self, path: &str) -> Vec<u8> {
        let state = self.0.lock();
        state.inodes[state.names[path]].current.clone()
    }

    /// Fails every read of the block that holds `offset`, and every write to a part of it, until it is written whole.
    #[doc(hidden)]
    pub fn make_unreadable(&self, path: &str, offset: u64) {
        let mut state = self.0.lock();
        let inode = state.names[path];
        Arc::make_mut(&mut state.inodes[inode]).bad_blocks.insert(offset / BLOCK_BYTES);
    }

    /// Changes a file's durable bytes behind its owner's back.
    pub fn tamper(&self, path: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut state = self.0.lock();
        let inode = state.names[path];
        let inode = Arc::make_mut(&mut state.inodes[inode]);
        change(&mut inode.current);
        inode.durable = inode.current.clone();
        inode.unsynced.clear();
    }
}

impl Disk for MemoryDisk {
    fn describe(&self, path: &str) -> String {
        format!("memory:/{path}")
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        let state = self.0.lock();
        let inside = state.names.keys().chain(&state.directories).filter(|name| parent(name) == path);
        let names: BTreeSet<_> = inside.filter_map(|name| name.rsplit('/').next()).collect();
        Ok(names.into_iter().filter(|name| !name.is_empty()).map(String::from).collect())
    }

    fn create_directory(&self, path: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        state.count_change()?;
        state.directories.insert(path.into());
        Ok(())
    }

    fn sync_directory(&self, path: &str) -> io::Result<()> {
        let state = &mut *self.0.lock();
        state.count_change()?;
        state.directory_syncs += 1;
        for name in state.unsynced_names.extract_if(.., |name| parent(name) == path) {
            state.unlinked.extend(set(&mut state.durable_names, &name, state.names.get(&name).copied()));
        }
        let mut unnamed = std::mem::take(&mut state.unlinked);
        if !unnamed.is_empty() {
            state
                .names
                .values()
                .chain(state.durable_names.values())
                .for_each(|named| unnamed.retain(|inode| inode != named));
        }
        unnamed.into_iter().for_each(|inode| state.inodes[inode] = Arc::default());
        Ok(())
    }

    fn open(&self, path: &str, access: Access) -> io::Result<Arc<dyn File>> {
        let state = &mut *self.0.lock();
        if access == Access::Create {
            state.count_change()?;
            if !state.names.contains_key(path) {
                state.inodes.push(Arc::default());
                state.link(path, Some(state.inodes.len() - 1));
            }
            state.change(state.names[path], Change::Resize(0))?;
        }
        let inode = *state.names.get(path).ok_or(io::ErrorKind::NotFound)?;
        Ok(Arc::new(MemoryFile { disk: self.clone(), inode }))
    }

    /// A directory is renamed durably at once, as it is created.
    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let state = &mut *self.0.lock();
        state.count_change()?;
        if !state.directories.contains(from) {
            let inode = state.link(from, None).ok_or(io::ErrorKind::NotFound)?;
            state.link(to, Some(inode));
            return Ok(());
        }
        if state.files(to).next().is_some() {
            return Err(io::ErrorKind::DirectoryNotEmpty.into());
        }
        let moved = |name: String| under(&name, from).map(|rest| format!("{to}{rest}")).unwrap_or(name);
        state.directories = std::mem::take(&mut state.directories).into_iter().map(moved).collect();
        state.durable_names.retain(|name, _| under(name, to).is_none());
        state.unsynced_names = std::mem::take(&mut state.unsynced_names).into_iter().map(moved).collect();
        for names in [&mut state.names, &mut state.durable_names] {
            *names = std::mem::take(names).into_iter().map(|(name, inode)| (moved(name), inode)).collect();
        }
        Ok(())
    }

    /// A directory goes file by file, so a failure can leave part of it.
    fn remove(&self, path: &str) -> io::Result<()> {
        let state = &mut *self.0.lock();
        let files: Vec<_> = state.files(path).map(|(name, _)| name.clone()).collect();
        if files.is_empty() && !state.directories.contains(path) {
            return Err(io::ErrorKind::NotFound.into());
        }
        for file in files {
            state.count_change()?;
            let freed_bytes = state.link(&file, None).map_or(0, |inode| state.inodes[inode].current.len());
            state.free_bytes = state.free_bytes.map(|free_bytes| free_bytes + freed_bytes);
        }
        if state.directories.contains(path) {
            state.count_change()?;
            state.directories.retain(|name| under(name, path).is_none());
            state.durable_names.retain(|name, _| under(name, path).is_none());
        }
        Ok(())
    }

    fn size(&self, path: &str) -> io::Result<u64> {
        let state = self.0.lock();
        if !path.is_empty() && !state.names.contains_key(path) && !state.directories.contains(path) {
            return Err(io::ErrorKind::NotFound.into());
        }
        Ok(state.files(path).map(|(_, &inode)| state.inodes[inode].current.len() as u64).sum())
    }

    fn volume(&self) -> io::Result<Volume> {
        let is_quota = self.0.lock().is_quota;
        let Some(free_bytes) = self.0.lock().free_bytes.filter(|_| !is_quota).map(|bytes| bytes as u64)
        else {
            return Ok(Volume::BOUNDLESS);
        };
        Ok(Volume { total_bytes: self.size("")? + free_bytes, free_bytes })
    }

    fn lock(&self, _path: &str) -> io::Result<Box<dyn Send + Sync>> {
        let mut state = self.0.lock();
        if state.lock.strong_count() > 0 {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let guard = Arc::new(());
        state.lock = Arc::downgrade(&guard);
        Ok(Box::new(guard))
    }
}

struct MemoryFile {
    disk: MemoryDisk,
    inode: usize,
}

impl File for MemoryFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.0.lock().inodes[self.inode].current.len() as u64)
    }

    fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut state = self.disk.0.lock();
        let rest = state.inodes[self.inode].current.get(offset as usize..).unwrap_or_default();
        let bytes = rest[..length.min(rest.len())].to_vec();
        if state.inodes[self.inode].bad_blocks.range(blocks(offset, bytes.len())).next().is_some() {
            return Err(bad_block());
        }
        state.read_bytes += bytes.len() as u64;
        Ok(bytes)
    }

    /// Three reads in four find their bytes cached.
    fn read_cached(&self, offset: u64, length: usize) -> Option<Vec<u8>> {
        let bytes = (!offset.is_multiple_of(4)).then(|| self.read_at(offset, length).ok())??;
        Some(bytes).filter(|bytes| bytes.len() == length)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        let inode = &mut state.inodes[self.inode];
        while let Some(&block) = inode.bad_blocks.range(blocks(offset, bytes.len())).next() {
            let end = ((block + 1) * BLOCK_BYTES).min(inode.current.len() as u64);
            if offset > block * BLOCK_BYTES || offset + (bytes.len() as u64) < end {
                return Err(bad_block());
            }
            Arc::make_mut(inode).bad_blocks.remove(&block);
        }
        state.change(self.inode, Change::Write(offset as usize, bytes.to_vec()))
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.disk.0.lock().change(self.inode, Change::Resize(size as usize))
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        let lacks_room = std::mem::take(&mut state.next_sync_lacks_room);
        if lacks_room || (!state.broken && state.changes_until_failure == Some(0)) {
            // As on Linux, a failed sync leaves the writes readable, and no later sync stores them.
            Arc::make_mut(&mut state.inodes[self.inode])
                .unsynced
                .retain(|change| matches!(change, Change::Resize(_)));
        }
        if lacks_room {
            state.failed = true;
            return Err(io::ErrorKind::StorageFull.into());
        }
        state.count_change()?;
        state.syncs += 1;
        let inode = Arc::make_mut(&mut state.inodes[self.inode]);
        for change in inode.unsynced.drain(..) {
            change.apply(&mut inode.durable);
        }
        Ok(())
    }
}
