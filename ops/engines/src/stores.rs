//! Each engine behind one interface. All are durable when a write returns, and get the same cache.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use matchpoint_engine::disk::OsDisk;
use matchpoint_engine::{BatchBuilder, Config, DatabaseId, Engine, Entry, EntryKind, Meta, Record, Work};
use matchpoint_vlsn::{EntryId, Vlsn};
use redb::{ReadableDatabase, ReadableTable, TableDefinition};

pub type Pair<'a> = (&'a [u8], &'a [u8]);
pub type Visit<'a> = &'a mut dyn FnMut(Pair);
pub type Open = fn(&Path, u64) -> Result<Box<dyn Store>>;

pub const ALL: [(&str, Open); 3] = [("Matchpoint", Ours::open), ("redb", open_redb), ("sled", open_sled)];

pub trait Store {
    /// Writes all the pairs or none.
    fn write(&mut self, pairs: &[Pair]) -> Result<()>;
    /// Each read takes a snapshot of its own, if the engine has those.
    fn get(&self, key: &[u8], visit: Visit) -> Result<()>;
    fn scan(&self, start: &[u8], count: usize, visit: Visit) -> Result<()>;
}

const DATABASE: DatabaseId = DatabaseId::DEFAULT;
/// As in a node.
const MAINTENANCE_INTERVAL: Duration = Duration::from_millis(100);

/// Does what a node that is alone does, but on one thread.
struct Ours {
    engine: Engine,
    maintained_at: Instant,
}

impl Ours {
    fn open(directory: &Path, cache_bytes: u64) -> Result<Box<dyn Store>> {
        let config = Config { cache_bytes, ballast_bytes: 0, ..Config::default() };
        let (engine, _) = Engine::open(Arc::new(OsDisk::new(directory)), config, rand::random())?;
        Ok(Box::new(Self { engine, maintained_at: Instant::now() }))
    }

    fn entry_for(&self, pairs: &[Pair]) -> Result<Entry> {
        let view = self.engine.view();
        let (applied, revision) = (view.applied(), view.applied().revision + 1);
        let mut batch = BatchBuilder::new(applied.batch + 1, 0);
        for &(key, value) in pairs {
            let old = view.get(DATABASE, key, revision)?.map(|version| version.meta);
            let (create_revision, writes) =
                old.map_or((revision, 1), |old| (old.create_revision, old.writes + 1));
            let meta = Meta { revision, create_revision, writes, ..Meta::default() };
            batch.push(Record::Put { database: DATABASE, key, value, meta });
        }
        let vlsn = Vlsn::after(applied.entry.map(|id| id.vlsn));
        Ok(Entry::new(EntryId::new(1, vlsn.0), EntryKind::Batch, batch.finish()))
    }

    fn maintain(&mut self) -> Result<()> {
        self.maintained_at = Instant::now();
        match self.engine.maintain(None)?.work {
            Some(Work::Checkpoint) => self.engine.checkpoint()?,
            Some(Work::Sweep) => while self.engine.cleaner_step()?.is_none() {},
            None => {}
        }
        Ok(())
    }
}

impl Store for Ours {
    fn write(&mut self, pairs: &[Pair]) -> Result<()> {
        let (engine, entry) = (&self.engine, self.entry_for(pairs)?);
        engine.sync_through(engine.append(&entry)?)?;
        engine.write_commit_marker()?;
        let logged = engine.read_recent(entry.id.vlsn..entry.id.vlsn.next(), usize::MAX);
        engine.apply(&logged.context("the entry has left the cache")?)?;
        if self.maintained_at.elapsed() >= MAINTENANCE_INTERVAL { self.maintain() } else { Ok(()) }
    }

    fn get(&self, key: &[u8], visit: Visit) -> Result<()> {
        let view = self.engine.view();
        if let Some(version) = view.get(DATABASE, key, u64::MAX)? {
            visit((key, &view.value(&version)?));
        }
        Ok(())
    }

    fn scan(&self, start: &[u8], count: usize, visit: Visit) -> Result<()> {
        let view = self.engine.view();
        let mut scan = view.scan(DATABASE, start, None, u64::MAX)?;
        for _ in 0..count {
            let Some((key, version)) = scan.next_key()? else { break };
            visit((key, &view.value(&version)?));
        }
        Ok(())
    }
}

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("pairs");

fn open_redb(directory: &Path, cache_bytes: u64) -> Result<Box<dyn Store>> {
    Ok(Box::new(redb::Builder::new().set_cache_size(cache_bytes as usize).create(directory.join("redb"))?))
}

impl Store for redb::Database {
    fn write(&mut self, pairs: &[Pair]) -> Result<()> {
        let mut transaction = self.begin_write()?;
        transaction.set_durability(redb::Durability::Immediate)?;
        let mut table = transaction.open_table(TABLE)?;
        pairs.iter().try_for_each(|(key, value)| table.insert(key, value).map(drop))?;
        drop(table);
        Ok(transaction.commit()?)
    }

    fn get(&self, key: &[u8], visit: Visit) -> Result<()> {
        self.begin_read()?.open_table(TABLE)?.get(key)?.inspect(|value| visit((key, value.value())));
        Ok(())
    }

    fn scan(&self, start: &[u8], count: usize, visit: Visit) -> Result<()> {
        for pair in self.begin_read()?.open_table(TABLE)?.range(start..)?.take(count) {
            let (key, value) = pair?;
            visit((key.value(), value.value()));
        }
        Ok(())
    }
}

fn open_sled(directory: &Path, cache_bytes: u64) -> Result<Box<dyn Store>> {
    Ok(Box::new(sled::Config::new().path(directory).cache_capacity(cache_bytes).open()?))
}

impl Store for sled::Db {
    fn write(&mut self, pairs: &[Pair]) -> Result<()> {
        let mut batch = sled::Batch::default();
        pairs.iter().for_each(|&(key, value)| batch.insert(key, value));
        self.apply_batch(batch)?;
        Ok(self.flush().map(drop)?)
    }

    fn get(&self, key: &[u8], visit: Visit) -> Result<()> {
        sled::Tree::get(self, key)?.inspect(|value| visit((key, value)));
        Ok(())
    }

    fn scan(&self, start: &[u8], count: usize, visit: Visit) -> Result<()> {
        for pair in self.range(start..).take(count) {
            let (key, value) = pair?;
            visit((&key, &value));
        }
        Ok(())
    }
}
