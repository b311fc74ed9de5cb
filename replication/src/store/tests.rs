use std::sync::Arc;

use futures_util::FutureExt;
use matchpoint_engine::disk::MemoryDisk;
use matchpoint_engine::{Config, DataDirectory, Engine, Entry, EntryKind, Identity, Vote};
use matchpoint_vlsn::{EntryId, NodeId, Term};
use openraft::storage::{IOFlushed, RaftLogStorage, RaftStateMachine};
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::type_config::TypeConfigExt;
use openraft::{RaftLogReader, RaftSnapshotBuilder, StorageError};
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::*;
use crate::OsHost;
use crate::types::{RaftEntry, Runtime, entry_id, raft_entry, raft_id, raft_vote};

fn open(disk: &MemoryDisk, config: Config) -> Arc<Store> {
    let (directory, identity) = DataDirectory::lock(Arc::new(disk.clone())).unwrap();
    let identity =
        identity.unwrap_or(Identity { node: NodeId(1), name: "n1".into(), charter: None, vote: None });
    let (engine, _) = Engine::open(directory.disk().clone(), config, 1).unwrap();
    let store =
        Store::new((directory, identity), engine, Arc::new(OsHost), Tasks::default(), Events::channel().0);
    store.update_identity(|_| {}).unwrap();
    store
}

fn blanks(term: u64, vlsns: std::ops::Range<u64>) -> Vec<RaftEntry> {
    let blank = |vlsn| Entry::new(EntryId::new(term, vlsn), EntryKind::Blank, Default::default());
    vlsns.map(|vlsn| raft_entry(blank(vlsn)).unwrap()).collect()
}

struct Builder(Config);

impl StoreBuilder<Types, LogStore, StateMachine> for Builder {
    async fn build(&self) -> Result<((), LogStore, StateMachine), StorageError<Types>> {
        let store = open(&MemoryDisk::default(), self.0.clone());
        store.start_background_work();
        Ok(((), LogStore::new(store.clone()), StateMachine::new(store)))
    }
}

#[tokio::test]
async fn openrafts_storage_suite_passes_from_memory_and_from_files() {
    let from_files = Config { cache_bytes: 0, file_bytes: 200, ..Config::default() };
    let suite = |config| Runtime::scope(1, Suite::test_all(Builder(config)));
    tokio::try_join!(suite(Config::default()), suite(from_files)).unwrap();
}

#[tokio::test]
async fn a_saved_vote_means_that_earlier_appends_are_durable() {
    let disk = MemoryDisk::default();
    let mut log = LogStore::new(open(&disk, Config::default()));
    log.append(blanks(1, 0..3), IOFlushed::noop()).await.unwrap();
    let vote = raft_vote(Vote { term: Term(2), candidate: NodeId(5), elected: false });
    log.save_vote(&vote).await.unwrap();

    for seed in 0..20 {
        let disk = disk.after_power_loss(&mut StdRng::seed_from_u64(seed));
        let mut log = LogStore::new(open(&disk, Config::default()));
        assert_eq!(log.read_vote().await.unwrap(), Some(vote));
        assert_eq!(log.try_get_log_entries(..).await.unwrap().len(), 3);
    }
}

#[tokio::test]
async fn an_append_is_not_acknowledged_when_its_sync_fails_and_the_node_halts() {
    let disk = MemoryDisk::default();
    let store = open(&disk, Config::default());
    store.start_background_work();
    disk.fail_after(1);
    let (sender, receiver) = <Types as TypeConfigExt>::oneshot();
    let callback = IOFlushed::signal(sender);
    LogStore::new(store.clone()).append(blanks(1, 0..1), callback).await.unwrap();
    store.tasks.stopping().await;
    assert!(store.tasks.halted().unwrap().to_string().starts_with("cannot sync"));
    assert!(receiver.now_or_never().is_none());
}

#[tokio::test]
async fn a_feeder_that_asks_for_rolled_back_entries_gets_none_and_no_error() {
    let mut log = LogStore::new(open(&MemoryDisk::default(), Config { cache_bytes: 0, ..Config::default() }));
    log.append(blanks(1, 0..9), IOFlushed::noop()).await.unwrap();
    let mut feeder = log.get_log_reader().await;
    log.truncate_after(Some(raft_id(EntryId::new(1, 3)))).await.unwrap();
    assert_eq!(feeder.limited_get_log_entries(5, 9).await.unwrap().len(), 0);
    assert_eq!(feeder.limited_get_log_entries(2, 9).await.unwrap().len(), 2);
}

#[tokio::test]
async fn entries_after_an_installed_snapshot_are_kept_if_the_log_has_its_last_entry() {
    let mut source = StateMachine::new(open(&MemoryDisk::default(), Config::default()));
    source
        .apply(futures_util::stream::iter(blanks(1, 0..4).into_iter().map(|e| Ok((e, None)))))
        .await
        .unwrap();
    let snapshot = source.build_snapshot().await.unwrap();

    let disk = MemoryDisk::default();
    let store = open(&disk, Config::default());
    let mut log = LogStore::new(store.clone());
    log.append(blanks(1, 0..6), IOFlushed::noop()).await.unwrap();
    StateMachine::new(store.clone()).install_snapshot(&snapshot.meta, snapshot.snapshot).await.unwrap();
    log.purge(snapshot.meta.last_log_id.unwrap()).await.unwrap();
    store.flush_through(store.engine.end()).unwrap();

    let kept =
        LogStore::new(open(&disk.after_kill(), Config::default())).try_get_log_entries(..).await.unwrap();
    assert_eq!(kept.iter().map(|entry| entry_id(entry.log_id).vlsn.0).collect::<Vec<_>>(), [4, 5]);
}
