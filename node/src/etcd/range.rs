//! Filtering, sorting and limiting the keys of a range.

use std::cmp::Ordering;
use std::ops::ControlFlow;

use bytes::Bytes;
use matchpoint_client::etcd::range_request::{SortOrder, SortTarget};
use matchpoint_client::etcd::{KeyValue, RangeRequest, RangeResponse};
use matchpoint_engine::{DatabaseId, Meta};

use super::span_of;
use crate::eval::{Abort, Evaluation, Found, Keys};

/// What a pair costs beyond its key and value: the numbers, and the framing on the wire.
pub(super) const PAIR_BYTES: usize = 64;
/// Up to this many keys are read from the end of a range. For more, the whole range is scanned and sorted.
const MAX_BACKWARD_KEYS: usize = 1024;

pub(super) fn cost_bytes(pair: &KeyValue) -> usize {
    pair.key.len() + pair.value.len() + PAIR_BYTES
}

pub(crate) fn key_value(key: &[u8], meta: Meta, value: Bytes) -> KeyValue {
    KeyValue {
        key: Bytes::copy_from_slice(key),
        create_revision: meta.create_revision as i64,
        mod_revision: meta.revision as i64,
        version: meta.writes as i64,
        value,
        lease: meta.lease,
    }
}

pub(crate) fn passes_filters(request: &RangeRequest, meta: Meta) -> bool {
    let within = |revision: u64, min, max| revision as i64 >= min && (max == 0 || revision as i64 <= max);
    within(meta.revision, request.min_mod_revision, request.max_mod_revision)
        && within(meta.create_revision, request.min_create_revision, request.max_create_revision)
}

/// What decides a pair's order. The value is needed only if it is sorted by.
pub(crate) struct Sortable<'a> {
    pub key: &'a [u8],
    pub meta: Meta,
    pub value: &'a [u8],
}

fn sortable((pair, found): &(KeyValue, Found)) -> Sortable<'_> {
    Sortable { key: &pair.key, meta: found.meta(), value: &pair.value }
}

/// Ties go by key, so that every node gives the same answer.
pub(crate) fn order(request: &RangeRequest, a: Sortable, b: Sortable) -> Ordering {
    let ascending = match request.sort_target() {
        SortTarget::Key => a.key.cmp(b.key),
        SortTarget::Version => a.meta.writes.cmp(&b.meta.writes),
        SortTarget::Create => a.meta.create_revision.cmp(&b.meta.create_revision),
        SortTarget::Mod => a.meta.revision.cmp(&b.meta.revision),
        SortTarget::Value => a.value.cmp(b.value),
    };
    let directed = if request.sort_order() == SortOrder::Descend { ascending.reverse() } else { ascending };
    directed.then_with(|| a.key.cmp(b.key))
}

pub(crate) fn limit(request: &RangeRequest) -> usize {
    usize::try_from(request.limit).ok().filter(|&limit| limit > 0).unwrap_or(usize::MAX)
}

pub(crate) fn in_scan_order(request: &RangeRequest) -> bool {
    request.sort_target() == SortTarget::Key && request.sort_order() != SortOrder::Descend
}

/// For a request that wants only the last few keys of a range: those, and one more.
fn last_keys(
    evaluation: &Evaluation,
    request: &RangeRequest,
    revision: u64,
) -> Result<Option<Vec<(Bytes, Found)>>, Abort> {
    let RangeRequest { min_mod_revision, max_mod_revision, min_create_revision, max_create_revision, .. } =
        *request;
    let wants_last = (request.sort_target(), request.sort_order()) == (SortTarget::Key, SortOrder::Descend)
        && !request.count_only
        && limit(request) <= MAX_BACKWARD_KEYS
        && [min_mod_revision, max_mod_revision, min_create_revision, max_create_revision] == [0; 4];
    if !wants_last {
        return Ok(None);
    }
    evaluation.last_keys(&span_of(&request.key, &request.range_end), revision, limit(request) + 1)
}

/// Holds at most twice the limit in memory, and reads only the values that it sorts by or returns.
pub(crate) fn select(
    evaluation: &Evaluation,
    request: &RangeRequest,
    revision: u64,
) -> Result<RangeResponse, Abort> {
    let view = evaluation.view();
    let budget = evaluation.budget();
    let limit = limit(request);
    let in_scan_order = in_scan_order(request);
    let by_value = request.sort_target() == SortTarget::Value;
    let unread_bytes = |pair: &KeyValue, found: &Found| {
        if request.keys_only || by_value { 0 } else { found.value_bytes(&pair.key) }
    };
    let keep_best = |kept: &mut Vec<(KeyValue, Found)>| {
        kept.sort_by(|a, b| order(request, sortable(a), sortable(b)));
        kept.truncate(limit);
        kept.iter().map(|(pair, _)| cost_bytes(pair)).sum::<usize>()
    };

    let mut matches = 0;
    let mut kept = Vec::new();
    let mut kept_bytes = 0;
    let mut consider = |key: &[u8], found: Found| {
        if request.count_only {
            return Ok(ControlFlow::Break(()));
        } else if !passes_filters(request, found.meta()) {
            return Ok(ControlFlow::Continue(()));
        }
        matches += 1;
        if in_scan_order && matches > limit {
            return Ok(ControlFlow::Break(()));
        }
        if by_value {
            // A value that could not be returned is not read whole either.
            budget.check_response_size(found.value_bytes(key))?;
        }
        let pair = key_value(key, found.meta(), if by_value { found.value(view)? } else { Bytes::new() });
        budget.read_value(pair.value.len())?;
        kept_bytes += cost_bytes(&pair);
        if in_scan_order {
            // Every pair that is kept is returned, so the scan can end as soon as they are too large.
            kept_bytes += unread_bytes(&pair, &found);
            budget.check_response_size(kept_bytes)?;
        }
        kept.push((pair, found));
        if kept.len() > limit.saturating_mul(2) || budget.check_response_size(kept_bytes / 2).is_err() {
            kept_bytes = keep_best(&mut kept);
            budget.check_response_size(kept_bytes)?;
        }
        Ok(ControlFlow::Continue(()))
    };
    let keys = Keys::new(&request.key, &request.range_end);
    let count = match last_keys(evaluation, request, revision)? {
        Some(last) => {
            last.into_iter().try_for_each(|(key, found)| consider(&key, found).map(drop))?;
            evaluation.count(DatabaseId::DEFAULT, keys, revision)?
        }
        None => evaluation.visit_and_count(keys, revision, consider)?,
    };

    keep_best(&mut kept);
    let complete = |(mut pair, found): (KeyValue, Found)| {
        if request.keys_only {
            pair.value = Bytes::new();
        } else if !by_value {
            budget.check_response_size(unread_bytes(&pair, &found))?;
            pair.value = found.value(view)?;
        }
        budget.respond_with_bytes(cost_bytes(&pair))?;
        Ok(pair)
    };
    let kvs = kept.into_iter().map(complete).collect::<Result<_, Abort>>()?;
    Ok(RangeResponse { header: None, kvs, more: matches > limit, count: count as i64 })
}
