//! Two-phase commit. A prepared transaction is two records under its global id: its claim and its changes.
//!
//! It is validated when it is prepared. From then on its claim is a [fence](super::fences::Fences): nothing may
//! write what it read or will write, and no other transaction may be prepared that read what it will write.
//! So its commit needs no validation, and it is serialized there.

use matchpoint_client::limits::{MAX_PREPARED, MAX_PREPARED_CLAIM_BYTES};
use matchpoint_engine::{DatabaseId, Span};
use prost::Message;

use super::fences::Fences;
use crate::error::{Error, Kind};
use crate::etcd::{Abort, Evaluation};
use crate::proto::{Claim, Commit, Dependency, PreparedChanges, RecordChange};

fn missing(id: &str) -> Error {
    Kind::NotFound.because(format!("no transaction is prepared under the id {id:?}"))
}

impl Fences {
    /// Who has prepared a transaction under `id`, if anybody has.
    pub fn preparer(&self, id: &str) -> Option<&str> {
        self.claims.get(id).map(|fence| fence.user.as_str())
    }

    pub(crate) fn require_unused(&self, id: &str) -> Result<(), Error> {
        if self.claims.contains_key(id) {
            return Err(
                Kind::Exists.because(format!("a transaction is already prepared under the id {id:?}"))
            );
        }
        Ok(())
    }

    fn require_room(&self, claim: &Claim) -> Result<(), Error> {
        let bytes: usize = self.claims.values().map(|fence| fence.bytes).sum();
        if self.claims.len() >= MAX_PREPARED || bytes + claim.encoded_len() > MAX_PREPARED_CLAIM_BYTES {
            return Err(Kind::Invalid.because(format!(
                "at most {MAX_PREPARED} transactions can be prepared, with {MAX_PREPARED_CLAIM_BYTES} bytes of keys \
                 in all; commit or roll back some"
            )));
        }
        Ok(())
    }
}

impl Evaluation<'_> {
    /// The transaction has been validated.
    pub(crate) fn prepare(&mut self, id: &str, commit: &Commit, fences: &Fences) -> Result<Claim, Abort> {
        let key_of = |change: &RecordChange| RecordChange { value: None, ttl_ms: 0, ..change.clone() };
        let (reads, writes) = (commit.dependencies.clone(), commit.changes.iter().map(key_of).collect());
        let claim = Claim { name: commit.name.clone(), reads, writes, user: commit.user.clone() };
        fences.require_room(&claim)?;
        claim
            .reads
            .iter()
            .map(Dependency::span)
            .try_for_each(|(database, keys)| fences.allow_read(database, &keys))?;
        claim.written().try_for_each(|(database, keys)| self.require_unfenced(database, &keys))?;
        self.set_table_value(DatabaseId::PREPARED, id, &claim)?;
        self.set_table_value(
            DatabaseId::PREPARED_WRITES,
            id,
            &PreparedChanges { changes: commit.changes.clone() },
        )?;
        Ok(claim)
    }

    /// The evaluation must not be fenced: locks may have been granted on what the transaction claims.
    pub(crate) fn end_prepared(&mut self, id: &str, commits: bool) -> Result<(), Abort> {
        let PreparedChanges { changes } =
            self.table_value(DatabaseId::PREPARED_WRITES, id)?.ok_or_else(|| missing(id))?;
        if commits {
            self.make_changes(&changes)?;
        }
        self.remove_table_value(DatabaseId::PREPARED, id)?;
        self.remove_table_value(DatabaseId::PREPARED_WRITES, id).map(drop)
    }
}

impl Claim {
    pub fn written(&self) -> impl Iterator<Item = (DatabaseId, Span)> {
        self.writes.iter().map(|change| (DatabaseId(change.database), Span::of_key(&change.key)))
    }
}

pub(crate) fn id_of(key: &[u8]) -> String {
    String::from_utf8_lossy(key).into()
}
