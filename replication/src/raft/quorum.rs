//! Counts majorities. All such arithmetic of this crate is here.
//!
//! A membership has one set of voters, or two while it changes (joint consensus; Raft thesis, section 4.3).
//! A quorum is a majority of every set.

use std::collections::BTreeSet;

use matchpoint_vlsn::NodeId;

/// The fewest of `voters` that are a majority.
pub const fn majority_of(voters: usize) -> usize {
    voters / 2 + 1
}

/// Whether `count` of `voters` are a majority.
pub const fn is_majority(count: usize, voters: usize) -> bool {
    count >= majority_of(voters)
}

/// Whether the nodes that are `counted` are a majority of every set. With no set there is no quorum.
pub(crate) fn is_quorum(voter_sets: &[BTreeSet<u64>], counted: impl Fn(NodeId) -> bool) -> bool {
    let has_majority = |voters: &BTreeSet<u64>| {
        is_majority(voters.iter().filter(|&&id| counted(NodeId(id))).count(), voters.len())
    };
    !voter_sets.is_empty() && voter_sets.iter().all(has_majority)
}

/// How many replicas make a majority of the largest set, together with the master.
pub(crate) fn replicas_for_majority(voter_sets: &[BTreeSet<u64>]) -> usize {
    voter_sets.iter().map(|voters| majority_of(voters.len()) - 1).max().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sets(sets: &[&[u64]]) -> Vec<BTreeSet<u64>> {
        sets.iter().map(|set| set.iter().copied().collect()).collect()
    }

    #[test]
    fn a_majority_is_more_than_half() {
        assert_eq!([0, 1, 2, 3, 4, 5, 9].map(majority_of), [1, 1, 2, 2, 3, 3, 5]);
        assert!(is_majority(2, 3) && is_majority(3, 4));
        assert!(!is_majority(1, 2) && !is_majority(2, 4) && !is_majority(0, 0));
    }

    #[test]
    fn two_nodes_are_a_quorum_only_as_a_majority_of_every_set_of_voters() {
        let holds = |voters: &[&[u64]]| is_quorum(&sets(voters), |node| [1, 2].contains(&node.0));
        assert!(holds(&[&[1, 2]]) && holds(&[&[1, 2, 3]]) && holds(&[&[1, 2, 3], &[1, 2, 4]]));
        assert!(!holds(&[&[1, 3, 4]]) && !holds(&[&[1, 2, 3, 4]]) && !holds(&[&[1, 2, 3], &[1, 3, 4]]));
        assert!(!holds(&[]) && !holds(&[&[]]));
    }

    #[test]
    fn a_master_needs_replicas_for_its_largest_set_of_voters() {
        let needed = |voters: &[&[u64]]| replicas_for_majority(&sets(voters));
        assert_eq!([needed(&[]), needed(&[&[1]]), needed(&[&[1, 2]]), needed(&[&[1, 2, 3]])], [0, 0, 1, 1]);
        assert_eq!(needed(&[&[1, 2, 3], &[1, 2, 3, 4]]), 2);
    }
}
