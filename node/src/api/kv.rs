use matchpoint_client::etcd::kv_server::Kv;
use matchpoint_client::etcd::request_op::Request as Operation;
use matchpoint_client::etcd::response_op::Response as Outcome;
use matchpoint_client::etcd::{self, RequestOp, ResponseHeader};
use tonic::{Request, Response, Status};

use super::Api;
use crate::error::Error;
use crate::kv::{Need, check, need};
use crate::read::Read;
use crate::stream::Streamed;
use crate::write::Write;

type Reply<T> = Result<Response<T>, Status>;

enum Answer {
    Whole(Option<Outcome>, Option<ResponseHeader>),
    Streamed(Streamed),
}

impl Api {
    async fn execute(&self, operation: Operation) -> Result<Answer, Error> {
        check(&operation)?;
        let need = need(&operation);
        if need == Need::Write {
            let operation = Some(RequestOp { request: Some(operation) });
            let done = self.writes.run(Write { operation, compact_revision: None }).await?;
            return Ok(Answer::Whole(done.response.and_then(|op| op.response), self.header(done.revision)));
        }
        if need == Need::LinearizableRead {
            self.reads.linearize().await?;
        }
        Ok(match self.reads.run(operation).await? {
            Read::Small(outcome, revision) => Answer::Whole(Some(outcome), self.header(revision)),
            Read::Large(operation) => {
                Answer::Streamed(self.reads.stream(operation, |revision| self.header(revision)).await?)
            }
        })
    }
}

fn mismatch() -> Status {
    Status::internal("the master answered another kind of request")
}

#[tonic::async_trait]
impl Kv for Api {
    async fn range(&self, request: Request<etcd::RangeRequest>) -> Reply<etcd::RangeResponse> {
        match self.execute(Operation::RequestRange(request.into_inner())).await? {
            Answer::Whole(Some(Outcome::ResponseRange(response)), header) => {
                Ok(etcd::RangeResponse { header, ..response }.into())
            }
            Answer::Streamed(body) => Ok(body.in_place_of(Default::default())),
            _ => Err(mismatch()),
        }
    }

    async fn put(&self, request: Request<etcd::PutRequest>) -> Reply<etcd::PutResponse> {
        match self.execute(Operation::RequestPut(request.into_inner())).await? {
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
        match self.execute(Operation::RequestDeleteRange(request.into_inner())).await? {
            Answer::Whole(Some(Outcome::ResponseDeleteRange(response)), header) => {
                Ok(etcd::DeleteRangeResponse { header, ..response }.into())
            }
            _ => Err(mismatch()),
        }
    }

    async fn txn(&self, request: Request<etcd::TxnRequest>) -> Reply<etcd::TxnResponse> {
        match self.execute(Operation::RequestTxn(request.into_inner())).await? {
            Answer::Whole(Some(Outcome::ResponseTxn(response)), header) => {
                Ok(etcd::TxnResponse { header, ..response }.into())
            }
            Answer::Streamed(body) => Ok(body.in_place_of(Default::default())),
            _ => Err(mismatch()),
        }
    }

    async fn compact(&self, request: Request<etcd::CompactionRequest>) -> Reply<etcd::CompactionResponse> {
        let write = Write { operation: None, compact_revision: Some(request.into_inner().revision) };
        let done = self.writes.run(write).await?;
        Ok(etcd::CompactionResponse { header: self.header(done.revision) }.into())
    }
}
