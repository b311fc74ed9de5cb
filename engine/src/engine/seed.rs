//! The first log of a group that starts from a backup.
//!
//! The log holds the backup's keys and leases at its revision, and no entry. They count as the effect of VLSN
//! 0, which is purged. So a member that lacks them cannot be fed entries on top of an empty store, and gets a
//! network restore.

use std::sync::Arc;

use matchpoint_vlsn::EntryId;

use crate::common::config::Config;
use crate::common::fault::Result;
use crate::datadir::identity::Seed;
use crate::disk::Disk;
use crate::engine::Engine;
use crate::format::database_id::DatabaseId;
use crate::log::{Extent, Log};
use crate::read::applied::Applied;
use crate::read::revision_index::{RevisionIndex, Sample};
use crate::read::view::View;
use crate::repair::records::sound_or_lost;
use crate::tables::database::owner_of;
use crate::tables::rows::ROW_REVISION;
use crate::tree::{Position, Tree, Version};

impl Engine {
    /// Creates a log on `disk` that holds the newest revision of `source`, and nothing older. Tells
    /// `progress` of each record's size. Returns the seed, and how many keys there are.
    #[doc(hidden)]
    pub fn create_from_backup(
        disk: Arc<dyn Disk>,
        salt: u32,
        source: &View,
        progress: impl FnMut(u64),
    ) -> Result<(Seed, u64)> {
        Self::create_ahead_of_backup(disk, salt, source, 0, progress)
    }

    /// As [`create_from_backup`](Self::create_from_backup), but the log is `bump` revisions ahead of `source`.
    #[doc(hidden)]
    pub fn create_ahead_of_backup(
        disk: Arc<dyn Disk>,
        salt: u32,
        source: &View,
        bump: u64,
        mut progress: impl FnMut(u64),
    ) -> Result<(Seed, u64)> {
        let revision = source.applied.revision + bump;
        let applied = Applied { entry: Some(EntryId::new(0, 0)), revision, ..source.applied.clone() };
        let mut hasher = crc32fast::Hasher::new();
        let mut keys = 0;
        Self::create_filled(disk, salt, &applied, |log, tree| {
            let mut cursor = source.tree()?.seek(Position::FIRST)?;
            let retired = source.retired_by(revision)?;
            while let Some((position, version)) = cursor.current() {
                let Position { database, key, .. } = position;
                let version_is_live = |version: &Version| !source.is_gone(database, key, version, revision);
                let deleted_at = match version {
                    Some(version) => source.tombstones.deleted_at(database, key, &version.meta),
                    None => Some(position.revision.0),
                };
                if position.database == DatabaseId::RETIRED || retired.contains_key(&owner_of(position)) {
                    // Nothing of a retired database is carried over.
                } else if let Some(version) = version.filter(version_is_live) {
                    let record = sound_or_lost(source, position, &version)?;
                    let copy = Extent { lsn: log.append_moved(&record)?, ..version.record };
                    tree.insert(position, Some(Version { record: copy, ..version }))?;
                    hasher.update(&record[..size_of::<u32>()]);
                    progress(record.len() as u64);
                    keys += u64::from(!position.database.is_table());
                } else if position.revision.0 == ROW_REVISION && !source.is_stale_row(position)? {
                    // Leases change without a revision, so two backups may differ in nothing else.
                    hasher.update(&[&position.database.0.to_le_bytes(), position.key].concat());
                    tree.insert(position, None)?;
                } else if deleted_at == Some(revision) {
                    // A watch from this revision gets its deletions.
                    tree.insert(Position::new(database, key, revision), None)?;
                }
                let key = key.to_vec();
                cursor.skip_to(Position::new(database, &key, 0))?;
            }
            Ok(())
        })?;
        Ok((Seed { revision, checksum: hasher.finalize() }, keys))
    }

    /// Creates a log with no entry, whose tree is what `fill` makes it. That counts as the store at the entry,
    /// the revision and the times of `applied`.
    pub(super) fn create_filled<T>(
        disk: Arc<dyn Disk>,
        salt: u32,
        applied: &Applied,
        fill: impl FnOnce(&Log, &mut Tree) -> Result<T>,
    ) -> Result<(Self, T)> {
        let (engine, _) = Self::open(disk, Config { cache_bytes: 64 << 20, ..Config::default() }, salt)?;
        let Applied { entry, revision, time_ms, horizon_time_ms, .. } = *applied;
        let last = entry.expect("a filled log stands for some entry");
        let filled = engine.state_machine.with_applier(|applier| {
            let filled = fill(&engine.log, &mut applier.tree)?;
            applier.applied = Applied {
                entry,
                revision,
                horizon: revision,
                time_ms,
                horizon_time_ms,
                ..Applied::default()
            };
            applier.revisions =
                RevisionIndex::starting_at(Sample { vlsn: last.vlsn.next(), revision, time_ms }).into();
            applier.compressed = revision;
            engine.state_machine.publish(applier);
            Ok(filled)
        })?;
        engine.purge(last)?;
        engine.commit(last.vlsn);
        engine.checkpoint()?;
        Ok((engine, filled))
    }
}
