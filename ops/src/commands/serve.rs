//! `serve`: turns the settings into a node's configuration, and runs that node until a signal stops it.

use std::net::ToSocketAddrs;

use anyhow::ensure;
use matchpoint_engine::Mark;
use matchpoint_node::{Config, Environment, Node, Timers};
use rustix::fs::Mode;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit, umask};

use crate::arguments::{LogFormat, Protection, Role, Serve, Tls};
use crate::logging;
use crate::process::signals::StopSignals;
use crate::process::{supervision, threads};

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

/// The flags of the ports that a network can reach in the clear.
fn exposed_ports(config: &Config) -> Vec<String> {
    let ports = [
        ("--listen", &config.listen, config.tls.is_some()),
        ("--peer-listen", &config.peer_listen, config.peer_tls.is_some()),
    ];
    let exposed = ports.into_iter().filter(|(_, address, has_tls)| !has_tls && is_beyond_loopback(address));
    exposed.map(|(flag, address, _)| format!("{flag} {address}")).collect()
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
    let mut config =
        Config::new(arguments.name.clone(), arguments.listen.clone(), arguments.peer_listen.clone());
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
    supervision::end_with_supervisor()?;
    logging::start(&arguments.name, arguments.log_format)?;
    umask(Mode::RWXG | Mode::RWXO);
    let result = serve(&arguments, threads::background_runtime("clients", CORES_PER_CLIENT_THREAD)?).await;
    // `main` would print the error as plain text, which a reader of JSON lines could not parse.
    if let (Err(error), LogFormat::Json) = (&result, arguments.log_format) {
        tracing::error!(mark = Mark::StoppedByError.name(), "stop: {error}");
        std::process::exit(1);
    }
    result
}

async fn serve(arguments: &Serve, clients: tokio::runtime::Handle) -> anyhow::Result<()> {
    let Serve { listen, peer_listen, .. } = arguments;
    let mut signals = StopSignals::catch()?;

    let (mut config, directory) = (config(arguments)?, arguments.directory());
    config.max_client_connections = config.max_client_connections.min(spare_descriptors()?);
    config.client_runtime = Some(clients);
    let (exposed, tls) = (exposed_ports(&config), if config.tls.is_some() { ", with TLS" } else { "" });

    let node = Node::start(config, Environment::of_directory(&directory)).await?;
    tracing::info!(
        "start: clients on {listen}, peers on {peer_listen}, data in {}{tls}",
        directory.display()
    );
    exposed.iter().for_each(|port| {
        tracing::warn!(
            mark = Mark::PortWithoutTls.name(),
            "tls: {port} has none, so data and passwords cross the network in the clear"
        )
    });
    node.run_until(signals.next()).await?;
    tracing::info!("stop: everything is checkpointed");
    Ok(())
}
