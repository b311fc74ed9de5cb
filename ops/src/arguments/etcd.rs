//! The flags that concern etcd: how `serve` answers its clients, and the commands that move data from it and to it.

use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;
use matchpoint_client::limits::{MAX_TRANSACTION_OPERATIONS, TOKEN_LIFE};
use matchpoint_client::{Client, Error};
use matchpoint_node::EtcdConfig;

use super::values::{duration, items, number, size, version};
use super::{Connection, Identity, Tls};

const MIN_REQUEST: ByteSize = ByteSize::kib(1);

#[derive(Args)]
pub struct EtcdApi {
    /// The release of etcd that the node says it is. Clients choose features by it
    #[arg(long, value_name = "X.Y.Z", default_value = EtcdConfig::VERSION, value_parser = version)]
    pub etcd_version: String,
    /// Refuse a larger write of etcd's API, as etcd does beyond 1.5MiB
    #[arg(long, value_name = "SIZE", value_parser = size(MIN_REQUEST))]
    pub max_request_bytes: Option<u64>,
    /// Refuse a Txn with more operations, as etcd does beyond 128
    #[arg(long, value_name = "NUMBER", value_parser = number(1..=MAX_TRANSACTION_OPERATIONS))]
    pub max_txn_ops: Option<usize>,
    /// A log-in lasts until it has not been used for so long, and not for 8 hours
    #[arg(long, value_name = "DURATION", value_parser = duration(Duration::from_secs(1)..=TOKEN_LIFE))]
    pub token_idle_limit: Option<Duration>,
}

/// What a copy may go on with.
#[derive(Args)]
pub struct Acceptance {
    /// Succeed although the source was written to meanwhile, so that the copy lacks those writes
    #[arg(long)]
    pub accept_writes: bool,
    /// Copy from a source with authentication to a store that has none
    #[arg(long)]
    pub accept_open: bool,
}

#[derive(Args)]
pub struct ImportEtcd {
    /// etcd's client addresses
    #[arg(long, value_name = "HOST:PORT,...", required_unless_present = "from_snapshot")]
    from: Vec<String>,
    /// A file from `etcdctl snapshot save`, in place of a running etcd. Its users and roles are copied too
    #[arg(long, value_name = "FILE", conflicts_with_all = ["from", "follow"])]
    pub from_snapshot: Option<PathBuf>,
    /// Go on copying each change, at its own revision. Stop etcd's writers, and press Ctrl-C to finish
    #[arg(long)]
    pub follow: bool,
    /// Copy the users with their passwords, and the roles. It takes a snapshot of etcd for that
    #[arg(long)]
    pub copy_users: bool,
    #[command(flatten)]
    pub acceptance: Acceptance,
    /// Use TLS to etcd, and trust the CAs in this file
    #[arg(long, value_name = "FILE", help_heading = "Security")]
    from_tls_ca: Option<PathBuf>,
    /// The certificate to show to etcd
    #[arg(long, value_name = "FILE", help_heading = "Security")]
    from_tls_cert: Option<PathBuf>,
    /// Its key
    #[arg(long, value_name = "FILE", help_heading = "Security")]
    from_tls_key: Option<PathBuf>,
    /// Log in to etcd as NAME, or as NAME:PASSWORD
    #[arg(long, value_name = "NAME", help_heading = "Security")]
    from_user: Option<String>,
    /// Holds that user's password. Without it, the terminal is asked
    #[arg(long, value_name = "FILE", help_heading = "Security")]
    from_password_file: Option<PathBuf>,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct ExportEtcd {
    /// The client addresses of a new etcd
    #[arg(long, value_name = "HOST:PORT,...", required = true)]
    to: Vec<String>,
    /// That etcd's flag of this name
    #[arg(long, value_name = "SIZE", default_value = "1536KiB", value_parser = size(MIN_REQUEST))]
    pub max_request_bytes: u64,
    /// That etcd's flag of this name
    #[arg(long, value_name = "NUMBER", default_value = "128", value_parser = number(1..=usize::MAX))]
    pub max_txn_ops: usize,
    /// That etcd's flag of this name
    #[arg(long, value_name = "SIZE", default_value = "2GiB", value_parser = size(MIN_REQUEST))]
    pub quota_backend_bytes: u64,
    #[command(flatten)]
    pub acceptance: Acceptance,
    /// Leave behind what etcd cannot hold: other databases, prepared transactions, and records' times to live
    #[arg(long)]
    pub accept_loss: bool,
    /// Use TLS to etcd, and trust the CAs in this file
    #[arg(long, value_name = "FILE", help_heading = "Security")]
    to_tls_ca: Option<PathBuf>,
    /// The certificate to show to etcd
    #[arg(long, value_name = "FILE", help_heading = "Security")]
    to_tls_cert: Option<PathBuf>,
    /// Its key
    #[arg(long, value_name = "FILE", help_heading = "Security")]
    to_tls_key: Option<PathBuf>,
    /// Log in to etcd as NAME, or as NAME:PASSWORD
    #[arg(long, value_name = "NAME", help_heading = "Security")]
    to_user: Option<String>,
    /// Holds that user's password. Without it, the terminal is asked
    #[arg(long, value_name = "FILE", help_heading = "Security")]
    to_password_file: Option<PathBuf>,
    #[command(flatten)]
    pub connection: Connection,
}

impl Connection {
    /// A client of the etcd at `endpoints`. The flags that gave `files` and `user` start with `prefix`, and have no
    /// variables.
    fn etcd(
        &self,
        prefix: &str,
        endpoints: &[String],
        files: [&Option<PathBuf>; 4],
        user: &Option<String>,
    ) -> Result<Client, Error> {
        let [tls_ca, tls_cert, tls_key, password_file] = files.map(Clone::clone);
        let identity = Identity { tls: Tls { tls_ca, tls_cert, tls_key }, user: user.clone(), password_file };
        let endpoints = endpoints.iter().flat_map(|list| items(list));
        Ok(Client::for_etcd_with_options(endpoints, identity.options(prefix, None)?)?
            .with_timeout(self.timeout))
    }
}

impl ImportEtcd {
    pub fn source(&self) -> Result<Client, Error> {
        let files = [&self.from_tls_ca, &self.from_tls_cert, &self.from_tls_key, &self.from_password_file];
        self.connection.etcd("from-", &self.from, files, &self.from_user)
    }
}

impl ExportEtcd {
    pub fn target(&self) -> Result<Client, Error> {
        let files = [&self.to_tls_ca, &self.to_tls_cert, &self.to_tls_key, &self.to_password_file];
        self.connection.etcd("to-", &self.to, files, &self.to_user)
    }
}
