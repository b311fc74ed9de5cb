//! The log's directory: numbered files, and the manifest that says where recovery starts and ends.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::{BufMut, Bytes};
use matchpoint_vlsn::{FileNumber, Lsn};
use parking_lot::Mutex;

use super::file::LogFile;
use super::open_files::OpenFiles;
use crate::common::fault::{Fault, Result};
use crate::common::format_version::PLAIN_VERSION;
use crate::disk::{Access, Disk, DiskPath, ballast, if_present};
use crate::format::codec::{Decoder, Encode};
use crate::format::envelope;

pub(crate) const FILE_HEADER_BYTES: u32 = 28;

/// Where a data directory keeps its log.
pub(crate) const LOG: &str = "log";
const FILE_MAGIC: &envelope::Magic = b"MPTLOGFL";
const MANIFEST_MAGIC: &envelope::Magic = b"MPTMANIF";
pub(crate) const FIRST_FILE: FileNumber = FileNumber(1);

/// Whether `directory` holds a whole log. The manifest is the last part to be written.
pub(crate) fn exists(disk: &dyn Disk, directory: &str) -> Result<bool> {
    DiskPath { disk, path: &manifest_path(directory) }.exists()
}

pub(crate) fn manifest_path(directory: &str) -> String {
    format!("{directory}/manifest")
}

/// The name of a log file within its directory.
pub fn file_name(number: FileNumber) -> String {
    format!("{:010}.log", number.0)
}

/// Where the first frame of a file starts.
pub(crate) fn first_frame(file: FileNumber) -> Lsn {
    Lsn::new(file, FILE_HEADER_BYTES)
}

fn file_header(number: FileNumber, salt: u32, previous_size: u32) -> Vec<u8> {
    envelope::seal(FILE_MAGIC, PLAIN_VERSION, &[number.0, salt, previous_size].map(u32::to_le_bytes).concat())
}

/// The salt in `header`, if that is a sound header of the file `number`.
pub(super) fn salt_in(header: &[u8], number: FileNumber) -> Option<u32> {
    let (sealed, checksum) = header.split_last_chunk()?;
    let mut input = Decoder::new(sealed.strip_prefix(FILE_MAGIC)?);
    let (_version, found, salt) = (input.u32().ok()?, input.u32().ok()?, input.u32().ok()?);
    (crc32fast::hash(sealed) == u32::from_le_bytes(*checksum) && found == number.0).then_some(salt)
}

#[derive(Clone, Copy)]
pub(crate) struct Manifest {
    /// A file is named here before its first frame is written, so a lost file cannot go unnoticed.
    pub newest_file: FileNumber,
    pub checkpoint: Option<Lsn>,
    /// The format version of the log as a whole.
    pub version: u32,
}

impl Manifest {
    fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        body.put_u32_le(self.newest_file.0);
        body.put_option(self.checkpoint, Encode::put_lsn);
        body
    }
}

pub(crate) struct Files {
    disk: Arc<dyn Disk>,
    pub(super) directory: &'static str,
    /// Locked while it is replaced on disk.
    manifest: Mutex<Manifest>,
    readers: Mutex<OpenFiles<Arc<LogFile>>>,
}

impl Files {
    /// Reads the manifest, and checks that no file is newer than it says. Changes nothing.
    pub fn open(disk: Arc<dyn Disk>, directory: &'static str) -> Result<Option<Self>> {
        let disk_path = DiskPath { disk: &*disk, path: &manifest_path(directory) };
        let manifest = envelope::read_versioned(disk_path, MANIFEST_MAGIC, |input| {
            Ok((FileNumber(input.u32()?), input.option(Decoder::lsn)?))
        })?;
        let manifest = manifest.map(|(version, (newest_file, checkpoint))| Manifest {
            newest_file,
            checkpoint,
            version,
        });
        let files = Self::unopened(disk.clone(), directory);
        // A crash can leave a file that the manifest never got to name, but that file has no frames.
        let is_stray = |number| Some(number) > manifest.map(|manifest| manifest.newest_file);
        if let Some((&number, _)) = files
            .sizes()?
            .iter()
            .find(|&(&number, &size)| is_stray(number) && size > FILE_HEADER_BYTES.into())
        {
            return Err(disk_path.damage(0, format!("it is missing or older than {}", files.path_of(number))));
        }
        Ok(manifest.map(|manifest| Self { manifest: Mutex::new(manifest), ..files }))
    }

    /// Creates an empty log. `salt` is a random number.
    pub fn create(disk: Arc<dyn Disk>, directory: &'static str, salt: u32) -> Result<Self> {
        let files = Self::unopened(disk, directory);
        files.create_directory()?;
        files.add_file(FIRST_FILE, salt, 0)?;
        Ok(files)
    }

    /// For a directory that has no manifest yet.
    pub fn unopened(disk: Arc<dyn Disk>, directory: &'static str) -> Self {
        let manifest =
            Mutex::new(Manifest { newest_file: FIRST_FILE, checkpoint: None, version: PLAIN_VERSION });
        let readers = Mutex::new(OpenFiles::new(disk.max_open_files()));
        Self { disk, directory, manifest, readers }
    }

    pub fn create_directory(&self) -> Result<()> {
        let disk_path = DiskPath { disk: &*self.disk, path: self.directory };
        self.disk.create_directory(self.directory).map_err(disk_path.failed("create"))
    }

    pub fn disk(&self) -> &Arc<dyn Disk> {
        &self.disk
    }

    pub fn path_of(&self, number: FileNumber) -> String {
        format!("{}/{}", self.directory, file_name(number))
    }

    pub fn manifest(&self) -> Manifest {
        *self.manifest.lock()
    }

    /// The log files that the directory holds.
    pub fn sizes(&self) -> Result<BTreeMap<FileNumber, u64>> {
        let names = DiskPath { disk: &*self.disk, path: self.directory }.list()?;
        let number = |name: &String| {
            name.strip_suffix(".log")?.parse().ok().map(FileNumber).filter(|&found| file_name(found) == *name)
        };
        let size = |number| DiskPath { disk: &*self.disk, path: &self.path_of(number) }.size();
        names.iter().filter_map(number).map(|number| Ok((number, size(number)?.unwrap_or(0)))).collect()
    }

    pub fn has(&self, number: FileNumber) -> Result<bool> {
        Ok(DiskPath { disk: &*self.disk, path: &self.path_of(number) }.size()?.is_some())
    }

    pub fn damage(&self, lsn: Lsn, what: impl ToString) -> Fault {
        DiskPath { disk: &*self.disk, path: &self.path_of(lsn.file()) }.damage(lsn.offset().into(), what)
    }

    /// The inverse of [`damage`](Self::damage). `None` for any other fault.
    pub fn place_of(&self, fault: &Fault) -> Option<Lsn> {
        let Fault::Damage { path, offset, .. } = fault else { return None };
        let number = FileNumber(path.strip_suffix(".log")?.rsplit('/').next()?.parse().ok()?);
        let is_ours = *path == self.disk.describe(&self.path_of(number));
        is_ours.then_some(Lsn::new(number, u32::try_from(*offset).ok()?))
    }

    /// Writes a file's header again if it is damaged, and returns the damage. Fails if the file is missing.
    pub fn repair_header(&self, number: FileNumber, salt: u32, previous_size: u32) -> Result<Option<Fault>> {
        let damage = match self.open_file(number, Access::Read) {
            Err(damage @ Fault::Damage { .. }) => damage,
            other => return other.map(|_| None),
        };
        let path = self.path_of(number);
        let disk_path = DiskPath { disk: &*self.disk, path: &path };
        let file = if_present(self.disk.open(&path, Access::Write)).map_err(disk_path.failed("open"))?;
        let Some(file) = file else { return Err(damage) };
        let file = LogFile::new(self.disk.clone(), path, number, file, salt, previous_size);
        file.patch(0, &file_header(number, salt, previous_size)).map(|()| Some(damage))
    }

    /// Makes a durable checkpoint the one that recovery starts from.
    pub fn set_checkpoint(&self, checkpoint: Lsn) -> Result<()> {
        self.update_manifest(|manifest| manifest.checkpoint = Some(checkpoint))
    }

    /// Makes the directory's names durable, such as a manifest that a killed process only renamed.
    pub fn sync_directory(&self) -> Result<()> {
        DiskPath { disk: &*self.disk, path: &manifest_path(self.directory) }.sync_parent()
    }

    /// Durably adds the next file, empty but for its header.
    pub(super) fn add_file(&self, number: FileNumber, salt: u32, previous_size: u32) -> Result<LogFile> {
        let file = self.create_file(number, salt, previous_size)?;
        self.update_manifest(|manifest| manifest.newest_file = number)?;
        Ok(file)
    }

    /// Like [`add_file`](Self::add_file), but the manifest does not name it yet.
    pub fn create_file(&self, number: FileNumber, salt: u32, previous_size: u32) -> Result<LogFile> {
        let path = self.path_of(number);
        let disk_path = DiskPath { disk: &*self.disk, path: &path };
        let file = self.disk.open(&path, Access::Create).map_err(disk_path.failed("create"))?;
        let file = LogFile::new(self.disk.clone(), path, number, file, salt, previous_size);
        file.write(0, &file_header(number, salt, previous_size))?;
        file.sync()?;
        file.disk_path().sync_parent()?;
        Ok(file)
    }

    /// A crash may bring the file back, which does no harm: nothing needs it.
    pub fn remove(&self, number: FileNumber) -> Result<()> {
        self.readers.lock().remove(number);
        let disk_path = DiskPath { disk: &*self.disk, path: &self.path_of(number) };
        if_present(self.disk.remove(disk_path.path)).map(drop).map_err(disk_path.failed("remove"))
    }

    /// Takes a file that nothing needs out of the log, but keeps its room as ballast. If this succeeds, call
    /// [`sync_directory`](Self::sync_directory): ballast is truncated, so a crash must not bring it back as a log file.
    pub fn keep_as_ballast(&self, number: FileNumber) -> Result<()> {
        self.readers.lock().remove(number);
        DiskPath { disk: &*self.disk, path: &self.path_of(number) }.rename(&ballast::name_for(number))
    }

    pub fn open_file(&self, number: FileNumber, access: Access) -> Result<LogFile> {
        let path = self.path_of(number);
        let disk_path = DiskPath { disk: &*self.disk, path: &path };
        let file = if_present(self.disk.open(&path, access)).map_err(disk_path.failed("open"))?;
        let file = file.ok_or_else(|| disk_path.damage(0, "the file is missing"))?;
        let header = disk_path.read_start(&*file, FILE_HEADER_BYTES as usize)?;
        let (found, salt, previous_size) = envelope::unseal(disk_path, FILE_MAGIC, &header, |input| {
            Ok((input.u32()?, input.u32()?, input.u32()?))
        })?;
        if found != number.0 {
            return Err(disk_path.damage(0, format!("its header says that it is file {found}")));
        }
        Ok(LogFile::new(self.disk.clone(), path, number, file, salt, previous_size))
    }

    pub fn reader(&self, number: FileNumber) -> Result<Arc<LogFile>> {
        if let Some(file) = self.readers.lock().get(number) {
            return Ok(file);
        }
        let file = Arc::new(self.open_file(number, Access::Read)?);
        self.readers.lock().insert(number, file.clone());
        Ok(file)
    }

    /// Reads what an open file has in memory.
    pub fn read_cached(&self, lsn: Lsn, length: usize) -> Option<Bytes> {
        let reader = self.readers.lock().get(lsn.file())?;
        reader.read_cached(lsn.offset(), length)
    }

    /// Changes the manifest in memory only, until the next [`update_manifest`](Self::update_manifest).
    pub fn assume_manifest(&self, change: impl FnOnce(&mut Manifest)) {
        change(&mut self.manifest.lock());
    }

    pub fn update_manifest(&self, change: impl FnOnce(&mut Manifest)) -> Result<()> {
        let mut manifest = self.manifest.lock();
        let mut changed = *manifest;
        changed.version = changed.version.max(PLAIN_VERSION);
        change(&mut changed);
        let disk_path = DiskPath { disk: &*self.disk, path: &manifest_path(self.directory) };
        envelope::replace(disk_path, MANIFEST_MAGIC, changed.version, &changed.encode())?;
        // A file that a full volume kept out of the manifest is created again. No other update may name it.
        *manifest = changed;
        Ok(())
    }

    /// Gives the manifest at least [`PLAIN_VERSION`], so that earlier releases refuse this log. They would take a
    /// frame of a newer kind for a torn tail, and cut it off.
    pub fn upgrade(&self) -> Result<()> {
        if self.manifest().version < PLAIN_VERSION { self.update_manifest(|_| {}) } else { Ok(()) }
    }

    /// Writes the manifest again if the disk's differs from it. Returns what was wrong.
    pub fn repair_manifest(&self) -> Result<Option<Fault>> {
        let manifest = self.manifest.lock();
        let path = manifest_path(self.directory);
        envelope::repair(
            DiskPath { disk: &*self.disk, path: &path },
            MANIFEST_MAGIC,
            manifest.version,
            &manifest.encode(),
        )
    }
}
