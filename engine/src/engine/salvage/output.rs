//! Copies the merged store's records into a new log, each from a copy that is sound.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use matchpoint_vlsn::{EntryId, Term, Vlsn};

use super::merge::Merged;
use super::trees::{KeyRange, walk};
use super::{Salvage, WORKING_CACHE_BYTES};
use crate::common::config::Config;
use crate::common::fault::Result;
use crate::disk::Disk;
use crate::engine::Engine;
use crate::format::batch::{Lease, Meta, Record};
use crate::format::codec::Decoder;
use crate::format::database_id::DatabaseId;
use crate::log::{Extent, Log};
use crate::read::applied::Applied;
use crate::tables::database::retired_by;
use crate::tables::{Tables, leases};
use crate::tree::{Position, Tree, Version};

/// A lease whose record is lost is granted again for this long, so that its owner can go on renewing it.
pub const REGRANTED_LEASE_S: u64 = 60;

/// The new log, and what did not get into it.
pub(super) struct Output {
    pub engine: Engine,
    pub keys: u64,
    /// The versions whose record is damaged everywhere, and the doubtful ones, as the merged tree has them.
    pub troubled: Tree,
    pub regranted: BTreeSet<i64>,
}

struct Writer<'a> {
    salvage: &'a Salvage,
    merged: &'a Merged,
    log: &'a Log,
    tree: &'a mut Tree,
    tables: Tables,
    keys: u64,
    troubled: Tree,
    regranted: BTreeSet<i64>,
    /// Whether `troubled` has a version whose record is damaged.
    lacks_records: bool,
    progress: &'a mut dyn FnMut(u64),
}

pub(super) fn write(
    salvage: &Salvage,
    merged: &Merged,
    disk: Arc<dyn Disk>,
    salt: u32,
    accepts_loss: bool,
    progress: &mut dyn FnMut(u64),
) -> Result<Output> {
    let vlsn = Vlsn(merged.end.0.saturating_sub(1));
    let known_id = salvage.followed().find_map(|(_, source)| source.survey.terms.id_of(vlsn));
    let last = known_id.unwrap_or(EntryId { term: Term(0), vlsn });
    let applied = Applied { entry: Some(last), ..merged.applied.clone() };
    let config = Config { cache_bytes: WORKING_CACHE_BYTES, ..Config::default() };
    let troubled = Tree::new(merged.nodes.clone(), &config, None);
    let (engine, (keys, troubled, regranted)) = Engine::create_filled(disk, salt, &applied, |log, tree| {
        let mut writer = Writer {
            salvage,
            merged,
            log,
            tree,
            tables: Tables::default(),
            keys: 0,
            troubled,
            regranted: BTreeSet::new(),
            lacks_records: false,
            progress,
        };
        writer.copy_all(accepts_loss)?;
        if writer.lacks_records {
            writer.search_entries()?;
        }
        Ok((writer.keys, writer.troubled, writer.regranted))
    })?;
    Ok(Output { engine, keys, troubled, regranted })
}

impl Writer<'_> {
    fn copy_all(&mut self, accepts_loss: bool) -> Result<()> {
        let merged = self.merged;
        let revision = merged.applied.revision;
        for lease in leases::all(merged.tree.reader())? {
            self.tables.set_lease(self.tree, lease?)?;
        }
        let retired = retired_by(merged.tree.reader(), revision)?;
        let mut cursor = merged.tree.reader().seek(Position::FIRST)?;
        while let Some((position, version)) = cursor.current() {
            let is_visible = position.revision.0 <= revision;
            if let Some(version) = version.filter(|_| is_visible && !retired.contains_key(&position.database))
                && !self.has_ended(position.database, &version)?
            {
                self.copy(position, version, accepts_loss)?;
            }
            let (database, key) = (position.database, position.key.to_vec());
            cursor.skip_to(Position::new(database, &key, if is_visible { 0 } else { revision }))?;
        }
        Ok(())
    }

    /// Whether an expiry or a revocation has deleted the version. Their records name no keys.
    fn has_ended(&self, database: DatabaseId, version: &Version) -> Result<bool> {
        let Merged { applied, expired_ms, holes, tree, .. } = self.merged;
        let meta = version.meta;
        let time_ms = if database.is_table() { applied.horizon_time_ms } else { *expired_ms };
        if meta.lease == 0 {
            return Ok(meta.is_expired_at(time_ms));
        }
        let knows_all_leases =
            !self.merged.skips_entries() && !holes.iter().any(|hole| hole.reaches(DatabaseId::LEASES));
        let is_doubtful = self.merged.locate(version).0.is_doubtful;
        let has_outlived_lease =
            is_doubtful && knows_all_leases && leases::find(tree.reader(), meta.lease)?.is_none();
        Ok(has_outlived_lease || self.merged.is_revoked(meta)?)
    }

    fn copy(&mut self, position: Position, version: Version, accepts_loss: bool) -> Result<()> {
        let (origin, extent) = self.merged.locate(&version);
        if origin.is_doubtful {
            self.troubled.insert(position, Some(version))?;
            if !accepts_loss {
                return Ok(());
            }
        }
        let record = match self.read(origin.source, extent, position, version.meta) {
            Some(record) => Some(record),
            None => self.search_trees(position, version.meta)?,
        };
        match record {
            Some(record) => self.add(position, version.meta, &record),
            None => {
                self.lacks_records = true;
                self.troubled.insert(position, Some(version))
            }
        }
    }

    /// The record, if it is sound and is this version's.
    fn read(&self, source: usize, extent: Extent, position: Position, wanted: Meta) -> Option<Bytes> {
        let bytes = self.salvage.sources[source].log.read(extent.lsn, extent.bytes as usize);
        let Ok(Record::Put { database, key, meta, .. }) = Decoder::whole(&bytes, Record::decode) else {
            return None;
        };
        ((database, key, meta) == (position.database, position.key, wanted)).then(|| bytes.clone())
    }

    /// Asks every checkpoint where its log has the version.
    fn search_trees(&self, position: Position, meta: Meta) -> Result<Option<Bytes>> {
        let range = KeyRange::of_key(position);
        let mut record = None;
        for (source, base) in self.salvage.bases() {
            let log = &self.salvage.sources[source].log;
            walk(log, base.root, &range, &mut Vec::new(), &mut |_, version| {
                record = version.and_then(|version| self.read(source, version.record, position, meta));
                Ok(())
            })?;
            if record.is_some() {
                break;
            }
        }
        Ok(record)
    }

    /// Looks for all the records that are still lacking in one pass over the entries.
    fn search_entries(&mut self) -> Result<()> {
        let mut entries = self.salvage.entries();
        for vlsn in entries.present(Vlsn(0)..self.merged.end) {
            for part in entries.get(vlsn).unwrap_or_default().parts.iter().filter(|part| part.is_sound) {
                let Some(Record::Put { database, key, meta, .. }) = part.record() else { continue };
                let position = Position::new(database, key, meta.revision);
                let cursor = self.troubled.reader().seek(position)?;
                let slot =
                    cursor.current().filter(|(at, _)| *at == position).and_then(|(_, version)| version);
                let is_lacking =
                    slot.is_some_and(|slot| slot.meta == meta && !self.merged.locate(&slot).0.is_doubtful);
                if is_lacking && let Some(record) = self.read(part.source, part.extent, position, meta) {
                    self.add(position, meta, &record)?;
                    self.troubled.remove(position)?;
                }
            }
        }
        Ok(())
    }

    fn add(&mut self, position: Position, meta: Meta, record: &[u8]) -> Result<()> {
        if meta.lease != 0 && leases::find(self.tree.reader(), meta.lease)?.is_none() {
            let deadline_ms = self.merged.applied.time_ms + REGRANTED_LEASE_S * 1000;
            self.tables
                .set_lease(self.tree, Lease { id: meta.lease, ttl_s: REGRANTED_LEASE_S, deadline_ms })?;
            self.regranted.insert(meta.lease);
        }
        let copy = Extent { lsn: self.log.append_moved(record)?, bytes: record.len() as u32 };
        self.tables.change_deadlines(self.tree, position.database, position.key, Meta::default(), meta)?;
        self.tree.insert(position, Some(Version { meta, record: copy }))?;
        self.keys += u64::from(!position.database.is_table());
        (self.progress)(record.len() as u64);
        Ok(())
    }
}
