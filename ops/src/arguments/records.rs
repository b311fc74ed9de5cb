//! The commands that read and write records.

use std::ffi::OsString;
use std::ops::RangeInclusive;
use std::time::Duration;

use clap::{Args, Subcommand, ValueEnum};
use matchpoint_client::limits::{MAX_TRANSACTION_TIMEOUT, MAX_TTL};
use matchpoint_client::{Client, Consistency, DEFAULT_DATABASE, Durability, Error, Isolation, Token};

use super::values::{database, duration};
use super::{Connection, YEAR};

pub const TTLS: RangeInclusive<Duration> = Duration::from_millis(1)..=MAX_TTL;

#[derive(Args)]
pub struct Db {
    /// The database
    #[arg(long = "db", id = "db", value_name = "NAME", default_value = DEFAULT_DATABASE, value_parser = database)]
    pub name: String,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum DurabilityName {
    /// Every voter has fsynced it
    All,
    /// It is committed: a majority has fsynced it
    Majority,
    /// The master has fsynced it. A failover may undo it
    LocalSync,
    /// The master has handed it to its operating system. A failover may undo it
    LocalWrite,
    /// The master has it in memory. A failover may undo it
    LocalBuffer,
}

#[derive(Args)]
pub struct Writing {
    /// When a write is answered
    #[arg(long, default_value = "majority", ignore_case = true)]
    durability: DurabilityName,
    #[command(flatten)]
    pub connection: Connection,
}

impl From<DurabilityName> for Durability {
    fn from(name: DurabilityName) -> Self {
        match name {
            DurabilityName::All => Self::All,
            DurabilityName::Majority => Self::Majority,
            DurabilityName::LocalSync => Self::LocalSync,
            DurabilityName::LocalWrite => Self::LocalWrite,
            DurabilityName::LocalBuffer => Self::LocalBuffer,
        }
    }
}

impl Writing {
    pub fn client(&self) -> Result<Client, Error> {
        Ok(self.connection.client()?.with_durability(self.durability.into()))
    }
}

#[derive(Clone, Copy, ValueEnum)]
enum ConsistencyName {
    /// Every write that was committed before the command
    Linearizable,
    /// Whatever the node has, even without a quorum
    Any,
}

#[derive(Args)]
#[group(multiple = false)]
pub struct Freshness {
    /// What a read must show [default: linearizable]
    #[arg(long, ignore_case = true)]
    consistency: Option<ConsistencyName>,
    /// Show the write that printed this token, and fail if that was rolled back
    #[arg(long, value_name = "TOKEN")]
    at_least: Option<Token>,
    /// Show every write that was committed this long ago
    #[arg(long, value_name = "DURATION", value_parser = duration(Duration::ZERO..=YEAR))]
    max_lag: Option<Duration>,
}

impl Freshness {
    pub fn consistency(&self) -> Consistency {
        match (self.consistency, self.at_least, self.max_lag) {
            (_, Some(token), _) => Consistency::AtLeast(token),
            (_, _, Some(lag)) => Consistency::MaxLag(lag),
            (Some(ConsistencyName::Any), ..) => Consistency::Any,
            _ => Consistency::Linearizable,
        }
    }
}

#[derive(Args)]
pub struct Put {
    pub key: OsString,
    /// Read from standard input, byte for byte, if it is left out
    #[arg(allow_negative_numbers = true)]
    pub value: Option<OsString>,
    #[command(flatten)]
    pub db: Db,
    /// Delete the record after this long
    #[arg(long, value_name = "DURATION", value_parser = duration(TTLS))]
    pub ttl: Option<Duration>,
    #[command(flatten)]
    pub writing: Writing,
}

#[derive(Args)]
pub struct Get {
    pub key: OsString,
    /// Read every key that starts with KEY
    #[arg(long)]
    pub prefix: bool,
    #[command(flatten)]
    pub db: Db,
    #[command(flatten)]
    pub freshness: Freshness,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct Compact {
    /// The oldest revision that stays readable, in every database [default: the newest]
    #[arg(value_parser = clap::value_parser!(i64).range(1..))]
    pub revision: Option<i64>,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct Del {
    pub key: OsString,
    /// Delete every key that starts with KEY
    #[arg(long)]
    pub prefix: bool,
    #[command(flatten)]
    pub db: Db,
    #[command(flatten)]
    pub writing: Writing,
}

#[derive(Args)]
pub struct Named {
    pub name: String,
    #[command(flatten)]
    pub writing: Writing,
}

#[derive(Subcommand)]
pub enum DbCommand {
    /// Create a database.
    Create {
        /// Allow many values under a key, which are sorted
        #[arg(long)]
        duplicates: bool,
        #[command(flatten)]
        database: Named,
    },
    /// List the databases.
    List(Connection),
    /// Give a database another name.
    Rename {
        #[command(flatten)]
        database: Named,
        new_name: String,
    },
    /// Delete all of a database's records.
    Truncate(Named),
    /// Delete a database with all its records.
    Drop(Named),
}

#[derive(Args)]
pub struct GlobalId {
    /// As given to `prepare`
    pub id: String,
    #[command(flatten)]
    pub writing: Writing,
}

#[derive(Subcommand)]
pub enum PreparedCommand {
    /// List the transactions that wait for their coordinator.
    List(Connection),
    /// Commit one.
    Commit(GlobalId),
    /// CommittedMembership one back.
    Rollback(GlobalId),
}

#[derive(Args)]
pub struct TokenStatus {
    /// As a write prints it with --json
    pub token: Token,
    #[command(flatten)]
    pub freshness: Freshness,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum IsolationName {
    Serializable,
    Snapshot,
    ReadCommitted,
}

impl From<IsolationName> for Isolation {
    fn from(name: IsolationName) -> Self {
        match name {
            IsolationName::Serializable => Self::Serializable,
            IsolationName::Snapshot => Self::Snapshot,
            IsolationName::ReadCommitted => Self::ReadCommitted,
        }
    }
}

#[derive(Args)]
pub struct Txn {
    #[command(flatten)]
    pub db: Db,
    /// What reads may show, and what the commit checks
    #[arg(long, default_value = "serializable", ignore_case = true)]
    pub isolation: IsolationName,
    /// Neither write nor lock
    #[arg(long)]
    pub read_only: bool,
    /// Shown in deadlocks, to the writers that it holds off, and by `prepared list`
    #[arg(long)]
    pub name: Option<String>,
    /// Abort a transaction that is open for this long
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = duration(Duration::from_millis(1)..=MAX_TRANSACTION_TIMEOUT))]
    pub txn_timeout: Duration,
    /// How long to wait for a lock
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = duration(Duration::ZERO..=MAX_TRANSACTION_TIMEOUT))]
    pub lock_timeout: Duration,
    #[command(flatten)]
    pub freshness: Freshness,
    #[command(flatten)]
    pub writing: Writing,
}
