//! Who may stand for election. Every place that starts an election, or picks a successor, asks [`may_stand`].
//!
//! Raft lets any voter stand, and only voters are ever considered. We add two restrictions:
//!
//! - **A node whose log is not whole never stands.** It has shed its log to make room for a restore, and is
//!   being fed again. Its log passes through old memberships, and in one of those it may be the only voter.
//!   It could then elect itself, and lose committed entries. This rule is needed for safety.
//! - **A node with priority 0 stands only if the group would otherwise have no master**, or only one that
//!   is full or hung, and cut off from its successors. That is the operator's wish.

/// Why a node would stand, with the facts that count in that case.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Occasion {
    /// The master is silent or gone, or there has been none yet.
    MasterLost { priority: u8, is_sole_voter: bool, has_whole_log: bool },
    /// A candidate with a shorter log has asked for this node's vote.
    CandidateIsBehind { priority: u8, has_whole_log: bool },
    /// A master considers the node as its successor. It knows only the [`advertised_priority`].
    HandOver { advertised_priority: u32 },
    /// A master whose disk is full or hangs has no other successor, and the node reaches voters that the master does not.
    GoBetween,
    /// openraft is about to ask for votes, whatever made it stand.
    RequestVotes { has_whole_log: bool },
}

pub(crate) fn may_stand(occasion: Occasion) -> bool {
    match occasion {
        Occasion::MasterLost { priority, is_sole_voter, has_whole_log } => {
            has_whole_log && (priority > 0 || is_sole_voter)
        }
        // This node may be the only survivor with some committed entry, and then nobody else can win. With a
        // priority above 0 its own timer makes it stand anyway.
        Occasion::CandidateIsBehind { priority, has_whole_log } => has_whole_log && priority == 0,
        Occasion::HandOver { advertised_priority } => advertised_priority > 0,
        Occasion::GoBetween => true,
        Occasion::RequestVotes { has_whole_log } => has_whole_log,
    }
}

/// The priority that a node reports to the master. A damaged node reports 0: it stops as soon as it can be
/// repaired, so as master it would only have to hand over again.
pub(crate) fn advertised_priority(priority: u8, is_damaged: bool) -> u32 {
    if is_damaged { 0 } else { priority.into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn who_may_stand() {
        const Y: bool = true;
        const N: bool = false;
        // A node: its priority, whether it is the sole voter, whether its log is whole, whether it is
        // damaged. Then whether it may stand on each occasion that depends on those, in the order of `Occasion`.
        for (node, expected) in [
            ((1, N, Y, N), [Y, N, Y, Y]),
            ((255, N, Y, N), [Y, N, Y, Y]),
            ((1, Y, Y, N), [Y, N, Y, Y]),
            // Priority 0 stands only when nobody else can win.
            ((0, N, Y, N), [N, Y, N, Y]),
            ((0, Y, Y, N), [Y, Y, N, Y]),
            // A damaged node is not chosen as a successor, but is better than no master.
            ((1, N, Y, Y), [Y, N, N, Y]),
            ((0, N, Y, Y), [N, Y, N, Y]),
            // A master cannot see that a log is not whole, but such a node never asks for votes.
            ((1, N, N, N), [N, N, Y, N]),
            ((1, Y, N, N), [N, N, Y, N]),
            ((0, N, N, N), [N, N, N, N]),
            ((0, Y, N, N), [N, N, N, N]),
        ] {
            let (priority, is_sole_voter, has_whole_log, is_damaged) = node;
            let occasions = [
                Occasion::MasterLost { priority, is_sole_voter, has_whole_log },
                Occasion::CandidateIsBehind { priority, has_whole_log },
                Occasion::HandOver { advertised_priority: advertised_priority(priority, is_damaged) },
                Occasion::RequestVotes { has_whole_log },
            ];
            assert_eq!(occasions.map(may_stand), expected, "{node:?}");
        }
    }
}
