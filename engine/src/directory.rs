//! The data directory's lock and identity file.

use std::io;
use std::sync::Arc;

use bytes::{BufMut, Bytes};
use matchpoint_vlsn::{EntryId, GroupId, NodeId, Term};

use crate::codec::{Decoded, Decoder, Encode, Malformed};
use crate::disk::ballast::BALLAST;
use crate::disk::{Disk, Place};
use crate::log::{self, LOG, manifest_path};
use crate::snapshot::INCOMING;
use crate::{Fault, Seed, sidecar};

const IDENTITY: &str = "identity";
const LOCK: &str = "lock";
/// Where a node that rejoins keeps the identity and the log that it had.
pub(crate) const SET_ASIDE: &str = "damaged";
const MAGIC: &sidecar::Magic = b"MPTIDENT";

/// Who a node is. It lives beside the log, not in it, so that it can outlast the log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub node: NodeId,
    pub name: String,
    /// Absent until the group has formed.
    pub charter: Option<Charter>,
    pub vote: Option<Vote>,
    /// The backup that the directory was made from, if it was.
    pub seed: Option<Seed>,
    /// The last entry of a log that the node gave up to make room for a restore. It votes as if it
    /// still had that log, and does not stand for election until it has as much again.
    pub shed: Option<EntryId>,
    /// Whether that log has yet to be deleted.
    pub is_shedding: bool,
}

impl Identity {
    /// A node that is in no group yet.
    pub fn new(node: NodeId, name: String) -> Self {
        Self { node, name, charter: None, vote: None, seed: None, shed: None, is_shedding: false }
    }
}

/// What the first members agreed on when their group formed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Charter {
    pub group: GroupId,
    /// The payload of the first membership entry.
    pub membership: Bytes,
    /// The backup that the group started from, if it did.
    pub seed: Option<Seed>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vote {
    pub term: Term,
    pub candidate: NodeId,
    /// Whether the candidate is known to have won.
    pub elected: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum DirectoryError {
    #[error(
        "data directory {0} is locked by a running process; stop that node first, or use another directory"
    )]
    Locked(String),
    #[error(
        "{path} is not a Matchpoint data directory, and it holds {stranger:?}; \
         use an empty directory or the one that this node created"
    )]
    Foreign { path: String, stranger: String },
    #[error("{0} holds no Matchpoint data; give the directory that a node ran with as --data-dir")]
    Empty(String),
    #[error("data directory {path} has lost its {part}")]
    Incomplete { path: String, part: &'static str },
    #[error(transparent)]
    Fault(#[from] Fault),
}

/// A data directory that this process alone holds.
pub struct DataDirectory {
    disk: Arc<dyn Disk>,
    _lock: Box<dyn Send + Sync>,
}

impl DataDirectory {
    /// Locks the directory, creating it if need be. The identity is absent in a new one.
    pub fn lock(disk: Arc<dyn Disk>) -> Result<(Self, Option<Identity>), DirectoryError> {
        let directory = Self::claim(disk)?;
        let (disk, place) = (&*directory.disk, directory.place(IDENTITY));
        let incomplete = |part| Err(DirectoryError::Incomplete { path: disk.describe(""), part });
        let identity = sidecar::read(place, MAGIC, decode)?;
        let has_log = log::exists(disk, LOG)?;
        let needs_log = identity.as_ref().is_some_and(|identity| {
            !identity.is_shedding && (identity.charter.is_some() || identity.seed.is_some())
        });
        if identity.is_none() && has_log {
            return incomplete("identity file");
        } else if needs_log && !has_log && !log::exists(disk, INCOMING)? {
            return incomplete("log");
        }
        // A killed process may have left a vote that is renamed into place but not yet durable.
        place.sync_parent()?;
        Ok((directory, identity))
    }

    /// Locks the directory, whatever state its files are in.
    pub fn claim(disk: Arc<dyn Disk>) -> Result<Self, DirectoryError> {
        let (root, path) = (Place { disk: &*disk, path: "" }, disk.describe(""));
        let names = root.list()?;
        if !names.iter().any(|name| name == IDENTITY) {
            let was_a_node = log::exists(&*disk, LOG).unwrap_or(false)
                || names.iter().any(|name| name == SET_ASIDE || name == BALLAST);
            if let Some(stranger) = names.into_iter().find(|name| !may_precede_identity(name, was_a_node)) {
                return Err(DirectoryError::Foreign { path, stranger });
            }
            disk.create_directory("").map_err(root.failed("create"))?;
        }
        let lock = disk.lock(LOCK).map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => DirectoryError::Locked(path.clone()),
            _ => root.failed("lock")(error).into(),
        })?;
        Ok(Self { disk, _lock: lock })
    }

    fn place<'a>(&'a self, path: &'a str) -> Place<'a> {
        Place { disk: &*self.disk, path }
    }

    /// The identity, if it can be read.
    pub fn identity(&self) -> Option<Identity> {
        sidecar::read(self.place(IDENTITY), MAGIC, decode).ok().flatten()
    }

    /// Moves the identity and the log out of the way, in place of any that were set aside before, so
    /// that the next start is a new node's. Returns where they are. A crash leaves a directory that
    /// is as it was, incomplete or new.
    pub fn set_aside(&self) -> Result<String, Fault> {
        self.disk.create_directory(SET_ASIDE).map_err(self.place(SET_ASIDE).failed("create"))?;
        self.place(&manifest_path(INCOMING)).remove()?;
        // The log goes first: an identity without one is incomplete, whatever else is damaged.
        for name in [LOG, IDENTITY] {
            if self.place(name).exists()? {
                let aside = format!("{SET_ASIDE}/{name}");
                self.place(&aside).remove()?;
                self.place(name).rename(&aside)?;
            }
        }
        Ok(self.disk.describe(SET_ASIDE))
    }

    /// Deletes the log of an identity that is shedding it.
    pub fn remove_log(&self) -> Result<(), Fault> {
        self.place(&manifest_path(LOG)).remove()?;
        self.place(LOG).remove()
    }

    /// Whether a node has already made the directory its own. Changes nothing.
    pub fn is_used(disk: &dyn Disk) -> Result<bool, Fault> {
        Ok(Place { disk, path: "" }.list()?.iter().any(|name| name == IDENTITY))
    }

    /// Locks a directory that a node has already used.
    pub fn lock_existing(disk: Arc<dyn Disk>) -> Result<(Self, Identity), DirectoryError> {
        let empty = DirectoryError::Empty(disk.describe(""));
        if !Self::is_used(&*disk)? {
            return Err(empty);
        }
        let (directory, identity) = Self::lock(disk)?;
        Ok((directory, identity.ok_or(empty)?))
    }

    pub fn disk(&self) -> &Arc<dyn Disk> {
        &self.disk
    }

    /// Stores `identity` if the file does not hold it, and says what was wrong with the file.
    pub fn mend(&mut self, identity: &Identity) -> Result<Option<Fault>, Fault> {
        sidecar::mend(self.place(IDENTITY), MAGIC, &encode(identity))
    }

    /// Stores `identity` durably.
    pub fn save(&mut self, identity: &Identity) -> Result<(), Fault> {
        sidecar::replace(Place { disk: &*self.disk, path: IDENTITY }, MAGIC, &encode(identity))
    }
}

/// An empty volume is not always an empty directory, and a first start may have been cut short.
fn may_precede_identity(name: &str, was_a_node: bool) -> bool {
    matches!(name, LOCK | "identity.new" | "lost+found" | ".DS_Store" | ".gitkeep" | ".keep")
        || (was_a_node
            && matches!(
                name,
                LOG | SET_ASIDE | INCOMING | BALLAST | "replaced" | "journal" | "journal.damaged"
            ))
}

fn encode(identity: &Identity) -> Vec<u8> {
    let mut out = Vec::new();
    out.put_u64_le(identity.node.0);
    out.put_counted(identity.name.as_bytes());
    out.put_option(identity.charter.as_ref(), |out, charter| {
        out.put_u64_le(charter.group.0);
        out.put_counted(&charter.membership);
    });
    out.put_option(identity.vote, |out, vote| {
        out.put_u64_le(vote.term.0);
        out.put_u64_le(vote.candidate.0);
        out.put_u8(vote.elected.into());
    });
    for seed in [identity.seed, identity.charter.as_ref().and_then(|charter| charter.seed)] {
        out.put_option(seed, |out, seed| {
            out.put_varint(seed.revision);
            out.put_u32_le(seed.checksum);
        });
    }
    out.put_option(identity.shed, Encode::put_id);
    out.put_u8(identity.is_shedding.into());
    out
}

fn decode(input: &mut Decoder) -> Decoded<Identity> {
    let node = NodeId(input.u64()?);
    let name = str::from_utf8(input.counted()?).map_err(|_| Malformed("the name is not UTF-8"))?.into();
    let charter =
        input.option(|input| Ok((GroupId(input.u64()?), Bytes::copy_from_slice(input.counted()?))))?;
    let vote = input.option(|input| {
        Ok(Vote { term: Term(input.u64()?), candidate: NodeId(input.u64()?), elected: input.flag()? })
    })?;
    let seed = |input: &mut Decoder| {
        input.option(|input| Ok(Seed { revision: input.varint()?, checksum: input.u32()? }))
    };
    let (seed, group_seed) = (input.added(seed)?, input.added(seed)?);
    let charter = charter.map(|(group, membership)| Charter { group, membership, seed: group_seed });
    let (shed, is_shedding) = input.added(|input| Ok((input.option(Decoder::id)?, input.flag()?)))?;
    Ok(Identity { node, name, charter, vote, seed, shed, is_shedding })
}
