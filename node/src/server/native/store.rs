//! `matchpoint.v1.Store`.

use std::sync::Arc;

use futures_util::{TryStreamExt, stream};
use matchpoint_client::limits::{MAX_CURSORS, MAX_OPEN_TRANSACTIONS, MAX_PIPELINES};
use matchpoint_client::v1::store_server::Store;
use matchpoint_client::v1::{self, ScanRequest, ScanResponse};
use tonic::{Request, Streaming};

use super::cursor::send_pages;
use super::outgoing::{Outgoing, into_parts};
use super::pipeline::start_pipeline;
use super::requests::{answer, respond};
use super::streams::{Limit, spawn_stream};
use super::transact::TransactionStream;
use crate::server::shared::cancellation::until;
use crate::server::shared::messages::{Sent, receive, send_parts};
use crate::server::shared::{Backend, MAX_MESSAGE_BYTES, Reply};
use crate::txn::Transactions;

pub(super) struct StoreService {
    backend: Arc<Backend>,
    transactions: Arc<Transactions>,
    pipelines: Limit,
    cursors: Limit,
    transaction_streams: Limit,
}

impl StoreService {
    pub fn new(backend: Arc<Backend>, transactions: Arc<Transactions>) -> Self {
        Self {
            backend,
            transactions,
            pipelines: Limit::new(MAX_PIPELINES, "pipelines"),
            cursors: Limit::new(MAX_CURSORS, "cursors"),
            transaction_streams: Limit::new(MAX_OPEN_TRANSACTIONS, "open transactions"),
        }
    }
}

#[tonic::async_trait]
impl Store for StoreService {
    type PipelineStream = Sent<v1::Responses>;
    type ScanStream = Sent<ScanResponse>;
    type TransactStream = Sent<v1::StepReply>;

    async fn call(&self, request: Request<v1::Request>) -> Reply<v1::Response> {
        let call = self.backend.for_request(&request);
        let v1::Request { tag, kind } = request.into_inner();
        Ok(match answer(&call, kind).await {
            Ok((kind, large_value @ Some(_))) => {
                let response = Outgoing::new(&call, respond(tag, Ok(kind)), large_value);
                send_parts(into_parts(stream::iter([Ok(response)])), v1::Response::default())
            }
            result => respond(tag, result.map(|(kind, _)| kind)).into(),
        })
    }

    async fn pipeline(&self, request: Request<Streaming<v1::Requests>>) -> Reply<Self::PipelineStream> {
        let permit = self.pipelines.take(1, &self.backend.metrics)?;
        let call = self.backend.for_request(&request);
        let responses = start_pipeline(call, permit, receive(request, MAX_MESSAGE_BYTES));
        Ok(send_parts(into_parts(responses), stream::empty()))
    }

    async fn scan(&self, request: Request<ScanRequest>) -> Reply<Self::ScanStream> {
        let permit = self.cursors.take(1, &self.backend.metrics)?;
        let cancellation = self.backend.cancellation(request.metadata());
        let call = self.backend.for_request(&request);
        let read = |pages| send_pages(call, request.into_inner(), pages);
        let pages = spawn_stream(self.backend.member.tasks(), permit, 1, read);
        Ok(send_parts(into_parts(until(pages.err_into(), cancellation)), stream::empty()))
    }

    async fn transact(&self, request: Request<Streaming<v1::Step>>) -> Reply<Self::TransactStream> {
        let permit = self.transaction_streams.take(1, &self.backend.metrics)?;
        let call = self.backend.for_request(&request);
        let transactions = self.transactions.clone();
        let steps = receive(request, MAX_MESSAGE_BYTES);
        let run = |replies| TransactionStream { transactions, call, replies }.run(steps);
        let replies = spawn_stream(self.backend.member.tasks(), permit, 1, run);
        Ok(send_parts(into_parts(replies.err_into()), stream::empty()))
    }
}
