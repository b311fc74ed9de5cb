//! The running openraft instance of a formed group, and questions about its state.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matchpoint_engine::Mark;
use matchpoint_vlsn::{EntryId, GroupId, NodeId, Term, Vlsn};
use openraft::async_runtime::WatchReceiver;
use openraft::network::NetSnapshot;
use openraft::{Instant as _, RaftNetworkFactory};
use tokio::sync::oneshot;

use crate::raft::local::LocalNode;
use crate::raft::members::MembersExt;
use crate::raft::storage::{LogStore, StateMachine};
use crate::raft::types::{Data, Members, Raft, Runtime, Types, entry_id};
use crate::runtime::errors::Halt;
use crate::transport::address_book::AddressBook;

pub(crate) struct Consensus {
    pub raft: Raft,
    pub address_book: AddressBook,
}

impl Consensus {
    pub async fn start(
        local: &LocalNode,
        config: openraft::Config,
        address_book: AddressBook,
        network: impl RaftNetworkFactory<Types, Network: NetSnapshot<Types, SnapshotData = ()>>,
    ) -> Result<Self, Halt> {
        let log = LogStore::new(local.store.clone());
        let machine = StateMachine::new(local.store.clone());
        let starting = Raft::new(local.id.0, Arc::new(config), network, log, machine);
        let raft = Runtime::scope(local.host().random(), starting).await;
        let raft = raft.map_err(|fatal| Halt::Internal(format!("consensus did not start: {fatal}")))?;
        Ok(Self { raft, address_book })
    }

    pub fn group(&self) -> GroupId {
        self.address_book.group
    }

    /// The newest membership in the log, committed or not.
    pub fn members(&self) -> Members {
        self.raft.metrics().borrow_watched().membership_config.membership().clone()
    }

    /// The group's commit point as this node last heard it, which may be past its own log.
    pub fn group_committed(&self) -> Option<Vlsn> {
        self.raft.metrics().borrow_watched().cluster_committed.map(|id| Vlsn(id.index))
    }

    /// The last entry that each member, this one included, has acknowledged. `None` unless this node is
    /// master.
    pub fn matched(&self) -> Option<BTreeMap<NodeId, Option<Vlsn>>> {
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow_watched();
        let matched = metrics.replication.as_ref()?.iter();
        Some(matched.map(|(&node, last)| (NodeId(node), last.map(|id| Vlsn(id.index)))).collect())
    }

    /// As master: waits until every member that is `wanted` has fsynced `id`. The caller sets the time limit.
    ///
    /// `None` if this node is not the master, or stops being it.
    pub async fn wait_until_held(
        &self,
        id: EntryId,
        wanted: impl Fn(&Members, NodeId) -> bool,
    ) -> Option<()> {
        let mut metrics = self.raft.metrics();
        loop {
            {
                let metrics = metrics.borrow_watched();
                let matched = metrics.replication.as_ref()?;
                let members = metrics.membership_config.membership();
                let holds = |node| matched.get(node).is_some_and(|last| last.map(entry_id) >= Some(id));
                let nodes = members.nodes().map(|(node, _)| node);
                if nodes.filter(|&&node| wanted(members, NodeId(node))).all(holds) {
                    return Some(());
                }
            }
            metrics.changed().await.ok()?;
        }
    }

    /// As master: whether a quorum has answered within `lease`, or this node is one by itself.
    fn has_quorum_within(&self, lease: Duration) -> bool {
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow_watched();
        metrics.last_quorum_acked.is_some_and(|at| at.into_inner().elapsed() < lease)
            || metrics.membership_config.membership().has_quorum(|node| node == self.address_book.own)
    }

    /// Appends a batch as master of `term`, and returns its id. `None` means that it is in no log.
    ///
    /// A master that has had no quorum for a `lease` appends nothing, since the outcome would long stay unknown.
    pub async fn propose(&self, term: Term, payload: Bytes, lease: Duration) -> Option<EntryId> {
        if !self.has_quorum_within(lease) {
            tracing::debug!(mark = Mark::ProposalRefused.name(), "proposal: no quorum in term {term}");
            return None;
        }
        let (appended, report) = oneshot::channel();
        let data = Data { payload, lsn: None, appended: Some(appended) };
        self.raft.write(data).with_leader(term.0).await.ok()?;
        let id = report.await.ok();
        if id.is_none() {
            tracing::debug!(mark = Mark::ProposalRefused.name(), "proposal: refused in term {term}");
        }
        id
    }
}
