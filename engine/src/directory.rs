//! The data directory's lock and identity file.

use std::io;
use std::sync::Arc;

use bytes::{BufMut, Bytes};
use matchpoint_vlsn::{GroupId, NodeId, Term};

use crate::codec::{Decoded, Decoder, Encode, Malformed};
use crate::disk::{Disk, Place};
use crate::{Fault, log, sidecar};

const IDENTITY: &str = "identity";
const LOCK: &str = "lock";
const MAGIC: &sidecar::Magic = b"MPTIDENT";

/// Who a node is. It lives beside the log, not in it, so that it can outlast the log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub node: NodeId,
    pub name: String,
    /// Absent until the group has formed.
    pub charter: Option<Charter>,
    pub vote: Option<Vote>,
}

/// What the first members agreed on when their group formed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Charter {
    pub group: GroupId,
    /// The payload of the membership entry at VLSN 0.
    pub membership: Bytes,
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
    #[error(
        "data directory {path} has lost its {part}; put it back, because a node that has forgotten \
         its log or its votes cannot safely return to its group"
    )]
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
        let root = Place { disk: &*disk, path: "" };
        let path = disk.describe("");
        let names = root.list()?;
        if !names.iter().any(|name| name == IDENTITY) {
            if log::exists(&*disk).unwrap_or(false) {
                return Err(DirectoryError::Incomplete { path, part: "identity file" });
            }
            if let Some(stranger) = names.into_iter().find(|name| !may_precede_identity(name)) {
                return Err(DirectoryError::Foreign { path, stranger });
            }
            disk.create_directory("").map_err(root.failed("create"))?;
        }
        let lock = disk.lock(LOCK).map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => DirectoryError::Locked(path.clone()),
            _ => root.failed("lock")(error).into(),
        })?;
        let place = Place { path: IDENTITY, ..root };
        let identity = sidecar::read(place, MAGIC, decode)?;
        if identity.as_ref().is_some_and(|identity| identity.charter.is_some()) && !log::exists(&*disk)? {
            return Err(DirectoryError::Incomplete { path, part: "log" });
        }
        // A killed process may have left a vote that is renamed into place but not yet durable.
        place.sync_parent()?;
        Ok((Self { disk, _lock: lock }, identity))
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

    /// Stores `identity` durably.
    pub fn save(&mut self, identity: &Identity) -> Result<(), Fault> {
        sidecar::replace(Place { disk: &*self.disk, path: IDENTITY }, MAGIC, &encode(identity))
    }
}

/// An empty volume is not always an empty directory, and a first start may have been cut short.
fn may_precede_identity(name: &str) -> bool {
    matches!(name, LOCK | "identity.new" | "lost+found" | ".DS_Store" | ".gitkeep" | ".keep")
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
    out
}

fn decode(input: &mut Decoder) -> Decoded<Identity> {
    Ok(Identity {
        node: NodeId(input.u64()?),
        name: str::from_utf8(input.counted()?).map_err(|_| Malformed("the name is not UTF-8"))?.into(),
        charter: input.option(|input| {
            Ok(Charter { group: GroupId(input.u64()?), membership: Bytes::copy_from_slice(input.counted()?) })
        })?,
        vote: input.option(|input| {
            Ok(Vote { term: Term(input.u64()?), candidate: NodeId(input.u64()?), elected: input.flag()? })
        })?,
    })
}
