//! A member's start: opening its directory, forming its group, and starting consensus.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::BoxFuture;
use matchpoint_engine::disk::Disk;
use matchpoint_engine::{
    Charter, DataDirectory, DirectoryError, Engine, Entry, EntryKind, Fault, Identity, Roll,
};
use matchpoint_vlsn::{EntryId, GroupId, NodeId, Term, Vlsn};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::config::Config;
use crate::election::{failure_detector, status, step_down, transfer};
use crate::maintenance;
use crate::member::{Formed, Member};
use crate::membership::bootstrap::Step;
use crate::membership::discovery::{contacts, greet_all};
use crate::membership::identity_check::{NodeSetup, Refusal};
use crate::membership::{reconciler, refresh};
use crate::network::Links;
use crate::proto::denial::Kind as DenialKind;
use crate::raft::members::{CHANGING_MEMBERS, MembersExt, decode_membership};
use crate::raft::read_index;
use crate::raft::storage::{LogStore, StateMachine, Store};
use crate::raft::types::{Raft, Runtime};
use crate::repair::{consistency_check, force_new_group, rejoin};
use crate::runtime::events::{Event, Events};
use crate::runtime::host::{Host, Listener, blocking};
use crate::runtime::tasks::{Halt, Tasks};
use crate::server;
use crate::transport::address_book::AddressBook;
use crate::transport::forward::Call;
use crate::transport::side_channel::SideChannel;

/// Forwarded calls and consultations beyond this many wait in their connections.
const MAX_QUEUED_CALLS: usize = 64;

const FORMATION_POLL: Duration = Duration::from_millis(100);
/// One cause, such as a refused handshake, can show as several errors in turn. Each is logged once.
const REMEMBERED_WAITS: usize = 8;
const JOIN_RETRY_DELAY: Duration = Duration::from_millis(500);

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
    pub consultations: mpsc::Receiver<SideChannel>,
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
        let served = server::spawn(&tasks, listener, calls);
        let stop_unless_started = tasks.stop_on_drop();

        let (path, looked_at) = (disk.describe(""), disk.clone());
        let fresh = Identity::new(NodeId(host.random()), config.name.clone());
        let check_peers = async |identity: &Identity| {
            let answers = greet_all(&config, &contacts(&config, &host, Some(identity))).await;
            NodeSetup { config: &config, identity, path: &path }.check_peers(&answers)
        };
        if !blocking(&*host, move || DataDirectory::is_used(&*looked_at)).await.map_err(Halt::Fault)? {
            check_peers(&fresh).await?;
        }
        let (mut directory, found) = blocking(&*host, move || DataDirectory::lock(disk)).await?;
        let (is_new, mut identity) = (found.is_none(), found.unwrap_or(fresh));
        if !is_new {
            NodeSetup { config: &config, identity: &identity, path: &path }.check_settings()?;
            if let Err(halt) = check_peers(&identity).await {
                identity.superseded_by = halt.superseding_group();
                if identity.superseded_by.is_some() {
                    blocking(&*host, move || directory.save(&identity)).await.map_err(Halt::Fault)?;
                }
                return Err(halt.into());
            }
        }

        let (engine_config, salt) = (config.engine.clone(), host.random() as u32);
        let opened = blocking(&*host, move || {
            if is_new {
                directory.save(&identity)?;
            } else if identity.is_shedding {
                directory.remove_log()?;
            }
            let (engine, opening) = Engine::open(directory.disk().clone(), engine_config, salt)?;
            force_new_group::finish(&mut directory, &mut identity, &engine)?;
            if std::mem::take(&mut identity.is_shedding) {
                directory.save(&identity)?;
            }
            Ok(((directory, identity), engine, opening))
        });
        let (home, engine, recovery) = opened.await.map_err(Halt::Fault)?;
        let ((events, event_queue), id) = (Events::channel(), home.1.node);
        events.emit(Event::Recovered { node: id, revision: engine.view().applied().revision, recovery });

        let store = Store::new(home, engine, host, tasks, events);
        store.start_background_work();
        let (readers, reader_queue) = mpsc::channel(read_index::MAX_WAITING);
        let (consultations, consultation_queue) = mpsc::channel(MAX_QUEUED_CALLS);
        let member = Arc::new(Self {
            config,
            store,
            formed: OnceLock::new(),
            standing: Default::default(),
            ailment: Default::default(),
            mismatch: Mutex::default(),
            is_out_of_space: false.into(),
            is_retiring: false.into(),
            is_transferring: false.into(),
            known_protocol: 1.into(),
            evaluations: Arc::default(),
            told: Default::default(),
            joining_group: Mutex::default(),
            id,
            readers,
            consultations,
        });
        served.get_or_init(|| member.clone());
        stop_unless_started.disarm();
        member.tasks().spawn("read index", read_index::serve(member.clone(), reader_queue));
        member.tasks().spawn("formation", member.clone().take_part(raft_config, path));
        Ok((member, Outputs { events: event_queue, calls: call_queue, consultations: consultation_queue }))
    }

    async fn take_part(self: Arc<Self>, raft: openraft::Config, path: String) -> Result<(), Halt> {
        let charter = match self.store.identity().charter {
            Some(charter) => charter,
            None => self.form(&path).await?,
        };
        let formed = self.start_consensus(raft, charter).await?;
        refresh::keep(self, formed, path).await
    }

    async fn form(&self, path: &str) -> Result<Charter, Halt> {
        let (config, identity) = (&self.config, &self.store.identity());
        let (connections, mut told) = (contacts(config, &self.store.host, Some(identity)), Vec::new());
        loop {
            let answers = greet_all(config, &connections).await;
            let step =
                NodeSetup { config, identity, path }.step(&answers, GroupId(self.store.host.random()))?;
            *self.joining_group.lock() =
                if let Step::AskToJoin { group, .. } = step { Some(group) } else { None };
            let (waiting_for, pause) = match step {
                Step::AskToJoin { group, peer, node, waiting_for } if !config.join.is_empty() => {
                    let connections = connections
                        .iter()
                        .find(|connections| connections.peer == peer)
                        .expect("it has answered");
                    match self.ask_to_join(group, node, connections).await {
                        Ok(()) => (waiting_for, FORMATION_POLL),
                        Err(denial)
                            if matches!(
                                denial.kind(),
                                DenialKind::OutcomeUnknown | DenialKind::Unsettled | DenialKind::NotYet
                            ) =>
                        {
                            (format!("group {group} to take this node: {}", denial.why), JOIN_RETRY_DELAY)
                        }
                        Err(denial) => return Err(Refusal::Denied(denial.why).into()),
                    }
                }
                Step::WaitFor(waiting_for) | Step::AskToJoin { waiting_for, .. } => {
                    (waiting_for, FORMATION_POLL)
                }
                Step::Adopt(charter, roll) => return self.adopt(charter, roll).await,
            };
            if !told.contains(&waiting_for) {
                told.insert(0, waiting_for.clone());
                told.truncate(REMEMBERED_WAITS);
                self.store.events.emit(Event::Forming { waiting_for });
            }
            tokio::time::sleep(pause).await;
        }
    }

    async fn adopt(&self, charter: Charter, roll: Roll) -> Result<Charter, Halt> {
        let members = decode_membership(&roll.membership)?;
        let saved = (Some(charter.clone()), Some(roll).filter(|_| members.protocol() >= CHANGING_MEMBERS));
        self.store
            .run(|store| store.update_identity(|identity| (identity.charter, identity.roll) = saved))
            .await?;
        self.store.events.emit(Event::Formed { group: charter.group, names: members.names() });
        Ok(charter)
    }

    async fn start_consensus(
        self: &Arc<Self>,
        config: openraft::Config,
        charter: Charter,
    ) -> Result<Arc<Formed>, Halt> {
        let store = &self.store;
        let (founders, Identity { seed, vote, .. }) =
            (decode_membership(&charter.membership)?, store.identity());
        // Every first member writes the same first entry, so the group does not depend on its founder.
        // In a group that starts from a backup it follows the backup, and only those who have that do.
        let before = seed.map(|_| EntryId::new(0, 0));
        if founders.get_node(&self.id.0).is_some()
            && seed == charter.seed
            && vote.is_none()
            && store.engine.log_state().last == before
        {
            let id = EntryId { term: Term(0), vlsn: Vlsn::after(before.map(|id| id.vlsn)) };
            let first = Entry::new(id, EntryKind::Membership, charter.membership.clone());
            store.run(move |store| store.flush_through(store.engine.append(&first)?)).await?;
        }
        let address_book = AddressBook::new(charter.group, self.id, store.host.clone());
        address_book.learn(
            &self.config,
            &self.roll().map_or(Ok(founders), |roll| decode_membership(&roll.membership))?,
        );

        let links = Links { store: store.clone(), address_book: address_book.clone() };
        let (log, machine) = (LogStore::new(store.clone()), StateMachine::new(store.clone()));
        let raft =
            Runtime::scope(store.host.random(), Raft::new(self.id.0, config.into(), links, log, machine));
        let raft = raft.await.map_err(|fatal| Halt::Internal(format!("consensus did not start: {fatal}")))?;
        let (heard, detector, changing, learning) = Default::default();
        let formed = self
            .formed
            .get_or_init(|| Arc::new(Formed { raft, address_book, heard, detector, changing, learning }));
        let tasks = self.tasks();
        tasks.spawn("standing", status::follow(self.clone(), formed.clone()));
        tasks.spawn("upkeep", maintenance::run(self.clone(), formed.clone()));
        tasks.spawn("roster", reconciler::keep(self.clone(), formed.clone()));
        tasks.spawn("compare", consistency_check::run(self.clone(), formed.clone()));
        tasks.spawn("vigil", failure_detector::keep(self.clone(), formed.clone()));
        tasks.spawn("priorities", transfer::follow_priorities(self.clone(), formed.clone()));
        tasks.spawn("silence", failure_detector::detect_silence(self.clone(), formed.clone()));
        tasks.spawn("disk", step_down::when_disk_hangs(self.clone(), formed.clone()));
        tasks.spawn("answers", step_down::when_isolated(self.clone(), formed.clone()));
        tasks.spawn("scrub", rejoin::scrub(self.clone()));
        tasks.spawn("ailment", rejoin::stop_when_replaceable(self.clone(), formed.clone()));
        Ok(formed.clone())
    }
}
