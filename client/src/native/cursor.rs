//! Reads a range a page at a time.
//!
//! A cursor keeps its revision and the last record that it returned. That is all that another node needs to go on.

use std::collections::VecDeque;

use tokio::time::{Instant, timeout_at};
use tonic::Streaming;

use super::transaction::Transaction;
use super::unexpected;
use crate::client::Client;
use crate::error::{Error, describe};
use crate::protocol::v1::scan_response::Kind;
use crate::protocol::v1::{Page, Position, Range, Record, ScanRequest, ScanResponse};
use crate::retry::driver::{timed_out, until};
use crate::routing::pipeline::Pipeline;

pub(crate) enum Source {
    /// Outside a transaction, with the stream of pages if one is open.
    Client(Client, Option<Box<Streaming<ScanResponse>>>),
    Transaction(Transaction),
}

/// The records of a range in order, all as of one revision. They are fetched as they are needed.
///
/// Outside a transaction, a cursor whose node fails goes on with another. Inside one, each page shows the
/// transaction's writes up to when it was fetched. It fails once its revision is behind the horizon.
///
/// ```no_run
/// # use matchpoint_client::{Database, Error};
/// # async fn example(users: Database) -> Result<(), Error> {
/// let mut cursor = users.scan("a".."m").reverse().page_size(100);
/// while let Some(record) = cursor.next().await? {
///     println!("{:?}", record.key);
/// }
/// # Ok(())
/// # }
/// ```
#[must_use]
pub struct Cursor {
    source: Source,
    /// It resumes after the last record that was returned.
    request: ScanRequest,
    fetched: VecDeque<Record>,
    has_more: bool,
    has_duplicates: bool,
}

async fn receive(pages: &mut Streaming<ScanResponse>, deadline: Instant) -> Result<Page, Error> {
    let message = timeout_at(deadline, pages.message()).await;
    match message.unwrap_or_else(|_| Err(timed_out())) {
        Ok(Some(ScanResponse { kind: Some(Kind::Page(page)) })) => Ok(page),
        Ok(Some(ScanResponse { kind: Some(Kind::Failure(failure)) })) => Err(failure.into()),
        Ok(Some(_)) => Err(unexpected()),
        Ok(None) => Err(Error::Unavailable("the node is stopping".into())),
        Err(status) => Err(Error::Unavailable(describe(&status))),
    }
}

impl Source {
    async fn page(&mut self, request: &ScanRequest) -> Result<Page, Error> {
        let (client, stream) = match self {
            Self::Transaction(transaction) => return transaction.page(request.clone()).await,
            Self::Client(client, stream) => (client, stream),
        };
        if let Some(mut pages) = stream.take() {
            match receive(&mut pages, client.deadline()).await {
                Err(Error::Unavailable(_)) => {}
                page => return page.inspect(|_| *stream = Some(pages)),
            }
        }
        let request = &ScanRequest { consistency: Some(client.wanted_consistency()), ..request.clone() };
        let open = |pipeline: Pipeline, deadline| async move {
            let opened = until(deadline, pipeline.node.store().scan(request.clone())).await;
            let mut pages = opened.map_err(|status| Error::Unavailable(describe(&status)))?;
            Ok((receive(&mut pages, deadline).await?, pages))
        };
        let (page, pages) = client.retry_on_pipeline(client.read_need(), open).await?;
        *stream = Some(pages.into());
        Ok(page)
    }
}

impl Cursor {
    pub(crate) fn new(source: Source, range: Range) -> Self {
        let request = ScanRequest { range: Some(range), ..Default::default() };
        Self { source, request, fetched: VecDeque::new(), has_more: true, has_duplicates: false }
    }

    /// Changes the request, and forgets what was fetched by the old one.
    fn with(self, change: impl FnOnce(&mut ScanRequest)) -> Self {
        let Self { mut source, mut request, .. } = self;
        if let Source::Client(_, stream) = &mut source {
            *stream = None;
        }
        change(&mut request);
        Self { source, request, fetched: VecDeque::new(), has_more: true, ..self }
    }

    /// Goes from the last key to the first.
    pub fn reverse(self) -> Self {
        self.with(|request| request.reverse = true)
    }

    /// Fetches at most this many records at a time. In a serializable transaction, all that is fetched counts
    /// as read, so a small page means fewer conflicts.
    pub fn page_size(self, records: u32) -> Self {
        self.with(|request| request.page_records = records)
    }

    /// Goes on after a [`position`](Self::position) of a cursor over the same keys, at that one's revision.
    pub fn resume(self, position: Position) -> Self {
        self.with(|request| request.resume = Some(position))
    }

    /// The cursor's revision, and the last record that it returned. `None` before the first fetch.
    pub fn position(&self) -> Option<&Position> {
        self.request.resume.as_ref()
    }

    /// The next record, or `None` at the end. After [`Error::Unavailable`] it may be called again.
    pub async fn next(&mut self) -> Result<Option<Record>, Error> {
        while self.fetched.is_empty() && self.has_more {
            let Page { revision, records, more, duplicates } = self.source.page(&self.request).await?;
            self.request.resume.get_or_insert_default().revision = revision;
            (self.fetched, self.has_more, self.has_duplicates) = (records.into(), more, duplicates);
        }
        let record = self.fetched.pop_front();
        if let Some((record, position)) = record.as_ref().zip(self.request.resume.as_mut()) {
            position.move_to(record, self.has_duplicates);
        }
        Ok(record)
    }

    /// All the records that are left.
    pub async fn collect(mut self) -> Result<Vec<Record>, Error> {
        let mut records = Vec::new();
        while let Some(record) = self.next().await? {
            records.push(record);
        }
        Ok(records)
    }
}

impl Position {
    /// Makes it the place after `record`, of a database with or without duplicates.
    pub fn move_to(&mut self, record: &Record, duplicates: bool) {
        self.key = record.key.clone();
        self.value = if duplicates { record.value.clone() } else { Default::default() };
    }
}
