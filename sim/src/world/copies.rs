//! Decides how much damage a group must survive: any, as long as each piece keeps a sound copy.
//!
//! The unit of account is the entry. A moved record counts as the entry that first wrote it, and a tree node
//! as every committed entry of its log, because it may be the only way to any of their records. Some pieces
//! have no copy anywhere, such as the vote. Damage to one of those counts as the loss of the whole node, and so
//! does damage that hides where its log ends.

use std::collections::{BTreeMap, BTreeSet};

use matchpoint_engine::{Entry, EntryKind};
use matchpoint_vlsn::EntryId;

use super::World;
use super::pieces::{Piece, PieceKind};

const FEW_FRAMES: usize = 8;

/// A record starts with its checksum and its length, and the cleaner copies it byte for byte.
type Fingerprint = [u8; 8];

/// What one machine can contribute to the group.
#[derive(Clone, Debug, Default)]
pub struct Holding {
    /// Whether the machine votes, or will once it has joined.
    pub is_voter: bool,
    /// Whether it has lost its data or may have to give it up, or is out of reach.
    pub is_lost: bool,
    /// The entries that it has neither rolled back nor purged, damaged or not.
    entries: BTreeSet<EntryId>,
    /// How many committed entries it holds, as entries or as their effects.
    committed: usize,
    damaged: BTreeSet<EntryId>,
    /// The damaged entries that its next start would replay. Their effects on another node are no substitute.
    replayed: BTreeSet<EntryId>,
    /// If frames have lost their headers where recovery reads: the entries behind the last such frame.
    behind_gap: Option<BTreeSet<EntryId>>,
}

/// What damage does to one piece.
pub struct Loss<'a> {
    pub piece: &'a Piece,
    /// Its bytes before the damage.
    pub sound: &'a [u8],
    pub has_lost_header: bool,
}

/// The committed entries, and every machine's share of the data.
#[derive(Clone)]
pub struct Copies {
    committed: Vec<EntryId>,
    origins: BTreeMap<Fingerprint, EntryId>,
    pub holdings: Vec<Holding>,
}

impl Copies {
    fn is_committed(&self, id: EntryId) -> bool {
        self.committed.get(id.vlsn.0 as usize) == Some(&id)
    }

    fn holds(&self, holding: &Holding, id: EntryId) -> bool {
        holding.entries.contains(&id) || (self.is_committed(id) && (id.vlsn.0 as usize) < holding.committed)
    }

    /// Whether a majority is left, and can repair or safely drop each of its damaged entries.
    pub fn are_enough(&self) -> bool {
        let voters = || self.holdings.iter().filter(|holding| holding.is_voter);
        let majority = voters().count() / 2 + 1;
        let left = || voters().filter(|holding| !holding.is_lost);
        let has_sound_copy =
            |id| left().any(|holding| self.holds(holding, id) && !holding.damaged.contains(&id));
        let was_never_committed = |id| {
            let witnesses = left().filter(|holding| holding.damaged.is_empty() && !self.holds(holding, id));
            !self.is_committed(id) && witnesses.count() >= majority
        };
        let has_sound_entry =
            |id| left().any(|holding| holding.entries.contains(&id) && !holding.damaged.contains(&id));
        let mut damaged = left().flat_map(|holding| &holding.damaged);
        let mut replayed = left().flat_map(|holding| &holding.replayed);
        left().count() >= majority
            && damaged.all(|&id| has_sound_copy(id) || was_never_committed(id))
            && replayed.all(|&id| has_sound_entry(id) || was_never_committed(id))
    }

    /// Accounts for damage to a piece of `node`. `pieces` are all that the node has.
    pub fn add_damage(&mut self, node: usize, pieces: &[Piece], loss: &Loss) {
        let Loss { piece, sound, has_lost_header } = *loss;
        let holding = &mut self.holdings[node];
        let start = recovery_start(pieces);
        let is_read_by_recovery = start.is_none_or(|start| place(start) <= place(piece));
        match piece.kind {
            PieceKind::Entry(id) => {
                holding.damaged.insert(id);
                if is_read_by_recovery || start.and_then(|start| start.covers) < Some(id) {
                    holding.replayed.insert(id);
                }
            }
            // A frame that a repair has sealed may hold records at any offset.
            PieceKind::MovedRecord => {
                holding.damaged.extend(sound.array_windows().filter_map(|window| self.origins.get(window)));
            }
            PieceKind::TreeNode => holding.damaged.extend(&self.committed[..holding.committed]),
            PieceKind::Identity => holding.is_lost = true,
            PieceKind::Checkpoint => holding.is_lost |= is_read_by_recovery,
            // It has the salt, which can otherwise be worked out only from a run of sound frames.
            PieceKind::FileHeader => {
                holding.is_lost |=
                    has_lost_header && pieces.iter().filter(|piece| piece.is_frame()).count() < FEW_FRAMES;
            }
            PieceKind::Marker | PieceKind::DeadEntry | PieceKind::Manifest | PieceKind::Other => {}
        }
        if piece.is_frame() && has_lost_header && is_read_by_recovery {
            let behind = pieces.iter().filter(|other| place(other) > place(piece)).filter_map(Piece::entry);
            let behind: BTreeSet<_> = behind.collect();
            // Where the term changes, another log has to tell the ids, and that may have such a gap too.
            let before = pieces
                .iter()
                .filter(|other| place(other) < place(piece))
                .filter_map(Piece::entry)
                .next_back();
            let around = [before, piece.entry(), behind.first().copied()];
            holding.is_lost |= around.iter().flatten().map(|id| id.term).collect::<BTreeSet<_>>().len() > 1;
            if holding.behind_gap.as_ref().is_none_or(|earlier| behind.len() < earlier.len()) {
                holding.behind_gap = Some(behind);
            }
        }
        // Only a sound entry behind a gap tells which entries the gap has swallowed.
        holding.is_lost |=
            holding.behind_gap.as_ref().is_some_and(|behind| behind.is_subset(&holding.damaged));
    }
}

/// Orders the frames of one log.
fn place(piece: &Piece) -> (&str, usize) {
    (&piece.path, piece.bytes.start)
}

/// Recovery starts at the last checkpoint, or at the one before if the manifest does not name the last yet.
fn recovery_start(pieces: &[Piece]) -> Option<&Piece> {
    pieces.iter().rev().filter(|piece| piece.kind == PieceKind::Checkpoint).nth(1)
}

fn fingerprints(mut records: &[u8]) -> impl Iterator<Item = Fingerprint> {
    std::iter::from_fn(move || {
        let (fingerprint, rest) = records.split_first_chunk::<8>()?;
        let length = u32::from_le_bytes(*fingerprint.last_chunk()?);
        records = rest.get(length as usize..)?;
        Some(*fingerprint)
    })
}

/// A batch has its number and its time, as two varints, before its records.
fn records_of(entry: &Entry) -> &[u8] {
    let mut varint_ends = (1..).zip(entry.payload.iter()).filter(|&(_, &byte)| byte < 0x80);
    match varint_ends.nth(1) {
        Some((start, _)) if entry.kind == EntryKind::Batch => &entry.payload[start..],
        _ => &[],
    }
}

impl World {
    /// Counts the copies that the disks hold now. `pieces` has each node's.
    pub(super) fn copies(&self, pieces: &[Vec<Piece>]) -> Copies {
        let entries = &self.monitor.committed.entries;
        let origins = |entry| fingerprints(records_of(entry)).map(move |record| (record, entry.id));
        let mut copies = Copies {
            committed: entries.iter().map(|entry| entry.id).collect(),
            origins: entries.iter().flat_map(origins).collect(),
            holdings: Vec::new(),
        };
        for (node, pieces) in pieces.iter().enumerate() {
            let covered = |kind| {
                pieces.iter().filter(|piece| piece.kind == kind).filter_map(|piece| piece.covers).max()
            };
            let (purged, applied) = (covered(PieceKind::Marker), covered(PieceKind::Checkpoint));
            let entries: BTreeSet<_> =
                pieces.iter().filter_map(Piece::entry).filter(|&id| Some(id) > purged).collect();
            let last_committed =
                entries.iter().copied().chain(applied).filter(|&id| copies.is_committed(id)).max();
            copies.holdings.push(Holding {
                is_voter: !self.is_read_replica(node),
                is_lost: !self.can_vote(node, entries.last().copied().max(applied)),
                entries,
                committed: last_committed.map_or(0, |id| id.vlsn.0 as usize + 1),
                ..Holding::default()
            });
            for damaged in self.damaged_pieces(node) {
                let has_lost_header = damaged.has_lost_header();
                copies.add_damage(
                    node,
                    pieces,
                    &Loss { piece: &damaged.piece, sound: &damaged.sound, has_lost_header },
                );
            }
        }
        copies
    }

    /// Whether the node's directory has a vote in the group now, given the `last` entry in its log.
    fn can_vote(&self, node: usize, last: Option<EntryId>) -> bool {
        let machine = &self.machines[node];
        let identity = matchpoint_engine::Identity::peek(&machine.disk);
        // A node that gave up its log for room does not vote until it has been fed as much again.
        let has_whole_log =
            |identity: &matchpoint_engine::Identity| !identity.is_shedding && identity.shed <= last;
        let members = &self.monitor.committed.members;
        !machine.health.awaits_rejoin()
            && identity
                .is_some_and(|identity| has_whole_log(&identity) && members.votes_in_every_set(identity.node))
    }

    fn is_read_replica(&self, node: usize) -> bool {
        self.monitor.committed.members.named(&super::name(node)).is_some_and(|record| record.is_read_replica)
    }
}

#[cfg(test)]
mod tests {
    use matchpoint_vlsn::{Term, Vlsn};

    use super::*;

    /// Three voters, of whose entries the first two are committed. Each is given as how many entries it has,
    /// and which are damaged. One with none is lost.
    fn are_enough(nodes: [(u64, &[u64]); 3]) -> bool {
        let id = |vlsn| EntryId { term: Term(1), vlsn: Vlsn(vlsn) };
        let holding = |(count, damaged): (u64, &[u64])| Holding {
            is_voter: true,
            is_lost: count == 0,
            entries: (0..count).map(id).collect(),
            committed: count.min(2) as usize,
            damaged: damaged.iter().copied().map(id).collect(),
            ..Holding::default()
        };
        let holdings = nodes.map(holding).into();
        Copies { committed: vec![id(0), id(1)], origins: BTreeMap::new(), holdings }.are_enough()
    }

    #[test]
    fn every_node_may_be_damaged_while_each_entry_has_a_sound_copy() {
        assert!(are_enough([(3, &[0, 1]), (3, &[1, 2]), (3, &[0, 2])]));
        assert!(!are_enough([(3, &[1]), (3, &[1]), (3, &[1])]));
    }

    #[test]
    fn a_node_that_is_lost_or_behind_has_no_copy() {
        assert!(are_enough([(2, &[1]), (2, &[]), (0, &[])]));
        assert!(!are_enough([(2, &[1]), (1, &[]), (0, &[])]));
        assert!(!are_enough([(2, &[]), (0, &[]), (0, &[])]));
    }

    #[test]
    fn the_only_copy_of_an_entry_may_be_damaged_if_a_sound_majority_never_had_it() {
        assert!(are_enough([(3, &[2]), (2, &[]), (2, &[])]));
        assert!(!are_enough([(3, &[2]), (2, &[0]), (2, &[])]));
        assert!(!are_enough([(3, &[2]), (2, &[]), (0, &[])]));
    }
}
