//! Names the owner of a damaged place from the damaged bytes, in a few reads.
//!
//! Nothing maps an LSN back to a slot, and a walk of the whole tree takes seconds. But a damaged record mostly
//! still shows its key. The guess is right if the tree's slot for that key points at the record.

use matchpoint_vlsn::Lsn;

use super::records::{DamagedRecord, is_sound, version_at};
use crate::common::fault::Result;
use crate::format::batch::Record;
use crate::format::checksum::single_byte_fixes;
use crate::format::codec::{Decoded, Decoder};
use crate::format::database_id::DatabaseId;
use crate::log::Extent;
use crate::read::view::View;
use crate::tree::{Position, unless_damaged};

/// A record's checksum and length.
const PREFIX_BYTES: usize = 8;
/// Enough of a record to show any key, and to hold most records whole.
const GUESS_BYTES: u64 = 2 << 20;

/// The position that a put claims, whatever its prefix and its kind now say.
fn claimed_position(record: &[u8]) -> Decoded<Position<'_>> {
    let mut input = Decoder::new(record);
    input.take(PREFIX_BYTES + size_of::<u8>())?;
    let database = DatabaseId(input.varint()?);
    let revision = input.varint()?;
    Ok(Position::new(database, input.counted()?, revision))
}

/// The record at the start of `bytes`, as it would be if just one byte after its prefix had changed.
fn corrected(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut input = Decoder::new(bytes);
    let checksum = input.u32().ok()?;
    let length = input.u32().ok()? as usize;
    let mut record = bytes.get(..PREFIX_BYTES + length)?.to_vec();
    let checked = size_of_val(&checksum);
    // Of several, the first in the record is the most likely to be in its key.
    let (index, bits) = single_byte_fixes(&record[checked..], checksum).last()?;
    record[checked + index] ^= bits;
    Some(record)
}

/// The slot that points at `lsn`, where the log has `bytes`, if those lead to it.
fn owner(view: &View, lsn: Lsn, bytes: &[u8]) -> Result<Option<DamagedRecord>> {
    let look_up = |record: &[u8]| -> Result<_> {
        let Ok(position) = claimed_position(record) else { return Ok(None) };
        let version = unless_damaged(version_at(view.tree()?, position))?.flatten();
        let version = version.filter(|version| version.record.lsn == lsn);
        Ok(version.map(|version| DamagedRecord::new(position, version)))
    };
    match look_up(bytes)? {
        None => corrected(bytes).map_or(Ok(None), |record| look_up(&record)),
        found => Ok(found),
    }
}

/// What the bytes at the place of a failed read turn out to be.
pub(crate) enum Guess {
    /// A sound record, so it has been repaired since.
    Sound,
    Record(DamagedRecord),
    Unknown,
}

/// Looks at the record that may start at `lsn`.
pub(crate) fn record_at(view: &View, lsn: Lsn) -> Result<Guess> {
    let store = &view.store;
    let file_bytes = store.log.protector.size_of(lsn.file()).unwrap_or(0);
    let bytes = file_bytes.saturating_sub(lsn.offset().into()).min(GUESS_BYTES) as u32;
    let bytes = store.peek_bytes(Extent { lsn, bytes }).unwrap_or_default();
    if Record::decode(&mut Decoder::new(&bytes)).is_ok() {
        return Ok(Guess::Sound);
    }
    let Some(record) = owner(view, lsn, &bytes)? else { return Ok(Guess::Unknown) };
    let position = Position::new(record.id.database, &record.id.key, record.id.revision);
    Ok(if is_sound(&store.log, position, &record.version)? { Guess::Sound } else { Guess::Record(record) })
}

/// The damaged records among those that start at `lsn`, where the log has `bytes`. It stops at the first whose
/// owner it cannot name.
pub(crate) fn records_in(view: &View, lsn: Lsn, bytes: &[u8]) -> Result<Vec<DamagedRecord>> {
    let mut found = Vec::new();
    let mut offset = 0;
    while offset < bytes.len() {
        let mut input = Decoder::new(&bytes[offset..]);
        if Record::decode(&mut input).is_ok() {
            offset = bytes.len() - input.remaining();
            continue;
        }
        let Some(record) = owner(view, lsn.plus(offset), &bytes[offset..])? else { break };
        offset += record.version.record.bytes as usize;
        found.push(record);
    }
    Ok(found)
}
