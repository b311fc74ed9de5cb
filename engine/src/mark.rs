//! Typed names for the log lines that the simulator and the tests look for.
//!
//! A test that searches a log for words breaks when the message is reworded. Worse, a test that the words
//! are absent goes on passing. So such a line carries a [`Mark`] in a field beside its message:
//!
//! ```text
//! tracing::debug!(mark = Mark::CheckpointComplete.name(), "checkpoint: complete");
//! ```
//!
//! The type is in this crate because every crate that writes such lines depends on it.

macro_rules! marks {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// What a log line reports, whatever its wording.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum Mark {
            $($(#[$doc])* $variant,)*
        }

        impl Mark {
            /// Every mark.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The value of a line's `mark` field. The JSON log shows it, so it never changes.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// The inverse of [`name`](Self::name).
            pub fn from_name(name: &str) -> Option<Self> {
                match name {
                    $($name => Some(Self::$variant),)*
                    _ => None,
                }
            }
        }
    };
}

impl Mark {
    /// The field that holds the name of a line's mark.
    pub const FIELD: &str = "mark";
    /// The field that holds the names of further marks, separated by spaces, if a line reports several things.
    pub const DETAILS_FIELD: &str = "mark.details";
    /// The field that holds the name of the member that a line is about, where its mark says so.
    pub const MEMBER_FIELD: &str = "mark.member";
}

marks! {
    // Starting.
    /// The node has opened its log.
    Recovered = "recovered",
    /// A detail of `Recovered`: the log ended in an incomplete write, which was cut off.
    TornTailCut = "torn_tail_cut",
    /// A detail of `Recovered`: a crash had interrupted a rollback, and recovery finished it.
    RollbackFinished = "rollback_finished",
    /// A detail of `Recovered`: the files of a network restore replaced the log.
    RestoreSwappedIn = "restore_swapped_in",
    /// The node has stopped by itself, and opens its directory again.
    Reopening = "reopening",
    /// The process exits with an error. Only the JSON log has this line.
    StoppedByError = "stopped_by_error",
    /// The node waits for other members before it can form or enter a group.
    Forming = "forming",
    /// The node has learned which group it is in.
    Formed = "formed",

    // Elections.
    /// The node stands for election.
    Candidate = "candidate",
    /// The node has learned who is master.
    Elected = "elected",
    /// The master's machine answers, but its process does not.
    MasterGone = "master_gone",
    /// The master hands over because a sync of its disk does not finish.
    DiskHangs = "disk_hangs",
    /// The master begins to hand over, because its disk is full and a majority without it has room.
    FullMasterHandsOver = "full_master_hands_over",
    /// The master has handed over to another member.
    HandedOver = "handed_over",
    /// A replica has answered a heartbeat by itself, because openraft was waiting for the disk.
    HeartbeatAnsweredEarly = "heartbeat_answered_early",
    /// The node has measured a slow disk or link in its group, and its time limits have grown.
    TimeoutsRaised = "timeouts_raised",
    /// The group is quick again, and the node's time limits are back to normal.
    TimeoutsLowered = "timeouts_lowered",

    // Replication.
    /// Syncup has found that the named member must roll back. The master and the replica both log this.
    RollbackPlanned = "rollback_planned",
    /// The node has rolled its log back to the matchpoint.
    RolledBack = "rolled_back",
    /// A feeder reads log files, because the named member needs entries that are no longer cached.
    FeedingFromFiles = "feeding_from_files",
    /// A batch was refused, because the node has lost its quorum or is no longer the master of that term.
    ProposalRefused = "proposal_refused",
    /// The log shows that a call which was forwarded to an earlier master had no effect.
    ForwardedCallVoid = "forwarded_call_void",
    /// The master's memory budget has no room for a forwarded write, or for its response.
    ForwardedWriteLacksMemory = "forwarded_write_lacks_memory",

    // Network restore.
    /// The master begins to send its files to the named member.
    RestoreBegun = "restore_begun",
    /// The replica has accepted the master's list of files.
    RestoreReceiving = "restore_receiving",
    /// The master goes on with a file of which the named member already has a part.
    RestoreFileResumed = "restore_file_resumed",
    /// The named member has received a whole file.
    RestoreFileSent = "restore_file_sent",
    /// The named member has received every file.
    RestoreComplete = "restore_complete",
    /// The replica deletes its outdated log to make room for the master's files.
    OutdatedLogDeleted = "outdated_log_deleted",

    // Damage and repair.
    /// A scrub has read every file and found no damage.
    ScrubComplete = "scrub_complete",
    /// A running node has found damage in its files.
    DamageFound = "damage_found",
    /// A damaged place is sound again, or is no longer needed.
    DamageRepaired = "damage_repaired",
    /// A node has dropped a damaged entry and those after it, since its group has proved them uncommitted.
    DamagedTailDropped = "damaged_tail_dropped",
    /// A damaged record has been replaced with another member's copy.
    RecordRestored = "record_restored",
    /// A damaged tree node has been corrected, or written again from the cache.
    NodeRestoredLocally = "node_restored_locally",
    /// A damaged tree node has been replaced with another member's slots.
    NodeRebuilt = "node_rebuilt",
    /// The log is purged through an applied entry that is damaged, and that no member can give.
    DamagedEntryPurged = "damaged_entry_purged",
    /// Damaged bytes that cannot be restored have been sealed as a frame that nothing reads.
    GapFilled = "gap_filled",
    /// Every member has answered that it has no sound copy of a value.
    ValueLost = "value_lost",
    /// A request has met damage, and waits for its repair.
    RepairAwaited = "repair_awaited",
    /// A damaged node cannot rejoin yet, because the other members are not a healthy majority.
    DamageUnrepaired = "damage_unrepaired",
    /// A node has stopped serving until it can repair its log or rejoin.
    AwaitingRejoin = "awaiting_rejoin",
    /// A node has set aside a log that is beyond repair, and starts with an empty one under its own id.
    LogSetAside = "log_set_aside",
    /// A node has set its files aside, and starts with an empty directory.
    FilesSetAside = "files_set_aside",
    /// The master has admitted or dropped the new id of a member that has lost its data.
    RejoinAdvanced = "rejoin_advanced",
    /// The new id of a member that had lost its data now votes in place of the old id.
    Rejoined = "rejoined",
    /// A node has committed entries that the master lacks. It keeps them, and takes no part in its group.
    OnlyCopyKept = "only_copy_kept",
    /// A consistency check has found the same data on every member.
    ContentsMatch = "contents_match",
    /// A consistency check has found two members with different data at one revision.
    ContentsDiffer = "contents_differ",

    // Membership.
    /// The master has committed the addition of a member.
    MemberAdded = "member_added",
    /// The master has admitted a new member's node, or has given it its vote.
    JoinAdvanced = "join_advanced",
    /// The master has committed the removal of a member.
    MemberRemoved = "member_removed",
    /// The master has given a read replica a vote.
    MemberPromoted = "member_promoted",
    /// The master has committed a member's new address, as an operator asked.
    MemberMoved = "member_moved",
    /// The master has committed the new address at which it found a member.
    AddressRecorded = "address_recorded",
    /// A member that was silent answers at its other known address.
    MemberAnswersElsewhere = "member_answers_elsewhere",
    /// The group has moved to a newer protocol, which every member speaks.
    ProtocolAgreed = "protocol_agreed",
    /// The node's `--peers` or `--role` disagrees with the membership, which wins.
    SettingOverruled = "setting_overruled",

    // Disk space.
    /// A checkpoint is complete.
    CheckpointComplete = "checkpoint_complete",
    /// The compressor has finished a pass over the versions behind the horizon.
    VersionsDropped = "versions_dropped",
    /// The cleaner has moved the live data out of some files.
    FilesCleaned = "files_cleaned",
    /// Leaves from before format version 6 have been given their tallies.
    TalliesAdded = "tallies_added",
    /// The cleaner adds the deletions that a large delete has left to it.
    WorkingOffTombstones = "working_off_tombstones",
    /// The cleaner has deleted a file.
    FileDeleted = "file_deleted",
    /// The cleaning that an operator asked for is complete.
    ThoroughCleaningComplete = "thorough_cleaning_complete",
    /// The node gives up the oldest entries of its log.
    LogPurged = "log_purged",
    /// The disk is short, so a feeder, reader or backup has lost the files that it protected.
    GuardRevoked = "guard_revoked",
    /// Freeing space has failed in a way that the node will retry.
    MaintenanceFailed = "maintenance_failed",
    /// A replica takes no more entries until its disk has room.
    DiskFull = "disk_full",
    /// The volume has refused a write, which the node will try again until there is room.
    AwaitingRoom = "awaiting_room",
    /// The master has given up a batch, because a volume could not take its changes to the tree.
    BatchTooLarge = "batch_too_large",
    /// The master cleans its log, so that a restore fits a replica whose disk is full.
    CleaningForRestore = "cleaning_for_restore",
    /// The master compacts history that is older than the retention.
    CompactedByAge = "compacted_by_age",
    /// The master compacts history that takes too much of a disk.
    CompactedForSpace = "compacted_for_space",

    // Alarms.
    /// The node has raised an alarm.
    AlarmRaised = "alarm_raised",
    /// An alarm has ended, because its cause has.
    AlarmCleared = "alarm_cleared",

    // Requests.
    /// A write is evaluated later, because it has to read from the disk.
    WriteDeferred = "write_deferred",
    /// A repeated request is answered with the stored result of its first attempt.
    ResultReplayed = "result_replayed",
    /// A range is too large for one buffer, and is streamed.
    RangeStreamed = "range_streamed",
    /// A transaction waits for a lock.
    LockWait = "lock_wait",
    /// A transaction is aborted to break a deadlock.
    Deadlock = "deadlock",
    /// A lease has expired.
    LeaseExpired = "lease_expired",
    /// Records have reached the end of their time to live.
    RecordsExpired = "records_expired",
    /// A watch is cancelled, because the revisions that it needs are compacted.
    WatchCompacted = "watch_compacted",
    /// A watch goes on from behind the automatic horizon, since its key has not changed.
    WatchResumed = "watch_resumed",
    /// A watch is cancelled, because its user has lost a permission.
    WatchDenied = "watch_denied",

    // Ports and access.
    /// A port closes new connections, because it has as many as it allows.
    ConnectionLimitReached = "connection_limit_reached",
    /// The node has closed a client's connection, for breaking the protocol or for falling silent.
    ConnectionClosed = "connection_closed",
    /// A port that other machines can reach has no TLS.
    PortWithoutTls = "port_without_tls",
    /// Authentication is off, and the client port does not require a certificate.
    AccessOpen = "access_open",
}
