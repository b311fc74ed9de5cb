//! The `recover` command: turns the directory of a survivor into that of a new group of one, in place.
//!
//! A group that has lost its majority for good can never commit again. Going on from one survivor may lose
//! the latest writes, so only an operator does it, and the result is a group with a new id that the old
//! members cannot mistake for their own.
//!
//! 1. The identity file changes, in one step: a new group id, a new node id, and a term that no entry has.
//!    From then on nothing in the log can reach the old group.
//! 2. An entry of that term moves the revision and the horizon past all that the lost members may have shown
//!    to clients, so that no revision is used twice.
//! 3. A second entry makes the node the only member.
//!
//! After a crash, whoever opens the directory next calls [`finish`], which does the steps that are missing.

use std::sync::Arc;

use matchpoint_engine::disk::Disk;
use matchpoint_engine::{
    BatchBuilder, Bookmark, Charter, CommittedMembership, DataDirectory, Engine, Entry, EntryKind, Fault,
    Identity, OnlyCopy, Record, Vote,
};
use matchpoint_vlsn::{EntryId, GroupId, NodeId, Term, Vlsn};

use crate::config::Config;
use crate::config::peer::Peer;
use crate::config::protocol::{CHANGING_MEMBERS, PROTOCOL};
use crate::membership::addresses::locate;
use crate::proto::HelloReply;
use crate::raft::members::{
    MemberRecord, MembersExt, all_voters, decode_membership, encode_membership, saved_membership,
};
use crate::raft::types::Members;
use crate::runtime::errors::{Halt, StartError};
use crate::runtime::host::{Host, blocking};
use crate::transport::connections::PeerConnections;
use crate::transport::hello::{Greeting, greet_all, replies};

/// A charter lists at most this many earlier groups, whose members stop when they meet the new one.
const MAX_SUPERSEDED: usize = 8;
const APPLY_BYTES: usize = 4 << 20;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RecoveryError {
    #[error(transparent)]
    Start(#[from] StartError),
    #[error("the node in {0} has none of its group's data; recover another member, or restore a backup")]
    Empty(String),
    #[error(
        "the node in {0} is its group's only voter, so there is nothing to recover; start it with `serve`"
    )]
    Alone(String),
    #[error(
        "the group has not lost its quorum, since {0}; start this node with `serve`, or stop the others for good"
    )]
    NotLost(String),
    #[error(
        "{0} has been recovered from this group already; start this node with an empty directory and --join"
    )]
    Recovered(String),
    #[error(
        "{0} answers, and has more than this node; see with `status` whether its group lives, and if not, stop it and recover its directory"
    )]
    Behind(String),
}

impl From<Fault> for RecoveryError {
    fn from(fault: Fault) -> Self {
        StartError::Halt(Halt::Fault(fault)).into()
    }
}

/// Another member of the old group.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Missing {
    pub peer: Peer,
    /// Whether it is running. If so, its log is no longer than the survivor's.
    pub answers: bool,
}

/// A stopped member's directory, locked, with what a recovery would start from.
pub struct Survivor {
    pub name: String,
    pub group: GroupId,
    /// The last entry in its log. All that came after is lost.
    pub last: EntryId,
    /// The revision that it had applied.
    pub revision: u64,
    /// How many entries it has that it does not know to be committed. They are kept.
    pub unconfirmed: u64,
    pub others: Vec<Missing>,
    half_filled: Option<&'static str>,
    own: Peer,
    members: Members,
    directory: DataDirectory,
    identity: Identity,
    engine: Engine,
}

/// The new group.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Recovered {
    pub group: GroupId,
    pub revision: u64,
}

fn unapplied(engine: &Engine) -> std::ops::Range<Vlsn> {
    let after = |id: Option<EntryId>| Vlsn::after(id.map(|id| id.vlsn));
    after(engine.view().applied().entry)..after(engine.log_state().last)
}

/// Passes the entries that are not applied to `visit`, some at a time.
fn read_unapplied(
    engine: &Engine,
    mut visit: impl FnMut(&[Entry]) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let mut wanted = unapplied(engine);
    let mut bookmark = Bookmark::default();
    while !wanted.is_empty() {
        let entries = engine.read(wanted.clone(), APPLY_BYTES, &mut bookmark)?;
        let last =
            entries.last().ok_or_else(|| Fault::Integrity(format!("the log lacks VLSN {}", wanted.start)))?;
        wanted.start = last.id.vlsn.next();
        visit(&entries)?;
    }
    Ok(())
}

/// The newest membership that the directory knows, committed or not.
fn newest_members(identity: &Identity, engine: &Engine) -> Result<Option<Members>, Fault> {
    let applied = engine.view().applied().membership.clone();
    let mut known = Vec::from_iter(saved_membership(identity));
    known.extend(applied.map(|(id, membership)| CommittedMembership { vlsn: id.vlsn, membership }));
    read_unapplied(engine, |entries| {
        let changes = entries.iter().filter(|entry| entry.kind == EntryKind::Membership);
        known.extend(
            changes
                .map(|entry| CommittedMembership { vlsn: entry.id.vlsn, membership: entry.payload.clone() }),
        );
        Ok(())
    })?;
    known
        .into_iter()
        .max_by_key(|entry| entry.vlsn)
        .map(|entry| decode_membership(&entry.membership))
        .transpose()
}

/// Why a log that ends at `last` is known to be no more than a stage on the way to the group's.
fn why_half_filled(
    identity: &Identity,
    members: &Members,
    last: EntryId,
    is_restoring: bool,
) -> Option<&'static str> {
    let is_read_replica = members.get_node(&identity.node.0).is_some_and(|record| record.is_read_replica);
    let has_its_role = members.votes(identity.node) || is_read_replica;
    let lacks_admission = identity.roll.as_ref().is_some_and(|saved| saved.vlsn > last.vlsn);
    if Some(last) < identity.shed {
        Some("it deleted its log to make room for a restore, and has not got as much again")
    } else if is_restoring {
        Some("it was so far behind that it was receiving a network restore")
    } else if lacks_admission || !has_its_role {
        Some("it was joining its group, and had not caught up")
    } else {
        None
    }
}

impl Survivor {
    /// Opens the directory as a start would, and asks the other members whether they are really lost.
    pub async fn examine(host: Arc<dyn Host>, disk: Arc<dyn Disk>) -> Result<Self, RecoveryError> {
        let path = disk.describe("");
        let salt = host.random() as u32;
        let mut survivor = blocking(&*host, move || Self::open(disk, salt, path)).await?;
        survivor.look_for_others(&host).await?;
        Ok(survivor)
    }

    /// Refuses if the group lives, or has a better survivor. Call it again if time has passed since the last
    /// look.
    pub async fn look_for_others(&mut self, host: &Arc<dyn Host>) -> Result<(), RecoveryError> {
        let config = Config::alone(self.own.clone());
        let group = self.group;
        let connections: Vec<_> =
            locate(&config, &self.members).into_iter().map(|peer| PeerConnections::new(host, peer)).collect();
        let answers = greet_all(&config, &connections).await;
        let supersedes = |reply: &&HelloReply| {
            reply.decoded_charter().is_some_and(|charter| charter.superseded.contains(&group))
        };
        if let Some(reply) = replies(&answers).find(supersedes) {
            return Err(RecoveryError::Recovered(reply.name.escape_debug().to_string()));
        }
        // Members that were added after this node's last entry need not be greeted: any peer that knows of
        // them is ahead of this node, and that is reason enough to refuse.
        let in_group = replies(&answers).filter(|reply| reply.group() == Some(group));
        let has_more = |reply: &&HelloReply| {
            reply.last.map(EntryId::from) > Some(self.last)
                || reply.committed_members().is_some_and(|(entry, _)| entry.vlsn > self.last.vlsn)
        };
        let counts = |node: NodeId| {
            node == self.identity.node
                || in_group.clone().any(|reply| reply.node == node.0 && !reply.needs_repair)
        };
        if let Some(master) = in_group.clone().find(|reply| reply.is_master) {
            return Err(RecoveryError::NotLost(format!("{} is its master", master.name.escape_debug())));
        } else if self.members.has_quorum(counts) && self.identity.superseded_by.is_none() {
            return Err(RecoveryError::NotLost("this node and those that answer are a majority".into()));
        } else if let Some(better) = in_group.clone().find(has_more) {
            return Err(RecoveryError::Behind(better.name.escape_debug().to_string()));
        }
        let describe = |(peer, reply): &Greeting| Missing {
            peer: peer.clone(),
            answers: reply.as_ref().is_ok_and(|reply| reply.group() == Some(group)),
        };
        self.others = answers.iter().map(describe).collect();
        Ok(())
    }

    /// Why the node is known to have only a part of its group's data, if it is.
    pub fn half_filled(&self) -> Option<&'static str> {
        self.half_filled
    }

    /// Whether every old member runs a release that stops when it meets the new group.
    pub fn fences_all(&self) -> bool {
        self.members.protocol() >= CHANGING_MEMBERS
    }

    fn open(disk: Arc<dyn Disk>, salt: u32, path: String) -> Result<Self, RecoveryError> {
        let (mut directory, mut identity) = DataDirectory::lock_existing(disk).map_err(StartError::from)?;
        let empty = || RecoveryError::Empty(path.clone());
        identity.charter.as_ref().filter(|_| !identity.is_shedding).ok_or_else(empty)?;
        let (engine, _) = Engine::open(directory.disk().clone(), Default::default(), salt)?;
        finish(&mut directory, &mut identity, &engine)?;
        let (members, last) =
            newest_members(&identity, &engine)?.zip(engine.log_state().last).ok_or_else(empty)?;
        if members.is_sole_voter(identity.node) {
            return Err(RecoveryError::Alone(path));
        }
        let is_restoring = directory.has_unfinished_restore()?;
        let name = identity.name.clone();
        let unapplied = unapplied(&engine);
        let address =
            members.named(&name).next().map(|(_, record)| record.address.clone()).unwrap_or_default();
        Ok(Self {
            half_filled: why_half_filled(&identity, &members, last, is_restoring),
            own: Peer { name: name.clone(), address },
            name,
            group: identity.charter.as_ref().ok_or_else(empty)?.group,
            last,
            revision: engine.view().applied().revision,
            unconfirmed: unapplied.end.0 - unapplied.start.0,
            others: Vec::new(),
            directory,
            identity,
            engine,
            members,
        })
    }

    /// Moves the revision forward by `advance`. Waits for the disk.
    pub fn recover(self, host: &dyn Host, advance: u64) -> Result<Recovered, Fault> {
        let Self { own, last, group: old_group, mut directory, identity: old, engine, .. } = self;
        let group = GroupId(host.random());
        let node = NodeId(host.random().max(1));
        let term = Term(last.term.max(old.vote.map_or(last.term, |vote| vote.term)).0 + 1);
        let earlier = old.charter.into_iter().flat_map(|charter| charter.superseded);
        let charter = Charter {
            group,
            membership: encode_membership(&all_voters([(node.0, MemberRecord::new(own, PROTOCOL))].into())),
            seed: None,
            superseded: [old_group].into_iter().chain(earlier).take(MAX_SUPERSEDED).collect(),
        };
        let mut identity = Identity {
            charter: Some(charter),
            vote: Some(Vote { term, candidate: node, elected: false }),
            recovering: Some(advance),
            ..Identity::new(node, old.name)
        };
        engine.abandon_restore()?;
        directory.save(&identity)?;
        finish(&mut directory, &mut identity, &engine)?;
        engine.close()?;
        Ok(Recovered { group, revision: engine.view().applied().revision })
    }
}

/// Logs the first entries of a recovered group, if the identity says that they may be missing. Waits for the
/// disk.
pub(crate) fn finish(
    directory: &mut DataDirectory,
    identity: &mut Identity,
    engine: &Engine,
) -> Result<(), Fault> {
    let Identity { recovering: Some(advance), charter: Some(charter), vote: Some(Vote { term, .. }), .. } =
        identity.clone()
    else {
        return Ok(());
    };
    loop {
        read_unapplied(engine, |entries| engine.apply(entries).map(drop))?;
        let applied = engine.view().applied().clone();
        let (kind, payload) =
            if let Some((id, membership)) = applied.membership.filter(|(id, _)| id.term == term) {
                identity.roll = Some(CommittedMembership { vlsn: id.vlsn, membership });
                identity.recovering = None;
                OnlyCopy::unmark(&**directory.disk())?;
                return directory.save(identity);
            } else if applied.entry.is_some_and(|id| id.term == term) {
                (EntryKind::Membership, charter.membership.clone())
            } else {
                let mut batch = BatchBuilder::new(applied.batch + 1, applied.time_ms);
                let revision = applied.revision + advance;
                batch.push(Record::Revision { revision });
                batch.push(Record::Horizon { revision, time_ms: applied.horizon_time_ms });
                (EntryKind::Batch, batch.finish())
            };
        let id = EntryId { term, vlsn: unapplied(engine).end };
        engine.sync_through(engine.append(&Entry::new(id, kind, payload))?)?;
    }
}

#[cfg(test)]
mod tests;
