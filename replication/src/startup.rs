//! A member's start: opening its directory, forming its group, and starting consensus.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::BoxFuture;
use matchpoint_engine::disk::Disk;
use matchpoint_engine::{Charter, DataDirectory, DirectoryError, Engine, Entry, EntryKind, Fault, Identity};
use matchpoint_vlsn::{EntryId, GroupId, NodeId, Term, Vlsn};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::addresses::{self, Addresses};
use crate::connections::Lanes;
use crate::events::Events;
use crate::formation::{Formation, Step, survey};
use crate::link::Links;
use crate::member::Formed;
use crate::routes::Routes;
use crate::store::{LogStore, StateMachine, Store};
use crate::types::{Raft, Runtime, decode_membership};
use crate::{Call, Config, Event, Halt, Host, Line, Listener, Member, Tasks, blocking};
use crate::{compare, healing, reads, roster, service, standing, succession, upkeep, vigil};

/// Forwarded calls and consultations beyond this many wait in their connections.
const MAX_QUEUED_CALLS: usize = 64;

const FORMATION_POLL: Duration = Duration::from_millis(100);
const PEER_CHECK_POLL: Duration = Duration::from_secs(1);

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
    pub consultations: mpsc::Receiver<Line>,
}

impl Member {
    /// Opens the data directory and serves peers on `listener`. The group forms in the background.
    ///
    /// A directory that does not fit the settings or the peers is refused before its log is opened.
    ///
    /// It is boxed, or every crate that starts a member would compile openraft's tasks again.
    pub fn start(
        config: Config,
        host: Arc<dyn Host>,
        disk: Arc<dyn Disk>,
        listener: Listener,
    ) -> BoxFuture<'static, Result<(Arc<Self>, Outputs), StartError>> {
        Box::pin(Self::start_unboxed(config, host, disk, listener))
    }

    async fn start_unboxed(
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
        let (consultations, consultation_queue) = mpsc::channel(MAX_QUEUED_CALLS);
        let member = Arc::new(Self {
            config,
            store,
            formed: OnceLock::new(),
            standing: Default::default(),
            ailment: Default::default(),
            mismatch: Mutex::default(),
            is_crowded: false.into(),
            is_retiring: false.into(),
            is_transferring: false.into(),
            addresses: Addresses::default(),
            id,
            readers,
            consultations,
        });
        served.get_or_init(|| member.clone());
        stop_unless_started.disarm();
        member.tasks().spawn("read index", reads::serve(member.clone(), reader_queue));
        member.tasks().spawn("formation", member.clone().take_part(raft_config, lanes, path));
        Ok((member, Outputs { events: event_queue, calls: call_queue, consultations: consultation_queue }))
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
        let (heard, vigil) = Default::default();
        let formed = self.formed.get_or_init(|| Arc::new(Formed { raft, routes, heard, vigil }));
        let tasks = self.tasks();
        tasks.spawn("standing", standing::follow(self.clone(), formed.clone()));
        tasks.spawn("upkeep", upkeep::run(self.clone(), formed.clone()));
        tasks.spawn("roster", roster::keep(self.clone(), formed.clone()));
        if self.config.peers.len() > 1 {
            tasks.spawn("compare", compare::run(self.clone(), formed.clone()));
            tasks.spawn("vigil", vigil::keep(self.clone(), formed.clone()));
            tasks.spawn("priorities", succession::follow_priorities(self.clone(), formed.clone()));
            tasks.spawn("addresses", addresses::keep(self.clone(), formed.clone()));
        }
        tasks.spawn("scrub", healing::scrub(self.clone()));
        tasks.spawn("ailment", healing::leave_when_ailing(self.clone(), formed.clone()));
        Ok(())
    }
}
