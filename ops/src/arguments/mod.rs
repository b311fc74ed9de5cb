//! The command line. Scripts depend on its names, and its doc comments are the text of `--help`.
//!
//! The list of commands is here, with the flags of most. [`records`], [`members`], [`security`], [`etcd`],
//! [`bench`](mod@bench) and [`drill`] have the others, and [`values`] parses durations, sizes and addresses.

#[cfg(test)]
mod advice_tests;
mod bench;
mod drill;
mod etcd;
mod members;
mod records;
mod security;
mod values;

use std::ffi::OsString;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::Duration;

use bytesize::ByteSize;
use clap::{Args, Parser, Subcommand, ValueEnum};
use matchpoint_client::{Client, Error};
use matchpoint_node::{PROTOCOL, Peer};

pub use self::bench::*;
pub use self::drill::*;
pub use self::etcd::*;
pub use self::members::*;
pub use self::records::*;
pub use self::security::*;
use self::values::{addresses, listeners, number, peers, size};
pub use self::values::{duration, items};

/// A quarter of what the cgroup allows, within bounds.
fn quarter_of_memory(min_mib: u64, max_mib: u64) -> String {
    let quarter_mib =
        crate::process::cgroup::memory_limit_bytes().map_or(u64::MAX, |bytes| (bytes / 4) >> 20);
    format!("{}MiB", quarter_mib.clamp(min_mib, max_mib))
}

static DEFAULT_CACHE: LazyLock<String> = LazyLock::new(|| quarter_of_memory(1, 256));
static DEFAULT_CLIENT_MEMORY: LazyLock<String> = LazyLock::new(|| quarter_of_memory(128, 1024));
const MIN_CLIENT_MEMORY: ByteSize = ByteSize::mib(64);
const MIN_CACHE: ByteSize = ByteSize::mib(1);
pub const MIN_DISK: ByteSize = ByteSize::mib(16);
const YEAR: Duration = Duration::from_secs(31_557_600);
const RETENTIONS: RangeInclusive<Duration> = Duration::ZERO..=YEAR;
const CHECK_INTERVALS: RangeInclusive<Duration> = Duration::from_secs(1)..=YEAR;
pub const PROGRESS_INTERVALS: RangeInclusive<Duration> = Duration::from_millis(100)..=YEAR;
const TIMEOUTS: RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_secs(24 * 60 * 60);
pub const HEARTBEATS: RangeInclusive<Duration> = Duration::from_millis(10)..=Duration::from_secs(1);

/// What `events --topic` takes.
const TOPICS: [&str; 19] = [
    "access",
    "alarm",
    "contact",
    "damage",
    "disk",
    "election",
    "feeder",
    "formation",
    "members",
    "mismatch",
    "recovery",
    "rejoin",
    "restore",
    "rollback",
    "scrub",
    "space",
    "statistics",
    "stop",
    "syncup",
];
const MAX_BUMP: u64 = 1_000_000_000_000_000;
pub const MAX_EVENTS: u32 = 10_000;

/// Holds a directory for each node that is not given one.
pub const DEFAULT_DIRECTORY: &str = "matchpoint-data";
/// With this first port, `up` starts the group that `--endpoints` defaults to.
pub const DEFAULT_PORT: u16 = 2379;

/// A replicated, transactional key-value store that speaks the etcd v3 API.
#[derive(Parser)]
#[command(name = "matchpoint", version)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run one node. The same command starts and restarts it.
    ///
    /// Each flag is also a variable, such as MATCHPOINT_CACHE_SIZE, and a key in the file of --config.
    Serve(Serve),
    /// Run one node with etcd's flags, variables or YAML file. So does the binary under the name etcd.
    #[command(disable_help_flag = true)]
    Etcd {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        flags: Vec<OsString>,
    },
    /// Run a group of three on this machine, until Ctrl-C.
    Up(Up),
    /// Check the settings of `serve`.
    #[command(subcommand)]
    Config(ConfigCommand),
    /// Break a scratch group of three under load, and check that it keeps its promises.
    Drill(Drill),
    /// Measure the throughput and latency of a group, or of an etcd cluster.
    Bench(Bench),
    /// Answer `bench` without storing anything. It is for `ops/compare`, and not a stable interface.
    #[command(hide = true)]
    Ceiling { address: std::net::SocketAddr },
    /// Write a key.
    Put(Put),
    /// Read a key, or every key with a prefix.
    Get(Get),
    /// Delete a key, or every key with a prefix.
    Del(Del),
    /// Give up history, so that deleted and overwritten values leave the disk.
    Compact(Compact),
    /// Run transactions, with a command on each line of standard input. `help` lists the commands.
    Txn(Txn),
    /// Create, list, rename, truncate or drop databases.
    #[command(subcommand)]
    Db(DbCommand),
    /// List, commit or roll back prepared transactions.
    #[command(subcommand)]
    Prepared(PreparedCommand),
    /// Say whether a write is committed, pending or rolled back.
    Token(TokenStatus),
    /// Print each change of a key, or of every key with a prefix, until Ctrl-C.
    Watch(Watch),
    /// Write every key and value of one revision as JSON Lines.
    Dump(Dump),
    /// Write the keys and values in a file of JSON Lines to the group.
    Load(Load),
    /// Copy the keys and leases of an etcd, or of its snapshot, to a new group.
    ImportEtcd(ImportEtcd),
    /// Copy the keys and leases of a group to a new etcd.
    ExportEtcd(ExportEtcd),
    /// Copy one revision of a running group to a directory.
    Backup(Backup),
    /// Make a backup into the data directory of a new group's member.
    Restore(Restore),
    /// Check every checksum of a backup, or of a stopped node's data directory.
    Verify(Verify),
    /// Merge what stopped, damaged data directories still hold into a backup, and list what is lost.
    Salvage(Salvage),
    /// Show each log file's state and utilization, and who protects it.
    Space(Space),
    /// Show each node's role, term and place in the log.
    Status(Connection),
    /// List, add, remove, promote or move members.
    #[command(subcommand)]
    Member(MemberCommand),
    /// Make a CA, and certificates for nodes and clients.
    Certs(Certs),
    /// Enable or disable authentication.
    #[command(subcommand)]
    Auth(AuthCommand),
    /// List, add or delete users, and give them passwords and roles.
    #[command(subcommand)]
    User(UserCommand),
    /// List, add or delete roles, and give them permissions.
    #[command(subcommand)]
    Role(RoleCommand),
    /// Show the nodes' journals: elections, syncups, rollbacks, restores and more.
    Events(Events),
    /// Make the last survivor of a group that has lost its quorum for good into a new group.
    Recover(Recover),
    /// Have the master hand over to another member.
    Transfer {
        name: String,
        #[command(flatten)]
        connection: Connection,
    },
    /// Succeed if every endpoint can serve a linearizable read. Alarms are shown, but fail nothing.
    Health(Connection),
    /// Print a script with which a shell completes commands and flags.
    Completions { shell: clap_complete::Shell },
    /// Inspect a stopped node's log.
    #[command(subcommand)]
    Log(LogCommand),
}

#[derive(Subcommand)]
pub enum LogCommand {
    /// List the log's entries and local records, with rollback periods marked.
    Dump(LogDump),
}

#[derive(Subcommand)]
pub enum ConfigCommand {
    /// Print the settings that `serve` would run with, and where each comes from.
    Check {
        #[command(flatten)]
        serve: Serve,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Args)]
pub struct Serve {
    /// A TOML file whose keys are these flags. A flag overrides a variable, and a variable the file
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// This node's name, as in --peers
    #[arg(long, default_value = "default", value_parser = Peer::parse_name)]
    pub name: String,
    /// Where the node keeps its data [default: matchpoint-data/NAME]
    #[arg(long, value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// Where clients connect, by gRPC or HTTP. Each is HOST:PORT, or unix:PATH for a socket without TLS
    #[arg(long, value_name = "ADDRESS,...", default_value = "127.0.0.1:2379", value_parser = listeners)]
    pub listen: Addresses,
    /// Where probes and scrapers connect, without TLS. It serves only health, version and metrics
    #[arg(long, value_name = "ADDRESS,...", value_parser = listeners)]
    pub metrics_listen: Option<Addresses>,
    /// Where the other members connect
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:2380", value_parser = Peer::parse_address)]
    pub peer_listen: String,
    /// The client address that the member list gives [default: the first of --listen]
    #[arg(long, value_name = "HOST:PORT", value_parser = Peer::parse_reachable)]
    pub advertise: Option<String>,
    /// The peer address that the member list gives [default: this node's in --peers, or --peer-listen]
    #[arg(long, value_name = "HOST:PORT", value_parser = Peer::parse_reachable)]
    pub peer_advertise: Option<String>,
    /// The first members' peer addresses, this node's included. With neither this nor --join, the node founds a group of one
    #[arg(long, value_name = "NAME=HOST:PORT,...", value_parser = peers)]
    pub peers: Option<Peers>,
    /// The peer address of any member of a running group, which a node with an empty directory then joins
    #[arg(long, value_name = "HOST:PORT,...", value_parser = addresses)]
    pub join: Option<Addresses>,
    /// What the node becomes when it joins
    #[arg(long, default_value = "voter", ignore_case = true)]
    pub role: Role,
    /// Memory for the tree and the newest entries. The default is at most a quarter of the cgroup's memory limit
    #[arg(long, value_name = "SIZE", default_value = &**DEFAULT_CACHE, value_parser = size(MIN_CACHE))]
    pub cache_size: u64,
    /// Memory for clients' requests, responses and streams; at least 64MiB. The default is a quarter of the cgroup's memory limit, within 128MiB and 1024MiB
    #[arg(long, value_name = "SIZE", default_value = &**DEFAULT_CLIENT_MEMORY, value_parser = size(MIN_CLIENT_MEMORY))]
    pub client_memory: u64,
    /// Caps the data directory. Without it, only the volume's free space does
    #[arg(long, value_name = "SIZE", value_parser = size(MIN_DISK))]
    pub max_disk: Option<u64>,
    /// How long old revisions stay readable, disk permitting. With 0, until a client compacts them
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = duration(RETENTIONS))]
    pub history_retention: Duration,
    /// How often the node verifies its files, and the master compares the members' contents
    #[arg(long, value_name = "DURATION", default_value = "6h", value_parser = duration(CHECK_INTERVALS))]
    pub check_interval: Duration,
    /// From 0 to 255. The member with the highest becomes master, and one with 0 does not
    #[arg(long, value_name = "NUMBER", default_value = "1")]
    pub priority: u8,
    /// How often a quiet watch that asks for progress notices gets one
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = duration(PROGRESS_INTERVALS))]
    pub watch_progress_interval: Duration,
    /// Must exceed a round trip between members plus an fsync. A silent master is replaced after 10 of these
    #[arg(long, value_name = "DURATION", default_value = "100ms", value_parser = duration(HEARTBEATS))]
    pub heartbeat_interval: Duration,
    /// The newest peer protocol to agree to. Hold it back during an upgrade that you may want to undo
    #[arg(long, value_name = "NUMBER", default_value_t = PROTOCOL, value_parser = clap::value_parser!(u32).range(1..=i64::from(PROTOCOL)))]
    pub protocol: u32,
    /// That of the lines on standard error
    #[arg(long, default_value = "text", ignore_case = true)]
    pub log_format: LogFormat,
    #[command(flatten, next_help_heading = "etcd's API")]
    pub etcd: EtcdApi,
    #[command(flatten, next_help_heading = "Security")]
    pub protection: Protection,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

impl Drill {
    pub fn endpoints(&self) -> Vec<String> {
        self.endpoints.iter().flat_map(|list| items(list)).map(String::from).collect()
    }
}

impl Serve {
    pub fn directory(&self) -> PathBuf {
        self.data_dir.clone().unwrap_or_else(|| Path::new(DEFAULT_DIRECTORY).join(&self.name))
    }
}

#[derive(Clone)]
pub struct Peers(pub Vec<Peer>);

#[derive(Clone)]
pub struct Addresses(pub Vec<String>);

#[derive(Clone)]
pub struct Hosts(pub Vec<String>);

#[derive(Args)]
pub struct Up {
    /// Holds a directory for each node
    #[arg(long, value_name = "DIR", default_value = DEFAULT_DIRECTORY)]
    pub data_dir: PathBuf,
    /// The first of six consecutive ports: each node's client port, then its peer port
    #[arg(long, default_value_t = DEFAULT_PORT, value_parser = clap::value_parser!(u16).range(1..=65530))]
    pub port: u16,
}

#[derive(Args)]
pub struct Connection {
    /// The nodes' client addresses
    #[arg(
        long,
        value_name = "HOST:PORT,...",
        default_value = "127.0.0.1:2379,127.0.0.1:2381,127.0.0.1:2383"
    )]
    endpoints: Vec<String>,
    /// How long to keep trying
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = duration(TIMEOUTS))]
    timeout: Duration,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    identity: Identity,
}

impl Connection {
    pub fn client(&self) -> Result<Client, Error> {
        Ok(Client::with_options(self.endpoints(), self.identity.options_or_variables()?)?
            .with_timeout(self.timeout))
    }

    /// Each has one connection, to the endpoints in turn. Those may be etcd's.
    pub fn separate_clients(&self, count: usize) -> Result<Vec<Client>, Error> {
        let (options, endpoints) = (self.identity.options_or_variables()?, Vec::from_iter(self.endpoints()));
        let client =
            |index| Client::for_etcd_with_options(endpoints.iter().cycle().nth(index), options.clone());
        (0..count).map(|index| Ok(client(index)?.with_timeout(self.timeout))).collect()
    }

    pub fn endpoints(&self) -> impl Iterator<Item = &str> {
        self.endpoints.iter().flat_map(|list| items(list))
    }
}

#[derive(Args)]
pub struct Dump {
    /// Appears only once it is complete [default: standard output]
    pub file: Option<PathBuf>,
    /// Only the keys that start with this
    #[arg(long)]
    pub prefix: Option<OsString>,
    #[command(flatten)]
    pub db: Db,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct Load {
    /// A line for each key, such as {"key":"a","value":"b"} [default: standard input]
    pub file: Option<PathBuf>,
    #[command(flatten)]
    pub db: Db,
    #[command(flatten)]
    pub writing: Writing,
}

#[derive(Args)]
pub struct Backup {
    /// A new or empty directory
    pub dir: PathBuf,
    /// Transfer only what this backup lacks. The new one stands alone all the same
    #[arg(long, value_name = "EARLIER_BACKUP")]
    pub since: Option<PathBuf>,
    /// Accept a node without a quorum, which may lack acknowledged writes
    #[arg(long)]
    pub allow_stale: bool,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct Restore {
    /// A directory that `backup` wrote, or a file from `etcdctl snapshot save`
    pub backup: PathBuf,
    /// The name that the node will be served under
    #[arg(long, default_value = "default", value_parser = Peer::parse_name)]
    pub name: String,
    /// A new or empty directory [default: matchpoint-data/NAME]
    #[arg(long, value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// Start so many revisions past the backup's, so that none is used twice and old watches end. Give all members the same
    #[arg(long, value_name = "NUMBER", value_parser = number(0..=MAX_BUMP))]
    pub bump_revision: Option<u64>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Verify {
    /// A backup, a snapshot file, or a stopped node's data directory
    pub path: PathBuf,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Salvage {
    /// Data directories of one group's stopped nodes, or its backups. They are only read
    #[arg(value_name = "DIR", required = true, num_args = 1..=64)]
    pub dirs: Vec<PathBuf>,
    /// The backup to write: a new or empty directory
    #[arg(long, value_name = "BACKUP")]
    pub to: PathBuf,
    /// Take all that can be read, even past a lost entry or without a lost access policy
    #[arg(long)]
    pub accept_loss: bool,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Space {
    /// Read a stopped node's directory, and ask no running node
    #[arg(long, value_name = "DIR", conflicts_with = "endpoints")]
    pub data_dir: Option<PathBuf>,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct Events {
    /// Read a node's directory, and ask no running node
    #[arg(long, value_name = "DIR", conflicts_with_all = ["endpoints", "follow"])]
    pub data_dir: Option<PathBuf>,
    /// The newest so many
    #[arg(long, short = 'n', default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_EVENTS)))]
    pub limit: u32,
    /// Only those of the last so long
    #[arg(long, value_name = "DURATION", value_parser = duration(Duration::from_secs(1)..=10 * YEAR))]
    pub since: Option<Duration>,
    /// Only these, such as election,rollback [default: all but statistics]
    #[arg(long, value_name = "TOPIC,...", value_delimiter = ',', ignore_case = true, value_parser = TOPICS)]
    pub topic: Vec<String>,
    /// Go on printing new ones, until Ctrl-C
    #[arg(long, short)]
    pub follow: bool,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct Watch {
    pub key: OsString,
    /// Watch every key that starts with KEY
    #[arg(long)]
    pub prefix: bool,
    /// The first revision to print [default: the next, as with 0]
    #[arg(long, visible_alias = "rev", value_name = "N", value_parser = clap::value_parser!(i64).range(0..))]
    pub from_revision: Option<i64>,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct LogDump {
    /// The node's data directory
    pub dir: PathBuf,
    /// Print one JSON object a line
    #[arg(long)]
    pub json: bool,
}
