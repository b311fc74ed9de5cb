//! The command line. Its names are a contract.

use std::ffi::OsString;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use clap::{Args, Parser, Subcommand};
use matchpoint_client::Client;
use matchpoint_node::Peer;

const MAX_NAME_BYTES: usize = 64;
const MAX_PEERS: usize = 9;
const MIN_CACHE: ByteSize = ByteSize::mib(1);
const MIN_DISK: ByteSize = ByteSize::mib(16);
const YEAR: Duration = Duration::from_secs(31_557_600);
const RETENTIONS: RangeInclusive<Duration> = Duration::ZERO..=YEAR;
const CHECK_INTERVALS: RangeInclusive<Duration> = Duration::from_secs(1)..=YEAR;
const TIMEOUTS: RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_secs(24 * 60 * 60);
const HEARTBEATS: RangeInclusive<Duration> = Duration::from_millis(10)..=Duration::from_secs(1);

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
    Serve(Serve),
    /// Run a group of three on this machine, until Ctrl-C.
    Up(Up),
    /// Write a key.
    Put(Put),
    /// Read a key, or every key with a prefix.
    Get(Get),
    /// Delete a key, or every key with a prefix.
    Del(Del),
    /// Write every key and value of one revision as JSON Lines.
    Dump(Export),
    /// Write the keys and values in a file of JSON Lines to the group.
    Load(Import),
    /// Copy one revision of a running group to a directory.
    Backup(Backup),
    /// Make a backup into the data directory of a new group's member.
    Restore(Restore),
    /// Check every checksum of a backup, or of a stopped node's data directory.
    Verify(Verify),
    /// Show each log file's state and utilization, and who protects it.
    Space(Space),
    /// Show each node's role, term and place in the log.
    Status(Connection),
    /// Inspect a stopped node's log.
    #[command(subcommand)]
    Log(LogCommand),
}

#[derive(Subcommand)]
pub enum LogCommand {
    /// List the log's entries and local records, with rollback periods marked.
    Dump(Dump),
}

#[derive(Args)]
pub struct Serve {
    /// This node's name, as in --peers
    #[arg(long, default_value = "default", value_parser = name)]
    pub name: String,
    /// Where the node keeps its data [default: matchpoint-data/NAME]
    #[arg(long, value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// Where clients connect, by gRPC or HTTP
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:2379", value_parser = address)]
    pub listen: String,
    /// Where the other members connect
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:2380", value_parser = address)]
    pub peer_listen: String,
    /// Every member's peer address, this node's included. Without it, the node is a group of one
    #[arg(long, value_name = "NAME=HOST:PORT,...", value_parser = peers)]
    pub peers: Option<Peers>,
    /// Memory for the tree and the newest entries
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = size(MIN_CACHE))]
    pub cache_size: u64,
    /// Caps the data directory. Without it, only the volume's free space does
    #[arg(long, value_name = "SIZE", value_parser = size(MIN_DISK))]
    pub max_disk: Option<u64>,
    /// How long old revisions stay readable, disk permitting. With 0, until a client compacts them
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = duration(RETENTIONS))]
    pub history_retention: Duration,
    /// How often the node verifies its files, and the master compares the members' contents
    #[arg(long, value_name = "DURATION", default_value = "6h", value_parser = duration(CHECK_INTERVALS))]
    pub check_interval: Duration,
    /// Must exceed a round trip between members plus an fsync. A failover takes 11 to 14 of these
    #[arg(long, value_name = "DURATION", default_value = "100ms", value_parser = duration(HEARTBEATS))]
    pub heartbeat_interval: Duration,
}

#[derive(Clone)]
pub struct Peers(pub Vec<Peer>);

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
}

impl Connection {
    pub fn client(&self) -> Result<Client, matchpoint_client::Error> {
        Ok(Client::new(self.endpoints.iter().flat_map(|list| items(list)))?.with_timeout(self.timeout))
    }
}

#[derive(Args)]
pub struct Put {
    pub key: OsString,
    /// Read from standard input, byte for byte, if it is left out
    #[arg(allow_negative_numbers = true)]
    pub value: Option<OsString>,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct Export {
    /// Appears only once it is complete [default: standard output]
    pub file: Option<PathBuf>,
    /// Only the keys that start with this
    #[arg(long)]
    pub prefix: Option<OsString>,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct Import {
    /// A line for each key, such as {"key":"a","value":"b"} [default: standard input]
    pub file: Option<PathBuf>,
    #[command(flatten)]
    pub connection: Connection,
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
    /// A directory that `backup` wrote
    pub backup: PathBuf,
    /// The name that the node will be served under
    #[arg(long, default_value = "default", value_parser = name)]
    pub name: String,
    /// A new or empty directory [default: matchpoint-data/NAME]
    #[arg(long, value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Verify {
    /// A backup, or a stopped node's data directory
    pub path: PathBuf,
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
pub struct Get {
    pub key: OsString,
    /// Read every key that starts with KEY
    #[arg(long)]
    pub prefix: bool,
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
    pub connection: Connection,
}

#[derive(Args)]
pub struct Dump {
    /// The node's data directory
    pub dir: PathBuf,
    /// Print one JSON object a line
    #[arg(long)]
    pub json: bool,
}

/// Splits a list as people type it: with spaces, line breaks a comma at the end, or the byte-order
/// mark of the file that it came from.
fn items(list: &str) -> impl Iterator<Item = &str> {
    list.trim_start_matches('\u{feff}').split([',', '\n']).map(str::trim).filter(|item| !item.is_empty())
}

fn name(text: &str) -> Result<String, String> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if text.is_empty() || text.len() > MAX_NAME_BYTES || text.starts_with('.') || !text.chars().all(allowed) {
        return Err(format!(
            "{text:?} is not a name; use up to {MAX_NAME_BYTES} letters, digits, '-', '_' and inner '.'"
        ));
    }
    Ok(text.into())
}

fn address(text: &str) -> Result<String, String> {
    let bare = text.trim().trim_start_matches("http://").trim_end_matches('/');
    let is_host = |host: &str| match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(inner) => inner.parse::<std::net::Ipv6Addr>().is_ok(),
        None => !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c)),
    };
    match bare.rsplit_once(':') {
        Some((host, port)) if is_host(host) && port.parse::<u16>().is_ok_and(|port| port > 0) => {
            Ok(bare.into())
        }
        _ => {
            Err(format!("{text:?} is not an address; write HOST:PORT, such as 127.0.0.1:2380 or [::1]:2380"))
        }
    }
}

fn peers(list: &str) -> Result<Peers, String> {
    let peer = |item: &str| match item.split_once('=') {
        Some((left, right)) => Ok(Peer { name: name(left.trim())?, address: address(right)? }),
        None => Err(format!("{item:?} has no name; write NAME=HOST:PORT")),
    };
    let peers = items(list).map(peer).collect::<Result<Vec<_>, _>>()?;
    // An empty list is more likely an unset variable than a wish for a group of one.
    if !(1..=MAX_PEERS).contains(&peers.len()) {
        return Err(format!("give 1 to {MAX_PEERS} members, or leave --peers out for a group of one"));
    }
    Ok(Peers(peers))
}

fn size(least: ByteSize) -> impl Fn(&str) -> Result<u64, String> + Clone {
    move |text| match text.trim().parse::<ByteSize>() {
        Ok(size) if size >= least => Ok(size.0),
        _ => Err(format!("give a size of at least {least} with its unit, such as 256MiB")),
    }
}

fn duration(allowed: RangeInclusive<Duration>) -> impl Fn(&str) -> Result<Duration, String> + Clone {
    move |text| {
        let [least, most] = [allowed.start(), allowed.end()].map(|bound| humantime::format_duration(*bound));
        let duration =
            humantime::parse_duration(text.trim()).ok().filter(|duration| allowed.contains(duration));
        duration.ok_or_else(|| format!("give a duration from {least} to {most}, with its unit"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn peers_are_read_as_people_type_them() {
        let Peers(read) = peers("\u{feff} n1 = http://db-1.example:2380/ ,\r\n n2=[::1]:2380,").unwrap();
        let pairs: Vec<_> = read.iter().map(|peer| (peer.name.as_str(), peer.address.as_str())).collect();
        assert_eq!(pairs, [("n1", "db-1.example:2380"), ("n2", "[::1]:2380")]);
        for bad in
            ["", "host:1", "n1=host", "n1=:1", "n1=host:0", "n1=host:70000", "n 1=h:1", "n1=https://h:1"]
        {
            assert!(peers(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_size_takes_any_usual_unit_but_not_a_bare_small_number() {
        let cache_size = size(MIN_CACHE);
        for (text, bytes) in
            [("256MiB", 256 << 20), ("1 gib", 1 << 30), ("32MB", 32_000_000), ("64Mi", 64 << 20)]
        {
            assert_eq!(cache_size(text), Ok(bytes));
        }
        assert!(cache_size("256").is_err() && cache_size("lots").is_err());
    }
}
