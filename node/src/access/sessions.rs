//! Tokens that last for as long as they are used, as etcd's do.
//!
//! Each node remembers when it last saw a token, by its own monotonic clock. A token that it has not seen lately is
//! good only if it is new. The wall clocks of two nodes may differ by more than the limit, so *new* is measured in
//! group time. The log of an idle group does not show that time has passed. So a tick is logged when a token is
//! issued, and another once it has become old.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use matchpoint_replication::Halt;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::policy::bad_token;
use super::{Caller, Rights, Rules};
use crate::config::EtcdConfig;
use crate::error::Error;

/// Beyond so many tokens in use, a new one is not extended.
const MAX_SESSIONS: usize = 100_000;

/// Outlasts the runs of a node. The default extends no token.
#[derive(Default)]
pub(crate) struct Sessions {
    idle_limit: Option<Duration>,
    /// Otherwise a token is good only while it is new.
    is_extending: bool,
    seen: Mutex<Seen>,
    issued: Notify,
}

#[derive(Default)]
struct Seen {
    /// By each token's HMAC.
    at: BTreeMap<Box<[u8]>, Instant>,
    pruned_at: Option<Instant>,
}

impl Sessions {
    pub fn new(config: &EtcdConfig) -> Self {
        Self { idle_limit: config.token_idle_limit, is_extending: config.extends_tokens, ..Self::default() }
    }

    pub fn are_extended(&self) -> bool {
        self.idle_limit.is_some()
    }

    pub fn note_issue(&self) {
        self.issued.notify_one();
    }

    /// Calls `tick` once the tokens that this node has issued are no longer new.
    pub async fn mark_ageing<F: Future>(self: Arc<Self>, tick: impl Fn() -> F) -> Result<(), Halt> {
        while let Some(limit) = self.idle_limit {
            self.issued.notified().await;
            sleep(limit).await;
            tick().await;
        }
        Ok(())
    }

    /// The rights of a caller who starts a call. It refuses a token that has ended, and otherwise counts as a use.
    pub fn admit(
        &self,
        rules: &Arc<Rules>,
        caller: &Caller,
        wall_time: SystemTime,
        group_time_ms: impl FnOnce() -> u64,
    ) -> Result<Rights, Error> {
        let Some((limit, token)) = self.idle_limit.zip(caller.claims()).filter(|_| rules.is_enabled()) else {
            return rules.rights_at(caller, wall_time);
        };
        let (rights, now) = (rules.rights(caller)?, Instant::now());
        let seen = &mut *self.seen.lock();
        let is_new = match (seen.at.get_mut(token.mac), token.issued_ms) {
            (Some(at), _) if now - *at < limit => {
                *at = now;
                return Ok(rights);
            }
            (_, Some(issued_ms)) => Duration::from_millis(group_time_ms().saturating_sub(issued_ms)) < limit,
            // A node that does not extend tokens has issued it.
            (_, None) => return rules.rights_at(caller, wall_time),
        };
        if !is_new {
            return Err(bad_token());
        }
        // Group time is far behind after a restore, and on a node that has been away.
        rules.rights_at(caller, wall_time)?;
        if !self.is_extending {
            return Ok(rights);
        } else if seen.pruned_at.is_none_or(|at| now - at >= limit) {
            seen.at.retain(|_, at| now - *at < limit);
            seen.pruned_at = Some(now);
        }
        if seen.at.len() < MAX_SESSIONS {
            seen.at.insert(token.mac.into(), now);
        }
        Ok(rights)
    }
}
