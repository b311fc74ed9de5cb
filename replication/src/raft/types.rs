//! openraft's types, and their translation to the engine's.

use std::fmt;

use bytes::Bytes;
use matchpoint_engine::{Entry, EntryKind, Fault, Vote};
use matchpoint_vlsn::{EntryId, Lsn, NodeId, Term};
use openraft::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::impls::leader_id_std::LeaderId;
use openraft::vote::RaftLeaderId;
use openraft::{EntryPayload, TokioRuntime};
use openraft_rt::deterministic_rng::DeterministicRng;
use tokio::sync::oneshot;

use crate::raft::members::{MemberRecord, decode_membership, encode_membership};
use crate::raft::storage::StateMachine;

/// Draws election timers from a seed, so that the simulator can replay them. Any call that makes openraft
/// spawn a task must run inside `Runtime::scope`, or it panics.
pub(crate) type Runtime = DeterministicRng<TokioRuntime>;

openraft::declare_raft_types!(
    pub(crate) Types:
        D = Data,
        R = (),
        Node = MemberRecord,
        LeaderId = LeaderId<u64, u64>,
        AsyncRuntime = Runtime,
);

pub(crate) type Raft = openraft::Raft<Types, StateMachine>;
pub(crate) type RaftEntry = EntryOf<Types>;
pub(crate) type RaftId = LogIdOf<Types>;
pub(crate) type RaftVote = VoteOf<Types>;
/// The contents of a membership entry: each member's record, and the sets of voters.
pub(crate) type Members = openraft::Membership<u64, MemberRecord>;
pub(crate) type ChangeMembers = openraft::ChangeMembers<u64, MemberRecord>;

/// A batch on its way through openraft.
pub(crate) struct Data {
    pub payload: Bytes,
    /// Where the log has it, once it has been read from there.
    pub lsn: Option<Lsn>,
    /// Is sent the entry's id when that is appended, and is dropped if the proposal is refused.
    pub appended: Option<oneshot::Sender<EntryId>>,
}

/// Stands for the entry `id` of the log, until the state machine reads that. No real batch is empty.
pub(crate) fn placeholder(id: EntryId) -> RaftEntry {
    let data = Data { payload: Bytes::new(), lsn: None, appended: None };
    RaftEntry { log_id: raft_id(id), payload: EntryPayload::Normal(data) }
}

pub(crate) fn is_placeholder(entry: &RaftEntry) -> bool {
    matches!(&entry.payload, EntryPayload::Normal(data) if data.payload.is_empty())
}

impl fmt::Display for Data {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a batch of {} bytes", self.payload.len())
    }
}

impl fmt::Debug for Data {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

pub(crate) fn raft_id(id: EntryId) -> RaftId {
    RaftId::new(LeaderId::new(id.term.0, 0u64).to_committed(), id.vlsn.0)
}

pub(crate) fn entry_id(id: RaftId) -> EntryId {
    EntryId::new(id.leader_id.term, id.index)
}

pub(crate) fn raft_vote(vote: Vote) -> RaftVote {
    RaftVote { leader_id: LeaderId::new(vote.term.0, vote.candidate.0), committed: vote.elected }
}

pub(crate) fn stored_vote(vote: RaftVote) -> Vote {
    Vote {
        term: Term(vote.leader_id.term),
        candidate: NodeId(vote.leader_id.voted_for),
        elected: vote.committed,
    }
}

pub(crate) fn raft_entry(entry: Entry) -> Result<RaftEntry, Fault> {
    let payload = match entry.kind {
        EntryKind::Blank => EntryPayload::Blank,
        EntryKind::Batch => {
            EntryPayload::Normal(Data { payload: entry.payload, lsn: entry.lsn, appended: None })
        }
        EntryKind::Membership => EntryPayload::Membership(decode_membership(&entry.payload)?),
    };
    Ok(RaftEntry { log_id: raft_id(entry.id), payload })
}

pub(crate) fn stored_entry(entry: &RaftEntry) -> Entry {
    let (kind, payload, lsn) = match &entry.payload {
        EntryPayload::Blank => (EntryKind::Blank, Bytes::new(), None),
        EntryPayload::Normal(data) => (EntryKind::Batch, data.payload.clone(), data.lsn),
        EntryPayload::Membership(membership) => (EntryKind::Membership, encode_membership(membership), None),
    };
    Entry { id: entry_id(entry.log_id), kind, payload, lsn }
}
