//! What holds writers off, whichever API they use: prepared transactions, and locks.

use std::collections::BTreeMap;
use std::sync::Arc;

use matchpoint_engine::{DatabaseId, Fault, Span, View, planted};
use matchpoint_vlsn::Term;
use prost::Message;

use super::locks::Locks;
use super::prepared::id_of;
use crate::error::{Error, Kind};
use crate::eval::spans::Spans;
use crate::proto::{Claim, Dependency};

pub(crate) struct Fence {
    reads: Spans<DatabaseId>,
    writes: Spans<DatabaseId>,
    pub user: String,
    pub bytes: usize,
}

impl From<&Claim> for Fence {
    fn from(claim: &Claim) -> Self {
        let reads = claim.reads.iter().map(Dependency::span).collect();
        Self {
            reads,
            writes: claim.written().collect(),
            user: claim.user.clone(),
            bytes: claim.encoded_len(),
        }
    }
}

/// As of the sequencer's last write.
pub(crate) struct Fences {
    /// By global id.
    pub(crate) claims: BTreeMap<String, Fence>,
    locks: Arc<Locks>,
    term: Term,
}

fn claimed(id: &str) -> Error {
    Kind::Locked.because(format!("the transaction that is prepared under the id {id:?} is in the way"))
}

impl Fences {
    /// For a sequencer of `term`, all of whose earlier writes `view` shows. Waits for the disk.
    pub fn load(view: &View, locks: Arc<Locks>, term: Term) -> Result<Self, Fault> {
        let (mut scan, mut claims) = (view.scan(DatabaseId::PREPARED, &[], None, u64::MAX)?, BTreeMap::new());
        while let Some((key, version)) = scan.next_key()?.filter(|_| !planted!(ForgetPreparedAtElection)) {
            let claim: Claim = crate::native::decode(view.value(&version)?)?;
            claims.insert(id_of(key), (&claim).into());
        }
        Ok(Self { claims, locks, term })
    }

    /// `owner` is that of the writer's own locks, or 0.
    pub fn allow_write(&self, database: DatabaseId, keys: &Span, owner: u64) -> Result<(), Error> {
        self.allow_read(database, keys)?;
        if let Some((id, _)) = self.claims.iter().find(|(_, fence)| fence.reads.overlap(database, keys)) {
            return Err(claimed(id));
        }
        let holder = self.locks.holder_of(database, keys, owner);
        holder.map_or(Ok(()), |holder| {
            Err(Kind::Locked.because(format!("{holder} holds a lock that is in the way")))
        })
    }

    /// For a transaction that is to be prepared.
    pub(crate) fn allow_read(&self, database: DatabaseId, keys: &Span) -> Result<(), Error> {
        let found = self.claims.iter().find(|(_, fence)| fence.writes.overlap(database, keys));
        found.map_or(Ok(()), |(id, _)| Err(claimed(id)))
    }

    /// Whether any write can be refused.
    pub fn is_empty(&self) -> bool {
        self.claims.is_empty() && self.locks.is_empty()
    }

    pub(crate) fn require_owner(&self, owner: u64) -> Result<(), Error> {
        if owner == 0 || self.locks.has_owner(owner, self.term) { Ok(()) } else { Err(Error::lost_locks()) }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn spans_overlap_exactly_where_one_of_those_that_made_them_does() {
        let rng = &mut rand::rngs::StdRng::seed_from_u64(1);
        let mut random = || {
            let (start, length) = (rng.random_range(0..20u8), rng.random_range(1..5));
            let end = rng.random_ratio(9, 10).then(|| vec![start + length].into());
            (DatabaseId(rng.random_range(0..3)), Span { start: vec![start].into(), end })
        };
        for _ in 0..2000 {
            let (spans, (database, keys)) = ([(); 6].map(|()| random()), random());
            let overlaps = |(own, span): &(_, Span)| {
                *own == database && (0..30).any(|key| span.contains(&[key]) && keys.contains(&[key]))
            };
            assert_eq!(Spans::from_iter(spans.clone()).overlap(database, &keys), spans.iter().any(overlaps));
        }
    }
}
