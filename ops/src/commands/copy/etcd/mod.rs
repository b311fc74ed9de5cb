//! What `import-etcd` and `export-etcd` share. Both stores are read through etcd's API.
//!
//! [`pages`] and [`contents`] read a store, and [`spool`] sorts its keys on the local disk.

pub mod contents;
mod pages;
pub mod spool;

use anyhow::{bail, ensure};
use matchpoint_client::Client;

use crate::arguments::Acceptance;
use crate::text::{counted, escape, remark};

const SHOWN_KEY_BYTES: usize = 64;

/// The start of a key, for an error.
pub fn shown(key: &[u8]) -> String {
    escape(&key[..key.len().min(SHOWN_KEY_BYTES)])
}

/// Fails unless `store`, which has `keys`, is as good as new. `name` and `remedy` are for the error.
pub async fn require_empty(store: &Client, keys: u64, name: &str, remedy: &str) -> anyhow::Result<()> {
    let leases = store.leases().await?.leases.len();
    ensure!(
        keys == 0 && leases == 0,
        "{name} has {} and {} already; {remedy}",
        counted(keys, "key"),
        counted(leases, "lease")
    );
    Ok(())
}

impl Acceptance {
    /// Fails if the source has changed since the revision that was `copied`. `newest` is its revision now, if it
    /// answers. `names` are those of the source and the copy.
    pub fn check_writes(
        &self,
        copied: i64,
        newest: Option<i64>,
        names: [&str; 2],
        remedy: &str,
    ) -> anyhow::Result<()> {
        let [source, copy] = names;
        let what = match newest {
            Some(newest) if newest <= copied => return Ok(()),
            Some(newest) => format!(
                "{source} has gone on to revision {newest}, and {copy} lacks what was written after {copied}"
            ),
            None => format!(
                "{source} no longer answers, so {copy} may lack what was written after revision {copied}"
            ),
        };
        if !self.accept_writes {
            bail!(
                "{what}; {remedy}. If those writes do not matter, the copy is sound, and --accept-writes says so"
            );
        }
        remark(&format!("warning: {what}"));
        Ok(())
    }
}
