//! Forms the group, and keeps its list of members.
//!
//! Before a node takes part:
//!
//! - [`discovery`]: whom a node greets, and what it says of itself;
//! - [`bootstrap`]: founding a group, or joining one;
//! - [`identity_check`]: refuses a directory that does not fit the settings or the peers.
//!
//! On every member, with [`Membership`] as the state:
//!
//! - `refresh`: saves the committed membership, and stops a node that has been removed;
//! - [`only_copy`]: takes a node out of a group whose master lacks its committed entries;
//! - [`addresses`]: where this node looks for each member;
//! - [`listing`]: the list that operators see;
//! - [`protocol`]: the protocol that the group has agreed on.
//!
//! On the master:
//!
//! - [`changes`]: add, remove, promote and update, when they are asked for;
//! - `reconciler`: the steps that need no request, such as giving a vote to a node that has caught up;
//! - [`precheck`]: what the master finds out before either changes anything.
//!
//! The contents of a membership entry are in [`crate::raft::members`], and majorities in
//! [`crate::raft::quorum`].

pub(crate) mod addresses;
pub(crate) mod bootstrap;
pub(crate) mod changes;
pub(crate) mod discovery;
pub(crate) mod identity_check;
pub(crate) mod listing;
pub(crate) mod only_copy;
pub(crate) mod precheck;
pub(crate) mod protocol;
mod reconciler;
pub(crate) mod refresh;

use std::sync::Arc;

use matchpoint_engine::CommittedMembership;
use openraft::async_runtime::WatchReceiver;

use crate::feeder::Feeders;
use crate::membership::discovery::Discovery;
use crate::membership::listing::LastReplies;
use crate::proto::HelloReply;
use crate::raft::consensus::Consensus;
use crate::raft::local::LocalNode;
use crate::raft::members::decode_membership;
use crate::raft::types::Members;
use crate::transport::hello::{Greeting, greet_all_within};

/// The members of a formed group, as this node deals with them.
pub(crate) struct Membership {
    local: Arc<LocalNode>,
    consensus: Arc<Consensus>,
    feeders: Arc<Feeders>,
    discovery: Arc<Discovery>,
    last_replies: LastReplies,
    change_lock: tokio::sync::Mutex<()>,
    /// Held from reading the members to updating the address book, so that older ones never replace newer
    /// ones.
    address_lock: parking_lot::Mutex<()>,
}

/// Held by a master from its precheck to the end of the change that follows.
pub(crate) struct ChangeGuard<'a> {
    _held: tokio::sync::MutexGuard<'a, ()>,
}

impl Membership {
    pub fn new(
        local: Arc<LocalNode>,
        consensus: Arc<Consensus>,
        feeders: Arc<Feeders>,
        discovery: Arc<Discovery>,
    ) -> Self {
        Self {
            local,
            consensus,
            feeders,
            discovery,
            last_replies: LastReplies::default(),
            change_lock: Default::default(),
            address_lock: Default::default(),
        }
    }

    /// Waits for the change that this master is making, and holds off the next.
    pub async fn lock_changes(&self) -> ChangeGuard<'_> {
        ChangeGuard { _held: self.change_lock.lock().await }
    }

    /// The newest membership in the log, or a later committed one that the log has yet to reach.
    fn known_members(&self) -> Members {
        let logged = self.consensus.raft.metrics().borrow_watched().membership_config.clone();
        let is_newer =
            |committed: &CommittedMembership| Some(committed.vlsn.0) > logged.log_id().map(|id| id.index);
        let newer = self.local.store.committed_membership().filter(is_newer);
        let newer = newer.and_then(|committed| decode_membership(&committed.membership).ok());
        newer.unwrap_or_else(|| logged.membership().clone())
    }

    /// Updates the address book from the [known members](Self::known_members), and returns those.
    pub fn refresh_addresses(&self) -> Members {
        let _held = self.address_lock.lock();
        let members = self.known_members();
        addresses::update_address_book(&self.consensus.address_book, &self.local.config, &members);
        members
    }

    async fn greet_members(&self) -> Vec<Greeting> {
        let members = self.consensus.address_book.connections();
        greet_all_within(self.local.greeting_limit(), &self.local.config, &members).await
    }

    fn own_reply(&self) -> HelloReply {
        self.discovery.introduce(Some(&self.consensus))
    }
}
