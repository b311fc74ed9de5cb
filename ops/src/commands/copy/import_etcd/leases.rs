//! Keeps the group's leases from ending while an import lasts, and then gives them etcd's times.

use matchpoint_client::v1::{AdoptRequest, AdoptedLease};
use matchpoint_client::{Client, Error};

const HELD_S: i64 = 24 * 60 * 60;
const LEASES_PER_REQUEST: usize = 4096;

/// The lease with a day to live.
pub fn held(lease: &AdoptedLease) -> AdoptedLease {
    AdoptedLease { remaining_s: HELD_S, ..*lease }
}

pub async fn set_leases(group: &Client, leases: impl Iterator<Item = AdoptedLease>) -> Result<(), Error> {
    for leases in leases.collect::<Vec<_>>().chunks(LEASES_PER_REQUEST) {
        group.adopt(AdoptRequest { leases: leases.into(), ..Default::default() }).await?;
    }
    Ok(())
}
