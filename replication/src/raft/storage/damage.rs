//! What the store does when a read meets damage: it waits for [the repair](crate::repair), and meanwhile
//! acknowledges nothing that would rest on the damaged entry.

use std::sync::Arc;

use matchpoint_engine::Fault;
use matchpoint_vlsn::{EntryId, Vlsn};

use super::Store;

impl Store {
    /// Whether `fault` is damage that has left the engine running. If so, it is on the list to be repaired.
    pub fn is_repairable(&self, fault: &Fault) -> bool {
        self.engine.fault().is_none() && self.engine.note_damage(fault)
    }

    /// As [`run`](Self::run), but a job that meets damage runs again after each attempt at a repair. The
    /// caller sets the time limit.
    pub async fn run_repaired<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Self) -> Result<T, Fault> + Clone + Send + 'static,
    ) -> Result<T, Fault> {
        loop {
            let mut repairs = self.repairs.subscribe();
            match self.run(job.clone()).await {
                Err(fault) if self.is_repairable(&fault) && !self.tasks.is_stopping() => {
                    tokio::select! {
                        biased;
                        () = self.tasks.stopping() => return Err(fault),
                        _ = repairs.changed() => {}
                    }
                }
                result => return result,
            }
        }
    }

    /// The first entry that is known to be damaged, and is not known to be committed.
    pub fn first_damaged_uncommitted(&self) -> Option<EntryId> {
        let damaged: Vec<_> = self.damaged_entries.lock().values().copied().collect();
        let uncommitted = |(first, last): (Vlsn, EntryId)| {
            let first = first.max(Vlsn::after(self.engine.log_state().committed.map(|id| id.vlsn)));
            // A rollback may have put other entries in their place.
            self.engine.id_of(first).filter(|&id| first <= last.vlsn && id.term <= last.term)
        };
        damaged.into_iter().filter_map(uncommitted).min()
    }

    /// Fails if the master would count a damaged entry towards a commit. An acknowledgement covers every
    /// earlier entry, so it is enough that the master's log `has` the entry.
    pub fn check_acknowledgement(&self, has: impl Fn(EntryId) -> bool) -> Result<(), String> {
        match self.first_damaged_uncommitted().filter(|&id| has(id)) {
            Some(id) => Err(format!("its copy of the uncommitted entry {id} is damaged")),
            None => Ok(()),
        }
    }
}
