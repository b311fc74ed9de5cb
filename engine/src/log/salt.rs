//! Works out a log's salt from its frames, when no file has a header left to read it from.
//!
//! A frame's body has a checksum that needs no salt, which shows where the last frame of a file starts. Its
//! header's checksum is a CRC over the salt and known bytes, and a CRC is linear, so exactly one salt fits it.

use matchpoint_vlsn::{FileNumber, Lsn};

use super::files::Files;
use super::frame::{HEADER_BYTES, Header, header_checksum};
use crate::common::fault::Result;
use crate::disk::{Access, DiskPath};

/// The last two frames have to start within this much of the file's end.
const SEARCHED_BYTES: u64 = 1 << 20;

/// `None` unless the file ends with two frames that agree on a salt.
pub(crate) fn recover_salt(files: &Files, number: FileNumber) -> Result<Option<u32>> {
    let disk_path = DiskPath { disk: &**files.disk(), path: &files.path_of(number) };
    let Some(size) = disk_path.size()? else { return Ok(None) };
    let from = size.saturating_sub(SEARCHED_BYTES);
    let file = files.disk().open(disk_path.path, Access::Read).map_err(disk_path.failed("open"))?;
    let bytes = file.read_at(from, SEARCHED_BYTES as usize).map_err(disk_path.failed("read"))?;

    let frame_ending_at = |end: usize| {
        let start = (0..end.checked_sub(HEADER_BYTES)?).rfind(|&start| Header::is_for(&bytes[start..end]))?;
        Some((start, solve(Lsn::new(number, from as u32).plus(start), &bytes[start..][..HEADER_BYTES])))
    };
    let last = frame_ending_at(bytes.len());
    let is_confirmed =
        |&(start, salt): &(usize, u32)| frame_ending_at(start).is_some_and(|(_, it)| it == salt);
    Ok(last.filter(is_confirmed).map(|(_, salt)| salt))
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
