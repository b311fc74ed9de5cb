//! Sends a native read, with the consistency that the client asks for. A read is always safe to send again.

use super::{millis, unexpected};
use crate::call::check_size;
use crate::client::{Client, Consistency};
use crate::error::Error;
use crate::protocol::v1::consistency::Lag;
use crate::protocol::v1::read::Query;
use crate::protocol::v1::{self, Empty, Found, Prepared, Read, Token, TokenStatus, request, response};
use crate::routing::pipeline::{Pipeline, Unanswered};
use crate::routing::rules::Need;

impl Client {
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

    pub(crate) fn wanted_consistency(&self) -> v1::Consistency {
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

    pub(crate) fn read_need(&self) -> Need {
        if self.consistency == Consistency::Linearizable { Need::PreferMaster } else { Need::AnyNode }
    }

    pub(crate) async fn read(&self, query: Query) -> Result<Found, Error> {
        self.read_with(self.wanted_consistency(), query).await
    }

    async fn read_with(&self, consistency: v1::Consistency, query: Query) -> Result<Found, Error> {
        let read = &Read { consistency: Some(consistency), query: Some(query) };
        check_size(read)?;
        let attempt = |pipeline: Pipeline, deadline| async move {
            match pipeline.ask(request::Kind::Read(read.clone()), deadline).await {
                Ok(response::Kind::Found(found)) => Ok(found),
                Ok(response::Kind::Failure(failure)) => Err(failure.into()),
                Ok(response::Kind::Written(_)) => Err(unexpected()),
                Err(Unanswered { cause, .. }) => Err(Error::Unavailable(cause)),
            }
        };
        self.retry_on_pipeline(self.read_need(), attempt).await
    }
}
