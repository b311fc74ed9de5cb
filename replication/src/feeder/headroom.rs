//! How much the group's disks can still take, from the reports in the replies to heartbeats.
//!
//! A write needs only a majority. So writers are limited by the master's disk and by those of the emptiest
//! replicas that complete a majority, and one full replica does not stop the group.

use matchpoint_engine::Headroom;

use crate::feeder::Feeders;
use crate::proto::ReplicaReport;
use crate::raft::consensus::Consensus;
use crate::raft::members::MembersExt;
use crate::raft::quorum::replicas_for_majority;
use crate::raft::types::Members;

/// The largest log that a restore should bring the replica.
fn max_restore_bytes(report: &ReplicaReport) -> u64 {
    report.capacity_bytes / 4 * 3
}

impl Feeders {
    /// What this master and enough replicas for a majority can all take, and the horizon that any voter
    /// needs.
    pub fn group_headroom(&self, consensus: &Consensus) -> Headroom {
        let own = self.local.engine().headroom();
        let members = consensus.members();
        let reports = self.voter_reports(&members);
        let horizon = reports.iter().map(|report| report.horizon).fold(own.horizon, u64::max);
        let mut group = Headroom { horizon, ..own };
        for replica in reports.into_iter().take(replicas_for_majority(members.get_joint_config())) {
            group.free_bytes = group.free_bytes.min(replica.free_bytes);
            if replica.fitting_bytes < group.fitting_bytes {
                group.fitting_bytes = replica.fitting_bytes;
                group.settled_at = replica.settled_at;
            }
        }
        group
    }

    /// Whether a replica's disk is full, and a restore would bring it a log that fits.
    pub fn would_restore_fit_a_full_replica(&self) -> bool {
        let log_bytes = self.local.engine().log_state().size_bytes;
        let would_fit = |report: &ReplicaReport| log_bytes <= max_restore_bytes(report);
        self.reports().values().any(|report| report.is_out_of_space && would_fit(report))
    }

    /// The horizon, if a replica's disk is full and a restore would fit it once this log had been cleaned.
    pub fn horizon_to_clean_for_restore(&self) -> Option<u64> {
        let log = self.local.engine().log_state();
        let would_fit_if_clean =
            |report: &ReplicaReport| (log.live_bytes..log.size_bytes).contains(&max_restore_bytes(report));
        let is_wanted =
            self.reports().values().any(|report| report.is_out_of_space && would_fit_if_clean(report));
        is_wanted.then(|| self.local.engine().view().applied().horizon)
    }

    /// The capacity of the smallest replica that answers.
    pub fn smallest_capacity_bytes(&self) -> Option<u64> {
        self.reports().values().map(|report| report.capacity_bytes).min()
    }

    /// What the volumes of this master and of enough replicas for a majority can all take, with their ballast.
    pub fn group_room_bytes(&self, consensus: &Consensus) -> u64 {
        let members = consensus.members();
        let reports = self.voter_reports(&members);
        let mut rooms: Vec<_> = reports.iter().map(|report| report.room_bytes.unwrap_or(u64::MAX)).collect();
        rooms.sort_by_key(|&bytes| std::cmp::Reverse(bytes));
        rooms.truncate(replicas_for_majority(members.get_joint_config()));
        rooms.into_iter().fold(self.local.engine().room_bytes(), u64::min)
    }

    /// The reports of the other voters, the one with the most space first.
    fn voter_reports(&self, members: &Members) -> Vec<ReplicaReport> {
        let voters = self.reports().into_iter().filter(|(node, _)| members.votes(*node));
        let mut reports: Vec<_> = voters.map(|(_, report)| report).collect();
        reports.sort_by_key(|report| std::cmp::Reverse(report.fitting_bytes));
        reports
    }
}
