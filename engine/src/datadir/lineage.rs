//! The two small files with which a group notices, and remembers, that its history has forked.
//!
//! A node that starts from an old copy of its directory has forgotten what it acknowledged, and may help to
//! elect a master that lacks committed entries. Neither file is needed to open a log.

use bytes::BufMut;
use matchpoint_syncup::Stamps;
use matchpoint_vlsn::{NodeId, Term};

use crate::common::fault::Fault;
use crate::common::format_version::PLAIN_VERSION;
use crate::disk::{Disk, DiskPath};
use crate::format::codec::{Decoded, Decoder, Encode};
use crate::format::envelope;

pub(super) const LINEAGE: &str = "lineage";
const LINEAGE_MAGIC: &envelope::Magic = b"MPTLINEA";
const ONLY_COPY: &str = "only-copy";
const ONLY_COPY_MAGIC: &envelope::Magic = b"MPTONLYC";

/// What a node has learned of its group's masters, and of entries that one of them lacked.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Lineage {
    pub stamps: Stamps,
    /// The other members that are known to hold an only copy.
    pub only_copies: Vec<OnlyCopy>,
}

/// A member holds committed entries that its group's master lacks.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct OnlyCopy {
    pub node: NodeId,
    pub name: String,
    /// Which entries those are, in words.
    pub entries: String,
}

fn text(input: &mut Decoder) -> Decoded<String> {
    Ok(String::from_utf8_lossy(input.counted()?).into_owned())
}

impl Lineage {
    /// Empty if the file is missing, is damaged or is another node's. The other members then supply it again.
    pub fn read(disk: &dyn Disk, node: NodeId) -> Self {
        let found = envelope::read(DiskPath { disk, path: LINEAGE }, LINEAGE_MAGIC, |input| {
            let owner = NodeId(input.u64()?);
            let stamps = input.list(|input| Ok((Term(input.varint()?), input.u64()?)))?;
            let only_copies = input.list(|input| {
                Ok(OnlyCopy { node: NodeId(input.u64()?), name: text(input)?, entries: text(input)? })
            })?;
            Ok((owner, Self { stamps: stamps.into_iter().collect(), only_copies }))
        });
        found.ok().flatten().filter(|(owner, _)| *owner == node).map(|(_, found)| found).unwrap_or_default()
    }

    /// Waits for the disk.
    pub fn save(&self, disk: &dyn Disk, node: NodeId) -> Result<(), Fault> {
        let mut body = Vec::new();
        body.put_u64_le(node.0);
        body.put_list(self.stamps.iter(), |out, (term, stamp)| {
            out.put_varint(term.0);
            out.put_u64_le(stamp);
        });
        body.put_list(self.only_copies.iter(), |out, only_copy| {
            out.put_u64_le(only_copy.node.0);
            out.put_counted(only_copy.name.as_bytes());
            out.put_counted(only_copy.entries.as_bytes());
        });
        envelope::replace(DiskPath { disk, path: LINEAGE }, LINEAGE_MAGIC, PLAIN_VERSION, &body)
    }
}

impl OnlyCopy {
    /// The entries of which the directory has the only copy, if it has been marked so. A damaged mark counts.
    pub fn held_in(disk: &dyn Disk) -> Result<Option<String>, Fault> {
        let disk_path = DiskPath { disk, path: ONLY_COPY };
        let read = || envelope::read(disk_path, ONLY_COPY_MAGIC, text).ok().flatten();
        Ok(disk_path.exists()?.then(|| read().unwrap_or_else(|| "some committed entries".into())))
    }

    /// Durably marks the directory as holding the only copy of `entries`.
    pub fn mark(disk: &dyn Disk, entries: &str) -> Result<(), Fault> {
        let mut body = Vec::new();
        body.put_counted(entries.as_bytes());
        envelope::replace(DiskPath { disk, path: ONLY_COPY }, ONLY_COPY_MAGIC, PLAIN_VERSION, &body)
    }

    /// For a directory whose entries have become those of a new group.
    pub fn unmark(disk: &dyn Disk) -> Result<(), Fault> {
        DiskPath { disk, path: ONLY_COPY }.remove()
    }

    /// Fails if the directory is marked, since its log must then never be given up.
    pub fn refuse_to_discard(disk: &dyn Disk) -> Result<(), Fault> {
        let Some(entries) = Self::held_in(disk)? else { return Ok(()) };
        Err(Fault::Integrity(format!(
            "{} has the only copy of {entries}, so it is kept as it is; get them out with `matchpoint salvage`",
            disk.describe("")
        )))
    }
}
