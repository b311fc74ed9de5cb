//! `import-etcd`: one revision of a running etcd, with its leases.
//!
//! The source is read to its end before the group is touched. The keys are then written in the order of
//! their revisions, which a new group can therefore give them again.
//!
//! [`pages`] and [`contents`] read a store, and [`spool`] sorts its keys on the local disk.

mod contents;
mod pages;
mod spool;

use std::collections::BTreeMap;
use std::io;

use anyhow::{anyhow, ensure};
use matchpoint_client::etcd::KeyValue;
use matchpoint_client::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES, MIN_LEASE_TTL_S};
use matchpoint_client::v1::{AdoptRequest, AdoptedLease};
use matchpoint_client::{Client, Error};
use serde_json::json;
use tonic::Code;

use self::contents::{Fingerprint, count, read_keys, read_leases};
use self::spool::Spool;
use crate::arguments::ImportEtcd;
use crate::process::signals::StopSignals;
use crate::progress::Progress;
use crate::results::confirm;
use crate::text::{counted, escape, remark};

/// Leases get this long until the copy has been checked, so that no key expires before.
const HELD_S: i64 = 24 * 60 * 60;
const LEASES_PER_REQUEST: usize = 4096;
const SHOWN_KEY_BYTES: usize = 64;

struct Source {
    revision: i64,
    keys: u64,
    leases: BTreeMap<i64, AdoptedLease>,
    fingerprint: Fingerprint,
}

fn spool_failure(error: io::Error) -> anyhow::Error {
    let directory = std::env::temp_dir();
    anyhow!(
        "cannot keep etcd's keys in {}: {error}; set TMPDIR to a directory with room for them",
        directory.display()
    )
}

fn check_size(KeyValue { key, value, .. }: &KeyValue) -> anyhow::Result<()> {
    ensure!(
        key.len() <= MAX_KEY_BYTES && value.len() <= MAX_VALUE_BYTES,
        "the key that starts with \"{}\" is too large: a key has at most {MAX_KEY_BYTES} bytes and a value {MAX_VALUE_BYTES}",
        escape(&key[..key.len().min(SHOWN_KEY_BYTES)])
    );
    Ok(())
}

async fn read(etcd: &Client, group_id: u64) -> anyhow::Result<(Source, Spool)> {
    let (header, keys) = count(etcd).await?;
    ensure!(header.cluster_id != group_id, "--from and --endpoints lead to the same cluster");
    let (mut leases, mut spool) = (read_leases(etcd).await?, Spool::new().map_err(spool_failure)?);
    let keep = |pair: &KeyValue| {
        check_size(pair)?;
        if pair.lease != 0 {
            // A lease that is not listed has ended since that revision.
            leases.entry(pair.lease).or_insert(AdoptedLease {
                id: pair.lease,
                ttl_s: MIN_LEASE_TTL_S,
                remaining_s: 0,
            });
        }
        spool.push(pair).map_err(spool_failure)
    };
    let fingerprint = read_keys(etcd, header.revision, Progress::keys("reading", keys), keep).await?;
    Ok((Source { revision: header.revision, keys, leases, fingerprint }, spool))
}

async fn set_leases(group: &Client, leases: impl Iterator<Item = AdoptedLease>) -> Result<(), Error> {
    for leases in leases.collect::<Vec<_>>().chunks(LEASES_PER_REQUEST) {
        group.adopt(AdoptRequest { leases: leases.into(), ..Default::default() }).await?;
    }
    Ok(())
}

/// Returns the group's revision, and whether every key has kept its `mod_revision`.
async fn write(group: &Client, source: &Source, spool: Spool) -> anyhow::Result<(i64, bool)> {
    let leases = || source.leases.values().copied();
    set_leases(group, leases().map(|lease| AdoptedLease { remaining_s: HELD_S, ..lease })).await?;
    let mut progress = Progress::keys("writing", source.keys);
    for pairs in spool.into_batches().map_err(spool_failure)? {
        let pairs = pairs.map_err(spool_failure)?;
        progress.add(pairs.len() as u64);
        group.adopt(AdoptRequest { pairs, ..Default::default() }).await?;
    }
    drop(progress);
    let revision =
        group.adopt(AdoptRequest { continue_after: source.revision, ..Default::default() }).await?.revision;

    let copy = read_keys(group, revision, Progress::keys("checking", source.keys), |_| Ok(())).await?;
    ensure!(
        copy.has_contents_of(&source.fingerprint),
        "the group's keys are not etcd's; did something else write to it?"
    );
    let copied = read_leases(group).await?;
    let is_copied = |lease: AdoptedLease| copied.get(&lease.id).is_some_and(|copy| copy.ttl_s == lease.ttl_s);
    ensure!(leases().all(is_copied), "the group lacks one of etcd's leases; did something else revoke it?");
    set_leases(group, leases()).await?;
    Ok((revision, copy.has_mod_revisions_of(&source.fingerprint)))
}

pub async fn run(arguments: ImportEtcd) -> anyhow::Result<()> {
    let (etcd, group) = (arguments.source()?, arguments.connection.client()?);
    let (header, present) =
        count(&group).await.map_err(|error| anyhow!("cannot use the group at --endpoints: {error}"))?;
    ensure!(
        group.status().await.iter().any(|(_, status)| status.is_ok()),
        "--endpoints does not lead to a Matchpoint group; etcd's addresses belong in --from"
    );
    let leases = group.leases().await?.leases.len();
    ensure!(
        present == 0 && leases == 0,
        "the group has {} and {} already; import into a new group",
        counted(present, "key"),
        counted(leases, "lease")
    );
    let (source, spool) = read(&etcd, header.cluster_id).await.map_err(|error| match error.downcast_ref() {
        Some(Error::Refused { code: Code::OutOfRange, .. }) => {
            anyhow!("etcd compacted the revision that was being read; nothing is written, so run the import again")
        }
        Some(Error::Refused { message, .. }) if message.contains("user name") => {
            anyhow!("etcd asks for a user ({message}); give its root with --from-user")
        }
        Some(_) => anyhow!("cannot read from etcd, so nothing is written: {error}"),
        None => anyhow!("{error}; nothing is written"),
    })?;

    let mut signals = StopSignals::catch()?;
    let written = tokio::select! {
        biased;
        () = signals.next() => Err(anyhow!("interrupted")),
        written = write(&group, &source, spool) => written,
    };
    let (revision, has_mod_revisions) = written.map_err(|error| {
        anyhow!("the import is incomplete ({error}); etcd is unchanged, so start again with a new group")
    })?;
    if !has_mod_revisions {
        remark(
            "note: the group had passed some of etcd's revisions, so those keys have a later mod_revision",
        );
    }
    let newest = count(&etcd).await.ok().map(|(header, _)| header.revision);
    if let Some(newest) = newest.filter(|&newest| newest > source.revision) {
        remark(&format!(
            "warning: etcd has gone on to revision {newest}, and the group lacks what was written after {}",
            source.revision
        ));
    }
    let Source { revision: source_revision, keys, leases, .. } = source;
    let leases = leases.len();
    confirm(match arguments.connection.json {
        true => json!({
            "keys": keys,
            "leases": leases,
            "source_revision": source_revision,
            "source_revision_now": newest,
            "revision": revision,
            "kept_mod_revisions": has_mod_revisions,
        })
        .to_string(),
        false => format!(
            "imported and checked {} and {} of etcd's revision {source_revision}; the group is at revision {revision}",
            counted(keys, "key"),
            counted(leases, "lease")
        ),
    });
    Ok(())
}
