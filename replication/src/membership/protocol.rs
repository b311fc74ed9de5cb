//! The protocol that the group has agreed on, as far as this node knows.
//!
//! Only a committed membership counts: one that is merely logged may yet be rolled back.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::raft::members::{MembersExt, decode_membership};
use crate::raft::storage::Store;

pub(crate) struct AgreedProtocol {
    store: Arc<Store>,
    /// The highest version that was found so far. The group never goes back to an earlier one.
    known: AtomicU32,
}

impl AgreedProtocol {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, known: AtomicU32::new(1) }
    }

    pub fn current(&self) -> u32 {
        let committed = self.store.committed_membership();
        let members = committed.and_then(|committed| decode_membership(&committed.membership).ok());
        members.map_or(1, |members| members.protocol())
    }

    /// Once this is true, it decodes no membership again, so it can be asked for every request.
    pub fn is_at_least(&self, protocol: u32) -> bool {
        if self.known.load(Ordering::Relaxed) < protocol {
            self.known.fetch_max(self.current(), Ordering::Relaxed);
        }
        self.known.load(Ordering::Relaxed) >= protocol
    }
}
