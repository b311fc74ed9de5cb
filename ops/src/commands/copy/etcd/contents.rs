//! Reads all that a store holds, in the same way for the source and for the check of the copy.

use std::collections::BTreeMap;

use futures_util::{StreamExt, TryStreamExt, stream};
use matchpoint_client::etcd::{KeyValue, LeaseTimeToLiveRequest, RangeRequest, ResponseHeader};
use matchpoint_client::limits::MIN_LEASE_TTL_S;
use matchpoint_client::v1::AdoptedLease;
use matchpoint_client::{Client, Error};
use sha2::{Digest, Sha256};

use super::pages::Pages;
use crate::progress::Progress;

/// How many leases are asked about at once.
pub const MAX_QUESTIONS: usize = 64;

fn everything() -> RangeRequest {
    RangeRequest { key: "\0".into(), range_end: "\0".into(), ..Default::default() }
}

/// The newest revision's header, and how many keys it has.
pub async fn count(client: &Client) -> Result<(ResponseHeader, u64), Error> {
    count_at(client, 0).await
}

pub async fn count_at(client: &Client, revision: i64) -> Result<(ResponseHeader, u64), Error> {
    let response = client.range(RangeRequest { count_only: true, revision, ..everything() }).await?;
    Ok((response.header.unwrap_or_default(), response.count as u64))
}

/// Sums of hashes, so the keys may be added in any order. Each covers more of a key than the one before.
#[derive(Default)]
pub struct Fingerprint {
    /// The keys with their values and leases, which is all that etcd can be given.
    values: u128,
    /// Also `create_revision` and `version`, which a group can always keep.
    contents: u128,
    mod_revisions: u128,
}

impl Fingerprint {
    pub fn add(&mut self, pair: &KeyValue) {
        let KeyValue { key, value, lease, create_revision, version, mod_revision } = pair;
        let mut hasher = Sha256::new_with_prefix(key).chain_update(value);
        for (sum, numbers) in [
            (&mut self.values, [key.len() as i64, *lease]),
            (&mut self.contents, [*create_revision, *version]),
            (&mut self.mod_revisions, [*mod_revision, 0]),
        ] {
            numbers.iter().for_each(|number| hasher.update(number.to_le_bytes()));
            let hash: [u8; 32] = hasher.clone().finalize().into();
            *sum = sum.wrapping_add(u128::from_le_bytes(hash.as_chunks().0[0]));
        }
    }

    pub fn has_values_of(&self, other: &Self) -> bool {
        self.values == other.values
    }

    pub fn has_contents_of(&self, other: &Self) -> bool {
        self.contents == other.contents
    }

    pub fn has_mod_revisions_of(&self, other: &Self) -> bool {
        self.mod_revisions == other.mod_revisions
    }
}

/// Shows `visit` every key of `revision`, in order.
pub async fn read_keys(
    client: &Client,
    revision: i64,
    mut progress: Progress,
    mut visit: impl FnMut(&KeyValue) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut pages = Pages::new(client.clone(), RangeRequest { revision, ..everything() });
    while let Some(page) = pages.next().await? {
        progress.add(page.len() as u64);
        page.iter().try_for_each(&mut visit)?;
    }
    Ok(())
}

/// That of a copy, which should have so many `keys`.
pub async fn fingerprint(client: &Client, revision: i64, keys: u64) -> anyhow::Result<Fingerprint> {
    let mut print = Fingerprint::default();
    let add = |pair: &KeyValue| {
        print.add(pair);
        Ok(())
    };
    read_keys(client, revision, Progress::keys("checking", keys), add).await?;
    Ok(print)
}

/// Stands for a lease that a key still had at the revision that is copied, and that has ended since.
pub fn ended_lease(id: i64) -> AdoptedLease {
    AdoptedLease { id, ttl_s: MIN_LEASE_TTL_S, remaining_s: 0 }
}

pub async fn read_lease(client: &Client, id: i64) -> Result<Option<AdoptedLease>, Error> {
    let answer = client.lease_time_to_live(LeaseTimeToLiveRequest { id, keys: false }).await?;
    // The time that is left is rounded down, and a lease must not end early.
    Ok((answer.granted_ttl > 0).then(|| AdoptedLease {
        id,
        ttl_s: answer.granted_ttl,
        remaining_s: (answer.ttl + 1).clamp(0, answer.granted_ttl),
    }))
}

pub async fn read_leases(client: &Client) -> Result<BTreeMap<i64, AdoptedLease>, Error> {
    let answers = stream::iter(client.leases().await?.leases)
        .map(|lease| read_lease(client, lease.id))
        .buffer_unordered(MAX_QUESTIONS);
    let answers: Vec<_> = answers.try_collect().await?;
    Ok(answers.into_iter().flatten().map(|lease| (lease.id, lease)).collect())
}
