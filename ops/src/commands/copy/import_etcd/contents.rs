//! Reads all that a store holds, in the same way for the source and for the check of the copy.

use std::collections::BTreeMap;

use futures_util::{StreamExt, TryStreamExt, stream};
use matchpoint_client::etcd::{KeyValue, LeaseTimeToLiveRequest, RangeRequest, ResponseHeader};
use matchpoint_client::v1::AdoptedLease;
use matchpoint_client::{Client, Error};
use prost::Message;
use sha2::{Digest, Sha256};

use super::pages::Pages;
use crate::progress::Progress;

/// How many leases are asked about at once.
const MAX_QUESTIONS: usize = 64;

fn everything() -> RangeRequest {
    RangeRequest { key: "\0".into(), range_end: "\0".into(), ..Default::default() }
}

/// The newest revision's header, and how many keys it has.
pub async fn count(client: &Client) -> Result<(ResponseHeader, u64), Error> {
    let response = client.range(RangeRequest { count_only: true, ..everything() }).await?;
    Ok((response.header.unwrap_or_default(), response.count as u64))
}

#[derive(Default)]
pub struct Fingerprint {
    /// The hash of everything but the keys' `mod_revision`, which a copy may not be able to keep.
    contents: Sha256,
    mod_revisions: Sha256,
}

impl Fingerprint {
    pub fn has_contents_of(&self, other: &Self) -> bool {
        self.contents.clone().finalize() == other.contents.clone().finalize()
    }

    pub fn has_mod_revisions_of(&self, other: &Self) -> bool {
        self.mod_revisions.clone().finalize() == other.mod_revisions.clone().finalize()
    }
}

/// Shows `visit` every key of `revision`, in order.
pub async fn read_keys(
    client: &Client,
    revision: i64,
    mut progress: Progress,
    mut visit: impl FnMut(&KeyValue) -> anyhow::Result<()>,
) -> anyhow::Result<Fingerprint> {
    let (mut pages, mut print) =
        (Pages::new(client.clone(), RangeRequest { revision, ..everything() }), Fingerprint::default());
    while let Some(page) = pages.next().await? {
        progress.add(page.len() as u64);
        for pair in page {
            visit(&pair)?;
            print.mod_revisions.update(pair.mod_revision.to_le_bytes());
            print.contents.update(KeyValue { mod_revision: 0, ..pair }.encode_length_delimited_to_vec());
        }
    }
    Ok(print)
}

pub async fn read_leases(client: &Client) -> Result<BTreeMap<i64, AdoptedLease>, Error> {
    let ask = |id| client.lease_time_to_live(LeaseTimeToLiveRequest { id, keys: false });
    let answers = stream::iter(client.leases().await?.leases)
        .map(|lease| ask(lease.id))
        .buffer_unordered(MAX_QUESTIONS);
    let answers: Vec<_> = answers.try_collect().await?;
    // The time that is left is rounded down, and a lease must not end early.
    let live = answers.into_iter().filter(|answer| answer.granted_ttl > 0).map(|answer| AdoptedLease {
        id: answer.id,
        ttl_s: answer.granted_ttl,
        remaining_s: (answer.ttl + 1).clamp(0, answer.granted_ttl),
    });
    Ok(live.map(|lease| (lease.id, lease)).collect())
}
