//! What a running node knows of its group's masters, and the history that a master shows to the others.
//!
//! [`matchpoint_syncup::fork`] says what these are for, and [`crate::membership::only_copy`] acts on them.

use std::sync::{Arc, OnceLock};

use matchpoint_engine::disk::Disk;
use matchpoint_engine::{Fault, Lineage, OnlyCopy, planted};
use matchpoint_syncup::{History, Stamps};
use matchpoint_vlsn::{GroupId, NodeId, Term, TermTable, Vlsn};
use parking_lot::Mutex;
use tokio::sync::watch;
use tonic::Status;

use crate::proto::{self, master_history::Stamp};
use crate::raft::storage::Store;
use crate::raft::wire;

#[derive(Default)]
pub(crate) struct KnownLineage {
    /// A task saves each change.
    pub current: watch::Sender<Lineage>,
    /// The entries of which this node has the only copy. It is set before the node serves, or never.
    pub only_copy: OnceLock<String>,
    /// The last term for which this process has drawn a stamp.
    stamped: Mutex<Option<Term>>,
    /// Locked while the files are read or replaced. It is not the identity's lock, so no vote waits for them.
    files: Mutex<()>,
}

/// A master's history, as another member has received it.
pub(crate) struct MasterHistory {
    term: Term,
    terms: TermTable,
    committed: Option<Vlsn>,
    pub stamps: Stamps,
}

impl MasterHistory {
    pub fn decode(history: proto::MasterHistory) -> Result<Self, Status> {
        Ok(Self {
            term: Term(history.term),
            terms: wire::decode_summary(history.log)?.terms,
            committed: history.committed.map(Vlsn),
            stamps: history.stamps.iter().map(|stamp| (Term(stamp.term), stamp.number)).collect(),
        })
    }

    /// For a sender that shows only its log. That starts as the log of its last entry's master did.
    pub fn implied_by(terms: TermTable) -> Self {
        let term = terms.last().map_or(Term(0), |last| last.term);
        Self { term, terms, committed: None, stamps: Stamps::default() }
    }
}

impl Store {
    /// Runs a job on the files of [`Lineage`] and [`OnlyCopy`].
    pub async fn with_lineage_files<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&dyn Disk) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        self.run(move |store| {
            let disk = store.disk();
            let _one_at_a_time = store.lineage.files.lock();
            job(&*disk)
        })
        .await
    }

    /// `None` unless this node has won its term. Call it only on behalf of a running master, which it gives a
    /// stamp. A node that has restarted may still have a winning vote in its identity file.
    pub fn history_as_master(&self, group: GroupId) -> Option<proto::MasterHistory> {
        let identity = self.identity();
        let vote = identity.vote.filter(|vote| vote.elected && vote.candidate == identity.node)?;
        let committed = self.engine.log_state().committed;
        let log = self.summary(group);
        // A deposed master's log may have changed.
        if self.identity().vote != Some(vote) {
            return None;
        }
        let mut stamped = self.lineage.stamped.lock();
        if *stamped < Some(vote.term) && !planted!(LeaveTermsUnstamped) {
            *stamped = Some(vote.term);
            // Machines that were cloned from one image may draw the same numbers.
            let stamp = self.host.random() ^ identity.node.0;
            self.lineage.current.send_modify(|lineage| lineage.stamps.insert(vote.term, stamp));
        }
        let stamp = |(term, number): (Term, u64)| Stamp { term: term.0, number };
        let stamps = self.lineage.current.borrow().stamps.iter().map(stamp).collect();
        Some(proto::MasterHistory {
            term: vote.term.0,
            log: Some(wire::encode_summary(&log)),
            committed: committed.map(|id| id.vlsn.0),
            stamps,
        })
    }

    /// The first of this node's entries that `master` should have, and lacks.
    pub fn fork_from(&self, master: &MasterHistory) -> Option<Vlsn> {
        // The commit point is read first, so that the table has its entry and the term is no earlier.
        let committed = self.engine.log_state().committed.map(|id| id.vlsn);
        let terms = self.engine.terms();
        let term = self.term().max(terms.last().map_or(Term(0), |last| last.term));
        let stamps = &self.lineage.current.borrow().stamps;
        matchpoint_syncup::fork(
            History {
                terms: &master.terms,
                stamps: &master.stamps,
                committed: master.committed,
                term: master.term,
            },
            History { terms: &terms, stamps, committed, term },
        )
    }

    pub fn has_only_copy(&self) -> bool {
        self.lineage.only_copy.get().is_some()
    }

    /// The members that this node knows to hold an only copy, itself included.
    pub fn only_copies(&self) -> Vec<proto::OnlyCopy> {
        let own = self.lineage.only_copy.get().map(|entries| {
            let identity = self.identity();
            OnlyCopy { node: identity.node, name: identity.name, entries: entries.clone() }
        });
        let others = self.lineage.current.borrow().only_copies.clone();
        let encode = |OnlyCopy { node, name, entries }| proto::OnlyCopy { node: node.0, name, entries };
        own.into_iter().chain(others).map(encode).collect()
    }
}

impl From<proto::OnlyCopy> for OnlyCopy {
    fn from(proto::OnlyCopy { node, name, entries }: proto::OnlyCopy) -> Self {
        Self { node: NodeId(node), name, entries }
    }
}
