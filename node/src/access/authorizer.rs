//! Finds out what one caller may do, by this node's copy of the rules.

use std::sync::Arc;

use matchpoint_engine::View;

use super::{Caller, PolicyCache, Rights};
use crate::error::Error;
use crate::eval::Abort;

/// A caller, with the rules to check it against. It stores no rights, so a revocation applies at once.
#[derive(Clone)]
pub(crate) struct Authorizer {
    pub policy: Arc<PolicyCache>,
    pub caller: Caller,
}

impl Authorizer {
    /// The caller's rights by rules that are no older than `view`. May wait for the disk.
    pub fn rights_in(&self, view: &View) -> Result<Rights, Abort> {
        Ok(self.policy.rules_of(view)?.rights(&self.caller)?)
    }

    /// The caller's rights by everything that this node has applied.
    pub async fn rights(&self) -> Result<Rights, Error> {
        self.policy.rules().await?.rights(&self.caller)
    }

    /// Waits until the caller's login is no longer valid, or its rights fail `check`. Returns the reason.
    ///
    /// A long call races this against its work, so that it ends when its permission is revoked.
    pub async fn wait_for_denial(&self, check: impl Fn(&Rights) -> Result<(), Error>) -> Error {
        loop {
            let rules = match self.policy.rules().await {
                Ok(rules) => rules,
                Err(error) => return error,
            };
            if let Err(denial) = rules.rights(&self.caller).and_then(|rights| check(&rights)) {
                return denial;
            }
            let revision = rules.revision;
            drop(rules);
            self.policy.changed_since(revision).await;
        }
    }
}
