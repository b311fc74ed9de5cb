//! Decodes each committed membership, and checks that it follows the last one by a safe step.
//!
//! It declares the messages again, so that it shares no code with the node.

use std::collections::BTreeSet;

use matchpoint_vlsn::NodeId;
use prost::Message;

use super::{Checked, Invariant};

#[derive(Clone, PartialEq, Message)]
pub struct MemberRecord {
    #[prost(fixed64, tag = "1")]
    pub id: u64,
    #[prost(string, tag = "2")]
    pub name: String,
    #[prost(string, tag = "3")]
    pub address: String,
    #[prost(bool, tag = "5")]
    pub is_read_replica: bool,
}

#[derive(Clone, PartialEq, Message)]
struct Voters {
    #[prost(fixed64, repeated, tag = "1")]
    ids: Vec<u64>,
}

impl Voters {
    /// Whether each majority of these voters shares a node with each majority of `other`.
    fn majorities_meet(&self, other: &Self) -> bool {
        let shared = self.ids.iter().filter(|id| other.ids.contains(id)).count();
        let shared_needed = |set: &Self| (set.ids.len() / 2 + 1).saturating_sub(set.ids.len() - shared);
        shared_needed(self) + shared_needed(other) > shared
    }
}

#[derive(Clone, PartialEq, Message)]
pub struct Members {
    #[prost(message, repeated, tag = "1")]
    pub records: Vec<MemberRecord>,
    #[prost(message, repeated, tag = "2")]
    sets: Vec<Voters>,
    #[prost(uint32, optional, tag = "3")]
    protocol: Option<u32>,
}

impl Members {
    pub fn named(&self, name: &str) -> Option<&MemberRecord> {
        self.records.iter().find(|record| record.name == name)
    }

    pub fn has(&self, node: NodeId) -> bool {
        self.records.iter().any(|record| record.id == node.0)
    }

    pub fn voters(&self) -> impl Iterator<Item = &MemberRecord> {
        self.records.iter().filter(|record| self.sets.iter().any(|set| set.ids.contains(&record.id)))
    }

    /// Whether `node` votes, and in a joint membership does so on both sides.
    pub fn votes_in_every_set(&self, node: NodeId) -> bool {
        !self.sets.is_empty() && self.sets.iter().all(|set| set.ids.contains(&node.0))
    }

    pub fn agreed_protocol(&self) -> u32 {
        self.protocol.unwrap_or(1)
    }

    /// Whether no change is under way: the membership is not joint, and every member that should vote does.
    pub fn is_settled(&self) -> bool {
        self.sets.len() == 1
            && self.voters().count() == self.records.iter().filter(|record| !record.is_read_replica).count()
    }

    /// Checks the next membership, and adopts it. The first one, and the first after `recover`, may be
    /// anything.
    pub fn advance(&mut self, payload: &[u8]) -> Checked {
        let next = Self::decode(payload).map_err(|error| Invariant::Members.broken(error))?;
        let voting_names = |set: &Voters| {
            next.records
                .iter()
                .filter(|record| set.ids.contains(&record.id))
                .map(|record| &record.name)
                .collect::<BTreeSet<_>>()
        };
        let is_new_voter = |record: &&MemberRecord| self.voters().all(|old| old.id != record.id);
        let meets_an_old_set = |set| self.sets.iter().any(|old| old.majorities_meet(set));
        let is_first = self.records.is_empty();
        for (holds, what) in [
            (is_first || next.sets.iter().any(meets_an_old_set), "two majorities may share no voter"),
            (
                is_first || next.voters().filter(is_new_voter).all(|record| self.has(NodeId(record.id))),
                "a node votes at once",
            ),
            (next.sets.iter().all(|set| voting_names(set).len() == set.ids.len()), "a name has two votes"),
            (next.voters().all(|record| !record.is_read_replica), "a read replica votes"),
            (next.agreed_protocol() >= self.agreed_protocol(), "the protocol goes back"),
        ] {
            Invariant::Members.require(holds, || format!("{what}, from {self:?} to {next:?}"))?;
        }
        *self = next;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn majorities_meet_if_one_voter_comes_or_goes_but_not_if_one_is_replaced() {
        for (old, new, expected) in [
            (&[1, 2, 3][..], &[1, 2, 3][..], true),
            (&[1, 2, 3], &[1, 2], true),
            (&[1], &[1, 2], true),
            (&[1, 2, 3], &[1, 2, 3, 4], true),
            (&[1, 2, 3], &[1, 2, 4], false),
            (&[1, 2, 3], &[1], false),
            (&[1, 2, 3], &[1, 2, 3, 4, 5], false),
        ] {
            let [old, new] = [old, new].map(|ids| Voters { ids: ids.to_vec() });
            assert_eq!(old.majorities_meet(&new), expected, "{old:?} {new:?}");
        }
    }
}
