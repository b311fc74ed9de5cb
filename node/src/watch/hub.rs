//! Follows the log for all parked watches, and wakes those whose keys change.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use matchpoint_client::limits::MAX_WATCHES;
use matchpoint_engine::{
    EntriesGuard, Fault, FileHolder, History, HistoryCache, HistoryPosition, Span, StopReason, planted,
};
use matchpoint_replication::{Halt, Member, blocking};
use matchpoint_vlsn::Vlsn;
use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::{Instant, timeout};

use super::index::Index;
use crate::damage::outwait;

/// A watch that is behind by less than this outlives any compaction.
const SLACK: Duration = Duration::from_millis(250);
/// So many streams read the log at once.
const MAX_TURNS: usize = 4;

/// The watches of one subscriber that have been woken, by serial number, each with where to go on.
#[derive(Default)]
struct Mailbox {
    woken: Mutex<Vec<(u64, HistoryPosition)>>,
    notify: Notify,
}

struct State {
    /// Every watch that a change before this position concerns has been woken.
    end: HistoryPosition,
    parked: Index<Arc<Mailbox>>,
    last_serial: u64,
}

pub(crate) struct Hub {
    pub member: Arc<Member>,
    history_cache: HistoryCache,
    /// Taken before any mailbox's lock.
    state: Mutex<State>,
    /// The first revision that the hub has not passed.
    revision: watch::Sender<u64>,
    subscribers: AtomicUsize,
    turns: Arc<Semaphore>,
    watches: Arc<Semaphore>,
    overloads: IntCounter,
}

impl Hub {
    pub fn start(member: Arc<Member>, overloads: IntCounter) -> Arc<Self> {
        let engine = member.engine();
        let entries = engine.protect_entries(FileHolder::Watch, Vlsn(0), None);
        engine.keep_versions_from(0);
        let end = engine.view().end_position();
        let hub = Arc::new(Self {
            history_cache: HistoryCache::new(engine.config()),
            revision: watch::Sender::new(end.revision()),
            state: Mutex::new(State { end, parked: Index::new(member.host().random()), last_serial: 0 }),
            subscribers: 0.into(),
            turns: Arc::new(Semaphore::new(MAX_TURNS)),
            watches: Arc::new(Semaphore::new(MAX_WATCHES)),
            overloads,
            member,
        });
        hub.member.tasks().spawn("watch hub", hub.clone().follow(entries));
        hub
    }

    /// A waiter for a lock or an election counts as two.
    pub fn watch_count(&self) -> usize {
        MAX_WATCHES - self.watches.available_permits()
    }

    async fn follow(self: Arc<Self>, entries: EntriesGuard) -> Result<(), Halt> {
        let engine = self.member.engine();
        let mut position = self.state.lock().end.clone();
        // The log and the old versions are kept from `kept` on. That follows the hub in steps, between one
        // and two `SLACK` behind it. `next_kept` is the next step, with the moment when the hub was there.
        let mut kept = position.clone();
        let mut next_kept = (Instant::now(), position.clone());
        loop {
            if self.subscribers.load(Ordering::Relaxed) == 0 {
                kept = position.clone();
                next_kept.1 = position.clone();
            } else if next_kept.0.elapsed() >= SLACK {
                kept = std::mem::replace(&mut next_kept, (Instant::now(), position.clone())).1;
            }
            entries.advance(kept.vlsn());
            engine.keep_versions_from(kept.revision() - 1);

            let applied = self.member.applied_when(|applied| applied.vlsn >= position.vlsn());
            if kept.vlsn() == position.vlsn() {
                applied.await;
            } else if timeout(SLACK, applied).await.is_err() {
                continue;
            }
            match self.advance(position.clone()).await {
                Ok(advanced) => position = advanced,
                Err(fault) => outwait(&self.member, fault).await?,
            }
            self.revision.send_replace(position.revision());
        }
    }

    async fn advance(self: &Arc<Self>, mut position: HistoryPosition) -> Result<HistoryPosition, Fault> {
        let end = self.member.engine().view().end_position();
        if let Some(mut state) = Some(self.state.lock()).filter(|state| state.parked.is_empty()) {
            state.end = end.clone();
            return Ok(end);
        }
        let hub = self.clone();
        blocking(self.member.host(), move || {
            let (touches, stop) =
                History::new(hub.member.engine(), &hub.history_cache, end).touches(&mut position)?;
            if stop == StopReason::Lost {
                return Err(Fault::Integrity(format!(
                    "VLSN {} was purged before watches had it",
                    position.vlsn()
                )));
            }
            let state = &mut *hub.state.lock();
            for touch in touches {
                state.parked.take_overlapping(&touch.keys, |serial, mailbox| {
                    mailbox.woken.lock().push((serial, touch.place.clone()));
                    mailbox.notify.notify_one();
                });
            }
            state.end = position.clone();
            Ok(position)
        })
        .await
    }

    /// Lets a request's task change the index of parked watches. A panic in `change` halts the node, before
    /// the lock is released: with an index that is half changed, other clients' watches could miss events.
    fn change_index<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        self.member.tasks().halt_on_panic("watch index", || change(&mut state))
    }

    /// Counts one more watch for as long as the result is held. `None` if there are too many.
    pub fn admit(&self) -> Option<OwnedSemaphorePermit> {
        self.watches.clone().try_acquire_owned().inspect_err(|_| self.overloads.inc()).ok()
    }

    /// Gives `job` a turn at reading the log up to `end`. Turns are given in order.
    pub async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        end: HistoryPosition,
        job: impl FnOnce(&History) -> T + Send + 'static,
    ) -> T {
        let (turn, hub) = (self.turns.clone().acquire_owned().await, self.clone());
        blocking(self.member.host(), move || {
            let _turn = turn;
            job(&History::new(hub.member.engine(), &hub.history_cache, end))
        })
        .await
    }

    /// Waits until the hub has moved on from the revision of `end`.
    pub async fn passes(&self, end: &HistoryPosition) {
        _ = self.revision.subscribe().wait_for(|&revision| revision > end.revision()).await;
    }
}

/// Parks watches, and hears when they are woken. Dropping it takes them out of the hub.
pub(crate) struct Subscriber {
    pub hub: Arc<Hub>,
    mailbox: Arc<Mailbox>,
    /// The first key of each watch that is parked, or woken and not yet collected.
    parked: BTreeMap<u64, Bytes>,
}

impl Subscriber {
    pub fn new(hub: Arc<Hub>) -> Self {
        hub.subscribers.fetch_add(1, Ordering::Relaxed);
        Self { hub, mailbox: Arc::default(), parked: BTreeMap::new() }
    }

    pub fn new_serial(&self) -> u64 {
        let state = &mut *self.hub.state.lock();
        state.last_serial += 1;
        state.last_serial
    }

    /// Parks a watch that has caught up to `position`, unless the hub has moved on. Returns whether it did.
    /// With no position, the watch is for whatever the hub has not passed.
    pub fn park(&mut self, serial: u64, keys: &Span, position: Option<&HistoryPosition>) -> bool {
        self.hub.change_index(|state| {
            let is_level = position.is_none_or(|position| position.vlsn() >= state.end.vlsn())
                || planted!(ParkBehindTheHub);
            if is_level {
                state.parked.insert(keys.clone(), serial, self.mailbox.clone());
                self.parked.insert(serial, keys.start.clone());
            }
            is_level
        })
    }

    pub fn is_parked(&self, serial: u64) -> bool {
        self.parked.contains_key(&serial)
    }

    pub fn forget(&mut self, serial: u64) {
        if let Some(start) = self.parked.remove(&serial) {
            self.hub.change_index(|state| state.parked.remove(&start, serial));
        }
    }

    /// The watches that have been woken, and the hub's position, before which the parked ones have missed
    /// nothing.
    pub fn collect(&mut self) -> (Vec<(u64, HistoryPosition)>, HistoryPosition) {
        let state = self.hub.state.lock();
        let (mut woken, end) = (std::mem::take(&mut *self.mailbox.woken.lock()), state.end.clone());
        drop(state);
        woken.retain(|(serial, _)| self.parked.remove(serial).is_some());
        (woken, end)
    }

    /// Waits until there may be something to collect.
    pub async fn woken(&self) {
        self.mailbox.notify.notified().await;
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        // After a halt the index may be half changed, and a second panic here would abort the process.
        for (&serial, start) in self.parked.iter().filter(|_| self.hub.member.tasks().halted().is_none()) {
            self.hub.change_index(|state| state.parked.remove(start, serial));
        }
        self.hub.subscribers.fetch_sub(1, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use std::panic::{AssertUnwindSafe, catch_unwind};

    use matchpoint_replication::OsHost;

    use super::*;
    use crate::txn::tests::start_alone;

    #[tokio::test]
    async fn a_requests_panic_halts_the_node_only_while_it_changes_the_index() {
        let (member, _reads, _writes) = start_alone(Arc::new(OsHost)).await;
        let hub = Hub::start(member.clone(), IntCounter::new("overloads", "any").unwrap());

        let elsewhere = catch_unwind(AssertUnwindSafe(|| {
            let mut subscriber = Subscriber::new(hub.clone());
            assert!(subscriber.park(1, &Span::ALL, None));
            panic!("a bug");
        }));
        assert!(elsewhere.is_err());
        assert!(hub.state.lock().parked.is_empty());
        assert!(member.tasks().halted().is_none());

        assert!(catch_unwind(AssertUnwindSafe(|| hub.change_index(|_| panic!("a bug")))).is_err());
        assert_eq!(
            member.tasks().halted().unwrap().to_string(),
            "internal error: the watch index task panicked: a bug"
        );
    }
}
