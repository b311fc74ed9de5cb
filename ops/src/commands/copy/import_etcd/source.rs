//! Reads one revision of etcd to its end, from a running one or from a snapshot.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;

use anyhow::{anyhow, ensure};
use matchpoint_client::Client;
use matchpoint_client::etcd::KeyValue;
use matchpoint_client::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use matchpoint_client::v1::AdoptedLease;

use super::snapshot::Snapshot;
use super::users::Access;
use crate::commands::copy::etcd::contents::{Fingerprint, ended_lease, read_keys, read_leases};
use crate::commands::copy::etcd::shown;
use crate::commands::copy::etcd::spool::{Spool, spool_failure};
use crate::progress::Progress;

#[derive(Default)]
pub struct Source {
    pub revision: i64,
    pub keys: u64,
    pub leases: BTreeMap<i64, AdoptedLease>,
    pub fingerprint: Fingerprint,
}

impl Source {
    fn keep(&mut self, pair: &KeyValue, spool: &mut Spool) -> anyhow::Result<()> {
        ensure!(
            pair.key.len() <= MAX_KEY_BYTES && pair.value.len() <= MAX_VALUE_BYTES,
            "the key that starts with \"{}\" is too large: a key has at most {MAX_KEY_BYTES} bytes and a value {MAX_VALUE_BYTES}",
            shown(&pair.key)
        );
        if pair.lease != 0 {
            self.leases.entry(pair.lease).or_insert(ended_lease(pair.lease));
        }
        self.keys += 1;
        self.fingerprint.add(pair);
        spool.push(pair).map_err(spool_failure)
    }

    /// `keys` is how many that revision has.
    pub async fn of_etcd(etcd: &Client, revision: i64, keys: u64) -> anyhow::Result<(Self, Spool)> {
        let mut source = Self { revision, leases: read_leases(etcd).await?, ..Self::default() };
        let mut spool = Spool::new().map_err(spool_failure)?;
        read_keys(etcd, revision, Progress::keys("reading", keys), |pair| source.keep(pair, &mut spool))
            .await?;
        Ok((source, spool))
    }

    pub fn of_snapshot(path: &Path) -> anyhow::Result<(Self, Spool, Access)> {
        let read = || {
            ensure!(!path.is_dir(), "it is a directory; take a snapshot with `etcdctl snapshot save`");
            let snapshot = Snapshot::open(File::open(path)?)?;
            let mut source = Self { leases: snapshot.leases()?, ..Self::default() };
            let mut spool = Spool::new().map_err(spool_failure)?;
            source.revision = snapshot.read_keys(|pair| source.keep(pair, &mut spool))?;
            Ok((source, spool, snapshot.access()?))
        };
        read().map_err(|why: anyhow::Error| {
            anyhow!("cannot import {}: {why}; nothing is written", path.display())
        })
    }
}
