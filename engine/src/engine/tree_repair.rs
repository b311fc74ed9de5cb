//! The engine's methods for damaged records and tree nodes. [`crate::repair`] does the work. All of them wait for
//! the disk.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use matchpoint_vlsn::{Lsn, TermTable, Vlsn};

use crate::common::fault::{Fault, Result, unless_full};
use crate::engine::Engine;
use crate::engine::repair::Gap;
use crate::entries::entry;
use crate::entries::reader::Bookmark;
use crate::format::codec::Decoder;
use crate::log::protector::FileHolder;
use crate::log::{Extent, FrameKind, HEADER_BYTES, Header};
use crate::read::applied::Applied;
use crate::read::revision_index::Sample;
use crate::repair::correct::correct_node;
use crate::repair::guess::{self, Guess};
use crate::repair::records::{self, DamagedRecord, RecordId};
use crate::repair::search::TreeSearch;
use crate::repair::slots::{self, Slots, SlotsWanted};
use crate::repair::{DamagedNode, Findings, Supply, graft};

impl Gap {
    /// Whether [`Engine::fill_gap`] can ever seal it.
    pub fn can_hold_a_frame(&self) -> bool {
        self.bytes as usize >= HEADER_BYTES
    }

    fn extent(&self) -> Extent {
        Extent { lsn: self.start, bytes: self.bytes }
    }

    fn holds(&self, extent: Extent) -> bool {
        self.start <= extent.lsn
            && extent.lsn.plus(extent.bytes as usize) <= self.start.plus(self.bytes as usize)
    }
}

/// Finding what is damaged.
#[doc(hidden)]
impl Engine {
    /// Where in the log `fault` has met damage, if it has.
    pub fn place_of_damage(&self, fault: &Fault) -> Option<Lsn> {
        self.log.files().place_of(fault)
    }

    /// What a few reads can tell of the damage at `lsn`, which lies in `gap` if its frame does not verify. The
    /// findings include every node that has lately failed to load. `None` if there is no damage after all.
    pub fn guess_damage(&self, lsn: Lsn, gap: Option<&Gap>) -> Result<Option<Findings>> {
        let view = self.state_machine.newest_view()?;
        let mut found = Findings::default();
        let unreadable = self.nodes.take_unreadable();
        if !unreadable.is_empty() {
            found.nodes.extend(view.tree()?.holes_among(&unreadable)?.into_iter().map(DamagedNode));
        }
        if let Some((first, bytes)) = gap.and_then(|gap| self.records_of(gap)) {
            found.records = guess::records_in(&view, first, &bytes)?;
        }
        let header = self.nodes.peek_bytes(Extent { lsn, bytes: HEADER_BYTES as u32 });
        let mut is_sound = header.is_some_and(|header| Header::decode(self.log.salt, lsn, &header).is_ok());
        if !is_sound && found.records.iter().all(|record| record.lsn() != lsn) {
            match guess::record_at(&view, lsn)? {
                Guess::Sound => is_sound = true,
                Guess::Record(record) => found.records.push(record),
                Guess::Unknown => {}
            }
        }
        let is_given_up = self.log.protector.size_of(lsn.file()).is_none();
        Ok((gap.is_some() || !found.is_empty() || !(is_sound || is_given_up)).then_some(found))
    }

    /// Where the first record of a gap's frame starts, and the bytes from there on.
    fn records_of(&self, gap: &Gap) -> Option<(Lsn, Bytes)> {
        let kind = gap.kind.filter(|kind| matches!(kind, FrameKind::Entry | FrameKind::MovedRecord))?;
        let bytes = self.nodes.peek_bytes(gap.extent())?;
        let mut input = Decoder::new(bytes.get(HEADER_BYTES..)?);
        if kind == FrameKind::Entry {
            input.take(entry::PREFIX_BYTES).ok()?;
            let _number = input.varint::<u64>().ok()?;
            let _time_ms = input.varint::<u64>().ok()?;
        }
        let skipped = bytes.len() - input.remaining();
        Some((gap.start.plus(skipped), bytes.slice(skipped..)))
    }

    /// Starts a search of the whole tree for what it has at `lsn`, or in `gap`.
    pub fn start_search(&self, lsn: Lsn, gap: Option<&Gap>) -> TreeSearch {
        // Copies that the cleaner has appended are in no tree until its step has ended.
        drop(self.checkpointer.lock());
        match gap {
            None => TreeSearch::of_stretch(lsn..lsn.plus(1)),
            Some(gap) if gap.kind.is_some() => {
                TreeSearch::of_stretch(gap.start..gap.start.plus(gap.bytes as usize))
            }
            // Where headers were lost, entries may have been written back over other frames nearby.
            Some(gap) => TreeSearch::of_file(gap.start.file()),
        }
    }

    pub fn search_step(&self, search: &mut TreeSearch) -> Result<Findings> {
        search.step(self.state_machine.newest_view()?.tree()?)
    }

    /// Whether `record` is still damaged, and a slot still points at it.
    pub fn is_still_damaged(&self, record: &DamagedRecord) -> Result<bool> {
        record.is_in(&*self.state_machine.newest_view()?)
    }

    /// Whether `record` holds the value that its key has now.
    pub fn is_current_value(&self, record: &DamagedRecord) -> Result<bool> {
        record.is_current(&*self.state_machine.newest_view()?)
    }
}

/// Giving sound copies to another member.
#[doc(hidden)]
impl Engine {
    pub fn supply_record(&self, id: &RecordId) -> Result<Supply> {
        records::supply(&*self.state_machine.newest_view()?, id)
    }

    /// A record from the entries that this node has yet to apply. Those may be rolled back, and another entry may
    /// give the same key another value at the same revision. So it looks only at entries that the asker's log, with
    /// these `terms`, has too.
    pub fn unapplied_record(&self, id: &RecordId, terms: &TermTable) -> Result<Option<Bytes>> {
        let mut next = self.view().applied.next_vlsn();
        let mut bookmark = Bookmark::default();
        loop {
            let entries =
                self.read(next..Vlsn(u64::MAX), self.config.checkpoint_step_bytes, &mut bookmark)?;
            let Some(last) = entries.last() else { return Ok(None) };
            next = last.id.vlsn.next();
            for entry in &entries {
                if terms.id_of(entry.id.vlsn) != Some(entry.id) {
                    return Ok(None);
                } else if let Some(record) = records::in_entry(entry, id) {
                    return Ok(Some(record));
                }
            }
        }
    }

    pub fn supply_slots(&self, wanted: &SlotsWanted) -> Result<Supply> {
        slots::supply(&self.state_machine, wanted)
    }
}

/// Repairing.
#[doc(hidden)]
impl Engine {
    /// How often bytes have been written back since the log was opened.
    pub fn patches(&self) -> u64 {
        self.log.patches()
    }

    /// Replaces `record` with `copy`, which [`DamagedRecord::is_copy`] has accepted. `gap` is one that may
    /// hold it.
    ///
    /// Inside a gap it goes where the damaged one is, which repairs it for every view. Elsewhere those bytes are
    /// part of a sound frame and must stay as they are, so it is appended. Returns false if the volume has no
    /// room for that.
    pub fn restore_record(&self, record: &DamagedRecord, copy: &[u8], gap: Option<&Gap>) -> Result<bool> {
        assert!(record.is_copy(copy), "only a verified copy replaces a record");
        let extent = record.version.record;
        if gap.is_some_and(|gap| gap.holds(extent)) {
            self.log.patch(extent.lsn, copy)?;
        } else if self.space.capacity.limits().allows_checkpoint_after(extent.bytes.into()) {
            records::relocate(&self.log, &self.state_machine, &self.checkpointer.lock(), record, copy)?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Repairs `node` from what this node has: by correcting a byte, or from the cache. If that cannot be done,
    /// it returns what to ask another member for.
    pub fn restore_node_locally(&self, DamagedNode(node): &DamagedNode) -> Result<Option<SlotsWanted>> {
        let view = self.state_machine.newest_view()?;
        if correct_node(&self.nodes, node)? {
            return Ok(None);
        }
        let wanted = graft::wanted_for(&view, node, self.space.watched_revision())?;
        if wanted.is_none() {
            self.state_machine.change_slots(|applier| applier.tree.rewrite(node.start.borrow(), |_| true))?;
        }
        Ok(wanted)
    }

    /// Replaces `node` with another member's answer to `wanted`. Returns false if it has to be asked again.
    ///
    /// It calls `on_readable` as soon as the slots can be read and entries applied, and then counts the whole
    /// tree.
    pub fn restore_slots(
        &self,
        DamagedNode(node): &DamagedNode,
        wanted: &SlotsWanted,
        answer: &Slots,
        on_readable: impl FnOnce(),
    ) -> Result<bool> {
        if !self.space.capacity.limits().allows_checkpoint_after(answer.record_bytes()) {
            return Ok(false);
        }
        // The member's tombstones show that the group has agreed on their format.
        if answer.has_tombstones() && unless_full(self.begin_tombstones())?.is_none() {
            return Ok(false);
        }
        let no_checkpoint = self.space.end_cleaner_run();
        if !graft::graft(&self.nodes, &self.state_machine, &no_checkpoint, node, wanted, answer)? {
            return Ok(false);
        }
        on_readable();
        let is_counted = graft::count_again(&self.state_machine, &no_checkpoint)?;
        self.is_overcounted.store(!is_counted, Ordering::Relaxed);
        Ok(true)
    }

    /// Whether the entries up to `vlsn` are no longer history, and are kept only for feeders.
    pub fn is_only_for_feeding(&self, vlsn: Vlsn) -> bool {
        vlsn < self.entries.first_checkpointed()
    }

    /// Sees to it that neither history nor recovery needs an entry through `last`, which is applied, so that
    /// those can be purged. Returns false while the watches have yet to pass them, or the volume has no room for
    /// a checkpoint.
    pub fn prepare_purge(&self, last: Vlsn) -> Result<bool> {
        if self.log.protector.is_wanted_by(&FileHolder::Watch, last) {
            return Ok(false);
        } else if self.is_only_for_feeding(last) {
            return Ok(true);
        } else if !self.space.capacity.limits().allows_checkpoint() {
            return Ok(false);
        }
        self.state_machine.change_slots(|applier| {
            let Applied { revision, time_ms, .. } = applier.applied;
            let newest = Sample { vlsn: applier.applied.next_vlsn(), revision, time_ms };
            Arc::make_mut(&mut applier.revisions).start_after(last, newest);
            Ok(())
        })?;
        self.checkpoint().map(|()| true)
    }

    /// Counts the tree again, if another hole kept [`restore_slots`](Self::restore_slots) from doing so.
    pub fn finish_counting(&self) -> Result<()> {
        if self.is_overcounted.load(Ordering::Relaxed) {
            let is_counted = graft::count_again(&self.state_machine, &self.checkpointer.lock())?;
            self.is_overcounted.store(!is_counted, Ordering::Relaxed);
        }
        Ok(())
    }
}
