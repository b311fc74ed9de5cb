//! Interactive transactions: how one starts, ends and is retried.

pub mod options;
mod steps;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::stream;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout_at};
use tonic::Streaming;

use self::options::TransactionOptions;
use super::unexpected;
use crate::client::{Client, Kind, PROBE_TIMEOUT, check_size, until};
use crate::error::{Conflict, Error, describe};
use crate::limits::DEFAULT_LOCK_TIMEOUT;
use crate::protocol::v1::failure::Code;
use crate::protocol::v1::step::Kind as Step;
use crate::protocol::v1::step_reply::Kind as Reply;
use crate::protocol::v1::write::Change;
use crate::protocol::v1::{self, Begin, Empty, StepReply, Write};
use crate::protocol::written::Written;
use crate::routing::pipeline::{Pipeline, store};
use crate::session::lock;

/// [`Client::transact`] waits up to this before its second attempt, and up to twice as long each time after.
const FIRST_BACKOFF: Duration = Duration::from_millis(2);
const MAX_BACKOFF: Duration = Duration::from_millis(200);

/// Where a transaction stands, as far as its client knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// It takes more steps.
    Open,
    /// Its commit was answered, with the durability that was asked for or [with less](Error::TooFewAcknowledgements).
    Committed,
    /// Its commit or its preparation was sent, and [no answer could be had](Error::Unknown).
    PossiblyCommitted,
    /// It waits for [`Client::commit_prepared`] or [`Client::roll_back_prepared`].
    Prepared,
    /// A step has failed so that it cannot commit. Each further step gives that error again.
    MustAbort,
    /// It had no effect, and never will.
    Aborted,
}

/// The stream to the transaction's node.
struct Wire {
    pipeline: Pipeline,
    steps: mpsc::Sender<v1::Step>,
    replies: Streaming<StepReply>,
}

impl Wire {
    /// An error says why no reply came.
    async fn exchange(&mut self, step: Step, deadline: Instant) -> Result<StepReply, String> {
        // A stream that has ended may still hold the reply that says why.
        _ = self.steps.try_send(v1::Step { kind: Some(step) });
        match timeout_at(deadline, self.replies.message()).await {
            Ok(Ok(Some(reply))) => Ok(reply),
            Ok(Ok(None)) => Err("the node is stopping".into()),
            Ok(Err(status)) => Err(describe(&status)),
            Err(_) => Err("no answer in time".into()),
        }
    }
}

struct Inner {
    client: Client,
    lock_timeout: Duration,
    /// That of [`Client::transact`], if that runs it.
    deadline: Option<Instant>,
    /// A step takes it out meanwhile, so one whose future is dropped ends the transaction.
    wire: tokio::sync::Mutex<Option<Wire>>,
    /// With the error that ended it.
    state: Mutex<(State, Option<Error>)>,
}

/// A transaction over any databases, which reads its own writes. Nobody else sees them before it commits.
///
/// Clones are handles on the same transaction, and take turns. Dropping the last one aborts it.
#[derive(Clone)]
pub struct Transaction(Arc<Inner>);

/// A snapshot that is behind the horizon is a reason to run the transaction again.
fn error_of(failure: v1::Failure) -> Error {
    match failure.code() {
        Code::Compacted => Error::Conflict { kind: Conflict::Outdated, message: failure.message },
        _ => failure.into(),
    }
}

impl Client {
    /// Begins a serializable transaction. [`transact`](Self::transact) also commits and retries it.
    pub async fn begin(&self) -> Result<Transaction, Error> {
        self.begin_with(TransactionOptions::new()).await
    }

    /// Begins a transaction.
    pub async fn begin_with(
        &self,
        TransactionOptions(begin): TransactionOptions,
    ) -> Result<Transaction, Error> {
        let begin = &Begin { consistency: Some(self.wanted_consistency()), ..begin };
        let open = |pipeline: Pipeline, deadline| async move {
            let (steps, mut queued) = mpsc::channel(1);
            let mut node = store(pipeline.node.channel.clone());
            let opened =
                until(deadline, node.transact(stream::poll_fn(move |cx| queued.poll_recv(cx)))).await;
            let mut wire = Wire {
                pipeline,
                steps,
                replies: opened.map_err(|status| Error::Unavailable(describe(&status)))?,
            };
            match wire.exchange(Step::Begin(begin.clone()), deadline).await.map_err(Error::Unavailable)?.kind
            {
                Some(Reply::Failure(failure)) => Err(failure.into()),
                _ => Ok(wire),
            }
        };
        let wire = self.insist(if begin.read_only { self.read_kind() } else { Kind::AtMaster }, open).await?;
        Ok(Transaction(Arc::new(Inner {
            client: self.clone(),
            lock_timeout: begin.lock_timeout_ms.map_or(DEFAULT_LOCK_TIMEOUT, Duration::from_millis),
            deadline: None,
            wire: Some(wire).into(),
            state: Mutex::new((State::Open, None)),
        })))
    }

    /// Runs `work` in a serializable transaction and commits it. After an error that
    /// [is retryable](Error::is_retryable) it runs `work` again, until the client's timeout has passed.
    /// That also ends a step which is waiting. Only a commit that was sent may take another timeout to learn
    /// its outcome.
    ///
    /// So `work` should have no other effects. To give up and still return a value, it can call
    /// [`Transaction::abort`].
    pub async fn transact<T, F>(&self, work: impl FnMut(Transaction) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        self.transact_with(TransactionOptions::new(), work).await
    }

    /// As [`transact`](Self::transact), with options.
    pub async fn transact_with<T, F>(
        &self,
        options: TransactionOptions,
        mut work: impl FnMut(Transaction) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let (deadline, mut backoff) = (Instant::now() + self.timeout, FIRST_BACKOFF);
        let left = || self.clone().with_timeout(deadline.saturating_duration_since(Instant::now()));
        loop {
            let mut transaction = left().begin_with(options.clone()).await?;
            let inner = Arc::get_mut(&mut transaction.0).expect("it has no clone yet");
            (inner.client.timeout, inner.deadline) = (self.timeout, Some(deadline));
            let is_unfinished = || matches!(transaction.state(), State::Open | State::MustAbort);
            let error = match work(transaction.clone()).await {
                Ok(value) if !is_unfinished() => return Ok(value),
                Ok(value) => match transaction.commit().await {
                    Ok(_) => return Ok(value),
                    Err(error) => error,
                },
                Err(error) => error,
            };
            transaction.abort().await;
            let is_late = Instant::now() + backoff + MAX_BACKOFF >= deadline;
            if transaction.state() != State::Aborted || !error.is_retryable() || is_late {
                return Err(error);
            }
            sleep(self.session.jitter(backoff)).await;
            backoff = MAX_BACKOFF.min(2 * backoff);
        }
    }
}

impl Transaction {
    /// Where it stands. A time-out or a lost node shows at the next step.
    pub fn state(&self) -> State {
        lock(&self.0.state).0
    }

    fn end(&self, state: State, error: Error) -> Error {
        *lock(&self.0.state) = (state, Some(error.clone()));
        error
    }

    fn deadline(&self) -> Instant {
        Instant::now() + self.0.client.timeout + self.0.lock_timeout
    }

    fn take(&self, wire: &mut Option<Wire>) -> Result<Wire, Error> {
        let (state, error) = lock(&self.0.state).clone();
        let refusal =
            |message: &str| Error::Refused { code: tonic::Code::FailedPrecondition, message: message.into() };
        wire.take().ok_or_else(|| match state {
            State::Open => {
                self.end(State::MustAbort, refusal("a step of the transaction was cancelled halfway"))
            }
            _ => error.unwrap_or_else(|| refusal("the transaction is over")),
        })
    }

    async fn step(&self, step: Step) -> Result<Option<Reply>, Error> {
        check_size(&v1::Step { kind: Some(step.clone()) })?;
        let mut slot = self.0.wire.lock().await;
        let mut wire = self.take(&mut slot)?;
        let deadline = self.0.deadline.into_iter().fold(self.deadline(), Instant::min);
        let StepReply { kind, is_last } = wire.exchange(step, deadline).await.map_err(|cause| {
            let cause = match self.0.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                true => "the transaction was not done within the client's timeout".into(),
                false => format!("the transaction's node is lost: {}", wire.pipeline.retire(&cause)),
            };
            self.end(State::MustAbort, Error::Unavailable(cause))
        })?;
        let result = match kind {
            Some(Reply::Failure(failure)) => Err(error_of(failure)),
            reply => Ok(reply),
        };
        if is_last {
            return Err(self.end(State::MustAbort, result.err().unwrap_or_else(unexpected)));
        }
        *slot = Some(wire);
        result
    }

    /// Makes its writes visible, all at one revision, and releases its locks. `None` if it had neither.
    ///
    /// If the answer is lost, the client asks the group what happened, also across a failover.
    pub async fn commit(&self) -> Result<Option<Written>, Error> {
        let written = self.finish(None, State::Committed).await?;
        Ok(written.token.map(|_| written.into()))
    }

    /// The first phase of a two-phase commit. Once this returns, the transaction outlasts any failure, holds off
    /// every writer that it conflicts with, and can be committed or rolled back under `id` by any client of its user.
    pub async fn prepare(&self, id: &str) -> Result<Written, Error> {
        self.finish(Some(id.into()), State::Prepared).await.map(Written::from)
    }

    async fn finish(&self, prepare: Option<String>, goal: State) -> Result<v1::Written, Error> {
        let mut slot = self.0.wire.lock().await;
        let wire = self.take(&mut slot)?;
        self.end(State::PossiblyCommitted, Error::Unknown("the commit was cancelled halfway".into()));
        let result = self.send_commit(wire, prepare).await;
        *lock(&self.0.state) = match &result {
            Ok(_) | Err(Error::TooFewAcknowledgements(_)) => (goal, None),
            Err(error @ Error::Unknown(_)) => (State::PossiblyCommitted, Some(error.clone())),
            Err(error) => (State::Aborted, Some(error.clone())),
        };
        result
    }

    async fn send_commit(&self, mut wire: Wire, prepare: Option<String>) -> Result<v1::Written, Error> {
        let (client, deadline, mut time_ms) = (&self.0.client, self.deadline(), None);
        loop {
            let (id, durability) = (Some(client.session.new_id(time_ms)), client.durability.into());
            let commit = Step::Commit(v1::Commit { id, durability, prepare: prepare.clone() });
            let doubt = match wire.exchange(commit, deadline).await.map(|reply| reply.kind) {
                Ok(Some(Reply::Written(written))) => return client.conclude(Ok(written)),
                Ok(Some(Reply::Failure(failure))) => match failure.code() {
                    Code::IdOutOfTime => {
                        time_ms = Some(failure.time_ms);
                        continue;
                    }
                    Code::OutcomeUnknown => failure.message,
                    Code::Unavailable => {
                        return Err(Error::Unavailable(wire.pipeline.retire(&failure.message)));
                    }
                    Code::TooFewAcknowledgements => return client.conclude(Err(failure)),
                    _ => return Err(error_of(failure)),
                },
                Ok(_) => unexpected().to_string(),
                Err(cause) => cause,
            };
            let (doubt, change) = (wire.pipeline.retire(&doubt), Some(Change::Resolve(Empty {})));
            drop(wire);
            return client.settle(Write { id, durability, change }, Some(doubt), deadline).await;
        }
    }

    /// Discards its writes and releases its locks. It does nothing once a commit has been sent.
    pub async fn abort(&self) {
        let wire = self.0.wire.lock().await.take();
        if matches!(self.state(), State::Open | State::MustAbort) {
            *lock(&self.0.state) = (State::Aborted, None);
        }
        if let Some(mut wire) = wire {
            // If no reply comes, the end of the stream does the same.
            _ = wire
                .exchange(Step::Abort(Empty {}), Instant::now() + self.0.client.timeout.min(PROBE_TIMEOUT))
                .await;
        }
    }
}
