//! Checks what the holders of leases and locks were promised against the committed entries.

use std::time::Duration;

use bytes::Bytes;

use super::committed::{Committed, CommittedLease};
use super::{Checked, Invariant};
use crate::clock;

/// All that one client did with one lease.
#[derive(Default)]
pub struct LeaseHistory {
    pub id: i64,
    pub ttl: Duration,
    /// When the last grant or renewal that succeeded was sent.
    pub promised_from: Option<Duration>,
    /// When the client first asked to revoke it.
    pub given_up_at: Option<Duration>,
    /// When a node first said that it had ended.
    pub denied_at: Option<Duration>,
    /// Each key that a lock call returned, with the response's revision.
    pub locks: Vec<(Bytes, i64)>,
}

/// How far any node's monotonic clock has been from the true one. A lease is only as exact as those.
#[derive(Clone, Copy)]
pub struct Clocks {
    pub fastest_rate: f64,
    pub jumped: Duration,
}

impl LeaseHistory {
    pub fn check(&self, committed: &Committed, clocks: Clocks, tick: Duration) -> Checked {
        let (id, life) = (self.id, committed.leases.get(&self.id));
        let ended_at = life.and_then(|life| life.end).map(|(_, at)| at);
        if let Some(from) = self.promised_from {
            Invariant::LeasesLast
                .require(life.is_some(), || format!("lease {id:x} was granted, but is in no entry"))?;
            // A process runs a whole tick at a time.
            let until = from
                + self
                    .ttl
                    .saturating_sub(clocks.jumped)
                    .div_f64(clocks.fastest_rate)
                    .saturating_sub(2 * tick);
            let is_kept = |at: Duration| at >= until || self.given_up_at.is_some_and(|asked| asked <= at);
            Invariant::LeasesLast.require(ended_at.is_none_or(is_kept), || {
                format!(
                    "lease {id:x} of {:?} was renewed after {from:?}, and ended by {ended_at:?}",
                    self.ttl
                )
            })?;
            Invariant::LeasesLast.require(
                self.denied_at.is_none_or(|at| ended_at.is_some() && is_kept(at)),
                || {
                    format!(
                        "lease {id:x} was said at {:?} to have ended, but was renewed after {from:?}",
                        self.denied_at
                    )
                },
            )?;
        }
        for (key, revision) in &self.locks {
            let name = &key[..=key.iter().rposition(|&byte| byte == b'/').unwrap_or(0)];
            let state = committed.states.get(*revision as usize - 1).into_iter().flatten();
            let first =
                state.filter(|(key, _)| key.starts_with(name)).min_by_key(|(_, pair)| pair.create_revision);
            let is_first = first.is_some_and(|(first, pair)| first == key && pair.lease == id);
            Invariant::Locks.require(is_first, || {
                format!("lease {id:x} got {key:?} at revision {revision}, where {first:?} is first")
            })?;
        }
        Ok(())
    }
}

impl Committed {
    /// A lease that has outlived its last renewal, its time to live and `since` by more than `patience`.
    pub fn overdue_lease(&self, since: Duration, patience: Duration) -> Option<i64> {
        let is_overdue = |life: &CommittedLease| {
            let ttl = Duration::from_secs(life.terms[0].1.ttl_s);
            life.end.is_none() && clock::elapsed() > since.max(life.renewed_at) + ttl + patience
        };
        self.leases.iter().find(|(_, life)| is_overdue(life)).map(|(&id, _)| id)
    }

    pub fn has_leases(&self) -> bool {
        self.leases.values().any(|life| life.end.is_none())
    }
}
