//! Taking over another store's keys and leases, with their revisions.

use std::collections::BTreeSet;

use matchpoint_client::etcd::KeyValue;
use matchpoint_client::limits::{
    MAX_LEASE_TTL_S, MAX_TRANSACTION_BYTES, MAX_TRANSACTION_OPERATIONS, MAX_VALUE_BYTES,
};
use matchpoint_client::v1::{AdoptRequest, AdoptedLease};
use matchpoint_engine::{DatabaseId, Meta};
use prost::Message;

use crate::error::{Error, Kind};
use crate::eval::{Abort, Evaluation, check_keys, check_size};

/// Leaves the store as many revisions to come.
pub(super) const MAX_REVISION: i64 = i64::MAX / 2;

pub(super) fn require(holds: bool, detail: &str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Kind::NotAdoptable.because(detail)) }
}

pub(super) fn check_lease(&AdoptedLease { id, ttl_s, remaining_s }: &AdoptedLease) -> Result<(), Error> {
    let is_timed = (1..=MAX_LEASE_TTL_S).contains(&ttl_s) && (0..=MAX_LEASE_TTL_S).contains(&remaining_s);
    require(id != 0 && is_timed, "a lease has id 0, or a time out of range")
}

pub(super) fn check_pair(pair: &KeyValue) -> Result<(), Error> {
    check_keys(&pair.key, &[])?;
    check_size("a value", pair.value.len(), MAX_VALUE_BYTES)?;
    let is_ordered =
        (1..=pair.mod_revision).contains(&pair.create_revision) && pair.mod_revision <= MAX_REVISION;
    require(
        is_ordered && (1..=MAX_REVISION).contains(&pair.version),
        "a key's revisions or version are out of range",
    )
}

pub(crate) fn check_adoption(request: &AdoptRequest) -> Result<(), Error> {
    let AdoptRequest { leases, pairs, continue_after } = request;
    check_size("the request", request.encoded_len(), MAX_TRANSACTION_BYTES)?;
    if leases.len() + pairs.len() > MAX_TRANSACTION_OPERATIONS {
        let detail = format!("the request has more than {MAX_TRANSACTION_OPERATIONS} leases and keys");
        return Err(Kind::TooManyOperations.because(detail));
    }
    leases.iter().try_for_each(check_lease)?;
    let mut keys = BTreeSet::new();
    for pair in pairs {
        check_pair(pair)?;
        require(keys.insert(&pair.key), "the request has one key twice")?;
    }
    require(
        pairs.is_sorted_by_key(|pair| pair.mod_revision),
        "the keys are not in the order of mod_revision",
    )?;
    require((0..=MAX_REVISION).contains(continue_after), "continue_after is out of range")
}

/// Runs a request that has passed [`check_adoption`]. Every refusal comes before the first effect.
pub(crate) fn adopt(mut evaluation: Evaluation, request: &AdoptRequest) -> Result<(), Abort> {
    let leases: BTreeSet<_> = request.leases.iter().map(|lease| lease.id).collect();
    let mut new = Vec::new();
    for pair in &request.pairs {
        if let Some(found) = evaluation.get(DatabaseId::DEFAULT, &pair.key)? {
            let (own, given) = (found.meta(), meta_of(pair));
            let is_same = (own.create_revision, own.writes) == (given.create_revision, given.writes);
            require(is_same, "a key exists already with another history; let nothing else write meanwhile")?;
            continue;
        } else if !leases.contains(&pair.lease) {
            evaluation.require_lease(pair.lease)?;
        }
        evaluation.require_key_unblocked(DatabaseId::DEFAULT, &pair.key)?;
        new.push(pair);
    }

    if request.continue_after > 0 {
        evaluation.forget_floor()?;
    }
    for lease in &request.leases {
        evaluation.set_lease(lease.id, lease.ttl_s as u64, lease.remaining_s as u64);
    }
    for pairs in new.chunk_by(|a, b| a.mod_revision == b.mod_revision) {
        let versions = pairs.iter().map(|pair| (&pair.key, pair.value.clone(), meta_of(pair)));
        evaluation.put_imported(pairs[0].mod_revision as u64, versions);
    }
    if request.continue_after > 0 {
        // The revisions so far are not the other store's history. Compact them, so that no watch takes them
        // for it.
        evaluation.skip_past(request.continue_after as u64);
        evaluation.compact_all();
    }
    Ok(())
}

pub(super) fn meta_of(pair: &KeyValue) -> Meta {
    Meta {
        revision: pair.mod_revision as u64,
        create_revision: pair.create_revision as u64,
        writes: pair.version as u64,
        lease: pair.lease,
        expires_at_ms: 0,
    }
}
