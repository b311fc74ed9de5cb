//! Names for places in a Matchpoint log, and the tables that translate between them. No I/O.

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
