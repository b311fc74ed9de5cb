//! `matchpoint.v1.Store`: single requests and cursors. Pipelines and transactions have files of their own.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use matchpoint_client::limits::{
    MAX_CURSORS, MAX_OPEN_TRANSACTION_BYTES, MAX_OPEN_TRANSACTIONS, MAX_PIPELINES,
};
use matchpoint_client::v1::read::Query;
use matchpoint_client::v1::store_server::Store;
use matchpoint_client::v1::write::Change;
use matchpoint_client::v1::{
    self, Failure, Found, Page, Position, ScanRequest, ScanResponse, Written, failure, mutation, request,
    response, scan_response,
};
use matchpoint_replication::{ADDING, Member};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tonic::{Request, Status, Streaming};

use crate::error::{Error, Kind};
use crate::eval::Abort;
use crate::native::{NativeWrite, check_key, check_range, check_scan, check_write};
use crate::read::consistency::token_status;
use crate::server::cancellation::until;
use crate::server::{Api, Reply};
use crate::txn::reader::Reader;
use crate::txn::workspace::Workspace;
use crate::write::Command;

pub(crate) type Messages<T> = BoxStream<'static, Result<T, Status>>;

/// Bounds the streams of one node.
pub(crate) struct Places {
    pub pipelines: Arc<Semaphore>,
    cursors: Arc<Semaphore>,
    pub transactions: Arc<Semaphore>,
    /// Has a permit for each byte.
    pub transaction_bytes: Arc<Semaphore>,
}

impl Default for Places {
    fn default() -> Self {
        let [pipelines, cursors, transactions, transaction_bytes] =
            [MAX_PIPELINES, MAX_CURSORS, MAX_OPEN_TRANSACTIONS, MAX_OPEN_TRANSACTION_BYTES]
                .map(|count| Arc::new(Semaphore::new(count)));
        Self { pipelines, cursors, transactions, transaction_bytes }
    }
}

pub(crate) fn respond(tag: u64, result: Result<response::Kind, Failure>) -> v1::Response {
    v1::Response { tag, kind: Some(result.unwrap_or_else(response::Kind::Failure)) }
}

/// Waits for the disk.
pub(crate) fn find(member: &Member, reader: &mut Reader, query: Option<&Query>) -> Result<Found, Abort> {
    let mut found = Found { revision: reader.revision(), ..Default::default() };
    match query.ok_or_else(|| Error::unknown("the query"))? {
        Query::Get(key) => found.record = check_key(key).map(|()| reader.get(key, false))??,
        Query::Count(range) => found.count = check_range(range).map(|()| reader.count(range))??,
        Query::ListDatabases(_) => found.databases = reader.databases()?,
        Query::ListPrepared(_) => found.prepared = reader.prepared()?,
        Query::TokenStatus(token) => found.set_token_status(token_status(member, token)?),
    }
    Ok(found)
}

impl Api {
    pub(crate) fn take_places(
        &self,
        places: &Arc<Semaphore>,
        count: usize,
        what: &str,
    ) -> Result<OwnedSemaphorePermit, Error> {
        let taken = places.clone().try_acquire_many_owned(count as u32);
        taken.map_err(|_| {
            self.metrics.note_refusal(Kind::Busy.because(format!("the node has reached its limit of {what}")))
        })
    }

    /// An estimate, which decides nothing.
    pub(crate) fn group_time_ms(&self) -> u64 {
        crate::time::group_clock::estimate_ms(&self.member)
    }

    pub(crate) async fn write_native(&self, native: NativeWrite) -> Result<Written, Failure> {
        let durability = native.durability();
        let done = self.submit(Command::Native(native.into())).await?;
        let acknowledged = self.writes.acknowledge(done, durability).await;
        if acknowledged.lacks_acknowledgements {
            let message = "the write is committed, but not every voter confirmed it in time".into();
            return Err(Failure {
                code: failure::Code::TooFewAcknowledgements.into(),
                message,
                written: Some(acknowledged.written),
                time_ms: 0,
            });
        }
        Ok(acknowledged.written)
    }

    pub(crate) async fn answer_write(&self, write: v1::Write) -> Result<response::Kind, Failure> {
        check_write(&write)?;
        if let Some(Change::Mutate(all)) = &write.change
            && all.mutations.iter().any(|one| matches!(one.kind, Some(mutation::Kind::Add(_))))
            && let Err(refusal) = self.require_protocol(ADDING, "add to a value").await
        {
            return Box::pin(self.refuse_for_good(write, refusal)).await.map(response::Kind::Written);
        }
        self.write_native(NativeWrite { write, commit: None }).await.map(response::Kind::Written)
    }

    /// Rules out an earlier attempt too, which could otherwise arrive once the group has the protocol.
    async fn refuse_for_good(&self, write: v1::Write, refusal: Error) -> Result<Written, Failure> {
        if refusal.kind() != Kind::OldProtocol || write.id.is_none_or(|id| !id.is_retry) {
            return Err(refusal.into());
        }
        let write = v1::Write { change: Some(Change::Resolve(v1::Empty {})), ..write };
        match self.write_native(NativeWrite { write, commit: None }).await {
            Err(failure) if failure.code() == failure::Code::NotCommitted => Err(refusal.into()),
            resolved => resolved,
        }
    }

    /// Runs a job of so many `reads`, which changes nothing, on `revision` or else on the newest.
    pub(crate) async fn read_native<T: Send + 'static>(
        &self,
        (revision, reads): (Option<u64>, usize),
        job: impl Fn(&Member, &mut Reader) -> Result<T, Abort> + Send + 'static,
    ) -> Result<T, Error> {
        let (member, time_ms) = (self.member.clone(), self.group_time_ms());
        self.reads
            .look_up(&self.pass, reads, move |view, rights| {
                let revision = revision.unwrap_or(view.applied().revision);
                job(&member, &mut Reader::new(view, rights, revision, time_ms, &mut Workspace::default())?)
            })
            .await
    }

    async fn answer(&self, request: Option<request::Kind>) -> Result<response::Kind, Failure> {
        match request.ok_or_else(|| Error::unknown("the request"))? {
            request::Kind::Write(write) => self.answer_write(write).await,
            request::Kind::Read(read) => {
                Ok(response::Kind::Found(self.metrics.reads.time(self.answer_read(read)).await?))
            }
        }
    }

    async fn answer_read(&self, read: v1::Read) -> Result<Found, Error> {
        self.reads.satisfy(read.consistency.as_ref()).await?;
        self.read_native((None, 1), move |member, reader| find(member, reader, read.query.as_ref())).await
    }

    async fn page(&self, request: ScanRequest) -> Result<Page, Error> {
        let revision = check_scan(&request)?;
        match revision {
            Some(revision) => self.reads.reach(revision).await,
            None => self.reads.satisfy(request.consistency.as_ref()).await?,
        }
        self.read_native((revision, 1), move |_, reader| reader.page(&request)).await
    }

    /// Each page is read from a new view, so a cursor that waits for its client holds no files.
    async fn send_pages(&self, mut request: ScanRequest, pages: mpsc::Sender<ScanResponse>) -> Option<()> {
        loop {
            let (slot, page) =
                (pages.reserve().await.ok()?, self.metrics.reads.time(self.page(request.clone())).await);
            request.resume = page.as_ref().ok().filter(|page| page.more).map(|page| {
                let mut position = Position { revision: page.revision, ..Default::default() };
                page.records.last().inspect(|last| position.move_to(last, page.duplicates));
                position
            });
            let kind = page
                .map_or_else(|error| scan_response::Kind::Failure(error.into()), scan_response::Kind::Page);
            slot.send(ScanResponse { kind: Some(kind) });
            request.resume.as_ref()?;
        }
    }

    /// Runs `work` as a task of its own, so that a client which takes nothing keeps nobody else waiting.
    pub(crate) fn spawn_stream<T: Send + 'static, F: Future<Output: Send> + Send + 'static>(
        &self,
        place: OwnedSemaphorePermit,
        capacity: usize,
        work: impl FnOnce(Self, mpsc::Sender<T>) -> F,
    ) -> BoxStream<'static, T> {
        let (sender, mut receiver) = mpsc::channel(capacity);
        let work = work(self.clone(), sender);
        self.member.tasks().spawn("native stream", async move {
            work.await;
            Ok(())
        });
        // What is queued counts until the client has taken it, or has left.
        stream::poll_fn(move |cx| (&place, receiver.poll_recv(cx)).1).boxed()
    }
}

#[tonic::async_trait]
impl Store for Api {
    type PipelineStream = Messages<v1::Responses>;
    type ScanStream = Messages<ScanResponse>;
    type TransactStream = Messages<v1::StepReply>;

    async fn call(&self, request: Request<v1::Request>) -> Reply<v1::Response> {
        let (api, v1::Request { tag, kind }) = (self.of(&request), request.into_inner());
        Ok(respond(tag, api.answer(kind).await).into())
    }

    async fn pipeline(&self, request: Request<Streaming<v1::Requests>>) -> Reply<Self::PipelineStream> {
        Ok(self.of(&request).start_pipeline(request.into_inner())?.into())
    }

    async fn scan(&self, request: Request<ScanRequest>) -> Reply<Self::ScanStream> {
        let (place, ending) =
            (self.take_places(&self.places.cursors, 1, "cursors")?, self.ending(request.metadata()));
        let api = self.of(&request);
        let send = |api: Self, pages| async move { api.send_pages(request.into_inner(), pages).await };
        Ok(until(api.spawn_stream(place, 1, send).map(Ok), ending).into())
    }

    async fn transact(&self, request: Request<Streaming<v1::Step>>) -> Reply<Self::TransactStream> {
        let place = self.take_places(&self.places.transactions, 1, "open transactions")?;
        let api = self.of(&request);
        let run = |api: Self, replies| api.run_transaction(request.into_inner(), replies);
        Ok(api.spawn_stream(place, 1, run).map(Ok).boxed().into())
    }
}
