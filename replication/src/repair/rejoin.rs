//! The last resort: a node gives up data that is beyond repair, and joins again as a new node. It does so only
//! when that loses nothing.
//!
//! A damaged log may still hold the only readable copy of some committed entry. Every committed entry is on a
//! majority, so if the other members are a majority by themselves, one of them has each entry and this node's
//! copy can go. Until then the node keeps its files.
//!
//! A running node [stops](super::running) once its [vouches](super::vouches) suffice. Then, or if it cannot
//! start, [`Rejoin`] sets its files aside. The master's reconciler then admits the new id.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::disk::Disk;
use matchpoint_engine::{DataDirectory, Identity, Mark, OnlyCopy};
use matchpoint_vlsn::{GroupId, NodeId, Vlsn};
use tokio::time::{Instant, sleep};

use crate::config::Config;
use crate::membership::addresses::locate;
use crate::membership::discovery::contacts;
use crate::membership::identity_check::NodeSetup;
use crate::raft::members::{MembersExt, decode_membership, saved_membership};
use crate::repair::has_sources;
use crate::repair::sound_copy::Sources;
use crate::repair::vouches::Vouches;
use crate::runtime::errors::{Halt, StartError};
use crate::runtime::host::{Host, blocking};
use crate::transport::connections::PeerConnections;
use crate::transport::hello::{Greeting, greet_all, replies};

pub(super) const POLL: Duration = Duration::from_millis(250);
const REMINDER_INTERVAL: Duration = Duration::from_secs(60);

/// Whether the other members, once they all run, could do without this node's data.
pub async fn can_be_healed(config: &Config, host: &dyn Host, disk: Arc<dyn Disk>) -> bool {
    let identity = blocking(host, move || Identity::peek(&*disk)).await;
    let is_given_others = config.peers.len() > 2 || !config.join.is_empty();
    match identity
        .as_ref()
        .and_then(saved_membership)
        .and_then(|committed| decode_membership(&committed.membership).ok())
    {
        None => is_given_others,
        // The saved membership may be from before the group had finished growing.
        Some(members) if is_given_others => members.names().len() > 1,
        Some(members) => members.has_quorum(|node| members.named(&config.name).all(|(own, _)| own != node)),
    }
}

/// The text that says why a node cannot be healed yet. `None` if it was given within [`REMINDER_INTERVAL`].
pub(super) fn remind(last: &mut Option<Instant>, reason: &str, meanwhile: &str) -> Option<String> {
    last.is_none_or(|at| at.elapsed() >= REMINDER_INTERVAL).then(|| {
        *last = Some(Instant::now());
        format!("{reason}; no healthy majority is there to heal from, so {meanwhile}")
    })
}

/// Sets aside the data of a node that has stopped for `reason`, so that it starts again as a new one.
/// It first waits, with no limit, for a healthy group. Returns where the files are.
pub async fn heal(
    config: &Config,
    host: &Arc<dyn Host>,
    disk: Arc<dyn Disk>,
    reason: &str,
) -> Result<String, StartError> {
    let mut rejoin = Rejoin::begin(config, host, disk, reason).await?;
    while !rejoin.is_replaceable().await? {
        sleep(POLL).await;
    }
    rejoin.set_aside().await
}

/// A stopped node's watch for the moment at which it may set its files aside. It holds the directory's lock.
pub(super) struct Rejoin<'a> {
    config: &'a Config,
    host: &'a Arc<dyn Host>,
    reason: &'a str,
    path: String,
    directory: DataDirectory,
    /// Absent if it cannot be read.
    identity: Option<Identity>,
    new_identity: Identity,
    connections: Vec<PeerConnections>,
    /// The newest membership that `connections` follows.
    newest: Option<Vlsn>,
    /// What they said when they were last asked.
    answers: Vec<Greeting>,
    vouches: Vouches,
    started: Instant,
    reminded: Option<Instant>,
}

impl<'a> Rejoin<'a> {
    pub async fn begin(
        config: &'a Config,
        host: &'a Arc<dyn Host>,
        disk: Arc<dyn Disk>,
        reason: &'a str,
    ) -> Result<Self, StartError> {
        let path = disk.describe("");
        // Another history must neither repair the only copy of some entries, nor be repaired from it.
        let looked_at = disk.clone();
        blocking(&**host, move || OnlyCopy::refuse_to_discard(&*looked_at)).await.map_err(Halt::Fault)?;
        let claim = move || DataDirectory::claim(disk).map(|directory| (directory.identity(), directory));
        let (identity, directory) = blocking(&**host, claim).await?;
        let mut new_identity = Identity::new(NodeId(host.random()), config.name.clone());
        new_identity.roll = identity.as_ref().and_then(|identity| identity.roll.clone());
        let own = NodeSetup { config, identity: identity.as_ref().unwrap_or(&new_identity), path: &path };
        own.check_settings()?;
        Ok(Self {
            connections: contacts(config, host, Some(own.identity)),
            config,
            host,
            reason,
            path,
            directory,
            identity,
            new_identity,
            newest: None,
            answers: Vec::new(),
            vouches: Vouches::default(),
            started: Instant::now(),
            reminded: None,
        })
    }

    pub fn identity(&self) -> Option<&Identity> {
        self.identity.as_ref()
    }

    pub fn answers(&self) -> &[Greeting] {
        &self.answers
    }

    /// The members that the node has heard of so far. `None` if it could not ask them for copies.
    pub fn sources(&self) -> Option<Sources> {
        let identity = self.identity().filter(|identity| has_sources(self.config, identity))?;
        Some(Sources::new(self.config, identity.charter.as_ref()?.group, self.connections.clone()))
    }

    /// Asks the members once whether they can do without this node's data. If they long cannot, says so.
    pub async fn is_replaceable(&mut self) -> Result<bool, StartError> {
        let Self { config, host, .. } = *self;
        let identity = self.identity.as_ref().unwrap_or(&self.new_identity);
        let own = NodeSetup { config, identity, path: &self.path };
        let group = identity.charter.as_ref().map(|charter| charter.group);
        let greeted = self.connections.clone();
        let answers = greet_all(config, &greeted).await;
        if group.is_some() {
            own.check_peers(&answers)?;
        }
        let mut led = None;
        for reply in replies(&answers) {
            let Some((charter, (committed, members))) =
                reply.decoded_charter().zip(reply.committed_members())
            else {
                continue;
            };
            if !group.map_or_else(|| own.is_meant_for(&charter, &members), |group| group == charter.group) {
                continue;
            }
            if reply.is_master {
                led = reply.members().map(|members| (charter.group, members));
            }
            // The majority may be of members that this node has yet to hear of.
            if Some(committed.vlsn) > self.newest {
                self.newest = Some(committed.vlsn);
                self.connections.retain(|connections| config.join.contains(&connections.peer.name));
                self.connections.extend(
                    locate(config, &members).into_iter().map(|peer| PeerConnections::new(host, peer)),
                );
            }
        }
        let (led_group, members) = led.unzip();
        let sources = Sources::new(config, led_group.unwrap_or(GroupId(0)), greeted);
        let is_replaceable = self.vouches.suffice(&**host, &sources, members.as_ref(), None, &answers).await;
        // The others may be in the middle of an election.
        if self.started.elapsed() > 4 * config.timers.lease && !self.vouches.are_checking() {
            let meanwhile = "this node serves nothing and gives up nothing; start the other members, and if they are all \
                 damaged too, see `matchpoint salvage`, or restore a backup";
            if let Some(text) = remind(&mut self.reminded, self.reason, meanwhile) {
                tracing::error!(mark = Mark::DamageUnrepaired.name(), "damage: {text}");
            }
        }
        self.answers = answers;
        Ok(is_replaceable)
    }

    /// Sets only the log aside. `successor` has the node's id. Returns where the log is.
    pub async fn set_log_aside(self, successor: Identity) -> Result<String, StartError> {
        let Self { host, directory, identity, .. } = self;
        let identity = identity.filter(|own| own.node == successor.node).expect("the node keeps its id");
        let set_aside = move || directory.set_aside_with_successor(&identity, &successor);
        Ok(blocking(&**host, set_aside).await.map_err(Halt::Fault)?)
    }

    /// Returns where the files are.
    pub async fn set_aside(self) -> Result<String, StartError> {
        let Self { host, directory, identity, new_identity, .. } = self;
        let set_aside = move || match identity.filter(|_| new_identity.roll.is_some()) {
            Some(identity) => directory.set_aside_with_successor(&identity, &new_identity),
            None => directory.set_aside(),
        };
        Ok(blocking(&**host, set_aside).await.map_err(Halt::Fault)?)
    }
}
