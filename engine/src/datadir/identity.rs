//! The identity file: who a node is, and what it must know of its group even without its log.

use bytes::{BufMut, Bytes};
use matchpoint_vlsn::{EntryId, GroupId, NodeId, Term, Vlsn};

use crate::common::fault::Fault;
use crate::common::format_version::{MEMBERS_VERSION, PLAIN_VERSION};
use crate::disk::{Disk, DiskPath};
use crate::format::codec::{Decoded, Decoder, Encode, Malformed};
use crate::format::envelope;

pub(crate) const IDENTITY: &str = "identity";
const MAGIC: &envelope::Magic = b"MPTIDENT";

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
    /// The last entry of a log that the node deleted to make space for a restore. The node may have
    /// acknowledged that entry. So it votes as if it still had the log, and does not stand for election until
    /// it has as much again.
    pub shed: Option<EntryId>,
    /// Whether that log has yet to be deleted.
    pub is_shedding: bool,
    /// The last committed membership. A node that knows one never forms a new group. The field keeps
    /// the name under which it was released.
    pub roll: Option<CommittedMembership>,
    /// The new group that an operator has recovered from this one. The node then never takes part again.
    pub superseded_by: Option<GroupId>,
    /// While the log of a recovered group lacks its first entries: how far they move the revision.
    pub recovering: Option<u64>,
}

impl Identity {
    /// A node that is in no group yet.
    pub fn new(node: NodeId, name: String) -> Self {
        Self {
            node,
            name,
            charter: None,
            vote: None,
            seed: None,
            shed: None,
            is_shedding: false,
            roll: None,
            superseded_by: None,
            recovering: None,
        }
    }

    /// The identity of the directory on `disk`, if it can be read. Takes no lock.
    pub fn peek(disk: &dyn Disk) -> Option<Self> {
        Self::read(DiskPath { disk, path: IDENTITY }).ok().flatten()
    }

    pub(crate) fn read(disk_path: DiskPath) -> Result<Option<Self>, Fault> {
        envelope::read(disk_path, MAGIC, decode)
    }

    pub(crate) fn write(&self, disk_path: DiskPath) -> Result<(), Fault> {
        envelope::replace(disk_path, MAGIC, self.version(), &encode(self))
    }

    pub(crate) fn repair(&self, disk_path: DiskPath) -> Result<Option<Fault>, Fault> {
        envelope::repair(disk_path, MAGIC, self.version(), &encode(self))
    }

    fn superseded(&self) -> &[GroupId] {
        self.charter.as_ref().map_or(&[], |charter| &charter.superseded)
    }

    /// The oldest format that holds all of it.
    fn version(&self) -> u32 {
        let is_plain = self.roll.is_none()
            && self.superseded_by.is_none()
            && self.recovering.is_none()
            && self.superseded().is_empty();
        if is_plain { PLAIN_VERSION } else { MEMBERS_VERSION }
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
    /// The groups that it was recovered from, the latest first.
    pub superseded: Vec<GroupId>,
}

/// A fingerprint of the backup that a directory was made from. All members of a new group must have the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seed {
    pub revision: u64,
    pub checksum: u32,
}

/// A committed membership entry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CommittedMembership {
    pub vlsn: Vlsn,
    pub membership: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vote {
    pub term: Term,
    pub candidate: NodeId,
    /// Whether the candidate is known to have won.
    pub elected: bool,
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
    if identity.version() > PLAIN_VERSION {
        out.put_option(identity.roll.as_ref(), |out, saved| {
            out.put_varint(saved.vlsn.0);
            out.put_counted(&saved.membership);
        });
        out.put_option(identity.superseded_by, |out, group| out.put_u64_le(group.0));
        out.put_option(identity.recovering, |out, revisions| out.put_varint(revisions));
        out.put_varint(identity.superseded().len() as u64);
        identity.superseded().iter().for_each(|group| out.put_u64_le(group.0));
    }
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
    let (shed, is_shedding) = input.added(|input| Ok((input.option(Decoder::id)?, input.flag()?)))?;
    let committed = |input: &mut Decoder| {
        Ok(CommittedMembership {
            vlsn: Vlsn(input.varint()?),
            membership: Bytes::copy_from_slice(input.counted()?),
        })
    };
    let group = |input: &mut Decoder| input.u64().map(GroupId);
    let (roll, superseded_by, recovering, superseded) = input.added(|input| {
        Ok((
            input.option(committed)?,
            input.option(group)?,
            input.option(Decoder::varint)?,
            input.list(group)?,
        ))
    })?;
    let charter =
        charter.map(|(group, membership)| Charter { group, membership, seed: group_seed, superseded });
    Ok(Identity { node, name, charter, vote, seed, shed, is_shedding, roll, superseded_by, recovering })
}
