//! Interactive transactions, behind a plain Rust interface that knows neither gRPC nor the server.
//!
//! A transaction runs on the node where it began. It reads that node's copy at one revision, and keeps its
//! writes to itself. Only its locks and its commit need the master. The commit lists what was read, and the
//! sequencer refuses it if any of that has changed since. So a transaction without locks survives a failover,
//! and an idle one keeps no log file alive.
//!
//! ```text
//! let mut transaction = transactions.begin(authorizer, Options::default()).await?;
//! let record = transaction.get("accounts".into(), "ada".into()).await?;
//! let put = Mutation::Put { database: "accounts".into(), key: "ada".into(), value: "12".into(), ttl_ms: 0 };
//! transaction.mutate(vec![put]).await?;
//! transaction.commit(CommitOptions::default()).await?;
//! ```
//!
//! Three things are left to the caller:
//!
//! - Drop a transaction once it is over, also after [`StepError::Ended`]. Until then it keeps its locks, and
//!   its memory counts toward the node's limit.
//! - Race it against [`Transaction::interruption`]. A step or a commit that starts after the time-out is
//!   refused, but nothing else interrupts a transaction that is idle or waits in a step.
//! - Limit how many are open. [`Transactions::begin`] has no such limit; the server has one on its streams.
//! - Limit their memory, with [`Transaction::serve_client`].
//!
//! | Module | Job |
//! |---|---|
//! | [`transaction`] | One transaction, from `begin` to `commit` |
//! | [`types`] | The arguments and results of its steps |
//! | [`workspace`] | What it has read and written so far |
//! | [`reader`] | Reads a snapshot with the workspace laid over it. Reads outside a transaction use it too |
//! | [`lock_session`] | The stream to the master that its locks live on |
//! | [`registry`] | The list of open transactions |
//!
//! The master's half runs inside the sequencer, and so lies below this folder, in [`crate::native`]:
//! validation, prepared transactions and the lock table.

pub(crate) mod lock_session;
mod reader;
mod registry;
#[cfg(test)]
pub(crate) mod tests;
mod transaction;
mod types;
mod workspace;

use std::sync::Arc;

use matchpoint_replication::Member;

pub(crate) use self::reader::{Copying, Reader, ttl_ms};
use self::registry::Registry;
pub(crate) use self::registry::Summary;
pub(crate) use self::transaction::Transaction;
pub(crate) use self::types::{
    CommitOptions, Committed, DatabaseSummary, Lock, Mutated, Mutation, Options, Page, PreparedSummary, Scan,
    StepError,
};
pub(crate) use self::workspace::Workspace;
use crate::access::Authorizer;
use crate::error::Error;
use crate::observe::Metrics;
use crate::read::Reads;
use crate::write::Writes;

/// The transactions of one node, and what they need of it.
pub(crate) struct Transactions {
    member: Arc<Member>,
    reads: Arc<Reads>,
    writes: Writes,
    metrics: Arc<Metrics>,
    registry: Arc<Registry>,
}

impl Transactions {
    pub fn new(member: Arc<Member>, reads: Arc<Reads>, writes: Writes, metrics: Arc<Metrics>) -> Arc<Self> {
        Arc::new(Self { member, reads, writes, metrics, registry: Arc::default() })
    }

    /// Begins a transaction with the permissions of `authorizer`, once this node's copy is as fresh as
    /// `options` ask.
    pub async fn begin(
        self: &Arc<Self>,
        authorizer: Authorizer,
        options: Options,
    ) -> Result<Transaction, Error> {
        Transaction::begin(self.clone(), authorizer, options).await
    }

    pub fn open_count(&self) -> usize {
        self.registry.count()
    }

    /// The `count` transactions that have been open longest.
    pub fn oldest(&self, count: usize) -> Vec<Summary> {
        self.registry.oldest(count)
    }
}
