//! Interactive transactions: how one begins, ends and runs again.
//!
//! A transaction lives on one node, behind a stream of its own, and is lost if that stream breaks. Only a commit that
//! was already sent can survive: it has a request id, so the client asks the master what became of it.
//!
//! [`options`] has the settings, and `steps` the reads, writes and locks.

pub mod options;
mod steps;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::stream;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};
use tonic::Streaming;

use self::options::TransactionOptions;
use super::unexpected;
use crate::call::check_size;
use crate::client::Client;
use crate::error::{Conflict, Error, describe};
use crate::limits::DEFAULT_LOCK_TIMEOUT;
use crate::protocol::v1::failure::Code;
use crate::protocol::v1::step::Kind as Step;
use crate::protocol::v1::step_reply::Kind as Reply;
use crate::protocol::v1::{self, Begin, Empty, RequestId, StepReply};
use crate::protocol::written::Written;
use crate::retry::driver::{Next, retry, until};
use crate::retry::rules::{AfterCommit, after_commit};
use crate::retry::schedule::Schedule;
use crate::routing::node::PROBE_TIMEOUT;
use crate::routing::pipeline::Pipeline;
use crate::routing::rules::Need;
use crate::session::lock;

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
    /// When every step ends, if [`Client::transact`] runs the transaction.
    deadline: Option<Instant>,
    /// If a step's future is dropped, the next step would get that step's reply. So each step takes the wire out and
    /// puts it back when it has its reply. A dropped step drops the wire, which aborts the transaction.
    wire: tokio::sync::Mutex<Option<Wire>>,
    /// The state, and the error that ended the transaction.
    state: Mutex<(State, Option<Error>)>,
}

/// A transaction over any databases, which reads its own writes. Nobody else sees them before it commits.
///
/// Clones are handles on the same transaction, and take turns. Dropping the last one aborts it.
///
/// ```no_run
/// # use matchpoint_client::{Client, Database, Error};
/// # async fn example(client: Client, users: Database) -> Result<(), Error> {
/// let txn = client.begin().await?;
/// if let Some(name) = txn.get(&users, "ada").await? {
///     txn.put(&users, "countess", name).await?;
///     txn.delete(&users, "ada").await?;
/// }
/// txn.commit().await?;
/// # Ok(())
/// # }
/// ```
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
            let mut node = pipeline.node.store();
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
        let need = if begin.read_only { self.read_need() } else { Need::PreferMaster };
        let wire = self.retry_on_pipeline(need, open).await?;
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
    ///
    /// ```no_run
    /// # use matchpoint_client::{Client, Error};
    /// # async fn example(client: Client) -> Result<(), Error> {
    /// let users = &client.database("users");
    /// let was_taken = client
    ///     .transact(|txn| async move {
    ///         let was_taken = txn.get_for_update(users, "ada").await?.is_some();
    ///         txn.put(users, "ada", "Lovelace").await?;
    ///         Ok(was_taken)
    ///     })
    ///     .await?;
    /// # Ok(())
    /// # }
    /// ```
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
        work: impl FnMut(Transaction) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let deadline = self.deadline();
        let options = &options;
        let attempt = |mut work| async move {
            let transaction = self.begin_before(deadline, options.clone()).await?;
            let error = match transaction.run(&mut work).await {
                Ok(value) => return Ok(Next::Done(value)),
                Err(error) => error,
            };
            transaction.abort().await;
            // `work` can return any error, so only the state shows that nothing was committed.
            let may_run_again = transaction.state() == State::Aborted && error.is_retryable();
            if may_run_again { Ok(Next::Retry(work, error)) } else { Err(error) }
        };
        retry(Schedule::Backoff { deadline, session: &self.session }, work, attempt).await
    }

    /// Begins a transaction whose steps all end at `deadline`. Its commit still gets the client's whole timeout.
    async fn begin_before(
        &self,
        deadline: Instant,
        options: TransactionOptions,
    ) -> Result<Transaction, Error> {
        let hurried = self.clone().with_timeout(deadline.saturating_duration_since(Instant::now()));
        let mut transaction = hurried.begin_with(options).await?;
        let inner = Arc::get_mut(&mut transaction.0).expect("it has no clone yet");
        inner.client.timeout = self.timeout;
        inner.deadline = Some(deadline);
        Ok(transaction)
    }
}

/// How a commit on the transaction's own stream has ended, unless it has failed for certain.
enum CommitEnd {
    Written(v1::Written),
    InDoubt { id: RequestId, cause: String },
}

impl Transaction {
    /// Where it stands. A time-out or a lost node shows at the next step.
    pub fn state(&self) -> State {
        lock(&self.0.state).0
    }

    /// Runs `work`, and commits unless `work` has failed or has ended the transaction itself.
    async fn run<T, F>(&self, work: &mut impl FnMut(Self) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let value = work(self.clone()).await?;
        if matches!(self.state(), State::Open | State::MustAbort) {
            self.commit().await?;
        }
        Ok(value)
    }

    fn end(&self, state: State, error: Error) -> Error {
        *lock(&self.0.state) = (state, Some(error.clone()));
        error
    }

    fn deadline(&self) -> Instant {
        Instant::now() + self.0.client.timeout + self.0.lock_timeout
    }

    /// Takes the wire for a step, or says why the transaction can make none.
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

    /// The first phase of a two-phase commit. Once this returns, the transaction survives any failure, and blocks
    /// the writes that would conflict with it. Any client of the same user can commit it or roll it back under `id`.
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
        let deadline = self.deadline();
        let attempt = |(wire, time_ms)| self.attempt_commit(wire, time_ms, prepare.clone(), deadline);
        match retry(Schedule::Endless, (&mut wire, None), attempt).await? {
            CommitEnd::Written(written) => Ok(written),
            CommitEnd::InDoubt { id, cause } => {
                let doubt = wire.pipeline.retire(&cause);
                drop(wire);
                self.0.client.resolve(id, doubt, deadline).await
            }
        }
    }

    /// `time_ms` is the group time, if the node has turned down the previous attempt's id.
    async fn attempt_commit<'a>(
        &self,
        wire: &'a mut Wire,
        time_ms: Option<u64>,
        prepare: Option<String>,
        deadline: Instant,
    ) -> Result<Next<CommitEnd, (&'a mut Wire, Option<u64>)>, Error> {
        let client = &self.0.client;
        let id = client.session.new_id(time_ms);
        let commit = Step::Commit(v1::Commit { id: Some(id), durability: client.durability.into(), prepare });
        let end = match wire.exchange(commit, deadline).await.map(|reply| reply.kind) {
            Ok(Some(Reply::Written(written))) => CommitEnd::Written(client.conclude(Ok(written))?),
            Ok(Some(Reply::Failure(failure))) => match after_commit(failure.code()) {
                AfterCommit::RenewId => return Ok(Next::Again((wire, Some(failure.time_ms)))),
                AfterCommit::Resolve => CommitEnd::InDoubt { id, cause: failure.message },
                AfterCommit::LeaveNode => {
                    return Err(Error::Unavailable(wire.pipeline.retire(&failure.message)));
                }
                AfterCommit::Committed => CommitEnd::Written(client.conclude(Err(failure))?),
                AfterCommit::Fail => return Err(error_of(failure)),
            },
            Ok(_) => CommitEnd::InDoubt { id, cause: unexpected().to_string() },
            Err(cause) => CommitEnd::InDoubt { id, cause },
        };
        Ok(Next::Done(end))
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
