//! Moves the horizon, and remembers since when only the store itself has moved it.
//!
//! A watch that resumes behind an *automatic* horizon may go on if it has provably missed nothing. A client that
//! compacts expects older watches to end. So a record in the table `HISTORY` holds the *floor*: the horizon that the
//! automatic compactions started from. An explicit compaction deletes it. Its key is the group's id, so a restore or
//! `recover` leaves it behind.
//!
//! The record takes no revision of its own. It waits in the overlay for the next batch that has one, or until a node
//! with watches asks for one. If it is lost there with its master, a later one gets a higher floor, which only ends more watches.

use bytes::Bytes;
use matchpoint_engine::{DatabaseId, Fault, Meta, Record, Span, View};
use prost::Message;

use super::evaluation::future_revision;
use super::{Abort, Evaluation, decode};
use crate::error::{Error, Kind};
use crate::proto::{AgeOut, AutomaticHistory};

/// The floor of `group`, if its last compaction is known to have been automatic. Waits for the disk.
pub(crate) fn automatic_floor(view: &View, group: u64) -> Result<Option<u64>, Fault> {
    let version = view.get(DatabaseId::HISTORY, &group.to_be_bytes(), u64::MAX)?;
    version.map(|version| Ok(decode::<AutomaticHistory>(view.value(&version)?)?.floor)).transpose()
}

impl Evaluation<'_> {
    /// Gives up the history before `revision`, at a client's request.
    pub fn compact(mut self, revision: i64) -> Result<(), Abort> {
        let revision = self.check_horizon(revision)?;
        self.forget_floor()?;
        self.move_horizon(revision);
        Ok(())
    }

    /// Gives up history that has become too old or too large.
    pub fn age_out(mut self, AgeOut { revision, group }: AgeOut) -> Result<(), Abort> {
        let revision = self.check_horizon(revision as i64)?;
        if self.get(DatabaseId::HISTORY, &group.to_be_bytes())?.is_none() {
            self.overlay.unsaved_floor.get_or_insert((group, self.overlay.horizon));
        }
        self.move_horizon(revision);
        Ok(())
    }

    /// Takes a revision if a floor waits for one.
    pub fn keep_floor(mut self) {
        if self.overlay.unsaved_floor.is_some() {
            self.skip_past(self.overlay.revision);
        }
    }

    /// Gives up all history, which is not that of the store that has been imported.
    pub fn compact_all(mut self) {
        self.overlay.unsaved_floor = None;
        if self.overlay.revision > self.overlay.horizon {
            self.move_horizon(self.overlay.revision);
        }
    }

    /// Takes a revision if a floor is stored. If it fails, it has had no effect.
    pub fn forget_floor(&mut self) -> Result<(), Abort> {
        self.delete_records(DatabaseId::HISTORY, &Span { start: Bytes::new(), end: None })?;
        self.end_revision();
        self.overlay.unsaved_floor = None;
        Ok(())
    }

    /// Stores a floor that waits, at the batch's last revision. The caller has checked that the batch has taken one,
    /// and has compacted nothing.
    pub fn save_floor(&mut self) {
        if let Some((group, floor)) = self.overlay.unsaved_floor.take() {
            let revision = self.overlay.revision;
            let meta = Meta { revision, create_revision: revision, writes: 1, ..Meta::default() };
            let key = Bytes::copy_from_slice(&group.to_be_bytes());
            self.store(DatabaseId::HISTORY, &key, AutomaticHistory { floor }.encode_to_vec().into(), meta);
        }
    }

    fn check_horizon(&self, revision: i64) -> Result<u64, Error> {
        let (newest, horizon) = (self.overlay.revision, self.overlay.horizon);
        if revision > newest as i64 {
            return Err(future_revision(revision as u64, newest));
        } else if revision < 0 || (horizon > 0 && revision as u64 <= horizon) {
            return Err(
                Kind::Compacted.because(format!("the store is already compacted at revision {horizon}"))
            );
        }
        Ok(revision as u64)
    }

    fn move_horizon(&mut self, revision: u64) {
        self.overlay.horizon = revision;
        self.batch.push(Record::Horizon { revision, time_ms: self.view.time_of(revision) });
    }
}
