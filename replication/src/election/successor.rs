//! Chooses a master's successor, and tells it to stand.

use std::time::Duration;

use matchpoint_engine::Mark;
use matchpoint_vlsn::{EntryId, NodeId, Vlsn};
use openraft::async_runtime::WatchReceiver;
use tonic::Status;

use crate::election::Election;
use crate::election::eligibility::{Occasion, may_stand};
use crate::proto;
use crate::raft::members::MembersExt;
use crate::raft::wire;
use crate::transport::connections::within;

/// Another voter that answers heartbeats.
pub(super) struct Successor {
    pub node: NodeId,
    pub name: String,
    pub priority: u32,
    /// The last entry that it has acknowledged.
    pub acknowledged: Option<Vlsn>,
    /// How many other voters it reaches, this master included. An earlier release does not say.
    pub reached_voters: Option<u32>,
    /// Whether the master needs it whatever its priority: see [`relief`](super::relief).
    pub is_go_between: bool,
}

impl Successor {
    pub fn is_willing(&self) -> bool {
        let usual = Occasion::HandOver { advertised_priority: self.priority };
        may_stand(if self.is_go_between { Occasion::GoBetween } else { usual })
    }
}

impl Election {
    pub(super) fn successors(&self) -> Vec<Successor> {
        self.successors_heard(self.local.timers().lease)
    }

    /// The successors that have answered a heartbeat within `max_age`.
    pub(super) fn successors_heard(&self, max_age: Duration) -> Vec<Successor> {
        let own_bytes = self.local.engine().headroom().fitting_bytes;
        let log_bytes = self.local.engine().log_state().size_bytes;
        // A node that is made master while it is full has to hand over again. One that has just started does
        // not say so yet, so its figures count too.
        let is_too_full = |report: &proto::ReplicaReport| {
            let bytes = report.fitting_bytes;
            report.is_out_of_space
                || (report.is_too_full_to_lead && bytes < own_bytes)
                || (bytes <= log_bytes / 8 && bytes + log_bytes / 4 < own_bytes)
        };
        self.voters_heard(max_age, |report| !is_too_full(report))
    }

    /// The other voters that have answered a heartbeat within `max_age`, with a report that is `fit`.
    pub(super) fn voters_heard(
        &self,
        max_age: Duration,
        fit: impl Fn(&proto::ReplicaReport) -> bool,
    ) -> Vec<Successor> {
        let reports = self.feeders.reports_within(max_age);
        let members = self.consensus.members();
        let successor = |node| {
            reports.get(&node).filter(|report| fit(report)).map(|report| Successor {
                node,
                name: self.consensus.address_book.name_of(node),
                priority: report.priority_or_default(),
                acknowledged: self.feeders.acknowledged_by(node),
                reached_voters: report.reached_voters,
                is_go_between: false,
            })
        };
        members.voter_ids().map(NodeId).filter_map(successor).collect()
    }

    /// The successor with the highest priority, and among those the one with the most entries.
    ///
    /// A damaged master may be unable to feed one that is behind, so it goes by the entries first.
    pub(super) fn best_successor(&self) -> Option<Successor> {
        let successors = self.successors().into_iter();
        if self.damage.borrow().is_some() {
            let willing = successors.filter(Successor::is_willing);
            return willing.max_by_key(|successor| (successor.acknowledged, successor.priority));
        }
        successors.max_by_key(|successor| (successor.priority, successor.acknowledged))
    }

    /// The error says why the member `name` cannot become master.
    pub(super) fn successor_named(&self, name: &str) -> Result<Successor, String> {
        let mut successors = self.successors();
        let Some(index) = successors.iter().position(|successor| successor.name == name) else {
            let members = self.consensus.members();
            return Err(match members.named(name).map(|(id, _)| members.votes(id)).max() {
                Some(true) => format!("{name} does not answer the master, or has a full disk"),
                Some(false) => format!("{name} has no vote"),
                None => {
                    format!("there is no member {name:?}; the members are {}", members.names().join(", "))
                }
            });
        };
        let successor = successors.swap_remove(index);
        let others = successors.iter().map(|other| (other.priority, &*other.name));
        match others.chain([(self.priority(), self.local.name())]).max() {
            _ if !successor.is_willing() => Err(format!("{name} has priority 0, or waits to be healed")),
            Some((priority, other)) if priority > successor.priority => {
                Err(format!("{other} has a higher priority than {name}, and would take over from it"))
            }
            _ => Ok(successor),
        }
    }

    /// The id of the last entry that `successor` has acknowledged.
    pub(super) fn last_held_by(&self, successor: &Successor) -> Option<EntryId> {
        successor.acknowledged.and_then(|vlsn| self.local.engine().id_of(vlsn))
    }

    /// Tells `successor`, which holds the entries up to `last`, to stand at once.
    pub(super) async fn appoint(&self, successor: &Successor, last: Option<EntryId>) -> Result<(), Status> {
        assert!(successor.is_willing(), "{} is appointed with priority 0", successor.name);
        let vote = self.consensus.raft.metrics().borrow_watched().vote;
        let route = self.consensus.address_book.to(successor.node);
        let route = route.ok_or_else(|| Status::not_found("it has no address"))?;
        let request = proto::HandOverRequest {
            envelope: Some(route.envelope),
            vote: Some(wire::encode_vote(vote)),
            successor: successor.node.0,
            last: last.map(Into::into),
            has_no_quorum: self.quorum_lost_for().is_some() && !self.local.tasks().is_stopping(),
        };
        within(self.local.timers().election_min, route.connections().control.hand_over(request)).await?;
        tracing::info!(mark = Mark::HandedOver.name(), "election: handed over to {}", successor.name);
        Ok(())
    }
}
