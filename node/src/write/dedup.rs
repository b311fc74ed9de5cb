//! Makes a request with an id take effect only once, however often it is sent (Raft thesis, section 6.3).
//!
//! A client whose write got no answer sends it again with the same id. So the sequencer stores the result of
//! each such write in the same batch as its effects, and answers a second attempt from there.
//!
//! A batch logs one record for each client. Its key is the client, and the highest and the lowest request
//! number in it. A new request has a number above all that are stored, so one look-up serves all of a
//! client's new requests in a batch.
//!
//! Results are not kept for ever. An id names a group time after which its request cannot take effect, and
//! the record expires no earlier. So whenever a request is evaluated, the result of any earlier attempt is
//! still there. No wall clock has to be right for that.

use std::collections::BTreeMap;

use bytes::Bytes;
use matchpoint_client::limits::{MAX_REQUEST_ID_LIFE, MAX_RETRIED_ID_LIFE};
use matchpoint_client::v1::{RequestId, Written};
use matchpoint_engine::{DatabaseId, Mark, Span, planted};
use prost::Message;

use crate::error::{Error, Kind};
use crate::eval::{Abort, Evaluation, decode};
use crate::proto::{RequestResult, RequestResults};

#[derive(Default)]
struct ClientResults {
    /// By request number: those that this batch has decided.
    fresh: BTreeMap<u64, RequestResult>,
    valid_until_ms: u64,
    /// Earlier batches have no number from this one on.
    unused_from: Option<u64>,
}

/// The results of one batch, by client.
#[derive(Default)]
pub(super) struct Dedup(BTreeMap<u64, ClientResults>);

fn key_of(numbers: [u64; 3]) -> Bytes {
    numbers.map(u64::to_be_bytes).concat().into()
}

impl Dedup {
    /// The result of an earlier attempt. If there is none, refuses a request that is out of its time.
    pub fn find(&mut self, evaluation: &Evaluation, id: &RequestId) -> Result<Option<Written>, Abort> {
        let results = self.0.entry(id.client).or_default();
        let mut found = results.fresh.get(&id.number).cloned();
        if found.is_none() && results.unused_from.is_none_or(|first| id.number < first) {
            // These are the records whose highest number is not below this one. The lowest ends each key.
            let start = key_of([id.client, id.number, 0]);
            let end = key_of([id.client, u64::MAX, u64::MAX]);
            let keys = Span { start, end: Span::of_key(&end).end };
            let mut has_later = false;
            let may_hold = |key: &[u8]| {
                has_later = true;
                key[2 * size_of::<u64>()..] <= id.number.to_be_bytes()[..]
            };
            found = evaluation.find_value(DatabaseId::OUTCOMES, &keys, may_hold, |value| {
                Ok(decode::<RequestResults>(value)?
                    .results
                    .into_iter()
                    .find(|result| result.number == id.number))
            })?;
            if !has_later {
                results.unused_from = Some(id.number);
            }
        }
        if let Some(RequestResult { written, error, .. }) = found.filter(|_| !planted!(ForgetRequestIds)) {
            tracing::debug!(
                mark = Mark::ResultReplayed.name(),
                "request: one is answered from its stored result"
            );
            return error.map_or(Ok(written), |error| Err(error.into()));
        }
        let time_ms = evaluation.time_ms();
        let life = if id.is_retry { MAX_RETRIED_ID_LIFE } else { MAX_REQUEST_ID_LIFE };
        if !(time_ms + 1..=time_ms + life.as_millis() as u64).contains(&id.valid_until_ms) {
            let detail = format!(
                "the request is valid until {} ms of group time, which is at {time_ms} ms",
                id.valid_until_ms
            );
            return Err(Kind::IdOutOfTime.because(detail).at(time_ms).into());
        }
        Ok(None)
    }

    pub fn note(&mut self, id: &RequestId, result: Result<Written, Error>) {
        let results = self.0.entry(id.client).or_default();
        let result =
            RequestResult { number: id.number, written: result.as_ref().ok().copied(), error: result.err() };
        results.fresh.insert(id.number, result);
        results.valid_until_ms = results.valid_until_ms.max(id.valid_until_ms);
    }

    /// Ends the batch, which started at `first_revision`.
    pub fn log(self, mut evaluation: Evaluation, first_revision: u64) {
        for (client, ClientResults { fresh, valid_until_ms, .. }) in self.0 {
            let Some((&lowest, &highest)) = fresh.keys().next().zip(fresh.keys().next_back()) else {
                continue;
            };
            let value = RequestResults { results: fresh.into_values().collect() }.encode_to_vec().into();
            evaluation.put_results(first_revision, &key_of([client, highest, lowest]), value, valid_until_ms);
        }
    }
}
