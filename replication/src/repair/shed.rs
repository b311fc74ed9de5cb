//! Lets a stopped node give up a log that is beyond repair, when its group cannot do without its vote.
//!
//! A [rejoin](super::rejoin) needs a majority of the other members, which a group of two never has. But a node
//! that still has its identity file knows its vote. If one other voter provably holds all that the node's log
//! could be needed for, the node sets only the log aside and keeps its id. From then on it is like a replica
//! that has shed its log for room: it votes as if it still had the log, and stands only once it has caught up.
//!
//! That voter's log has to end at or after an [authority's](super::proof), and it has to vouch for its files.

use matchpoint_engine::{Identity, Vote};
use matchpoint_vlsn::{EntryId, NodeId, Term, Vlsn};

use crate::proto::HelloReply;
use crate::raft::members::{MembersExt, decode_membership, saved_membership};
use crate::raft::types::Members;
use crate::repair::proof::{Claimant, LogReport, find_authority};
use crate::repair::sound_copy::Sources;
use crate::runtime::host::Host;
use crate::transport::hello::{Greeting, replies};

/// On what terms a node may go on without its log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Terms {
    /// The voter that has to vouch.
    holder: NodeId,
    /// The node votes for no log that ends before this.
    shed: EntryId,
    /// A term that nobody has used. A master that is out of touch still counts the old log's acknowledgements, so the node
    /// must not follow it again.
    term: Term,
}

fn find_terms(own: &Claimant, reports: &[LogReport], is_sound: impl Fn(NodeId) -> bool) -> Option<Terms> {
    let shed = find_authority(own, reports)?.last()?.min(own.last);
    let votes = |node| own.memberships.iter().all(|members| members.votes(node));
    let holds_all = |report: &&LogReport| report.is_whole && report.log.terms.last() >= Some(shed);
    let holder =
        reports.iter().filter(holds_all).find(|report| is_sound(report.node) && votes(report.node))?;
    let last_term = reports.iter().map(|report| report.term).fold(own.term, Term::max);
    Some(Terms { holder: holder.node, shed, term: Term(last_term.0 + 1) })
}

/// The node's log may have changed the members since the entry `saved`. If that was committed, another voter knows of
/// it. A member whose log ends before `saved`, such as one that has just joined, knows of no such change.
fn later_members(reply: &HelloReply, saved: Vlsn) -> Option<Members> {
    let is_behind = reply.last.is_some_and(|last| EntryId::from(last).vlsn < saved);
    reply.members().filter(|members| !is_behind && members.voter_ids().next().is_some())
}

#[derive(Default)]
pub(super) struct Shedding {
    /// Drawn each time that a holder is found, so that no old scrub counts.
    ticket: Option<u64>,
}

impl Shedding {
    /// The identity to go on with, once the node may set aside a log that ends no later than `last`.
    pub async fn successor(
        &mut self,
        host: &dyn Host,
        identity: &Identity,
        last: EntryId,
        sources: &Sources,
        answers: &[Greeting],
    ) -> Option<Identity> {
        let ticket = self.ticket.take();
        let in_group = || replies(answers).filter(|reply| reply.group() == Some(sources.group));
        let saved = saved_membership(identity)?;
        let later = in_group().filter_map(|reply| later_members(reply, saved.vlsn));
        let memberships: Vec<_> = later.chain([decode_membership(&saved.membership).ok()?]).collect();
        let own = Claimant {
            node: identity.node,
            term: identity.vote.map_or(Term(0), |vote| vote.term),
            last: identity.shed.map_or(last, |shed| shed.max(last)),
            memberships: &memberships,
        };
        let is_sound = |node: NodeId| in_group().any(|reply| reply.node == node.0 && !reply.needs_repair);
        let Terms { holder, shed, term } = find_terms(&own, &sources.reports().await.0, is_sound)?;

        let is_holder = |(_, reply): &&Greeting| reply.as_ref().is_ok_and(|reply| reply.node == holder.0);
        let (peer, _) = answers.iter().find(is_holder)?;
        let ticket = *self.ticket.insert(ticket.unwrap_or_else(|| host.random()));
        sources.vouches(&peer.name, ticket).await.then(|| Identity {
            vote: Some(Vote { term, candidate: identity.node, elected: false }),
            shed: identity.shed.max(Some(shed)),
            is_shedding: true,
            ..identity.clone()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::repair::proof::tests::report;
    use crate::testing::fixtures::members;

    #[test]
    fn a_member_that_is_behind_has_no_say_in_who_votes() {
        let voters = members(&[1, 2], &[]);
        for (known, last, counts) in [
            (&voters, Some(7), true),
            (&voters, Some(6), false),
            // An earlier release does not say where its log ends.
            (&voters, None, true),
            (&Members::default(), None, false),
        ] {
            let reply = HelloReply {
                membership: Some(crate::raft::members::encode_membership(known)),
                last: last.map(|vlsn| EntryId::new(1, vlsn).into()),
                ..Default::default()
            };
            assert_eq!(later_members(&reply, Vlsn(7)).is_some(), counts, "{known:?} {last:?}");
        }
    }

    #[test]
    fn a_log_is_shed_only_for_a_sound_voter_that_is_proved_to_hold_everything() {
        let master = |report| LogReport { is_master: true, ..report };
        let shedding = |report| LogReport { is_whole: false, ..report };
        // Node 1 is in term 5, and its log ends at VLSN 20 of that term. Node 4 is not sound.
        for (voters, reports, expected) in [
            (&[1, 2][..], vec![], None),
            (&[1, 2], vec![report(2, 5, 19)], Some((2, (5, 19), 6))),
            (&[1, 2], vec![report(2, 7, 30)], Some((2, (5, 20), 8))),
            (&[1, 2], vec![shedding(report(2, 5, 20))], None),
            (&[1, 2, 3], vec![master(report(2, 5, 19))], Some((2, (5, 19), 6))),
            (&[1, 2, 3], vec![report(2, 5, 20)], Some((2, (5, 20), 6))),
            // The absent node may have committed VLSN 20 together with node 1.
            (&[1, 2, 3], vec![report(2, 5, 19)], None),
            (&[1, 2, 4], vec![report(2, 5, 19), report(4, 5, 20)], None),
            (&[1, 2, 4], vec![report(2, 5, 20), report(4, 5, 21)], Some((2, (5, 20), 6))),
            // A read replica cannot be elected to feed the node.
            (&[1], vec![report(2, 5, 20)], None),
        ] {
            let memberships = &[members(voters, &[])];
            let own = Claimant { node: NodeId(1), term: Term(5), last: EntryId::new(5, 20), memberships };
            let expected = expected.map(|(holder, (shed_term, vlsn), term)| Terms {
                holder: NodeId(holder),
                shed: EntryId::new(shed_term, vlsn),
                term: Term(term),
            });
            assert_eq!(find_terms(&own, &reports, |node| node.0 != 4), expected, "{voters:?} {reports:?}");
        }
    }
}
