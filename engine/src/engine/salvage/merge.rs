//! Works out the newest version of every key, in a tree of its own that points into the sources' files.
//!
//! The logs took their checkpoints at different entries. That does no harm, because a version has a place of its
//! own in the tree, so applying an entry twice changes nothing:
//!
//! 1. The newest checkpoint gives the keys. Where it has a hole, the next newest fills it, and so on. A
//!    checkpoint qualifies if no entry is missing between it and the newest.
//!    One that cannot say which of its databases are retired comes last, since it may still have their keys.
//! 2. The entries are applied from the oldest checkpoint that was used.
//!
//! If a hole remains, the records that the logs hold of its keys stand in. They are *doubtful*, since the entry
//! that deleted one may be gone.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use matchpoint_vlsn::{FileNumber, Lsn, Vlsn};

use super::entries::{Entries, Part, records_in};
use super::frames::Found;
use super::source::Source;
use super::survey::Base;
use super::trees::{KeyRange, covers, walk};
use super::{Salvage, WORKING_CACHE_BYTES};
use crate::common::config::Config;
use crate::common::fault::Result;
use crate::disk::Disk;
use crate::engine::Engine;
use crate::format::batch::{Meta, Record};
use crate::format::codec::Decoder;
use crate::format::database_id::DatabaseId;
use crate::log::{Extent, FrameKind, HEADER_BYTES, first_frame};
use crate::read::applied::Applied;
use crate::tables::Tables;
use crate::tables::database::retire;
use crate::tables::leases;
use crate::tables::rows::{ROW_REVISION, key_of};
use crate::tree::{NodeStore, Position, Tree, Version};

/// The file of a source that a version's record is in.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Origin {
    pub source: usize,
    pub file: FileNumber,
    pub is_doubtful: bool,
}

/// The store after the entries before `end`.
pub(super) struct Merged {
    /// Besides versions, it has the rows of leases and of retired databases, and in the table `REVOKED` each
    /// lease that was revoked, with the revision. In place of a file number, a version has an index of `origins`.
    pub tree: Tree,
    pub nodes: Arc<NodeStore>,
    origins: Vec<Origin>,
    origin_numbers: BTreeMap<Origin, u32>,
    tables: Tables,
    pub applied: Applied,
    /// The keys that expire by this group time are deleted.
    pub expired_ms: u64,
    /// The keys for which no checkpoint can be read.
    pub holes: Vec<KeyRange>,
    /// Whether some log has all its records, so that every key in a hole has been found.
    pub has_all_records: bool,
    /// Whether some keys are from a checkpoint that cannot say if their database is retired.
    pub may_have_retired_keys: bool,
    /// The entries that were needed, and cannot be had whole.
    pub lost: Vec<Range<Vlsn>>,
    /// No entry from this one on is applied.
    pub end: Vlsn,
}

/// Which entries a merge needs and applies.
#[derive(Debug, PartialEq, Eq)]
struct Reach {
    /// No entry is missing from here to the newest checkpoint.
    unbroken_from: Vlsn,
    lost: Vec<Range<Vlsn>>,
}

/// `checkpointed` is the first entry that the newest checkpoint lacks.
fn reach(missing: &[Range<Vlsn>], checkpointed: Vlsn) -> Reach {
    let before = missing.iter().rfind(|gap| gap.start < checkpointed);
    let after = missing.iter().filter(|gap| gap.end > checkpointed);
    Reach {
        unbroken_from: before.map_or(Vlsn(0), |gap| gap.end.min(checkpointed)),
        lost: after.map(|gap| gap.start.max(checkpointed)..gap.end).collect(),
    }
}

impl Merged {
    /// The tree's nodes go to `scratch` when they outgrow its memory.
    pub fn build(salvage: &Salvage, scratch: Arc<dyn Disk>, accepts_loss: bool) -> Result<Self> {
        let mut entries = salvage.entries();
        let missing = entries.missing(salvage.end());
        let bases = salvage.bases();
        // With no checkpoint and no first entry, all keys are in one hole.
        let first_held = missing.first().filter(|gap| gap.start == Vlsn(0)).map_or(Vlsn(0), |gap| gap.end);
        let checkpointed = bases.first().map_or(first_held, |(_, base)| base.applied.next_vlsn());
        let Reach { unbroken_from, lost } = reach(&missing, checkpointed);

        let config = Config { cache_bytes: WORKING_CACHE_BYTES, ballast_bytes: 0, ..Config::default() };
        let nodes = Engine::open(scratch, config.clone(), 0)?.0.view().store.clone();
        let mut merged = Self {
            tree: Tree::new(nodes.clone(), &config, None),
            nodes,
            origins: Vec::new(),
            origin_numbers: BTreeMap::new(),
            tables: Tables::default(),
            applied: bases.first().map(|(_, base)| base.applied.clone()).unwrap_or_default(),
            expired_ms: 0,
            holes: vec![KeyRange::ALL],
            has_all_records: false,
            may_have_retired_keys: false,
            end: lost.first().filter(|_| !accepts_loss).map_or(salvage.end(), |gap| gap.start),
            lost,
        };
        let mut replay_from = checkpointed;
        let mut qualified = Vec::new();
        for &(source, base) in bases.iter().filter(|(_, base)| base.applied.next_vlsn() >= unbroken_from) {
            let knows_retired = merged.add_retired(&salvage.sources[source], base)?;
            qualified.push((source, base, knows_retired));
        }
        qualified.sort_by_key(|&(_, _, knows_retired)| !knows_retired);
        for (source, base, knows_retired) in qualified {
            if !merged.holes.is_empty() {
                let has_added_named = merged.fill_holes(&salvage.sources, source, base)?;
                merged.may_have_retired_keys |= has_added_named && !knows_retired;
                replay_from = replay_from.min(base.applied.next_vlsn());
            }
        }
        if !merged.holes.is_empty() || merged.may_have_retired_keys {
            replay_from = Vlsn(0);
        }
        if unbroken_from == Vlsn(0) && first_held == Vlsn(0) {
            // The entries alone give every key.
            merged.holes.clear();
            merged.may_have_retired_keys = false;
        }
        if !merged.holes.is_empty() || merged.skips_entries() {
            merged.add_moved_records(salvage)?;
        }
        merged.replay(&mut entries, replay_from, unbroken_from)?;
        Ok(merged)
    }

    pub fn skips_entries(&self) -> bool {
        self.lost.first().is_some_and(|gap| gap.start < self.end)
    }

    /// Where a version's record is.
    pub fn locate(&self, version: &Version) -> (Origin, Extent) {
        let origin = self.origins[version.record.lsn.file().0 as usize];
        (origin, Extent { lsn: Lsn::new(origin.file, version.record.lsn.offset()), ..version.record })
    }

    fn put(&mut self, position: Position, version: Version, source: usize, is_doubtful: bool) -> Result<()> {
        let origin = Origin { source, file: version.record.lsn.file(), is_doubtful };
        let number = *self.origin_numbers.entry(origin).or_insert_with(|| {
            self.origins.push(origin);
            self.origins.len() as u32 - 1
        });
        let lsn = Lsn::new(FileNumber(number), version.record.lsn.offset());
        self.tree.insert(position, Some(Version { record: Extent { lsn, ..version.record }, ..version }))
    }

    /// Adds the databases that a checkpoint lists as retired, and returns whether the whole list can be read.
    ///
    /// Each node removes a retired database's keys, and then its row, at a time of its own. So one checkpoint's
    /// list does not cover the keys of another.
    fn add_retired(&mut self, source: &Source, base: &Base) -> Result<bool> {
        let list = KeyRange::of_database(DatabaseId::RETIRED);
        let mut holes = Vec::new();
        walk(&source.log, base.root, &list, &mut holes, &mut |position, _| self.tree.insert(position, None))?;
        Ok(holes.is_empty())
    }

    /// Returns whether it has added a key of a named database.
    fn fill_holes(&mut self, sources: &[Source], source: usize, base: &Base) -> Result<bool> {
        let Source { log, survey, .. } = &sources[source];
        self.has_all_records |= base.has_its_files && !survey.may_lack_records;
        let mut remaining = Vec::new();
        let mut has_added_named = false;
        for hole in std::mem::take(&mut self.holes) {
            walk(log, base.root, &hole, &mut remaining, &mut |position, version| match version {
                Some(Version { meta, .. })
                    if base.tombstones.hide(position.database, position.key, &meta, u64::MAX) =>
                {
                    Ok(())
                }
                Some(version) => {
                    has_added_named |= position.database > DatabaseId::DEFAULT;
                    self.put(position, version, source, false)
                }
                None if position.database == DatabaseId::LEASES => self.tree.insert(position, None),
                // The other tables follow from the leases and the versions.
                None => Ok(()),
            })?;
        }
        self.holes = remaining;
        Ok(has_added_named)
    }

    /// Adds the cleaner's copies of the records that no checkpoint accounts for. Such a frame can also hold what
    /// a repair has written off, even a record that was rolled back, so they are all doubtful.
    fn add_moved_records(&mut self, salvage: &Salvage) -> Result<()> {
        let checkpointed_revision = self.applied.revision;
        for (source, Source { log, .. }) in salvage.followed() {
            for found in log.sizes.keys().flat_map(|&file| log.scan(first_frame(file))) {
                let (Found::Sound(frame) | Found::Damaged(frame)) = found else { continue };
                for range in records_in(&frame.body).take_while(|_| frame.kind == FrameKind::MovedRecord) {
                    let lsn = frame.lsn.plus(HEADER_BYTES + range.start);
                    let record = Extent { lsn, bytes: range.len() as u32 };
                    let decoded = Decoder::whole(&frame.body[range], Record::decode);
                    let Ok(Record::Put { database, key, meta, .. }) = decoded else { continue };
                    let is_skipped = self.skips_entries() && meta.revision > checkpointed_revision;
                    if is_skipped || covers(&self.holes, database, key) {
                        self.put(
                            Position::new(database, key, meta.revision),
                            Version { meta, record },
                            source,
                            true,
                        )?;
                        if is_skipped || self.lost.is_empty() {
                            self.applied.revision = self.applied.revision.max(meta.revision);
                        }
                    }
                }
            }
        }
        Ok(())
    }

    fn replay(&mut self, entries: &mut Entries, from: Vlsn, unbroken_from: Vlsn) -> Result<()> {
        for vlsn in entries.present(from..self.end) {
            let Some(entry) = entries.get(vlsn) else { continue };
            self.applied.time_ms = self.applied.time_ms.max(entry.time_ms);
            for part in entry.parts.iter().filter(|part| part.is_sound) {
                self.apply(part, vlsn < unbroken_from)?;
            }
        }
        Ok(())
    }

    /// `is_before_gap` means that an entry after this one is missing, and may have undone it. The checkpoints
    /// know better then, so it adds only to their holes.
    fn apply(&mut self, part: &Part, is_before_gap: bool) -> Result<()> {
        let record = part.record().expect("a sound record decodes");
        self.applied.revision = self.applied.revision.max(record.revision().unwrap_or(0));
        match record {
            Record::Put { database, key, meta, .. } => {
                if !is_before_gap || covers(&self.holes, database, key) {
                    let version = Version { meta, record: part.extent };
                    self.put(
                        Position::new(database, key, meta.revision),
                        version,
                        part.source,
                        is_before_gap,
                    )?;
                }
            }
            Record::Delete { database, key, revision } => {
                self.tree.insert(Position::new(database, key, revision), None)?;
            }
            Record::DeleteRange { database, start, end, revision } => {
                self.delete_range(database, start, end, revision)?;
            }
            Record::Lease(lease) if !is_before_gap => self.tables.set_lease(&mut self.tree, lease)?,
            Record::Revoke { lease, revision } => {
                if !is_before_gap {
                    leases::remove(&mut self.tree, lease)?;
                }
                if let Some(revision) = revision {
                    let row = key_of(&[lease as u64, revision], &[]);
                    self.tree.insert(Position::new(DatabaseId::REVOKED, &row, ROW_REVISION), None)?;
                }
            }
            Record::Expire { time_ms, .. } => self.expired_ms = self.expired_ms.max(time_ms),
            Record::Retire { database, revision } => retire(&mut self.tree, database, revision)?,
            Record::Horizon { time_ms, .. } => {
                self.applied.horizon_time_ms = self.applied.horizon_time_ms.max(time_ms);
            }
            Record::Lease(_) | Record::Receipt { .. } | Record::Revision { .. } => {}
        }
        Ok(())
    }

    fn delete_range(
        &mut self,
        database: DatabaseId,
        start: &[u8],
        end: Option<&[u8]>,
        revision: u64,
    ) -> Result<()> {
        let before = self.tree.freeze();
        let mut cursor = before.reader().seek(Position::new(database, start, revision))?;
        let is_inside = |at: &Position| at.database == database && end.is_none_or(|end| at.key < end);
        while let Some((position, version)) = cursor.current().filter(|(at, _)| is_inside(at)) {
            let key = position.key.to_vec();
            let is_visible = position.revision.0 <= revision;
            if is_visible && version.is_some() {
                self.tree.insert(Position::new(database, &key, revision), None)?;
            }
            cursor.skip_to(Position::new(database, &key, if is_visible { 0 } else { revision }))?;
        }
        Ok(())
    }

    /// Whether a revocation has deleted the version since it was written.
    pub fn is_revoked(&self, meta: Meta) -> Result<bool> {
        let from = key_of(&[meta.lease as u64, meta.revision], &[]);
        let cursor = self.tree.reader().seek(Position::new(DatabaseId::REVOKED, &from, u64::MAX))?;
        let is_of_lease = |at: Position| at.database == DatabaseId::REVOKED && at.key[..8] == from[..8];
        Ok(cursor.current().is_some_and(|(at, _)| is_of_lease(at)))
    }
}
