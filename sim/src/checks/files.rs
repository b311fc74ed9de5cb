//! Checks that the cleaner deletes no file that something still needs.
//!
//! Asking the protector would only repeat its opinion. So these checks use the files: they walk the tree,
//! open the log as it would be after a power loss, and take a slow backup.

use std::collections::VecDeque;
use std::sync::Arc;

use matchpoint_engine::disk::MemoryDisk;
use matchpoint_engine::{
    Engine, Fault, FileHolder, FilePrefix, Incoming, Inspection, Outgoing, Snapshot, TransferError, View,
};
use matchpoint_vlsn::FileNumber;
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio_util::sync::CancellationToken;

use super::{Checked, Invariant, Violation};
use crate::clock;
use crate::trace::name;

/// A missing file shows as damage. Anything else that a read of the tree finds is a wrong count.
pub fn blame(node: usize, fault: &Fault) -> Violation {
    let invariant =
        if matches!(fault, Fault::Damage { .. }) { Invariant::NeededFiles } else { Invariant::Counts };
    invariant.broken(format!("on {}, {fault}", name(node)))
}

/// After a deletion, the tree must be whole, and a power loss must leave all that recovery needs.
pub fn check_after_deletion(node: usize, engine: &Engine, disk: &MemoryDisk) -> Checked {
    engine.verify_tree().map_err(|fault| blame(node, &fault))?;
    let left = disk.after_power_loss(&mut StdRng::seed_from_u64(clock::elapsed().as_millis() as u64));
    Inspection::open(Arc::new(left)).map(drop).map_err(|fault| blame(node, &fault))
}

/// A backup that takes one piece at each step, while its node goes on cleaning.
pub struct Backup {
    snapshot: Snapshot,
    revoked: CancellationToken,
    files: VecDeque<FileNumber>,
    outgoing: Option<Outgoing>,
    incoming: Option<Incoming>,
    disk: MemoryDisk,
}

impl Backup {
    pub fn start(engine: &Engine) -> Option<Self> {
        let (revoked, disk) = (CancellationToken::new(), MemoryDisk::default());
        let revoke = revoked.clone();
        let snapshot = engine.snapshot(FileHolder::Backup, Box::new(move || revoke.cancel())).ok()??;
        let incoming = Incoming::for_backup(Arc::new(disk.clone()), snapshot.listing().clone()).ok();
        let files = snapshot.listing().files.keys().copied().collect();
        Some(Self { snapshot, revoked, files, outgoing: None, incoming, disk })
    }

    pub fn is_revoked(&self) -> bool {
        self.revoked.is_cancelled()
    }

    /// Returns what the backup holds, once it is complete and has been verified.
    pub fn step(&mut self) -> Result<Option<Arc<View>>, TransferError> {
        let Some(&file) = self.files.front() else {
            self.incoming.take().expect("a backup is finished once").finish()?;
            let inspection = Inspection::open(Arc::new(self.disk.clone()))?.expect("it is finished");
            return inspection
                .verify(drop)
                .faults
                .pop()
                .map_or(Ok(Some(inspection.view())), |fault| Err(fault.into()));
        };
        let mut outgoing =
            self.outgoing.take().map_or_else(|| self.snapshot.send(file, FilePrefix::default()), Ok)?;
        if let Some((piece, incoming)) = outgoing.next_piece()?.zip(self.incoming.as_mut()) {
            incoming.take(&piece)?;
            self.outgoing = Some(outgoing);
        } else {
            self.snapshot.release(file);
            self.files.pop_front();
        }
        Ok(None)
    }
}
