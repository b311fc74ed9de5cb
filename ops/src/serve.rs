use matchpoint_node::{Config, Environment, Node, Timers};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::arguments::{Role, Serve};
use crate::logging;
use crate::signals::StopSignals;

/// Kept for log files, peers and the journal. A node that cannot open a file has to stop.
const RESERVED_DESCRIPTORS: u64 = 300;
const MIN_DESCRIPTORS: u64 = 320;

/// Raises the limit on open files as far as it goes, and returns how many are left for clients.
fn spare_descriptors() -> anyhow::Result<usize> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    anyhow::ensure!(
        limit >= MIN_DESCRIPTORS,
        "this process may open only {limit} files; raise `ulimit -n` to {MIN_DESCRIPTORS} or more"
    );
    Ok(usize::try_from(limit - RESERVED_DESCRIPTORS).unwrap_or(usize::MAX))
}

pub fn config(arguments: &Serve) -> Config {
    let mut config =
        Config::new(arguments.name.clone(), arguments.listen.clone(), arguments.peer_listen.clone());
    config.peers = arguments.peers.clone().map(|peers| peers.0).unwrap_or_default();
    (config.engine.cache_bytes, config.engine.max_disk_bytes) = (arguments.cache_size, arguments.max_disk);
    (config.history_retention, config.check_interval) =
        (arguments.history_retention, arguments.check_interval);
    config.join = arguments.join.clone().map(|addresses| addresses.0).unwrap_or_default();
    config.is_read_replica = arguments.role == Role::ReadReplica;
    (config.priority, config.protocol) = (arguments.priority, arguments.protocol);
    (config.advertise, config.peer_advertise) =
        (arguments.advertise.clone(), arguments.peer_advertise.clone());
    config.watch_progress_interval = arguments.watch_progress_interval;
    config.timers = Timers::from_heartbeat(arguments.heartbeat_interval);
    config
}

pub async fn run(arguments: Serve) -> anyhow::Result<()> {
    let Serve { name, listen, peer_listen, .. } = &arguments;
    logging::start(name)?;
    let mut signals = StopSignals::catch()?;

    let (mut config, directory) = (config(&arguments), arguments.directory());
    config.max_client_connections = config.max_client_connections.min(spare_descriptors()?);

    let node = Node::start(config, Environment::of_directory(&directory)).await?;
    tracing::info!("start: clients on {listen}, peers on {peer_listen}, data in {}", directory.display());
    node.run_until(signals.next()).await?;
    tracing::info!("stop: everything is checkpointed");
    Ok(())
}
