//! Reads one revision of this node's copy, with a transaction's own writes laid over it.
//!
//! Every native read goes through a [`Reader`], which checks the caller's permissions and notes in the
//! [`Workspace`] what was read. A read outside a transaction brings an empty workspace, which notes nothing.

use std::cell::Cell;
use std::ops::ControlFlow;

use bytes::Bytes;
use matchpoint_client::limits::MAX_TTL;
use matchpoint_client::v1::{Mutations, Written};
use matchpoint_client::{DEFAULT_DATABASE, Position, Record};
use matchpoint_engine::{DatabaseId, Fault, Meta, Span, Version, View};
use prost::Message;
use tokio::time::Instant;

use super::types::{DatabaseSummary, Mutated, Page, PreparedSummary, Scan};
use super::workspace::Workspace;
use crate::access::{Mode, Rights};
use crate::chunked::LargeValue;
use crate::error::{Error, Kind};
use crate::eval::{Abort, decode};
use crate::memory::{Account, ROOM_TIMEOUT, out_of_memory};
use crate::native::Database;
use crate::native::catalog::NAMES;
use crate::native::mutate::{Records, mutate};
use crate::native::prepared::id_of;
use crate::proto::Claim;
use crate::read::Reads;

/// A page takes no more records once it has this much.
const PAGE_BYTES: usize = 256 << 10;
/// A read waits for room, if a page could not even have this much.
const MIN_PAGE_BYTES: usize = 16 << 10;
/// What a record takes in a page beyond its key and value.
const RECORD_BYTES: usize = 64;

/// What a version has left to live at about `time_ms`: at least 1, or 0 if it does not expire.
pub(crate) fn ttl_ms(meta: Meta, time_ms: u64) -> u64 {
    meta.expires_at_ms.saturating_sub(time_ms).clamp(meta.expires_at_ms.min(1), MAX_TTL.as_millis() as u64)
}

enum Item<'a> {
    Stored(Version),
    /// With its time to live.
    Own(&'a Bytes, u64),
}

/// How a read whose result waits for a client keeps to that connection's memory.
#[derive(Clone)]
pub(crate) struct Copying {
    memory: Account,
    /// A larger value stays in the log, and is read in pieces.
    max_value_bytes: usize,
    piece_bytes: usize,
}

impl Copying {
    pub async fn when_there_is_room(reads: &Reads, memory: &Account) -> Result<Self, Error> {
        memory.reserve(2 * MIN_PAGE_BYTES, Instant::now() + ROOM_TIMEOUT).await?;
        let piece_bytes = reads.streams.chunk_bytes / 4;
        Ok(Self { memory: memory.clone(), max_value_bytes: reads.small_bytes, piece_bytes })
    }
}

/// What a [`Copying`] allows one job.
#[derive(Clone, Copy)]
struct CopyLimit {
    page_bytes: usize,
    value_bytes: usize,
    piece_bytes: usize,
}

impl CopyLimit {
    const NONE: Self = Self { page_bytes: PAGE_BYTES, value_bytes: usize::MAX, piece_bytes: 0 };
}

/// All its methods wait for the disk.
pub(crate) struct Reader<'a> {
    view: &'a View,
    revision: u64,
    /// About the group time.
    time_ms: u64,
    workspace: &'a mut Workspace,
    rights: Rights,
    limit: CopyLimit,
    /// The value that the last record lacks. No record may follow that one.
    large_value: Cell<Option<LargeValue>>,
}

impl<'a> Reader<'a> {
    pub fn new(
        view: &'a View,
        rights: Rights,
        revision: u64,
        time_ms: u64,
        workspace: &'a mut Workspace,
    ) -> Result<Self, Error> {
        match view.applied() {
            applied if revision < applied.horizon => Err(Error::compacted(revision, applied.horizon)),
            applied if revision > applied.revision => Err(Kind::ReadTimedOut.because(format!(
                "the node is at revision {}, and has not reached {revision}",
                applied.revision
            ))),
            _ => Ok(Self {
                view,
                revision,
                time_ms,
                workspace,
                rights,
                limit: CopyLimit::NONE,
                large_value: Cell::new(None),
            }),
        }
    }

    /// Runs a job whose gets and pages may leave one large value in the log. The last record that they give then has
    /// an empty value, and the real one comes with the result.
    pub fn for_client<T>(
        &mut self,
        copying: &Copying,
        job: impl FnOnce(&mut Self) -> Result<T, Abort>,
    ) -> Result<(T, Option<LargeValue>), Abort> {
        // A page may end with a value that is as large as all before it.
        let half_bytes = copying.memory.room_bytes() / 2;
        if half_bytes < MIN_PAGE_BYTES {
            return Err(out_of_memory().into());
        }
        let Copying { max_value_bytes, piece_bytes, .. } = *copying;
        self.limit = CopyLimit {
            page_bytes: half_bytes.min(PAGE_BYTES),
            value_bytes: half_bytes.min(max_value_bytes),
            piece_bytes,
        };
        let result = job(self);
        self.limit = CopyLimit::NONE;
        let large_value = self.large_value.take().map(|value| value.charged_to(&copying.memory));
        result.map(|result| (result, large_value))
    }

    /// Whether a result that has `bytes` so far may take no more records.
    pub fn is_full(&self, bytes: usize) -> bool {
        let large_value = self.large_value.take();
        let is_full = bytes >= self.limit.page_bytes || large_value.is_some();
        self.large_value.set(large_value);
        is_full
    }

    /// Visits `keys` in order, until `visit` breaks. Returns the key at which it did.
    fn walk(
        &self,
        database: DatabaseId,
        keys: &Span,
        reverse: bool,
        mut visit: impl FnMut(&Bytes, Item) -> Result<ControlFlow<()>, Abort>,
    ) -> Result<Option<Bytes>, Abort> {
        let view = self.view;
        let revision = self.revision;
        // The engine scans only forward. In reverse, ask again and again for the last of the keys that are
        // left.
        let mut left = keys.clone();
        let mut scan = view.scan(database, &keys.start, keys.end.as_deref(), revision)?;
        let mut next_stored = || -> Result<_, Fault> {
            if !reverse {
                return Ok(scan.next_key()?.map(|(key, version)| (Bytes::copy_from_slice(key), version)));
            }
            Ok(view.last(database, &left, revision)?.inspect(|(key, _)| left.end = Some(key.clone())))
        };
        let writes = self.workspace.writes.get(&database).into_iter();
        let mut writes = writes.flat_map(|writes| writes.range::<[u8], _>(keys.bounds()));
        let mut own =
            std::iter::from_fn(|| if reverse { writes.next_back() } else { writes.next() }).peekable();
        loop {
            // Merge the two: first the own writes up to the next stored key, then that key unless one has
            // replaced it.
            let stored = next_stored()?;
            let mut is_replaced = false;
            let is_due =
                |key: &Bytes| stored.as_ref().is_none_or(|(next, _)| key == next || (key < next) != reverse);
            while let Some((key, write)) = own.next_if(|(key, _)| is_due(key)) {
                is_replaced = stored.as_ref().is_some_and(|(next, _)| key == next);
                if let Some((value, ttl_ms)) = write
                    && visit(key, Item::Own(value, *ttl_ms))?.is_break()
                {
                    return Ok(Some(key.clone()));
                }
            }
            let Some((key, version)) = stored else { return Ok(None) };
            if !is_replaced && visit(&key, Item::Stored(version))?.is_break() {
                return Ok(Some(key));
            }
        }
    }

    /// `max_bytes` is the most that it copies of a stored value.
    fn record(&self, database: Database, key: &Bytes, item: Item, max_bytes: usize) -> Result<Record, Fault> {
        let (key, in_key) = database.split(key);
        Ok(match item {
            Item::Own(value, ttl_ms) => {
                Record { key, value: in_key.unwrap_or_else(|| value.clone()), ttl_ms, ..Default::default() }
            }
            Item::Stored(version) => {
                let Meta { revision, create_revision, writes, .. } = version.meta;
                let value = match in_key {
                    Some(value) => value,
                    None if version.value_bytes(database.id(), &key) <= max_bytes => {
                        self.view.value(&version)?
                    }
                    None => {
                        let value = LargeValue::open(
                            self.view,
                            database.id(),
                            &key,
                            version,
                            self.limit.piece_bytes,
                        )?;
                        assert!(
                            self.large_value.replace(Some(value)).is_none(),
                            "only the last value is left out"
                        );
                        Bytes::new()
                    }
                };
                let ttl_ms = ttl_ms(version.meta, self.time_ms);
                Record { key, value, revision, create_revision, version: writes, ttl_ms }
            }
        })
    }

    fn first(
        &mut self,
        database: Database,
        keys: &Span,
        must_hold: bool,
        max_bytes: usize,
    ) -> Result<Option<Record>, Abort> {
        self.workspace.note_read(database.id(), keys.clone(), self.revision, must_hold)?;
        let mut found = None;
        self.walk(database.id(), keys, false, |key, item| {
            found = Some(self.record(database, key, item, max_bytes)?);
            Ok(ControlFlow::Break(()))
        })?;
        Ok(found)
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn rights(&self) -> &Rights {
        &self.rights
    }

    /// Looks a database up. Also returns its name, which is `default` for an empty one.
    pub fn open<'n>(&mut self, name: &'n str) -> Result<(&'n str, Database), Abort> {
        let (name, database) = match Database::is_default(name) {
            true => (DEFAULT_DATABASE, Database::DEFAULT),
            false => {
                let listed = self.first_value(DatabaseId::CATALOG, &Span::of_key(name.as_bytes()))?;
                (name, decode(listed.ok_or_else(|| Database::missing(name))?)?)
            }
        };
        if self.workspace.databases.get(name) != Some(&database) {
            self.workspace.databases.insert(name.into(), database);
        }
        Ok((name, database))
    }

    /// Checks the permission for a read with `require`. Also notes whether the same keys may be written,
    /// because preparing the transaction would block their writers.
    fn permit_read(&mut self, require: impl Fn(&Rights, Mode) -> Result<(), Error>) -> Result<(), Error> {
        require(&self.rights, Mode::Read)?;
        if self.workspace.can_commit() && self.workspace.unwritable.is_none() {
            self.workspace.unwritable = require(&self.rights, Mode::Write).err();
        }
        Ok(())
    }

    /// With duplicates, gives the key's first record.
    pub fn get(&mut self, database: &str, key: &[u8]) -> Result<Option<Record>, Abort> {
        self.get_first(database, key, false)
    }

    /// For a key that the transaction has locked. Its commit checks the read at every isolation level.
    pub(super) fn get_locked(&mut self, database: &str, key: &[u8]) -> Result<Option<Record>, Abort> {
        self.get_first(database, key, true)
    }

    fn get_first(&mut self, database: &str, key: &[u8], must_hold: bool) -> Result<Option<Record>, Abort> {
        self.permit_read(|rights, mode| rights.require_key(mode, database, key))?;
        let database = self.database(database)?;
        self.first(database, &database.span_of_key(key), must_hold, self.limit.value_bytes)
    }

    pub fn count(&mut self, database: &str, keys: &Span) -> Result<u64, Abort> {
        self.permit_read(|rights, mode| rights.require(mode, database, || keys.clone()))?;
        let database = self.database(database)?;
        let keys = database.span_of_keys(keys);
        let Self { view, revision, .. } = *self;
        let mut count = view.count(database.id(), &keys.start, keys.end.as_deref(), revision, &mut 0)?;
        let writes = self.workspace.writes.get(&database.id()).into_iter();
        for (key, write) in writes.flat_map(|writes| writes.range::<[u8], _>(keys.bounds())) {
            count += u64::from(write.is_some());
            count -= u64::from(view.get(database.id(), key, revision)?.is_some());
        }
        self.workspace.note_read(database.id(), keys, self.revision, false)?;
        Ok(count)
    }

    pub fn page(&mut self, scan: &Scan) -> Result<Page, Abort> {
        self.permit_read(|rights, mode| rights.require(mode, &scan.database, || scan.keys.clone()))?;
        let database = self.database(&scan.database)?;
        let reverse = scan.reverse;
        let mut keys = database.span_of_keys(&scan.keys);
        if let Some(Position { key, value, .. }) =
            scan.resume.as_ref().filter(|position| !position.key.is_empty())
        {
            let (last, _) = database.stored(key, value)?;
            match reverse {
                true => keys.end = keys.end.into_iter().chain([last]).min(),
                false => keys.start = keys.start.max([&last[..], &[0]].concat().into()),
            }
        }
        let mut records = Vec::new();
        let mut bytes = 0;
        let last = self.walk(database.id(), &keys, reverse, |key, item| {
            let record = self.record(database, key, item, self.limit.value_bytes)?;
            bytes += record.key.len() + record.value.len() + RECORD_BYTES;
            records.push(record);
            let is_full = self.is_full(bytes) || records.len() == scan.page_records as usize;
            Ok(if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        // The transaction depends only on the keys that this page has covered.
        match &last {
            Some(last) if reverse => keys.start = last.clone(),
            Some(last) => keys.end = Span::of_key(last).end,
            None => {}
        }
        self.workspace.note_read(database.id(), keys, self.revision, false)?;
        Ok(Page { revision: self.revision, records, more: last.is_some(), duplicates: database.duplicates })
    }

    /// Adds to the transaction's writes: all of the mutations, or none.
    pub(super) fn mutate(&mut self, mutations: &Mutations) -> Result<Mutated, Abort> {
        self.rights.require_mutations(mutations)?;
        let mark = self.workspace.mark();
        let result = mutate(self, mutations);
        if !result.as_ref().is_ok_and(|written| !written.is_declined) {
            self.workspace.undo_to(mark);
        }
        result.map(|Written { is_declined, deleted, sum, .. }| Mutated { is_declined, deleted, sum })
    }

    /// Each name in a table with its value, and the revision that wrote that.
    fn list<T: Message + Default, R>(
        &self,
        table: DatabaseId,
        mut describe: impl FnMut(String, T, u64) -> R,
    ) -> Result<Vec<R>, Abort> {
        let mut scan = self.view.scan(table, &NAMES.start, None, self.revision)?;
        let mut all = Vec::new();
        while let Some((key, version)) = scan.next_key()? {
            all.push(describe(id_of(key), decode(self.view.value(&version)?)?, version.meta.revision));
        }
        Ok(all)
    }

    pub fn databases(&self) -> Result<Vec<DatabaseSummary>, Abort> {
        let describe = |name, Database { duplicates, .. }, _| DatabaseSummary { name, duplicates };
        let mut all = self.list(DatabaseId::CATALOG, describe)?;
        all.push(describe(DEFAULT_DATABASE.into(), Database::DEFAULT, 0));
        all.retain(|database| self.rights.reaches(&database.name));
        all.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(all)
    }

    pub fn prepared(&self) -> Result<Vec<PreparedSummary>, Abort> {
        let describe = |id, Claim { name, writes, user, .. }, revision| {
            let is_shown = self.rights.user().is_none_or(|own| own == user);
            is_shown.then_some(PreparedSummary { id, name, revision, writes: writes.len() as u64 })
        };
        Ok(self.list(DatabaseId::PREPARED, describe)?.into_iter().flatten().collect())
    }
}

impl Records for Reader<'_> {
    fn database(&mut self, name: &str) -> Result<Database, Abort> {
        self.open(name).map(|(_, database)| database)
    }

    fn first_value(&mut self, database: DatabaseId, keys: &Span) -> Result<Option<Bytes>, Abort> {
        let as_stored = Database { number: database.0, duplicates: false };
        Ok(self.first(as_stored, keys, true, usize::MAX)?.map(|record| record.value))
    }

    fn put(&mut self, database: DatabaseId, key: Bytes, value: Bytes, ttl_ms: u64) -> Result<(), Abort> {
        Ok(self.workspace.write(database, key, Some((value, ttl_ms)))?)
    }

    fn delete(&mut self, database: DatabaseId, keys: &Span) -> Result<u64, Abort> {
        self.workspace.note_read(database, keys.clone(), self.revision, false)?;
        let mut found = Vec::new();
        self.walk(database, keys, false, |key, _| {
            found.push(key.clone());
            let is_excess = found.len() > self.workspace.items_left();
            Ok(if is_excess { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        let count = found.len() as u64;
        found.into_iter().try_for_each(|key| self.workspace.write(database, key, None))?;
        Ok(count)
    }
}
