//! A member's start, which builds the parts of a [`Member`] and spawns their tasks.
//!
//! 1. Serve the peer port, so that other starting nodes get an answer.
//! 2. Check the directory against the settings and the peers, and open its log. [`Member::start`] returns
//!    here.
//! 3. In the background: found or join a group, unless the directory is in one. A node that has an
//!    [only copy](only_copy) goes no further than step 2.
//! 4. Start openraft, and the tasks of a formed group.

use std::sync::{Arc, OnceLock};

use futures_util::future::BoxFuture;
use matchpoint_engine::disk::Disk;
use matchpoint_engine::{Charter, DataDirectory, Engine, Identity};
use matchpoint_vlsn::NodeId;
use tokio::sync::mpsc;

use crate::config::Config;
use crate::election::Election;
use crate::election::disk_watch::EvaluationCounter;
use crate::feeder::Feeders;
use crate::feeder::backpressure::Backpressure;
use crate::member::{Formed, Member};
use crate::membership::addresses::update_address_book;
use crate::membership::discovery::{Discovery, contacts};
use crate::membership::identity_check::NodeSetup;
use crate::membership::only_copy;
use crate::membership::protocol::AgreedProtocol;
use crate::membership::{Membership, bootstrap};
use crate::network::Network;
use crate::raft::consensus::Consensus;
use crate::raft::local::LocalNode;
use crate::raft::members::decode_membership;
use crate::raft::read_index::ReadIndex;
use crate::raft::settings::raft_config;
use crate::raft::storage::Store;
use crate::repair::stopped::{Healed, StopReason, repair_or_give_up};
use crate::repair::{Repair, force_new_group, has_sources};
use crate::runtime::errors::{Halt, StartError};
use crate::runtime::events::{Event, Events};
use crate::runtime::host::{Host, Listener, blocking};
use crate::runtime::tasks::Tasks;
use crate::transport::address_book::AddressBook;
use crate::transport::forward::Call;
use crate::transport::hello::{Greeting, greet_all};
use crate::transport::side_channel::SideChannel;
use crate::{maintenance, server};

/// Forwarded calls and side channels beyond this many wait in their connections.
const MAX_QUEUED_CALLS: usize = 64;

/// What a member hands to the layer above.
pub struct Outputs {
    pub events: mpsc::Receiver<Event>,
    /// The writes that replicas forward to this node.
    pub calls: mpsc::Receiver<Call>,
    /// This node's end of each side channel that is opened to it.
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
        Box::pin(start(config, host, disk, listener))
    }
}

/// Repairs the directory of a node that damage has stopped, or else sets its files aside. It waits with no limit, and
/// answers the other members on `listener`. `None` if no member could ever help.
pub async fn repair_or_rejoin(
    config: &Config,
    host: &Arc<dyn Host>,
    disk: Arc<dyn Disk>,
    listener: Listener,
    stop: &StopReason,
) -> Result<Option<Healed>, StartError> {
    let serve = |tasks: &Tasks, unopened| server::spawn_unopened(tasks, listener, unopened);
    repair_or_give_up(config, host, disk, serve, stop).await
}

async fn start(
    config: Config,
    host: Arc<dyn Host>,
    disk: Arc<dyn Disk>,
    listener: Listener,
) -> Result<(Arc<Member>, Outputs), StartError> {
    let raft_config = raft_config(config.timers).map_err(|error| StartError::Timers(error.to_string()))?;
    let tasks = Tasks::default();
    let (calls, call_queue) = mpsc::channel(MAX_QUEUED_CALLS);
    let served = server::spawn(&tasks, listener, calls);
    let stop_unless_started = tasks.stop_on_drop();

    let path = disk.describe("");
    let (events, event_queue) = Events::channel();
    let (directory, identity, engine, answers) = open_directory(&config, &host, disk, &path, &events).await?;
    let store = Store::new(directory, identity, engine, host, tasks, events);
    store.start_background_work();

    let local = Arc::new(LocalNode::new(config, store.clone()));
    only_copy::start(&local, &answers, &path).await?;
    let backpressure = Arc::new(Backpressure::new(local.clone()));
    let repair = Arc::new(Repair::new(local.clone(), backpressure.clone()));
    let (read_index, rounds) = ReadIndex::new();
    let (side_channels, side_channel_queue) = mpsc::channel(MAX_QUEUED_CALLS);
    let member = Arc::new(Member {
        formed: OnceLock::new(),
        discovery: Arc::new(Discovery::new(
            local.clone(),
            repair.watch_damage(),
            repair.watch_beyond_repair(),
        )),
        protocol: AgreedProtocol::new(store),
        feeders: Arc::new(Feeders::new(local.clone())),
        evaluations: EvaluationCounter::default(),
        local: local.clone(),
        backpressure,
        repair,
        read_index,
        side_channels,
    });
    served.get_or_init(|| member.clone());
    stop_unless_started.disarm();

    let reader = member.clone();
    let consensus = move || reader.formed.get().map(|formed| formed.consensus.clone());
    member.tasks().spawn("read index", rounds.run(local, consensus));
    if !member.local.store.has_only_copy() {
        member.tasks().spawn("repair", member.repair.clone().repair_in_place());
        member.tasks().spawn("lost values", member.repair.clone().review_lost_values());
        let damaged = member.clone();
        let election = move || damaged.formed.get().map(|formed| formed.election.clone());
        let stuck = member.clone();
        let stops_puts = move || {
            stuck.is_held_up_by_damage() && stuck.feeders.shortages.full_members(stuck.id()) == [stuck.id()]
        };
        member.tasks().spawn("rejoin", member.repair.clone().stop_when_replaceable(election, stops_puts));
        member.tasks().spawn("membership", take_part(member.clone(), raft_config, path));
    }
    Ok((member, Outputs { events: event_queue, calls: call_queue, consultations: side_channel_queue }))
}

/// Locks the directory, checks that it belongs to this node and to the peers' group, and opens its log.
/// Also returns what the peers answered.
async fn open_directory(
    config: &Config,
    host: &Arc<dyn Host>,
    disk: Arc<dyn Disk>,
    path: &str,
    events: &Events,
) -> Result<(DataDirectory, Identity, Engine, Vec<Greeting>), StartError> {
    let fresh = Identity::new(NodeId(host.random()), config.name.clone());
    let check_peers = async |identity: &Identity| {
        let answers = greet_all(config, &contacts(config, host, Some(identity))).await;
        NodeSetup { config, identity, path }.check_peers(&answers).map(|()| answers)
    };
    // A new node asks its peers before it takes the lock, so that a refusal leaves no files behind.
    let looked_at = disk.clone();
    if !blocking(&**host, move || DataDirectory::is_used(&*looked_at)).await.map_err(Halt::Fault)? {
        check_peers(&fresh).await?;
    }
    let (mut directory, found) = blocking(&**host, move || DataDirectory::lock(disk)).await?;
    let is_new = found.is_none();
    let mut identity = found.unwrap_or(fresh);
    let mut answers = Vec::new();
    if !is_new {
        NodeSetup { config, identity: &identity, path }.check_settings()?;
        answers = match check_peers(&identity).await {
            Ok(answers) => answers,
            Err(halt) => {
                identity.superseded_by = halt.superseding_group();
                if identity.superseded_by.is_some() {
                    blocking(&**host, move || directory.save(&identity)).await.map_err(Halt::Fault)?;
                }
                return Err(halt.into());
            }
        };
    }

    let engine_config = config.engine.clone();
    let salt = host.random() as u32;
    let can_wait_for_repair = has_sources(config, &identity) && identity.recovering.is_none();
    let opened = blocking(&**host, move || {
        if is_new {
            directory.save(&identity)?;
        } else if identity.is_shedding {
            directory.remove_log()?;
        }
        let (engine, recovery) = Engine::open_damaged(directory.disk().clone(), engine_config, salt)?;
        if let Some(damage) = engine.damage().pop().filter(|_| !can_wait_for_repair) {
            return Err(damage.fault);
        }
        force_new_group::finish(&mut directory, &mut identity, &engine)?;
        if identity.is_shedding {
            identity.is_shedding = false;
            directory.save(&identity)?;
        }
        Ok((directory, identity, engine, recovery))
    });
    let (directory, identity, engine, recovery) = opened.await.map_err(Halt::Fault)?;
    events.emit(Event::Recovered {
        node: identity.node,
        revision: engine.view().applied().revision,
        recovery,
    });
    Ok((directory, identity, engine, answers))
}

/// Enters a group if the node is in none, starts consensus, and then keeps checking that the node belongs.
async fn take_part(member: Arc<Member>, raft_config: openraft::Config, path: String) -> Result<(), Halt> {
    let charter = match member.local.store.identity().charter {
        Some(charter) => charter,
        None => bootstrap::enter_group(&member.local, &member.discovery, &path).await?,
    };
    bootstrap::write_first_entry(&member.local, &charter).await?;
    member.repair.wait_for_unapplied_entries().await?;
    let formed = start_consensus(&member, raft_config, charter).await?;
    assert!(member.formed.get().is_none(), "consensus starts once");
    let formed = member.formed.get_or_init(|| formed);
    member.repair.attach(formed.consensus.clone());
    spawn_tasks(&member, formed);
    formed.membership.clone().refresh(path).await
}

async fn start_consensus(
    member: &Member,
    raft_config: openraft::Config,
    charter: Charter,
) -> Result<Formed, Halt> {
    let Member { local, feeders, discovery, repair, .. } = member;
    let known =
        local.store.committed_membership().map_or(charter.membership, |committed| committed.membership);
    let address_book = AddressBook::new(charter.group, local.id, local.host().clone());
    update_address_book(&address_book, &local.config, &decode_membership(&known)?);

    let network = Network { feeders: feeders.clone(), address_book: address_book.clone() };
    let consensus = Arc::new(Consensus::start(local, raft_config, address_book, network).await?);
    let membership =
        Arc::new(Membership::new(local.clone(), consensus.clone(), feeders.clone(), discovery.clone()));
    let election = Election::new(
        local.clone(),
        consensus.clone(),
        feeders.clone(),
        membership.clone(),
        repair.watch_damage(),
    );
    Ok(Formed { consensus, membership, election: Arc::new(election) })
}

fn spawn_tasks(member: &Member, formed: &Formed) {
    let Member { local, feeders, backpressure, repair, evaluations, .. } = member;
    let Formed { consensus, membership, election } = formed;
    let tasks = local.tasks();
    tasks.spawn("status", election.clone().track_status());
    tasks.spawn("maintenance", maintenance::run(local.store.clone(), consensus.clone(), feeders.clone()));
    tasks.spawn("reconciler", membership.clone().reconcile());
    tasks.spawn("consistency check", repair.clone().check_consistency(consensus.clone(), feeders.clone()));
    tasks.spawn("heartbeats", election.clone().send_heartbeats());
    tasks.spawn("election timer", election.clone().campaign());
    tasks.spawn("crash detector", election.clone().detect_crash());
    tasks.spawn("priorities", election.clone().follow_priorities());
    tasks.spawn("room watch", feeders.clone().watch_room(consensus.clone(), backpressure.clone()));
    tasks.spawn("relief", election.clone().seek_relief());
    tasks.spawn("silence detector", election.clone().detect_silence());
    if !matchpoint_engine::planted!(LeadWithHungDisk) {
        tasks.spawn("disk watch", election.clone().watch_disk(evaluations.clone()));
    }
    tasks.spawn("reply watch", election.clone().watch_replies());
    tasks.spawn("scrub", repair.clone().scrub());
}
