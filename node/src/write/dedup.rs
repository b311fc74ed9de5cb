//! The results of requests with ids, so that one which is sent again takes effect once.
//!
//! A batch logs one record for each client, under the client and the highest and the lowest number in it.
//! So a new request, whose number is above all that are stored, costs one look-up for its whole batch.
//!
//! A request can take effect only before the group time that its id names, and its record lapses no
//! earlier. So whenever a request is evaluated, an earlier attempt's result is there to be found. No
//! clock has to be right for that.

use std::collections::BTreeMap;

use bytes::Bytes;
use matchpoint_client::limits::{MAX_REQUEST_ID_LIFE, MAX_RETRIED_ID_LIFE};
use matchpoint_client::v1::{RequestId, Written};
use matchpoint_engine::{DatabaseId, Mark, Span, planted};
use prost::Message;

use crate::error::{Error, Kind};
use crate::etcd::{Abort, Evaluation};
use crate::proto::{RequestResult, RequestResults};

#[derive(Default)]
struct OfClient {
    fresh: BTreeMap<u64, RequestResult>,
    valid_until_ms: u64,
    /// Earlier batches have no number from this one on.
    unused_from: Option<u64>,
}

/// Those of one batch.
#[derive(Default)]
pub(crate) struct Outcomes(BTreeMap<u64, OfClient>);

fn key_of(numbers: [u64; 3]) -> Bytes {
    numbers.map(u64::to_be_bytes).concat().into()
}

impl Outcomes {
    /// The result of an earlier attempt. If there is none, refuses a request that is out of its time.
    pub fn find(&mut self, evaluation: &Evaluation, id: &RequestId) -> Result<Option<Written>, Abort> {
        let of_client = self.0.entry(id.client).or_default();
        let mut found = of_client.fresh.get(&id.number).cloned();
        if found.is_none() && of_client.unused_from.is_none_or(|first| id.number < first) {
            let (start, end) = (key_of([id.client, id.number, 0]), key_of([id.client, u64::MAX, u64::MAX]));
            let (keys, mut has_later) = (Span { start, end: Span::of_key(&end).end }, false);
            let may_hold = |key: &[u8]| {
                has_later = true;
                key[2 * size_of::<u64>()..] <= id.number.to_be_bytes()[..]
            };
            found = evaluation.find_value(DatabaseId::OUTCOMES, &keys, may_hold, |value| {
                Ok(crate::native::decode::<RequestResults>(value)?
                    .results
                    .into_iter()
                    .find(|outcome| outcome.number == id.number))
            })?;
            if !has_later {
                of_client.unused_from = Some(id.number);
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
        let of_client = self.0.entry(id.client).or_default();
        let outcome =
            RequestResult { number: id.number, written: result.as_ref().ok().copied(), error: result.err() };
        of_client.fresh.insert(id.number, outcome);
        of_client.valid_until_ms = of_client.valid_until_ms.max(id.valid_until_ms);
    }

    /// Ends the batch, which started at `first_revision`.
    pub fn log(self, mut evaluation: Evaluation, first_revision: u64) {
        for (client, OfClient { fresh, valid_until_ms, .. }) in self.0 {
            let Some((&lowest, &highest)) = fresh.keys().next().zip(fresh.keys().next_back()) else {
                continue;
            };
            let value = RequestResults { results: fresh.into_values().collect() }.encode_to_vec().into();
            evaluation.annotate(first_revision, &key_of([client, highest, lowest]), value, valid_until_ms);
        }
    }
}
