//! Decides whether committed entries may be lost with the unreadable end of a log.
//!
//! A committed entry is on a majority of the voters. So none is lost if the logs of a majority are whole. A
//! backup, a learner or a node that has not caught up proves nothing, however sound its log is.

use std::collections::BTreeSet;

use bytes::Bytes;
use matchpoint_vlsn::{NodeId, Vlsn};

use super::Salvage;
use super::source::Source;
use crate::format::codec::{Decoded, Decoder, Malformed};

/// The tags of `Membership.voters` and of `Voters.ids` in `peer.proto`.
const VOTERS_TAG: u64 = 2 << 3 | 2;
const IDS_TAG: u64 = 1 << 3 | 2;

/// The contents of a protobuf message's fields that have the tag `wanted`.
fn fields(message: &[u8], wanted: u64) -> Decoded<Vec<&[u8]>> {
    let mut input = Decoder::new(message);
    let mut found = Vec::new();
    while input.remaining() > 0 {
        let tag = input.varint::<u64>()?;
        let contents = match tag & 7 {
            0 => input.varint::<u64>().map(|_| &[][..])?,
            1 => input.take(8)?,
            2 => input.counted()?,
            5 => input.take(4)?,
            _ => return Err(Malformed("a field has an unknown wire type")),
        };
        found.extend((tag == wanted).then_some(contents));
    }
    Ok(found)
}

/// The sets of voters in a membership entry's payload. There are two while a change is half done.
fn voter_sets(membership: &[u8]) -> Decoded<Vec<BTreeSet<NodeId>>> {
    let decode_set = |voters| {
        let packed = fields(voters, IDS_TAG)?.concat();
        packed.chunks(8).map(|id| Decoder::whole(id, Decoder::u64).map(NodeId)).collect()
    };
    fields(membership, VOTERS_TAG)?.into_iter().map(decode_set).collect()
}

/// The node whose log this is, if the log has all that the node has acknowledged.
fn vouching_node(source: &Source) -> Option<NodeId> {
    let identity = source.identity.as_ref()?;
    let has_shed = identity.is_shedding || source.survey.terms.last() < identity.shed;
    let lacks_admission = identity.roll.as_ref().is_some_and(|saved| saved.vlsn >= source.survey.end);
    let is_whole = source.is_current && !source.survey.is_in_gap;
    (is_whole && !has_shed && !lacks_admission).then_some(identity.node)
}

impl Salvage {
    /// The history's newest membership, committed or not.
    fn newest_membership(&self) -> Option<&Bytes> {
        let mut known = Vec::new();
        for (index, Source { identity, survey, .. }) in self.followed() {
            if let Some(identity) = identity {
                known.extend(identity.charter.iter().map(|charter| (Vlsn(0), &charter.membership)));
                known.extend(identity.roll.iter().map(|saved| (saved.vlsn, &saved.membership)));
            }
            let applied = survey.bases.iter().filter_map(|base| base.applied.membership.as_ref());
            for (id, membership) in applied.chain(&survey.memberships) {
                if id.vlsn < self.shares[index].end && survey.terms.id_of(id.vlsn) == Some(*id) {
                    known.push((id.vlsn, membership));
                }
            }
        }
        known.into_iter().max_by_key(|&(vlsn, _)| vlsn).map(|(_, membership)| membership)
    }

    pub(super) fn may_lack_tail(&self) -> bool {
        let sets = self.newest_membership().and_then(|payload| voter_sets(payload).ok()).unwrap_or_default();
        let sources = || self.followed().map(|(_, source)| source);
        let voter_of =
            |source| vouching_node(source).filter(|node| sets.iter().any(|set| set.contains(node)));
        // A node that has set a log aside and has caught up since has all those entries again.
        let is_replaced =
            |old: &Source| sources().any(|new| new.given == old.given && voter_of(new).is_some());
        let cut: Vec<_> =
            sources().filter(|source| source.survey.is_in_gap && !is_replaced(source)).collect();

        let mut whole: BTreeSet<_> = sources().filter_map(voter_of).collect();
        // A second log of the same node may be an old copy of its directory.
        for identity in cut.iter().filter_map(|source| source.identity.as_ref()) {
            whole.remove(&identity.node);
        }
        let has_majority = |set: &BTreeSet<NodeId>| 2 * set.intersection(&whole).count() > set.len();
        !cut.is_empty() && (sets.is_empty() || !sets.iter().all(has_majority))
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::Identity;
    use crate::disk::OsDisk;

    #[test]
    fn the_voters_are_read_from_the_memberships_that_real_groups_stored() {
        for format in ["format-1", "format-4", "format-5-users"] {
            let group = Path::new(env!("CARGO_MANIFEST_DIR")).join("../ops/tests").join(format);
            let identities =
                ["n1", "n2", "n3"].map(|name| Identity::peek(&OsDisk::new(group.join(name))).unwrap());
            let nodes: BTreeSet<_> = identities.iter().map(|identity| identity.node).collect();
            let Identity { roll, charter, .. } = identities[0].clone();
            let membership = roll.map_or(charter.unwrap().membership, |saved| saved.membership);
            assert_eq!(voter_sets(&membership), Ok(vec![nodes]), "{format}");
            assert!(voter_sets(&membership[..membership.len() - 1]).is_err(), "{format}");
        }
    }
}
