//! One request's access to the store, and the rule that a request leaves all of its effects or none.

use matchpoint_client::limits::{MAX_TRANSACTION_BYTES, MAX_TRANSACTION_KEYS_READ};
use matchpoint_engine::{BatchBuilder, DatabaseId, Fault, Record, Span, View};

use super::budget::{Budget, check_size};
use super::overlay::Overlay;
use crate::error::{Error, Kind};

/// Why an evaluation ended early.
#[derive(Debug)]
pub(crate) enum Abort {
    /// The request fails, and its caller is told why.
    Refused(Error),
    /// The disk or the data has failed. The node halts, unless it is damage that can be repaired.
    Fault(Fault),
}

impl From<Error> for Abort {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl From<Fault> for Abort {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

/// Locks and prepared transactions, as the writes of either API meet them.
pub(crate) trait WriteBlockers {
    /// Whether every write would be allowed.
    fn is_empty(&self) -> bool;
    /// `owner` is the id under which the writer holds locks of its own, or 0.
    fn allow_write(&self, database: DatabaseId, keys: &Span, owner: u64) -> Result<(), Error>;
}

/// Reads the applied state through the overlay, and writes to both the overlay and the batch. All the changes
/// of one request get the same revision, the one after the overlay's.
pub(crate) struct Evaluation<'a> {
    pub(super) view: &'a View,
    pub(super) overlay: &'a mut Overlay,
    pub(super) batch: &'a mut BatchBuilder,
    pub(super) budget: Budget,
    /// With the id under which the writer holds locks of its own. Absent if nothing can block a write.
    pub(super) blockers: Option<(&'a dyn WriteBlockers, u64)>,
    /// The keys and values written. Every change has a key, so this is 0 until there is a change.
    written_bytes: usize,
}

impl<'a> Evaluation<'a> {
    pub fn new(
        view: &'a View,
        overlay: &'a mut Overlay,
        batch: &'a mut BatchBuilder,
        response_bytes: usize,
    ) -> Self {
        Self { view, overlay, batch, budget: Budget::new(response_bytes), blockers: None, written_bytes: 0 }
    }

    /// Makes it refuse the writes that `blockers` do not allow. The locks of `owner` do not count.
    pub fn blocked_by<'b>(self, blockers: &'b dyn WriteBlockers, owner: u64) -> Evaluation<'b>
    where
        'a: 'b,
    {
        Evaluation { blockers: (!blockers.is_empty()).then_some((blockers, owner)), ..self }
    }

    /// Keeps the effects of `work` only if it succeeds, and `keeps` accepts its result.
    pub fn atomically<T>(
        mut self,
        work: impl FnOnce(&mut Self) -> Result<T, Abort>,
        keeps: impl FnOnce(&T) -> bool,
    ) -> Result<T, Abort> {
        let batch_bytes = self.batch.record_bytes();
        let result = work(&mut self);
        if result.as_ref().is_ok_and(keeps) {
            self.overlay.revision = self.revision();
        } else if self.written_bytes > 0 {
            self.overlay.abandon();
            self.batch.rewind(batch_bytes);
        }
        result
    }

    /// Ends the revision of the changes so far, if there are any. Later changes get the next.
    pub fn end_revision(&mut self) {
        self.overlay.revision = self.revision();
        self.written_bytes = 0;
    }

    pub fn view(&self) -> &'a View {
        self.view
    }

    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    /// For a request that may read many ranges.
    pub fn limit_reads(&mut self) {
        self.budget.max_keys_read = MAX_TRANSACTION_KEYS_READ;
    }

    /// The group time of the batch.
    pub fn time_ms(&self) -> u64 {
        self.batch.time_ms()
    }

    /// The revision before this request.
    pub fn base_revision(&self) -> u64 {
        self.overlay.revision
    }

    /// The revision that includes this request's changes so far.
    pub fn revision(&self) -> u64 {
        self.overlay.revision + u64::from(self.written_bytes > 0)
    }

    /// Refuses a revision that is compacted, or that did not exist before this request.
    pub fn require_readable(&self, revision: u64) -> Result<(), Error> {
        let Overlay { revision: newest, horizon, .. } = *self.overlay;
        if revision > newest {
            return Err(future_revision(revision, newest));
        }
        if revision < horizon {
            return Err(Error::compacted(revision, horizon));
        }
        Ok(())
    }

    /// Moves the store to a new revision that is later than `revision`, with no change. Returns the new
    /// revision.
    pub fn skip_past(&mut self, revision: u64) -> u64 {
        let revision = revision.max(self.overlay.revision) + 1;
        self.batch.push(Record::Revision { revision });
        self.overlay.revision = revision;
        revision
    }

    /// Counts a change, and returns its revision.
    pub(super) fn write(&mut self, bytes: usize) -> Result<u64, Error> {
        self.written_bytes += bytes;
        // A small request can write a lot, by putting large values again with `ignore_value`.
        check_size("what the transaction writes", self.written_bytes, MAX_TRANSACTION_BYTES)?;
        Ok(self.revision())
    }
}

pub(super) fn future_revision(wanted: u64, newest: u64) -> Error {
    Kind::FutureRevision
        .because(format!("revision {wanted} is in the future; the store is at revision {newest}"))
}
