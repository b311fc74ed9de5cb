//! The types of the events in a trace. Counters, checks and tests match on these, and never on text.

use matchpoint_engine::Mark;

/// What an event reports: something that a node logged, or something that the simulator did or saw.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AnyMark {
    Node(Mark),
    Sim(SimMark),
}

impl From<Mark> for AnyMark {
    fn from(mark: Mark) -> Self {
        Self::Node(mark)
    }
}

impl From<SimMark> for AnyMark {
    fn from(mark: SimMark) -> Self {
        Self::Sim(mark)
    }
}

/// Work that the nemesis interrupts with a crash on purpose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    Cleaning,
    HeadTruncation,
    Restore,
    /// Reopening the directory, mostly to put a restored log in the place of the old one.
    Swap,
    Rejoin,
    MemberChange,
}

impl Activity {
    pub fn describe(self) -> &'static str {
        match self {
            Self::Cleaning => "cleaning",
            Self::HeadTruncation => "head truncation",
            Self::Restore => "a restore",
            Self::Swap => "a swap",
            Self::Rejoin => "a rejoin",
            Self::MemberChange => "a change of members",
        }
    }
}

/// The simulator's own events. A node's are the engine's [`Mark`]s.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SimMark {
    // How a process ends.
    Crashed,
    /// The crash came while the node had no open log, which is mostly during recovery.
    CrashedWhileStarting,
    CrashedDuring(Activity),
    HaltedOnFailedWrite,
    HaltedOnFailedSync,
    /// The node has exited because it was removed from its group.
    ExitedAsRemoved,
    /// The node has exited because `recover` has replaced its group with another.
    ExitedAsSuperseded,
    /// The node has exited because its group formed without it.
    ExitedAsStranger,

    // Faults that combine or last, and what the group did under them.
    EveryNodeDamaged,
    /// One node has been wiped, and every other is damaged.
    WipedBesideDamage,
    WroteDespiteLastingFaults,
    ReadOnFullVolumes,

    // The operator.
    MasterTransferred,
    MasterTransferRefused,
    /// A change of members was refused, because it would have left no quorum.
    ChangeRefusedForQuorum,

    // The monitor.
    /// A log has one rollback period inside another.
    NestedRollbackFound,
    BackupVerified,

    // The key-value workload.
    WriteAcknowledged,
    ReadAnswered,
    WriteOutcomeUnknown,

    // The watch workload.
    WatchEvents,
    WatchFragment,
    WatchProgress,
    /// A node has ended a stream that asked for a master, because it knows none.
    WatchStreamWithoutMaster,

    // The lease workload.
    LeaseRenewed,
    LockAcquired,
    /// A client's lease has ended while it waited for a lock.
    LockWaiterExpired,
    KeyImported,

    // The transaction workload.
    TransferCommitted,
    AdditionsCommitted,
    /// A batch of additions was declined, because it would have overdrawn an account.
    AdditionsDeclined,
    AuditComplete,
    ListTransactionCommitted,
    IncrementCommitted,
    DatabaseTruncated,
    /// The coordinator has ended a prepared transaction that its client had left.
    PreparedRecovered,
    /// A node has said that the write of a token was rolled back.
    TokenRolledBack,
    /// A transaction has failed because a key that it read has changed.
    KeyConflict,
    /// A transaction has failed because it lost its locks.
    LocksLost,
    /// A call has failed with an error that names a prepared transaction.
    RefusedOverPrepared,
    TooFewReplicas,

    // The auth workload.
    /// A user has written a key that it has permission for.
    UserAdmitted,
    /// A node has answered a write of a user that has lost its permission.
    UserShutOut,
}
