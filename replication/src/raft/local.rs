//! This node: what every folder needs to know of it, whether or not its group has formed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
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
    reached_voters: AtomicU32,
}

impl LocalNode {
    pub fn new(config: Config, store: Arc<Store>) -> Self {
        let id = store.identity().node;
        Self { id, config, store, status: watch::Sender::default(), reached_voters: AtomicU32::new(0) }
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

    /// Whether damage has kept this node from applying entries for longer than a repair takes. It then answers no
    /// linearizable read, and as master no write.
    pub fn is_held_up_by_damage(&self) -> bool {
        let applying_since = *self.store.applying_since.lock();
        applying_since.is_some_and(|since| {
            let waited = since.elapsed();
            waited > self.config.timers.lease
                && waited > self.latency().stretch(self.config.timers.lease)
                && !self.engine().damage().is_empty()
        })
    }

    /// How many other voters answered the last round of greetings.
    pub fn reached_voters(&self) -> u32 {
        self.reached_voters.load(Ordering::Relaxed)
    }

    pub fn set_reached_voters(&self, count: u32) {
        self.reached_voters.store(count, Ordering::Relaxed);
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
