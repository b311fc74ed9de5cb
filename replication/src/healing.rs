//! Finds damage, and gives up a node's data only when the rest of its group can replace it.
//!
//! Every committed entry is on a majority. So if the other members are a majority by themselves, one
//! of them has each, and this node's copy can go. A node says that it ails before it counts the others,
//! so two that ail never count on each other.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_engine::disk::Disk;
use matchpoint_engine::{DataDirectory, Fault};
use matchpoint_vlsn::GroupId;
use tokio::time::{Instant, sleep};

use crate::connections::Lanes;
use crate::formation::{Answer, Formation, survey};
use crate::member::Formed;
use crate::store::Store;
use crate::types::{Membership, decode_membership};
use crate::{Config, Event, Halt, Host, Member, StartError, blocking, proto};

const POLL: Duration = Duration::from_millis(250);
const REMINDER_INTERVAL: Duration = Duration::from_secs(60);
const CHECK_BYTES_PER_SECOND: f64 = (16 << 20) as f64;

/// How long a scrub or a comparison takes over this much.
pub(crate) fn time_to_check(bytes: u64) -> Duration {
    Duration::from_secs_f64(bytes as f64 / CHECK_BYTES_PER_SECOND)
}

/// Whether the members that answered and are sound make a quorum of `membership`.
fn is_quorum(membership: &Membership, group: GroupId, answers: &[Answer]) -> bool {
    let in_group =
        |reply: &&proto::HelloReply| reply.charter.as_ref().is_some_and(|charter| charter.group == group.0);
    let sound = || {
        answers
            .iter()
            .flat_map(|(_, reply)| reply)
            .filter(in_group)
            .filter(|r| !r.is_ailing && r.membership.is_some())
    };
    let sets = membership.get_joint_config();
    !sets.is_empty()
        && sets.iter().all(|voters| sound().filter(|r| voters.contains(&r.node)).count() * 2 > voters.len())
}

/// Says why a node cannot be healed yet, at first and then now and again.
fn remind(last: &mut Option<Instant>, reason: &str, meanwhile: &str) -> Option<String> {
    last.is_none_or(|at| at.elapsed() >= REMINDER_INTERVAL).then(|| {
        *last = Some(Instant::now());
        format!("{reason}; no healthy majority is there to heal from, so {meanwhile}")
    })
}

/// Sets aside the data of a node that has stopped for `reason`, so that it starts again as a new one.
/// It first waits, with no limit, for a healthy group. Returns where the files are.
pub async fn heal(
    config: &Config,
    host: &Arc<dyn Host>,
    disk: Arc<dyn Disk>,
    reason: &str,
) -> Result<String, StartError> {
    let path = disk.describe("");
    let claim = move || DataDirectory::claim(disk).map(|directory| (directory.identity(), directory));
    let (identity, directory) = blocking(&**host, claim).await?;
    let formation = identity.as_ref().map(|identity| Formation { config, identity, path });
    formation.as_ref().map_or(Ok(()), Formation::check_settings)?;
    let own_group =
        identity.as_ref().and_then(|identity| identity.charter.as_ref()).map(|charter| charter.group);
    let lanes: Vec<_> = config.peers.iter().map(|peer| Lanes::new(host, peer.clone())).collect();
    let (started, mut reminded) = (Instant::now(), None);
    loop {
        let answers = survey(config, &lanes).await;
        formation.as_ref().filter(|_| own_group.is_some()).map_or(Ok(()), |f| f.check_peers(&answers))?;
        let has_quorum = |master: &proto::HelloReply| {
            let group = GroupId(master.charter.as_ref()?.group);
            let membership = decode_membership(master.membership.as_ref()?).ok()?;
            Some(own_group.is_none_or(|own| own == group) && is_quorum(&membership, group, &answers))
        };
        let replies = answers.iter().flat_map(|(_, reply)| reply);
        if replies
            .filter(|r| r.is_master && r.names == config.names())
            .any(|master| has_quorum(master) == Some(true))
        {
            return Ok(blocking(&**host, move || directory.set_aside()).await.map_err(Halt::Fault)?);
        }
        // The others may be in the middle of an election.
        if started.elapsed() > 4 * config.timers.lease {
            let meanwhile =
                "this node serves nothing and changes nothing; start the other members, or restore a backup";
            remind(&mut reminded, reason, meanwhile).inspect(|text| tracing::error!("damage: {text}"));
        }
        sleep(POLL).await;
    }
}

/// Stops an ailing node as soon as the others can do without it.
pub(crate) async fn leave_when_ailing(member: Arc<Member>, formed: Arc<Formed>) -> Result<(), Halt> {
    let reason =
        member.ailment.subscribe().wait_for(Option::is_some).await.ok().and_then(|reason| reason.clone());
    let (reason, mut reminded) = (reason.expect("the member keeps the sender"), None);
    loop {
        let answers = survey(&member.config, &formed.routes.lanes).await;
        if member.standing.borrow().master.is_some()
            && is_quorum(&formed.membership(), formed.routes.group, &answers)
        {
            member.retire().await;
            return Err(Halt::Rejoin(reason));
        }
        let meanwhile = "this node carries on with what it can read";
        remind(&mut reminded, &reason, meanwhile)
            .into_iter()
            .for_each(|text| member.store.events.emit(Event::Damage(text)));
        sleep(POLL).await;
    }
}

/// Verifies every file, once in each interval.
pub(crate) async fn scrub(member: Arc<Member>) -> Result<(), Halt> {
    sleep(member.config.first_check_delay()).await;
    loop {
        member.store.run(Store::mend_small_files).await?;
        let (mut scrub, started) = (member.engine().start_scrub(), Instant::now());
        loop {
            let (engine, stepped, bytes_before) =
                (member.engine().clone(), Instant::now(), scrub.checked_bytes);
            let is_complete;
            (is_complete, scrub) =
                blocking(member.host(), move || (engine.scrub_step(&mut scrub), scrub)).await;
            match is_complete {
                Ok(true) => break,
                Ok(false) => {
                    tokio::time::sleep_until(stepped + time_to_check(scrub.checked_bytes - bytes_before))
                        .await
                }
                Err(damage @ Fault::Damage { .. }) => {
                    member.ail(damage.to_string());
                    return Ok(());
                }
                Err(fault) => return Err(fault.into()),
            }
        }
        tracing::debug!("scrub: {} bytes are sound", scrub.checked_bytes);
        tokio::time::sleep_until(started + member.config.check_interval).await;
    }
}
