//! The checks can fail: each bug here is switched on in the real code, and ordinary seeds catch it.

use clap::Parser;
use matchpoint_engine::planted::Bug;

use super::{assert_passes, run_planted};
use crate::Arguments;
use crate::checks::Invariant::{self, *};
use crate::mode::Mode;
use crate::nemesis::Fault;
use crate::run::{Report, random_faults, run};
use crate::settings::{Settings, millis};
use crate::sweep::{describe_failure, sweep};

const MAX_SEEDS: u64 = 1000;

fn run_with(bug: Bug, seed: u64) -> Report {
    run_planted(Some(bug), Settings::from_seed(seed), random_faults)
}

/// Searches the seeds in order for one that passes without the bug, and with it breaks an expected
/// invariant.
fn is_caught(bug: Bug, expected: &[Invariant]) {
    is_caught_with(|_| {}, bug, expected);
}

/// For a bug that only some faults bring out: runs have just those, and three nodes.
fn is_caught_under(faults: &[Fault], bug: Bug, expected: &[Invariant]) {
    is_caught_with(|settings| (settings.faults, settings.nodes) = (faults.to_vec(), 3), bug, expected);
}

/// For a bug that only lasting faults bring out: runs are short, with just `faults`, on three roomy nodes.
fn is_caught_in(mode: Mode, faults: &[Fault], bug: Bug, expected: &[Invariant]) {
    let adjust = |settings: &mut Settings| {
        (settings.nodes, settings.engine.max_disk_bytes) = (3, None);
        mode.apply(settings);
        (settings.faults, settings.duration) = (faults.to_vec(), millis(4000));
    };
    is_caught_with(adjust, bug, expected);
}

/// Transactions that overlap all the time, on one node with a slow disk and no faults.
fn contended(settings: &mut Settings) {
    (settings.nodes, settings.faults, settings.priorities) = (1, Vec::new(), Vec::new());
    (settings.max_disk_delay, settings.engine.max_disk_bytes) = (4 * settings.tick, None);
    (settings.workload.clients, settings.workload.max_think_time) = (2, millis(40));
}

fn is_caught_with(adjust: impl Fn(&mut Settings), bug: Bug, expected: &[Invariant]) {
    for seed in 0..MAX_SEEDS {
        let mut settings = Settings::from_seed(seed).with_ample_memory();
        // Watches, leases, users and transactions make a run longer, so a search has them only if it is for a
        // bug of theirs.
        let wants =
            |invariants: &[Invariant], count| if invariants.contains(&expected[0]) { count } else { 0 };
        (settings.workload.watchers, settings.workload.lease_workers) =
            (wants(&[Watches], 3), wants(&[LeasesLast, Locks], 4));
        settings.workload.transaction_workers = wants(&[Serializable, Balance, ExactlyOnce], 5);
        // The stored results of so many workers' requests would fill a small disk.
        settings.engine.max_disk_bytes.take_if(|_| settings.workload.transaction_workers > 0);
        settings.workload.has_auth_worker = expected[0] == Access;
        (settings.joiners, settings.has_outdated_node) = (0, false);
        adjust(&mut settings);
        if let Some(violation) = run_planted(Some(bug), settings.clone(), random_faults).violation {
            println!("{bug:?}: seed {seed} broke the invariant that {violation}");
            if expected.contains(&violation.invariant) {
                return assert_passes(run_planted(None, settings, random_faults));
            }
        }
    }
    panic!("{bug:?} broke none of {expected:?} in {MAX_SEEDS} seeds");
}

#[test]
fn acknowledging_before_the_sync_is_caught() {
    let slow_disks = |settings: &mut Settings| {
        (settings.faults, settings.max_disk_delay) = (vec![Fault::CrashEveryone], 8 * settings.tick);
    };
    is_caught_with(slow_disks, Bug::AcknowledgeBeforeSync, &[CommittedEntries, NoLostWrite]);
}

#[test]
fn not_syncing_the_directory_is_caught() {
    is_caught(Bug::SkipDirectorySync, &[CommittedEntries, NoHalt, TermsGrow]);
}

/// Every delete of a range or of a lease leaves a tombstone.
fn with_tombstones(settings: &mut Settings) {
    (settings.engine.checkpoint_step_bytes, settings.engine.max_disk_bytes) = (512, None);
    (settings.faults, settings.workload.keys) = (Vec::new(), 16);
}

#[test]
fn counting_the_keys_under_a_tombstone_is_caught() {
    is_caught_with(with_tombstones, Bug::CountUnderTombstones, &[Linearizable]);
}

#[test]
fn dropping_a_tombstone_before_it_is_worked_off_is_caught() {
    is_caught_with(with_tombstones, Bug::DropTombstonesEarly, &[SameContent]);
}

#[test]
fn retrying_a_failed_sync_is_caught() {
    is_caught_under(&[Fault::FailingDisk], Bug::RetryFailedSync, &[NoHalt]);
}

#[test]
fn trusting_the_cache_after_a_failed_sync_is_caught() {
    is_caught_under(
        &[Fault::FailingDisk, Fault::FailingDisk, Fault::CrashEveryone],
        Bug::TrustCacheAfterFailedSync,
        &[CommittedEntries, NoHalt, RollbackRules],
    );
}

#[test]
fn trusting_a_forwarded_write_is_caught() {
    is_caught_under(&[], Bug::TrustForwardedWrites, &[Access]);
}

#[test]
fn keeping_a_watch_after_its_permission_is_caught() {
    is_caught_under(&[], Bug::KeepWatchesAfterRevocation, &[Access]);
}

#[test]
fn resuming_a_watch_behind_the_horizon_without_proof_is_caught() {
    let brief_history = |settings: &mut Settings| {
        (settings.faults, settings.history_retention, settings.workload.watchers) =
            (Vec::new(), millis(100), 3);
    };
    is_caught_with(brief_history, Bug::ResumeWithoutProof, &[Watches]);
}

#[test]
fn not_saving_the_vote_is_caught() {
    is_caught(Bug::ForgetVote, &[TermsGrow, OneMaster]);
}

#[test]
fn ignoring_rollback_periods_in_recovery_is_caught() {
    is_caught_under(&[Fault::Stall, Fault::Crash], Bug::IgnorePeriodsInRecovery, &[IndexMatchesLog]);
}

#[test]
fn reading_without_a_read_index_is_caught() {
    is_caught(Bug::ReadWithoutIndex, &[Linearizable]);
}

#[test]
fn keeping_the_overlay_across_terms_is_caught() {
    is_caught(Bug::KeepOverlayAcrossTerms, &[Linearizable, NoLostWrite, SameContent, NoHalt]);
}

#[test]
fn answering_a_failed_compare_without_a_quorum_is_caught() {
    let hot_keys = |settings: &mut Settings| {
        (settings.nodes, settings.faults, settings.workload.keys) = (3, vec![Fault::StaleMaster], 2);
        settings.workload.read_share = 0.1;
    };
    is_caught_with(hot_keys, Bug::AnswerWithoutQuorum, &[Linearizable]);
}

#[test]
fn taking_a_replaced_entry_for_committed_is_caught() {
    is_caught_under(&[Fault::Stall, Fault::StaleMaster], Bug::TakeReplacedEntryForCommitted, &[NoLostWrite]);
}

#[test]
fn resending_a_forwarded_write_that_took_effect_is_caught() {
    is_caught(Bug::IgnoreReceipts, &[AtMostOnce]);
}

#[test]
fn granting_every_vote_is_caught() {
    is_caught(Bug::GrantEveryVote, &[OneMaster]);
}

#[test]
fn a_feeder_that_gives_up_is_caught() {
    is_caught(Bug::NeverRetryFeeder, &[Recovery]);
}

/// The group recovers as soon as the disk does, so no other check could see this.
#[test]
fn a_master_that_stays_with_a_hung_disk_is_caught() {
    is_caught_in(Mode::Liveness, &[], Bug::LeadWithHungDisk, &[Liveness]);
}

#[test]
fn stopping_for_damage_is_caught_beside_a_wiped_node() {
    is_caught_in(Mode::Damage, &[Fault::DamageAndWipe], Bug::StopOnDamage, &[Liveness]);
}

#[test]
fn stopping_for_damage_is_caught_after_a_crash_of_every_node() {
    is_caught_in(Mode::Damage, &[Fault::CrashAndDamageEveryone], Bug::StopOnDamage, &[Liveness]);
}

#[test]
fn stopping_for_a_full_volume_is_caught() {
    is_caught_in(Mode::FullVolumes, &[Fault::FillEveryVolume], Bug::StopOnFullVolume, &[NoHalt]);
}

#[test]
fn time_outs_that_ignore_a_slow_disk_are_caught() {
    is_caught_in(Mode::SlowDisks, &[Fault::SlowEveryDisk], Bug::IgnoreMeasuredTimes, &[Liveness]);
}

#[test]
fn a_protector_that_forgets_readers_is_caught() {
    is_caught(Bug::UnprotectReaders, &[NeededFiles]);
}

#[test]
fn a_protector_that_forgets_backups_and_restores_is_caught() {
    is_caught(Bug::UnprotectTransfers, &[NeededFiles, NoStrayDamage]);
}

#[test]
fn deleting_a_file_before_its_purge_is_durable_is_caught() {
    is_caught(Bug::DeleteBeforePurgeIsDurable, &[NeededFiles]);
}

#[test]
fn dropping_a_deletion_before_the_versions_that_it_hides_is_caught() {
    is_caught(Bug::DropDeletionFirst, &[SameContent]);
}

#[test]
fn watching_on_behind_the_compressor_is_caught() {
    let short_history = |settings: &mut Settings| {
        (settings.nodes, settings.history_retention) = (1, millis(100));
        (settings.faults, settings.priorities) = (vec![Fault::BrokenConnections], Vec::new());
    };
    is_caught_with(short_history, Bug::WatchBehindFloor, &[Watches]);
}

#[test]
fn parking_a_watch_that_has_not_caught_up_is_caught() {
    is_caught(Bug::ParkBehindTheHub, &[Watches]);
}

#[test]
fn progress_that_overtakes_an_event_is_caught() {
    is_caught(Bug::ReportProgressEarly, &[Watches]);
}

#[test]
fn not_logging_a_renewal_is_caught() {
    is_caught(Bug::ForgetRenewals, &[LeasesLast]);
}

#[test]
fn giving_a_lock_to_a_waiter_whose_lease_has_ended_is_caught() {
    is_caught(Bug::LockWithoutOwnKey, &[Locks]);
}

#[test]
fn not_validating_reads_is_caught() {
    is_caught(Bug::SkipReadValidation, &[Balance]);
}

#[test]
fn not_validating_ranges_is_caught() {
    is_caught_with(contended, Bug::IgnorePhantoms, &[Serializable]);
}

#[test]
fn validating_against_the_applied_state_alone_is_caught() {
    is_caught_with(contended, Bug::ValidateWithoutOverlay, &[Serializable, Balance, ExactlyOnce]);
}

#[test]
fn evaluating_a_retried_request_again_is_caught() {
    is_caught_under(&[Fault::BrokenConnections], Bug::ForgetRequestIds, &[ExactlyOnce]);
}

#[test]
fn a_new_master_that_forgets_prepared_transactions_is_caught() {
    let elections = |settings: &mut Settings| {
        contended(settings);
        (settings.nodes, settings.faults, settings.priorities) = (3, vec![Fault::Transfer], Vec::new());
    };
    is_caught_with(elections, Bug::ForgetPreparedAtElection, &[Serializable, Balance]);
}

#[test]
fn a_panic_is_caught_even_if_the_code_around_it_carries_on() {
    let report = run(Settings::from_seed(0), |world| {
        std::panic::catch_unwind(|| panic!("swallowed")).ok();
        world.step()
    });
    assert!(
        report
            .violation
            .is_some_and(|found| found.invariant == NoPanic && found.detail.contains("swallowed"))
    );
}

#[test]
fn a_failure_fails_the_sweep_names_its_cause_and_replays_exactly() {
    let buggy = |seed| run_with(Bug::ReadWithoutIndex, seed);
    let arguments = Arguments::parse_from(["matchpoint-sim", "--seeds", "0..4"]);
    assert!(!sweep(0..4, 2, &arguments, buggy).unwrap());

    let (seed, report) =
        (0..4).map(|seed| (seed, buggy(seed))).find(|(_, report)| report.violation.is_some()).unwrap();
    assert_eq!(buggy(seed).events, report.events);
    let text = describe_failure(seed, &report).unwrap();
    assert!(text.contains("broke the invariant that client histories are linearizable: #"), "{text}");
    assert!(
        text.contains(&report.events.last().unwrap().to_string())
            && text.contains(&format!(" --seed {seed} --trace"))
    );
}
