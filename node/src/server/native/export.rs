//! `Dump`: every key of one revision, in the order of the disk.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, Empty};
use matchpoint_client::Keys;
use matchpoint_client::v1::export_server::Export;
use matchpoint_client::v1::{DumpDatabaseRequest, DumpRequest, DumpResponse, Pair, Range};
use matchpoint_engine::{DiskScan, Fault, Span, View};
use matchpoint_replication::blocking;
use prost::Message;
use tonic::{Request, Response, Status};

use crate::access::Authorizer;
use crate::chunked::{Chunk, Source, field_bytes, put_field_start, put_message_start};
use crate::damage::RepairWait;
use crate::eval::Abort;
use crate::native::{Database, check_range};
use crate::server::shared::Backend;
use crate::server::shared::chunked_body::chunked_response;
use crate::txn::{Reader, Workspace, ttl_ms};

/// A dump sorts keys by their position on the disk, a run at a time. A run takes this share of the most
/// memory that one response may have, so that several dumps fit at once.
const RUN_SHARE: usize = 4;

// The numbers of the fields that are written in parts.
const RESPONSE_PAIRS: u32 = 3;
const PAIR_KEY: u32 = 1;
const PAIR_VALUE: u32 = 2;

/// Makes a message of each chunk.
struct Dump {
    first: Option<DumpResponse>,
    database: Database,
    /// About the group time at the start.
    time_ms: u64,
    scan: DiskScan,
}

impl Dump {
    /// Counts the keys, so that the client can show progress and check that it has them all.
    fn new(
        view: Arc<View>,
        authorizer: &Authorizer,
        range: &Range,
        time_ms: u64,
        run_bytes: usize,
    ) -> Result<Self, Abort> {
        let revision = view.applied().revision;
        let mut workspace = Workspace::default();
        let mut reader = Reader::new(&view, authorizer.rights_in(&view)?, revision, time_ms, &mut workspace)?;
        let keys = Span { start: range.start.clone(), end: range.end.clone() };
        let total_keys = reader.count(&range.database, &keys)?;
        let (_, database) = reader.open(&range.database)?;
        let Span { start, end } = database.span_of_range(range);
        let scan = DiskScan::new(view, database.id(), start.into(), end.map(Into::into), run_bytes);
        Ok(Self {
            first: Some(DumpResponse { revision, total_keys, pairs: Vec::new() }),
            database,
            time_ms,
            scan,
        })
    }

    fn put_pairs(&mut self, chunk: &mut Chunk) -> Result<bool, Fault> {
        while !chunk.is_full() {
            let Some((stored, version)) = self.scan.next_key()? else { return Ok(false) };
            let id = self.database.id();
            let (key, value) = self.database.split(&Bytes::copy_from_slice(stored));
            let value_bytes = value.as_ref().map_or_else(|| version.value_bytes(id, &key), Bytes::len);
            let ttl =
                Pair { ttl_ms: ttl_ms(version.meta, self.time_ms), ..Default::default() }.encode_to_vec();
            let pair_bytes =
                ttl.len() + field_bytes(PAIR_KEY, key.len()) + field_bytes(PAIR_VALUE, value_bytes);
            put_field_start(&mut chunk.bytes, RESPONSE_PAIRS, pair_bytes);
            chunk.bytes.extend(ttl);
            put_field_start(&mut chunk.bytes, PAIR_KEY, key.len());
            chunk.bytes.extend_from_slice(&key);
            put_field_start(&mut chunk.bytes, PAIR_VALUE, value_bytes);
            match value {
                Some(value) => chunk.bytes.extend_from_slice(&value),
                None => chunk.put_value(id, &key, version)?,
            }
        }
        Ok(true)
    }
}

impl Source for Dump {
    fn view(&self) -> &Arc<View> {
        self.scan.view()
    }

    fn fill(&mut self, chunk: &mut Chunk) -> Result<bool, Fault> {
        // The length is written again once it is known.
        put_message_start(&mut chunk.bytes, 0);
        let start_bytes = chunk.bytes.len();
        let more = match self.first.take() {
            Some(first) => {
                chunk.bytes.extend(first.encode_to_vec());
                true
            }
            None => self.put_pairs(chunk)?,
        };
        let message_bytes = chunk.total_bytes() - start_bytes;
        put_message_start(&mut chunk.bytes[..], message_bytes);
        Ok(more)
    }
}

pub(super) struct ExportService {
    pub backend: Arc<Backend>,
}

#[tonic::async_trait]
impl Export for ExportService {
    type DumpStream = Empty<Result<DumpResponse, Status>>;
    type DumpDatabaseStream = Self::DumpStream;

    async fn dump(&self, request: Request<DumpRequest>) -> Result<Response<Self::DumpStream>, Status> {
        self.dump_database(
            request.map(|DumpRequest { prefix }| DumpDatabaseRequest { database: String::new(), prefix }),
        )
        .await
    }

    async fn dump_database(
        &self,
        request: Request<DumpDatabaseRequest>,
    ) -> Result<Response<Self::DumpStream>, Status> {
        let call = self.backend.for_request(&request);
        let DumpDatabaseRequest { database, prefix } = request.into_inner();
        let range = Keys::prefix(prefix).of(&database);
        let streams = &call.reads.streams;
        check_range(&range)?;
        call.reads.linearize().await?;
        let permit = streams.permit(&call.memory).await?;
        let run_bytes = permit.sort_memory().max_bytes / RUN_SHARE;
        let mut permit = streams.widen(permit, run_bytes).await?;
        let mut repairs = RepairWait::default();
        let dump = loop {
            let view = call.member.engine().view();
            let time_ms = call.group_time_ms();
            let authorizer = call.authorizer.clone();
            let range = range.clone();
            // The job holds the permit, because it runs on if the client leaves.
            let job = move || (Dump::new(view, &authorizer, &range, time_ms, run_bytes), permit);
            let dump;
            (dump, permit) = blocking(call.member.host(), job).await;
            match dump {
                Ok(dump) => break dump,
                Err(abort) => call.reads.wait_to_retry(&mut repairs, abort).await?,
            }
        };
        Ok(chunked_response(streams.start(permit, dump), stream::empty()))
    }
}
