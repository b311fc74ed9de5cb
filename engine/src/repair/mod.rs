//! Repairs the records of applied entries, the tree's own nodes, and a log that recovery has refused. The methods
//! of [`Engine`](crate::Engine) that call these are in `engine/repair` and `engine/tree_repair`.
//!
//! Nodes lay out their logs differently, so another member cannot be asked for the bytes at some LSN. It is
//! asked by what all members share: a record by its database, key and revision, and a node by the range of slots
//! that it covers.
//!
//! | File | What it holds |
//! |---|---|
//! | `guess` | Names the owner of a damaged place from the damaged bytes, in a few reads |
//! | `search` | Finds all that the tree has in a damaged stretch, by walking the whole tree |
//! | `records` | Gives a record to another member, and takes one from it |
//! | `correct` | Corrects one changed byte of a node, with no other member |
//! | `slots` | Gives another member a range of slots, as they were at that member's last entry |
//! | `graft` | Puts those slots in the place of a damaged node |
//! | `unopened` | Repairs the damage that keeps a log from being opened |

pub(crate) mod correct;
pub(crate) mod graft;
pub(crate) mod guess;
pub(crate) mod records;
pub(crate) mod search;
pub(crate) mod slots;
pub(crate) mod unopened;

use bytes::Bytes;

use self::records::DamagedRecord;
use crate::tree::Subtree;

/// A node of the tree whose image or base is damaged. The cache may still have it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DamagedNode(pub(crate) Subtree);

/// Damaged things that the tree needs.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Findings {
    pub records: Vec<DamagedRecord>,
    pub nodes: Vec<DamagedNode>,
}

impl Findings {
    pub fn is_empty(&self) -> bool {
        self.records.is_empty() && self.nodes.is_empty()
    }
}

/// What one member can give another of a record, or of a range of slots.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Supply {
    Sound(Bytes),
    /// Its own copy is damaged.
    Damaged,
    /// It has compacted or forgotten what is wanted, or that is too much to send.
    NoLonger,
    /// It has not applied enough.
    Behind,
    /// It cannot tell until it has repaired its own tree.
    NotYet,
}
