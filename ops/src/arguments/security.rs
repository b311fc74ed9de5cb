//! The flags and commands of TLS, users and roles.

use std::ffi::OsString;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::{ArgAction, Args, Subcommand, ValueEnum};
use matchpoint_node::Peer;

use super::values::{duration, hosts, names, node_hosts};
use super::{Connection, Db, Hosts};

pub const CA_VALIDITY: Duration = Duration::from_secs(3650 * 24 * 60 * 60);
const VALIDITIES: RangeInclusive<Duration> = Duration::from_secs(60)..=CA_VALIDITY;

#[derive(Args)]
pub struct Protection {
    /// The CAs whose certificates are trusted, in PEM. With the next two, both ports speak only TLS
    #[arg(long, value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
    /// This node's certificate. All three files are read again when they change
    #[arg(long, value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,
    /// Its key
    #[arg(long, value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
    /// Takes the place of --tls-ca between members
    #[arg(long, value_name = "FILE")]
    pub peer_tls_ca: Option<PathBuf>,
    /// Takes the place of --tls-cert between members
    #[arg(long, value_name = "FILE")]
    pub peer_tls_cert: Option<PathBuf>,
    /// Takes the place of --tls-key between members
    #[arg(long, value_name = "FILE")]
    pub peer_tls_key: Option<PathBuf>,
    /// Admit as a member only a certificate with one of these common names or hosts, whatever its extended key usage
    #[arg(long, value_name = "NAME,...", value_parser = names)]
    pub peer_allowed_names: Option<Hosts>,
    /// Admit as a member a certificate that the clients use too. Every client could then pose as one
    #[arg(long, action = ArgAction::Set, num_args = 0..=1, require_equals = true, value_name = "BOOL", default_value = "false", default_missing_value = "true", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    pub peer_allow_shared_cert: bool,
    /// Turn away clients that have no certificate
    #[arg(long, action = ArgAction::Set, num_args = 0..=1, require_equals = true, value_name = "BOOL", default_value = "false", default_missing_value = "true", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    pub require_client_cert: bool,
    /// Listen beyond loopback without TLS. Whoever reaches the peer port can then read and change everything
    #[arg(long, action = ArgAction::Set, num_args = 0..=1, require_equals = true, value_name = "BOOL", default_value = "false", default_missing_value = "true", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    pub insecure: bool,
    /// More names under which the console and /metrics answer, beside those in the node's addresses and certificate
    #[arg(long, value_name = "HOST,...", value_parser = hosts)]
    pub allowed_hosts: Option<Hosts>,
}

#[derive(Args)]
pub struct Tls {
    /// Use TLS, and trust the CAs in this file [variable: MATCHPOINT_TLS_CA]
    #[arg(long, value_name = "FILE", help_heading = "Security")]
    pub tls_ca: Option<PathBuf>,
    /// The certificate to show [variable: MATCHPOINT_TLS_CERT]
    #[arg(long, value_name = "FILE", help_heading = "Security")]
    pub tls_cert: Option<PathBuf>,
    /// Its key [variable: MATCHPOINT_TLS_KEY]
    #[arg(long, value_name = "FILE", help_heading = "Security")]
    pub tls_key: Option<PathBuf>,
}

#[derive(Args)]
pub struct Identity {
    #[command(flatten)]
    pub tls: Tls,
    /// Log in as NAME, or as NAME:PASSWORD, which other users of this machine can see [variable: MATCHPOINT_USER]
    #[arg(long = "user", id = "login", value_name = "NAME", help_heading = "Security")]
    pub user: Option<String>,
    /// Holds that user's password. Without it, MATCHPOINT_PASSWORD does, or the terminal is asked
    #[arg(long, value_name = "FILE", help_heading = "Security")]
    pub password_file: Option<PathBuf>,
}

#[derive(Clone)]
pub struct NodeHosts {
    pub name: String,
    pub hosts: Vec<String>,
}

#[derive(Args)]
pub struct Certs {
    /// Where the files go. A CA that is there already signs them
    #[arg(default_value = "certs")]
    pub dir: PathBuf,
    /// A node, and the hosts under which it is reached beside its name and loopback. Repeat it for each [default: n1, n2 and n3]
    #[arg(long = "node", value_name = "NAME[=HOST,...]", value_parser = node_hosts)]
    pub nodes: Vec<NodeHosts>,
    /// A user who logs in by certificate. Repeat it for each [default: root]
    #[arg(long = "client", value_name = "NAME", value_parser = Peer::parse_name)]
    pub clients: Vec<String>,
    /// How long the certificates last. A new CA lasts for ten years
    #[arg(long, value_name = "DURATION", default_value = "825d", value_parser = duration(VALIDITIES))]
    pub valid_for: Duration,
    /// Replace the named certificates, or else all that are there. They keep their keys, and their hosts unless others are given
    #[arg(long)]
    pub renew: bool,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum AuthCommand {
    /// Have every caller log in. It needs a user root with the role root.
    Enable(Connection),
    /// Let anyone do anything. Users and roles stay.
    Disable(Connection),
    /// Say whether callers have to log in.
    Status(Connection),
}

#[derive(Args)]
pub struct UserOrRole {
    pub name: String,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct Account {
    #[command(flatten)]
    pub user: UserOrRole,
    /// Holds the user's new password. Without it, the terminal is asked, or else standard input is read
    #[arg(long, value_name = "FILE")]
    pub new_password_file: Option<PathBuf>,
    /// The user logs in only by certificate
    #[arg(long, conflicts_with = "new_password_file")]
    pub no_password: bool,
}

#[derive(Args)]
pub struct Holding {
    pub user: String,
    pub role: String,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Subcommand)]
pub enum UserCommand {
    /// Show each user's roles.
    List(Connection),
    /// Add a user, who has no role yet.
    Add(Account),
    /// Change or remove a user's password, which ends that user's log-ins.
    Passwd(Account),
    /// Delete a user.
    Delete(UserOrRole),
    /// Give a user a role. The role root allows everything.
    Grant(Holding),
    /// Take a role from a user.
    Revoke(Holding),
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Allowed {
    Read,
    Write,
    #[value(alias = "read-write")]
    Readwrite,
}

#[derive(Args)]
pub struct Selection {
    /// One key, or the first of a range
    pub key: OsString,
    /// Ends the range, and is not in it
    #[arg(conflicts_with_all = ["prefix", "from_key"])]
    pub end: Option<OsString>,
    /// Every key that starts with KEY. With an empty KEY, the whole database
    #[arg(long)]
    pub prefix: bool,
    /// KEY and all after it
    #[arg(long, conflicts_with = "prefix")]
    pub from_key: bool,
    #[command(flatten)]
    pub db: Db,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Subcommand)]
pub enum RoleCommand {
    /// Show each role's permissions.
    List(Connection),
    /// Add a role, which has no permission yet.
    Add(UserOrRole),
    /// Delete a role, and take it from its users.
    Delete(UserOrRole),
    /// Let a role read or write some keys.
    Grant {
        role: String,
        #[arg(ignore_case = true)]
        allowed: Allowed,
        #[command(flatten)]
        keys: Selection,
    },
    /// Take away the permission that a role has on just these keys.
    Revoke {
        role: String,
        #[command(flatten)]
        keys: Selection,
    },
}
