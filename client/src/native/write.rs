//! Sends a native write until its outcome is known.
//!
//! When an answer is lost, the client cannot tell whether the write took effect: the write is *in doubt*. Each
//! write therefore has a request id, under which the master records its result. A second attempt with that id
//! gets the recorded result and changes nothing.
//!
//! Invariant: once a write is in doubt, it keeps its id, and each attempt is marked as a retry.

use tokio::time::Instant;

use super::unexpected;
use crate::call::check_size;
use crate::client::Client;
use crate::error::Error;
use crate::protocol::v1::write::Change;
use crate::protocol::v1::{self, Empty, RequestId, Write, request, response};
use crate::protocol::written::Written;
use crate::retry::driver::{Next, retry};
use crate::retry::rules::{AfterWrite, History, after_write};
use crate::retry::schedule::{Report, Schedule};
use crate::routing::pipeline::Unanswered;
use crate::routing::rules::Need;

/// A write between its attempts.
struct PendingWrite {
    write: Write,
    /// Why an earlier attempt may take effect.
    doubt: Option<String>,
    /// The refusal that the caller gets if the attempt in doubt turns out to have had no effect.
    refusal: Option<v1::Failure>,
}

impl PendingWrite {
    fn history(&self) -> History {
        match (&self.doubt, &self.refusal) {
            (None, _) => History::NotApplied,
            (Some(_), None) => History::InDoubt,
            (Some(_), Some(_)) => History::InDoubtThenRefused,
        }
    }

    /// `error` tells the caller that the write had no effect, which nobody knows of a write in doubt.
    fn unless_in_doubt(&self, error: Error) -> Error {
        self.doubt.clone().map_or(error, Error::Unknown)
    }

    fn resend(&mut self, cause: String, raises_doubt: bool) -> Next<v1::Written, &mut Self> {
        if raises_doubt {
            self.doubt = Some(cause.clone());
        }
        let error = self.unless_in_doubt(Error::Unavailable(cause));
        Next::Retry(self, error)
    }
}

impl Client {
    /// Commits a transaction that [`Transaction::prepare`](crate::Transaction::prepare) left under `id`. It
    /// cannot conflict. If it has been committed or rolled back already, it is not found.
    pub async fn commit_prepared(&self, id: &str) -> Result<Written, Error> {
        self.write(Change::CommitPrepared(id.into())).await.map(Written::from)
    }

    /// Rolls back the transaction that is prepared under `id`.
    pub async fn roll_back_prepared(&self, id: &str) -> Result<Written, Error> {
        self.write(Change::RollBackPrepared(id.into())).await.map(Written::from)
    }

    pub(crate) async fn write(&self, change: Change) -> Result<v1::Written, Error> {
        let write = Write { id: None, durability: self.durability.into(), change: Some(change) };
        check_size(&write)?;
        self.send_write(PendingWrite { write, doubt: None, refusal: None }, self.deadline()).await
    }

    /// Finds out what became of a commit that has this id, and is in doubt for the reason `doubt`.
    pub(super) async fn resolve(
        &self,
        id: RequestId,
        doubt: String,
        deadline: Instant,
    ) -> Result<v1::Written, Error> {
        let change = Some(Change::Resolve(Empty {}));
        let write = Write { id: Some(id), durability: self.durability.into(), change };
        self.send_write(PendingWrite { write, doubt: Some(doubt), refusal: None }, deadline).await
    }

    async fn send_write(&self, mut pending: PendingWrite, deadline: Instant) -> Result<v1::Written, Error> {
        let schedule = Schedule::Steady { deadline, report: Report::Last };
        retry(schedule, &mut pending, |pending| self.attempt_write(pending, deadline)).await
    }

    async fn attempt_write<'a>(
        &self,
        pending: &'a mut PendingWrite,
        deadline: Instant,
    ) -> Result<Next<v1::Written, &'a mut PendingWrite>, Error> {
        let pipeline = self.selector.pipeline(Need::PreferMaster, deadline).await;
        let pipeline = pipeline.map_err(|error| pending.unless_in_doubt(error))?;
        // An id holds the client's number and the group time, which only an open pipeline's greeting gives.
        let id = pending.write.id.get_or_insert_with(|| self.session.new_id(None));
        id.is_retry = pending.doubt.is_some();

        let failure = match pipeline.ask(request::Kind::Write(pending.write.clone()), deadline).await {
            Ok(response::Kind::Written(written)) => return self.conclude(Ok(written)).map(Next::Done),
            Ok(response::Kind::Found(_)) => return Err(unexpected()),
            Ok(response::Kind::Failure(failure)) => failure,
            Err(Unanswered { may_apply, cause }) => {
                return Ok(pending.resend(pipeline.retire(&cause), may_apply));
            }
        };
        match after_write(failure.code(), pending.history()) {
            AfterWrite::Resend { raises_doubt } => {
                Ok(pending.resend(pipeline.retire(&failure.message), raises_doubt))
            }
            AfterWrite::RenewId => {
                assert!(pending.doubt.is_none(), "a write in doubt could take effect twice under a new id");
                pending.write.id = Some(self.session.new_id(Some(failure.time_ms)));
                Ok(Next::Again(pending))
            }
            AfterWrite::Resolve => {
                pending.refusal = Some(failure);
                pending.write.change = Some(Change::Resolve(Empty {}));
                Ok(Next::Again(pending))
            }
            AfterWrite::RuledOut => {
                self.conclude(Err(pending.refusal.take().unwrap_or(failure))).map(Next::Done)
            }
            AfterWrite::GiveUp => Err(pending.unless_in_doubt(Error::Unavailable(failure.message))),
            AfterWrite::Fail => self.conclude(Err(failure)).map(Next::Done),
        }
    }

    /// Remembers the token of a write that has taken effect.
    pub(crate) fn conclude(&self, result: Result<v1::Written, v1::Failure>) -> Result<v1::Written, Error> {
        let written = result.as_ref().map_or_else(|failure| failure.written, |written| Some(*written));
        written.and_then(|written| written.token).inspect(|&token| self.session.note(token));
        Ok(result?)
    }
}
