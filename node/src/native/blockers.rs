//! Locks and prepared transactions block writes, whichever API those come from. This is the sequencer's
//! record of them.

use std::collections::BTreeMap;
use std::sync::Arc;

use matchpoint_client::limits::{MAX_PREPARED, MAX_PREPARED_CLAIM_BYTES};
use matchpoint_engine::{DatabaseId, Fault, Span, View, planted};
use matchpoint_vlsn::Term;
use prost::Message;

use super::LockTable;
use super::prepared::id_of;
use crate::error::{Error, Kind};
use crate::eval::spans::Spans;
use crate::eval::{WriteBlockers, decode};
use crate::proto::{Claim, Dependency};

/// A [`Claim`] in a form that is quick to search.
struct ClaimedKeys {
    reads: Spans<DatabaseId>,
    writes: Spans<DatabaseId>,
    user: String,
    bytes: usize,
}

/// As of the sequencer's last write.
pub(crate) struct Blockers {
    /// By global id.
    claims: BTreeMap<String, ClaimedKeys>,
    locks: Arc<LockTable>,
    term: Term,
}

fn claimed(id: &str) -> Error {
    Kind::Locked.because(format!("the transaction that is prepared under the id {id:?} is in the way"))
}

impl Blockers {
    /// For a sequencer of `term`, all of whose earlier writes `view` shows. Waits for the disk.
    pub fn load(view: &View, locks: Arc<LockTable>, term: Term) -> Result<Self, Fault> {
        let mut blockers = Self { claims: BTreeMap::new(), locks, term };
        let mut scan = view.scan(DatabaseId::PREPARED, &[], None, u64::MAX)?;
        while let Some((key, version)) = scan.next_key()?.filter(|_| !planted!(ForgetPreparedAtElection)) {
            blockers.add_claim(id_of(key), &decode(view.value(&version)?)?);
        }
        Ok(blockers)
    }

    /// Who has prepared a transaction under `id`, if anybody has.
    pub fn preparer(&self, id: &str) -> Option<&str> {
        self.claims.get(id).map(|keys| keys.user.as_str())
    }

    pub(super) fn add_claim(&mut self, id: String, claim: &Claim) {
        let keys = ClaimedKeys {
            reads: claim.reads.iter().map(Dependency::span).collect(),
            writes: claim.written().collect(),
            user: claim.user.clone(),
            bytes: claim.encoded_len(),
        };
        self.claims.insert(id, keys);
    }

    pub(super) fn remove_claim(&mut self, id: &str) {
        self.claims.remove(id);
    }

    pub(super) fn require_unused(&self, id: &str) -> Result<(), Error> {
        if self.claims.contains_key(id) {
            return Err(
                Kind::Exists.because(format!("a transaction is already prepared under the id {id:?}"))
            );
        }
        Ok(())
    }

    /// Every claim stays in the master's memory, so their number and their size are limited.
    pub(super) fn require_capacity(&self, claim: &Claim) -> Result<(), Error> {
        let bytes: usize = self.claims.values().map(|keys| keys.bytes).sum();
        if self.claims.len() >= MAX_PREPARED || bytes + claim.encoded_len() > MAX_PREPARED_CLAIM_BYTES {
            return Err(Kind::Invalid.because(format!(
                "at most {MAX_PREPARED} transactions can be prepared, with {MAX_PREPARED_CLAIM_BYTES} bytes of keys \
                 in all; commit or roll back some"
            )));
        }
        Ok(())
    }

    /// Fails if a prepared transaction will write any of `keys`.
    pub(super) fn allow_read(&self, database: DatabaseId, keys: &Span) -> Result<(), Error> {
        let found = self.claims.iter().find(|(_, claim)| claim.writes.overlap(database, keys));
        found.map_or(Ok(()), |(id, _)| Err(claimed(id)))
    }

    /// Fails if a transaction that took locks under `owner` has lost them.
    pub(super) fn require_owner(&self, owner: u64) -> Result<(), Error> {
        if owner == 0 || self.locks.has_owner(owner, self.term) { Ok(()) } else { Err(Error::lost_locks()) }
    }
}

impl WriteBlockers for Blockers {
    fn is_empty(&self) -> bool {
        self.claims.is_empty() && self.locks.is_empty()
    }

    fn allow_write(&self, database: DatabaseId, keys: &Span, owner: u64) -> Result<(), Error> {
        self.allow_read(database, keys)?;
        if let Some((id, _)) = self.claims.iter().find(|(_, claim)| claim.reads.overlap(database, keys)) {
            return Err(claimed(id));
        }
        match self.locks.holder_of(database, keys, owner) {
            Some(holder) => Err(Kind::Locked.because(format!("{holder} holds a lock that is in the way"))),
            None => Ok(()),
        }
    }
}
