//! Refuses a request that is malformed or over a limit, without looking at the store.

use std::collections::{BTreeMap, BTreeSet};

use matchpoint_client::etcd::compare::{CompareResult, CompareTarget};
use matchpoint_client::etcd::range_request::{SortOrder, SortTarget};
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::{RequestOp, TxnRequest};
use matchpoint_client::limits::*;
use prost::Message;

use super::{ExecutionPath, need};
use crate::config::EtcdConfig;
use crate::error::{Error, Kind};
use crate::eval::{check_keys, check_size};

pub(crate) fn check(request: &Request) -> Result<(), Error> {
    check_request(request, 1, &mut 0)?;
    if let Request::RequestTxn(txn) = request {
        check_size("the transaction", txn.encoded_len(), MAX_TRANSACTION_BYTES)?;
        footprint(&txn.success)?;
        footprint(&txn.failure)?;
    }
    Ok(())
}

/// Refuses a request that is over the lower limits which an operator has set, counted as etcd counts them.
pub(crate) fn check_configured_limits(request: &Request, limits: &EtcdConfig) -> Result<(), Error> {
    if let (Request::RequestTxn(txn), Some(most)) = (request, limits.max_txn_operations)
        && !has_at_most(txn, most)
    {
        let detail = format!("the transaction has more than {most} operations, which is --max-txn-ops");
        return Err(Kind::TooManyOperations.because(detail));
    }
    match limits.max_request_bytes {
        Some(most) if request.encoded_len() > most && need(request) == ExecutionPath::Write => {
            Err(Kind::RequestTooLarge
                .because(format!("the request has over {most} bytes, which is --max-request-bytes")))
        }
        _ => Ok(()),
    }
}

/// A transaction counts by its longest list, and leaves what remains to each that it holds.
fn has_at_most(txn: &TxnRequest, operations: usize) -> bool {
    let longest = txn.compare.len().max(txn.success.len()).max(txn.failure.len());
    let mut requests = txn.success.iter().chain(&txn.failure).flat_map(|op| &op.request);
    operations.checked_sub(longest).is_some_and(|left| {
        requests.all(|request| !matches!(request, Request::RequestTxn(nested) if !has_at_most(nested, left)))
    })
}

fn check_request(request: &Request, depth: usize, operations: &mut usize) -> Result<(), Error> {
    match request {
        Request::RequestRange(range) => {
            check_keys(&range.key, &range.range_end)?;
            if SortOrder::try_from(range.sort_order).is_err()
                || SortTarget::try_from(range.sort_target).is_err()
            {
                return Err(Kind::InvalidSort.because("the sort order or target is unknown"));
            }
            Ok(())
        }
        Request::RequestPut(put) => {
            check_keys(&put.key, &[])?;
            if put.ignore_value && !put.value.is_empty() {
                return Err(Kind::ValueProvided.because("a put that keeps the value cannot give one"));
            }
            if put.ignore_lease && put.lease != 0 {
                return Err(Kind::LeaseProvided.because("a put that keeps the lease cannot give one"));
            }
            check_size("the value", put.value.len(), MAX_VALUE_BYTES)
        }
        Request::RequestDeleteRange(delete) => check_keys(&delete.key, &delete.range_end),
        Request::RequestTxn(txn) => check_transaction(txn, depth, operations),
    }
}

fn check_transaction(txn: &TxnRequest, depth: usize, operations: &mut usize) -> Result<(), Error> {
    if depth > MAX_TRANSACTION_DEPTH {
        let detail = format!("transactions are nested more than {MAX_TRANSACTION_DEPTH} deep");
        return Err(Kind::TooManyOperations.because(detail));
    }
    *operations += txn.compare.len() + txn.success.len() + txn.failure.len();
    if *operations > MAX_TRANSACTION_OPERATIONS {
        let detail = format!("the transaction has more than {MAX_TRANSACTION_OPERATIONS} operations");
        return Err(Kind::TooManyOperations.because(detail));
    }
    for compare in &txn.compare {
        check_keys(&compare.key, &compare.range_end)?;
        if CompareResult::try_from(compare.result).is_err()
            || CompareTarget::try_from(compare.target).is_err()
        {
            return Err(Kind::InvalidCompare.because("a comparison's operator or target is unknown"));
        }
    }
    txn.success.iter().chain(&txn.failure).try_for_each(|op| match &op.request {
        Some(request) => check_request(request, depth + 1, operations),
        None => Err(Kind::KeyNotFound.because("an operation of the transaction is empty")),
    })
}

/// The keys that some operations may write.
#[derive(Default)]
struct Footprint<'a> {
    puts: BTreeSet<&'a [u8]>,
    /// Disjoint ranges, from start to end (excluded).
    deletes: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl<'a> Footprint<'a> {
    fn delete(&mut self, mut start: Vec<u8>, mut end: Vec<u8>) {
        while let Some((other_start, other_end)) = self.deletes.range::<[u8], _>(up_to(&end)).next_back()
            && *other_end >= start
        {
            let other_start = other_start.clone();
            end = end.max(self.deletes.remove(&other_start).expect("it was just found"));
            start = start.min(other_start);
        }
        self.deletes.insert(start, end);
    }

    fn put(&mut self, key: &'a [u8]) -> Result<(), Error> {
        let deleted =
            self.deletes.range::<[u8], _>(up_to(key)).next_back().is_some_and(|(_, end)| key < &end[..]);
        if deleted || !self.puts.insert(key) {
            return Err(Kind::DuplicateKey.because("the transaction writes one key twice"));
        }
        Ok(())
    }
}

fn up_to(key: &[u8]) -> (std::ops::Bound<&[u8]>, std::ops::Bound<&[u8]>) {
    (std::ops::Bound::Unbounded, std::ops::Bound::Included(key))
}

/// Refuses a put of a key that is also put or deleted, in the cases that etcd refuses. Like etcd, it
/// lets pass a delete with no upper bound, and a nested delete that follows a nested put; those
/// operations run in order.
fn footprint(operations: &[RequestOp]) -> Result<Footprint<'_>, Error> {
    let requests = || operations.iter().flat_map(|op| &op.request);
    let mut all = Footprint::default();
    for request in requests() {
        match request {
            Request::RequestDeleteRange(delete) if delete.range_end.is_empty() => {
                all.delete(delete.key.to_vec(), [&delete.key[..], &[0]].concat());
            }
            Request::RequestDeleteRange(delete) if delete.key < delete.range_end => {
                all.delete(delete.key.to_vec(), delete.range_end.to_vec());
            }
            _ => {}
        }
    }
    for request in requests() {
        if let Request::RequestTxn(nested) = request {
            // Only one branch runs, so the two may write the same keys.
            let (success, failure) = (footprint(&nested.success)?, footprint(&nested.failure)?);
            success.puts.union(&failure.puts).try_for_each(|key| all.put(key))?;
            success
                .deletes
                .into_iter()
                .chain(failure.deletes)
                .for_each(|(start, end)| all.delete(start, end));
        }
    }
    for request in requests() {
        if let Request::RequestPut(put) = request {
            all.put(&put.key)?;
        }
    }
    Ok(all)
}
