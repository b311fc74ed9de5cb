//! Bugs that the simulator's tests switch on, to show that its checks can fail. Without the
//! `planted-bugs` feature, which only a dev-dependency enables, none of them is compiled.

/// Whether the named [`Bug`] is switched on for this thread.
#[cfg(feature = "planted-bugs")]
#[macro_export]
macro_rules! planted {
    ($bug:ident) => {
        $crate::planted::PLANTED.get() == Some($crate::planted::Bug::$bug)
    };
}

#[cfg(not(feature = "planted-bugs"))]
#[doc(hidden)]
#[macro_export]
macro_rules! planted {
    ($bug:ident) => {
        false
    };
}

#[cfg(feature = "planted-bugs")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    AcknowledgeBeforeSync,
    SkipDirectorySync,
    RetryFailedSync,
    TrustCacheAfterFailedSync,
    DropTailOnOneAnswer,
    VouchWithoutScrub,
    ForgetVote,
    GrantEveryVote,
    FollowAnyMaster,
    LeaveTermsUnstamped,
    NeverRetryFeeder,
    LeadWithHungDisk,
    StopOnDamage,
    FeedWholeBacklog,
    HeedOnlyNextEntry,
    CountOnHeartbeats,
    IgnorePeriodsInRecovery,
    ReadWithoutIndex,
    /// Changes nothing. It stays because the name is released.
    PassOnLateMatch,
    TrustAnyWitness,
    ConfirmEarlierTerm,
    KeepOverlayAcrossTerms,
    AnswerWithoutQuorum,
    TakeReplacedEntryForCommitted,
    IgnoreReceipts,
    UnprotectReaders,
    UnprotectTransfers,
    DeleteBeforePurgeIsDurable,
    DropDeletionFirst,
    FillWithoutSearch,
    WatchBehindFloor,
    ParkBehindTheHub,
    ReportProgressEarly,
    ForgetRenewals,
    RestartLeasesAtElection,
    LockWithoutOwnKey,
    SkipReadValidation,
    ValidateWithoutOverlay,
    IgnorePhantoms,
    ForgetRequestIds,
    ForgetPreparedAtElection,
    TrustForwardedWrites,
    KeepWatchesAfterRevocation,
    RetrySyncOnFullVolume,
    StopOnFullVolume,
    IgnoreMeasuredTimes,
    CountUnderTombstones,
    DropTombstonesEarly,
    ResumeWithoutProof,
}

#[cfg(feature = "planted-bugs")]
thread_local! {
    pub static PLANTED: std::cell::Cell<Option<Bug>> = const { std::cell::Cell::new(None) };
}
