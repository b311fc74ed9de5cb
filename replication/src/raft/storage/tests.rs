use std::io;
use std::sync::Arc;

use futures_util::FutureExt;
use matchpoint_engine::disk::MemoryDisk;
use matchpoint_engine::{Config, DataDirectory, Engine, Entry, EntryKind, Identity, Vote};
use matchpoint_vlsn::{EntryId, NodeId, Term};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::type_config::TypeConfigExt;
use openraft::{RaftLogReader, StorageError};
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::*;
use crate::raft::types::{RaftEntry, Runtime, raft_entry, raft_id, raft_vote};
use crate::runtime::os_host::OsHost;

fn open(disk: &MemoryDisk, config: Config) -> Arc<Store> {
    let (directory, identity) = DataDirectory::lock(Arc::new(disk.clone())).unwrap();
    let identity = identity.unwrap_or(Identity::new(NodeId(1), "n1".into()));
    let (engine, _) = Engine::open(directory.disk().clone(), config, 1).unwrap();
    let store =
        Store::new(directory, identity, engine, Arc::new(OsHost), Tasks::default(), Events::channel().0);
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

/// Every case but `transfer_snapshot`: a network restore does not go through `install_snapshot`.
async fn run_suite(config: Config) -> Result<(), io::Error> {
    macro_rules! run {
        ($($case:ident)*) => {$(
            let ((), log, machine) = Builder(config.clone()).build().await.unwrap();
            Runtime::scope(1, Box::pin(Suite::<Types, LogStore, StateMachine, Builder, ()>::$case(log, machine))).await?;
        )*};
    }
    run! {
        last_membership_in_log_initial last_membership_in_log last_membership_in_log_multi_step
        get_membership_initial get_membership_from_log_and_empty_sm get_membership_from_empty_log_and_sm
        get_membership_from_log_le_sm_last_applied get_membership_from_log_gt_sm_last_applied_1
        get_membership_from_log_gt_sm_last_applied_2 get_initial_state_without_init
        get_initial_state_membership_from_empty_log_and_sm
        get_initial_state_membership_from_sm_inlog_is_smaller
        get_initial_state_membership_from_log_insm_is_smaller get_initial_state_with_state
        get_initial_state_last_log_gt_sm get_initial_state_last_log_lt_sm
        get_initial_state_inverted_log_order get_initial_state_conflict_at_same_index
        get_initial_state_log_ids get_initial_state_re_apply_committed save_vote get_log_entries
        limited_get_log_entries leader_bounded_stream entries_stream try_get_log_entry
        log_reader_reads_new_entries initial_logs get_log_state get_log_id last_id_in_log last_applied_state
        purge_logs_upto_0 purge_logs_upto_5 purge_logs_upto_20 delete_logs_after_11 delete_logs_after_5
        delete_logs_after_0 delete_logs_after_none append_to_log snapshot_meta snapshot_meta_optional
        apply_single apply_multiple
    }
    Ok(())
}

#[tokio::test]
async fn openrafts_storage_suite_passes_from_memory_and_from_files() {
    let from_files = Config { cache_bytes: 0, file_bytes: 200, ..Config::default() };
    let (in_memory, on_disk) = tokio::join!(run_suite(Config::default()), run_suite(from_files));
    in_memory.and(on_disk).unwrap();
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
async fn nothing_is_acknowledged_past_a_damaged_entry_until_it_is_committed_or_replaced() {
    let store = open(&MemoryDisk::default(), Config::default());
    let mut log = LogStore::new(store.clone());
    log.append(blanks(1, 0..6), IOFlushed::noop()).await.unwrap();
    store.damaged_entries.lock().insert(Lsn(0), (Vlsn(2), EntryId::new(1, 3)));
    assert!(store.check_acknowledgement(|_| true).is_err());
    // A master that lacks the entry will roll it back, and counts nothing on it.
    assert_eq!(store.check_acknowledgement(|id| id.vlsn < Vlsn(2)), Ok(()));

    store.engine.commit(Vlsn(2));
    assert_eq!(store.first_damaged_uncommitted(), Some(EntryId::new(1, 3)));
    log.truncate_after(Some(raft_id(EntryId::new(1, 2)))).await.unwrap();
    log.append(blanks(2, 3..6), IOFlushed::noop()).await.unwrap();
    assert_eq!(store.check_acknowledgement(|_| true), Ok(()));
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

/// The peer server runs such jobs in the task of one request, where tokio would swallow the panic.
#[tokio::test]
async fn a_panic_in_a_storage_job_halts_the_node_whoever_asked_for_it() {
    let store = open(&MemoryDisk::default(), Config::default());
    let asking = store.clone();
    let request = tokio::spawn(async move { asking.run::<()>(|_| panic!("it broke")).await });
    assert!(request.await.unwrap_err().is_panic());
    let cause = store.tasks.halted().map(|halt| halt.to_string());
    assert_eq!(cause.as_deref(), Some("internal error: the storage task panicked: it broke"));
}

#[tokio::test]
async fn a_panic_in_an_append_halts_the_node() {
    let store = open(&MemoryDisk::default(), Config::default());
    let mut log = LogStore::new(store.clone());
    let entries = std::iter::from_fn(|| panic!("it broke"));
    let core = tokio::spawn(async move { log.append(entries, IOFlushed::noop()).await });
    assert!(core.await.unwrap_err().is_panic());
    let cause = store.tasks.halted().map(|halt| halt.to_string());
    assert_eq!(cause.as_deref(), Some("internal error: the storage task panicked: it broke"));
}

#[test]
fn a_proposer_is_told_that_its_entry_is_in_no_log_only_when_that_is_certain() {
    use tokio::sync::oneshot::error::TryRecvError;

    let id = EntryId::new(1, 1);
    let report_after = |append: fn() -> Result<(), Fault>| {
        let (proposer, mut report) = tokio::sync::oneshot::channel();
        let attempt = std::panic::AssertUnwindSafe(|| log::append_and_report(id, Some(proposer), append));
        _ = std::panic::catch_unwind(attempt);
        report.try_recv()
    };
    assert_eq!(report_after(|| Ok(())), Ok(id));
    assert_eq!(
        report_after(|| Err(Fault::Integrity("it is out of order".into()))),
        Err(TryRecvError::Closed)
    );
    assert_eq!(report_after(|| panic!("it broke")), Err(TryRecvError::Empty));
}
