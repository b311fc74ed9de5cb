//! Faults that cost a node its data: flipped bits, wiped disks and old copies of a directory.
//!
//! A node that finds damage rejoins by itself, which would hide a bug that corrupts files. So the world
//! tracks which nodes it has damaged, and a report of damage from any other node fails the run.

use matchpoint_engine::Mark;
use matchpoint_engine::disk::{Disk, MemoryDisk};
use matchpoint_vlsn::NodeId;
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{Crash, Machine, World};
use crate::checks::{Checked, Invariant};
use crate::trace::{self, Source};

#[derive(Default)]
pub struct Health {
    /// The id that the machine's directory had when it was last seen.
    id: Option<NodeId>,
    /// Each damaged file, with its bytes at least up to the flipped bit. A file stays listed after it is
    /// deleted, because a power loss can bring it back.
    flips: Vec<(String, Vec<u8>)>,
    /// Whether the disk holds one of the damaged files.
    has_flip: bool,
    /// Whether the node has found damage. It then has to rejoin, even if the file is deleted meanwhile.
    has_found: bool,
    /// Whether a fault has damaged the node under its present id, so that a report of damage is expected.
    has_cause: bool,
    /// The ids that the machine had before.
    former: Vec<NodeId>,
}

impl Health {
    pub fn is_damaged(&self) -> bool {
        self.has_flip || self.has_found
    }

    pub fn observe(&mut self, id: NodeId, is_sound: bool, disk: &MemoryDisk) {
        if self.id != Some(id) {
            self.former.extend(self.id.replace(id));
            (self.flips, self.has_found, self.has_cause) = (Vec::new(), false, false);
        }
        // The file may have been cleaned, replaced or restored before anything read it.
        let is_there = |(path, bytes): &(String, Vec<u8>)| {
            disk.size(path).is_ok() && disk.contents(path).starts_with(bytes)
        };
        self.has_flip = (self.has_flip && !is_sound) || self.flips.iter().any(is_there);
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
        self.monitor.committed.members.voters().count() > 2
            && self.is_whole()
            && self.operator.knows_others(node)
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

    pub fn flip(&mut self, node: usize, path: &str, offset: usize) {
        trace::record(Source::Node(node), format_args!("fault: a bit flips in {path} at {offset}"));
        let (machine, bit) = (&mut self.machines[node], 1 << self.rng.random_range(0..8));
        machine.disk.tamper(path, |bytes| bytes[offset] ^= bit);
        let mut bytes = machine.disk.contents(path);
        // A later manifest or identity can start with the same bytes, and be sound.
        if path.ends_with(".log") {
            bytes.truncate(offset + 1);
        }
        machine.health.flips.push((path.into(), bytes));
        (machine.health.has_flip, machine.health.has_cause) = (true, true);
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

    /// Reads the nodes' events since the last step, and fails if one reports damage that no fault explains.
    ///
    /// `tests::marks` shows that this check can fail.
    pub(super) fn check_events(&mut self) -> Checked {
        let mut stray = None;
        self.seen_events = trace::visit_new(self.seen_events, |event| {
            let Source::Node(node) = event.source else { return };
            let machine = &mut self.machines[node];
            let reports_damage = event.is_any(&[Mark::AwaitingRejoin, Mark::DamageUnrepaired]);
            // No fault can make two nodes differ behind valid checksums.
            if event.is(Mark::ContentsDiffer) || (reports_damage && !machine.health.has_cause) {
                stray.get_or_insert_with(|| event.to_string());
            } else if reports_damage || event.is(Mark::DamageFound) {
                machine.health.has_found = true;
            } else if event.is(Mark::Recovered) {
                // A restart forgets damage that the node had found but not acted on.
                machine.health.has_found = false;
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
