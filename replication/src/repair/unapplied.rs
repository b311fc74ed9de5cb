//! Makes sure, before consensus starts, that the node can read every entry that it has yet to apply.
//!
//! Any of those may change the members, so until then the node does not know whose votes count. It waits for
//! their repair. An entry that the group proves uncommitted is rolled back instead.

use matchpoint_engine::{Bookmark, EntryKind, Fault, Mark};
use matchpoint_vlsn::{EntryId, Vlsn};

use crate::raft::members::decode_membership;
use crate::raft::storage::Store;
use crate::raft::types::Members;
use crate::repair::Repair;
use crate::repair::proof::{Claimant, find_authority};
use crate::runtime::errors::Halt;
use crate::runtime::events::Event;

const STEP_BYTES: usize = 4 << 20;

/// The committed membership, and those among the unapplied entries before `end`. Waits for the disk.
fn read_memberships(store: &Store, end: Vlsn) -> Result<Vec<Members>, Fault> {
    let committed = store.committed_membership();
    let mut memberships = Vec::from_iter(committed.map(|saved| decode_membership(&saved.membership)));
    let mut next = Vlsn::after(store.last_applied().map(|id| id.vlsn));
    let mut bookmark = Bookmark::default();
    loop {
        let entries = store.engine.read(next..end, STEP_BYTES, &mut bookmark)?;
        let Some(last) = entries.last() else { return memberships.into_iter().collect() };
        next = last.id.vlsn.next();
        let changes = entries.iter().filter(|entry| entry.kind == EntryKind::Membership);
        memberships.extend(changes.map(|entry| decode_membership(&entry.payload)));
    }
}

impl Repair {
    /// Waits, with no limit, until the unapplied entries can be read.
    pub async fn wait_for_unapplied_entries(&self) -> Result<(), Halt> {
        let store = &self.local.store;
        store.run_repaired(|store| read_memberships(store, Vlsn(u64::MAX))).await?;
        *self.has_read_unapplied.lock().await = true;
        Ok(())
    }

    /// Rolls back the damaged entry `id` and all after it, if an authority lacks it. Returns whether it did.
    /// Once consensus may have started, only that changes the log.
    pub(super) async fn drop_if_uncommitted(&self, id: EntryId) -> Result<bool, Halt> {
        let store = &self.local.store;
        let has_read_unapplied = self.has_read_unapplied.lock().await;
        if *has_read_unapplied {
            return Ok(false);
        }
        let memberships = match store.run(move |store| read_memberships(store, id.vlsn)).await {
            Ok(memberships) => memberships,
            Err(fault) if store.is_repairable(&fault) => return Ok(false),
            Err(fault) => return Err(fault.into()),
        };
        let last = store.engine.log_state().last.unwrap_or(id);
        let own = Claimant { node: self.local.id, term: store.term(), last, memberships: &memberships };
        let (reports, _) = self.sources().reports().await;
        if find_authority(&own, &reports).is_none_or(|terms| !terms.lacks(id)) {
            return Ok(false);
        }
        let matchpoint = id.vlsn.0.checked_sub(1).map(Vlsn);
        match store.run(move |store| store.engine.roll_back(matchpoint)).await {
            Err(fault) if store.is_repairable(&fault) => return Ok(false),
            rolled_back => rolled_back?,
        };
        let text = format!("entry {id} is damaged, but was never committed, so the log now ends before it");
        store.events.emit(Event::Damage(text).marked(Mark::DamagedTailDropped));
        Ok(true)
    }
}
