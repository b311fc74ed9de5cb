//! Keeps a member's saved membership current, and stops a node that no longer belongs to its group.
//!
//! Nobody tells such a node. A removed member is not fed the entry that removes it, and nobody calls the
//! members of a group that `recover` has replaced. So every member greets the others now and then, and checks
//! itself against what they say.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::Mark;
use tokio::time::{Instant, sleep};

use crate::config::protocol::CHANGING_MEMBERS;
use crate::membership::Membership;
use crate::membership::identity_check::{NodeSetup, overruled_settings};
use crate::raft::members::{MembersExt, decode_membership, saved_membership};
use crate::repair::only_copy;
use crate::runtime::errors::Halt;
use crate::transport::hello::Greeting;

const POLL: Duration = Duration::from_millis(250);
/// The time between greetings while there is a master and every member has been heard.
const CALM_INTERVAL: Duration = Duration::from_secs(5);
/// The time between greetings otherwise.
const ALERT_INTERVAL: Duration = Duration::from_millis(750);

impl Membership {
    /// Runs until the node has to stop. `path` names the data directory in the error.
    pub async fn refresh(self: Arc<Self>, path: String) -> Result<(), Halt> {
        let config = &self.local.config;
        let group = self.consensus.group();
        let mut greeted_at = None::<Instant>;
        let mut has_heard_all = false;
        let mut checked_vlsn = None;
        let mut warned = Vec::new();
        loop {
            self.save_committed_membership().await?;
            let identity = self.local.store.identity();
            let setup = NodeSetup { config, identity: &identity, path: &path };
            if let Some(saved) = saved_membership(&identity).filter(|saved| checked_vlsn != Some(saved.vlsn))
            {
                checked_vlsn = Some(saved.vlsn);
                let members = decode_membership(&saved.membership)?;
                setup.check_listed(group, &members)?;
                let warnings = overruled_settings(config, &members);
                for text in warnings.iter().filter(|text| !warned.contains(*text)) {
                    tracing::warn!(mark = Mark::SettingOverruled.name(), "members: {text}");
                }
                warned = warnings;
            }
            let is_calm = has_heard_all && self.local.status().master.is_some();
            let interval = if is_calm { CALM_INTERVAL } else { ALERT_INTERVAL };
            if greeted_at.is_none_or(|at| at.elapsed() >= interval) {
                let answers = self.greet_members().await;
                has_heard_all = self.last_replies.note(group, &answers);
                greeted_at = Some(Instant::now());
                self.check_against_peers(setup, &answers).await?;
                only_copy::note_answers(&self.local, &self.consensus.members(), &answers).await?;
                self.try_other_addresses(&answers).await;
            }
            sleep(POLL).await;
        }
    }

    /// Copies the last committed membership into the identity file, where a start can check it before it
    /// opens the log.
    async fn save_committed_membership(&self) -> Result<(), Halt> {
        let store = &self.local.store;
        let is_unsaved = |committed: &_| store.identity().roll.as_ref() != Some(committed);
        let Some(committed) = store.committed_membership().filter(is_unsaved) else { return Ok(()) };
        // Under the first protocol the identity file stays one that an earlier release can read.
        if decode_membership(&committed.membership)?.protocol() >= CHANGING_MEMBERS {
            store
                .run_with_room(|store| store.update_identity(|identity| identity.roll = Some(committed)))
                .await?;
        }
        Ok(())
    }

    /// If the group turns out to be superseded, that is saved before the node stops.
    async fn check_against_peers(&self, setup: NodeSetup<'_>, answers: &[Greeting]) -> Result<(), Halt> {
        let Err(halt) = setup.check_peers(answers) else { return Ok(()) };
        if let Some(group) = halt.superseding_group() {
            let store = &self.local.store;
            store
                .run_with_room(move |store| {
                    store.update_identity(|identity| identity.superseded_by = Some(group))
                })
                .await?;
        }
        Err(halt)
    }
}
