//! The changes to the default database, read from the log in the order in which they were made.
//!
//! A reader keeps only a [`HistoryPosition`], and makes a [`History`] for each turn. So one that has stopped holds
//! neither memory nor files, and finds out on its next turn whether its place is still there.
//!
//! A put and a delete are records in the log. A range delete, a revocation or an expiry is one record
//! for any number of keys, which the tree names. The horizon's own revision may be gone from the log, and is
//! then read from the tree, in key order.

mod cache;
mod deleted;

use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;
use matchpoint_vlsn::Vlsn;

pub use self::cache::HistoryCache;
use self::cache::{Chunk, find};
use self::deleted::RevisionScan;
use crate::common::fault::Result;
use crate::common::span::Span;
use crate::engine::{Bookmark, Engine};
use crate::entries::entry::{Entry, EntryKind};
use crate::format::batch::{Meta, Record};
use crate::format::codec::{Decoder, Malformed};
use crate::read::view::{Version, View};
use crate::tables::database::DatabaseId;

const DATABASE: DatabaseId = DatabaseId::DEFAULT;
/// What looking at a record counts for, against a turn's bytes.
const RECORD_COST_BYTES: usize = 32;
/// A value of this size takes a reader several turns, so it is shelved.
const LARGE_VALUE_BYTES: u32 = 64 << 10;
/// So many keys of a revocation are named one by one, and the rest as one span.
const MAX_NAMED_KEYS: usize = 256;

/// Where a reader goes on.
#[derive(Clone, Debug, Default)]
pub struct HistoryPosition {
    /// No change before this revision is still to come.
    revision: u64,
    vlsn: Vlsn,
    /// Where the next record starts in the entry's payload, or 0 for the first.
    offset: usize,
    /// The revision of the last record that was looked at in this entry, and where its first record starts.
    current: (u64, usize),
    /// The next key, within a record of many or in the tree.
    key: Option<Vec<u8>>,
    /// Whether `revision` is read from the tree, and the log only after it.
    is_in_tree: bool,
    bookmark: Bookmark,
}

impl HistoryPosition {
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn vlsn(&self) -> Vlsn {
        self.vlsn
    }

    /// Moves a reader that has caught up to `other`, unless it is there already.
    pub fn skip_to(&mut self, other: &Self) {
        if other.vlsn >= self.vlsn {
            *self = Self { revision: self.revision.max(other.revision), ..other.clone() };
        }
    }

    /// Notes that the record at `offset` is part of `revision`.
    fn enter(&mut self, revision: u64) {
        self.revision = self.revision.max(revision);
        if self.current.0 != revision {
            self.current = (revision, self.offset);
        }
    }

    fn leave_entry(&mut self) {
        let (revision, bookmark) = (self.revision.max(self.current.0 + 1), self.bookmark);
        *self = Self { revision, vlsn: self.vlsn.next(), bookmark, ..Self::default() };
    }
}

impl View {
    /// The place after everything that this view shows.
    #[doc(hidden)]
    pub fn end_position(&self) -> HistoryPosition {
        let vlsn = Vlsn::after(self.applied.entry.map(|id| id.vlsn));
        HistoryPosition { revision: self.applied.revision + 1, vlsn, ..HistoryPosition::default() }
    }

    /// The place before `revision`, which may be in the future. `None` if it is behind the horizon.
    #[doc(hidden)]
    pub fn position_of(&self, revision: u64) -> Option<HistoryPosition> {
        if revision < self.applied.horizon {
            return None;
        } else if revision > self.applied.revision {
            return Some(HistoryPosition { revision, ..self.end_position() });
        }
        // The first revision has no changes.
        let revision = revision.max(2);
        let found = self.revisions.entry_before(revision);
        let vlsn = found.unwrap_or(self.revisions.first_vlsn());
        Some(HistoryPosition { revision, vlsn, is_in_tree: found.is_none(), ..HistoryPosition::default() })
    }
}

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Logged(Meta, &'a [u8]),
    /// [`History::value`] reads it.
    Stored(Version),
}

pub struct Change<'a> {
    pub key: &'a [u8],
    pub revision: u64,
    /// Absent for a deletion.
    pub value: Option<Value<'a>>,
}

/// Why a visit ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StopReason {
    /// The visitor did not take the last change that it was shown. The place is at that change.
    Declined,
    CaughtUp,
    /// The turn has done its share of work. The place is between two entries.
    Spent,
    /// What the place needs has been compacted.
    Lost,
}

/// Keys that some revision may have changed, and the place before that revision.
pub struct Touch {
    pub keys: Span,
    pub place: HistoryPosition,
}

/// One turn at reading. All its methods wait for the disk.
pub struct History<'a> {
    engine: &'a Engine,
    cache: &'a HistoryCache,
    view: Arc<View>,
    end: HistoryPosition,
    /// What the turn may still read or look at.
    left_bytes: std::cell::Cell<usize>,
}

impl<'a> History<'a> {
    /// Reads the log up to `end`, which is applied.
    pub fn new(engine: &'a Engine, cache: &'a HistoryCache, end: HistoryPosition) -> Self {
        Self {
            engine,
            cache,
            view: engine.view(),
            end,
            left_bytes: engine.config.checkpoint_step_bytes.into(),
        }
    }

    pub fn is_spent(&self) -> bool {
        self.left_bytes.get() == 0
    }

    /// Revisions before this one are lost, and it has no versions before it.
    pub fn floor(&self) -> u64 {
        self.view.floor
    }

    fn spend(&self, bytes: usize) {
        self.left_bytes.update(|left| left.saturating_sub(bytes));
    }

    /// The version that a change at `revision` replaced, unless it may have been compacted.
    pub fn previous(&self, key: &[u8], revision: u64) -> Result<Option<Version>> {
        if revision > self.view.floor { self.view.get(DATABASE, key, revision - 1) } else { Ok(None) }
    }

    pub fn value(&self, version: &Version) -> Result<Bytes> {
        if version.record.bytes < LARGE_VALUE_BYTES {
            return self.view.value(version);
        } else if let Some(value) = self.cache.value_at(version.record.lsn) {
            return Ok(value);
        }
        self.view.value(version).inspect(|value| self.cache.put_value(version.record.lsn, value.clone()))
    }

    /// The entry at `place`, from `run` or else with a new one. `None` if it is purged.
    fn entry<'r>(&self, at: &mut HistoryPosition, chunk: &'r mut Chunk) -> Result<Option<&'r Entry>> {
        let (wanted, max_bytes) = (at.vlsn..self.end.vlsn, self.engine.config.checkpoint_step_bytes / 4);
        if find(chunk, at.vlsn).is_some() {
        } else if let Some(recent) = self.engine.read_recent(wanted.clone(), max_bytes / 8) {
            *chunk = recent.into();
        } else if let Some(cached) = self.cache.chunk_with(at.vlsn) {
            *chunk = cached;
        } else {
            *chunk = self.engine.read(wanted, max_bytes, &mut at.bookmark)?.into();
            self.cache.put_chunk(chunk.clone(), max_bytes);
            self.spend(max_bytes);
        }
        Ok(find(chunk, at.vlsn))
    }

    /// The record at `place` with the offset after it, if the entry has another.
    fn record<'e>(&self, entry: &'e Entry, at: &mut HistoryPosition) -> Result<Option<(Record<'e>, usize)>> {
        if entry.kind != EntryKind::Batch {
            return Ok(None);
        }
        self.spend(RECORD_COST_BYTES);
        let mut input = Decoder::new(&entry.payload[at.offset..]);
        let mut decode = || {
            if at.offset == 0 {
                let (_number, _time_ms) = (input.varint::<u64>()?, input.varint::<u64>()?);
                at.offset = entry.payload.len() - input.remaining();
            }
            let record = (input.remaining() > 0).then(|| Record::decode_unchecked(&mut input)).transpose()?;
            Ok(record.map(|record| (record, entry.payload.len() - input.remaining())))
        };
        decode().map_err(|what: Malformed| self.engine.log().damaged(entry.lsn.unwrap_or_default(), what))
    }

    /// Calls `each` with the records from `place` on that are part of a revision, and moves `place` past
    /// those that it takes.
    fn walk(
        &self,
        at: &mut HistoryPosition,
        mut each: impl FnMut(&Entry, Record, &mut HistoryPosition) -> Result<ControlFlow<()>>,
    ) -> Result<StopReason> {
        let (mut chunk, first) = (Chunk::default(), at.vlsn);
        while at.vlsn < self.end.vlsn {
            if self.is_spent() && at.vlsn > first {
                return Ok(StopReason::Spent);
            }
            let Some(entry) = self.entry(at, &mut chunk)? else { return Ok(StopReason::Lost) };
            while let Some((record, next)) = self.record(entry, at)? {
                if let Some(revision) = record.revision() {
                    at.enter(revision);
                    if revision == at.revision && each(entry, record, at)?.is_break() {
                        return Ok(StopReason::Declined);
                    }
                }
                (at.offset, at.key) = (next, None);
            }
            at.leave_entry();
        }
        at.revision = at.revision.max(self.end.revision);
        Ok(StopReason::CaughtUp)
    }

    /// Shows `visit` the changes to `keys` from `place` on, and moves `place` past those that it takes.
    pub fn visit(
        &self,
        keys: &Span,
        at: &mut HistoryPosition,
        mut visit: impl FnMut(Change) -> Result<ControlFlow<()>>,
    ) -> Result<StopReason> {
        if at.revision < self.view.floor && !crate::planted!(WatchBehindFloor) {
            return Ok(StopReason::Lost);
        }
        if at.is_in_tree {
            let (revision, start) = (at.revision, at.key.take());
            let mut slots = RevisionScan::new(&self.view, start.as_deref().unwrap_or(&keys.start), revision)?;
            while let Some((key, version)) = slots.next_before(keys.end.as_deref())? {
                if visit(Change { key, revision, value: version.map(Value::Stored) })?.is_break() {
                    at.key = Some(key.into());
                    return Ok(StopReason::Declined);
                }
            }
            (at.revision, at.is_in_tree) = (revision + 1, false);
        }
        self.walk(at, |entry, record, at| {
            let revision = at.revision;
            match record {
                Record::Put { database: DATABASE, key, value, meta } if keys.contains(key) => {
                    visit(Change { key, revision, value: Some(Value::Logged(meta, value)) })
                }
                Record::Delete { database: DATABASE, key, .. } if keys.contains(key) => {
                    visit(Change { key, revision, value: None })
                }
                Record::DeleteRange { database: DATABASE, start, end, .. } => {
                    self.visit_range_delete(entry, (start, end), keys, at, &mut visit)
                }
                Record::Revoke { .. } | Record::Expire { .. } => self.visit_revocation(keys, at, &mut visit),
                _ => Ok(ControlFlow::Continue(())),
            }
        })
    }

    /// Lists where the entries from `place` on changed keys, for one turn, and moves `place` past them.
    /// The caller keeps them from being purged or compressed.
    pub fn touches(&self, at: &mut HistoryPosition) -> Result<(Vec<Touch>, StopReason)> {
        let mut touches = Vec::new();
        let stop = self.walk(at, |entry, record, at| {
            let mut touch = |keys| {
                touches.push(Touch { keys, place: HistoryPosition { offset: at.current.1, ..at.clone() } });
            };
            match record {
                Record::Put { database: DATABASE, key, .. }
                | Record::Delete { database: DATABASE, key, .. } => {
                    touch(Span::of_key(key));
                }
                Record::DeleteRange { database: DATABASE, start, end, .. } => {
                    let part = |key| entry.payload.slice_ref(key);
                    touch(Span { start: part(start), end: end.map(part) });
                }
                Record::Revoke { .. } | Record::Expire { .. } => {
                    let (mut revoked, mut count, mut rest) =
                        (self.view.revoked_keys(at.revision, &[])?, 0, None);
                    while let Some(key) = revoked.next_key()? {
                        self.spend(RECORD_COST_BYTES);
                        let span = Span::of_key(key);
                        count += 1;
                        match &mut rest {
                            _ if count <= MAX_NAMED_KEYS => touch(span),
                            Some(Span { end, .. }) => *end = span.end,
                            None => rest = Some(span),
                        }
                    }
                    rest.into_iter().for_each(touch);
                }
                _ => {}
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok((touches, stop))
    }
}
