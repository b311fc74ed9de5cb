//! Gives another member a range of slots, as they were at that member's last entry.
//!
//! The member that asks may be unable to apply any more until it has them, while this one has moved on. Two
//! nodes' slots also differ by how far each has compressed them. So the answer is worked out, not copied:
//!
//! | Difference | Remedy |
//! |---|---|
//! | This node has later versions | Those after the asker's revision are left out |
//! | Its rows have changed since | The [row history](crate::tables::row_history) takes the changes back |
//! | It has compressed less | The answer is compressed up to the asker's floor |
//! | It has compressed more | The asker raises its floor |
//! | It has applied a later compaction | The asker takes that horizon early, since the compaction is committed |
//! | It has tombstones that it has yet to work off | They come with the answer, and the asker works them off too |
//!
//! There is no answer once this node has dropped versions that the asker's last revision sees.
//!
//! A range may start or end among the versions of one key. Whether a version is hidden depends on the newer ones,
//! so both of those keys are read whole.
//!
//! A leaf of a few kilobytes may point at megabytes of values. So the asker lists the records that it can still
//! find, and the answer leaves those out.

use std::collections::{BTreeMap, BTreeSet};

use bytes::{BufMut, Bytes};
use matchpoint_vlsn::Vlsn;

use super::Supply;
use super::records::meta_of;
use crate::apply::state_machine::StateMachine;
use crate::common::fault::Result;
use crate::format::codec::{Decoded, Decoder, Encode, Malformed};
use crate::format::database_id::DatabaseId;
use crate::log::Extent;
use crate::read::view::View;
use crate::tables::database::owner_of;
use crate::tables::rows::ROW_REVISION;
use crate::tree::{
    OwnedPosition, Position, SlotEdit, Tombstones, Version, decode_extent, encode_extent, unless_damaged,
};

/// The most that one answer holds, records included. It has to fit one message.
const MAX_BYTES: usize = 48 << 20;
/// What a slot counts for, beside its key and its record.
const SLOT_BYTES: usize = 64;

/// A sound record in the asker's own log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HeldRecord {
    pub extent: Extent,
    pub checksum: u32,
}

impl HeldRecord {
    /// Whether `start`, the first bytes of a record, have this one's checksum.
    pub fn has_checksum_of(&self, start: &[u8]) -> bool {
        start.starts_with(&self.checksum.to_le_bytes())
    }
}

/// What an answer says of one slot's record.
#[derive(Clone, Debug)]
pub(super) enum SlotRecord {
    /// The slot is a deletion or a row, or follows the range.
    Absent,
    Sent(Bytes),
    Held(HeldRecord),
}

/// The slots from `start` up to `end` (excluded), or to the last.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SlotsWanted {
    pub(crate) start: OwnedPosition,
    pub(crate) end: Option<OwnedPosition>,
    /// The first entry that the asker has not applied, and the revision before it.
    pub(crate) next: Vlsn,
    pub(crate) revision: u64,
    /// The asker's floor and horizon, and how far it may raise those.
    pub(crate) floor: u64,
    pub(crate) horizon: u64,
    pub(crate) max_floor: u64,
    /// The asker may still have slots of databases that were retired after this revision, so it needs the rows
    /// that say so.
    pub(crate) retired_after: u64,
    /// Records that the asker has for slots which the range may have.
    pub(crate) held: BTreeMap<OwnedPosition, HeldRecord>,
}

fn put_position(out: &mut Vec<u8>, position: Position) {
    out.put_varint(position.database.0.into());
    out.put_varint(position.revision.0);
    out.put_counted(position.key);
}

fn decode_position(input: &mut Decoder) -> Decoded<OwnedPosition> {
    let database = DatabaseId(input.varint()?);
    let revision = input.varint()?;
    Ok(Position::new(database, input.counted()?, revision).into())
}

fn with_checksum(mut bytes: Vec<u8>) -> Bytes {
    bytes.put_u32_le(crc32fast::hash(&bytes));
    bytes.into()
}

fn checked(bytes: &[u8]) -> Decoded<&[u8]> {
    let parts =
        bytes.split_last_chunk().filter(|(body, sum)| crc32fast::hash(body) == u32::from_le_bytes(**sum));
    parts.map(|(body, _)| body).ok_or(Malformed("a range of slots has changed on its way"))
}

impl SlotsWanted {
    pub fn encode(&self) -> Bytes {
        let mut out = Vec::new();
        put_position(&mut out, self.start.borrow());
        out.put_option(self.end.as_ref(), |out, end| put_position(out, end.borrow()));
        for field in
            [self.next.0, self.revision, self.floor, self.horizon, self.max_floor, self.retired_after]
        {
            out.put_varint(field);
        }
        out.put_list(self.held.iter(), |out, (position, held)| {
            put_position(out, position.borrow());
            encode_extent(out, held.extent);
            out.put_u32_le(held.checksum);
        });
        with_checksum(out)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let held = |input: &mut Decoder| {
            let position = decode_position(input)?;
            Ok((position, HeldRecord { extent: decode_extent(input)?, checksum: input.u32()? }))
        };
        Decoder::whole(checked(bytes)?, |input| {
            Ok(Self {
                start: decode_position(input)?,
                end: input.option(decode_position)?,
                next: Vlsn(input.varint()?),
                revision: input.varint()?,
                floor: input.varint()?,
                horizon: input.varint()?,
                max_floor: input.varint()?,
                retired_after: input.varint()?,
                held: input.list(held)?.into_iter().collect(),
            })
        })
    }

    pub(super) fn contains(&self, position: Position) -> bool {
        self.start.borrow() <= position && self.end.as_ref().is_none_or(|end| position < end.borrow())
    }

    /// Whether `position` is a version of the key among whose versions the range ends, and lies after the range.
    pub(super) fn is_followed_by(&self, position: Position) -> bool {
        let end = self.end.as_ref().map(OwnedPosition::borrow);
        position.revision.0 != ROW_REVISION
            && end.is_some_and(|end| end <= position && end.has_key_of(position))
    }

    /// Whether the range has a part of the databases from `first` through `last`.
    pub(super) fn overlaps(&self, first: DatabaseId, last: DatabaseId) -> bool {
        self.start.borrow().database <= last
            && self.end.as_ref().is_none_or(|end| end.borrow().database >= first)
    }
}

/// An answer: the slots of the range, and then those that remain of the key at its end.
#[derive(Debug)]
pub struct Slots {
    /// They show all that this revision and later ones see.
    pub(super) floor: u64,
    /// In order.
    pub(super) slots: Vec<(OwnedPosition, SlotRecord)>,
    /// All that the asker's revision sees, whatever their keys. A tombstone also stands for slots of the tables.
    pub(super) tombstones: Tombstones,
}

impl Slots {
    pub(crate) fn has_tombstones(&self) -> bool {
        !self.tombstones.is_empty()
    }

    /// How much the asker has to append.
    pub(crate) fn record_bytes(&self) -> u64 {
        let bytes_of = |(_, record): &(_, SlotRecord)| match record {
            SlotRecord::Absent => 0,
            SlotRecord::Sent(bytes) => bytes.len() as u64,
            SlotRecord::Held(held) => held.extent.bytes.into(),
        };
        self.slots.iter().map(bytes_of).sum()
    }

    fn encode(&self) -> Bytes {
        let mut out = Vec::new();
        out.put_varint(self.floor);
        out.put_list(self.slots.iter(), |out, (position, record)| {
            put_position(out, position.borrow());
            // No record is empty, so no bytes stand for the one that the asker holds.
            let bytes = match record {
                SlotRecord::Absent => None,
                SlotRecord::Sent(bytes) => Some(&bytes[..]),
                SlotRecord::Held(_) => Some(&[][..]),
            };
            out.put_option(bytes, Encode::put_counted);
        });
        if self.has_tombstones() {
            self.tombstones.encode(&mut out);
        }
        with_checksum(out)
    }

    /// Decodes an answer, and checks that it fits the question.
    pub fn decode(bytes: &Bytes, wanted: &SlotsWanted) -> Result<Self, Malformed> {
        let slot = |input: &mut Decoder| {
            let position = decode_position(input)?;
            let record = input.option(Decoder::counted)?;
            let at = position.borrow();
            let is_wanted =
                (wanted.contains(at) || wanted.is_followed_by(at)) && at.revision.0 <= wanted.revision;
            let record = match record {
                None => Some(SlotRecord::Absent),
                Some([]) => wanted.held.get(&position).copied().map(SlotRecord::Held),
                Some(record) => meta_of(at, record).map(|_| SlotRecord::Sent(bytes.slice_ref(record))),
            };
            let record = record.filter(|_| is_wanted);
            Ok((position, record.ok_or(Malformed("a slot is not one of those that were asked for"))?))
        };
        let answer = Decoder::whole(checked(bytes)?, |input| {
            Ok(Self {
                floor: input.varint()?,
                slots: input.list(slot)?,
                tombstones: input.added(Tombstones::decode)?,
            })
        })?;
        let is_ordered = answer.slots.is_sorted_by(|(before, _), (after, _)| before < after);
        if !is_ordered || !(wanted.floor..=wanted.max_floor).contains(&answer.floor) {
            return Err(Malformed("the slots are out of order, or compressed too far"));
        }
        Ok(answer)
    }
}

/// Waits for the disk.
pub(crate) fn supply(state_machine: &StateMachine, wanted: &SlotsWanted) -> Result<Supply> {
    let (view, later_edits) = state_machine.with_applier(|applier| {
        let edits = applier.row_history.since(wanted.next).map(|edits| {
            let edits = edits.filter(|(row, _)| wanted.contains(row.borrow()));
            edits.map(|(row, edit)| (row.clone(), edit)).collect::<Vec<_>>()
        });
        Ok((applier.view(), edits))
    })?;
    if view.applied.next_vlsn() < wanted.next {
        return Ok(Supply::Behind);
    }
    let has_forgotten_rows =
        later_edits.is_none() && wanted.overlaps(DatabaseId::LEASES, DatabaseId::RETIRED);
    let floor = if view.floor > wanted.horizon { view.applied.horizon } else { view.floor.max(wanted.floor) };
    if has_forgotten_rows || floor > wanted.max_floor || view.compressed > wanted.retired_after {
        return Ok(Supply::NoLonger);
    }
    let gathered = unless_damaged(gather(&view, wanted, floor, later_edits.unwrap_or_default()))?;
    Ok(match gathered {
        Some(Some(slots)) => Supply::Sound(slots.encode()),
        Some(None) => Supply::NoLonger,
        None => Supply::Damaged,
    })
}

/// `later_edits` are the changes to rows that the asker has not made, newest first. `None` if it is too much.
fn gather(
    view: &View,
    wanted: &SlotsWanted,
    floor: u64,
    later_edits: Vec<(OwnedPosition, SlotEdit)>,
) -> Result<Option<Slots>> {
    let retired = view.retired_by(floor)?;
    let start = wanted.start.borrow();
    let mut cursor = view.tree()?.seek(Position::new(start.database, start.key, u64::MAX))?;
    let mut slots = Vec::new();
    let mut rows = BTreeSet::new();
    let mut bytes = 0;
    // The last version met that the floor sees. It hides the older ones of its key.
    let mut visible = None::<OwnedPosition>;
    while let Some((position, version)) = cursor.current() {
        if position >= start && !wanted.contains(position) && !wanted.is_followed_by(position) {
            break;
        }
        let revision = position.revision.0;
        let is_later = revision > wanted.revision;
        let is_hidden = visible.as_ref().is_some_and(|visible| visible.borrow().has_key_of(position));
        if !is_later && !is_hidden && !retired.contains_key(&owner_of(position)) {
            if revision != ROW_REVISION && revision <= floor {
                visible = Some(position.into());
            }
            if position < start {
                // The asker has this slot, or has dropped it.
            } else if revision == ROW_REVISION {
                rows.insert(OwnedPosition::from(position));
                bytes += SLOT_BYTES + position.key.len();
            } else if version.is_some() || revision >= floor {
                let version = version.filter(|_| wanted.contains(position));
                let record = version.map(|version| record_for(view, wanted, position, &version));
                let record = record.transpose()?.unwrap_or(SlotRecord::Absent);
                bytes += SLOT_BYTES + position.key.len();
                if let SlotRecord::Sent(record) = &record {
                    bytes += record.len();
                }
                slots.push((position.into(), record));
            }
        }
        if bytes > MAX_BYTES {
            return Ok(None);
        }
        cursor.advance()?;
    }
    for (row, edit) in later_edits {
        match edit {
            SlotEdit::Added => _ = rows.remove(&row),
            SlotEdit::Removed => _ = rows.insert(row),
        }
    }
    slots.extend(rows.into_iter().map(|row| (row, SlotRecord::Absent)));
    slots.sort_by(|(before, _), (after, _)| before.cmp(after));
    Ok(Some(Slots { floor, slots, tombstones: view.tombstones.through(wanted.revision) }))
}

fn record_for(
    view: &View,
    wanted: &SlotsWanted,
    position: Position,
    version: &Version,
) -> Result<SlotRecord> {
    if let Some(held) =
        wanted.held.get(&position.into()).filter(|held| held.extent.bytes == version.record.bytes)
    {
        let checksum = view.store.log.read(Extent { bytes: size_of::<u32>() as u32, ..version.record })?;
        if held.has_checksum_of(&checksum) {
            return Ok(SlotRecord::Held(*held));
        }
    }
    view.record(version).map(|(record, _)| SlotRecord::Sent(record))
}
