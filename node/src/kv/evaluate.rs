//! Turns one request into its response and its effects.

use std::cmp::Ordering;

use bytes::Bytes;
use matchpoint_client::etcd::compare::{CompareResult, CompareTarget, TargetUnion};
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::response_op::Response;
use matchpoint_client::etcd::{self, Compare, KeyValue, ResponseHeader, ResponseOp};
use matchpoint_client::limits::{MAX_TRANSACTION_BYTES, MAX_TRANSACTION_KEYS_READ};
use matchpoint_engine::{BatchBuilder, DatabaseId, Meta, Record, View};

use super::budget::Budget;
use super::check::check_size;
use super::overlay::{Found, Overlay};
use super::range::{key_value, select};
use super::{Abort, Keys};
use crate::error::{Error, Kind};

const DATABASE: DatabaseId = DatabaseId::DEFAULT;

/// One request's evaluation. Its changes all get the revision after the overlay's.
pub(crate) struct Evaluation<'a> {
    pub(super) view: &'a View,
    pub(super) overlay: &'a mut Overlay,
    pub(super) batch: &'a mut BatchBuilder,
    pub(super) budget: Budget,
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
        Self { view, overlay, batch, budget: Budget::new(response_bytes), written_bytes: 0 }
    }

    /// Runs a request that has passed [`check`](super::check). It leaves all its effects in the overlay
    /// and the batch, or none. Also returns about how large the response is.
    pub fn run(mut self, request: &Request) -> Result<(Response, usize), Abort> {
        let batch_bytes = self.batch.record_bytes();
        let result = self.request(request);
        if result.is_ok() {
            self.overlay.revision = self.revision();
        } else if self.written_bytes > 0 {
            self.overlay.abandon();
            self.batch.rewind(batch_bytes);
        }
        Ok((result?, self.budget.response_bytes()))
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
    fn revision(&self) -> u64 {
        self.overlay.revision + u64::from(self.written_bytes > 0)
    }

    fn header(&self) -> Option<ResponseHeader> {
        Some(ResponseHeader { revision: self.revision() as i64, ..Default::default() })
    }

    /// Counts a change, and returns its revision.
    fn write(&mut self, bytes: usize) -> Result<u64, Error> {
        self.written_bytes += bytes;
        // A small request can write a lot, by putting large values again with `ignore_value`.
        check_size("what the transaction writes", self.written_bytes, MAX_TRANSACTION_BYTES)?;
        Ok(self.revision())
    }

    fn request(&mut self, request: &Request) -> Result<Response, Abort> {
        Ok(match request {
            Request::RequestRange(range) => Response::ResponseRange(self.range(range)?),
            Request::RequestPut(put) => Response::ResponsePut(self.put(put)?),
            Request::RequestDeleteRange(delete) => Response::ResponseDeleteRange(self.delete(delete)?),
            Request::RequestTxn(txn) => Response::ResponseTxn(self.transaction(txn)?),
        })
    }

    /// The revision that a range reads at.
    pub(super) fn revision_for(&self, request: &etcd::RangeRequest) -> Result<u64, Abort> {
        let Overlay { revision: newest, horizon, .. } = *self.overlay;
        Ok(match request.revision {
            ..=0 => self.revision(),
            wanted if wanted as u64 > newest => return Err(future_revision(wanted, newest).into()),
            wanted if (wanted as u64) < horizon => {
                let detail =
                    format!("revision {wanted} is compacted; the oldest that can be read is {horizon}");
                return Err(Kind::Compacted.because(detail).into());
            }
            wanted => wanted as u64,
        })
    }

    fn range(&mut self, request: &etcd::RangeRequest) -> Result<etcd::RangeResponse, Abort> {
        let revision = self.revision_for(request)?;
        let response = select((self.view, self.overlay), request, revision, &self.budget)?;
        Ok(etcd::RangeResponse { header: self.header(), ..response })
    }

    fn put(&mut self, request: &etcd::PutRequest) -> Result<etcd::PutResponse, Abort> {
        let key = &request.key;
        let previous = self.overlay.get(self.view, key, self.revision())?;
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
        let revision = self.write(key.len() + value.len())?;
        let meta = Meta {
            revision,
            create_revision: old_meta.map_or(revision, |old| old.create_revision),
            writes: old_meta.map_or(1, |old| old.writes + 1),
            lease: old_meta.filter(|_| request.ignore_lease).map_or(request.lease, |old| old.lease),
            expires_at_ms: 0,
        };
        self.store(key, value, meta);
        Ok(etcd::PutResponse { header: self.header(), prev_kv })
    }

    pub(super) fn store(&mut self, key: &Bytes, value: Bytes, meta: Meta) {
        self.batch.push(Record::Put { database: DATABASE, key, value: &value, meta });
        self.overlay.set(key.clone(), meta.revision, Some(Found::Pending(meta, value)));
    }

    fn delete(&mut self, request: &etcd::DeleteRangeRequest) -> Result<etcd::DeleteRangeResponse, Abort> {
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
            let revision = self.write(request.key.len() + request.range_end.len())?;
            match keys {
                Keys::One(key) => {
                    self.batch.push(Record::Delete { database: DATABASE, key, revision });
                    self.overlay.set(request.key.clone(), revision, None);
                }
                // One record, however many keys: every replica finds the same ones.
                Keys::Range { start, end } => {
                    self.batch.push(Record::DeleteRange { database: DATABASE, start, end, revision });
                    self.overlay.delete_range(start, end, revision);
                }
            }
        }
        Ok(etcd::DeleteRangeResponse { header: self.header(), deleted, prev_kvs })
    }

    /// Begins a transaction. Returns whether all its comparisons hold.
    pub(super) fn decide(&mut self, request: &etcd::TxnRequest) -> Result<bool, Abort> {
        self.budget.max_keys_read = MAX_TRANSACTION_KEYS_READ;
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
