//! Which disks are full, when they have recovered, and who could relieve a full master. Nothing here does I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use matchpoint_vlsn::NodeId;

use crate::raft::quorum::is_quorum;

/// A disk is *low* once it takes less than this share of its capacity, and less than `MAX_LOW_BYTES`.
const LOW_SHARE: u64 = 128;
const MAX_LOW_BYTES: u64 = 1 << 20;
/// A disk that takes more than this share of its capacity is not full, even if some put is too large for it.
const AMPLE_SHARE: u64 = 8;
/// Equal disks differ a little in their room, which is no reason to change the master. So the others must
/// have this share of the master's capacity to spare, or `MAX_LEAD_BYTES`.
const LEAD_SHARE: u64 = 16;
const MAX_LEAD_BYTES: u64 = 16 << 20;
/// A shortage lasts at least this long after the last refusal.
const MIN_SHORTAGE: Duration = Duration::from_secs(1);
/// The same, if the refused put still does not fit a disk with ample room.
const OVERSIZE_SHORTAGE: Duration = Duration::from_secs(30);

/// What one disk can still take.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Room {
    pub fitting_bytes: u64,
    pub capacity_bytes: u64,
}

impl Room {
    pub fn low_bytes(self) -> u64 {
        (self.capacity_bytes / LOW_SHARE).clamp(1, MAX_LOW_BYTES)
    }

    pub fn is_low(self) -> bool {
        self.fitting_bytes < self.low_bytes()
    }

    /// Whether the disk could take `bytes` and not be low afterwards.
    pub fn takes_easily(self, bytes: u64) -> bool {
        self.fitting_bytes >= bytes.saturating_add(self.low_bytes())
    }

    /// Whether a disk that last refused `wanted_bytes` a `quiet` time ago has stopped being full.
    ///
    /// It needs more room than it lacked. Otherwise the next put would make it full again, and the alarm
    /// would flap.
    pub fn has_recovered(self, wanted_bytes: u64, quiet: Duration) -> bool {
        let is_ample = self.fitting_bytes > self.capacity_bytes / AMPLE_SHARE;
        (self.takes_easily(wanted_bytes) && quiet >= MIN_SHORTAGE) || (is_ample && quiet >= OVERSIZE_SHORTAGE)
    }
}

/// What the master knows of the voters' disks.
pub(crate) struct VoterDisks {
    pub master: NodeId,
    pub own: Room,
    /// The other voters that answer heartbeats.
    pub replicas: BTreeMap<NodeId, Room>,
    /// Those of them that reach more voters than the master does.
    pub better_connected: BTreeSet<NodeId>,
    pub voter_sets: Vec<BTreeSet<u64>>,
}

impl VoterDisks {
    /// The voters that are too full for a put of `wanted_bytes`, or nearly so. A replica's report is a
    /// heartbeat old, so an exact test could miss one.
    pub fn full_voters(&self, wanted_bytes: u64) -> Vec<NodeId> {
        let all = std::iter::once((&self.master, &self.own)).chain(&self.replicas);
        all.filter(|(_, room)| !room.takes_easily(wanted_bytes)).map(|(&node, _)| node).collect()
    }

    /// Whether the master, and enough replicas for a majority, [have recovered](Room::has_recovered).
    pub fn has_recovered(&self, wanted_bytes: u64, quiet: Duration) -> bool {
        let has_recovered = |room: &Room| room.has_recovered(wanted_bytes, quiet);
        let counts = |node| node == self.master || self.replicas.get(&node).is_some_and(has_recovered);
        has_recovered(&self.own) && is_quorum(&self.voter_sets, counts)
    }

    /// The replicas that could store a put of `wanted_bytes` in the master's place. There are none if the master
    /// can. Otherwise they have clearly more room, and are a majority without the master.
    ///
    /// A voter that the master cannot reach may have room too. It counts for a replica that reaches more voters
    /// than the master. The role only ever passes that way to a better connected node, so it cannot go round.
    pub fn relievers(&self, wanted_bytes: u64) -> Vec<NodeId> {
        let wanted_bytes = wanted_bytes.max(self.own.low_bytes());
        let fits = |room: &Room| room.fitting_bytes >= wanted_bytes;
        let is_own_full = !fits(&self.own);
        let takes_it = |node| node == self.master || self.replicas.get(&node).is_some_and(fits);
        if !is_own_full && is_quorum(&self.voter_sets, takes_it) {
            return Vec::new();
        }
        let lead_bytes =
            if is_own_full { (self.own.capacity_bytes / LEAD_SHARE).min(MAX_LEAD_BYTES) } else { 0 };
        let needed_bytes = wanted_bytes.saturating_add(lead_bytes);
        let roomy = self.replicas.iter().filter(|(_, room)| room.takes_easily(needed_bytes));
        let mut roomy: Vec<_> = roomy.map(|(&node, _)| node).collect();
        if !is_quorum(&self.voter_sets, |node| roomy.contains(&node)) {
            let is_silent = |node| node != self.master && !self.replicas.contains_key(&node);
            let may_suffice = is_quorum(&self.voter_sets, |node| roomy.contains(&node) || is_silent(node));
            roomy.retain(|node| may_suffice && self.better_connected.contains(node));
        }
        roomy
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KIB: u64 = 1 << 10;
    /// In place of a replica's room: it does not answer.
    const AWAY: u64 = u64::MAX;

    /// A disk of 16 MiB, which is low below 128 KiB.
    fn room(fitting_kib: u64) -> Room {
        Room { fitting_bytes: fitting_kib * KIB, capacity_bytes: 16 << 20 }
    }

    /// Node 1 is the master.
    fn voter_disks(fitting_kib: &[u64]) -> VoterDisks {
        let replicas = (2..).zip(&fitting_kib[1..]).filter(|(_, kib)| **kib != AWAY);
        VoterDisks {
            master: NodeId(1),
            own: room(fitting_kib[0]),
            replicas: replicas.map(|(node, &kib)| (NodeId(node), room(kib))).collect(),
            better_connected: BTreeSet::new(),
            voter_sets: vec![(1..=fitting_kib.len() as u64).collect()],
        }
    }

    fn ids(nodes: Vec<NodeId>) -> Vec<u64> {
        nodes.into_iter().map(|node| node.0).collect()
    }

    #[test]
    fn a_master_is_relieved_only_by_a_majority_that_has_clearly_more_room() {
        let cases: [(&[u64], u64, &[u64]); 11] = [
            (&[400, 9000, 9000], 500, &[2, 3]),
            (&[3000, 9000, 9000], 4000, &[2, 3]),
            (&[100, 9000, 9000], 0, &[2, 3]),
            (&[400, 9000, 0, 9000, 9000], 500, &[2, 4, 5]),
            // The master can take the put itself.
            (&[600, 9000, 9000], 500, &[]),
            // All are about as full.
            (&[400, 900, 900], 500, &[]),
            // The put is too large for anybody.
            (&[400, 9000, 9000], 10_000, &[]),
            // No majority without the master has room.
            (&[400, 9000, 400], 500, &[]),
            (&[400, 9000, AWAY], 500, &[]),
            (&[400, 9000], 500, &[]),
            (&[400], 500, &[]),
        ];
        for (fitting_kib, wanted_kib, expected) in cases {
            assert_eq!(
                ids(voter_disks(fitting_kib).relievers(wanted_kib * KIB)),
                expected,
                "{fitting_kib:?}"
            );
        }
    }

    #[test]
    fn voters_that_the_master_cannot_reach_count_for_a_replica_that_reaches_more() {
        let cases: [(&[u64], &[u64]); 6] = [
            (&[400, 9000, AWAY], &[2]),
            (&[400, 9000, 0, AWAY, AWAY], &[2]),
            // The master has room, but its majority needs a full replica.
            (&[9000, 9000, 0, AWAY, AWAY], &[2]),
            (&[9000, 9000, AWAY], &[]),
            (&[400, 400, AWAY], &[]),
            (&[400, 9000, 0, 0, AWAY], &[]),
        ];
        for (fitting_kib, expected) in cases {
            let disks = VoterDisks { better_connected: [NodeId(2)].into(), ..voter_disks(fitting_kib) };
            assert_eq!(ids(disks.relievers(500 * KIB)), expected, "{fitting_kib:?}");
        }
    }

    #[test]
    fn the_full_voters_are_those_that_answer_and_lack_room() {
        let full = |fitting_kib| ids(voter_disks(fitting_kib).full_voters(500 * KIB));
        assert_eq!(full(&[400, 510, 9000]), [1, 2]);
        assert_eq!(full(&[9000, 0, 400]), [2, 3]);
        assert_eq!(full(&[9000, AWAY, 400]), [3]);
    }

    #[test]
    fn a_shortage_ends_once_a_majority_with_the_master_has_room_to_spare() {
        let has_recovered = |fitting_kib, quiet| voter_disks(fitting_kib).has_recovered(500 * KIB, quiet);
        assert!(has_recovered(&[700, 700, 0], MIN_SHORTAGE));
        assert!(has_recovered(&[700], MIN_SHORTAGE));
        assert!(!has_recovered(&[700, 700, 700], MIN_SHORTAGE / 2));
        assert!(!has_recovered(&[510, 700, 700], OVERSIZE_SHORTAGE));
        assert!(!has_recovered(&[700, 0, AWAY], OVERSIZE_SHORTAGE));
    }

    #[test]
    fn a_put_that_could_never_fit_does_not_keep_a_roomy_disk_full() {
        let wanted_bytes = 12 << 20;
        assert!(!room(9000).has_recovered(wanted_bytes, MIN_SHORTAGE));
        assert!(room(9000).has_recovered(wanted_bytes, OVERSIZE_SHORTAGE));
        assert!(!room(1000).has_recovered(wanted_bytes, OVERSIZE_SHORTAGE));
    }

    #[test]
    fn a_disk_with_no_capacity_left_is_full() {
        let room = Room { fitting_bytes: 0, capacity_bytes: 0 };
        assert!(room.is_low() && !room.has_recovered(0, OVERSIZE_SHORTAGE));
    }
}
