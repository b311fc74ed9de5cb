//! The log's directory: numbered files, and the manifest that says where recovery starts and ends.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::{BufMut, Bytes};
use matchpoint_vlsn::{FileNumber, Lsn};
use parking_lot::Mutex;

use crate::codec::{Decoder, Encode};
use crate::disk::{Access, Disk, File, Place, if_present};
use crate::fault::Result;
use crate::{Fault, sidecar};

pub(super) const FILE_HEADER_BYTES: u32 = 28;

const DIRECTORY: &str = "log";
const MANIFEST: &str = "log/manifest";
const FILE_MAGIC: &sidecar::Magic = b"MPTLOGFL";
const MANIFEST_MAGIC: &sidecar::Magic = b"MPTMANIF";
const FIRST_FILE: FileNumber = FileNumber(1);
const MAX_OPEN_FILES: usize = 128;

/// Whether the directory has a log.
pub(crate) fn exists(disk: &dyn Disk) -> Result<bool> {
    let names = Place { disk, path: DIRECTORY }.list()?;
    Ok(names.iter().any(|name| name == "manifest"))
}

fn path_of(number: FileNumber) -> String {
    format!("{DIRECTORY}/{:010}.log", number.0)
}

/// Where the first frame of a file starts.
pub(super) fn first_frame(file: FileNumber) -> Lsn {
    Lsn::new(file, FILE_HEADER_BYTES)
}

#[derive(Clone, Copy)]
pub(crate) struct Manifest {
    /// A file is named here before its first frame is written, so a lost file cannot go unnoticed.
    pub newest_file: FileNumber,
    pub checkpoint: Option<Lsn>,
}

pub(super) struct LogFile {
    disk: Arc<dyn Disk>,
    path: String,
    file: Arc<dyn File>,
    pub salt: u32,
    /// The size of the file before this one, which shows whether that one is whole.
    previous_size: u32,
}

impl LogFile {
    pub fn place(&self) -> Place<'_> {
        Place { disk: &*self.disk, path: &self.path }
    }

    pub fn size(&self) -> Result<u64> {
        self.file.size().map_err(self.place().failed("read"))
    }

    /// Checks that `earlier`, the file before this one, should end at `end`.
    pub fn check_follows(&self, earlier: &Self, end: u64) -> Result<()> {
        if end != u64::from(self.previous_size) {
            return Err(earlier
                .place()
                .damage(end, format!("it ends here, but had {} bytes", self.previous_size)));
        }
        Ok(())
    }

    pub fn read(&self, offset: u32, length: usize) -> Result<Bytes> {
        self.file.read_at(offset.into(), length).map(Bytes::from).map_err(self.place().failed("read"))
    }

    pub fn write(&self, offset: u32, bytes: &[u8]) -> Result<()> {
        self.file.write_at(offset.into(), bytes).map_err(self.place().failed("write"))
    }

    pub fn truncate(&self, size: u32) -> Result<()> {
        self.file.truncate(size.into()).map_err(self.place().failed("truncate"))
    }

    pub fn sync(&self) -> Result<()> {
        self.file.sync().map_err(self.place().failed("sync"))
    }
}

pub(crate) struct Files {
    disk: Arc<dyn Disk>,
    /// Locked while it is replaced on disk.
    manifest: Mutex<Manifest>,
    readers: Mutex<BTreeMap<FileNumber, Arc<LogFile>>>,
}

impl Files {
    /// Reads the manifest, and checks that the files agree with it. Changes nothing.
    pub fn open(disk: Arc<dyn Disk>) -> Result<Option<Self>> {
        let place = Place { disk: &*disk, path: MANIFEST };
        let manifest = sidecar::read(place, MANIFEST_MAGIC, |input| {
            Ok(Manifest { newest_file: FileNumber(input.u32()?), checkpoint: input.option(Decoder::lsn)? })
        })?;
        let newest = manifest.map(|manifest| manifest.newest_file);
        // A crash can leave a file that the manifest never got to name, but that file has no frames.
        for number in numbers(&*disk)?.into_iter().filter(|&number| Some(number) > newest) {
            let stray = Place { path: &path_of(number), ..place };
            let size = disk.open(stray.path, Access::Read).and_then(|file| file.size());
            if size.map_err(stray.failed("read"))? > FILE_HEADER_BYTES.into() {
                return Err(place.damage(0, format!("it is missing or older than {}", stray.path)));
            }
        }
        Ok(manifest.map(|manifest| Self::new(disk, manifest)))
    }

    /// Creates an empty log. `salt` is a random number.
    pub fn create(disk: Arc<dyn Disk>, salt: u32) -> Result<Self> {
        disk.create_directory(DIRECTORY).map_err(Place { disk: &*disk, path: DIRECTORY }.failed("create"))?;
        let files = Self::new(disk, Manifest { newest_file: FIRST_FILE, checkpoint: None });
        files.add_file(FIRST_FILE, salt, 0)?;
        Ok(files)
    }

    fn new(disk: Arc<dyn Disk>, manifest: Manifest) -> Self {
        Self { disk, manifest: Mutex::new(manifest), readers: Mutex::default() }
    }

    pub fn manifest(&self) -> Manifest {
        *self.manifest.lock()
    }

    /// The first frame of the log. No file is ever deleted, so it is in the first file.
    pub fn start(&self) -> Lsn {
        first_frame(FIRST_FILE)
    }

    /// Checks that every file is there, and as long as the next one says. Returns the size of all but
    /// the newest. It reads one header from each.
    pub fn check_lengths(&self) -> Result<u64> {
        let (mut earlier, mut total_bytes) = (self.reader(FIRST_FILE)?, 0);
        for number in FIRST_FILE.next().0..=self.manifest().newest_file.0 {
            let (file, size) = (self.reader(FileNumber(number))?, earlier.size()?);
            file.check_follows(&earlier, size)?;
            (earlier, total_bytes) = (file, total_bytes + size);
        }
        Ok(total_bytes)
    }

    pub fn damage(&self, lsn: Lsn, what: impl ToString) -> Fault {
        Place { disk: &*self.disk, path: &path_of(lsn.file()) }.damage(lsn.offset().into(), what)
    }

    /// Makes a durable checkpoint the one that recovery starts from.
    pub fn set_checkpoint(&self, checkpoint: Lsn) -> Result<()> {
        self.update_manifest(|manifest| manifest.checkpoint = Some(checkpoint))
    }

    /// Makes durable a manifest that a killed process had only renamed into place.
    pub(super) fn sync_directory(&self) -> Result<()> {
        Place { disk: &*self.disk, path: MANIFEST }.sync_parent()
    }

    /// Durably adds the next file, empty but for its header.
    pub(super) fn add_file(&self, number: FileNumber, salt: u32, previous_size: u32) -> Result<LogFile> {
        let path = path_of(number);
        let place = Place { disk: &*self.disk, path: &path };
        let file = self.disk.open(&path, Access::Create).map_err(place.failed("create"))?;
        let file = LogFile { disk: self.disk.clone(), path, file, salt, previous_size };
        let body = [number.0, salt, previous_size].map(u32::to_le_bytes).concat();
        file.write(0, &sidecar::seal(FILE_MAGIC, &body))?;
        file.sync()?;
        file.place().sync_parent()?;
        self.update_manifest(|manifest| manifest.newest_file = number)?;
        Ok(file)
    }

    pub(super) fn open_file(&self, number: FileNumber, access: Access) -> Result<LogFile> {
        let path = path_of(number);
        let place = Place { disk: &*self.disk, path: &path };
        let file = if_present(self.disk.open(&path, access)).map_err(place.failed("open"))?;
        let file = file.ok_or_else(|| place.damage(0, "the file is missing"))?;
        let header = file.read_at(0, FILE_HEADER_BYTES as usize).map_err(place.failed("read"))?;
        let (found, salt, previous_size) = sidecar::unseal(place, FILE_MAGIC, &header, |input| {
            Ok((input.u32()?, input.u32()?, input.u32()?))
        })?;
        if found != number.0 {
            return Err(place.damage(0, format!("its header says that it is file {found}")));
        }
        Ok(LogFile { disk: self.disk.clone(), path, file, salt, previous_size })
    }

    pub(super) fn reader(&self, number: FileNumber) -> Result<Arc<LogFile>> {
        if let Some(file) = self.readers.lock().get(&number) {
            return Ok(file.clone());
        }
        let file = Arc::new(self.open_file(number, Access::Read)?);
        let mut readers = self.readers.lock();
        if readers.len() >= MAX_OPEN_FILES {
            readers.pop_first();
        }
        readers.insert(number, file.clone());
        Ok(file)
    }

    fn update_manifest(&self, change: impl FnOnce(&mut Manifest)) -> Result<()> {
        let mut manifest = self.manifest.lock();
        change(&mut manifest);
        let mut body = Vec::new();
        body.put_u32_le(manifest.newest_file.0);
        body.put_option(manifest.checkpoint, Encode::put_lsn);
        sidecar::replace(Place { disk: &*self.disk, path: MANIFEST }, MANIFEST_MAGIC, &body)
    }
}

fn numbers(disk: &dyn Disk) -> Result<Vec<FileNumber>> {
    let names = Place { disk, path: DIRECTORY }.list()?;
    let number = |name: &String| name.strip_suffix(".log")?.parse().ok().map(FileNumber);
    Ok(names.iter().filter_map(number).collect())
}
