//! Reads the file of `etcdctl snapshot save`: a [bbolt file](super::bolt), and then its SHA-256.
//!
//! | Bucket | Key | Value |
//! |---|---|---|
//! | `key` | The revision in 8 big-endian bytes, `_`, the place within it in 8, and `t` for a deletion | A `KeyValue` |
//! | `lease` | The id | A [`Lease`] |
//! | `meta` | `finishedCompactRev` or `scheduledCompactRev` | A revision, as above |
//! | `auth` | `authEnabled` | 1 or 0 |
//! | `authUsers`, `authRoles` | The name | A [`User`] or a [`Role`] |

use std::collections::{BTreeMap, HashSet};
use std::fs::File;
use std::io::{self, Read, Seek, Write};

use anyhow::{Context, anyhow, ensure};
use matchpoint_client::etcd::KeyValue;
use matchpoint_client::v1::AdoptedLease;
use matchpoint_client::{Client, SNAPSHOT_MAGIC};
use prost::Message;
use sha2::{Digest, Sha256};

use super::bolt::Bolt;
use super::users::{Access, Role, User};
use crate::commands::copy::etcd::spool::spool_failure;
use crate::progress::Progress;

const HASH_BYTES: u64 = 32;
/// A bbolt file's size is a multiple of this.
const SECTOR_BYTES: u64 = 512;
const DELETION_KEY_BYTES: usize = 18;

#[derive(Message)]
struct Lease {
    #[prost(int64, tag = "1")]
    id: i64,
    #[prost(int64, tag = "2")]
    ttl_s: i64,
    /// Zero unless etcd checkpoints its leases.
    #[prost(int64, tag = "3")]
    remaining_s: i64,
}

fn revision_of(bytes: &[u8]) -> anyhow::Result<i64> {
    Ok(i64::from_be_bytes(*bytes.first_chunk().context("a revision is cut short")?))
}

pub struct Snapshot(Bolt);

impl Snapshot {
    /// Reads the whole file once, to compare its hash.
    pub fn open(mut file: File) -> anyhow::Result<Self> {
        let (bytes, mut start) = (file.metadata()?.len(), Vec::new());
        file.rewind()?;
        (&file).take(SNAPSHOT_MAGIC.len() as u64).read_to_end(&mut start)?;
        ensure!(
            start != *SNAPSHOT_MAGIC,
            "it is a snapshot of Matchpoint's, which `matchpoint restore` takes"
        );
        let bolt = Bolt::open(file.try_clone()?)
            .context("it is not a snapshot of etcd's; if it is compressed, decompress it")?;
        ensure!(
            bytes % SECTOR_BYTES == HASH_BYTES,
            "it has no hash at its end, so it is cut short, or is a member's own file, which may lack acknowledged \
             writes; take one with `etcdctl snapshot save`"
        );
        file.rewind()?;
        let (mut hasher, mut hash) = (Sha256::new(), Vec::new());
        io::copy(&mut (&file).take(bytes - HASH_BYTES), &mut hasher)?;
        file.read_to_end(&mut hash)?;
        ensure!(hash == hasher.finalize()[..], "it is damaged, as its hash does not match");
        Ok(Self(bolt))
    }

    /// Takes one of a running etcd. The file has no name, so it goes however the command ends.
    pub async fn take(etcd: &Client) -> anyhow::Result<Self> {
        let (mut pieces, mut file) =
            (etcd.etcd_snapshot().await?, tempfile::tempfile().map_err(spool_failure)?);
        let mut progress = Progress::bytes("reading users", None);
        let cut_short = |status: tonic::Status| anyhow!("etcd's snapshot is cut short: {}", status.message());
        while let Some(piece) = pieces.message().await.map_err(cut_short)? {
            file.write_all(&piece.blob).map_err(spool_failure)?;
            progress.add(piece.blob.len() as u64);
        }
        Self::open(file).map_err(|why| anyhow!("cannot read the users from etcd's snapshot: {why}"))
    }

    fn all<T: Message + Default>(&self, bucket: &str) -> anyhow::Result<Vec<T>> {
        let mut all = Vec::new();
        self.0.read_backwards(bucket, &mut |_, value| {
            all.push(T::decode(value)?);
            Ok(())
        })?;
        Ok(all)
    }

    /// Shows `visit` the newest version of each key that exists. Returns the snapshot's revision.
    pub fn read_keys(&self, mut visit: impl FnMut(&KeyValue) -> anyhow::Result<()>) -> anyhow::Result<i64> {
        let (mut revision, mut seen) = (1, HashSet::new());
        self.0.read_backwards("key", &mut |place, value| {
            let pair = KeyValue::decode(value)?;
            revision = revision.max(revision_of(&place)?);
            let is_newest = seen.insert(Sha256::digest(&pair.key));
            if is_newest && place.len() != DELETION_KEY_BYTES { visit(&pair) } else { Ok(()) }
        })?;
        // A compaction may have dropped the last revisions, if they only deleted.
        self.0.read_backwards("meta", &mut |name, value| {
            if name == "finishedCompactRev" || name == "scheduledCompactRev" {
                revision = revision.max(revision_of(&value)?);
            }
            Ok(())
        })?;
        Ok(revision)
    }

    pub fn leases(&self) -> anyhow::Result<BTreeMap<i64, AdoptedLease>> {
        let adopt = |Lease { id, ttl_s, remaining_s }| {
            (id, AdoptedLease { id, ttl_s, remaining_s: if remaining_s > 0 { remaining_s } else { ttl_s } })
        };
        Ok(self.all("lease")?.into_iter().map(adopt).collect())
    }

    pub fn access(&self) -> anyhow::Result<Access> {
        let mut is_enabled = false;
        self.0.read_backwards("auth", &mut |name, value| {
            is_enabled |= name == "authEnabled" && value[..] == [1];
            Ok(())
        })?;
        Ok(Access {
            is_enabled,
            users: self.all::<User>("authUsers")?,
            roles: self.all::<Role>("authRoles")?,
        })
    }
}
