//! Scatters damage over every node at once, and stops short of what no store could survive.

use std::ops::Range;

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::copies::{Copies, Loss};
use super::pieces::{self, FRAME_HEADER_BYTES, Piece, PieceKind};
use super::{Part, World};
use crate::trace::{self, SimMark, Source};

const MAX_HITS_PER_NODE: u32 = 3;
/// How many of a log's last frames count as recent.
const RECENT_FRAMES: usize = 24;
/// Files are far smaller here than in production, so blocks are too.
const BLOCK_BYTES: [usize; 3] = [64, 512, 4096];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aim {
    Anywhere,
    /// At what the next start reads.
    RecentFrames,
}

/// What one stroke of damage does.
enum Hit {
    Part(Piece, Part),
    /// An aligned block, whichever pieces it holds, turns to noise or to zeros.
    Block {
        path: String,
        bytes: Range<usize>,
        is_zeroed: bool,
    },
}

impl Hit {
    fn touches(&self, piece: &Piece) -> bool {
        match self {
            Self::Part(hit, _) => hit == piece,
            Self::Block { path, bytes, .. } => piece.overlaps(path, bytes),
        }
    }

    fn destroys_header(&self, touched: &Piece) -> bool {
        match self {
            Self::Part(_, part) => *part == Part::Whole,
            Self::Block { bytes, .. } => bytes.start < touched.bytes.start + FRAME_HEADER_BYTES,
        }
    }
}

impl World {
    /// Damages each node in a few places, running or not. With `wiped`, it first wipes that node if it can.
    pub fn damage_everyone(&mut self, aim: Aim, wiped: Option<usize>) {
        if !self.operator.is_idle() {
            return;
        }
        // A copy that a power loss could still take away is no copy.
        self.nodes().for_each(|node| self.write_back(node));
        let pieces: Vec<_> = self.nodes().map(|node| self.pieces(node)).collect();
        let mut copies = self.copies(&pieces);
        let wiped = wiped.filter(|&node| self.wipe_if_survivable(node, &mut copies));

        let mut nodes: Vec<_> = self.nodes().filter(|&node| Some(node) != wiped).collect();
        nodes.shuffle(&mut self.rng);
        for _ in 0..self.rng.random_range(1..=MAX_HITS_PER_NODE) {
            for &node in &nodes {
                if let Some(hit) = self.choose_hit(&pieces[node], aim) {
                    self.hit_if_survivable(node, &pieces[node], hit, &mut copies);
                }
            }
        }
        if nodes.iter().all(|&node| self.is_damaged(node)) {
            let mark = if wiped.is_some() { SimMark::WipedBesideDamage } else { SimMark::EveryNodeDamaged };
            trace::record_marked(Source::World, [mark], "every node that has data is damaged");
        }
    }

    fn wipe_if_survivable(&mut self, node: usize, copies: &mut Copies) -> bool {
        let mut after = copies.clone();
        after.holdings[node].is_lost = true;
        let is_survivable = after.are_enough() && self.can_rejoin(node);
        if is_survivable {
            self.wipe(node);
            *copies = after;
        }
        is_survivable
    }

    fn hit_if_survivable(&mut self, node: usize, pieces: &[Piece], hit: Hit, copies: &mut Copies) {
        let disk = &self.machines[node].disk;
        let is_damaged = |piece: &Piece| self.damaged_pieces(node).any(|damaged| damaged.piece == *piece);
        let touched: Vec<_> = pieces.iter().filter(|piece| hit.touches(piece)).collect();
        let unwitnessed = pieces::unwitnessed(pieces, disk);
        if touched.iter().any(|piece| is_damaged(piece) || unwitnessed.contains(piece)) {
            return;
        }
        let mut after = copies.clone();
        for piece in touched {
            let sound = &piece.read(disk).expect("it has just been listed");
            after.add_damage(
                node,
                pieces,
                &Loss { piece, sound, has_lost_header: hit.destroys_header(piece) },
            );
        }
        if !after.are_enough() || (after.holdings[node].is_lost && !self.can_rejoin(node)) {
            return;
        }
        *copies = after;
        match hit {
            Hit::Part(piece, part) => self.damage(node, &piece, part),
            Hit::Block { path, bytes, is_zeroed: true } => self.zero_range(node, &path, bytes),
            Hit::Block { path, bytes, is_zeroed: false } => self.damage_range(node, &path, bytes),
        }
    }

    fn choose_hit(&mut self, pieces: &[Piece], aim: Aim) -> Option<Hit> {
        let candidates = match aim {
            Aim::Anywhere => pieces,
            Aim::RecentFrames => &pieces[pieces.len().saturating_sub(RECENT_FRAMES)..],
        };
        // The kind is drawn first, so that the rare kinds are hit too. Entries are the likeliest.
        let mut kinds = vec![];
        for piece in candidates {
            let kind = std::mem::discriminant(&piece.kind);
            if !kinds.contains(&kind) {
                kinds.extend(vec![kind; weight(piece.kind)]);
            }
        }
        let kind = *kinds.choose(&mut self.rng)?;
        let of_kind: Vec<_> =
            candidates.iter().filter(|piece| std::mem::discriminant(&piece.kind) == kind).collect();
        let piece = *of_kind.choose(&mut self.rng)?;

        if self.rng.random_ratio(1, 5) {
            let block_bytes = *BLOCK_BYTES.choose(&mut self.rng)?;
            let start = piece.bytes.start / block_bytes * block_bytes;
            let bytes = start..start + block_bytes;
            return Some(Hit::Block { path: piece.path.clone(), bytes, is_zeroed: self.rng.random() });
        }
        let part =
            *[Part::Header, Part::Body, Part::Body, Part::LastByte, Part::Whole].choose(&mut self.rng)?;
        Some(Hit::Part(piece.clone(), part))
    }
}

fn weight(kind: PieceKind) -> usize {
    match kind {
        PieceKind::Entry(_) => 8,
        PieceKind::MovedRecord | PieceKind::TreeNode => 4,
        PieceKind::Marker | PieceKind::Checkpoint => 2,
        PieceKind::DeadEntry | PieceKind::FileHeader | PieceKind::Manifest | PieceKind::Identity => 1,
        // The next start cuts a torn tail off, whatever it holds.
        PieceKind::Other => 0,
    }
}
