//! etcd's `KV` service. A write goes to the sequencer, and a read is answered from this node's copy.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, Empty};
use matchpoint_client::etcd::compare::{CompareTarget, TargetUnion};
use matchpoint_client::etcd::kv_server::Kv;
use matchpoint_client::etcd::request_op::Request as Operation;
use matchpoint_client::etcd::response_op::Response as Outcome;
use matchpoint_client::etcd::{self, Compare, RequestOp, ResponseHeader};
use tonic::{Request, Status};

use crate::chunked::Streamed;
use crate::error::Error;
use crate::etcd::{ExecutionPath, Framing, check, check_configured_limits, need};
use crate::read::Read;
use crate::server::shared::chunked_body::chunked_response;
use crate::server::shared::{Backend, CallContext, Reply};
use crate::write::Command;

enum Answer {
    Whole(Option<Outcome>, Option<ResponseHeader>),
    Streamed(Streamed),
}

/// Returns the response, and the revision after the write.
pub(super) async fn write(call: &CallContext, operation: Operation) -> Result<(Option<Outcome>, u64), Error> {
    check(&operation)?;
    check_configured_limits(&operation, &call.etcd)?;
    let is_brief = matches!(
        operation,
        Operation::RequestPut(etcd::PutRequest { prev_kv: false, .. })
            | Operation::RequestDeleteRange(etcd::DeleteRangeRequest { prev_kv: false, .. })
    );
    let command = Command::Operation(RequestOp { request: Some(operation) });
    let done = if is_brief {
        call.submit(command).await
    } else {
        Box::pin(call.submit_with_response(command)).await
    }?;
    Ok((done.response.and_then(|op| op.response), done.revision))
}

/// The condition that `target` of `key` equals `given`.
pub(crate) fn compare(key: &Bytes, target: CompareTarget, given: TargetUnion) -> Compare {
    Compare { key: key.clone(), target: target.into(), target_union: Some(given), ..Default::default() }
}

/// Writes if all of `conditions` hold. Returns whether they did, and the revision.
pub(crate) async fn write_if(
    call: &CallContext,
    conditions: Vec<Compare>,
    operation: Operation,
) -> Result<(bool, u64), Error> {
    let txn = etcd::TxnRequest {
        compare: conditions,
        success: vec![RequestOp { request: Some(operation) }],
        failure: Vec::new(),
    };
    let (response, revision) = write(call, Operation::RequestTxn(txn)).await?;
    Ok((matches!(response, Some(Outcome::ResponseTxn(txn)) if txn.succeeded), revision))
}

async fn prepare_read(backend: &Backend, operation: &Operation) -> Result<(), Error> {
    check(operation)?;
    check_configured_limits(operation, &backend.etcd)?;
    if need(operation) == ExecutionPath::LinearizableRead { backend.reads.linearize().await } else { Ok(()) }
}

async fn read(call: &CallContext, operation: Operation) -> Result<Answer, Error> {
    prepare_read(call, &operation).await?;
    match call.reads.run(&call.authorizer, &call.memory, operation).await? {
        Read::Small(outcome, revision) => {
            call.require_room(outcome.encoded_len())?;
            Ok(Answer::Whole(Some(outcome), call.header(revision)))
        }
        Read::Large(operation) => {
            let header = |revision| call.header(revision);
            // Boxed, so that the common small read has a small future.
            let body = Box::pin(call.reads.stream(
                &call.authorizer,
                &call.memory,
                operation,
                Framing::Whole,
                header,
            ));
            Ok(Answer::Streamed(body.await?))
        }
    }
}

async fn execute(call: &CallContext, operation: Operation) -> Result<Answer, Error> {
    if need(&operation) == ExecutionPath::Write {
        let (outcome, revision) = write(call, operation).await?;
        return Ok(Answer::Whole(outcome, call.header(revision)));
    }
    call.metrics.reads.time(read(call, operation)).await
}

fn mismatch() -> Status {
    Status::internal("the master answered another kind of request")
}

pub(crate) struct KvService {
    pub backend: Arc<Backend>,
}

#[tonic::async_trait]
impl Kv for KvService {
    type RangeStreamStream = Empty<Result<etcd::RangeStreamResponse, Status>>;

    async fn range_stream(&self, request: Request<etcd::RangeRequest>) -> Reply<Self::RangeStreamStream> {
        let call = self.backend.for_request(&request);
        let operation = Operation::RequestRange(request.into_inner());
        prepare_read(&call, &operation).await?;
        let body = call
            .reads
            .stream(&call.authorizer, &call.memory, operation, Framing::Pages, |revision| {
                call.header(revision)
            })
            .await?;
        Ok(chunked_response(body, stream::empty()))
    }

    async fn range(&self, request: Request<etcd::RangeRequest>) -> Reply<etcd::RangeResponse> {
        let call = self.backend.for_request(&request);
        match execute(&call, Operation::RequestRange(request.into_inner())).await? {
            Answer::Whole(Some(Outcome::ResponseRange(response)), header) => {
                Ok(etcd::RangeResponse { header, ..response }.into())
            }
            Answer::Streamed(body) => Ok(chunked_response(body, Default::default())),
            _ => Err(mismatch()),
        }
    }

    async fn put(&self, request: Request<etcd::PutRequest>) -> Reply<etcd::PutResponse> {
        let call = self.backend.for_request(&request);
        match execute(&call, Operation::RequestPut(request.into_inner())).await? {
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
        let call = self.backend.for_request(&request);
        match execute(&call, Operation::RequestDeleteRange(request.into_inner())).await? {
            Answer::Whole(Some(Outcome::ResponseDeleteRange(response)), header) => {
                Ok(etcd::DeleteRangeResponse { header, ..response }.into())
            }
            _ => Err(mismatch()),
        }
    }

    async fn txn(&self, request: Request<etcd::TxnRequest>) -> Reply<etcd::TxnResponse> {
        let call = self.backend.for_request(&request);
        match execute(&call, Operation::RequestTxn(request.into_inner())).await? {
            Answer::Whole(Some(Outcome::ResponseTxn(response)), header) => {
                Ok(etcd::TxnResponse { header, ..response }.into())
            }
            Answer::Streamed(body) => Ok(chunked_response(body, Default::default())),
            _ => Err(mismatch()),
        }
    }

    async fn compact(&self, request: Request<etcd::CompactionRequest>) -> Reply<etcd::CompactionResponse> {
        let done = self
            .backend
            .for_request(&request)
            .submit(Command::Compact(request.into_inner().revision))
            .await?;
        self.backend.hashes.note_compaction();
        Ok(etcd::CompactionResponse { header: self.backend.header(done.revision) }.into())
    }
}
