use std::path::Path;
use std::sync::Arc;

use matchpoint_engine::disk::OsDisk;
use matchpoint_node::{Config, Environment, Node, OsHost, SledJournal};

use crate::arguments::{DEFAULT_DIRECTORY, Serve};
use crate::logging;
use crate::signals::StopSignals;

pub async fn run(arguments: Serve) -> anyhow::Result<()> {
    let Serve { name, data_dir, listen, peer_listen, peers, cache_size } = arguments;
    logging::start(&name)?;
    let mut signals = StopSignals::catch()?;

    let directory = data_dir.unwrap_or_else(|| Path::new(DEFAULT_DIRECTORY).join(&name));
    let environment = Environment {
        host: Arc::new(OsHost),
        disk: Arc::new(OsDisk::new(&directory)),
        journal: Box::new(SledJournal::new(&directory)),
    };
    let mut config = Config::new(name, listen.clone(), peer_listen.clone());
    config.peers = peers.map(|peers| peers.0).unwrap_or_default();
    config.engine.cache_bytes = cache_size;

    let node = Node::start(config, environment).await?;
    tracing::info!("start: clients on {listen}, peers on {peer_listen}, data in {}", directory.display());
    node.run_until(signals.next()).await?;
    tracing::info!("stop: everything is checkpointed");
    Ok(())
}
