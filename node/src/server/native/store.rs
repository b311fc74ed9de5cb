//! `matchpoint.v1.Store`.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt};
use matchpoint_client::limits::{MAX_CURSORS, MAX_OPEN_TRANSACTIONS, MAX_PIPELINES};
use matchpoint_client::v1::store_server::Store;
use matchpoint_client::v1::{self, ScanRequest, ScanResponse};
use tonic::{Request, Streaming};

use super::cursor::send_pages;
use super::pipeline::start_pipeline;
use super::requests::{answer, respond};
use super::streams::{Limit, Messages, spawn_stream};
use super::transact::TransactionStream;
use crate::server::shared::cancellation::until;
use crate::server::shared::{Backend, Reply};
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
    type PipelineStream = Messages<v1::Responses>;
    type ScanStream = Messages<ScanResponse>;
    type TransactStream = Messages<v1::StepReply>;

    async fn call(&self, request: Request<v1::Request>) -> Reply<v1::Response> {
        let call = self.backend.for_request(&request);
        let v1::Request { tag, kind } = request.into_inner();
        Ok(respond(tag, answer(&call, kind).await).into())
    }

    async fn pipeline(&self, request: Request<Streaming<v1::Requests>>) -> Reply<Self::PipelineStream> {
        let permit = self.pipelines.take(1, &self.backend.metrics)?;
        let call = self.backend.for_request(&request);
        Ok(start_pipeline(call, permit, request.into_inner()).into())
    }

    async fn scan(&self, request: Request<ScanRequest>) -> Reply<Self::ScanStream> {
        let permit = self.cursors.take(1, &self.backend.metrics)?;
        let cancellation = self.backend.cancellation(request.metadata());
        let call = self.backend.for_request(&request);
        let send = |pages| send_pages(call, request.into_inner(), pages);
        let pages = spawn_stream(self.backend.member.tasks(), permit, 1, send);
        Ok(until(pages.err_into(), cancellation).into())
    }

    async fn transact(&self, request: Request<Streaming<v1::Step>>) -> Reply<Self::TransactStream> {
        let permit = self.transaction_streams.take(1, &self.backend.metrics)?;
        let authorizer = self.backend.for_request(&request).authorizer;
        let transactions = self.transactions.clone();
        let closing = self.backend.closing.clone();
        let run = |replies| {
            TransactionStream { transactions, authorizer, closing, replies }.run(request.into_inner())
        };
        let replies = spawn_stream(self.backend.member.tasks(), permit, 1, run);
        Ok(replies.err_into().boxed().into())
    }
}
