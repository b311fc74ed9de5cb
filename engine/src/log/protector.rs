//! The protector, which alone decides which files may be deleted. JE calls it the FileProtector.
//!
//! A file is *active* while the tree or the last checkpoint needs it. A checkpoint that needs it no
//! longer makes it *reserved*. A reserved file that no guard covers becomes *condemned*, and is
//! forgotten once it has been deleted. No file ever goes back.
//!
//! Invariants:
//!
//! - A guard can shrink but never grow. So a holder takes its guard while another still covers the
//!   same files, as a feeder does before its syncup lets go.
//! - A guard on entries covers no *barren* file: one that holds no replicated entry.
//! - A view needs only files that were active when it was made. Each checkpoint ends an *epoch*, and a
//!   reader's guard covers the files that were reserved in its own epoch or later.
//! - A revoked guard covers its files until its holder drops it. It only stops holding back a purge.
//!
//! Here the VLSN index starts at 10 and a feeder is at 31. File 3 is deleted at once, file 2 once the
//! log is purged through 20, and file 4 only after the feeder has passed 40 as well:
//!
//! ```text
//! file        1        2          3          4          5
//! state       active   reserved   reserved   reserved   active
//! last VLSN   9        20         barren     40         52
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use matchpoint_vlsn::{FileNumber, Lsn, Vlsn};
use parking_lot::Mutex;

/// Who keeps a file from being deleted. A string is the name of a replica.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FileHolder {
    Index,
    History,
    Syncup(String),
    Feeder(String),
    Restore(String),
    Backup,
    Reader,
    Scan,
    Scrub,
    Watch,
}

impl fmt::Display for FileHolder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Index => f.write_str("VLSN index"),
            Self::History => f.write_str("history"),
            Self::Syncup(replica) => write!(f, "syncup of {replica}"),
            Self::Feeder(replica) => write!(f, "feeder of {replica}"),
            Self::Restore(replica) => write!(f, "restore of {replica}"),
            Self::Backup => f.write_str("backup"),
            Self::Reader => f.write_str("reader"),
            Self::Scan => f.write_str("scan"),
            Self::Scrub => f.write_str("scrub"),
            Self::Watch => f.write_str("watches"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileState {
    Active,
    Reserved,
    Condemned,
}

impl fmt::Display for FileState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Active => "active",
            Self::Reserved => "reserved",
            Self::Condemned => "condemned",
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct FileInfo {
    pub file: FileNumber,
    pub bytes: u64,
    pub state: FileState,
    /// No entry in the file has a higher VLSN. Absent if it is barren.
    pub last_vlsn: Option<Vlsn>,
    /// The epoch that ended with the file's reservation.
    epoch: u64,
}

#[derive(Clone, PartialEq)]
enum Cover {
    Entries { from: Vlsn },
    Files(BTreeSet<FileNumber>),
    Epoch(u64),
}

/// Tells a holder to let go. It is called under the protector's lock, so it must only signal.
pub type RevokeCallback = Box<dyn FnOnce() + Send>;

struct Protection {
    holder: FileHolder,
    cover: Cover,
    revoke: Option<RevokeCallback>,
    revoked: bool,
}

impl Protection {
    fn covers(&self, info: &FileInfo) -> bool {
        match &self.cover {
            Cover::Entries { from } => info.last_vlsn >= Some(*from),
            Cover::Files(files) => files.contains(&info.file) && !crate::planted!(UnprotectTransfers),
            Cover::Epoch(epoch) => {
                info.state == FileState::Reserved
                    && info.epoch >= *epoch
                    && !crate::planted!(UnprotectReaders)
            }
        }
    }
}

#[derive(Default)]
struct State {
    files: BTreeMap<FileNumber, FileInfo>,
    total_bytes: u64,
    protections: BTreeMap<u64, Protection>,
    next_id: u64,
    epoch: u64,
}

#[derive(Default)]
pub(crate) struct Protector(Mutex<State>);

impl Protector {
    /// Notes that a file, perhaps a new one, reaches `end`.
    pub fn grow(&self, end: Lsn) {
        let state = &mut *self.0.lock();
        let file = end.file();
        let new = FileInfo { file, bytes: 0, state: FileState::Active, last_vlsn: None, epoch: 0 };
        let info = state.files.entry(file).or_insert(new);
        let bytes = u64::from(end.offset());
        assert_eq!(info.state, FileState::Active, "only an active file is appended to");
        assert!(bytes >= info.bytes, "file {file} has shrunk");
        state.total_bytes += bytes - info.bytes;
        info.bytes = bytes;
    }

    pub fn note_entry(&self, file: FileNumber, vlsn: Vlsn) {
        let mut state = self.0.lock();
        let info = state.files.get_mut(&file).expect("an entry lies in a known file");
        info.last_vlsn = info.last_vlsn.max(Some(vlsn));
    }

    pub fn total_bytes(&self) -> u64 {
        self.0.lock().total_bytes
    }

    /// `None` if the file has been given up, or never existed.
    pub fn size_of(&self, file: FileNumber) -> Option<u64> {
        let state = self.0.lock();
        state.files.get(&file).filter(|info| info.state != FileState::Condemned).map(|info| info.bytes)
    }

    pub fn files(&self) -> Vec<FileInfo> {
        self.0.lock().files.values().copied().collect()
    }

    /// Each file, with those who cover it.
    pub fn files_with_holders(&self) -> Vec<(FileInfo, BTreeSet<FileHolder>)> {
        let state = self.0.lock();
        let holders =
            |info| state.protections.values().filter(move |p| p.covers(info)).map(|p| p.holder.clone());
        state.files.values().map(|info| (*info, holders(info).collect())).collect()
    }

    /// Reserves the active files that are not needed, and ends the epoch.
    pub fn reserve(&self, is_needed: impl Fn(FileNumber) -> bool) {
        let state = &mut *self.0.lock();
        for info in
            state.files.values_mut().filter(|info| info.state == FileState::Active && !is_needed(info.file))
        {
            info.state = FileState::Reserved;
            info.epoch = state.epoch;
        }
        state.epoch += 1;
    }

    /// Condemns the reserved files that nobody covers. Returns all condemned files, so that a delete
    /// which failed is tried again.
    pub fn condemn(&self) -> Vec<FileNumber> {
        let State { files, protections, .. } = &mut *self.0.lock();
        for info in files.values_mut().filter(|info| info.state == FileState::Reserved) {
            if !protections.values().any(|protection| protection.covers(info)) {
                info.state = FileState::Condemned;
            }
        }
        files.values().filter(|info| info.state == FileState::Condemned).map(|info| info.file).collect()
    }

    /// Forgets a condemned file that has been deleted.
    pub fn forget(&self, file: FileNumber) {
        let state = &mut *self.0.lock();
        let info = state.files.remove(&file).filter(|info| info.state == FileState::Condemned);
        state.total_bytes -= info.expect("only a condemned file is deleted").bytes;
    }

    /// The first entry that somebody other than the VLSN index still wants.
    pub fn first_wanted(&self) -> Option<Vlsn> {
        let state = self.0.lock();
        let wanting = state.protections.values().filter(|p| p.holder != FileHolder::Index && !p.revoked);
        wanting.filter_map(|p| if let Cover::Entries { from } = p.cover { Some(from) } else { None }).min()
    }

    /// Whether `holder` has a guard on the entry at `vlsn`.
    pub fn is_wanted_by(&self, holder: &FileHolder, vlsn: Vlsn) -> bool {
        let state = self.0.lock();
        let mut guards = state.protections.values().filter(|p| p.holder == *holder);
        guards.any(|p| matches!(p.cover, Cover::Entries { from } if from <= vlsn))
    }

    /// Revokes the guard that holds the most bytes of reserved files for which `counts` is true. Equal guards go
    /// with it, since thousands of slow readers may hold one file.
    pub fn revoke_largest(&self, counts: impl Fn(&FileInfo) -> bool) -> Option<(FileHolder, u64)> {
        let State { files, protections, .. } = &mut *self.0.lock();
        let held_bytes = |protection: &Protection| {
            let reserved = files.values().filter(|info| info.state == FileState::Reserved && counts(info));
            reserved.filter(|info| protection.covers(info)).map(|info| info.bytes).sum::<u64>()
        };
        let revocable = protections.values().filter(|protection| protection.revoke.is_some());
        let (bytes, largest) = revocable.map(|p| (held_bytes(p), p)).max_by_key(|(bytes, _)| *bytes)?;
        if bytes == 0 {
            return None;
        }
        let (holder, cover) = (largest.holder.clone(), largest.cover.clone());
        for protection in protections.values_mut().filter(|p| p.holder == holder && p.cover == cover) {
            if let Some(revoke) = protection.revoke.take() {
                revoke();
                protection.revoked = true;
            }
        }
        Some((holder, bytes))
    }

    /// Covers the files that hold `from` and later entries.
    pub fn protect_entries(
        self: &Arc<Self>,
        holder: FileHolder,
        from: Vlsn,
        revoke: Option<RevokeCallback>,
    ) -> EntriesGuard {
        EntriesGuard(self.protect(&mut self.0.lock(), holder, Cover::Entries { from }, revoke))
    }

    /// `None` if one of the files is condemned or gone.
    pub fn protect_files(
        self: &Arc<Self>,
        holder: FileHolder,
        files: BTreeSet<FileNumber>,
        revoke: Option<RevokeCallback>,
    ) -> Option<FilesGuard> {
        let state = &mut *self.0.lock();
        let is_kept = |file| state.files.get(file).is_some_and(|info| info.state != FileState::Condemned);
        files
            .iter()
            .all(is_kept)
            .then(|| FilesGuard(self.protect(state, holder, Cover::Files(files), revoke)))
    }

    /// Covers the files that are active now, or ever will be.
    pub fn protect_active(self: &Arc<Self>) -> ReaderGuard {
        let state = &mut *self.0.lock();
        let epoch = state.epoch;
        ReaderGuard { guard: self.protect(state, FileHolder::Reader, Cover::Epoch(epoch), None), epoch }
    }

    fn protect(
        self: &Arc<Self>,
        state: &mut State,
        holder: FileHolder,
        cover: Cover,
        revoke: Option<RevokeCallback>,
    ) -> Guard {
        state.next_id += 1;
        state.protections.insert(state.next_id, Protection { holder, cover, revoke, revoked: false });
        Guard { protector: self.clone(), id: state.next_id }
    }
}

struct Guard {
    protector: Arc<Protector>,
    id: u64,
}

impl Guard {
    fn with_cover<T>(&self, work: impl FnOnce(&mut Cover) -> T) -> T {
        work(&mut self.protector.0.lock().protections.get_mut(&self.id).expect("the guard is alive").cover)
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        // What the protection owns is dropped after the lock is released.
        let _protection = self.protector.0.lock().protections.remove(&self.id);
    }
}

/// Keeps the entries from some VLSN on, until it is dropped.
pub struct EntriesGuard(Guard);

impl EntriesGuard {
    /// Lets go of the entries before `vlsn`.
    pub fn advance(&self, vlsn: Vlsn) {
        self.0.with_cover(|cover| {
            if let Cover::Entries { from } = cover {
                *from = vlsn.max(*from);
            }
        });
    }
}

pub(crate) struct FilesGuard(Guard);

impl FilesGuard {
    pub fn release(&self, file: FileNumber) {
        self.0.with_cover(|cover| {
            if let Cover::Files(files) = cover {
                files.remove(&file);
            }
        });
    }
}

/// Keeps the files that a view may read, until it is dropped.
pub struct ReaderGuard {
    guard: Guard,
    epoch: u64,
}

impl ReaderGuard {
    /// The same files, in another holder's name.
    pub(crate) fn share(&self, holder: FileHolder, revoke: Option<RevokeCallback>) -> Self {
        let protector = &self.guard.protector;
        let guard = protector.protect(&mut protector.0.lock(), holder, Cover::Epoch(self.epoch), revoke);
        Self { guard, epoch: self.epoch }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn numbers(files: Vec<FileNumber>) -> Vec<u32> {
        files.into_iter().map(|file| file.0).collect()
    }

    /// The five files of the module's example, all still active.
    fn example() -> Arc<Protector> {
        let protector = Arc::new(Protector::default());
        for (file, last) in (1..).map(FileNumber).zip([Some(9), Some(20), None, Some(40), Some(52)]) {
            protector.grow(Lsn::new(file, 100 * file.0));
            last.inspect(|&last| protector.note_entry(file, Vlsn(last)));
        }
        protector
    }

    #[test]
    fn a_reserved_file_goes_only_when_every_guard_on_its_entries_has_passed() {
        let protector = example();
        let index = protector.protect_entries(FileHolder::Index, Vlsn(10), None);
        let feeder = protector.protect_entries(FileHolder::Feeder("n2".into()), Vlsn(31), None);
        assert_eq!(numbers(protector.condemn()), []);
        protector.reserve(|file| [1, 5].contains(&file.0));
        assert_eq!(numbers(protector.condemn()), [3]);
        index.advance(Vlsn(41));
        index.advance(Vlsn(0));
        assert_eq!((numbers(protector.condemn()), protector.first_wanted()), (vec![2, 3], Some(Vlsn(31))));
        protector.forget(FileNumber(2));
        drop(feeder);
        assert_eq!((numbers(protector.condemn()), protector.total_bytes()), (vec![3, 4], 1300));
    }

    #[test]
    fn a_reader_keeps_only_what_was_active_when_it_began() {
        let protector = example();
        let early = protector.protect_active();
        protector.reserve(|file| file.0 != 1);
        let late = protector.protect_active().share(FileHolder::Scan, None);
        protector.reserve(|file| file.0 != 2);
        assert_eq!(numbers(protector.condemn()), []);
        drop(early);
        assert_eq!(numbers(protector.condemn()), [1]);
        drop(late);
        assert_eq!(numbers(protector.condemn()), [1, 2]);
    }

    #[test]
    fn a_backup_releases_file_by_file_and_cannot_take_back_a_condemned_one() {
        let protector = example();
        let backup =
            protector.protect_files(FileHolder::Backup, [2, 3].map(FileNumber).into(), None).unwrap();
        protector.reserve(|file| ![2, 3].contains(&file.0));
        backup.release(FileNumber(3));
        assert_eq!(numbers(protector.condemn()), [3]);
        assert!(protector.protect_files(FileHolder::Backup, [FileNumber(3)].into(), None).is_none());
    }

    #[test]
    fn the_holder_of_most_is_revoked_and_protects_until_it_lets_go() {
        let (protector, told) = (example(), Arc::new(Mutex::new(Vec::new())));
        let feeder = |name: &'static str, from| {
            let told = told.clone();
            let revoke = Box::new(move || told.lock().push(name));
            protector.protect_entries(FileHolder::Feeder(name.into()), Vlsn(from), Some(revoke))
        };
        let (_near, _current) = (feeder("near", 30), feeder("current", 50));
        let far = [feeder("far", 15), feeder("far", 15)];
        protector.reserve(|file| ![2, 4].contains(&file.0));
        assert_eq!(protector.revoke_largest(|_| true), Some((FileHolder::Feeder("far".into()), 600)));
        assert_eq!((numbers(protector.condemn()), protector.first_wanted()), (vec![], Some(Vlsn(30))));
        drop(far);
        assert_eq!(numbers(protector.condemn()), [2]);
        assert!(protector.revoke_largest(|_| true).is_some() && protector.revoke_largest(|_| true).is_none());
        assert_eq!(*told.lock(), ["far", "far", "near"]);
    }
}
