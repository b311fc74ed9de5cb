//! How a read or a write of the native API is sent, and sent again.

use std::time::Duration;

use tokio::time::Instant;

use super::pipe::{Pipe, Unanswered};
use super::{Client, Kind, check_size, pause};
use crate::v1::consistency::Lag;
use crate::v1::failure::Code;
use crate::v1::read::Query;
use crate::v1::write::Change;
use crate::v1::{self, Empty, Found, Prepared, Read, Write, request, response};
use crate::{Durability, Error, Token, TokenStatus};

/// How fresh a read must be. No read ever shows a write that is later rolled back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Consistency {
    /// It shows every write that was committed before it was made, and this client's own. Needs a quorum.
    #[default]
    Linearizable,
    /// It shows this client's own writes, and those of its clones. Needs no quorum once the node has them.
    OwnWrites,
    /// It shows the write of this token, or fails with [`Error::RolledBack`].
    AtLeast(Token),
    /// It shows every write that was committed this long ago, and this client's own.
    MaxLag(Duration),
    /// Whatever the node has.
    Any,
}

/// The result of a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Written {
    /// For [`Consistency::AtLeast`] and [`Client::token_status`]. It prints and parses as text.
    pub token: Token,
    /// The store's revision after the write.
    pub revision: u64,
    /// How many records it deleted.
    pub deleted: u64,
    /// What the last [`Batch::add`](crate::Batch::add) in it gave.
    pub sum: Option<i64>,
}

impl From<v1::Written> for Written {
    fn from(v1::Written { token, revision, deleted, sum, .. }: v1::Written) -> Self {
        Self { token: token.unwrap_or_default(), revision, deleted, sum }
    }
}

/// Rounded up, so that a short time is not taken for none.
pub(super) fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX)
}

pub(super) fn unexpected() -> Error {
    Error::Refused {
        code: tonic::Code::Internal,
        message: "the node answered another kind of request".into(),
    }
}

impl Client {
    /// Sets when this client's writes and commits are answered. The default is [`Durability::Majority`].
    pub fn with_durability(self, durability: Durability) -> Self {
        Self { durability, ..self }
    }

    /// Sets how fresh this client's reads and snapshots are. The default is [`Consistency::Linearizable`].
    pub fn with_consistency(self, consistency: Consistency) -> Self {
        Self { consistency, ..self }
    }

    /// The token of the latest native write by this client or a clone.
    pub fn last_token(&self) -> Option<Token> {
        self.session.last_token()
    }

    /// Says what has become of a write. With a consistency that needs no quorum, it is what one node knows.
    pub async fn token_status(&self, token: Token) -> Result<TokenStatus, Error> {
        // Waiting for the client's own writes would hide that one is pending.
        let consistency = v1::Consistency { after: None, ..self.wanted_consistency() };
        Ok(self.read_with(consistency, Query::TokenStatus(token)).await?.token_status())
    }

    /// Lists the transactions that are prepared, by global id.
    pub async fn prepared(&self) -> Result<Vec<Prepared>, Error> {
        Ok(self.read(Query::ListPrepared(Empty {})).await?.prepared)
    }

    /// Commits a transaction that [`Transaction::prepare`](crate::Transaction::prepare) left under `id`. It
    /// cannot conflict. If it has been committed or rolled back already, it is not found.
    pub async fn commit_prepared(&self, id: &str) -> Result<Written, Error> {
        self.write(Change::CommitPrepared(id.into())).await.map(Written::from)
    }

    /// Rolls back the transaction that is prepared under `id`.
    pub async fn roll_back_prepared(&self, id: &str) -> Result<Written, Error> {
        self.write(Change::RollBackPrepared(id.into())).await.map(Written::from)
    }

    pub(super) fn wanted_consistency(&self) -> v1::Consistency {
        let (any, own) = (Some(Lag::Any(Empty {})), self.last_token());
        let (lag, at_least, after) = match self.consistency {
            Consistency::Linearizable => (None, None, own),
            Consistency::OwnWrites => (any, None, own),
            Consistency::AtLeast(token) => (any, Some(token), None),
            Consistency::MaxLag(lag) => (Some(Lag::MaxLagMs(millis(lag))), None, own),
            Consistency::Any => (any, None, None),
        };
        v1::Consistency { lag, at_least, after }
    }

    pub(super) fn read_kind(&self) -> Kind {
        if self.consistency == Consistency::Linearizable { Kind::AtMaster } else { Kind::LocalRead }
    }

    /// Tries one node after another, for something that does no harm if it happens twice.
    pub(super) async fn insist<T, F: Future<Output = Result<T, Error>>>(
        &self,
        kind: Kind,
        attempt: impl Fn(Pipe, Instant) -> F,
    ) -> Result<T, Error> {
        let (deadline, mut earlier) = (Instant::now() + self.timeout, None);
        loop {
            let pipe = self.pipe(kind, deadline).await?;
            let cause = match attempt(pipe.clone(), deadline).await {
                Err(Error::Unavailable(cause)) => pipe.retire(&cause),
                result => return result,
            };
            if !pause(deadline).await {
                // An attempt that the deadline cut short says less than the one before it.
                return Err(Error::Unavailable(
                    earlier.filter(|_| Instant::now() >= deadline).unwrap_or(cause),
                ));
            }
            earlier = Some(cause);
        }
    }

    pub(super) async fn read(&self, query: Query) -> Result<Found, Error> {
        self.read_with(self.wanted_consistency(), query).await
    }

    async fn read_with(&self, consistency: v1::Consistency, query: Query) -> Result<Found, Error> {
        let read = &Read { consistency: Some(consistency), query: Some(query) };
        check_size(read)?;
        let attempt = |pipe: Pipe, deadline| async move {
            match pipe.ask(request::Kind::Read(read.clone()), deadline).await {
                Ok(response::Kind::Found(found)) => Ok(found),
                Ok(response::Kind::Failure(failure)) => Err(failure.into()),
                Ok(response::Kind::Written(_)) => Err(unexpected()),
                Err(Unanswered { cause, .. }) => Err(Error::Unavailable(cause)),
            }
        };
        self.insist(self.read_kind(), attempt).await
    }

    pub(super) async fn write(&self, change: Change) -> Result<v1::Written, Error> {
        let write = Write { id: None, durability: self.durability.into(), change: Some(change) };
        check_size(&write)?;
        self.settle(write, None, Instant::now() + self.timeout).await
    }

    /// Sends a write under one id until its fate is known. `doubt` says why an earlier attempt may take effect.
    pub(super) async fn settle(
        &self,
        mut write: Write,
        mut doubt: Option<String>,
        deadline: Instant,
    ) -> Result<v1::Written, Error> {
        let mut refusal = None;
        let cause = loop {
            let pipe = match self.pipe(Kind::AtMaster, deadline).await {
                Ok(pipe) => pipe,
                Err(error) => return Err(doubt.map_or(error, Error::Unknown)),
            };
            write.id.get_or_insert_with(|| self.session.new_id(None)).is_retry = doubt.is_some();
            let (is_doubtful, cause) = match pipe.ask(request::Kind::Write(write.clone()), deadline).await {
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
            let cause = pipe.retire(&cause);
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
    pub(super) fn conclude(&self, result: Result<v1::Written, v1::Failure>) -> Result<v1::Written, Error> {
        let written = result.as_ref().map_or_else(|failure| failure.written, |written| Some(*written));
        written.and_then(|written| written.token).inspect(|&token| self.session.note(token));
        Ok(result?)
    }
}
