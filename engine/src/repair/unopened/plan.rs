//! Decides what goes into the gaps that follow a checkpoint. It reads and writes nothing.
//!
//! A gap may have held entries, a rollback, or only local frames. Nothing points at what follows a checkpoint,
//! so the exact bytes do not matter. The log only has to end up with the right live entries:
//!
//! - **Before a sound entry**, those are the entries that lead up to it. If the entries on both sides have the
//!   same term, so have those between. Otherwise any log with that sound entry tells them, by Raft's Log
//!   Matching Property.
//! - **At the end of the log** nothing says how many there were. The gap gets as many of an *authority's*
//!   entries as fit, which include all that it had in common with that log.
//!
//! An entry is dropped only if it is dead, or the authority lacks it. A dropped entry becomes a filler, and so
//! does the rest of each gap. The plan is then put through the same checks as recovery.

use std::collections::BTreeMap;

use matchpoint_vlsn::{EntryId, FileNumber, Lsn, Term, TermTable, Vlsn};

use crate::entries::entry::{Entry, MIN_ENTRY_FRAME_BYTES};
use crate::entries::index::EntryIndex;
use crate::entries::layout::{self, lay_out};
use crate::entries::marker::Marker;
use crate::log::{Extent, FrameKind};

/// What a node has learned from the other members.
#[derive(Debug)]
#[non_exhaustive]
pub struct Evidence {
    /// The term of the node's own vote. It has never had an entry of a later one.
    pub term: Term,
    pub copies: BTreeMap<EntryId, Entry>,
    /// The term tables of other members' logs.
    pub witnesses: Vec<TermTable>,
    /// A log that has every entry which the group may count on this node for.
    pub authority: Option<TermTable>,
}

impl Evidence {
    pub fn new(term: Term) -> Self {
        Self { term, copies: BTreeMap::new(), witnesses: Vec::new(), authority: None }
    }
}

/// What a plan lacks.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Need {
    /// Copies of these consecutive entries, or of as many of the first as take `max_bytes`. An authority that
    /// lacks them will do instead.
    Copies { ids: Vec<EntryId>, max_bytes: usize },
    /// A witness that has the entry after a gap, or an authority.
    Proof,
    /// Nothing that a member could give would help.
    Impossible,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Content {
    Entry(EntryId),
    Marker(Marker),
    /// With the frame's kind, if it is one frame with a sound header.
    Gap(Option<FrameKind>),
    Filler,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Item {
    pub extent: Extent,
    pub content: Content,
    /// Whether it has yet to be written.
    pub is_new: bool,
}

impl Item {
    pub fn found(extent: Extent, content: Content) -> Self {
        Self { extent, content, is_new: false }
    }

    fn planned(lsn: Lsn, bytes: usize, content: Content) -> Self {
        Self { extent: Extent { lsn, bytes: bytes as u32 }, content, is_new: true }
    }

    fn end(&self) -> Lsn {
        self.extent.lsn.plus(self.extent.bytes as usize)
    }

    fn id(&self) -> Option<EntryId> {
        if let Content::Entry(id) = self.content { Some(id) } else { None }
    }

    fn is_gap(&self) -> bool {
        matches!(self.content, Content::Gap(_))
    }

    /// The first VLSN that it rolls back, if it is a start marker.
    fn first_dead(&self) -> Option<Vlsn> {
        match self.content {
            Content::Marker(Marker::RollbackStart { matchpoint, .. }) => Some(Vlsn::after(matchpoint)),
            _ => None,
        }
    }

    /// Whether it is a gap that may have held a frame of `kind`, which takes at least `bytes`.
    fn may_hold(&self, kind: FrameKind, bytes: usize) -> bool {
        match self.content {
            Content::Gap(Some(known)) => known == kind,
            Content::Gap(None) => self.extent.bytes as usize >= bytes,
            _ => false,
        }
    }

    fn may_hold_entry(&self) -> bool {
        self.may_hold(FrameKind::Entry, MIN_ENTRY_FRAME_BYTES)
    }

    fn may_hold_rollback(&self) -> bool {
        let smallest = Marker::RollbackStart { matchpoint: None, after: Lsn(0) };
        self.may_hold(FrameKind::RollbackStart, smallest.frame_bytes())
    }

    fn void(&mut self) {
        self.content = Content::Filler;
        self.is_new = true;
    }
}

pub(super) struct Plan {
    pub items: Vec<Item>,
    pub has_dropped_entries: bool,
}

/// What is known at the checkpoint.
pub(super) struct Tail<'a> {
    pub index: &'a EntryIndex,
    /// No entry from this one on may be purged.
    pub first_needed: Vlsn,
    pub has_file: &'a dyn Fn(FileNumber) -> bool,
}

/// The entries that a run of gaps should get.
struct Wanted {
    /// The log keeps its entries before this one.
    first: Vlsn,
    ids: Vec<EntryId>,
}

/// The ids that the log alone gives its entries, and whether that is all of them.
pub(super) fn known_terms(index: &EntryIndex, items: &[Item]) -> (TermTable, bool) {
    let mut items = items.to_vec();
    void_dead_entries(index, &mut items);
    let mut terms = index.terms.clone();
    let mut span_start = 0;
    for (position, item) in items.iter().enumerate() {
        if let Content::Marker(Marker::RollbackStart { matchpoint, .. }) = item.content {
            terms.truncate_tail(matchpoint);
        } else if let Some(id) = item.id() {
            if !is_self_evident(terms.last(), &items[span_start..position], id) || terms.skip_to(id).is_err()
            {
                return (terms, false);
            }
            span_start = position + 1;
        }
    }
    (terms, !items[span_start..].iter().any(Item::may_hold_entry))
}

/// Whether `last` is sure to be alive at `next`, with only entries of their one term missing in `between`.
fn is_self_evident(last: Option<EntryId>, between: &[Item], next: EntryId) -> bool {
    let may_be_replaced =
        between.iter().any(Item::may_hold_rollback) && between.iter().any(Item::may_hold_entry);
    last.is_some_and(|last| last.term == next.term && last.vlsn < next.vlsn)
        || (Vlsn::after(last.map(|id| id.vlsn)) == next.vlsn && !may_be_replaced)
}

/// Entries that a later marker rolls back are of no use, and past a gap they would be out of sequence. That
/// holds for a gap too, if all that it can have held is dead.
fn void_dead_entries(index: &EntryIndex, items: &mut [Item]) {
    // For each item, the lowest VLSN that an entry in it can have.
    let mut next = Vlsn::after(index.terms.last().map(|id| id.vlsn));
    let lowest_of = |item: &Item| {
        let lowest = item.id().map_or(if item.may_hold_rollback() { Vlsn(0) } else { next }, |id| id.vlsn);
        next = item.id().map_or(lowest.min(item.first_dead().unwrap_or(lowest)), |id| id.vlsn.next());
        lowest
    };
    let lowest: Vec<_> = items.iter().map(lowest_of).collect();
    let first_gap = items.iter().position(Item::is_gap).unwrap_or(items.len());
    let mut first_dead = Vlsn(u64::MAX);
    for (item, lowest) in items.iter_mut().zip(lowest).skip(first_gap).rev() {
        first_dead = first_dead.min(item.first_dead().unwrap_or(first_dead));
        let is_entry = item.id().is_some() || item.content == Content::Gap(Some(FrameKind::Entry));
        if is_entry && lowest >= first_dead {
            item.void();
        }
    }
}

/// The first VLSN at which `own` differs from `other`, or which one of them lacks.
fn first_difference(own: &TermTable, other: &TermTable) -> Vlsn {
    let last_shared = own.spans().iter().rev().find_map(|span| {
        let theirs = other.span_of(span.term)?;
        Some(span.last.min(theirs.last)).filter(|&last| last >= span.first.max(theirs.first))
    });
    Vlsn::after(last_shared)
}

impl Tail<'_> {
    pub fn plan(&self, mut items: Vec<Item>, evidence: &Evidence) -> Result<Plan, Need> {
        void_dead_entries(self.index, &mut items);
        let mut has_dropped_entries = false;
        while let Some(first_gap) = items.iter().position(Item::is_gap) {
            let end = items[first_gap..].iter().position(|item| item.id().is_some());
            let end = end.map_or(items.len(), |distance| first_gap + distance);
            let span = &items[first_gap..end];
            let before = self.replay(&items[..first_gap])?;
            let mut own = before.terms.clone();
            if let Some(first_dead) = span.iter().filter_map(Item::first_dead).min() {
                own.truncate_tail(first_dead.0.checked_sub(1).map(Vlsn));
            }

            let next = items.get(end).and_then(Item::id);
            let wanted = match next {
                Some(next) => lead_up_to(next, &own, span, evidence),
                None => end_with_authority(&own, span, evidence),
            };
            let wanted = match (wanted, next.zip(evidence.authority.as_ref())) {
                (Err(_), Some((next, authority))) if authority.lacks(next) => {
                    let is_lacking = |item: &&mut Item| item.id().is_some_and(|id| authority.lacks(id));
                    items[end..].iter_mut().filter(is_lacking).for_each(Item::void);
                    has_dropped_entries = true;
                    continue;
                }
                (wanted, _) => wanted?,
            };

            let open_rollback = before.periods.unfinished().map(|period| period.start);
            let (filled, placed) = fill(span, open_rollback, &wanted.ids, evidence);
            if next.is_some() && placed < wanted.ids.len() {
                return Err(Need::Impossible);
            }
            has_dropped_entries |= next.is_none() && placed == 0 && span.iter().any(Item::may_hold_entry);
            items.splice(first_gap..end, filled);
            if wanted.first < Vlsn::after(own.last().map(|id| id.vlsn)) {
                let is_dead = |item: &&mut Item| item.id().is_some_and(|id| id.vlsn >= wanted.first);
                items[..first_gap].iter_mut().filter(is_dead).for_each(Item::void);
            }
        }
        self.restore_purge(&mut items)?;
        self.verify(&items)?;
        Ok(Plan { items, has_dropped_entries })
    }

    fn replay(&self, items: &[Item]) -> Result<EntryIndex, Need> {
        let mut index = self.index.clone();
        for Item { extent, content, .. } in items {
            let noted = match *content {
                Content::Entry(id) => index.note_entry(id, extent.lsn),
                Content::Marker(marker) => index.note_marker(marker, extent.lsn),
                Content::Gap(_) | Content::Filler => Ok(()),
            };
            noted.map_err(|_| Need::Impossible)?;
        }
        Ok(index)
    }

    /// If the log's oldest entries are in files that have been deleted, a gap held the marker that purged them.
    fn restore_purge(&self, items: &mut Vec<Item>) -> Result<(), Need> {
        let index = self.replay(items)?;
        let deleted = index.vlsns.files(Vlsn(0)).filter(|&(file, _)| !(self.has_file)(file)).last();
        let Some(last) = deleted.and_then(|(_, last)| index.terms.id_of(last)) else { return Ok(()) };
        let marker = Marker::Purge(last);
        let has_room = |item: &Item| item.content == Content::Filler && fits(item.extent.lsn, item, marker);
        let position = items.iter().position(has_room).ok_or(Need::Impossible)?;
        let filler = items[position];
        let purge = Item::planned(filler.extent.lsn, marker.frame_bytes(), Content::Marker(marker));
        items.splice(
            position..=position,
            [purge].into_iter().chain(filler_between(purge.end(), filler.end())),
        );
        Ok(())
    }

    fn verify(&self, items: &[Item]) -> Result<(), Need> {
        let index = self.replay(items)?;
        let first = index.vlsns.range().map_or(index.first(), |range| range.first);
        let is_hidden =
            |item: &Item| item.is_new && item.id().is_some() && index.periods.covers(item.extent.lsn);
        if first > self.first_needed || items.iter().any(is_hidden) { Err(Need::Impossible) } else { Ok(()) }
    }
}

/// The entries that are missing between `own` and the sound entry `next`.
fn lead_up_to(next: EntryId, own: &TermTable, span: &[Item], evidence: &Evidence) -> Result<Wanted, Need> {
    let wanted = if is_self_evident(own.last(), span, next) {
        let first = Vlsn::after(own.last().map(|id| id.vlsn));
        Wanted {
            first,
            ids: (first.0..next.vlsn.0).map(|vlsn| EntryId { vlsn: Vlsn(vlsn), ..next }).collect(),
        }
    } else {
        let mut logs = evidence.witnesses.iter().chain(&evidence.authority);
        let witness = logs.find(|log| log.id_of(next.vlsn) == Some(next)).ok_or(Need::Proof)?;
        let first = first_difference(own, witness).min(next.vlsn);
        let ids = (first.0..next.vlsn.0).map(|vlsn| witness.id_of(Vlsn(vlsn))).collect::<Option<_>>();
        Wanted { first, ids: ids.ok_or(Need::Impossible)? }
    };
    match wanted.ids.iter().position(|id| !evidence.copies.contains_key(id)) {
        Some(lacking) => Err(Need::Copies { ids: wanted.ids[lacking..].to_vec(), max_bytes: room(span) }),
        None => Ok(wanted),
    }
}

/// The authority's entries that the gaps at the end of the log may have held.
fn end_with_authority(own: &TermTable, span: &[Item], evidence: &Evidence) -> Result<Wanted, Need> {
    let nothing = Wanted { first: Vlsn::after(own.last().map(|id| id.vlsn)), ids: Vec::new() };
    if !span.iter().any(Item::may_hold_entry) {
        return Ok(nothing);
    }
    let authority = evidence.authority.as_ref().ok_or(Need::Proof)?;
    let first = first_difference(own, authority);
    if first < nothing.first && !span.iter().any(Item::may_hold_rollback) {
        return Ok(nothing);
    }
    let mut room_bytes = room(span);
    let ids = (first.0..).map_while(|vlsn| authority.id_of(Vlsn(vlsn)).filter(|id| id.term <= evidence.term));
    let mut ids: Vec<_> = ids.take(room_bytes / MIN_ENTRY_FRAME_BYTES).collect();
    for position in 0..ids.len() {
        if room_bytes < MIN_ENTRY_FRAME_BYTES {
            ids.truncate(position);
            break;
        }
        let lacking = || Need::Copies { ids: ids[position..].to_vec(), max_bytes: room_bytes };
        let copy = evidence.copies.get(&ids[position]).ok_or_else(lacking)?;
        room_bytes = room_bytes.saturating_sub(copy.frame_bytes());
    }
    Ok(if ids.is_empty() { nothing } else { Wanted { first, ids } })
}

fn room(span: &[Item]) -> usize {
    span.iter().filter(|item| item.may_hold_entry()).map(|item| item.extent.bytes as usize).sum()
}

/// Replaces the gaps of `span` with as many of `ids` as fit, and with fillers. Returns the new items, and how
/// many entries they have. `open_rollback` is a start marker that has had no end so far.
fn fill(
    span: &[Item],
    mut open_rollback: Option<Lsn>,
    ids: &[EntryId],
    evidence: &Evidence,
) -> (Vec<Item>, usize) {
    let mut filled = Vec::new();
    let mut placed = 0;
    for (position, &(mut item)) in span.iter().enumerate() {
        match item.content {
            Content::Marker(Marker::RollbackStart { .. }) => open_rollback = Some(item.extent.lsn),
            Content::Marker(Marker::RollbackEnd { start }) if open_rollback == Some(start) => {
                open_rollback = None
            }
            Content::Marker(Marker::RollbackEnd { .. }) => item.void(),
            _ => {}
        }
        if !item.is_gap() {
            filled.push(item);
            continue;
        }
        let later = &span[position + 1..];
        let mut free = item.extent.lsn;
        if let Some(end) = open_rollback.map(|start| Marker::RollbackEnd { start })
            && !later.iter().any(|item| item.content == Content::Marker(end))
            && fits(free, &item, end)
        {
            filled.push(Item::planned(free, end.frame_bytes(), Content::Marker(end)));
            free = free.plus(end.frame_bytes());
            open_rollback = None;
        }
        if open_rollback.is_none() && item.may_hold_entry() {
            let first_dead = later.iter().filter_map(Item::first_dead).min().unwrap_or(Vlsn(u64::MAX));
            let sized = |id| layout::Item { bytes: evidence.copies[id].frame_bytes(), place: None };
            let next: Vec<_> =
                ids[placed..].iter().take_while(|id| id.vlsn < first_dead).map(sized).collect();
            for (lsn, entry) in lay_out(&[free..item.end()], &next).into_iter().zip(&next) {
                filled.push(Item::planned(lsn, entry.bytes, Content::Entry(ids[placed])));
                free = lsn.plus(entry.bytes);
                placed += 1;
            }
        }
        filled.extend(filler_between(free, item.end()));
    }
    (filled, placed)
}

fn fits(free: Lsn, within: &Item, marker: Marker) -> bool {
    !lay_out(&[free..within.end()], &[layout::Item { bytes: marker.frame_bytes(), place: None }]).is_empty()
}

fn filler_between(start: Lsn, end: Lsn) -> Option<Item> {
    (start < end).then(|| Item::planned(start, (end.0 - start.0) as usize, Content::Filler))
}
