//! The result of a write, as the client's callers see it.

use super::v1::{self, Durability, Token};

/// The result of a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Written {
    /// For [`Consistency::AtLeast`](crate::Consistency::AtLeast) and [`Client::token_status`](crate::Client::token_status).
    /// It prints and parses as text.
    pub token: Token,
    /// The store's revision after the write.
    pub revision: u64,
    /// How many records it deleted.
    pub deleted: u64,
    /// What the last [`Batch::add`](crate::Batch::add) in it gave.
    pub sum: Option<i64>,
}

impl From<v1::Written> for Written {
    fn from(v1::Written { token, revision, deleted, sum, .. }: v1::Written) -> Self {
        Self { token: token.unwrap_or_default(), revision, deleted, sum }
    }
}

impl Durability {
    /// Whether the writer is answered before the commit, so that a failover may undo its write.
    pub fn is_local(self) -> bool {
        !matches!(self, Self::Majority | Self::All)
    }
}
