use futures_util::stream::{self, Empty};
use matchpoint_client::etcd::kv_server::Kv;
use matchpoint_client::etcd::request_op::Request as Operation;
use matchpoint_client::etcd::response_op::Response as Outcome;
use matchpoint_client::etcd::{self, RequestOp, ResponseHeader};
use tonic::{Request, Status};

use crate::chunked::Streamed;
use crate::error::Error;
use crate::etcd::{Framing, Need, check, need};
use crate::read::Read;
use crate::server::{Api, Reply};
use crate::write::Command;

enum Answer {
    Whole(Option<Outcome>, Option<ResponseHeader>),
    Streamed(Streamed),
}

impl Api {
    /// Returns the response, and the revision after it.
    pub(crate) async fn write(&self, operation: Operation) -> Result<(Option<Outcome>, u64), Error> {
        check(&operation)?;
        let done = self.submit(Command::Operation(RequestOp { request: Some(operation) })).await?;
        Ok((done.response.and_then(|op| op.response), done.revision))
    }

    async fn prepare_read(&self, operation: &Operation) -> Result<(), Error> {
        check(operation)?;
        if need(operation) == Need::LinearizableRead { self.reads.linearize().await } else { Ok(()) }
    }

    async fn execute(&self, operation: Operation) -> Result<Answer, Error> {
        if need(&operation) == Need::Write {
            let (outcome, revision) = self.write(operation).await?;
            return Ok(Answer::Whole(outcome, self.header(revision)));
        }
        self.metrics.reads.time(self.read(operation)).await
    }

    async fn read(&self, operation: Operation) -> Result<Answer, Error> {
        self.prepare_read(&operation).await?;
        Ok(match self.reads.run(&self.pass, operation).await? {
            Read::Small(outcome, revision) => Answer::Whole(Some(outcome), self.header(revision)),
            Read::Large(operation) => Answer::Streamed(
                Box::pin(
                    self.reads
                        .stream(&self.pass, operation, Framing::Whole, |revision| self.header(revision)),
                )
                .await?,
            ),
        })
    }
}

fn mismatch() -> Status {
    Status::internal("the master answered another kind of request")
}

#[tonic::async_trait]
impl Kv for Api {
    type RangeStreamStream = Empty<Result<etcd::RangeStreamResponse, Status>>;

    async fn range_stream(&self, request: Request<etcd::RangeRequest>) -> Reply<Self::RangeStreamStream> {
        let (api, operation) = (self.of(&request), Operation::RequestRange(request.into_inner()));
        self.prepare_read(&operation).await?;
        let body =
            self.reads.stream(&api.pass, operation, Framing::Pages, |revision| self.header(revision)).await?;
        Ok(body.in_place_of(stream::empty()))
    }

    async fn range(&self, request: Request<etcd::RangeRequest>) -> Reply<etcd::RangeResponse> {
        match self.of(&request).execute(Operation::RequestRange(request.into_inner())).await? {
            Answer::Whole(Some(Outcome::ResponseRange(response)), header) => {
                Ok(etcd::RangeResponse { header, ..response }.into())
            }
            Answer::Streamed(body) => Ok(body.in_place_of(Default::default())),
            _ => Err(mismatch()),
        }
    }

    async fn put(&self, request: Request<etcd::PutRequest>) -> Reply<etcd::PutResponse> {
        match self.of(&request).execute(Operation::RequestPut(request.into_inner())).await? {
            Answer::Whole(Some(Outcome::ResponsePut(response)), header) => {
                Ok(etcd::PutResponse { header, ..response }.into())
            }
            _ => Err(mismatch()),
        }
    }

    async fn delete_range(
        &self,
        request: Request<etcd::DeleteRangeRequest>,
    ) -> Reply<etcd::DeleteRangeResponse> {
        match self.of(&request).execute(Operation::RequestDeleteRange(request.into_inner())).await? {
            Answer::Whole(Some(Outcome::ResponseDeleteRange(response)), header) => {
                Ok(etcd::DeleteRangeResponse { header, ..response }.into())
            }
            _ => Err(mismatch()),
        }
    }

    async fn txn(&self, request: Request<etcd::TxnRequest>) -> Reply<etcd::TxnResponse> {
        match self.of(&request).execute(Operation::RequestTxn(request.into_inner())).await? {
            Answer::Whole(Some(Outcome::ResponseTxn(response)), header) => {
                Ok(etcd::TxnResponse { header, ..response }.into())
            }
            Answer::Streamed(body) => Ok(body.in_place_of(Default::default())),
            _ => Err(mismatch()),
        }
    }

    async fn compact(&self, request: Request<etcd::CompactionRequest>) -> Reply<etcd::CompactionResponse> {
        let done = self.of(&request).submit(Command::Compact(request.into_inner().revision)).await?;
        Ok(etcd::CompactionResponse { header: self.header(done.revision) }.into())
    }
}
