//! Tests of the whole engine on a disk in memory, and the helpers that they share.

mod crash;
mod directory;
mod disk_scan;
mod fuzz;
mod model;
mod quick;
mod recovery;
mod repair;
mod rollback;
mod salvage;
mod scale;
mod snapshot;
mod space;
mod tallies;
mod threads;
mod tombstones;
mod tree_repair;
mod volume;

use std::sync::Arc;

use matchpoint_vlsn::{EntryId, Stride, Vlsn};

use crate::common::config::Config;
use crate::common::fault::Fault;
use crate::disk::MemoryDisk;
use crate::engine::Engine;
use crate::engine::open::Recovery;
use crate::entries::entry::{Entry, EntryKind};
use crate::entries::reader::Bookmark;
use crate::format::batch::{BatchBuilder, Meta, Record};
use crate::format::database_id::DatabaseId;
use crate::space::Work;

const DATABASE: DatabaseId = DatabaseId::DEFAULT;
const FIRST_FILE: &str = "log/0000000001.log";

fn tiny() -> Config {
    Config {
        cache_bytes: 16 << 10,
        file_bytes: 4 << 10,
        checkpoint_bytes: 8 << 10,
        checkpoint_step_bytes: 200,
        node_slots: 4,
        stride: Stride { entries: 3, bytes: 500 },
        ballast_bytes: 0,
        ..Config::default()
    }
}

/// The seeds that `MATCHPOINT_SEEDS=A..B` asks for in place of a test's usual ones.
fn chosen_seeds() -> Option<std::ops::Range<u64>> {
    let chosen = std::env::var("MATCHPOINT_SEEDS").ok()?;
    let (first, end) = chosen.split_once("..").expect("MATCHPOINT_SEEDS has the form A..B");
    Some(first.parse().unwrap()..end.parse().unwrap())
}

fn open(disk: &MemoryDisk, config: Config) -> Result<(Engine, Recovery), Fault> {
    let (engine, recovery) = open_without_tallies(disk, config)?;
    crate::common::fault::unless_full(engine.begin_tombstones())?;
    Ok((engine, recovery))
}

/// As in a group whose protocol has not risen. A log that has tallies keeps them.
fn open_without_tallies(disk: &MemoryDisk, config: Config) -> Result<(Engine, Recovery), Fault> {
    Engine::open(Arc::new(disk.clone()), config, 0x5a17)
}

/// The entry at `vlsn` in a log where every entry is a batch, and each batch one revision.
fn puts(term: u64, vlsn: u64, pairs: &[(&[u8], &[u8])]) -> Entry {
    let mut batch = BatchBuilder::new(vlsn + 1, 0);
    let meta = Meta { revision: vlsn + 2, ..Meta::default() };
    for (key, value) in pairs {
        batch.push(Record::Put { database: DATABASE, key, value, meta });
    }
    Entry::new(EntryId::new(term, vlsn), EntryKind::Batch, batch.finish())
}

fn put(term: u64, vlsn: u64, key: &str, value: &str) -> Entry {
    puts(term, vlsn, &[(key.as_bytes(), value.as_bytes())])
}

fn append_durably(engine: &Engine, entries: impl IntoIterator<Item = Entry>) {
    for entry in entries {
        engine.append(&entry).unwrap();
    }
    engine.sync_through(engine.end()).unwrap();
    engine.write_commit_marker().unwrap();
}

fn entries(engine: &Engine) -> Vec<Entry> {
    let mut all = Vec::<Entry>::new();
    let mut bookmark = Bookmark::default();
    loop {
        let next = Vlsn::after(all.last().map(|entry| entry.id.vlsn));
        let more = engine.read(next..Vlsn(u64::MAX), 700, &mut bookmark).unwrap();
        if more.is_empty() {
            return all;
        }
        all.extend(more);
    }
}

fn ids(engine: &Engine) -> Vec<(u64, u64)> {
    entries(engine).iter().map(|entry| (entry.id.term.0, entry.id.vlsn.0)).collect()
}

fn apply_through(engine: &Engine, last: u64) -> Result<(), Fault> {
    loop {
        let next = Vlsn::after(engine.view().applied().entry.map(|id| id.vlsn));
        if next.0 > last {
            return Ok(());
        }
        engine.apply(&engine.read(next..Vlsn(last + 1), 1 << 16, &mut Bookmark::default())?)?;
    }
}

/// Does all that the engine asks for, as the only member of its group.
fn settle(engine: &Engine) {
    settle_with(engine, Some(Vlsn(u64::MAX)));
}

fn settle_with(engine: &Engine, held_by_all: Option<Vlsn>) {
    for _ in 0..10_000 {
        let report = engine.maintain(held_by_all).unwrap();
        report.purge.inspect(|&id| engine.purge(id).unwrap());
        match report.work {
            Some(Work::Checkpoint) => while !engine.checkpoint_step().unwrap() {},
            Some(Work::Sweep) => _ = engine.cleaner_step().unwrap(),
            None if report.purge.is_none()
                && report.deleted.is_empty()
                && engine.maintain(None).unwrap().work.is_none() =>
            {
                return;
            }
            None => {}
        }
    }
    panic!("maintenance never ends");
}

/// Appends and applies one batch, whose records get the next revision.
fn commit<'a>(engine: &Engine, records: impl FnOnce(u64) -> Vec<Record<'a>>) {
    let applied = engine.view().applied().clone();
    let mut batch = BatchBuilder::new(applied.batch + 1, applied.time_ms + 10);
    records(applied.revision + 1).into_iter().for_each(|record| batch.push(record));
    let vlsn = Vlsn::after(applied.entry.map(|id| id.vlsn)).0;
    append_durably(engine, [Entry::new(EntryId::new(1, vlsn), EntryKind::Batch, batch.finish())]);
    apply_through(engine, vlsn).unwrap();
}

fn write(engine: &Engine, keys: impl IntoIterator<Item = u64>, value: &[u8]) {
    let keys: Vec<_> = keys.into_iter().map(|key| format!("{key:08}")).collect();
    let put = |key, revision| Record::Put {
        database: DATABASE,
        key,
        value,
        meta: Meta { revision, ..Meta::default() },
    };
    commit(engine, |revision| keys.iter().map(|key| put(key.as_bytes(), revision)).collect());
}

fn compact(engine: &Engine) {
    let time_ms = engine.view().applied().time_ms;
    commit(engine, |next| vec![Record::Horizon { revision: next - 1, time_ms }]);
}

fn get(engine: &Engine, key: &str) -> Result<Option<String>, Fault> {
    let view = engine.view();
    let value =
        view.get(DATABASE, key.as_bytes(), u64::MAX)?.map(|version| view.value(&version)).transpose()?;
    Ok(value.map(|value| String::from_utf8(value.to_vec()).unwrap()))
}
