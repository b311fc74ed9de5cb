//! [`Member`]: one node of a group, as the layers above see it.
//!
//! It holds one part from each folder and has almost no logic of its own: its methods pass each request to
//! the part that owns the state. [`startup`](crate::startup) builds it.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use matchpoint_engine::{Engine, Fault, Headroom};
use matchpoint_vlsn::{EntryId, GroupId, NodeId, Term, Vlsn};
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;
use tokio::time::error::Elapsed;

use crate::config::Timers;
use crate::election::Election;
use crate::election::disk_watch::EvaluationCounter;
use crate::election::transfer::TransferError;
use crate::feeder::Feeders;
use crate::feeder::backpressure::Backpressure;
use crate::feeder::progress::FeederProgress;
use crate::membership::Membership;
use crate::membership::changes::Change;
use crate::membership::discovery::Discovery;
use crate::membership::listing::Listed;
use crate::membership::protocol::AgreedProtocol;
use crate::proto::Denial;
use crate::proto::denial::Kind;
use crate::raft::consensus::Consensus;
use crate::raft::local::LocalNode;
use crate::raft::members::MembersExt;
use crate::raft::read_index::ReadIndex;
use crate::raft::status::{MemberStatus, Role};
use crate::repair::Repair;
use crate::repair::ledger::DamageReport;
use crate::runtime::alarms::{Alarm, AlarmChange, AlarmKind};
use crate::runtime::errors::Halt;
use crate::runtime::host::{Host, blocking};
use crate::runtime::tasks::Tasks;
use crate::transport::address_book::Route;
use crate::transport::forward::Forwarded;
use crate::transport::side_channel::SideChannel;

/// How long connections get to finish when the node stops.
const STOP_TIMEOUT: Duration = Duration::from_secs(1);

/// One node of a group. Methods that wait may wait for ever unless they say otherwise, so the caller sets the
/// time limit.
pub struct Member {
    pub(crate) local: Arc<LocalNode>,
    pub(crate) formed: OnceLock<Formed>,
    pub(crate) discovery: Arc<Discovery>,
    pub(crate) protocol: AgreedProtocol,
    pub(crate) feeders: Arc<Feeders>,
    pub(crate) backpressure: Arc<Backpressure>,
    pub(crate) repair: Arc<Repair>,
    pub(crate) evaluations: EvaluationCounter,
    pub(crate) read_index: ReadIndex,
    /// Takes this node's end of each side channel to the layer above.
    pub(crate) side_channels: mpsc::Sender<SideChannel>,
}

/// The parts that exist once the group has formed.
pub(crate) struct Formed {
    pub consensus: Arc<Consensus>,
    pub membership: Arc<Membership>,
    pub election: Arc<Election>,
}

/// This node, and its stop.
impl Member {
    pub fn id(&self) -> NodeId {
        self.local.id
    }

    pub fn name(&self) -> &str {
        self.local.name()
    }

    pub fn engine(&self) -> &Arc<Engine> {
        self.local.engine()
    }

    pub fn host(&self) -> &dyn Host {
        &**self.local.host()
    }

    /// The timers as they are now: those of the settings, or longer ones while a link is slow.
    pub fn timers(&self) -> Timers {
        self.local.timers()
    }

    /// Lengthens the limit of a wait for the group by as much as its disks and links are slow.
    #[doc(hidden)]
    pub fn stretched(&self, limit: Duration) -> Duration {
        self.local.latency().stretch(limit)
    }

    /// Waits for `work` until the [stretched](Self::stretched) `limit` has passed since `started`. Slowness that
    /// is first measured during the wait counts too.
    #[doc(hidden)]
    pub fn timeout_since<T>(
        &self,
        started: Instant,
        limit: Duration,
        work: impl Future<Output = T>,
    ) -> impl Future<Output = Result<T, Elapsed>> {
        self.local.store.latencies.timeout(started, limit, work)
    }

    /// As [`timeout_since`](Self::timeout_since), from now.
    #[doc(hidden)]
    pub fn timeout<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = T>,
    ) -> impl Future<Output = Result<T, Elapsed>> {
        self.timeout_since(Instant::now(), limit, work)
    }

    pub fn tasks(&self) -> &Tasks {
        self.local.tasks()
    }

    /// Call it before a [`stop`](Self::stop) that was asked for. A master with a successor finishes its
    /// writes.
    pub async fn prepare_to_stop(&self) {
        if let Some(formed) = self.formed.get() {
            formed.election.prepare_to_stop().await;
        }
    }

    /// Stops every task. Unless the node has halted, it leaves a checkpoint, so the next start
    /// replays nothing. Returns why the node halted, if it did. A master hands over.
    pub async fn stop(&self) -> Result<(), Halt> {
        let store = &self.local.store;
        self.tasks().cancel();
        if let Some(formed) = self.formed.get() {
            _ = formed.consensus.raft.shutdown().await;
            if self.local.status().role == Role::Master {
                formed.election.step_down(self.timers().lease).await;
            }
        }
        _ = tokio::time::timeout(STOP_TIMEOUT, self.tasks().finished()).await;
        if let Some(Halt::Shed(lacking)) = self.tasks().halted() {
            store.run(move |store| store.shed_log(lacking)).await?;
        }
        self.tasks().halted().map_or(Ok(()), Err)?;
        Ok(store.run(|store| store.engine.close()).await?)
    }

    pub(crate) fn consensus(&self) -> Option<&Consensus> {
        self.formed.get().map(|formed| &*formed.consensus)
    }

    fn route_to(&self, node: NodeId) -> Option<Route> {
        self.consensus()?.address_book.to(node)
    }
}

/// Who is master.
impl Member {
    /// This node's role, term and master, now and as they change.
    #[doc(hidden)]
    pub fn watch_status(&self) -> watch::Receiver<MemberStatus> {
        self.local.watch_status()
    }

    /// Whether this node is the master, in touch with a quorum and taking writes.
    pub fn leads(&self) -> bool {
        self.local.leads()
    }

    /// Waits for `work`, unless this node is not, or stops being, a master of `term` with a quorum.
    pub async fn while_master<T>(&self, term: Term, work: impl Future<Output = T>) -> Option<T> {
        let mut status = self.watch_status();
        let own = Some(self.id());
        tokio::select! {
            biased;
            _ = status.wait_for(|status| (status.term, status.master) != (term, own)) => None,
            output = work => Some(output),
        }
    }

    /// Has the master, which may be another node, hand over to the member `name`. Returns once that is
    /// master.
    pub async fn transfer(self: &Arc<Self>, name: &str) -> Result<(), TransferError> {
        self.formed.get().ok_or_else(TransferError::no_master)?.election.transfer(name).await
    }
}

/// Writes and reads.
impl Member {
    /// Runs the one evaluation that all writes wait for. If that takes long, a master checks its disk.
    pub async fn evaluate<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> T {
        self.evaluations.count(blocking(self.host(), job)).await
    }

    /// Appends a batch as master of `term`, and returns its id. `None` means that it is in no log.
    ///
    /// A master may refuse one proposal and accept the next, so wait for this before offering another.
    pub async fn propose(&self, term: Term, payload: Bytes) -> Option<EntryId> {
        let formed = self.formed.get().filter(|formed| !formed.election.is_paused())?;
        formed.consensus.propose(term, payload, self.timers().lease).await
    }

    /// Sends `requests` to `master`, to be acted on in `term`.
    pub fn forward(&self, master: NodeId, term: Term, requests: Vec<Bytes>) -> Forwarded {
        let store = &self.local.store;
        Forwarded::send(self.route_to(master), term, store.receipts.issue(), requests, &store.applied)
    }

    /// Opens a side channel to `node`, which may be this one. If it cannot be reached, the channel ends at
    /// once.
    #[doc(hidden)]
    pub async fn open_side_channel(&self, node: NodeId) -> SideChannel {
        if node != self.id() {
            return SideChannel::connect(self.route_to(node));
        }
        let (near, far) = SideChannel::pair();
        _ = self.side_channels.send(far).await;
        near
    }

    /// True if `id` has been applied, false if it can never be, and `None` while this node cannot tell.
    #[doc(hidden)]
    pub fn outcome_of(&self, id: EntryId) -> Option<bool> {
        self.local.store.outcome_of(id)
    }

    /// Waits until `id` is applied, or can never be, and says which.
    pub async fn commits(&self, id: EntryId) -> bool {
        self.local.store.commits(id).await
    }

    /// As master: waits until every voter has fsynced the committed entry `id`.
    pub async fn held_by_voters(&self, id: EntryId) -> Option<()> {
        self.consensus()?.wait_until_held(id, |members, node| members.votes(node)).await
    }

    /// Returns an entry that every write acknowledged before this call precedes. Its term is that of
    /// the master that a quorum has just confirmed. `None` if the node stops.
    pub async fn read_index(&self) -> Option<EntryId> {
        self.read_index.next().await
    }

    /// The last applied entry.
    pub fn applied(&self) -> Option<EntryId> {
        self.local.store.last_applied()
    }

    /// Waits until the last applied entry meets `condition`, and returns it.
    pub async fn applied_when(&self, condition: impl Fn(EntryId) -> bool) -> EntryId {
        self.local.store.applied_when(condition).await
    }

    /// The group's commit point as this node last heard it, which may be past its own log.
    pub fn group_committed(&self) -> Option<Vlsn> {
        self.consensus()?.group_committed()
    }

    /// How long ago this node logged its last batch, or else started. At least that much time has passed
    /// since a master made any batch that was applied before the call.
    pub fn since_last_batch(&self) -> Duration {
        self.local.store.last_batch_at.lock().elapsed()
    }
}

/// The group and its members.
impl Member {
    /// `None` until the group has formed.
    pub fn group(&self) -> Option<GroupId> {
        self.consensus().map(Consensus::group)
    }

    pub fn name_of(&self, node: NodeId) -> Option<String> {
        self.consensus().map(|consensus| consensus.address_book.name_of(node))
    }

    /// The protocol that the group has agreed on for good, as far as this node knows.
    pub fn protocol(&self) -> u32 {
        self.protocol.current()
    }

    /// Whether [that](Self::protocol) is `protocol` or a later one. Once it is, this call is cheap.
    pub fn has_agreed_on(&self, protocol: u32) -> bool {
        self.protocol.is_at_least(protocol)
    }

    /// The newest membership that this node knows, by id, without asking anyone.
    pub fn listed(&self) -> Vec<Listed> {
        self.formed.get().map_or_else(Vec::new, |formed| formed.membership.list_known())
    }

    /// As [`listed`](Self::listed), after asking those that it has never heard. `None` until it is in a
    /// group.
    pub async fn members(&self) -> Option<Vec<Listed>> {
        Some(self.formed.get()?.membership.list_complete().await)
    }

    /// As [`members`](Self::members), after asking each of them.
    pub async fn call_members(&self) -> Option<Vec<Listed>> {
        Some(self.formed.get()?.membership.list_with_answers().await)
    }

    /// Adds, removes, promotes or moves a member. Returns the members once the change is committed.
    pub async fn change(self: &Arc<Self>, change: Change) -> Result<Vec<Listed>, Denial> {
        let formed = self.formed.get().ok_or_else(|| Kind::Unsettled.because("it is in no group yet"))?;
        formed.membership.change(&formed.election, change).await
    }

    /// As master: the progress of each other member, by name. Empty on any other node.
    pub fn feeders(&self) -> Vec<FeederProgress> {
        self.consensus().map_or_else(Vec::new, |consensus| self.feeders.progress(consensus))
    }

    /// As master: the names of the voters that do not answer heartbeats, or take no entries.
    pub fn absent_voters(&self) -> Vec<String> {
        self.consensus().map_or_else(Vec::new, |consensus| self.feeders.absent_voters(consensus))
    }

    /// As master: what this node and enough replicas for a majority can all take, and the horizon that
    /// any member needs.
    #[doc(hidden)]
    pub fn group_headroom(&self) -> Headroom {
        match self.consensus() {
            Some(consensus) => self.feeders.group_headroom(consensus),
            None => self.engine().headroom(),
        }
    }
}

/// Puts that do not fit. The master's throttle reports them.
impl Member {
    /// A put of `bytes` has to wait for the cleaner.
    #[doc(hidden)]
    pub fn note_put_waits(&self, bytes: u64) {
        self.feeders.shortages.note_wait(bytes);
    }

    /// Puts of `bytes` in all have been taken.
    #[doc(hidden)]
    pub fn note_puts_taken(&self, bytes: u64) {
        self.feeders.shortages.note_progress(bytes);
    }

    /// A write of `bytes` does not fit, and the cleaner cannot help. Raises the alarm and returns the text of
    /// the refusal. `None` if the write should wait, because this master hands over to one with room.
    #[doc(hidden)]
    pub fn refuse_for_room(&self, bytes: u64) -> Option<String> {
        self.feeders.refuse_for_room(self.consensus()?, bytes)
    }

    /// While the group refuses puts for lack of room: the size of the largest that it has refused.
    #[doc(hidden)]
    pub fn refused_bytes(&self) -> Option<u64> {
        self.feeders.shortages.wanted_bytes()
    }

    /// The members whose full disks this node has an alarm for.
    #[doc(hidden)]
    pub fn full_members(&self) -> Vec<NodeId> {
        self.feeders.shortages.full_members(self.id())
    }
}

/// Room on the volumes.
impl Member {
    /// Measures the volume again, if writes of this size must not be accepted on the last measurement.
    #[doc(hidden)]
    pub async fn measure_for(&self, bytes: u64) -> Result<(), Halt> {
        Ok(self.local.store.measure_for(bytes).await?)
    }

    /// As master: the room that `batch` needs with its changes to the tree, if this node's volume lacks it, or
    /// those of too many replicas do.
    #[doc(hidden)]
    pub async fn lacks_room_for(&self, batch: &Bytes) -> Result<Option<u64>, Halt> {
        let Some(consensus) = self.consensus() else { return Ok(None) };
        let room_bytes = self.feeders.group_room_bytes(consensus);
        let needed_bytes = self.local.store.needed_by(std::slice::from_ref(batch), room_bytes).await?;
        Ok((needed_bytes > room_bytes).then_some(needed_bytes))
    }

    /// Hands the appended entries to the operating system. Waits for room if the volume is full.
    #[doc(hidden)]
    pub async fn write_entries(&self) -> Result<(), Halt> {
        Ok(self.local.store.run_with_room(|store| store.engine.write()).await?)
    }

    /// Makes the appended entries durable. Waits for room if the volume is full.
    #[doc(hidden)]
    pub async fn sync_entries(&self) -> Result<(), Halt> {
        let end = self.engine().entries_end();
        Ok(self.local.store.run_with_room(move |store| store.engine.sync_through(end).map(drop)).await?)
    }
}

/// The health of this node's data.
impl Member {
    /// What an operator has to know of this node's data.
    pub fn alarms(&self) -> Vec<String> {
        self.raised_alarms().into_iter().map(|alarm| alarm.text).collect()
    }

    /// The alarms that stand, each with its kind.
    #[doc(hidden)]
    pub fn raised_alarms(&self) -> Vec<Alarm> {
        self.local.alarms().list()
    }

    /// The start and the end of every alarm, for the journal. Only the first call gets them.
    #[doc(hidden)]
    pub fn take_alarm_changes(&self) -> Option<mpsc::Receiver<AlarmChange>> {
        self.local.alarms().take_changes()
    }

    /// Whether this node has found damage, or contents that differ from another member's.
    pub fn is_unsound(&self) -> bool {
        self.raised_alarms().iter().any(|alarm| alarm.kind != AlarmKind::NoSpace)
    }

    /// What to tell the caller of a request that has met `fault`. `None` unless it is damage that has left the
    /// node running, and that the node tries to repair.
    #[doc(hidden)]
    pub fn describe_damage(&self, fault: &Fault) -> Option<DamageReport> {
        self.repair.describe_damage(fault)
    }

    /// Whether the node knows of a damaged value that no member has given it a copy of.
    #[doc(hidden)]
    pub fn has_unrestored_values(&self) -> bool {
        self.repair.has_unrestored_values()
    }

    /// Whether this replica has fallen behind because its disk is full.
    #[doc(hidden)]
    pub fn is_out_of_space(&self) -> bool {
        self.backpressure.is_out_of_space()
    }

    /// Whether it has fallen behind because it needs damaged data to apply an entry.
    #[doc(hidden)]
    pub fn is_held_up_by_damage(&self) -> bool {
        self.local.is_held_up_by_damage()
    }

    /// Whether it is receiving a network restore.
    pub fn is_restoring(&self) -> bool {
        self.repair.restore.is_restoring()
    }

    /// Whether its copy may show the group as it was long ago: it is being fed from the start, or has left the
    /// group's history.
    pub fn is_replaying(&self) -> bool {
        self.local.status().role == Role::Joining || !self.local.store.has_whole_log() || self.has_only_copy()
    }

    /// Whether it has committed entries that the master lacks, and so takes no part in its group.
    #[doc(hidden)]
    pub fn has_only_copy(&self) -> bool {
        self.local.store.has_only_copy()
    }
}

/// The names that an earlier release gave some of the methods above.
impl Member {
    #[doc(hidden)]
    pub fn standing(&self) -> watch::Receiver<MemberStatus> {
        self.watch_status()
    }

    #[doc(hidden)]
    pub async fn consult(&self, node: NodeId) -> SideChannel {
        self.open_side_channel(node).await
    }

    #[doc(hidden)]
    pub fn fate_of(&self, id: EntryId) -> Option<bool> {
        self.outcome_of(id)
    }

    #[doc(hidden)]
    pub fn group_room(&self) -> Headroom {
        self.group_headroom()
    }

    #[doc(hidden)]
    pub fn is_crowded(&self) -> bool {
        self.is_out_of_space()
    }
}
