//! `Store.Transact`: runs one [`Transaction`] from a stream of steps, and sends one reply for each.

use std::sync::Arc;

use futures_util::TryStreamExt;
use matchpoint_client::v1::step::Kind as Step;
use matchpoint_client::v1::step_reply::Kind as Reply;
use matchpoint_client::v1::{self, Failure, Found, Key, Range, StepReply, Written};
use matchpoint_engine::Span;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::convert;
use super::outgoing::Outgoing;
use crate::error::{Error, Kind};
use crate::read::WAIT_TIMEOUT;
use crate::server::admission::stream_refusal;
use crate::server::shared::CallContext;
use crate::server::shared::messages::Messages;
use crate::txn::{CommitOptions, Committed, Mutated, StepError, Transaction, Transactions};
use crate::write::Acknowledged;

/// One call of `Store.Transact`.
pub(super) struct TransactionStream {
    pub transactions: Arc<Transactions>,
    pub call: CallContext,
    pub replies: mpsc::Sender<Outgoing<StepReply>>,
}

/// `None` once the client has left. Fails if the node has cut the stream off.
async fn next(steps: &mut Messages<v1::Step>) -> Result<Option<v1::Step>, Error> {
    steps.try_next().await.or_else(|status| stream_refusal(&status).map_or(Ok(None), Err))
}

impl TransactionStream {
    pub async fn run(self, mut steps: Messages<v1::Step>) {
        let last = tokio::select! {
            biased;
            () = self.replies.closed() => return,
            last = self.run_transaction(&mut steps) => last,
        };
        let kind = last.unwrap_or_else(|failure| Some(Reply::Failure(failure)));
        _ = self.replies.send(Outgoing::new(&self.call, StepReply { kind, is_last: true }, None)).await;
    }

    /// Returns the last reply unsent. That reply promises that the locks are released, so the transaction has
    /// to be dropped first.
    async fn run_transaction(&self, steps: &mut Messages<v1::Step>) -> Result<Option<Reply>, Failure> {
        let late = |_| {
            Kind::ReadTimedOut
                .because(format!("the transaction's first step has not come for {WAIT_TIMEOUT:?}"))
        };
        let first = timeout(WAIT_TIMEOUT, next(steps)).await.map_err(late)??;
        let Some(Step::Begin(begin)) = first.and_then(|step| step.kind) else {
            return Err(Error::unknown("the transaction's first step, which must be `begin`,").into());
        };
        let mut transaction =
            self.transactions.begin(self.call.authorizer.clone(), begin.try_into()?).await?;
        transaction.serve_client(&self.call.memory);
        let mut reply = found(&transaction, Found::default());
        loop {
            let interruption = transaction.interruption();
            let commit = tokio::select! {
                biased;
                () = self.call.closing.cancelled() => Err(Error::stopping()),
                error = interruption => Err(error),
                commit = self.run_until_commit(&mut transaction, steps, reply) => commit,
            };
            let Some(commit) = commit? else { return Ok(None) };
            // Nothing interrupts a commit that has started, or the client could be told that it failed when
            // it did not.
            match run_commit(&mut transaction, commit).await {
                Ok(committed) => {
                    let written = Acknowledged::from(committed).into_reply().map_err(|failure| *failure)?;
                    return Ok(Some(Reply::Written(written)));
                }
                Err(StepError::Refused(error)) => reply = Reply::Failure(error.into()),
                Err(StepError::Ended(error)) => return Err(error.into()),
            }
        }
    }

    /// Sends `first_reply`, and then answers steps up to a commit, which it returns. `None` if the client
    /// aborts.
    async fn run_until_commit(
        &self,
        transaction: &mut Transaction,
        steps: &mut Messages<v1::Step>,
        first_reply: Reply,
    ) -> Result<Option<v1::Commit>, Error> {
        let mut kind = Some(first_reply);
        loop {
            let reply = StepReply { kind, is_last: false };
            _ = self.replies.send(Outgoing::new(&self.call, reply, transaction.take_large_value())).await;
            let Some(step) = next(steps).await? else { return Ok(None) };
            let result = match step.kind {
                Some(Step::Abort(_)) => return Ok(None),
                Some(Step::Commit(commit)) => return Ok(Some(commit)),
                Some(step) => run_step(transaction, step).await,
                None => transaction.refuse(Error::unknown("the step")),
            };
            kind = match result {
                Ok(kind) => kind,
                Err(StepError::Refused(error)) => Some(Reply::Failure(error.into())),
                Err(StepError::Ended(error)) => return Err(error),
            };
        }
    }
}

fn found(transaction: &Transaction, found: Found) -> Reply {
    Reply::Found(Found { revision: transaction.revision(), ..found })
}

/// Runs any step but the first and the last. `None` for one that has no result.
async fn run_step(transaction: &mut Transaction, step: Step) -> Result<Option<Reply>, StepError> {
    match step {
        Step::Get(Key { database, key }) => {
            let record = transaction.get(database, key).await?;
            Ok(Some(found(transaction, Found { record, ..Default::default() })))
        }
        Step::GetForUpdate(Key { database, key }) => {
            let record = transaction.get_for_update(database, key).await?;
            Ok(Some(found(transaction, Found { record, ..Default::default() })))
        }
        Step::Count(Range { database, start, end }) => {
            let count = transaction.count(database, Span { start, end }).await?;
            Ok(Some(found(transaction, Found { count, ..Default::default() })))
        }
        Step::Scan(request) => Ok(Some(Reply::Page(transaction.scan(request.into()).await?.into()))),
        Step::Mutate(mutations) => {
            let mutations = transaction.require_writable().and_then(|()| convert::mutations(mutations));
            let mutations = mutations.or_else(|error| transaction.refuse(error))?;
            let Mutated { is_declined, deleted, sum } = transaction.mutate(mutations).await?;
            let revision = transaction.revision();
            Ok(Some(Reply::Written(Written { revision, is_declined, deleted, sum, ..Default::default() })))
        }
        Step::Lock(lock) => {
            let lock = transaction.require_writable().and_then(|()| lock.try_into());
            let lock = lock.or_else(|error| transaction.refuse(error))?;
            transaction.lock(lock).await.map(|()| None)
        }
        Step::Savepoint(name) => transaction.savepoint(name).map(|()| None),
        Step::RollBackTo(name) => transaction.roll_back_to(&name).map(|()| None),
        Step::Begin(_) | Step::Commit(_) | Step::Abort(_) => {
            transaction.refuse(Kind::Invalid.because("the transaction has begun already"))
        }
    }
}

async fn run_commit(transaction: &mut Transaction, commit: v1::Commit) -> Result<Committed, StepError> {
    let options = CommitOptions::try_from(&commit).map_err(StepError::Ended)?;
    match commit.prepare {
        Some(global_id) => transaction.prepare(global_id, options).await,
        None => transaction.commit(options).await,
    }
}
