//! Fetches sound copies of records and of tree nodes' slots, and gives them to the members that ask.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matchpoint_engine::{
    DamagedNode, DamagedRecord, DatabaseId, Fault, Gap, Mark, RecordId, Slots, SlotsWanted, Supply,
};
use tokio::time::Instant;
use tonic::Status;

use crate::proto::sound_copy_reply::Kind;
use crate::proto::sound_copy_request::Wanted;
use crate::proto::{SoundCopyReply, sound_copy_request};
use crate::raft::storage::Store;
use crate::raft::wire;
use crate::repair::Repair;
use crate::repair::in_place::Outcome;
use crate::repair::ledger::Fate;
use crate::repair::sound_copy::Answer;
use crate::runtime::errors::Halt;
use crate::transport::connections::unavailable;

/// A refusal of slots may pass, as this node applies a compaction or the other repairs its own damage. After this
/// long the node gives up, and rejoins.
const SLOTS_PATIENCE: Duration = Duration::from_secs(5);

/// No member has given a record.
pub(super) struct Refused {
    answers: Vec<Answer>,
    /// Whether it is its key's newest version.
    is_current: bool,
}

/// What becomes of a record that no member has given.
fn fate_of(answers: &[Answer]) -> Fate {
    // A compaction that one member has applied is committed, so the silent ones will drop that version too.
    if answers.contains(&Answer::NoLonger) && !answers.contains(&Answer::Unsupported) {
        Fate::Compacted
    } else if answers.iter().any(|answer| matches!(answer, Answer::Silent | Answer::Unsupported)) {
        Fate::Awaited
    } else {
        Fate::Lost
    }
}

/// Whether there is no point in waiting for the members that have not answered a request for slots. One that has
/// moved on too far shows where the others will be.
fn are_slots_refused(answers: &[Answer]) -> bool {
    !answers.contains(&Answer::Silent)
        || answers.iter().any(|answer| matches!(answer, Answer::NoLonger | Answer::Unsupported))
}

fn only(copies: Vec<Bytes>) -> Option<Bytes> {
    <[Bytes; 1]>::try_from(copies).ok().map(|[copy]| copy)
}

/// A member that may yet have a copy does not answer, so that it is not taken for one that has none.
pub(super) fn reply(supply: Supply) -> Result<SoundCopyReply, Status> {
    match supply {
        Supply::Sound(copy) => Ok(SoundCopyReply { copies: vec![copy], ..Kind::Sound.into() }),
        Supply::Damaged => Ok(Kind::Damaged.into()),
        Supply::NoLonger => Ok(Kind::NoLonger.into()),
        Supply::Behind | Supply::NotYet => Err(unavailable("it cannot tell yet")),
    }
}

impl From<sound_copy_request::Record> for RecordId {
    fn from(wanted: sound_copy_request::Record) -> Self {
        Self { database: DatabaseId(wanted.database), key: wanted.key, revision: wanted.revision }
    }
}

impl Repair {
    pub(super) async fn give_record(
        &self,
        mut wanted: sound_copy_request::Record,
    ) -> Result<SoundCopyReply, Status> {
        let askers_log = wanted.log.take().map(|log| wire::decode_summary(Some(log))).transpose()?;
        let id = RecordId::from(wanted);
        let store = &self.local.store;
        let has_applied_all = store.last_applied() >= store.engine.log_state().last;
        // A replica that waits for a restore never applies its last entries, and may have the only sound copy there.
        let supply = move |Store { engine, .. }: &Store| match (engine.supply_record(&id)?, askers_log) {
            (Supply::Behind, Some(log)) => {
                Ok(engine.unapplied_record(&id, &log.terms)?.map_or(Supply::Behind, Supply::Sound))
            }
            (supply, _) => Ok(supply),
        };
        match store.run(supply).await.map_err(unavailable)? {
            Supply::Behind if has_applied_all => Ok(Kind::NeverHad.into()),
            supply => reply(supply),
        }
    }

    pub(super) async fn give_slots(&self, wanted: Bytes) -> Result<SoundCopyReply, Status> {
        let wanted =
            SlotsWanted::decode(&wanted).map_err(|what| Status::invalid_argument(what.to_string()))?;
        let supply = self.local.store.run(move |store| store.engine.supply_slots(&wanted));
        reply(supply.await.map_err(unavailable)?)
    }

    /// `gap` is one that may hold the record. If no member gives it, that decides the record's fate.
    pub(super) async fn restore_record(
        &self,
        record: DamagedRecord,
        gap: Option<Gap>,
    ) -> Result<Outcome, Fault> {
        let Refused { answers, is_current } = match self.try_to_restore_record(record.clone(), gap).await? {
            Ok(outcome) => return Ok(outcome),
            Err(refused) => refused,
        };
        let fate = fate_of(&answers);
        self.note_unrestored(record, fate, is_current);
        Ok(match fate {
            Fate::Awaited if answers.contains(&Answer::Unsupported) => Outcome::Hopeless,
            Fate::Awaited => Outcome::Waiting,
            Fate::Compacted | Fate::Lost => Outcome::Lost,
        })
    }

    /// For a caller that has other ways to the record, since a member may still have its whole entry in memory.
    pub(super) async fn try_to_restore_record(
        &self,
        record: DamagedRecord,
        gap: Option<Gap>,
    ) -> Result<Result<Outcome, Refused>, Fault> {
        let store = &self.local.store;
        let lsn = record.lsn();
        let examined = record.clone();
        let look = move |Store { engine, .. }: &Store| {
            engine.is_still_damaged(&examined)?.then(|| engine.is_current_value(&examined)).transpose()
        };
        let Some(is_current) = store.run(look).await? else {
            self.note_restored(lsn);
            return Ok(Ok(Outcome::Repaired));
        };
        let RecordId { database, key, revision } = record.id.clone();
        let sources = self.sources();
        let log = Some(wire::encode_summary(&store.summary(sources.group)));
        let wanted = Wanted::Record(sound_copy_request::Record { database: database.0, key, revision, log });
        match sources.fetch(wanted, |copies| only(copies).filter(|copy| record.is_copy(copy))).await {
            Ok(copy) => {
                let bytes = copy.len();
                if !store.run(move |store| store.engine.restore_record(&record, &copy, gap.as_ref())).await? {
                    return Ok(Ok(Outcome::Waiting));
                }
                tracing::debug!(
                    mark = Mark::RecordRestored.name(),
                    "damage: a record of {bytes} bytes is restored"
                );
                self.note_restored(lsn);
                store.repairs.send_modify(|count| *count += 1);
                Ok(Ok(Outcome::Repaired))
            }
            Err(answers) => Ok(Err(Refused { answers, is_current })),
        }
    }

    pub(super) async fn restore_node(&self, node: DamagedNode) -> Result<Outcome, Fault> {
        let store = &self.local.store;
        let examined = node.clone();
        let Some(wanted) = store.run(move |store| store.engine.restore_node_locally(&examined)).await? else {
            tracing::debug!(
                mark = Mark::NodeRestoredLocally.name(),
                "damage: a tree node is restored locally"
            );
            store.repairs.send_modify(|count| *count += 1);
            return Ok(Outcome::Repaired);
        };
        let accept = |copies| Slots::decode(&only(copies)?, &wanted).ok();
        let slots = match self.sources().fetch(Wanted::Slots(wanted.encode()), accept).await {
            Ok(slots) => slots,
            Err(answers) => {
                let since = &mut self.ledger.lock().slots_refused_since;
                *since = are_slots_refused(&answers).then(|| since.unwrap_or_else(Instant::now));
                let is_hopeless = since.is_some_and(|since| since.elapsed() >= SLOTS_PATIENCE);
                return Ok(if is_hopeless { Outcome::Hopeless } else { Outcome::Waiting });
            }
        };
        self.ledger.lock().slots_refused_since = None;
        let restore = move |store: &Store| {
            store
                .engine
                .restore_slots(&node, &wanted, &slots, || store.repairs.send_modify(|count| *count += 1))
        };
        if !store.run(restore).await? {
            return Ok(Outcome::Waiting);
        }
        tracing::debug!(
            mark = Mark::NodeRebuilt.name(),
            "damage: a tree node is rebuilt from a member's slots"
        );
        Ok(Outcome::Repaired)
    }

    /// An awaited record is the repair's to fetch. But that ends early if the record's file is given up.
    async fn review(&self, record: DamagedRecord, fate: Fate) -> Result<(), Fault> {
        if fate != Fate::Awaited {
            return self.restore_record(record, None).await.map(drop);
        }
        let lsn = record.lsn();
        if !self.local.store.run(move |store| store.engine.is_still_damaged(&record)).await? {
            self.note_restored(lsn);
        }
        Ok(())
    }

    /// Keeps asking for the values that are lost, and notices when their keys are written again.
    pub async fn review_lost_values(self: Arc<Self>) -> Result<(), Halt> {
        loop {
            for (record, fate) in self.records_to_review().await {
                match self.review(record, fate).await {
                    Err(fault) if !self.local.store.is_repairable(&fault) => return Err(fault.into()),
                    _ => {}
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::repair::sound_copy::Answer::{Damaged, NeverHad, NoLonger, Silent, Unsupported};

    #[test]
    fn a_value_is_lost_only_once_every_member_has_said_that_it_has_no_copy() {
        for (answers, record, are_refused) in [
            (&[][..], Fate::Lost, true),
            (&[Damaged, Damaged], Fate::Lost, true),
            (&[Damaged, NeverHad], Fate::Lost, true),
            (&[Damaged, NoLonger], Fate::Compacted, true),
            (&[Damaged, Silent], Fate::Awaited, false),
            (&[Silent, Silent], Fate::Awaited, false),
            (&[NoLonger, Silent], Fate::Compacted, true),
            (&[Unsupported, Silent], Fate::Awaited, true),
        ] {
            assert_eq!((fate_of(answers), are_slots_refused(answers)), (record, are_refused), "{answers:?}");
        }
    }
}
