//! Visits keys in the order in which their values lie in the log, so that reading them all is a few
//! forward passes of the disk instead of a seek for each key.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;

use crate::common::fault::Result;
use crate::format::database_id::DatabaseId;
use crate::read::view::View;
use crate::tree::Version;

struct Slot {
    version: Version,
    /// Where its key lies in [`DiskScan::keys`].
    key: Range<usize>,
}

/// Gives each key that a view's newest revision sees, once. As an external sort does, it gathers a *run* of
/// as many consecutive keys as its memory allows. It gives those in the order of their LSNs, and then gathers
/// the next.
pub struct DiskScan {
    view: Arc<View>,
    database: DatabaseId,
    /// The first key of the next run, if there is another.
    start: Option<Vec<u8>>,
    end: Option<Vec<u8>>,
    run_bytes: usize,
    keys: Vec<u8>,
    /// What is left of the run, with the lowest LSN last.
    slots: Vec<Slot>,
}

impl DiskScan {
    /// Covers the keys from `start` up to `end` (excluded) or to the last. A run takes `run_bytes` of
    /// memory, and one key more.
    pub fn new(
        view: Arc<View>,
        database: DatabaseId,
        start: Vec<u8>,
        end: Option<Vec<u8>>,
        run_bytes: usize,
    ) -> Self {
        Self { view, database, start: Some(start), end, run_bytes, keys: Vec::new(), slots: Vec::new() }
    }

    /// The view that has the values.
    pub fn view(&self) -> &Arc<View> {
        &self.view
    }

    /// Waits for the disk.
    pub fn next_key(&mut self) -> Result<Option<(&[u8], Version)>> {
        if self.slots.is_empty() {
            self.gather()?;
        }
        Ok(self.slots.pop().map(|slot| (&self.keys[slot.key], slot.version)))
    }

    fn gather(&mut self) -> Result<()> {
        let Some(start) = &self.start else { return Ok(()) };
        let mut scan =
            self.view.scan(self.database, start, self.end.as_deref(), self.view.applied.revision)?;
        self.keys.clear();
        self.start = loop {
            let Some((key, version)) = scan.next_key()? else { break None };
            if self.keys.len() + size_of_val(&self.slots[..]) > self.run_bytes {
                break Some(key.to_vec());
            }
            self.slots.push(Slot { version, key: self.keys.len()..self.keys.len() + key.len() });
            self.keys.extend_from_slice(key);
        };
        self.slots.sort_unstable_by_key(|slot| Reverse(slot.version.record.lsn));
        Ok(())
    }
}
