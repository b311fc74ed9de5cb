//! Plans a large read's response: its exact length, and where each of its bytes will come from.
//!
//! gRPC sends a message's length before the message, and a response may be too large to build in memory
//! first. The tree alone gives that length, so planning reads only the values that it compares or sorts by.
//! It also finds every reason to refuse the request before the first byte is sent.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;
use matchpoint_client::etcd::range_request::SortTarget;
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::{
    KeyValue, RangeRequest, RangeResponse, ResponseHeader, TxnRequest, TxnResponse,
};
use matchpoint_client::limits::MAX_READ_RESPONSE_BYTES;
use matchpoint_engine::{BatchBuilder, DatabaseId, Fault, Version, View};
use prost::Message;

use super::evaluate::{compare_all, revision_for};
use super::range::{PAIR_BYTES, in_scan_order, key_value, limit, passes_filters};
use super::selection::Selection;
use super::sort::held_bytes;
use crate::chunked::{Chunk, SortMemory, Source, field_bytes, put_field_start, put_message_start};
use crate::eval::{Abort, Evaluation, Found, Keys, Overlay};

// The numbers of the fields in etcd's messages that are written in parts.
const KEY_VALUE_VALUE: u32 = 5;
const RANGE_STREAM_RESPONSE_RANGE: u32 = 1;
const RANGE_RESPONSE_KVS: u32 = 2;
const TXN_RESPONSE_RESPONSES: u32 = 3;
const RESPONSE_OP_RANGE: u32 = 1;
const RESPONSE_OP_TXN: u32 = 4;

#[derive(Debug)]
pub(crate) enum Unplanned {
    /// The sort needs this many bytes of memory. That is more than it was given, and within what it may ask
    /// for.
    NeedsMemory(usize),
    Aborted(Abort),
}

impl From<Abort> for Unplanned {
    fn from(abort: Abort) -> Self {
        Self::Aborted(abort)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Framing {
    /// One message.
    Whole,
    /// A `RangeStreamResponse` for each chunk. Only a range can be sent so, and it may have any size.
    Pages,
}

enum Part {
    Encoded(Vec<u8>),
    Pairs(Box<Selection>),
}

/// One message, in parts.
struct Layout {
    parts: VecDeque<Part>,
    bytes: usize,
}

impl Layout {
    /// Starts with the fields that `message` sets.
    fn new(message: impl Message) -> Self {
        Self { bytes: message.encoded_len(), parts: [Part::Encoded(message.encode_to_vec())].into() }
    }

    fn append(&mut self, other: Self) {
        self.bytes += other.bytes;
        self.parts.extend(other.parts);
    }

    fn into_field(mut self, number: u32) -> Self {
        let mut start = Vec::new();
        put_field_start(&mut start, number, self.bytes);
        self.bytes += start.len();
        self.parts.push_front(Part::Encoded(start));
        self
    }
}

/// One pair as it is returned, with its value left in the log.
struct Pair {
    without_value: KeyValue,
    version: Version,
    value_bytes: usize,
}

impl Pair {
    fn new(key: &[u8], version: Version, keys_only: bool) -> Self {
        let value_bytes = if keys_only { 0 } else { version.value_bytes(DatabaseId::DEFAULT, key) };
        Self { without_value: key_value(key, version.meta, Bytes::new()), version, value_bytes }
    }

    fn message_bytes(&self) -> usize {
        let value_field =
            if self.value_bytes == 0 { 0 } else { field_bytes(KEY_VALUE_VALUE, self.value_bytes) };
        self.without_value.encoded_len() + value_field
    }

    fn put(&self, chunk: &mut Chunk) -> Result<(), Fault> {
        put_field_start(&mut chunk.bytes, RANGE_RESPONSE_KVS, self.message_bytes());
        self.without_value.encode(&mut chunk.bytes).expect("a vector grows");
        if self.value_bytes == 0 {
            return Ok(());
        }
        put_field_start(&mut chunk.bytes, KEY_VALUE_VALUE, self.value_bytes);
        chunk.put_value(DatabaseId::DEFAULT, &self.without_value.key, self.version)
    }
}

/// The size of some pairs on the wire, and as the limit on a response counts them.
#[derive(Default)]
struct Size {
    encoded_bytes: usize,
    cost_bytes: usize,
}

impl Size {
    fn add(&mut self, key: &[u8], version: Version, keys_only: bool) {
        let pair = Pair::new(key, version, keys_only);
        self.encoded_bytes += field_bytes(RANGE_RESPONSE_KVS, pair.message_bytes());
        self.cost_bytes += key.len() + pair.value_bytes + PAIR_BYTES;
    }
}

/// What one scan of a range shows, with nothing held.
#[derive(Default)]
struct RangeStats {
    count: i64,
    /// In key order, this counts no further than one past the limit.
    matches: usize,
    /// Of the first matches in key order, up to the limit.
    first: Size,
    /// The memory that a sort takes for all the matches, and for the largest.
    held_bytes: usize,
    max_held_bytes: usize,
}

struct Planner<'a> {
    view: &'a Arc<View>,
    evaluation: Evaluation<'a>,
    sort_memory: SortMemory,
    framing: Framing,
}

impl Planner<'_> {
    fn request(&mut self, request: &Request, header: Option<ResponseHeader>) -> Result<Layout, Unplanned> {
        match request {
            Request::RequestRange(range) => self.range(range, header),
            Request::RequestTxn(txn) => self.transaction(txn, header),
            Request::RequestPut(_) | Request::RequestDeleteRange(_) => unreachable!("a read writes nothing"),
        }
    }

    fn transaction(
        &mut self,
        request: &TxnRequest,
        header: Option<ResponseHeader>,
    ) -> Result<Layout, Unplanned> {
        let succeeded = compare_all(&mut self.evaluation, request)?;
        let mut layout = Layout::new(TxnResponse { header, succeeded, responses: Vec::new() });
        let branch = if succeeded { &request.success } else { &request.failure };
        for request in branch.iter().flat_map(|op| &op.request) {
            // etcd gives a nested range the revision alone, and a nested transaction an empty header.
            let (number, revision) = match request {
                Request::RequestTxn(_) => (RESPONSE_OP_TXN, 0),
                _ => (RESPONSE_OP_RANGE, self.view.applied().revision as i64),
            };
            let response = self.request(request, Some(ResponseHeader { revision, ..Default::default() }))?;
            layout.append(response.into_field(number).into_field(TXN_RESPONSE_RESPONSES));
        }
        Ok(layout)
    }

    fn range(&self, request: &RangeRequest, header: Option<ResponseHeader>) -> Result<Layout, Unplanned> {
        let revision = revision_for(&self.evaluation, request).map_err(Abort::from)?;
        let RangeStats { count, matches, first, held_bytes, max_held_bytes } =
            self.scan_once(request, revision)?;
        let pairs = matches.min(limit(request));
        let sorted = !in_scan_order(request);
        // A pass of the sort holds at most twice the pairs that it returns.
        let wanted_bytes =
            held_bytes.min(max_held_bytes.saturating_mul(2 * pairs + 1)).min(self.sort_memory.max_bytes);
        if sorted && wanted_bytes > self.sort_memory.bytes {
            return Err(Unplanned::NeedsMemory(wanted_bytes));
        }
        let selection = Selection::new(request.clone(), revision, pairs, wanted_bytes);
        // The order changes the length only if the limit leaves pairs out.
        let size = if sorted && pairs < matches { self.measure(selection.clone())? } else { first };
        self.evaluation.budget().respond_with_bytes(size.cost_bytes).map_err(Abort::from)?;

        let (first, last) = if self.framing == Framing::Pages { (None, header) } else { (header, None) };
        let mut layout = Layout::new(RangeResponse { header: first, ..Default::default() });
        layout.append(Layout { parts: [Part::Pairs(selection.into())].into(), bytes: size.encoded_bytes });
        layout.append(Layout::new(RangeResponse {
            header: last,
            more: pairs < matches,
            count,
            kvs: Vec::new(),
        }));
        Ok(layout)
    }

    fn scan_once(&self, request: &RangeRequest, revision: u64) -> Result<RangeStats, Abort> {
        let budget = self.evaluation.budget();
        let keys = Keys::new(&request.key, &request.range_end);
        let mut stats = RangeStats::default();
        let count = self.evaluation.visit_and_count(keys, revision, |key, found| {
            let Found::Applied(version) = found else { unreachable!("the overlay is empty") };
            if request.count_only {
                return Ok(ControlFlow::Break(()));
            } else if !passes_filters(request, version.meta) {
                return Ok(ControlFlow::Continue(()));
            }
            stats.matches += 1;
            if stats.matches <= limit(request) {
                stats.first.add(key, version, request.keys_only);
            } else if in_scan_order(request) {
                return Ok(ControlFlow::Break(()));
            }
            if in_scan_order(request) {
                budget.check_response_size(stats.first.cost_bytes)?;
                return Ok(ControlFlow::Continue(()));
            }
            if request.sort_target() == SortTarget::Value {
                budget.read_value(version.value_bytes(DatabaseId::DEFAULT, key))?;
            }
            let bytes = held_bytes(request, key, version);
            stats.held_bytes += bytes;
            stats.max_held_bytes = stats.max_held_bytes.max(bytes);
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(RangeStats { count: count as i64, ..stats })
    }

    fn measure(&self, mut selection: Selection) -> Result<Size, Abort> {
        let (mut size, keys_only) = (Size::default(), selection.request.keys_only);
        selection.resume::<Abort>(self.view, |key, version| {
            size.add(key, version, keys_only);
            self.evaluation.budget().check_response_size(size.cost_bytes)?;
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(size)
    }
}

/// The body that answers a range or a read-only transaction. Its message is the one that an
/// [`Evaluation`] builds.
pub(crate) struct Plan {
    view: Arc<View>,
    parts: VecDeque<Part>,
    framing: Framing,
}

impl Plan {
    /// Waits for the disk. The request has passed [`check`](super::check()), and writes nothing.
    pub fn new(
        view: Arc<View>,
        request: &Request,
        header: Option<ResponseHeader>,
        sort_memory: SortMemory,
        framing: Framing,
    ) -> Result<Self, Unplanned> {
        let mut overlay = Overlay::new(view.applied());
        let mut unused = BatchBuilder::new(0, 0);
        let max_bytes = if framing == Framing::Whole { MAX_READ_RESPONSE_BYTES } else { usize::MAX };
        let evaluation = Evaluation::new(&view, &mut overlay, &mut unused, max_bytes);
        let Layout { mut parts, bytes } =
            Planner { view: &view, evaluation, sort_memory, framing }.request(request, header)?;
        if framing == Framing::Whole {
            let mut start = Vec::new();
            put_message_start(&mut start, bytes);
            parts.push_front(Part::Encoded(start));
        }
        Ok(Self { view, parts, framing })
    }

    fn put_parts(&mut self, chunk: &mut Chunk) -> Result<(), Fault> {
        while !chunk.is_full()
            && let Some(part) = self.parts.pop_front()
        {
            match part {
                Part::Encoded(bytes) => chunk.bytes.extend(bytes),
                Part::Pairs(mut selection) => {
                    let keys_only = selection.request.keys_only;
                    selection.resume::<Fault>(&self.view, |key, version| {
                        Pair::new(key, version, keys_only).put(chunk)?;
                        Ok(if chunk.is_full() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
                    })?;
                    if !selection.is_finished() {
                        self.parts.push_front(Part::Pairs(selection));
                    }
                }
            }
        }
        Ok(())
    }
}

impl Source for Plan {
    fn view(&self) -> &Arc<View> {
        &self.view
    }

    fn fill(&mut self, chunk: &mut Chunk) -> Result<bool, Fault> {
        self.put_parts(chunk)?;
        if self.framing == Framing::Pages {
            let mut start = Vec::new();
            put_message_start(&mut start, field_bytes(RANGE_STREAM_RESPONSE_RANGE, chunk.total_bytes()));
            put_field_start(&mut start, RANGE_STREAM_RESPONSE_RANGE, chunk.total_bytes());
            chunk.bytes.splice(..0, start);
        }
        Ok(!self.parts.is_empty())
    }
}
