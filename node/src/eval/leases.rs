//! Granting, renewing and ending leases. Deadlines are in group time, which is the batch's.

use std::ops::ControlFlow;

use matchpoint_engine::{DatabaseId, Fault, Lease, Mark, Record, Span, planted};

use super::{Abort, Evaluation};
use crate::error::{Error, Kind};

/// One tick looks at no more deadlines than this, so that other writes wait little.
const MAX_EXPIRIES: usize = 1024;
/// It revokes no further lease once those before have had this many keys.
const MAX_EXPIRED_KEYS: usize = 4096;

impl Evaluation<'_> {
    /// 0 stands for no lease.
    pub fn require_lease(&self, id: i64) -> Result<(), Abort> {
        if id != 0 && self.overlay.lease(self.view, id)?.is_none() {
            return Err(Error::no_lease(id).into());
        }
        Ok(())
    }

    pub fn set_lease(&mut self, id: i64, ttl_s: u64, remaining_s: u64) {
        // The batch's time is rounded down, so one more millisecond keeps the lease from ending early.
        let lease = Lease { id, ttl_s, deadline_ms: self.batch.time_ms() + 1 + remaining_s * 1000 };
        self.batch.push(Record::Lease(lease));
        self.overlay.set_lease(self.batch.number(), lease);
    }

    pub fn grant(mut self, id: i64, ttl_s: u64) -> Result<(), Abort> {
        if self.overlay.lease(self.view, id)?.is_some() {
            return Err(Kind::LeaseExists.because(format!("lease {id:x} exists already")).into());
        }
        self.set_lease(id, ttl_s, ttl_s);
        Ok(())
    }

    /// Returns the lease's time to live, or 0 if it has ended.
    pub fn renew(mut self, id: i64) -> Result<u64, Fault> {
        let Some(Lease { ttl_s, .. }) = self.overlay.lease(self.view, id)? else { return Ok(0) };
        if !planted!(ForgetRenewals) {
            self.set_lease(id, ttl_s, ttl_s);
        }
        Ok(ttl_s)
    }

    pub fn revoke(mut self, id: i64) -> Result<(), Abort> {
        self.overlay.lease(self.view, id)?.ok_or_else(|| Error::no_lease(id))?;
        self.blocker(id)?.map_or(Ok(()), Err)?;
        Ok(self.end_lease(id)?)
    }

    /// Visits the keys that a lease owns, until `visit` breaks.
    pub fn walk_lease(&self, id: i64, visit: impl FnMut(&[u8]) -> ControlFlow<()>) -> Result<(), Fault> {
        self.overlay.walk_lease(self.view, id, visit).map(drop)
    }

    /// The first key of a lease that `check` refuses, as its error. `check` must refuse any range that has such a key.
    pub fn check_lease(
        &self,
        id: i64,
        check: impl Fn(&Span) -> Result<(), Error>,
    ) -> Result<Option<Error>, Fault> {
        let mut refusal = None;
        let visit = |key: &[u8]| {
            refusal = check(&Span::of_key(key)).err();
            if refusal.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        self.overlay.search_lease(self.view, id, |keys| check(keys).is_ok(), visit)?;
        Ok(refusal)
    }

    /// Why the lease cannot end yet, if one of its keys is blocked.
    fn blocker(&self, id: i64) -> Result<Option<Error>, Fault> {
        match self.blockers {
            Some(_) => self.check_lease(id, |keys| self.require_unblocked(DatabaseId::DEFAULT, keys)),
            None => Ok(None),
        }
    }

    fn end_lease(&mut self, lease: i64) -> Result<(), Fault> {
        let revision = self.overlay.revoke(self.view, self.batch.number(), lease)?;
        self.batch.push(Record::Revoke { lease, revision });
        Ok(())
    }

    /// Revokes leases whose deadline is no later than `due_ms`, and deletes the records whose time has come.
    pub fn expire(mut self, due_ms: u64) -> Result<(), Fault> {
        // A blocked lease stays among the earliest. Thousands of them would fill every tick, and no other
        // lease would ever expire. So a tick that was full tells the next how many to skip.
        let mut blocked = self.overlay.blocked_leases;
        let mut due = 0;
        let mut keys = 0;
        for deadline in self.view.deadlines()?.skip(blocked).take(MAX_EXPIRIES) {
            let (applied_ms, id) = deadline?;
            if applied_ms > due_ms || keys >= MAX_EXPIRED_KEYS {
                break;
            }
            due += 1;
            if self.overlay.lease(self.view, id)?.is_none_or(|lease| lease.deadline_ms > due_ms) {
                continue;
            } else if self.blocker(id)?.is_some() {
                blocked += 1;
            } else {
                tracing::debug!(mark = Mark::LeaseExpired.name(), "lease: {id:x} expires");
                self.walk_lease(id, |_| {
                    keys += 1;
                    if keys < MAX_EXPIRED_KEYS { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
                })?;
                self.end_lease(id)?;
            }
        }
        self.overlay.blocked_leases = if due < MAX_EXPIRIES && keys < MAX_EXPIRED_KEYS { 0 } else { blocked };
        self.expire_records()
    }
}
