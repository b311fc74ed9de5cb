//! What repair remembers of the records that it could not restore, and what a client or an operator is told.
//!
//! A value that no member has a sound copy of is *lost*. Its slot stays, so every read of that version fails, and
//! nothing else does. The ledger is kept in memory only. After a start, the first read or comparison that meets
//! the record finds out again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use matchpoint_engine::{DamagedRecord, DatabaseId, Fault, Gap, Mark, RecordId};
use matchpoint_vlsn::Lsn;
use tokio::time::{Instant, sleep};

use crate::repair::Repair;
use crate::runtime::alarms::AlarmKind;
use crate::runtime::events::Event;

/// Beyond this many records, and as many searched places, some are forgotten, and found again when they are read.
const MAX_PLACES: usize = 4096;
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);
const REVIEWED_AT_ONCE: usize = 64;
const SHOWN_KEY_BYTES: usize = 256;
const ALARM_SOURCE: &str = "values";

/// What to tell the caller of a request that has met damage.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DamageReport {
    pub text: String,
    /// Whether no member has a sound copy, so that there is no point in waiting.
    pub is_lost: bool,
}

/// Why a damaged record has not been restored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    /// A member that may have a sound copy has not answered.
    Awaited,
    /// A member has compacted that version away, so this node is about to do the same.
    Compacted,
    Lost,
}

struct Unrestored {
    record: DamagedRecord,
    fate: Fate,
    /// Whether its key has not been written or deleted since.
    is_current: bool,
}

impl Unrestored {
    fn is_awaited(&self) -> bool {
        self.fate == Fate::Awaited
    }

    fn is_lost(&self) -> bool {
        self.fate == Fate::Lost
    }
}

#[derive(Default)]
pub(super) struct Ledger {
    records: BTreeMap<Lsn, Unrestored>,
    /// The places for which a search has dealt with all that the tree has there.
    searched: BTreeSet<Lsn>,
    /// The last record that was reviewed.
    reviewed: Lsn,
    /// Since when the members have refused every request for slots.
    pub slots_refused_since: Option<Instant>,
}

impl Ledger {
    /// Whether nothing more can be done for a read that fails at `lsn`, in a frame that verifies. Either the
    /// value there is given up, or only an older view points at it.
    pub fn is_settled(&self, lsn: Lsn) -> bool {
        self.records.get(&lsn).map_or_else(|| self.is_searched(lsn), |known| !known.is_awaited())
    }

    pub fn is_searched(&self, lsn: Lsn) -> bool {
        self.searched.contains(&lsn)
    }

    pub fn note_searched(&mut self, lsn: Lsn) {
        if self.searched.len() >= MAX_PLACES {
            self.searched.pop_first();
        }
        self.searched.insert(lsn);
    }

    /// The records at `lsn` or in `gap` that wait for a member's answer.
    pub fn awaited(&self, lsn: Lsn, gap: Option<&Gap>) -> Vec<DamagedRecord> {
        let stretch = gap.map_or(lsn..lsn.plus(1), |gap| gap.start..gap.start.plus(gap.bytes as usize));
        let awaited = self.records.range(stretch).filter(|(_, known)| known.is_awaited());
        awaited.map(|(_, known)| known.record.clone()).collect()
    }

    pub fn has_lost_value_in(&self, gap: &Gap) -> bool {
        self.records.range(gap.start..gap.start.plus(gap.bytes as usize)).any(|(_, known)| known.is_lost())
    }

    /// The next few records, going round them all.
    fn next_to_review(&mut self) -> Vec<(DamagedRecord, Fate)> {
        let after = self.reviewed.plus(1);
        let round = self.records.range(after..).chain(self.records.range(..after));
        let next: Vec<_> =
            round.take(REVIEWED_AT_ONCE).map(|(_, known)| (known.record.clone(), known.fate)).collect();
        self.reviewed = next.last().map_or(Lsn(0), |(record, _)| record.lsn());
        next
    }

    fn alarm(&self) -> Option<String> {
        let mut lost = self.records.values().filter(|known| known.is_lost() && known.is_current);
        let first = loss_of(&lost.next()?.record.id);
        Some(match lost.count() {
            0 => first,
            1 => format!("{first}; one more value is lost"),
            more => format!("{first}; {more} more values are lost"),
        })
    }
}

fn name_of(RecordId { database, key, revision }: &RecordId) -> String {
    let shown = key[..key.len().min(SHOWN_KEY_BYTES)].escape_ascii();
    let what = match *database {
        DatabaseId::DEFAULT => format!("the value of key \"{shown}\""),
        DatabaseId::ACCESS => "the access policy".into(),
        DatabaseId::CATALOG => format!("the catalog's record of \"{shown}\""),
        DatabaseId::SEQUENCES => format!("the sequence \"{shown}\""),
        DatabaseId::PREPARED | DatabaseId::PREPARED_WRITES => format!("the prepared transaction \"{shown}\""),
        DatabaseId::OUTCOMES => "the stored result of a request".into(),
        DatabaseId::HISTORY => "the record of automatic compactions".into(),
        DatabaseId(id) => format!("the value of key \"{shown}\" in database {id}"),
    };
    format!("{what} at revision {revision}")
}

fn loss_of(id: &RecordId) -> String {
    let remedy = match id.database {
        DatabaseId::OUTCOMES => "retries of that request fail until its id has expired",
        table if table < DatabaseId::DEFAULT => "all that needs it fails, so restore a backup",
        _ => "write or delete the key to clear this",
    };
    format!("{} is lost, since no member has a sound copy; {remedy}", name_of(id))
}

impl Repair {
    /// `None` unless `fault` is damage that has left the engine running.
    pub fn describe_damage(&self, fault: &Fault) -> Option<DamageReport> {
        let lsn =
            self.local.engine().place_of_damage(fault).filter(|_| self.local.store.is_repairable(fault))?;
        let what = match self.ledger.lock().records.get(&lsn) {
            Some(known) if known.is_lost() => {
                return Some(DamageReport { text: loss_of(&known.record.id), is_lost: true });
            }
            Some(known) => format!("{} is damaged on {}", name_of(&known.record.id), self.local.name()),
            None => fault.to_string(),
        };
        let text = format!("{what}; it has not been repaired yet, so try again, or ask another node");
        Some(DamageReport { text, is_lost: false })
    }

    pub fn has_unrestored_values(&self) -> bool {
        !self.ledger.lock().records.is_empty()
    }

    /// The lost value that `fault` has met, if it has.
    pub(super) fn lost_value(&self, fault: &Fault) -> Option<RecordId> {
        let lsn = self.local.engine().place_of_damage(fault)?;
        self.ledger
            .lock()
            .records
            .get(&lsn)
            .filter(|known| known.is_lost())
            .map(|known| known.record.id.clone())
    }

    pub(super) fn note_restored(&self, lsn: Lsn) {
        self.change_ledger(|ledger| _ = ledger.records.remove(&lsn));
    }

    /// A record that has been given up stays so, even if a member is now silent.
    pub(super) fn note_unrestored(&self, record: DamagedRecord, fate: Fate, is_current: bool) {
        self.change_ledger(|Ledger { records, .. }| {
            let earlier = records.remove(&record.lsn()).map(|known| known.fate);
            let fate = earlier.filter(|_| fate == Fate::Awaited).unwrap_or(fate);
            if fate == Fate::Lost && earlier != Some(Fate::Lost) {
                self.local.events().emit(Event::Damage(loss_of(&record.id)).marked(Mark::ValueLost));
            }
            if records.len() >= MAX_PLACES {
                records.pop_first();
            }
            records.insert(record.lsn(), Unrestored { record, fate, is_current });
        });
    }

    fn change_ledger(&self, change: impl FnOnce(&mut Ledger)) {
        let ledger = &mut *self.ledger.lock();
        change(ledger);
        match ledger.alarm() {
            Some(text) => self.local.alarms().raise(AlarmKind::LostData, ALARM_SOURCE, text),
            None => self.local.alarms().clear(AlarmKind::LostData, ALARM_SOURCE),
        }
    }

    /// Waits until some records are due to be looked at again.
    pub(super) async fn records_to_review(&self) -> Vec<(DamagedRecord, Fate)> {
        sleep(REVIEW_INTERVAL).await;
        self.ledger.lock().next_to_review()
    }
}
