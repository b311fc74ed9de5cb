//! Taking over another store's keys and leases, with their revisions.

use std::collections::BTreeSet;

use matchpoint_client::etcd::KeyValue;
use matchpoint_client::limits::{
    MAX_LEASE_TTL_S, MAX_TRANSACTION_BYTES, MAX_TRANSACTION_OPERATIONS, MAX_VALUE_BYTES,
};
use matchpoint_client::v1::{AdoptRequest, AdoptedLease};
use matchpoint_engine::{DatabaseId, Meta, Record};
use prost::Message;

use super::check::{check_keys, check_size};
use super::{Abort, Evaluation};
use crate::error::{Error, Kind};

/// Leaves the store as many revisions to come.
const MAX_REVISION: i64 = i64::MAX / 2;

fn require(holds: bool, detail: &str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Kind::NotAdoptable.because(detail)) }
}

pub(crate) fn check_adoption(request: &AdoptRequest) -> Result<(), Error> {
    let AdoptRequest { leases, pairs, continue_after } = request;
    check_size("the request", request.encoded_len(), MAX_TRANSACTION_BYTES)?;
    if leases.len() + pairs.len() > MAX_TRANSACTION_OPERATIONS {
        let detail = format!("the request has more than {MAX_TRANSACTION_OPERATIONS} leases and keys");
        return Err(Kind::TooManyOperations.because(detail));
    }
    for &AdoptedLease { id, ttl_s, remaining_s } in leases {
        let is_timed = (1..=MAX_LEASE_TTL_S).contains(&ttl_s) && (0..=MAX_LEASE_TTL_S).contains(&remaining_s);
        require(id != 0 && is_timed, "a lease has id 0, or a time out of range")?;
    }
    let mut keys = BTreeSet::new();
    for pair in pairs {
        check_keys(&pair.key, &[])?;
        check_size("a value", pair.value.len(), MAX_VALUE_BYTES)?;
        let is_ordered =
            (1..=pair.mod_revision).contains(&pair.create_revision) && pair.mod_revision <= MAX_REVISION;
        require(
            is_ordered && (1..=MAX_REVISION).contains(&pair.version),
            "a key's revisions or version are out of range",
        )?;
        require(keys.insert(&pair.key), "the request has one key twice")?;
    }
    require(
        pairs.is_sorted_by_key(|pair| pair.mod_revision),
        "the keys are not in the order of mod_revision",
    )?;
    require((0..=MAX_REVISION).contains(continue_after), "continue_after is out of range")
}

impl Evaluation<'_> {
    /// Runs a request that has passed [`check_adoption`]. Every refusal comes before the first effect.
    pub fn adopt(mut self, request: &AdoptRequest) -> Result<(), Abort> {
        let (mut new, leases) =
            (Vec::new(), request.leases.iter().map(|lease| lease.id).collect::<BTreeSet<_>>());
        for pair in &request.pairs {
            if let Some(found) =
                self.overlay.get(self.view, DatabaseId::DEFAULT, &pair.key, self.overlay.revision)?
            {
                let (own, given) = (found.meta(), meta_of(pair, 0));
                let is_same = (own.create_revision, own.writes) == (given.create_revision, given.writes);
                require(
                    is_same,
                    "a key exists already with another history; let nothing else write meanwhile",
                )?;
                continue;
            } else if !leases.contains(&pair.lease) {
                self.require_lease(pair.lease)?;
            }
            self.require_key_unfenced(DatabaseId::DEFAULT, &pair.key)?;
            new.push(pair);
        }

        request
            .leases
            .iter()
            .for_each(|lease| self.set_lease(lease.id, lease.ttl_s as u64, lease.remaining_s as u64));
        for pairs in new.chunk_by(|a, b| a.mod_revision == b.mod_revision) {
            let revision = (pairs[0].mod_revision as u64).max(self.overlay.revision + 1);
            pairs.iter().for_each(|pair| {
                self.store(DatabaseId::DEFAULT, &pair.key, pair.value.clone(), meta_of(pair, revision))
            });
            self.overlay.revision = revision;
        }
        if request.continue_after > 0 {
            // The revisions so far are not the other store's history, so no watch may take them for it.
            let revision = (request.continue_after as u64).max(self.overlay.revision) + 1;
            self.batch.push(Record::Revision { revision });
            self.overlay.revision = revision;
            self.compact(revision as i64)?;
        }
        Ok(())
    }
}

fn meta_of(pair: &KeyValue, revision: u64) -> Meta {
    let (create_revision, writes) = (pair.create_revision as u64, pair.version as u64);
    Meta { revision, create_revision, writes, lease: pair.lease, expires_at_ms: 0 }
}
