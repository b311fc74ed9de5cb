//! The checks can fail: each bug here is switched on in the real code, and ordinary seeds catch it.

use matchpoint_engine::planted::{Bug, PLANTED};

use super::assert_passes;
use crate::checks::Invariant::{self, *};
use crate::run::{random_faults, run, run_seed};
use crate::settings::Settings;

const MAX_SEEDS: u64 = 1000;

/// Searches the seeds in order for one in which the bug breaks an expected invariant.
fn is_caught(bug: Bug, expected: &[Invariant]) {
    for seed in 0..MAX_SEEDS {
        let report = run(Settings::from_seed(seed), |world| {
            PLANTED.set(Some(bug));
            random_faults(world)
        });
        if let Some(violation) = report.violation {
            println!("{bug:?}: seed {seed} broke the invariant that {violation}");
            if expected.contains(&violation.invariant) {
                return assert_passes(run_seed(seed));
            }
        }
    }
    panic!("{bug:?} broke none of {expected:?} in {MAX_SEEDS} seeds");
}

#[test]
fn acknowledging_before_the_sync_is_caught() {
    is_caught(Bug::AcknowledgeBeforeSync, &[CommittedEntries, NoLostWrite]);
}

#[test]
fn not_syncing_the_directory_is_caught() {
    is_caught(Bug::SkipDirectorySync, &[CommittedEntries, NoHalt, TermsGrow]);
}

#[test]
fn trusting_the_cache_after_a_failed_sync_is_caught() {
    is_caught(Bug::TrustCacheAfterFailedSync, &[CommittedEntries, NoHalt, RollbackRules]);
}

#[test]
fn not_saving_the_vote_is_caught() {
    is_caught(Bug::ForgetVote, &[TermsGrow, OneMaster]);
}

#[test]
fn ignoring_rollback_periods_in_recovery_is_caught() {
    is_caught(Bug::IgnorePeriodsInRecovery, &[IndexMatchesLog]);
}

#[test]
fn reading_without_a_read_index_is_caught() {
    is_caught(Bug::ReadWithoutIndex, &[Linearizable]);
}

#[test]
fn keeping_the_overlay_across_terms_is_caught() {
    is_caught(Bug::KeepOverlayAcrossTerms, &[Linearizable, NoLostWrite, SameContent]);
}

#[test]
fn answering_a_failed_compare_without_a_quorum_is_caught() {
    is_caught(Bug::AnswerWithoutQuorum, &[Linearizable]);
}

#[test]
fn taking_a_replaced_entry_for_committed_is_caught() {
    is_caught(Bug::TakeReplacedEntryForCommitted, &[NoLostWrite]);
}

#[test]
fn resending_a_forwarded_write_that_took_effect_is_caught() {
    is_caught(Bug::IgnoreReceipts, &[AtMostOnce]);
}
