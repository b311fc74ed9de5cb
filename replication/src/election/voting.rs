//! Answers a candidate that asks for a vote, and a master that names its successor.
//!
//! openraft decides on the vote. We refuse some candidates before it sees them, for reasons that it cannot
//! know.

use matchpoint_engine::planted;
use openraft::raft::{TransferLeaderRequest, VoteRequest};
use tonic::Status;

use crate::election::Election;
use crate::election::eligibility::{Occasion, may_stand};
use crate::proto::{ElectReply, ElectRequest, HandOverRequest};
use crate::raft::types::{RaftVote, Runtime};
use crate::raft::wire;
use crate::transport::connections::unavailable;

/// The vote of the master that named `candidate` as its successor, if that is the master that `own` follows.
///
/// openraft ignores the lease of that master only. The message does not name it, but a successor stands in the
/// next term, and a term has one master.
fn appointing_master(own: RaftVote, candidate: RaftVote) -> Option<RaftVote> {
    let is_previous_term = candidate.leader_id.term.checked_sub(1) == Some(own.leader_id.term);
    (own.committed && is_previous_term).then_some(own)
}

impl Election {
    pub async fn answer_candidate(&self, request: ElectRequest) -> Result<ElectReply, Status> {
        let store = &self.local.store;
        let raft = &self.consensus.raft;
        if !request.handed_over && self.detector.was_mistaken(store.term(), self.local.timers().lease) {
            return Err(Status::failed_precondition("this node is in touch with the master"));
        }
        let candidates_last = request.last.map(wire::decode_id);
        let mut ballot = VoteRequest::new(wire::decode_vote(request.vote)?, candidates_last);
        if request.handed_over {
            let own = raft.with_raft_state(|state| *state.vote_ref()).await.map_err(unavailable)?;
            ballot.leadership_transfer_from = appointing_master(own, ballot.vote);
        }
        // A node that has shed its log votes as if it still had it, since a commit may have counted on it.
        if store.is_behind_shed_log(request.last.map(Into::into)) {
            return Err(Status::failed_precondition(
                "the candidate has less than this node once acknowledged",
            ));
        }
        if planted!(GrantEveryVote) {
            return Ok(ElectReply { vote: request.vote, last: None, granted: true });
        }
        let answer = if request.pre_vote { raft.pre_vote(ballot).await } else { raft.vote(ballot).await };
        let answer = answer.map_err(unavailable)?;
        if answer.last_log_id > candidates_last {
            let priority = self.local.config.priority;
            if may_stand(Occasion::CandidateIsBehind { priority, has_whole_log: store.has_whole_log() }) {
                raft.trigger().elect(true).await.map_err(unavailable)?;
            }
        }
        Ok(ElectReply {
            vote: Some(wire::encode_vote(answer.vote)),
            last: answer.last_log_id.map(wire::encode_id),
            granted: answer.vote_granted,
        })
    }

    /// Lifts the master's lease, and stands if this node is the successor. `seed` is for the election timers.
    pub async fn accept_hand_over(&self, request: HandOverRequest, seed: u64) -> Result<(), Status> {
        let HandOverRequest { vote, successor, last, .. } = request;
        let request =
            TransferLeaderRequest::new(wire::decode_vote(vote)?, successor, last.map(wire::decode_id));
        let handled = Runtime::scope(seed, self.consensus.raft.handle_transfer_leader(request)).await;
        handled.map_err(unavailable)?.map_err(unavailable)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hand_over_lifts_only_the_lease_of_the_master_that_made_it() {
        let successor = RaftVote::new(5, 2);
        let master = RaftVote::new_committed(4, 1);
        assert_eq!(appointing_master(master, successor), Some(master));
        for own in [RaftVote::new_committed(3, 1), RaftVote::new_committed(5, 3), RaftVote::new(4, 1)] {
            assert_eq!(appointing_master(own, successor), None);
        }
    }
}
