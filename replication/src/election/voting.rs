//! Answers a candidate that asks for a vote, and a master that names its successor.
//!
//! openraft decides on the vote. We refuse some candidates before it sees them: for reasons that it cannot know,
//! and during the master's lease, whose length we keep. A pre-vote changes nothing, so we answer it ourselves.

use std::time::Duration;

use matchpoint_engine::planted;
use matchpoint_vlsn::NodeId;
use openraft::raft::{TransferLeaderRequest, VoteRequest, VoteResponse};
use tokio::time::Instant;
use tonic::Status;

use crate::election::Election;
use crate::election::eligibility::{Occasion, may_stand};
use crate::proto::{ElectReply, ElectRequest, HandOverRequest, Timing};
use crate::raft::types::{RaftVote, Runtime, Types};
use crate::raft::wire;
use crate::transport::connections::unavailable;

/// Whether a `candidate` that says it was named as a successor was named by the master that `own` follows.
///
/// Only that master's lease is waived. The message does not name the master, but a successor stands in the next
/// term, and a term has one master.
fn succeeds(candidate: RaftVote, own: RaftVote) -> bool {
    own.committed && candidate.leader_id.term.checked_sub(1) == Some(own.leader_id.term)
}

impl Election {
    pub async fn answer_candidate(&self, request: ElectRequest) -> Result<ElectReply, Status> {
        let latencies = &self.local.store.latencies;
        let arrived_at = Instant::now();
        if let Some((envelope, timing)) = request.envelope.zip(request.timing) {
            latencies.note_peer_sync(NodeId(envelope.from), timing.sync());
        }
        let answer = self.judge(request).await?;
        Ok(ElectReply {
            vote: Some(wire::encode_vote(answer.vote)),
            last: answer.last_log_id.map(wire::encode_id),
            granted: answer.vote_granted,
            timing: Some(Timing::of_reply(latencies.own_sync(), arrived_at.elapsed(), Duration::ZERO)),
        })
    }

    async fn judge(&self, request: ElectRequest) -> Result<VoteResponse<Types>, Status> {
        let store = &self.local.store;
        let candidates_vote = wire::decode_vote(request.vote)?;
        let candidates_last = request.last.map(wire::decode_id);
        // A node that has shed its log votes as if it still had it, since a commit may have counted on it.
        // Once its log is whole again, that log refuses such a pre-vote, and the node may have to stand instead.
        if store.is_behind_shed_log(request.last.map(Into::into))
            && !(request.pre_vote && store.has_whole_log())
        {
            return Err(Status::failed_precondition(
                "the candidate has less than this node once acknowledged",
            ));
        }
        if planted!(GrantEveryVote) {
            return Ok(VoteResponse::new(candidates_vote, None, true));
        }
        let core = self.core_state().await.ok_or_else(|| unavailable("it is stopping"))?;
        let is_successor = request.handed_over && succeeds(candidates_vote, core.vote);
        let answer = if !is_successor && self.has_master(core) {
            VoteResponse::new(core.vote, core.last, false)
        } else if request.pre_vote {
            let would_vote = candidates_last >= core.last && candidates_vote >= core.vote;
            VoteResponse::new(core.vote, core.last, would_vote && !self.awaits_winner(core))
        } else {
            // openraft overlooks its own lease for a candidate that the master has named, so every one is passed off
            // as such.
            let ballot = VoteRequest {
                leadership_transfer_from: Some(core.vote),
                ..VoteRequest::new(candidates_vote, candidates_last)
            };
            self.consensus.raft.vote(ballot).await.map_err(unavailable)?
        };
        if answer.last_log_id > candidates_last {
            let priority = self.local.config.priority;
            if may_stand(Occasion::CandidateIsBehind { priority, has_whole_log: store.has_whole_log() }) {
                self.stand(core).await;
            }
        }
        Ok(answer)
    }

    /// Stands at once if this node is the successor. `seed` is for openraft's random numbers.
    pub async fn accept_hand_over(&self, request: HandOverRequest, seed: u64) -> Result<(), Status> {
        let HandOverRequest { vote, successor, last, has_no_quorum, .. } = request;
        let timers = self.local.timers();
        // When a link turns slow, the master first takes itself for deaf. But a deaf master's messages come on time.
        if has_no_quorum && self.detector.was_late(2 * timers.silence()) {
            return Err(Status::failed_precondition("the link is slow, and the replies are on their way"));
        }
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
        assert!(succeeds(successor, RaftVote::new_committed(4, 1)));
        for own in [RaftVote::new_committed(3, 1), RaftVote::new_committed(5, 3), RaftVote::new(4, 1)] {
            assert!(!succeeds(successor, own));
        }
    }
}
