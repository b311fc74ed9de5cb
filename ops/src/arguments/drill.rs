//! The flags of `drill`.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use clap::{Args, ValueEnum};

use super::{DurabilityName, Identity, TIMEOUTS, duration};

const SOAK_DURATIONS: RangeInclusive<Duration> =
    Duration::from_secs(1)..=Duration::from_secs(7 * 24 * 60 * 60);

#[derive(Args)]
pub struct Drill {
    pub name: DrillName,
    /// For `transfer` alone: a live group's client addresses, in place of a scratch group
    #[arg(long, value_name = "HOST:PORT,...")]
    pub endpoints: Vec<String>,
    /// For `soak` alone: how long it goes on [default: 1m]
    #[arg(long, value_name = "DURATION", value_parser = duration(SOAK_DURATIONS))]
    pub duration: Option<Duration>,
    /// Fail if no write is acknowledged for this long
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = duration(TIMEOUTS))]
    pub max_unavailable: Duration,
    /// That of the workload's writes. With a local one, a failover may lose some, and the drill then fails
    #[arg(long, default_value = "majority", ignore_case = true)]
    pub durability: DurabilityName,
    /// Print one JSON object for each drill
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub identity: Identity,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum DrillName {
    /// Kill the master, and start it again
    KillMaster,
    /// Freeze the master until another is elected
    PauseMaster,
    /// Cut the master off, so that it has to roll back when it returns
    PartitionMaster,
    /// Let the master send, but not receive
    OneWayPartition,
    /// Stop and start each node in turn. No request may fail
    RollingRestart,
    /// Kill a replica, and have it catch up from the log
    ReplicaCatchUp,
    /// Keep a replica away until the log has moved on without it
    NetworkRestore,
    /// Delete a replica's directory
    WipeReplica,
    /// Flip a bit in a replica's log
    CorruptReplica,
    /// Kill all three nodes, and flip a bit of a different entry on each
    CorruptAll,
    /// Flip a bit in the master's log, and delete a replica's directory
    CorruptAndWipe,
    /// Fill the disks until puts are refused, and make room again
    DiskFull,
    /// Kill all three nodes at once
    KillAll,
    /// Have the master hand over, and take over again. No request may fail
    Transfer,
    /// Each of the above
    All,
    /// Overlap random faults for --duration. It keeps its logs if it fails
    Soak,
}

impl fmt::Display for DrillName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().expect("none is skipped").get_name())
    }
}
