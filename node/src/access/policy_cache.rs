//! A node's copy of the access rules, kept in memory.
//!
//! Every request is checked against the rules, so they must not cost a disk read. The cache reloads them
//! whenever the node has applied a change to the policy, and never goes back to an older revision.

use std::sync::Arc;

use matchpoint_engine::{Fault, View};
use matchpoint_replication::{Halt, Member, blocking};
use tokio::sync::{Mutex, watch};
use tokio::time::sleep;

use super::Rules;
use crate::damage::{MAX_PAUSE, RepairWait};
use crate::error::{Error, Kind};

pub(crate) struct PolicyCache {
    member: Arc<Member>,
    /// Absent until the rules are first read.
    known: watch::Sender<Option<Arc<Rules>>>,
    /// FilePrefix during a load, so that the requests which wait for new rules share one disk read.
    loading: Mutex<()>,
}

impl PolicyCache {
    pub fn start(member: Arc<Member>) -> Arc<Self> {
        let cache = Arc::new(Self { member, known: watch::Sender::default(), loading: Mutex::default() });
        cache.member.tasks().spawn("access rules", cache.clone().follow());
        cache
    }

    async fn follow(self: Arc<Self>) -> Result<(), Halt> {
        loop {
            match self.rules().await {
                Ok(rules) => {
                    let is_outdated = |_| self.member.engine().view().access_revision() > rules.revision;
                    self.member.applied_when(is_outdated).await;
                }
                Err(error) if error.kind() == Kind::Stopping => return Ok(()),
                Err(_) => sleep(MAX_PAUSE).await,
            }
        }
    }

    /// The cached rules, which may be older than what the node has applied.
    pub fn last_rules(&self) -> Option<Arc<Rules>> {
        self.known.borrow().clone()
    }

    fn known_for(&self, view: &View) -> Option<Arc<Rules>> {
        self.last_rules().filter(|rules| rules.revision >= view.access_revision())
    }

    /// Rules that are no older than `view`. Waits for the disk if they have just changed.
    pub(super) fn rules_of(&self, view: &View) -> Result<Arc<Rules>, Fault> {
        if let Some(rules) = self.known_for(view) {
            return Ok(rules);
        }
        let rules = Arc::new(Rules::load(view)?);
        self.known.send_if_modified(|known| {
            let is_newer = known.as_ref().is_none_or(|known| known.revision < rules.revision);
            if is_newer {
                *known = Some(rules.clone());
            }
            is_newer
        });
        Ok(rules)
    }

    /// Rules that are no older than all that this node has applied. While they cannot be read it fails, and so
    /// does every request that has to be checked.
    pub async fn rules(self: &Arc<Self>) -> Result<Arc<Rules>, Error> {
        if let Some(rules) = self.known_for(&self.member.engine().view()) {
            return Ok(rules);
        }
        let mut repairs = RepairWait::default();
        loop {
            let loading = self.loading.lock().await;
            let cache = self.clone();
            let loaded =
                blocking(self.member.host(), move || cache.rules_of(&cache.member.engine().view())).await;
            drop(loading);
            match loaded {
                Ok(rules) => return Ok(rules),
                Err(fault) => Box::pin(repairs.after(&self.member, fault)).await?,
            }
        }
    }

    /// Waits for rules that are newer than those of `revision`.
    pub async fn changed_since(&self, revision: u64) {
        _ = self
            .known
            .subscribe()
            .wait_for(|known| known.as_ref().is_some_and(|rules| rules.revision > revision))
            .await;
    }
}
