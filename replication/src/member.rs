//! One member of a group: its start, its stop, and what the layers above may ask of it.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use matchpoint_engine::disk::Disk;
use matchpoint_engine::{
    Charter, DataDirectory, DirectoryError, Engine, Entry, EntryKind, Fault, Identity, planted,
};
use matchpoint_vlsn::{EntryId, GroupId, NodeId, Term, Vlsn};
use openraft::async_runtime::WatchReceiver;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::Instant;

use crate::connections::Lanes;
use crate::crowding::CROWDED;
use crate::events::Events;
use crate::formation::{Formation, Step, survey};
use crate::link::Links;
use crate::routes::Routes;
use crate::store::{LogStore, StateMachine, Store};
use crate::types::{Data, Membership, Raft, Runtime, decode_membership};
use crate::{Call, Config, Event, Halt, Host, Listener, Role, Standing, Tasks, blocking};
use crate::{compare, healing, proto, reads, roster, service, standing, upkeep};

/// Forwarded calls beyond this many wait in their connections.
const MAX_QUEUED_CALLS: usize = 64;

const FORMATION_POLL: Duration = Duration::from_millis(100);
const PEER_CHECK_POLL: Duration = Duration::from_secs(1);
/// How long connections get to finish when the node stops.
const STOP_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Directory(#[from] DirectoryError),
    #[error(transparent)]
    Halt(#[from] Halt),
    #[error("the timers do not fit together: {0}")]
    Timers(String),
}

impl StartError {
    /// What is wrong with the node's data, if a healthy group could put it right.
    pub fn ailment(&self) -> Option<String> {
        match self {
            Self::Halt(Halt::Rejoin(_) | Halt::Fault(Fault::Damage { .. }))
            | Self::Directory(
                DirectoryError::Incomplete { .. } | DirectoryError::Fault(Fault::Damage { .. }),
            ) => Some(self.to_string()),
            _ => None,
        }
    }
}

/// What a member hands to the layer above.
pub struct Outputs {
    pub events: mpsc::Receiver<Event>,
    pub calls: mpsc::Receiver<Call>,
}

pub struct Member {
    pub(crate) config: Config,
    pub(crate) store: Arc<Store>,
    pub(crate) formed: OnceLock<Arc<Formed>>,
    pub(crate) standing: watch::Sender<Standing>,
    /// Why the node has to rejoin as soon as the others can do without it.
    pub(crate) ailment: watch::Sender<Option<String>>,
    /// The last comparison that failed, until a whole pass succeeds.
    pub(crate) mismatch: Mutex<Option<String>>,
    /// Whether it has turned entries away for want of room.
    pub(crate) is_crowded: AtomicBool,
    /// Whether it is about to stop, and takes no more writes as master.
    pub(crate) is_retiring: AtomicBool,
    id: NodeId,
    readers: mpsc::Sender<reads::Reader>,
}

/// What exists once the group has formed.
pub(crate) struct Formed {
    pub raft: Raft,
    pub routes: Routes,
    /// When a master last sent this node anything, and in which term.
    pub heard: Mutex<Option<(Term, Instant)>>,
}

impl Formed {
    /// The newest membership in the log.
    pub fn membership(&self) -> Membership {
        self.raft.metrics().borrow_watched().membership_config.membership().clone()
    }
}

impl Member {
    /// Opens the data directory and serves peers on `listener`. The group forms in the background.
    ///
    /// A directory that does not fit the settings or the peers is refused before its log is opened.
    pub async fn start(
        config: Config,
        host: Arc<dyn Host>,
        disk: Arc<dyn Disk>,
        listener: Listener,
    ) -> Result<(Arc<Self>, Outputs), StartError> {
        let raft_config = config.raft().map_err(|error| StartError::Timers(error.to_string()))?;
        let (tasks, (calls, call_queue)) = (Tasks::default(), mpsc::channel(MAX_QUEUED_CALLS));
        let served = service::spawn(&tasks, listener, calls);
        let stop_unless_started = tasks.stop_on_drop();

        let (path, looked_at) = (disk.describe(""), disk.clone());
        let lanes: Vec<_> = config.peers.iter().map(|peer| Lanes::new(&host, peer.clone())).collect();
        let fresh = Identity::new(NodeId(host.random()), config.name.clone());
        if !blocking(&*host, move || DataDirectory::is_used(&*looked_at)).await.map_err(Halt::Fault)? {
            let formation = Formation { config: &config, identity: &fresh, path: path.clone() };
            formation.check_peers(&survey(&config, &lanes).await)?;
        }
        let (mut directory, found) = blocking(&*host, move || DataDirectory::lock(disk)).await?;
        let (is_new, mut identity) = (found.is_none(), found.unwrap_or(fresh));
        if !is_new {
            let formation = Formation { config: &config, identity: &identity, path: path.clone() };
            formation.check_settings()?;
            formation.check_peers(&survey(&config, &lanes).await)?;
        }

        let (engine_config, salt) = (config.engine.clone(), host.random() as u32);
        let opened = blocking(&*host, move || {
            if is_new {
                directory.save(&identity)?;
            } else if identity.is_shedding {
                directory.remove_log()?;
            }
            let (engine, recovery) = Engine::open(directory.disk().clone(), engine_config, salt)?;
            if std::mem::take(&mut identity.is_shedding) {
                directory.save(&identity)?;
            }
            Ok(((directory, identity), engine, recovery))
        });
        let (home, engine, recovery) = opened.await.map_err(Halt::Fault)?;
        let ((events, event_queue), id) = (Events::channel(), home.1.node);
        events.emit(Event::Recovered { node: id, revision: engine.view().applied().revision, recovery });

        let store = Store::new(home, engine, host, tasks, events);
        store.start_background_work();
        let (readers, reader_queue) = mpsc::channel(reads::MAX_WAITING);
        let member = Arc::new(Self {
            config,
            store,
            formed: OnceLock::new(),
            standing: Default::default(),
            ailment: Default::default(),
            mismatch: Mutex::default(),
            is_crowded: false.into(),
            is_retiring: false.into(),
            id,
            readers,
        });
        served.get_or_init(|| member.clone());
        stop_unless_started.disarm();
        member.tasks().spawn("read index", reads::serve(member.clone(), reader_queue));
        member.tasks().spawn("formation", member.clone().take_part(raft_config, lanes, path));
        Ok((member, Outputs { events: event_queue, calls: call_queue }))
    }

    async fn take_part(
        self: Arc<Self>,
        raft: openraft::Config,
        lanes: Vec<Lanes>,
        path: String,
    ) -> Result<(), Halt> {
        let charter = match self.store.identity().charter {
            Some(charter) => charter,
            None => self.form(&lanes, &path).await?,
        };
        self.start_consensus(raft, charter, &lanes).await?;
        // A node that started before its peers can only learn later that they are another group.
        loop {
            tokio::time::sleep(PEER_CHECK_POLL).await;
            if self.standing.borrow().master.is_none() {
                let answers = survey(&self.config, &lanes).await;
                Formation { config: &self.config, identity: &self.store.identity(), path: path.clone() }
                    .check_peers(&answers)?;
            }
        }
    }

    async fn form(&self, lanes: &[Lanes], path: &str) -> Result<Charter, Halt> {
        let formation =
            Formation { config: &self.config, identity: &self.store.identity(), path: path.into() };
        let mut last_event = None;
        loop {
            match formation.step(&survey(&self.config, lanes).await, GroupId(self.store.host.random()))? {
                Step::WaitFor(waiting_for) => {
                    self.store.events.emit_if_new(&mut last_event, Event::Forming { waiting_for });
                }
                Step::Adopt(charter) => {
                    let saved = Some(charter.clone());
                    self.store
                        .run(|store| store.update_identity(|identity| identity.charter = saved))
                        .await?;
                    self.store
                        .events
                        .emit(Event::Formed { group: charter.group, names: self.config.names() });
                    return Ok(charter);
                }
            }
            tokio::time::sleep(FORMATION_POLL).await;
        }
    }

    async fn start_consensus(
        self: &Arc<Self>,
        config: openraft::Config,
        charter: Charter,
        lanes: &[Lanes],
    ) -> Result<(), Halt> {
        let store = &self.store;
        let (founders, seed) = (decode_membership(&charter.membership)?, store.identity().seed);
        // Every first member writes the same first entry, so the group does not depend on its founder.
        // In a group that starts from a backup it follows the backup, and only those who have that do.
        let before = seed.map(|_| EntryId::new(0, 0));
        if founders.get_node(&self.id.0).is_some()
            && seed == charter.seed
            && store.engine.log_state().last == before
        {
            let id = EntryId { term: Term(0), vlsn: Vlsn::after(before.map(|id| id.vlsn)) };
            let first = Entry::new(id, EntryKind::Membership, charter.membership.clone());
            store.run(move |store| store.flush_through(store.engine.append(&first)?)).await?;
        }
        let routes = Routes::new(charter.group, self.id, lanes);
        routes.learn(&founders);

        let links = Links { store: store.clone(), routes: routes.clone() };
        let (log, machine) = (LogStore::new(store.clone()), StateMachine::new(store.clone()));
        let raft =
            Runtime::scope(store.host.random(), Raft::new(self.id.0, config.into(), links, log, machine));
        let raft = raft.await.map_err(|fatal| Halt::Internal(format!("consensus did not start: {fatal}")))?;
        let formed = self.formed.get_or_init(|| Arc::new(Formed { raft, routes, heard: Mutex::default() }));
        let tasks = self.tasks();
        tasks.spawn("standing", standing::follow(self.clone(), formed.clone()));
        tasks.spawn("upkeep", upkeep::run(self.clone(), formed.clone()));
        tasks.spawn("roster", roster::keep(self.clone(), formed.clone()));
        if self.config.peers.len() > 1 {
            tasks.spawn("compare", compare::run(self.clone(), formed.clone()));
        }
        tasks.spawn("scrub", healing::scrub(self.clone()));
        tasks.spawn("ailment", healing::leave_when_ailing(self.clone(), formed.clone()));
        Ok(())
    }

    /// Stops every task. Unless the node has halted, it leaves a checkpoint, so the next start
    /// replays nothing. Returns why the node halted, if it did; a master that has, hands over.
    pub async fn stop(&self) -> Result<(), Halt> {
        self.tasks().cancel();
        if let Some(formed) = self.formed.get() {
            _ = formed.raft.shutdown().await;
            if self.tasks().halted().is_some() && self.standing.borrow().role == Role::Master {
                healing::hand_over(self, formed).await;
            }
        }
        _ = tokio::time::timeout(STOP_TIMEOUT, self.tasks().finished()).await;
        if let Some(Halt::Shed(lacking)) = self.tasks().halted() {
            self.store.run(move |store| store.shed_log(lacking)).await?;
        }
        self.tasks().halted().map_or(Ok(()), Err)?;
        Ok(self.store.run(|store| store.engine.close()).await?)
    }

    /// Lets the writes under way finish and starts no more, so that a stop leaves none with an unknown outcome.
    pub(crate) async fn retire(&self) {
        self.is_retiring.store(true, Ordering::Relaxed);
        let timers = self.config.timers;
        tokio::time::sleep(timers.heartbeat).await;
        let last = self.engine().log_state().last;
        _ = tokio::time::timeout(timers.lease, self.applied_when(|applied| Some(applied) >= last)).await;
        // Replicas learn of the commit, and callers get their answers.
        tokio::time::sleep(timers.heartbeat).await;
    }

    /// Has the node rejoin once its group can heal it.
    pub(crate) fn ail(&self, reason: String) {
        tracing::debug!("scrub: found damage");
        self.ailment.send_if_modified(|ailment| ailment.is_none() && ailment.replace(reason).is_none());
    }

    /// What an operator has to know of this node's data.
    pub fn alarms(&self) -> Vec<String> {
        let full = self.is_crowded().then(|| CROWDED.to_owned());
        self.ailment.borrow().iter().chain(&*self.mismatch.lock()).chain(&full).cloned().collect()
    }

    /// Whether this replica has fallen behind because its disk is full.
    pub fn is_crowded(&self) -> bool {
        self.is_crowded.load(Ordering::Relaxed) && self.standing.borrow().role != Role::Master
    }

    /// As master: the replicas that answer heartbeats, each with its room.
    pub(crate) fn replica_rooms(&self) -> BTreeMap<NodeId, proto::Room> {
        self.store.replicas.rooms(self.store.term(), self.config.timers.lease)
    }

    pub fn id(&self) -> NodeId {
        self.id
    }

    pub fn name(&self) -> &str {
        &self.config.name
    }

    pub fn group(&self) -> Option<GroupId> {
        self.formed.get().map(|formed| formed.routes.group)
    }

    pub fn name_of(&self, node: NodeId) -> Option<String> {
        self.formed.get().map(|formed| formed.routes.name_of(node))
    }

    pub fn engine(&self) -> &Arc<Engine> {
        &self.store.engine
    }

    pub fn host(&self) -> &dyn Host {
        &*self.store.host
    }

    pub fn tasks(&self) -> &Tasks {
        &self.store.tasks
    }

    pub fn standing(&self) -> watch::Receiver<Standing> {
        self.standing.subscribe()
    }

    /// The group's commit point as this node last heard it, which may be past its own log.
    pub fn group_committed(&self) -> Option<Vlsn> {
        let metrics = self.formed.get()?.raft.metrics();
        metrics.borrow_watched().cluster_committed.map(|id| Vlsn(id.index))
    }

    /// Waits until the last applied entry meets `condition`, and returns it. The caller sets the limit.
    pub async fn applied_when(&self, condition: impl Fn(EntryId) -> bool) -> EntryId {
        let mut applied = self.store.applied.subscribe();
        let found = applied.wait_for(|id| id.is_some_and(&condition)).await.map(|id| *id);
        found.ok().flatten().expect("the store keeps the sender")
    }

    /// Appends a batch as master of `term`, and returns its id. `None` means that it is in no log.
    ///
    /// A master may refuse one proposal and accept the next, so wait for this before offering another.
    pub async fn propose(&self, term: Term, payload: Bytes) -> Option<EntryId> {
        let (appended, report) = oneshot::channel();
        let data = Data { payload, lsn: None, appended: Some(appended) };
        self.formed.get()?.raft.write(data).with_leader(term.0).await.ok()?;
        report.await.inspect_err(|_| tracing::debug!("proposal: refused in term {term}")).ok()
    }

    /// Waits until `id` is applied, or can never be, and says which. The caller sets the limit.
    pub async fn commits(&self, id: EntryId) -> bool {
        let applied = self.applied_when(|applied| applied.vlsn >= id.vlsn || applied.term > id.term).await;
        let same = self.store.engine.id_of(id.vlsn) == Some(id) || planted!(TakeReplacedEntryForCommitted);
        applied.vlsn >= id.vlsn && same
    }

    /// Returns an entry that every write acknowledged before this call precedes. Its term is that of
    /// the master that a quorum has just confirmed. `None` if the node stops. The caller sets the limit.
    pub async fn read_index(&self) -> Option<EntryId> {
        let (reader, index) = oneshot::channel();
        self.readers.send(reader).await.ok()?;
        index.await.ok()
    }
}
