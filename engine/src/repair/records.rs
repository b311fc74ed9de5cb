//! Gives a record to another member, and takes one from it.
//!
//! A put's record is byte for byte the same on every node, wherever the cleaner has moved it, and has a checksum
//! of its own. So a copy can be verified alone, and written exactly where the damaged one lies.

use bytes::Bytes;
use matchpoint_vlsn::Lsn;

use super::Supply;
use crate::apply::state_machine::StateMachine;
use crate::checkpoint::checkpointer::CheckpointLock;
use crate::common::fault::{Fault, Result};
use crate::entries::entry::{Entry, EntryKind};
use crate::format::batch::{Batch, Meta, Record};
use crate::format::codec::Decoder;
use crate::format::database_id::DatabaseId;
use crate::log::gap::{Stretch, Walker};
use crate::log::{Extent, FrameKind, Log, first_frame};
use crate::read::view::View;
use crate::tree::{Position, TreeRef, Version, unless_damaged};

/// Names one version of a key, on every node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RecordId {
    pub database: DatabaseId,
    pub key: Bytes,
    pub revision: u64,
}

impl RecordId {
    fn position(&self) -> Position<'_> {
        Position::new(self.database, &self.key, self.revision)
    }
}

/// A slot whose record does not verify.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DamagedRecord {
    pub id: RecordId,
    pub(crate) version: Version,
}

impl DamagedRecord {
    pub(crate) fn new(position: Position, version: Version) -> Self {
        let key = Bytes::copy_from_slice(position.key);
        Self { id: RecordId { database: position.database, key, revision: position.revision.0 }, version }
    }

    /// Where the log has it, which is where a read reports it.
    pub fn lsn(&self) -> Lsn {
        self.version.record.lsn
    }

    /// Whether `bytes` are a sound copy of it.
    pub fn is_copy(&self, bytes: &[u8]) -> bool {
        bytes.len() == self.version.record.bytes as usize
            && self.version.is_record(self.id.position(), Decoder::whole(bytes, Record::decode).ok())
    }

    /// Whether it is still damaged, and `view` still points at it.
    pub(crate) fn is_in(&self, view: &View) -> Result<bool> {
        let position = self.id.position();
        Ok(version_at(view.tree()?, position)? == Some(self.version)
            && !is_sound(&view.store.log, position, &self.version)?)
    }

    /// Whether it is the value that its key has now.
    pub(crate) fn is_current(&self, view: &View) -> Result<bool> {
        let RecordId { database, key, .. } = &self.id;
        Ok(view.get(*database, key, u64::MAX)? == Some(self.version)
            && !view.retired_by(u64::MAX)?.contains_key(database))
    }
}

/// The version in the slot at exactly `position`.
pub(super) fn version_at(tree: TreeRef, position: Position) -> Result<Option<Version>> {
    let cursor = tree.seek(position)?;
    Ok(cursor.current().filter(|(found, _)| *found == position).and_then(|(_, version)| version))
}

/// The metadata of `record`, if it is a sound put for the slot at `position`.
pub(super) fn meta_of(position: Position, record: &[u8]) -> Option<Meta> {
    let Ok(Record::Put { database, key, meta, .. }) = Decoder::whole(record, Record::decode) else {
        return None;
    };
    (Position::new(database, key, meta.revision) == position).then_some(meta)
}

/// Verifies a slot's record, without noting it as damage.
pub(super) fn is_sound(log: &Log, position: Position, version: &Version) -> Result<bool> {
    let bytes = unless_damaged(log.read(version.record))?.unwrap_or_default();
    Ok(version.is_record(position, Decoder::whole(&bytes, Record::decode).ok()))
}

/// A version's record, for a group that starts from a backup. Waits for the disk.
///
/// One lost value must not make the whole backup useless. So its bytes are handed on as they are, and its key
/// fails in the new group as it did in the old. Only a repair leaves a damaged record in a sound frame, which
/// tells such a value from damage to the backup. A lost record of the store's own tables is an error.
pub(crate) fn sound_or_lost(view: &View, position: Position, version: &Version) -> Result<Bytes> {
    let log = &view.store.log;
    match view.record(version) {
        Err(Fault::Damage { .. }) if !position.database.is_table() && is_sealed(log, version.record)? => {
            Ok(log.read(version.record)?)
        }
        read => read.map(|(record, _)| record),
    }
}

/// Whether `record` lies in a sound frame of moved records.
fn is_sealed(log: &Log, record: Extent) -> Result<bool> {
    let file = record.lsn.file();
    let file_bytes = log.protector.size_of(file).unwrap_or(0) as u32;
    let mut walker = Walker::new(log.files(), first_frame(file), file_bytes)?;
    while let Some(piece) = walker.next()? {
        if let Stretch::Sound(frame) = piece
            && frame.end() >= record.lsn.plus(record.bytes as usize)
        {
            return Ok(frame.kind == FrameKind::MovedRecord && frame.lsn < record.lsn);
        }
    }
    Ok(false)
}

pub(crate) fn supply(view: &View, id: &RecordId) -> Result<Supply> {
    if id.revision > view.applied.revision {
        return Ok(Supply::Behind);
    }
    Ok(match unless_damaged(version_at(view.tree()?, id.position()))? {
        None => Supply::NotYet,
        Some(None) => Supply::NoLonger,
        Some(Some(version)) => match view.record(&version) {
            Ok((bytes, _)) => Supply::Sound(bytes),
            // Only the file's header is in the way, and this node is about to write that again.
            Err(Fault::Damage { offset: 0, .. })
                if view.store.log.files().has(version.record.lsn.file())? =>
            {
                Supply::NotYet
            }
            Err(Fault::Damage { .. }) => Supply::Damaged,
            Err(fault) => return Err(fault),
        },
    })
}

/// The record that `id` names, if `entry` has it. Of two puts of a key in one revision, the tree keeps the last.
pub(crate) fn in_entry(entry: &Entry, id: &RecordId) -> Option<Bytes> {
    let batch = Batch::decode(&entry.payload).ok().filter(|_| entry.kind == EntryKind::Batch)?;
    let is_wanted = |record: &Record| {
        matches!(*record, Record::Put { database, key, meta, .. }
            if Position::new(database, key, meta.revision) == id.position())
    };
    let (_, bytes) = batch.records.into_iter().rfind(|(record, _)| is_wanted(record))?;
    Some(entry.payload.slice(bytes))
}

/// Appends a verified copy of `record`, and points its slot at that. Waits for the disk.
///
/// The copy counts as live only at the end, and no cleaner step may move the slot meanwhile. So the caller must
/// keep checkpoints out, which keeps those steps out too.
pub(crate) fn relocate(
    log: &Log,
    state_machine: &StateMachine,
    _no_checkpoint: &CheckpointLock,
    record: &DamagedRecord,
    copy: &[u8],
) -> Result<()> {
    let lsn = log.append_moved(copy)?;
    let moved = Version { record: Extent { lsn, ..record.version.record }, ..record.version };
    state_machine.change_slots(|applier| {
        if version_at(applier.tree.reader(), record.id.position())? == Some(record.version) {
            applier.tree.insert(record.id.position(), Some(moved))?;
        }
        Ok(())
    })
}
