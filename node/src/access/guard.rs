//! A node's copy of the rules, which follows its log.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::{Fault, Mark, View};
use matchpoint_replication::{Halt, Member, blocking};
use tokio::sync::{Mutex, watch};

use super::{Caller, Rights, Rules};
use crate::error::Error;
use crate::eval::Abort;
use crate::read::Reads;

const WARNING_INTERVAL: Duration = Duration::from_secs(60 * 60);
const RETRY_DELAY: Duration = Duration::from_secs(1);

pub(crate) struct Guard {
    member: Arc<Member>,
    /// Absent until they are first read.
    known: watch::Sender<Option<Arc<Rules>>>,
    loading: Mutex<()>,
}

impl Guard {
    pub fn start(member: Arc<Member>) -> Arc<Self> {
        let guard = Arc::new(Self { member, known: watch::Sender::default(), loading: Mutex::default() });
        guard.member.tasks().spawn("access rules", guard.clone().follow());
        guard
    }

    async fn follow(self: Arc<Self>) -> Result<(), Halt> {
        while let Ok(rules) = self.rules().await {
            self.member
                .applied_when(|_| self.member.engine().view().access_revision() > rules.revision)
                .await;
        }
        Ok(())
    }

    /// They may be out of date.
    pub fn last_rules(&self) -> Option<Arc<Rules>> {
        self.known.borrow().clone()
    }

    fn known_for(&self, view: &View) -> Option<Arc<Rules>> {
        self.last_rules().filter(|rules| rules.revision >= view.access_revision())
    }

    /// Rules that are no older than `view`. Waits for the disk if they have just changed.
    fn rules_of(&self, view: &View) -> Result<Arc<Rules>, Fault> {
        if let Some(rules) = self.known_for(view) {
            return Ok(rules);
        }
        let rules = Arc::new(Rules::load(view)?);
        self.known.send_if_modified(|known| {
            let is_newer = known.as_ref().is_none_or(|known| known.revision < rules.revision);
            is_newer.then(|| *known = Some(rules.clone())).is_some()
        });
        Ok(rules)
    }

    /// Rules that are no older than all that this node has applied. A fault halts the node.
    pub async fn rules(self: &Arc<Self>) -> Result<Arc<Rules>, Error> {
        if let Some(rules) = self.known_for(&self.member.engine().view()) {
            return Ok(rules);
        }
        let (_turn, guard) = (self.loading.lock().await, self.clone());
        let loaded =
            blocking(self.member.host(), move || guard.rules_of(&guard.member.engine().view())).await;
        loaded.map_err(|fault| {
            self.member.tasks().halt(fault.into());
            Error::stopping()
        })
    }

    /// Waits for rules that are newer than those of `revision`.
    pub async fn changed_since(&self, revision: u64) {
        _ = self
            .known
            .subscribe()
            .wait_for(|known| known.as_ref().is_some_and(|rules| rules.revision > revision))
            .await;
    }

    /// Warns now and then, for as long as authentication is not enabled.
    pub async fn warn_while_open(self: Arc<Self>, reads: Arc<Reads>) -> Result<(), Halt> {
        // A node that is new to its group does not know the rules yet.
        while reads.lag().is_none() {
            tokio::time::sleep(RETRY_DELAY).await;
        }
        let mut was_open = false;
        while let Ok(rules) = self.rules().await {
            if !std::mem::replace(&mut was_open, !rules.is_enabled()) && was_open {
                tracing::warn!(
                    mark = Mark::AccessOpen.name(),
                    "access: anyone who can connect may do anything, with no log-in; see `matchpoint auth enable`"
                );
            }
            was_open &=
                tokio::time::timeout(WARNING_INTERVAL, self.changed_since(rules.revision)).await.is_ok();
        }
        Ok(())
    }
}

/// One caller, as this node judges it.
#[derive(Clone)]
pub(crate) struct Pass {
    pub guard: Arc<Guard>,
    pub caller: Caller,
}

impl Pass {
    /// For reading `view`. May wait for the disk.
    pub fn rights_in(&self, view: &View) -> Result<Rights, Abort> {
        Ok(self.guard.rules_of(view)?.rights(&self.caller)?)
    }

    /// By all that this node has applied.
    pub async fn rights(&self) -> Result<Rights, Error> {
        self.guard.rules().await?.rights(&self.caller)
    }

    /// Waits until the caller is no user any more, or `need` refuses it. Returns why.
    pub async fn refusal(&self, need: impl Fn(&Rights) -> Result<(), Error>) -> Error {
        loop {
            match self
                .guard
                .rules()
                .await
                .and_then(|rules| need(&rules.rights(&self.caller)?).map(|()| rules.revision))
            {
                Ok(revision) => self.guard.changed_since(revision).await,
                Err(error) => return error,
            }
        }
    }
}
