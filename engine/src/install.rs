//! Replaces one engine's applied state with another's.

use std::sync::Arc;

use matchpoint_vlsn::{TermTable, VlsnIndex};

use crate::fault::Result;
use crate::log::{Draft, Extent, FrameKind, HEADER_BYTES};
use crate::tree::{Cursor, Position, Tree};
use crate::{Engine, Record, Version, View};

/// A durable checkpoint. It refers to its engine's files and copies nothing.
#[derive(Clone)]
pub struct Snapshot {
    view: Arc<View>,
    terms: TermTable,
}

impl Snapshot {
    pub fn view(&self) -> &View {
        &self.view
    }
}

impl Engine {
    /// Takes a checkpoint for another engine to install. Waits for the disk.
    pub fn snapshot(&self) -> Result<Snapshot> {
        let view = self.checkpoint()?;
        let mut terms = self.terms();
        terms.truncate_tail(view.applied.entry.map(|id| id.vlsn));
        Ok(Snapshot { view, terms })
    }

    /// Copies every version in `snapshot` into this log, and makes that the applied state. Entries
    /// after the snapshot's last are kept only if this log has that entry. A crash leaves the old
    /// state or the new. Waits for the disk, and nothing may be appended meanwhile.
    pub fn install(&self, snapshot: &Snapshot) -> Result<Snapshot> {
        let source = &snapshot.view;
        let mut checkpoint = self.checkpoint.lock();
        let mut tree = Tree::new(self.store.clone(), &self.config, None);
        let mut cursor = Cursor::new(&source.store, &source.root, Position::FIRST)?;
        while let Some((position, version)) = cursor.current() {
            let copy = version.map(|version| self.copy_record(source, position, &version)).transpose()?;
            tree.insert(position, copy)?;
            cursor.advance()?;
        }

        self.with_applier(|applier| {
            (applier.tree, applier.applied) = (tree, source.applied.clone());
            let Some(last) = source.applied.entry else { return Ok(()) };
            let mut entries = self.entries.lock();
            if entries.ledger.terms.id_of(last.vlsn) != Some(last) {
                let mut terms = snapshot.terms.clone();
                if terms.last() != Some(last) {
                    terms.skip_to(last)?;
                }
                entries.ledger.terms = terms;
                entries.ledger.index = VlsnIndex::new(self.config.stride);
                entries.ledger.purged = Some(last);
                entries.tail.retain(|_| false);
            }
            Ok(())
        })?;
        let view = self.restart_checkpoint(&mut checkpoint)?;
        // Only now: a commit marker before the checkpoint could name an entry that recovery lacks.
        if let Some(last) = view.applied.entry {
            self.commit(last.vlsn);
        }
        Ok(Snapshot { view, terms: snapshot.terms.clone() })
    }

    fn copy_record(&self, source: &View, position: Position, version: &Version) -> Result<Version> {
        let (value, meta) = (source.value(version)?, version.meta);
        let record = Record::Put { database: position.database, key: position.key, value: &value, meta };
        let draft =
            Draft::new(FrameKind::MovedRecord, version.record.bytes as usize, |out| record.encode(out));
        let frame = self.log().append(draft)?;
        self.log().relieve()?;
        let record = Extent { lsn: frame.lsn.plus(HEADER_BYTES), bytes: frame.body.len() as u32 };
        Ok(Version { meta, record })
    }
}
