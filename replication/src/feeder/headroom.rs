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
        let would_fit = |report: &ReplicaReport| log_bytes <= report.capacity_bytes / 4 * 3;
        self.reports().values().any(|report| report.is_out_of_space && would_fit(report))
    }

    /// The reports of the other voters, the one with the most space first.
    fn voter_reports(&self, members: &Members) -> Vec<ReplicaReport> {
        let voters = self.reports().into_iter().filter(|(node, _)| members.votes(*node));
        let mut reports: Vec<_> = voters.map(|(_, report)| report).collect();
        reports.sort_by_key(|report| std::cmp::Reverse(report.fitting_bytes));
        reports
    }
}
