//! Makes reads linearizable with read-index rounds (Raft thesis, section 6.4), which readers share.
//!
//! A read must see every write that was acknowledged before it began, even if a new master has been elected
//! unnoticed. So a round asks the master for its commit point, and the master answers only after a quorum has
//! confirmed that it is still master. No read relies on a lease or a clock.
//!
//! A reader joins the next round to start, never one under way: that one may have begun before a write
//! that the reader knows of.
//!
//! A replica's request names the replica's term, so it counts as that replica's confirmation. If it is the
//! master's term and the two nodes are a quorum, the master needs to ask nobody else: any later master would
//! have needed the vote of one of the two.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::planted;
use matchpoint_vlsn::{EntryId, NodeId, Term};
use openraft::ReadPolicy;
use openraft::async_runtime::WatchReceiver;
use tokio::sync::{mpsc, oneshot};
use tonic::Status;

use crate::proto;
use crate::raft::consensus::Consensus;
use crate::raft::local::LocalNode;
use crate::raft::members::MembersExt;
use crate::raft::types::entry_id;
use crate::runtime::errors::Halt;
use crate::transport::connections::within;

/// Readers beyond this many wait to be queued.
const MAX_WAITING: usize = 16_384;

/// The time limit of a round, unless the lease is longer.
const ROUND_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY_DELAY: Duration = Duration::from_millis(20);

type Reader = oneshot::Sender<EntryId>;

/// The queue of readers that wait for the next round.
pub(crate) struct ReadIndex(mpsc::Sender<Reader>);

/// The other end of the queue.
pub(crate) struct Rounds(mpsc::Receiver<Reader>);

impl ReadIndex {
    pub fn new() -> (Self, Rounds) {
        let (sender, receiver) = mpsc::channel(MAX_WAITING);
        (Self(sender), Rounds(receiver))
    }

    /// Waits for the next round to succeed. `None` if the node stops.
    pub async fn next(&self) -> Option<EntryId> {
        let (reader, index) = oneshot::channel();
        self.0.send(reader).await.ok()?;
        index.await.ok()
    }
}

impl Rounds {
    /// Runs rounds while readers wait. `consensus` gives `None` until the group has formed.
    pub async fn run(
        self,
        local: Arc<LocalNode>,
        consensus: impl Fn() -> Option<Arc<Consensus>>,
    ) -> Result<(), Halt> {
        let Self(mut arrivals) = self;
        let mut status = local.watch_status();
        let mut waiting = Vec::new();
        loop {
            if waiting.is_empty() && arrivals.recv_many(&mut waiting, MAX_WAITING).await == 0 {
                return Ok(());
            }
            let master = status.borrow_and_update().master;
            let index = tokio::select! {
                biased;
                index = round(&local, consensus(), master) => index,
                _ = status.changed() => None,
            };
            if let Some(index) = index {
                waiting.drain(..).for_each(|reader| _ = reader.send(index));
                continue;
            }
            _ = tokio::time::timeout(RETRY_DELAY, status.changed()).await;
            waiting.retain(|reader| !reader.is_closed());
            assert!(waiting.len() <= MAX_WAITING, "more readers wait than a round takes");
            let free = MAX_WAITING - waiting.len();
            waiting.extend(std::iter::from_fn(|| arrivals.try_recv().ok()).take(free));
        }
    }
}

async fn round(
    local: &LocalNode,
    consensus: Option<Arc<Consensus>>,
    master: Option<NodeId>,
) -> Option<EntryId> {
    let (consensus, master) = consensus.zip(master)?;
    if master == local.id {
        return confirm(&consensus, None).await.ok();
    }
    let route = consensus.address_book.to(master)?;
    let limit = ROUND_TIMEOUT.max(local.timers().lease);
    let proto::Envelope { group, from, to } = route.envelope;
    let request = proto::ReadIndexRequest { group, from, to, term: Some(local.store.term().0) };
    within(limit, route.connections().control.read_index(request)).await.ok().map(EntryId::from)
}

/// Runs a round as the master. The `witness` is the replica that asks, with its term.
pub(crate) async fn confirm(
    consensus: &Consensus,
    witness: Option<(NodeId, Term)>,
) -> Result<EntryId, Status> {
    // `LeaseRead` is the only way to get openraft's commit point without a round. The witness makes the
    // read safe, not the lease.
    if let Some((replica, term)) = witness
        && let Ok(index) = commit_point(consensus, ReadPolicy::LeaseRead).await
        && index.term == term
    {
        let metrics = consensus.raft.metrics();
        let now = metrics.borrow_watched();
        let confirmed = [consensus.address_book.own, replica];
        let is_enough = now.membership_config.membership().has_quorum(|node| confirmed.contains(&node))
            || planted!(TrustAnyWitness);
        if Term(now.current_term) == term && is_enough {
            return Ok(index);
        }
    }
    commit_point(consensus, ReadPolicy::ReadIndex).await
}

/// The result has the master's own term, even before any entry of that term has committed.
async fn commit_point(consensus: &Consensus, policy: ReadPolicy) -> Result<EntryId, Status> {
    let linearizer = consensus.raft.get_read_linearizer(policy).await;
    Ok(entry_id(*linearizer.map_err(|error| Status::unavailable(error.to_string()))?.read_log_id().log_id()))
}
