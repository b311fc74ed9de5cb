//! `serve`: turns the settings into a node's configuration, and runs that node until a signal stops it.

use std::net::ToSocketAddrs;
use std::path::{Path, PathBuf};

use anyhow::{anyhow, ensure};
use matchpoint_engine::Mark;
use matchpoint_node::{Audience, Config, Environment, ExtraPort, Node, Timers};
use rustix::fs::Mode;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit, umask};

use crate::arguments::{LogFormat, Protection, Role, Serve, Tls};
use crate::process::signals::StopSignals;
use crate::process::{readiness, supervision, threads};
use crate::{etcd_settings, logging};

/// The threads for clients and for consensus take only some cores. The rest are for jobs that use the disk.
pub const CORES_PER_CLIENT_THREAD: usize = 2;
pub const CORES_PER_CONSENSUS_THREAD: usize = 4;

/// Kept for log files, peers and the journal. A node that cannot open a file has to stop.
const RESERVED_DESCRIPTORS: u64 = 300;
const MIN_DESCRIPTORS: u64 = 320;

/// Raises the limit on open files as far as it goes, and returns how many are left for clients.
fn spare_descriptors() -> anyhow::Result<usize> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    ensure!(
        limit >= MIN_DESCRIPTORS,
        "this process may open only {limit} files; raise `ulimit -n` to {MIN_DESCRIPTORS} or more"
    );
    Ok(usize::try_from(limit - RESERVED_DESCRIPTORS).unwrap_or(usize::MAX))
}

/// An address that does not resolve gives `false`. Binding it fails later, with a better message.
fn is_beyond_loopback(address: &str) -> bool {
    address.to_socket_addrs().is_ok_and(|mut found| found.any(|one| !one.ip().to_canonical().is_loopback()))
}

fn is_socket(address: &str) -> bool {
    address.strip_prefix("unix:").is_some_and(|path| path.parse::<u16>().is_err())
}

/// The addresses for `audience`, each with whether it has TLS.
fn addresses(config: &Config, audience: Audience) -> impl Iterator<Item = (&str, bool)> {
    let (main, has_tls) = match audience {
        Audience::Clients => (&*config.listen, config.tls.is_some()),
        Audience::Peers => (&*config.peer_listen, config.peer_tls.is_some()),
        _ => ("", config.tls.is_some()),
    };
    let more = config.extra_ports.iter().filter(move |port| port.audience == audience);
    let main = Some((main, has_tls)).filter(|_| !main.is_empty());
    main.into_iter().chain(more.map(move |port| (&*port.address, has_tls && !port.is_plain)))
}

/// The flags of the ports that a network can reach in the clear. Those for probes give no data away.
fn exposed_ports(config: &Config) -> Vec<String> {
    let exposed = |(flag, audience)| {
        addresses(config, audience)
            .filter(|(address, has_tls)| !has_tls && !is_socket(address) && is_beyond_loopback(address))
            .map(move |(address, _)| format!("{flag} {address}"))
    };
    [("--listen", Audience::Clients), ("--peer-listen", Audience::Peers)]
        .into_iter()
        .flat_map(exposed)
        .collect()
}

fn protect(config: &mut Config, flags: &Protection) -> anyhow::Result<()> {
    let Protection { tls_ca, tls_cert, tls_key, peer_tls_ca, peer_tls_cert, peer_tls_key, .. } = flags;
    config.tls =
        Tls { tls_ca: tls_ca.clone(), tls_cert: tls_cert.clone(), tls_key: tls_key.clone() }.files("")?;
    let [tls_ca, tls_cert, tls_key] =
        [(peer_tls_ca, tls_ca), (peer_tls_cert, tls_cert), (peer_tls_key, tls_key)]
            .map(|(own, shared)| own.clone().or(shared.clone()));
    config.peer_tls = Tls { tls_ca, tls_cert, tls_key }.files("peer-")?;
    config.requires_client_certificates = flags.require_client_cert;
    config.allowed_hosts = flags.allowed_hosts.clone().map(|hosts| hosts.0).unwrap_or_default();
    let policy = &mut config.peer_tls_policy;
    policy.allowed_names = flags.peer_allowed_names.clone().map(|names| names.0).unwrap_or_default();
    policy.allowed_hosts = policy.allowed_names.clone();
    policy.allows_shared_certificate = flags.peer_allow_shared_cert;
    let exposed = exposed_ports(config);
    ensure!(
        exposed.is_empty() || flags.insecure,
        "without TLS, the network could read and change everything through {}; give --tls-ca, --tls-cert and --tls-key \
         (`matchpoint certs` makes them), or --insecure on a network that you trust",
        exposed.join(" and ")
    );
    Ok(())
}

pub fn config(arguments: &Serve) -> anyhow::Result<Config> {
    let main = arguments.listen.0.iter().find(|address| !is_socket(address)).cloned().unwrap_or_default();
    let mut config = Config::new(arguments.name.clone(), main, arguments.peer_listen.clone());
    for address in arguments.listen.0.iter().filter(|&address| *address != config.listen) {
        let port = ExtraPort::new(address, Audience::Clients);
        config.extra_ports.push(if is_socket(address) { port.plain() } else { port });
    }
    let probes = arguments.metrics_listen.iter().flat_map(|addresses| &addresses.0);
    config.extra_ports.extend(probes.map(|address| ExtraPort::new(address, Audience::Probes).plain()));
    config.etcd.version = arguments.etcd.etcd_version.clone();
    config.etcd.max_request_bytes = arguments.etcd.max_request_bytes.map(|bytes| bytes as usize);
    config.etcd.max_txn_operations = arguments.etcd.max_txn_ops;
    config.etcd.token_idle_limit = arguments.etcd.token_idle_limit;
    config.peers = arguments.peers.clone().map(|peers| peers.0).unwrap_or_default();
    (config.engine.cache_bytes, config.engine.max_disk_bytes) = (arguments.cache_size, arguments.max_disk);
    (config.history_retention, config.check_interval) =
        (arguments.history_retention, arguments.check_interval);
    config.client_memory_bytes = arguments.client_memory;
    config.join = arguments.join.clone().map(|addresses| addresses.0).unwrap_or_default();
    config.is_read_replica = arguments.role == Role::ReadReplica;
    (config.priority, config.protocol) = (arguments.priority, arguments.protocol);
    (config.advertise, config.peer_advertise) =
        (arguments.advertise.clone(), arguments.peer_advertise.clone());
    config.watch_progress_interval = arguments.watch_progress_interval;
    config.timers = Timers::from_heartbeat(arguments.heartbeat_interval);
    protect(&mut config, &arguments.protection)?;
    Ok(config)
}

pub async fn run(arguments: Serve) -> anyhow::Result<()> {
    let (name, directory) = (arguments.name.clone(), arguments.directory());
    let configure = || {
        let variables = etcd_settings::set_variables();
        if !variables.is_empty() {
            tracing::warn!(
                "settings: `matchpoint serve` ignores {}; `matchpoint etcd` takes them",
                variables.join(", ")
            );
        }
        config(&arguments)
    };
    Launch { name, directory, log_format: arguments.log_format, log_level: "info", reword: str::to_owned }
        .run(configure)
        .await
}

/// Keeps a node out of a directory of etcd's, to which the operator may want to go back.
fn refuse_etcds_directory(directory: &Path) -> anyhow::Result<()> {
    ensure!(
        !directory.join("member").is_dir(),
        "{} is a data directory of etcd's, and is left as it is; start this node on a new directory, and copy the \
         data with `matchpoint import-etcd`",
        directory.display()
    );
    Ok(())
}

/// What a process must know before it can log, and so before it works out its node's configuration.
pub struct Launch {
    pub name: String,
    pub directory: PathBuf,
    pub log_format: LogFormat,
    pub log_level: &'static str,
    /// Puts an error's advice in the terms of the command's flags.
    pub reword: fn(&str) -> String,
}

impl Launch {
    pub async fn run(self, configure: impl FnOnce() -> anyhow::Result<Config>) -> anyhow::Result<()> {
        supervision::end_with_supervisor()?;
        logging::start(&self.name, self.log_format, self.log_level)?;
        umask(Mode::RWXG | Mode::RWXO);
        let result = self.serve(configure).await.map_err(|error| anyhow!((self.reword)(&error.to_string())));
        // `main` would print the error as plain text, which a reader of JSON lines could not parse.
        if let (Err(error), LogFormat::Json) = (&result, self.log_format) {
            tracing::error!(mark = Mark::StoppedByError.name(), "stop: {error}");
            std::process::exit(1);
        }
        result
    }

    async fn serve(&self, configure: impl FnOnce() -> anyhow::Result<Config>) -> anyhow::Result<()> {
        let mut signals = StopSignals::catch()?;
        refuse_etcds_directory(&self.directory)?;
        let mut config = configure()?;
        config.max_client_connections = config.max_client_connections.min(spare_descriptors()?);
        config.client_runtime = Some(threads::background_runtime("clients", CORES_PER_CLIENT_THREAD)?);
        let (exposed, tls) = (exposed_ports(&config), if config.tls.is_some() { ", with TLS" } else { "" });
        let [clients, peers] = [Audience::Clients, Audience::Peers].map(|audience| {
            addresses(&config, audience).map(|(address, _)| address).collect::<Vec<_>>().join(" and ")
        });

        let node = Node::start(config, Environment::of_directory(&self.directory)).await?;
        tracing::info!(
            "start: clients on {clients}, peers on {peers}, data in {}{tls}",
            self.directory.display()
        );
        exposed.iter().for_each(|port| {
            tracing::warn!(
                mark = Mark::PortWithoutTls.name(),
                "tls: {port} has none, so data and passwords cross the network in the clear"
            )
        });
        if let Err(error) = readiness::announce() {
            tracing::warn!("start: cannot tell systemd that this node is up: {error}");
        }
        node.run_until(signals.next()).await?;
        tracing::info!("stop: everything is checkpointed");
        Ok(())
    }
}
