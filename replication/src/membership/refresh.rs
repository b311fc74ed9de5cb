//! Keeps a member's saved membership current, and stops a node that no longer belongs to its group.
//!
//! Nobody tells such a node. A removed member is not fed the entry that removes it, and nobody calls the
//! members of a group that `recover` has replaced. So every member greets the others now and then, and checks
//! itself against what they say.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::Mark;
use matchpoint_vlsn::NodeId;
use tokio::time::{Instant, sleep};

use crate::membership::Membership;
use crate::membership::identity_check::{NodeSetup, overruled_settings};
use crate::membership::only_copy;
use crate::raft::members::{MembersExt, decode_membership, saved_membership};
use crate::raft::storage::Store;
use crate::runtime::errors::Halt;
use crate::transport::hello::{Greeting, replies};

const POLL: Duration = Duration::from_millis(250);
/// The time between greetings while there is a master and every member has been heard.
pub(crate) const CALM_INTERVAL: Duration = Duration::from_secs(5);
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
                let members = self.consensus.members();
                let voters = replies(&answers).filter(|reply| members.votes(NodeId(reply.node)));
                self.local.set_reached_voters(voters.count() as u32);
                only_copy::note_answers(&self.local, &members, &answers).await?;
                self.try_other_addresses(&answers).await;
            }
            sleep(POLL).await;
        }
    }

    /// The state machine saves each membership that it applies. This is for one that recovery has replayed, or that
    /// a full volume has refused.
    async fn save_committed_membership(&self) -> Result<(), Halt> {
        let store = &self.local.store;
        if store.unsaved_membership()?.is_some() {
            store.run_with_room(Store::save_membership).await?;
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
