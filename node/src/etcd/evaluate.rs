//! Turns one request into its response and its effects.

use std::cmp::Ordering;
use std::ops::ControlFlow;

use bytes::Bytes;
use matchpoint_client::etcd::compare::{CompareResult, CompareTarget, TargetUnion};
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::response_op::Response;
use matchpoint_client::etcd::{self, Compare, KeyValue, ResponseHeader, ResponseOp};
use matchpoint_engine::DatabaseId;

use super::range::{cost_bytes, key_value, select};
use crate::error::{Error, Kind};
use crate::eval::{Abort, Evaluation, Found, Keys};

const DATABASE: DatabaseId = DatabaseId::DEFAULT;

/// Runs a request that has passed [`check`](super::check()). It leaves all its effects, or none. Also returns
/// about how large the response is.
pub(crate) fn run(evaluation: Evaluation, request: &Request) -> Result<(Response, usize), Abort> {
    let work = |evaluation: &mut Evaluation| {
        let response = respond(evaluation, request)?;
        Ok((response, evaluation.budget().response_bytes()))
    };
    evaluation.atomically(work, |_| true)
}

fn header(evaluation: &Evaluation) -> Option<ResponseHeader> {
    Some(ResponseHeader { revision: evaluation.revision() as i64, ..Default::default() })
}

pub(super) fn respond(evaluation: &mut Evaluation, request: &Request) -> Result<Response, Abort> {
    Ok(match request {
        Request::RequestRange(request) => Response::ResponseRange(range(evaluation, request)?),
        Request::RequestPut(request) => Response::ResponsePut(put(evaluation, request)?),
        Request::RequestDeleteRange(request) => {
            Response::ResponseDeleteRange(delete_range(evaluation, request)?)
        }
        Request::RequestTxn(request) => Response::ResponseTxn(transaction(evaluation, request)?),
    })
}

/// The revision that a range reads at.
pub(super) fn revision_for(evaluation: &Evaluation, request: &etcd::RangeRequest) -> Result<u64, Error> {
    match request.revision {
        ..=0 => Ok(evaluation.revision()),
        wanted => evaluation.require_readable(wanted as u64).map(|()| wanted as u64),
    }
}

fn range(evaluation: &Evaluation, request: &etcd::RangeRequest) -> Result<etcd::RangeResponse, Abort> {
    let response = select(evaluation, request, revision_for(evaluation, request)?)?;
    Ok(etcd::RangeResponse { header: header(evaluation), ..response })
}

fn put(evaluation: &mut Evaluation, request: &etcd::PutRequest) -> Result<etcd::PutResponse, Abort> {
    let key = &request.key;
    let previous = evaluation.get(DATABASE, key)?;
    if previous.is_none() && (request.ignore_value || request.ignore_lease) {
        return Err(Kind::KeyNotFound
            .because("a put can keep the value or lease only of a key that exists")
            .into());
    }
    evaluation.require_lease(request.lease)?;
    let old_meta = previous.as_ref().map(Found::meta);
    let old_value = match &previous {
        Some(found) if request.ignore_value || request.prev_kv => found.value(evaluation.view())?,
        _ => Bytes::new(),
    };
    let prev_kv = old_meta.filter(|_| request.prev_kv).map(|meta| key_value(key, meta, old_value.clone()));
    if let Some(pair) = &prev_kv {
        evaluation.budget().respond_with_bytes(cost_bytes(pair))?;
    }

    let value = if request.ignore_value { old_value } else { request.value.clone() };
    let lease = old_meta.filter(|_| request.ignore_lease).map_or(request.lease, |old| old.lease);
    evaluation.put_version(DATABASE, key, old_meta, value, lease, 0)?;
    Ok(etcd::PutResponse { header: header(evaluation), prev_kv })
}

fn delete_range(
    evaluation: &mut Evaluation,
    request: &etcd::DeleteRangeRequest,
) -> Result<etcd::DeleteRangeResponse, Abort> {
    let keys = Keys::new(&request.key, &request.range_end);
    let mut prev_kvs = Vec::new();
    let deleted = evaluation.visit_and_count(keys, evaluation.revision(), |key, found| {
        if !request.prev_kv {
            return Ok(ControlFlow::Break(()));
        }
        let pair = key_value(key, found.meta(), found.value(evaluation.view())?);
        evaluation.budget().respond_with_bytes(cost_bytes(&pair))?;
        prev_kvs.push(pair);
        Ok(ControlFlow::Continue(()))
    })?;
    if deleted > 0 {
        evaluation.remove(DATABASE, keys)?;
    }
    Ok(etcd::DeleteRangeResponse { header: header(evaluation), deleted: deleted as i64, prev_kvs })
}

/// Begins a transaction. Returns whether all its comparisons hold.
pub(super) fn compare_all(evaluation: &mut Evaluation, request: &etcd::TxnRequest) -> Result<bool, Abort> {
    evaluation.limit_reads();
    for compare in &request.compare {
        if !holds(evaluation, compare)? {
            return Ok(false);
        }
    }
    Ok(true)
}

fn transaction(evaluation: &mut Evaluation, request: &etcd::TxnRequest) -> Result<etcd::TxnResponse, Abort> {
    let succeeded = compare_all(evaluation, request)?;
    let branch = if succeeded { &request.success } else { &request.failure };
    let run = |request| Ok(ResponseOp { response: Some(respond(evaluation, request)?) });
    let responses = branch.iter().flat_map(|op| &op.request).map(run).collect::<Result<_, Abort>>()?;
    // etcd leaves a nested transaction's header empty, and the caller fills in the outermost.
    Ok(etcd::TxnResponse { header: Some(ResponseHeader::default()), succeeded, responses })
}

/// Compares against the store as it was before the outermost transaction.
fn holds(evaluation: &Evaluation, compare: &Compare) -> Result<bool, Abort> {
    let by_value = compare.target() == CompareTarget::Value;
    let keys = Keys::new(&compare.key, &compare.range_end);
    // It stays `None` if the range has no key.
    let mut all_satisfy = None;
    evaluation.for_each(keys, evaluation.base_revision(), |_, found| {
        if all_satisfy != Some(false) {
            let value = if by_value { found.value(evaluation.view())? } else { Bytes::new() };
            evaluation.budget().read_value(value.len())?;
            all_satisfy = Some(satisfies(compare, &key_value(&[], found.meta(), value)));
        }
        Ok(())
    })?;
    Ok(all_satisfy.unwrap_or_else(|| !by_value && satisfies(compare, &KeyValue::default())))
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
