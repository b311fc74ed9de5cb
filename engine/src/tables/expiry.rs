//! Records with a time to live. Each has a row of its expiry time, its database and its key.
//!
//! One [`Expire`](crate::Record::Expire) record deletes all whose time has come, at one revision. So
//! readers, watches and the compressor see an ordinary deletion. No record has a lease as well.

use crate::apply::applier::Applier;
use crate::common::fault::Result;
use crate::read::view::View;
use crate::tables::database::DatabaseId;
use crate::tables::rows::{Keys, ROW_REVISION, key_of, number};
use crate::tree::Position;

const EXPIRIES: DatabaseId = DatabaseId::EXPIRIES;

impl View {
    /// The expiry time of each record that has one after `time_ms`, the earliest first. Waits for the disk.
    pub fn expiries_after(&self, time_ms: u64) -> Result<impl Iterator<Item = Result<u64>>> {
        let rows = Keys::new(self.tree()?, EXPIRIES, &[], &time_ms.saturating_add(1).to_be_bytes())?;
        Ok(rows.decoded(|row| number(row, 0)))
    }
}

impl Applier {
    /// Changes when a key expires. 0 is never.
    pub fn reschedule(&mut self, database: DatabaseId, key: &[u8], from_ms: u64, to_ms: u64) -> Result<()> {
        if from_ms == to_ms || database.is_table() {
            return Ok(());
        }
        let row = |time_ms| key_of(&[time_ms, database.0.into()], key);
        if from_ms != 0 {
            self.tree.remove(Position::new(EXPIRIES, &row(from_ms), ROW_REVISION))?;
        }
        if to_ms != 0 {
            self.has_deadlines = Some(true);
            self.tree.insert(Position::new(EXPIRIES, &row(to_ms), ROW_REVISION), None)?;
        }
        Ok(())
    }

    /// Deletes, at the applied revision, what expires by `time_ms`.
    pub fn expire(&mut self, time_ms: u64) -> Result<()> {
        let before = self.view();
        let mut rows = Keys::new(before.tree()?, EXPIRIES, &[], &[])?;
        while let Some(row) = rows.next_key()?.filter(|row| number(row, 0) <= time_ms) {
            let (database, key) = (DatabaseId(number(row, 1) as u32), &row[2 * size_of::<u64>()..]);
            self.reschedule(database, key, number(row, 0), 0)?;
            self.delete_unnamed(database, key)?;
        }
        self.has_deadlines = None;
        Ok(())
    }
}
