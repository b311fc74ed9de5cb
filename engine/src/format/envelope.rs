//! The envelope of headers and small files: magic, format version, body and checksum.

use bytes::BufMut;

use crate::common::fault::{Fault, Result};
use crate::common::format_version::FORMAT_VERSION;
use crate::disk::{Access, DiskPath, if_present};
use crate::format::codec::{Decoded, Decoder};

pub(crate) type Magic = [u8; 8];

const MAX_FILE_BYTES: usize = 1 << 20;
/// A file that names a higher format version than this is damaged, not from a later release.
const MAX_CREDIBLE_VERSION: u32 = 255;

pub(crate) fn seal(magic: &Magic, version: u32, body: &[u8]) -> Vec<u8> {
    let mut bytes = magic.to_vec();
    bytes.put_u32_le(version);
    bytes.put_slice(body);
    bytes.put_u32_le(crc32fast::hash(&bytes));
    bytes
}

pub(crate) fn unseal<T>(
    disk_path: DiskPath,
    magic: &Magic,
    bytes: &[u8],
    decode: impl FnOnce(&mut Decoder) -> Decoded<T>,
) -> Result<T> {
    let parts = bytes.strip_prefix(magic).and_then(|rest| {
        let (version, rest) = rest.split_first_chunk()?;
        let (body, checksum) = rest.split_last_chunk()?;
        Some((u32::from_le_bytes(*version), body, u32::from_le_bytes(*checksum)))
    });
    let (version, body, checksum) = parts.ok_or_else(|| disk_path.damage(0, "its header is missing"))?;
    // A newer format may compute its checksum differently, so a high version is not checked against it. But
    // if the checksum fits a version that we know, then the version field is what is damaged.
    let fits =
        |version: u32| crc32fast::hash(&[magic, &version.to_le_bytes()[..], body].concat()) == checksum;
    if (FORMAT_VERSION + 1..=MAX_CREDIBLE_VERSION).contains(&version) && !(1..=FORMAT_VERSION).any(fits) {
        return Err(Fault::NewerFormat { path: disk_path.disk.describe(disk_path.path), found: version });
    }
    if version > FORMAT_VERSION || !fits(version) {
        return Err(disk_path.damage(0, "its checksum does not match"));
    }
    Decoder::whole(body, decode).map_err(|what| disk_path.damage(0, what))
}

/// Reads a small file, if it exists.
pub(crate) fn read<T>(
    disk_path: DiskPath,
    magic: &Magic,
    decode: impl FnOnce(&mut Decoder) -> Decoded<T>,
) -> Result<Option<T>> {
    Ok(read_versioned(disk_path, magic, decode)?.map(|(_, decoded)| decoded))
}

/// As [`read`], with the file's format version.
pub(crate) fn read_versioned<T>(
    disk_path: DiskPath,
    magic: &Magic,
    decode: impl FnOnce(&mut Decoder) -> Decoded<T>,
) -> Result<Option<(u32, T)>> {
    let opened =
        if_present(disk_path.disk.open(disk_path.path, Access::Read)).map_err(disk_path.failed("open"))?;
    let Some(file) = opened else { return Ok(None) };
    let bytes = disk_path.read_start(&*file, MAX_FILE_BYTES)?;
    let decoded = unseal(disk_path, magic, &bytes, decode)?;
    let version = bytes[magic.len()..].first_chunk().expect("it has been unsealed");
    Ok(Some((u32::from_le_bytes(*version), decoded)))
}

/// Replaces a small file if it does not hold `body`. Returns what was wrong with it.
pub(crate) fn repair(disk_path: DiskPath, magic: &Magic, version: u32, body: &[u8]) -> Result<Option<Fault>> {
    let fault = match read(disk_path, magic, |input| Ok(input.rest().to_vec())) {
        // A file of an earlier format version is sound, though it lacks the last fields.
        Ok(Some(found)) if body.starts_with(&found) => return Ok(None),
        Ok(_) => disk_path.damage(0, "it is missing or has been replaced"),
        Err(fault) => fault,
    };
    replace(disk_path, magic, version, body).map(|()| Some(fault))
}

/// Replaces a small file durably. A crash leaves the old contents or the new.
pub(crate) fn replace(disk_path: DiskPath, magic: &Magic, version: u32, body: &[u8]) -> Result<()> {
    let draft = DiskPath { path: &format!("{}.new", disk_path.path), ..disk_path };
    let file = disk_path.disk.open(draft.path, Access::Create).map_err(draft.failed("create"))?;
    file.write_at(0, &seal(magic, version, body)).map_err(draft.failed("write"))?;
    file.sync().map_err(draft.failed("sync"))?;
    disk_path.disk.rename(draft.path, disk_path.path).map_err(disk_path.failed("replace"))?;
    disk_path.sync_parent()
}
