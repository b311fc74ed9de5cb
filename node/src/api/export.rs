//! `Dump`: every key of one revision, in the order of the disk.

use std::sync::Arc;

use futures_util::stream::{self, Empty};
use matchpoint_client::prefix_range;
use matchpoint_client::v1::export_server::Export;
use matchpoint_client::v1::{DumpRequest, DumpResponse};
use matchpoint_engine::{DatabaseId, DiskScan, Fault, View};
use matchpoint_replication::blocking;
use prost::Message;
use tonic::{Request, Response, Status};

use super::Api;
use crate::kv::scan_bounds;
use crate::stream::{Chunk, Source, field_bytes, put_field_start, put_message_start};

const DATABASE: DatabaseId = DatabaseId::DEFAULT;
/// A run takes this share of the most room that a stream may have, so that several dumps fit at once.
const RUN_SHARE: usize = 4;

// The numbers of the fields that are written in parts.
const RESPONSE_PAIRS: u32 = 3;
const PAIR_KEY: u32 = 1;
const PAIR_VALUE: u32 = 2;

/// Makes a message of each chunk.
struct Dump {
    first: Option<DumpResponse>,
    scan: DiskScan,
}

impl Dump {
    /// Counts the keys, so that the client can show progress and check that it has them all.
    fn new(view: Arc<View>, prefix: &[u8], run_bytes: usize) -> Result<Self, Fault> {
        let (key, range_end) = prefix_range(prefix);
        let (start, end) = scan_bounds(&key, &range_end);
        let mut first = DumpResponse { revision: view.applied().revision, ..Default::default() };
        let mut keys = view.scan(DATABASE, &start, end.as_deref(), first.revision)?;
        while keys.next_key()?.is_some() {
            first.total_keys += 1;
        }
        Ok(Self { first: Some(first), scan: DiskScan::new(view, DATABASE, start, end, run_bytes) })
    }

    fn put_pairs(&mut self, chunk: &mut Chunk) -> Result<bool, Fault> {
        while !chunk.is_full() {
            let Some((key, version)) = self.scan.next_key()? else { return Ok(false) };
            let value_bytes = version.value_bytes(DATABASE, key);
            let pair_bytes = field_bytes(PAIR_KEY, key.len()) + field_bytes(PAIR_VALUE, value_bytes);
            put_field_start(&mut chunk.bytes, RESPONSE_PAIRS, pair_bytes);
            put_field_start(&mut chunk.bytes, PAIR_KEY, key.len());
            chunk.bytes.extend_from_slice(key);
            put_field_start(&mut chunk.bytes, PAIR_VALUE, value_bytes);
            chunk.put_value(key, version)?;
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

#[tonic::async_trait]
impl Export for Api {
    type DumpStream = Empty<Result<DumpResponse, Status>>;

    async fn dump(&self, request: Request<DumpRequest>) -> Result<Response<Self::DumpStream>, Status> {
        let (prefix, streams) = (request.into_inner().prefix, &self.reads.streams);
        self.reads.linearize().await?;
        let turn = streams.turn().await?;
        let run_bytes = turn.room().max_bytes / RUN_SHARE;
        let turn = streams.widen(turn, run_bytes).await?;
        let view = self.member.engine().view();
        // The job holds the turn, because it runs on if the client leaves.
        let (dump, turn) =
            blocking(self.member.host(), move || (Dump::new(view, &prefix, run_bytes), turn)).await;
        let dump = dump.map_err(|fault| self.reads.refusal(fault.into()))?;
        Ok(streams.start(turn, dump).in_place_of(stream::empty()))
    }
}
