//! What a node does once damage has stopped it, or has kept it from starting.
//!
//! It tries to repair its log ([`unopened`](super::unopened)), for as long as a member that is silent might
//! help. Only when that fails among members that can do without its data does it give anything up: its id if
//! they are a majority ([`rejoin`](super::rejoin)), and otherwise just its log ([`shed`](super::shed)).

use std::sync::Arc;

use matchpoint_engine::disk::Disk;
use matchpoint_engine::{Identity, Mark};
use tokio::time::{Instant, sleep};

use crate::config::Config;
use crate::raft::members::{MembersExt, decode_membership, saved_membership};
use crate::repair::has_sources;
use crate::repair::in_place::Outcome;
use crate::repair::rejoin::{POLL, Rejoin, can_be_healed};
use crate::repair::shed::Shedding;
use crate::repair::sound_copy::{Answer, Sources};
use crate::repair::unopened::Unopened;
use crate::runtime::errors::{Halt, StartError};
use crate::runtime::host::{Host, blocking};
use crate::runtime::tasks::Tasks;
use crate::transport::hello::replies;

/// Why a node's data cannot be used as it is.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StopReason {
    pub reason: String,
    /// False if the node may have voted since its identity file was written, as when that is an old copy.
    may_keep_id: bool,
}

impl StopReason {
    /// `None` if no other member could help with `error`.
    pub fn of(error: &StartError) -> Option<Self> {
        let may_keep_id = !matches!(error, StartError::Halt(Halt::Rejoin(_)));
        error.repairable_damage().map(|reason| Self { reason, may_keep_id })
    }
}

/// How a node has got over its damage.
#[derive(Debug)]
#[non_exhaustive]
pub enum Healed {
    /// It has repaired this many places, and can open its directory again.
    InPlace(usize),
    /// It has set its log aside at this path, and starts again under its own id with an empty one.
    LogSetAside(String),
    /// It has set its files aside at this path, and starts again as a new node.
    SetAside(String),
}

/// Whether a node that cannot open its log has other members to repair it from.
pub async fn can_be_repaired(config: &Config, host: &dyn Host, disk: Arc<dyn Disk>) -> bool {
    blocking(host, move || Identity::peek(&*disk))
        .await
        .is_some_and(|identity| has_sources(config, &identity))
}

/// Repairs the directory of a node that has stopped, or else sets its files aside. It waits with no limit.
/// `serve` spawns the task that answers the other members meanwhile. `None` if no member could ever help.
pub(crate) async fn repair_or_give_up(
    config: &Config,
    host: &Arc<dyn Host>,
    disk: Arc<dyn Disk>,
    serve: impl FnOnce(&Tasks, Arc<Unopened>),
    stop: &StopReason,
) -> Result<Option<Healed>, StartError> {
    let reason = &stop.reason;
    let can_rejoin = can_be_healed(config, &**host, disk.clone()).await;
    let mut rejoin = Rejoin::begin(config, host, disk.clone(), reason).await?;
    let identity = rejoin.identity().filter(|identity| has_sources(config, identity)).cloned();
    let is_forming = rejoin.identity().is_some_and(|identity| identity.charter.is_none());
    let keeper = identity.clone().filter(|identity| stop.may_keep_id && has_other_voters(identity));
    let unopened = Arc::new(Unopened::new(config, host, disk, identity, reason));
    let tasks = Tasks::default();
    let _stop_serving = tasks.stop_on_drop();
    serve(&tasks, unopened.clone());

    let started = Instant::now();
    let mut leaderless_since = started;
    let mut announced = None;
    let mut shedding = Shedding::default();
    // A group that can do without this node may also have all that a repair needs. So the repair gets another try.
    let mut could_give_up = false;
    loop {
        let sources = rejoin.sources();
        let outcome = match &sources {
            Some(sources) => unopened.attempt(sources).await.map_err(Halt::Fault)?,
            None if is_forming => unopened.attempt_alone().await.map_err(Halt::Fault)?,
            None => Outcome::Hopeless,
        };
        let is_hopeless = outcome == Outcome::Hopeless;
        if outcome == Outcome::Repaired {
            return Ok(Some(Healed::InPlace(unopened.repaired_places())));
        } else if is_hopeless && !can_rejoin && (keeper.is_none() || has_outdated_member(&sources).await) {
            return Ok(None);
        }
        // The other members may only be starting too.
        if outcome != Outcome::Waiting || started.elapsed() > config.timers.lease {
            announce(&mut announced, reason, outcome == Outcome::Lost);
        }

        let is_replaceable = rejoin.is_replaceable().await?;
        if replies(rejoin.answers()).any(|reply| reply.is_master) {
            leaderless_since = Instant::now();
        }
        let is_needed = leaderless_since.elapsed() > 4 * config.timers.lease;
        let successor = match keeper.as_ref().zip(sources.as_ref()).filter(|_| is_needed) {
            Some((identity, sources)) => {
                shedding
                    .successor(&**host, identity, unopened.last_at_most(), sources, rejoin.answers())
                    .await
            }
            None => None,
        };
        let is_last_try = could_give_up || is_hopeless;
        could_give_up = is_replaceable || successor.is_some();
        if is_last_try && is_replaceable {
            return Ok(Some(Healed::SetAside(rejoin.set_aside().await?)));
        } else if let Some(successor) = successor.filter(|_| is_last_try) {
            return Ok(Some(Healed::LogSetAside(rejoin.set_log_aside(successor).await?)));
        }
        sleep(POLL).await;
    }
}

fn has_other_voters(identity: &Identity) -> bool {
    let members = saved_membership(identity).and_then(|saved| decode_membership(&saved.membership).ok());
    members.is_some_and(|members| !members.is_sole_voter(identity.node))
}

/// Whether a member runs a release that cannot say what its log holds.
async fn has_outdated_member(sources: &Option<Sources>) -> bool {
    let Some(sources) = sources else { return false };
    sources.reports().await.1.contains(&Answer::Unsupported)
}

/// Tells the operator that the node waits, and once more if the data turns out to be lost.
fn announce(announced: &mut Option<bool>, reason: &str, is_lost: bool) {
    if *announced >= Some(is_lost) {
        return;
    }
    *announced = Some(is_lost);
    let text = if is_lost {
        "no member has a sound copy, so this node serves nothing; see `matchpoint salvage`, or restore a backup"
    } else {
        "this node serves nothing until its group has healed it"
    };
    tracing::error!(mark = Mark::AwaitingRejoin.name(), "damage: {reason}; {text}");
}
