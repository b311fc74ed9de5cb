//! The layers below the server, as every service needs them.

use std::sync::Arc;

use matchpoint_client::etcd::ResponseHeader;
use matchpoint_replication::Member;
use tokio_util::sync::CancellationToken;

use crate::access::{PolicyCache, Sessions};
use crate::config::EtcdConfig;
use crate::error::{Error, Kind};
use crate::memory::Account;
use crate::observe::Metrics;
use crate::read::Reads;
use crate::read::hashes::Hashes;
use crate::write::Writes;

/// One run of a node, with no caller. To read or write for someone, make a [`CallContext`](super::CallContext).
pub(crate) struct Backend {
    pub member: Arc<Member>,
    pub reads: Arc<Reads>,
    pub writes: Writes,
    pub policy: Arc<PolicyCache>,
    pub sessions: Arc<Sessions>,
    pub hashes: Arc<Hashes>,
    pub etcd: EtcdConfig,
    pub metrics: Arc<Metrics>,
    /// For the calls that the node makes itself.
    pub own_memory: Account,
    /// Cancelled when the port is to take no more calls, and to end those that would go on for ever.
    pub closing: CancellationToken,
}

impl Backend {
    /// The header of an etcd response that shows `revision`.
    pub fn header(&self, revision: u64) -> Option<ResponseHeader> {
        Some(ResponseHeader {
            cluster_id: self.member.group().map_or(0, |group| group.0),
            member_id: self.member.id().0,
            revision: revision as i64,
            raft_term: self.member.watch_status().borrow().term.0,
        })
    }

    /// A header with the last revision that this node has applied.
    pub fn current_header(&self) -> Option<ResponseHeader> {
        self.header(self.member.engine().view().applied().revision)
    }

    /// Refuses the feature `what` unless the group has agreed on `protocol`.
    ///
    /// A node catches up before it refuses. So once one node has allowed the feature, no other refuses it.
    pub async fn require_protocol(&self, protocol: u32, what: &str) -> Result<(), Error> {
        if !self.member.has_agreed_on(protocol) {
            Box::pin(self.reads.linearize()).await?;
        }
        self.member.has_agreed_on(protocol).then_some(()).ok_or_else(|| {
            Kind::OldProtocol.because(format!(
                "a group can {what} only once all its members have run with protocol {protocol}; `member list` shows who has not"
            ))
        })
    }
}

#[cfg(test)]
impl Backend {
    /// The backend of a group of one, with a disk in memory and no port.
    pub async fn start_alone(host: Arc<dyn matchpoint_replication::Host>) -> Arc<Self> {
        let (member, reads, writes) = crate::txn::tests::start_alone(host).await;
        let policy = PolicyCache::start(member.clone());
        Arc::new(Self {
            hashes: Hashes::new(member.clone(), reads.clone()).into(),
            sessions: Arc::default(),
            etcd: EtcdConfig::default(),
            member,
            reads,
            writes,
            policy,
            metrics: Arc::default(),
            own_memory: Account::default(),
            closing: Default::default(),
        })
    }
}
