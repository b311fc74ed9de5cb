//! Counts how often a run reaches each rare path.
//!
//! A sweep that passes proves nothing about a path that it never ran. So with `--require-coverage` a sweep
//! fails if any counter stays at zero. That also catches a mark that the code no longer emits.

use matchpoint_engine::Mark;

use super::marks::AnyMark::{self, Node, Sim};
use super::marks::{Activity, SimMark};

/// Each counter's name in the output, with the mark that it counts.
const COUNTED: &[(&str, AnyMark)] = &[
    ("elections", Node(Mark::Candidate)),
    ("rollbacks", Node(Mark::RolledBack)),
    ("nested_rollbacks", Sim(SimMark::NestedRollbackFound)),
    ("rollbacks_finished_by_recovery", Node(Mark::RollbackFinished)),
    ("torn_tails", Node(Mark::TornTailCut)),
    ("refused_proposals", Node(Mark::ProposalRefused)),
    ("writes_put_off_for_the_disk", Node(Mark::WriteDeferred)),
    ("catch_ups_from_files", Node(Mark::FeedingFromFiles)),
    ("void_forwarded_calls", Node(Mark::ForwardedCallVoid)),
    ("watches_resumed_behind_the_horizon", Node(Mark::WatchResumed)),
    ("checkpoints", Node(Mark::CheckpointComplete)),
    ("crashes", Sim(SimMark::Crashed)),
    ("crashes_during_recovery", Sim(SimMark::CrashedWhileStarting)),
    ("halts_on_failed_writes", Sim(SimMark::HaltedOnFailedWrite)),
    ("halts_on_failed_syncs", Sim(SimMark::HaltedOnFailedSync)),
    ("waits_for_room", Node(Mark::AwaitingRoom)),
    ("compactions_by_age", Node(Mark::CompactedByAge)),
    ("compactions_for_room", Node(Mark::CompactedForSpace)),
    ("cleanings", Node(Mark::FilesCleaned)),
    ("backfills", Node(Mark::TalliesAdded)),
    ("tombstone_steps", Node(Mark::WorkingOffTombstones)),
    ("deleted_files", Node(Mark::FileDeleted)),
    ("head_truncations", Node(Mark::LogPurged)),
    ("revoked_guards", Node(Mark::GuardRevoked)),
    ("restores", Node(Mark::RestoreSwappedIn)),
    ("resumed_files", Node(Mark::RestoreFileResumed)),
    ("shed_logs", Node(Mark::OutdatedLogDeleted)),
    ("damage_found_by_scrubs", Node(Mark::DamageFound)),
    ("repairs", Node(Mark::DamageRepaired)),
    ("sealed_gaps", Node(Mark::GapFilled)),
    ("restored_records", Node(Mark::RecordRestored)),
    ("rebuilt_tree_nodes", Node(Mark::NodeRebuilt)),
    ("damage_on_every_node", Sim(SimMark::EveryNodeDamaged)),
    ("wipes_beside_damage", Sim(SimMark::WipedBesideDamage)),
    ("writes_despite_lasting_faults", Sim(SimMark::WroteDespiteLastingFaults)),
    ("reads_on_full_volumes", Sim(SimMark::ReadOnFullVolumes)),
    ("hand_overs_for_room", Node(Mark::FullMasterHandsOver)),
    ("early_heartbeat_answers", Node(Mark::HeartbeatAnsweredEarly)),
    ("set_asides", Node(Mark::FilesSetAside)),
    ("rejoins", Node(Mark::Rejoined)),
    ("hand_overs", Node(Mark::HandedOver)),
    ("masters_found_gone", Node(Mark::MasterGone)),
    ("moved_masters", Sim(SimMark::MasterTransferred)),
    ("refused_moves", Sim(SimMark::MasterTransferRefused)),
    ("hung_masters", Node(Mark::DiskHangs)),
    ("joins", Node(Mark::MemberAdded)),
    ("removals", Sim(SimMark::ExitedAsRemoved)),
    ("promotions", Node(Mark::MemberPromoted)),
    ("moved_members", Node(Mark::MemberMoved)),
    ("recorded_addresses", Node(Mark::AddressRecorded)),
    ("agreed_protocols", Node(Mark::ProtocolAgreed)),
    ("changes_refused_for_the_quorum", Sim(SimMark::ChangeRefusedForQuorum)),
    ("crashes_during_changes", Sim(SimMark::CrashedDuring(Activity::MemberChange))),
    ("content_comparisons", Node(Mark::ContentsMatch)),
    ("backups", Sim(SimMark::BackupVerified)),
    ("crashes_during_cleaning", Sim(SimMark::CrashedDuring(Activity::Cleaning))),
    ("crashes_during_head_truncation", Sim(SimMark::CrashedDuring(Activity::HeadTruncation))),
    ("crashes_during_restores", Sim(SimMark::CrashedDuring(Activity::Restore))),
    ("crashes_during_swaps", Sim(SimMark::CrashedDuring(Activity::Swap))),
    ("crashes_during_rejoins", Sim(SimMark::CrashedDuring(Activity::Rejoin))),
    ("streamed_reads", Node(Mark::RangeStreamed)),
    ("watch_responses", Sim(SimMark::WatchEvents)),
    ("watch_fragments", Sim(SimMark::WatchFragment)),
    ("watch_progress_responses", Sim(SimMark::WatchProgress)),
    ("watches_behind_the_horizon", Node(Mark::WatchCompacted)),
    ("watch_streams_without_a_master", Sim(SimMark::WatchStreamWithoutMaster)),
    ("renewed_leases", Sim(SimMark::LeaseRenewed)),
    ("expired_leases", Node(Mark::LeaseExpired)),
    ("locks", Sim(SimMark::LockAcquired)),
    ("waiters_whose_lease_ended", Sim(SimMark::LockWaiterExpired)),
    ("imported_keys", Sim(SimMark::KeyImported)),
    ("thorough_passes", Node(Mark::ThoroughCleaningComplete)),
    ("transfers", Sim(SimMark::TransferCommitted)),
    ("additions", Sim(SimMark::AdditionsCommitted)),
    ("declined_additions", Sim(SimMark::AdditionsDeclined)),
    ("audits", Sim(SimMark::AuditComplete)),
    ("list_appends", Sim(SimMark::ListTransactionCommitted)),
    ("increments", Sim(SimMark::IncrementCommitted)),
    ("conflicts", Sim(SimMark::KeyConflict)),
    ("lock_waits", Node(Mark::LockWait)),
    ("deadlocks", Node(Mark::Deadlock)),
    ("lost_locks", Sim(SimMark::LocksLost)),
    ("writers_held_off_by_prepared", Sim(SimMark::RefusedOverPrepared)),
    ("recovered_prepared", Sim(SimMark::PreparedRecovered)),
    ("replayed_results", Node(Mark::ResultReplayed)),
    ("rolled_back_tokens", Sim(SimMark::TokenRolledBack)),
    ("too_few_replicas", Sim(SimMark::TooFewReplicas)),
    ("expiries", Node(Mark::RecordsExpired)),
    ("truncated_databases", Sim(SimMark::DatabaseTruncated)),
    ("users_let_in", Sim(SimMark::UserAdmitted)),
    ("users_shut_out", Sim(SimMark::UserShutOut)),
    ("revoked_watches", Node(Mark::WatchDenied)),
    ("acknowledged_writes", Sim(SimMark::WriteAcknowledged)),
    ("answered_reads", Sim(SimMark::ReadAnswered)),
    ("unknown_writes", Sim(SimMark::WriteOutcomeUnknown)),
];

#[derive(Clone)]
pub struct Counters([u64; COUNTED.len()]);

impl Default for Counters {
    fn default() -> Self {
        Self([0; COUNTED.len()])
    }
}

impl Counters {
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> {
        COUNTED.iter().map(|(name, _)| *name).zip(self.0)
    }

    pub(super) fn count(&mut self, marks: &[AnyMark]) {
        for (count, (_, counted)) in self.0.iter_mut().zip(COUNTED) {
            *count += u64::from(marks.contains(counted));
        }
    }

    pub fn add(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(total, count)| *total += count);
    }
}
