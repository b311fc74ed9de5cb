//! `export-etcd`: copies one revision of a group, with its leases, to a new etcd.
//!
//! etcd cannot be told a key's revisions. So the keys are written in the order in which they were created, and the
//! operator moves etcd's revision past the group's afterwards.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::{KeyValue, LeaseGrantRequest, PutRequest, RequestOp, TxnRequest};
use matchpoint_client::v1::AdoptedLease;
use matchpoint_client::{Client, Error};
use serde_json::json;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::etcd::contents::{
    Fingerprint, MAX_QUESTIONS, count, ended_lease, fingerprint, read_keys, read_leases,
};
use super::etcd::spool::{Spool, spool_failure};
use super::etcd::{require_empty, shown};
use crate::arguments::ExportEtcd;
use crate::process::signals::StopSignals;
use crate::progress::Progress;
use crate::results::confirm;
use crate::text::{counted, remark};

/// At most what a put adds to its key and value, and what etcd adds to a request, before it compares the size.
const PUT_BYTES: u64 = 32;
const REQUEST_BYTES: u64 = 256;
/// What etcd's file takes for a key beside its bytes. Its pages are seldom more than two thirds full.
const STORED_KEY_BYTES: u64 = 64;
const RENEWAL_INTERVAL: Duration = Duration::from_millis(250);

fn bytes_of(pair: &KeyValue) -> u64 {
    (pair.key.len() + pair.value.len()) as u64 + PUT_BYTES
}

/// Whether it is the key of a lock or an election. Those queue by `create_revision`, so no two may share one.
fn is_in_a_queue(pair: &KeyValue) -> bool {
    pair.lease != 0 && pair.key.ends_with(format!("{:x}", pair.lease).as_bytes())
}

/// Fails if the group holds something for which etcd has no place.
async fn require_nothing_native(group: &Client) -> anyhow::Result<()> {
    let remedy = "nothing is written, and --accept-loss leaves that behind";
    if let Some(other) = group.databases().await?.iter().find(|database| database.name != "default") {
        bail!("etcd cannot hold the database {:?}; {remedy}", other.name);
    }
    ensure!(group.prepared().await?.is_empty(), "etcd cannot hold prepared transactions; {remedy}");
    let mut records = group.database("default").scan(..);
    while let Some(record) = records.next().await? {
        ensure!(
            record.ttl_ms == 0,
            "etcd cannot hold the time to live of \"{}\"; {remedy}",
            shown(&record.key)
        );
    }
    Ok(())
}

struct Export<'a> {
    arguments: &'a ExportEtcd,
    etcd: Client,
    keys: u64,
    leases: BTreeMap<i64, AdoptedLease>,
    fingerprint: Fingerprint,
}

impl Export<'_> {
    /// Reads `revision` of the group, and fails unless all of it fits etcd's limits.
    async fn read(&mut self, group: &Client, revision: i64) -> anyhow::Result<Spool> {
        let ExportEtcd { max_request_bytes, quota_backend_bytes, .. } = *self.arguments;
        let (mut spool, mut stored_bytes, mut largest) =
            (Spool::new().map_err(spool_failure)?, 0, (0, String::new()));
        let keep = |pair: &KeyValue| {
            if bytes_of(pair) > largest.0 {
                largest = (bytes_of(pair), shown(&pair.key));
            }
            if pair.lease != 0 {
                self.leases.entry(pair.lease).or_insert(ended_lease(pair.lease));
            }
            stored_bytes += (bytes_of(pair) + STORED_KEY_BYTES) * 3 / 2;
            self.fingerprint.add(pair);
            spool
                .push(&KeyValue { mod_revision: pair.create_revision, ..pair.clone() })
                .map_err(spool_failure)
        };
        read_keys(group, revision, Progress::keys("reading", self.keys), keep).await?;
        let (request_bytes, key) = (largest.0 + REQUEST_BYTES, largest.1);
        ensure!(
            request_bytes <= max_request_bytes,
            "the key that starts with \"{key}\" is too large for etcd; give both etcd and this command \
             --max-request-bytes {request_bytes}"
        );
        ensure!(
            stored_bytes <= quota_backend_bytes,
            "the keys may not fit etcd's quota; give both etcd and this command --quota-backend-bytes {stored_bytes} or more"
        );
        Ok(spool)
    }

    /// Renews each lease that has been granted, well before its time is up.
    async fn keep_alive(
        &self,
        granted: watch::Receiver<Vec<(AdoptedLease, Instant)>>,
    ) -> Result<Infallible, Error> {
        let mut renewed = Vec::new();
        loop {
            sleep(RENEWAL_INTERVAL).await;
            renewed.extend_from_slice(&granted.borrow()[renewed.len()..]);
            let due = renewed
                .iter_mut()
                .filter(|(lease, at)| at.elapsed().as_secs_f64() * 3.0 >= lease.ttl_s as f64);
            let renew = |(lease, at): &mut (AdoptedLease, Instant)| {
                *at = Instant::now();
                self.etcd.lease_keep_alive(lease.id)
            };
            stream::iter(due)
                .map(renew)
                .buffer_unordered(MAX_QUESTIONS)
                .try_for_each(async |_| Ok(()))
                .await?;
        }
    }

    async fn write_keys(&self, spool: Spool) -> anyhow::Result<()> {
        let mut progress = Progress::keys("writing", self.keys);
        for pairs in spool.into_batches().map_err(spool_failure)? {
            let mut pairs = pairs.map_err(spool_failure)?.into_iter().peekable();
            while pairs.peek().is_some() {
                let (mut success, mut bytes, mut has_queued) = (Vec::new(), REQUEST_BYTES, false);
                while let Some(pair) = pairs.next_if(|pair| {
                    let has_room = bytes + bytes_of(pair) <= self.arguments.max_request_bytes;
                    has_room
                        && success.len() < self.arguments.max_txn_ops
                        && !(has_queued && is_in_a_queue(pair))
                }) {
                    (bytes, has_queued) = (bytes + bytes_of(&pair), has_queued || is_in_a_queue(&pair));
                    let put = PutRequest {
                        key: pair.key,
                        value: pair.value,
                        lease: pair.lease,
                        ..Default::default()
                    };
                    success.push(RequestOp { request: Some(Request::RequestPut(put)) });
                }
                progress.add(success.len() as u64);
                self.etcd.txn(TxnRequest { success, ..Default::default() }).await?;
            }
        }
        Ok(())
    }

    /// Writes and checks everything. Returns etcd's revision.
    async fn write(&self, spool: Spool) -> anyhow::Result<i64> {
        let granted = watch::Sender::new(Vec::new());
        let grant = async |lease: &AdoptedLease| {
            let asked_at = Instant::now();
            self.etcd.lease_grant(LeaseGrantRequest { id: lease.id, ttl: lease.ttl_s }).await?;
            granted.send_modify(|granted| granted.push((*lease, asked_at)));
            anyhow::Ok(())
        };
        let written = async {
            stream::iter(self.leases.values()).map(Ok).try_for_each_concurrent(MAX_QUESTIONS, grant).await?;
            self.write_keys(spool).await?;
            let revision = count(&self.etcd).await?.0.revision;
            let copy = fingerprint(&self.etcd, revision, self.keys).await?;
            ensure!(
                copy.has_values_of(&self.fingerprint),
                "etcd's keys are not the group's; did something else write to it?"
            );
            Ok(revision)
        };
        let mut signals = StopSignals::catch()?;
        tokio::select! {
            biased;
            () = signals.next() => bail!("interrupted"),
            Err(error) = self.keep_alive(granted.subscribe()) => bail!("cannot renew a lease: {error}"),
            written = written => written,
        }
    }
}

pub async fn run(arguments: ExportEtcd) -> anyhow::Result<()> {
    let (etcd, group) = (arguments.target()?, arguments.connection.client()?);
    let (target, present) =
        count(&etcd).await.map_err(|error| anyhow!("cannot use the etcd at --to: {error}"))?;
    let (header, keys) =
        count(&group).await.map_err(|error| anyhow!("cannot use the group at --endpoints: {error}"))?;
    ensure!(header.cluster_id != target.cluster_id, "--to and --endpoints lead to the same cluster");
    require_empty(&etcd, present, "etcd", "export to a new one").await?;
    ensure!(
        arguments.acceptance.accept_open || !group.asks_for_logins().await? || etcd.asks_for_logins().await?,
        "the group has authentication, and etcd would be open to anyone; etcd cannot take the passwords' hashes, so \
         add the users there and enable it first, or give --accept-open"
    );
    if !arguments.accept_loss {
        require_nothing_native(&group).await?;
    }
    let leases = read_leases(&group).await?;
    let mut export =
        Export { arguments: &arguments, etcd, keys, leases, fingerprint: Fingerprint::default() };
    let spool =
        export.read(&group, header.revision).await.map_err(|error| anyhow!("{error}; nothing is written"))?;
    let revision = export.write(spool).await.map_err(|error| {
        anyhow!("the export is incomplete ({error}); the group is unchanged, so start again with a new etcd")
    })?;

    let newest = count(&group).await.ok().map(|(header, _)| header.revision);
    let remedy = "stop the group's writers, and export to a new etcd";
    arguments.acceptance.check_writes(header.revision, newest, ["the group", "etcd"], remedy)?;
    // Even an etcd that is ahead has another history, which only a compaction hides from old watches.
    let bump = (newest.unwrap_or(header.revision) + 1 - revision).max(1);
    remark(&format!(
        "note: clients that have seen the group's revisions would keep stale caches. Restart them all, or move etcd's \
         revision past the group's: run `etcdctl snapshot save FILE`, and start each member anew from \
         `etcdutl snapshot restore FILE --bump-revision {bump} --mark-compacted`"
    ));
    let leases = export.leases.len();
    confirm(match arguments.connection.json {
        true => json!({ "keys": keys, "leases": leases, "source_revision": header.revision, "revision": revision, "bump_revision": bump }).to_string(),
        false => format!(
            "exported and checked {} and {} of revision {}; etcd is at revision {revision}",
            counted(keys, "key"),
            counted(leases, "lease"),
            header.revision
        ),
    });
    Ok(())
}
