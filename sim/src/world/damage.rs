//! Faults that cost a node its data: flipped bits, wiped disks and old copies of a directory.
//!
//! A node that finds damage repairs it by itself, which would hide a bug that corrupts files. So the world
//! tracks which nodes it has damaged, and a report of damage from any other node fails the run.

use std::ops::Range;
use std::sync::{Arc, Weak};

use matchpoint_engine::disk::{Disk, MemoryDisk};
use matchpoint_engine::{DatabaseId, Engine, Mark};
use matchpoint_replication::Member;
use matchpoint_vlsn::NodeId;
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::pieces::{self, DURABLE_POINT, FILE_HEADER_BYTES, FRAME_HEADER_BYTES, Piece, PieceKind};
use super::{Crash, Machine, World};
use crate::checks::{Checked, Invariant, is_readable};
use crate::trace::{self, Source};

/// Which bytes of a piece to damage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// One bit of a frame's header.
    Header,
    /// One bit after a frame's header.
    Body,
    /// One bit of the last byte, which in a batch of puts belongs to a value.
    LastByte,
    /// Every byte.
    Whole,
}

/// A piece that a fault has changed.
pub(super) struct DamagedPiece {
    pub piece: Piece,
    pub sound: Vec<u8>,
    damaged: Vec<u8>,
}

impl DamagedPiece {
    /// One wrong byte of a header can be worked out from its checksum.
    pub fn has_lost_header(&self) -> bool {
        let header = self.sound.iter().zip(&self.damaged).take(FRAME_HEADER_BYTES);
        header.filter(|(sound, damaged)| sound != damaged).count() > 1
    }

    /// The node may have patched the piece, or cleaned, cut or replaced its file. A crash may also have torn
    /// a patch, which leaves some of each version.
    fn is_on(&self, disk: &MemoryDisk) -> bool {
        self.piece.read(disk).is_some_and(|found| {
            let is_either = |index: usize| [self.sound[index], self.damaged[index]].contains(&found[index]);
            found != self.sound && (0..found.len()).all(is_either)
        })
    }
}

/// Whether the node runs, and nothing is left of the damage that it has found.
fn has_got_over_damage(member: &Member, disk: &MemoryDisk) -> bool {
    let engine = member.engine();
    engine.fault().is_none()
        && !member.tasks().is_stopping()
        && engine.damage().is_empty()
        // A version that the others have compacted away stays unrestored until this node has dropped it too.
        && !member.has_unrestored_values()
        // The view of an apply that damage has undone fails until the apply has been repeated.
        && engine.view().get(DatabaseId::DEFAULT, &[], u64::MAX).is_ok()
        // Entries that are written back can land on other frames, and leave the rest of those for the next scrub.
        && is_readable(disk)
}

#[derive(Default)]
pub struct Health {
    /// Whether a scenario has given it another history than the one that the checks know.
    pub is_forked: bool,
    /// The id that the machine's directory had when it was last seen.
    id: Option<NodeId>,
    /// A piece stays listed after it is repaired or deleted, because a power loss can bring it back.
    damaged: Vec<DamagedPiece>,
    /// Whether the disk holds one of the damaged pieces.
    has_flip: bool,
    /// Whether a fault has deleted a file of the node's present log.
    lacks_file: bool,
    /// Whether the node has said that it cannot repair some damage. It may then have to rejoin, even if the file
    /// is deleted meanwhile.
    has_found: bool,
    /// Whether a fault has damaged the node under its present id, so that a report of damage is expected.
    has_cause: bool,
    /// The run that had unrestored values when it was last seen. The next run knows nothing of them.
    unrestored_in: Option<Weak<Engine>>,
    /// The ids that the machine had before.
    former: Vec<NodeId>,
}

impl Health {
    pub fn is_damaged(&self) -> bool {
        self.has_flip || self.lacks_file || self.has_found || self.unrestored_in.is_some()
    }

    pub fn awaits_rejoin(&self) -> bool {
        self.has_found
    }

    pub fn observe(&mut self, member: &Member, disk: &MemoryDisk) {
        let id = member.id();
        if self.id != Some(id) {
            self.former.extend(self.id.replace(id));
            // A new directory can be damaged before its id is first seen.
            self.damaged.retain(|piece| piece.is_on(disk));
            self.has_cause = !self.damaged.is_empty();
            self.has_found = false;
        }
        self.has_flip = self.damaged.iter().any(|piece| piece.is_on(disk))
            || (self.has_flip && !has_got_over_damage(member, disk));
        self.has_found = self.has_found && !has_got_over_damage(member, disk);
        let engine = member.engine();
        if member.has_unrestored_values() && self.is_damaged() {
            self.unrestored_in = Some(Arc::downgrade(engine));
        } else {
            // A failed read of the node's own engine would tell it where the damage is.
            let is_copy_sound = || {
                let copy = Engine::open(Arc::new(disk.after_kill()), engine.config().clone(), 0);
                copy.is_ok_and(|(copy, _)| copy.verify_tree().is_ok())
            };
            self.unrestored_in.take_if(|run| run.as_ptr() == Arc::as_ptr(engine) || is_copy_sound());
        }
    }

    /// A repair may seal several damaged frames as one, and leave their bytes as they are. This forgets each
    /// frame that the headers of its file no longer lead to.
    fn forget_sealed_frames(&mut self, disk: &MemoryDisk) {
        let is_present = |damaged: &&DamagedPiece| damaged.piece.is_frame() && damaged.is_on(disk);
        let present: Vec<_> = self.damaged.iter().filter(is_present).map(|damaged| &damaged.piece).collect();
        let is_sealed = |piece: &&Piece| {
            let file = disk.contents(&piece.path);
            let mut next = FILE_HEADER_BYTES;
            while next < piece.bytes.start {
                let damaged =
                    present.iter().find(|other| other.path == piece.path && other.bytes.start == next);
                let bytes =
                    damaged.map(|other| other.bytes.len()).or_else(|| pieces::frame_bytes(&file[next..]));
                next += bytes.unwrap_or(file.len());
            }
            next > piece.bytes.start && next <= file.len()
        };
        let sealed: Vec<_> = present.iter().copied().filter(is_sealed).cloned().collect();
        self.damaged.retain(|damaged| !sealed.contains(&damaged.piece));
    }

    /// Stores what a killed process has patched but not synced. Otherwise the node would count as sound, while any
    /// power loss could bring the damage back.
    pub fn write_back_patches(&self, disk: &MemoryDisk) {
        let is_patched = |damaged: &&DamagedPiece| damaged.piece.read(disk).is_some() && !damaged.is_on(disk);
        self.damaged.iter().filter(is_patched).for_each(|damaged| disk.tamper(&damaged.piece.path, |_| {}));
    }

    /// A copy of `disk` as it would be without the damage.
    fn undamaged(&self, disk: &MemoryDisk) -> MemoryDisk {
        let copy = disk.after_kill();
        for DamagedPiece { piece, sound, .. } in self.damaged.iter().filter(|piece| piece.is_on(disk)) {
            copy.tamper(&piece.path, |bytes| bytes[piece.bytes.clone()].copy_from_slice(sound));
        }
        copy
    }
}

impl World {
    /// Whether every node is sound, and in a membership that is not changing.
    pub fn is_whole(&self) -> bool {
        let members = &self.monitor.committed.members;
        let is_member = |machine: &Machine| {
            let Health { id, former, .. } = &machine.health;
            !machine.health.is_damaged()
                && id.is_some_and(|id| members.has(id))
                && !former.iter().any(|&id| members.has(id))
        };
        self.operator.is_idle() && members.is_settled() && self.machines.iter().all(is_member)
    }

    pub fn can_lose(&self, node: usize) -> bool {
        self.is_whole() && self.can_rejoin(node)
    }

    /// Whether the node could come back under a new id, if the others are sound.
    pub(super) fn can_rejoin(&self, node: usize) -> bool {
        self.monitor.committed.members.voters().count() > 2 && self.operator.knows_others(node)
    }

    /// Spares the newest log file: a flip in its last frames cannot be told from a torn write.
    pub fn flip_a_bit(&mut self, node: usize) {
        let disk = &self.machines[node].disk;
        let mut paths: Vec<_> =
            disk.list("log").into_iter().flatten().filter(|file| file.ends_with(".log")).collect();
        // The file before the newest may yet be the newest again, if a crash undoes the manifest's change.
        paths.truncate(paths.len().saturating_sub(2));
        let mut paths: Vec<_> =
            paths.into_iter().chain(["manifest".into()]).map(|file| format!("log/{file}")).collect();
        paths.push("identity".into());
        paths.retain(|path| disk.size(path).is_ok_and(|size| size > 0));
        let Some(path) = paths.choose(&mut self.rng).cloned() else { return };
        let offset = self.rng.random_range(0..disk.contents(&path).len());
        self.flip(node, &path, offset);
    }

    /// Whether the node's disk holds damage, or the node has yet to rejoin for some.
    pub fn is_damaged(&self, node: usize) -> bool {
        self.machines[node].health.is_damaged()
    }

    /// What the node has written to its disk, damaged or not. The frames are in the order of the log.
    pub fn pieces(&self, node: usize) -> Vec<Piece> {
        let Machine { health, disk, .. } = &self.machines[node];
        pieces::list(health.undamaged(disk))
    }

    /// The damaged pieces that the node's disk holds now.
    pub(super) fn damaged_pieces(&self, node: usize) -> impl Iterator<Item = &DamagedPiece> {
        let Machine { health, disk, .. } = &self.machines[node];
        health.damaged.iter().filter(|damaged| damaged.is_on(disk))
    }

    /// Stores what the node has written to its log but not synced, as the operating system may at any time.
    pub(super) fn write_back(&mut self, node: usize) {
        let disk = &self.machines[node].disk;
        for file in disk.list("log").into_iter().flatten().rev().filter(|file| file.ends_with(".log")).take(2)
        {
            disk.tamper(&format!("log/{file}"), |_| {});
        }
        if disk.size(DURABLE_POINT).is_ok() {
            disk.tamper(DURABLE_POINT, |_| {});
        }
    }

    /// Flips one bit of the byte at `offset`.
    pub fn flip(&mut self, node: usize, path: &str, offset: usize) {
        let bit = 1 << self.rng.random_range(0..8);
        self.change_bytes(node, path, offset..offset + 1, |byte| byte ^ bit);
    }

    /// Makes every byte in the range wrong. A piece's checksum cannot tell that from a block of noise.
    pub fn damage_range(&mut self, node: usize, path: &str, bytes: Range<usize>) {
        let mask = self.rng.random_range(1..=u8::MAX);
        self.change_bytes(node, path, bytes, |byte| byte ^ mask);
    }

    /// Leaves zeros in the range, as a write does that the disk has lost.
    pub fn zero_range(&mut self, node: usize, path: &str, bytes: Range<usize>) {
        self.change_bytes(node, path, bytes, |_| 0);
    }

    pub fn damage(&mut self, node: usize, piece: &Piece, part: Part) {
        let Range { start, end } = piece.bytes;
        let body = if piece.is_frame() { start + FRAME_HEADER_BYTES } else { start };
        let offset = match part {
            Part::Whole => return self.damage_range(node, &piece.path, start..end),
            Part::Header if body > start => self.rng.random_range(start..body),
            Part::Header | Part::Body if body < end => self.rng.random_range(body..end),
            Part::Header | Part::Body | Part::LastByte => end - 1,
        };
        self.flip(node, &piece.path, offset);
    }

    /// Gives each byte in the range the value that `change` makes of its sound value.
    fn change_bytes(&mut self, node: usize, path: &str, bytes: Range<usize>, change: impl Fn(u8) -> u8) {
        let mut hit = self.pieces(node);
        hit.retain(|piece| piece.overlaps(path, &bytes));
        if hit.is_empty() {
            hit.push(Piece::new(path, bytes.clone(), PieceKind::Other));
        }
        let kinds: Vec<_> = hit.iter().map(|piece| piece.kind).collect();
        trace::record(
            Source::Node(node),
            format_args!("fault: {path} is damaged at {bytes:?}, in {kinds:?}"),
        );

        let Machine { health, disk, .. } = &mut self.machines[node];
        let undamaged = health.undamaged(disk);
        for piece in hit {
            let sound = piece.read(&undamaged).expect("the damage lies within a file");
            disk.tamper(path, |file| {
                for offset in piece.bytes.clone().filter(|offset| bytes.contains(offset)) {
                    file[offset] = change(sound[offset - piece.bytes.start]);
                }
            });
            let damaged = piece.read(disk).expect("it has just been read");
            health.damaged.retain(|earlier| earlier.piece != piece || earlier.sound != sound);
            health.damaged.push(DamagedPiece { piece, sound, damaged });
        }
        (health.has_flip, health.has_cause) = (true, true);
        self.monitor.note_damage(node);
    }

    /// The live entry with this VLSN, if the node's disk holds it.
    #[cfg(test)]
    pub fn entry_piece(&self, node: usize, vlsn: matchpoint_vlsn::Vlsn) -> Option<Piece> {
        let is_wanted = |piece: &Piece| matches!(piece.kind, PieceKind::Entry(id) if id.vlsn == vlsn);
        self.pieces(node).into_iter().rfind(is_wanted)
    }

    #[cfg(test)]
    pub fn damage_entry(&mut self, node: usize, vlsn: matchpoint_vlsn::Vlsn) {
        let piece = self.entry_piece(node, vlsn).expect("the node's disk holds the entry");
        self.damage(node, &piece, Part::Body);
    }

    /// Flips a bit of `value` in every entry and moved record that holds it. Returns how many do.
    #[cfg(test)]
    pub fn damage_value(&mut self, node: usize, value: &[u8]) -> usize {
        let mut holders = self.pieces(node);
        holders.retain(|piece| matches!(piece.kind, PieceKind::Entry(_) | PieceKind::MovedRecord));
        let mut copies = 0;
        for piece in holders {
            let bytes = piece.read(self.disk(node)).expect("it has just been listed");
            if let Some(start) = bytes.windows(value.len()).position(|window| window == value) {
                self.flip(node, &piece.path, piece.bytes.start + start + value.len() / 2);
                copies += 1;
            }
        }
        copies
    }

    /// Deletes a log file, which no repair can write back.
    #[cfg(test)]
    pub fn lose_file(&mut self, node: usize, path: &str) {
        trace::record(Source::Node(node), format_args!("fault: {path} is deleted"));
        let Machine { health, disk, .. } = &mut self.machines[node];
        disk.remove(path).expect("the file exists");
        health.lacks_file = true;
        health.has_cause = true;
        self.monitor.leave(node);
    }

    pub fn wipe(&mut self, node: usize) {
        self.replace_disk(node, MemoryDisk::default(), "fault: its disk is wiped");
        let health = &mut self.machines[node].health;
        health.former.extend(health.id.take());
    }

    fn replace_disk(&mut self, node: usize, disk: MemoryDisk, event: &str) {
        self.end_process(node, Crash::Kill, &[], event);
        self.machines[node].disk = disk;
    }

    #[cfg(test)]
    pub fn disk(&self, node: usize) -> &MemoryDisk {
        &self.machines[node].disk
    }

    #[cfg(test)]
    pub fn put_back(&mut self, node: usize, copy: &MemoryDisk, id: NodeId) {
        self.replace_disk(node, copy.after_kill(), "fault: an old copy of its disk is put back");
        let health = &mut self.machines[node].health;
        health.former.extend(health.id.replace(id).filter(|&last| last != id));
        health.has_cause = true;
        self.monitor.forget_term(node);
    }

    #[cfg(test)]
    pub fn set_forked(&mut self, node: usize, is_forked: bool) {
        self.machines[node].health.is_forked = is_forked;
    }

    /// Reads the nodes' events since the last step, and fails if one reports damage that no fault explains.
    ///
    /// `tests::marks` shows that this check can fail.
    pub(super) fn check_events(&mut self) -> Checked {
        let mut stray = None;
        self.seen_events = trace::visit_new(self.seen_events, |event| {
            let Source::Node(node) = event.source else { return };
            let machine = &mut self.machines[node];
            let is_unrepaired = event.is_any(&[Mark::AwaitingRejoin, Mark::DamageUnrepaired]);
            let reports_damage = is_unrepaired || event.is_any(&[Mark::DamageFound, Mark::DamageRepaired]);
            // A network restore hands a lost value on.
            machine.health.has_cause |= self.monitor.has_lost_value;
            // No fault can make two nodes differ behind valid checksums.
            if event.is(Mark::ContentsDiffer) || (reports_damage && !machine.health.has_cause) {
                stray.get_or_insert_with(|| event.to_string());
            } else if is_unrepaired {
                machine.health.has_found = true;
            } else if event.is_any(&[Mark::DamageRepaired, Mark::GapFilled]) {
                machine.health.forget_sealed_frames(&machine.disk);
            } else if event.is(Mark::Recovered) {
                // A restart forgets damage that the node had found but not acted on.
                machine.health.has_found = false;
                machine.health.forget_sealed_frames(&machine.disk);
            } else if event.is_any(&[Mark::FilesSetAside, Mark::LogSetAside]) {
                machine.health.lacks_file = false;
            } else if event.is(Mark::RestoreFileSent) {
                self.last_progress = crate::clock::elapsed();
            } else if event.is(Mark::MaintenanceFailed) && machine.is_sound() {
                // The node will retry, so this failure of its disk is no reason for it to halt.
                machine.disk.forgive();
            }
        });
        stray.map_or(Ok(()), |event| Err(Invariant::NoStrayDamage.broken(event.trim())))
    }
}

impl Machine {
    /// Whether a member runs on it, and has met no failure that would stop it.
    fn is_sound(&self) -> bool {
        let member = self.process.as_ref().and_then(|process| process.member());
        member.is_some_and(|member| member.tasks().halted().is_none() && member.engine().fault().is_none())
    }
}
