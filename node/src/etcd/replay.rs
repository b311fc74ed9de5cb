//! Repeating another store's changes, each at the revision that it had there.

use std::collections::BTreeSet;

use matchpoint_client::etcd::event::EventType;
use matchpoint_client::etcd::{Event, KeyValue};
use matchpoint_client::limits::MAX_TRANSACTION_BYTES;
use matchpoint_client::v1::ReplayRequest;
use matchpoint_engine::DatabaseId;
use prost::Message;

use super::adopt::{MAX_REVISION, check_lease, check_pair, meta_of, require};
use crate::error::Error;
use crate::eval::{Abort, Evaluation, check_keys, check_size};

/// Each event's key, with whether it is deleted.
fn changes(events: &[Event]) -> impl DoubleEndedIterator<Item = (&KeyValue, bool)> {
    events.iter().filter_map(|event| Some((event.kv.as_ref()?, event.r#type() == EventType::Delete)))
}

pub(crate) fn check_replay(request: &ReplayRequest) -> Result<(), Error> {
    check_size("the request", request.encoded_len(), MAX_TRANSACTION_BYTES)?;
    require((1..=MAX_REVISION).contains(&request.after), "the revision to start after is out of range")?;
    require(request.events.iter().all(|event| event.kv.is_some()), "an event has no key")?;
    request.leases.iter().try_for_each(check_lease)?;
    let mut revisions = request.after + 1..=MAX_REVISION;
    for (pair, is_deleted) in changes(&request.events) {
        if is_deleted { check_keys(&pair.key, &[]) } else { check_pair(pair) }?;
        require(
            revisions.contains(&pair.mod_revision),
            "the events are not in the order of their revisions",
        )?;
        revisions = pair.mod_revision..=MAX_REVISION;
    }
    Ok(())
}

/// Runs a request that has passed [`check_replay`]. Every refusal comes before the first effect.
pub(crate) fn replay(mut evaluation: Evaluation, request: &ReplayRequest) -> Result<(), Abort> {
    let (own, after) = (evaluation.base_revision(), request.after as u64);
    let last = changes(&request.events).next_back();
    if let Some((pair, is_deleted)) = last.filter(|(pair, _)| pair.mod_revision as u64 == own) {
        let found = evaluation.get(DatabaseId::DEFAULT, &pair.key)?.map(|found| found.meta());
        // The request has been sent before.
        if found == (!is_deleted).then(|| meta_of(pair)) {
            return Ok(());
        }
    }
    let is_in_step = if last.is_some() { own == after } else { own <= after };
    require(
        is_in_step,
        &format!("the store is at revision {own}, not at {after}; let nothing else write to it or watch it"),
    )?;
    let leases: BTreeSet<_> = request.leases.iter().map(|lease| lease.id).collect();
    for (pair, _) in changes(&request.events) {
        if !leases.contains(&pair.lease) {
            evaluation.require_lease(pair.lease)?;
        }
        evaluation.require_key_unblocked(DatabaseId::DEFAULT, &pair.key)?;
    }

    if last.is_none() && own < after {
        evaluation.forget_floor()?;
    }
    for lease in &request.leases {
        evaluation.set_lease(lease.id, lease.ttl_s as u64, lease.remaining_s as u64);
    }
    for (pair, is_deleted) in changes(&request.events) {
        let version = (!is_deleted).then(|| (pair.value.clone(), meta_of(pair)));
        evaluation.set_imported(pair.mod_revision as u64, &pair.key, version);
    }
    if last.is_none() {
        if evaluation.base_revision() < after {
            evaluation.skip_past(after - 1);
        }
        evaluation.compact_all();
    }
    Ok(())
}
