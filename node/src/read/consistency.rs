//! How far a node has to catch up before it may answer a native read.
//!
//! A linearizable read costs a round trip to a majority. A caller who can do with less says so with a
//! [`Consistency`]: a bound on the node's lag, a write of its own that the read must show, or both.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_client::v1::{self, consistency};
use matchpoint_client::{Token, TokenStatus};
use matchpoint_replication::{Halt, Member};
use matchpoint_vlsn::EntryId;
use tokio::time::sleep;

use super::{Reads, WAIT_TIMEOUT};
use crate::error::{Error, Kind};

/// An idle node confirms that it is up to date this often, so that it knows its lag when it is cut off.
const REFRESH_INTERVAL: Duration = Duration::from_millis(500);

/// How far a node may be behind its group when it answers a read.
#[derive(Clone, Copy, Default)]
pub(crate) enum Lag {
    /// The read shows every write that was committed before it began.
    #[default]
    Linearizable,
    /// It shows every write that was committed this long before.
    AtMost(Duration),
    /// The node's own copy will do, even without a quorum.
    Any,
}

/// How fresh a read must be. All of it must hold.
#[derive(Clone, Copy, Default)]
pub(crate) struct Consistency {
    pub lag: Lag,
    /// The read shows this write, and fails if that was rolled back.
    pub at_least: Option<Token>,
    /// The read shows this write, unless that was rolled back or is another group's.
    pub after: Option<Token>,
}

impl From<Option<v1::Consistency>> for Consistency {
    fn from(message: Option<v1::Consistency>) -> Self {
        let v1::Consistency { lag, at_least, after } = message.unwrap_or_default();
        let lag = match lag {
            None => Lag::Linearizable,
            Some(consistency::Lag::MaxLagMs(max_ms)) => Lag::AtMost(Duration::from_millis(max_ms)),
            Some(consistency::Lag::Any(_)) => Lag::Any,
        };
        Self { lag, at_least, after }
    }
}

pub(crate) async fn refresh(reads: Arc<Reads>) -> Result<(), Halt> {
    loop {
        _ = reads.catch_up_within(REFRESH_INTERVAL).await;
        sleep(REFRESH_INTERVAL).await;
    }
}

fn entry_of(member: &Member, token: &Token) -> Result<EntryId, Error> {
    match member.group() {
        Some(group) if group.0 == token.group => Ok(EntryId::new(token.term, token.vlsn)),
        Some(group) => Err(Kind::Invalid
            .because(format!("the token is of group {:016x}, and this is group {group}", token.group))),
        None => Err(Error::no_master()),
    }
}

/// As far as this node's own copy shows.
pub(crate) fn token_status(member: &Member, token: &Token) -> Result<TokenStatus, Error> {
    Ok(match member.outcome_of(entry_of(member, token)?) {
        None => TokenStatus::Pending,
        Some(true) => TokenStatus::Committed,
        Some(false) => TokenStatus::RolledBack,
    })
}

impl Reads {
    async fn catch_up_within(&self, max_lag: Duration) -> Result<(), Error> {
        if self.lag().is_some_and(|lag| lag < max_lag) { Ok(()) } else { self.linearize().await }
    }

    /// Returns whether the entry committed.
    async fn catch_up_to(&self, id: EntryId) -> Result<bool, Error> {
        let late = |_| Kind::ReadTimedOut.because("the node has not reached the token's write in time");
        self.member.timeout(WAIT_TIMEOUT, self.member.commits(id)).await.map_err(late)
    }

    /// Waits a while for a cursor's revision, which another node may have given. If the wait
    /// times out, the read that follows reports it.
    pub async fn reach(&self, revision: u64) {
        let is_there = |_| self.member.engine().view().applied().revision >= revision;
        _ = self.member.timeout(WAIT_TIMEOUT, self.member.applied_when(is_there)).await;
    }

    /// Waits until this node's copy is fresh enough.
    pub async fn satisfy(&self, Consistency { lag, at_least, after }: Consistency) -> Result<(), Error> {
        let at_least = at_least.map(|token| entry_of(&self.member, &token)).transpose()?;
        match lag {
            Lag::Linearizable => self.linearize().await?,
            Lag::AtMost(max_lag) => self.catch_up_within(max_lag).await?,
            Lag::Any => {}
        }
        if let Some(id) = at_least
            && !self.catch_up_to(id).await?
        {
            return Err(Kind::RolledBack.because("the token's write was rolled back in a failover"));
        }
        if let Some(id) = after.and_then(|token| entry_of(&self.member, &token).ok()) {
            self.catch_up_to(id).await?;
        }
        Ok(())
    }
}
