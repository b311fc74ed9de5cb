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
use crate::raft::types::Runtime;
use crate::raft::wire;
use crate::transport::connections::unavailable;

impl Election {
    pub async fn answer_candidate(&self, request: ElectRequest) -> Result<ElectReply, Status> {
        let store = &self.local.store;
        let raft = &self.consensus.raft;
        if !request.handed_over && self.detector.was_mistaken(store.term(), self.local.timers().lease) {
            return Err(Status::failed_precondition("this node is in touch with the master"));
        }
        let candidates_last = request.last.map(wire::decode_id);
        let mut ballot = VoteRequest::new(wire::decode_vote(request.vote)?, candidates_last);
        ballot.leadership_transfer = request.handed_over;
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
