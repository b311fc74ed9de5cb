//! Repairs damage that no member's copy of an entry covers: records, tree nodes, and bytes that nothing needs.
//!
//! 1. A guess names what is damaged, and that is restored. For one bad byte in a record or a node, this is all.
//! 2. If the frame still does not verify, a search of the whole tree finds all else that needs it.
//! 3. Applied entries in it, which no member could give, are purged.
//! 4. What remains is needed by nobody, or is a value that is lost. It is sealed as one frame, so that the scrub,
//!    feeders, backups and network restores pass it.

use std::time::Duration;

use matchpoint_engine::{Damage, Fault, Findings, Gap, Mark, planted};
use matchpoint_vlsn::{EntryId, Lsn};
use tokio::time::{Instant, sleep};

use crate::raft::purge::request_purge;
use crate::repair::Repair;
use crate::repair::in_place::Outcome;
use crate::repair::sound_copy::Answer;
use crate::runtime::errors::Halt;
use crate::runtime::events::Event;

/// A search cannot see under a damaged node, so one that has met any is made again. One attempt at a repair makes
/// no more than this many.
const MAX_SEARCHES: usize = 4;
/// openraft purges once no feeder reads those entries. If that takes longer, the repair is tried again later.
const PURGE_TIMEOUT: Duration = Duration::from_millis(500);
const PURGE_POLL: Duration = Duration::from_millis(10);

/// Whether the things that one place holds have all been dealt with: restored, or found to be lost.
type Restored = Result<(), Outcome>;

impl Repair {
    /// `gap` is absent if the frame at the place is sound by now, or its file is gone. `answers` are what the
    /// members have said of its entries.
    pub(super) async fn repair_local(
        &self,
        damage: &Damage,
        gap: Option<&Gap>,
        answers: &[Answer],
    ) -> Result<Outcome, Halt> {
        self.wait_if_hindered(self.repair_place(damage, gap.cloned(), answers).await)
    }

    /// Restores the tree nodes that have lately failed to load. They may lie in the very gap whose entries cannot be
    /// written back without them.
    pub(super) async fn repair_nodes(&self, damage: &Damage) -> Result<Outcome, Halt> {
        let lsn = damage.lsn;
        let restored = async {
            let found = self.local.store.run(move |store| store.engine.guess_damage(lsn, None)).await?;
            let mut found = found.unwrap_or_default();
            found.records.clear();
            Ok(self.restore(found, None).await?.err().unwrap_or(Outcome::Waiting))
        };
        self.wait_if_hindered(restored.await)
    }

    /// Restores the records that a guess finds damaged in `gap`. Returns whether it has written any.
    pub(super) async fn restore_guessed_records(&self, damage: &Damage, gap: &Gap) -> Result<bool, Halt> {
        let store = &self.local.store;
        let patches = store.engine.patches();
        let restored = async {
            let (lsn, guessed) = (damage.lsn, gap.clone());
            let found = store.run(move |store| store.engine.guess_damage(lsn, Some(&guessed))).await?;
            let mut found = found.unwrap_or_default();
            let records = std::mem::take(&mut found.records);
            _ = self.restore(found, Some(gap)).await?;
            for record in records {
                _ = self.try_to_restore_record(record, Some(gap.clone())).await?;
            }
            Ok(Outcome::Waiting)
        };
        self.wait_if_hindered(restored.await)?;
        Ok(store.engine.patches() > patches)
    }

    fn wait_if_hindered(&self, outcome: Result<Outcome, Fault>) -> Result<Outcome, Halt> {
        match outcome {
            // It has met other damage, which is on the list now.
            Err(fault) if self.local.store.is_repairable(&fault) => Ok(Outcome::Waiting),
            Err(fault) if self.local.store.can_wait_for_room(&fault) => Ok(Outcome::Waiting),
            outcome => Ok(outcome?),
        }
    }

    async fn repair_place(
        &self,
        damage: &Damage,
        gap: Option<Gap>,
        answers: &[Answer],
    ) -> Result<Outcome, Fault> {
        let store = &self.local.store;
        let lsn = damage.lsn;
        if gap.is_none() && self.ledger.lock().is_settled(lsn) {
            return Ok(Outcome::Harmless);
        }
        let had_gap = gap.is_some();
        let guessed = gap.clone();
        let guess = store.run(move |store| store.engine.guess_damage(lsn, guessed.as_ref()));
        let Some(mut found) = guess.await? else {
            return Ok(Outcome::Harmless);
        };
        // What an earlier search has found need not be searched for again.
        for record in self.ledger.lock().awaited(lsn, gap.as_ref()) {
            if !found.records.contains(&record) {
                found.records.push(record);
            }
        }
        let is_named = had_gap || !found.is_empty();
        if let Err(outcome) = self.restore(found, gap.as_ref()).await? {
            return Ok(outcome);
        }

        let gap = store.run(move |store| store.engine.examine(lsn)).await?;
        let may_skip_search = match &gap {
            None => is_named,
            // It is searched once more when its entries have gone.
            Some(gap) => !gap.entries.is_empty() && self.ledger.lock().is_searched(lsn),
        };
        if !may_skip_search && let Err(outcome) = self.search_and_restore(lsn, gap).await? {
            return Ok(outcome);
        }
        store.run(|store| store.engine.finish_counting()).await?;
        match store.run(move |store| store.engine.examine(lsn)).await? {
            None if !had_gap && self.ledger.lock().is_settled(lsn) => Ok(Outcome::Harmless),
            None => Ok(Outcome::Repaired),
            Some(gap) => match gap.entries.last() {
                Some(&last) => match self.purge_applied(&gap, answers).await? {
                    // The members may well have the rest.
                    Ok(()) if Some(last) > store.engine.log_state().purged => Ok(Outcome::Waiting),
                    Ok(()) => {
                        let gap = store.run(move |store| store.engine.examine(lsn)).await?;
                        Box::pin(self.repair_place(damage, gap, answers)).await
                    }
                    Err(outcome) => Ok(outcome),
                },
                // Its entries may have been purged since the search was skipped.
                None if may_skip_search => Ok(Outcome::Waiting),
                None => self.fill(damage, gap).await,
            },
        }
    }

    async fn search_and_restore(&self, lsn: Lsn, gap: Option<Gap>) -> Result<Restored, Fault> {
        let store = &self.local.store;
        for _ in 0..MAX_SEARCHES {
            let searched = gap.clone();
            let mut search =
                store.run(move |store| Ok(store.engine.start_search(lsn, searched.as_ref()))).await?;
            let mut has_seen_all = true;
            while !search.is_complete() && !planted!(FillWithoutSearch) {
                let found;
                (found, search) =
                    store.run(move |store| Ok((store.engine.search_step(&mut search)?, search))).await?;
                has_seen_all &= found.nodes.is_empty();
                if let Err(outcome) = self.restore(found, gap.as_ref()).await? {
                    return Ok(Err(outcome));
                }
            }
            if has_seen_all {
                self.ledger.lock().note_searched(lsn);
                return Ok(Ok(()));
            }
        }
        Ok(Err(Outcome::Waiting))
    }

    /// Tries every one of them, so that one which has to wait holds up no other.
    async fn restore(&self, found: Findings, gap: Option<&Gap>) -> Result<Restored, Fault> {
        let mut outcomes = Vec::new();
        // Replacing a node reads the slots that follow it.
        for node in found.nodes.into_iter().rev() {
            outcomes.push(self.restore_node(node).await?);
        }
        for record in found.records {
            outcomes.push(self.restore_record(record, gap.cloned()).await?);
        }
        let obstacle =
            [Outcome::Hopeless, Outcome::Waiting].into_iter().find(|worst| outcomes.contains(worst));
        Ok(obstacle.map_or(Ok(()), Err))
    }

    /// Gives up the entries of `gap` whose effects the tree has, and all before them. Nobody can then skip one: a
    /// replica that needs it gets a network restore, and a watch is told that its revision is compacted.
    async fn purge_applied(&self, gap: &Gap, answers: &[Answer]) -> Result<Restored, Fault> {
        let store = &self.local.store;
        let last = gap.entries.iter().copied().rfind(|&id| Some(id) <= store.last_applied());
        let Some(last) = last.filter(|_| !answers.contains(&Answer::Unsupported)) else {
            return Ok(Err(Outcome::Hopeless));
        };
        // Watches may still want it, so a member that has not answered is worth waiting for.
        let may_come = answers.contains(&Answer::Silent) && !store.engine.is_only_for_feeding(last.vlsn);
        let is_requested = *store.purge_target.lock() >= Some(last);
        if !may_come && !is_requested && store.run(move |store| store.engine.prepare_purge(last.vlsn)).await?
        {
            let text =
                format!("no member can give {last}, which is applied here, so the log is purged through it");
            store.events.emit(Event::Damage(text).marked(Mark::DamagedEntryPurged));
            self.purge_through(last).await?;
        }
        let is_purged = store.engine.log_state().purged >= Some(last);
        Ok(if is_purged { Ok(()) } else { Err(Outcome::Waiting) })
    }

    async fn purge_through(&self, last: EntryId) -> Result<(), Fault> {
        let store = &self.local.store;
        let has_read_unapplied = self.has_read_unapplied.lock().await;
        if !*has_read_unapplied {
            // Consensus may be waiting for this repair, since a read can start before its first entry.
            store.run(move |store| store.engine.purge(last)).await?;
            *store.purge_target.lock() = Some(last);
        } else if let Some(consensus) = self.consensus.get() {
            let deadline = Instant::now() + PURGE_TIMEOUT;
            while request_purge(store, &consensus.raft, Some(last)).await && Instant::now() < deadline {
                sleep(PURGE_POLL).await;
            }
        }
        Ok(())
    }

    async fn fill(&self, damage: &Damage, gap: Gap) -> Result<Outcome, Fault> {
        let store = &self.local.store;
        let holds_lost_value = self.ledger.lock().has_lost_value_in(&gap);
        if !gap.can_hold_a_frame() {
            return Ok(Outcome::Hopeless);
        } else if !store.run(move |store| store.engine.fill_gap(&gap)).await? {
            return Ok(Outcome::Waiting);
        }
        tracing::debug!(mark = Mark::GapFilled.name(), "damage: a stretch that cannot be restored is sealed");
        if holds_lost_value {
            store.events.emit(Event::Damage(format!("{}; a value there is lost", damage.fault)));
            return Ok(Outcome::Harmless);
        }
        Ok(Outcome::Repaired)
    }
}
