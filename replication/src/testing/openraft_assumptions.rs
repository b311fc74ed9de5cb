//! What Matchpoint relies on in openraft, beyond what openraft promises.
//!
//! A new version can change any of this and still compile. So each test runs the real openraft on our storage, with
//! the test in the place of the other member. docs/architecture/openraft.md says what would break.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, Stream, StreamExt};
use matchpoint_engine::disk::MemoryDisk;
use matchpoint_engine::{
    BatchBuilder, DataDirectory, DatabaseId, Engine, Entry, EntryKind, Identity, Meta, Record, Vote,
};
use matchpoint_vlsn::{EntryId, NodeId, Term};
use openraft::async_runtime::WatchReceiver;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError};
use openraft::network::{
    Backoff, NetBackoff, NetSnapshot, NetStreamAppend, NetTransferLeader, NetVote, RPCOption,
};
use openraft::raft::{
    AppendError, SnapshotResponse, TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{RaftLogReader, RaftNetworkFactory, ReadPolicy};
use tokio::sync::{mpsc, oneshot};

use crate::config::Timers;
use crate::feeder::probe::{SyncupResult, conflict_with_hint};
use crate::raft::members::{MemberRecord, encode_membership};
use crate::raft::purge::request_purge;
use crate::raft::settings::raft_config;
use crate::raft::storage::{LogStore, RaftSnapshot, StateMachine, Store};
use crate::raft::types::{
    ChangeMembers, Data, Raft, RaftVote, Runtime, Types, entry_id, raft_entry, raft_id, raft_vote,
    stored_vote,
};
use crate::raft::wire::{AppendRequest, HintedResult};
use crate::runtime::events::Events;
use crate::runtime::host::{Connection, Host, Listener};
use crate::runtime::tasks::Tasks;
use crate::testing::fixtures::{fresh, members};

const OWN: u64 = 1;
const OTHER: u64 = 2;
/// So long that none of openraft's timers fires, unless a test waits for it.
const HEARTBEAT: Duration = Duration::from_secs(60);
const PATIENCE: Duration = Duration::from_secs(180);

/// Runs disk jobs on the calling thread, so that a test sees all their allocations and can tell when nothing runs.
struct OneThread;

impl Host for OneThread {
    fn listen<'a>(&'a self, _: &'a str) -> BoxFuture<'a, io::Result<Listener>> {
        unreachable!("openraft has no sockets of its own")
    }

    fn connect<'a>(&'a self, _: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Connection>>> {
        unreachable!("openraft has no sockets of its own")
    }

    fn offload(&self, job: Box<dyn FnOnce() + Send>) {
        job();
    }

    fn random(&self) -> u64 {
        1
    }

    fn wall_time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH
    }
}

type Reply<T> = Result<T, RPCError<Types>>;
/// A message to the other member, and the way to answer it.
type Sent = (AppendRequest, oneshot::Sender<HintedResult>);

/// The other member. It grants every vote, and leaves the other messages to the test.
#[derive(Clone)]
struct FakePeer {
    sent: mpsc::Sender<Sent>,
    heartbeats: mpsc::Sender<Sent>,
}

impl RaftNetworkFactory<Types> for FakePeer {
    type Network = Self;

    async fn new_client(&mut self, _: u64, _: &MemberRecord) -> Self {
        self.clone()
    }

    async fn new_heartbeat_client(&mut self, _: u64, _: &MemberRecord) -> Self {
        Self { sent: self.heartbeats.clone(), ..self.clone() }
    }
}

impl FakePeer {
    async fn answer(&self, request: AppendRequest) -> Reply<HintedResult> {
        let (answer, answered) = oneshot::channel();
        if self.sent.send((request, answer)).await.is_ok()
            && let Ok(result) = answered.await
        {
            return Ok(result);
        }
        std::future::pending().await
    }
}

impl NetStreamAppend<Types> for FakePeer {
    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Reply<BoxStream<'s, Reply<HintedResult>>>>
    where
        S: Stream<Item = AppendRequest> + Send + Unpin + 'static,
    {
        let peer = &*self;
        std::future::ready(Ok(requests.map(|request| peer.answer(request)).buffered(8).boxed())).boxed()
    }
}

impl NetVote<Types> for FakePeer {
    async fn vote(&mut self, request: VoteRequest<Types>, _: RPCOption) -> Reply<VoteResponse<Types>> {
        Ok(VoteResponse::new(request.vote, None, true))
    }
}

impl NetSnapshot<Types> for FakePeer {
    type SnapshotData = ();

    async fn full_snapshot(
        &mut self,
        _: RaftVote,
        _: RaftSnapshot,
        _: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        unreachable!("nothing is purged")
    }
}

impl NetTransferLeader<Types> for FakePeer {
    async fn transfer_leader(
        &mut self,
        _: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Reply<TransferLeaderResponse<Types>> {
        unreachable!("openraft's transfer is not used")
    }
}

impl NetBackoff<Types> for FakePeer {
    fn backoff(&self) -> Option<Backoff> {
        None
    }
}

fn blank(vlsn: u64) -> Entry {
    Entry::new(EntryId::new(1, vlsn), EntryKind::Blank, Default::default())
}

fn other_as_master() -> RaftVote {
    raft_vote(Vote { term: Term(1), candidate: NodeId(OTHER), elected: true })
}

/// From the other member, as master of term 1.
fn append(previous: u64, entries: impl IntoIterator<Item = Entry>) -> AppendRequest {
    AppendRequest {
        vote: other_as_master(),
        prev_log_id: Some(raft_id(EntryId::new(1, previous))),
        leader_commit: None,
        entries: entries.into_iter().map(|entry| raft_entry(entry).unwrap()).collect(),
    }
}

/// One of two voters, with `entries` from the other's term 1 on its disk. Nothing syncs later appends unless the test
/// has that done.
struct Subject {
    raft: Raft,
    store: Arc<Store>,
    sent: mpsc::Receiver<Sent>,
    heartbeats: mpsc::Receiver<Sent>,
}

impl Subject {
    async fn start(entries: impl IntoIterator<Item = Entry>) -> Self {
        let (directory, _) = DataDirectory::lock(Arc::new(MemoryDisk::default())).unwrap();
        let uncached = matchpoint_engine::Config { cache_bytes: 0, ..Default::default() };
        let (engine, _) = Engine::open(directory.disk().clone(), uncached, 1).unwrap();
        let voters = encode_membership(&members(&[OWN, OTHER], &[]));
        let first = Entry::new(EntryId::new(0, 0), EntryKind::Membership, voters);
        for entry in [first].into_iter().chain(entries) {
            engine.sync_through(engine.append(&entry).unwrap()).unwrap();
        }
        let identity = Identity { vote: Some(stored_vote(other_as_master())), ..fresh(OWN) };
        let store = Store::new(
            directory,
            identity,
            engine,
            Arc::new(OneThread),
            Tasks::default(),
            Events::channel().0,
        );
        let settings = raft_config(Timers::from_heartbeat(HEARTBEAT)).unwrap();
        let (to_test, sent) = mpsc::channel(1);
        let (heartbeats_to_test, heartbeats) = mpsc::channel(1);
        let peer = FakePeer { sent: to_test, heartbeats: heartbeats_to_test };
        let (log, machine) = (LogStore::new(store.clone()), StateMachine::new(store.clone()));
        let raft = Raft::new(OWN, settings.into(), peer, log, machine).await.unwrap();
        Self { raft, store, sent, heartbeats }
    }

    /// Has it elected in term 2, and returns its first probe of the other member's log.
    async fn elect(&mut self) -> Sent {
        self.store.start_background_work();
        self.lift_lease().await;
        self.raft.trigger().elect(false).await.unwrap();
        self.sent.recv().await.unwrap()
    }

    /// Has it append a batch, and returns the message that carries that. Messages without entries are answered.
    async fn write(&mut self, sequence: u64) -> Sent {
        let mut batch = BatchBuilder::new(sequence, 0);
        batch.push(Record::Horizon { revision: 1, time_ms: 0 });
        self.raft.write(Data { payload: batch.finish(), lsn: None, appended: None }).await.unwrap();
        loop {
            let sent = self.sent.recv().await.unwrap();
            if !sent.0.entries.is_empty() {
                return sent;
            }
            acknowledge(sent);
        }
    }

    async fn lift_lease(&self) {
        let to_itself = TransferLeaderRequest::new(other_as_master(), OTHER, None);
        self.raft.handle_transfer_leader(to_itself).await.unwrap().unwrap();
    }
}

fn acknowledge((request, answer): Sent) {
    answer.send(Ok(request.entries.last().map(|entry| entry.log_id).or(request.prev_log_id))).unwrap();
}

/// Its clock moves only when every task waits.
fn paused_runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap()
}

fn run(test: impl Future<Output = ()>) {
    let runtime = paused_runtime();
    let limited = async { tokio::time::timeout(PATIENCE, test).await };
    runtime
        .block_on(Runtime::scope(1, Box::pin(limited)))
        .expect("openraft did not do what the test waits for");
}

/// Returns once every other task waits, because only then does the clock move.
async fn quiesce() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

/// Whether `future` still waits when nothing else can happen.
async fn is_stuck(future: impl Future) -> bool {
    tokio::select! {
        biased;
        _ = future => false,
        () = quiesce() => true,
    }
}

#[test]
fn the_answers_that_a_feeder_makes_up_confirm_no_read() {
    run(async {
        let mut subject = Subject::start((1..=1000).map(blank)).await;
        let first = subject.elect().await;
        let raft = subject.raft.clone();
        let mut read = pin!(raft.get_read_linearizer(ReadPolicy::ReadIndex));
        assert!(is_stuck(&mut read).await);

        // The first probe is older than the read. The answer to the second would confirm it, if that counted.
        let mut probe = first;
        for matchpoint in [600, 300].map(|vlsn| EntryId::new(1, vlsn)) {
            let known = SyncupResult { matchpoint: Some(matchpoint.vlsn), is_in_later_term: false };
            let lacking = known.local_conflict(probe.0.prev_log_id.map(entry_id)).unwrap();
            probe.1.send(Err(conflict_with_hint(EntryId::new(1, lacking.0), Some(matchpoint)))).unwrap();
            assert!(is_stuck(&mut read).await, "an answer that no replica gave has confirmed a read");
            probe = subject.sent.recv().await.unwrap();
            assert_eq!(probe.0.prev_log_id, Some(raft_id(matchpoint)), "the hint did not end the search");
        }
        assert_eq!(raft.metrics().borrow_watched().replication.as_ref().unwrap()[&OTHER], None);

        acknowledge(probe);
        assert!(read.await.is_ok(), "the replica's own answer confirms the read");
    });
}

#[test]
fn a_late_match_does_not_count_as_the_answer_to_a_later_request() {
    run(async {
        let mut subject = Subject::start([blank(1)]).await;
        acknowledge(subject.elect().await);
        quiesce().await;
        let (first, second) = (subject.write(1).await, subject.write(2).await);
        quiesce().await;
        let raft = subject.raft.clone();
        let mut read = pin!(raft.get_read_linearizer(ReadPolicy::ReadIndex));
        assert!(is_stuck(&mut read).await);

        // Word of the first commit is sent after the read began, and ends at the same entry as the second write.
        acknowledge(first);
        let notice = subject.sent.recv().await.unwrap();
        assert_eq!((notice.0.prev_log_id, notice.0.entries.len()), (Some(second.0.entries[0].log_id), 0));
        acknowledge(second);
        assert!(is_stuck(&mut read).await, "a reply that is older than the read has confirmed it");

        acknowledge(notice);
        acknowledge(subject.write(3).await);
        assert!(read.await.is_ok(), "a reply to a later write confirms the read");
    });
}

#[test]
fn a_new_master_has_reads_wait_for_an_entry_of_its_own_term() {
    run(async {
        let mut subject = Subject::start((1..=1000).map(blank)).await;
        let (probe, answer) = subject.elect().await;
        // A conflict shows that the replica follows this master, and commits nothing.
        answer.send(Err(AppendError::Conflict { log_id: probe.prev_log_id.unwrap(), hint: None })).unwrap();
        quiesce().await;
        let read = subject.raft.get_read_linearizer(ReadPolicy::LeaseRead).await.unwrap();
        assert_eq!(entry_id(*read.read_log_id().log_id()), EntryId::new(2, 1001));
        assert_eq!(subject.store.engine.log_state().committed, None);
    });
}

#[test]
fn a_purge_that_a_master_has_put_off_happens_once_it_is_a_replica() {
    run(async {
        let mut subject = Subject::start((1..=10).map(blank)).await;
        let commit = |id| Some(raft_id(id));
        let all = AppendRequest { leader_commit: commit(EntryId::new(1, 10)), ..append(10, []) };
        subject.raft.append_entries(all).await.unwrap().unwrap();
        let (_, answer) = subject.elect().await;
        answer.send(Err(conflict_with_hint(EntryId::new(1, 3), Some(EntryId::new(1, 2))))).unwrap();
        let _unanswered = subject.sent.recv().await.unwrap();
        let is_still_pending = async || {
            for _ in 0..3 {
                request_purge(&subject.store, &subject.raft, Some(EntryId::new(1, 5))).await;
                quiesce().await;
            }
            subject.store.engine.log_state().purged.is_none()
        };
        assert!(is_still_pending().await, "it has purged entries that are on their way to the replica");

        let first = Entry::new(EntryId::new(3, 11), EntryKind::Blank, Default::default());
        let vote = raft_vote(Vote { term: Term(3), candidate: NodeId(OTHER), elected: true });
        let takeover = AppendRequest { vote, leader_commit: commit(first.id), ..append(10, [first]) };
        subject.raft.append_entries(takeover).await.unwrap().unwrap();
        assert!(!is_still_pending().await);
    });
}

#[test]
fn a_replica_acknowledges_an_entry_only_once_it_is_synced() {
    run(async {
        let Subject { raft, store, .. } = Subject::start([blank(1)]).await;
        let mut appended = pin!(raft.append_entries(append(1, [blank(2)])));
        assert!(is_stuck(&mut appended).await, "it acknowledged an entry before the sync");
        let mut resent = pin!(raft.append_entries(append(2, [])));
        assert!(
            is_stuck(&mut resent).await,
            "a message that follows the entry acknowledged it before the sync"
        );
        store.flush_through(store.engine.entries_end()).unwrap();
        let last = Ok(Some(raft_id(EntryId::new(1, 2))));
        assert_eq!(appended.await.unwrap(), last);
        assert_eq!(resent.await.unwrap(), last);
    });
}

#[test]
fn a_transfer_from_the_master_to_itself_lifts_its_lease_and_makes_nobody_stand() {
    run(async {
        let subject = Subject::start([blank(1)]).await;
        subject.store.start_background_work();
        subject.raft.append_entries(append(1, [])).await.unwrap().unwrap();
        let would_vote = async || {
            let candidate = raft_vote(Vote { term: Term(2), candidate: NodeId(OTHER), elected: false });
            let request = VoteRequest::new(candidate, Some(raft_id(EntryId::new(1, 1))));
            subject.raft.pre_vote(request).await.unwrap().vote_granted
        };
        assert!(!would_vote().await);
        subject.lift_lease().await;
        quiesce().await;
        assert!(would_vote().await);

        tokio::time::sleep(2 * HEARTBEAT).await;
        assert_eq!(subject.raft.with_raft_state(|state| *state.vote_ref()).await.unwrap(), other_as_master());
    });
}

#[test]
fn a_change_of_members_is_answered_although_placeholders_are_applied() {
    run(async {
        let mut subject = Subject::start([blank(1)]).await;
        acknowledge(subject.elect().await);
        quiesce().await;
        let raft = subject.raft.clone();
        let unchanged = ChangeMembers::AddVoterIds([OTHER].into());
        let mut change = pin!(raft.change_membership(unchanged, true));
        while is_stuck(&mut change).await {
            acknowledge(subject.sent.recv().await.unwrap());
        }
        assert_eq!(subject.store.last_applied(), Some(EntryId::new(2, 3)));
    });
}

#[test]
fn a_candidate_that_the_master_has_named_is_spared_the_lease_and_no_other_rule() {
    run(async {
        let subject = Subject::start([blank(1)]).await;
        subject.store.start_background_work();
        subject.raft.append_entries(append(1, [])).await.unwrap().unwrap();
        let is_granted = async |term, candidate, last, is_named: bool| {
            let vote = raft_vote(Vote { term: Term(term), candidate: NodeId(candidate), elected: false });
            let own = subject.raft.with_raft_state(|state| *state.vote_ref()).await.unwrap();
            let mut request = VoteRequest::new(vote, Some(raft_id(last)));
            request.leadership_transfer_from = is_named.then_some(own);
            subject.raft.vote(request).await.unwrap().vote_granted
        };
        let (candidate, rival) = (OTHER + 1, OTHER + 2);
        let last = EntryId::new(1, 1);
        assert!(!is_granted(2, candidate, last, false).await, "the lease does not hold");
        assert!(!is_granted(2, candidate, EntryId::new(0, 0), true).await, "it voted for a shorter log");
        assert!(is_granted(2, candidate, last, true).await);
        assert!(!is_granted(2, rival, last, true).await, "it voted twice in one term");
    });
}

#[test]
fn a_reply_to_a_heartbeat_counts_as_contact_however_late_it_is_and_acknowledges_no_entry() {
    run(async {
        let mut subject = Subject::start([blank(1)]).await;
        let _unanswered = subject.elect().await;
        let raft = subject.raft.clone();
        let mut read = pin!(raft.get_read_linearizer(ReadPolicy::ReadIndex));
        assert!(is_stuck(&mut read).await);
        let (_, answer) = subject.heartbeats.recv().await.unwrap();
        tokio::time::sleep(2 * HEARTBEAT).await;
        answer.send(Ok(subject.store.engine.log_state().last.map(raft_id))).unwrap();
        assert!(read.await.is_ok());
        quiesce().await;
        assert_eq!(subject.store.engine.log_state().committed, None);
    });
}

#[test]
fn openraft_neither_stands_nor_sends_a_heartbeat_by_itself() {
    paused_runtime().block_on(Runtime::scope(
        1,
        Box::pin(async {
            let mut subject = Subject::start([blank(1)]).await;
            subject.store.start_background_work();
            tokio::time::sleep(30 * HEARTBEAT).await;
            assert_eq!(subject.store.term(), Term(1));

            subject.raft.trigger().elect(false).await.unwrap();
            acknowledge(subject.sent.recv().await.unwrap());
            tokio::time::sleep(3 * HEARTBEAT).await;
            assert!(is_stuck(subject.heartbeats.recv()).await);
            subject.raft.trigger().heartbeat().await.unwrap();
            assert!(!is_stuck(subject.heartbeats.recv()).await);
        }),
    ));
}

#[test]
fn a_backlog_is_applied_without_being_held_in_memory() {
    const ENTRIES: u64 = 128;
    const VALUE_BYTES: u64 = 256 << 10;
    let put = |vlsn| {
        let mut batch = BatchBuilder::new(vlsn, 0);
        let meta = Meta { revision: vlsn + 1, create_revision: 2, writes: vlsn, ..Meta::default() };
        batch.push(Record::Put {
            database: DatabaseId::DEFAULT,
            key: b"k",
            value: &[7; VALUE_BYTES as usize],
            meta,
        });
        Entry::new(EntryId::new(1, vlsn), EntryKind::Batch, batch.finish())
    };
    let runtime = paused_runtime();
    let Subject { raft, store, .. } =
        runtime.block_on(Runtime::scope(1, Subject::start((1..=ENTRIES).map(put))));
    let last = EntryId::new(1, ENTRIES);

    let applying = allocation_counter::measure(|| {
        runtime.block_on(async {
            let commit_all = AppendRequest { leader_commit: Some(raft_id(last)), ..append(ENTRIES, []) };
            raft.append_entries(commit_all).await.unwrap().unwrap();
            let mut applied = store.applied.subscribe();
            let done = tokio::time::timeout(PATIENCE, applied.wait_for(|id| *id == Some(last))).await;
            assert!(done.is_ok(), "the backlog was not applied: {:?}", store.tasks.halted());
        });
    });
    let reading_all = allocation_counter::measure(|| {
        runtime.block_on(LogStore::new(store.clone()).try_get_log_entries(..)).unwrap();
    });
    let backlog_bytes = ENTRIES * VALUE_BYTES;
    assert!(reading_all.bytes_max >= backlog_bytes, "the counter misses the entries that are read");
    assert!(applying.bytes_max < backlog_bytes / 4, "it held {} bytes at once", applying.bytes_max);
}
