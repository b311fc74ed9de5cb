//! Turns one request into its response and its effects.

use std::cmp::Ordering;

use bytes::Bytes;
use matchpoint_client::etcd::compare::{CompareResult, CompareTarget, TargetUnion};
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::response_op::Response;
use matchpoint_client::etcd::{self, Compare, KeyValue, ResponseHeader, ResponseOp};
use matchpoint_client::limits::MAX_TRANSACTION_BYTES;
use matchpoint_engine::{BatchBuilder, DatabaseId, Record, View};

use super::check::check_size;
use super::range::{key_value, select};
use super::{Abort, Keys};
use crate::error::{Error, Kind};
use crate::eval::budget::Budget;
use crate::eval::overlay::{Found, Overlay};
use crate::txn::fences::Fences;

const DATABASE: DatabaseId = DatabaseId::DEFAULT;

/// One request's evaluation. Its changes all get the revision after the overlay's.
pub(crate) struct Evaluation<'a> {
    pub(crate) view: &'a View,
    pub(crate) overlay: &'a mut Overlay,
    pub(crate) batch: &'a mut BatchBuilder,
    pub(crate) budget: Budget,
    /// With the owner of the writer's own locks, or 0. Absent if nothing can hold a write off.
    pub(crate) fences: Option<(&'a Fences, u64)>,
    /// The keys and values written. Every change has a key, so this is 0 until there is one.
    written_bytes: usize,
}

impl<'a> Evaluation<'a> {
    pub fn new(
        view: &'a View,
        overlay: &'a mut Overlay,
        batch: &'a mut BatchBuilder,
        response_bytes: usize,
    ) -> Self {
        Self { view, overlay, batch, budget: Budget::new(response_bytes), fences: None, written_bytes: 0 }
    }

    /// Has it refuse the writes that `fences` hold off. Locks of `owner` do not count.
    pub fn fenced<'b>(self, fences: &'b Fences, owner: u64) -> Evaluation<'b>
    where
        'a: 'b,
    {
        Evaluation { fences: (!fences.is_empty()).then_some((fences, owner)), ..self }
    }

    /// Runs a request that has passed [`check`](super::check). It leaves all its effects in the overlay
    /// and the batch, or none. Also returns about how large the response is.
    pub fn run(self, request: &Request) -> Result<(Response, usize), Abort> {
        self.atomically(|this| Ok((this.request(request)?, this.budget.response_bytes())), |_| true)
    }

    /// Keeps the effects of `work` only if it succeeds with a result that `stands`.
    pub fn atomically<T>(
        mut self,
        work: impl FnOnce(&mut Self) -> Result<T, Abort>,
        stands: impl FnOnce(&T) -> bool,
    ) -> Result<T, Abort> {
        let batch_bytes = self.batch.record_bytes();
        let result = work(&mut self);
        if result.as_ref().is_ok_and(stands) {
            self.overlay.revision = self.revision();
        } else if self.written_bytes > 0 {
            self.overlay.abandon();
            self.batch.rewind(batch_bytes);
        }
        result
    }

    pub fn compact(self, revision: i64) -> Result<(), Error> {
        let Overlay { revision: newest, horizon, .. } = *self.overlay;
        if revision > newest as i64 {
            return Err(future_revision(revision, newest));
        }
        if revision < 0 || (horizon > 0 && revision as u64 <= horizon) {
            return Err(
                Kind::Compacted.because(format!("the store is already compacted at revision {horizon}"))
            );
        }
        let revision = revision as u64;
        self.overlay.horizon = revision;
        self.batch.push(Record::Horizon { revision, time_ms: self.view.time_of(revision) });
        Ok(())
    }

    /// The revision that includes the changes so far.
    pub fn revision(&self) -> u64 {
        self.overlay.revision + u64::from(self.written_bytes > 0)
    }

    fn header(&self) -> Option<ResponseHeader> {
        Some(ResponseHeader { revision: self.revision() as i64, ..Default::default() })
    }

    /// Counts a change, and returns its revision.
    pub(crate) fn write(&mut self, bytes: usize) -> Result<u64, Error> {
        self.written_bytes += bytes;
        // A small request can write a lot, by putting large values again with `ignore_value`.
        check_size("what the transaction writes", self.written_bytes, MAX_TRANSACTION_BYTES)?;
        Ok(self.revision())
    }

    fn request(&mut self, request: &Request) -> Result<Response, Abort> {
        Ok(match request {
            Request::RequestRange(range) => Response::ResponseRange(self.range(range)?),
            Request::RequestPut(put) => Response::ResponsePut(self.put_pair(put)?),
            Request::RequestDeleteRange(delete) => Response::ResponseDeleteRange(self.delete_range(delete)?),
            Request::RequestTxn(txn) => Response::ResponseTxn(self.transaction(txn)?),
        })
    }

    /// The revision that a range reads at.
    pub(crate) fn revision_for(&self, request: &etcd::RangeRequest) -> Result<u64, Abort> {
        let Overlay { revision: newest, horizon, .. } = *self.overlay;
        Ok(match request.revision {
            ..=0 => self.revision(),
            wanted if wanted as u64 > newest => return Err(future_revision(wanted, newest).into()),
            wanted if (wanted as u64) < horizon => {
                return Err(Error::compacted(wanted as u64, horizon).into());
            }
            wanted => wanted as u64,
        })
    }

    fn range(&mut self, request: &etcd::RangeRequest) -> Result<etcd::RangeResponse, Abort> {
        let revision = self.revision_for(request)?;
        let response = select((self.view, self.overlay), request, revision, &self.budget)?;
        Ok(etcd::RangeResponse { header: self.header(), ..response })
    }

    fn put_pair(&mut self, request: &etcd::PutRequest) -> Result<etcd::PutResponse, Abort> {
        let key = &request.key;
        let previous = self.overlay.get(self.view, DATABASE, key, self.revision())?;
        if previous.is_none() && (request.ignore_value || request.ignore_lease) {
            return Err(Kind::KeyNotFound
                .because("a put can keep the value or lease only of a key that exists")
                .into());
        }
        self.require_lease(request.lease)?;
        let old_meta = previous.as_ref().map(Found::meta);
        let old_value = match &previous {
            Some(found) if request.ignore_value || request.prev_kv => found.value(self.view)?,
            _ => Bytes::new(),
        };
        let prev_kv =
            old_meta.filter(|_| request.prev_kv).map(|meta| key_value(key, meta, old_value.clone()));
        prev_kv.iter().try_for_each(|pair| self.budget.respond_with(pair))?;

        let value = if request.ignore_value { old_value } else { request.value.clone() };
        let lease = old_meta.filter(|_| request.ignore_lease).map_or(request.lease, |old| old.lease);
        self.put_version((DATABASE, key), old_meta, value, (lease, 0))?;
        Ok(etcd::PutResponse { header: self.header(), prev_kv })
    }

    fn delete_range(
        &mut self,
        request: &etcd::DeleteRangeRequest,
    ) -> Result<etcd::DeleteRangeResponse, Abort> {
        let keys = Keys::new(&request.key, &request.range_end);
        let (mut deleted, mut prev_kvs) = (0, Vec::new());
        self.overlay.for_each(self.view, keys, self.revision(), &self.budget, |key, found| {
            deleted += 1;
            if request.prev_kv {
                let pair = key_value(key, found.meta(), found.value(self.view)?);
                self.budget.respond_with(&pair)?;
                prev_kvs.push(pair);
            }
            Ok(())
        })?;
        if deleted > 0 {
            self.remove(DATABASE, keys)?;
        }
        Ok(etcd::DeleteRangeResponse { header: self.header(), deleted, prev_kvs })
    }

    /// Begins a transaction. Returns whether all its comparisons hold.
    pub(crate) fn decide(&mut self, request: &etcd::TxnRequest) -> Result<bool, Abort> {
        self.limit_reads();
        let mut succeeded = true;
        for compare in &request.compare {
            succeeded = succeeded && self.holds(compare)?;
        }
        Ok(succeeded)
    }

    fn transaction(&mut self, request: &etcd::TxnRequest) -> Result<etcd::TxnResponse, Abort> {
        let succeeded = self.decide(request)?;
        let branch = if succeeded { &request.success } else { &request.failure };
        let run = |request| Ok(ResponseOp { response: Some(self.request(request)?) });
        let responses = branch.iter().flat_map(|op| &op.request).map(run).collect::<Result<_, Abort>>()?;
        // etcd leaves a nested transaction's header empty, and the caller fills in the outermost.
        Ok(etcd::TxnResponse { header: Some(ResponseHeader::default()), succeeded, responses })
    }

    /// Compares against the store as it was before the outermost transaction.
    fn holds(&self, compare: &Compare) -> Result<bool, Abort> {
        let by_value = compare.target() == CompareTarget::Value;
        let mut verdict = None;
        let keys = Keys::new(&compare.key, &compare.range_end);
        self.overlay.for_each(self.view, keys, self.overlay.revision, &self.budget, |_, found| {
            if verdict != Some(false) {
                let value = if by_value { found.value(self.view)? } else { Bytes::new() };
                self.budget.read_value(value.len())?;
                verdict = Some(satisfies(compare, &key_value(&[], found.meta(), value)));
            }
            Ok(())
        })?;
        Ok(verdict.unwrap_or_else(|| !by_value && satisfies(compare, &KeyValue::default())))
    }
}

fn future_revision(wanted: i64, newest: u64) -> Error {
    Kind::FutureRevision
        .because(format!("revision {wanted} is in the future; the store is at revision {newest}"))
}

/// A right-hand side of another type than the target counts as zero or empty.
fn satisfies(compare: &Compare, pair: &KeyValue) -> bool {
    use {CompareTarget as Target, TargetUnion as Given};
    let ordering = match (compare.target(), &compare.target_union) {
        (Target::Value, Some(Given::Value(value))) => pair.value.cmp(value),
        (Target::Version, Some(Given::Version(version))) => pair.version.cmp(version),
        (Target::Create, Some(Given::CreateRevision(revision))) => pair.create_revision.cmp(revision),
        (Target::Mod, Some(Given::ModRevision(revision))) => pair.mod_revision.cmp(revision),
        (Target::Lease, Some(Given::Lease(lease))) => pair.lease.cmp(lease),
        (Target::Value, _) => pair.value.len().cmp(&0),
        (Target::Version, _) => pair.version.cmp(&0),
        (Target::Create, _) => pair.create_revision.cmp(&0),
        (Target::Mod, _) => pair.mod_revision.cmp(&0),
        (Target::Lease, _) => pair.lease.cmp(&0),
    };
    match compare.result() {
        CompareResult::Equal => ordering == Ordering::Equal,
        CompareResult::NotEqual => ordering != Ordering::Equal,
        CompareResult::Greater => ordering == Ordering::Greater,
        CompareResult::Less => ordering == Ordering::Less,
    }
}
