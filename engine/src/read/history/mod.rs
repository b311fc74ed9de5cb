//! The changes to the default database, read from the log in the order in which they were made. Watches read
//! these.
//!
//! A slow watch must not pin memory or files. So a reader keeps only a [`HistoryPosition`], and makes a new
//! [`History`] for each *turn*: a bounded amount of reading. If what it needs has been compacted in between,
//! its next turn says so.
//!
//! A put or a delete is one record in the log. A range delete, a revocation or an expiry is one record for
//! any number of keys, so those keys are looked up in the tree. The horizon's own revision may be gone from
//! the log. It is then read from the tree too, in key order.
//!
//! | File | What it holds |
//! |---|---|
//! | this one | A turn, which walks the records |
//! | `position` | Where a reader has got to |
//! | `deleted` | The keys of a record that deletes many |
//! | `revision_records` | What the rest of its transaction did to those keys |
//! | `cache` | What readers have lately read from the disk |

mod cache;
mod deleted;
mod position;
mod revision_records;

use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;

pub use self::cache::HistoryCache;
use self::cache::{Chunk, find};
pub use self::position::HistoryPosition;
use crate::common::fault::Result;
use crate::common::span::Span;
use crate::entries::entry::{Entry, EntryKind};
use crate::entries::entry_log::EntryLog;
use crate::format::batch::{Meta, Record};
use crate::format::codec::{Decoder, Malformed};
use crate::format::database_id::DatabaseId;
use crate::log::Log;
use crate::read::revision_scan::RevisionScan;
use crate::read::view::View;
use crate::tree::Version;

const DATABASE: DatabaseId = DatabaseId::DEFAULT;
/// What looking at a record counts for, against a turn's bytes.
const RECORD_COST_BYTES: usize = 32;
/// A value of this size takes a reader several turns, so it is cached.
const LARGE_VALUE_BYTES: u32 = 64 << 10;
/// So many keys of a revocation are named one by one, and the rest as a span with no end.
const MAX_NAMED_KEYS: usize = 256;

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
    /// The visitor did not take the last change that it was shown. The position is at that change.
    Declined,
    CaughtUp,
    /// The turn has done its share of work. The position is between two entries.
    Spent,
    /// What the position needs has been compacted.
    Lost,
}

/// Keys that some revision may have changed, and the position before that revision.
pub struct Touch {
    pub keys: Span,
    pub place: HistoryPosition,
}

/// One turn at reading. All its methods wait for the disk.
pub struct History<'a> {
    log: &'a Log,
    entries: &'a EntryLog,
    cache: &'a HistoryCache,
    view: Arc<View>,
    end: HistoryPosition,
    /// What the turn may read or look at in all.
    turn_bytes: usize,
    /// What the turn may still read or look at.
    left_bytes: std::cell::Cell<usize>,
}

impl<'a> History<'a> {
    /// [`new`](Self::new) calls this with the parts of an engine.
    pub(crate) fn from_parts(
        log: &'a Log,
        entries: &'a EntryLog,
        cache: &'a HistoryCache,
        view: Arc<View>,
        end: HistoryPosition,
        turn_bytes: usize,
    ) -> Self {
        Self { log, entries, cache, view, end, turn_bytes, left_bytes: turn_bytes.into() }
    }

    pub fn is_spent(&self) -> bool {
        self.left_bytes.get() == 0
    }

    /// The oldest revision whose changes can still be read. The versions that its changes replaced may be
    /// gone.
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

    /// The entry at `at`, from `chunk`, which is first replaced if it lacks the entry. `None` if it is
    /// purged.
    fn entry<'r>(&self, at: &mut HistoryPosition, chunk: &'r mut Chunk) -> Result<Option<&'r Entry>> {
        let wanted = at.vlsn..self.end.vlsn;
        let max_bytes = self.turn_bytes / 4;
        if find(chunk, at.vlsn).is_some() {
            // The chunk of the previous entry has this one too.
        } else if let Some(recent) = self.entries.read_recent(wanted.clone(), max_bytes / 8) {
            *chunk = recent.into();
        } else if let Some(cached) = self.cache.chunk_with(at.vlsn) {
            *chunk = cached;
        } else {
            *chunk = self.entries.read(wanted, max_bytes, &mut at.bookmark)?.into();
            self.cache.put_chunk(chunk.clone(), max_bytes);
            self.spend(max_bytes);
        }
        Ok(find(chunk, at.vlsn))
    }

    /// The record at `at` with the offset after it, if the entry has another.
    fn record<'e>(&self, entry: &'e Entry, at: &mut HistoryPosition) -> Result<Option<(Record<'e>, usize)>> {
        if entry.kind != EntryKind::Batch {
            return Ok(None);
        }
        self.spend(RECORD_COST_BYTES);
        let mut input = Decoder::new(&entry.payload[at.offset..]);
        let mut decode = || {
            if at.offset == 0 {
                let _number = input.varint::<u64>()?;
                let _time_ms = input.varint::<u64>()?;
                at.offset = entry.payload.len() - input.remaining();
            }
            let record = (input.remaining() > 0).then(|| Record::decode_unchecked(&mut input)).transpose()?;
            Ok(record.map(|record| (record, entry.payload.len() - input.remaining())))
        };
        decode().map_err(|what: Malformed| self.log.damaged(entry.lsn.unwrap_or_default(), what))
    }

    /// Calls `each` with the records from `at` on that are part of a revision, and moves `at` past
    /// those that it takes.
    fn walk(
        &self,
        at: &mut HistoryPosition,
        mut each: impl FnMut(&Entry, Record, &mut HistoryPosition) -> Result<ControlFlow<()>>,
    ) -> Result<StopReason> {
        let mut chunk = Chunk::default();
        let first = at.vlsn;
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
                at.offset = next;
                at.key = None;
            }
            at.leave_entry();
        }
        at.revision = at.revision.max(self.end.revision);
        Ok(StopReason::CaughtUp)
    }

    /// Shows `visit` the changes to `keys` from `at` on, and moves `at` past those that it takes.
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
            let revision = at.revision;
            let start = at.key.take();
            let mut slots = RevisionScan::new(&self.view, start.as_deref().unwrap_or(&keys.start), revision)?;
            while let Some((key, version)) = slots.next_before(keys.end.as_deref())? {
                if visit(Change { key, revision, value: version.map(Value::Stored) })?.is_break() {
                    at.key = Some(key.into());
                    return Ok(StopReason::Declined);
                }
            }
            at.revision = revision + 1;
            at.is_in_tree = false;
        }
        let mut records = None;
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
                    self.visit_range_delete(entry, (start, end), keys, at, &mut records, &mut visit)
                }
                Record::Revoke { .. } | Record::Expire { .. } => self.visit_revocation(keys, at, &mut visit),
                _ => Ok(ControlFlow::Continue(())),
            }
        })
    }

    /// Lists where the entries from `at` on changed keys, for one turn, and moves `at` past them.
    /// The caller keeps them from being purged or compressed.
    pub fn touches(&self, at: &mut HistoryPosition) -> Result<(Vec<Touch>, StopReason)> {
        let mut touches = Vec::new();
        let stop = self.walk(at, |entry, record, at| {
            let mut touch = |keys| {
                touches.push(Touch { keys, place: at.start_of_revision() });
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
                    let mut count = 0;
                    self.view.visit_revoked(at.revision, &[], |key| {
                        self.spend(RECORD_COST_BYTES);
                        count += 1;
                        let span = Span::of_key(key);
                        touch(if count <= MAX_NAMED_KEYS { span } else { Span { end: None, ..span } });
                        Ok(count <= MAX_NAMED_KEYS)
                    })?;
                }
                _ => {}
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok((touches, stop))
    }
}
