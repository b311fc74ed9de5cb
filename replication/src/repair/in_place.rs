//! The task that repairs each place where a read or the scrub has met damage, while the node goes on working.
//!
//! A live entry is fetched from any member by its id, and written back where it was. Everything else is left to
//! `local_frames`. A place that cannot be repaired yet raises an alarm, and is tried again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::{Damage, Entry, Fault, Gap, Mark};
use matchpoint_vlsn::{EntryId, Lsn};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use crate::repair::sound_copy::Answer;
use crate::repair::{Repair, has_sources};
use crate::runtime::alarms::AlarmKind;
use crate::runtime::errors::Halt;
use crate::runtime::events::Event;
use crate::runtime::host::blocking;

pub(super) const RETRY_DELAY: Duration = Duration::from_millis(250);
/// A member that has answered may yet repair its own copy, or be replaced by one that has it.
const LOST_RETRY_DELAY: Duration = Duration::from_secs(2);
/// A place that is damaged again this often, with no [`QUIET`] time between, is beyond repair.
const MAX_RELAPSES: u32 = 16;
const QUIET: Duration = Duration::from_secs(5);
/// A master waits this long for a silent member's copy of an applied entry. Then it does without the entry, since
/// it can feed no replica past it, and writes may depend on that replica.
const MASTERS_PATIENCE: Duration = Duration::from_secs(5);
/// An entry of more than this may hold many records, and then only the damaged ones are fetched if that is enough.
const MAX_SMALL_GAP_BYTES: u32 = 32 << 10;
const ALARM_SOURCE: &str = "repair";

/// What has come of an attempt to repair a place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Repaired,
    /// There is nothing more to do: a read was out of date, or met a value that is lost.
    Harmless,
    /// A member that may have a sound copy has not given one yet.
    Waiting,
    /// Every member has answered, and none has a sound copy.
    Lost,
    /// It cannot be repaired in place, so the node has to rejoin.
    Hopeless,
}

struct Unrepaired {
    fault: Fault,
    outcome: Outcome,
    since: Instant,
    retry_at: Instant,
}

/// What becomes of an entry that no member has given, if nothing but that entry will do.
pub(super) fn judge(answers: &[Answer]) -> Outcome {
    if answers.contains(&Answer::NoLonger) && !answers.contains(&Answer::Damaged) {
        Outcome::Hopeless
    } else if answers.contains(&Answer::Silent) {
        Outcome::Waiting
    } else if answers.contains(&Answer::Unsupported) {
        Outcome::Hopeless
    } else {
        Outcome::Lost
    }
}

impl Repair {
    pub async fn repair_in_place(self: Arc<Self>) -> Result<(), Halt> {
        let engine = self.local.engine();
        let found = Arc::new(Notify::new());
        let listener = found.clone();
        engine.on_damage(move || listener.notify_one());
        let mut unrepaired = BTreeMap::<Lsn, Unrepaired>::new();
        let mut relapses = BTreeMap::<Lsn, u32>::new();
        loop {
            for damage in engine.damage() {
                match unrepaired.get(&damage.lsn) {
                    Some(earlier) if earlier.retry_at > Instant::now() => continue,
                    Some(_) => {}
                    None => tracing::debug!(mark = Mark::DamageFound.name(), "damage: {}", damage.fault),
                }
                let repairs = relapses.entry(damage.lsn).or_default();
                let waited =
                    unrepaired.get(&damage.lsn).map_or(Duration::ZERO, |place| place.since.elapsed());
                let outcome = if *repairs < MAX_RELAPSES {
                    self.repair(&damage, waited).await?
                } else {
                    Outcome::Hopeless
                };
                tracing::trace!("damage: an attempt at LSN {} ends as {outcome:?}", damage.lsn);
                *repairs += u32::from(outcome == Outcome::Repaired);
                self.conclude(damage, outcome, &mut unrepaired);
            }
            // Readers try again after every round, since the list may have had no room for their place.
            self.local.store.repairs.send_modify(|count| *count += 1);
            if timeout(if unrepaired.is_empty() { QUIET } else { RETRY_DELAY }, found.notified())
                .await
                .is_err()
            {
                relapses.retain(|lsn, _| unrepaired.contains_key(lsn));
            }
        }
    }

    /// Records an outcome, and tells the readers that wait, the operator and the other members.
    fn conclude(&self, damage: Damage, outcome: Outcome, unrepaired: &mut BTreeMap<Lsn, Unrepaired>) {
        let Damage { lsn, fault, .. } = damage;
        let store = &self.local.store;
        if matches!(outcome, Outcome::Repaired | Outcome::Harmless) {
            unrepaired.remove(&lsn);
            store.damaged_entries.lock().remove(&lsn);
            store.engine.forget_damage(lsn);
            if outcome == Outcome::Repaired {
                store
                    .events
                    .emit(Event::Damage(format!("{fault}; it is repaired")).marked(Mark::DamageRepaired));
            }
            store.repairs.send_modify(|count| *count += 1);
        } else {
            let delay = if outcome == Outcome::Waiting { RETRY_DELAY } else { LOST_RETRY_DELAY };
            let since = unrepaired.get(&lsn).map_or_else(Instant::now, |place| place.since);
            unrepaired.insert(lsn, Unrepaired { fault, outcome, since, retry_at: Instant::now() + delay });
        }

        let first =
            |outcome| unrepaired.values().find(|place| place.outcome == outcome).map(|place| &place.fault);
        let hopeless = first(Outcome::Hopeless).cloned();
        let waiting =
            first(Outcome::Waiting).map(|fault| format!("{fault}; it waits for a member's sound copy"));
        let lost = first(Outcome::Lost).map(|fault| {
            format!("{fault}; no member has a sound copy, so see `matchpoint salvage`, or restore a backup")
        });
        let damage = hopeless.as_ref().map(ToString::to_string).or(waiting);
        for (kind, text) in [(AlarmKind::Damage, &damage), (AlarmKind::LostData, &lost)] {
            match text {
                Some(text) => store.alarms.raise(kind, ALARM_SOURCE, text),
                None => store.alarms.clear(kind, ALARM_SOURCE),
            }
        }
        self.damage.send_replace(damage.or(lost));
        self.beyond_repair.send_replace(hopeless);
    }

    /// `waited` is the time since the first attempt at this place failed.
    async fn repair(&self, damage: &Damage, waited: Duration) -> Result<Outcome, Halt> {
        let store = &self.local.store;
        let lsn = damage.lsn;
        // A patch gives up the rest of an unreadable block. With nobody to copy that from, the block is better left
        // alone, since the disk may yet read it.
        let is_alone = !has_sources(&self.local.config, &store.identity());
        if is_alone && store.run(move |store| Ok(store.engine.has_unreadable_block(lsn.file()))).await? {
            return Ok(Outcome::Hopeless);
        }
        let mut has_restored = false;
        let mut has_tried_records = false;
        loop {
            let engine = store.engine.clone();
            let patches = engine.patches();
            // Not `Store::run`, which would halt the node for a stretch that the disk cannot read.
            let gap = match blocking(&*store.host, move || engine.examine(lsn)).await {
                Ok(gap) => gap,
                Err(fault) if store.can_wait_for_room(&fault) => return Ok(Outcome::Waiting),
                Err(_) => {
                    return store.engine.fault().map_or(Ok(Outcome::Hopeless), |fault| Err(fault.into()));
                }
            };
            has_restored |= store.engine.patches() > patches;
            tracing::trace!("damage: LSN {lsn} lies in {gap:?}");
            if let Some(gap) = gap.clone() {
                let engine = store.engine.clone();
                blocking(&*store.host, move || engine.check_frame_after(&gap)).await;
            }
            let entries = gap.as_ref().map_or(&[][..], |gap| &gap.entries);
            match entries.first().zip(entries.last()) {
                Some((first, &last)) => store.damaged_entries.lock().insert(lsn, (first.vlsn, last)),
                None => store.damaged_entries.lock().remove(&lsn),
            };
            let gap = match gap {
                None if has_restored || lsn.offset() == 0 => return Ok(Outcome::Repaired),
                Some(gap) if !gap.entries.is_empty() => gap,
                other => return self.repair_local(damage, other.as_ref(), &[]).await,
            };
            if gap.bytes > MAX_SMALL_GAP_BYTES && !has_tried_records && !is_alone {
                has_tried_records = true;
                has_restored |= self.restore_guessed_records(damage, &gap).await?;
                continue;
            }
            let (copies, failure) = self.copies_of(&gap.entries).await;
            match store.run(move |store| store.engine.restore_entries(lsn, &copies)).await {
                Ok(true) => has_restored = true,
                Ok(false) => return self.do_without_copies(damage, &gap, failure, waited).await,
                // The tree says where the entries were, and a node of it has to be repaired first.
                Err(fault) if store.is_repairable(&fault) => return self.repair_nodes(damage).await,
                Err(fault) if store.can_wait_for_room(&fault) => return Ok(Outcome::Waiting),
                Err(fault) => return Err(fault.into()),
            }
        }
    }

    /// The copies that can be had, from this node's cache or from the members. If one cannot, also returns the
    /// first such entry with the members' answers.
    async fn copies_of(&self, ids: &[EntryId]) -> (Vec<Entry>, Option<(EntryId, Vec<Answer>)>) {
        let first_cached = |id: &EntryId| self.local.engine().read_recent(id.vlsn..id.vlsn.next(), 0)?.pop();
        let mut cached: Vec<_> = ids.iter().rev().map_while(first_cached).collect();
        let wanted = &ids[..ids.len() - cached.len()];
        // They all lie in one file, which bounds their size.
        let (mut copies, answers) = self.sources().fetch_entries(wanted, usize::MAX).await;
        let failure = answers.map(|answers| (wanted[copies.len()], answers));
        cached.reverse();
        copies.extend(cached);
        (copies, failure)
    }

    /// Deals with a gap whose entries could not be written back. `failure` is absent if they did not fit.
    async fn do_without_copies(
        &self,
        damage: &Damage,
        gap: &Gap,
        failure: Option<(EntryId, Vec<Answer>)>,
        waited: Duration,
    ) -> Result<Outcome, Halt> {
        let store = &self.local.store;
        let Some((lacking, mut answers)) = failure else { return Ok(Outcome::Hopeless) };
        if store.last_applied().is_some_and(|applied| applied.vlsn >= lacking.vlsn) {
            if waited >= MASTERS_PATIENCE && self.local.leads() {
                answers.retain(|answer| *answer != Answer::Silent);
            }
            // The tree has the entry's effects, so its records can be had one by one.
            let may_come = answers.contains(&Answer::Silent)
                && !answers.iter().any(|answer| matches!(answer, Answer::NoLonger | Answer::Damaged));
            return if may_come {
                Ok(Outcome::Waiting)
            } else {
                self.repair_local(damage, Some(gap), &answers).await
            };
        }
        if store.first_damaged_uncommitted().is_some_and(|first| first <= lacking) {
            if self.drop_if_uncommitted(lacking).await? {
                return Ok(Outcome::Waiting);
            } else if self.local.leads() {
                // It can feed nobody past that entry, and as master it cannot roll it back.
                return Err(Halt::Reopen("an entry that this master has yet to commit is damaged"));
            }
        }
        Ok(judge(&answers))
    }
}
