//! How a write of the native API is sent, and sent again.

use tokio::time::Instant;

use super::unexpected;
use crate::client::{Client, Kind, check_size, pause};
use crate::error::Error;
use crate::protocol::v1::failure::Code;
use crate::protocol::v1::write::Change;
use crate::protocol::v1::{self, Empty, Write, request, response};
use crate::protocol::written::Written;
use crate::routing::pipeline::Unanswered;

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
        self.settle(write, None, Instant::now() + self.timeout).await
    }

    /// Sends a write under one id until its fate is known. `doubt` says why an earlier attempt may take effect.
    pub(crate) async fn settle(
        &self,
        mut write: Write,
        mut doubt: Option<String>,
        deadline: Instant,
    ) -> Result<v1::Written, Error> {
        let mut refusal = None;
        let cause = loop {
            let pipeline = match self.pipeline(Kind::AtMaster, deadline).await {
                Ok(pipeline) => pipeline,
                Err(error) => return Err(doubt.map_or(error, Error::Unknown)),
            };
            write.id.get_or_insert_with(|| self.session.new_id(None)).is_retry = doubt.is_some();
            let (is_doubtful, cause) = match pipeline.ask(request::Kind::Write(write.clone()), deadline).await
            {
                Ok(response::Kind::Written(written)) => return self.conclude(Ok(written)),
                Ok(response::Kind::Found(_)) => return Err(unexpected()),
                Err(Unanswered { was_sent, cause }) => (was_sent, cause),
                Ok(response::Kind::Failure(failure)) => match failure.code() {
                    code @ (Code::OutcomeUnknown | Code::Unavailable | Code::Unauthenticated) => {
                        (code == Code::OutcomeUnknown, failure.message)
                    }
                    Code::IdOutOfTime if doubt.is_some() => break failure.message,
                    Code::IdOutOfTime => {
                        write.id = Some(self.session.new_id(Some(failure.time_ms)));
                        continue;
                    }
                    // These are not kept under the id, so the earlier attempt has yet to be ruled out.
                    Code::TooFewReplicas | Code::Locked | Code::NoSpace if doubt.is_some() => {
                        if refusal.replace(failure).is_some() {
                            break String::new();
                        }
                        write.change = Some(Change::Resolve(Empty {}));
                        continue;
                    }
                    // A node of an earlier release refuses what it does not know, without a look at the id.
                    // A refusal that is kept under the id comes back a second time, and is then final.
                    Code::Invalid if doubt.is_some() && refusal.is_none() => {
                        (refusal, write.change) = (Some(failure), Some(Change::Resolve(Empty {})));
                        continue;
                    }
                    Code::NotCommitted => return self.conclude(Err(refusal.unwrap_or(failure))),
                    _ => return self.conclude(Err(failure)),
                },
            };
            let cause = pipeline.retire(&cause);
            if is_doubtful {
                doubt = Some(cause.clone());
            }
            if !pause(deadline).await {
                break cause;
            }
        };
        Err(doubt.map_or(Error::Unavailable(cause), Error::Unknown))
    }

    /// Remembers the token of a write that has taken effect.
    pub(crate) fn conclude(&self, result: Result<v1::Written, v1::Failure>) -> Result<v1::Written, Error> {
        let written = result.as_ref().map_or_else(|failure| failure.written, |written| Some(*written));
        written.and_then(|written| written.token).inspect(|&token| self.session.note(token));
        Ok(result?)
    }
}
