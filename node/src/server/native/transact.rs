//! The stream of one transaction: its steps, its time-out, and its end.

use std::sync::Arc;

use matchpoint_client::v1::failure::Code;
use matchpoint_client::v1::step::Kind as Step;
use matchpoint_client::v1::step_reply::Kind as Reply;
use matchpoint_client::v1::{self, Failure, Found, StepReply};
use tokio::sync::mpsc;
use tokio::time::{sleep_until, timeout};
use tonic::Streaming;

use super::streams::Limit;
use crate::error::{Error, Kind};
use crate::read::WAIT_TIMEOUT;
use crate::server::admission::stream_refusal;
use crate::server::shared::CallContext;
use crate::txn::Transactions;
use crate::txn::registry::Open;
use crate::txn::transaction::{Transaction, survives};

/// `None` once the client has left. Fails if the node has cut the stream off.
async fn next(steps: &mut Streaming<v1::Step>) -> Result<Option<v1::Step>, Error> {
    steps.message().await.or_else(|status| stream_refusal(&status).map_or(Ok(None), Err))
}

pub(super) struct TransactionStream {
    pub call: CallContext,
    pub transactions: Arc<Transactions>,
    pub memory: Limit,
}

impl TransactionStream {
    pub async fn run(self, mut steps: Streaming<v1::Step>, replies: mpsc::Sender<StepReply>) {
        let last = tokio::select! {
            biased;
            () = replies.closed() => return,
            last = self.converse(&mut steps, &replies) => last,
        };
        let kind = last.unwrap_or_else(|failure| Some(Reply::Failure(failure)));
        _ = replies.send(StepReply { kind, is_last: true }).await;
    }

    /// Returns the last reply, with the transaction's locks and memory let go.
    async fn converse(
        &self,
        steps: &mut Streaming<v1::Step>,
        replies: &mpsc::Sender<StepReply>,
    ) -> Result<Option<Reply>, Failure> {
        let late = |_| {
            Kind::ReadTimedOut
                .because(format!("the transaction's first step has not come for {WAIT_TIMEOUT:?}"))
        };
        let first = timeout(WAIT_TIMEOUT, next(steps)).await.map_err(late)??;
        let Some(Step::Begin(begin)) = first.and_then(|step| step.kind) else {
            return Err(Error::unknown("the transaction's first step, which must be `begin`,").into());
        };
        let open = Open::new(&begin, self.call.authorizer.caller.name());
        let mut transaction = Transaction::begin(self.call.clone(), begin).await?;
        let listing = self.transactions.registry.list(open);
        let (deadline, timed_out) = (transaction.deadline, transaction.timed_out());
        let room_for = |bytes| self.memory.take(bytes, &self.call.metrics);
        let mut room = room_for(0)?;
        let mut kind = Some(transaction.found(Found::default()));
        loop {
            let revocation = transaction.revocation();
            let until_commit = async {
                loop {
                    _ = replies.send(StepReply { kind: kind.take(), is_last: false }).await;
                    let result = match next(steps).await?.map(|step| step.kind) {
                        None | Some(Some(Step::Abort(_))) => return Ok(None),
                        Some(Some(Step::Commit(commit))) => return Ok(Some(commit)),
                        Some(Some(step)) => transaction.step(step).await,
                        Some(None) => Err(Error::unknown("the step")),
                    };
                    room.merge(room_for(transaction.bytes() - room.num_permits())?);
                    listing.note_step(room.num_permits());
                    kind = match result {
                        Err(error) if survives(&error) => Some(Reply::Failure(error.into())),
                        result => result?,
                    };
                }
            };
            // A commit that has started runs to its end, so that its answer is true.
            let commit = tokio::select! {
                biased;
                () = self.call.closing.cancelled() => Err(Error::stopping()),
                () = sleep_until(deadline) => Err(timed_out.clone()),
                refusal = revocation => Err(refusal),
                commit = until_commit => commit,
            };
            let Some(commit) = commit? else { return Ok(None) };
            match transaction.commit(commit).await {
                Err(failure) if failure.code() == Code::IdOutOfTime => kind = Some(Reply::Failure(failure)),
                result => return result.map(Reply::Written).map(Some),
            }
        }
    }
}
