//! Works out a log's salt, when no file has a sound header left to read it from.
//!
//! Mostly the header has only one wrong byte, or the durable point has the salt too. Otherwise the frames tell it.
//! A frame's body has a checksum that needs no salt, which shows where a frame starts. Its header's checksum is
//! a CRC over the salt and known bytes, and a CRC is linear, so exactly one salt fits it.

use std::collections::BTreeSet;

use matchpoint_vlsn::{FileNumber, Lsn};

use super::file::LogFile;
use super::files::{FILE_HEADER_BYTES, Files, salt_in};
use super::frame::{HEADER_BYTES, Header, header_checksum};
use super::gap::one_byte_away;
use crate::common::fault::Result;
use crate::disk::{Access, DiskPath};

const SEARCHED_BYTES: u64 = 64 << 20;
/// The search tries every offset, so it looks only for small frames. A marker follows every fsync.
const MAX_SOUGHT_BODY_BYTES: usize = 64;

pub(crate) fn recover_salt(files: &Files, number: FileNumber) -> Result<Option<u32>> {
    let disk_path = DiskPath { disk: &**files.disk(), path: &files.path_of(number) };
    let Some(size) = disk_path.size()? else { return Ok(None) };
    let file = files.disk().open(disk_path.path, Access::Read).map_err(disk_path.failed("open"))?;
    let file = LogFile::new(files.disk().clone(), disk_path.path.into(), number, file, 0, 0);
    let bytes = file.read(0, size.min(SEARCHED_BYTES) as usize)?;

    let header = bytes.get(..FILE_HEADER_BYTES as usize);
    if let Some((salt, ..)) =
        header.and_then(|header| one_byte_away(header, |header| salt_in(header, number)))
    {
        return Ok(Some(salt));
    }
    let fits_a_frame = |&salt: &u32| {
        let mut headers = bytes.windows(HEADER_BYTES).enumerate();
        headers.any(|(offset, header)| Header::decode(salt, Lsn::new(number, offset as u32), header).is_ok())
    };
    let recorded = files.read_durable_point().map(|(salt, _)| salt).filter(fits_a_frame);
    Ok(recorded.or_else(|| salt_of_frames(&bytes, number)))
}

/// The salt that two frames in a row agree on. `None` if there is none, or more than one: a value in a damaged
/// frame may hold bytes that look like frames.
fn salt_of_frames(bytes: &[u8], number: FileNumber) -> Option<u32> {
    let lsn = |offset: usize| Lsn::new(number, offset as u32);
    let end_of_frame = |salt, start: usize| {
        let header = Header::decode(salt, lsn(start), bytes.get(start..)?).ok()?;
        Some(start + header.frame_bytes())
    };
    let mut salts = BTreeSet::new();
    let mut start = 0;
    while start < bytes.len() {
        let salt = small_frame_header(&bytes[start..]).map(|header| solve(lsn(start), header));
        let next = |&start: &usize| end_of_frame(salt?, start);
        // The end of the last frame in a run of at least two.
        let run_end = std::iter::successors(Some(start), next).skip(2).last();
        salts.extend(run_end.and(salt));
        start = run_end.unwrap_or(start + 1);
    }
    salts.first().copied().filter(|_| salts.len() == 1)
}

/// The header, if `bytes` start with a small frame whose body is sound.
fn small_frame_header(bytes: &[u8]) -> Option<&[u8]> {
    let body_bytes = u32::from_le_bytes(*bytes.get(5..)?.first_chunk()?) as usize;
    let is_sought = (1..=MAX_SOUGHT_BODY_BYTES).contains(&body_bytes);
    let frame = bytes.get(..HEADER_BYTES + body_bytes).filter(|frame| is_sought && Header::is_for(frame))?;
    Some(&frame[..HEADER_BYTES])
}

/// The salt under which `header` verifies at `lsn`, by Gaussian elimination over the salt's bits.
fn solve(lsn: Lsn, header: &[u8]) -> u32 {
    let (stored, fields) = header.split_first_chunk().expect("a header starts with its checksum");
    let unsalted = header_checksum(0, lsn, fields);
    // Each row is a salt, and the change that it makes to the checksum.
    let mut rows: Vec<(u32, u32)> =
        (0..32).map(|bit| (1 << bit, header_checksum(1 << bit, lsn, fields) ^ unsalted)).collect();
    rows.push((0, u32::from_le_bytes(*stored) ^ unsalted));
    for done in 0..32 {
        let (salt, change) = rows[done];
        let pivot = change & change.wrapping_neg();
        for row in rows[done + 1..].iter_mut().filter(|row| row.1 & pivot != 0) {
            *row = (row.0 ^ salt, row.1 ^ change);
        }
    }
    rows[32].0
}
