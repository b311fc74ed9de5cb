//! Reads one revision of this node's copy, with a transaction's own writes laid over it.

use std::ops::ControlFlow;

use bytes::Bytes;
use matchpoint_client::DEFAULT_DATABASE;
use matchpoint_client::limits::MAX_TTL;
use matchpoint_client::v1::{
    self, Key, Mutations, Page, Position, Prepared, Range, Record, ScanRequest, Written,
};
use matchpoint_engine::{DatabaseId, Fault, Meta, Span, Version, View};
use prost::Message;

use super::workspace::Workspace;
use crate::access::{Mode, Rights};
use crate::error::{Error, Kind};
use crate::eval::Abort;
use crate::native::Database;
use crate::native::catalog::NAMES;
use crate::native::mutate::{Records, mutate};
use crate::native::prepared::id_of;
use crate::proto::Claim;

/// A page takes no more records once it has this much.
const PAGE_BYTES: usize = 256 << 10;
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

/// All its methods wait for the disk.
pub(crate) struct Reader<'a> {
    view: &'a View,
    revision: u64,
    /// About the group time.
    time_ms: u64,
    workspace: &'a mut Workspace,
    rights: Rights,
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
            _ => Ok(Self { view, revision, time_ms, workspace, rights }),
        }
    }

    /// Visits `keys` in order, until `visit` breaks. Returns the key at which it did.
    fn walk(
        &self,
        database: DatabaseId,
        keys: &Span,
        reverse: bool,
        mut visit: impl FnMut(&Bytes, Item) -> Result<ControlFlow<()>, Abort>,
    ) -> Result<Option<Bytes>, Abort> {
        let (view, revision, mut left) = (self.view, self.revision, keys.clone());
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
            let (stored, mut is_replaced) = (next_stored()?, false);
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

    fn record(&self, database: Database, key: &Bytes, item: Item) -> Result<Record, Fault> {
        let (key, in_key) = database.split(key);
        Ok(match item {
            Item::Own(value, ttl_ms) => {
                Record { key, value: in_key.unwrap_or_else(|| value.clone()), ttl_ms, ..Default::default() }
            }
            Item::Stored(version) => {
                let Meta { revision, create_revision, writes, .. } = version.meta;
                let value = in_key.map_or_else(|| self.view.value(&version), Ok)?;
                let ttl_ms = ttl_ms(version.meta, self.time_ms);
                Record { key, value, revision, create_revision, version: writes, ttl_ms }
            }
        })
    }

    fn first(&mut self, database: Database, keys: &Span, must_hold: bool) -> Result<Option<Record>, Abort> {
        self.workspace.saw(database.id(), keys.clone(), self.revision, must_hold)?;
        let mut found = None;
        self.walk(database.id(), keys, false, |key, item| {
            found = Some(self.record(database, key, item)?);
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

    /// Also returns the name in full.
    pub fn open<'n>(&mut self, name: &'n str) -> Result<(&'n str, Database), Abort> {
        let (name, database) = match Database::is_default(name) {
            true => (DEFAULT_DATABASE, Database::DEFAULT),
            false => {
                let listed = self.first_value(DatabaseId::CATALOG, &Span::of_key(name.as_bytes()))?;
                (name, crate::eval::decode(listed.ok_or_else(|| Database::missing(name))?)?)
            }
        };
        if self.workspace.databases.get(name) != Some(&database) {
            self.workspace.databases.insert(name.into(), database);
        }
        Ok((name, database))
    }

    /// `require` judges the keys of a read.
    fn permit_read(&mut self, require: impl Fn(&Rights, Mode) -> Result<(), Error>) -> Result<(), Error> {
        require(&self.rights, Mode::Read)?;
        if self.workspace.can_commit() && self.workspace.unwritable.is_none() {
            self.workspace.unwritable = require(&self.rights, Mode::Write).err();
        }
        Ok(())
    }

    /// A read that `must_hold` is checked by the commit at every isolation level.
    pub fn get(&mut self, Key { database, key }: &Key, must_hold: bool) -> Result<Option<Record>, Abort> {
        self.permit_read(|rights, mode| rights.require_key(mode, database, key))?;
        let database = self.database(database)?;
        self.first(database, &database.span_of_key(key), must_hold)
    }

    pub fn count(&mut self, range: &Range) -> Result<u64, Abort> {
        self.permit_read(|rights, mode| rights.require_range(mode, range))?;
        let (database, mut count) = (self.database(&range.database)?, 0);
        let keys = database.span_of_range(range);
        self.walk(database.id(), &keys, false, |_, _| {
            count += 1;
            Ok(ControlFlow::Continue(()))
        })?;
        self.workspace.saw(database.id(), keys, self.revision, false)?;
        Ok(count)
    }

    pub fn page(&mut self, request: &ScanRequest) -> Result<Page, Abort> {
        let (range, reverse) = (request.range.clone().unwrap_or_default(), request.reverse);
        self.permit_read(|rights, mode| rights.require_range(mode, &range))?;
        let database = self.database(&range.database)?;
        let mut keys = database.span_of_range(&range);
        if let Some(Position { key, value, .. }) =
            request.resume.as_ref().filter(|position| !position.key.is_empty())
        {
            let (last, _) = database.stored(key, value)?;
            match reverse {
                true => keys.end = keys.end.into_iter().chain([last]).min(),
                false => keys.start = keys.start.max([&last[..], &[0]].concat().into()),
            }
        }
        let (mut records, mut bytes) = (Vec::new(), 0);
        let last = self.walk(database.id(), &keys, reverse, |key, item| {
            let record = self.record(database, key, item)?;
            bytes += record.key.len() + record.value.len() + RECORD_BYTES;
            records.push(record);
            let is_full = bytes >= PAGE_BYTES || records.len() == request.page_records as usize;
            Ok(if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        match &last {
            Some(last) if reverse => keys.start = last.clone(),
            Some(last) => keys.end = Span::of_key(last).end,
            None => {}
        }
        self.workspace.saw(database.id(), keys, self.revision, false)?;
        Ok(Page { revision: self.revision, records, more: last.is_some(), duplicates: database.duplicates })
    }

    /// Adds to the transaction's writes: all of the mutations, or none.
    pub fn mutate(&mut self, mutations: &Mutations) -> Result<Written, Abort> {
        self.rights.require_mutations(mutations)?;
        let mark = self.workspace.mark();
        let result = mutate(self, mutations);
        if !result.as_ref().is_ok_and(|written| !written.is_declined) {
            self.workspace.undo_to(mark);
        }
        result.map(|written| Written { revision: self.revision, ..written })
    }

    /// Each name in a table with its value, and the revision that wrote that.
    fn list<T: Message + Default, R>(
        &self,
        table: DatabaseId,
        mut describe: impl FnMut(String, T, u64) -> R,
    ) -> Result<Vec<R>, Abort> {
        let (mut scan, mut all) = (self.view.scan(table, &NAMES.start, None, self.revision)?, Vec::new());
        while let Some((key, version)) = scan.next_key()? {
            all.push(describe(
                id_of(key),
                crate::eval::decode(self.view.value(&version)?)?,
                version.meta.revision,
            ));
        }
        Ok(all)
    }

    pub fn databases(&self) -> Result<Vec<v1::Database>, Abort> {
        let describe = |name, Database { duplicates, .. }, _| v1::Database { name, duplicates };
        let mut all = self.list(DatabaseId::CATALOG, describe)?;
        all.push(describe(DEFAULT_DATABASE.into(), Database::DEFAULT, 0));
        all.retain(|database| self.rights.reaches(&database.name));
        all.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(all)
    }

    pub fn prepared(&self) -> Result<Vec<Prepared>, Abort> {
        let describe = |id, Claim { name, writes, user, .. }, revision| {
            let is_shown = self.rights.user().is_none_or(|own| own == user);
            is_shown.then_some(Prepared { id, name, revision, writes: writes.len() as u64 })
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
        Ok(self.first(as_stored, keys, true)?.map(|record| record.value))
    }

    fn put(&mut self, database: DatabaseId, key: Bytes, value: Bytes, ttl_ms: u64) -> Result<(), Abort> {
        Ok(self.workspace.write(database, key, Some((value, ttl_ms)))?)
    }

    fn delete(&mut self, database: DatabaseId, keys: &Span) -> Result<u64, Abort> {
        self.workspace.saw(database, keys.clone(), self.revision, false)?;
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
