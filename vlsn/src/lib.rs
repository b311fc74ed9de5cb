//! Numbers for positions in a Matchpoint log, and the tables that translate between them. No I/O.
//!
//! An entry has two numbers, as in JE. Its *VLSN* (virtual log sequence number) is the same on every node,
//! and is what Raft calls its index. Its *LSN* is a file and an offset, and differs from node to node.
//!
//! | File | What it holds |
//! |---|---|
//! | `ids` | The numbers themselves |
//! | `index` | From a VLSN to the LSN at which to look for it |
//! | `terms` | From a VLSN to its term |

mod ids;
mod index;
mod terms;

pub use ids::{EntryId, FileNumber, GroupId, Lsn, NodeId, OrNone, Term, Vlsn, VlsnRange};
pub use index::{Mapping, Stride, VlsnIndex};
pub use terms::{TermSpan, TermTable};

/// An entry or mapping does not continue the sequence that it was added to.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{found} cannot follow {previous}")]
pub struct OutOfOrder {
    previous: String,
    found: String,
}

impl OutOfOrder {
    fn new(previous: impl ToString, found: impl ToString) -> Self {
        Self { previous: previous.to_string(), found: found.to_string() }
    }
}
