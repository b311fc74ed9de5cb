//! Finds what one revision did to a range of the default database, by a look at every key.

use crate::common::fault::Result;
use crate::format::database_id::DatabaseId;
use crate::read::view::View;
use crate::tree::{Cursor, Position, Tombstones, Version};

const DATABASE: DatabaseId = DatabaseId::DEFAULT;

/// The slots that one revision wrote, in key order, with the deletions that its tombstone stands for.
pub(super) struct RevisionScan<'a> {
    cursor: Cursor<'a>,
    tombstones: &'a Tombstones,
    revision: u64,
    key: Vec<u8>,
    /// Whether the cursor is still on the slot that was last returned.
    returned: bool,
}

impl<'a> RevisionScan<'a> {
    pub fn new(view: &'a View, start: &[u8], revision: u64) -> Result<Self> {
        let cursor = view.tree()?.seek(Position::new(DATABASE, start, revision))?;
        Ok(Self { cursor, tombstones: &view.tombstones, revision, key: Vec::new(), returned: false })
    }

    pub fn next_before(&mut self, end: Option<&[u8]>) -> Result<Option<(&[u8], Option<Version>)>> {
        if std::mem::take(&mut self.returned) {
            self.cursor.skip_to(Position::new(DATABASE, &self.key, 0))?;
        }
        while let Some((position, version)) = self.cursor.current() {
            if position.database != DATABASE || end.is_some_and(|end| position.key >= end) {
                break;
            }
            let found = position.revision.0;
            position.key.clone_into(&mut self.key);
            let deleted_at =
                version.and_then(|old| self.tombstones.deleted_at(DATABASE, &self.key, &old.meta));
            if found == self.revision || deleted_at == Some(self.revision) {
                self.returned = true;
                return Ok(Some((&self.key, version.filter(|_| found == self.revision))));
            }
            let next = if found > self.revision { self.revision } else { 0 };
            self.cursor.skip_to(Position::new(DATABASE, &self.key, next))?;
        }
        Ok(None)
    }
}
