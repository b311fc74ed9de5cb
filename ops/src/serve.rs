use std::path::Path;

use matchpoint_node::{Config, Environment, Node, Timers};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::arguments::{DEFAULT_DIRECTORY, Serve};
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

pub async fn run(arguments: Serve) -> anyhow::Result<()> {
    let Serve { name, data_dir, listen, peer_listen, peers, .. } = arguments;
    logging::start(&name)?;
    let mut signals = StopSignals::catch()?;

    let directory = data_dir.unwrap_or_else(|| Path::new(DEFAULT_DIRECTORY).join(&name));
    let environment = Environment::of_directory(&directory);
    let mut config = Config::new(name, listen.clone(), peer_listen.clone());
    config.peers = peers.map(|peers| peers.0).unwrap_or_default();
    (config.engine.cache_bytes, config.engine.max_disk_bytes) = (arguments.cache_size, arguments.max_disk);
    (config.history_retention, config.check_interval) =
        (arguments.history_retention, arguments.check_interval);
    (config.advertise, config.peer_advertise) = (arguments.advertise, arguments.peer_advertise);
    config.watch_progress_interval = arguments.watch_progress_interval;
    config.timers = Timers::from_heartbeat(arguments.heartbeat_interval);
    config.max_client_connections = config.max_client_connections.min(spare_descriptors()?);

    let node = Node::start(config, environment).await?;
    tracing::info!("start: clients on {listen}, peers on {peer_listen}, data in {}", directory.display());
    node.run_until(signals.next()).await?;
    tracing::info!("stop: everything is checkpointed");
    Ok(())
}
