//! Every member keeps its roll current, and stops when it has no place in its group any more.
//!
//! A removed member is not fed the entry that removes it, and nobody calls the members of a group that has
//! been replaced. So each has to ask.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use matchpoint_engine::{Mark, Roll};
use matchpoint_vlsn::GroupId;
use openraft::async_runtime::WatchReceiver;
use tokio::time::{Instant, sleep};

use crate::config::Config;
use crate::config::peer::Peer;
use crate::member::{Formed, Member};
use crate::membership::discovery::{Greeting, greet, greet_all};
use crate::membership::identity_check::NodeSetup;
use crate::proto::HelloReply;
use crate::raft::members::{CHANGING_MEMBERS, MembersExt, decode_membership, saved_membership};
use crate::raft::types::Members;
use crate::runtime::tasks::Halt;
use crate::transport::connections::PeerConnections;

const POLL: Duration = Duration::from_millis(250);
/// The others are asked this often while there is a master and all have been heard, and else more often.
const CALM_INTERVAL: Duration = Duration::from_secs(5);
const ALERT_INTERVAL: Duration = Duration::from_millis(750);

impl Member {
    /// The last committed membership that this node knows. Its log may not have come that far.
    pub(crate) fn roll(&self) -> Option<Roll> {
        let applied = self.engine().view().applied().membership.clone();
        let applied = applied.map(|(id, membership)| Roll { vlsn: id.vlsn, membership });
        saved_membership(&self.store.identity()).into_iter().chain(applied).max_by_key(|roll| roll.vlsn)
    }

    /// The newest membership in the log, unless that is still catching up with the roll.
    pub(crate) fn known_members(&self, formed: &Formed) -> Members {
        let logged = formed.raft.metrics().borrow_watched().membership_config.clone();
        let is_newer = |roll: &Roll| Some(roll.vlsn.0) > logged.log_id().map(|id| id.index);
        let newer = self.roll().filter(is_newer).and_then(|roll| decode_membership(&roll.membership).ok());
        newer.unwrap_or_else(|| logged.membership().clone())
    }

    /// Has the routes follow the [known members](Self::known_members), and returns those.
    pub(crate) fn refresh_addresses(&self, formed: &Formed) -> Members {
        let _turn = formed.learning.lock();
        let members = self.known_members(formed);
        formed.address_book.learn(&self.config, &members);
        members
    }

    /// The protocol that the group has agreed on for good, as far as this node knows.
    pub fn protocol(&self) -> u32 {
        self.roll()
            .and_then(|roll| decode_membership(&roll.membership).ok())
            .map_or(1, |members| members.protocol())
    }

    /// Whether [that](Self::protocol) is `protocol` or a later one. Once it is, this decodes no roll.
    pub fn has_agreed_on(&self, protocol: u32) -> bool {
        if self.known_protocol.load(Ordering::Relaxed) < protocol {
            self.known_protocol.fetch_max(self.protocol(), Ordering::Relaxed);
        }
        self.known_protocol.load(Ordering::Relaxed) >= protocol
    }

    /// Whether it has applied every membership that it knows to be committed, and so its own admission.
    pub(crate) fn has_applied_admission(&self) -> bool {
        self.store.applied.borrow().map(|id| id.vlsn) >= self.store.identity().roll.map(|roll| roll.vlsn)
    }

    /// Waits for the disk.
    async fn save_committed_membership(&self) -> Result<(), Halt> {
        let Some(roll) = self.roll().filter(|roll| self.store.identity().roll.as_ref() != Some(roll)) else {
            return Ok(());
        };
        // Until then the identity stays one that an earlier release can read.
        if decode_membership(&roll.membership)?.protocol() >= CHANGING_MEMBERS {
            self.store.run(|store| store.update_identity(|identity| identity.roll = Some(roll))).await?;
        }
        Ok(())
    }
}

/// A warning for each setting that the membership overrules.
fn overruled(config: &Config, members: &Members) -> Vec<String> {
    let located = config.locate(members);
    let warning = |Peer { name, address }: &Peer| match located.iter().find(|peer| peer.name == *name) {
        None => Some(format!("--peers names {name}, which is no member as far as this node knows")),
        Some(now) if now.address != *address => {
            Some(format!("--peers has {name} at {address}, but it has moved to {}", now.address))
        }
        Some(_) => None,
    };
    let votes =
        config.is_read_replica && members.named(&config.name).any(|(_, record)| !record.is_read_replica);
    let role = votes.then(|| "--role is read-replica, but the group has this member as a voter".into());
    config.peers.iter().filter(|_| config.peers.len() > 1).filter_map(warning).chain(role).collect()
}

/// Looks for each silent member at its other address, if this node's `peers` has one that the member has left.
/// It may not have moved yet, or all may have moved back, and then there is no master to record that.
async fn try_other_addresses(member: &Member, formed: &Formed, answers: &[Greeting]) {
    let members = member.known_members(formed);
    let is_member = |(peer, reply): &Greeting| {
        let is_ours = |reply: &HelloReply| {
            reply.group().or(reply.joining_group.map(GroupId)) == Some(formed.address_book.group)
        };
        reply.as_ref().is_ok_and(|reply| reply.name == peer.name && is_ours(reply))
    };
    for expected in member.config.locate(&members) {
        let given =
            member.config.peers.iter().find(|given| given.name == expected.name && **given != expected);
        let silent = answers.iter().find(|answer| answer.0.name == expected.name && !is_member(answer));
        let Some((given, (tried, _))) = given.zip(silent) else { continue };
        let connections =
            PeerConnections::new(&member.store.host, if tried == given { &expected } else { given }.clone());
        let found = greet(&member.config, &connections).await;
        // An earlier member of that name may still run at the address that was left, so there the id must match.
        let is_listed = found.1.as_ref().is_ok_and(|reply| members.get_node(&reply.node).is_some());
        if is_member(&found) && (is_listed || found.0 == expected) {
            tracing::info!(
                mark = Mark::MemberAnswersElsewhere.name(),
                "members: {} answers at {}",
                expected.name,
                connections.peer.address
            );
            formed.address_book.override_address(expected, connections);
        }
    }
}

pub(crate) async fn keep(member: Arc<Member>, formed: Arc<Formed>, path: String) -> Result<(), Halt> {
    let (group, mut surveyed_at, mut has_heard_all) = (formed.address_book.group, None::<Instant>, false);
    let (mut judged, mut warnings) = (None, Vec::new());
    loop {
        member.save_committed_membership().await?;
        let setup = NodeSetup { config: &member.config, identity: &member.store.identity(), path: &path };
        if let Some(roll) =
            saved_membership(setup.identity).filter(|roll| judged.replace(roll.vlsn) != Some(roll.vlsn))
        {
            let members = decode_membership(&roll.membership)?;
            setup.check_listed(group, &members)?;
            let said = std::mem::replace(&mut warnings, overruled(&member.config, &members));
            warnings
                .iter()
                .filter(|text| !said.contains(text))
                .for_each(|text| tracing::warn!(mark = Mark::SettingOverruled.name(), "members: {text}"));
        }
        let is_calm = has_heard_all && member.standing.borrow().master.is_some();
        if surveyed_at.is_none_or(|at| at.elapsed() >= if is_calm { CALM_INTERVAL } else { ALERT_INTERVAL }) {
            let answers = greet_all(&member.config, &formed.address_book.connections()).await;
            (has_heard_all, surveyed_at) = (member.told.note(group, &answers), Some(Instant::now()));
            if let Err(halt) = setup.check_peers(&answers) {
                if let successor @ Some(_) = halt.superseding_group() {
                    member
                        .store
                        .run(move |store| {
                            store.update_identity(|identity| identity.superseded_by = successor)
                        })
                        .await?;
                }
                return Err(halt);
            }
            try_other_addresses(&member, &formed, &answers).await;
        }
        sleep(POLL).await;
    }
}
