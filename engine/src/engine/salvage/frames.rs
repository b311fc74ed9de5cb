//! Reads the frames of one log, whatever state its files are in.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use matchpoint_vlsn::{FileNumber, Lsn};
use parking_lot::Mutex;

use crate::common::fault::{Fault, Result};
use crate::disk::{Access, BLOCK_BYTES, Disk, DiskPath, File};
use crate::log::{Extent, FILE_HEADER_BYTES, Files, Frame, HEADER_BYTES, Header};

const READ_AHEAD_BYTES: usize = 256 << 10;
const MAX_OPEN_FILES: usize = 32;
/// A frame with a damaged header is mended only up to this size, and a lost salt is looked for this far.
const MAX_SEARCH_BYTES: usize = 48 << 20;

/// The files of one log.
pub(super) struct RawLog {
    files: Files,
    pub sizes: BTreeMap<FileNumber, u64>,
    /// From each sound file header: the size of the file before.
    pub previous_sizes: BTreeMap<FileNumber, u64>,
    /// Absent if not one frame can be found.
    pub salt: Option<u32>,
    opened: Mutex<BTreeMap<FileNumber, Arc<dyn File>>>,
}

/// What a scan finds next.
pub(super) enum Found {
    Sound(Frame),
    /// The header is sound, so the kind and the length are right. The body is not.
    Damaged(Frame),
    /// Bytes in which no frame can be made out.
    Unreadable(Extent),
}

/// The salt under which a header at `lsn` would verify. CRC-32 can be run backwards, and the salt is the first
/// four bytes that it covers.
fn implied_salt(lsn: Lsn, header: &[u8]) -> u32 {
    const POLYNOMIAL: u32 = 0xedb8_8320;
    let undo_byte = |register: u32| {
        (0..8)
            .fold(register, |bits, _| if bits >> 31 == 1 { (bits ^ POLYNOMIAL) << 1 | 1 } else { bits << 1 })
    };
    let checksum = (&header[..4]).get_u32_le();
    let covered = [&[0; 4][..], &lsn.0.to_le_bytes(), &header[4..HEADER_BYTES]].concat();
    !covered.iter().rev().fold(!checksum, |register, &byte| undo_byte(register) ^ u32::from(byte))
}

/// The frame that fills `bytes`, if only its header is damaged and enough of that is left to verify the body.
fn mend_header(salt: u32, lsn: Lsn, bytes: &Bytes) -> Option<Frame> {
    let (stored, body) = bytes.split_at_checked(HEADER_BYTES)?;
    let mut header = stored.to_vec();
    header[5..9].copy_from_slice(&(body.len() as u32).to_le_bytes());
    header[13..].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
    let is_body_confirmed = header == stored;
    let by_header_checksum = (0..=u8::MAX).find_map(|kind| {
        header[4] = kind;
        Header::decode(salt, lsn, &header).ok()
    });
    let by_body_checksum =
        || Header::decode(implied_salt(lsn, stored), lsn, stored).ok().filter(|_| is_body_confirmed);
    let kind = by_header_checksum.or_else(by_body_checksum)?.kind;
    Some(Frame { lsn, kind, body: bytes.slice(HEADER_BYTES..) })
}

impl RawLog {
    pub fn open(disk: Arc<dyn Disk>, directory: &'static str) -> Result<Self> {
        let files = Files::unopened(disk, directory);
        let sizes = files.sizes()?;
        let mut log =
            Self { files, sizes, previous_sizes: BTreeMap::new(), salt: None, opened: Mutex::default() };
        for &file in log.sizes.keys() {
            // A file that cannot be opened is a matter of permissions, and must not pass for lost.
            log.file(file)?;
            if let Ok(sound) = log.files.open_file(file, Access::Read) {
                log.salt = Some(sound.salt);
                log.previous_sizes.insert(file, sound.previous_size.into());
            }
        }
        log.salt = log.salt.or_else(|| log.sizes.keys().find_map(|&file| log.find_salt(file)));
        Ok(log)
    }

    /// The log's durable point, if its newest file no longer reaches that.
    pub fn lost_durable_point(&self) -> Option<Lsn> {
        let (&newest, &size) = self.sizes.last_key_value()?;
        let durable = self.files.durable_point(self.salt?)?;
        (Lsn::new(newest, size as u32) < durable).then_some(durable)
    }

    /// Works the salt out from two neighbouring frames that agree on it.
    fn find_salt(&self, file: FileNumber) -> Option<u32> {
        let bytes = self.read(Lsn::new(file, 0), MAX_SEARCH_BYTES);
        let at = |offset: usize| Lsn::new(file, offset as u32);
        (FILE_HEADER_BYTES as usize..bytes.len().saturating_sub(HEADER_BYTES)).find_map(|offset| {
            let next = offset + HEADER_BYTES + (&bytes[offset + 5..]).get_u32_le() as usize;
            let following = bytes.get(next..).filter(|_| next > offset + HEADER_BYTES)?;
            let salt = implied_salt(at(offset), &bytes[offset..]);
            Header::decode(salt, at(next), following).ok()?;
            Frame::decode(salt, at(offset), &bytes.slice(offset..)).ok().map(|_| salt)
        })
    }

    fn file(&self, number: FileNumber) -> Result<Arc<dyn File>> {
        let mut opened = self.opened.lock();
        if let Some(file) = opened.get(&number) {
            return Ok(file.clone());
        }
        let disk_path = DiskPath { disk: &**self.files.disk(), path: &self.files.path_of(number) };
        let file = disk_path.disk.open(disk_path.path, Access::Read).map_err(disk_path.failed("open"))?;
        if opened.len() >= MAX_OPEN_FILES {
            opened.pop_first();
        }
        opened.insert(number, file.clone());
        Ok(file)
    }

    /// Reads up to `length` bytes. A block that the disk cannot read comes as zeros, which no checksum accepts.
    pub fn read(&self, lsn: Lsn, length: usize) -> Bytes {
        let start = u64::from(lsn.offset());
        let size = self.sizes.get(&lsn.file()).copied().unwrap_or(0);
        let length = length.min(size.saturating_sub(start) as usize);
        let Ok(file) = self.file(lsn.file()) else { return vec![0; length].into() };
        let by_blocks = |_| {
            let mut bytes = Vec::with_capacity(length);
            while bytes.len() < length {
                let offset = start + bytes.len() as u64;
                let count = ((BLOCK_BYTES - offset % BLOCK_BYTES) as usize).min(length - bytes.len());
                let end = bytes.len() + count;
                bytes.extend(file.read_at(offset, count).unwrap_or_default());
                bytes.resize(end, 0);
            }
            bytes
        };
        let mut bytes = file.read_at(start, length).unwrap_or_else(by_blocks);
        bytes.resize(length, 0);
        bytes.into()
    }

    /// The frame at `extent`, if it is sound or can be mended.
    pub fn frame(&self, extent: Extent) -> Option<Frame> {
        let bytes = self.read(extent.lsn, extent.bytes as usize);
        let salt = self.salt?;
        Frame::decode(salt, extent.lsn, &bytes).ok().or_else(|| mend_header(salt, extent.lsn, &bytes))
    }

    /// The frames from `from` to the end of its file.
    pub fn scan(&self, from: Lsn) -> Scan<'_> {
        Scan { log: self, position: from, buffer: Bytes::new() }
    }

    pub fn damage(&self, lsn: Lsn, what: impl ToString) -> Fault {
        self.files.damage(lsn, what)
    }
}

pub(super) struct Scan<'a> {
    log: &'a RawLog,
    position: Lsn,
    /// The bytes from `position` on.
    buffer: Bytes,
}

impl Scan<'_> {
    fn fill(&mut self, wanted: usize) {
        if self.buffer.len() < wanted {
            self.buffer = self.log.read(self.position, wanted.max(READ_AHEAD_BYTES));
        }
    }

    fn pass(&mut self, bytes: usize) -> Extent {
        let skipped = Extent { lsn: self.position, bytes: bytes as u32 };
        self.position = self.position.plus(bytes);
        self.buffer.advance(bytes.min(self.buffer.len()));
        skipped
    }

    /// How far it is to the next sound header, or else to the end of the file. The salt keeps a user's value
    /// from passing for a header.
    fn distance_to_next_header(&self) -> usize {
        let mut distance = 1;
        loop {
            let start = self.position.plus(distance);
            let chunk = self.log.read(start, READ_AHEAD_BYTES + HEADER_BYTES - 1);
            let is_header = |(skipped, bytes): &(usize, &[u8])| {
                self.log.salt.is_some_and(|salt| Header::decode(salt, start.plus(*skipped), bytes).is_ok())
            };
            if let Some((skipped, _)) = chunk.windows(HEADER_BYTES).enumerate().find(is_header) {
                return distance + skipped;
            } else if chunk.len() < READ_AHEAD_BYTES + HEADER_BYTES - 1 {
                return distance + chunk.len();
            }
            distance += READ_AHEAD_BYTES;
        }
    }
}

impl Iterator for Scan<'_> {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        self.fill(HEADER_BYTES);
        if self.buffer.is_empty() {
            return None;
        }
        let lsn = self.position;
        let decoded = |salt| Some((salt, Header::decode(salt, lsn, &self.buffer).ok()?));
        let Some((salt, header)) = self.log.salt.and_then(decoded) else {
            let distance = self.distance_to_next_header();
            let extent = self.pass(distance);
            let mended = (distance <= MAX_SEARCH_BYTES).then(|| self.log.frame(extent)).flatten();
            return Some(mended.map_or(Found::Unreadable(extent), Found::Sound));
        };
        let length = header.frame_bytes();
        self.fill(length);
        let bytes = self.buffer.slice(..length.min(self.buffer.len()));
        let extent = self.pass(bytes.len());
        Some(match Frame::decode(salt, lsn, &bytes) {
            Ok(frame) => Found::Sound(frame),
            Err(_) if bytes.len() < length => Found::Unreadable(extent),
            Err(_) => Found::Damaged(Frame { lsn, kind: header.kind, body: bytes.slice(HEADER_BYTES..) }),
        })
    }
}
