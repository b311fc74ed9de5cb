//! This node: what every folder needs to know of it, whether or not its group has formed.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::Engine;
use matchpoint_vlsn::NodeId;
use tokio::sync::watch;

use crate::config::{Config, Timers};
use crate::raft::status::MemberStatus;
use crate::raft::storage::Store;
use crate::runtime::alarms::Alarms;
use crate::runtime::events::Events;
use crate::runtime::host::Host;
use crate::runtime::latency::Latency;
use crate::runtime::tasks::Tasks;
use crate::transport::hello::greeting_limit;

pub(crate) struct LocalNode {
    pub id: NodeId,
    pub config: Config,
    pub store: Arc<Store>,
    status: watch::Sender<MemberStatus>,
}

impl LocalNode {
    pub fn new(config: Config, store: Arc<Store>) -> Self {
        Self { id: store.identity().node, config, store, status: watch::Sender::default() }
    }

    pub fn name(&self) -> &str {
        &self.config.name
    }

    /// The timers as they are now. They grow on a slow link, so a task must not keep them.
    pub fn timers(&self) -> Timers {
        self.latency().timers(self.config.timers)
    }

    pub fn latency(&self) -> Latency {
        self.store.latencies.latency()
    }

    /// The time limit of a greeting, which may have to connect first.
    pub fn greeting_limit(&self) -> Duration {
        greeting_limit(&self.config) + 3 * self.latency().round_trip
    }

    pub fn engine(&self) -> &Arc<Engine> {
        &self.store.engine
    }

    pub fn host(&self) -> &Arc<dyn Host> {
        &self.store.host
    }

    pub fn tasks(&self) -> &Tasks {
        &self.store.tasks
    }

    pub fn events(&self) -> &Events {
        &self.store.events
    }

    pub fn alarms(&self) -> &Alarms {
        &self.store.alarms
    }

    pub fn status(&self) -> MemberStatus {
        *self.status.borrow()
    }

    pub fn watch_status(&self) -> watch::Receiver<MemberStatus> {
        self.status.subscribe()
    }

    /// Wakes the watchers if the status has changed. Only the status task calls it.
    pub fn publish_status(&self, now: MemberStatus) {
        self.status.send_if_modified(|status| std::mem::replace(status, now) != now);
    }

    /// Whether this node is the master, in touch with a quorum and taking writes.
    pub fn leads(&self) -> bool {
        self.status().master == Some(self.id)
    }
}
